"""Projection and back-projection in a plane, computing the ray–pixel lengths as they go.

Projection sweeps the lanes of the image and back-projection sweeps the views, so both only gather.
Axes after the image's or the sinogram's two are carried along. Each pass first stores its indices
and weights, and then applies them to whole vectors along those axes.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit.ct.projection.gathers import (
    TAPS,
    centres,
    in_blocks,
    nearest,
    take_run,
    weighted,
)
from jaxsplit.ct.projection.geometry import FLAT, Geometry, Rays

BORDER = 2
"""The zeros around an image, which a ray outside it reads as its two pixels in a lane."""

_LANES = TAPS // 2


class Views(NamedTuple):
    """A scan's tables, each with the views as its first axis.

    Attributes:
        turns: The cosine and sine of each view's angle, as (views, 2).
        rays: The rays, for the kernels that need them.
    """

    turns: Any
    rays: Any = None


class Footprint(NamedTuple):
    """The bins of a view that a pixel reads.

    Attributes:
        width: How many neighbouring bins that is.
        find: For one view's tables and the coordinates of some rows, each pixel's first bin, and
            the function from a bin for each pixel to its weight.
    """

    width: int
    find: Callable[[Views, jax.Array], tuple[jax.Array, Callable[[jax.Array], jax.Array]]]


def project(image: jax.Array, views: Views, geometry: Geometry) -> jax.Array:
    """The sinogram of an image."""
    sums = along_rays(with_border(image), jax.tree.map(jnp.ravel, views.rays))
    return sums.reshape(views.rays.length.shape + image.shape[2:])


def back_project(sinogram: jax.Array, views: Views, geometry: Geometry) -> jax.Array:
    """The transpose of `project`."""
    values = weighted(views.rays.length, sinogram)
    return _over_image(values, views, geometry, exact_lengths(geometry))


def smear(sinogram: jax.Array, views: Views, geometry: Geometry) -> jax.Array:
    """The back-projection of FBP, from a sinogram that may be wider than the detector."""
    return _over_image(sinogram, views, geometry, interpolation(geometry, sinogram.shape[1]))


def with_border(image: jax.Array) -> jax.Array:
    """The image as `along_rays` takes it."""
    return jnp.pad(image, [(BORDER, BORDER)] * 2 + [(0, 0)] * (image.ndim - 2))


def along_rays(bordered: jax.Array, rays: Rays) -> jax.Array:
    """Add up, lane by lane, the two pixels between which each of a list of rays is shared."""
    rows, columns = (size - 2 * BORDER for size in bordered.shape[:2])
    carried, dtype, pitch = bordered.shape[2:], bordered.dtype, bordered.shape[1]
    pixels = bordered.reshape(-1, *carried)

    def block(rays: Rays) -> jax.Array:
        def by_kind(if_steep: int, otherwise: int) -> jax.Array:
            return jnp.where(rays.steep, np.int32(if_steep), np.int32(otherwise))

        lanes, width = by_kind(rows, columns), by_kind(columns, rows)
        lane_stride, stride = by_kind(pitch, 1), by_kind(1, pitch)
        first_lane = (1 - lanes).astype(dtype) / 2
        low, high = (-1 - width // 2).astype(dtype), ((width + 3) // 2).astype(dtype)
        origin = BORDER * lane_stride + (BORDER + width // 2 - 1) * stride
        steepness = 1 / jnp.maximum(jnp.abs(rays.slope), FLAT)

        def taps(lane: jax.Array) -> tuple[jax.Array, jax.Array]:
            drift = rays.slope * (first_lane + lane.astype(dtype))
            edge = nearest(rays.intercept + drift, low, high)
            past = rays.intercept - edge.astype(dtype) + drift
            index = origin + jnp.minimum(lane, lanes) * lane_stride + edge * stride
            return index, jnp.clip(0.5 + past * steepness, 0, 1)

        def add(total: jax.Array, group: jax.Array) -> tuple[jax.Array, None]:
            for index, share in _stored_each(taps, group):
                before, beyond = tree.take(pixels, index), tree.take(pixels, index + stride)
                total += before + weighted(share, beyond - before)
            return total, None

        passes = math.ceil(max(rows, columns) / _LANES)
        groups = jnp.arange(passes * _LANES, dtype=jnp.int32).reshape(passes, _LANES)
        total = jnp.zeros_like(pixels, shape=rays.length.shape + carried)
        return weighted(rays.length, jax.lax.scan(add, total, groups)[0])

    return in_blocks(block, rays, pass_bytes(bordered))


def over_rows(
    sinogram: jax.Array, views: Views, rows: jax.Array, columns: int, footprint: Footprint
) -> jax.Array:
    """Add up, a few views at a time, the bins that each pixel of some rows reads."""
    (count, bins), carried = sinogram.shape[:2], sinogram.shape[2:]
    values = sinogram.reshape(-1, *carried)
    # A run is neighbouring bins that share one stored index: a whole footprint, if it fits a pass.
    run = footprint.width if footprint.width <= TAPS else 1
    runs = count * footprint.width // run
    in_pass = min(runs, TAPS // run) if carried else 1

    def taps(number: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        view, start = jnp.divmod(jnp.minimum(number, runs - 1) * run, footprint.width)
        first, weight = footprint.find(jax.tree.map(lambda a: a[view], views), rows)
        weights = [jnp.where(number < runs, weight(first + start + k), 0) for k in range(run)]
        return view * bins + first + start, weights

    def add(total: jax.Array, group: jax.Array) -> tuple[jax.Array, None]:
        # Weights that serve one value each are quicker to work out than to store.
        for index, weights in _stored_each(taps, group) if carried else map(taps, group):
            for k, weight in enumerate(weights):
                total += weighted(weight, take_run(values, index, k, run))
        return total, None

    passes = math.ceil(runs / in_pass)
    groups = jnp.arange(passes * in_pass, dtype=jnp.int32).reshape(passes, in_pass)
    total = jnp.zeros_like(values, shape=(len(rows), columns, *carried))
    return jax.lax.scan(add, total, groups)[0]


def _stored_each(taps: Callable[[jax.Array], Any], group: jax.Array) -> list[Any]:
    """The indices and weights for each number in a group."""
    tables = computed_once(lambda: jax.vmap(taps)(group))
    return [jax.tree.map(operator.itemgetter(k), tables) for k in range(len(group))]


def pass_bytes(array: jax.Array) -> int:
    """What a pass holds for one ray or pixel: a vector along the carried axes, and its taps."""
    carried = array.shape[2:]
    return array.dtype.itemsize * (math.prod(carried) + 2 * TAPS)


def _over_image(
    sinogram: jax.Array, views: Views, geometry: Geometry, footprint: Footprint
) -> jax.Array:
    rows, columns = geometry.shape
    band = functools.partial(over_rows, sinogram, views, columns=columns, footprint=footprint)
    return in_blocks(band, centres(rows, sinogram.dtype), columns * pass_bytes(sinogram))


def exact_lengths(geometry: Geometry) -> Footprint:
    """The rays that may cross a pixel, each weighted by the pixel's share of its lane."""
    count = _rays_per_pixel(geometry)
    shares = _parallel_shares if geometry.source_origin is None else _fan_shares

    def find(view: Views, rows: jax.Array) -> tuple[jax.Array, Any]:
        def first_bin() -> jax.Array:
            index, _ = geometry.locate(view.turns, rows)
            return nearest(index - (count - 1) / 2, 0, geometry.bins - count)

        # In the kernel that gathers with them, a CPU would work indices out one by one.
        first = computed_once(first_bin)
        return first, lambda ray: jnp.clip(shares(geometry, view, rows, ray), 0, 1)

    return Footprint(count, find)


def interpolation(geometry: Geometry, bins: int) -> Footprint:
    """The two of `bins` bins around a pixel's place, weighted by its magnification squared."""

    def find(view: Views, rows: jax.Array) -> tuple[jax.Array, Any]:
        index, gain = geometry.locate(view.turns, rows)
        index = jnp.clip(index + (bins - geometry.bins) / 2, 0, bins - 1)
        first = nearest(index - 0.5, 0, bins - 2)
        return first, lambda ray: gain * (1 - jnp.abs(index - ray.astype(index.dtype)))

    return Footprint(2, find)


def _parallel_shares(geometry: Geometry, view: Views, row: jax.Array, ray: jax.Array) -> jax.Array:
    """Each pixel's share of its lane's part of a ray, before clipping to [0, 1].

    A whole view may run along pixel edges, so this rounds just as `along_rays` does.
    """
    column, rays = centres(geometry.shape[1], row.dtype), view.rays
    steep, slope = rays.steep[0], rays.slope[0]
    lane = jnp.where(steep, row[:, None], column)
    edge = jnp.ceil(jnp.where(steep, column, row[:, None]) - 0.5)
    intercept, drift = tree.take(rays.intercept, ray), slope * lane
    inside = jnp.minimum(intercept - edge + drift, (edge + 1) - intercept - drift)
    return 0.5 + inside * (1 / jnp.maximum(jnp.abs(slope), FLAT))


def _fan_shares(geometry: Geometry, view: Views, row: jax.Array, ray: jax.Array) -> jax.Array:
    """The same for a fan, whose rays are quicker to work out again than to gather."""
    assert geometry.source_origin is not None and geometry.source_detector is not None
    column = centres(geometry.shape[1], row.dtype)
    if geometry.curved:
        tangent = tree.take(jnp.asarray(np.tan(geometry.fan_angles), row.dtype), ray)
    else:
        tangent = (ray.astype(row.dtype) - geometry.centre) * (
            geometry.spacing / geometry.source_detector
        )
    cos, sin = view.turns
    per_column, per_row = cos + tangent * sin, tangent * cos - sin
    miss = tangent * (geometry.source_origin / geometry.pixel_size)
    miss = jnp.abs(miss - per_column * column - per_row * row[:, None])
    sizes = jnp.abs(per_column), jnp.abs(per_row)
    return 0.5 + (0.5 * jnp.maximum(*sizes) - miss) / jnp.maximum(jnp.minimum(*sizes), FLAT)


def _rays_per_pixel(geometry: Geometry) -> int:
    """A number of bins that holds the shadow of any pixel, centred on that of its centre."""
    reach = geometry.pixel_size / math.sqrt(2)
    if geometry.source_origin is not None and geometry.source_detector is not None:
        closest = (
            geometry.source_origin
            - geometry.pixel_size * math.hypot(*(size - 1 for size in geometry.shape)) / 2
        )
        reach = math.asin(min(1, reach / closest))
        if not geometry.curved:
            widest = min(
                np.abs(geometry.fan_angles).max(),
                math.asin(geometry.radius / geometry.source_origin),
            )
            reach = math.tan(min(widest + reach, math.pi / 2)) - math.tan(widest)
        reach *= geometry.source_detector
    return min(geometry.bins, math.ceil(2 * reach / geometry.spacing + 0.01))
