"""The rows that a standard form gives the matrix of a Newton-type step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat, unflat
from jaxsplit._core.tree import Tree
from jaxsplit._form.cones import ConicPiece, conic_pieces
from jaxsplit._form.parts import Part, quadratic_piece
from jaxsplit._form.standard import Form
from jaxsplit._linear.system import Rows
from jaxsplit.functions.base import Shifted
from jaxsplit.functions.smooth import Quadratic
from jaxsplit.operators.blocks import Stack


class Group(NamedTuple):
    """The pieces of a part that share an operator. `inner` is None if that is the part's own."""

    part: Part
    inner: Any
    pieces: list[Any]
    rows: Rows

    @property
    def size(self) -> int:
        return len(self.pieces) * self.rows.size

    @property
    def is_conic(self) -> bool:
        return isinstance(self.pieces[0], ConicPiece)

    @property
    def has_bounds(self) -> bool:
        return not (self.is_conic or all(p.lower is p.upper is None for p in self.pieces))

    def total(self, values: jax.Array) -> jax.Array:
        """The sum over its pieces."""
        first, *others = jnp.unstack(values.reshape(len(self.pieces), -1))
        return sum(others, first)


def piece_groups(form: Form, x: Tree) -> list[Group] | None:
    """The pieces of the parts with a prox, or None if one has none.

    Those with bounds come first, and cones last.
    """
    groups = []
    for part in form.parts[len(form.smooth) :]:
        pieces = conic_pieces(part.h, jax.eval_shape(part.B, x))
        if pieces is None:
            return None
        if plain := [piece for piece in pieces if piece.operator is None]:
            groups.append(Group(part, None, plain, _rows(part, x)._replace(entrywise=True)))
        for piece in (piece for piece in pieces if piece.operator is not None):
            rows = Rows.of(piece.operator @ part.B, x, not isinstance(piece, ConicPiece))
            groups.append(Group(part, piece.operator, [piece], rows))
    return sorted(groups, key=lambda group: (group.is_conic, not group.has_bounds))


def with_cones_joined(groups: list[Group], x: Tree) -> list[Group]:
    """The groups as a linear system has them. All cones are one, so that they compile once."""
    plain, conic = ([g for g in groups if g.is_conic == kind] for kind in (False, True))
    if len(conic) < 2:
        return groups
    rows = Rows.of(Stack([group.rows.operator for group in conic]), x, entrywise=False)
    return [*plain, conic[0]._replace(rows=rows)]


def rows_of_pieces(form: Form, x: Tree) -> list[Rows]:
    """One `Rows` for each group of pieces, and then one for each smooth part."""
    groups = [group.rows for group in with_cones_joined(piece_groups(form, x) or [], x)]
    return groups + [_rows(part, x)._replace(entrywise=False) for part in form.smooth]


def rows_of_parts(form: Form, x: Tree) -> list[Rows]:
    """One `Rows` for each part."""
    return [_rows(part, x) for part in form.parts]


def _rows(part: Part, x: Tree) -> Rows:
    """The rows of a part, with its Hessian if that is constant."""
    h, rows = part.h, Rows.of(part.B, x, part.h.traits.entrywise)
    if h.is_smooth and (piece := quadratic_piece(h, rows.z)) and piece.weight is not None:
        return rows._replace(weight=flat(piece.weight, rows.z))
    if not h.traits.quadratic or rows.entrywise:
        return rows

    def hessian(v: jax.Array) -> jax.Array:
        along = unflat(v, rows.z)
        return flat(jax.jvp(h.grad, (tree.zeros(along),), (along,))[1], rows.z)

    plain = h.h if type(h) is Shifted else h
    return rows._replace(weight=hessian, hessian=plain.P if type(plain) is Quadratic else None)
