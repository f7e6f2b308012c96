"""The iteration of the default method: over-relaxed steps, averaged restarts, moving weights."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.node import Node
from jaxsplit._core.xla import update_if
from jaxsplit._form.standard import Form
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit.methods.default.metric import Metric
from jaxsplit.methods.default.primal_dual_map import (
    Point,
    Steps,
    primal_dual_map,
    relax,
    relaxation,
    relaxed_map,
    squared_sizes,
    step_sizes,
)

PERIOD = 20
"""The number of steps between two chances to restart."""

# The average takes every fifth point. Turns that are faster than that die out by themselves.
_SAMPLING = 5
# A run ends when its error has fallen to the first share of its start, or to the second and is
# rising again, or when it has taken the third share of all steps so far.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.22
# How the weights move at a restart; see `_reweigh`.
_BIAS, _DECAY, _PACE, _REACH = 2.5, 0.15, 0.6, 1e8


class Iteration(Node):
    """Where the iteration stands. A run is the steps since the last restart.

    Attributes:
        point: The over-relaxed point from which the next step starts.
        anchor: The point at which this run began, or None in `inner_loop`, which has no restarts.
        total: The sum of the points sampled in this run, or None if there is no averaging.
        metrics: Each block's metric.
        weights: Each block's weight ω, which trades its dual step against the primal one.
        first_weights: The weights at the start.
        base: The part of 1/τ that no block accounts for.
        count: The steps taken in all.
        run: The steps taken in this run.
        errors: The fixed-point error at the start of this run, and at the last look.
        pace: The last step's ‖Δx‖/τ and ‖Δy‖/σ, which go as the primal and the dual residual.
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

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle from 0.1.0 has no pace. Its errors stand in until the next step."""
        self._set(**{"pace": fields["errors"]} | fields)

    @staticmethod
    def begin(
        point: Point, metrics: list[Metric], weights: jax.Array, base: jax.Array, average: bool
    ) -> "Iteration":
        """The iteration before its first step."""
        zero, errors = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, base.dtype)
        total = tree.zeros(point) if average else None
        return Iteration(
            point, point, total, metrics, weights, weights, base, zero, zero, errors, errors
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


def iterate(form: Form, state: Iteration, count: Any) -> tuple[Iteration, Point]:
    """Take from 1 to `PERIOD` steps.

    Returns:
        The new state, and the map's last output. Only that lies in the domains of g and of the
        conjugates.
    """
    steps, rho = state.steps, relaxation(form)

    def one_step(i: Any, carry: tuple[Point, Any]) -> tuple[Point, Any]:
        point = relaxed_map(form, steps, carry[0])
        return point, _sample(carry[1], point, state.run + i + 1)

    point, total = state.point, state.total
    if not (tree.is_concrete(count) and count == 1):
        point, total = control.fori_loop(0, count - 1, one_step, (point, total))
    image = primal_dual_map(form, steps, point)
    last_move = squared_sizes(state.metrics, tree.sub(image, point))
    point = relax(image, point, 1 - rho)  # Written so that XLA need not keep the move above.
    moved = state._replace(
        point=point,
        total=_sample(total, point, state.run + count),
        count=state.count + count,
        run=state.run + count,
    )
    due = moved.count // PERIOD > state.count // PERIOD
    return _restart(moved, due, last_move, rho) if form.blocks else moved, image


def _sample(total: Point | None, point: Point, run: jax.Array) -> Point | None:
    if total is None:
        return None
    return update_if(run % _SAMPLING == 0, lambda total: tree.add(total, point), total)


def _restart(
    state: Iteration, due: jax.Array, last_move: tuple[jax.Array, jax.Array], rho: float
) -> Iteration:
    """End the run if it has done its work. The rules follow those of the LP solver PDLP."""

    def length(sizes: tuple[jax.Array, jax.Array], weights: jax.Array) -> jax.Array:
        return tree.sqrt(jnp.sum(sizes[0] * weights + sizes[1] / weights))

    # Where the map is affine, the error at the average point is the average move.
    travelled = squared_sizes(state.metrics, tree.sub(state.point, state.anchor))
    at_average = length(travelled, state.weights) / (rho * state.run.astype(state.base.dtype))
    at_point = length(last_move, state.weights)
    at_average = at_point if state.total is None else at_average
    error, (first, last) = jnp.minimum(at_point, at_average), state.errors
    restart = due & (
        (error <= _SUFFICIENT * first)
        | ((error <= _NECESSARY * first) & (error > last))
        | (state.run.astype(error.dtype) >= _LONGEST * state.count.astype(error.dtype))
    )

    def new_run(state: Iteration) -> Iteration:
        point = state.point
        if state.total is not None:
            samples = jnp.maximum(state.run // _SAMPLING, 1).astype(error.dtype)
            average = tree.scale(1 / samples, state.total)
            point = tree.select(at_average < 0.8 * at_point, average, point)
        weights = _reweigh(state, point)
        rescaled = error * tree.ratio(length(last_move, weights), at_point)
        return state._replace(
            point=point,
            anchor=point,
            total=tree.zeros(state.total),
            weights=weights,
            run=jnp.zeros_like(state.run),
            errors=jnp.stack([rescaled, rescaled]),
        )

    errors = jnp.stack([first, jnp.where(due, error, last)])
    squares = jnp.stack([last_move[0] * state.weights**2, last_move[1] / state.weights**2])
    state = state._replace(errors=errors, pace=tree.sqrt(squares).sum(axis=1))
    return update_if(restart, new_run, state)


def _reweigh(state: Iteration, point: Point) -> jax.Array:
    """Move each ω toward ‖Δy‖/‖Δx‖, which minimises the error bound ω‖Δx‖² + ‖Δy‖²/ω.

    Duals converge more slowly than their moves suggest, hence the bias. A dual that is not unique
    can drift without end, hence the decay toward the first weights.
    """
    primal, dual = squared_sizes(state.metrics, tree.sub(point, state.anchor))
    x_size, y_size = squared_sizes(state.metrics, point)
    dual, y_size = dual / state.weights**2, y_size / state.weights**2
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
    return _moved(state, change)


def is_settling(state: Iteration) -> jax.Array:
    """Whether a run has just ended with steps so short that the duals may pass their tests."""
    size = jnp.sum(state.weights * squared_sizes(state.metrics, state.point)[0])
    return (state.run == 0) & (state.errors[1] ** 2 < DEFAULT_TOL[size.dtype] ** 2 * size)


def balance_residuals(state: Iteration, errors: Errors) -> Iteration:
    """Lengthen the step of x if the duals pass at the default tolerance and x lags behind them.

    Weights from `_reweigh` suit the objective, in which the error of stationarity counts only as
    its square. The ratio of the two residuals goes as ω².
    """
    dtype = state.weights.dtype
    dual = jnp.maximum(errors.dual, jnp.finfo(dtype).eps)
    lags = (dual < DEFAULT_TOL[dtype]) & (dual < errors.primal)
    dual, primal = tree.select(lags, (dual, errors.primal), (1, 1))
    return state._replace(weights=_moved(state, jnp.log(dual / primal) / 2))


def _moved(state: Iteration, change: jax.Array) -> jax.Array:
    """The weights, part of the way through a change of their logarithms."""
    # Restarts are at least a period apart, so these limits have a finite sum, as the proof needs.
    limit = 3 / (1 + (state.count.astype(change.dtype) / 1e5) ** 2)
    weights = state.weights * jnp.exp(jnp.clip(_PACE * change, -limit, limit))
    return jnp.clip(weights, state.first_weights / _REACH, state.first_weights * _REACH)
