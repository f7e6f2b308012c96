"""A denoiser that is a known prox, or a matrix, has a fixed point that can be written down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

rng = np.random.default_rng(0)
A, b = rng.normal(size=(8, 5)), rng.normal(size=8)
# Not symmetric, and so the prox of no function. 2W − I is a contraction.
W = 0.5 * np.eye(5) + 0.4 * np.linalg.qr(rng.normal(size=(5, 5)))[0]


def fixed_point(W, b, weight=1.0):
    """Of x = W(x − ∇f(x))."""
    return jnp.linalg.solve(weight * A.T @ A + jnp.linalg.inv(W) - np.eye(5), weight * A.T @ b)


def smoothing(W, b, weight=1.0):
    return js.Problem(js.LeastSquares(A, b, weight), js.Denoiser(lambda x: W @ x))


@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e3])
def test_the_fixed_point_does_not_depend_on_the_step_that_f_allows(weight):
    solution = js.solve(smoothing(W, b, weight))
    assert solution.converged
    assert_allclose(solution.x, fixed_point(W, b, weight), atol=1e-4 * np.abs(solution.x).max())


def test_float32_data_whose_squares_are_out_of_range_reach_the_fixed_point():
    single = W.astype(np.float32)
    for unit in (1e-25, 1e-17, 1e22):
        f = js.LeastSquares(np.float32(A), np.float32(unit * b))
        solution = js.solve(js.Problem(f, js.Denoiser(lambda x: single @ x)))
        assert solution.converged
        assert_allclose(solution.x / unit, fixed_point(W, b), atol=1e-4)


def test_a_prox_in_a_term_gives_the_minimiser_even_without_a_lipschitz_constant():
    shrink = js.Denoiser(lambda z: js.L1(0.5).prox(z, 1.0))
    f = js.Smooth(lambda x: jnp.sum((x - np.array([-2.0, 1.0, 1.2, 5.0])) ** 2) / 2)
    solution = js.solve(js.Problem(f, js.NonNegative(), {"tv": js.Term(shrink, js.Difference(4))}))
    assert_allclose(solution.x, [0, 1.0, 1.2, 4.5], atol=1e-4)
    assert_allclose(solution.y["tv"], [0.5, 0.5, 0.5], atol=1e-4)


@pytest.mark.parametrize("adjoint", [js.Implicit(), js.Unrolled()], ids=["implicit", "unrolled"])
@pytest.mark.slow
def test_gradients_reach_the_denoiser_and_the_data(adjoint):
    def loss(W, b):
        solution = js.solve(smoothing(W, b), adjoint=adjoint, tol=1e-9, max_steps=1000)
        return jnp.sum(solution.x**2)

    expected = jax.jit(jax.grad(lambda *a: jnp.sum(fixed_point(*a) ** 2), (0, 1)))(W, b)
    for slope, truth in zip(jax.jit(jax.grad(loss, (0, 1)))(W, b), expected, strict=True):
        assert_allclose(slope, truth, atol=1e-6)


def test_a_named_method_calls_it_at_its_own_step():
    def solved(W):
        return js.solve(smoothing(W, b), js.FISTA(0.02), tol=1e-9).x

    assert_allclose(solved(W), fixed_point(W, b, 0.02), atol=1e-7)
    with pytest.raises(TypeError, match="Unrolled"):
        jax.eval_shape(jax.jacfwd(solved), W)


def test_a_stored_run_goes_on_as_if_it_had_not_stopped(tmp_path):
    problem = smoothing(W, b)
    js.save_state(tmp_path / "run", js.solve(problem, tol=0, max_steps=5))
    resumed = js.solve(problem, state=js.load_state(tmp_path / "run").state, tol=0, max_steps=5)
    assert_allclose(resumed.x, js.solve(problem, tol=0, max_steps=10).x, rtol=1e-12)


def test_a_denoiser_without_a_stable_fixed_point_does_not_converge():
    with pytest.warns(js.ConvergenceWarning):
        assert not js.solve(smoothing(-5 * W, b)).converged


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="no weight"):
        2 * js.Denoiser(jnp.tanh)
    with pytest.raises(ValueError, match=r"shape of its input, \(5,\), but returns \(5, 1\)"):
        js.solve(js.Problem(js.LeastSquares(A, b), js.Denoiser(lambda x: x[:, None])))
