"""The search for the exact active set of a piecewise linear-quadratic problem.

A set says of each dual whether it is held at its lower bound (side −1), at its upper one (+1), or
is free (0). A trial solves the linear equations of that set. The set has proved itself if the free
duals then lie within their bounds, and each held one's row lies on its side of the kink. Otherwise
the rows that fail change sides.

References:
    M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set strategy as a semismooth
    Newton method, SIAM Journal on Optimization 13 (2002), 865–888.
    A. El-Bakry, R. Tapia and Y. Zhang, A study of indicators for identifying zero variables in
    interior-point methods, SIAM Review 36 (1994), 45–72.
"""

import jax
import jax.numpy as jnp

from jaxsplit._core.node import Node
from jaxsplit.methods.newton.boxes import Boxes

# Trials begin once two steps point to the same set, and the error is below this.
_NEAR = 1e-3
# Below this error they begin in any case. In a large problem a few rows never settle.
_VERY_NEAR = 1e-8
# After trials that failed, the error must fall by this factor before the next.
_BETWEEN = 30
# A trial makes progress if it leaves at most this fraction of the rows that failed before.
_PROGRESS = 0.7
# The trials without progress that a warm start gets. Each may save it many interior-point steps.
_WARM_TRIES = 2


class Search(Node):
    """Where the search stands.

    Attributes:
        sides: The set to try, or the best one known.
        guess: The set that the last interior-point step pointed to.
        tries: The trials without progress that are left. The next step is a trial unless it is 0.
        failed: The number of rows that failed the last trial.
        tried_at: The interior point's error when trials last began.
        is_proved: 1 if the last trial proved its set, and otherwise 0.
    """

    sides: jax.Array
    guess: jax.Array
    tries: jax.Array
    failed: jax.Array
    tried_at: jax.Array
    is_proved: jax.Array

    @staticmethod
    def begin(boxes: Boxes, target: jax.Array, warm: bool) -> "Search":
        """The first set holds each y for which `target`, y + σ·(Bx − centre), is out of bounds."""
        sides = jnp.sign(boxes.first(target - boxes.project(target)))
        zero = 0 * sides[0]
        return Search(sides, sides, zero + warm * _WARM_TRIES, zero + jnp.inf, zero + jnp.inf, zero)

    @property
    def is_trial(self) -> jax.Array:
        """Whether the next step is one."""
        return self.tries > 0

    def holding(self, boxes: Boxes, y: jax.Array) -> tuple[Boxes, jax.Array]:
        """For a trial, the boxes without their barriers and y with its held entries at bounds."""
        sides = boxes.padded(jnp.where(self.is_trial, self.sides, 0))
        y = jnp.where(sides < 0, boxes.bounds[0], jnp.where(sides > 0, boxes.bounds[1], y))
        return Boxes(boxes.bounds, boxes.is_bounded & ~self.is_trial, boxes.moves & (sides == 0)), y

    def after_step(
        self,
        boxes: Boxes,
        t_rate: jax.Array,
        s_rate: jax.Array,
        error: jax.Array,
        is_idle: jax.Array,
    ) -> "Search":
        """By Tapia's indicator, a bound is active if t falls at a higher rate than s does."""
        lead = jnp.where(boxes.is_bounded, s_rate - t_rate, 0)
        guess = jnp.where(lead[0] > jnp.maximum(lead[1], 0), -1, jnp.where(lead[1] > 0, 1, 0))
        guess = guess.astype(self.guess.dtype)
        near = jnp.where(jnp.all(guess == self.guess) | is_idle, _NEAR, _VERY_NEAR)
        begins = (error < near) & (error < self.tried_at / _BETWEEN)
        tried_at = jnp.where(begins, error, self.tried_at)
        zero = 0 * error
        return Search(guess, guess, zero + begins, zero + jnp.inf, tried_at, zero)

    def after_trial(
        self, boxes: Boxes, beyond: jax.Array, excess: jax.Array, is_solved: jax.Array
    ) -> "Search":
        """Judge a trial.

        Args:
            beyond: The sign of each y's distance from its box, or 0 within rounding.
            excess: The sign of each row's distance from its kink, or 0 within rounding.
            is_solved: Whether the linear equations were solved.
        """
        beyond, excess = (boxes.first(jnp.where(boxes.moves, a, 0)) for a in (beyond, excess))
        sides = jnp.where(self.sides == 0, beyond, jnp.where(self.sides == -excess, 0, self.sides))
        failed = jnp.sum(sides != self.sides, dtype=sides.dtype)
        is_proved = is_solved & (failed == 0)
        tries = self.tries - ~(is_proved | ((failed > 0) & (failed <= _PROGRESS * self.failed)))
        sides = jnp.where(tries > 0, sides, self.guess)
        return Search(sides, self.guess, tries, failed, self.tried_at, 0 * failed + is_proved)
