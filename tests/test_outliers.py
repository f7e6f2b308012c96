"""One large datum, or one block in larger units, must not loosen the test for the rest.

Each family is built so that the rest of its solution does not depend on how large that is. CVXPY
gives the solution at a moderate size. JAXSPLIT_DRAWS sets the draws of each family.
"""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

DRAWS = int(os.environ.get("JAXSPLIT_DRAWS", 10))
MODERATE = 100.0


def minimiser(shape, cost, constraints=lambda x: []):
    x = cp.Variable(shape)
    cp.Problem(cp.Minimize(cost(x)), constraints(x)).solve(solver="CLARABEL")
    return x.value


def steps(rng, shape):
    coarse = 1 + rng.random(np.floor_divide(shape, 4))
    return np.kron(coarse, np.ones((4,) * len(shape))) + 0.1 * rng.normal(size=shape)


def total_variation(x, isotropic):
    if x.ndim == 1 or not isotropic:
        return sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in range(x.ndim))
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, x.shape[1]))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((x.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))


class RobustFit:
    """Up to three responses are outliers."""

    def __init__(self, loss, model, method=None):
        self.loss, self.model, self.method = loss, model, method

    def problem(self, X, y):
        return js.Problem(terms=[js.Term(self.loss.shift(y), X)])

    def draw(self, rng):
        X = np.c_[np.ones(60), rng.normal(size=(60, 3))]
        y, far = X @ [1, 2, -1, 0.5] + 0.3 * rng.normal(size=60), np.zeros(60)
        far[: rng.integers(1, 4)] = rng.choice([-1, 1])
        best = minimiser(4, lambda x: self.model(X @ x - y - MODERATE * far))
        return (X, y + 10 ** rng.uniform(3, 15) * far), lambda x: [(x, best)]


class HotPixel:
    def __init__(self, shape, isotropic):
        self.shape, self.isotropic, self.method = shape, isotropic, None

    def problem(self, b):
        tv = js.Term((js.L21 if self.isotropic else js.L1)(0.1), js.Gradient(self.shape))
        return js.Problem(js.SquaredL2().shift(b), terms=[tv])

    def draw(self, rng):
        b, hot = steps(rng, self.shape), np.zeros(self.shape, bool)
        hot.flat[rng.integers(hot.size)] = True

        def cost(x):
            return cp.sum_squares(x - b - 10 * MODERATE * hot) / 2 + 0.1 * total_variation(
                x, self.isotropic
            )

        best = minimiser(self.shape, cost)
        return (b + 10 ** rng.uniform(3, 15) * hot,), lambda x: [(x[~hot], best[~hot])]


class TwoTargets:
    """A fit to two responses, the second in larger units."""

    def __init__(self, is_sparse, method=None):
        self.is_sparse, self.method = is_sparse, method

    def problem(self, X, Y, units):
        return js.Problem(
            js.LeastSquares(X, Y), js.L1(3 * units) if self.is_sparse else js.NonNegative()
        )

    def draw(self, rng):
        X = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1))
        Y, units = (
            X[:, :4] @ rng.random((4, 2)) + rng.normal(size=(40, 2)),
            [1, 10 ** rng.uniform(1, 6)],
        )
        best = minimiser(
            (12, 2),
            lambda x: cp.sum_squares(X @ x - Y) / 2 + 3 * self.is_sparse * cp.sum(cp.abs(x)),
            lambda x: [] if self.is_sparse else [x >= 0],
        )
        return (X, Y * units, np.tile(units, (12, 1))), lambda x: zip(
            (x / units).T, best.T, strict=True
        )


class TwoChannels:
    """Two images, the second in larger units, with a weight to match."""

    method = None

    def problem(self, b, weights):
        tv = js.Term(js.L21(weights), js.Gradient(b.shape, axes=(1, 2)))
        return js.Problem(js.SquaredL2().shift(b), terms=[tv])

    def draw(self, rng):
        b = np.stack([steps(rng, (12, 12)) for _ in range(2)])
        units = np.reshape([1, 10 ** rng.uniform(1, 6)], (2, 1, 1))
        best = [
            minimiser(
                (12, 12),
                lambda x, own=own: cp.sum_squares(x - own) / 2 + 0.1 * total_variation(x, True),
            )
            for own in b
        ]
        return (b * units, 0.1 * units + 0 * b), lambda x: zip(x / units, best, strict=True)


def huber(v):
    return cp.sum(cp.huber(v, 0.5)) / 2


FAMILIES = {
    "median": RobustFit(js.L1(), cp.norm1),
    "Huber": RobustFit(js.Huber(0.5), huber),
    "Huber, semismooth": RobustFit(js.Smooth(lambda z: js.Huber(0.5)(z)), huber),
    "Huber, first-order": RobustFit(js.Huber(0.5), huber, js.Adaptive()),
    "spike": HotPixel((48,), False),
    "hot pixel": HotPixel((12, 12), False),
    "hot pixel, isotropic": HotPixel((12, 12), True),
    "two lassos": TwoTargets(True),
    "two non-negative fits": TwoTargets(False),
    "two lassos, first-order": TwoTargets(True, js.Adaptive()),
    "two channels": TwoChannels(),
}
FAMILIES["Huber, semismooth"].problem = lambda X, y: js.Problem(
    FAMILIES["Huber, semismooth"].loss.shift(y) @ X
)


def quick_or_slow(name, dtype):
    is_quick = dtype == "float32" and name in ("median", "hot pixel")
    return pytest.param(name, dtype, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(
    ("name", "dtype"),
    [quick_or_slow(n, dtype) for n in FAMILIES for dtype in ("float32", "float64")],
)
def test_a_converged_solve_is_right_in_every_block(name, dtype):
    family, statuses = FAMILIES[name], []
    solve = jax.jit(lambda *data: js.solve(family.problem(*data), family.method))
    for seed in range(DRAWS):
        data, blocks = family.draw(np.random.default_rng(seed))
        with jax.enable_x64(dtype == "float64"):
            solution = jax.device_get(solve(*(jnp.asarray(a, dtype) for a in data)))
        statuses.append((js.Status(int(solution.status)).name, int(solution.steps)))
        for found, best in blocks(solution.x) if solution.converged else ():
            assert np.linalg.norm(found - best) < 3e-3 * np.linalg.norm(best), (seed, statuses)
    assert sum(status == "CONVERGED" for status, _ in statuses) >= 0.9 * DRAWS, statuses
