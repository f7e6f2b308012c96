"""Problems from several fields, solved with no tuning and compared with CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.ndimage
from numpy.testing import assert_allclose

import jaxsplit as js

N = 8
SQUARE = np.pad(np.ones((4, 4)), 2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def matrix_of(fun):
    """The matrix of a linear map of N×N images."""
    return np.stack([fun(e.reshape(N, N)).ravel() for e in np.eye(N * N)], 1)


DOWN, ACROSS = (
    matrix_of(lambda x, a=a: np.diff(x, axis=a, append=np.take(x, [-1], a))) for a in (0, 1)
)


def sum_of_norms(*fields):
    return cp.sum(cp.norm(cp.abs(cp.vstack(fields)), 2, axis=0))


def check(problem, objective, constraints=()):
    """Solve both ways, compare the optimal values, and return jaxsplit's minimiser."""
    solution = js.solve(problem, tol=1e-8, max_steps=50_000)
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert solution.converged
    assert_allclose(problem.value(solution.x), optimum, rtol=1e-6)
    return solution.x


@pytest.mark.slow
def test_fused_lasso(rng):
    A = rng.normal(size=(20, 30))
    b = A @ np.repeat([0.0, 2.0, 0.0], 10) + 0.1 * rng.normal(size=20)
    problem = js.Problem(
        f=js.LeastSquares(A, b), g=js.L1(0.5), terms=[js.Term(js.L1(2.0), js.Difference(30))]
    )
    z = cp.Variable(30)
    x = check(problem, cp.sum_squares(A @ z - b) / 2 + 0.5 * cp.norm1(z) + 2 * cp.tv(z))
    assert_allclose(x, z.value, atol=1e-4)


@pytest.mark.slow
def test_overlapping_group_lasso(rng):
    A, b = rng.normal(size=(15, 10)), rng.normal(size=15)
    groups = [[0, 1, 2, 3], [3, 4], [4, 5, 6, 7, 8], [8, 9, 0]]
    weights = np.array([4.0, 0.5, 0.5, 1.0])
    penalty = js.GroupLasso.from_sizes(map(len, groups), weights)
    copies = js.Selection(np.concatenate(groups), 10)
    problem = js.Problem(f=js.LeastSquares(A, b), terms=[js.Term(penalty, copies)])
    z = cp.Variable(10)
    norms = cp.hstack([cp.norm(z[group]) for group in groups])
    x = check(problem, cp.sum_squares(A @ z - b) / 2 + weights @ norms)
    assert_allclose(x, z.value, atol=1e-4)


@pytest.mark.slow
def test_poisson_deblurring(rng):
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    blur = js.Convolution(kernel, (N, N), boundary="reflect")
    counts = rng.poisson(blur(20 * SQUARE) + 0.5)
    data = js.Term(js.KullbackLeibler(counts, background=0.5), blur)
    problem = js.Problem(
        g=js.NonNegative(), terms=[data, js.Term(js.L21(0.1), js.Gradient((N, N)))]
    )
    z = cp.Variable(N * N, nonneg=True)
    mean = matrix_of(lambda x: scipy.ndimage.convolve(x, kernel)) @ z + 0.5
    divergence = cp.sum(cp.kl_div(counts.ravel(), mean))
    x = check(problem, divergence + 0.1 * sum_of_norms(DOWN @ z, ACROSS @ z))
    assert_allclose(x.ravel(), z.value, atol=1e-2)  # Of values up to 20.


@pytest.mark.slow
def test_tgv_denoising(rng):
    noisy = SQUARE + np.linspace(0, 2, N) + 0.1 * rng.normal(size=(N, N))
    like = {"u": noisy, "w": np.zeros((2, N, N))}
    u, w = js.Component("u", like), js.Component("w", like)
    first = js.Term(js.L21(0.1), js.Gradient((N, N)) @ u - w)
    second = js.Term(js.L21(0.2), js.SymmetrizedGradient((N, N)) @ w)
    problem = js.Problem(f=js.LeastSquares(u, noisy), terms=[first, second])
    z, p, q = (cp.Variable(N * N) for _ in range(3))
    row, column = np.indices((N, N)).reshape(2, -1)
    down, across = row < N - 1, column < N - 1
    strain = (
        cp.multiply(down & (row > 0), -DOWN.T @ p),
        cp.multiply(across & (column > 0), -ACROSS.T @ q),
        cp.multiply(down & across, ACROSS @ p + DOWN @ q) / np.sqrt(2),
    )
    tgv = 0.1 * sum_of_norms(DOWN @ z - p, ACROSS @ z - q) + 0.2 * sum_of_norms(*strain)
    x = check(problem, cp.sum_squares(z - noisy.ravel()) / 2 + tgv)
    assert_allclose(x["u"].ravel(), z.value, atol=1e-4)


@pytest.mark.slow
def test_complex_mri_with_wavelets_and_tv(rng):
    sampled = rng.random((N, N)) < 0.6
    sampled[0, 0] = True
    scan = js.Mask(sampled) @ js.Fourier((N, N))
    data = np.asarray(scan(SQUARE * np.exp(0.3j * np.arange(N)) + 0.05 * rng.normal(size=(N, N))))
    sparsity = js.Term(js.L1(0.02), js.Wavelet((N, N), "db2", 1))
    tv = js.Term(js.L21(0.03), js.Gradient((N, N)))
    problem = js.Problem(f=js.LeastSquares(scan, data), terms=[sparsity, tv])
    z = cp.Variable(N * N, complex=True)
    F = matrix_of(lambda x: np.fft.fft2(x, norm="ortho")[sampled])
    W = matrix_of(lambda x: np.stack(list(pywt.dwtn(x, "db2", "periodization").values())))
    penalty = 0.02 * cp.norm1(W @ z) + 0.03 * sum_of_norms(DOWN @ z, ACROSS @ z)
    x = check(problem, cp.sum_squares(F @ z - data[sampled]) / 2 + penalty)
    assert_allclose(x.ravel(), z.value, atol=1e-3)


@pytest.mark.slow
def test_robust_pca(rng):
    low_rank = np.outer(rng.normal(size=10), rng.normal(size=8))
    observed = low_rank + 5 * (rng.random((10, 8)) < 0.1)
    problem = js.Problem(g=js.Nuclear(), terms=[js.Term(js.L1(0.35).shift(observed))])
    z = cp.Variable((10, 8))
    x = check(problem, cp.normNuc(z) + 0.35 * cp.sum(cp.abs(observed - z)))
    assert_allclose(x, z.value, atol=1e-3)
