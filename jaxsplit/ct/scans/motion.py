"""Which way a motor moves the shadow. Writers disagree on axes and signs, so the data tell."""

import numpy as np
import scipy

# The right direction leaves at most this share of the mismatch that any other does.
_CLEAR = 0.8
# Enough pairs of views to compare.
_PAIRS = 256


def across(move: np.ndarray, profiles: np.ndarray) -> int:
    """1 or −1 if undoing so many times the move makes neighbouring views alike, or else 0.

    Args:
        move: For each view, in bins.
        profiles: As (views, bins).
    """
    smooth = scipy.ndimage.gaussian_filter1d(profiles.astype(float), 1.5, mode="nearest")
    bins = np.arange(profiles.shape[1])

    def mismatch(sign: int) -> float:
        # Each view stays where it is, and its neighbours come to it, so that none leaves the field.
        total = 0.0
        for n in range(1, len(move) - 1):
            before, after = (
                np.interp(bins + sign * (move[k] - move[n]), bins, smooth[k])
                for k in (n - 1, n + 1)
            )
            total += np.sum((before + after - 2 * smooth[n]) ** 2)
        return total

    return _clearest(*map(mismatch, (0, 1, -1)))


def along(move: np.ndarray, profiles: np.ndarray) -> int:
    """Likewise along the axis, where the sums of the rows do not depend on the angle.

    Args:
        move: For each view, in rows.
        profiles: As (views, rows).
    """
    rows = np.arange(profiles.shape[1])
    gaps = move[None] - move[:, None]
    reach = min(gaps.max(), len(rows) / 3)
    first, second = np.nonzero((gaps >= reach / 2) & (gaps <= reach))
    if len(rows) < 4 or not len(first):
        return 0
    smooth = scipy.ndimage.gaussian_filter1d(profiles.astype(float), 1, mode="nearest")
    middle = rows[int(reach / 2 + 1) : len(rows) - int(reach / 2 + 1)]

    def mismatch(sign: int) -> float:
        total, step = 0.0, -(-len(first) // _PAIRS)
        for i, j in zip(first[::step], second[::step], strict=True):
            half = sign * gaps[i, j] / 2
            before = np.interp(middle - half, rows, smooth[i])
            total += np.var(np.interp(middle + half, rows, smooth[j]) - before)
        return total

    return _clearest(*map(mismatch, (0, 1, -1))) if len(middle) > 1 else 0


def _clearest(still: float, forwards: float, backwards: float) -> int:
    if forwards < _CLEAR * min(still, backwards):
        return 1
    return -1 if backwards < _CLEAR * min(still, forwards) else 0
