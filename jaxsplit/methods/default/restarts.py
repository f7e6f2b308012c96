"""The iteration of the default method: over-relaxed steps, averaged restarts, moving weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar
from jaxsplit._core.xla import update_if
from jaxsplit._form.standard import Form
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit.methods.default.metric import Metric
from jaxsplit.methods.default.primal_dual_map import (
    Pass,
    Point,
    Sizes,
    Steps,
    relaxation,
    squared_sizes,
    step_sizes,
)

PERIOD = 20
"""The number of steps between two chances to restart."""
EARLY_RESTARTS = 5, 10
"""Two more chances, since a first weight may be far off: that of TV by 10 to 100 times."""

# The average takes every fifth point. Turns that are faster than that die out by themselves.
_SAMPLING = 5
# A run ends when its error has fallen to the first share of its start, or to the second and is
# rising again.
_SUFFICIENT, _NECESSARY = 0.2, 0.8
# It also ends when it has taken a share of all steps so far: the first if its average is the better
# point, since that gains from a long run, and else the second, to let the weights move.
_LONGEST = 0.22, 0.1
# How the weights move at a restart; see `_reweigh` and `balance_residuals`.
_BIAS, _DECAY, _PACE, _BALANCING_PACE, _REACH = 2.0, 0.15, 0.9, 0.6, 1e8


class Iteration(Node):
    """Where the iteration stands. A run is the steps since the last restart.

    Attributes:
        point: The over-relaxed point from which the next step starts. In `inner_loop`, the inner x
            follows the duals, so that it is averaged with them.
        anchor: The point at which this run began, or None in `lean`, which has no restarts.
        total: The sum of the points sampled in this run, once there is one, or None if there is no
            averaging.
        metrics: Each block's metric.
        weights: Each block's weight ω, which trades its dual step against the primal one.
        first_weights: The weights at the start.
        base: The part of 1/τ that no block accounts for.
        count: The steps taken in all.
        run: The steps taken in this run.
        errors: The fixed-point error at the start of this run, and at the last look.
        pace: The last step's ‖Δx‖/τ and ‖Δy‖/σ, which go as the primal and the dual residual.
        ceiling: A limit on Σ weights/first_weights, if `balance_residuals` has set one, or inf.
    """

    point: Point
    anchor: Point | None
    total: Point | None
    metrics: list[Metric]
    weights: jax.Array
    first_weights: jax.Array
    base: jax.Array
    count: jax.Array
    run: jax.Array
    errors: jax.Array
    pace: jax.Array
    ceiling: jax.Array

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle from 0.1.0 lacks two fields. Its errors stand in for the pace until a step."""
        ceiling = jnp.full_like(fields["base"], jnp.inf)
        self._set(**{"pace": fields["errors"], "ceiling": ceiling} | fields)

    @staticmethod
    def begin(
        point: Point, metrics: list[Metric], weights: jax.Array, base: jax.Array, average: bool
    ) -> "Iteration":
        """The iteration before its first step."""
        zero, errors = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, base.dtype)
        total = tree.zeros(point) if average else None
        progress = {"count": zero, "run": zero, "errors": errors, "pace": errors}
        ceiling = jnp.full_like(base, jnp.inf)
        return Iteration(
            point, point, total, metrics, weights, weights, base, **progress, ceiling=ceiling
        )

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
        return step_sizes(self.metrics, self.weights, self.base, self.point[0])

    @property
    def has_inner_x(self) -> bool:
        """Whether the point is one of `inner_loop`."""
        return len(self.point[1]) > len(self.metrics)

    def sizes(self, move: Point) -> Sizes:
        """The squared sizes of a move in x and in the blocks' duals."""
        return squared_sizes(self.metrics, (move[0], move[1][: len(self.metrics)]))


def iterate(form: Form, state: Iteration, count: Any) -> tuple[Iteration, Point]:
    """Take from 1 to `PERIOD` steps.

    Returns:
        The new state, and the map's last output. Only that lies in the domains of g and of the
        conjugates.
    """
    steps, dtype = state.steps, state.base.dtype

    def one_step(i: Any, carry: tuple[Pass, Any], is_last: Any) -> tuple[Pass, Any]:
        rho = relaxation(form, state.count + i, dtype)
        moved = carry[0].step(form, steps, rho, is_last)
        return moved, sample(carry[1], lambda: moved.relaxed(rho, is_last), state.run + i + 1)

    carry = Pass(*state.point, *state.point), state.total
    if tree.is_concrete(count):  # Reverse mode cannot pass through a traced `is_last`.
        if count > 1:
            carry = control.fori_loop(0, count - 1, lambda i, c: one_step(i, c, False), carry)
        moved, total = one_step(count - 1, carry, True)
    else:
        moved, total = control.fori_loop(
            0, count, lambda i, c: one_step(i, c, i == count - 1), carry
        )
    rho = relaxation(form, state.count + count - 1, dtype)
    point, image = moved.relaxed(rho, True), (moved.x_new, moved.y)
    # The point lies ρ − 1 moves beyond the image.
    last_move = tree.divide(state.sizes(tree.sub(point, image)), (rho - 1) ** 2)
    return end_pass(state._replace(point=point, total=total), count, last_move, rho), image


def end_pass(state: Iteration, count: Any, last_move: Sizes, rho: Scalar) -> Iteration:
    """Count the steps that led to this state, and restart if that is due."""
    counted = state._replace(count=state.count + count, run=state.run + count)
    due = _chances(counted.count) > _chances(state.count)
    return _restart(counted, due, last_move, rho) if state.metrics else counted


def _chances(count: jax.Array) -> jax.Array:
    """How many chances to restart lie within this many steps."""
    periods = jax.lax.div(count, jnp.full_like(count, PERIOD))  # Flooring takes more kernels.
    return sum(((count >= early).astype(count.dtype) for early in EARLY_RESTARTS), periods)


def sample(total: Point | None, point: Callable[[], Point], run: jax.Array) -> Point | None:
    """Add the point to the total, if this step of the run is one of those that are averaged."""
    if total is None:
        return None

    def add(total: Point) -> Point:
        new = point()
        return tree.select(run == _SAMPLING, new, tree.add(total, new))

    return update_if(run % _SAMPLING == 0, add, total)


def _restart(state: Iteration, due: jax.Array, last_move: Sizes, rho: Scalar) -> Iteration:
    """End the run if it has done its work. The rules follow those of the LP solver PDLP."""

    def length(sizes: Sizes, weights: jax.Array) -> jax.Array:
        return tree.sqrt(jnp.sum(sizes[0] * weights + sizes[1] / weights))

    # Where the map is affine, the error at the average point is the average move.
    travelled = state.sizes(tree.sub(state.point, state.anchor))
    at_average = length(travelled, state.weights) / (rho * state.run.astype(state.base.dtype))
    at_point = length(last_move, state.weights)
    # A solve that is resumed at an odd step can end a run before its first sample.
    total, samples = state.total, state.run // _SAMPLING
    at_average = at_point if total is None else jnp.where(samples > 0, at_average, at_point)
    error, (first, last) = jnp.minimum(at_point, at_average), state.errors
    prefers_average = at_average < 0.8 * at_point
    longest = jnp.where(prefers_average, *_LONGEST).astype(error.dtype)
    restart = due & (
        (error <= _SUFFICIENT * first)
        | ((error <= _NECESSARY * first) & (error > last))
        | (state.run.astype(error.dtype) >= longest * state.count.astype(error.dtype))
    )

    def new_run(state: Iteration) -> Iteration:
        point = state.point
        if total is not None:
            average = tree.scale(1 / jnp.maximum(samples, 1).astype(error.dtype), total)
            point = tree.select(prefers_average, average, point)
        weights = _reweigh(state, point)
        rescaled = error * tree.ratio(length(last_move, weights), at_point)
        return state._replace(
            point=point,
            anchor=point,
            weights=weights,
            run=jnp.zeros_like(state.run),
            errors=jnp.stack([rescaled, rescaled]),
        )

    errors = jnp.stack([first, jnp.where(due, error, last)])
    dx, dy = map(tree.sqrt, last_move)
    pace = jnp.stack([dx * state.weights, dy / state.weights]).sum(axis=1)
    state = state._replace(errors=errors, pace=pace)
    # A branch copies what passes through it, so the total goes round.
    return update_if(restart, new_run, state._replace(total=None))._replace(total=total)


def _reweigh(state: Iteration, point: Point) -> jax.Array:
    """Move each ω toward ‖Δy‖/‖Δx‖, which minimises the error bound ω‖Δx‖² + ‖Δy‖²/ω.

    Duals converge more slowly than their moves suggest, hence the bias. A dual that is not unique
    can drift without end, hence the decay toward the first weights.
    """
    primal, dual = state.sizes(tree.sub(point, state.anchor))
    x_size, y_size = state.sizes(point)
    # The square of a weight may underflow.
    dual, y_size = ((tree.sqrt(size) / state.weights) ** 2 for size in (dual, y_size))
    # Rounding in one variable makes the other drift. Where nothing else is left, the weight eases
    # toward ‖y‖/‖x‖, at which neither variable's steps are lost in its rounding.
    eps = jnp.finfo(primal.dtype).eps
    drift = (state.run.astype(primal.dtype) * eps) ** 2
    floor = (10 * eps) ** 2 * (x_size + y_size)
    lean = jnp.clip(tree.ratio(y_size, x_size, 1.0), 0.01, 100)
    dual = jnp.maximum(dual - drift * x_size, 0) + floor * lean
    balance = tree.ratio(dual, jnp.maximum(primal - drift * y_size, 0) + floor, 1.0)
    change = jnp.log(_BIAS**2 * balance) / 2
    change -= _DECAY * jnp.log(state.weights / state.first_weights)
    weights = _moved(state, _PACE * change)
    return weights / jnp.maximum(jnp.sum(weights / state.first_weights) / state.ceiling, 1)


def is_settling(state: Iteration) -> jax.Array:
    """Whether a run has just ended, with a ceiling or with steps so short that it may get one."""
    size = jnp.sum(state.weights * state.sizes(state.point)[0])
    is_slow = state.errors[1] ** 2 < DEFAULT_TOL[size.dtype] ** 2 * size
    return (state.run == 0) & (is_slow | jnp.isfinite(state.ceiling))


def balance_residuals(state: Iteration, errors: Errors) -> Iteration:
    """Once the duals pass at the default tolerance, lower the weights so that x keeps up with them.

    Weights from `_reweigh` suit the objective, in which the error of stationarity counts only as
    its square. The ratio of the two residuals goes as ω². Until both pass, a ceiling keeps
    `_reweigh` from undoing this. Beyond that, it would slow a solve to a tighter tolerance.
    """
    dtype = state.weights.dtype
    primal, dual = (jnp.maximum(a, jnp.finfo(dtype).eps) for a in (errors.primal, errors.dual))
    lags = (dual < DEFAULT_TOL[dtype]) & (dual < primal)
    passes = jnp.maximum(primal, dual) < DEFAULT_TOL[dtype]
    acts = (lags | jnp.isfinite(state.ceiling)) & jnp.isfinite(primal + dual)
    dual, primal = tree.select(acts, (dual, primal), (1, 1))
    change = _BALANCING_PACE * jnp.log(dual / primal) / 2
    # Where a gradient step limits τ, lower weights would freeze the duals and do nothing for x.
    of_blocks = sum(state.weights[i] * each.mean_column for i, each in enumerate(state.metrics))
    share = of_blocks / (of_blocks + state.base)
    balanced = _moved(state, jnp.maximum(change, share * change))
    ceiling = jnp.where(acts, jnp.sum(balanced / state.first_weights), state.ceiling)
    return state._replace(
        weights=jnp.where(acts, jnp.minimum(balanced, state.weights), state.weights),
        ceiling=jnp.where(passes, jnp.inf, ceiling),
    )


def _moved(state: Iteration, change: jax.Array) -> jax.Array:
    """The weights after a change of their logarithms, within limits."""
    # These limits have a finite sum, as the proof needs.
    limit = 3 / (1 + (state.count.astype(change.dtype) / 1e5) ** 2)
    weights = state.weights * jnp.exp(jnp.clip(change, -limit, limit))
    return jnp.clip(weights, state.first_weights / _REACH, state.first_weights * _REACH)
