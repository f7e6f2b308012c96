"""Sums of the Euclidean norms of groups of entries."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, subclassing, tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.functions._numerics import SHORT_SUM, ball_factor, squared, weighted, weighted_sum
from jaxsplit.functions.penalties import Norm
from jaxsplit.operators._axes import index_array
from jaxsplit.operators.base import Operator


class L21(Norm):
    """Σ weight·‖x‖₂, with the norm taken along `axis` and the sum over the other axes.

    Of a `Gradient` it is isotropic total variation. Each leaf of a pytree has its own groups.

    Args:
        weight: A scalar, or one for each group: an array shaped like x without `axis`.
        axis: The axis, or a tuple of axes, along which entries form a group.

    Example:
        >>> import jaxsplit as js
        >>> float(js.L21()([[3.0, 0.0], [4.0, 1.0]]))
        6.0
    """

    weight: Tree = 1.0
    axis: Any = static(default=0)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._set(axis=checks.axes(self.axis, "L21's axis"))

    def _fitted(self, like: Structure) -> Self:
        return self._replace(weight=checks.stacked(self.weight)) if hasattr(like, "shape") else self

    def _squares(self, a: jax.Array, weight: jax.Array) -> jax.Array:
        """The squared norm of each group of one leaf."""
        axes = np.lib.array_utils.normalize_axis_tuple(self.axis, a.ndim, "L21")
        groups = tuple(size for axis, size in enumerate(a.shape) if axis not in axes)
        shape = tree.shapes(weight)
        if not (
            isinstance(weight, jax.Array)
            and weight.ndim <= len(groups)
            and all(n in (1, size) for n, size in zip(shape[::-1], groups[::-1], strict=False))
        ):
            raise ValueError(
                f"L21 takes one weight for each group, of shape {groups}, "
                f"but its weight has shape {shape}."
            )
        if not 0 < math.prod(a.shape[axis] for axis in axes) <= SHORT_SUM:
            return jnp.sum(squared(a), axes)
        # On a CPU, XLA fuses a sum of slices with its neighbours, but not a short reduction.
        slices = [a]
        for axis in sorted(axes, reverse=True):
            slices = [part for whole in slices for part in jnp.unstack(whole, axis=axis)]
        return functools.reduce(jnp.add, map(squared, slices))

    def _shrunk(self, a: jax.Array, factor: jax.Array) -> jax.Array:
        return tree.times(jnp.expand_dims(factor, self.axis), a)

    def __call__(self, x: Tree) -> jax.Array:
        norms = tree.entrywise(lambda a, w: tree.sqrt(self._squares(a, w)), x, self.weight)
        return weighted_sum(self.weight, norms)

    def prox(self, x: Tree, step: Tree) -> Tree:
        def prox(a: jax.Array, w: jax.Array) -> jax.Array:
            return self._shrunk(a, 1 - ball_factor(self._squares(a, w), step * w))

        return tree.entrywise(prox, x, self.weight)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        def project(a: jax.Array, w: jax.Array) -> jax.Array:
            return self._shrunk(a, ball_factor(self._squares(a, w), w))

        return tree.entrywise(project, y, self.weight)

    def _ascend(self, y: Tree, step: Tree, B: Operator, x: Tree) -> Tree:
        """Differences are quicker taken twice, for the norms and for the result, than stored."""
        is_stencil = B.traits.bandwidth is not None and not jax.tree.leaves(B)
        is_stack = isinstance(y, jax.Array) and self.axis == (0,) and 0 < len(y) <= SHORT_SUM
        is_overridden = subclassing.defines(self, L21, "prox_conjugate")
        # Complex kernels are limited by their arithmetic, and not by memory.
        if not (is_stencil and is_stack) or is_overridden or tree.is_complex(y):
            return super()._ascend(y, step, B, x)

        def factor(y: jax.Array, x: Tree) -> jax.Array:
            slices = zip(jnp.unstack(y), jnp.unstack(B(x)), strict=True)
            squares = functools.reduce(jnp.add, (squared(a + step * b) for a, b in slices))
            return ball_factor(squares, self._fitted(y).weight)

        return self._shrunk(y + step * B(x), computed_once(factor, y, x))


class GroupLasso(Norm):
    """Σₖ weightₖ·‖x[groups[k]]‖₂, for disjoint groups of any sizes. Other entries cost nothing.

    For groups that overlap, copy the entries out with an operator first:
    `Term(GroupLasso.from_sizes(map(len, groups)), Selection(np.concatenate(groups), n))`.

    Args:
        groups: For each group, its concrete indices into the flattened x.
        weight: A scalar, or one weight for each group.

    Example:
        >>> import jaxsplit as js
        >>> float(js.GroupLasso([[0, 2], [1]])([3.0, -1.0, 4.0, 9.0]))
        6.0
    """

    labels: jax.Array
    weight: jax.Array
    count: int = static()

    def __init__(self, groups: Iterable[Any], weight: Any = 1.0) -> None:
        members = [np.asarray(group) for group in groups]
        if not members or any(group.ndim != 1 or not group.size for group in members):
            raise ValueError("GroupLasso takes a list of indices for each group: [[0, 1], [2]].")
        flat = np.concatenate(members)
        if flat.dtype.kind not in "iu" or flat.min() < 0:
            raise ValueError("GroupLasso's indices must be integers, counted from 0.")
        if (uses := np.bincount(flat)).max() > 1:
            raise ValueError(
                f"GroupLasso's groups overlap at index {uses.argmax()}. Write such groups as "
                "`Term(GroupLasso.from_sizes(map(len, groups)), "
                "Selection(np.concatenate(groups), n))`."
            )
        count = len(members)
        labels = np.full(uses.size, count, np.int32)
        labels[flat] = np.repeat(np.arange(count), [group.size for group in members])
        weight = checks.stacked(checks.non_negative(weight, "GroupLasso's weight"))
        if tree.shapes(weight) not in ((), (count,)):
            raise ValueError(
                f"GroupLasso has {count} groups, but its weight has shape {tree.shapes(weight)}."
            )
        self._set(labels=index_array(labels, "labels", count + 1), weight=weight, count=count)

    @classmethod
    def from_sizes(cls, sizes: Iterable[int], weight: Any = 1.0) -> "GroupLasso":
        """Groups of consecutive entries, with these sizes."""
        ends = np.cumsum([checks.count(size, "Each group's size") for size in sizes])
        return cls(np.split(np.arange(ends[-1]), ends[:-1]), weight)

    def _grouped(self, x: Tree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each entry's group, and each group's squared norm and weight. The last holds the rest."""
        if not isinstance(x, jax.Array) or x.size < self.labels.size:
            raise ValueError(
                f"GroupLasso takes one array of at least {self.labels.size} entries, "
                f"but got shape {tree.shapes(x)}."
            )
        labels = jnp.pad(self.labels, (0, x.size - self.labels.size), constant_values=self.count)
        labels = labels.reshape(x.shape)
        squares = jnp.zeros(self.count + 1, tree.real_dtype(x)).at[labels].add(squared(x))
        return labels, squares, jnp.pad(jnp.broadcast_to(self.weight, self.count), (0, 1))

    def _onto_balls(self, x: jax.Array, scale: Any) -> jax.Array:
        labels, squares, weights = self._grouped(x)
        return x * ball_factor(squares, scale * weights)[labels]

    def __call__(self, x: Tree) -> jax.Array:
        _, squares, weights = self._grouped(x)
        return jnp.sum(weighted(weights, tree.sqrt(squares)))

    def prox(self, x: Tree, step: Tree) -> Tree:
        return x - self._onto_balls(x, step)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self._onto_balls(y, 1)
