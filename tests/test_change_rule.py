"""`stop="change"`, the rule of published experiments."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 8))
b = A @ np.repeat([0.0, 2.0], 4) + 0.1 * rng.normal(size=12)


def test_it_stops_at_the_first_small_step():
    terms = {"tv": js.Term(js.L1(0.5), js.Gradient((8,)))}
    problem = js.Problem(js.LeastSquares(A, b), js.NonNegative(), terms)
    history = js.History(lambda x: x, every=1)
    solution = js.solve(problem, js.PDFP(), stop="change", tol=1e-4, max_steps=500, history=history)
    xs = solution.history.values
    changes = np.linalg.norm(np.diff(xs, axis=0), axis=1)
    assert np.flatnonzero(changes < 1e-4 * np.linalg.norm(xs[:-1], axis=1)) == [solution.steps - 1]


@pytest.mark.slow
def test_an_x_that_rests_ends_the_solve_only_at_a_solution():
    """The first step moves only the dual of f. For the second data x = 0 is the solution."""

    def fit(b, x0):
        problem = js.Problem(js.LeastSquares(np.abs(A), b), js.NonNegative())
        return js.solve(problem, x0=x0, stop="change", tol=1e-10)

    data = np.stack([np.abs(b), -np.abs(b), np.abs(b)])
    solutions = jax.vmap(fit)(data, np.outer([0, 0, 1.0], np.ones(8)))
    assert solutions.converged.all()
    assert_allclose(solutions.x, [scipy.optimize.nnls(np.abs(A), d)[0] for d in data], atol=1e-6)


def test_a_warm_start_waits_for_the_dual_to_see_a_new_weight():
    def shrinkage(weight):
        return js.Problem(js.SquaredL2().shift(b), terms=[js.Term(js.L1(weight))])

    weights = np.array([[1.0], [0.5], [0.1]])
    path = js.solve_path(shrinkage, weights[:, 0], js.CondatVu(), stop="change", tol=1e-10)
    assert_allclose(path.x, b - np.clip(b, -weights, weights), atol=1e-7)


@pytest.mark.parametrize("unit", [1e-18, 1e-25])
def test_a_step_whose_square_underflows_is_still_a_step(unit):
    problem = js.Problem(js.LeastSquares(np.float32(A), np.float32(unit * b)))
    solution = js.solve(problem, js.CondatVu(), stop="change", tol=1e-6)
    assert solution.converged
    assert_allclose(solution.x / unit, np.linalg.lstsq(A, b)[0], atol=1e-3)
