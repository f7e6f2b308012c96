"""How far each reading can be trusted. The variance of a line integral is 1 over its counts."""

import numpy as np

from jaxsplit.ct.scans.scan import Scan

# A ray is taken to cross the object if it reads this share of the highest readings. It is low, so
# that metal does not hide the rest.
_SHADOW = 0.05
# So many readings give a median well enough.
_SAMPLE = 2**20

STARVED = 1 / 8
"""A ray is starved below this share of the typical one's counts. Trusting all dim rays less would
blur a thin wall, which only they show."""


def reading_weights(scan: Scan, by_counts: bool, starved: float = STARVED) -> np.ndarray:
    """The weight of each reading's squared misfit: 1, or in proportion to its counts if starved.

    The typical ray is the median one through the object, in each slice or in a cone's whole
    volume. So the weight of total variation keeps its scale. Brighter rays gain nothing: the
    model's own errors outweigh their noise, and they would slow the solve.
    """
    if not by_counts or scan.counts is None:
        return scan.valid.astype(np.float32)
    problems = 1 if scan.cone or scan.sinogram.ndim == 2 else len(scan.sinogram)
    arrays = (array.reshape(problems, -1) for array in (scan.sinogram, scan.counts, scan.valid))
    typical = np.array(list(map(_typical_counts, *arrays)), np.float32)
    least = starved * typical[:, None]
    weights = np.clip(scan.counts.reshape(problems, -1) / least, 0, 1, dtype=np.float32)
    return np.where(scan.valid, weights.reshape(scan.valid.shape), 0)


def _typical_counts(sinogram: np.ndarray, counts: np.ndarray, valid: np.ndarray) -> float:
    some = slice(None, None, len(sinogram) // _SAMPLE | 1)
    sinogram, counts = sinogram[some][valid[some]], counts[some][valid[some]]
    if not sinogram.size:
        return 1.0
    level = max(_SHADOW * np.percentile(sinogram, 99), sinogram.mean() / 2)
    return float(np.median(counts[sinogram >= min(level, sinogram.max())]))
