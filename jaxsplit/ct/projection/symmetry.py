"""Views that differ by a symmetry of the pixel grid, projected together.

A view a quarter turn on is the same view of the turned image, and likewise for mirror images. So
evenly spaced views of one slice are a few views of up to eight slices, for which one gathered index
serves a whole vector.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit.ct.projection import plane_kernels as plane
from jaxsplit.ct.projection.geometry import Geometry
from jaxsplit.ct.projection.plane_kernels import Views

MOST_COPIES = 16
"""So many slices fill a processor's vectors. A stack gets no copies beyond that."""

# Angles that agree to within rounding, in radians.
_SAME = 1e-13
# The least share of the projected views that the scan must have a use for.
_USED = 0.75


class Symmetries(NamedTuple):
    """A scan as fewer views of several copies of the image.

    Attributes:
        geometry: The scan with those views.
        copies: For each copy, its clockwise quarter turns, and whether it is then mirrored.
        places: For each view of the whole scan, its index among (fewer views) × (copies).
    """

    geometry: Geometry
    copies: tuple[tuple[int, bool], ...]
    places: tuple[int, ...]


def folding(geometry: Geometry) -> Symmetries | None:
    """The scan folded by quarter turns, or else by half turns, or None if neither gains."""
    # A mirror reverses a fan's detector, which must then be centred.
    mirrors = (False, True) if geometry.source_origin is None or geometry.offset == 0 else (False,)
    for step in (1, 2) if geometry.shape[0] == geometry.shape[1] else (2,):
        copies = [(turns, mirrored) for mirrored in mirrors for turns in range(0, 4, step)]
        if folded := _fold(geometry, copies):
            return folded
    return None


def _fold(geometry: Geometry, copies: list[tuple[int, bool]]) -> Symmetries | None:
    """Bring every view into the first of as many sectors of the circle as there are copies."""
    turns, mirrored = np.array(copies).T
    angles = (np.array(geometry.angles)[:, None] - turns * math.pi / 2) * (1 - 2 * mirrored)
    angles = np.mod(angles + _SAME, 2 * math.pi) - _SAME
    fits = angles <= 2 * math.pi / len(copies) + _SAME
    # A view on the border of two copies takes the one that serves more views.
    chosen = np.argmax(fits * fits.sum(axis=0), axis=1)
    angles = angles[np.arange(geometry.views), chosen]
    used, copy = np.unique(chosen, return_inverse=True)

    fewer: list[float] = []
    places: dict[int, int] = {}  # From a place to its view.
    first = 0
    for view in np.argsort(angles, kind="stable"):
        if not fewer or angles[view] - fewer[first] > _SAME:
            first = len(fewer)
        row = first
        while row * len(used) + copy[view] in places:  # A repeated view.
            row += 1
        if row == len(fewer):
            fewer.append(float(angles[view]))
        places[int(row * len(used) + copy[view])] = view
    if len(used) == 1 or geometry.views < _USED * len(fewer) * len(used):
        return None
    order = tuple(sorted(places, key=places.__getitem__))
    return Symmetries(geometry.with_angles(fewer), tuple(copies[i] for i in used), order)


Tables = tuple[Views, Views]
"""Those of the whole scan, and those of the folded one."""


def project(image: jax.Array, tables: Tables, scans: tuple[Geometry, Symmetries]) -> jax.Array:
    """`plane_kernels.project`, through the copies if there are few slices."""
    (whole, folded), carried = scans, image.shape[2:]
    if _is_full(folded, carried):
        return plane.project(image, tables[0], whole)
    image = image.reshape(*whole.shape, -1)
    copies = [_mirror(jnp.rot90(image, -turns), flip, whole) for turns, flip in folded.copies]
    sinograms = plane.project(_interleave(copies), tables[1], folded.geometry)
    pairs = zip(_separate(sinograms, len(copies)), folded.copies, strict=True)
    views = jnp.stack([_reverse(each, flip, whole) for each, (_, flip) in pairs], axis=1)
    return tree.take(views.reshape(-1, whole.bins, *carried), jnp.array(folded.places))


def back_project(
    sinogram: jax.Array, tables: Tables, scans: tuple[Geometry, Symmetries]
) -> jax.Array:
    """The transpose of `project`."""
    (whole, folded), carried = scans, sinogram.shape[2:]
    if _is_full(folded, carried):
        return plane.back_project(sinogram, tables[0], whole)
    # A place that no view has reads the zeros after the last view.
    sources = np.full((folded.geometry.views, len(folded.copies)), whole.views)
    sources.flat[list(folded.places)] = range(whole.views)
    padded = jnp.pad(sinogram.reshape(whole.views, whole.bins, -1), [(0, 1), (0, 0), (0, 0)])
    sinograms = [
        _reverse(tree.take(padded, jnp.asarray(views)), flip, whole)
        for views, (_, flip) in zip(sources.T, folded.copies, strict=True)
    ]
    copies = plane.back_project(_interleave(sinograms), tables[1], folded.geometry)
    pairs = zip(_separate(copies, len(sinograms)), folded.copies, strict=True)
    images = [jnp.rot90(_mirror(each, flip, whole), turns) for each, (turns, flip) in pairs]
    return sum(images[1:], images[0]).reshape(*whole.shape, *carried)


def _interleave(copies: list[jax.Array]) -> jax.Array:
    """Put each slice's copies side by side, so that they stay on the device that holds it."""
    return jnp.stack(copies, axis=-1).reshape(*copies[0].shape[:2], -1)


def _separate(array: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """The inverse of `_interleave`."""
    return jnp.unstack(array.reshape(*array.shape[:2], -1, count), axis=-1)


def _is_full(folded: Symmetries, carried: tuple[int, ...]) -> bool:
    return not 0 < math.prod(carried) * len(folded.copies) <= MOST_COPIES


def _mirror(image: jax.Array, mirrored: bool, geometry: Geometry) -> jax.Array:
    """The image whose view at φ is this one's at −φ. The mirror keeps a fan's source in place."""
    return jnp.flip(image, int(geometry.source_origin is not None)) if mirrored else image


def _reverse(sinogram: jax.Array, mirrored: bool, geometry: Geometry) -> jax.Array:
    return jnp.flip(sinogram, 1) if mirrored and geometry.source_origin is not None else sinogram
