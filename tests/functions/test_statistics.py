"""Regression as people write it, and the functions that act along an axis."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.functions._roots import wright_omega

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(30, 4)) + 1, rng.normal(size=(30, 3)) + 5
LABELS = np.arange(30) % 3


def test_a_matrix_acts_on_the_columns_that_the_data_have():
    assert_allclose(
        js.solve(js.Problem(js.LeastSquares(X, Y))).x, np.linalg.lstsq(X, Y)[0], atol=1e-4
    )
    assert js.Term(js.L1().shift(Y), X).B.in_structure.shape == (4, 3)
    assert js.Matrix(X, (4, 1)).out_structure.shape == (30,)
    assert js.LeastSquares(js.Matrix(X, (4, 1)), Y[:, :1]).A.out_structure.shape == (30, 1)


@pytest.mark.slow
def test_multinomial_lasso_with_a_free_intercept():
    penalty = js.SeparableSum({"coef": js.L1(0.5), "intercept": None})
    problem = js.Problem(js.SoftmaxLoss(LABELS) @ js.WithIntercept(X), penalty)
    coef, intercept = cp.Variable((4, 3)), cp.Variable((1, 3))
    scores = X @ coef + np.ones((30, 1)) @ intercept
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(3)[LABELS], scores))
    least = cp.Problem(cp.Minimize(loss + 0.5 * cp.sum(cp.abs(coef)))).solve(cp.CLARABEL)
    assert_allclose(problem.value(js.solve(problem).x), least, rtol=1e-7)


def test_the_softmax_loss_meets_its_conjugate_at_its_gradient():
    h = js.SoftmaxLoss(LABELS, np.arange(30.0))
    gap = jax.jit(lambda z, c: h(z) + h.conjugate(c * h.grad(z)) - np.sum(z * h.grad(z)))
    assert abs(gap(Y, 1.0)) < 1e-9
    assert gap(Y, -1.0) == np.inf


@pytest.mark.parametrize("name", ["L2", "LInf", "L2Ball", "L1Ball", "Simplex"])
def test_each_line_has_its_own_parameter(name):
    kind, sizes, x = getattr(js, name), np.array([0.5, 2.0, 9.0]), X[:4, :3]
    results = jax.jit(lambda h, x: (h.prox(x, 0.7), js.Conjugate(h)(0.1 * x)))
    prox, conjugate = results(kind(sizes, axis=0), x)
    lines = [results(kind(size), column) for size, column in zip(sizes, x.T, strict=True)]
    assert_allclose(prox.T, [line[0] for line in lines], atol=1e-12)
    assert_allclose(conjugate, sum(line[1] for line in lines))


def test_isotonic_regression_of_a_long_signal():
    signals = rng.normal(size=(3, 2000)) + np.outer([3, -3, 0], np.linspace(0, 1, 2000))
    signals[2, 0] = 1e3
    expected = [scipy.optimize.isotonic_regression(signal).x for signal in signals]
    assert_allclose(js.Monotone(axis=1).prox(signals, 1.0), expected, atol=1e-12)


def test_wright_omega_is_exact_over_its_range():
    a = np.concatenate([np.linspace(-30, 30, 601), np.geomspace(30, 1e30, 50)])
    assert_allclose(wright_omega(a)[0], scipy.special.wrightomega(a), rtol=1e-14)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: js.SoftmaxLoss([1, -1]), r"\{0, 1, 2"),
        (lambda: js.SoftmaxLoss(np.eye(2)), "argmax"),
        (lambda: js.SoftmaxLoss([0, 2])(np.ones((2, 2))), r"shape \(2, 3\)"),
        (lambda: js.SortedL1([1, 2]), "drop from each weight"),
        (lambda: js.SortedL1([2, 1])([1, 2, 3]), "2 weights"),
        (lambda: js.Simplex([1, 2], axis=0)(X), "For each line"),
        (lambda: js.Simplex(axis=2)(X), "out of bounds"),
        (lambda: js.Nuclear(axis=0), "two axes"),
        (lambda: js.NegativeLogDet()(X), "square matrix"),
        (lambda: js.WithIntercept(None), "samples along"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
