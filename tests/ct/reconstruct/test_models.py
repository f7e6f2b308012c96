import cvxpy as cp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import ct
from tests.methods.cases import minimise

N = 8
TRUTH = np.asarray(ct.shepp_logan(N)) + 0.5 * (np.arange(N) > 4)
A = ct.ParallelBeam((N, N), [0.3, 1.2, 2.4], 9)
M = A.to_scipy()
SINOGRAM = (M @ TRUTH.ravel()).reshape(3, 9)
_rng = np.random.default_rng(0)
PRIOR = TRUTH + 0.1 * _rng.standard_normal((N, N))
WEIGHTS = _rng.random((3, 9)) * (_rng.random((3, 9)) > 0.2)
_step = np.diff(np.eye(N), axis=0, append=np.eye(N)[-1:])
DOWN, ACROSS = np.kron(_step, np.eye(N)), np.kron(np.eye(N), _step)


def tv(x, isotropic=False):
    edges = cp.vstack([DOWN @ x, ACROSS @ x])
    return cp.sum(cp.norm(edges, 2, axis=0) if isotropic else cp.abs(edges))


def assert_matches(problem, x, objective, constraints):
    least = minimise(objective, constraints)
    x.value = np.ravel(js.solve(problem, tol=1e-7).x)
    assert objective.value == pytest.approx(least, rel=1e-5)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in constraints)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.slow
def test_piccs_matches_cvxpy(isotropic):
    x = cp.Variable(N * N)
    misfit = WEIGHTS.ravel() @ cp.square(M @ x - SINOGRAM.ravel()) / 2
    objective = misfit + 0.04 * tv(x - PRIOR.ravel(), isotropic) + 0.05 * tv(x, isotropic)
    problem = ct.piccs(A, SINOGRAM, PRIOR, 0.04, 0.05, isotropic=isotropic, weights=WEIGHTS)
    assert_matches(problem, x, objective, [x >= 0])


GENERAL = {
    "constraint": js.Box(0.0, 1.5),
    "prior_penalty": js.SquaredL2(),
    "prior_transform": js.Identity(),
    "tv_penalty": js.Huber(0.1),
    "tv_transform": js.Gradient((N, N), axes=0),
}


def general(x, first, second):
    penalties = first * cp.sum_squares(x - PRIOR.ravel()) + second * cp.sum(cp.huber(DOWN @ x, 0.1))
    return penalties / 2, [x >= 0, x <= 1.5]


def test_general_piccs_matches_cvxpy():
    x = cp.Variable(N * N)
    penalties, box = general(x, 0.4, 0.5)
    objective = cp.sum_squares(M @ x - SINOGRAM.ravel()) / 2 + penalties
    assert_matches(ct.piccs(A, SINOGRAM, PRIOR, 0.4, 0.5, **GENERAL), x, objective, box)


def test_constrained_piccs_matches_cvxpy():
    x = cp.Variable(N * N)
    problem = ct.constrained_piccs(A, SINOGRAM, PRIOR, 0.3, constraint=None)
    objective = 0.3 * tv(x - PRIOR.ravel()) + 0.7 * tv(x)
    assert_matches(problem, x, objective, [M @ x == SINOGRAM.ravel()])


def test_general_constrained_piccs_matches_cvxpy():
    x = cp.Variable(N * N)
    objective, box = general(x, 0.3, 0.7)
    problem = ct.constrained_piccs(A, SINOGRAM, PRIOR, 0.3, **GENERAL)
    assert_matches(problem, x, objective, [M @ x == SINOGRAM.ravel(), *box])


def test_constrained_tv_matches_cvxpy_and_is_the_case_alpha_0():
    x = cp.Variable(N * N)
    problem = ct.constrained_tv(A, SINOGRAM)
    assert_matches(problem, x, tv(x), [M @ x == SINOGRAM.ravel(), x >= 0])
    x.value = TRUTH.ravel()
    for model in (problem, ct.constrained_piccs(A, SINOGRAM, PRIOR, 0)):
        np.testing.assert_allclose(model.value(TRUTH), tv(x).value)


def test_terms_and_a_bare_matrix():
    problem = ct.piccs(A, SINOGRAM, PRIOR, 0.4, 0.5)
    assert problem.terms["prior"].B is problem.terms["tv"].B
    assert list(ct.piccs(A, SINOGRAM, None, 0.0, 0.5).terms) == ["tv"]
    image = np.abs(PRIOR)
    bare = ct.piccs(M, SINOGRAM, PRIOR, 0.4, 0.5)
    np.testing.assert_allclose(bare.value(image), problem.value(image))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ct.piccs(A, SINOGRAM, PRIOR[1:], 0.4, 0.5), r"prior has shape \(7, 8\)"),
        (lambda: ct.piccs(A, SINOGRAM.T, PRIOR, 0.4, 0.5), r"sinogram has shape \(9, 3\)"),
        (lambda: ct.piccs(A, SINOGRAM, PRIOR, -0.4, 0.5), r"prior_weight must be in \[0, inf\)"),
        (lambda: ct.piccs(M, SINOGRAM, None, 0.0, 0.5), "in_shape"),
        (lambda: ct.constrained_piccs(A, SINOGRAM, PRIOR, 1.5), r"alpha must be in \[0, 1\]"),
        (lambda: ct.constrained_piccs(A, SINOGRAM, None, 0.5), "needs a prior"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
