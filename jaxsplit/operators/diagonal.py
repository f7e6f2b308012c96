"""Operators that weight or pick entries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.operators._axes import index_array
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits

_MOST_GATHERS = 8


class Diagonal(Operator):
    """x ↦ weights·x, entry by entry.

    Args:
        weights: A real or complex array, or a pytree of them.
        shape: The shape of x, if not that of `weights`. The two broadcast against each other, so
            coil maps of shape `(coils, n, n)` take an `(n, n)` image to one image for each coil.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Diagonal([1.0, 2.0])([3.0, 3.0]))
        [3. 6.]
    """

    weights: Tree
    shape: tuple[int, ...] | None = static(default=None)

    traits = OperatorTraits(bandwidth=0)

    def __post_init__(self) -> None:
        name = type(self).__name__
        self._set(weights=self._checked(self.weights))
        given = tree.shapes(self.weights)
        if self.shape is None:
            if given == ():
                raise ValueError(f"{name} of a scalar needs a `shape`. Or write `c * Identity()`.")
            return
        self._set(shape=checks.shape(self.shape, f"{name}'s shape"))
        try:
            np.broadcast_shapes(given, self.shape or ())
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has entries of shape {given}, which do not broadcast against {self.shape}."
            ) from None

    @staticmethod
    def _checked(weights: Any) -> Tree:
        return checks.stacked_scalars(checks.numeric(weights, "Diagonal's weights"))

    @property
    def in_structure(self) -> Structure:
        return jax.tree.map(
            lambda y: tree.of_shape(y.shape if self.shape is None else self.shape, y.dtype),
            self.out_structure,
        )

    @property
    def out_structure(self) -> Structure:
        def output(w: jax.Array) -> jax.ShapeDtypeStruct:
            shape = np.broadcast_shapes(w.shape, self.shape or ())
            return tree.of_shape(shape, float if w.dtype == bool else w.dtype)

        return jax.tree.map(output, self.weights)

    def matvec(self, x: Tree) -> Tree:
        return tree.scale(tree.cast(self.weights, tree.real_dtype(x)), x)

    def rmatvec(self, y: Tree) -> Tree:
        weights = tree.cast(self.weights, tree.real_dtype(y))
        return jax.tree.map(lambda w, a: self._collect(tree.times(w.conj(), a)), weights, y)

    def _collect(self, y: jax.Array) -> jax.Array:
        """Sum over the axes along which x was broadcast."""
        if self.shape is None:
            return y
        padded = (1,) * (y.ndim - len(self.shape)) + self.shape
        spread = [axis for axis, size in enumerate(padded) if size != y.shape[axis]]
        return jnp.sum(y, spread).reshape(self.shape)

    def norm_bound(self) -> Scalar:
        ones = jax.tree.map(lambda y: jnp.ones(y.shape, y.dtype), self.out_structure)
        columns = jax.tree.leaves(self.magnitudes(2).rmatvec(ones))
        return tree.sqrt(jnp.max(jnp.stack([jnp.max(column.real) for column in columns])))

    def magnitudes(self, power: int) -> Operator:
        return self._replace(weights=jax.tree.map(lambda w: tree.magnitude(w, power), self.weights))

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        return (0, 0) if tree.shapes(self.in_structure) == tree.shapes(self.out_structure) else None

    @property
    def _row_squares(self) -> Tree:
        return self._diagonals and jax.tree.map(lambda w: jnp.abs(1.0 * w) ** 2, self.weights)


class Mask(Diagonal):
    """Keep the entries where `mask` is true, and set the rest to 0. The shape does not change.

    To drop the rest instead, use `Selection`.

    Args:
        mask: An array of booleans, or of 0 and 1.
        shape: The shape of x, if `mask` is to be broadcast against it.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Mask([True, False, True])([1.0, 2.0, 3.0]))
        [1. 0. 3.]
    """

    def __init__(self, mask: Any, shape: Any = None) -> None:
        super().__init__(mask, shape)

    @staticmethod
    def _checked(weights: Any) -> Tree:
        def convert(mask: jax.Array) -> jax.Array:
            if tree.is_concrete(mask) and not np.isin(mask, (0, 1)).all():
                raise ValueError(
                    "A mask holds only 0 and 1, or booleans. Use `Diagonal` for other weights, "
                    "and `Selection` for indices."
                )
            with jax.ensure_compile_time_eval():
                return mask != 0

        return jax.tree.map(convert, checks.stacked_scalars(checks.numeric(weights, "A mask")))

    def magnitudes(self, power: int) -> Operator:
        return self


class Selection(Operator):
    """x ↦ x.ravel()[indices], or x[indices] for an array of booleans. Indices may repeat.

    Args:
        indices: Integers in an array of any shape, which is the shape of the output. Or concrete
            booleans in the shape of x.
        shape: The shape of x. Booleans do not need it.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Selection([2, 0, 2], 3)([10.0, 20.0, 30.0]))
        [30. 10. 30.]
    """

    indices: jax.Array
    readers: jax.Array | None
    shape: tuple[int, ...] = static()

    traits = OperatorTraits(bandwidth=0)

    def __init__(self, indices: Any, shape: Any = None) -> None:
        indices = np.asarray(indices) if tree.is_concrete(indices) else jnp.asarray(indices)
        if shape is None and indices.dtype != bool:
            raise TypeError("A Selection of indices needs the shape of x: `Selection(i, x.shape)`.")
        shape = checks.shape(indices.shape if shape is None else shape, "Selection's shape")
        if indices.dtype == bool:
            if indices.shape != shape or not tree.is_concrete(indices):
                raise ValueError(
                    f"Selection's booleans must be concrete and have the shape of x, {shape}. "
                    "`Mask` takes traced ones, and broadcasts them."
                )
            indices = np.flatnonzero(indices)
        size = math.prod(shape)
        indices = index_array(indices, "Selection's indices", size)
        self._set(indices=indices, readers=_readers(indices, size), shape=shape)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape(self.indices.shape)

    def matvec(self, x: jax.Array) -> jax.Array:
        # A traced index cannot be checked beforehand. One that is out of range reads NaN.
        mode = "fill" if self.readers is None else "promise_in_bounds"
        return x.ravel().at[self.indices].get(mode=mode, wrap_negative_indices=False)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        if self.readers is None:
            x = jax.ops.segment_sum(y.ravel(), self.indices.ravel(), math.prod(self.shape))
        else:
            padded = jnp.pad(y.ravel(), (0, 1))
            parts = (
                padded.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for slot in self.readers
            )
            x = sum(parts, next(parts))
        return jnp.reshape(x, self.shape)

    def norm_bound(self) -> Scalar:
        return jnp.sqrt(jnp.max(self.rmatvec(jnp.ones(self.indices.shape))))

    def magnitudes(self, power: int) -> Operator:
        return self

    @property
    def _row_squares(self) -> Tree:
        return 1.0 if self.readers is not None and len(self.readers) == 1 else None


def _readers(indices: jax.Array, size: int) -> jax.Array | None:
    """For each entry of x, the outputs that read it, padded with one past the last output.

    They make the adjoint a few gathers, which are far faster than a scatter on a CPU.
    """
    if not tree.is_concrete(indices):
        return None
    flat = np.asarray(indices).ravel()
    counts = np.bincount(flat, minlength=size)
    if counts.max() > _MOST_GATHERS:
        return None
    order = np.argsort(flat, kind="stable")
    slots = np.arange(flat.size) - (np.cumsum(counts) - counts)[flat[order]]
    readers = np.full((max(counts.max(), 1), size), flat.size, np.int32)
    readers[slots, flat[order]] = order
    with jax.ensure_compile_time_eval():
        return jnp.asarray(readers)
