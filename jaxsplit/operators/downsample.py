"""Lowering an array's resolution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators.base import Operator


class Downsample(Operator):
    """x ↦ x[::factor] along each axis, or the means of blocks of that size.

    Args:
        shape: The shape of x.
        factor: One whole number for all axes, or one for each. Give 1 for an axis of colours.
        average: Take each block's mean, as a larger pixel would, and not its first entry. The
            factors must then divide the shape.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Downsample((4,), 2, average=True)([1, 3, 5, 7]))
        [2. 6.]
    """

    shape: tuple[int, ...] = static()
    factor: tuple[int, ...] = static()
    average: bool = static()

    def __init__(self, shape: Any, factor: Any, *, average: bool = False) -> None:
        shape = checks.shape(shape, "Downsample's shape")
        given = [factor] * len(shape) if np.ndim(factor) == 0 else factor
        factors = tuple(checks.count(each, "Downsample's factor") for each in given)
        if len(factors) != len(shape):
            raise ValueError(f"Downsample needs one factor, or one for each axis of {shape}.")
        if average and np.remainder(shape, factors).any():
            raise ValueError(f"To average, the factors {factors} must divide the shape {shape}.")
        self._set(shape=shape, factor=factors, average=bool(average))

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape(tuple(-(-size // factor) for size, factor in self._axes))

    def matvec(self, x: jax.Array) -> jax.Array:
        if not self.average:
            return jax.lax.slice(x, [0] * x.ndim, x.shape, self.factor)
        blocks = x.reshape([n for size, factor in self._axes for n in (size // factor, factor)])
        return blocks.mean(axis=range(1, blocks.ndim, 2))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        if not self.average:
            widths = [(0, (size - 1) % factor, factor - 1) for size, factor in self._axes]
            return jax.lax.pad(y, jnp.zeros((), y.dtype), widths)
        for axis, factor in enumerate(self.factor):
            y = jnp.repeat(y / factor, factor, axis)
        return y

    def norm_bound(self) -> float:
        return math.prod(self.factor) ** -0.5 if self.average else 1.0

    @property
    def _row_squares(self) -> float:
        return self.norm_bound() ** 2

    @property
    def _axes(self) -> list[tuple[int, int]]:
        return list(zip(self.shape, self.factor, strict=True))
