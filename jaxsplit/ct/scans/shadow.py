"""What the object's shadow tells before any fit: the noise, the air beside it, and its extent."""

import math

import numpy as np
import scipy

from jaxsplit.ct.scans.scan import Scan


def roughness(sinogram: np.ndarray, region: np.ndarray | None = None) -> float:
    """The standard deviation of the white noise that has a region's second differences."""
    bends = np.abs(np.diff(sinogram, 2))
    if region is not None:
        bends = bends[region[:, :-2] & region[:, 1:-1] & region[:, 2:]]
    return float(np.median(bends)) / (0.6745 * math.sqrt(6)) if bends.size else 0.0


def air_levels(sinogram: np.ndarray) -> np.ndarray | None:
    """What each view reads in the air, or None unless both ends of the detector are in air.

    Air is level and reads alike on both sides. The shadow of an object that overflows the
    detector falls towards the ends.
    """
    views, bins = sinogram.shape
    width = max(2, bins // 40)
    if bins < 16 * width:
        return None
    ends = np.stack([sinogram[:, : 2 * width], sinogram[:, : -2 * width - 1 : -1]])
    sides = np.median(ends, axis=2)
    levels = sides.mean(axis=0)
    contrast = np.percentile(sinogram - levels[:, None], 98)
    noise = roughness(ends.reshape(2 * views, -1)) / math.sqrt(width)
    slope = np.mean(ends[..., width:] - ends[..., :width])
    allowed = min(0.01 * contrast, 0.1 * np.abs(levels).mean())
    is_level = abs(slope) <= allowed + 3 * noise / math.sqrt(views)
    is_alike = np.abs(sides[0] - sides[1]).mean() <= 0.02 * contrast + 2 * noise
    return levels if is_level and is_alike else None


def has_drift(sinogram: np.ndarray) -> bool:
    """Whether the air is plainly not 0, as when the beam has changed since the flat field."""
    levels = air_levels(sinogram)
    if levels is None:
        return False
    # A level shadow is not air: every view keeps most of its mass, and stands well above the air.
    rest = sinogram - levels[:, None]
    totals, height = rest.sum(axis=1), np.percentile(rest, 98)
    if totals.min() < 0.3 * np.median(totals) or np.median(levels) > height:
        return False
    parts = np.array_split(levels, min(4, len(levels)))
    drift = max(abs(np.median(part)) for part in parts)
    noise = max(roughness(levels[None]), roughness(sinogram) / 3) / math.sqrt(len(parts[-1]))
    return bool(drift > max(0.02 * height, 6 * noise))


def overhang(scan: Scan) -> int:
    """The pixels to add on each side of the image for it to hold the object.

    Whatever the rays cross outside the image would be put into it by a fit, mostly at its rim.
    """
    views, bins = scan.sinogram.shape[-2:]
    sinogram = scan.sinogram.reshape(-1, bins)
    smooth = scipy.ndimage.median_filter(sinogram, (1, 5), mode="mirror")
    shadow = smooth > max(0.05 * smooth.max(), 5 * roughness(sinogram))
    noise = roughness(sinogram, ~shadow) or roughness(sinogram)
    faint = _moving_shadow(smooth.reshape(-1, views, bins), noise).reshape(-1, bins)
    shadow |= faint
    geometry = scan.in_pixels()._geometry()
    fan, source = geometry.fan_angles, geometry.source_origin
    radii = np.abs(source * np.sin(fan) if source else geometry.positions)
    distances = radii * shadow
    # A shadow that runs off the detector is continued as that of a disc, at most twice as wide.
    middles = np.percentile(smooth, 75, axis=1, keepdims=True)
    heights = smooth[:, [0, -1]] / np.maximum(middles, 1e-30)
    distances[:, [0, -1]] /= np.sqrt(1 - np.clip(heights, 0, 0.75**0.5) ** 2)
    normals = scan.angles[:, None] - fan
    # The half side of the square that each ray just touches.
    halves = distances.reshape(-1, views, bins) / (abs(np.cos(normals)) + abs(np.sin(normals)))
    # How far a faint holder runs on, its height does not tell. It gets a quarter more.
    halves = np.append(halves, 1.25 * radii[[0, -1]] * faint[:, [0, -1]].any(axis=0))
    if halves.max() <= scan.size / 2 + geometry.spacing / geometry.magnification:
        return 0
    half = min(1.05 * halves.max() + 1, 0.7 * (source or math.inf))
    return max(0, math.floor(half - scan.size / 2))


def _moving_shadow(sinograms: np.ndarray, noise: float) -> np.ndarray:
    """Where even a faint shadow passes. An error of the flat field would stay in its bins."""
    above_air = sinograms - np.percentile(sinograms, 5, axis=2, keepdims=True)
    passing = above_air - np.percentile(above_air, 10, axis=1, keepdims=True)
    # The flat fields of real scans drift by up to 1.5% of the deepest shadow.
    return passing > max(0.025 * sinograms.max(), 5 * noise)
