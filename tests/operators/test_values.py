"""Known values, hard cases and mistakes."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.operators.wavelet import daubechies

rng = np.random.default_rng(0)


@pytest.mark.parametrize("scale", [1, 1e-6, 0])
def test_norm_of_a_nilpotent_matrix_at_any_scale(scale):
    norm = js.operator_norm(scale * np.array([[0.0, 2.0], [0.0, 0.0]]))
    assert 2 * scale <= norm <= 2.04 * scale


def test_a_zero_matrix_still_solves():
    term = js.Term(js.L1(), np.zeros((2, 2)))
    assert_allclose(
        js.solve(js.Problem(f=js.LeastSquares(None, [1, 2]), terms=[term])).x, [1, 2], 1e-5
    )


@pytest.mark.parametrize("empty", [np.zeros((0, 2)), scipy.sparse.csr_array((0, 2))])
def test_a_matrix_may_have_no_rows(empty):
    B = js.Matrix(empty)
    assert js.operator_norm(B) == js.operator_norm(B.H) == 0
    assert B.H(B([1.0, 2.0])).tolist() == [0, 0]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_scipy_format_with_small_integers(layout):
    M, y = np.array([[200, 0, 200], [0, 0, 200]], np.uint8), np.array([2, 1], np.uint8)
    for kind in ("array", "matrix"):
        B = js.Matrix(getattr(scipy.sparse, f"{layout}_{kind}")(M))
        assert B.H(y).tolist() == [400, 0, 600]


def test_algebra_with_bare_matrices():
    M, x = np.array([[1.0, 2.0], [3.0, 4.0]]), np.ones(2)
    assert_allclose((M - sum([js.Identity(2)] * 3))(x), [0, 4])
    assert_allclose((js.Identity() @ scipy.sparse.csr_array(M))(x), [3, 7])


def test_norm_of_a_sum_of_parts_of_any_shape():
    assert 2**0.5 <= js.operator_norm(js.Stack([None, None]).H) <= 1.02 * 2**0.5


def test_broadcasting_and_complex_input_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        B = js.Diagonal(np.ones(60), (2, 60)) @ js.Convolution(np.arange(60), (2, 60))
        gram, norm = jax.eval_shape(
            lambda x: (B.H(B(x)), js.operator_norm(1j * B)), np.ones((2, 60), complex)
        )
    assert (gram.dtype, gram.shape, norm.dtype) == (complex, (2, 60), float)


def test_check_adjoint():
    like = np.zeros(4, complex)
    js.check_adjoint(js.linear_operator(jnp.fft.fft, lambda y: 4 * jnp.fft.ifft(y), like=like))
    with pytest.raises(ValueError, match="not the adjoint"):
        js.check_adjoint(js.linear_operator(jnp.fft.fft, jnp.fft.fft, like=like))
    with pytest.raises(ValueError, match=r"mismatch is 0\.0099"):
        js.check_adjoint(js.linear_operator(lambda x: x, lambda y: 1.01 * y, like=like))
    with pytest.raises(ValueError, match="not linear"):
        js.check_adjoint(js.linear_operator(lambda x: x + 1, lambda y: y, like=like))


@pytest.mark.parametrize("longest", [33, 64, 65, 128, 129, 300])
def test_long_sparse_rows_in_any_number_of_pieces(longest):
    M = rng.normal(size=(9, 300)) * (np.arange(300) < np.linspace(0, longest, 9)[:, None])
    x = rng.normal(size=300)
    assert_allclose(js.Matrix(scipy.sparse.csr_array(M))(x), M @ x)


@pytest.mark.parametrize(
    "lengths",
    [[0, 0], [1, 0, 0], [0, 3, 0, 3], [2, 2, 1], [27, 27], [9, 0, 17, 0, 4], [96, 1], [0, 97]],
    ids=str,
)
def test_sparse_rows_of_any_lengths_with_empty_ones_anywhere(lengths):
    filled = rng.permuted(np.arange(100) < np.array(lengths)[:, None], axis=1)
    M, x = filled * rng.normal(size=filled.shape), rng.normal(size=(3, 100))
    B = js.Matrix(scipy.sparse.csr_array(M))
    assert_allclose(B(x[0]), M @ x[0])
    assert_allclose(jax.vmap(lambda x: B.H(B(x)))(x), x @ M.T @ M)
    assert_allclose(jax.grad(lambda x: B(x).sum())(x[0]), M.sum(axis=0))


def test_one_dense_row_among_a_million_sparse_ones():
    n = 1_000_000
    M = scipy.sparse.vstack([scipy.sparse.eye_array(n), np.ones((1, n))], "csr")
    tracemalloc.start()
    B = js.Matrix(M)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(B)) < 50 * M.nnz
    assert peak < 200 * M.nnz

    x = rng.normal(size=n)
    assert_allclose(jax.jit(lambda x: B.H(B(x)))(x), M.T @ (M @ x), atol=1e-8)


def test_daubechies_filters():
    for moments in range(1, 21):
        reference = pywt.Wavelet(f"db{moments}")
        assert_allclose(daubechies(moments), [reference.rec_lo, reference.rec_hi], atol=1e-10)


def test_wavelet_is_orthogonal_at_odd_sizes():
    W, x = js.Wavelet((13,), "db3", 2), np.eye(13)
    coefficients, restored = jax.jit(jax.vmap(lambda x: (W(x), W.H(W(x)))))(x)
    assert_allclose([coefficients @ coefficients.T, restored], [x, x], atol=1e-13)


def test_the_hessian_vanishes_on_an_affine_volume():
    shape = (3, 4, 5)
    hessian = js.SymmetrizedGradient(shape) @ js.Gradient(shape)
    assert not jax.jit(hessian.matvec)(np.tensordot([1.0, -2.0, 3.0], np.indices(shape), 1)).any()


def test_a_gaussian_is_applied_along_each_axis_in_turn():
    kernel = np.exp(-np.add.outer(*[np.arange(-7, 8) ** 2] * 2) / 5)
    for dtype in (np.float32, np.float64):
        passes = js.Convolution((kernel / kernel.sum()).astype(dtype), (32, 32)).passes
        assert [taps.shape for taps in passes] == [(15, 1), (1, 15)]


@pytest.mark.parametrize("size", [3, 60])
def test_derivative_with_respect_to_a_kernel(size):
    x = rng.normal(size=64)
    slope = jax.jit(jax.grad(lambda k: js.Convolution(k, 64, "periodic")(x)[0]))(np.ones(size))
    assert_allclose(slope, x[size // 2 - np.arange(size)])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: js.Diagonal(2.0), "needs a `shape`"),
        (lambda: js.Diagonal([1, 2], (3,)), "do not broadcast"),
        (lambda: js.Mask([0, 2, 5]), "`Selection` for indices"),
        (lambda: js.Selection([0, 3], 3), r"in \[0, 3\), but one is 3"),
        (lambda: js.Selection([0.5], 3), "must be integers"),
        (lambda: js.Selection([0, 1]), "needs the shape of x"),
        (lambda: js.Convolution(np.ones((3, 3)), 8), r"has shape \(3, 3\)"),
        (lambda: js.Convolution([1], 8, "wrap"), "periodic"),
        (lambda: js.Fourier((4, 4), axes=2), "distinct axes"),
        (lambda: js.Wavelet(8, "sym4"), "db20"),
        (lambda: js.Wavelet((64, 3), levels=2), "axes="),
        (lambda: js.Difference(2, order=2), "more than 2 entries"),
        (lambda: js.GraphGradient([0, 1], 2), r"shape \(m, 2\)"),
        (lambda: js.Stack([js.Gradient(3), js.Gradient(4)]), r"\(3,\), \(4,\)"),
        (lambda: js.Component("w", {"u": [1.0]}), r"one of \['u'\]"),
        (lambda: js.Gradient(3) @ js.Difference(3), r"takes shape \(3,\).* gives shape \(2,\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
