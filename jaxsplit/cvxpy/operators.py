"""The matrix of an affine array, as the operator of the catalogue that suits its pattern."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Values
from jaxsplit.operators.base import Identity, Operator
from jaxsplit.operators.diagonal import Diagonal, Selection
from jaxsplit.operators.matrix import Matrix

Recipe = Callable[[Values], Operator]
"""Makes the operator from the data of a call. Its pattern has been laid out beforehand."""

# With this share of its entries filled, a matrix multiplies faster as a dense one.
_DENSE_SHARE = 0.2
# So does a matrix of at most this many entries, and it compiles sooner.
_SMALL = 4096


def operator_of(array: Affine, shape: tuple[int, ...]) -> Recipe:
    """x ↦ array − its offset, for an x of this shape."""
    rows, columns, entries = array.entries()
    if np.array_equal(rows, np.arange(array.size)):
        return weighted(entries.reshape(*array.shape), picking(columns.reshape(array.shape), shape))
    return matrix(rows, columns - 1, entries, shape, array.shape)


def picking(columns: np.ndarray, shape: tuple[int, ...]) -> Operator:
    """x ↦ x[columns], where the columns count from 1."""
    is_all = columns.shape == shape and np.array_equal(columns.ravel() - 1, np.arange(columns.size))
    return Identity() if is_all else Selection(columns - 1, shape)


def weighted(weights: Affine, inner: Operator) -> Recipe:
    """x ↦ weights·inner(x)."""
    weights = weights.compact()
    if weights.shape:
        return lambda values: _after(Diagonal(values(weights)), inner)
    is_one = weights.is_constant and weights.numbers() == 1
    return lambda values: inner if is_one else inner * values(weights)


def matrix(
    rows: np.ndarray,
    columns: np.ndarray,
    entries: Affine,
    in_shape: tuple[int, ...],
    out_shape: tuple[int, ...],
) -> Recipe:
    """The matrix with these entries, which are sorted by row and column and count from 0."""
    height, width = math.prod(out_shape), math.prod(in_shape)
    inner: Operator = Identity()
    if height * width > max(_SMALL, len(rows) / _DENSE_SHARE):
        used, among_used = np.unique(columns, return_inverse=True)
        if len(rows) <= _DENSE_SHARE * height * len(used):
            pattern = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (height, width))
            template = Matrix(pattern, in_shape, out_shape)
            return lambda values: _refilled(template, jnp.asarray(values(entries)))
        inner, columns, width = Selection(used, in_shape), among_used, len(used)
        in_shape = (width,)
    flat = (rows * width + columns)[entries.row]
    dense = Affine((height, width), flat, entries.column, entries.slot, entries.value)
    return lambda values: _after(Matrix(values(dense), in_shape, out_shape), inner)


def _refilled(template: Operator, entries: jax.Array) -> Operator:
    """The entries are a sparse matrix's only floating-point leaf."""
    return jax.tree.map(lambda a: entries if jnp.issubdtype(a.dtype, jnp.floating) else a, template)


def _after(outer: Operator, inner: Operator) -> Operator:
    return outer if isinstance(inner, Identity) else outer @ inner
