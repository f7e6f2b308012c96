"""Whether an image explains its scan. A solve converges as readily in the wrong geometry."""

from typing import Any

import numpy as np
import scipy

# A misfit is reported above this share of the readings. Sound fits of real scans leave a third of
# it; an axis that is off by a hundredth of the detector exceeds it.
_OF_READINGS = 0.015
# It must also be this share of the misfit with its noise, which leaks into the estimate.
_OF_WHOLE = 0.6
# Jitter is reported from this share of the whole misfit on. Noise gives 1/√bins.
_JITTER = 0.4
# Beam hardening bends the readings, and this polynomial of them follows it.
_DEGREE = 3
# The image absorbs part of that bend, and of scatter, and leaves a misfit that no polynomial
# follows. This share of a reading is allowed for each attenuation length on its ray.
_PER_LENGTH = 0.03
# Stripes of up to 15 bins stand out from a median over this many.
_WIDEST = 31


def misfit(
    predicted: np.ndarray, sinogram: np.ndarray, weights: Any, lag: int, is_logged: bool
) -> np.ndarray:
    """For one slice, the mean squares that `doubt` takes.

    They are those of the misfit without its noise, of all of it, of the readings, of the
    allowance for scatter, and of the part that jitter explains. What rings and beam hardening
    explain is taken off first.

    Args:
        lag: A distance in bins at which noise, and the error of the pixels, are unrelated.
        is_logged: Whether the readings come from intensities, and so are in attenuation lengths.
    """
    used = np.sqrt(np.broadcast_to(weights, sinogram.shape), dtype=float)
    miss = sinogram.astype(float) - predicted
    means, window = np.mean(miss * (used > 0), axis=0), min(_WIDEST, miss.shape[1] // 8 | 1)
    miss -= means - scipy.ndimage.median_filter(means, window, mode="nearest")
    miss = _without_hardening(used * miss, predicted, used)
    lag = min(lag, miss.shape[1] // 2)
    smooth = np.mean(miss[:, lag:] * miss[:, : miss.shape[1] - lag])
    readings, allowed = used * sinogram, is_logged * _PER_LENGTH * used * sinogram**2
    squares = (np.mean(a**2) for a in (miss, readings, allowed))
    return np.array([max(smooth, 0), *squares, _jitter(miss, used, predicted, lag)])


def _jitter(miss: np.ndarray, used: np.ndarray, predicted: np.ndarray, lag: int) -> float:
    """The mean square of what shifts explain, as far as they differ between neighbouring views."""
    smooth = scipy.ndimage.gaussian_filter1d(predicted.astype(float), lag, order=1, mode="nearest")
    slopes = used * smooth
    parts = np.sum(miss * slopes, axis=1) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-30)
    # A median, since the edges of the pixels shift the few views that run along them.
    return float(np.median(np.diff(parts, append=parts[0]) ** 2) / (2 * 0.6745**2 * miss.shape[1]))


def _without_hardening(miss: np.ndarray, predicted: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Take off the function of the path's attenuation, 0 in air, that best fits the misfit."""
    depth = predicted.ravel() / (np.abs(predicted).max() or 1)
    basis = np.cumprod([depth] * _DEGREE, axis=0) * used.ravel()
    factors = np.linalg.lstsq(basis @ basis.T, basis @ miss.ravel(), rcond=None)[0]
    return miss - (factors @ basis).reshape(miss.shape)


def doubt(
    smooth: float, whole: float, readings: float, allowed: float, jitter: float
) -> str | None:
    """A warning, if the roots of the summed `misfit`s call for one."""
    if jitter > max(_OF_READINGS / 3 * readings, _JITTER * whole):
        return (
            "The image may be blurred: the views seem to be shifted from one to the next, by which "
            f"it misses the readings by {jitter / readings:.1%}. `align=` fits those shifts."
        )
    if smooth <= max(_OF_READINGS * readings, _OF_WHOLE * whole, allowed) or not readings:
        return None
    return (
        "The image may be wrong: beyond the noise, it misses the readings by "
        f"{min(smooth, whole) / readings:.1%}. Check the angles and their direction, `center=`, "
        "any fan or cone geometry, `log=`, `bounds=` and `weight=`."
    )
