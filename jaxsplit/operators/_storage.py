"""The ways in which a `Matrix` holds its entries. Each multiplies a vector or several columns."""

import contextlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit.operators._pattern import MOST_ENTRIES, Pattern
from jaxsplit.operators.row_split import RowSplit
from jaxsplit.operators.sparse import Rows
from jaxsplit.operators.sparse_blocks import Blocks

# A sparse matrix's bandwidth is rounded up to one of these, so that a new pattern seldom compiles.
_BANDWIDTHS = (0, 1, 2, 4, 8)


class Dense(Node):
    """An array."""

    entries: jax.Array

    def forward(self, x: jax.Array) -> jax.Array:
        return tree.cast(self.entries, tree.real_dtype(x)) @ x

    def transposed(self, y: jax.Array) -> jax.Array:
        return (y.T @ tree.cast(self.entries, tree.real_dtype(y))).T


class Tables(Node):
    """The matrix and its transpose, each stored by rows. With a `split`, a block on each device."""

    rows: Any
    columns: Any
    split: RowSplit | None = static()
    bandwidth: int | None = static()
    pattern: Pattern | None = static(default=None)

    def forward(self, x: jax.Array) -> jax.Array:
        return (
            self.rows(x) if self.split is None else self.split.forward(Blocks.local, self.rows, x)
        )

    def transposed(self, y: jax.Array) -> jax.Array:
        if self.split is None:
            return self.columns(y)
        return self.split.transposed(Blocks.local, self.columns, y)

    def filled(self, entries: Any) -> "Tables":
        """The tables of these entries, if these tables hold their numbers."""
        if self.split is not None:
            return _filled_blocks(self, entries)
        return self._replace(rows=self.rows.filled(entries), columns=self.columns.filled(entries))


@on_any_mesh
@jax.jit
def _filled_blocks(tables: Any, entries: jax.Array) -> Tables:
    rows, columns = (
        tables.split.each(Blocks.filled, part, entries) for part in (tables.rows, tables.columns)
    )
    return tables._replace(rows=rows, columns=columns)


class Sparse(Node):
    """Each entry once, so that the two products agree whatever is done to the leaves.

    The filled tables are no leaves. After unflattening they are filled again, once for a solve.
    """

    entries: jax.Array
    numbers: Tables

    @property
    def bandwidth(self) -> int | None:
        return self.numbers.bandwidth

    @property
    def tables(self) -> Tables:
        return vars(self).get("_tables") or self.numbers.filled(jnp.asarray(self.entries))

    def forward(self, x: jax.Array) -> jax.Array:
        return self.tables.forward(x)

    def transposed(self, y: jax.Array) -> jax.Array:
        return self.tables.transposed(y)


class Triplets(Node):
    """A sparse matrix whose pattern is traced, and so cannot be laid out ahead."""

    row: jax.Array
    column: jax.Array
    entries: jax.Array
    shape: tuple[int, int] = static()

    def forward(self, x: jax.Array) -> jax.Array:
        return self._product(x, self.column, self.row, self.shape[0])

    def transposed(self, y: jax.Array) -> jax.Array:
        return self._product(y, self.row, self.column, self.shape[1])

    def _product(self, x: jax.Array, source: jax.Array, target: jax.Array, size: int) -> jax.Array:
        gathered = x.at[source].get(mode="fill", fill_value=0)
        entries = tree.cast(self.entries, tree.real_dtype(x))
        return jax.ops.segment_sum((entries * gathered.T).T, target, size)


def is_sparse(M: Any) -> bool:
    """Whether M is a sparse matrix of SciPy or JAX, neither of which is loaded to find out."""
    scipy_sparse, jax_sparse = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    if scipy_sparse is not None and scipy_sparse.issparse(M):
        return True
    return jax_sparse is not None and isinstance(M, jax_sparse.BCOO | jax_sparse.BCSR)


def sparse(M: Any, split: RowSplit | None) -> Sparse | Triplets:
    """The storage of a matrix for which `is_sparse` holds."""
    if hasattr(M, "tocoo"):
        M = M.tocoo()
        return from_triplets(M.row, M.col, tree.asarrays(M.data), M.shape, split)
    M = M.to_bcoo() if hasattr(M, "to_bcoo") else M
    if M.n_batch or M.n_dense:
        M = M.update_layout(n_batch=0, n_dense=0)
    row, column = (np.asarray(M.indices) if tree.is_concrete(M.indices) else M.indices).T
    return from_triplets(row, column, tree.asarrays(M.data), M.shape, split)


def from_triplets(
    row: Any, column: Any, entries: Any, shape: tuple[int, int], split: RowSplit | None
) -> Sparse | Triplets:
    """The storage of the matrix with these entries. As in BCOO, those out of range are unused."""
    if not tree.is_concrete((row, column)):
        if split is not None:
            raise TypeError("A sparse matrix with `sharding` must be built outside `jit`.")
        return Triplets(row, column, entries, shape)
    height, width = shape
    entries = np.asarray(entries) if tree.is_concrete(entries) else entries
    used = (row < height) & (column < width)
    if not used.all():
        row, column, entries = row[used], column[used], entries[np.flatnonzero(used)]
    if split is None:
        numbers = np.arange(1, len(row) + 1, dtype=np.int32)
        rows = _by_rows(row, column, numbers, height)
        columns = Rows.from_csr(*_by_rows(column, row, numbers, width), height)
        tables = Tables(Rows.from_csr(*rows, width), columns, None, _bandwidth(*rows[:2]))
        if len(row) <= MOST_ENTRIES:
            tables = tables._replace(pattern=Pattern.of(row, column, tables.rows.values))
        storage = Sparse(tree.to_device(entries), tables)
    else:
        storage = _in_blocks(row, column, entries, shape, split)
        entries = storage.entries
    with jax.core.eval_context() if tree.is_concrete(entries) else contextlib.nullcontext():
        storage._set(_tables=storage.numbers.filled(entries))
    return storage


def _in_blocks(
    row: np.ndarray, column: np.ndarray, entries: Any, shape: tuple[int, int], split: RowSplit
) -> Sparse:
    """Each device holds the entries of its own rows, and numbers them by itself."""
    height, width = shape[0] // split.parts, shape[1]
    block, within = np.divmod(row.astype(np.int64), height)
    order, counts = np.argsort(block, kind="stable"), np.bincount(block, minlength=split.parts)
    numbers = np.empty(len(row), np.int32)
    numbers[order] = np.arange(1, len(row) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
    sources = np.full((split.parts, counts.max()), -1)
    sources[block, numbers - 1] = np.arange(len(row))
    padded = (np if isinstance(entries, np.ndarray) else jnp).pad(entries, (0, 1))
    rows = Blocks.from_csr(split, *_by_rows(row, column, numbers, shape[0]), width)
    transposed = _by_rows(block * width + column, within, numbers, split.parts * width)
    tables = Tables(rows, Blocks.from_csr(split, *transposed, height), split, None)
    return Sparse(split.place(padded[sources]), tables)


def _by_rows(
    row: np.ndarray, column: np.ndarray, values: np.ndarray, height: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of the CSR format."""
    import scipy.sparse  # It is slow to load.

    # One entry a column makes SciPy's linear-time conversion a stable sort by row.
    places = np.arange(len(row) + 1)
    sorter = scipy.sparse.csc_array((places[:-1], row, places), shape=(height, len(row))).tocsr()
    return sorter.indptr, column[sorter.data], values[sorter.data]


def _bandwidth(starts: np.ndarray, columns: np.ndarray) -> int | None:
    firsts = starts[:-1][np.diff(starts) > 0]
    spans = np.maximum.reduceat(columns, firsts) - np.minimum.reduceat(columns, firsts)
    return next((width for width in _BANDWIDTHS if width >= spans.max(initial=0)), None)
