"""Bruker SkyScan scans: a .log file, and numbered TIFF files."""

import contextlib
import glob
import re
from pathlib import Path

import numpy as np

from jaxsplit.ct.scans.files.description import Description, numbered_images
from jaxsplit.ct.scans.files.recording import AXES, Recording, ScanError, Series, reading
from jaxsplit.ct.scans.files.stated import listing, remark_on_unused
from jaxsplit.ct.scans.files.text import read_text
from jaxsplit.ct.scans.files.tiff import tiff_series

_ORIGIN = "Object to Source (mm)"


def skyscan_file(folder: Path) -> Path | None:
    """The log of a folder's scan. The parts of an oversize scan each have their own."""
    scans: dict[Path, Path] = {}
    logs = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".log"]
    for path in sorted(logs, key=lambda path: (len(path.name), path.name)):
        with contextlib.suppress(ScanError):  # Other programs write logs too.
            if (description := Description(path)).text(_ORIGIN):
                scans.setdefault(next(iter(_images(description).values())), path)
    if len(scans) > 1:
        names = ", ".join(path.name for path in scans.values())
        raise ScanError(f"it holds several scans; open one of their logs: {names}.")
    return next(iter(scans.values()), None)


def read_skyscan(path: Path) -> Recording:
    """Projections that the scanner has, as a rule, already divided by its flat field."""
    description = Description(path)
    images = _images(description)
    data, numbers = tiff_series(list(images.values())), np.array(list(images))
    origin, distance = description.number(_ORIGIN), description.number("Camera to Source (mm)")
    # CC is the opposite of Nikon's sense, as TIGRE and Tomviz read the two.
    sign = -1 if description.text("Rotation Direction").upper() == "CW" else 1
    recording = Recording(
        data,
        AXES,
        flat=description.number("Reference Intensity", 0) or None,
        log=True,
        angles=sign * description.number("Rotation Step (deg)") * (numbers - numbers[0]),
        angle_unit="degrees",
        direction_is_assumed=True,
        geometry={
            "cone": True,
            "source_origin": origin,
            "source_detector": distance,
            "spacing": _spacing(description, distance / (origin or 1)),
            "unit": "mm",
        },
        notes=description.check_size(data.shape, "Number of Rows", "Number of Columns"),
    )
    if description.text("Optical Axis (line)") and not recording.notes:
        # Lines are counted upwards, like the reconstructed sections.
        line = description.number("Optical Axis (line)")
        recording.geometry["center_row"] = data.shape[1] - 1 - line
    # The count includes one file that is not a projection, in some versions.
    if len(images) < (stated := description.number("Number of Files", 0)) - 1:
        recording.notes.append(f"Only {len(images)} of the log's {stated:g} files are there.")
    if description.text("Flat Field Correction").upper() == "OFF":
        recording.notes.append("The scanner applied no flat field; `flat=` gives one.")
    if re.search("spiral|helic", description.text("Scanning Trajectory"), re.IGNORECASE):
        recording.is_helical = True
        for key in description.keys_like(r"pitch.*\(mm\)")[:1]:
            recording.geometry["pitch"] = description.number(key)
    recording.notes += _remark_on_parts(description)
    recording.series = _drift(description, numbers)
    turns = ("Image Rotation", "Postalignment")
    remark_on_unused(recording, [key for key in turns if description.number(key, 0)])
    return recording


def _images(description: Description) -> dict[int, Path]:
    prefix = description.text("Filename Prefix") or description.path.stem
    images = numbered_images(description.path.parent, prefix)
    images = images or numbered_images(description.path.parent, description.path.stem)
    if not images:
        raise ScanError(f"there are no projections beside it, such as {prefix}0000.tif.")
    if len(images) > (stated := description.number("Number of Files", len(images))) + 1:
        raise ScanError(
            f"it states {stated:g} files, but {len(images)} begin with {prefix}. If it is an "
            "oversize scan, open the log of one part."
        )
    return images


def _remark_on_parts(description: Description) -> list[str]:
    """An oversize scan has a log for each part, and a main log that describes only the first."""
    count, path = description.number("Number of connected scans", 1), description.path
    if count <= 1:
        return []
    if parts := sorted(path.parent.glob(f"{glob.escape(path.stem)}~*{path.suffix}")):
        raise ScanError(
            f"it is an oversize scan in {count:g} parts, which are reconstructed one at a time; "
            f"open one of their logs: {listing([part.name for part in parts])}."
        )
    number = description.number("Current scan number", 1)
    return [f"This is part {number:g} of an oversize scan in {count:g} parts."]


def _drift(description: Description, numbers: np.ndarray) -> dict[str, Series]:
    """The thermal shifts that NRecon has measured: rows of a file's number, x and y."""
    stems = description.text("Filename Prefix"), description.path.stem
    names = {f"{stem.rstrip('_')}{joint}_ts.csv".lower() for stem in stems for joint in ("", "_")}
    for path in [one for one in description.path.parent.iterdir() if one.name.lower() in names][:1]:
        with reading(path):
            rows = [line for line in read_text(path).splitlines() if re.match(r"\s*[0-9]", line)]
            if not rows or any(row.count(",") != 2 for row in rows):
                raise ScanError("it should have rows of a number and two shifts, with commas.")
            index, *shifts = np.loadtxt(rows, delimiter=",", ndmin=2).T
            if np.any(np.diff(index) <= 0):
                raise ScanError("its first column should hold the files' numbers, in rising order.")
        return {
            f"the {axis} drift in {path.name}": Series(np.interp(numbers, index, shift), "pixels")
            for axis, shift in zip("xy", shifts, strict=True)
        }
    return {}


def _spacing(description: Description, magnification: float) -> float:
    """In mm. The pixel at the object is calibrated, whereas the camera's is nominal."""
    for key in ("Scaled Image Pixel Size (um)", "Image Pixel Size (um)"):
        if size := description.number(key, 0):
            return size * magnification / 1000
    binning = re.match("[0-9]+", description.text("Camera binning"))
    return description.number("Camera Pixel Size (um)") * int(binning[0] if binning else 1) / 1000
