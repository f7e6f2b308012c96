"""The list of functions. Listing one here holds it to the whole contract."""

import dataclasses
from collections.abc import Callable

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

rng = np.random.default_rng(0)
W = np.array([0.5, 2.0, 0.0, 1.0, 0.3, 1.5])
C = rng.normal(size=6)
COUNTS = np.array([0.0, 3.0, 1.0, 0.5, 0.0, 7.0])
LABELS = np.array([1.0, -1.0, -1.0, 1.0, 1.0, -1.0])
UPPER = np.array([1.0, np.inf, -0.5, 0.2, np.inf, 2.0])
A = rng.normal(size=(4, 6))
DEPENDENT = np.vstack([A[:2], A[0] - 2 * A[1]])
ALPHA = np.array([0.5, 0.1, 0.9, 1 / 3])
GROUPS = [[4, 0], [2], [1, 3]]


def split(vector):
    """Six entries as a pytree."""
    return {"a": vector[:2], "b": (vector[2:].reshape(2, 2),)}


@dataclasses.dataclass(frozen=True)
class Case:
    """A function, and the same function in CVXPY.

    Attributes:
        build: Makes the function, given a map that lays out six per-entry parameters like x.
        model: Maps a CVXPY variable to an expression, a constraint, or a list of both.
        complex: "yes" if it takes complex input, "real" if it holds such input to be real.
        pytree: "split" if x may be cut into leaves, "each" if it acts on each leaf alone, and
            "only" if x must be cut.
    """

    build: Callable
    model: Callable
    shape: tuple = (6,)
    complex: str | None = "yes"
    pytree: str | None = "split"


def weighted(weights, entries):
    return cp.sum(cp.multiply(weights, entries))


def real(z):
    return cp.real(z) if z.is_complex() else z


def norms(z, axis):
    return cp.norm(cp.abs(z), 2, axis=axis)


def huber(z, delta):
    return cp.huber(cp.abs(z), delta) / 2


def envelope(z):
    near = cp.Variable(z.shape, complex=z.is_complex())
    return 1.5 * (cp.norm(near - C) + cp.sum_squares(z - near) / 0.8)


CASES = {
    "L1": Case(lambda a: js.L1(a(W)), lambda z: weighted(W, cp.abs(z))),
    "SquaredL2": Case(lambda a: js.SquaredL2(a(W)), lambda z: weighted(W / 2, cp.abs(z) ** 2)),
    "Huber": Case(lambda a: js.Huber(0.7, a(W)), lambda z: weighted(W, huber(z, 0.7))),
    "ElasticNet": Case(
        lambda a: 2 * js.ElasticNet(0.2, a(W)),
        lambda z: 0.4 * cp.norm1(z) + weighted(W, cp.abs(z) ** 2),
    ),
    "L2": Case(lambda a: js.L2(1.5), lambda z: 1.5 * cp.norm(z)),
    "LInf": Case(lambda a: js.LInf(1.5), lambda z: 1.5 * cp.max(cp.abs(z))),
    "L21": Case(
        lambda a: js.L21(W[:3]), lambda z: weighted(W[:3], norms(z, 0)), (2, 3), pytree="each"
    ),
    "L21, long axis": Case(
        lambda a: js.L21(2.0, axis=-1), lambda z: 2 * cp.sum(norms(z, 1)), (2, 10), None, None
    ),
    "GroupLasso": Case(
        lambda a: js.GroupLasso(GROUPS, [1.0, 0.0, 2.0]),
        lambda z: cp.norm(z[GROUPS[0]]) + 2 * cp.norm(z[GROUPS[2]]),
        pytree=None,
    ),
    "Nuclear": Case(
        lambda a: js.Nuclear(1.5), lambda z: 1.5 * cp.normNuc(z), (3, 4), pytree="each"
    ),
    "KullbackLeibler": Case(
        lambda a: js.KullbackLeibler(a(COUNTS), 0.25, a(W + 0.1)),
        lambda z: [weighted(W + 0.1, cp.kl_div(COUNTS, z + 0.25)), z >= -0.25],
        complex=None,
    ),
    "Hinge": Case(
        lambda a: js.Hinge(a(LABELS), a(W)),
        lambda z: weighted(W, cp.pos(1 - cp.multiply(LABELS, z))),
        complex=None,
    ),
    "Logistic": Case(
        lambda a: js.Logistic(a(LABELS), a(W)),
        lambda z: weighted(W, cp.logistic(-cp.multiply(LABELS, z))),
        complex=None,
    ),
    "Quantile": Case(
        lambda a: js.Quantile(0.8, a(W)),
        lambda z: weighted(W, 0.8 * cp.neg(z) + 0.2 * cp.pos(z)),
        complex=None,
    ),
    "Linear": Case(lambda a: js.Linear(a(C)), lambda z: C @ real(z)),
    "NonNegative": Case(lambda a: js.NonNegative(), lambda z: real(z) >= 0, complex="real"),
    "Box": Case(
        lambda a: js.Box(-0.5, a(UPPER)),
        lambda z: [real(z) >= -0.5, real(z) <= np.minimum(UPPER, 1e3)],
        complex="real",
    ),
    "Equals": Case(lambda a: js.Equals(a(C)), lambda z: z == C),
    "L2Ball": Case(lambda a: js.L2Ball(1.5), lambda z: cp.norm(z) <= 1.5),
    "L1Ball": Case(lambda a: js.L1Ball(2.5), lambda z: cp.norm1(z) <= 2.5),
    "Simplex": Case(
        lambda a: js.Simplex(2.5), lambda z: [real(z) >= 0, cp.sum(z) == 2.5], complex="real"
    ),
    "Hyperplane": Case(lambda a: js.Hyperplane(1.0, 0.0), lambda z: cp.sum(real(z)) == 0),
    "HalfSpace": Case(lambda a: js.HalfSpace(a(C), -0.5), lambda z: C @ real(z) <= -0.5),
    "AffineSet": Case(
        lambda a: js.AffineSet(DEPENDENT, DEPENDENT @ C),
        lambda z: A[:2] @ (z - C) == 0,
        pytree=None,
    ),
    "SecondOrderCone": Case(
        lambda a: js.SecondOrderCone(),
        lambda z: [norms(z[1:], 0) <= real(z[0]), z[0] == real(z[0])],
        (3, 4),
        pytree="each",
    ),
    "ExponentialCone": Case(
        lambda a: js.ExponentialCone(), lambda z: cp.ExpCone(*z), (3, 4), None, "each"
    ),
    "PowerCone": Case(
        lambda a: js.PowerCone(ALPHA, axis=1),
        lambda z: cp.PowCone3D(*z.T, ALPHA),
        (4, 3),
        None,
        "each",
    ),
    "PositiveSemidefinite": Case(
        lambda a: js.PositiveSemidefinite(), lambda z: [z >> 0, z == z.H], (3, 3), pytree="each"
    ),
    "PoissonLoss": Case(
        lambda a: js.PoissonLoss(a(COUNTS), a(W)),
        lambda z: weighted(W, cp.exp(z) - cp.multiply(COUNTS, z)),
        complex=None,
    ),
    "SoftmaxLoss": Case(
        lambda a: js.SoftmaxLoss([2, 0], W[:2]),
        lambda z: W[:2] @ (cp.log_sum_exp(z, axis=1) - cp.hstack([z[0, 2], z[1, 0]])),
        (2, 3),
        None,
        None,
    ),
    "SquaredHinge": Case(
        lambda a: js.SquaredHinge(a(LABELS), a(W)),
        lambda z: weighted(W, cp.pos(1 - cp.multiply(LABELS, z)) ** 2),
        complex=None,
    ),
    "EpsilonInsensitive": Case(
        lambda a: js.EpsilonInsensitive(0.4, a(W)), lambda z: weighted(W, cp.pos(cp.abs(z) - 0.4))
    ),
    "LogBarrier": Case(
        lambda a: js.LogBarrier(a(W + 0.1)), lambda z: -weighted(W + 0.1, cp.log(z)), complex=None
    ),
    "NegativeEntropy": Case(
        lambda a: js.NegativeEntropy(a(W + 0.1)),
        lambda z: -weighted(W + 0.1, cp.entr(z)),
        complex=None,
    ),
    "NegativeLogDet": Case(
        lambda a: js.NegativeLogDet(0.7),
        lambda z: [-0.7 * cp.log_det((z + z.T) / 2), z == z.T],
        (3, 3),
        None,
        "each",
    ),
    "SpectralBall": Case(
        lambda a: js.SpectralBall(1.5), lambda z: cp.sigma_max(z) <= 1.5, (3, 4), pytree="each"
    ),
    "Nuclear, at each pixel": Case(
        lambda a: js.Nuclear(1.5, axis=(0, -1)),
        lambda z: 1.5 * (cp.normNuc(z[:, :3]) + cp.normNuc(z[:, 3:])),
        (2, 2, 3),
        pytree=None,
    ),
    "Monotone": Case(lambda a: js.Monotone(), lambda z: cp.diff(z) >= 0, complex=None, pytree=None),
    "SortedL1": Case(
        lambda a: js.SortedL1(np.sort(W)[::-1]),
        lambda z: cp.dotsort(cp.abs(z), W),
        pytree=None,
    ),
    "Simplex, each row": Case(
        lambda a: js.Simplex(W[:2], axis=1),
        lambda z: [z >= 0, cp.sum(z, axis=1) == W[:2]],
        (2, 3),
        None,
        "each",
    ),
    "HalfSpace, each column": Case(
        lambda a: js.HalfSpace(C[:2, None], -0.5, axis=0),
        lambda z: C[:2] @ z <= -0.5,
        (2, 3),
        None,
        None,
    ),
    "shifted penalty": Case(
        lambda a: 2 * js.L1().shift(a(C)), lambda z: 2 * cp.norm1(z - C), pytree=None
    ),
    "shifted set": Case(
        lambda a: js.L2Ball(0.01).shift(a(30 * C)), lambda z: cp.norm(z - 30 * C) <= 0.01
    ),
    "Conjugate": Case(
        lambda a: js.Conjugate(js.L1(a(W)).shift(a(C))), lambda z: [C @ real(z), cp.abs(z) <= W]
    ),
    "MoreauEnvelope": Case(lambda a: 1.5 * js.MoreauEnvelope(js.L2().shift(a(C)), 0.4), envelope),
    "SeparableSum": Case(
        lambda a: 2 * js.SeparableSum({"a": js.Box(0, 1), "b": (js.Huber(0.5),)}),
        lambda z: [2 * cp.sum(huber(z[2:], 0.5)), z[:2] >= 0, z[:2] <= 1],
        complex=None,
        pytree="only",
    ),
    "Proximable": Case(
        lambda a: 2 * js.Proximable(lambda x: jnp.sum(x**2), lambda x, s: x / (1 + 2 * s)),
        lambda z: 2 * cp.sum_squares(z),
        complex=None,
        pytree=None,
    ),
    "LeastSquares, identity": Case(
        lambda a: js.LeastSquares(None, a(C), 3.0), lambda z: 1.5 * cp.sum_squares(z - C)
    ),
    "LeastSquares": Case(
        lambda a: js.LeastSquares(A, C[:4], W[:4]),
        lambda z: weighted(W[:4] / 2, cp.abs(A @ z - C[:4]) ** 2),
        pytree=None,
    ),
    "Quadratic": Case(
        lambda a: 2 * js.Quadratic(A.T @ A + np.eye(6, k=1) - np.eye(6, k=-1), C),
        lambda z: cp.sum_squares(A @ z) + 2 * C @ real(z),
        pytree=None,
    ),
    "Box, with an equality": Case(
        lambda a: js.Box(a(np.where(W > 1, -np.inf, -0.5)), a(UPPER)).shift(0.25),
        lambda z: [z[W <= 1] >= -0.25, z <= np.minimum(UPPER, 1e3) + 0.25],
        complex=None,
    ),
    "Smooth": Case(
        lambda a: 2 * js.Smooth(lambda x: jnp.sum(jnp.logaddexp(0, x)), 0.25),
        lambda z: 2 * cp.sum(cp.logistic(z)),
        complex=None,
        pytree=None,
    ),
    "smooth sum": Case(
        lambda a: 3 * (js.Huber() @ A + js.SquaredL2(0.5)),
        lambda z: 3 * cp.sum(huber(A @ z, 1)) + 0.75 * cp.sum_squares(z),
        pytree=None,
    ),
}
