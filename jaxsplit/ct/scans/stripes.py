"""Taking out of a sinogram what the detector adds to every view, for the search of the axis.

Stripes have no mirror images and no place in the object, so they mislead every method of finding
the axis. The readings that are reconstructed keep them.
"""

import math

import numpy as np
import scipy

from jaxsplit.ct.scans.shadow import roughness

# Fewer bins that stand out may be the edges of a few centred objects.
_LEAST_STRIPES = 12
# A stripe below this share of the sinogram's deviation does not move the axis.
_FAINT = 0.03
# Neighbouring second differences correlate at −2/3 for independent errors, and at −1/2 or more
# across the edge of a centred object.
_INDEPENDENT = -0.55
# A median over this many bins sees past a stripe.
_WINDOW = 9


def is_striped(sinogram: np.ndarray) -> bool:
    """Whether many bins have errors of their own, beyond the noise."""
    profile = sinogram.mean(axis=0)
    bends = np.diff(profile, 2)
    noise = roughness(sinogram - profile) * math.sqrt(6 / len(sinogram))
    count = np.sum(np.abs(bends) > max(_FAINT * sinogram.std(), 4 * noise))
    return bool(count >= _LEAST_STRIPES and bends[1:] @ bends[:-1] < _INDEPENDENT * (bends @ bends))


def without_stripes(sinogram: np.ndarray) -> np.ndarray:
    """With the bins that stand out interpolated in the mean view, and its air made level."""
    profile = sinogram.mean(axis=0)
    bins = np.arange(len(profile))
    smooth = scipy.ndimage.median_filter(profile, _WINDOW, mode="mirror")
    limit = max(4 * roughness(profile[None]), _FAINT * sinogram.std())
    for _ in range(3):  # On a slope the median is itself pulled by a stripe.
        good = np.abs(profile - smooth) <= limit
        mended = np.interp(bins, bins[good], profile[good])
        smooth = scipy.ndimage.gaussian_filter1d(mended, 1.5, mode="nearest")
    highest = (sinogram - profile + smooth).max(axis=0)
    for side in (bins, bins[::-1]):
        edge = np.median(highest[side[:_WINDOW]])
        is_air = highest[side] < edge + max(limit, 0.02 * np.ptp(smooth))
        if edge < smooth.min() + 0.1 * np.ptp(highest) and len(air := side[: is_air.argmin()]):
            mended[air] = np.median(mended[air])
    return sinogram - profile + mended
