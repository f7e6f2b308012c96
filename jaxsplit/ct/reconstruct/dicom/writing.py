"""Writing slices as CT images. Nothing is copied from any input, so no patient is named."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit._core.files import atomic_write, check_writable
from jaxsplit.ct.reconstruct.grid import Grid

MAKER = "jaxsplit"
PER_MM = "1/mm"
"""The RescaleType of attenuation, for which DICOM defines no term."""

_SLICE = re.compile(r"slice[0-9]+\.dcm")
# The attributes that a CT image must have, and may leave empty.
_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID
    ReferringPhysicianName AccessionNumber PatientPosition PositionReferenceIndicator KVP
    AcquisitionNumber Laterality"""


def check_replaceable(path: Path) -> None:
    """Raise unless the path is free, or a file, or a folder that holds only an earlier output."""
    if not path.is_dir():
        return check_writable(path)
    if others := [one.name for one in path.iterdir() if not _SLICE.fullmatch(one.name)]:
        raise ValueError(f"{path} holds {others[0]}, which would be lost; choose another name")
    check_writable(path.resolve().with_name(f".{path.name}.partial"))


def write_dicom(
    read: Callable[[int], np.ndarray], path: Path, grid: Grid, water: float | None
) -> None:
    """One file for a slice, or a folder for a volume. With `water`, in Hounsfield units."""
    import pydicom

    def values(index: int) -> np.ndarray:
        per_mm = read(index).astype(float) / grid.millimetres
        return per_mm if water is None else 1000 * (per_mm / water - 1)

    extremes = [(one.min(), one.max()) for one in map(values, range(grid.slices))]
    image = _series(grid, np.min(extremes), np.max(extremes), water is not None)

    def write(index: int, target: Path) -> None:
        corner = -(grid.size - 1) / 2 * grid.pixel_size
        place = np.multiply([corner, corner, grid.height_of(index)], grid.millimetres)
        image.ImagePositionPatient = list(map(_decimal, place))
        image.InstanceNumber = index + 1
        stored = (values(index) - float(image.RescaleIntercept)) / float(image.RescaleSlope)
        image.set_pixel_data(np.clip(stored.round(), 0, 65535).astype("<u2"), "MONOCHROME2", 16)
        pydicom.dcmwrite(target, image, enforce_file_format=True)

    path = path.resolve()
    if grid.slices == 1 and not path.is_dir():
        with atomic_write(path) as partial:
            return write(0, partial)
    work = Path(tempfile.mkdtemp(".partial", f".{path.name}.", path.parent))
    try:
        if grid.slices == 1:
            write(0, work / "new")
        else:
            (work / "new").mkdir()
            for index in range(grid.slices):
                write(index, work / "new" / f"slice{index:05}.dcm")
        check_replaceable(path)
        if path.exists():  # No system replaces a folder in one step.
            os.replace(path, work / "old")
        os.replace(work / "new", path)
    finally:
        if (work / "old").exists() and not path.exists():
            os.replace(work / "old", path)
        shutil.rmtree(work)


def _series(grid: Grid, low: float, high: float, is_hounsfield: bool) -> Any:
    """What all the slices share. The 16 bits span the volume's values."""
    from pydicom import Dataset, FileMetaDataset, uid

    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for name in _EMPTY.split():
        setattr(image, name, None)
    image.SOPClassUID, image.Modality, image.Manufacturer = uid.CTImageStorage, "CT", MAKER
    for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        setattr(image, name, uid.generate_uid(prefix=None))
    image.ImageType, image.SeriesNumber = ["DERIVED", "SECONDARY", "AXIAL"], 1
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.PixelSpacing = [_decimal(grid.pixel_size * grid.millimetres)] * 2
    image.SliceThickness = _decimal(grid.slice_spacing * grid.millimetres)
    image.SpacingBetweenSlices = image.SliceThickness
    image.RescaleType = "HU" if is_hounsfield else PER_MM
    image.RescaleIntercept, image.RescaleSlope = _decimal(low), _decimal((high - low or 1) / 65535)
    return image


def _decimal(number: float) -> str:
    """Within the 16 characters that DICOM allows."""
    return f"{number:.9g}"
