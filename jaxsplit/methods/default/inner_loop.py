"""Many steps on the cheap blocks for each step on the costly ones, such as a CT projector.

With A the costly blocks, y their duals and c the outer iterate, a step is one of PDHG,

    x⁺ ≈ argmin g(x) + Σ cheap hᵢ(Bᵢx) + ⟨∇f(c) + A*y, x⟩ + ‖x − c‖²/2τ
    y⁺ = prox_{σh*}(y + σA(2x⁺ − c)),

whose x⁺ is the mean of a fixed number of inner PDHG steps. Those go on from where the last ones
stopped. Their errors then telescope, so the whole converges however few they are.
docs/default-method.md has the argument.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import control, tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality.units import squared_norm
from jaxsplit.methods.default.metric import COSTLY, Metric, is_costly
from jaxsplit.methods.default.primal_dual_map import (
    Point,
    Steps,
    ascend,
    relax,
    relaxation,
    squared_sizes,
    step_sizes,
)
from jaxsplit.methods.default.restarts import Iteration

Item = TypeVar("Item")

# More inner steps than this save no outer ones.
_MOST_STEPS = 30
# What the prox flattens swings about c and shrinks by ρ − 1 a step, so the outer ρ stays below 2.
_OUTER_RELAXATION, _INNER_RELAXATION = 1.7, 1.9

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


class Schedule(NamedTuple):
    """Which blocks are costly, and the number of inner steps for each step on them."""

    costly: tuple[bool, ...]
    steps: int = 1

    def split(self, items: list[Item]) -> tuple[list[Item], list[Item]]:
        """Those of the costly blocks, and those of the cheap ones."""
        pairs = list(zip(self.costly, items, strict=True))
        return [a for costly, a in pairs if costly], [a for costly, a in pairs if not costly]

    def join(self, of_costly: list[Item], of_cheap: list[Item]) -> list[Item]:
        """The inverse of `split`."""
        first, second = iter(of_costly), iter(of_cheap)
        return [next(first if costly else second) for costly in self.costly]


def schedule(form: Form, x: Tree) -> Schedule | None:
    """The schedule for a problem that gains from an inner loop, or None.

    A costly block's h must be smooth. That damps its dual, which otherwise needs the averaged
    restarts that this iteration does without.
    """
    size, costs = tree.size(x), [block.operator.traits.cost for block in form.blocks]
    costly = tuple(block.h.is_smooth and is_costly(block, x) for block in form.blocks)
    # With g as a block, the x that a state shows is not the inner iterate.
    if all(costly) or not any(costly) or form.dualised_g is not None:
        return None
    outer, inner = Schedule(costly).split(costs)
    if sum(outer) <= COSTLY * (size + sum(inner)):
        return None
    # An inner step passes over x and the cheap duals. If outer steps fall as a + b/steps, the time
    # is least at about the root of the ratio of the costs.
    duals = [jax.eval_shape(block.B, x) for block in Schedule(costly).split(form.blocks)[1]]
    ratio = sum(outer) / (size + tree.size(duals) + sum(inner))
    return Schedule(costly, min(math.ceil(math.sqrt(ratio)), _MOST_STEPS))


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


def iterate(form: Form, state: Iteration, last: Point, count: Any) -> tuple[Iteration, Point]:
    """Take `count` outer steps. `last` is the last output, from which the inner steps go on."""
    plan = schedule(form, last[0])
    assert plan is not None
    if tree.is_concrete(count) and count == 1:
        return _step(form, plan, state, last)
    return control.fori_loop(0, count, lambda _, both: _step(form, plan, *both), (state, last))


def _step(form: Form, plan: Schedule, state: Iteration, last: Point) -> tuple[Iteration, Point]:
    (centre, y), steps = state.point, state.steps
    costly, cheap = plan.split(form.blocks)
    outer, inner = form._replace(blocks=costly), form._replace(blocks=cheap, smooth=[])
    outer_metrics = plan.split(state.metrics)[0]
    outer_weights = jnp.stack(plan.split(list(state.weights))[0])
    outer_steps = step_sizes(outer_metrics, outer_weights, state.base, centre)
    inner_steps = Steps(steps.primal, plan.split(steps.duals)[1])

    before = last[0], plan.split(last[1])[1]
    tau = outer_steps.primal
    target = computed_once(lambda c, y: tree.sub(c, tree.scale(tau, outer.pull(c, y))), centre, y)
    after, x_new = _inner_steps(inner, inner_steps, target, tau, before, plan.steps)
    y_new = ascend(outer, outer_steps, y, relax(centre, x_new, 2.0))

    # The cheap duals' move is told from their pace, which spares a copy of where they were.
    dx, dy = tree.sub((x_new, y_new), state.point)
    pace = tree.sub(ascend(inner, inner_steps, after[1], x_new), after[1])
    move = dx, plan.join(dy, tree.scale(float(plan.steps), pace))
    moved = state._replace(
        point=relax(state.point, (x_new, y_new), min(_OUTER_RELAXATION, relaxation(form))),
        weights=_reweigh(form, plan, state, (x_new, y_new), move),
        count=state.count + 1,
    )
    return moved, (after[0], plan.join(y_new, after[1]))


def _inner_steps(
    form: Form, steps: Steps, target: Tree, tau: Tree, point: Point, count: int
) -> tuple[Point, Tree]:
    """PDHG on the form plus ‖x − target‖²/2τ. Returns the last point, and the mean of x."""
    share = tree.entrywise(lambda _, inner, outer: inner / outer, target, steps.primal, tau)

    def step(i: jax.Array, carry: tuple[Point, Tree]) -> tuple[Point, Tree]:
        (x, duals), total = carry
        # The last step is not relaxed, so that it ends in the domains of g and of the conjugates.
        rho = jnp.where(i < count - 1, _INNER_RELAXATION, 1).astype(tree.real_dtype(x))

        def descend(x: Tree, duals: list[Tree]) -> Tree:
            pull = tree.scale(steps.primal, form.pull(x, duals))
            return form.primal.prox(tree.sub(relax(x, target, share), pull), steps.primal)

        x_new = computed_once(descend, x, duals)
        x_bar = relax(x, x_new, 2.0)
        point = relax((x_new, ascend(form, steps, duals, x_bar)), (x, duals), 1 - rho)
        return point, tree.add_scaled(total, rho, x_new)

    point, total = control.fori_loop(0, count, step, (point, tree.zeros(target)))
    return point, tree.divide(total, _INNER_RELAXATION * (count - 1) + 1)


def _reweigh(form: Form, plan: Schedule, state: Iteration, point: Point, move: Point) -> jax.Array:
    """Move each ω toward the ratio of the distances that its dual and x have left to go.

    The ratio of the last moves stands for that. But a costly dual's moves are mostly in directions
    that x hardly feels, so there another figure leads until x has settled: until, at its present
    pace, as many steps again would hardly change it. That is the first weight of a whitened
    quadratic, and otherwise the ratio of the sizes of y and x.
    """
    dx, dy = squared_sizes(state.metrics, move)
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
    columns = jnp.stack([tree.total(m.columns) / tree.size(m.columns) for m in state.metrics])
    rest = state.base + jnp.sum(outer * columns, where=costly)
    even = rest / (columns * plan.costly.count(False))
    return jnp.where(costly, outer, jnp.clip(weights, *(factor * even for factor in _INNER_RANGE)))
