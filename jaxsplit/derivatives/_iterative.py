"""The derivative of a solution that cannot be factorised, by first-order steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.batching import member_by_member
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.folding import Folding
from jaxsplit._form.standard import Form, standardise
from jaxsplit._optimality.scales import measure
from jaxsplit._plan import choose
from jaxsplit._plan.stages import AdaptivePlan
from jaxsplit.derivatives import _fixed_point as fixed_point
from jaxsplit.derivatives._demands import Demands
from jaxsplit.derivatives._linearised import curvature, solve_model
from jaxsplit.methods.adaptive.iteration import Iteration
from jaxsplit.methods.adaptive.primal_dual_map import Point, Steps, ascend, descend
from jaxsplit.methods.adaptive.solver import AdaptiveState
from jaxsplit.methods.backtracking import BacktrackingState
from jaxsplit.methods.build import build
from jaxsplit.problem import Problem, backward, pack, unpack
from jaxsplit.solution import Solution, State, is_usable

Model = Callable[[Point, Callable[[Point], Tree]], tuple[Point, Tree]]
"""From a right side and a function of the answer, to the answer and that function's value."""


def tangents(
    fill: Callable[[Tree], Problem],
    at: Tree,
    along: Tree,
    solution: Solution,
    demands: Demands,
) -> dict[str, Tree]:
    """How the minimiser and its duals move as the parameters of `fill(at)` move `along`."""
    problem = fill(at)
    x, whole = solution.x, standardise(problem, solution.x)
    iteration, folded_block = _iteration(*jax.lax.stop_gradient((problem, solution.state)))
    plan, folding = choose.restarting_plan(whole, x, folded_block), Folding(whole, folded_block)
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

    model = _model(form, point, iteration, solution, demands, plan)
    move = _solve_linearised(form, iteration.steps, conditions, (at, point), along, model)
    dy = jax.jvp(to_user, (at, point), (along, move))[1]
    return {"x": move[0], "y": pack(problem, dy)}


def _model(
    form: Form,
    point: Point,
    iteration: Iteration,
    solution: Solution,
    demands: Demands,
    plan: AdaptivePlan,
) -> Model:
    """Solve the second-order model by the steps of `Adaptive`."""
    keep_going, required = _stopping(demands, solution, iteration)

    def model(right: Point, derivative: Callable[[Point], Tree]) -> Any:
        answer, settling, error = solve_model(
            form, plan, point, iteration, right, derivative, keep_going
        )
        demands.warn(
            (error > required) & (settling.count > 0),
            "The derivative of the solve did not converge (relative error {:.1g}), so some or all "
            "of it is NaN. The minimiser may jump here, if it is not unique. Otherwise lower the "
            "solve's `tol` or raise `Implicit(max_steps=...)`.",
            error,
        )
        return answer, tree.select(
            error <= required, derivative(answer), settling.settled(required)
        )

    def apart(right: Point, derivative: Callable[[Point], Tree]) -> Any:
        return member_by_member(lambda right: model(right, derivative))(right)

    return apart if demands.is_apart else model


def _stopping(
    demands: Demands, solution: Solution, iteration: Iteration
) -> tuple[Callable[..., jax.Array], Scalar]:
    """When the linear solve goes on, and the accuracy without which it has failed."""
    aim, required = demands.aim, demands.required
    # Small problems can afford full accuracy even after a solve that a warm start cut short.
    # In float32, a long drift along equal minimisers would drown the answer in rounding.
    most = 1000 if iteration.base.dtype == np.float32 else 10_000
    affordable = int(np.clip(3e7 / tree.size(iteration.point), 300, most))
    patience = jnp.maximum(jnp.maximum(solution.steps, iteration.count), affordable)
    patience = jnp.minimum(patience, demands.max_steps // 2)
    solved = is_usable(solution.status)

    def keep_going(count: jax.Array, error: jax.Array, change: jax.Array) -> jax.Array:
        unsettled = jnp.where(count < patience, error > aim, jnp.minimum(error, change) > required)
        return solved & (count < demands.max_steps) & unsettled

    return keep_going, required


def _iteration(problem: Problem, state: State) -> tuple[Iteration, int | None]:
    """The step sizes of `Adaptive`, its own if it found the solution, and its folded block."""
    inner = state.inner if isinstance(state, BacktrackingState) else state
    if isinstance(inner, AdaptiveState) and inner.plan:
        return inner.iteration, inner.plan.folded
    form = standardise(problem, state.x)
    stage = choose.adaptive_stage(form, state.x)
    solver = build(stage, None, problem, state.x, measure(form, state.x), False)
    return _iteration(problem, solver.resume(State(state.x, state.y)))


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
        coupled = tree.add(curvature(form, point[0], a), backward(form.blocks, b, a))
        return tree.sub(tree.divide(a, steps.primal), coupled), [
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
