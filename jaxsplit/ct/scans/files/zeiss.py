"""Zeiss (Xradia) .txrm files, which are OLE containers with a stream for each image and setting."""

import contextlib
import re
from pathlib import Path

import numpy as np
import olefile

from jaxsplit.ct.scans.files.recording import AXES, Frames, Recording, ScanError, Series, Stored
from jaxsplit.ct.scans.files.stated import remark_on_unused

_DTYPES = {5: "<u2", 10: "<f4"}
# The value of XrayGeometry for a point source. Microscopes with a lens have others.
_CONE = 1
_IMAGES_PER_STORAGE = 100


def read_zeiss(path: Path, files: contextlib.ExitStack) -> Recording:
    """The projections, with their reference images and the shifts that align them."""
    file = files.enter_context(olefile.OleFileIO(str(path)))
    if not file.exists("ImageInfo/ImageWidth"):
        raise ScanError("its format is unsupported: it is an OLE file, but not a Zeiss .txrm.")
    streams = _Streams(file)
    if streams.integer("ImageInfo/AcquisitionMode", 0) or not file.exists("ImageInfo/Angles"):
        raise ScanError("it holds a single image or a volume, not a scan; open the .txrm.")
    # A scan that was stopped has fewer images than were planned.
    views = streams.integer("ImageInfo/ImagesTaken", streams.integer("ImageInfo/NoOfImages"))
    names = [f"ImageData{n // _IMAGES_PER_STORAGE + 1}/Image{n + 1}" for n in range(views)]
    recording = Recording(
        streams.images(names, "ImageInfo"),
        AXES,
        flat=_reference(streams),
        log=True,
        angles=streams.floats("ImageInfo/Angles", views),
        angle_unit="degrees",
    )
    _add_geometry(recording, streams)
    if file.exists("Alignment/X-Shifts"):
        # They include the stage's dither and drift, and say how to move each image back.
        shifts = [streams.floats(f"Alignment/{axis}-Shifts", views) for axis in "YX"]
        recording.shifts = -np.stack(shifts, axis=1)
    for name in ("ExpTimes", "XrayCurrent", "XrayVoltage", "IonChamberCurrent"):
        if file.exists(name := f"ImageInfo/{name}") and file.get_size(name) >= 4 * views:
            recording.series[name] = Series(streams.floats(name, views))
    settings = ("ReconSettings/CenterShift", "ReconSettings/RotationAngle")
    remark_on_unused(recording, [n for n in settings if file.exists(n) and streams.floats(n)[0]])
    return recording


class _Streams:
    """A container's streams, as numbers."""

    def __init__(self, file: olefile.OleFileIO) -> None:
        self.file = file

    def read(self, name: str, dtype: str, count: int) -> np.ndarray:
        if not self.file.exists(name):
            raise ScanError(f"it lacks {name}, which a Zeiss scan has.")
        return np.frombuffer(self.file.openstream(name).read(), dtype, count)

    def floats(self, name: str, count: int = 1) -> np.ndarray:
        return self.read(name, "<f4", count).astype(float)

    def integer(self, name: str, default: int | None = None) -> int:
        if default is not None and not self.file.exists(name):
            return default
        return int(self.read(name, "<i4", 1)[0])

    def images(self, names: list[str], storage: str) -> Stored:
        """A stack, whose type of value is stated in this storage."""
        if (code := self.integer(f"{storage}/DataType")) not in _DTYPES:
            raise ScanError(f"its type of value, {code}, is unsupported.")
        rows, bins = (self.integer(f"ImageInfo/Image{side}") for side in ("Height", "Width"))

        def image(number: int) -> np.ndarray:
            return self.read(names[number], _DTYPES[code], rows * bins).reshape(rows, bins)

        return Stored.stack((len(names), rows, bins), _DTYPES[code], image)


def _reference(streams: _Streams) -> Frames | None:
    """The open beam: several images taken during the scan, or one."""
    every = ["/".join(parts) for parts in streams.file.listdir()]
    for storage in ("MultiReferenceData", "ReferenceData"):
        if names := [name for name in every if re.fullmatch(f"(?i){storage}/Image[0-9]*", name)]:
            return Frames(streams.images(names, storage), AXES)
    return None


def _add_geometry(recording: Recording, streams: _Streams) -> None:
    """The pixel is given at the axis, in µm, and the distances from the axis, in mm."""
    pixel = streams.floats("ImageInfo/PixelSize")[0] / 1000
    recording.geometry = {"spacing": float(f"{pixel:.7g}"), "unit": "mm"}
    if streams.integer("ImageInfo/XrayGeometry", _CONE) != _CONE:
        return
    origin, beyond = (abs(streams.floats(f"ImageInfo/{end}toRADistance")[0]) for end in "SD")
    lengths = {"source_origin": origin, "source_detector": origin + beyond}
    lengths["spacing"] = pixel * (origin + beyond) / (origin or 1)
    recording.geometry |= {name: float(f"{one:.7g}") for name, one in lengths.items()}
    recording.geometry["cone"] = recording.direction_is_assumed = True
    # The stage turns the object, and the projectors the source.
    assert recording.angles is not None
    recording.angles = 0 - recording.angles
