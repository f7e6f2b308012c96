"""A function of an operator with orthogonal rows, which the default method takes as its prox."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._form.standard import standardise
from jaxsplit._plan import choose

SHAPE = (16,)
W, BLUR = js.Wavelet(SHAPE, "db2", 2), js.Convolution([0.2, 0.6, 0.2], SHAPE)
B = np.random.default_rng(0).standard_normal(SHAPE).cumsum()
KEEP, TV = np.arange(16) % 3 > 0, js.Term(js.L1(0.1), js.Gradient(SHAPE))


def dense(operator):
    return np.asarray(jax.vmap(operator)(jnp.eye(*SHAPE))).T


def deblurring(*terms, g=None):
    return js.Problem(js.LeastSquares(BLUR, B), g, list(terms))


def minimiser(penalty, constraints=lambda x: []):
    x = cp.Variable(SHAPE)
    objective = cp.sum_squares(dense(BLUR) @ x - B) / 2 + penalty(x)
    cp.Problem(cp.Minimize(objective), constraints(x)).solve(cp.CLARABEL)
    return x.value


def folded_block(problem, dtype=float):
    x = jnp.zeros(SHAPE, dtype)
    form = standardise(problem, x)
    position = choose.adaptive_plan(form, x).folded
    return None if position is None else form.blocks[position].terms


def test_only_a_free_prox_with_one_step_size_takes_a_transform():
    sparsity, spectrum = js.Term(js.L1(), W), js.Term(js.Huber(), js.Fourier(SHAPE))
    assert folded_block(deblurring(TV, sparsity)) == (1,)
    assert folded_block(deblurring(spectrum, sparsity), complex) == (1,)
    assert folded_block(deblurring(spectrum), complex) == (0,)
    assert folded_block(deblurring(spectrum), float) is None
    assert folded_block(deblurring(sparsity, g=js.NonNegative())) is None
    assert folded_block(js.Problem(js.SquaredL2(B**2).shift(B), terms=[sparsity])) is None
    assert folded_block(js.Problem(js.LeastSquares(dense(BLUR), B), terms=[sparsity])) is None


def test_a_weighting_is_folded_only_if_its_empty_rows_and_the_other_blocks_allow():
    def block(h, B, other=TV):
        return folded_block(js.Problem(terms=[js.Term(h, B), other]))

    assert block(js.Huber(), js.Mask(KEEP)) == block(js.L1(), js.Selection(KEEP)) == (0,)
    assert block(js.L1(), js.Mask(KEEP)) is None
    assert block(js.L2Ball(), js.Mask(KEEP)) is None
    assert block(js.L1(), js.Selection([0, 0], SHAPE)) is None
    assert block(js.Huber(), js.Mask(KEEP), js.Term(js.L2(), js.Diagonal(B))) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_empty_and_small_rows_get_their_dual(dtype):
    weights, b = (
        (KEEP * np.geomspace(1e-5, 3, 16) ** (np.arange(16) % 2)).astype(dtype),
        B.astype(dtype),
    )
    fit = js.Term(js.SquaredL2().shift(b), js.Diagonal(weights))
    solution = js.solve(js.Problem(terms=[fit, TV]), js.Adaptive())
    x = cp.Variable(SHAPE)
    objective = cp.sum_squares(cp.multiply(weights, x) - b) / 2 + cp.tv(x) / 10
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = np.asarray(solution.x, float)
    np.testing.assert_allclose(objective.value, least, rtol=1e-5)
    np.testing.assert_allclose(solution.y[0], weights * solution.x - b, atol=1e-4)


def test_samples_are_met_exactly_unless_an_empty_row_cannot_be():
    def solve(samples):
        terms = [js.Term(js.Equals(samples), js.Mask(KEEP)), TV]
        return js.solve(js.Problem(terms=terms), js.Adaptive())

    x = solve(KEEP * B).x
    np.testing.assert_allclose(x[KEEP], B[KEEP], rtol=1e-14)
    np.testing.assert_allclose(np.abs(np.diff(x)).sum(), np.abs(np.diff(B[KEEP])).sum(), rtol=1e-5)
    with pytest.warns(js.ConvergenceWarning):
        assert solve(B).status == js.Status.INFEASIBLE


@pytest.mark.slow
def test_the_derivative_of_a_long_weighted_trend_is_still_factorised():
    rng = np.random.default_rng(0)
    b, w = rng.standard_normal(20_000).cumsum(), rng.uniform(0.1, 1, 20_000)

    def misfit(weight):
        kinks = js.Term(js.L1(weight), js.Difference(b.shape, order=2))
        problem = js.Problem(js.LeastSquares(js.Diagonal(w), w * b), terms=[kinks])
        x = js.solve(problem, tol=1e-9, adjoint=js.Implicit(max_steps=20)).x
        return jnp.sum((x - b) ** 2)

    expected = (misfit(10.001) - misfit(9.999)) / 0.002
    np.testing.assert_allclose(jax.grad(misfit)(10.0), expected, rtol=1e-2)


@pytest.mark.slow
def test_x_and_y_match_cvxpy_for_any_factor():
    def solve(factor):
        terms = js.Term(js.Huber(0.5).shift(B), factor * W), TV
        solution = js.solve(deblurring(*terms), js.Adaptive(), tol=1e-9)
        return solution.x, solution.y[0], solution.converged

    factors = [1.0, -30.0, 0.0]
    for factor, x, y, converged in zip(factors, *jax.vmap(solve)(jnp.array(factors)), strict=True):
        matrix = factor * dense(W)
        expected = minimiser(
            lambda x, M=matrix: cp.sum(cp.huber(M @ x - B, 0.5)) / 2 + cp.tv(x) / 10
        )
        assert converged
        np.testing.assert_allclose(x, expected, atol=1e-5)
        np.testing.assert_allclose(y, np.clip(matrix @ x - B, -0.5, 0.5), atol=1e-6)


def test_a_constraint_is_met_or_found_infeasible():
    def solve(least):
        terms = js.Term(js.Box(-1, 1), W), js.Term(js.Box(least, np.inf), BLUR)
        return js.solve(deblurring(*terms), js.Adaptive(), tol=1e-8)

    expected = minimiser(lambda x: 0, lambda x: [cp.abs(dense(W) @ x) <= 1, dense(BLUR) @ x >= 0])
    np.testing.assert_allclose(solve(0.0).x, expected, atol=1e-5)
    with pytest.warns(js.ConvergenceWarning):
        assert solve(10.0).status == js.Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_denoising_is_a_threshold_of_the_spectrum(dtype):
    b = (1e4 * (B + 1j * B[::-1])).astype(dtype)
    term = js.Term(js.L1(2e3), 2j * js.Fourier(SHAPE))
    solution = js.solve(js.Problem(js.SquaredL2().shift(b), terms=[term]))
    spectrum = np.fft.fft(b, norm="ortho")
    expected = np.fft.ifft(spectrum * np.maximum(1 - 4e3 / np.abs(spectrum), 0), norm="ortho")
    np.testing.assert_allclose(solution.x, expected, atol=1e6 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_derivatives_of_x_and_y_match_finite_differences():
    def result(p):
        problem = deblurring(js.Term(js.L1(p[0]), p[1] * W))
        solution = js.solve(problem, js.Adaptive(), tol=1e-12)
        return jnp.concatenate([solution.x, solution.y[0]]) @ jnp.cos(jnp.arange(32))

    p, h = np.array([0.2, 1.5]), 1e-5
    expected = [(result(p + h * e) - result(p - h * e)) / (2 * h) for e in np.eye(2)]
    np.testing.assert_allclose(jax.grad(result)(p), expected, rtol=1e-4)


@pytest.mark.slow
def test_it_saves_steps_and_goes_on_from_a_state_of_another_plan(monkeypatch):
    problem = deblurring(js.Term(js.L1(0.5), W))
    solution = js.solve(problem, js.Adaptive(), tol=1e-10)
    with monkeypatch.context() as patch:
        patch.setattr(choose, "_folded_block", lambda *_: None)
        another_form = problem._replace(terms=tuple(problem.terms))
        plain = js.solve(another_form, js.Adaptive(), tol=1e-10)
    assert solution.steps < plain.steps
    state = plain.state._replace(y=list(plain.y))
    resumed = js.solve(problem, js.Adaptive(), state=state, tol=1e-9)
    assert (state.plan.folded, resumed.state.plan.folded, resumed.steps) == (None, 1, 0)
