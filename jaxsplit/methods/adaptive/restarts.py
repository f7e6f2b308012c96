"""When a run ends, and where the next begins. The rules follow those of the LP solver PDLP."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.tree import Scalar
from jaxsplit._plan.stages import PERIOD
from jaxsplit.methods.adaptive.iteration import SAMPLING, Iteration, Run
from jaxsplit.methods.adaptive.primal_dual_map import Sizes
from jaxsplit.methods.adaptive.weights import reweigh

EARLY_RESTARTS = 5, 10
"""Two more chances to restart, since a first weight may be far off: for TV by 10 to 100 times."""

# A run ends when its error has fallen to this fraction of its start.
_SUFFICIENT = 0.2
# It also ends when its error has fallen to this fraction, and is rising again.
_NECESSARY = 0.8
# And it ends when it has taken this fraction of all steps so far, to let the weights move.
_LONGEST = 0.1
# A run whose average is the better point may be longer, since the average gains from that.
_LONGEST_AVERAGED = 0.22
# The average is the better point if its error is below this fraction of the last point's.
_BETTER = 0.8


def end_pass(state: Iteration, count: Any, last_move: Sizes, rho: Scalar) -> Iteration:
    """Count the steps that led to this state, and restart if that is due."""
    assert state.run is not None
    run = state.run._replace(steps=state.run.steps + count)
    counted = state._replace(count=state.count + count, run=run)
    due = _chances(counted.count) > _chances(state.count)
    return _restart(counted, run, due, last_move, rho) if state.metrics else counted


def _chances(count: jax.Array) -> jax.Array:
    """How many chances to restart lie within this many steps."""
    return sum(((count >= early).astype(count.dtype) for early in EARLY_RESTARTS), count // PERIOD)


def _restart(state: Iteration, run: Run, due: jax.Array, move: Sizes, rho: Scalar) -> Iteration:
    def length(sizes: Sizes, weights: jax.Array) -> jax.Array:
        return tree.sqrt(jnp.sum(sizes[0] * weights + sizes[1] / weights))

    steps, samples = run.steps.astype(state.base.dtype), run.steps // SAMPLING
    at_point = at_average = length(move, state.weights)
    if run.total is not None:
        # Where the map is affine, the error at the average point is the average move.
        travelled = length(state.sizes(tree.sub(state.point, run.anchor)), state.weights)
        # A solve that is resumed at an odd step can end a run before its first sample.
        at_average = jnp.where(samples > 0, travelled / (rho * steps), at_point)
    error, (first, last) = jnp.minimum(at_point, at_average), run.errors
    prefers_average = at_average < _BETTER * at_point
    longest = jnp.where(prefers_average, _LONGEST_AVERAGED, _LONGEST).astype(error.dtype)
    restart = due & (
        (error <= _SUFFICIENT * first)
        | ((error <= _NECESSARY * first) & (error > last))
        | (steps >= longest * state.count.astype(error.dtype))
    )

    def new_run(old: tuple[Any, ...]) -> tuple[Any, ...]:
        point, anchor = old[:2]
        if run.total is not None:
            average = tree.scale(1 / jnp.maximum(samples, 1).astype(error.dtype), run.total)
            point = tree.select(prefers_average, average, point)
        weights = reweigh(state, run._replace(anchor=anchor), point)
        rescaled = error * tree.ratio(length(move, weights), at_point)
        return point, point, weights, jnp.zeros_like(run.steps), jnp.stack([rescaled, rescaled])

    errors = jnp.stack([first, jnp.where(due, error, last)])
    old = state.point, run.anchor, state.weights, run.steps, errors
    point, anchor, weights, run_steps, errors = update_if(restart, new_run, old)
    dx, dy = map(tree.sqrt, move)
    step_residuals = jnp.stack([dx * state.weights, dy / state.weights]).sum(axis=1)
    run = Run(anchor, run.total, run_steps, errors, step_residuals, run.ceiling)
    return state._replace(point=point, weights=weights, run=run)
