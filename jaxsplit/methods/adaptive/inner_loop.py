"""Many steps on the cheap blocks for each step on the costly ones, such as a large matrix.

With A the costly blocks, y their duals and c the outer iterate, a step is one of PDHG,

    x⁺ ≈ argmin g(x) + Σ cheap hᵢ(Bᵢx) + ⟨∇f(c) + A*y, x⟩ + ‖x − c‖²/2τ
    y⁺ = prox_{σh*}(y + σA(2x⁺ − c)),

whose x⁺ is the mean of a fixed number of inner PDHG steps. Those go on from where the last ones
stopped. Their errors then telescope, so the whole converges however few they are.
docs/default-method.md has the argument.
"""

from typing import Any

import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.fusion import computed_once, materialise
from jaxsplit._core.tree import Tree
from jaxsplit._form.standard import Form
from jaxsplit._plan.stages import AdaptivePlan
from jaxsplit.methods.adaptive.iteration import Iterate, Iteration
from jaxsplit.methods.adaptive.primal_dual_map import (
    GRADIENT_RELAXATION,
    Point,
    Sizes,
    Steps,
    ascend,
    relax,
    squared_sizes,
    step_sizes,
)

# In a direction that the prox holds fixed, the error of c is multiplied by 1 − ρ at each step. So
# the outer ρ stays well below its limit of 2.
_OUTER_RELAXATION = 1.7
# The inner steps are averaged, which cancels that oscillation.
_INNER_RELAXATION = 1.9


class InnerLoop:
    """The outer step at the present weights. Its `Iterate` holds c, all duals and the inner x."""

    def __init__(self, form: Form, plan: AdaptivePlan, state: Iteration) -> None:
        self.plan, self.metrics = plan, state.metrics
        self.rho = GRADIENT_RELAXATION if form.smooth else _OUTER_RELAXATION
        costly, cheap = plan.split(form.blocks)
        self.costly, self.cheap = form._replace(blocks=costly), Form([], form.primal, cheap)
        weights, steps = jnp.stack(plan.split(list(state.weights))[0]), state.steps
        self.outer = step_sizes(plan.split(state.metrics)[0], weights, state.base, state.point.x)
        self.inner = Steps(steps.primal, plan.split(steps.duals)[1])

    def step(self, point: Iterate) -> tuple[Iterate, Point]:
        """The next point, and (2x⁺ − c, y⁺)."""
        plan, tau = self.plan, self.outer.primal
        y, cheap_duals = plan.split(point.y)

        def aim(centre: Tree, y: list[Tree]) -> Tree:
            return tree.sub(centre, tree.scale(tau, self.costly.lagrangian_gradient(centre, y)))

        target, start = computed_once(aim, point.x, y), (point.inner_x, cheap_duals)
        inner, x_new = _inner_steps(self.cheap, self.inner, target, tau, start, plan.inner_steps)
        x_bar = materialise(relax(point.x, x_new, 2.0))
        y_new = ascend(self.costly, self.outer, y, x_bar)
        duals = plan.join(relax(y, y_new, self.rho), inner[1])
        return Iterate(relax(point.x, x_bar, self.rho / 2), duals, inner[0]), (x_bar, y_new)

    def output(self, point: Iterate, reflected: Point) -> Point:
        """From the results of `step`, a point in the domains of g and of the conjugates."""
        return point.inner_x, self.plan.join(reflected[1], self.plan.split(point.y)[1])

    def last_move(self, point: Iterate, reflected: Point) -> Sizes:
        """From the results of `step`, the sizes of its move before relaxation.

        The cheap duals are taken to have moved by K of their next inner steps, which spares a copy
        of where they were.
        """
        plan, (x_bar, y_new), (y, duals) = self.plan, reflected, self.plan.split(point.y)
        # x̄ = c + 2·dx and y⁺ = y + dy, while the new point is (c, y) + ρ·(dx, dy).
        dx = tree.divide(tree.sub(x_bar, point.x), 2 - self.rho)
        dy = tree.divide(tree.sub(y_new, y), 1 - self.rho)
        inner_move = tree.sub(ascend(self.cheap, self.inner, duals, tree.sub(x_bar, dx)), duals)
        primal, dual = squared_sizes(self.metrics, (dx, plan.join(dy, inner_move)))
        return primal, jnp.where(jnp.array(plan.costly), dual, plan.inner_steps**2 * dual)


def _inner_steps(
    form: Form, steps: Steps, target: Tree, tau: Tree, point: Point, count: int
) -> tuple[Point, Tree]:
    """PDHG on the form plus ‖x − target‖²/2τ. Returns the last point, and the mean of x⁺."""
    fraction = tree.entrywise(lambda _, inner, outer: inner / outer, target, steps.primal, tau)
    rho = _INNER_RELAXATION

    def descend(x: Tree, duals: list[Tree]) -> Tree:
        move = tree.scale(steps.primal, form.lagrangian_gradient(x, duals))
        return form.primal.prox(tree.sub(relax(x, target, fraction), move), steps.primal)

    def relaxed_step(_: Any, carry: tuple[Point, Tree]) -> tuple[Point, Tree]:
        (x, duals), total = carry
        x_bar = computed_once(lambda x, duals: relax(x, descend(x, duals), 2.0), x, duals)
        duals = relax(duals, ascend(form, steps, duals, x_bar), rho)
        return (relax(x, x_bar, rho / 2), duals), tree.add_scaled(total, rho, x_bar)

    # Only x̄ is stored. ρx⁺ is ρx̄ less the step's move, and those moves telescope.
    (x, duals), total = control.fori_loop(0, count - 1, relaxed_step, (point, point[0]))
    # The last step is not relaxed, so that it ends in the domains of g and of the conjugates.
    x_new = computed_once(descend, x, duals)
    mean = tree.divide(tree.add(tree.sub(total, x), x_new), rho * (count - 1) + 1)
    x_bar = materialise(relax(x, x_new, 2.0))  # So that the memory of x is free sooner.
    return (x_new, ascend(form, steps, duals, x_bar)), mean
