"""Where the iteration of `Adaptive` stands."""

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._plan.stages import AdaptivePlan
from jaxsplit.methods.adaptive.metric import Metric
from jaxsplit.methods.adaptive.primal_dual_map import Point, Sizes, Steps, squared_sizes, step_sizes

# The average takes every fifth point. Turns that are faster than that die out by themselves.
SAMPLING = 5


class Iterate(Node):
    """x, the blocks' duals and, with an inner loop, the inner iterate's x."""

    x: Tree
    y: list[Tree]
    inner_x: Tree = None


class Run(Node):
    """The steps since the last restart.

    Attributes:
        anchor: The point at which they began.
        total: The sum of the points sampled from them, or None if the plan takes no average.
        steps: Their number.
        errors: The fixed-point error at their start, and at the last chance to restart.
        step_residuals: The last one's ‖Δx‖/τ and ‖Δy‖/σ, which go as the primal and dual residuals.
        ceiling: A limit on Σ weights/first_weights, if `balance_residuals` has set one, or inf.
    """

    anchor: Iterate
    total: Iterate | None
    steps: jax.Array
    errors: jax.Array
    step_residuals: jax.Array
    ceiling: jax.Array


class Iteration(Node):
    """The variables of the iteration on the standard form.

    Attributes:
        point: The over-relaxed point from which the next step starts.
        run: None if the plan has no restarts.
        metrics: Each block's metric.
        weights: Each block's weight ω, which trades its dual step against the primal one.
        first_weights: The weights at the start.
        base: The part of 1/τ that no block accounts for.
        count: The steps taken in all.
    """

    point: Iterate
    run: Run | None
    metrics: list[Metric]
    weights: jax.Array
    first_weights: jax.Array
    base: jax.Array
    count: jax.Array

    @staticmethod
    def begin(
        plan: AdaptivePlan, start: Point, metrics: list[Metric], weights: jax.Array, base: jax.Array
    ) -> "Iteration":
        """The iteration before its first step."""
        point = Iterate(*start, inner_x=start[0] if plan.inner_steps else None)
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, base.dtype)
        total = tree.zeros(point) if plan.averages else None
        run = Run(point, total, zero, unknown, unknown, unknown[0]) if plan.restarts else None
        return Iteration(point, run, metrics, weights, weights, base, zero)

    @property
    def carried_over(self) -> jax.Array:
        """The factors to put on the first weights of a related problem.

        They go half of the way, since weights that suit the end are too extreme for a start.
        """
        factors = tree.sqrt(self.weights / self.first_weights)
        return jnp.where(factors > 0, factors, 1)

    @property
    def steps(self) -> Steps:
        """The present step sizes."""
        return step_sizes(self.metrics, self.weights, self.base, self.point.x)

    def sizes(self, move: Iterate) -> Sizes:
        """The squared sizes of a move in x and in the blocks' duals."""
        return squared_sizes(self.metrics, (move.x, move.y))
