"""Sparse products that only gather, since XLA's scatters are several times slower.

Long rows are cut into pieces, and rows or pieces of similar length share a padded table.
One pass multiplies and sums each piece; a second, over tables built the same way, adds up the
pieces of each row. Memory stays in proportion to the non-zeros whatever the row lengths.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import Node, static
from jaxsplit._core.sharding import varying_like

# Rows up to this length are summed in one unrolled expression, which is XLA's fastest loop.
_UNROLLED = 32
# But each of its terms is compiled again for each use, so all tables together get at most these.
_MOST_TERMS = 48
# Longer rows are cut into pieces of this length.
_PIECE = 8
# The sums of more pieces than this are added in two kernels, which then compile sooner than one.
_AT_ONCE = 2 * _PIECE
# Each table costs compile time and a kernel launch, about as much as this many padded entries.
_TABLE_COST = 40_000


class Rows(Node):
    """A sparse matrix laid out for its product with a vector.

    Attributes:
        columns: For each table of pieces, the column of every entry, as (slots, pieces).
        values: The matching entries, 0 in the padding.
        pieces: For each table of rows, where its pieces' sums lie. Empty if no row was cut.
        order: Where each row's sum lies, or None if they are in order already.
        power: If not None, the matrix is that of the values' magnitudes to this power.
    """

    columns: list[jax.Array]
    values: list[jax.Array]
    pieces: list[jax.Array]
    order: jax.Array | None
    power: int | None = static(default=None)

    @staticmethod
    def from_csr(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> "Rows":
        """Lay out the arrays of a CSR matrix with `width` columns."""
        # Padding has position -1, where these extended arrays hold a zero.
        columns = np.append(columns, 0).astype(np.uint16 if width <= 2**16 else np.int32)
        values = np.pad(values, (0, 1))
        lengths = np.diff(starts)
        pieces: list[np.ndarray] = []
        if lengths.max(initial=0) <= _UNROLLED and sum(_widths(lengths)) <= _MOST_TERMS:
            tables, place = _tables(starts[:-1], lengths)
        else:
            counts = -(-lengths // _PIECE)
            firsts = np.cumsum(counts) - counts
            offsets = _PIECE * (np.arange(counts.sum()) - np.repeat(firsts, counts))
            # A last, empty piece gives the zero that pads the second pass.
            heads = np.append(np.repeat(starts[:-1], counts) + offsets, -1)
            sizes = np.append(np.minimum(np.repeat(lengths, counts) - offsets, _PIECE), 0)
            # Pieces that start in nearby columns tend to share cache lines of x.
            near = np.argsort(columns[heads], kind="stable")
            tables, place = _tables(heads[near], sizes[near])
            sums = np.empty(len(heads), np.int32)
            sums[near] = place
            positions, place = _tables(firsts, counts, multiple=_PIECE)
            pieces = [sums[table] for table in positions]
        in_order = np.array_equal(place, np.arange(len(lengths)))
        rows = Rows(
            [columns[table] for table in tables],
            [values[table] for table in tables],
            pieces,  # type: ignore[arg-type]
            None if in_order else place.astype(np.int32),  # type: ignore[arg-type]
        )
        return jax.tree.map(tree.to_device, rows)

    def filled(self, entries: Any) -> "Rows":
        """The matrix with these entries, if its `values` number them from 1 and pad with 0."""
        if isinstance(entries, np.ndarray):  # NumPy compiles nothing.
            padded = np.pad(entries, (1, 0))
            return self._replace(
                values=[tree.to_device(padded[np.asarray(n)]) for n in self.values]
            )
        return self._replace(values=_gathered(entries, self.values))

    def magnitudes(self, power: int) -> "Rows":
        """The power is taken within each product, which spares a copy of the values."""
        values = [jnp.abs(table) if jnp.iscomplexobj(table) else table for table in self.values]
        return self._replace(values=values, power=power * (1 if self.power is None else self.power))

    def __call__(self, x: jax.Array) -> jax.Array:
        rows = self._replace(values=tree.cast(self.values, tree.real_dtype(x)))
        return _product(rows, x)


@jax.jit
def _gathered(entries: jax.Array, numbers: list[jax.Array]) -> list[jax.Array]:
    return [tree.take(jnp.pad(entries, (1, 0)), table) for table in numbers]


@jax.jit  # So that the unrolled sums are traced once.
def _multiply(rows: Rows, x: jax.Array) -> jax.Array:
    """The product along the first axis of x."""
    result = _sums(rows.columns, rows.values, x, rows.power)
    if rows.pieces:
        result = _sums(rows.pieces, [None] * len(rows.pieces), result)
    return result if rows.order is None else tree.take(result, rows.order)


# The product is a primitive for the sake of its batching rule. Derivatives go round it.


def _product(rows: Rows, x: jax.Array) -> jax.Array:
    leaves, layout = jax.tree.flatten(rows)
    return _primitive.bind(varying_like(x, leaves), *leaves, layout=layout)


def _evaluate(x: jax.Array, *leaves: jax.Array, layout: Any) -> jax.Array:
    return _multiply(layout.unflatten(leaves), x)


def _result(x: Any, *leaves: Any, layout: Any) -> Any:
    rows = layout.unflatten(leaves)
    count = sum(table.shape[1] for table in rows.pieces or rows.columns)
    dtype = np.result_type(x.dtype, *(table.dtype for table in rows.values))
    return x.update(shape=(count, *x.shape[1:]), dtype=dtype, weak_type=False)


def _batch(_: Any, operands: Any, axes: Any, layout: Any) -> tuple[jax.Array, int | None]:
    """With the batch as the last axis, each gather fetches adjacent values for all members."""
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_evaluate, layout=layout), tuple(axes))(*operands), 0
    if axes[0] is None:
        return _primitive.bind(*operands, layout=layout), None
    moved = computed_once(lambda x: jnp.moveaxis(x, axes[0], -1), operands[0])
    result = _primitive.bind(moved, *operands[1:], layout=layout)
    return result, result.ndim - 1


def _derivative(primals: Any, tangents: Any, layout: Any) -> tuple[jax.Array, jax.Array]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def product(values: dict[int, jax.Array]) -> jax.Array:
        return _evaluate(*(values.get(i, p) for i, p in enumerate(primals)), layout=layout)

    return jax.jvp(product, ({i: primals[i] for i in moving},), (moving,))


def _transpose(cotangent: Any, x: Any, *leaves: jax.Array, layout: Any) -> list[Any]:
    transposed = jax.linear_transpose(lambda x: _evaluate(x, *leaves, layout=layout), x.aval)
    return [*transposed(ad.instantiate_zeros(cotangent)), *[None] * len(leaves)]


_primitive = Primitive("jaxsplit_sparse_product")
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transpose


def _sums(
    indices: list[jax.Array], values: list[Any], x: jax.Array, power: int | None = None
) -> jax.Array:
    """Σ values·x[indices] over the slots of each table, with the tables' results end to end."""

    def table_sum(index: jax.Array, value: jax.Array | None, x: jax.Array) -> Any:
        if value is not None:
            value = value if power is None else tree.magnitude(value, power)
        if value is not None or len(index) <= _AT_ONCE:
            return _slot_sum(index, value, x)
        # XLA does not fuse a gather into a reduction, so most of the adding is done before that.
        groups = index.reshape(_PIECE, -1, index.shape[1])
        partial = computed_once(lambda x: _slot_sum(groups, None, x), x)
        return partial.sum(0) if len(partial) > _UNROLLED else sum(jnp.unstack(partial))

    tables = list(zip(indices, values, strict=True))
    return computed_once(lambda x: jnp.concatenate([table_sum(*each, x) for each in tables]), x)


def _slot_sum(index: jax.Array, value: jax.Array | None, x: jax.Array) -> jax.Array:
    """Σₖ value[k]·x[index[k]], written out so that XLA makes one loop of it."""
    values = [None] * len(index) if value is None else jnp.unstack(value)
    terms = (_term(*slot, x) for slot in zip(jnp.unstack(index), values, strict=True))
    return functools.reduce(jax.lax.add, terms)


@jax.jit  # So that it is traced once for all the slots of a table.
def _term(index: jax.Array, value: jax.Array | None, x: jax.Array) -> jax.Array:
    taken = tree.take(x, index)
    return taken if value is None else tree.times(jnp.expand_dims(value, range(1, x.ndim)), taken)


def _tables(
    starts: np.ndarray, lengths: np.ndarray, multiple: int = 1
) -> tuple[list[np.ndarray], np.ndarray]:
    """Sort runs of positions into tables, padded with -1. Also return where each run went.

    A table that is wider than `_AT_ONCE` has a width that `multiple` divides.
    """
    widths = _widths(np.where(lengths > _AT_ONCE, -(-lengths // multiple) * multiple, lengths))
    table_of = np.searchsorted(widths, lengths)
    members = [np.flatnonzero(table_of == table) for table in range(len(widths))]
    tables = []
    for width, runs in zip(widths, members, strict=True):
        slots = np.arange(width)[:, None]
        tables.append(np.where(slots < lengths[runs], starts[runs] + slots, -1))
    place = np.empty(len(lengths), np.int64)
    place[np.concatenate(members)] = np.arange(len(lengths))
    return tables, place


def _widths(lengths: np.ndarray) -> list[int]:
    """Table widths: merge neighbours for as long as the padding costs less than a table."""
    widths, counts = (
        part.tolist() for part in np.unique(np.maximum(lengths, 1), return_counts=True)
    )
    table_cost = max(_TABLE_COST, 0.05 * lengths.sum())
    while len(widths) > 1:
        steps = (wide - narrow for narrow, wide in itertools.pairwise(widths))
        padding = [step * count for step, count in zip(steps, counts, strict=False)]
        cheapest = int(np.argmin(padding))
        if padding[cheapest] > table_cost:
            break
        counts[cheapest + 1] += counts[cheapest]
        del widths[cheapest], counts[cheapest]
    return widths
