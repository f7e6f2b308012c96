"""Equivalent ways to write a problem get the same answer in the same number of steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import ct

RANDOM = np.random.default_rng(0)
# Two ordinary features, one in the thousands, and an intercept.
A = np.c_[RANDOM.normal(size=(60, 2)), 3000 + 500 * RANDOM.normal(size=60), np.ones(60)]
B = A @ [1.0, -2.0, 0.004, 5.0] + RANDOM.normal(size=60)


def solved_alike(problems, method):
    first, *others = (js.solve(problem, method) for problem in problems)
    assert first.converged
    for other in others:
        assert other.converged and other.method == first.method
        assert other.steps == pytest.approx(int(first.steps), rel=0.1)
        assert_allclose(other.x, first.x, rtol=1e-3, atol=1e-4)
    return first.x


@pytest.mark.slow
def test_ridge():
    fit, ridge = js.LeastSquares(A, B), js.SquaredL2(2.0)
    stacked = js.LeastSquares(np.r_[A, 2**0.5 * np.eye(4)], np.r_[B, np.zeros(4)])
    spellings = [js.Problem(fit + ridge), js.Problem(fit, ridge), js.Problem(stacked)]
    expected = np.linalg.solve(A.T @ A + 2 * np.eye(4), A.T @ B)
    assert_allclose(solved_alike(spellings, None), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, js.Adaptive()], ids=["default", "Adaptive"])
def test_a_group_lasso_as_g_and_as_a_term(method):
    fit, groups = js.LeastSquares(A, B), js.GroupLasso([[0, 1], [2]], 200.0)
    x = solved_alike([js.Problem(fit, groups), js.Problem(fit, terms=[js.Term(groups)])], method)
    assert_allclose(x[:2], 0, atol=1e-6)


@pytest.mark.slow
def test_factors_and_identities():
    P = ct.ParallelBeam((16, 16), np.linspace(0, np.pi, 6, endpoint=False), 24)
    D, truth = js.Gradient((16, 16)), ct.shepp_logan(16)

    def written(projector, first, second):
        terms = [js.Term(js.L1(0.4).shift(D(0.9 * truth)), first), js.Term(js.L1(0.5), second)]
        return js.Problem(js.LeastSquares(projector, P(truth)), js.NonNegative(), terms)

    solved_alike([written(P, D, D), written(P @ js.Identity(), 1.0 * D, D @ js.Identity())], None)
