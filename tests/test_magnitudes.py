"""The answer is the same when x, or the objective, is measured in a very large or small unit."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

N = 8
rng = np.random.default_rng(0)
B = np.repeat([1.0, 3.0], N // 2) + 0.2 * rng.normal(size=N)
A = rng.random((5, N))
LABELS = np.array([1.0, -1.0, 1.0, 1.0, -1.0])
u = cp.Variable(N)


def tv(unit, weight):
    return js.Term(js.L1(0.5 * weight / unit), js.Gradient(N))


def squares(unit, weight, cast):
    return js.Problem(
        js.SquaredL2(weight / unit / unit).shift(unit * cast(B)), terms=[tv(unit, weight)]
    )


def own_squares(unit, weight, cast):
    f = js.Smooth(lambda x: weight * jnp.sum((x / unit - cast(B)) ** 2) / 2)
    return js.Problem(f, terms=[tv(unit, weight)])


def counts(unit, weight, cast):
    fit = js.KullbackLeibler(unit * cast(B), weight=weight / unit)
    return js.Problem(terms=[js.Term(fit), tv(unit, weight)])


def barrier(unit, weight, cast):
    return squares(unit, weight, cast)._replace(terms=[js.Term(js.LogBarrier(weight), cast(A))])


def logistic(unit, weight, cast):
    return js.Problem(
        js.Logistic(cast(LABELS), weight) @ (cast(A) / unit), js.L2(0.1 * weight / unit)
    )


def linear(unit, weight, cast):
    """Every set holds 0, so only their bounds tell the size of x."""
    rows = js.Term(js.Box(upper=2 * unit), cast(A))
    return js.Problem(js.Linear(-weight / unit * cast(B)), js.Box(0 * unit, unit), [rows])


MODELS = {
    squares: (cp.sum_squares(u - B) / 2 + cp.tv(u) / 2, []),
    own_squares: (cp.sum_squares(u - B) / 2 + cp.tv(u) / 2, []),
    counts: (cp.sum(cp.kl_div(B, u)) + cp.tv(u) / 2, []),
    barrier: (cp.sum_squares(u - B) / 2 - cp.sum(cp.log(A @ u)), []),
    logistic: (cp.sum(cp.logistic(-cp.multiply(LABELS, A @ u))) + 0.1 * cp.norm(u), []),
    linear: (-B @ u, [u >= 0, u <= 1, A @ u <= 2]),
}
# The unit of x, and the factor on the objective.
MAGNITUDES = {
    np.float32: [(1e-9, 1), (1e-6, 1), (1e6, 1), (1e9, 1), (1, 1e-12), (1, 1e6), (1, 1e12)],
    np.float64: [(1e-30, 1), (1e13, 1), (1e30, 1), (1, 1e-40), (1, 1e40), (1e20, 1e40)],
}
# Here a square or a step leaves the range of the dtype, so a solve may give up.
EXTREMES = {
    np.float32: [(1e-25, 1e-25), (1e-18, 1e-12), (1e-12, 1e18), (1e12, 1), (1, 1e-28), (1, 1e28)],
    np.float64: [(1e-200, 1e-200), (1e-90, 1e-90), (1e60, 1), (1e90, 1), (1, 1e-250), (1, 1e250)],
}
GIVING_UP = js.Status.STALLED, js.Status.NONFINITE, js.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("dtype", "method"),
    [(np.float32, js.Adaptive()), pytest.param(np.float64, None, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("build", MODELS)
def test_the_answer_follows_the_unit(build, dtype, method):
    objective, constraints = MODELS[build]
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    @jax.jit
    def solve(unit, weight):
        return js.solve(build(unit, weight, dtype), method, x0=np.zeros(N, dtype))

    for unit, weight in MAGNITUDES[dtype] + EXTREMES[dtype]:
        solution = solve(dtype(unit), dtype(weight))
        if (unit, weight) in EXTREMES[dtype] and solution.status in GIVING_UP:
            continue
        assert solution.converged, (unit, weight)
        assert_allclose(solution.x / unit, u.value, atol=5e-3, err_msg=f"{unit}, {weight}")


def test_data_whose_squares_underflow_stall_at_once_and_the_warning_says_to_scale():
    data = np.float32(1e-22 * B)
    problem = js.Problem(js.SquaredL2().shift(data), terms=[js.Term(js.L1(5e-23), js.Gradient(N))])
    with pytest.warns(js.ConvergenceWarning, match="scale the data"):
        solution = js.solve(problem, js.Adaptive())
    assert solution.status == js.Status.STALLED
    assert solution.steps <= 100


def test_a_negligible_part_does_not_stall_a_solve():
    pull = js.Term(js.L1(1e-30).shift(np.float32(1e-25 * B)), np.float32(np.eye(N)))
    solve = jax.jit(js.solve)
    for data in np.float32(B + np.random.default_rng(0).normal(size=(10, N))):
        solution = solve(js.Problem(js.SquaredL2().shift(data), terms=[pull]), js.Adaptive())
        assert solution.converged
        assert_allclose(solution.x, data, atol=1e-3)


@pytest.mark.parametrize(("dtype", "upper"), [(np.float32, 1e7), (np.float64, 1e14)])
def test_a_distant_bound_is_still_a_bound(dtype, upper):
    rows = js.Term(js.Box(dtype(1), dtype(upper)), js.Difference(2))
    problem = js.Problem(js.Linear(dtype([1, -1])), terms=[rows])
    solution = jax.jit(lambda: js.solve(problem, js.Adaptive(), max_steps=2000))()
    assert solution.status != js.Status.UNBOUNDED
    if solution.converged:
        assert solution.x[1] - solution.x[0] == pytest.approx(upper, rel=1e-4)


def test_bounds_that_stand_for_infinity_do_not_set_the_scale():
    f = js.SquaredL2() + js.Linear(-B)
    solution = js.solve(js.Problem(f, js.Box(-1e20, 1e20)))
    assert solution.converged
    assert_allclose(solution.x, B, atol=1e-5)


@pytest.mark.parametrize("method", [None, js.Adaptive()])
@pytest.mark.parametrize(("seed", "excesses"), [(0, [1e-3, 3e-4]), (41, [1e-3]), (51, [1e-3])])
def test_a_slight_slope_that_x_follows_far_is_unbounded(seed, excesses, method):
    """The cost of the first row exceeds its penalty by a thousandth or less."""
    M = np.random.default_rng(seed).normal(size=(6, 6)) + 2 * np.eye(6)
    penalty = js.Term(js.L1().shift(np.float32(B[:6])), np.float32(M))
    for excess in excesses:
        cost = js.Linear(np.float32(M.T @ [1 + excess, 0.5, -0.3, 0.1, 0.7, -0.9]))
        solution = jax.jit(js.solve)(js.Problem(cost, terms=[penalty]), method)
        assert solution.status == js.Status.UNBOUNDED


def test_a_very_distant_start_is_not_taken_for_an_exact_fit():
    problem = js.Problem(terms=[js.Term(js.L1().shift(A @ B), A)])
    solution = jax.jit(lambda x0: js.solve(problem, js.Adaptive(), x0=x0, max_steps=0))(1e30 * B)
    assert not solution.converged


@pytest.mark.slow
def test_the_rounding_of_a_projection_is_not_the_size_of_the_data():
    """The ball holds 0, but its projection goes through an SVD."""
    cost, centre = A[:3, :3], 0.1 * A[2:, 3:6]
    ball = js.Term(js.SpectralBall().shift(centre))
    solution = js.solve(js.Problem(js.Smooth(lambda x: jnp.sum(cost * x)), terms=[ball]))
    left, _, right = np.linalg.svd(cost)
    assert solution.converged
    assert_allclose(solution.x, centre - left @ right, atol=1e-3)
