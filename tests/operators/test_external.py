"""Operators of SciPy and PyLops, in solves and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxsplit as js

rng = np.random.default_rng(0)
M, b = rng.normal(size=(7, 4)), rng.normal(size=7)
Z = M + 1j * rng.normal(size=M.shape)


@pytest.mark.slow
def test_a_solve_and_its_gradient_match_the_closed_form():
    A, D = aslinearoperator(M), pylops.FirstDerivative(4, kind="forward")

    def total(b):
        problem = js.Problem(js.LeastSquares(A, b), terms=[js.Term(js.SquaredL2(), D)])
        return js.solve(problem, tol=1e-9).x.sum()

    row = np.linalg.solve(M.T @ M + D.todense().T @ D.todense(), M.T).sum(axis=0)
    value, slope = jax.jit(jax.value_and_grad(total))(b)
    assert_allclose(value, row @ b, rtol=1e-6)
    assert_allclose(slope, row, atol=1e-5)


def test_complex_derivatives_are_those_of_the_matrix():
    def loss(B):
        return lambda x: jnp.sum(jnp.abs(B(x) - b) ** 4)

    x, ours, dense = Z[0], js.ExternalOperator(aslinearoperator(Z)), js.Matrix(Z)
    assert_allclose(jax.jit(jax.grad(loss(ours)))(x), jax.jit(jax.grad(loss(dense)))(x))


def test_pylops_keeps_its_shapes_and_composes():
    B = js.Gradient((2, 3)) @ js.ExternalOperator(pylops.Transpose((3, 2), (1, 0)))
    assert_allclose(B(M[:3, :2]), js.Gradient((2, 3))(M[:3, :2].T))


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (LinearOperator(M.shape, M.__matmul__), "has no adjoint"),
        (LinearOperator(M.shape, M.__matmul__, (1.01 * M.T).__matmul__), "not the adjoint"),
        (LinearOperator(Z.shape, Z.__matmul__, Z.T.__matmul__), "not the adjoint"),
    ],
)
def test_a_missing_or_wrong_adjoint_is_refused(operator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.LeastSquares(operator, b)
