"""Giving each projection its angle, from the options or from the file."""

import math
import os
from pathlib import Path

import numpy as np

from jaxsplit.ct.scans.files.angle_list import listed_names, read_angle_list
from jaxsplit.ct.scans.files.recording import PROJECTION, Recording, ScanError, reading
from jaxsplit.ct.scans.findings import Findings
from jaxsplit.ct.scans.options import ScanOptions
from jaxsplit.ct.scans.views import to_radians

# In radians. A shorter arc is more likely a full turn in radians that was read as degrees.
_LEAST_ARC = 0.125
# A longer one, of over eight turns, is more likely degrees that were read as radians.
_LARGEST_ARC = 50
# Angles this close are one position of the stage, as read twice or rounded in a file's name.
_SAME = math.radians(0.1)


def listed_angles(
    recording: Recording, options: ScanOptions, findings: Findings
) -> np.ndarray | None:
    """The list that the user or the file gives, in radians; None if `arc` is to stand in."""
    given, unit = options.angles, options.angle_unit
    if given is None and recording.angles is None and (beside := recording.angle_file):
        given = None if options.arc else beside
        use = "is not read, as `arc=` is given" if options.arc else "gives the angles"
        findings.note(f"{beside.name} {use}.")
    if isinstance(given, str | os.PathLike):
        with reading(path := Path(given)):
            angles, stated = read_angle_list(path)
            angles = _in_order_taken(angles, listed_names(path), recording)
        if options.angles is None:
            stated = stated or recording.angle_unit
    elif given is not None:
        angles, stated = np.asarray(given, np.float64).ravel(), "radians"
    elif recording.angles is not None:
        angles, stated = recording.angles, recording.angle_unit
    elif options.arc or recording.arc:
        return None
    elif recording.named_angles is not None:
        angles, stated = recording.named_angles, "degrees"
        findings.note("The angles are taken from the files' names, as degrees.")
    else:
        advice = "it has no angles. Give the arc that it covers, `arc=`, or `angles=`."
        raise ScanError(" ".join([advice, *recording.notes]))
    if (keys := recording.keys) is not None and len(angles) == len(keys):
        angles = angles[keys == PROJECTION]
    if options.arc is not None:
        _check_arc(options.arc, angles, unit or stated)
        return None
    if len(angles) == 0 or (len(angles) > 1 and np.ptp(angles) == 0):
        raise ScanError("the angles do not change from view to view; give `arc=` or `angles=`.")
    radians, name = to_radians(angles, unit or stated)
    span = f"{angles.min():g} to {angles.max():g}"
    if not (unit or stated):
        findings.note(f"The angles state no unit; {span} is read as {name}.", angle_unit=name)
    elif not unit and len(angles) > 1 and not _LEAST_ARC < np.ptp(radians) < _LARGEST_ARC:
        findings.note(f"The angles run from {span} {name}; if not, give `angle_unit=`.")
    return radians


def paired_angles(
    listed: np.ndarray | None,
    views: int,
    field_frames: int,
    recording: Recording,
    options: ScanOptions,
    findings: Findings,
) -> np.ndarray:
    """One angle for each view, in the order in which the views are stored."""
    if listed is None:
        return _even_angles(views, recording, options, findings)
    if views < len(listed) <= views + field_frames:
        listed = _without_fields(listed, views, findings)
    if len(listed) != views:
        raise ScanError(f"there are {len(listed)} angles for {views} views.")
    named, counters = recording.named_angles, recording.counters
    if options.angles is None and recording.angle_file is None:
        return listed
    if named is not None and _are_same(np.sort(listed), np.sort(np.deg2rad(named))):
        return np.sort(listed)[np.argsort(np.argsort(named, kind="stable"))]
    if named is not None:
        findings.note("The files' names seem to hold angles, which differ from those given.")
    return listed if counters is None else listed[counters]


def _in_order_taken(angles: np.ndarray, names: list[str], recording: Recording) -> np.ndarray:
    """The angles of a folder's projections, if the list says which file each belongs to."""
    by_name = dict(zip(names, angles, strict=True)) if len(names) == len(angles) else {}
    files = [name.lower() for name in recording.names or []]
    if not files or not all(name in by_name for name in files):
        return angles
    stored = np.array([by_name[name] for name in files])
    return stored if recording.counters is None else stored[np.argsort(recording.counters)]


def _even_angles(
    views: int, recording: Recording, options: ScanOptions, findings: Findings
) -> np.ndarray:
    arc = options.arc or recording.arc
    assert arc is not None
    if options.arc is None:
        findings.note("There are no angles, so the format's half turn is assumed.")
    elif not _LEAST_ARC < abs(arc) < _LARGEST_ARC:
        findings.note(f"The arc is {math.degrees(arc):g}°; is `arc=` in the right unit?")
    angles = np.linspace(0, arc, views, endpoint=options.endpoint)
    if recording.named_angles is None:
        return angles if recording.counters is None else angles[recording.counters]
    named = np.deg2rad(recording.named_angles)
    if _are_same(np.abs(named - named[0]), np.abs(angles)):
        return angles
    if _covers(arc, named):
        findings.note("The angles are taken from the files' names, and are not evenly spread.")
        return named
    findings.note("The files' names seem to hold angles, which differ from those of `arc=`.")
    return angles if recording.counters is None else angles[recording.counters]


def _check_arc(arc: float, angles: np.ndarray, unit: str | None) -> None:
    """An arc may replace angles that were never filled in, or that say the same."""
    if not np.any(angles != angles[:1]):
        return
    radians = np.unwrap(to_radians(angles, unit)[0])
    steps = np.diff(radians)
    if not (_covers(arc, radians) and np.ptp(steps) < abs(steps.mean())):
        raise ScanError(
            "it has its own angles, so `arc=` does not apply. Keep a part of them with "
            "`keep_arc=`, or replace them with `angles=`."
        )


def _covers(arc: float, angles: np.ndarray) -> bool:
    """Whether the angles span an arc, but for the gap that closes it."""
    return bool(abs(abs(arc) - np.ptp(angles)) <= 1.5 * np.diff(np.sort(angles)).max())


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _SAME)


def _without_fields(angles: np.ndarray, views: int, findings: Findings) -> np.ndarray:
    """The projections' part of a list that also covers fields, taken at rest before or after.

    Of the parts that leave only such entries, it is the one with the most even steps.
    """

    def is_at_rest(part: np.ndarray) -> bool:
        # Flats and darks may each have a position of their own.
        moves = int(np.sum(np.abs(np.diff(part)) > _SAME))
        return moves == 0 or (moves == 1 and len(part) >= 4)

    def unevenness(start: int) -> float:
        steps = np.diff(angles[start : start + views])
        return float(np.abs(steps - np.median(steps)).sum() + np.pi * np.sum(steps == 0))

    starts = range(len(angles) - views + 1)
    fits = [n for n in starts if is_at_rest(angles[:n]) and is_at_rest(angles[n + views :])]
    fits.sort(key=unevenness)
    if not fits or (len(fits) > 1 and unevenness(fits[1]) - unevenness(fits[0]) < _SAME / 10):
        raise ScanError(
            f"there are {len(angles)} angles for {views} views, and it is not clear which belong "
            "to the flat and dark frames. List only those of the projections."
        )
    findings.note(
        f"Angles {fits[0] + 1} to {fits[0] + views} of the {len(angles)} are the projections'; "
        "the others are taken to belong to the flat and dark frames."
    )
    return angles[fits[0] : fits[0] + views]
