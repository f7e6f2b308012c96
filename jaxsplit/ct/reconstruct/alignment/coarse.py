"""A scan, blurred and resampled. A blurred view is the view of the blurred object."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsplit.ct.projection.orbits import orbit_vectors
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.scans.scan import Scan

# The rows from which a scan is fitted as a volume, and along the axis too.
_LEAST_ROWS = 8
# The bins that such a volume keeps, and the slices if they are a stack's.
_VOLUME_BINS, _STACK_SLICES = 48, 16
# In coarse pixels: how far the blur reaches.
REACH = 2


class Coarse(NamedTuple):
    """A coarse scan, and how it relates to the fine one.

    Attributes:
        scan: In pixels, and with vectors even on a circle. Exact lengths would shift each view
            that runs along the pixels by up to half of one, which linear interpolation does not.
        steps: The fine (rows, bins) in a coarse one. The first is 0 if there is one row.
        voxel: The output's (slices, pixels) in a coarse one, likewise.
    """

    scan: Scan
    steps: tuple[float, float]
    voxel: tuple[float, float]

    @property
    def is_volume(self) -> bool:
        """Whether it has rows."""
        return self.steps[0] > 0

    def projector(self, count: int | None = None) -> tuple[Any, np.ndarray]:
        """That of at most so many evenly spread views, and their indices."""
        scan, views = self.scan, len(self.scan.angles)
        assert scan.vectors is not None
        some = np.unique(np.linspace(0, views - 1, count or views).round().astype(int))
        return dataclasses.replace(scan, vectors=scan.vectors[some]).projector(), some

    def image(self, read: Callable[[int], np.ndarray], grid: Grid) -> np.ndarray:
        """Slices of the output, with their margins, as a volume on the coarse grid."""
        across = _blur(grid.size + 2 * grid.margin, self.voxel[1], self.scan.size)
        count = self.scan.height or 1
        along = _blur(grid.slices, self.voxel[0], count) if self.is_volume else _middle(grid.slices)
        used = np.flatnonzero(along.max(axis=0))
        slices = np.stack([across @ read(int(index)) @ across.T for index in used])
        return self.voxel[1] * np.tensordot(along[:, used], slices, 1)


def coarsen(source: Source, grid: Grid, most_bins: int) -> Coarse:
    """With about so many bins. Many rows stay a volume, unless they are separate fans."""
    (rows, views, bins), known = source.shape, source.geometry
    whole = source.read_all() if source.cone else None
    step = max(1, bins / min(most_bins, _VOLUME_BINS))
    rise = step if whole else max(1, rows / _STACK_SLICES)
    is_volume = rows / rise >= _LEAST_ROWS and (whole or not known["source_origin"])
    if source.vectors is None and not (is_volume and source.rows_adjoin):
        rise, step, whole = 0, max(1, bins / most_bins), None
    across = _blur(bins, step, round(bins / step), known if known["curved"] else None)
    along = _blur(rows, rise, max(1, round(rows / rise))) if rise else _middle(rows)
    used, readings = np.flatnonzero(along.max(axis=0)), np.zeros((len(along), views, len(across)))
    for part in np.array_split(used, math.ceil(len(used) / 16)):
        fine = whole or source.read(source.slices[part[0] : part[-1] + 1])
        lines = fine.sinogram.swapaxes(0, 1)[part] if whole else fine.sinogram
        readings += np.tensordot(along[:, part], lines.reshape(-1, views, bins) @ across.T, 1)
    fine = fine.in_pixels()
    circle = fine._geometry()
    scale = step * fine.spacing / circle.magnification
    if whole:
        vectors = np.asarray(fine.projector().vectors) * np.repeat([1, 1, step, rise], 3)
        height = math.ceil((grid.slices + 2 * grid.end_margin) / scale)
    else:
        distances, height = (fine.source_origin, fine.source_detector), len(along)
        spacing = scale * circle.magnification
        vectors = orbit_vectors(fine.angles, spacing, *distances, offset=circle.offset)
    scan = dataclasses.replace(
        fine,
        sinogram=readings.swapaxes(0, 1).astype(np.float32),
        valid=np.ones((views, len(along), len(across)), bool),
        size=math.ceil((grid.size + 2 * grid.margin) / scale),
        height=height,
        vectors=vectors / scale,
    )
    return Coarse(scan, (rise, step), (scale if whole else rise, scale))


def _blur(count: int, step: float, coarse: int, arc: dict[str, Any] | None = None) -> np.ndarray:
    """The matrix that samples so many values at each step, through a Gaussian as wide.

    With the geometry of a curved detector, the steps are those of a flat one.
    """
    places = (np.arange(coarse) - (coarse - 1) / 2) * step + (count - 1) / 2
    if arc:
        radius = arc["source_detector"] / arc["spacing"]
        places = arc["center"] + radius * np.arctan((places - arc["center"]) / radius)
    distances = (np.arange(count) - np.clip(places, 0, count - 1)[:, None]) / step
    weights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 2 * REACH)
    return weights / weights.sum(axis=1, keepdims=True)


def _middle(count: int) -> np.ndarray:
    """The matrix that averages the middle few of so many values."""
    near = np.abs(np.arange(count) - (count - 1) / 2) < _LEAST_ROWS / 2
    return near[None] / near.sum()
