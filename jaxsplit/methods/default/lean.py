"""The inner loop for a very costly operator, such as the projector of a whole scan.

There a solve has few steps and large arrays. So this iteration has no restarts, whose anchor is a
copy of x and of every dual, and it moves its weights at every step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import control, tree
from jaxsplit._core.tree import Scalar
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality.units import squared_norm
from jaxsplit.methods.default import inner_loop
from jaxsplit.methods.default.metric import Metric
from jaxsplit.methods.default.primal_dual_map import Point, Sizes, relax, squared_sizes
from jaxsplit.methods.default.restarts import Iteration
from jaxsplit.methods.default.schedule import Schedule

# The weights, from step counts on dense, noisy, clean and limited-angle scans; see `_reweigh`.
_BY_SIZES, _BY_MOVES, _PACE, _SETTLED = 3.2, 1.5, 0.3, 0.002
# Later, a weight follows its mean over this share of the steps so far. Where x and y circle the
# solution, one that followed each swing in their moves would keep them circling.
_MEMORY = 1 / 15
# The largest dual step of a whitened quadratic, over its curvature, until x has settled.
_MATCHED = 0.3
# A costly block's weight stays within these multiples of its first.
_OUTER_RANGE = 0.3, 1e4
# The cheap blocks' part of 1/τ stays within these multiples of the rest.
_INNER_RANGE = 2.0, 200.0
# A move of x within this many machine epsilons may be the rounding of the inner steps.
_ROUNDING = 100


def begin(form: Form, plan: Schedule, plain: Iteration) -> Iteration:
    """The iteration before its first step. Its point is c and the costly duals, with no copies."""
    x, duals = plain.point

    def first(block: Part, metric: Metric, weight: jax.Array) -> jax.Array:
        if (curvature := _whitened_curvature(block)) is None:
            return weight
        matched = _MATCHED * curvature / jnp.max(metric.rows)
        return jnp.where(matched > 0, matched, weight).astype(weight.dtype)

    outer = jnp.stack(list(map(first, form.blocks, plain.metrics, plain.weights)))
    lean = plain._replace(point=(x, plan.split(duals)[0]), anchor=None, total=None)
    # The cheap blocks start at the bottom of their range.
    weights = jnp.where(jnp.array(plan.costly), outer, 0)
    weights = _within_range(plan, lean._replace(first_weights=outer), weights)
    return lean._replace(weights=weights, first_weights=weights)


def _whitened_curvature(block: Part) -> Scalar | None:
    """That of a whitened block, which is well conditioned: its best dual step is near it."""
    return None if block.symbol is None else block.h.lipschitz


def iterate(
    form: Form, plan: Schedule, state: Iteration, last: Point, count: Any
) -> tuple[Iteration, Point]:
    """Take `count` outer steps. `last` is the last output, from which the inner steps go on."""
    if tree.is_concrete(count) and count == 1:
        return _step(form, plan, state, last)
    return control.fori_loop(0, count, lambda _, both: _step(form, plan, *both), (state, last))


def _step(form: Form, plan: Schedule, state: Iteration, last: Point) -> tuple[Iteration, Point]:
    before = last[0], plan.split(last[1])[1]
    (x_bar, y_new), inner = inner_loop.outer_map(form, plan, state)(state.point, before)
    image = relax(state.point[0], x_bar, 0.5), y_new
    move = tree.sub(image, state.point)
    sizes = inner_loop.move_sizes(form, plan, state, move, (image[0], inner[1]))
    moved = state._replace(
        point=relax(state.point, image, inner_loop.outer_relaxation(form)),
        weights=_reweigh(form, plan, state, image, sizes),
        count=state.count + 1,
    )
    return moved, (inner[0], plan.join(image[1], inner[1]))


def _reweigh(form: Form, plan: Schedule, state: Iteration, point: Point, move: Sizes) -> jax.Array:
    """Move each ω toward the ratio of the distances that its dual and x have left to go.

    The ratio of the last moves stands for that. But a costly dual's moves are mostly in directions
    that x hardly feels, so there another figure leads until x has settled: until, at its present
    pace, as many steps again would hardly change it. That is the first weight of a whitened
    quadratic, and otherwise the ratio of the sizes of y and x.
    """
    dx, dy = move
    no_duals = [jnp.zeros((), dx.dtype)] * plan.costly.count(False)
    y = plan.join(list(squared_sizes(plan.split(state.metrics)[0], point)[1]), no_duals)
    x = jnp.stack([squared_norm(point[0], metric.columns) for metric in state.metrics])
    of_sizes = tree.sqrt(tree.ratio(jnp.stack(y), x))
    # Rounding in x moves a dual in proportion to its ω, and must not pass for a reason to raise it.
    of_moves = tree.sqrt(tree.ratio(dy, dx + (_ROUNDING * jnp.finfo(x.dtype).eps) ** 2 * x))

    count = state.count.astype(x.dtype)
    # With fewer rows than unknowns, much of x is moved by the cheap blocks alone, at the pace of τ.
    seen = min(tree.size(point[1]) / tree.size(point[0]), 1)
    by_sizes = _within_range(plan, state, _BY_SIZES * math.sqrt(seen) * of_sizes)
    is_matched = np.array([_whitened_curvature(block) is not None for block in form.blocks])
    lead = jnp.where(is_matched, state.first_weights, by_sizes)
    change = (count + 1) * tree.sqrt(tree.ratio(dx, x))
    costly = jnp.clip(of_moves, lead, lead * (1 + tree.ratio(_SETTLED, change, 1.0)))
    cheap = jnp.where(of_moves > 0, _BY_MOVES * of_moves, state.weights)
    wanted = _within_range(plan, state, jnp.where(jnp.array(plan.costly), costly, cheap))
    pace = jnp.minimum(_PACE, 1 / (_MEMORY * (count + 1)))
    # These limits have a finite sum, as the proof needs.
    limit = 1 / (1 + (count / 1e4) ** 2)
    return state.weights * jnp.exp(jnp.clip(pace * jnp.log(wanted / state.weights), -limit, limit))


def _within_range(plan: Schedule, state: Iteration, weights: jax.Array) -> jax.Array:
    costly = jnp.array(plan.costly)
    outer = jnp.clip(weights, *(factor * state.first_weights for factor in _OUTER_RANGE))
    columns = jnp.stack([metric.mean_column for metric in state.metrics])
    rest = state.base + jnp.sum(outer * columns, where=costly)
    even = rest / (columns * plan.costly.count(False))
    return jnp.where(costly, outer, jnp.clip(weights, *(factor * even for factor in _INNER_RANGE)))
