"""From detector readings to line integrals, with the unusable readings marked."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxsplit.ct.scans.shadow import air_levels, roughness

# Enough views to tell how a bin behaves.
_JUDGED_VIEWS = 256

Screen = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a slice's readings and line integrals to a mask of those that are faulty."""


def line_integrals(
    readings: np.ndarray,
    flat: np.ndarray | None,
    dark: np.ndarray | None,
    exposures: np.ndarray | float,
    air: bool,
    screens: tuple[Screen, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """−log((readings − dark) / (flat − dark)), or the readings themselves without a flat field.

    Args:
        readings: One slice, as (views, bins).
        flat: The open beam in each bin.
        dark: The level without a beam in each bin.
        exposures: That of each view over the flat field's, as a column.
        air: Subtract from each view what it reads in the air, if there is air on both sides.
        screens: The tests for faulty readings, of which each sees the others' mended.

    Returns:
        The float32 sinogram, and which of its entries are valid. The others are interpolated
        from their neighbours in the view, for the sake of methods that cannot leave them out.
    """
    with np.errstate(all="ignore"):
        values = readings
        if flat is not None:
            beam = flat if dark is None else flat - dark
            values = -np.log((readings if dark is None else readings - dark) / (exposures * beam))
            values[:, ~_lit(np.nan_to_num(beam))] = np.nan
        sinogram = values.astype(np.float32)
    valid = np.isfinite(sinogram)
    _fill(sinogram, valid)
    for screen in screens:
        if (faulty := screen(readings, sinogram)).any():
            valid &= ~faulty
            _fill(sinogram, valid)
    if air and (levels := air_levels(sinogram)) is not None:
        sinogram -= levels[:, None]
    return sinogram, valid


def open_beam_level(readings: np.ndarray) -> float | None:
    """The level at the detector's brighter end, if the readings look like intensities.

    Air is bright in intensities and dark in line integrals, and the object is in the middle.
    """
    finite = readings[np.isfinite(readings)]
    width = max(1, readings.shape[1] // 32)
    ends = [end[np.isfinite(end)] for end in (readings[:, :width], readings[:, -width:])]
    if not all(end.size for end in ends):
        return None
    dim, bright = sorted(ends, key=np.median)
    low, level = float(np.median(dim)), float(np.median(bright))
    above = finite.mean() + finite.std() * (0.1 + 2 / np.sqrt(ends[0].size + 16))
    # An offset detector has air at one end only. It is told by being the same in every view,
    # as is the air of line integrals, which would put the other end at 0.
    is_steady = np.subtract(*np.percentile(bright, [90, 10])) < 0.5 * dim.std()
    is_one_sided = level > above and is_steady and low > 0.02 * level
    return level if (low > above or is_one_sided) and np.median(finite) > 0 else None


def _lit(beam: np.ndarray) -> np.ndarray:
    """Which bins see the beam. The others still show noise, so they are judged by comparison."""
    low, high = np.percentile(beam, [10, 90])
    if high < -3 * low:  # Noise about 0: the whole row is behind a slit.
        return np.zeros(beam.shape, bool)
    usual = scipy.ndimage.median_filter(beam, 9, mode="mirror")
    return beam > np.maximum(0.05 * usual, max(0.005 * high, 0))


def _fill(sinogram: np.ndarray, valid: np.ndarray) -> None:
    bins = np.arange(sinogram.shape[1])
    seen = np.flatnonzero(valid.any(axis=1))
    for view in seen[~valid[seen].all(axis=1)]:
        good = valid[view]
        sinogram[view] = np.interp(bins, bins[good], sinogram[view, good])
    for view in np.flatnonzero(~valid.any(axis=1)):
        sinogram[view] = sinogram[seen[np.abs(seen - view).argmin()]] if seen.size else 0


def _blank_views(_: np.ndarray, sinogram: np.ndarray) -> np.ndarray:
    """Lone views whose total is far from the others': lost frames, or a closed shutter."""
    totals = sinogram.sum(axis=1, keepdims=True, dtype=np.float64)
    if len(totals) < 8:
        return np.zeros(totals.shape, bool)
    usual = np.median(totals)
    nearby = scipy.ndimage.median_filter(totals, (5, 1), mode="mirror")
    limit = max(0.75 * abs(usual), 10 * np.median(np.abs(totals - usual)))
    is_far = np.minimum(np.abs(totals - usual), np.abs(totals - nearby)) > limit
    # A shutter darkens the whole view, unlike an object that passes through an empty row.
    levels = np.percentile(sinogram, 25, axis=1, keepdims=True)
    is_dark = (levels - np.median(levels)) * sinogram.shape[1] > (totals - usual) / 2
    return is_far & ((totals < usual) | is_dark)


def _zingers(_: np.ndarray, sinogram: np.ndarray) -> np.ndarray:
    """Single readings far brighter than all around them, as when a stray photon hits the sensor."""
    around = np.array([[0, 0, 1, 0, 0], [1, 1, 0, 1, 1], [0, 0, 1, 0, 0]], bool)
    dips = scipy.ndimage.minimum_filter(sinogram, footprint=around, mode="mirror") - sinogram
    height = np.abs(sinogram).max()
    deep = dips > 0.2 * height
    # An end bin may be the air beside an edge, unless it is brighter than the open beam.
    deep[:, [0, -1]] &= sinogram[:, [0, -1]] < -0.1 * height
    if not deep.any():
        return deep
    noise = roughness(sinogram, sinogram > np.median(sinogram))
    # A gap that is seen edge-on is as bright, but there the bins beside it change too.
    changes = np.abs(scipy.ndimage.correlate1d(sinogram, [-0.5, 1, -0.5], axis=0, mode="mirror"))
    beside = scipy.ndimage.maximum_filter(changes, footprint=around[1:2], mode="mirror")
    return deep & (dips > 6 * noise) & (dips > 4 * (beside - 2 * noise))


def _stuck_bins(readings: np.ndarray, sinogram: np.ndarray) -> np.ndarray:
    """The bins that read the same in every view, far from what their changing neighbours read."""
    stuck = (readings == readings[0]).all(axis=0)
    if len(readings) < 8 or not stuck.any():
        return np.zeros_like(stuck)
    around = scipy.ndimage.median_filter(sinogram, (1, 7), mode="mirror")
    is_far = np.abs(sinogram - around).mean(axis=0) > 0.1 * np.ptp(around)
    is_far[[0, -1]] &= sinogram[0, [0, -1]] != 0  # That is air without noise.
    # The edge of a centred object without noise is as constant, but so is the air beyond it.
    runs, _ = scipy.ndimage.label(stuck)
    is_narrow = np.bincount(runs)[runs] <= 3
    return stuck & is_far & is_narrow & (np.mean(np.diff(around, axis=0) != 0, axis=0) > 0.5)


def erratic_bins(_: np.ndarray, sinogram: np.ndarray) -> np.ndarray:
    """Lone bins whose error changes from view to view, so that no offset can mend them.

    Such an error enters the second difference at its own bin, half as much at the next, and no
    further. A detail of the object that moves from bin to bin spreads more widely.
    """
    views, bins = sinogram.shape
    erratic = np.zeros(bins, bool)
    if views < 16 or bins < 16:
        return erratic
    some = sinogram[:: -(-views // _JUDGED_VIEWS)]
    errors = np.diff(some, 2) / 2
    steady = np.median(errors, axis=0)
    varying = np.abs(errors - steady).mean(axis=0)
    own = varying[2:-2]
    sides = some[:, 2:-4], some[:, 4:-2]
    spikes = some[:, 3:-3] - np.clip(some[:, 3:-3], np.minimum(*sides), np.maximum(*sides))
    erratic[3:-3] = (
        (own > 1.7 * np.maximum(varying[1:-3], varying[3:-1]))
        & (own > 4 * np.maximum(varying[:-4], varying[4:]))
        & (own > 0.01 * np.ptp(some))
        # The rim of a nearly centred disc may cross one bin only, but stays between its neighbours.
        & (np.abs(spikes - np.median(spikes, axis=0)).mean(axis=0) > 0.6 * own)
        # A thin wire on the axis is as lone, but nearly steady.
        & (own > 0.5 * np.abs(steady[2:-2]))
    )
    return erratic


SCREENS: tuple[Screen, ...] = (_stuck_bins, _blank_views, erratic_bins, _zingers)
