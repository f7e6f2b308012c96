"""The method interface."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxsplit._core import checks, control, subclassing, tree
from jaxsplit._core.node import Node, brief
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Tree
from jaxsplit._form.prepare import convert, inspect, start, zero_duals
from jaxsplit._plan import choose
from jaxsplit._plan.stages import Stage
from jaxsplit.methods.solver import Solver
from jaxsplit.problem import Problem
from jaxsplit.solution import State

Step = TypeVar("Step", bound=Callable[..., Any])


class Method(Node):
    """A splitting method: two pure functions, `init` and `step`.

    `solve` owns the loop, the stopping rule and the status, so a subclass defines only those two.
    Its state is a `State(x, y)`, or a subclass of that with more fields.
    """

    @on_any_mesh
    @checks.promoting()
    def init(self, problem: Problem, x0: Tree = None) -> Any:
        """The state at x0, by default 0, with zero duals. A subclass may build on this one."""
        problem, x0, like = inspect(problem, x0)
        self._check(problem)  # Before the conversion, which under `jit` leaves nothing concrete.
        problem, x0 = convert(problem, like), start(x0, like)
        return self._start(problem, x0, zero_duals(problem, x0))

    def step(self, problem: Problem, state: Any) -> Any:
        """The state one step later."""
        raise NotImplementedError(f"{self._name} must define `step(problem, state)`.")

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _check(self, problem: Problem) -> None:
        """Raise if the problem has the wrong form, or a concrete step size is out of range."""

    def _start(self, problem: Problem, x: Tree, y: Any) -> Any:
        """The state at (x, y), with step sizes derived for this problem."""
        if not subclassing.defines(self, Method, "init"):
            raise NotImplementedError(f"{self._name} must define `init(problem, x0)`.")
        return State(x, y)

    def _resume(self, problem: Problem, state: State) -> Any:
        """Go on from a state that may come from another method or a nearby problem."""
        return Stepper(problem, self).start(state.x, state.y)

    def _stage(self, problem: Problem, x: Tree) -> Stage:
        """Its part of a plan."""
        return choose.named_stage(self._name, problem.f)


class Stepper(Solver):
    """The solver of a `Method`."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method

    def start(self, x: Tree, y: Any) -> State:
        method = self.method
        if not subclassing.defines(method, Method, "init"):
            return method._start(self.problem, x, y)
        state = method.init(self.problem, x)
        if not isinstance(state, State):
            raise TypeError(
                f"{method._name}.init must return a State, but gave {brief(state):.80}."
            )
        return state._replace(y=y)

    def resume(self, state: State) -> State:
        return self.method._resume(self.problem, state)

    def advance(self, state: State, steps: int | jax.Array) -> State:
        step = functools.partial(self.method.step, self.problem)
        if tree.is_concrete(steps) and steps == 1:
            return step(state)
        return control.fori_loop(0, steps, lambda _, state: step(state), state)


def checked_step(step: Step) -> Step:
    """Have a `step` that is called by hand refuse any state but the kind that it annotates."""
    kind = step.__annotations__["state"]

    @functools.wraps(step)
    @checks.promoting()
    def checked(method: Method, problem: Problem, state: State) -> State:
        if not (isinstance(problem, Problem) and isinstance(state, kind)):
            given = (
                type(a).__name__ if isinstance(a, Node) else brief(a) for a in (problem, state)
            )
            raise TypeError(
                f"{type(method).__name__}.step takes a Problem and a state of its own, but got "
                f"{' and '.join(given):.120}. Make one with `method.init(problem, x0)`, or go on "
                "from another method's with `solve(problem, method, state=state)`."
            )
        return step(method, problem, state)

    return cast(Step, checked)
