"""Derivatives of a solve, against closed forms and central differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import jaxsplit as js
from jaxsplit import ct

rng = np.random.default_rng(0)
A = rng.normal(size=(14, 8))
B = A @ np.array([0, 0, 1.5, 1.5, 1.5, -1, 0, 0.7]) + 0.3 * rng.normal(size=14)
IMAGE = np.kron(rng.random((2, 2)), np.ones((4, 4))) + 0.1 * rng.normal(size=(8, 8))
D = js.Gradient((8, 8))
PATTERN = np.argwhere(np.abs(A) > 0.5)


def score(x):
    """A generic real function of the solution."""
    return jnp.sum(jnp.sin(1 + jnp.abs(x + 2j).ravel() * jnp.arange(x.size) / x.size))


def assert_matches_differences(fun, theta, rtol, step=1e-5, **for_differences):
    direction = jax.tree.map(lambda a: np.random.default_rng(1).normal(size=np.shape(a)), theta)
    both = jax.jit(jax.value_and_grad(fun))
    at = lambda t: jax.tree.map(lambda a, d: a + t * d, theta, direction)  # noqa: E731
    above, below = (both(at(t), **for_differences)[0] for t in (step, -step))
    expected = float(above - below) / (2 * step)
    assert abs(expected) > 1e-4
    assert float(optax.tree.vdot(both(at(0.0))[1], direction)) == pytest.approx(expected, rel=rtol)


def lasso(weight):
    return js.Problem(js.LeastSquares(A, B), js.L1(weight))


def denoising(b, tv, weight):
    return js.Problem(js.SquaredL2().shift(b), terms=[js.Term(tv(weight), D)])


CASES = {
    "lasso: matrix, data, weight": (
        lambda M, b, w: js.Problem(js.LeastSquares(M, b), js.L1(w)),
        (A, B, 2.0),
    ),
    "anisotropic TV: data, weight map": (
        lambda b, w: denoising(b, js.L1, w),
        (IMAGE, 0.03 + 0.05 * rng.random((2, 8, 8))),
    ),
    "isotropic TV: data, weight": (lambda b, w: denoising(b, js.L21, w), (IMAGE, 0.03)),
    "prior, merged weights, bounds": (
        lambda prior, v, w, top: js.Problem(
            js.LeastSquares(A, B),
            js.Box(-0.5, top),
            [js.Term(js.L1(v).shift(prior)), js.Term(js.L1(w))],
        ),
        (rng.normal(size=8), 2.0, 1.0, 1.2),
    ),
    "sparse entries": (
        lambda entries: js.Problem(
            js.LeastSquares(sparse.BCOO((entries, PATTERN), shape=A.shape), B), js.L1()
        ),
        (A[tuple(PATTERN.T)],),
    ),
    "kernel, Poisson counts": (
        lambda kernel, counts: js.Problem(
            js.SquaredL2(0.1),
            js.NonNegative(),
            [js.Term(js.KullbackLeibler(counts, 0.1), js.Convolution(kernel, (8,)))],
        ),
        (np.array([0.2, 0.7, 0.1]), np.arange(1.0, 9.0) % 3 + 0.5),
    ),
    "closed-over values": (
        lambda b, scale: js.Problem(
            js.Smooth(lambda x: jnp.sum(jnp.logaddexp(A @ x, b) + (A @ x - b) ** 2)),
            terms=[js.Term(js.L1(3.0), js.linear_operator(lambda x: scale * x, like=scale))],
        ),
        (B, 1 + rng.random(8)),
    ),
    "complex": (
        lambda b, w: js.Problem(
            js.LeastSquares(js.Diagonal(1 + np.arange(8) / 8) @ js.Fourier((8,)), b * (1 + 2j)),
            terms=[js.Term(js.L1(w), js.Gradient((8,)))],
        ),
        (B[:8], 4.0),
    ),
    "equality constraint": (
        lambda c: js.Problem(js.LeastSquares(A, B), js.L1(), [js.Term(js.Equals(c), A[:2] ** 2)]),
        (np.array([1.0, 2.0]),),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_gradients_match_central_differences(name):
    build, theta = CASES[name]
    assert_matches_differences(lambda t: score(js.solve(build(*t), tol=1e-12).x), theta, 1e-4)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.slow
def test_gradients_of_sparse_view_ct(isotropic):
    scanner = ct.ParallelBeam((24, 24), np.linspace(0, np.pi, 8, endpoint=False), 34)
    truth, noise = ct.shepp_logan(24), np.random.default_rng(0)
    prior, sinogram = (a + 0.05 * noise.normal(size=a.shape) for a in (truth, scanner(truth)))

    def error(weights, tol=None):
        problem = ct.piccs(scanner, sinogram, prior, *weights, isotropic=isotropic)
        return ct.nmsd(truth, js.solve(problem, tol=tol).x)

    # Differences magnify the error of a solve, so only the gradient is taken at the default `tol`.
    assert_matches_differences(error, np.array([0.04, 0.05]), 0.02, step=2e-4, tol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", [js.DualForwardBackward(), js.PDHG(), js.ADMM()])
def test_any_method_gives_the_derivatives_of_x_and_y(method):
    def solve(weight):
        terms = {"tv": js.Term(js.L1(weight), js.Gradient((3,)))}
        solution = js.solve(js.Problem(js.SquaredL2().shift([1.0, 1.2, 5.0]), None, terms), method)
        return solution.x, solution.y["tv"][0]

    dx, dy = jax.jacfwd(solve)(0.4)
    np.testing.assert_allclose(dx, [0.5, 0.5, -1], atol=1e-5)
    np.testing.assert_allclose(dy, [0.5, 1, 0], atol=1e-5)


def test_a_value_closed_over_by_smooth():
    def solve(theta):
        f = js.Smooth(lambda x: 0.5 * (x - theta) ** 2)
        return js.solve(js.Problem(f, js.L1()), x0=0.0).x

    assert jax.value_and_grad(solve)(3.0) == pytest.approx((2, 1), abs=1e-5)


@pytest.mark.slow
def test_second_derivatives():
    def solve(theta):
        return js.solve(js.Problem(js.SquaredL2().shift([1.0]), js.SquaredL2(theta))).x[0]

    assert jax.jacfwd(solve)(1.0) == pytest.approx(-0.25, abs=1e-6)
    assert jax.hessian(solve)(1.0) == pytest.approx(0.25, abs=1e-6)


@pytest.mark.slow
def test_second_derivatives_through_a_term():
    def solve(weight):
        f, term = js.LeastSquares(A, B), js.Term(js.L2(weight), js.Gradient((8,)))
        return score(js.solve(js.Problem(f, terms=[term]), tol=1e-11).x)

    slope = jax.jit(jax.grad(solve))
    expected = float(slope(3.001) - slope(2.999)) / 0.002
    assert jax.jit(jax.hessian(solve))(3.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_reverse_mode_twice_where_the_solution_is_piecewise_linear():
    def first(weight):  # The first two entries are 1.1 + weight/2.
        terms = [js.Term(js.L1(weight), js.Gradient((3,)))]
        return js.solve(js.Problem(js.SquaredL2().shift([1.0, 1.2, 5.0]), js.Box(0, 9), terms)).x[0]

    assert jax.grad(jax.grad(lambda w: first(w) ** 2))(0.4) == pytest.approx(0.5, rel=1e-5)


@pytest.mark.slow
def test_isotropic_tv_at_a_constant_image():
    slope = jax.grad(lambda b: js.solve(denoising(b, js.L21, 0.1)).x[0, 0])(np.ones((8, 8)))
    np.testing.assert_allclose(slope, 1 / 64, atol=1e-5)


@pytest.mark.slow
def test_a_warm_start_gives_the_gradient_of_a_cold_one():
    def loss(weight, state):
        solution = js.solve(lasso(weight), state=state)
        return score(solution.x), solution

    cold, first = jax.grad(loss, has_aux=True)(2.0, None)
    warm, second = jax.grad(loss, has_aux=True)(2.0, first.state)
    assert second.steps == 0
    assert warm == pytest.approx(float(cold), rel=1e-6)


@pytest.mark.slow
def test_transformations_cross_with_one_trace_each():
    def loss(weight):
        return score(js.solve(lasso(weight), tol=1e-9).x)

    weights = jnp.array([0.5, 2.0, 6.0])
    slope = jax.jit(jax.grad(loss))
    expected = [slope(weight) for weight in weights]
    for transformed in (
        jax.vmap(jax.grad(loss)),
        jax.grad(lambda w: jax.vmap(jax.jit(loss))(w).sum()),
        lambda w: jax.jvp(jax.vmap(loss), (w,), (jnp.ones(3),))[1],
        jax.grad(lambda w: jax.lax.scan(lambda total, v: (total + loss(v), None), 0.0, w)[0]),
        jax.grad(lambda w: jax.vmap(score)(js.solve_path(lasso, w, tol=1e-9).x).sum()),
    ):
        chex.clear_trace_counter()
        compiled = jax.jit(chex.assert_max_traces(lambda w, fun=transformed: fun(w), 1))
        compiled(weights + 1)
        np.testing.assert_allclose(compiled(weights), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_nan_member_spoils_no_other_gradient():
    slopes = jax.vmap(jax.grad(lambda w: js.solve(lasso(w)).x[2]))(jnp.array([2.0, jnp.nan]))
    active = np.flatnonzero(x := np.asarray(js.solve(lasso(2.0)).x))
    expected = -np.linalg.solve(A[:, active].T @ A[:, active], np.sign(x[active]))
    assert slopes[0] == pytest.approx(expected[list(active).index(2)], rel=1e-5)
    assert np.isnan(slopes[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_one_of_many_minimisers_moves_as_little_as_it_can(mode, dtype):
    def first(b):  # Only the sum of the two entries is determined.
        return js.solve(js.Problem(js.LeastSquares([[1.0, 1.0]], b))).x[0]

    np.testing.assert_allclose(jax.jit(mode(first))(jnp.ones(1, dtype)), 0.5, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_minimiser_that_jumps_has_a_nan_derivative_and_warns(mode):
    def first(weight):  # The entry with the lower weight takes all of the sum.
        penalty = js.L1(jnp.array([weight, 1.0]))
        return js.solve(js.Problem(js.LeastSquares([[1.0, 1.0]], [3.0]), penalty)).x[0]

    with pytest.warns(js.ConvergenceWarning, match="not unique"):
        assert np.isnan(jax.jit(mode(first))(1.0))


@pytest.mark.slow
def test_pixels_that_no_ray_meets_leave_the_gradient_of_the_rest():
    # Anisotropic TV lets the middle entry lie anywhere between its neighbours.
    def error(weight):
        f = js.LeastSquares(np.eye(3)[[0, 2]], [0.0, 4.0])
        x = js.solve(js.Problem(f, terms=[js.Term(js.L1(weight), js.Gradient((3,)))])).x
        return x[0] + 0.01 * x[1] - 2 * x[2]

    assert jax.grad(error)(0.5) == pytest.approx(3, rel=5e-3)


@pytest.mark.slow
def test_the_derivative_of_an_unfinished_solve_warns():
    with pytest.warns(js.ConvergenceWarning, match="only approximate"):
        jax.jit(jax.grad(lambda w: js.solve(lasso(w), max_steps=3).x[2]))(2.0).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize("method", [lambda _: None, lambda gamma: js.PDFP(gamma)])
def test_unrolled_is_the_exact_derivative_of_the_steps(method):
    def loss(theta):
        weight, x0, gamma = theta
        problem = js.Problem(js.LeastSquares(A, B), terms=[js.Term(js.L2(weight), A[:3])])
        options = {"x0": x0, "tol": 0, "max_steps": 43, "adjoint": js.Unrolled()}
        return score(js.solve(problem, method(gamma), **options).x)

    assert_matches_differences(loss, (2.0, np.ones(8), 0.01), 1e-5, step=1e-7)


@pytest.mark.slow
def test_unrolled_stops_where_the_loop_does_and_passes_through_backtracking():
    def solve(theta, adjoint):
        problem = js.Problem(js.Smooth(lambda x: jnp.exp(x) - theta * x))
        solution = js.solve(problem, js.FISTA(restart=True), x0=0.0, max_steps=200, adjoint=adjoint)
        return solution.x, solution.steps

    slope, steps = jax.grad(solve, has_aux=True)(4.0, js.Unrolled())
    assert steps == solve(4.0, js.Implicit())[1] < 200
    assert slope == pytest.approx(0.25, rel=1e-4)
