"""Finding where the rotation axis falls on the detector."""

import numpy as np
import scipy

from jaxsplit.ct.projection.geometry import angular_cells
from jaxsplit.ct.scans.shadow import roughness
from jaxsplit.ct.scans.stripes import is_striped, without_stripes

# Enough views for a precise fit, and few enough for a quick search.
_VIEWS = 64
# Paired rays match below this mismatch, which is about 1 for unrelated ones.
_MATCHED = 0.2
# Interpolation alone can change a mismatch by this much.
_RESOLVED = 1e-4
# Two methods that differ by no more than this, in bins, agree.
_SAME_CENTER = 0.5


def find_center(sinogram: np.ndarray, angles: np.ndarray, fan_step: float = 0.0) -> float | None:
    """The fractional index of the bin that the rotation axis projects to.

    Where the scan measures many lines twice, the two readings are matched. Otherwise, in a
    parallel beam that sees the whole object, the centres of mass are fitted by a sinusoid.
    Failing that, the two ends of a dense half turn are matched.

    Args:
        sinogram: Line integrals, as (views, bins).
        angles: In radians.
        fan_step: The angle between neighbouring rays at the source; 0 for a parallel beam.

    Returns:
        The index, or None if the data do not settle it. One that cannot be told from the
        detector's middle is returned as the middle.
    """
    sinogram = np.asarray(sinogram, np.float64)
    views, bins = sinogram.shape
    if views < 4 or bins < 8 or np.ptp(sinogram) == 0:
        return None
    found = None
    if striped := is_striped(sinogram):
        found = _from_turning_part(sinogram, angles, fan_step)
        sinogram = without_stripes(sinogram)
    found = found or _from_sinogram(sinogram, angles, fan_step, striped)
    found = found or from_mean_view(sinogram, angles)
    if found is None:
        return None
    center, error = found
    return (bins - 1) / 2 if abs(center - (bins - 1) / 2) <= error else float(center)


def _from_turning_part(
    sinogram: np.ndarray, angles: np.ndarray, fan_step: float
) -> tuple[float, float] | None:
    """The mean view of a full turn is symmetric about the axis, so it may go with the stripes."""
    cells, wedges = angular_cells(angles, 2 * np.pi)
    if len(wedges):
        return None
    return _Mirror(sinogram - np.average(sinogram, 0, cells), angles, fan_step).best()


def from_mean_view(sinogram: np.ndarray, angles: np.ndarray) -> tuple[float, float] | None:
    """The mean view of a full turn is symmetric about the axis, and has less noise than any."""
    cells, wedges = angular_cells(angles, 2 * np.pi)
    mean = np.average(sinogram, 0, cells)
    if len(wedges) or mean.std() < 5 * roughness(mean[None]):  # Noise matches itself somewhere.
        return None
    return _Mirror(np.tile(mean, (4, 1)), np.arange(4) * np.pi / 2, 0).best()


def _from_sinogram(
    sinogram: np.ndarray, angles: np.ndarray, fan_step: float, striped: bool
) -> tuple[float, float] | None:
    mirror = _Mirror(sinogram, angles, fan_step)
    found = mirror.best() if mirror.share >= 0.25 else None
    if found is None and fan_step == 0:
        found = _from_moments(sinogram, angles)
    if (found is None or striped) and mirror.share < 0.25 and mirror.step <= np.deg2rad(3):
        # What is left of stripes moves a centre of mass far more than it does an edge.
        ends = mirror.best()
        if found is None or (ends and abs(ends[0] - found[0]) > _SAME_CENTER):
            found = ends
    return found


def turns_backwards(sinograms: list[np.ndarray], angles: np.ndarray, fan_step: float) -> bool:
    """Whether a fan's lines that are measured twice agree far better with the angles negated."""
    if len(angles) < 4 or sinograms[0].shape[1] < 8:
        return False
    sinograms = [without_stripes(one) if is_striped(one) else one for one in sinograms]
    forwards, backwards = (
        np.median([_Mirror(one.astype(float), turn, fan_step).search()[1] for one in sinograms])
        for turn in (angles, -angles)
    )
    return bool(_RESOLVED < forwards - backwards > backwards and backwards < _MATCHED)


def center_drift(rows: np.ndarray, centers: np.ndarray) -> float | None:
    """The bins by which the axis moves from row to row, if its centers lie on a line."""
    if len(rows) < 4:
        return None
    slope, intercept, *_ = scipy.stats.theilslopes(centers, rows, method="joint")
    misses = np.abs(centers - intercept - slope * rows)
    return float(slope) if np.percentile(misses, 75) <= 0.1 * abs(slope) * np.ptp(rows) else None


def _from_moments(sinogram: np.ndarray, angles: np.ndarray) -> tuple[float, float] | None:
    """Fit center + a·cos θ + b·sin θ to each view's centre of mass; also give the error."""
    bins = sinogram.shape[1]
    smooth = scipy.ndimage.gaussian_filter1d(sinogram, max(1, bins / 200), mode="nearest")
    width = max(1, bins // 50)
    ends = np.array([np.median(sinogram[:, :width]), np.median(sinogram[:, -width:])])
    if np.abs(ends - np.percentile(smooth, 1)).max() > 0.1 * np.ptp(smooth):
        return None
    # Air is never quite 0, and it has a long lever, so only the object's shadow is weighed.
    air = np.linspace(ends[0], ends[1], bins)
    shadow = scipy.ndimage.maximum_filter1d(smooth - air > 0.02 * np.ptp(smooth), 2 * width + 1)
    mass = np.where(shadow, sinogram - air, 0)
    total = mass.sum(axis=1)
    if not total.min() > 0.75 * total.max() > 0:
        return None
    design = np.stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)], axis=1)
    inverse = np.linalg.pinv(design)
    centroids = mass @ np.arange(bins) / total
    fit = inverse @ centroids
    scatter = np.linalg.norm(centroids - design @ fit) / np.sqrt(len(angles) - 3)
    # Errors in real scans vary smoothly with the angle, so more views do not average them away.
    error = scatter * np.linalg.norm(inverse[0]) * np.sqrt(max(1, len(angles) / 16))
    if error > max(1, bins / 500) or np.linalg.matrix_rank(design) < 3 or not 0 < fit[0] < bins:
        return None
    return fit[0], max(0.1, 2 * error)


class _Mirror:
    """Compares the ray (θ, γ) with (θ + π − 2γ, −γ), which runs back along the same line."""

    def __init__(self, sinogram: np.ndarray, angles: np.ndarray, fan_step: float) -> None:
        turn = np.mod(angles, 2 * np.pi)
        _, order = np.unique(turn.round(6), return_index=True)
        gaps = np.diff(turn[order], append=turn[order[0]] + 2 * np.pi)
        self.step, self.fan_step = float(np.median(gaps)), fan_step
        order = np.roll(order, -1 - gaps.argmax())  # Start after the widest gap.
        self.angles = np.mod(turn[order] - turn[order[0]], 2 * np.pi)
        if gaps.max() < 2.5 * self.step:  # A full turn closes on itself.
            order, self.angles = np.append(order, order[0]), np.append(self.angles, 2 * np.pi)
        self.sinogram = sinogram[order]
        reach = fan_step * sinogram.shape[1] / 2
        opposite = self.angles[:, None] + np.pi + np.linspace(-reach, reach, 9)
        paired = self._locate(opposite)[2] if len(order) > 2 else np.zeros(opposite.shape, bool)
        self.share = paired.mean() if paired.any(axis=1).sum() > 4 else 0.0
        views = np.flatnonzero(paired.any(axis=1))
        self.views = views[:: max(1, len(views) // _VIEWS)]

    def _locate(self, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The view before each angle, the fraction to the next, and whether they are near it."""
        slack = (2 * np.pi - self.angles[-1]) / 2
        angle = np.mod(angle + slack, 2 * np.pi) - slack
        before = np.clip(np.searchsorted(self.angles, angle) - 1, 0, len(self.angles) - 2)
        gap = self.angles[before + 1] - self.angles[before]
        fraction = (angle - self.angles[before]) / gap
        # Going one step past either end joins up a half turn that lacks its last view.
        return before, fraction, (np.abs(fraction - 0.5) < 1.55) & (gap < 4 * self.step)

    def _mismatch(self, center: float, smooth: np.ndarray, stride: int) -> float:
        """0 if the rays paired about this center agree, and about 1 if they are unrelated."""
        reach = min(center, smooth.shape[1] - 1 - center) // stride
        offsets = stride * np.arange(-reach, reach + 1)

        def sample(views: np.ndarray, position: np.ndarray) -> np.ndarray:
            left = np.minimum(position.astype(int), smooth.shape[1] - 2)
            return smooth[views, left] + (position - left) * (
                smooth[views, left + 1] - smooth[views, left]
            )

        views = self.views[:, None]
        fan = np.arctan(offsets * self.fan_step)
        before, fraction, near = self._locate(self.angles[views] + np.pi - 2 * fan)
        here = sample(views, center + offsets)[near]
        first, second = sample(before, center - offsets), sample(before + 1, center - offsets)
        there = (first + fraction * (second - first))[near]
        if here.size < 4:
            return 1.0
        floor = 1e-6 * self.sinogram[self.views[0]].var() + 1e-300
        return float((np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor))

    def best(self) -> tuple[float, float] | None:
        """The center about which the rays match, if they do, and its error."""
        center, mismatch = self.search()
        return (center, 0.15) if mismatch < _MATCHED else None

    def search(self) -> tuple[float, float]:
        """The center with the least mismatch, sought from coarse to fine, and that mismatch."""
        if len(self.views) == 0:
            return np.nan, 1.0
        bins = self.sinogram.shape[1]
        low, high = 0.05 * (bins - 1), 0.95 * (bins - 1)
        stride = 2 ** max(0, int(np.log2(bins / 64)))
        while stride:
            smooth = scipy.ndimage.gaussian_filter1d(self.sinogram, stride, mode="nearest")
            centers = np.arange(low, high, stride / 2)
            center = centers[np.argmin([self._mismatch(c, smooth, stride) for c in centers])]
            low, high = max(center - stride, 1), min(center + stride, bins - 2)
            stride //= 2
        result = scipy.optimize.minimize_scalar(
            self._mismatch, bounds=(low, high), args=(smooth, 1), options={"xatol": 0.005}
        )
        return result.x, result.fun
