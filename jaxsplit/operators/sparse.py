"""Sparse products that only gather, since XLA's scatters are several times slower.

One pass multiplies and sums each piece of a row, and a second adds up the pieces of each row.
`_sparse_layout` decides on the pieces.
"""

import functools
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
from jaxsplit.operators._axes import pad_axis
from jaxsplit.operators._sparse_layout import AT_ONCE, PIECE, UNROLLED, lay_out


class Rows(Node):
    """A sparse matrix laid out for its product with a vector.

    Attributes:
        columns: For each table of pieces, the column of every entry, as (slots, pieces).
        values: The matching entries, 0 in the padding.
        pieces: For each table of rows, where its pieces' sums lie, if they must be gathered.
        order: Where each row's sum lies, or None if they are in order already.
        power: If not None, the matrix is that of the values' magnitudes to this power.
        diagonals: The number of pieces in each jagged diagonal, if the table is made of those.
    """

    columns: list[jax.Array]
    values: list[jax.Array]
    pieces: list[jax.Array]
    order: jax.Array | None
    power: int | None = static(default=None)
    diagonals: tuple[int, ...] = static(default=())

    @staticmethod
    def from_csr(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> "Rows":
        """Lay out the arrays of a CSR matrix with `width` columns."""
        # Padding has position -1, where these extended arrays hold a zero.
        columns = np.pad(columns, (0, 1)).astype(np.uint16 if width <= 2**16 else np.int32)
        values = np.pad(values, (0, 1))
        tables, pieces, diagonals, place = lay_out(starts, columns)
        in_order = np.array_equal(place, np.arange(len(place)))
        rows = Rows(
            [columns[table] for table in tables],
            [values[table] for table in tables],
            pieces,  # type: ignore[arg-type]
            None if in_order else place.astype(np.int32),  # type: ignore[arg-type]
            diagonals=diagonals,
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
    if len(rows.diagonals) > 1:
        result = computed_once(functools.partial(_add_diagonals, rows.diagonals), result)
    return result if rows.order is None else tree.take(result, rows.order)


# The product is a primitive for the sake of its batching rule. Derivatives go round it.


def _product(rows: Rows, x: jax.Array) -> jax.Array:
    leaves, layout = jax.tree.flatten(rows)
    return _primitive.bind(varying_like(x, leaves), *leaves, layout=layout)


def _evaluate(x: jax.Array, *leaves: jax.Array, layout: Any) -> jax.Array:
    return _multiply(layout.unflatten(leaves), x)


def _result(x: Any, *leaves: Any, layout: Any) -> Any:
    rows = layout.unflatten(leaves)
    sums = rows.diagonals[:1] or [table.shape[1] for table in rows.pieces or rows.columns]
    count = sum(sums) if rows.order is None else rows.order.size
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
        if value is not None or len(index) <= AT_ONCE:
            return _slot_sum(index, value, x)
        # XLA does not fuse a gather into a reduction, so most of the adding is done before that.
        groups = index.reshape(PIECE, -1, index.shape[1])
        partial = computed_once(lambda x: _slot_sum(groups, None, x), x)
        return partial.sum(0) if len(partial) > UNROLLED else sum(jnp.unstack(partial))

    tables = list(zip(indices, values, strict=True))
    return computed_once(lambda x: jnp.concatenate([table_sum(*each, x) for each in tables]), x)


def _add_diagonals(sizes: tuple[int, ...], sums: jax.Array) -> jax.Array:
    """Each diagonal belongs to the first rows of the one before."""
    first, *others = jnp.split(sums, np.cumsum(sizes[:-1]))
    return sum((pad_axis(part, 0, 0, len(first) - len(part)) for part in others), first)


def _slot_sum(index: jax.Array, value: jax.Array | None, x: jax.Array) -> jax.Array:
    """Σₖ value[k]·x[index[k]], written out so that XLA makes one loop of it."""
    values = [None] * len(index) if value is None else jnp.unstack(value)
    terms = (_term(*slot, x) for slot in zip(jnp.unstack(index), values, strict=True))
    return functools.reduce(jax.lax.add, terms)


@jax.jit  # So that it is traced once for all the slots of a table.
def _term(index: jax.Array, value: jax.Array | None, x: jax.Array) -> jax.Array:
    taken = tree.take(x, index)
    return taken if value is None else tree.times(jnp.expand_dims(value, range(1, x.ndim)), taken)
