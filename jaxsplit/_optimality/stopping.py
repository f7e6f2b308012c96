"""The default stopping rule: from the errors and certificates of successive tests to a status."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._optimality.residual import Errors
from jaxsplit.solution import Status

RUNNING = Status.MAX_STEPS.value
DEFAULT_TOL = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-6}

# Progress is a fall of the residual below this fraction of its value at the last progress.
_PROGRESS = 0.9
# Rounding may be what stops a solve whose errors are within this multiple of one rounding.
_AMPLIFIED = 250
# The fewest tests without progress after which that is believed.
_TESTS = 4
# First-order residuals rise after a restart. An accurate solve gets these steps to fall again.
_LEAST_WAIT = 200
# One that is not yet accurate gets these, since it would otherwise end as `STALLED`.
_LEAST_WAIT_TO_FAIL = 1000
# Whatever the step residuals foretell, the next test comes by step growth·(the last one) + grace.
_GROWTH = 4.0
# The growth while they have not halved, as on a problem with no solution, which needs its tests.
_SLOW_GROWTH = 1.25
# Three periods, within which the first restarts upset any forecast.
_GRACE = 60


def accurate(eps: float) -> float:
    """The accuracy at which a solve that can get no further has converged: 7e-4, or 3e-8."""
    return 2 * eps**0.5


def is_rounded(errors: Errors) -> jax.Array:
    """Whether rounding could be all that is left of the errors."""
    return errors.roundings < _AMPLIFIED


def is_settled(errors: Errors, eps: float) -> jax.Array:
    """Whether a solve that made no more progress would have converged."""
    return is_rounded(errors) & (errors.accuracy < accurate(eps))


class LastTest(Node):
    """The step count, the primal and dual residuals and the solver's step residuals at that test.

    A test costs as much as 5 to 15 steps, and step residuals nothing. So they tell which tests are
    bound to fail, and those are left out.
    """

    steps: jax.Array
    residuals: jax.Array
    step_residuals: jax.Array

    @staticmethod
    def never(dtype: jnp.dtype) -> "LastTest":
        """Before the first test."""
        return LastTest(jnp.zeros((), jnp.int32), jnp.zeros(2, dtype), jnp.zeros(2, dtype))

    @staticmethod
    def of(steps: jax.Array, errors: Errors, step_residuals: Any) -> "LastTest":
        """An exact fit can pass with a larger primal or dual ratio, so the residual caps both."""
        sides = jnp.minimum(jnp.stack([errors.primal, errors.dual]), errors.residual)
        return LastTest(steps, sides, jnp.full_like(sides, step_residuals))

    def is_outdated(self, steps: jax.Array, step_residuals: Any, tol: jax.Array) -> jax.Array:
        """Whether to test again. Each residual is taken to fall as its step residual does."""
        fall = tree.ratio(step_residuals, self.step_residuals)
        growth = jnp.where(jnp.max(fall) < 1 / 2, _GROWTH, _SLOW_GROWTH).astype(fall.dtype)
        is_recent = steps.astype(fall.dtype) < growth * self.steps.astype(fall.dtype) + _GRACE
        return ~(is_recent & (jnp.max(self.residuals * fall) > tol))


class StallDetector(Node):
    """What the rule remembers between tests.

    Attributes:
        residual: The residual at the last progress.
        size: The size of x then.
        steps: The step count then.
        idle: The number of tests since.
        claim: The status that a certificate claimed at the last test, or `RUNNING`.
    """

    residual: jax.Array
    size: jax.Array
    steps: jax.Array
    idle: jax.Array
    claim: jax.Array

    @staticmethod
    def begin(dtype: jnp.dtype) -> "StallDetector":
        """The detector before the first test."""
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, dtype)
        return StallDetector(unknown, unknown, zero, zero, zero + RUNNING)

    def judge(
        self,
        errors: Errors,
        claim: jax.Array,
        steps: jax.Array,
        tol: jax.Array,
        eps: float,
        patience: int | None,
    ) -> tuple["StallDetector", jax.Array]:
        """The detector after a test, and the status.

        `patience` is the number of tests without progress after which a method is stuck, or None
        for one that may be slow for any length of time, and is stuck only at the level of rounding.
        """
        is_accurate = errors.accuracy < accurate(eps)
        progress = errors.residual < _PROGRESS * self.residual
        # An objective that falls slowly without bound leaves a small, constant residual, just as
        # rounding does. Only the growth of x tells the two apart.
        progress |= is_accurate & (_PROGRESS * errors.size > self.size)
        detector = StallDetector(
            jnp.where(progress, errors.residual, self.residual),
            jnp.where(progress, errors.size, self.size),
            jnp.where(progress, steps, self.steps),
            jnp.where(progress, 0, self.idle + 1),
            claim,
        )
        waits = detector.steps // 8, detector.steps
        if patience is None:
            waits = jax.tree.map(jnp.maximum, waits, (_LEAST_WAIT, _LEAST_WAIT_TO_FAIL))
        waited = steps - detector.steps >= jnp.where(is_accurate, *waits)
        stuck = waited & (detector.idle >= _TESTS) & is_rounded(errors)
        if patience is not None:
            stuck = (stuck & is_accurate) | (detector.idle >= patience)
        ending = jnp.where(is_accurate, Status.CONVERGED.value, Status.STALLED.value)
        status = jnp.where(stuck, ending, RUNNING)
        # A certificate is confirmed by a second one, from the iterates of the next test.
        status = jnp.where((claim == self.claim) & (claim != RUNNING), claim, status)
        return detector, verdict(errors.residual, tol, jnp.where(tol > 0, status, RUNNING))


def verdict(error: jax.Array, tol: jax.Array, otherwise: jax.Array | int = RUNNING) -> jax.Array:
    """`CONVERGED` if the error is below `tol`, and `NONFINITE` if it is NaN."""
    status = jnp.where(error < tol, Status.CONVERGED.value, otherwise)
    return jnp.where(jnp.isnan(error), Status.NONFINITE.value, status).astype(jnp.int32)
