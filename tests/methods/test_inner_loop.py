import cvxpy
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._form.prepare import prepare
from jaxsplit._form.standard import standardise
from jaxsplit._plan import choose

pytestmark = pytest.mark.cpu

ROWS, N = 150, 160
RANDOM = np.random.default_rng(0)
A, TRUTH = RANDOM.normal(size=(ROWS, N)), np.repeat([0, 2.0, 0, -1, 0, 0, 1, 0], N // 8)
DATA, D = A @ TRUTH + RANDOM.normal(size=ROWS), js.Gradient(N)


def fused(weight=20.0, A=A, data=DATA):
    return js.Problem(js.LeastSquares(A, data), js.L1(3.0), [js.Term(js.L1(weight), D)])


def reference(weight=20.0, A=A):
    x = cvxpy.Variable(N)
    penalty = 3 * cvxpy.norm1(x) + weight * cvxpy.norm1(cvxpy.diff(x))
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A @ x - DATA) / 2 + penalty))
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def schedule(problem):
    plan = choose.adaptive_plan(standardise(problem, TRUTH), TRUTH)
    return (plan.costly, plan.inner_steps, plan.restarts) if plan.inner_steps else None


def solve(problem, tol=1e-8, **options):
    return js.solve(problem, js.Adaptive(), tol=tol, **options)


def test_only_a_smooth_loss_of_a_large_matrix_beside_cheap_terms_gets_one():
    assert schedule(fused()) == ((True, False), 5, True)
    assert schedule(fused()._replace(f=js.Huber(1.0).shift(DATA) @ js.Matrix(A))) is not None
    assert schedule(fused(A=A[:50], data=DATA[:50])) is None
    assert schedule(js.Problem(js.LeastSquares(A, DATA), js.L1())) is None
    assert schedule(js.Problem(terms=[js.Term(js.L1(), A), js.Term(js.L1(), D)])) is None


def test_a_sparse_matrix_has_one_schedule_before_and_after_it_is_prepared():
    problem = fused(A=scipy.sparse.csr_array(A))
    assert schedule(problem) == schedule(prepare(problem, None)[0]) is not None


@pytest.mark.slow
def test_solves_with_exact_zeros_and_goes_on_at_another_weight():
    first, expected = solve(fused()), reference()
    assert first.converged and first.state.plan.inner_steps
    assert_allclose(first.x, expected, atol=1e-6)
    assert np.mean(first.x[np.abs(expected) < 1e-8] == 0) > 0.9
    second = solve(fused(60.0), state=first.state)
    assert second.converged and second.state.plan.inner_steps
    assert_allclose(second.x, reference(60.0), atol=1e-6)


@pytest.mark.slow
def test_takes_far_fewer_products_than_a_solve_without_one(monkeypatch):
    looped = solve(fused())
    monkeypatch.setattr(choose, "_LAUNCH", np.inf)
    plain = solve(fused()._replace(terms=tuple(fused().terms)))  # Another form is planned anew.
    assert plain.converged and not plain.state.plan.inner_steps
    assert looped.steps < plain.steps / 2
    assert_allclose(plain.x, looped.x, atol=1e-6)


def test_uncentred_columns_of_unlike_sizes():
    raw = (A + 1) * 10 ** np.linspace(-1, 1, N)
    solution = solve(fused(A=raw))
    assert solution.converged
    assert_allclose(solution.x, reference(A=raw), atol=1e-5)


def test_a_checkpoint_goes_on_as_if_it_had_never_stopped(tmp_path):
    js.save_state(tmp_path / "run", solve(fused(), tol=0, max_steps=40))
    resumed = solve(fused(), tol=0, max_steps=20, state=js.load_state(tmp_path / "run").state)
    assert_allclose(resumed.x, solve(fused(), tol=0, max_steps=60).x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [js.Implicit(), js.Unrolled()], ids=["implicit", "unrolled"])
def test_derivative_in_the_weight(adjoint):
    slope = jax.grad(lambda w: TRUTH @ solve(fused(w), max_steps=400, adjoint=adjoint).x)(20.0)
    expected = TRUTH @ (reference(20.001) - reference(19.999)) / 0.002
    assert slope == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_batch_of_weights_in_float32():
    single = A.astype(np.float32), DATA.astype(np.float32)
    batch = jax.vmap(lambda w: solve(fused(w, *single), tol=None))(np.float32([20, 60]))
    assert batch.x.dtype == np.float32 and np.all(batch.converged)
    assert_allclose(batch.x, [reference(), reference(60.0)], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solve")
def test_constraints_that_cannot_hold_are_infeasible():
    problem = js.Problem(js.LeastSquares(A, DATA), js.Box(0.0, 1.0), [js.Term(js.Box(2.0, 3.0), D)])
    solution = solve(problem, max_steps=1000)
    assert solution.state.plan.inner_steps and solution.status == js.Status.INFEASIBLE
