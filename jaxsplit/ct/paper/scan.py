"""The simulated scan of Tang, Wu and Zhu (arXiv:1709.03962), for `demo` and `reproduce`."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsplit.ct.phantom import shepp_logan
from jaxsplit.ct.projection.projectors import FanBeam
from jaxsplit.ct.reconstruct.piccs import piccs
from jaxsplit.problem import Problem

SIZE = 256
# With fewer pixels than this, the phantom's features vanish.
LEAST_SIZE = 16
# These are the paper's values.
NOISE_LEVELS = (0.01, 0.05, 0.1)
_VIEWS = 20
_BINS = 100
_PRIOR_NOISE = 0.01
_PRIOR_WEIGHT = 0.4
_TV_WEIGHT = 0.5


class Simulation(NamedTuple):
    """A projector, the phantom, a noisy copy of it as the prior, and a noisy sinogram."""

    A: FanBeam
    phantom: jax.Array
    prior: jax.Array
    sinogram: jax.Array

    def problem(self) -> Problem:
        """The regularised PICCS model with the paper's weights."""
        return piccs(self.A, self.sinogram, self.prior, _PRIOR_WEIGHT, _TV_WEIGHT)


def geometry(size: int = SIZE) -> dict[str, Any]:
    """20 views of 100 rays on a curved detector. The distances scale with the image."""
    return {
        "shape": (size, size),
        "angles": np.linspace(0, 2 * np.pi, _VIEWS, endpoint=False),
        "bins": _BINS,
        "spacing": 3 * size * 2 * math.atan(1 / 3) / (_BINS - 1),
        "source_origin": 2.0 * size,
        "source_detector": 3.0 * size,
        "curved": True,
    }


def projector(size: int = SIZE) -> FanBeam:
    """The fan beam of that geometry."""
    return FanBeam(**geometry(size))


def simulate(A: FanBeam, noise: float = NOISE_LEVELS[0], seed: int = 0) -> Simulation:
    """Scan the phantom. `noise` is the standard deviation of a reading."""
    phantom = shepp_logan(A.in_structure.shape[0])
    clean = A(phantom)
    rng = np.random.default_rng(seed)
    prior = phantom + _PRIOR_NOISE * rng.standard_normal(phantom.shape)
    return Simulation(A, phantom, prior, clean + noise * rng.standard_normal(clean.shape))
