"""How large each detector pixel's error can be, by evidence that an object cannot give.

A round object on the axis casts the same shadow in every view, as a faulty pixel does. But its
edges show on both sides of the axis. They leave a step: behind the thinnest wall, the shadow stays
at a third of its peak. And they are few, whereas an uneven detector is rough everywhere.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from jaxsplit.ct.projection.geometry import angular_cells

# The views are divided into this many sectors, and an error must show in each.
_SECTORS = 4
# A stripe is less than half as wide as the window whose median it stands out from.
_NARROW, _WIDE = 7, 21
# A lone stripe is so many times the step that it leaves when taken out. A wall's peak is 2 to 4.
_LONE = 5.0
# A one-sided stripe is so many times as sharp as anything across the axis. The bins sample the two
# sides of a wall differently, which makes one up to twice as sharp.
_ONE_SIDED = 4.0
# Evidence counts from this many standard errors on.
_SIGNIFICANT = 6.0
# The errors of an uneven detector reach this many standard deviations.
_REACH = 4.0
# It is uneven in each of so many parts of six bins or more, and so also in the air. There are never
# fewer than the first number, since the two edges of an object make two parts rough.
_PARTS = 4, 16
# The median of |x| for a standard normal x.
_MAD = 0.6745
# A fourth difference keeps little of a smooth shadow. So scaled, it keeps the size of white noise.
_FOURTH = np.array([1, -4, 6, -4, 1]) / 70**0.5


class Faults(NamedTuple):
    """What is known of each detector pixel's error.

    Attributes:
        bound: How large it can be. That of a sound pixel is 0.
        is_round: For each row, whether a round object's edge stands out from the errors.
    """

    estimate: np.ndarray
    bound: np.ndarray
    is_round: np.ndarray


def find_faults(sinograms: np.ndarray, angles: np.ndarray, center: float) -> Faults:
    """From line integrals as (..., views, bins), and the bin of the rotation axis."""
    views, bins = sinograms.shape[-2:]
    parts = np.array_split(np.argsort(np.mod(angles - angles.min(), np.pi)), min(_SECTORS, views))
    sectors = np.stack([sinograms[..., part, :].mean(axis=-2, dtype=float) for part in parts])
    # A median over the views passes over the edges that move.
    fine = np.stack([np.median(_fine(sinograms[..., part, :]), axis=-2) for part in parts])
    errors = _noise(sinograms) * (np.pi / 2 / views) ** 0.5  # That of a median.
    uneven = _unevenness(_fine(sectors), errors)
    scatter = np.hypot(errors, uneven)
    # A point r from the axis moves by at least r·sweep. Where it may rest, a stripe proves nothing.
    sweep = 1 - np.cos(min(angular_cells(angles, 2 * np.pi)[0].sum(), np.pi) / 2)
    travel = np.abs(np.arange(bins) - center) * sweep
    lone = np.zeros(sectors.shape[1:])
    for window in (_NARROW, _WIDE)[: 1 + (bins >= 4 * _WIDE)]:
        lone += _lone(sectors - lone, scatter, center, window) * (travel > window // 2 / 2)
    one_sided = _one_sided(fine - _fine(lone), scatter, center) * (travel > _NARROW // 2 / 2)
    # Offsets would blur a wall, since its total variation costs more than they do.
    on_wall = _walls(sectors - lone, scatter, center) & (one_sided == 0)
    reach = np.where(on_wall, 0, _REACH * uneven) + one_sided
    estimate = lone + np.clip(_detail(sectors.mean(axis=0) - lone, _NARROW)[0], -reach, reach)
    bound, is_round = 1.5 * np.abs(lone) + reach, on_wall.any(axis=-1, keepdims=True)
    return Faults(estimate.astype(np.float32), bound.astype(np.float32), is_round)


def _fine(profiles: np.ndarray) -> np.ndarray:
    return scipy.ndimage.correlate1d(profiles, _FOURTH, mode="nearest")


def _median(profiles: np.ndarray, window: int, mode: str = "nearest") -> np.ndarray:
    return scipy.ndimage.median_filter(profiles, (*[1] * (profiles.ndim - 1), window), mode=mode)


def _lasts(sectors: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Whether every sector has a good part of what the whole scan has."""
    return np.all(sectors * whole > whole**2 / 3, axis=0)


def _across(sizes: np.ndarray, center: float, unseen: float) -> np.ndarray:
    """The largest size within two bins of each bin's mirror image, or `unseen` off the detector."""
    nearby = scipy.ndimage.maximum_filter1d(sizes, 5, mode="constant", cval=unseen)
    opposite = np.round(2 * center - np.arange(sizes.shape[-1])).astype(int)
    return np.take(nearby, opposite, axis=-1, mode="clip")


def _noise(sinograms: np.ndarray) -> np.ndarray:
    """Each bin's standard deviation, from how its fine detail varies among some views."""
    fine = _fine(sinograms[..., :: -(-sinograms.shape[-2] // 128), :])
    spread = np.median(np.abs(fine - np.median(fine, axis=-2, keepdims=True)), axis=-2)
    return _median(spread / _MAD, _NARROW, "mirror")


def _detail(profiles: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The narrow peaks and dips of some profiles, and the steps that are left, without slopes."""
    slopes = np.diff(profiles, prepend=profiles[..., :1])
    level = np.cumsum(slopes - _median(slopes, 2 * window + 1, "constant"), axis=-1)
    steps = _median(level, window)
    return level - steps, steps


def _lone(sectors: np.ndarray, scatter: np.ndarray, center: float, window: int) -> np.ndarray:
    """The height of each stripe that leaves its two sides in line."""
    height, steps = _detail(sectors.mean(axis=0), window)
    size, near = np.abs(height), functools.partial(scipy.ndimage.maximum_filter1d, size=window)
    is_lone = size > _LONE * (near(steps) + near(-steps) - scatter)
    # Layers can make a wall look lone. A pair of single pixels is more likely to be chance.
    is_single = scipy.ndimage.correlate1d(size, [1, 0, 1]) < size / 2
    is_wall = _across(np.where(is_lone & is_single, 0, size), center, 0) > size / 2
    is_sure = _lasts(_detail(sectors, window)[0], height) & (size > _SIGNIFICANT * scatter)
    return np.where(is_lone & is_sure & ~is_wall, height, 0)


def _one_sided(fine: np.ndarray, scatter: np.ndarray, center: float) -> np.ndarray:
    """A bound on the errors about each stripe that the other side of the axis lacks."""
    steady = fine.mean(axis=0)
    size = np.abs(steady)
    opposite = _across(size, center, np.inf) - 2 * scatter
    is_sure = _lasts(fine, steady) & (size > _SIGNIFICANT * scatter)
    stripes = np.where(is_sure & (size > _ONE_SIDED * opposite), size, 0)
    # Of two like errors side by side, the fourth difference keeps least.
    return scipy.ndimage.maximum_filter1d(stripes, 3) / _FOURTH[1:3].sum()


def _walls(sectors: np.ndarray, scatter: np.ndarray, center: float) -> np.ndarray:
    """Where the shadow bends more than the errors can, alike all round and on both sides."""
    bend = functools.partial(scipy.ndimage.gaussian_filter1d, sigma=2, order=2, mode="nearest")
    bends, gain = bend(sectors), np.linalg.norm(bend(np.eye(_WIDE)[_WIDE // 2]))
    mean = bends.mean(axis=0)
    size = np.abs(mean) * (np.ptp(bends, axis=0) < np.abs(mean) / 2)
    is_wall = (size > _REACH * gain * scatter) & (_across(size, center, np.inf) > size / 2)
    return scipy.ndimage.maximum_filter1d(is_wall, 5)


def _unevenness(fine: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each row, the standard deviation of errors that all its pixels have, or 0."""
    steady, bins = np.abs(fine.mean(axis=0)), fine.shape[-1]
    passing = np.maximum(fine.std(axis=0) / max(1, len(fine) - 1) ** 0.5, errors)
    level, noise = (np.median(one, axis=-1, keepdims=True) for one in (steady / _MAD, passing))
    parts = np.array_split(steady, min(bins, np.clip(bins // 6, *_PARTS)), axis=-1)
    least = np.min([np.sqrt(np.mean(part**2, axis=-1, keepdims=True)) for part in parts], axis=0)
    return np.where(least > np.maximum(1.5 * noise, level / 4), level, 0)
