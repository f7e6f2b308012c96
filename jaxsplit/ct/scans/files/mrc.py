"""Tilt series in the MRC2014 format, with their angles in a .tlt or .rawtlt file."""

import re
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from jaxsplit.ct.scans.files.recording import AXES, Recording, ScanError, Stored
from jaxsplit.ct.scans.files.stated import remark_on_unused

# IMOD signs a header with this number. Bit 0 of the next says whether bytes are signed.
_IMOD_STAMP = 1146047817
# The byte at which the stamp begins.
_IMOD_PLACE = 152


def read_mrc(path: Path) -> Recording:
    """One projection in each section, with the tilt axis along y unless a label says otherwise."""
    with _open(path) as file:
        header, shape, dtype = file.header, file.data.shape, file.data.dtype
        labels = " ".join(label.decode(errors="replace") for label in header.label)
        width, height = float(file.voxel_size.x), float(file.voxel_size.y)
        angles = _own_angles(file)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags % 2:
        dtype = np.dtype(np.uint8)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        with _open(path) as file:
            return np.array(file.data[index]).view(dtype)

    recording = Recording(Stored(shape, dtype, fetch), AXES if len(shape) == 3 else None)
    recording.angle_file, recording.angle_unit = _angle_file(path), "degrees"
    recording.angles = None if recording.angle_file else angles
    # SerialEM's label stays on a stack that IMOD has since turned upright.
    stated = re.search(r"Tilt axis angle *= *(-?[0-9]+\.?[0-9]*)", labels)
    if stated and len(shape) == 3 and "transformed" not in labels:
        if abs(float(stated[1]) % 180 - 90) < 45:
            recording.layout, width, height = ("views", "bins", "slices"), height, width
        recording.notes.append(
            f"The header puts the tilt axis at {stated[1]}°, so the series may not be aligned. "
            f"It is read as {', '.join(recording.layout or ())}; shifts between views stay."
        )
    if 0 < width < np.inf and 0 < height < np.inf and width != 1:  # 1 Å is the default.
        nanometres = [float(f"{size / 10:.6g}") for size in (width, height)]
        recording.geometry = {"spacing": nanometres[0], "row_spacing": nanometres[1], "unit": "nm"}
    if (header.mapc, header.mapr, header.maps) not in ((1, 2, 3), (0, 0, 0)):
        remark_on_unused(recording, ["an order of the axes, in MAPC, MAPR and MAPS"])
    return recording


def _open(path: Path) -> Any:
    """Older writers leave out the signature, which only the permissive mode allows."""
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        file = mrcfile.mmap(path, permissive=True)
    if file.data is None:
        file.close()
        reason = str(complaints[-1].message)
        if "mode" in reason:
            raise ScanError(f"its type of value is not supported ({reason}).")
        raise ScanError(f"the file is truncated or damaged ({reason}).")
    return file


def _own_angles(file: Any) -> np.ndarray | None:
    """Those in a Thermo Fisher extended header."""
    table = file.indexed_extended_header if file.header.exttyp in (b"FEI1", b"FEI2") else None
    return None if table is None else np.array(table["Alpha tilt"], float)


def _angle_file(path: Path) -> Path | None:
    """Refined angles before raw ones. IMOD names an aligned stack NAME_ali.mrc."""
    stems = (path.name, path.stem, re.sub(r"[._](pre)?ali$", "", path.stem))
    places = (path.with_name(stem + ending) for ending in (".tlt", ".rawtlt") for stem in stems)
    return next(filter(Path.is_file, places), None)
