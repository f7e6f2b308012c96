"""Derivatives of the optimality conditions."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsplit._core import checks, control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.jit import BoundedJit, runs_now
from jaxsplit._core.node import Node, static
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._driver import call
from jaxsplit._driver.call import Limits, Task
from jaxsplit._driver.launch import launch
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit._plan import choose
from jaxsplit._plan.stages import LOOSE, NewtonPlan
from jaxsplit.derivatives import _exact as exact
from jaxsplit.derivatives import _fixed_point as fixed_point
from jaxsplit.derivatives import _iterative as iterative
from jaxsplit.derivatives._demands import Demands
from jaxsplit.problem import Problem
from jaxsplit.solution import ConvergenceWarning, Solution, State, is_usable

# The accuracy that a derivative must reach, and so the most that it is worth working long for.
_ACCEPTABLE = 1e-2
# The most steps of the solve that polishes for a derivative. Its method gives up long before.
_POLISHING_STEPS = 1000


class Implicit(Node):
    """The derivative of the solution itself, whatever method found it.

    It solves the linearised optimality conditions, so its memory does not grow with the number of
    steps. Where the problem can be factorised, it first finds the exact active set, and then makes
    one more factorisation. Otherwise it takes first-order steps. Where that fails, the derivative
    is NaN and a `ConvergenceWarning` is issued, also under `jit`. The derivative of a solve that
    stopped short of converging warns too.

    Args:
        tol: The relative accuracy that those first-order steps must reach. By default they aim for
            the solve's own tolerance, but once they have worked as long as the solve did, it is
            enough that the derivative has settled to 1%.
        max_steps: The most of them.
        warn: False leaves out the warnings, and every other call to the host that the solve itself
            does not make. Such calls keep a derivative from `jax.export` and from the persistent
            compilation cache.

    Example:
        >>> import jax, jaxsplit as js
        >>> def shrunk(weight):
        ...     return js.solve(js.Problem(js.SquaredL2().shift([3.0]), js.L1(weight))).x[0]
        >>> round(float(jax.grad(shrunk)(1.0)), 3)
        -1.0
    """

    tol: Scalar | None = None
    max_steps: int = 20_000
    warn: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.tol is not None:
            self._set(tol=checks.positive(self.tol, "Implicit's tol"))
        if tree.is_concrete(self.max_steps):
            checks.count(self.max_steps, "Implicit's max_steps")

    def _solve(self, task: Task, start: State) -> Solution:
        tol = task.limits.tol
        is_tight = tree.is_concrete(tol) and bool(0 < np.asarray(tol) < LOOSE)
        # Inside a program, one cached trace lets a path see that it is that program again.
        run = _solve if runs_now() else _solve_as_one_call
        return run(task.problem, _Settings(task._replace(problem=None), start, self, is_tight))


class _Settings(Node):
    """All of a call but its problem. It `is_tight` if `tol` is known to ask for polishing."""

    task: Task
    start: State
    adjoint: Implicit
    is_tight: bool = static()


@jax.custom_jvp
def _solve(problem: Problem, settings: _Settings) -> Solution:
    return launch(settings.task._replace(problem=problem), settings.start)


@BoundedJit
def _solve_as_one_call(problem: Problem, settings: _Settings) -> Solution:
    return _solve(problem, settings)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@checks.promoting()
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, settings = primals[0], jax.lax.stop_gradient(primals[1])
    # The rule calls the function again, so that it can be differentiated in its turn.
    solution = _solve(problem, settings)
    moves = dict(enumerate(jax.tree.structure(problem).flatten_up_to(tangents[0])))
    along = {i: move for i, move in moves.items() if not isinstance(move, SymbolicZero)}
    task, adjoint = settings.task._replace(problem=problem), settings.adjoint
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
    _warn_if_short(adjoint, task.limits, solution._replace(state=None, history=None))
    stages = task.plan.stages
    if settings.is_tight and len(stages) == 1 and isinstance(stages[0].solver, NewtonPlan):
        moved = _by_factorising(task, adjoint, solution, along)
        if "piece_duals" in moved:
            moved["inner"] = still.state.inner | {"y": moved.pop("piece_duals")}
    elif polishing := _polishing(task, adjoint):
        start = jax.lax.stop_gradient(State(solution.state.x, solution.state.y))
        polished = _solve(problem, _Settings(polishing, start, adjoint, True))
        # A solve that has no solution needs no second opinion.
        status = jnp.where(is_usable(solution.status), polished.status, solution.status)
        moved = _by_factorising(task, adjoint, polished._replace(status=status), along)
        moved = {"x": moved["x"], "y": moved["y"]}
    else:
        moved = _by_steps(task, adjoint, solution, along)
    return solution, still._replace(state=still.state._replace(**moved))


def _polishing(task: Task, adjoint: Implicit) -> Task | None:
    """The Newton-type solve that makes a solution exact, if the problem can be factorised."""
    is_default = task.method is None and isinstance(task.plan.stages[-1].solver, NewtonPlan)
    request = choose.Request(polishes=True, calls_back=adjoint.warn or is_default)
    plan = call.plan(task.problem, None, task.shape, request)
    if not isinstance(plan.stages[-1].solver, NewtonPlan):
        return None
    real = tree.real_dtype(task.shape.like)
    tol, steps = real.type(DEFAULT_TOL[real]), np.int32(_POLISHING_STEPS)
    limits = Limits(tol, steps, None, None, "residual", None, task.limits.eps, unrolled=False)
    return Task(None, None, limits, task.shape, plan)  # type: ignore[arg-type]


def _moving(task: Task, along: dict[int, jax.Array]) -> dict[int, jax.Array]:
    """The leaves of the problem at the positions in `along`."""
    leaves = jax.tree.leaves(task.problem)
    return {i: leaves[i] for i in along}


@BoundedJit
def _warn_if_short(adjoint: Implicit, limits: Limits, solution: Solution) -> None:
    # With tol=0 nothing was asked of the residual, but a large one still spoils the derivative.
    as_asked = (limits.tol == 0) & (solution.residual < _ACCEPTABLE / 10)
    _warn(
        adjoint,
        is_usable(solution.status) & ~solution.converged & ~as_asked,
        "The solve stopped with residual {:.1g}, so its derivative is only approximate. Raise "
        "`max_steps`, or differentiate the steps themselves with `adjoint=Unrolled()`.",
        solution.residual,
    )


@BoundedJit
def _by_factorising(
    task: Task, adjoint: Implicit, solution: Solution, along: dict[int, jax.Array]
) -> dict[str, Tree]:
    """How the fields of a Newton-type state move as these leaves of the problem move `along`."""
    state: Any = solution.state
    at, along, state = varying_like((_moving(task, along), along, state), state)
    warn = functools.partial(_warn, adjoint)
    return exact.tangents(task, at, along, state, solution.status, warn)


@BoundedJit
def _by_steps(
    task: Task, adjoint: Implicit, solution: Solution, along: dict[int, jax.Array]
) -> dict[str, Tree]:
    """How x and y move, by first-order steps on the linearised conditions."""
    at, along = varying_like((_moving(task, along), along), solution.state)
    solution = solution._replace(x=solution.state.x, y=solution.state.y)
    aim = jnp.minimum(task.limits.tol, 1e-4) if adjoint.tol is None else adjoint.tol
    required = _ACCEPTABLE if adjoint.tol is None else adjoint.tol
    warn = functools.partial(_warn, adjoint)
    demands = Demands(aim, required, adjoint.max_steps, warn, task.plan.is_apart)
    tangents = iterative.tangents if task.plan.has_objective else fixed_point.tangents
    return tangents(task.problem_at, at, along, solution, demands)


def _warn(adjoint: Implicit, condition: jax.Array, message: str, figure: jax.Array) -> None:
    """Warn at run time, once for a whole batch."""
    if not adjoint.warn:
        return

    def issue(figure: jax.Array) -> None:
        warnings.warn(message.format(float(figure)), ConvergenceWarning, stacklevel=1)

    worst = batch_max(jnp.where(condition, figure, 0))
    control.cond(batch_max(condition), lambda: jax.debug.callback(issue, worst), lambda: None)
