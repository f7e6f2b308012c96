"""A whole solve: a first-order method, a Newton-type method, or the one and then the other."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxsplit._core.node import Node, static
from jaxsplit._core.xla import update_if
from jaxsplit._driver.loop import Limits, Loop, Start
from jaxsplit._driver.precision import in_float64
from jaxsplit.methods.base import Method
from jaxsplit.methods.default.choice import Plan
from jaxsplit.methods.default.newton import Newton
from jaxsplit.problem import Problem
from jaxsplit.solution import Solution, State, Status


class Run(Node):
    """All that a solve needs beside the problem. `method` runs unless `plan` has no use for it.

    Attributes:
        defers: Leave it to the caller to `finish` a solve that `is_unfinished`.
        found: The solution, if an earlier program found it and only its derivative is left.
    """

    method: Method
    limits: Limits
    start: State
    plan: Plan | None = static()
    defers: bool = static(default=False)
    found: Solution | None = None

    def __call__(self, problem: Problem) -> Solution:
        if self.found is not None:
            return self.found
        if self.plan is None:
            return Loop(problem, self.method, self.limits, self.start).run()
        if not self.plan.steps_before:
            return self._newton(problem, self.start, None)
        most = jnp.minimum(self.limits.max_steps, self.plan.steps_before)
        first = Loop(problem, self.method, self.limits._replace(max_steps=most), self.start).run()
        first = first._replace(methods=(*first.methods, self.plan.newton.__name__))
        if self.defers or self.limits.capacity == 0:
            return first
        go_on = is_unfinished(first.status, first.steps, self.limits.max_steps)
        return update_if(go_on, functools.partial(self.finish, problem), first)

    def finish(self, problem: Problem, first: Solution) -> Solution:
        """Take Newton-type steps from where the first-order ones ended."""
        earlier = first._replace(x=None, y=None, state=None)
        last = self._newton(problem, Start(first.state.x, first.state.y), earlier)
        # The state keeps one type, whichever method ended the solve.
        state = self.method._resume(problem, State(last.x, last.y))
        return last._replace(state=state, methods=first.methods, stage=first.stage + 1)

    def _newton(self, problem: Problem, start: State, earlier: Solution | None) -> Solution:
        assert self.plan is not None
        run = functools.partial(_run, self.plan.newton)
        return in_float64(run, start.x, problem, self.limits, start, earlier)


def is_unfinished(status: Any, steps: Any, max_steps: Any) -> Any:
    """Whether Newton-type steps should follow. They are left to find a certificate again."""
    is_open = (status != Status.CONVERGED.value) & (status != Status.NONFINITE.value)
    return is_open & (steps < max_steps)


def _run(
    newton: type[Newton], problem: Problem, limits: Limits, start: State, earlier: Solution | None
) -> Solution:
    method = newton(problem, start.x, warm=not isinstance(start, Start))
    return Loop(problem, method, limits, start).run(earlier)
