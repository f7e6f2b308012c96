"""The voxels that are solved for, and the part of them that is the output."""

import dataclasses
import math

import numpy as np

from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.scans.files.stated import millimetres
from jaxsplit.ct.scans.scan import Scan

# An end row of a cone shows the object if its shadow is this share of the deepest.
_SHADOW = 0.05
# Rays that climb more steeply than this, as in laminography, are aimed at a plate.
_STEEP = math.tan(math.radians(10))


@dataclasses.dataclass(frozen=True)
class Grid:
    """The output's sizes, and the margins around it.

    Attributes:
        margin: Pixels on each side of a slice.
        end_margin: Slices above and below a cone's volume.
        rise: The height of the output's middle above that of the whole scan.
    """

    slices: int
    size: int
    pixel_size: float
    margin: int
    end_margin: int
    slice_spacing: float
    rise: float
    unit: str

    @classmethod
    def of(cls, source: Source, settings: Settings) -> "Grid":
        """The grid as far as the source and the settings tell it."""
        geometry = source.geometry
        slices = geometry["height"] if source.cone else source.shape[0]
        return cls(
            slices,
            geometry["size"],
            geometry["pixel_size"],
            settings.margin or 0,
            settings.end_margin or 0,
            geometry["pixel_size" if source.cone else "slice_spacing"],
            source.rise,
            geometry["unit"],
        )

    @property
    def millimetres(self) -> float:
        """The length of the unit. One that is not known is taken as 1 mm."""
        return millimetres(self.unit) or 1.0

    def height_of(self, index: float) -> float:
        """That of one of the output's slices, above the middle of the whole scan."""
        return self.rise + (index - (self.slices - 1) / 2) * self.slice_spacing

    @property
    def shape(self) -> tuple[int, int, int]:
        """The output's slices, rows and columns."""
        return self.slices, self.size, self.size

    def cropped(self, images: np.ndarray) -> np.ndarray:
        """Solved slices without the margins, in attenuation per unit length."""
        inside = slice(self.margin, self.margin + self.size)
        kept = images[self.end_margin : len(images) - self.end_margin, inside, inside]
        return kept / self.pixel_size


def with_margins(scan: Scan, settings: Settings) -> Scan:
    """The scan, on the grid that is solved for."""
    height = scan.height and scan.height + 2 * (settings.end_margin or 0)
    return dataclasses.replace(scan, size=scan.size + 2 * (settings.margin or 0), height=height)


def end_overhang(scan: Scan) -> int:
    """The slices to add at each end of a cone's volume, for it to hold all that the rays cross.

    The volume spans what the rows see at the axis. On either side of the axis their rays leave
    it, and what a long object absorbs there would be put into the end slices.
    """
    scan = scan.in_pixels()
    assert scan.height and scan.row_spacing and scan.source_origin and scan.center_row is not None
    rows, magnification = scan.sinogram.shape[1], scan._geometry().magnification
    shadows = np.percentile(scan.sinogram[:, [0, rows // 2, rows - 1]], 90, axis=(0, 2))
    pitch, reach = scan.row_spacing / magnification, 0.0
    for row, shadow in ((0, shadows[0]), (rows - 1, shadows[2])):
        if shadow > _SHADOW * shadows.max():
            rise = abs(row - scan.center_row) * pitch * scan.size / 2 / scan.source_origin
            reach = max(reach, (rows - 1) / 2 * pitch + rise)
    return max(0, math.ceil(round(reach - (scan.height - 1) / 2, 1)))


def path_overhang(scan: Scan) -> tuple[int, int]:
    """For a scan with vectors, the pixels to add on each side, and the slices at each end.

    If the detector's end rows are in the shadow, then a plate is wider than the image, up to
    twice, or any other object is longer than the volume.
    """
    scan, rows = scan.in_pixels(), scan.sinogram.shape[1]
    assert scan.height and scan.vectors is not None
    shadows = np.percentile(scan.sinogram[:, [0, rows - 1, rows // 2]], 90, axis=(0, 2))
    if shadows[:2].max() <= _SHADOW * shadows.max():
        return 0, 0
    first, centre, _, up = np.split(scan.vectors, 4, axis=1)
    points = centre + np.array([-1, 1])[:, None, None] * (rows - 1) / 2 * up
    rays = points - first if scan.source_origin else np.broadcast_to(first, points.shape)
    rays = rays / np.maximum(np.linalg.norm(rays[..., :2], axis=-1, keepdims=True), 1e-9)
    # Where the end rows' middle rays pass the axis, and how steeply.
    heights = np.abs(points[..., 2] - rays[..., 2] * np.sum(points * rays * [1, 1, 0], axis=-1))
    slopes = np.abs(rays[..., 2])
    if np.median(np.abs(rays[..., 2].mean(axis=0))) > _STEEP:
        reach = np.max((heights + scan.height / 2) / np.maximum(slopes, _STEEP))
        return int(np.clip(math.ceil(reach - scan.size / 2), 0, scan.size // 2)), 0
    return 0, max(0, math.ceil(np.max(heights + slopes * scan.size / 2) - (scan.height - 1) / 2))
