"""Properties of every operator, read off the matrix that it gives under jit and vmap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._core.tree import scale
from tests.operators.cases import CASES

every_operator = pytest.mark.parametrize("name", CASES)


def size(structure):
    return sum(leaf.size for leaf in jax.tree.leaves(structure))


def arrange(vector, structure):
    leaves, layout = jax.tree.flatten(structure)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = (vector[b - a.size : b].reshape(a.shape) for a, b in zip(leaves, ends, strict=True))
    return layout.unflatten(parts)


def flat(tree, xp=jnp):
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def apply(B, rows):
    return jax.vmap(lambda x: flat(B(arrange(x, B.in_structure))))(rows)


@functools.cache
def measure(name):
    """The operator, its true matrix, two complex vectors, and what it computes from them."""
    B = CASES[name].build()
    columns, rows = np.eye(size(B.in_structure)), np.eye(size(B.out_structure))
    truth = np.stack(
        [flat(CASES[name].reference(arrange(e, B.in_structure)), np) for e in columns], 1
    )
    rng = np.random.default_rng(1)
    x, y = (rng.normal(size=(1, n, 2)) @ np.array([1, 1j]) for n in truth.shape[::-1])

    @jax.jit
    def compute(B, columns, rows, x, y):
        magnitudes = B.magnitudes(1)
        return {
            "matrix": apply(B, columns).T,
            "adjoint": apply(B.H, rows).T,
            "complex64": (apply(B, x), apply(B.H, y)),
            "norm": B.norm_bound(),
            "magnitudes": magnitudes and apply(magnitudes, columns).T,
        }

    results = compute(B, columns, rows, x.astype(np.complex64), y.astype(np.complex64))
    return B, truth, (x, y), jax.device_get(results)


def test_every_exported_operator_is_listed():
    exported = [getattr(js, name) for name in js.__all__]
    classes = {c for c in exported if isinstance(c, type) and issubclass(c, js.Operator)}
    assert classes - {type(case.build()) for case in CASES.values()} == {js.Operator}


@every_operator
def test_matrix_and_adjoint(name):
    _, truth, _, results = measure(name)
    assert_allclose(results["matrix"], truth, atol=1e-12)
    assert_allclose(results["adjoint"], truth.conj().T, atol=1e-12)


@every_operator
def test_linear_over_complex_numbers_in_single_precision(name):
    _, truth, (x, y), results = measure(name)
    for result, expected in zip(results["complex64"], (x @ truth.T, y @ truth.conj()), strict=True):
        assert result.dtype == np.complex64
        assert_allclose(result, expected, atol=1e-5 * np.abs(expected).max())


@every_operator
def test_structure_and_dtype(name):
    B, truth, _, _ = measure(name)
    single = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, np.float32), B.in_structure)
    output = jax.eval_shape(B, single)
    assert jax.tree.map(np.shape, output) == jax.tree.map(np.shape, B.out_structure)
    widest = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(output)))
    assert widest == (np.complex64 if np.iscomplexobj(truth) else np.float32)
    with pytest.raises(ValueError, match=r"takes input of shape .* but got \(11, 1\)"):
        B(np.zeros((11, 1)))


@every_operator
def test_norm_is_at_most_two_percent_high(name):
    B, truth, _, results = measure(name)
    # The estimate sees only the products, which are checked above: one compilation serves all.
    padded = np.zeros((160, 160), complex)
    padded[: truth.shape[0], : truth.shape[1]] = results["matrix"]
    by_itself = name in ("algebra", "row of blocks", "Stack", "linear_operator, complex")
    norm = results["norm"] or js.operator_norm(B if by_itself else padded)
    assert 1 - 1e-12 <= norm / np.linalg.norm(truth, 2) <= 1.02


@every_operator
def test_magnitudes_bound_the_entries(name):
    B, truth, _, results = measure(name)
    if results["magnitudes"] is None:
        assert B.magnitudes(2) is None
    else:
        assert np.isrealobj(results["magnitudes"])
        assert np.all(results["magnitudes"] >= np.abs(truth) - 1e-12)


@every_operator
def test_what_claims_to_be_unitary_is(name):
    B, truth, _, _ = measure(name)
    assert B.traits.unitary or not isinstance(B, js.Fourier | js.Wavelet)
    assert B.H.traits.unitary == B.traits.unitary
    if B.traits.unitary:
        assert_allclose(truth.conj().T @ truth, np.eye(truth.shape[1]), atol=1e-12)
        assert_allclose(truth @ truth.conj().T, np.eye(truth.shape[0]), atol=1e-12)


@every_operator
def test_rows_that_are_said_to_be_orthogonal_are(name):
    B, truth, _, _ = measure(name)
    if B._row_squares is not None:
        ones = arrange(np.ones(len(truth)), B.out_structure)
        diagonal = flat(scale(B._row_squares, ones))
        assert_allclose(truth @ truth.conj().T, np.diag(diagonal), atol=1e-12)


def test_a_unitary_factor_keeps_the_norm_in_closed_form():
    weights = np.arange(6.0).reshape(2, 3)
    assert (js.Diagonal(weights) @ js.Fourier((2, 3))).norm_bound() == 5
    assert (js.Wavelet((2, 3)).H @ js.Diagonal(weights)).norm_bound() == 5


@every_operator
def test_no_row_is_wider_than_the_bandwidth(name):
    B, truth, _, _ = measure(name)
    for traits, matrix in ((B.traits, truth), (B.H.traits, truth.T)):
        widest = max(np.ptp(np.flatnonzero(row)) for row in matrix if row.any())
        assert traits.bandwidth is None or widest <= traits.bandwidth
    exact = {"banded": 2, "banded sum": 2, "Gradient": 8, "Difference": 24, "Mask": 0}
    assert B.traits.bandwidth == exact.get(name, B.traits.bandwidth)


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("entry", [-3.0, 3j])
def test_magnitudes_of_a_sparse_matrix_are_its_entries_to_a_power(entry, power):
    M = js.Matrix(scipy.sparse.csr_array(np.array([[entry, 0, 2], [0, 0, -1]])))
    expected = np.array([[3**power, 0, 2**power], [0, 0, 1]])
    for B, matrix in (
        (M.magnitudes(power), expected),
        (M.magnitudes(2).magnitudes(power), expected**2),
    ):
        assert np.allclose(B(np.array([1.0, 2, 4])), matrix @ [1, 2, 4])
        assert np.allclose(B.H(np.array([1.0, 2])), matrix.T @ [1, 2])
