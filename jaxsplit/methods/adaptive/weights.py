"""How the weights move at a restart."""

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit.methods.adaptive.iteration import Iterate, Iteration, Run

# A weight aims at this multiple of ‖Δy‖/‖Δx‖, since duals converge more slowly than they seem to.
_BIAS = 2.0
# A dual that is not unique can drift without end. So log ω decays by this much toward its start.
_DECAY = 0.15
# The fraction of the way to its aim that log ω goes at a restart.
_GAIN = 0.9
# The same while the residuals are balanced. Their ratio is noisier than that of the moves.
_BALANCING_GAIN = 0.6
# A weight stays within this factor of its first value, as the proof of convergence needs.
_RANGE = 1e8
# Entries above this multiple of the geometric mean are outliers, if they are at most this fraction.
_OUTLYING, _FEW = 1e3, 0.02


def reweigh(state: Iteration, run: Run, point: Iterate) -> jax.Array:
    """Move each ω toward ‖Δy‖/‖Δx‖, which minimises the error bound ω‖Δx‖² + ‖Δy‖²/ω."""
    counts = jax.tree.map(_is_ordinary, point)
    primal, dual = state.sizes(tree.scale(counts, tree.sub(point, run.anchor)))
    x_size, y_size = state.sizes(tree.scale(counts, point))
    # The square of a weight may underflow.
    dual, y_size = ((tree.sqrt(size) / state.weights) ** 2 for size in (dual, y_size))
    # Rounding in one variable makes the other drift. Where nothing else is left, the weight eases
    # toward ‖y‖/‖x‖, at which neither variable's steps are lost in its rounding.
    eps = jnp.finfo(primal.dtype).eps
    drift = (run.steps.astype(primal.dtype) * eps) ** 2
    floor = (10 * eps) ** 2 * (x_size + y_size)
    of_sizes = jnp.clip(tree.ratio(y_size, x_size, 1.0), 0.01, 100)
    dual = jnp.maximum(dual - drift * x_size, 0) + floor * of_sizes
    balance = tree.ratio(dual, jnp.maximum(primal - drift * y_size, 0) + floor, 1.0)
    change = jnp.log(_BIAS**2 * balance) / 2
    change -= _DECAY * jnp.log(state.weights / state.first_weights)
    weights = _moved(state, _GAIN * change)
    return weights / jnp.maximum(jnp.sum(weights / state.first_weights) / run.ceiling, 1)


def _is_ordinary(values: jax.Array) -> jax.Array:
    """False for outliers, such as hot pixels, whose rounding would outweigh all other moves."""
    sizes = jnp.abs(values)
    logs = jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1)))
    is_large = sizes > _OUTLYING * jnp.exp(tree.ratio(logs, jnp.sum(sizes > 0, dtype=sizes.dtype)))
    return ~(is_large & (jnp.mean(is_large, dtype=sizes.dtype) <= _FEW))


def is_settling(state: Iteration, run: Run) -> jax.Array:
    """Whether a run has just ended, with a ceiling or with steps so short that it may get one."""
    size = jnp.sum(state.weights * state.sizes(state.point)[0])
    is_slow = run.errors[1] ** 2 < DEFAULT_TOL[size.dtype] ** 2 * size
    return (run.steps == 0) & (is_slow | jnp.isfinite(run.ceiling))


def balance_residuals(state: Iteration, errors: Errors) -> Iteration:
    """Once the duals pass at the default tolerance, lower the weights so that x keeps up with them.

    Weights from `reweigh` suit the objective, in which the error of stationarity counts only as
    its square. The ratio of the two residuals goes as ω². Until both pass, a ceiling keeps
    `reweigh` from undoing this. Beyond that, it would slow a solve to a tighter tolerance.
    """
    run, dtype = state.run, state.weights.dtype
    assert run is not None
    primal, dual = (jnp.maximum(a, jnp.finfo(dtype).eps) for a in (errors.primal, errors.dual))
    lags = (dual < DEFAULT_TOL[dtype]) & (dual < primal)
    passes = jnp.maximum(primal, dual) < DEFAULT_TOL[dtype]
    acts = (lags | jnp.isfinite(run.ceiling)) & jnp.isfinite(primal + dual)
    dual, primal = tree.select(acts, (dual, primal), (1, 1))
    change = _BALANCING_GAIN * jnp.log(dual / primal) / 2
    # Where a gradient step limits τ, lower weights would freeze the duals and do nothing for x.
    of_blocks = sum(state.weights[i] * each.mean_column for i, each in enumerate(state.metrics))
    balanced = _moved(state, jnp.maximum(change, of_blocks / (of_blocks + state.base) * change))
    ceiling = jnp.where(acts, jnp.sum(balanced / state.first_weights), run.ceiling)
    return state._replace(
        weights=jnp.where(acts, jnp.minimum(balanced, state.weights), state.weights),
        run=run._replace(ceiling=jnp.where(passes, jnp.inf, ceiling)),
    )


def _moved(state: Iteration, change: jax.Array) -> jax.Array:
    """The weights after a change of their logarithms, within limits."""
    # These limits have a finite sum, as the proof needs.
    limit = 3 / (1 + (state.count.astype(change.dtype) / 1e5) ** 2)
    weights = state.weights * jnp.exp(jnp.clip(change, -limit, limit))
    return jnp.clip(weights, state.first_weights / _RANGE, state.first_weights * _RANGE)
