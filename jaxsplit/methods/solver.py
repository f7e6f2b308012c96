"""The interface that the loop drives."""

from typing import Any, NamedTuple

import jax

from jaxsplit._core.tree import Tree
from jaxsplit._form.standard import Form
from jaxsplit._optimality.fixed_point import FixedPointError
from jaxsplit._optimality.residual import Errors
from jaxsplit.functions.base import Function
from jaxsplit.problem import Problem, unpack
from jaxsplit.solution import State


class Hints(NamedTuple):
    """What a solver knows at no cost, by which the loop leaves tests out or adds them.

    Attributes:
        step_residuals: Two numbers that fall with the primal and the dual residual, or 0.
        is_far: Whether a test is sure to fail, or would come too early.
        is_unsure: Whether it knows that it is not done, even if a test passes.
        is_exact: Whether further steps would change nothing.
        needs_errors: Whether the solver asks for a test, to `adapt` to its result.
    """

    step_residuals: Any = 0.0
    is_far: Any = False
    is_unsure: Any = False
    is_exact: Any = False
    needs_errors: Any = False


class Solver:
    """A method that is set up for one problem, whether first-order or Newton-type.

    Attributes:
        period: The number of steps between two tests.
        early_pauses: Step counts within the first period at which `advance` must end.
        patience: The tests without progress after which it is stuck, or None if it may be slow
            for any length of time.
    """

    problem: Problem
    period: int = 10
    early_pauses: tuple[int, ...] = ()
    patience: int | None = None

    def start(self, x: Tree, y: Any) -> Any:
        """The state at a starting point."""
        raise NotImplementedError

    def resume(self, state: State) -> Any:
        """The state that goes on from one of any solver, on this problem or a nearby one."""
        raise NotImplementedError

    def advance(self, state: Any, steps: int | jax.Array) -> Any:
        """Take at least one and at most `period` steps."""
        raise NotImplementedError

    def duals(self, form: Form, state: Any) -> list[Tree]:
        """The duals of the form's blocks, for a test."""
        return form.from_user(state.x, unpack(self.problem, state.y))

    def hints(self, state: Any, tol: jax.Array) -> Hints:
        """What it knows of the next test."""
        return Hints()

    def adapt(self, state: Any, errors: Errors) -> Any:
        """Adapt the step sizes to the errors that it asked for. Infinite ones change nothing."""
        return state

    def fixed_point_error(self, state: Any) -> FixedPointError:
        """What is tested if the problem has no objective."""
        return FixedPointError.between(state, self.advance(state, 1))

    @property
    def smooth(self) -> Function | None:
        """The function whose Lipschitz constant limits the steps."""
        return self.problem.f
