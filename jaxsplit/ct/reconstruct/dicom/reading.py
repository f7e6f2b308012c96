"""A DICOM image or series, as attenuation on the output's grid."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jaxsplit.ct.reconstruct.dicom.writing import MAKER, PER_MM
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.scans.files.opening import is_dicom
from jaxsplit.ct.scans.files.recording import ScanError, reading
from jaxsplit.ct.scans.memory import gigabytes

# No attenuation is as negative as this, and all air in Hounsfield units is.
_SURELY_HOUNSFIELD = -100
# In mm. Images closer than this are of one place.
_SAME_PLACE = 1e-7


def dicom_files(path: Path) -> list[Path]:
    """The path if it is a DICOM file, or those in it if it is a folder."""
    return list(filter(is_dicom, sorted(path.glob("[!.]*")) if path.is_dir() else [path]))


class DicomImage:
    """One image for every slice, or a series whose middle is put at the middle of the scan.

    A series that was written here keeps its place instead. Lengths are in mm.
    """

    def __init__(self, paths: list[Path], grid: Grid, water: float | None, memory: float) -> None:
        self._grid = grid
        frames = _frames(paths, memory)
        first = frames[0]
        across, down = np.reshape(
            first.stated("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), (2, 3)
        )
        self._axes = np.array([np.cross(across, down), down, across])
        self._spacing = first.stated("PixelSpacing")
        origin = [0, 0, 0] if len(frames) == 1 else None
        corners = np.array([one.stated("ImagePositionPatient", origin) for one in frames])
        order = np.argsort(corners @ self._axes[0])
        self._corners = corners[order] @ self._axes.T
        if np.any(np.diff(self._corners[:, 0]) < _SAME_PLACE):
            raise ScanError("several of its images are of one place; keep one phase or repeat.")
        self._volume = _attenuation(np.stack([frames[n].values for n in order]), first.file, water)
        # Averaging over about one of the output's pixels keeps finer detail from aliasing.
        ratios = grid.pixel_size * grid.millimetres / self._spacing
        widths = np.sqrt(np.maximum(ratios**2 - 1, 0) / 12)
        scipy.ndimage.gaussian_filter(self._volume, (0, *widths), output=self._volume)
        self._middle = (self._corners[0] + self._corners[-1]) / 2
        self._middle[1:] += (np.array(self._volume.shape[1:]) - 1) / 2 * self._spacing
        self.is_volume = len(frames) > 1
        if not self.is_volume:
            self._axes = np.eye(3)[::-1]
        elif first.file.get("Manufacturer") == MAKER:
            self._middle[:] = 0

    def read(self, index: int) -> np.ndarray:
        """One of the output's slices, with its margin, in attenuation per unit."""
        grid, corners = self._grid, self._corners
        depth, *plane = self._places(index)
        place = [np.interp(depth, corners[:, 0], np.arange(len(corners)))]
        for axis in (1, 2):  # A tilted gantry gives each image a corner of its own.
            corner = np.interp(depth, corners[:, 0], corners[:, axis])
            place.append((plane[axis - 1] - corner) / self._spacing[axis - 1])
        image = scipy.ndimage.map_coordinates(self._volume, place, order=1, mode="grid-constant")
        return image * grid.millimetres

    def remarks(self) -> list[str]:
        """A sentence if the series does not reach as far as the output."""
        depths = self._corners[:, 0]
        if len(depths) == 1:
            return []
        ends = [self._places(index)[0].mean() for index in (0, self._grid.slices - 1)]
        beyond = max(depths[0] - min(ends), max(ends) - depths[-1])
        sentence = f"The prior ends {beyond:.3g} mm short of the output; its last slice stands in."
        return [sentence] if beyond > np.diff(depths).max() else []

    def _places(self, index: int) -> np.ndarray:
        """Where a slice's pixels lie along the series' normal, its columns and its rows."""
        grid = self._grid
        side = grid.size + 2 * grid.margin
        x, y = np.meshgrid(*[(np.arange(side) - (side - 1) / 2) * grid.pixel_size] * 2)
        points = np.stack([x, y, np.full_like(x, grid.height_of(index))]) * grid.millimetres
        return np.tensordot(self._axes, points, 1) + self._middle[:, None, None]


class _Frame:
    """One image of a file. In an enhanced file, its attributes are in functional groups."""

    def __init__(self, file: Any, number: int, pixels: np.ndarray) -> None:
        self.file = file
        groups = [*file.get("PerFrameFunctionalGroupsSequence", [])][number : number + 1]
        groups += file.get("SharedFunctionalGroupsSequence", [])
        self._holders = [item for one in groups for e in one if e.VR == "SQ" for item in e.value]
        scaled = pixels * self.stated("RescaleSlope", 1) + self.stated("RescaleIntercept", 0)
        self.values = scaled.astype(np.float32)

    def stated(self, name: str, default: Any = None) -> np.ndarray:
        values = (holder.get(name) for holder in (*self._holders, self.file))
        if (value := next((one for one in values if one not in (None, "")), default)) is None:
            raise ScanError(f"it lacks {name}, without which it cannot be put on the grid.")
        return np.array(value, float)


def _frames(paths: list[Path], memory: float) -> list[_Frame]:
    import pydicom

    frames: list[_Frame] = []
    for path in paths:
        with reading(path):
            file = pydicom.dcmread(path)
            if "Rows" not in file:  # A directory or a report.
                continue
            if file.get("SamplesPerPixel", 1) != 1 or file.get("Modality") in ("MR", "PT", "US"):
                raise ScanError("it is not an image of attenuation.")
            count = int(file.get("NumberOfFrames") or 1)
            if (needed := 12 * len(paths) * count * file.Rows * file.Columns) > memory:
                raise ScanError(f"its series takes {gigabytes(needed)}; raise `max_memory=`.")
            syntax = file.file_meta.TransferSyntaxUID
            try:
                is_readable = pydicom.pixels.get_decoder(syntax).is_available
            except NotImplementedError:
                is_readable = False
            if not is_readable:
                raise ScanError(f"its compression is unsupported without a plugin: {syntax.name}.")
            pixels = pydicom.pixels.pixel_array(file).reshape(count, file.Rows, file.Columns)
            file.pop("PixelData", None)
            frames += [_Frame(file, number, one) for number, one in enumerate(pixels)]
    kinds = {(one.file.get("SeriesInstanceUID"), one.values.shape) for one in frames}
    if len(kinds) != 1:
        raise ScanError(f"it holds {len(kinds)} series of images; give a folder with one.")
    return frames


def _attenuation(values: np.ndarray, file: Any, water: float | None) -> np.ndarray:
    """Per mm. Padding outside the field of view lies below air, and becomes air."""
    if (kind := file.get("RescaleType")) == PER_MM:
        return values
    if water is not None:
        return np.maximum(water * (1 + values / 1000), 0)
    if kind == "HU" or values.min() < _SURELY_HOUNSFIELD:
        raise ScanError(
            "it is in Hounsfield units; give water's attenuation per mm as `water=`, which is "
            "about 0.02 in a clinical beam."
        )
    return values
