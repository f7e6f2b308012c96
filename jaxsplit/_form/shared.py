"""Two terms on one operator, joined so that a step applies that operator once."""

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._form.parts import Part
from jaxsplit.functions.base import Function
from jaxsplit.functions.traits import FunctionTraits, Piece


class Kink(Node):
    """z ↦ h(factor·z) for an h with one kink. In z it lies at `at`, between two slopes."""

    low: jax.Array
    high: jax.Array
    at: jax.Array
    factor: jax.Array

    @staticmethod
    def of(part: Part, like: Structure) -> "Kink | None":
        """The kink of a part that is a real, finite, piecewise linear term with only one."""
        pieces = part.h.pieces(like)
        real = not tree.is_complex((like, part.factor))
        if not (real and part.terms and part.h.traits.finite and pieces and len(pieces) == 1):
            return None
        piece = pieces[0]
        if piece.weight is not None or piece.operator is not None:
            return None
        if part.factor is None:
            return Kink(
                piece.lower, piece.upper, piece.centre, jnp.ones_like(piece.centre, shape=())
            )
        ends = part.factor * piece.lower, part.factor * piece.upper
        low, high = tree.select(part.factor < 0, ends[::-1], ends)
        return Kink(low, high, tree.ratio(piece.centre, part.factor), part.factor)

    def __call__(self, z: jax.Array) -> jax.Array:
        """The value at each entry."""
        distance = z - self.at
        slope = jnp.where(distance > 0, self.high, jnp.where(distance < 0, self.low, 0))
        return slope * distance


class TwoKinks(Function):
    """The sum of two kinks: its slope is the sum of the low ones, a middle value, then the high."""

    first: Kink
    second: Kink
    bounded_below: bool = static()

    @property
    def traits(self) -> FunctionTraits:
        return FunctionTraits(entrywise=True, finite=True, bounded_below=self.bounded_below)

    def _sorted(self) -> tuple[jax.Array, ...]:
        """The left and the right kink, and the three slopes."""
        a, b = self.first, self.second
        a_first = a.at <= b.at
        left, right = jnp.where(a_first, a.at, b.at), jnp.where(a_first, b.at, a.at)
        middle = jnp.where(a_first, a.high + b.low, a.low + b.high)
        return left, right, a.low + b.low, middle, a.high + b.high

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.sum(computed_once(lambda z: self.first(z) + self.second(z), x))

    def prox(self, x: Tree, step: Tree) -> Tree:
        left, right, low, middle, high = self._sorted()
        below, between, above = x - step * low, x - step * middle, x - step * high
        inside = jnp.where(between < left, left, jnp.where(between > right, right, between))
        return jnp.where(below < left, below, jnp.where(above > right, above, inside))

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        a, b = self.first, self.second
        # Sorted after the shift, or XLA would store the sorted kinks and read them at every step.
        past_a, past_b = y - step * a.at, y - step * b.at
        a_first = past_a >= past_b
        below, above = jnp.where(a_first, past_a, past_b), jnp.where(a_first, past_b, past_a)
        middle = jnp.where(a_first, a.high + b.low, a.low + b.high)
        # Branches, not a sum of clips, so that ties cannot count twice in a derivative.
        inside = jnp.where(below < middle, below, jnp.where(above > middle, above, middle))
        return jnp.where(jnp.isnan(y), y, jnp.clip(inside, a.low + b.low, a.high + b.high))

    def pieces(self, like: Structure) -> list[Piece]:
        return [Piece(kink.low, kink.high, kink.at) for kink in (self.first, self.second)]

    def join(self, first: jax.Array, second: jax.Array) -> jax.Array:
        """Its dual, from those of the two terms."""
        return self.first.factor * first + self.second.factor * second

    def split(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two terms' duals. The term with the left kink reaches its high slope first."""
        a, b = self.first, self.second
        first = jnp.where(
            a.at <= b.at, jnp.minimum(y - b.low, a.high), jnp.maximum(y - b.high, a.low)
        )
        return tree.ratio(first, a.factor), tree.ratio(y - first, b.factor)


def merge_shared(parts: list[Part], x: Structure) -> list[Part]:
    """Join each pair of kinks that share an operator."""
    waiting, merged = list(parts), []
    while waiting:
        part = waiting.pop(0)
        for other in waiting:
            if h := _joined(part, other, x):
                waiting.remove(other)
                part = Part(h, part.operator, terms=part.terms + other.terms)
                break
        merged.append(part)
    return merged


def _joined(a: Part, b: Part, x: Structure) -> TwoKinks | None:
    # Operators that hold arrays are left alone: equal values may still have unequal derivatives.
    same = jax.tree.structure(a.operator) == jax.tree.structure(b.operator)
    if jax.tree.leaves(a.operator) or not same:
        return None
    like = jax.eval_shape(a.operator, x)
    if not isinstance(like, jax.ShapeDtypeStruct):
        return None
    first, second = Kink.of(a, like), Kink.of(b, like)
    bounded = a.h.traits.bounded_below and b.h.traits.bounded_below
    return TwoKinks(first, second, bounded) if first and second else None
