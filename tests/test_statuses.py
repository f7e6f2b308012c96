"""Problems that have no answer, or that are not what they claim, and the figures of a solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(9, 4)), RANDOM.normal(size=9)


def by_code(*functions):
    return js.Problem(js.LeastSquares(js.linear_operator(*functions, like=np.zeros(4)), B), js.L1())


def quadratic(P):
    return js.Problem(js.Quadratic(P, 1.0), js.Box(-1, 1))


INVALID = {
    "not linear": lambda: by_code(lambda x: A @ x - 1e-3),
    "not the adjoint": lambda: by_code(lambda x: A @ x, lambda y: 1.1 * A.T @ y),
    "not symmetric": lambda: quadratic(np.triu(A.T @ A)),
    "not positive semidefinite": lambda: quadratic(
        A.T @ A - 1.1 * np.linalg.eigvalsh(A.T @ A)[0] * np.eye(4)
    ),
}


@pytest.mark.parametrize("fault", INVALID)
def test_a_problem_that_is_not_what_it_claims_is_refused(fault):
    with pytest.raises(ValueError, match=fault):
        js.solve(INVALID[fault](), js.FISTA())


def test_under_vmap_only_the_invalid_member_is_lost():
    singular = np.float32(A[:2].T @ A[:2])
    batch = jax.vmap(lambda P: js.solve(quadratic(P), js.FISTA()))(np.stack([singular, -singular]))
    assert batch.status.tolist() == [js.Status.CONVERGED, js.Status.INVALID]
    assert np.isfinite(batch.x[0]).all() and np.isnan(batch.x[1]).all()


@pytest.mark.slow
def test_an_infeasible_problem_has_no_x_but_keeps_its_state():
    def solve(top):
        return js.solve(
            js.Problem(js.SquaredL2(), js.Box(0, top), [js.Term(js.Equals([3.0]), np.ones((1, 2)))])
        )

    batch = jax.vmap(solve)(jnp.array([1.0, 2.0]))
    assert batch.status.tolist() == [js.Status.INFEASIBLE, js.Status.CONVERGED]
    assert np.isnan(batch.x[0]).all() and np.isnan(batch.objective[0])
    assert np.isfinite(batch.state.x).all()
    assert_allclose(batch.x[1], 1.5)


def test_a_separated_group_has_no_minimiser_until_it_is_penalised():
    X = np.c_[RANDOM.normal(size=(80, 2)), np.arange(80) < 5, np.ones(80)]
    labels = np.where((RANDOM.random(80) < 0.5) | (np.arange(80) < 5), 1.0, -1.0)

    def fit(ridge):
        return js.solve(js.Problem(js.Logistic(labels) @ X, js.SquaredL2(ridge)))

    with pytest.warns(js.ConvergenceWarning, match="UNATTAINED.*no minimiser"):
        fit(0.0)
    x = fit(1e-6).x
    assert_allclose(
        X.T @ (labels / (1 + np.exp(labels * (X @ x)))), 1e-6 * x, rtol=1e-3, atol=1e-12
    )


def test_transport_has_bounded_duals_a_value_and_its_gradient():
    n = 8
    (a, b), cost = np.float32(RANDOM.dirichlet(np.ones(n), 2)), np.float32(RANDOM.random(n * n))
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]

    def value(cost):
        marginals = js.Term(js.Equals(np.r_[a, b]), sums)
        solution = js.solve(js.Problem(js.Linear(cost), js.NonNegative(), [marginals]))
        return solution.objective, solution

    plan, solution = jax.grad(value, has_aux=True)(cost)
    best = scipy.optimize.linprog(cost, A_eq=sums[1:], b_eq=np.r_[a, b][1:])
    assert solution.converged and abs(solution.y[0]).max() < 10
    assert solution.objective == pytest.approx(best.fun, rel=1e-5)
    assert solution.violation < 1e-5 and solution.gap < 1e-4 * best.fun
    assert_allclose(plan, best.x, atol=1e-5)
    assert "objective: " in repr(solution)


def test_the_gap_covers_the_error_of_an_early_stop():
    problem = js.Problem(js.LeastSquares(A, B), js.L1(0.5))
    early, exact = js.solve(problem, js.PDHG(), tol=1e-2), js.solve(problem)
    assert early.objective == pytest.approx(problem.value(early.x))
    assert 0 < early.objective - exact.objective <= early.gap < 0.5 * exact.objective


@pytest.mark.slow
def test_empty_constraints_have_no_dual_and_no_gradient():
    def total(G):
        solution = js.solve(
            js.Problem(js.SquaredL2().shift(B), terms=[js.Term(js.Box(None, 1.0), G)])
        )
        return solution.x.sum(), solution.y[0]

    slope, y = jax.grad(total, has_aux=True)(np.zeros((2, 9)))
    assert not slope.any() and not y.any()


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_overlapping_penalties_both_give_exact_zeros(order):
    g, h = [js.L1(1.0), js.GroupLasso([[0, 1], [2, 3]], 1.0)][::order]
    x = js.solve(js.Problem(js.LeastSquares(np.eye(4), [4.0, 0.5, 1.5, -1.5]), g, [js.Term(h)])).x
    assert x[0] == pytest.approx(2, abs=1e-6) and not x[1:].any()


def test_a_denoiser_s_short_steps_are_not_taken_for_convergence():
    """Smoothing fills a hole in a constant signal with that constant, but slowly."""
    known = abs(np.arange(64) - 32) > 6
    blur = js.Convolution(np.array([1.0, 2, 1]) / 4, 64, "reflect")
    mild = js.Denoiser(lambda x: x + 0.1 * (blur(x) - x))
    solution = js.solve(js.Problem(js.LeastSquares(js.Mask(known), 1.0 * known), mild), tol=1e-4)
    assert_allclose(solution.x, 1, atol=2e-3)
