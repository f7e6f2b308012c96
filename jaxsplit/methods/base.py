"""The method interface."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import jax

from jaxsplit._core import checks, control, subclassing, tree
from jaxsplit._core.node import Node, brief
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Tree
from jaxsplit._form.prepare import convert, inspect, start, zero_duals
from jaxsplit._form.standard import Form
from jaxsplit._optimality.fixed_point import FixedPointError
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.scales import Scales, measure
from jaxsplit.functions.base import Function
from jaxsplit.problem import Problem, unpack
from jaxsplit.solution import State

Step = TypeVar("Step", bound=Callable[..., Any])


class Method(Node):
    """A splitting method: two pure functions, `init` and `step`.

    `solve` owns the loop, the stopping rule and the status, so a subclass defines only those two.
    Its state is a `State(x, y)`, or a subclass of that with more fields.
    """

    # The number of steps between two evaluations of the residual.
    _period: ClassVar[int] = 10
    # Step counts within the first period at which a call of `_advance` must end.
    _early_pauses: ClassVar[tuple[int, ...]] = ()
    # A first-order method may be slow for any length of time without being stuck.
    _patience: ClassVar[None] = None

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

    def _launch(self, problem: Problem, x: Tree, y: Any) -> Any:
        """`_start`, or the `init` of a subclass that has its own."""
        if not subclassing.defines(self, Method, "init"):
            return self._start(problem, x, y)
        state = self.init(problem, x)
        if not isinstance(state, State):
            raise TypeError(f"{self._name}.init must return a State, but gave {brief(state):.80}.")
        return state._replace(y=y)

    def _resume(self, problem: Problem, state: State) -> Any:
        """Go on from a state that may come from another method or a nearby problem."""
        return self._launch(problem, state.x, state.y)

    def _smooth_part(self, problem: Problem, x: Tree) -> Function | None:
        """The function whose Lipschitz constant limits the steps."""
        return problem.f

    def _scales(self, form: Form, state: Any) -> Scales:
        """The problem's scales, for a method that has not measured them already."""
        return measure(form, state.x)

    def _duals(self, problem: Problem, form: Form, state: Any) -> list[Tree]:
        """The duals of the form's blocks."""
        return form.from_user(state.x, unpack(problem, state.y))

    def _running_errors(self, state: Any) -> Any:
        """Two numbers that fall with the primal and the dual residual at no cost, or None."""
        return None

    def _awaits_test(self, state: Any) -> Any:
        """Whether the steps that gave this state ask for `_after_test`, or None if none ever do."""
        return None

    def _after_test(self, state: Any, errors: Errors) -> Any:
        """Adapt the step sizes to the state's errors. Infinite errors change nothing."""
        return state

    def _fixed_point_error(self, problem: Problem, state: Any) -> FixedPointError:
        """What the stopping rule tests if the problem has no objective."""
        return FixedPointError.between(state, self.step(problem, state))

    def _advance(self, problem: Problem, state: Any, steps: int | jax.Array) -> Any:
        """Take at least one and at most `_period` steps."""
        if tree.is_concrete(steps) and steps == 1:
            return self.step(problem, state)
        return control.fori_loop(0, steps, lambda _, state: self.step(problem, state), state)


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
