"""The default stopping rule: from the errors and certificates of successive tests to a status."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core.node import Node
from jaxsplit._optimality.residual import Errors
from jaxsplit.solution import Status

RUNNING = Status.MAX_STEPS.value
DEFAULT_TOL = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-6}

# The residual has made progress when it falls below this share of its value at the last progress.
_PROGRESS = 0.9
# Rounding may be what stops a solve whose errors are within this multiple of one rounding.
_AMPLIFIED = 250
# The fewest tests without progress after which that is believed.
_TESTS = 4
# First-order residuals rise after a restart. They get at least these steps to fall again: the first
# number if the solve is accurate, and the second before it is given up.
_LEAST_WAITS = 200, 1000
# Between two tests the step count grows by at most the first factor, or by the second while the
# method is making little progress, as it does on a problem with no solution. Then a few more steps.
_GROWTH, _GRACE = (4.0, 1.25), 60


def accurate(eps: float) -> float:
    """The accuracy at which a solve that can get no further has converged: 7e-4, or 3e-8."""
    return 2 * eps**0.5


class LastTest(Node):
    """The step count, the primal and dual residuals and the method's own errors at the last test.

    A test costs as much as 5 to 15 steps, and those errors nothing. So they tell which tests are
    bound to fail, and those are left out.
    """

    steps: jax.Array
    residuals: jax.Array
    running: jax.Array

    @staticmethod
    def of(steps: jax.Array, errors: Errors, running: jax.Array) -> "LastTest":
        """An exact fit can pass with a larger primal or dual ratio, so the residual caps both."""
        sides = jnp.stack([errors.primal, errors.dual])
        return LastTest(steps, jnp.minimum(sides, errors.residual), running)

    def is_outdated(self, steps: jax.Array, running: jax.Array, tol: jax.Array) -> jax.Array:
        """Whether to test again. Each residual is taken to fall as the method's error does."""
        fall = running / self.running
        growth = jnp.where(jnp.max(fall) < 1 / 2, *_GROWTH).astype(fall.dtype)
        is_recent = steps.astype(fall.dtype) < growth * self.steps.astype(fall.dtype) + _GRACE
        return ~(is_recent & (jnp.max(self.residuals * fall) > tol))


class Watch(Node):
    """What the rule remembers between tests.

    Attributes:
        residual: The residual at the last progress.
        steps: The step count then.
        idle: The number of tests since.
        claim: The status that a certificate claimed at the last test, or `RUNNING`.
    """

    residual: jax.Array
    steps: jax.Array
    idle: jax.Array
    claim: jax.Array

    @staticmethod
    def begin(dtype: jnp.dtype) -> "Watch":
        """The watch before the first test."""
        zero = jnp.zeros((), jnp.int32)
        return Watch(jnp.full((), jnp.inf, dtype), zero, zero, zero + RUNNING)

    def judge(
        self,
        errors: Errors,
        claim: jax.Array,
        steps: jax.Array,
        tol: jax.Array,
        eps: float,
        patience: int | None,
    ) -> tuple["Watch", jax.Array]:
        """The watch after a test, and the status.

        `patience` is the number of tests without progress after which a method is stuck, or None
        for one that may be slow for any length of time, and is stuck only at the level of rounding.
        """
        progress = errors.residual < _PROGRESS * self.residual
        watch = Watch(
            jnp.where(progress, errors.residual, self.residual),
            jnp.where(progress, steps, self.steps),
            jnp.where(progress, 0, self.idle + 1),
            claim,
        )
        is_accurate = errors.accuracy < accurate(eps)
        waits = watch.steps // 8, watch.steps
        if patience is None:
            waits = jax.tree.map(jnp.maximum, waits, _LEAST_WAITS)
        waited = steps - watch.steps >= jnp.where(is_accurate, *waits)
        stuck = waited & (watch.idle >= _TESTS) & (errors.roundings < _AMPLIFIED)
        if patience is not None:
            stuck = (stuck & is_accurate) | (watch.idle >= patience)
        ending = jnp.where(is_accurate, Status.CONVERGED.value, Status.STALLED.value)
        status = jnp.where(stuck, ending, RUNNING)
        # A certificate is confirmed by a second one, from the iterates of the next test.
        status = jnp.where((claim == self.claim) & (claim != RUNNING), claim, status)
        return watch, verdict(errors.residual, tol, jnp.where(tol > 0, status, RUNNING))


def verdict(error: jax.Array, tol: jax.Array, otherwise: jax.Array | int = RUNNING) -> jax.Array:
    """`CONVERGED` if the error is below `tol`, and `NONFINITE` if it is NaN."""
    status = jnp.where(error < tol, Status.CONVERGED.value, otherwise)
    return jnp.where(jnp.isnan(error), Status.NONFINITE.value, status).astype(jnp.int32)
