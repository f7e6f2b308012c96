"""The Newton-type steps that the default takes where a factorisation is affordable."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._driver import launch
from jaxsplit._linear import Banded, Dense, Sparse, Woodbury, banded
from jaxsplit._linear.system import Rows
from jaxsplit._plan import choose

RANDOM = np.random.default_rng(0)
# Correlated features in units from 0.01 to 1000, far from centred.
X = (RANDOM.normal(size=(40, 6)) + RANDOM.normal(size=(40, 1)) + 5) * np.logspace(-2, 3, 6)
Y = X @ (RANDOM.normal(size=6) / np.logspace(-2, 3, 6)) + RANDOM.normal(size=40)
LABELS = np.where(np.median(Y) < Y, 1.0, -1.0)
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def lasso(weight, dtype=float):
    return js.Problem(js.LeastSquares(X.astype(dtype), Y.astype(dtype)), js.L1(weight))


def minimiser(objective, size=6, constraints=lambda x: []):
    x = cp.Variable(size)
    cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(**TIGHT)
    return x.value


def lasso_minimiser(weight):
    return minimiser(lambda x: cp.sum_squares(X @ x - Y) / 2 + weight * cp.norm1(x))


@pytest.mark.parametrize("layout", [Banded, Dense, Woodbury, Sparse])
def test_each_layout_solves_the_normal_equations(layout):
    x = jnp.zeros(9)
    M = np.diff(np.eye(9), 2, axis=0) if layout is Banded else RANDOM.normal(size=(3, 9))
    B = js.Difference(9, order=2) if layout is Banded else js.Matrix(M)
    weight, target = RANDOM.random((2, len(M)))
    ridge, c = 0.1 + RANDOM.random((2, 9))
    solve = layout([Rows.of(B, x, entrywise=True)]).factorise([jnp.array(weight)], jnp.array(ridge))
    d, (misfit,) = solve(jnp.array(c), [jnp.array(target)])
    expected = np.linalg.solve(np.diag(ridge) + M.T * weight @ M, c + M.T @ (weight * target))
    assert_allclose(d, expected, rtol=1e-9)
    assert_allclose(misfit, M @ expected - target, rtol=1e-8)


@pytest.mark.parametrize(("n", "width"), [(1, 1), (3, 4), (12, 1), (12, 8)])
def test_a_banded_solve_is_right_at_both_ends_of_each_matrix_of_a_batch(n, width):
    rng = np.random.default_rng(n)
    halves = np.triu(np.tril(rng.normal(size=(2, n, n)), width))
    matrices, right = halves @ halves.mT + np.eye(n), rng.normal(size=(2, n))

    def solve(N, b):
        return banded.solve(banded.factorise(banded.from_products(lambda x: N @ x, b, width)), b)

    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    assert_allclose(jax.jit(solve)(matrices[0], right[0]), expected[0], rtol=1e-10)
    assert_allclose(jax.jit(jax.vmap(solve))(matrices, right), expected, rtol=1e-10)


def test_a_stiff_trend_filter_takes_few_steps():
    signal = np.cumsum(RANDOM.normal(size=400))
    kinks = js.Term(js.L1(1000.0), js.Difference(400, order=2))
    solution = js.solve(js.Problem(js.SquaredL2().shift(signal), terms=[kinks]))
    best = minimiser(lambda x: cp.sum_squares(x - signal) / 2 + 1000 * cp.norm1(cp.diff(x, 2)), 400)
    assert (solution.method, solution.converged) == ("InteriorPoint", True)
    assert solution.steps < 40
    assert_allclose(solution.x, best, atol=1e-3)


def test_a_poisson_likelihood_given_as_code_does_not_diverge():
    A, counts = np.c_[X, np.ones(40)], RANDOM.poisson(50, 40)
    solution = js.solve(js.Problem(js.Smooth(lambda z: jnp.sum(jnp.exp(z) - counts * z)) @ A))
    assert (solution.method, solution.converged) == ("SemismoothNewton", True)
    assert_allclose(A.T @ np.exp(A @ solution.x), A.T @ counts, rtol=1e-6)


def test_a_distant_start_costs_a_logistic_fit_few_more_steps():
    labels = np.where(np.arange(40) % 5, LABELS, -LABELS)
    problem = js.Problem(js.Logistic(labels) @ X, js.L1(0.1))
    best = minimiser(lambda x: cp.sum(cp.logistic(-cp.multiply(labels, X @ x))) + cp.norm1(x) / 10)
    direction = np.random.default_rng(0).normal(size=6)
    near, *distant = (js.solve(problem, x0=size * direction) for size in (0, 1, 1e3, 1e8))
    for solution in distant:
        assert (solution.method, solution.converged) == ("SemismoothNewton", True)
        assert solution.steps <= 2 * near.steps
        assert_allclose(X @ solution.x, X @ best, atol=1e-3)


@pytest.mark.slow
def test_newton_steps_finish_what_first_order_steps_cannot(monkeypatch):
    monkeypatch.setattr(choose, "_CHEAP", 0)
    quantile = js.Problem(terms=[js.Term(js.Quantile(0.5).shift(Y), X)])
    solution = js.solve(quantile)
    rows = np.c_[X, np.eye(40), -np.eye(40)]
    bounds = [(None, None)] * 6 + [(0, None)] * 80
    median = scipy.optimize.linprog(np.arange(86) >= 6, A_eq=rows, b_eq=Y, bounds=bounds)
    assert solution.methods == ("Adaptive", "InteriorPoint")
    assert (solution.method, solution.converged) == ("InteriorPoint", True)
    assert_allclose(solution.x, median.x[:6], rtol=1e-3)
    assert js.solve(quantile, tol=10.0).method == "Adaptive"


@pytest.mark.slow
def test_both_stages_run_inside_a_batch(monkeypatch):
    monkeypatch.setattr(choose, "_CHEAP", 0)
    quantile = js.Problem(terms=[js.Term(js.Quantile(0.5).shift(Y), X)])
    batch = jax.vmap(lambda tol: js.solve(quantile, tol=tol))(jnp.array([1e-6, 10.0]))
    assert list(batch.method) == ["InteriorPoint", "Adaptive"]
    assert_allclose(batch.x[0], js.solve(quantile).x, rtol=1e-4)


@pytest.mark.slow
def test_a_plain_call_compiles_newton_steps_only_when_it_needs_them(monkeypatch):
    monkeypatch.setattr(choose, "_CHEAP", 0)
    hand_over, traced = launch._hand_over, []
    monkeypatch.setattr(launch, "_hand_over", lambda *args: traced.append(1) or hand_over(*args))
    quantile = js.Problem(terms=[js.Term(js.Quantile(0.3).shift(Y[1:]), X[1:])])
    assert js.solve(quantile, tol=10.0).method == "Adaptive" and not traced
    assert js.solve(quantile).method == "InteriorPoint" and traced


@pytest.mark.slow
def test_a_warm_start_saves_steps():
    first = js.solve(lasso(1.0))
    assert js.solve(lasso(1.0), state=first.state).steps == 0
    near = js.solve(lasso(1.01), state=first.state)
    assert near.converged and near.steps < first.steps
    assert_allclose(near.x, lasso_minimiser(1.01), rtol=1e-3, atol=1e-7)


def test_a_warm_start_with_the_right_active_set_is_exact_in_one_step():
    first = js.solve(lasso(1.0))
    near = js.solve(lasso(1.01), state=first.state)
    active = np.asarray(first.x != 0)
    right = X[:, active].T @ Y - 1.01 * np.sign(first.x[active])
    assert near.steps == 1
    assert_allclose(near.x[active], np.linalg.solve(X[:, active].T @ X[:, active], right), 1e-7)


def test_a_warm_start_finds_the_first_coefficient_of_a_path_in_two_steps():
    slopes = X.T @ Y
    first, top = np.abs(slopes).argmax(), np.abs(slopes).max()
    near = js.solve(lasso(0.9 * top), state=js.solve(lasso(top)).state)
    assert near.converged and near.steps <= 2
    assert np.flatnonzero(near.x).tolist() == [first]
    assert_allclose(near.x[first], 0.1 * slopes[first] / np.sum(X[:, first] ** 2), rtol=1e-7)


@pytest.mark.slow
def test_a_history_holds_the_residuals_that_a_warm_start_does_not_test():
    start = js.solve(lasso(1.0)).state
    plain = js.solve(lasso(30.0), state=start, max_steps=50)
    recorded = js.solve(lasso(30.0), state=start, max_steps=50, history=js.History(every=1))
    assert recorded.steps == plain.steps
    assert_allclose(recorded.x, plain.x, rtol=1e-9)
    with pytest.warns(js.ConvergenceWarning, match="after 0 steps"):
        at_start = js.solve(lasso(30.0), state=start, max_steps=0)
    assert_allclose(recorded.history.residual[0], at_start.residual, rtol=1e-9)


@pytest.mark.parametrize("cheap", [0, np.inf])
def test_a_first_state_is_made_without_compiling_a_step(cheap, monkeypatch):
    monkeypatch.setattr(choose, "_CHEAP", cheap)
    rows = slice(2 + bool(cheap), None)  # A shape of its own, so that it is planned anew.
    problem = js.Problem(terms=[js.Term(js.Quantile(0.4).shift(Y[rows]), X[rows])])
    first = jax.jit(lambda problem: js.solve(problem, max_steps=0)).trace(problem)
    whole = jax.jit(js.solve).trace(problem)
    assert "cholesky" in str(whole.jaxpr) and "cholesky" not in str(first.jaxpr)
    assert jax.tree.flatten(first.out_info) == jax.tree.flatten(whole.out_info)


def test_the_state_of_a_problem_without_bounds_has_no_empty_array():
    solution = js.solve(js.Problem(js.LeastSquares(X, Y)))
    assert solution.method == "InteriorPoint"
    assert all(leaf.size for leaf in jax.tree.leaves(solution.state))
    assert_allclose(solution.x, np.linalg.lstsq(X, Y)[0], rtol=1e-5)


@pytest.mark.slow
def test_a_warm_start_recovers_from_a_wrong_active_set():
    def quantile(level):
        return js.Problem(terms=[js.Term(js.Quantile(level).shift(Y), X)])

    levels, start = jnp.array([0.1, 0.1001, 0.5, 0.9]), js.solve(quantile(0.1)).state
    warm = jax.vmap(lambda level: js.solve(quantile(level), state=start))(levels)
    assert warm.converged.all()
    for level, x in zip(levels, warm.x, strict=True):
        problem = quantile(level)
        assert_allclose(problem.value(x), problem.value(js.solve(problem).x), rtol=1e-6)


@pytest.mark.slow
def test_float32_callers_are_served_under_every_transformation():
    def fitted(weight):
        solution = js.solve(lasso(weight, np.float32))
        return jnp.sum(X.astype(np.float32) @ solution.x), solution

    with jax.enable_x64(False):
        run = jax.vmap(jax.jit(jax.grad(fitted, has_aux=True)))
        slopes, solutions = jax.device_get(run(jnp.array([1.0, 20.0])))
    assert solutions.x.dtype == np.float32 and solutions.converged.all()
    for weight, slope, x in zip([1.0, 20.0], slopes, solutions.x, strict=True):
        assert_allclose(X @ x, X @ lasso_minimiser(weight), atol=1e-2)
        change = lasso_minimiser(weight + 1e-3) - lasso_minimiser(weight - 1e-3)
        assert slope == pytest.approx(np.sum(X @ change) / 2e-3, rel=1e-2)


@pytest.mark.slow
def test_a_solve_that_rounding_keeps_from_the_optimum_says_so_soon():
    # Float32 cannot hold a line this steep straight enough for so large a weight.
    signal = np.float32(1e4 * np.linspace(1, 2, 200) + RANDOM.normal(size=200))
    kinks = js.Term(js.L1(1e4), js.Difference(200, order=2))
    with pytest.warns(js.ConvergenceWarning, match="STALLED.*Float64"):
        solution = js.solve(js.Problem(js.SquaredL2().shift(signal), terms=[kinks]))
    assert solution.status == js.Status.STALLED and solution.steps < 200


P = X.T @ X / 40
LIMITS = RANDOM.normal(size=(4, 6)) * np.logspace(-2, 3, 6)
FAMILIES = {
    "lasso": (lasso, lasso_minimiser),
    "SVM": (
        lambda c: js.Problem(js.SquaredL2(c), terms=[js.Term(js.Hinge(LABELS), X)]),
        lambda c: minimiser(
            lambda x: c * cp.sum_squares(x) / 2 + cp.sum(cp.pos(1 - cp.multiply(LABELS, X @ x)))
        ),
    ),
    "QP": (
        lambda t: js.Problem(js.Quadratic(P, -X.T @ Y), terms=[js.Term(js.Box(-t, t), LIMITS)]),
        lambda t: minimiser(
            lambda x: cp.sum_squares(X @ x) / 80 - X.T @ Y @ x,
            constraints=lambda x: [cp.abs(LIMITS @ x) <= t],
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_on_unstandardised_data(name):
    problem, reference = FAMILIES[name]
    slope = jax.grad(lambda t: jnp.sum((X @ js.solve(problem(t)).x - Y) ** 2))(2.0)
    above, below = (np.sum((X @ reference(t) - Y) ** 2) for t in (2.001, 1.999))
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-4)


def test_the_line_search_comes_back_from_far_beyond_a_kink():
    """Both parts are linear at 0, so the first Newton step is far too long."""
    centre, labels = np.array([50.0, -30.0, 80.0]), np.array([1.0, -1.0, 1.0])
    problem = js.Problem(js.Logistic(labels).shift(centre), js.L1(0.01).shift(-centre))
    solution = js.solve(problem)
    assert solution.converged
    # The loss has a slope of 0.01 at a margin of log 99.
    assert_allclose(solution.x, centre + np.log(99) * labels, atol=1e-3)


@pytest.mark.slow
def test_a_sparse_point_on_a_hyperplane_converges_in_float32():
    weights, normal = np.float32([0.3, 7.1, 2.3, 0.9]), np.float32([1.1, 0.7, -0.6, 1.3])
    plane = js.Term(js.Hyperplane(normal, 1.3), js.Diagonal(weights))
    ball = js.Term(js.L2Ball(9.0))
    solution = js.solve(js.Problem(g=js.L1(), terms=[plane, ball]))
    assert solution.converged
    assert_allclose(solution.x, [0, 1.3 / (7.1 * 0.7), 0, 0], atol=1e-5)


def opaque(h):
    return js.Proximable(lambda z: h(z), lambda z, step: h.prox(z, step))


@pytest.mark.slow
def test_a_user_s_loss_without_a_minimiser_gets_a_usable_scale():
    """Its prox grows only as the logarithm of the step."""
    weights, labels = np.array([0.5, 2.0, 4.0]), np.array([1.0, -1.0, 1.0])
    loss = js.Term(opaque(js.Logistic(labels)), js.Diagonal(weights))
    solution = js.solve(js.Problem(g=js.L1(0.1), terms=[loss]))
    assert solution.converged
    assert_allclose(solution.x, labels * np.log(weights / 0.1 - 1) / weights, atol=1e-4)


@pytest.mark.slow
def test_a_start_at_which_the_derivative_of_a_prox_is_wrong():
    def shrink(z, step):
        return jnp.where(z == 0, 1e3 * z, js.L1().prox(z, step))

    f = js.SquaredL2().shift(np.array([3.0, -0.5])) @ np.eye(2)
    l1 = js.Proximable(lambda z: jnp.sum(jnp.abs(z)), shrink)
    solution = js.solve(js.Problem(f, terms=[js.Term(l1, np.eye(2))]))
    assert solution.converged
    assert_allclose(solution.x, [2, 0], atol=1e-5)
