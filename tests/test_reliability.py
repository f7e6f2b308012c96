"""With default settings, CONVERGED means right, whatever the scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import ct
from jaxsplit._form.standard import standardise
from jaxsplit._optimality.certificates import is_infeasible
from jaxsplit._optimality.residual import Candidate
from jaxsplit._optimality.scales import measure
from tests.random_problems import N, random_problem


@pytest.mark.slow
@pytest.mark.parametrize("form", range(25))
def test_random_problems_match_cvxpy(form):
    for seed in range(8):
        twins = random_problem(form, seed)
        best = twins.model.solve(solver="CLARABEL")
        if best == -np.inf:
            with pytest.warns(js.ConvergenceWarning, match="UNBOUNDED"):
                js.solve(twins.problem, x0=np.zeros(N))
            continue
        solution = js.solve(twins.problem, x0=np.zeros(N))
        value, violation = twins.at(solution.x)
        assert solution.converged
        assert value == pytest.approx(best, rel=1e-4, abs=1e-7)
        assert violation < 1e-4


@jax.jit
def rescaled(data, operator, objective):
    rng = np.random.default_rng(1)
    A = rng.random((60, 100)) * (rng.random((60, 100)) < 0.2)
    b = A @ np.repeat(rng.random(10), 10) + 0.05 * rng.normal(size=60)
    A, top = js.Matrix(A, (10, 10)), js.Matrix(A[:5], (10, 10))
    tv = js.Term(js.L21(objective * data * 0.1 / operator), operator * js.Gradient((10, 10)))
    limit = js.Term(js.Box(upper=data * 4.0, lower=0.0), top)
    solution = js.solve(
        js.Problem(objective * js.LeastSquares(A, data * b), js.NonNegative(), [tv, limit])
    )
    return solution.x / data, solution.steps, solution.converged


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("which", range(3))
@pytest.mark.slow
def test_scaling_changes_neither_the_answer_nor_the_steps(which, factor):
    x, steps, _ = rescaled(1.0, 1.0, 1.0)
    scaled_x, scaled_steps, converged = rescaled(*(factor if i == which else 1.0 for i in range(3)))
    assert converged
    assert scaled_steps == pytest.approx(int(steps), rel=0.1)
    np.testing.assert_allclose(scaled_x, x, atol=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2])
def test_a_small_gradient_does_not_hide_a_large_misfit(noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 40)) * np.logspace(-3, 3, 40)
    b = A @ (100 + rng.normal(size=40)) + noise * rng.normal(size=60)
    least = np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)
    solution = js.solve(js.Problem(js.LeastSquares(A, b)))
    assert solution.converged
    assert np.linalg.norm(A @ solution.x - b) <= max(1.00005 * least, 2e-9 * np.linalg.norm(b))


@pytest.mark.parametrize("uneven", [np.logspace(0, 3, 40), np.logspace(0, 2, 60)[:, None]])
def test_rounding_excuses_nothing_while_the_objective_falls(uneven):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(60, 40)) * uneven).astype(np.float32)
    b = (A @ rng.normal(size=40) + 0.1 * rng.normal(size=60)).astype(np.float32)
    solution = js.solve(js.Problem(js.LeastSquares(A, b)))
    A, b = A.astype(float), b.astype(float)
    assert solution.converged
    assert np.sum((A @ np.asarray(solution.x) - b) ** 2) < 1.0001 * np.linalg.lstsq(A, b)[1]


@pytest.mark.slow
def test_a_large_force_on_one_unknown_does_not_hide_the_wrong_duals_of_others():
    """In the unit that a tiny weight gives its unknown, TV pulls 1e10 times harder."""
    index, b = np.arange(16), np.random.default_rng(0).standard_normal(16).cumsum()
    weights = (index % 3 > 0) * np.geomspace(1e-20, 3, 16) ** (index % 2)
    tv = js.Term(js.L1(0.1), js.Gradient(16))
    problem = js.Problem(js.LeastSquares(js.Diagonal(weights), weights * b), terms=[tv])
    exact = js.solve(js.Problem(js.SquaredL2(weights**2).shift(b), terms=[tv]), tol=1e-10)
    solution = js.solve(problem, js.Adaptive())
    np.testing.assert_allclose(problem.value(solution.x), problem.value(exact.x), rtol=1e-6)


@pytest.mark.slow
def test_a_residual_that_rises_after_a_restart_is_not_taken_for_a_stall():
    A = ct.ParallelBeam((64, 64), np.linspace(0, np.pi, 24, endpoint=False), bins=64)
    data = np.float32(A(ct.shepp_logan(64)) + 0.5 * np.random.default_rng(0).normal(size=(24, 64)))

    def problem_at(weight):
        tv = js.Term(js.L21(weight), js.Gradient((64, 64)))
        return js.Problem(js.LeastSquares(A, data), js.NonNegative(), [tv])

    path = js.solve_path(problem_at, np.geomspace(30, 3, 4, dtype=np.float32))
    assert path.converged.all()


@pytest.mark.slow
def test_a_weight_below_the_rounding_of_float32_is_like_none():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 12)).astype(np.float32), rng.normal(size=20).astype(np.float32)
    solve = jax.vmap(lambda weight: js.solve(js.Problem(js.LeastSquares(A, b), js.L1(weight))))
    sweep = solve(np.array([0, 1e-7, 1e-6, 1e-5], np.float32))
    assert sweep.converged.all()
    np.testing.assert_allclose(sweep.x - np.linalg.lstsq(A, b)[0], 0, atol=1e-4)


def photon_counts():
    image = 50 * np.asarray(ct.shepp_logan(48)) + 5
    blur = js.Convolution(np.full((5, 5), 1 / 25), image.shape, "periodic")
    counts = np.random.default_rng(0).poisson(blur(image))
    tv = js.Term(js.L21(0.05), js.Gradient(image.shape))
    return js.Problem(g=js.NonNegative(), terms=[js.Term(js.KullbackLeibler(counts), blur), tv])


@pytest.mark.slow
def test_a_solve_stops_soon_after_the_objective_has_settled():
    problem = photon_counts()
    solution = js.solve(problem, history=js.History(every=20))
    gaps = solution.history.objective / problem.value(js.solve(problem, tol=1e-9).x) - 1
    assert solution.converged
    assert gaps[-1] < 1e-6
    assert solution.steps < 5 * solution.history.steps[np.argmax(gaps < 1e-6)]


@pytest.mark.slow
def test_late_changes_of_the_steps_depend_on_neither_tol_nor_a_pause():
    problem = photon_counts()
    whole, state = js.solve(problem), None
    for _ in range(whole.steps // 20):
        state = js.solve(problem, state=state, tol=0, max_steps=20).state
    np.testing.assert_allclose(state.x, whole.x, rtol=1e-11)


@pytest.mark.slow
def test_the_weights_do_not_fall_where_a_gradient_step_limits_x():
    rng, shape = np.random.default_rng(0), (32, 32)
    blur = js.Convolution(np.ones((5, 5)) / 25, shape)
    b = blur(ct.shepp_logan(32)) + 0.01 * rng.standard_normal(shape)
    terms = [js.Term(js.L21(3e-4), js.Gradient(shape))]
    smooth = js.Smooth(lambda x: ((blur(x) - b) ** 2).sum() / 2, lipschitz=1.0)
    problem = js.Problem(smooth, terms=terms)
    solution = js.solve(problem, js.Adaptive(), max_steps=10_000)
    exact = js.solve(js.Problem(js.LeastSquares(blur, b), terms=terms), tol=1e-8)
    assert solution.converged
    np.testing.assert_allclose(problem.value(solution.x), problem.value(exact.x), rtol=1e-6)


@pytest.mark.slow
def test_the_weights_stay_down_once_the_duals_have_passed():
    A = ct.ParallelBeam((64, 64), np.linspace(0, np.pi, 16, endpoint=False), 64)
    readings = A(ct.shepp_logan(64)) + np.random.default_rng(1).normal(0, 0.1, (16, 64))
    problem = ct.piccs(A, readings, None, 0.0, 0.5, isotropic=True)
    solution = js.solve(problem, history=js.History(every=20))
    gaps = solution.history.objective / problem.value(js.solve(problem, tol=1e-8).x) - 1
    assert solution.converged
    assert solution.steps < 3 * solution.history.steps[np.argmax(gaps < 1e-6)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"history": js.History(every=4)}, {"adjoint": js.Unrolled()}],
    ids=["plain", "history", "unrolled"],
)
def test_the_early_restarts_fall_on_the_same_steps_in_every_loop(options):
    problem, method = photon_counts(), js.Adaptive()
    state, step = method.init(problem), jax.jit(method.step)
    for _ in range(23):
        state = step(problem, state)
    solution = js.solve(problem, method, tol=0, max_steps=23, **options)
    np.testing.assert_allclose(solution.x, state.x, rtol=1e-10)


def test_rounding_in_a_prox_is_no_proof_of_infeasibility():
    """The entropy's duals point into its domain wherever Bx exceeds 1/e."""
    rng = np.random.default_rng(0)
    problem = js.Problem(js.SquaredL2(), terms=[js.Term(js.NegativeEntropy(), rng.random((6, 4)))])

    @jax.jit
    def claims(x, y):
        form = standardise(problem, x)
        return is_infeasible(form, measure(form, x), Candidate.of(form, x, [y]), 2.0**-52)

    assert not any(claims(1 + rng.random(4), 1 + rng.random(6)) for _ in range(50))


@pytest.mark.parametrize("method", [None, js.FISTA(restart=True)])
def test_a_steep_exponential_at_the_origin_does_not_loosen_the_test(method):
    """Rates of a rare event in two large populations, with the loss written by hand."""
    counts, people = np.float32([12, 30]), np.float32([1e9, 4e9])
    loss = js.Smooth(lambda x: jnp.sum(people * jnp.exp(x) - counts * (x + jnp.log(people))))
    solution = js.solve(js.Problem(loss), method, x0=np.zeros(2, np.float32))
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.log(counts / people), atol=2e-3)


def test_a_user_s_exponential_loss_is_not_scaled_by_its_slope_far_away():
    counts, offset = np.array([2.0, 5.0, 3.0]), np.array([40.0, 0.0, 0.0])
    loss = js.PoissonLoss(counts).shift(offset)
    g = js.Proximable(lambda x: loss(x), lambda x, step: loss.prox(x, step))
    ball = js.Term(js.L2Ball(1e4), js.Diagonal([100.0, 1.0, 1.0]))
    solution = js.solve(js.Problem(g=g, terms=[ball]), js.Adaptive())
    assert solution.converged
    np.testing.assert_allclose(solution.x, offset + np.log(counts), atol=1e-2)
