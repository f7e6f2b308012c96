"""The prior image, read a slice at a time."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jaxsplit.ct.reconstruct.dicom.reading import DicomImage, dicom_files
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.scans.files.opening import open_recording
from jaxsplit.ct.scans.files.recording import reading
from jaxsplit.ct.scans.memory import gigabytes
from jaxsplit.ct.scans.scan import Scan


class Prior:
    """One image for all slices, or a volume; in attenuation per unit.

    An array has the output's shape. A DICOM image is resampled.
    """

    def __init__(
        self, settings: Settings, grid: Grid, max_memory: float, files: contextlib.ExitStack
    ) -> None:
        prior, self._grid = settings.prior, grid
        self._path, self._dicom, self._max_memory = Path("prior"), None, max_memory
        self._pose: np.ndarray | None = None
        self._volume: np.ndarray | None = None
        self._read: Callable[[Any], np.ndarray]
        if isinstance(prior, str | os.PathLike):
            self._path = path = Path(prior)
            if path.suffix.lower() == ".png":
                raise ValueError(f"{path}: a PNG has lost the attenuation values; use .npy or .tif")
            if paths := dicom_files(path):
                with reading(path):
                    self._dicom = DicomImage(paths, grid, settings.water, max_memory)
                return
            stored = open_recording(path, files, max_memory).data
            self._shape, self._read = stored.shape, stored.read
        else:
            array = np.asarray(prior)
            self._shape, self._read = array.shape, array.__getitem__
        image, slices = grid.shape[1:], grid.slices
        if self._shape not in (image, (1, *image), (slices, *image)):
            raise ValueError(
                f"the prior has shape {self._shape}, but the output has "
                f"{image if slices == 1 else (slices, *image)}; "
                "match them with `size=` or `slices=`"
            )

    @property
    def is_dicom(self) -> bool:
        """Whether it is read from DICOM."""
        return self._dicom is not None

    def read(self, index: int) -> np.ndarray:
        """The prior of one of the output's slices, in attenuation per pixel, with the margin."""
        if self._volume is not None:
            return self._volume[index]
        image = self._dicom.read(index) if self._dicom else self._padded(index)
        if not np.isfinite(image).all():
            raise ValueError("the prior holds NaN or infinite values")
        if self._pose is not None:
            image = moved(image[None], self._pose, np.ones(3), order=3)[0]
        return (image * self._grid.pixel_size).astype(np.float32)

    @property
    def is_volume(self) -> bool:
        """Whether its slices may differ."""
        return self._dicom.is_volume if self._dicom else math.prod(self._shape[:-2]) > 1

    def move(self, pose: np.ndarray) -> None:
        """Read it from now on as `moved` by a pose, in the output's pixels."""
        grid = self._grid
        if not pose[1:4].any():
            self._pose = pose
            return
        if (needed := 16 * grid.slices * (grid.size + 2 * grid.margin) ** 2) > self._max_memory:
            raise ValueError(
                f"moving the prior takes {gigabytes(needed)}; use fewer `slices=`, or raise "
                "`max_memory=`"
            )
        voxel = np.array([grid.slice_spacing / grid.pixel_size, 1, 1])
        self._volume = moved(np.stack([*map(self.read, range(grid.slices))]), pose, voxel, order=3)

    def _padded(self, index: int) -> np.ndarray:
        shape, everything = self._shape, (slice(None),) * 2
        with reading(self._path):
            part = (slice(index % shape[0], index % shape[0] + 1), *everything)[-len(shape) :]
            image = np.asarray(self._read(part), np.float64).reshape(shape[-2:])
        return np.pad(image, self._grid.margin, "edge")

    def remarks(self) -> list[str]:
        """What there is to say of its extent."""
        return self._dicom.remarks() if self._dicom else []

    def doubts(self, indices: np.ndarray, scan: Scan) -> list[str]:
        """A remark if the prior of some slices has nothing like the mass that their scan shows."""
        geometry = scan.in_pixels()._geometry()
        mass = scan.sinogram.sum(axis=-1).mean() * geometry.spacing / geometry.magnification
        ratio = np.mean([self.read(index).sum() for index in indices]) / mass if mass > 0 else 1
        advice = f"It must be in attenuation per {scan.unit}."
        advice = "Check `water=` and the scan's lengths." if self._dicom else advice
        sentence = f"The prior attenuates {ratio:.2g} times as much as the scan shows. {advice}"
        return [] if 1 / 3 < ratio < 3 else [sentence]


def moved(volume: np.ndarray, pose: np.ndarray, voxel: np.ndarray, order: int) -> np.ndarray:
    """A volume turned about its middle and then moved, by splines of some order.

    Args:
        pose: A rotation vector and a translation, each along (slices, rows, columns).
        voxel: Its sides, in the translation's unit.
    """
    back = scipy.spatial.transform.Rotation.from_rotvec(-pose[:3]).as_matrix() / voxel[:, None]
    middle = (np.array(volume.shape) - 1) / 2
    matrix, offset = back * voxel, middle - back @ (middle * voxel + pose[3:])
    options = {"order": order, "mode": "nearest"}
    if len(volume) == 1:
        return scipy.ndimage.affine_transform(volume[0], matrix[1:, 1:], offset[1:], **options)[
            None
        ]
    return scipy.ndimage.affine_transform(volume, matrix, offset, **options)
