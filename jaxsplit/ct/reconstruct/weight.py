"""Choosing the weight of total variation. Lengths are in pixels, so it has the data's unit."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit.ct.reconstruct.source import with_views
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.shadow import roughness
from jaxsplit.solution import State

# One view in this many is held out, as in five-fold cross-validation.
FOLD = 5
# From one trial weight to the next. The error is flat enough for a parabola through three.
_RATIO = 2.5
# So many trials reach over a thousand times the default, in either direction.
_MOST_TRIALS = 9


def default_weight(scan: Scan, share: float = 1.0) -> float:
    """σ·√views, the back-projection of the noise σ, times a factor that grows with the object.

    Args:
        share: That of the views which see a voxel.
    """
    views, bins = scan.sinogram.shape[-2:]
    sinogram = scan.sinogram.reshape(-1, bins).astype(np.float64)
    size, valid = np.abs(sinogram), scan.valid.reshape(-1, bins)
    if not size.any():
        return 0.0
    shadow = size >= 0.2 * np.percentile(size[size > 0], 99)
    width = shadow.sum(axis=1).max()
    attenuation = size[shadow].mean() / width
    inside, air = roughness(sinogram, shadow & valid), roughness(sinogram, ~shadow & valid)
    if np.mean(~shadow & valid) < 0.02:  # The object fills the detector.
        air = inside
    # Sharp edges make a shadow rough too, by up to about 5 pixels' attenuation. Below that, the
    # noise is judged from the air. Data without noise keep a weight, for the error of the pixels.
    beyond_edges = math.sqrt(max(inside**2 - (5 * attenuation) ** 2, 0))
    noise = max(min(inside, 2 * air), beyond_edges, inside / 4, attenuation / 10)
    # Fitted to the weights of least error on phantoms of 96² and 384² pixels.
    factor = min((width / 190) ** (2 / 3), 3.0)
    return _rounded(factor * noise * math.sqrt(share * views))


def held_out_weight(
    scan: Scan, fitter: Callable[[Scan], Callable[[float, State | None], tuple[Any, State]]]
) -> float:
    """The weight whose image from four fifths of the views best predicts the rest.

    Args:
        scan: One slice.
        fitter: Given a scan, returns the function that fits it at a weight, from a state or None,
            and gives the image, with lengths in pixels, and the state.
    """
    order = np.argsort(scan.angles)
    held = np.zeros(len(order), bool)
    held[order[FOLD // 2 :: FOLD]] = True
    kept, unseen = with_views(scan, ~held), with_views(scan, held)
    fit, A, start = fitter(kept), unseen.in_pixels().projector(), default_weight(kept)
    errors: dict[int, float] = {}
    states: dict[int, Any] = {}
    # Walk downhill from the default until the best weight has a worse one on either side.
    best, following = 0, 0
    while len(errors) < _MOST_TRIALS:
        image, state = fit(start * _RATIO**following, states.get(best))
        misfit = np.asarray(_project(A, image)) - unseen.sinogram
        errors[following] = float(np.mean(misfit[unseen.valid].astype(np.float64) ** 2))
        best = min(errors, key=errors.__getitem__)
        states = {best: states.get(best, state)}
        untried = [power for power in (best - 1, best + 1) if power not in errors]
        if not untried:
            break
        following = untried[0]
    below, here, above = (errors.get(best + side, math.nan) for side in (-1, 0, 1))
    bend = below - 2 * here + above
    power = best + ((below - above) / (2 * bend) if bend > 0 else 0)
    return _rounded(default_weight(scan) * _RATIO**power)


@jax.jit
def _project(A: Any, x: jax.Array) -> jax.Array:
    return A(x)


def _rounded(weight: float) -> float:
    """Three digits, so that the weight that is printed is the one that is used."""
    return float(f"{weight:.3g}")
