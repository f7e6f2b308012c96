"""The flags of `jaxsplit reconstruct`, and the way back from settings to a command line."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.ct.reconstruct.choices import LIMITED_ARC_MAX_STEPS, MAX_STEPS, SETTLE
from jaxsplit.ct.reconstruct.flags import IN_DEGREES, as_typed, flags
from jaxsplit.ct.reconstruct.run import CHECKPOINT_EVERY
from jaxsplit.ct.reconstruct.settings import Settings

_THE_COMMANDS_OWN = ("run", "scan", "preview", "coordinator", "processes", "process_id")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags. Each is None unless it is given."""
    parser.add_argument(
        "scan",
        type=Path,
        metavar="SCAN",
        help="Helsinki .mat, Data Exchange, NeXus, Nikon .xtekct, SkyScan .log, Zeiss .txrm or "
        "MRC; or a sinogram as .npy, .npz, .mat, HDF5, TIFF or a folder of TIFF projections",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="IMAGE", help=".npy, .tif, .png or .dcm"
    )

    def group(title: str) -> Callable[..., None]:
        section = parser.add_argument_group(title)

        def add(flag: str, kind: Any, metavar: Any, help: str, **more: Any) -> None:
            value = {"type": kind, "metavar": metavar} if kind else {}
            section.add_argument(flag, help=help, **value, **more)

        return add

    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add = group("the model")
    add("--weight", _weight, "W", "of total variation, with lengths in pixels; 'auto' picks the "
        "one that best predicts held-out views (default: derived from the noise)")  # fmt: skip
    add("--tv", None, None, f"(default: {Settings.tv})", choices=("isotropic", "anisotropic"))
    add("--bounds", _bound, ("LOW", "HIGH"), "on the attenuation, or 'none' (default: 0 none)",
        nargs=2)  # fmt: skip
    add("--prior", Path, "IMAGE", "an earlier image of the object: like the output, or DICOM")
    add("--prior-weight", _at_least_zero, "W", "of the prior-image term (default: from --weight)")
    add("--water", _positive, "MU", "water's attenuation per mm; DICOM is then in Hounsfield units")
    add("--couple", None, None, "couple the slices by 3-D total variation", **switch)
    add("--align", None, None, "fit each view's shift, and move a prior onto the scan", **switch)
    add("--height", _count, "N", "the slices of a cone's or a path's volume, such as a plate's")
    add("--size", _count, "N", "the image's side in pixels; alone, it keeps the field of view")
    add("--pixel-size", _positive, "LENGTH", "(default: the width of a bin at the axis)")
    add("--margin", _whole, "N", "pixels to solve for on each side of the image, and then cut off "
        "(default: enough to hold the object)")  # fmt: skip
    add("--end-margin", _whole, "N", "likewise, slices at each end of a cone's volume")
    add("--rings", None, None, "fit an offset for each detector pixel (default: if the data show "
        "some)", action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--weighting", None, None, "trust readings of few counts less (default: if the counts are "
        "known)", action=argparse.BooleanOptionalAction)  # fmt: skip

    add = group("the part of the scan to use")
    add("--views", _count, "N", "keep N evenly spread views")
    add("--keep-arc", _finite, ("START", "STOP"), "keep the views between, in degrees", nargs=2)
    add("--slices", _slices, "RANGE", "an index, or START:STOP[:STEP] as in Python")
    add("--bin", _count, "N", "average N × N detector pixels")

    add = group("what the file does not say")
    add("--arc", _finite, "DEGREES", "the views are spread evenly over this arc")
    add("--endpoint", None, None, "the last view is at the arc's very end", **switch)
    add("--angles", Path, "FILE", "a text or .npy file with an angle for each view")
    add("--angle-unit", None, None, "of the angles in a file", choices=("degrees", "radians"))
    add("--layout", str, "AXES", "the array's axes, such as bins,views or views,slices,bins")
    add("--variable", str, "NAME", "the array or entry to read, if there are several")
    add("--flat", _field, "FILE", "the open beam: a file, a folder or a number")
    add("--dark", _field, "FILE", "the reading without a beam: a file, a folder or a number")
    add("--log", None, None, "the readings are intensities, or (--no-log) line integrals",
        action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--air", None, None, "subtract from each view what it reads beside the object "
        "(default: if that is plainly not 0)", action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--motion", None, None, "heed the shifts that the file states (default), or take the "
        "sample to be at rest", action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--center", _finite, "BIN", "the bin of the rotation axis, from 0 (default: found)")
    add("--tilt", _finite, "DEGREES", "of the axis in the detector's plane (default: found)")
    add("--spacing", _positive, "LENGTH", "between the detector's bins (default: 1)")
    add("--row-spacing", _positive, "LENGTH", "between its rows (default: the same)")
    add("--source-origin", _positive, "LENGTH", "from the source to the axis, for a fan beam")
    add("--source-detector", _positive, "LENGTH", "from the source to the detector")
    add("--curved", None, None, "the detector is an arc about the source", **switch)
    add("--cone", None, None, "the detector's rows share one source, or (--no-cone) each is a fan "
        "(default: as the file states)", action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--center-row", _finite, "ROW", "of a cone, level with the source (default: the middle)")
    add("--pitch", _finite, "LENGTH", "a helix: the sample's travel along the axis in one turn")
    add("--laminography", _finite, "DEGREES", "the axis's lean towards the source, at row 0")
    add("--vectors", Path, "FILE", "any path: 12 numbers for each view, as in ASTRA's cone_vec")
    add("--unit", str, "NAME", "the unit of these lengths, such as mm")

    add = group("the run")
    add("--settle", _at_least_zero, "SHARE", "stop when as many steps again would change the image "
        f"by less (default: {SETTLE})")  # fmt: skip
    add("--tol", _at_least_zero, "T", "stop at this optimality residual instead")
    add("--max-steps", _count, "N", f"for each slice (default: {MAX_STEPS}; on a limited arc "
        f"{LIMITED_ARC_MAX_STEPS})")  # fmt: skip
    add("--preview", Path, "PNG", "draw the result beside FBP, with the convergence curve "
        "(default name: IMAGE.preview.png)", nargs="?", const=True)  # fmt: skip
    add("--checkpoint", Path, "FILE", "save the run here, and go on from it if it exists")
    add("--checkpoint-every", _at_least_zero, "SECONDS", f"(default: {CHECKPOINT_EVERY:g})")
    add("--max-memory", _positive, "GB", "refuse to need more (default: 80%% of the machine's)")
    add("--coordinator", str, "HOST:PORT", "of process 0, to run under jax.distributed")
    add("--processes", _count, "N", "how many processes take part")
    add("--process-id", int, "I", "which of them this is, from 0")


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that are given, as keywords of `ct.reconstruct`."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    for name in given.keys() & IN_DEGREES:
        radians = np.deg2rad(given[name]).tolist()
        given[name] = tuple(radians) if isinstance(radians, list) else radians
    return {name: value for name, value in given.items() if name not in _THE_COMMANDS_OWN}


def as_flags(message: str) -> str:
    """Reword the library's `keyword=value` as --keyword value."""
    return re.sub(
        r"`(\w+)=([^`]*)`",
        lambda match: f"--{match[1].replace('_', '-')} {match[2]}".strip(),
        re.sub(r"`(\w+)=False`", r"--no-\1", message),
    )


def command_line(args: argparse.Namespace, settings: Settings) -> str:
    """The command that gives the same image again."""
    words = ["jaxsplit reconstruct", as_typed(args.scan), "-o", as_typed(args.output)]
    for flag, value in flags(settings).items():
        joint = "=" if value.startswith("-") and " " not in value else " "
        words.append(f"{flag}{joint}{value}".strip())
    return " ".join(words)


def _checked(convert: Any, wanted: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if holds(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, but got {text!r}")

    return parse


def _range(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    start, stop, *step = (int(part) if part.strip() else None for part in text.split(":"))
    if len(step) > 1 or (step and step[0] is not None and step[0] < 1):
        raise ValueError(text)
    return slice(start, stop, *step)


def _field(text: str) -> Path | float:
    try:
        return Path(text) if Path(text).exists() else _finite(text)
    except argparse.ArgumentTypeError:
        return Path(text)


_count = _checked(int, "a whole number above 0", lambda n: n > 0)
_whole = _checked(int, "a whole number of at least 0", lambda n: n >= 0)
_finite = _checked(float, "a number", math.isfinite)
_positive = _checked(float, "a number above 0", lambda x: 0 < x < math.inf)
_at_least_zero = _checked(float, "a number of at least 0", lambda x: 0 <= x < math.inf)
_weight = _checked(lambda text: text if text == "auto" else float(text),
    "'auto' or a number of at least 0", lambda x: x == "auto" or 0 <= x < math.inf)  # fmt: skip
_bound = _checked(lambda text: None if text.lower() in ("none", "inf", "-inf") else float(text),
    "'none' or a number", lambda x: x is None or math.isfinite(x))  # fmt: skip
_slices = _checked(_range, "an index or START:STOP[:STEP]", lambda _: True)
