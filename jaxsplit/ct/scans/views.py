"""The angles of a scan, and the choice of views and slices."""

import numpy as np

from jaxsplit.ct.scans.files.recording import ScanError


def to_radians(angles: np.ndarray, unit: str | None) -> tuple[np.ndarray, str]:
    """Convert angles and name their unit. Without one, their range tells: no scan spans 7°."""
    if not np.isfinite(angles).all():
        raise ScanError("some of the angles are NaN or infinite.")
    if unit is None:
        unit = "radians" if np.ptp(angles) < 7 and np.abs(angles).max() < 13 else "degrees"
    if unit.startswith(("deg", "°")):
        return np.deg2rad(angles), "degrees"
    if unit.startswith("rad"):
        return angles, "radians"
    raise ScanError(f"the angles are in {unit!r}; give `angle_unit=` as degrees or radians.")


def chosen_slices(count: int, choice: int | slice | None) -> range:
    """The slices that an index or a slice takes of so many."""
    if choice is None or isinstance(choice, slice):
        chosen = range(count)[choice or slice(None)]
    else:
        chosen = range(count)[choice:][: -count <= choice]
    if not chosen or chosen.step < 0:
        raise ScanError(f"`slices=` must choose, in rising order, among slices 0 to {count - 1}.")
    return chosen


def views_within(angles: np.ndarray, start: float, stop: float) -> np.ndarray:
    """The indices of the views on the arc from `start` up to `stop`, both included.

    In a scan that goes round again and again, step by step, the turns are told apart.
    """
    slack, past = 1e-6, angles - start
    if not (np.ptp(angles) > 3 * np.pi and np.median(np.abs(np.diff(angles))) < np.pi / 2):
        past = np.mod(past + slack, 2 * np.pi) - slack
    kept = np.flatnonzero((past >= -slack) & (past <= stop - start + slack))
    if kept.size == 0:
        first, last = np.rad2deg([angles.min(), angles.max()])
        raise ScanError(f"`keep_arc=` holds no view: the angles run from {first:g}° to {last:g}°.")
    return kept


def spread_views(angles: np.ndarray, count: int, period: float) -> np.ndarray:
    """The increasing indices of `count` views that are spread evenly over the scanned angles.

    Views a `period` apart measure the same lines: π in a parallel beam, 2π in a fan. A scan that
    covers the period is divided as a circle, and any other keeps both of its ends.
    """
    if count > len(angles):
        raise ScanError(f"`views=` is {count}, but there are only {len(angles)} views.")
    if count == len(angles):
        return np.arange(count)
    folded = np.mod(angles - angles[0] + 1e-9, period)
    order = np.argsort(folded.round(6), kind="stable")
    gaps = np.diff(folded[order], append=folded[order[0]] + period)
    if gaps.max() < 0.75 * period / count + 1e-6 or gaps.max() < 1.5 * np.median(gaps[gaps > 1e-5]):
        targets = np.arange(count) * period / count
    else:
        order = np.roll(order, -1 - gaps.argmax())
        folded = np.mod(folded - folded[order[0]] + 1e-7, period)
        targets = np.linspace(0, folded.max(), count)
    free = np.ones(len(angles), bool)
    for target in targets:
        distance = np.abs(np.mod(folded - target + period / 2, period) - period / 2)
        free[np.where(free, distance.round(6), np.inf).argmin()] = False
    return np.flatnonzero(~free)
