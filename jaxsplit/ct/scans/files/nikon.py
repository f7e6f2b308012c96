"""Nikon (X-Tek) scans: an .xtekct file, numbered TIFF files, and perhaps a list of angles."""

from pathlib import Path, PureWindowsPath

import numpy as np

from jaxsplit.ct.scans.files.angle_list import read_angle_list
from jaxsplit.ct.scans.files.description import Description, numbered_images
from jaxsplit.ct.scans.files.recording import AXES, Recording, ScanError, reading
from jaxsplit.ct.scans.files.stated import remark_on_unused
from jaxsplit.ct.scans.files.tiff import tiff_series

# Settings that are not modelled, with the values at which they have no effect.
_NEUTRAL = {
    **dict.fromkeys(("ObjectRoll", "DetectorOffsetY", "Scattering"), 0.0),
    **{f"CoefX{power}": float(power == 1) for power in range(5)},
}


def nikon_file(folder: Path) -> Path | None:
    """A folder's .xtekct file. Each reconstruction saves a copy, under a longer name."""
    found = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".xtekct"]
    found.sort(key=lambda path: (len(path.name), path.name))
    if not all(path.stem.startswith(found[0].stem) for path in found):
        raise ScanError(f"it holds several scans; open one, such as {found[0].name}.")
    return found[0] if found else None


def read_nikon(path: Path) -> Recording:
    """Projections that the scanner has already scaled to its white level."""
    description = Description(path)
    images = _images(description)
    views = int(description.number("Projections", len(images)))
    # The scanner may close the turn with one more image.
    if len(images) not in (views, views + 1):
        raise ScanError(f"{path.name} states {views} projections, but there are {len(images)}.")
    data = tiff_series(images[:views])
    origin, distance = description.number("SrcToObject"), description.number("SrcToDetector")
    spacing = description.number("DetectorPixelSizeX")
    recording = Recording(
        data,
        AXES,
        flat=description.number("WhiteLevel", 0) or None,
        log=True,
        # The table turns the object, and the projectors the source.
        angles=-_angles(description, views),
        angle_unit="degrees",
        direction_is_assumed=True,
        geometry={
            "cone": True,
            "source_origin": origin,
            "source_detector": distance,
            "spacing": spacing,
            "row_spacing": description.number("DetectorPixelSizeY", spacing),
            # As CIL reads it, the top of the axis leans towards the detector.
            "laminography": -np.deg2rad(description.number("ObjectTilt", 0)),
            "unit": description.text("Units") or "mm",
        },
        notes=description.check_size(data.shape, "DetectorPixelsY", "DetectorPixelsX"),
    )
    # Older files place the axis on the detector, and newer ones at the object.
    shift = sum(description.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom")) / 2
    if description.text("ObjectOffsetX") and origin:
        shift = description.number("ObjectOffsetX") * distance / origin
    if (shift := shift + description.number("DetectorOffsetX", 0)) and spacing:
        recording.nominal_center = (data.shape[2] - 1) / 2 + shift / spacing
    remark_on_unused(recording, [k for k, v in _NEUTRAL.items() if description.number(k, v) != v])
    return recording


def _images(description: Description) -> list[Path]:
    """The folder that the file names may be one on the scanner's own computer."""
    path, stated = description.path, PureWindowsPath(description.text("InputFolderName"))
    name = description.text("InputName") or description.text("Name") or path.stem
    for folder in filter(Path.is_dir, (path.parent / stated.name, path.parent)):
        for prefix in (name + description.text("InputSeparator"), name, path.stem):
            if images := numbered_images(folder, prefix):
                return list(images.values())
    raise ScanError(f"there are no projections beside it, such as {name}_0001.tif.")


def _angles(description: Description, views: int) -> np.ndarray:
    """In degrees: as measured, if there is a list, or else as planned."""
    beside = sorted(description.path.parent.glob("[!.]*"))
    for ending in ("_ctdata.txt", ".ang"):
        lists = [path for path in beside if path.name.lower().endswith(ending)]
        own = [path for path in lists if path.name.startswith(description.path.stem)]
        for path in (own or lists)[:1]:
            with reading(path):
                angles, _ = read_angle_list(path)
            if len(angles) not in (views, views + 1):
                raise ScanError(f"{path.name} has {len(angles)} angles for {views} projections.")
            # An .ang file counts down where the step, and _ctdata.txt, count up.
            trend = np.sign(np.median(np.diff(angles)))
            step = description.number("AngularStep", -trend if ending == ".ang" else trend)
            return angles[:views] * (-1 if trend * step < 0 else 1)
    return description.number("InitialAngle", 0) + description.number("AngularStep") * np.arange(
        views
    )
