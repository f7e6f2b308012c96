"""Projection along any rays, by Joseph's method, and its transpose.

A ray is followed from plane to plane of the voxels, along the axis that it runs closest to, and
each plane is interpolated bilinearly. All of it is plain JAX, so it can be differentiated in the
geometry.

P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE Transactions
on Medical Imaging 1, 1982.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit.ct.projection.gathers import add_at, centres, nearest

# The crossings of one pass: a few rows of the detector, whose slices then stay in the cache.
_CROSSINGS = 2**17


class Frame(NamedTuple):
    """What is fixed in a scan, with the most planes that a ray crosses. Lengths are in voxels."""

    shape: tuple[int, ...]
    detector: tuple[int, ...]
    parallel: bool
    planes: int


class _Rays(NamedTuple):
    """A view's rays as columns, with their own axis first and the two across it after.

    Attributes:
        start: The fractional indices across, in plane 0.
        slope: How far they move from plane to plane.
        sizes: Of the volume.
        strides: Of the volume with a border of zeros, flattened.
        length: Of the ray between two planes.
    """

    start: list[jax.Array]
    slope: list[jax.Array]
    sizes: list[jax.Array]
    strides: list[jax.Array]
    length: jax.Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def apply(kernel: Callable[..., jax.Array], frame: Frame, vectors: Any, x: jax.Array) -> jax.Array:
    """`project` or `back_project`, which on a long volume skips the planes that no ray needs."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(*(apply(kernel, frame, vectors, part) for part in (x.real, x.imag)))
    across = frame._replace(planes=max(frame.shape[1:]))
    if frame.planes <= 1.25 * across.planes:
        return kernel(vectors, x, frame)
    needs = jax.lax.map(
        lambda one: _rays(one, frame).sizes[0].max(), jax.lax.stop_gradient(vectors)
    )
    kernels = (functools.partial(kernel, frame=one) for one in (frame, across))
    return jax.lax.cond(needs.max() > across.planes, *kernels, vectors, x)


def project(vectors: jax.Array, volume: jax.Array, frame: Frame) -> jax.Array:
    """The line integrals of a volume, as (views, rows, bins)."""
    flat = computed_once(lambda volume: jnp.pad(volume, 1).ravel(), volume)

    @jax.checkpoint
    def some(rays: _Rays) -> jax.Array:
        values = computed_once(
            lambda flat, at: sum(weight * tree.take(flat, i) for i, weight in _taps(rays, at)),
            flat,
            _crossings(rays, frame),
        )
        return values.sum(axis=1) * rays.length[:, 0]

    @jax.checkpoint
    def view(vector: jax.Array) -> jax.Array:
        readings = jax.lax.map(some, _in_passes(_rays(vector, frame), frame, "edge"))
        return readings.ravel()[: math.prod(frame.detector)].reshape(frame.detector)

    return jax.lax.map(view, vectors)


def back_project(vectors: jax.Array, projections: jax.Array, frame: Frame) -> jax.Array:
    """The transpose of `project`."""

    @jax.checkpoint
    def some(flat: jax.Array, each: tuple[_Rays, jax.Array]) -> tuple[jax.Array, None]:
        rays, readings = each
        for index, weight in _taps(rays, _crossings(rays, frame)):
            flat = add_at(flat, index, weight * (readings * rays.length))
        return flat, None

    @jax.checkpoint
    def view(flat: jax.Array, each: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        rays = _in_passes(_rays(each[0], frame), frame, "edge")
        readings = _in_passes(each[1].reshape(-1, 1), frame, "constant")
        return jax.lax.scan(some, flat, (rays, readings))[0], None

    bordered = np.add(frame.shape, 2)
    flat = jnp.zeros_like(projections, shape=int(bordered.prod()))
    return jax.lax.scan(view, flat, (vectors, projections))[0].reshape(bordered)[1:-1, 1:-1, 1:-1]


def _in_passes(columns: Any, frame: Frame, filling: str) -> Any:
    """Columns with an entry for each ray, cut into equal parts."""
    rays = math.prod(frame.detector)
    passes = math.ceil(rays * frame.planes / _CROSSINGS)
    padding = (0, -rays % passes), (0, 0)
    return jax.tree.map(lambda one: jnp.pad(one, padding, filling).reshape(passes, -1, 1), columns)


def _rays(vector: jax.Array, frame: Frame) -> _Rays:
    # From x, y and z to the directions of the slices, the rows and the columns.
    source, centre, across, up = (
        one[::-1] * np.array([1, -1, 1], np.float32) for one in vector.reshape(4, 3)
    )
    rows, bins = (centres(size, vector.dtype) for size in frame.detector)
    points = [
        (centre[n] + up[n] * rows[:, None] + across[n] * bins[None]).reshape(-1, 1)
        for n in range(3)
    ]
    heading = [
        jnp.broadcast_to(source[n], points[n].shape) if frame.parallel else points[n] - source[n]
        for n in range(3)
    ]
    axis = jnp.argmax(jnp.abs(jnp.stack(heading)), axis=0).astype(jnp.int32)

    def ordered(values: Any) -> list[jax.Array]:
        values = [jnp.broadcast_to(one, axis.shape) for one in values]
        return [jax.lax.select_n(axis, *values[n:], *values[:n]) for n in range(3)]

    _, height, width = np.add(frame.shape, 2).astype(np.int32)
    first, *rest = ordered([p + (n - 1) / 2 for p, n in zip(points, frame.shape, strict=True)])
    run, *rises = ordered(heading)
    slope = [rise / run for rise in rises]
    return _Rays(
        [point - first * one for point, one in zip(rest, slope, strict=True)],
        slope,
        ordered(np.array(frame.shape, np.int32)),
        ordered([height * width, width, np.int32(1)]),
        jnp.sqrt(1 + slope[0] ** 2 + slope[1] ** 2),
    )


def _crossings(rays: _Rays, frame: Frame) -> tuple[jax.Array, ...]:
    """The voxel before each crossing, and the two fractions past it. Misses fall on the border."""

    def find(rays: _Rays) -> tuple[jax.Array, ...]:
        planes = jnp.arange(frame.planes, dtype=jnp.int32)[None]
        index, fractions = (jnp.minimum(planes, rays.sizes[0]) + 1) * rays.strides[0], []
        for start, slope, size, stride in zip(
            rays.start, rays.slope, rays.sizes[1:], rays.strides[1:], strict=True
        ):
            end = size.astype(start.dtype)
            place = jnp.clip(start + slope * planes.astype(start.dtype), -1, end)
            below = nearest(jax.lax.stop_gradient(place) - 0.5, -1, end - 1)
            index += (below + 1) * stride
            fractions.append(place - below.astype(start.dtype))
        return index, *fractions

    return computed_once(find, rays)


def _taps(rays: _Rays, crossings: tuple[jax.Array, ...]) -> list[tuple[jax.Array, jax.Array]]:
    """The four voxels about each crossing with their weights, as (rays, planes)."""
    index, down, across = crossings
    return [
        (index + i * rays.strides[1] + j * rays.strides[2], first * second)
        for i, first in enumerate((1 - down, down))
        for j, second in enumerate((1 - across, across))
    ]
