"""The geometry of a scan, from the options, the file and the defaults, in that order."""

import math
from typing import Any

from jaxsplit.ct.scans.detector import Detector
from jaxsplit.ct.scans.files.recording import ScanError
from jaxsplit.ct.scans.options import ScanOptions

_LENGTHS = ("spacing", "source_origin", "source_detector")
CONE_FIELDS = ("row_spacing", "center_row", "height")


def scan_geometry(
    stated: dict[str, Any],
    options: ScanOptions,
    detector: Detector,
    slices: range,
    seen: int | None = None,
    is_volume: bool = False,
) -> dict[str, Any]:
    """The geometric fields of a `Scan`. Those in `CONE_FIELDS` are there only for a cone,
    or if it `is_volume` for another reason.

    By default a pixel is as wide as a bin is at the axis, and the image as the detector, or as
    the `seen` bins that an offset detector covers in a full turn.
    """
    known = _known(stated, options, detector)
    origin, distance = known.get("source_origin"), known.get("source_detector")
    shrink = origin / distance if origin else 1.0
    spacing, binning = known.get("spacing", 1.0), detector.binning[1]
    pixel_size = spacing * shrink
    if not any(getattr(options, name) for name in _LENGTHS):
        pixel_size = known.get("pixel_size", pixel_size)
    pixel_size *= binning
    width = (seen or known.get("size", detector.data.shape[2]) // binning) * pixel_size
    size = options.size or max(1, round(width / (options.pixel_size or pixel_size)))
    pixel_size = options.pixel_size or (width / size if options.size else pixel_size)
    if origin and origin <= size * pixel_size / math.sqrt(2):
        raise ScanError(
            f"the source, {origin:g} from the axis, would pass through an image "
            f"{size * pixel_size:g} wide. Check `spacing=` and `source_origin=`, or give a "
            "smaller `size=` with `pixel_size=`."
        )
    row_spacing = slices.step * pixel_aspect(stated, options) * spacing
    has_lengths = "spacing" in known or options.pixel_size is not None
    geometry = {
        "center": detector.binned(known["center"]) if "center" in known else None,
        "spacing": spacing * binning,
        "source_origin": origin,
        "source_detector": distance,
        "curved": options.curved,
        "size": size,
        "pixel_size": pixel_size,
        "slice_spacing": row_spacing * shrink,
        "unit": known.get("unit", "unit" if has_lengths else "bin"),
    }
    if is_volume or (known.get("cone") and len(slices) > 1):
        level = known.get("center_row", (detector.data.shape[1] - 1) / 2)
        geometry["row_spacing"] = row_spacing
        geometry["center_row"] = (level - detector.middle_of(slices[0])) / slices.step
        height = max(1, round(len(slices) * row_spacing * shrink / pixel_size))
        geometry["height"] = options.height or height
    return geometry


def pixel_aspect(stated: dict[str, Any], options: ScanOptions) -> float:
    """The height of a detector pixel over its width."""
    if options.row_spacing is not None:
        return options.row_spacing / (options.spacing or stated.get("spacing", 1.0))
    return stated["row_spacing"] / stated["spacing"] if "row_spacing" in stated else 1.0


def _known(stated: dict[str, Any], options: ScanOptions, detector: Detector) -> dict[str, Any]:
    given = {n: getattr(options, n) for n in (*_LENGTHS, "center", "unit", "cone", "center_row")}
    known = stated | {name: value for name, value in given.items() if value is not None}
    for name in (*_LENGTHS, "pixel_size"):
        if not 0 < known.get(name, 1) < math.inf:
            raise ScanError(f"it gives {known[name]:g} for the {name}; override it with `{name}=`.")
    origin, distance = known.get("source_origin"), known.get("source_detector")
    if not (origin and distance) and (origin or distance or options.curved or known.get("cone")):
        beam = "cone" if known.get("cone") else "fan"
        raise ScanError(f"a {beam} beam needs both `source_origin=` and `source_detector=`.")
    if origin and distance and distance < origin:
        raise ScanError("`source_detector=` is measured from the source, so it is the longer one.")
    if options.curved and known.get("cone"):
        raise ScanError("a cone beam's detector is flat, so `curved=` needs `cone=False`.")
    if options.center_row is not None and not (known.get("cone") or options.laminography):
        raise ScanError("`center_row=` describes a cone beam, so it needs `cone=`.")
    center, bins = known.get("center"), detector.data.shape[2]
    if center is not None and not -0.5 <= center <= bins - 0.5:
        raise ScanError(f"`center=` is a bin's index, from 0 to {bins - 1}, but got {center:g}.")
    return known
