"""Derivatives of the optimality conditions."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsplit._core import checks, control, tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._core.xla import batch_max
from jaxsplit._driver.loop import Limits
from jaxsplit._driver.run import Run
from jaxsplit._form.standard import Form, standardise
from jaxsplit.derivatives import _fixed_point as fixed_point
from jaxsplit.derivatives._factorised import solve_factorised
from jaxsplit.derivatives._linearised import curvature, solve_model
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.methods.backtracking import BacktrackingState, assuming, with_backtracking
from jaxsplit.methods.default import choice
from jaxsplit.methods.default.adaptive import Adaptive, AdaptiveState, Unfolded
from jaxsplit.methods.default.folding import Folding, fold
from jaxsplit.methods.default.primal_dual_map import Point, Steps, ascend, descend
from jaxsplit.methods.default.restarts import Iteration
from jaxsplit.problem import Problem, backward, pack, unpack
from jaxsplit.solution import ConvergenceWarning, Solution, State, is_usable

# The accuracy that a derivative must reach, and so the most that it is worth working long for.
_ACCEPTABLE = 1e-2
# A factorisation that does not reach this accuracy has met a singular model.
_FACTORISED = 1e-5


class Implicit(Node):
    """The derivative of the solution itself, whatever method found it.

    It solves the linearised optimality conditions, so its memory does not grow with the number of
    steps. Where that solve fails, the derivative is NaN and a `ConvergenceWarning` is issued, also
    under `jit`. The derivative of a solve that stopped short of converging warns too.

    Args:
        tol: The relative accuracy that the linear solve must reach. By default it aims for the
            solve's own tolerance, but once it has worked as long as the solve did, it is enough
            that the derivative has settled to 1%.
        max_steps: The most steps that the linear solve may take.
        warn: False leaves out those warnings, and with them the host callback that keeps a
            derivative from `jax.export` and from the persistent compilation cache.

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

    def _solve(self, problem: Problem, run: Run) -> Solution:
        return _solve(problem, jax.lax.stop_gradient((run, self)))


Model = Callable[[Point, Callable[[Point], Tree]], tuple[Point, Tree]]
"""From a right side and a function of the answer, to the answer and that function's value."""


@jax.custom_jvp
def _solve(problem: Problem, settings: tuple[Run, Implicit]) -> Solution:
    return settings[0](problem)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@checks.promoting()
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, (run, adjoint) = primals
    # The rule calls the function again, so that it can be differentiated in its turn.
    solution = _solve(*primals)
    # With tol=0 nothing was asked of the residual, but a large one still spoils the derivative.
    as_asked = (run.limits.tol == 0) & (solution.residual < _ACCEPTABLE / 10)
    _warn(
        adjoint,
        is_usable(solution.status) & ~solution.converged & ~as_asked,
        "The solve stopped with residual {:.1g}, so its derivative is only approximate. Raise "
        "`max_steps`, or differentiate the steps themselves with `adjoint=Unrolled()`.",
        solution.residual,
    )
    at, along, fill = _moving_part(problem, tangents[0])
    if holds_denoiser(problem):
        solve = functools.partial(_richardson, adjoint, run.limits, solution)
        moved = fixed_point.tangents(fill, at, along, solution.state, solve)
    else:
        moved = _tangents(fill, at, along, solution, run, adjoint)
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
    return solution, still._replace(**moved, state=still.state._replace(**moved))


def _richardson(
    adjoint: Implicit, limits: Limits, solution: Solution, matvec: Any, right: Tree
) -> Tree:
    """The linear solve of a problem with a `Denoiser`, or NaN if it fails."""
    aim, required = _accuracies(adjoint, limits)
    max_steps = jnp.where(is_usable(solution.status), adjoint.max_steps, 0)
    answer, error = fixed_point.richardson(matvec, right, aim, max_steps)
    _warn(
        adjoint,
        is_usable(solution.status) & ~(error <= required),
        "The derivative of the solve did not converge (relative error {:.1g}), so it is NaN. The "
        "denoiser may be expansive here. Otherwise raise `Implicit(max_steps=...)`.",
        error,
    )
    return tree.scale(jnp.where(error <= required, 1.0, jnp.nan), answer)


def _tangents(
    fill: Callable[[Tree], Problem],
    at: Tree,
    along: Tree,
    solution: Solution,
    run: Run,
    adjoint: Implicit,
) -> dict[str, Tree]:
    """How the minimiser and its duals move as the parameters of `fill(at)` move `along`."""
    problem = fill(at)
    x, state, method = solution.x, solution.state, Adaptive()
    whole = standardise(problem, x)
    factorises = run.plan is not None and choice.can_factorise_model(whole, x)
    if factorises and fold(whole, x).position is not None:  # Its prox would hide the bands.
        state, method = State(x, solution.y), Unfolded()
    iteration = _iteration(method, *jax.lax.stop_gradient((problem, state)))
    folding = fold(whole, x, iteration)
    form = folding.form
    point = (x, folding.kept(whole.from_user(x, unpack(problem, solution.y))))

    def folded(moving: Tree) -> Folding:
        return folding._replace(whole=standardise(fill(moving), x))

    def conditions(moving: Tree, point: Point) -> Point:
        """A map T whose fixed points are the solutions."""
        form, steps = folded(moving).form, iteration.steps
        return descend(form, steps, point), ascend(form, steps, point[1], point[0])

    def to_user(moving: Tree, point: Point) -> list[Tree]:
        moved = folded(moving)
        return moved.whole.to_user(point[0], moved.completed(*point, iteration.steps.primal))

    model = _model(form, point, iteration, solution, run.limits, adjoint, factorises)
    move = _solve_linearised(form, iteration.steps, conditions, (at, point), along, model)
    dy = jax.jvp(to_user, (at, point), (along, move))[1]
    return {"x": move[0], "y": pack(problem, dy)}


def _model(
    form: Form,
    point: Point,
    iteration: Iteration,
    solution: Solution,
    limits: Limits,
    adjoint: Implicit,
    factorises: bool,
) -> Model:
    """Solve the second-order model by a factorisation where the solve used one, or by steps."""
    keep_going, required = _stopping(adjoint, limits, solution, iteration)

    def by_steps(right: Point, derivative: Callable[[Point], Tree], wanted: Any) -> Any:
        answer, watch, error = solve_model(
            form, point, iteration, right, derivative, lambda *a: wanted & keep_going(*a)
        )
        _warn(
            adjoint,
            (error > required) & (watch.count > 0),
            "The derivative of the solve did not converge (relative error {:.1g}), so some or all "
            "of it is NaN. The minimiser may jump here, if it is not unique. Otherwise lower the "
            "solve's `tol` or raise `Implicit(max_steps=...)`.",
            error,
        )
        return answer, tree.select(error <= required, derivative(answer), watch.settled(required))

    def model(right: Point, derivative: Callable[[Point], Tree]) -> tuple[Point, Tree]:
        if not factorises:
            return by_steps(right, derivative, True)
        answer, error = solve_factorised(form, iteration.steps, point, right)
        solved = is_usable(solution.status) & (error <= jnp.minimum(required, _FACTORISED))
        return tree.select(
            solved, (answer, derivative(answer)), by_steps(right, derivative, ~solved)
        )

    return model


def _accuracies(adjoint: Implicit, limits: Limits) -> tuple[Scalar, Scalar]:
    """What the linear solve aims for, and what it must reach."""
    aim = jnp.minimum(limits.tol, 1e-4) if adjoint.tol is None else adjoint.tol
    required = _ACCEPTABLE if adjoint.tol is None else adjoint.tol
    return aim, required


def _stopping(
    adjoint: Implicit, limits: Limits, solution: Solution, iteration: Iteration
) -> tuple[Callable[..., jax.Array], Scalar]:
    """When the linear solve goes on, and the accuracy without which it has failed."""
    aim, required = _accuracies(adjoint, limits)
    # Small problems can afford full accuracy even after a solve that a warm start cut short.
    # In float32, a long drift along equal minimisers would drown the answer in rounding.
    most = 1000 if iteration.base.dtype == np.float32 else 10_000
    affordable = int(np.clip(3e7 / tree.size(iteration.point), 300, most))
    patience = jnp.maximum(jnp.maximum(solution.steps, iteration.count), affordable)
    patience = jnp.minimum(patience, adjoint.max_steps // 2)
    solved = is_usable(solution.status)

    def keep_going(count: jax.Array, error: jax.Array, change: jax.Array) -> jax.Array:
        unsettled = jnp.where(count < patience, error > aim, jnp.minimum(error, change) > required)
        return solved & (count < adjoint.max_steps) & unsettled

    return keep_going, required


def _warn(adjoint: Implicit, condition: jax.Array, message: str, figure: jax.Array) -> None:
    """Warn at run time, once for a whole batch."""
    if not adjoint.warn:
        return

    def issue(figure: jax.Array) -> None:
        warnings.warn(message.format(float(figure)), ConvergenceWarning, stacklevel=1)

    worst = batch_max(jnp.where(condition, figure, 0))
    control.cond(batch_max(condition), lambda: jax.debug.callback(issue, worst), lambda: None)


def _iteration(method: Adaptive, problem: Problem, state: State) -> Iteration:
    """The default method's step sizes for this problem: its own, if it found the solution."""
    if isinstance(state, BacktrackingState):
        problem, state = assuming(problem, state.constant), state.inner
    if isinstance(state, AdaptiveState):
        return state.iteration
    wrapped = with_backtracking(method, problem, state.x, replay=False)
    return _iteration(method, problem, wrapped._resume(problem, State(state.x, state.y)))


def _moving_part(
    problem: Problem, tangent: Problem
) -> tuple[Tree, Tree, Callable[[Tree], Problem]]:
    """The leaves that move, their tangents, and a function that puts others in their place."""
    leaves, layout = jax.tree.flatten(problem)
    moves = dict(enumerate(layout.flatten_up_to(tangent)))
    moves = {i: move for i, move in moves.items() if not isinstance(move, SymbolicZero)}

    def fill(moving: dict[int, jax.Array]) -> Problem:
        return layout.unflatten(moving.get(i, leaf) for i, leaf in enumerate(leaves))

    return {i: leaves[i] for i in moves}, moves, fill


def _solve_linearised(
    form: Form,
    steps: Steps,
    conditions: Callable[[Tree, Point], Point],
    primals: tuple[Tree, Point],
    along: Tree,
    model: Model,
) -> Point:
    """Solve (I − ∂T/∂z)·z = ∂T/∂θ·p and p = `along`, for z.

    The first inverse is I + S·P and its adjoint I + P·S, for the model's symmetric solution map S
    and the symmetric P below. So both modes of differentiation run the same forward iteration.
    With p among the unknowns, the transposed solve sees the gradient and can judge each entry.
    """
    parameters, point = primals

    def matvec(unknowns: tuple[Tree, Point]) -> tuple[Tree, Point]:
        return unknowns[0], tree.sub(unknowns[1], jax.jvp(conditions, primals, unknowns)[1])

    def push(parameters: Tree) -> Point:
        return conditions(parameters, point)

    def couple(z: Point) -> Point:
        a, b = z
        pulled = tree.add(curvature(form, point[0], a), backward(form.blocks, b, a))
        return tree.sub(tree.divide(a, steps.primal), pulled), [
            tree.in_space(tree.scale(-1.0, tree.add(tree.divide(v, sigma), block.B(a))), v)
            for block, v, sigma in zip(form.blocks, b, steps.duals, strict=True)
        ]

    def conj(z: Point) -> Point:
        return jax.tree.map(jnp.conj, z)

    def solve(_: Any, right: tuple[Tree, Point]) -> tuple[Tree, Point]:
        z = tree.add(right[1], jax.jvp(push, (parameters,), (right[0],))[1])
        answer, dx = model(couple(z), lambda answer: tree.add(z[0], answer[0]))
        failed = 0 * jnp.real(tree.total(dx))
        return right[0], (dx, jax.tree.map(lambda a, b: a + b + failed, z[1], answer[1]))

    def transpose_solve(_: Any, right: tuple[Tree, Point]) -> tuple[Tree, Point]:
        def finish(answer: Point) -> Point:
            return tree.add(right[1], conj(couple(answer)))

        pull_back = jax.vjp(push, parameters)[1]
        answer, gradient = model(conj(right[1]), lambda answer: pull_back(finish(answer))[0])
        return tree.add(right[0], gradient), finish(answer)

    right = along, tree.zeros(point)
    return fixed_point.linear_solve(matvec, right, solve, transpose_solve, point[0])[1]
