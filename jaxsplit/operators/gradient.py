"""The discrete gradient."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators._axes import chosen_axes, pad_axis
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits


class Gradient(Operator):
    """Forward differences along each axis, with a zero last difference.

    The output has shape `(ndim, *shape)`. `L1` of it is anisotropic total variation, and `L21` of
    it is isotropic total variation.

    Args:
        shape: The shape of the input.
        axes: The axes to difference, if not all. The output then has one slice for each.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Gradient((3,))([1, 4, 9]))
        [[3. 5. 0.]]
    """

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    def __init__(self, shape: Any, *, axes: Any = None) -> None:
        shape = checks.shape(shape, "Gradient's shape")
        self._set(shape=shape, axes=chosen_axes(axes, shape, "Gradient"))

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((len(self.axes), *self.shape))

    def matvec(self, x: jax.Array) -> jax.Array:
        return _differences(x, self.axes)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        parts = (_shift(y[i], axis, 1) - _drop_last(y[i], axis) for i, axis in enumerate(self.axes))
        return sum(parts, next(parts))

    def norm_bound(self) -> float:
        sizes = (self.shape[axis] for axis in self.axes)
        return math.sqrt(sum(2 - 2 * math.cos(math.pi * (n - 1) / n) for n in sizes))

    def magnitudes(self, power: int) -> Operator:
        return _NeighbourSums(self.shape, axes=self.axes)

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(uniform=True, bandwidth=self._longest_stride)

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        return (0, self._longest_stride) if len(self.axes) == 1 else None

    @property
    def _longest_stride(self) -> int:
        return math.prod(self.shape[min(self.axes) + 1 :])


class _NeighbourSums(Gradient):
    """The gradient with every sign made positive."""

    def __init__(self, shape: tuple[int, ...], *, axes: tuple[int, ...]) -> None:
        self._set(shape=shape, axes=axes)

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.stack([_drop_last(_shift(x, axis, -1) + x, axis) for axis in self.axes])

    def rmatvec(self, y: jax.Array) -> jax.Array:
        parts = (_shift(y[i], axis, 1) + _drop_last(y[i], axis) for i, axis in enumerate(self.axes))
        return sum(parts, next(parts))

    def norm_bound(self) -> float:
        return 2 * math.sqrt(len(self.axes))


@jax.jit(static_argnums=1)  # Outside a solve, each operation would be compiled by itself.
def _differences(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    return jnp.stack([pad_axis(jnp.diff(x, axis=axis), axis, 0, 1) for axis in axes])


def _shift(x: jax.Array, axis: int, by: int) -> jax.Array:
    """Move entries along an axis, filling with zeros."""
    return pad_axis(x, axis, by, -by)


def _drop_last(x: jax.Array, axis: int) -> jax.Array:
    """Zero the last entry along an axis."""
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, x.shape, axis) < x.shape[axis] - 1, x, 0)
