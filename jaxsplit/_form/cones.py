"""The functions that are second-order cones in disguise: norms, balls and the cone itself."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.flat import Shape, flat, unflat
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.functions._many import Each, member_of
from jaxsplit.functions.base import Function, Scaled, Shifted
from jaxsplit.functions.calculus import SeparableSum
from jaxsplit.functions.groups import L21, GroupLasso
from jaxsplit.functions.norms import L2, L2Ball
from jaxsplit.functions.sets import SecondOrderCone
from jaxsplit.functions.traits import Piece, scaled_piece, shifted_piece
from jaxsplit.operators.base import Operator
from jaxsplit.operators.blocks import Component


class Lift(Operator):
    """z ↦ a head for each of `count` cones, and then z itself, flat, as their tails.

    Attributes:
        labels: The cone of each entry of z, or `count` for an entry that is in no tail.
        heads: The entry of z that is each cone's head, or None if all heads are 0.
    """

    labels: jax.Array
    heads: jax.Array | None
    count: int = static()
    shape: Shape

    @property
    def in_structure(self) -> Structure:
        return self.shape.like

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.count + self.labels.size,))

    def matvec(self, x: Tree) -> jax.Array:
        z = flat(x, x)
        heads = jnp.zeros(self.count, z.dtype) if self.heads is None else z[self.heads]
        return jnp.concatenate([heads, jnp.where(self.labels < self.count, z, 0)])

    def rmatvec(self, y: jax.Array) -> Tree:
        z = jnp.where(self.labels < self.count, y[self.count :], 0)
        z = z if self.heads is None else z.at[self.heads].add(y[: self.count])
        return unflat(z, self.in_structure)


class ConicPiece(Node):
    """z ↦ sup {⟨y, Cz − centre⟩ : −y in a second-order cone, for each head and its tail}.

    That is the indicator of those cones. With fixed heads of −y, it is a sum of norms.

    Attributes:
        lift: The last factor of C, which says where the heads and the tails are.
        operator: C.
        weight: The weight of each norm, or None for constraints.
    """

    lift: Lift
    operator: Operator
    centre: jax.Array
    weight: jax.Array | None = None


def conic_pieces(h: Function, like: Structure) -> list[Piece | ConicPiece] | None:
    """The function as a sum of pieces of either kind, or None."""
    if (pieces := h.pieces(like)) is not None:
        return list(pieces)
    # By exact type, since a subclass may be any other function.
    return _RULES[type(h)](h, like) if type(h) in _RULES else None


def _shifted(h: Shifted, like: Structure) -> Any:
    pieces: Any = conic_pieces(h.h, like)
    return pieces and [shifted_piece(h.offset, piece, like) for piece in pieces]


def _scaled(h: Scaled, like: Structure) -> Any:
    def scaled(piece: Piece | ConicPiece) -> Piece | ConicPiece:
        if isinstance(piece, Piece):
            return scaled_piece(h.factor, piece)
        return piece if piece.weight is None else piece._replace(weight=h.factor * piece.weight)

    pieces = conic_pieces(h.h, like)
    return pieces and list(map(scaled, pieces))


def _separable(h: SeparableSum, like: Structure) -> Any:
    keys = sorted(h.parts) if isinstance(h.parts, dict) else range(len(h._list(h.parts)))
    if type(h.parts) not in (dict, list, tuple) or len(h.parts) != len(h._list(h.parts)):
        return None
    pieces = []
    for key in keys:
        own = conic_pieces(h.parts[key], like[key]) if isinstance(h.parts[key], Function) else None
        if own is None:
            return None
        part = Component(key, like)
        pieces += [p._replace(operator=p.operator @ part if p.operator else part) for p in own]
    return pieces


def _each(h: Each, like: Structure) -> Any:
    """The members' cones, numbered on from one member to the next."""

    def of(own: Function) -> Any:
        pieces = conic_pieces(own, member_of(like)) or []
        is_one = len(pieces) == 1 and isinstance(pieces[0], ConicPiece)
        return pieces[0] if is_one and isinstance(pieces[0].operator, Lift) else None

    if not hasattr(like, "shape") or not (piece := jax.vmap(of, axis_size=len(like))(h.h)):
        return None
    lift, members = piece.lift, jnp.arange(len(like), dtype=jnp.int32)[:, None]
    count, size = len(like) * lift.count, lift.labels.shape[1]
    labels = jnp.where(lift.labels < lift.count, lift.labels + lift.count * members, count)
    heads = None if lift.heads is None else (lift.heads + size * members).ravel()
    centre = jnp.concatenate([part.ravel() for part in jnp.split(piece.centre, [lift.count], 1)])
    lift = Lift(labels.ravel(), heads, count, Shape.of(tree.structure(like)))
    return [ConicPiece(lift, lift, centre, jax.tree.map(jnp.ravel, piece.weight))]


def _lines(like: Structure, axes: Any) -> tuple[Lift, tuple[int, ...]] | None:
    """A cone for each line along the axes, or for all of z, and the shape in which they lie."""
    labels, shape = jnp.zeros(tree.size(like), jnp.int32), ()
    if axes is not None:
        if not hasattr(like, "shape"):
            return None
        axes = np.lib.array_utils.normalize_axis_tuple(axes, like.ndim)
        shape = tuple(size for axis, size in enumerate(like.shape) if axis not in axes)
        numbers = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
        labels = flat(jnp.expand_dims(numbers, axes), like)
    return Lift(labels, None, math.prod(shape), Shape.of(tree.structure(like))), shape


def _piece(lift: Lift, like: Structure, heads: Any = 0.0, weight: Any = None) -> list[ConicPiece]:
    """The piece whose cones have these constants added to their heads."""
    centre = jnp.zeros(lift.out_structure.shape, tree.real_dtype(like))
    return [ConicPiece(lift, lift, centre.at[: lift.count].add(-heads), weight)]


def _on_lines(h: Any, like: Structure, name: str) -> Any:
    if not (lines := _lines(like, h.axis)) or not isinstance(getattr(h, name), jax.Array):
        return None
    value = jnp.broadcast_to(getattr(h, name), lines[1]).ravel()
    return _piece(lines[0], like, **{"heads" if name == "radius" else name: value})


def _groups(h: GroupLasso, like: Structure) -> Any:
    labels = jnp.pad(h.labels, (0, like.size - h.labels.size), constant_values=h.count)
    lift = Lift(labels, None, h.count, Shape.of(tree.structure(like)))
    return _piece(lift, like, weight=jnp.broadcast_to(h.weight, h.count))


def _cones(h: SecondOrderCone, like: Structure) -> Any:
    if not (lines := _lines(like, h.axis)):
        return None
    heads = jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape).take(0, h.axis).ravel()
    lift = lines[0]
    return _piece(lift._replace(labels=lift.labels.at[heads].set(lift.count), heads=heads), like)


_RULES: dict[type, Any] = {
    Shifted: _shifted,
    Scaled: _scaled,
    SeparableSum: _separable,
    Each: _each,
    L2: functools.partial(_on_lines, name="weight"),
    L21: functools.partial(_on_lines, name="weight"),
    L2Ball: functools.partial(_on_lines, name="radius"),
    GroupLasso: _groups,
    SecondOrderCone: _cones,
}
