"""The functions of the catalogue that a model is made of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit.functions.base import Function
from jaxsplit.functions.cones import ExponentialCone, PowerCone
from jaxsplit.functions.groups import L21
from jaxsplit.functions.logarithms import LogBarrier, NegativeEntropy
from jaxsplit.functions.losses import Logistic, Quantile
from jaxsplit.functions.matrices import NegativeLogDet, Nuclear, PositiveSemidefinite, SpectralBall
from jaxsplit.functions.norms import L2, L1Ball, L2Ball, LInf
from jaxsplit.functions.penalties import L1, Huber, SquaredL2
from jaxsplit.functions.poisson import KullbackLeibler, PoissonLoss
from jaxsplit.functions.sets import Equals, NonNegative, SecondOrderCone
from jaxsplit.functions.softmax import SoftmaxLoss


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """A function of one entry, vector or matrix, summed over the lines of an array of those.

    Attributes:
        build: Maps the shape of the argument and the parameters to the function. A parameter is a
            scalar or has a value for each line, and a penalty's first is its weight.
        entrywise: Whether a line is one entry.
        vanishes: Whether it is 0 at 0, and everywhere at weight 0. Lines can then be added.
        pads: Whether zeros can be added to a line.
        shares_parameters: Whether its parameters must be scalars.
        needs_lines: Whether even a single line needs a first axis.
        multiplier: For a ball, maps its dual and its parameter to one multiplier for each line.
    """

    build: Callable[..., Function]
    entrywise: bool = False
    vanishes: bool = False
    pads: bool = False
    shares_parameters: bool = False
    needs_lines: bool = False
    multiplier: Callable[[jax.Array, Any], jax.Array] | None = None


def _axis(shape: tuple[int, ...]) -> int | None:
    return -1 if len(shape) > 1 else None


def _radius(bound: Any) -> Any:
    """A negative bound is reported as infeasible elsewhere."""
    return jnp.where(bound < 0, 0, bound)


def _lengths(y: jax.Array) -> jax.Array:
    return tree.sqrt(jnp.sum(y**2, -1))


ABS = Kind(lambda _, w: L1(w), entrywise=True, vanishes=True)
HALF_SQUARE = Kind(lambda _, w: SquaredL2(w), entrywise=True, vanishes=True)
HUBER = Kind(lambda _, w, delta: Huber(delta, w), entrywise=True, vanishes=True)
POSITIVE_PART = Kind(lambda _, w: Quantile(0.0, w), entrywise=True, vanishes=True)
LOGISTIC = Kind(lambda _, w: Logistic(-1.0, w), entrywise=True)
EXP = Kind(lambda _, w: PoissonLoss(0.0, w), entrywise=True)
NEGATIVE_LOG = Kind(lambda _, w: LogBarrier(w), entrywise=True)
NEGATIVE_ENTROPY = Kind(lambda _, w: NegativeEntropy(w), entrywise=True)
DIVERGENCE = Kind(lambda _, w, counts: KullbackLeibler(counts, weight=w), entrywise=True)
NORM_2 = Kind(lambda shape, w: L21(w, -1) if _axis(shape) else L2(w), vanishes=True, pads=True)
NORM_INF = Kind(lambda shape, w: LInf(w, axis=_axis(shape)), pads=True)
NUCLEAR = Kind(lambda _, w: Nuclear(w), shares_parameters=True)
NEGATIVE_LOG_DET = Kind(lambda _, w: NegativeLogDet(w), shares_parameters=True)
# logsumexp(z) − z[0]
SOFTMAX = Kind(
    lambda shape, w: SoftmaxLoss(np.zeros(shape[0], int), w, classes=shape[1]), needs_lines=True
)

ZERO = Kind(lambda _: Equals(0.0), entrywise=True)
NON_NEGATIVE = Kind(lambda _: NonNegative(), entrywise=True)
SECOND_ORDER = Kind(lambda _: SecondOrderCone(-1), pads=True)
SEMIDEFINITE = Kind(lambda _: PositiveSemidefinite())
EXPONENTIAL = Kind(lambda _: ExponentialCone(-1))
POWER = Kind(lambda _, alpha: PowerCone(alpha, -1))

BALL_1 = Kind(
    lambda shape, r: L1Ball(_radius(r), axis=_axis(shape)),
    pads=True,
    multiplier=lambda y, _: jnp.max(jnp.abs(y), -1),
)
BALL_2 = Kind(
    lambda shape, r: L2Ball(_radius(r), axis=_axis(shape)),
    pads=True,
    multiplier=lambda y, _: _lengths(y),
)
SQUARED_BALL = Kind(
    lambda shape, r: L2Ball(tree.sqrt(r), axis=_axis(shape)),
    pads=True,
    multiplier=lambda y, r: tree.ratio(_lengths(y), 2 * tree.sqrt(r)),
)
SPECTRAL_BALL = Kind(
    lambda _, r: SpectralBall(_radius(r)),
    shares_parameters=True,
    multiplier=lambda y, _: jax.vmap(Nuclear())(y.reshape(-1, *y.shape[-2:])),
)
