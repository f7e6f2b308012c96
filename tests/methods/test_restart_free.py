"""The inner loop beside a very costly operator."""

import cvxpy
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import ct
from jaxsplit._form.standard import standardise
from jaxsplit._plan import choose
from jaxsplit.ct.paper import scan

N, VIEWS = 8, 48
RANDOM = np.random.default_rng(0)
A = ct.ParallelBeam((N, N), np.linspace(0, np.pi, VIEWS, endpoint=False), 12)
D = js.Gradient((N, N))
MATRIX, TRUTH = A.to_scipy(), np.asarray(ct.shepp_logan(N))
DATA = (MATRIX @ TRUTH.ravel()).reshape(VIEWS, 12) + 0.1 * RANDOM.normal(size=(VIEWS, 12))


def tv(weight=0.5, data=DATA, A=A):
    return js.Problem(js.LeastSquares(A, data), js.NonNegative(), [js.Term(js.L1(weight), D)])


def reference(weight=0.5, extra=lambda x: 0):
    x = cvxpy.Variable((N, N), nonneg=True)
    misfit = cvxpy.sum_squares(MATRIX @ cvxpy.vec(x, order="C") - DATA.ravel()) / 2
    variation = sum(cvxpy.sum(cvxpy.abs(cvxpy.diff(x, axis=axis))) for axis in (0, 1))
    problem = cvxpy.Problem(cvxpy.Minimize(misfit + weight * variation + extra(x)))
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def schedule(problem):
    x = np.zeros((N, N))
    plan = choose.adaptive_plan(standardise(problem, x), x)
    return (plan.costly, plan.inner_steps, plan.restarts) if plan.inner_steps else None


def solve(problem, **options):
    return js.solve(problem, js.Adaptive(), tol=1e-8, **options)


def test_only_a_costly_smooth_loss_beside_cheap_terms_gets_one():
    assert schedule(tv()) == ((True, False), 6, False)
    assert schedule(ct.piccs(A, DATA, TRUTH, 1.0, 1.0, weights=np.ones(DATA.shape))) is not None
    assert schedule(tv()._replace(f=js.Huber(1.0).shift(DATA) @ A)) is not None
    assert schedule(tv(data=DATA[:4], A=ct.ParallelBeam((N, N), [0, 1, 2, 3], 12))) is None
    assert schedule(js.Problem(js.LeastSquares(A, DATA), js.NonNegative())) is None
    assert schedule(ct.constrained_tv(A, DATA)) is None


@pytest.mark.slow
def test_solves_and_goes_on_at_another_weight():
    first = solve(tv())
    assert first.converged and not first.state.plan.restarts
    assert_allclose(first.x, reference(), atol=1e-5)
    second = solve(tv(4.0), state=first.state)
    assert second.converged and np.min(second.x) >= 0
    assert_allclose(second.x, reference(4.0), atol=1e-5)


def test_units_change_no_iterate():
    plain, scaled = solve(tv()), solve(tv(512.0, 1024 * DATA))
    assert plain.steps == scaled.steps
    assert_allclose(scaled.x / 1024, plain.x, atol=1e-9)


@pytest.mark.slow
def test_one_inner_step_converges_beside_a_gradient_and_a_constraint(monkeypatch):
    monkeypatch.setattr(choose, "_RESTART_FREE", choose._RESTART_FREE._replace(most_steps=1))
    smooth = js.Smooth(lambda x: 3 * ((x - 0.5) ** 2).sum(), lipschitz=6.0)
    terms = [js.Term(js.L1(0.5), D), js.Term(js.Box(-0.2, 0.2), js.Gradient((N, N), axes=(0,)))]
    solution = solve(js.Problem(js.LeastSquares(A, DATA) + smooth, js.NonNegative(), terms))

    def extra(x):
        bounded = cvxpy.transforms.indicator([cvxpy.abs(cvxpy.diff(x, axis=0)) <= 0.2])
        return 3 * cvxpy.sum_squares(x - 0.5) + bounded

    assert solution.converged and not solution.state.plan.restarts
    assert_allclose(solution.x, reference(extra=extra), atol=1e-5)


@pytest.mark.slow
def test_derivative_in_the_weight():
    slope = jax.grad(lambda weight: (TRUTH * solve(tv(weight)).x).sum())(0.5)
    expected = np.vdot(TRUTH, reference(0.501) - reference(0.499)) / 0.002
    assert slope == pytest.approx(expected, rel=1e-2)


@pytest.mark.filterwarnings("ignore:The solve")
@pytest.mark.slow
def test_constraints_that_cannot_hold_are_infeasible():
    bounds = js.Box(0.0, 1.0)
    problem = js.Problem(js.LeastSquares(A, DATA), bounds, [js.Term(js.Box(2.0, 3.0), D)])
    solution = solve(problem, max_steps=1000)
    assert not solution.state.plan.restarts
    assert solution.status == js.Status.INFEASIBLE


@pytest.mark.parametrize("seed", [0, 1, 6, 7])
@pytest.mark.slow
def test_weights_do_not_keep_the_iterates_circling_the_solution(seed):
    problem = scan.simulate(scan.projector(36), seed=seed).problem()
    assert js.solve(problem, js.Adaptive(), max_steps=1000).converged


@pytest.mark.parametrize("noise", [0.05, 1.0])
@pytest.mark.slow
def test_dense_scan_is_near_its_minimiser_after_a_few_projections(noise):
    dense = ct.ParallelBeam((48, 48), np.linspace(0, np.pi, 60, endpoint=False), 48)
    data = dense(ct.shepp_logan(48)) + noise * np.random.default_rng(0).normal(size=(60, 48))
    problem, x0 = ct.piccs(dense, data, None, 0.0, 3 * noise, isotropic=True), ct.fbp(dense, data)
    early, best = (
        js.solve(problem, js.Adaptive(), x0=x0, tol=0, max_steps=steps).x for steps in (20, 400)
    )
    assert np.linalg.norm(early - best) < 0.01 * np.linalg.norm(best)
