"""Cone-beam projection and back-projection.

Seen from above, every detector row's rays are the fan's. So a view is projected in two steps: each
column of voxels is interpolated linearly at the heights where the rows' rays pass it, and the fan
projects the result with the rows as its last axis. Back-projection transposes both steps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core.fusion import computed_once
from jaxsplit.ct.projection import plane_kernels as plane
from jaxsplit.ct.projection.cone_geometry import ConeGeometry
from jaxsplit.ct.projection.gathers import (
    TAPS,
    centres,
    in_blocks,
    nearest,
    take_run,
    weighted,
)
from jaxsplit.ct.projection.plane_kernels import Footprint, Views


class Slab(NamedTuple):
    """Some neighbouring slices of a scan's volume, and the detector rows that hold their shadow."""

    geometry: ConeGeometry
    slices: int
    rows: int


class Level(NamedTuple):
    """The fractional indices, within a slab, of the slice and the row in the source's plane."""

    slice: Any
    row: Any


Tables = tuple[Views, Level]
Place = Callable[[], jax.Array]
"""Gives fractional indices, which each kernel computes anew so that none stores them."""


def project(volume: jax.Array, tables: Tables, slab: Slab) -> jax.Array:
    """The projections of a volume, but for the slant of the rays out of the source's plane."""
    views, level = tables
    bordered = computed_once(lambda: plane.with_border(jnp.moveaxis(volume, 0, 2)))
    rows, columns = (centres(size, volume.dtype) for size in bordered.shape[:2])
    heights = jnp.arange(slab.rows, dtype=volume.dtype) - level.row

    def one_view(view: Views) -> jax.Array:
        rise = computed_once(lambda: _rise(slab.geometry, view, rows, columns))
        passed = computed_once(
            lambda: _interpolate(bordered, lambda: level.slice + rise * heights[None, None])
        )
        return plane.along_rays(passed, view.rays).swapaxes(0, 1)

    return jax.lax.map(one_view, views)


def back_project(projections: jax.Array, tables: Tables, slab: Slab) -> jax.Array:
    """The transpose of `project`."""
    views, level = tables
    heights = jnp.arange(slab.slices, dtype=projections.dtype)[None, None] - level.slice
    count = min(slab.rows, math.ceil(2 / slab.geometry.rises[0]))

    def add_view(total: jax.Array, passed: jax.Array, rise: jax.Array) -> jax.Array:
        """Give each voxel the rows whose rays pass within a slice of it."""
        pitch = computed_once(lambda: 1 / rise)
        first = _first(lambda: level.row + heights * pitch, slab.rows, count)

        def add_row(k: int | jax.Array, total: jax.Array) -> jax.Array:
            miss = rise * ((first + jnp.int32(k)).astype(rise.dtype) - level.row) - heights
            return total + weighted(_hat(miss), _take(passed, first, k, count))

        if count > TAPS:
            return jax.lax.fori_loop(0, count, add_row, total)
        return functools.reduce(lambda total, k: add_row(k, total), range(count), total)

    values = weighted(views.rays.length, projections.swapaxes(1, 2))
    return _over_volume(values, views, slab, plane.exact_lengths(slab.geometry.fan), add_view)


def smear(projections: jax.Array, tables: Tables, slab: Slab) -> jax.Array:
    """The back-projection of FDK. A voxel above or below the detector reads its outermost row."""
    views, level = tables
    heights = jnp.arange(slab.slices, dtype=projections.dtype)[None, None] - level.slice

    def add_view(total: jax.Array, passed: jax.Array, rise: jax.Array) -> jax.Array:
        pitch = computed_once(lambda: 1 / rise)
        return total + _interpolate(
            passed, lambda: jnp.clip(level.row + heights * pitch, 0, slab.rows - 1)
        )

    footprint = plane.interpolation(slab.geometry.fan, projections.shape[2])
    return _over_volume(projections.swapaxes(1, 2), views, slab, footprint, add_view)


def _over_volume(
    values: jax.Array,
    views: Views,
    slab: Slab,
    footprint: Footprint,
    add_view: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """Back-project (views, bins, rows) by the fan, and let `add_view` turn the rows into slices."""
    rows, columns = (centres(size, values.dtype) for size in slab.geometry.shape[1:])
    carried = values.shape[3:]

    def band(rows: jax.Array) -> jax.Array:
        def add(total: jax.Array, each: tuple[jax.Array, Views]) -> tuple[jax.Array, None]:
            sinogram, view = jax.tree.map(lambda a: a[None], each)
            passed = computed_once(
                lambda: plane.over_rows(sinogram, view, rows, len(columns), footprint)
            )
            rise = computed_once(lambda: _rise(slab.geometry, each[1], rows, columns))
            return add_view(total, passed, rise), None

        total = jnp.zeros_like(values, shape=(len(rows), len(columns), slab.slices, *carried))
        return jax.lax.scan(add, total, (values, views))[0]

    column_bytes = values.dtype.itemsize * (slab.slices + slab.rows) * math.prod(carried)
    return jnp.moveaxis(in_blocks(band, rows, len(columns) * column_bytes), 2, 0)


def _rise(geometry: ConeGeometry, view: Views, rows: jax.Array, columns: jax.Array) -> jax.Array:
    """How many slices apart the rays of neighbouring rows pass each column of voxels."""
    cos, sin = view.turns
    depth = geometry.source_origin / geometry.pixel_size - columns[None] * sin - rows[:, None] * cos
    return (depth * (geometry.spacing[0] / geometry.source_detector))[..., None]


def _first(place: Place, length: int, count: int) -> jax.Array:
    """The first of the `count` entries of a line that are nearest to each place."""
    small = np.min_scalar_type(length - count)
    first = computed_once(
        lambda: nearest(place() - (count - 1) / 2, 0, length - count).astype(small)
    )
    return first.astype(jnp.int32)


def _interpolate(lines: jax.Array, place: Place) -> jax.Array:
    """Interpolate linearly along the third axis, with zeros beyond its ends."""
    count = min(2, lines.shape[2])
    first = _first(place, lines.shape[2], count)
    past = place() - first.astype(lines.dtype)
    taps = [weighted(_hat(past - k), _take(lines, first, k, count)) for k in range(count)]
    return functools.reduce(jnp.add, taps)


def _hat(distance: jax.Array) -> jax.Array:
    return jnp.maximum(1 - jnp.abs(distance), 0)


def _take(lines: jax.Array, first: jax.Array, k: int | jax.Array, count: int) -> jax.Array:
    """Entry first + k of each line along the third axis."""
    (rows, columns, length), flat = lines.shape[:3], lines.reshape(-1, *lines.shape[3:])
    starts = length * jnp.arange(rows * columns, dtype=jnp.int32).reshape(rows, columns, 1)
    return take_run(flat, starts + first, k, count)
