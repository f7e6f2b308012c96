"""When a solve is tested, and by which rule."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max, update_if
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._driver.call import Task
from jaxsplit._form.standard import standardise
from jaxsplit._optimality import certificates, componentwise, residual
from jaxsplit._optimality.fixed_point import Decay
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.scales import Scales
from jaxsplit._optimality.stopping import (
    RUNNING,
    LastTest,
    StallDetector,
    is_rounded,
    is_settled,
    verdict,
)
from jaxsplit.methods.solver import Solver
from jaxsplit.solution import State, Status


class Verdict(Node):
    """The outcome of the last test, and what a rule remembers for the next.

    Attributes:
        is_rounded: Whether the errors are at the level of rounding.
        is_guarded: Whether the componentwise test has begun.
    """

    status: jax.Array
    residual: jax.Array
    violation: jax.Array
    gap: jax.Array
    is_rounded: jax.Array
    is_guarded: jax.Array
    detector: StallDetector
    last: LastTest
    decay: Decay

    @staticmethod
    def begin(dtype: jnp.dtype) -> "Verdict":
        """The verdict before the first test."""
        unknown, no = jnp.full((), jnp.inf, dtype), jnp.asarray(False)
        memory = StallDetector.begin(dtype), LastTest.never(dtype), Decay.begin(dtype)
        return Verdict(jnp.int32(RUNNING), unknown, unknown, unknown, no, no, *memory)


class ResidualRule:
    """The default rule. Its tests are constants to differentiation."""

    def __init__(self, task: Task, solver: Solver, scales: Scales) -> None:
        self.problem, self.scales, self.limits = jax.lax.stop_gradient(
            (task.problem, scales, task.limits)
        )
        self.form = standardise(self.problem, task.shape.like)
        self.solver, self.period = solver, solver.period
        self.has_objective = task.plan.has_objective

    def apply(
        self, old: Verdict, state: State, before: Tree, steps: jax.Array, moved: Any, recorded: Any
    ) -> tuple[Verdict, State, jax.Array]:
        """Test the state if that is due. `before` is x at the start of the pass.

        Returns:
            The verdict, the state adapted to the test, and the residual if it is to be `recorded`.
        """
        fixed, count = jax.lax.stop_gradient(state), batch_max(steps)
        hints = self.solver.hints(fixed, self.limits.tol)
        # Only the state decides this, so neither `tol` nor a warm start changes the iterates.
        awaited = jnp.logical_and(hints.needs_errors, moved)
        # Tests keep to the solver's period, so that asking for a history changes no result.
        due = (count % self.period == 0) & jnp.logical_not(hints.is_far)
        due &= old.last.is_outdated(steps, hints.step_residuals, self.limits.tol)
        due |= awaited | (steps == self.limits.max_steps)
        unknown = Errors.unknown(old.residual)

        def test() -> tuple[Verdict, Errors]:
            new, errors = self.judge(old, fixed, before, steps)
            new = new._replace(last=LastTest.of(steps, errors, hints.step_residuals))
            return tree.select(due, new, old), errors

        wanted = batch_max(due & (old.status == RUNNING)) | recorded
        new, errors = control.cond(wanted, test, lambda: (old, unknown))
        return new, self.solver.adapt(state, tree.select(awaited, errors, unknown)), errors.residual

    def judge(
        self, old: Verdict, state: State, before: Tree, steps: jax.Array
    ) -> tuple[Verdict, Errors]:
        """Measure a state's errors, and give it a status."""
        form, scales, tol, eps = self.form, self.scales, self.limits.tol, self.limits.eps
        if not self.has_objective:
            judged = old.decay.judge(self.solver.fixed_point_error(state), steps, eps)
            decay, errors = jax.lax.stop_gradient(judged)
            return self._verdict(
                old._replace(decay=decay), errors, jnp.int32(RUNNING), steps
            ), errors
        duals = jax.lax.stop_gradient(self.solver.duals(form, state))
        candidate = residual.Candidate.of(form, state.x, duals)
        plain = residual.errors(form, scales, candidate, eps)
        # The second test costs as much again, so it waits until the first could end the solve.
        guards = old.is_guarded | (plain.residual < tol) | (is_settled(plain, eps) & (tol > 0))
        tighten = functools.partial(componentwise.tightened, form, scales, candidate, eps)
        errors = update_if(guards, tighten, plain)
        # The second test's errors are on another scale, so forget the best residual so far.
        best = jnp.where(guards & ~old.is_guarded, jnp.inf, old.detector.residual)
        old = old._replace(detector=old.detector._replace(residual=best), is_guarded=guards)
        new = self._verdict(
            old, errors, certificates.claim(form, scales, candidate, before, eps), steps
        )
        hints, is_open = self.solver.hints(state, tol), new.detector.claim == RUNNING
        # Where only the rounding of an exact x is left, there is no progress to wait for.
        is_done = hints.is_exact & is_settled(errors, eps) & is_open & (tol > 0)
        status = jnp.where(is_done, Status.CONVERGED.value, new.status)
        is_early = (status == Status.CONVERGED.value) & hints.is_unsure
        status = jnp.where(is_early & (self.limits.max_steps > 0), RUNNING, status)

        def name_the_cause(status: jax.Array) -> jax.Array:
            recedes = certificates.recedes(form, scales, before, state.x, eps)
            return jnp.where(recedes, Status.UNATTAINED.value, status)

        if certificates.may_recede(form, state.x):
            hangs = (plain.residual < tol) & (errors.residual >= tol)
            hangs |= status == Status.STALLED.value
            status = update_if(hangs & is_open, name_the_cause, status)
        return new._replace(status=status), errors

    def _verdict(self, old: Verdict, errors: Errors, claim: jax.Array, steps: jax.Array) -> Verdict:
        tol, eps, patience = self.limits.tol, self.limits.eps, self.solver.patience
        detector, status = old.detector.judge(errors, claim, steps, tol, eps, patience)
        return old._replace(
            status=status,
            residual=errors.residual,
            violation=errors.violation,
            gap=errors.gap,
            is_rounded=is_rounded(errors) | (claim == Status.STALLED.value),
            detector=detector,
        )


class ChangeRule(ResidualRule):
    """‖x⁺ − x‖ < tol·‖x‖ after each step, or the default rule where that says nothing."""

    def __init__(self, task: Task, solver: Solver, scales: Scales) -> None:
        super().__init__(task, solver, scales)
        self.period = 1

    def apply(
        self, old: Verdict, state: State, before: Tree, steps: jax.Array, moved: Any, recorded: Any
    ) -> tuple[Verdict, State, jax.Array]:
        fixed, tol = jax.lax.stop_gradient(state), self.limits.tol
        change, size = tree.relative_norms(tree.sub(fixed.x, before), before)
        error = jnp.where(steps == 0, jnp.inf, tree.ratio(change, size, jnp.inf))
        error = jnp.where(jnp.isfinite(change), error, jnp.nan)
        new = old._replace(status=verdict(error, tol), residual=error)
        # x may rest while the duals move, and a first step may move it by the old duals alone.
        in_doubt = ((error < tol) & (steps == 1)) | ((change == 0) & (steps > 0))

        def test(_: Any) -> tuple[Verdict, jax.Array]:
            tested = self.judge(old, fixed, before, steps)[0]
            measured = new._replace(violation=tested.violation, gap=tested.gap)
            return tree.select(in_doubt, tested, measured), tested.residual

        is_last = (new.status != RUNNING) | (steps == self.limits.max_steps)
        wanted = ((in_doubt | is_last) & (old.status == RUNNING)) | recorded
        new, error = update_if(wanted, test, (new, error))
        return new, state, error


RULES = {"residual": ResidualRule, "change": ChangeRule}
"""Each rule, by the name that `solve` takes as `stop`."""
