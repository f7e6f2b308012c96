"""The errors of a problem that has no objective, since it holds a `Denoiser`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar
from jaxsplit._optimality.residual import ROUNDING, Errors
from jaxsplit.solution import State

# The rate is measured from a mark that moves on whenever it is 1/_MARKS of all steps old.
_MARKS = 8


class FixedPointError(NamedTuple):
    """What one step does to a state.

    Attributes:
        change: ‖z⁺ − z‖/‖z‖, for z = (x, y).
        gain: A factor by which a short step is known to understate the error.
    """

    change: jax.Array
    gain: Scalar = 1.0

    @staticmethod
    def between(old: State, new: State) -> "FixedPointError":
        """The error of a step from `old` to `new`."""
        before, after = (old.x, old.y), (new.x, new.y)
        change, *sizes = tree.relative_norms(tree.sub(after, before), before, after)
        return FixedPointError(tree.ratio(change, jnp.maximum(*sizes)))


class Decay(Node):
    """How fast the steps shrink. Those still to come add up to `time` times the last one.

    Attributes:
        change: That at the last mark.
        steps: The step count then.
        time: The steps in which the change fell by the factor e, before that mark.
    """

    change: jax.Array
    steps: jax.Array
    time: jax.Array

    @staticmethod
    def begin(dtype: jnp.dtype) -> "Decay":
        """Before the first test."""
        return Decay(jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.ones((), dtype))

    def judge(self, error: FixedPointError, steps: jax.Array, eps: float) -> tuple["Decay", Errors]:
        """The decay after a test, and the distance that is left, as the stopping rule takes it."""
        change, elapsed = error.change, steps - self.steps
        time = elapsed.astype(change.dtype) / jnp.log(self.change / change)
        is_seen, shrinks = change > ROUNDING * eps, change < self.change
        # Steps that are not seen to shrink may go on for as long as rounding lets them count.
        gain = jnp.maximum(jnp.where(is_seen, jnp.where(shrinks, time, 1 / eps), 0), self.time)
        # A change below half a rounding may have been lost.
        distance = jnp.minimum(jnp.maximum(error.gain, gain) * jnp.maximum(change, eps / 2), 1)
        # So long as a change is seen, the steps add up, and rounding has not stopped them.
        roundings, unknown = jnp.where(is_seen, jnp.inf, 0 * change), jnp.nan * change
        errors = Errors(distance, distance, roundings, distance, distance, *[unknown] * 3)
        marked = Decay(change, steps, jnp.where(is_seen & shrinks, time, self.time))
        return tree.select(elapsed >= steps // _MARKS, marked, self), errors
