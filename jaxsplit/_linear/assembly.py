"""The operators that know their pattern, as SciPy matrices on flat vectors.

The pattern follows from an operator's static data, and the values from its arrays. So a matrix is
assembled in two stages: tracing notes which arrays it needs, and the host later fills them in.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat
from jaxsplit._core.tree import Structure
from jaxsplit.functions._many import member_of
from jaxsplit.operators import _storage as storages
from jaxsplit.operators._many import Copies, Leaves, Memberwise
from jaxsplit.operators._pattern import MOST_ENTRIES
from jaxsplit.operators.base import Adjoint, Composition, Identity, Multiple, Operator, Sum
from jaxsplit.operators.blocks import BlockDiagonal, Component, Stack
from jaxsplit.operators.convolution import PAD_MODES, Convolution
from jaxsplit.operators.diagonal import Diagonal, Mask, Selection
from jaxsplit.operators.differences import Difference, GraphGradient
from jaxsplit.operators.functional import Functional
from jaxsplit.operators.gradient import Gradient
from jaxsplit.operators.intercept import WithIntercept
from jaxsplit.operators.matrix import Matrix

Values = Sequence[np.ndarray]
Builder = Callable[[Values], Any]
"""From the values of the noted arrays to a sparse matrix. It holds nothing that is traced."""

# A dense block is taken while eliminating it costs no more operations than this.
_DENSE_BLOCK = 2e8


class NoPattern(Exception):
    """An operator does not know its pattern, or has too many entries."""


class Assembly:
    """The arrays that some operators' matrices need.

    Attributes:
        arrays: Each of them, flat.
        stand_ins: Values that give the same patterns, for a plan.
        is_sparse: Whether any of the operators is a sparse matrix or a stencil.
    """

    def __init__(self) -> None:
        self.arrays: list[jax.Array] = []
        self.stand_ins: list[np.ndarray] = []
        self.is_sparse = False

    def of(self, B: Operator, x: Structure) -> Builder:
        """The builder of B's matrix, for an argument like x."""
        # By exact type, since a subclass may be any other map.
        if type(B) not in _RULES or tree.size(x) > MOST_ENTRIES:
            raise NoPattern
        return _RULES[type(B)](self, B, x)

    def note(self, array: Any, stand_in: np.ndarray | None = None) -> Callable[[Values], Any]:
        """What picks this array out of the values."""
        self.arrays.append(jnp.ravel(array))
        unrelated = 1 + np.sin(np.arange(jnp.size(array))) / 2  # So that no sum cancels.
        self.stand_ins.append(unrelated if stand_in is None else stand_in)
        position = len(self.arrays) - 1
        return lambda values: values[position]


def _image(B: Operator, x: Structure) -> Structure:
    return jax.eval_shape(B, x)


def _joined(join: Callable[[list[Any]], Any], *builders: Builder) -> Builder:
    return lambda values: join([build(values) for build in builders])


def _picking(columns: np.ndarray, width: int, entries: Any = 1.0) -> Any:
    """The matrix with one entry in each row, in these columns."""
    count = len(columns)
    data = np.broadcast_to(entries, count).copy()
    return sp.csr_array((data, columns, np.arange(count + 1)), (count, width))


def _along(axis: int, shape: tuple[int, ...], matrix: Any) -> Any:
    """A matrix that acts on one axis, as one on the whole flat array."""
    before, after = (sp.eye_array(math.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
    return sp.kron(sp.kron(before, matrix, "csr"), after, "csr")


def _identity(assembly: Assembly, B: Identity, x: Structure) -> Builder:
    size = tree.size(x)
    return lambda _: sp.eye_array(size, format="csr")


def _adjoint(assembly: Assembly, B: Adjoint, x: Structure) -> Builder:
    return _joined(lambda parts: parts[0].T, assembly.of(B.B, _image(B, x)))


def _multiple(assembly: Assembly, B: Multiple, x: Structure) -> Builder:
    return _joined(lambda p: p[0][0] * p[1], assembly.note(B.factor), assembly.of(B.B, x))


def _product(assembly: Assembly, B: Composition, x: Structure) -> Builder:
    def multiply(parts: list[Any]) -> Any:
        outer, inner = sp.csc_array(parts[0]), sp.csr_array(parts[1])
        if np.diff(outer.indptr).astype(float) @ np.diff(inner.indptr) > 10 * MOST_ENTRIES:
            raise NoPattern
        return outer @ inner

    return _joined(multiply, assembly.of(B.outer, _image(B.inner, x)), assembly.of(B.inner, x))


def _sum(assembly: Assembly, B: Sum, x: Structure) -> Builder:
    return _joined(lambda p: p[0] + p[1], assembly.of(B.left, x), assembly.of(B.right, x))


def _stack(assembly: Assembly, B: Stack, x: Structure) -> Builder:
    return _joined(sp.vstack, *(assembly.of(block, x) for block in B._list(B.blocks)))


def _block_diagonal(assembly: Assembly, B: BlockDiagonal, x: Structure) -> Builder:
    return _joined(sp.block_diag, *map(assembly.of, B._list(B.blocks), B._list(x)))


def _component(assembly: Assembly, B: Component, x: Structure) -> Builder:
    leaves, layout = jax.tree.flatten(x)
    ends = np.cumsum([leaf.size for leaf in leaves])
    places = layout.unflatten(np.split(np.arange(ends[-1]), ends[:-1]))
    columns = np.concatenate(jax.tree.leaves(places[B.key]))
    return lambda _: _picking(columns, ends[-1])


def _leaves(assembly: Assembly, B: Leaves, x: Structure) -> Builder:
    ends = np.cumsum([leaf.size for leaf in B.shape.leaves])
    rows = np.split(np.arange(ends[-1]), ends[:-1])
    columns = np.argsort(np.concatenate([rows[i] for group in B.groups for i in group]))
    return lambda _: _picking(columns, ends[-1])


def _copies(assembly: Assembly, B: Copies, x: Structure) -> Builder:
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(x)])
    columns = [np.tile(own, B.count) for own in np.split(np.arange(ends[-1]), ends[:-1])]
    return lambda _: _picking(np.concatenate(columns), ends[-1])


def _memberwise(assembly: Assembly, B: Memberwise, x: Structure) -> Builder:
    """One member's builder serves them all."""
    if not (hasattr(x, "shape") and hasattr(_image(B, x), "shape")):
        raise NoPattern
    member, count, builders = Assembly(), len(x), []

    def arrays(own: Operator) -> list[jax.Array]:
        builders.append(member.of(own, member_of(x)))
        return member.arrays

    each = zip(jax.vmap(arrays, axis_size=count)(B.B), member.stand_ins, strict=True)
    noted = [assembly.note(array, np.tile(stand_in, count)) for array, stand_in in each]
    assembly.is_sparse = True

    def build(parts: list[np.ndarray]) -> Any:
        rows = [part.reshape(count, -1) for part in parts]
        return sp.block_diag([builders[0]([own[k] for own in rows]) for k in range(count)])

    return _joined(build, *noted)


def _diagonal(assembly: Assembly, B: Diagonal, x: Structure) -> Builder:
    z, size = _image(B, x), tree.size(x)
    weights, columns = assembly.note(flat(B.weights, z)), np.arange(size)
    if tree.size(z) != size:
        columns = np.broadcast_to(columns.reshape(x.shape), z.shape).ravel()
    return lambda values: _picking(columns, size, weights(values))


def _selection(assembly: Assembly, B: Selection, x: Structure) -> Builder:
    """Its indices are traced, so a plan takes them to be evenly spread."""
    size = x.size
    indices = assembly.note(B.indices, np.linspace(0, size - 1, B.indices.size).round())
    return lambda values: _picking(indices(values).astype(int).clip(0, size - 1), size)


def _functional(assembly: Assembly, B: Functional, x: Structure) -> Builder:
    return _joined(lambda parts: sp.csr_array(parts[0][None]), assembly.note(flat(B.normal, x)))


def _matrix(assembly: Assembly, B: Matrix, x: Structure) -> Builder:
    storage, count = B._bind().storage, B.columns
    shape = math.prod(B.out_shape) // count, math.prod(B.in_shape) // count
    if isinstance(storage, storages.Dense) and math.prod(shape) * min(shape) <= _DENSE_BLOCK:
        entries = assembly.note(storage.entries)
        single = _joined(lambda parts: sp.csr_array(parts[0].reshape(shape)), entries)
    elif isinstance(storage, storages.Tables) and (pattern := storage.pattern):
        assembly.is_sparse = True
        slots = assembly.note(jnp.concatenate([table.ravel() for table in storage.rows.values]))
        places = pattern.row, pattern.column
        single = _joined(lambda p: sp.csr_array((p[0][pattern.slot], places), shape), slots)
    else:
        raise NoPattern
    return single if count == 1 else _joined(lambda p: _along(0, (0, count), p[0]), single)


def _graph_gradient(assembly: Assembly, B: GraphGradient, x: Structure) -> Builder:
    shape = B.shape
    incidence = assembly.of(B.incidence, B.incidence.in_structure)
    return _joined(lambda parts: _along(0, shape, parts[0]), incidence)


def _with_intercept(assembly: Assembly, B: WithIntercept, x: Structure) -> Builder:
    count, rows = x["intercept"].size, B.out_structure.size
    ones = _picking(np.arange(rows) % count, count)
    return _joined(lambda parts: sp.hstack([parts[0], ones]), assembly.of(B.X, x["coef"]))


def _difference(assembly: Assembly, B: Difference, x: Structure) -> Builder:
    assembly.is_sparse, n, taps = True, B.shape[B.axis], np.array(B.taps, float)
    line = sp.diags_array(list(taps), offsets=range(len(taps)), shape=(n - len(taps) + 1, n))
    return lambda _: _along(B.axis, B.shape, line)


def _gradient(assembly: Assembly, B: Gradient, x: Structure) -> Builder:
    def line(n: int) -> Any:
        return _picking(np.minimum(np.arange(n) + 1, n - 1), n) - sp.eye_array(n)

    assembly.is_sparse = True
    return lambda _: sp.vstack([_along(axis, B.shape, line(B.shape[axis])) for axis in B.axes])


def _convolution(assembly: Assembly, B: Convolution, x: Structure) -> Builder:
    shape, margins, mode = B.shape, B._margins, PAD_MODES[B.boundary]
    sizes, size = [before + after + 1 for before, after in margins], math.prod(shape)
    if not B._is_direct or size * math.prod(sizes) > MOST_ENTRIES:
        raise NoPattern
    assembly.is_sparse, taps = True, assembly.note(jnp.flip(B.kernel))

    def build(values: Values) -> Any:
        # Counted from 1, so that the zeros of the padding stand for no entry.
        numbers = np.pad(np.arange(1, size + 1).reshape(shape), margins, mode)  # type: ignore[call-overload]
        windows = np.lib.stride_tricks.sliding_window_view(numbers, sizes).reshape(size, -1)
        row, tap = np.nonzero(windows)
        return sp.csr_array((taps(values)[tap], (row, windows[row, tap] - 1)), (size, size))

    return build


_RULES: dict[type, Callable[[Assembly, Any, Structure], Builder]] = {
    Identity: _identity,
    Adjoint: _adjoint,
    Multiple: _multiple,
    Composition: _product,
    Sum: _sum,
    Stack: _stack,
    BlockDiagonal: _block_diagonal,
    Component: _component,
    Leaves: _leaves,
    Copies: _copies,
    Memberwise: _memberwise,
    Diagonal: _diagonal,
    Mask: _diagonal,
    Selection: _selection,
    Functional: _functional,
    Matrix: _matrix,
    GraphGradient: _graph_gradient,
    WithIntercept: _with_intercept,
    Difference: _difference,
    Gradient: _gradient,
    Convolution: _convolution,
}
