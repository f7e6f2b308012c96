"""The loop that drives every solver: passes of a few steps, each ending in a test."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max, update_if
from jaxsplit._core.node import Node
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._driver import history
from jaxsplit._driver.call import Task
from jaxsplit._driver.rules import RULES, Verdict
from jaxsplit._optimality.scales import Scales
from jaxsplit._optimality.stopping import RUNNING
from jaxsplit.methods.solver import Solver
from jaxsplit.solution import Records, State


class Carry(Node):
    """Where a solve stands. It `is_new` until its start has been tested."""

    state: State
    verdict: Verdict
    steps: jax.Array
    records: Records | None
    is_new: jax.Array


class Loop:
    """It owns the step limit, the stopping rule and the reports.

    Attributes:
        waits: Whether a pass goes on while the solver knows that it is far from done. The members
            of a batch then wait for one test, where each would set off a test of them all.
    """

    def __init__(self, task: Task, solver: Solver, scales: Scales) -> None:
        self.solver, self.limits = solver, task.limits
        self.rule = RULES[self.limits.stop](task, solver, scales)
        every = self.limits.history.every if self.limits.history else 0
        self.stride = math.gcd(self.rule.period, every)
        is_watched = self.limits.history or self.limits.progress or self.limits.stop == "change"
        self.waits = solver.period == 1 and not is_watched

    def run(self, carry: Carry, pause: jax.Array) -> Carry:
        """Iterate in a `while_loop`, to the end or to the first pass that reaches step `pause`.

        A new solve's first pass takes no step, so that the test is compiled once.
        """
        if self.limits.capacity == 0:
            return self._report(varying_like(self._test(carry, carry.state.x), carry), True)

        def going(carry: Carry) -> jax.Array:
            return carry.is_new | (self._is_running(carry) & (carry.steps < pause))

        def moving(loop: tuple[Carry, Tree, jax.Array]) -> jax.Array:
            carry, _, is_first = loop
            if not self.waits:
                return is_first
            is_far = self.solver.hints(carry.state, self.limits.tol).is_far
            return is_first | (is_far & going(carry) & ~carry.is_new)

        def one_pass(carry: Carry) -> Carry:
            # Unless they wait, a batch's running members are in step, so a pass needs no masks.
            count = self._pass_length(batch_max(carry.steps))
            # This is a loop even where it runs at most once, since a `cond` would copy the state.
            moved, before, _ = control.while_loop(
                moving,
                lambda loop: (self._move(loop[0], count), loop[0].state.x, jnp.asarray(False)),
                (carry, carry.state.x, ~batch_max(carry.is_new)),
            )
            return self._test(moved, before)

        carry = control.while_loop(going, one_pass, carry)
        return self._report(carry, ~batch_max(self._is_running(carry)))

    def unroll(self, carry: Carry) -> Carry:
        """Iterate in nested scans, which reverse-mode differentiation can pass through.

        With checkpoints at both levels, memory grows as the square root of the step count.
        """
        capacity = self.limits.capacity
        assert capacity is not None
        stride = math.gcd(self.stride, *self.solver.early_pauses)
        passes, remainder = divmod(capacity, stride)
        inner = math.isqrt(passes) + 1

        def repeat(body: Any, times: int, count: int) -> Any:
            def guarded(carry: Carry, _: None) -> tuple[Carry, None]:
                going = (carry.verdict.status == RUNNING) & (carry.steps + count <= capacity)
                return update_if(going, body, carry), None

            return lambda carry: jax.lax.scan(jax.checkpoint(guarded), carry, length=times)[0]

        def one_pass(count: int) -> Any:
            return lambda carry: self._test(self._move(carry, count), carry.state.x)

        carry = varying_like(self._test(carry, carry.state.x), carry)
        if passes:
            block = repeat(one_pass(stride), inner, stride)
            carry = repeat(block, -(-passes // inner), stride)(carry)
        if remainder:
            carry = repeat(one_pass(remainder), 1, remainder)(carry)
        return self._report(carry, True)

    def _is_running(self, carry: Carry) -> jax.Array:
        return (carry.verdict.status == RUNNING) & (carry.steps < self.limits.max_steps)

    def _pass_length(self, steps: jax.Array) -> int | jax.Array:
        if self.stride == 1:
            return 1
        end = jnp.minimum(steps - steps % self.stride + self.stride, self.limits.max_steps)
        for pause in self.solver.early_pauses:
            end = jnp.where(steps < pause, jnp.minimum(end, pause), end)
        return end - steps

    def _move(self, carry: Carry, count: int | jax.Array) -> Carry:
        state = self.solver.advance(carry.state, count)
        if self.limits.eps > jnp.finfo(tree.real_dtype(state.x)).eps:
            # The test must hold for the x that the caller gets.
            rounded = jax.tree.map(lambda a: jax.lax.reduce_precision(a, 8, 23), state.x)
            state = state._replace(x=rounded)
        return carry._replace(state=state, steps=carry.steps + count)

    def _test(self, carry: Carry, before: Tree) -> Carry:
        """Test, record and report, each if it is due."""
        x, before = jax.lax.stop_gradient((carry.state.x, before))
        asked, steps, records = self.limits.history, batch_max(carry.steps), carry.records
        recorded = asked is not None and steps % asked.every == 0
        verdict, state, error = self.rule.apply(
            carry.verdict, carry.state, before, carry.steps, ~carry.is_new, recorded
        )
        verdict = tree.select(carry.verdict.status == RUNNING, verdict, carry.verdict)
        if asked is not None:
            write = functools.partial(history.written, asked, self.rule.problem, steps, x, error)
            records = control.cond(recorded, write, lambda records: records, records)
        carry = Carry(state, verdict, carry.steps, records, jnp.zeros_like(carry.is_new))
        return self._report(carry, steps % self.solver.period == 0, last=False)

    def _report(self, carry: Carry, due: Any, last: bool = True) -> Carry:
        progress, limits = self.limits.progress, self.limits
        if progress is not None:
            figures = carry.steps, carry.verdict.residual, limits.tol, limits.max_steps
            control.cond(due, lambda: progress.report(*figures, last), lambda: None)
        return carry
