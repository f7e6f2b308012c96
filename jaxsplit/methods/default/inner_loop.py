"""Many steps on the cheap blocks for each step on the costly ones, such as a large matrix.

With A the costly blocks, y their duals and c the outer iterate, a step is one of PDHG,

    x⁺ ≈ argmin g(x) + Σ cheap hᵢ(Bᵢx) + ⟨∇f(c) + A*y, x⟩ + ‖x − c‖²/2τ
    y⁺ = prox_{σh*}(y + σA(2x⁺ − c)),

whose x⁺ is the mean of a fixed number of inner PDHG steps. Those go on from where the last ones
stopped. Their errors then telescope, so the whole converges however few they are.
docs/default-method.md has the argument.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.fusion import computed_once, materialise, out_of_place
from jaxsplit._core.tree import Tree
from jaxsplit._form.standard import Form
from jaxsplit.methods.default.primal_dual_map import (
    GRADIENT_RELAXATION,
    Point,
    Sizes,
    Steps,
    ascend,
    relax,
    squared_sizes,
    step_sizes,
)
from jaxsplit.methods.default.restarts import Iteration, end_pass, sample
from jaxsplit.methods.default.schedule import Schedule

# What the prox flattens swings about c and shrinks by ρ − 1 a step, so the outer ρ stays below 2.
_OUTER_RELAXATION, _INNER_RELAXATION = 1.7, 1.9


def with_inner_x(point: Point) -> Point:
    """A first point for `iterate`, which keeps the inner x after the duals."""
    return point[0], [*point[1], point[0]]


def iterate(form: Form, plan: Schedule, state: Iteration, count: Any) -> tuple[Iteration, Point]:
    """`restarts.iterate` with an inner loop."""
    rho, apply = outer_relaxation(form), outer_map(form, plan, state)

    def whole(outer: Point, inner: Point) -> Point:
        return outer[0], [*plan.join(outer[1], inner[1]), inner[0]]

    def step(i: Any, carry: tuple[Point, Point, Point, Any]) -> tuple[Point, Point, Point, Any]:
        outer, _, inner, total = carry
        (x_bar, y_new), inner = apply(outer, inner)
        outer = relax(outer[0], x_bar, rho / 2), relax(outer[1], y_new, rho)
        total = sample(total, lambda: whole(outer, inner), state.run + i + 1)
        return outer, (x_bar, y_new), inner, total

    centre, (*duals, x) = state.point
    costly, cheap = plan.split(duals)
    start = (centre, costly), (centre, costly), (x, cheap), state.total
    outer, (x_bar, y_new), inner, total = control.fori_loop(0, count, step, start)
    # From where the last step began, x̄ lies at 2 moves, y⁺ at 1 and the point at ρ.
    dx = tree.divide(tree.sub(x_bar, outer[0]), 2 - rho)
    dy = tree.divide(tree.sub(y_new, outer[1]), 1 - rho)
    sizes = move_sizes(form, plan, state, (dx, dy), (tree.sub(x_bar, dx), inner[1]))
    moved = state._replace(point=whole(outer, inner), total=total)
    return end_pass(moved, count, sizes, rho), (inner[0], plan.join(y_new, inner[1]))


def outer_relaxation(form: Form) -> float:
    """How far to step from (c, y) toward (x⁺, y⁺)."""
    return GRADIENT_RELAXATION if form.smooth else _OUTER_RELAXATION


def outer_map(
    form: Form, plan: Schedule, state: Iteration
) -> Callable[[Point, Point], tuple[Point, Point]]:
    """The map from (c, y) and the inner iterate to (2x⁺ − c, y⁺) and the next inner iterate."""
    costly = form._replace(blocks=plan.split(form.blocks)[0])
    weights = jnp.stack(plan.split(list(state.weights))[0])
    steps = step_sizes(plan.split(state.metrics)[0], weights, state.base, state.point[0])
    cheap, tau = _cheap_part(form, plan, state), steps.primal

    def aim(centre: Tree, y: list[Tree]) -> Tree:
        return tree.sub(centre, tree.scale(tau, costly.pull(centre, y)))

    def apply(point: Point, inner: Point) -> tuple[Point, Point]:
        inner, x_new = _inner_steps(*cheap, computed_once(aim, *point), tau, inner, plan.steps)
        x_bar = materialise(relax(point[0], x_new, 2.0))
        return (x_bar, ascend(costly, steps, point[1], x_bar)), inner

    return apply


def move_sizes(form: Form, plan: Schedule, state: Iteration, move: Point, cheap: Point) -> Sizes:
    """The sizes of an outer step, from the move of (c, y) and from x⁺ with the cheap duals.

    The move of those duals is told from their pace, which spares a copy of where they were.
    """
    x, duals = cheap
    pace = tree.sub(ascend(*_cheap_part(form, plan, state), duals, x), duals)
    primal, dual = squared_sizes(state.metrics, (move[0], plan.join(move[1], pace)))
    return primal, jnp.where(jnp.array(plan.costly), dual, plan.steps**2 * dual)


def _cheap_part(form: Form, plan: Schedule, state: Iteration) -> tuple[Form, Steps]:
    steps = state.steps
    cheap = form._replace(blocks=plan.split(form.blocks)[1], smooth=[])
    return cheap, Steps(steps.primal, plan.split(steps.duals)[1])


def _inner_steps(
    form: Form, steps: Steps, target: Tree, tau: Tree, point: Point, count: int
) -> tuple[Point, Tree]:
    """PDHG on the form plus ‖x − target‖²/2τ. Returns the last point, and the mean of x⁺."""
    share = tree.entrywise(lambda _, inner, outer: inner / outer, target, steps.primal, tau)
    rho = _INNER_RELAXATION

    def descend(x: Tree, duals: list[Tree]) -> Tree:
        pull = tree.scale(steps.primal, form.pull(x, duals))
        return form.primal.prox(tree.sub(relax(x, target, share), pull), steps.primal)

    def relaxed_step(_: Any, carry: tuple[Point, Tree]) -> tuple[Point, Tree]:
        (x, duals), total = carry
        x_bar = computed_once(lambda x, duals: relax(x, descend(x, duals), 2.0), x, duals)
        duals = out_of_place(relax(duals, ascend(form, steps, duals, x_bar), rho))
        return (relax(x, x_bar, rho / 2), duals), tree.add_scaled(total, rho, x_bar)

    # Only x̄ is stored. ρx⁺ is ρx̄ less the step's move, and those moves telescope.
    (x, duals), total = control.fori_loop(0, count - 1, relaxed_step, (point, point[0]))
    # The last step is not relaxed, so that it ends in the domains of g and of the conjugates.
    x_new = computed_once(descend, x, duals)
    mean = tree.divide(tree.add(tree.sub(total, x), x_new), rho * (count - 1) + 1)
    x_bar = materialise(relax(x, x_new, 2.0))  # So that the memory of x is free sooner.
    return (x_new, out_of_place(ascend(form, steps, duals, x_bar))), mean
