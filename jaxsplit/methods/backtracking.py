"""Running any method on an f whose Lipschitz constant is not known."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Assumed
from jaxsplit._form.standard import Form
from jaxsplit._optimality.fixed_point import FixedPointError
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.scales import Scales
from jaxsplit.functions.base import Function
from jaxsplit.methods.solver import Hints, Solver
from jaxsplit.problem import Problem
from jaxsplit.solution import State

# Each retry at least doubles the estimate, so these span any float's range of curvatures.
_RETRIES = 100
# The estimate may fall this often in a solve. After that it only rises, and so it settles.
_FALLS = 30
# An estimate exceeds the curvature seen by this factor, since that is only a lower bound.
_MARGIN = 1.2
# One retry, or one fall, changes the estimate by at most this factor.
_LARGEST_CHANGE = 16
# A move that changes by more than this between two retries depends wildly on the estimate.
_FAR = 20


def assuming(problem: Problem, constant: jax.Array) -> Problem:
    """The problem with an f that claims this Lipschitz constant."""
    assert isinstance(problem.f, Function)
    return problem._replace(f=Assumed(problem.f, constant))


class Curvature(Node):
    """The most curvature of f seen near a point, and the direction in which it lies."""

    size: jax.Array
    direction: Tree


class BacktrackingState(State):
    """The method's own state, its estimate of L, the curvature last seen, and the falls left."""

    inner: State
    constant: jax.Array
    seen: Curvature
    falls: jax.Array

    _began_with = "first-order"


class Backtracking(Solver):
    """Keeps an estimate of L, and takes a pass again if it meets more curvature than that.

    Args:
        solver_for: Sets the inner solver up for a problem.
        replay: Take the accepted pass once more, outside the search's `while_loop`, so that
            reverse-mode differentiation can pass through it.
    """

    def __init__(
        self, solver_for: jax.tree_util.Partial, problem: Problem, scales: Scales, replay: bool
    ) -> None:
        self.solver_for, self.problem, self.replay = solver_for, problem, replay
        # The search is a constant to differentiation.
        self.fixed_solver_for, self.fixed, self.scales = jax.lax.stop_gradient(
            (solver_for, problem, scales)
        )
        self.plain = self.fixed_solver_for(self.fixed)
        self.period, self.early_pauses = self.plain.period, self.plain.early_pauses

    def _assuming(self, constant: jax.Array) -> Solver:
        return self.solver_for(assuming(self.problem, constant))

    def start(self, x: Tree, y: Any) -> BacktrackingState:
        seen = self._first_estimate(x)
        inner = self._assuming(seen.size).start(x, y)
        return BacktrackingState(x, y, inner, seen.size, seen, jnp.int32(_FALLS))

    def resume(self, state: State) -> BacktrackingState:
        x, y = state.x, state.y
        if isinstance(state, BacktrackingState):
            inner, constant, seen = state.inner._replace(x=x, y=y), state.constant, state.seen
        else:
            inner, seen = state, self._first_estimate(x)
            constant = seen.size
        inner = self._assuming(constant).resume(inner)
        return BacktrackingState(x, y, inner, constant, seen, jnp.int32(_FALLS))

    def advance(self, state: BacktrackingState, steps: Any) -> BacktrackingState:
        constant, inner, seen = self._search(jax.lax.stop_gradient(state), steps)
        if self.replay:
            solver = self._assuming(constant)
            inner = solver.advance(_with_constant(solver, state, constant), steps)
        falls = jnp.maximum(state.falls - _may_fall(state.seen, state.constant), 0)
        return BacktrackingState(inner.x, inner.y, inner, constant, seen, falls)

    def duals(self, form: Form, state: BacktrackingState) -> list[Tree]:
        return self.plain.duals(form, state.inner)

    def hints(self, state: BacktrackingState, tol: jax.Array) -> Hints:
        # The step residuals jump with the estimate, and so foretell nothing.
        return Hints(needs_errors=self.plain.hints(state.inner, tol).needs_errors)

    def adapt(self, state: BacktrackingState, errors: Errors) -> BacktrackingState:
        return state._replace(inner=self.plain.adapt(state.inner, errors))

    def fixed_point_error(self, state: BacktrackingState) -> FixedPointError:
        return self._assuming(state.constant).fixed_point_error(state.inner)

    def _search(self, state: BacktrackingState, steps: Any) -> tuple[jax.Array, State, Curvature]:
        """An estimate that holds for this pass, the state that it gives, and the curvature met."""
        f = self.plain.smooth
        assert f is not None
        value, size = f(state.x), tree.norm(state.x)

        def too_low(loop: tuple[Any, ...]) -> jax.Array:
            tries, constant, _, seen, _ = loop
            return (tries == 0) | (~(seen.size <= constant) & (tries < _RETRIES))

        def attempt(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            tries, constant, _, seen, last_move = loop
            wanted = jnp.nan_to_num(_MARGIN * seen.size, nan=jnp.inf)
            raised = jnp.clip(wanted, 2 * constant, _LARGEST_CHANGE * constant)
            fall = (state.falls > 0) & _may_fall(seen, constant)
            lowered = jnp.where(
                fall, jnp.maximum(2 * seen.size, constant / _LARGEST_CHANGE), constant
            )
            constant = jnp.where(tries == 0, lowered, raised)
            solver = self.fixed_solver_for(assuming(self.fixed, constant))
            moved, previous = _pass(solver, _with_constant(solver, state, constant), steps)
            seen = _curvature(f, [previous, state.x], moved.x, state.seen.direction, constant)
            # A pass may meet a steep region and be thrown far out into a flat one. Unlike a move
            # that a constraint asks for, that one changes wildly with the estimate.
            move = tree.norm(tree.sub(moved.x, state.x))
            is_repeated = jnp.abs(jnp.log(move / last_move)) < jnp.log(_FAR)
            rise = f(moved.x) - value
            is_flat = (rise > 0) & (_FAR * rise < constant * move**2)
            thrown = (move > _FAR * size) & is_flat & ~is_repeated
            seen = seen._replace(size=jnp.where(thrown, jnp.nan, seen.size))
            return tries + 1, constant, moved, seen, move

        loop = (0, state.constant, state.inner, state.seen, 0 * state.constant)
        return control.while_loop(too_low, attempt, loop)[1:4]

    def _first_estimate(self, x: Tree) -> Curvature:
        x, typical = jax.lax.stop_gradient(x), self.scales.gradient / self.scales.primal
        seen = _curvature(self.plain.smooth, [], x, tree.zeros(x), typical)
        usable = jnp.isfinite(seen.size) & (seen.size > 0)
        return seen._replace(size=jnp.where(usable, _MARGIN * seen.size, typical))


def _may_fall(seen: Curvature, constant: jax.Array) -> jax.Array:
    """Whether twice the curvature seen would at least halve the estimate."""
    return seen.size < constant / 4


def _with_constant(solver: Solver, state: BacktrackingState, constant: jax.Array) -> State:
    """The inner state, with its step sizes derived anew if the estimate has changed."""
    is_same = constant == state.constant
    return control.cond(is_same, lambda: state.inner, lambda: solver.resume(state.inner))


def _pass(solver: Solver, start: State, steps: Any) -> tuple[State, Tree]:
    """The state after these steps, and x before the last. The loop compiles them only once."""

    def part(is_last: jax.Array, carry: tuple[State, Tree]) -> tuple[State, Tree]:
        state, _ = carry
        return solver.advance(state, jnp.where(is_last, 1, steps - 1)), state.x

    return control.fori_loop(jnp.int32(steps == 1), jnp.int32(2), part, (start, start.x))


def _curvature(
    f: Function | None, earlier: list[Tree], x: Tree, stiffest: Tree, constant: jax.Array
) -> Curvature:
    """The most curvature of f between earlier points and x, and near x. NaN outside f's domain.

    Too long a step shows as an oscillation, which the move between two passes can miss. If it
    spans a bend between two flat regions, the last step sees it. If it is small, it lies along the
    stiffest direction, which power iteration follows by differences of gradients.
    """
    assert f is not None
    slope, length = tree.in_space(f.grad(x), x), tree.norm(x)
    length = jnp.where(length > 0, length, tree.norm(slope) / constant)
    reach = jnp.finfo(constant.dtype).eps ** 0.5 * length

    def secant(move: Tree) -> tuple[Tree, jax.Array]:
        change = tree.sub(tree.in_space(f.grad(tree.add(x, move)), x), slope)
        change = jax.tree.map(jnp.nan_to_num, change)
        return tree.unit(change), tree.ratio(tree.norm(change), tree.norm(move))

    size, change = jnp.zeros_like(constant), tree.zeros(x)
    for point in earlier:
        back = tree.sub(point, x)
        change, along = secant(back)
        size = jnp.maximum(size, jnp.where(tree.norm(back) > reach, along, 0))
    start = tree.add_scaled(stiffest, 0.3, tree.add_scaled(change, 0.3, tree.unit(tree.noise(x))))
    direction, near = jax.lax.scan(
        lambda direction, _: secant(tree.scale(reach, direction)), start, length=3
    )
    size = jnp.maximum(size, near[-1])
    inside = jnp.isfinite(f(x) + tree.norm(slope))
    return Curvature(jnp.where(inside, size, jnp.nan), direction)
