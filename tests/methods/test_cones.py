"""Second-order cones, norms and balls in the interior-point method, against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(20, 12)) + 1, 3 * RANDOM.normal(size=20)
B = js.Matrix(M := RANDOM.normal(size=(6, 12)), out_shape=(2, 3))
GROUPS = [[0, 5, 7], [1], [2, 3, 4, 8]]


def lines(x):
    return cp.reshape(M @ x, (2, 3), "C")


def split_problem(t):
    like = {"u": np.zeros(4), "v": np.zeros((2, 4))}
    fit = js.linear_operator(lambda x: X[:, :4] @ x["u"] + X[:, 4:] @ x["v"].ravel(), like=like)
    return js.Problem(
        js.LeastSquares(fit, Y), js.SeparableSum({"u": js.L1(t), "v": js.L2Ball(0.5, axis=1)})
    )


def fit(g=None, *terms):
    return js.Problem(js.LeastSquares(X, Y), g, list(terms))


CASES = {
    "groups": (
        lambda t: fit(js.GroupLasso(GROUPS, 4 * t * np.array([3.0, 0.0, 1.0]))),
        lambda t, x: (4 * t * (3 * cp.norm(x[GROUPS[0]]) + cp.norm(x[GROUPS[2]])), []),
    ),
    "cones": (
        lambda t: fit(js.Box(-1, 1), js.Term(js.SecondOrderCone(1).shift(t * np.eye(2, 3)), B)),
        lambda t, x: (
            0,
            [cp.abs(x) <= 1, cp.norm((z := lines(x) - t * np.eye(2, 3))[:, 1:], axis=1) <= z[:, 0]],
        ),
    ),
    "norms of lines": (
        lambda t: fit(None, js.Term(js.L21(2 * t), B), js.Term(js.L2(t).shift(0.3))),
        lambda t, x: (2 * t * cp.sum(cp.norm(lines(x), axis=0)) + t * cp.norm(x - 0.3), []),
    ),
    "parts of x": (
        split_problem,
        lambda t, x: (t * cp.norm1(x[:4]), [cp.norm(x[4:8]) <= 0.5, cp.norm(x[8:]) <= 0.5]),
    ),
}


def reference(name, t):
    x = cp.Variable(12)
    cost, constraints = CASES[name][1](t, x)
    model = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - Y) / 2 + cost), constraints)
    model.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "cones" else [pytest.mark.slow]) for name in CASES],
)
def test_the_solution_and_its_derivative(name):
    def solve(t):
        solution = js.solve(CASES[name][0](t))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.x)]), solution

    x, slope, solution = jax.jvp(solve, (2.0,), (1.0,), has_aux=True)
    best = reference(name, 2.0)
    assert (solution.method, solution.converged) == ("InteriorPoint", True) and solution.steps < 25
    assert_allclose(x, best, atol=2e-5)
    assert_allclose(slope, (reference(name, 2.02) - reference(name, 1.98)) / 0.04, atol=1e-3)
    if name in ("groups", "parts of x"):
        assert np.array_equal(x == 0, abs(best) < 1e-7)
