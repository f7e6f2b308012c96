"""Flat and dark fields: where they come from, which of their frames count, and their mean."""

import contextlib
import os
from pathlib import Path

import numpy as np
import scipy

from jaxsplit.ct.scans.files.opening import open_recording
from jaxsplit.ct.scans.files.recording import (
    AXES,
    DARK,
    FLAT,
    PROJECTION,
    Frames,
    Recording,
    ScanError,
    Stored,
    reading,
)
from jaxsplit.ct.scans.findings import Findings

Field = Frames | float | None

_KEYS = {"flat": FLAT, "dark": DARK}
# A dark frame further than this share of the open beam from the others has seen some light.
_DARK_LEVEL = 0.01
# A flat's level follows the source's current, and so may be this far from the others'.
_FLAT_LEVEL = 0.25
# A flat whose profile is this far from the others' has something in the beam.
_FLAT_PROFILE = 0.03
# A frame is kept in any case within this many times the frames' median deviation.
_SCATTER = 8


def field_of(
    name: str,
    given: str | os.PathLike[str] | float | None,
    recording: Recording,
    data: Frames,
    files: contextlib.ExitStack,
    max_memory: float,
    findings: Findings,
) -> Field:
    """The field called "flat" or "dark": what the user gave, or else the scan's own."""
    if isinstance(given, str | os.PathLike):
        with reading(path := Path(given)):
            found = _from_other(name, open_recording(path, files, max_memory), data, findings)
    elif given is not None:
        return float(given)
    else:
        found = _labelled(name, recording, data.layout)
    if not isinstance(found, Frames | Stored):
        return found
    if 0 in found.shape:
        return None
    choices = [found]
    if isinstance(found, Stored):
        layouts = [data.layout, AXES, tuple(axis for axis in data.layout if axis != "views")]
        layouts += [("slices", "bins"), ("views", "bins"), ("bins", "views"), ("bins",)]
        choices = [Frames(found, axes) for axes in layouts if len(axes) == len(found.shape)]
    for frames in choices:
        if isinstance(frames, Frames) and frames.shape[1:] == data.shape[1:]:
            return frames
    raise ScanError(
        f"the {name} field has shape {found.shape}, but the detector has "
        f"{data.shape[1]} × {data.shape[2]} pixels."
    )


def _labelled(name: str, recording: Recording, layout: tuple[str, ...]) -> Field | Stored:
    return recording.frames(_KEYS[name], layout) or getattr(recording, name)


def _from_other(name: str, other: Recording, data: Frames, findings: Findings) -> Field | Stored:
    """Another file's frames of this kind, or all of its frames if it is not a scan."""
    layout = other.layout or data.layout
    if (found := _labelled(name, other, layout)) is not None:
        return found
    # Some instruments record the fields as a scan of their own, with the stage at rest.
    turns = other.angles is not None and other.angles.size and np.ptp(other.angles) > 1
    has_other_kind = any(_labelled(kind, other, layout) is not None for kind in _KEYS)
    frames = other.frames(PROJECTION, layout)
    if frames is None or (turns and (has_other_kind or other.data.shape == data.array.shape)):
        raise ScanError(f"it is given as `{name}=`, but none of its frames is a {name} field.")
    if turns:
        findings.note(f"The frames given as `{name}=` have angles like a scan's; all are averaged.")
    return frames if other.layout or other.keys is not None else other.data


def mean_field(frames: np.ndarray, is_flat: bool) -> np.ndarray:
    """The mean over the second axis from last: of finite readings, and of flats with a beam."""
    used = np.isfinite(frames)
    frames = np.where(used, frames, 0)
    if is_flat:
        levels = np.median(frames, axis=-1, keepdims=True)
        used &= levels >= 0.5 * levels.max(axis=-2, keepdims=True)
    with np.errstate(invalid="ignore"):
        return (frames * used).sum(axis=-2) / used.sum(axis=-2)


def true_darks(frames: np.ndarray, bright: float) -> np.ndarray:
    """Which of (slices, frames, bins) saw no beam, where the open beam reads about `bright`."""
    levels = _smoothed(frames).mean(axis=(0, 2))
    beam = max(bright - levels.min(), 0)
    unlit = levels <= levels.min() + beam / 2
    return unlit & _near(levels - np.median(levels[unlit]), unlit, _DARK_LEVEL * beam)


def true_flats(frames: np.ndarray) -> np.ndarray:
    """Which of (slices, frames, bins) saw the whole beam, and nothing in it."""
    frames = _smoothed(frames)
    levels = frames.mean(axis=(0, 2))
    # A few frames may be far too bright, and most may be dark.
    lit = levels >= max(np.percentile(levels, 75, method="higher") / 2, levels.max() / 10)
    if levels.max() <= 0:
        return np.ones(len(levels), bool)
    if lit.sum() < 3:
        return lit
    profiles = frames / np.where(lit, levels, 1)[:, None]
    changes = profiles - np.median(profiles[:, lit], axis=1, keepdims=True)
    shadows = np.sqrt(np.mean(changes**2, axis=(0, 2)))
    gains = levels / np.median(levels[lit]) - 1
    return lit & _near(gains, lit, _FLAT_LEVEL) & _near(shadows, lit, _FLAT_PROFILE)


def _smoothed(frames: np.ndarray) -> np.ndarray:
    """Without stray photons, which unlike a shadow are a bin or two wide."""
    return scipy.ndimage.median_filter(np.nan_to_num(frames, posinf=0, neginf=0), (1, 1, 5))


def _near(deviations: np.ndarray, among: np.ndarray, allowed: float) -> np.ndarray:
    return np.abs(deviations) <= max(allowed, _SCATTER * np.median(np.abs(deviations[among])))
