"""The parts of a problem that share one prox in x."""

import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part, quadratic_piece
from jaxsplit.functions.traits import Piece
from jaxsplit.problem import backward


def _piece(quadratic: Part, x: Tree) -> Piece:
    piece = quadratic_piece(quadratic.h, x)
    assert piece is not None
    return piece


class Primal(Node):
    """Σ quadratics + g, where each operator is a multiple of the identity.

    Attributes:
        quadratics: Weighted squares and linear functions. Their weights are scalars unless g is a
            sum over entries.
        g: Any function with a prox, or None.
    """

    quadratics: list[Part]
    g: Part | None

    @property
    def parts(self) -> list[Part]:
        """The quadratics, and then g."""
        return [*self.quadratics, *([self.g] if self.g else [])]

    @property
    def entrywise(self) -> bool:
        """Whether the prox takes a step for each entry."""
        return self.g is None or self.g.h.traits.entrywise

    def is_strongly_convex(self, x: Tree) -> bool:
        """Whether some square has one weight for all entries."""
        weights = (_piece(part, x).weight for part in self.quadratics)
        return any(tree.shapes(weight) == () for weight in weights)

    def has_scalar_weights(self, x: Tree) -> bool:
        """Whether the quadratics leave a scalar step scalar."""
        return all(tree.shapes(_piece(part, x).weight) in ((), None) for part in self.quadratics)

    def prox(self, x: Tree, step: Tree) -> Tree:
        """The prox of the sum. Each quadratic moves the point and shortens the step."""
        like = x
        for part in self.quadratics:
            piece, c = _piece(part, x), 1.0 if part.factor is None else part.factor
            if piece.weight is None:
                x = tree.entrywise(lambda a, s, q, c=c: a - s * (c * q), x, step, piece.lower)
                continue
            slope = tree.scale(c, piece.weight)
            x = tree.entrywise(
                lambda a, s, w, b, c=c: (a + s * w * b) * (1 / (1 + s * w * c)),
                *(x, step, slope, piece.centre),
            )
            scalar = tree.shapes((step, slope)) == ((), ())
            step = tree.entrywise(
                lambda _, s, w, c=c: s / (1 + s * w * c), step if scalar else x, step, slope
            )
        return tree.in_space(self._prox_g(tree.in_space(x, like), step), like)

    def _prox_g(self, x: Tree, step: Tree) -> Tree:
        if self.g is None:
            return x
        if self.g.factor is None:
            return self.g.h.prox(x, step)
        zero = self.g.factor == 0
        c = jnp.where(zero, 1, self.g.factor)
        inner = self.g.h.prox(tree.scale(c, x), tree.scale(c**2, step))
        return tree.select(zero, x, tree.divide(inner, c))

    def quadratic_gradient(self, x: Tree) -> Tree:
        """The gradient of the quadratics."""
        return backward(self.quadratics, [q.h.grad(q.B(x)) for q in self.quadratics], x)
