"""The weights of an iteration without restarts, which move at every step."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.tree import Scalar
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality.equilibration import squared_norm
from jaxsplit._plan.stages import AdaptivePlan
from jaxsplit.methods.adaptive.iteration import Iterate, Iteration
from jaxsplit.methods.adaptive.metric import Metric
from jaxsplit.methods.adaptive.primal_dual_map import Point, Sizes, squared_sizes

# The next five were fitted to step counts on overdetermined, underdetermined and noisy problems.
# Until x has settled, a costly block's weight aims at this multiple of ‖y‖/‖x‖.
_BY_SIZES = 3.2
# That of a whitened quadratic instead makes its largest dual step this multiple of its curvature.
_MATCHED = 0.3
# A cheap block's weight aims at this multiple of ‖Δy‖/‖Δx‖.
_BY_MOVES = 1.5
# The fraction of the way to its aim that log ω goes in one of the first steps.
_GAIN = 0.3
# x has settled when as many steps again, each like the last, would change it by this fraction.
_SETTLED = 0.002
# Later, a weight follows its mean over this fraction of the steps so far. Where x and y circle the
# solution, one that followed each swing in their moves would keep them circling.
_MEMORY = 1 / 15
# A costly block's weight stays within these multiples of its first.
_OUTER_RANGE = 0.3, 1e4
# The cheap blocks' part of 1/τ stays within these multiples of the rest.
_INNER_RANGE = 2.0, 200.0
# A move of x within this many machine epsilons may be the rounding of the inner steps.
_ROUNDING = 100


def outer_part(plan: AdaptivePlan, point: Iterate) -> Iterate:
    """c and the costly duals, which are all of the point that this iteration keeps."""
    return Iterate(point.x, plan.split(point.y)[0])


def begin(form: Form, plan: AdaptivePlan, plain: Iteration) -> Iteration:
    """The iteration before its first step."""

    def first(block: Part, metric: Metric, weight: jax.Array) -> jax.Array:
        if (curvature := _whitened_curvature(block)) is None:
            return weight
        matched = _MATCHED * curvature / jnp.max(metric.rows)
        return jnp.where(matched > 0, matched, weight).astype(weight.dtype)

    outer = jnp.stack(list(map(first, form.blocks, plain.metrics, plain.weights)))
    # The cheap blocks start at the bottom of their range.
    weights = jnp.where(jnp.array(plan.costly), outer, 0)
    weights = _within_range(plan, plain._replace(first_weights=outer), weights)
    return plain._replace(
        point=outer_part(plan, plain.point), weights=weights, first_weights=weights
    )


def _whitened_curvature(block: Part) -> Scalar | None:
    """That of a whitened block, which is well conditioned: its best dual step is near it."""
    return None if block.spectrum is None else block.h.lipschitz


def reweigh(
    form: Form, plan: AdaptivePlan, state: Iteration, point: Point, move: Sizes
) -> jax.Array:
    """Move each ω toward the ratio of the distances that its dual and x have left to go.

    ‖Δy‖/‖Δx‖ over the last step stands for that. But a costly dual's moves are mostly in directions
    that hardly affect x. So its weight may rise toward that ratio only as x settles, and until then
    aims at the value that `_BY_SIZES` or `_MATCHED` gives.
    """
    dx, dy = move
    no_duals = [jnp.zeros((), dx.dtype)] * plan.costly.count(False)
    y = plan.join(list(squared_sizes(plan.split(state.metrics)[0], point)[1]), no_duals)
    x = jnp.stack([squared_norm(point[0], metric.columns) for metric in state.metrics])
    of_sizes = tree.sqrt(tree.ratio(jnp.stack(y), x))
    # Rounding in x moves a dual in proportion to its ω, and must not pass for a reason to raise it.
    of_moves = tree.sqrt(tree.ratio(dy, dx + (_ROUNDING * jnp.finfo(x.dtype).eps) ** 2 * x))

    count = state.count.astype(x.dtype)
    # With fewer rows than unknowns, only the cheap blocks move much of x, which needs a long τ.
    seen = min(tree.size(point[1]) / tree.size(point[0]), 1)
    by_sizes = _within_range(plan, state, _BY_SIZES * math.sqrt(seen) * of_sizes)
    is_matched = np.array([_whitened_curvature(block) is not None for block in form.blocks])
    early = jnp.where(is_matched, state.first_weights, by_sizes)
    change = (count + 1) * tree.sqrt(tree.ratio(dx, x))
    costly = jnp.clip(of_moves, early, early * (1 + tree.ratio(_SETTLED, change, 1.0)))
    cheap = jnp.where(of_moves > 0, _BY_MOVES * of_moves, state.weights)
    wanted = _within_range(plan, state, jnp.where(jnp.array(plan.costly), costly, cheap))
    gain = jnp.minimum(_GAIN, 1 / (_MEMORY * (count + 1)))
    # These limits have a finite sum, as the proof needs.
    limit = 1 / (1 + (count / 1e4) ** 2)
    return state.weights * jnp.exp(jnp.clip(gain * jnp.log(wanted / state.weights), -limit, limit))


def _within_range(plan: AdaptivePlan, state: Iteration, weights: jax.Array) -> jax.Array:
    costly = jnp.array(plan.costly)
    outer = jnp.clip(weights, *(factor * state.first_weights for factor in _OUTER_RANGE))
    columns = jnp.stack([metric.mean_column for metric in state.metrics])
    rest = state.base + jnp.sum(outer * columns, where=costly)
    even = rest / (columns * plan.costly.count(False))
    return jnp.where(costly, outer, jnp.clip(weights, *(factor * even for factor in _INNER_RANGE)))
