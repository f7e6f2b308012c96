"""Functions of many like things at once: members of a stack, and leaves."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions.base import Wrapper
from jaxsplit.functions.traits import Piece, map_parameters, spread
from jaxsplit.operators._many import Leaves


def member_of(stack: Structure) -> Structure:
    """The structure without its first axis."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), stack)


class Each(Wrapper):
    """Σ hₖ(zₖ). The arrays of z and of `h` have k along their first axis."""

    _domain = None

    def _map(self, name: str, z: Tree, *step: Tree) -> Tree:
        axes = (0, 0, *(None if tree.is_scalar(s) else 0 for s in step))
        steps = (s if tree.is_scalar(s) else spread(s, z) for s in step)
        return jax.vmap(lambda h, *args: getattr(h, name)(*args), axes)(self.h, z, *steps)

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.sum(self._map("__call__", x))

    def conjugate(self, y: Tree) -> jax.Array:
        return jnp.sum(self._map("conjugate", y))

    def grad(self, x: Tree) -> Tree:
        return self._map("grad", x)

    def prox(self, x: Tree, step: Tree) -> Tree:
        return self._map("prox", x, step)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self._map("prox_conjugate", y, step)

    @property
    def lipschitz(self) -> Scalar | None:
        if not jax.tree.leaves(self.h):
            return self.h.lipschitz
        bounds = jax.vmap(lambda h: h.lipschitz)(self.h)
        return None if bounds is None else jnp.max(bounds)

    def pieces(self, like: Structure) -> list[Piece] | None:
        def of(h: Any, z: Tree) -> list[Piece] | None:
            pieces, names = h.pieces(z), ("lower", "upper", "centre", "weight")
            if pieces is None or any(piece.operator is not None for piece in pieces):
                return None
            return [map_parameters(lambda p: spread(p, z), piece, *names) for piece in pieces]

        return jax.vmap(of)(self.h, tree.zeros(like))


class OfLeaves(Wrapper):
    """A function of a pytree, as one of the flat vectors that hold it."""

    leaves: Leaves

    _domain = None

    def _step(self, step: Tree) -> Tree:
        return step if tree.is_scalar(step) else self.leaves(spread(step, self.leaves.in_structure))

    def __call__(self, x: Tree) -> jax.Array:
        return self.h(self.leaves(x))

    def conjugate(self, y: Tree) -> jax.Array:
        return self.h.conjugate(self.leaves(y))

    def grad(self, x: Tree) -> Tree:
        return self.leaves.rmatvec(self.h.grad(self.leaves(x)))

    def prox(self, x: Tree, step: Tree) -> Tree:
        return self.leaves.rmatvec(self.h.prox(self.leaves(x), self._step(step)))

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self.leaves.rmatvec(self.h.prox_conjugate(self.leaves(y), self._step(step)))
