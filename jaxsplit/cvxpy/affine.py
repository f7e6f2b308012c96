"""Arrays that are affine in the unknowns, with coefficients that are linear in the data.

They are lists of terms in NumPy, so however many expressions a model has, JAX sees only the few
matrices that they add up to.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse


@dataclasses.dataclass(frozen=True, eq=False)
class Affine:
    """The array whose flat entry `row` is Σ value·data[slot]·x[column], over its terms.

    x[0] and data[0] are 1, and all of x and the data are real. The terms are sorted by row.
    """

    shape: tuple[int, ...]
    row: np.ndarray
    column: np.ndarray
    slot: np.ndarray
    value: np.ndarray

    __array_ufunc__ = None

    @staticmethod
    def constant(array: Any) -> "Affine":
        """A number, or a dense or sparse array."""
        if scipy.sparse.issparse(array):
            array = scipy.sparse.coo_array(array)
            row, value = np.ravel_multi_index(array.coords, array.shape), array.data
        else:
            array = np.asarray(array)
            row = np.flatnonzero(array)
            value = array.ravel()[row]
        zero = np.zeros_like(row)
        return summed(array.shape, row, zero, zero, value.astype(np.result_type(value, float)))

    @staticmethod
    def unknowns(columns: np.ndarray) -> "Affine":
        """x[columns]."""
        row = np.arange(columns.size)
        return Affine(columns.shape, row, columns.ravel(), 0 * row, np.ones(len(row)))

    @staticmethod
    def data(slots: np.ndarray) -> "Affine":
        """data[slots]."""
        row = np.arange(slots.size)
        return Affine(slots.shape, row, 0 * row, slots.ravel(), np.ones(len(row)))

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_data(self) -> bool:
        """Whether it is free of unknowns."""
        return not self.column.any()

    @property
    def is_constant(self) -> bool:
        """Whether it is free of unknowns and of data."""
        return self.is_data and not self.slot.any()

    @property
    def is_complex(self) -> bool:
        """Whether its values are."""
        return np.iscomplexobj(self.value)

    @property
    def real(self) -> "Affine":
        """The real part."""
        return self._with_values(self.value.real)

    @property
    def imag(self) -> "Affine":
        """The imaginary part."""
        return self._with_values(self.value.imag)

    def conj(self) -> "Affine":
        """The complex conjugate."""
        return self._with_values(self.value.conj())

    @property
    def offset(self) -> "Affine":
        """Its value at x = 0."""
        return self.terms(self.column == 0)

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """A hashable value that equal arrays share."""
        return self.shape, *(a.tobytes() for a in (self.row, self.column, self.slot, self.value))

    def numbers(self) -> np.ndarray:
        """Its value where x and the data are 0."""
        own, result = (self.column == 0) & (self.slot == 0), np.zeros(self.size, self.value.dtype)
        result[self.row[own]] = self.value[own]
        return result.reshape(self.shape)

    def entries(self) -> tuple[np.ndarray, np.ndarray, "Affine"]:
        """The rows, the columns and the values of the entries of its matrix."""
        linear = self.terms(self.column != 0)
        first = _starts_run(linear.row, linear.column)
        number = np.cumsum(first) - 1
        values = Affine((int(first.sum()),), number, 0 * number, linear.slot, linear.value)
        return linear.row[first], linear.column[first], values

    def terms(self, kept: np.ndarray) -> "Affine":
        """The sum of some of its terms."""
        parts = self.row, self.column, self.slot, self.value
        return Affine(self.shape, *(part[kept] for part in parts))

    def one_by_one(self) -> "Affine":
        """The vector of its terms."""
        return dataclasses.replace(self, shape=self.row.shape, row=np.arange(len(self.row)))

    def _with_values(self, value: np.ndarray) -> "Affine":
        return dataclasses.replace(self, value=value).terms(value != 0)

    def take(self, index: np.ndarray) -> "Affine":
        """The flat entries at `index`, with 0 where that is negative."""
        flat = index.ravel()
        first = np.searchsorted(self.row, flat)
        counts = np.searchsorted(self.row, flat, "right") - first
        row = np.repeat(np.arange(flat.size), counts)
        term = np.arange(len(row)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        return Affine(index.shape, row, self.column[term], self.slot[term], self.value[term])

    def reshape(self, *shape: int) -> "Affine":
        """The same entries, in row-major order."""
        return dataclasses.replace(self, shape=np.empty(self.shape, []).reshape(shape).shape)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Affine":
        """As in NumPy."""
        if self.size == math.prod(shape):
            return self.reshape(*shape)
        return rearranged(lambda a: np.broadcast_to(a, shape), self)

    @property
    def mT(self) -> "Affine":
        """With the last two axes exchanged."""
        *batch, i, j = np.unravel_index(self.row, self.shape)
        shape = (*self.shape[:-2], self.shape[-1], self.shape[-2])
        row = np.ravel_multi_index((*batch, j, i), shape)
        return summed(shape, row, self.column, self.slot, self.value)

    def __getitem__(self, key: Any) -> "Affine":
        return rearranged(lambda a: a[key], self)

    def mapped(
        self, target: np.ndarray, source: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]
    ) -> "Affine":
        """The array whose flat entry i is the sum of weights·self[source] where target is i."""
        slots = int(self.slot.max(initial=0)) + 1
        pairs, pair = np.unique(self.column * slots + self.slot, return_inverse=True)
        own = scipy.sparse.csr_array((self.value, (self.row, pair)), (self.size, len(pairs)))
        rows, row = np.unique(target, return_inverse=True)
        matrix = scipy.sparse.csr_array((weights, (row, source)), (len(rows), self.size))
        product = (matrix @ own).sorted_indices().tocoo()
        column, slot = np.divmod(pairs[product.col], slots)
        return Affine(shape, rows[product.row], column, slot, product.data)

    def sum(self, axis: Any = None) -> "Affine":
        """The sum along some axes, or all."""
        lines = self.lines(axis)
        row = lines.row // max(lines.shape[1], 1)
        return summed(lines.shape[:1], row, lines.column, lines.slot, lines.value)

    def lines(self, axis: Any) -> "Affine":
        """A matrix with a row for each line along these axes, or one row for all entries."""
        if axis is None:
            return self.reshape(1, self.size)
        axes = np.lib.array_utils.normalize_axis_tuple(axis, len(self.shape))
        moved = rearranged(lambda a: np.moveaxis(a, axes, range(-len(axes), 0)), self)
        kept = len(self.shape) - len(axes)
        return moved.reshape(math.prod(moved.shape[:kept]), math.prod(moved.shape[kept:]))

    def compact(self) -> "Affine":
        """One of its entries as a scalar if all are the same, or else itself."""
        if self.size == 0:
            return self
        first = self.take(np.array(0))
        is_even = len(self.row) == self.size * len(first.row)
        same = is_even and first.broadcast_to(self.shape).fingerprint == self.fingerprint
        return first if same else self

    def __add__(self, other: Any) -> "Affine":
        return total([self, other if isinstance(other, Affine) else Affine.constant(other)])

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __mul__(self, factor: Any) -> "Affine":
        """Its product with a number, or with an array of numbers in its own shape."""
        factor = np.ravel(factor)[self.row] if np.ndim(factor) else factor
        return self._with_values(self.value * factor)


def summed(shape: tuple[int, ...], *terms: np.ndarray) -> Affine:
    """The array with these rows, columns, slots and values, which may repeat and be unsorted."""
    row, column, slot, value = terms
    order = np.lexsort((column * (slot.max(initial=0) + 1) + slot, row))
    row, column, slot = row[order], column[order], slot[order]
    first = np.flatnonzero(_starts_run(row, column, slot))
    value = np.add.reduceat(value[order], first)
    return Affine(shape, row[first], column[first], slot[first], value).terms(value != 0)


def _starts_run(*keys: np.ndarray) -> np.ndarray:
    first = np.ones(len(keys[0]), bool)
    first[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return first


def total(arrays: Sequence[Affine]) -> Affine:
    """The sum of arrays that broadcast."""
    shape = np.broadcast_shapes(*{array.shape for array in arrays})
    return summed(shape, *_joined([array.broadcast_to(shape) for array in arrays]))


def concatenate(arrays: Sequence[Affine]) -> Affine:
    """The arrays, one after another along their first axes."""
    starts = np.cumsum([0, *(array.size for array in arrays)])
    moved = [dataclasses.replace(a, row=a.row + s) for a, s in zip(arrays, starts, strict=False)]
    return Affine((sum(a.shape[0] for a in arrays), *arrays[0].shape[1:]), *_joined(moved))


def _joined(arrays: Sequence[Affine]) -> list[np.ndarray]:
    terms = ((a.row, a.column, a.slot, a.value) for a in arrays)
    return [np.concatenate(part) for part in zip(*terms, strict=True)]


def rearranged(fun: Callable[..., Any], *arrays: Affine) -> Affine:
    """fun(*arrays), for a NumPy function that only moves entries and adds zeros."""
    starts = np.cumsum([1, *(array.size for array in arrays)])
    labels = [s + np.arange(a.size).reshape(a.shape) for a, s in zip(arrays, starts, strict=False)]
    flat = arrays[0] if len(arrays) == 1 else concatenate([a.reshape(-1) for a in arrays])
    return flat.take(np.asarray(np.real(fun(*labels)), np.int64) - 1)


def side_by_side(*arrays: Affine) -> Affine:
    """The matrix with these vectors or matrices as its columns."""
    return rearranged(lambda *labels: np.column_stack(labels), *arrays)
