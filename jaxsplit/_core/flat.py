"""Real pytrees as flat vectors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree


class Shape(Node):
    """The structure of x, as static data."""

    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    layout: Any = static()

    @staticmethod
    def of(like: Structure) -> "Shape":
        """The shape of an x like this."""
        leaves, layout = jax.tree.flatten(like)
        return Shape(tuple(leaves), layout)

    @property
    def like(self) -> Structure:
        """The structure itself."""
        return self.layout.unflatten(self.leaves)


def flat(values: Tree, like: Structure) -> jax.Array:
    """A scalar or a tree, as one vector with an entry for each of `like`."""
    spread = tree.entrywise(lambda a, v: jnp.broadcast_to(v, a.shape).ravel(), like, values)
    return jnp.concatenate(jax.tree.leaves(spread))


def unflat(vector: jax.Array, like: Structure) -> Tree:
    """The inverse of `flat`."""
    leaves, layout = jax.tree.flatten(like)
    pairs = zip(split(vector, leaves), leaves, strict=True)
    return layout.unflatten(part.reshape(leaf.shape) for part, leaf in pairs)


def split(vector: jax.Array, like: Sequence[Any]) -> list[jax.Array]:
    """Cut the last axis into parts of the sizes of those in `like`."""
    if len(like) == 1:
        return [vector]
    return list(jax.lax.split(vector, [part.size for part in like], axis=vector.ndim - 1))
