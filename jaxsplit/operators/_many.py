"""Operators for many like things at once: copies of x, members of a stack, and leaves."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import Shape, flat, unflat
from jaxsplit._core.node import static
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits


class Copies(Operator):
    """x ↦ `count` copies of x, along a new first axis."""

    count: int = static()
    shape: Shape

    traits = OperatorTraits(uniform=True, bandwidth=0)

    @property
    def in_structure(self) -> Structure:
        return self.shape.like

    @property
    def out_structure(self) -> Structure:
        return jax.tree.map(lambda a: tree.of_shape((self.count, *a.shape)), self.in_structure)

    def matvec(self, x: Tree) -> Tree:
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self.count, *a.shape)), x)

    def rmatvec(self, y: Tree) -> Tree:
        return jax.tree.map(lambda a: a.sum(0), y)

    def norm_bound(self) -> Scalar:
        return self.count**0.5

    def magnitudes(self, power: int) -> Operator:
        return self


class Memberwise(Operator):
    """(z₁, …, zₘ) ↦ (B₁z₁, …, Bₘzₘ). The arrays of z and of `B` have m along their first axis."""

    B: Operator

    in_structure = out_structure = None

    def matvec(self, x: Tree) -> Tree:
        return jax.vmap(Operator.__call__)(self.B, x)

    def rmatvec(self, y: Tree) -> Tree:
        return jax.vmap(lambda B, own: B.rmatvec(own))(self.B, y)

    def magnitudes(self, power: int) -> Operator | None:
        count = len(next(iter(jax.tree.leaves(self.B)), [None]))
        inner = jax.vmap(lambda B: B.magnitudes(power), axis_size=count)(self.B)
        return inner and Memberwise(inner)

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(bandwidth=self.B.traits.bandwidth)


class Leaves(Operator):
    """From one flat vector, or a list of several, to a pytree.

    Attributes:
        groups: For each vector, the positions of the leaves that it holds.
    """

    shape: Shape
    groups: tuple[tuple[int, ...], ...] = static()

    traits = OperatorTraits(uniform=True, unitary=True, bandwidth=0)

    def grouped(self, leaves: Any) -> list[list[Any]]:
        """One value for each leaf, sorted into the groups."""
        return [[leaves[i] for i in group] for group in self.groups]

    def packed(self, values: list[Any]) -> Any:
        """One value for each group, as the argument holds them."""
        return values if len(values) > 1 else values[0]

    @property
    def in_structure(self) -> Structure:
        groups = self.grouped(self.shape.leaves)
        return self.packed([tree.of_shape((tree.size(own),), own[0].dtype) for own in groups])

    @property
    def out_structure(self) -> Structure:
        return self.shape.like

    def matvec(self, x: Tree) -> Tree:
        parts = map(unflat, jax.tree.leaves(x), self.grouped(self.shape.leaves))
        leaves = dict(zip(itertools.chain(*self.groups), itertools.chain(*parts), strict=True))
        return self.shape.layout.unflatten(leaves[i] for i in sorted(leaves))

    def rmatvec(self, y: Tree) -> Tree:
        return self.packed([flat(own, own) for own in self.grouped(jax.tree.leaves(y))])

    def norm_bound(self) -> Scalar:
        return 1.0

    def magnitudes(self, power: int) -> Operator:
        return self
