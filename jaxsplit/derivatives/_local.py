"""The problem near a solution that Newton-type steps found, with a dual for each kink."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat, split, unflat
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.primal import Primal
from jaxsplit._form.standard import Form, standardise
from jaxsplit._linear.rows import piece_groups
from jaxsplit._optimality import equilibration
from jaxsplit.functions.base import Function
from jaxsplit.functions.traits import FunctionTraits, Piece
from jaxsplit.methods.adaptive.primal_dual_map import Point, Steps
from jaxsplit.methods.newton.pieces import Pieces
from jaxsplit.methods.newton.solver import NewtonState
from jaxsplit.problem import Problem, pack

# An equation yields by this many of the caller's epsilons, so that one which repeats others up to
# the rounding of its row adds no constraint. The square of that rounding is far less.
_YIELDING = 1e-3


class Face(Function):
    """A piece whose duals stay on the sides that a proved active set gives them.

    Its arrays are flat. It is known only by the prox of its conjugate, which is affine.
    """

    bounds: jax.Array
    centre: jax.Array
    weight: jax.Array
    sides: jax.Array
    yielding: jax.Array

    traits = FunctionTraits(entrywise=True)

    def _fitted(self, like: Any) -> "Face":
        return self

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        sigma, is_kink = flat(step, y), jnp.isinf(self.weight)
        weight = jnp.where(is_kink, 1, self.weight)
        kept = jnp.where(is_kink, 1 / (1 + sigma * self.yielding), weight / (weight + sigma))
        free = kept * (flat(y, y) - sigma * self.centre)
        held = jnp.where(self.sides < 0, self.bounds[0], self.bounds[1])
        return unflat(jnp.where(self.sides == 0, free, held), y)


class Local(NamedTuple):
    """A form with only smooth parts and blocks, the solution in its terms, and balanced steps."""

    form: Form
    point: Point
    steps: Steps


def localise(problem: Problem, state: NewtonState) -> Local:
    """The local form. Its structure is the same for all values of the problem."""
    x, whole = state.x, standardise(problem, state.x)
    sigmas = dict(zip(whole.parts, state.units.rows, strict=True))
    if state.plan is not None and state.plan.proves:
        kinks = _faces(whole, state, sigmas)
    else:
        duals = dict(zip(whole.blocks, state.duals, strict=True))
        if g := whole.primal.g:
            duals[g] = g.dual(whole.slope_of_g(x, state.duals))
        kinks = [(p, duals[p], sigmas[p]) for p in whole.parts if not p.h.is_smooth]
    blocks, ys, steps = ([kink[i] for kink in kinks] for i in range(3))
    form = Form([part for part in whole.parts if part.h.is_smooth], Primal([], None), blocks)
    return Local(form, (x, ys), Steps(equilibration.reciprocal(state.units.columns), steps))


def _faces(whole: Form, state: NewtonState, sigmas: dict[Part, Tree]) -> list[tuple[Any, ...]]:
    """For each piece that is not smooth: its part, its dual and its step."""
    assert state.plan is not None
    groups, y, sides = (
        piece_groups(whole, state.x) or [],
        state.inner["y"],
        state.inner["search"].sides,
    )
    each = [(group, piece) for group in groups for piece in group.pieces]
    values = split(
        jnp.stack([y, jnp.pad(sides, (0, len(y) - len(sides)))]), [g.rows for g, _ in each]
    )
    faces = []
    for (group, piece), (dual, side) in zip(each, values, strict=True):
        if group.part.h.is_smooth:
            continue
        rows, sigma = group.rows, equilibration.for_prox(sigmas[group.part], group.inner is None)
        face = _face(
            piece, rows.operator(state.x), side, _YIELDING * state.plan.eps / flat(sigma, rows.z)
        )
        faces.append((Part(face, rows.operator), unflat(dual, rows.z), sigma))
    return faces


def _face(piece: Piece, z: Tree, sides: jax.Array, yielding: jax.Array) -> Face:
    def parameter(value: Tree, absent: float) -> jax.Array:
        return flat(absent if value is None else value, z).astype(sides.dtype)

    bounds = jnp.stack([parameter(piece.lower, -jnp.inf), parameter(piece.upper, jnp.inf)])
    centre, weight = parameter(piece.centre, 0), parameter(piece.weight, jnp.inf)
    # Bounds that meet, as at a weight of 0, part when they move. Then y follows the one beside z.
    sides = jnp.where(bounds[0] == bounds[1], jnp.where(flat(z, z) < centre, -1, 1), sides)
    is_rounded_equation = jnp.isinf(bounds).all(0) & (centre != 0)
    return Face(bounds, centre, weight, sides, jnp.where(is_rounded_equation, yielding, 0))


def to_state(problem: Problem, state: NewtonState, point: Point) -> dict[str, Any]:
    """The fields of the state that follow from a point of the local form."""
    (x, ys), whole = point, standardise(problem, point[0])
    fields: dict[str, Any] = {}
    if state.plan is not None and state.plan.proves:
        pieces, own = Pieces(whole, tree.structure(x)), iter(ys)
        stacked = [
            flat(0 * state.inner["y"][0] if group.part.h.is_smooth else next(own), group.rows.z)
            for group in pieces.groups
            for _ in group.pieces
        ]
        fields["piece_duals"] = jnp.concatenate(stacked)
        duals = pieces.to_parts(fields["piece_duals"])
    else:
        duals = dict(zip((p for p in whole.parts if not p.h.is_smooth), ys, strict=True))
    blocks = [b.h.grad(b.B(x)) if b.h.is_smooth else duals[b] for b in whole.blocks]
    return fields | {"x": x, "y": pack(problem, whole.to_user(x, blocks)), "duals": blocks}
