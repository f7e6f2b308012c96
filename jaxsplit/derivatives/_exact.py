"""The derivative of a solution that Newton-type steps have made exact.

On the local form, the conditions are F = (∇f(x) + Bᵀy, y − prox_{σh*}(y + σBx)) = 0. The inverse
of their Jacobian takes (c, q) to (0, q) + S(c − Bᵀq, −q/σ), where S is the symmetric solution map
of `_factorised`. So both modes of differentiation make the same solve.

Rounding errors in x, in the right side and in S's answer are magnified by the condition number of
the Hessian. So a float32 program computes all three in float64, and rounds only the derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.precision import in_float64
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._driver.call import Task
from jaxsplit._optimality.equilibration import reciprocal
from jaxsplit.derivatives._demands import Warn
from jaxsplit.derivatives._factorised import solve_factorised
from jaxsplit.derivatives._fixed_point import linear_solve
from jaxsplit.derivatives._local import localise, to_state
from jaxsplit.methods.adaptive.primal_dual_map import Point, ascend
from jaxsplit.methods.newton.solver import NewtonState
from jaxsplit.problem import backward
from jaxsplit.solution import is_usable

# A kink may be mistaken for a slope if the solver's own error is above this.
_POLISHED = 1e-6
# The same for an active set that has not proved itself, whose error is that of the objective.
_UNPROVED = 1e-12
# A push along a free direction is rounding below this fraction of the right side, or 100 epsilons.
_LEAST_PUSH = 1e-7
# An entry of a derivative feels a drift from this fraction of what a random one would do to it.
_FELT = 1e-4


def tangents(
    task: Task, at: Tree, along: Tree, state: NewtonState, status: jax.Array, warn: Warn
) -> dict[str, Tree]:
    """How the fields of the state move as the parameters of `task.problem_at(at)` move `along`."""
    assert state.plan is not None
    conditions, usable = _Conditions(task, at, state), is_usable(status)
    point = conditions.local.point
    warn(
        usable & (state.progress.error > (_UNPROVED if state.plan.proves else _POLISHED)),
        "The active set of the solution is not certain (relative error {:.1g}), so its derivative "
        "is only approximate.",
        state.progress.error,
    )

    def checked(solver: Callable[..., Tree], right: tuple[Tree, Point]) -> Tree:
        """Run one of the two solves of `_Conditions` in float64, and warn if it fails."""

        def widened(task: Task, at: Tree, state: NewtonState, right: Tree, usable: Any) -> Tree:
            task, state, own = task.widened().prepared(state, right[1])
            state = state._replace(x=tree.add(state.x, state.remainder))
            return solver(_Conditions(task, at, state), right[0], own, usable)

        if tree.real_dtype(point) == jnp.float64:
            answer, failed, unsolved = solver(conditions, *right, usable)
        else:
            answer, failed, unsolved = in_float64(widened, task, at, state, right, usable)
        warn(
            usable & jnp.isnan(failed),
            "The derivative of the solve did not converge (relative error {:.1g}), so some or all "
            "of it is NaN. The minimiser may jump here, if it is not unique.",
            unsolved,
        )
        return answer

    def matvec(unknowns: tuple[Tree, Point]) -> tuple[Tree, Point]:
        return unknowns[0], jax.jvp(conditions, (at, point), unknowns)[1]

    def solve(_: Any, right: tuple[Tree, Point]) -> tuple[Tree, Point]:
        return right[0], checked(_Conditions.solve, right)

    def transpose_solve(_: Any, right: tuple[Tree, Point]) -> tuple[Tree, Point]:
        parameters, adjoint = checked(_Conditions.transpose_solve, right)
        # `in_float64` returns float32, but a parameter may have another dtype.
        return tree.in_space(parameters, right[0]), adjoint

    def fields(parameters: Tree, point: Point) -> dict[str, Tree]:
        return to_state(task.problem_at(parameters), state, point)

    right = varying_like((along, tree.zeros(point)), point)
    move = linear_solve(matvec, right, solve, transpose_solve, point[0])[1]
    return jax.jvp(fields, (at, point), (along, move))[1]


class _Conditions:
    """F as a function of the parameters and the point, and its linearisation at a solution.

    Both solves return (answer, failed, unsolved). `failed` is NaN if any entry of the derivative
    does not exist, and otherwise 0. `unsolved` is the fraction of the right side left unsolved.
    """

    def __init__(self, task: Task, at: Tree, state: NewtonState) -> None:
        self.task, self.at, self.state = task, at, state
        self.local = localise(task.problem_at(at), state)

    def __call__(self, parameters: Tree, point: Point) -> Point:
        moved, (x, y) = localise(self.task.problem_at(parameters), self.state).form, point
        return moved.lagrangian_gradient(x, y), tree.sub(y, ascend(moved, self.local.steps, y, x))

    def solve(self, along: Tree, right: Point, usable: jax.Array) -> Tree:
        """Solve ∂F/∂point · move = right − ∂F/∂parameters · along for the move."""
        c, q = tree.sub(right, jax.jvp(self._push, (self.at,), (along,))[1])
        both = tree.sub(c, backward(self.local.form.blocks, q, c)), self._over_steps(q)
        (a, b), marks, unsolved = self._model(both, lambda answer: answer[0], usable)
        failed = tree.total(marks)
        move = tree.add(a, marks), jax.tree.map(lambda b, q: b + q + failed, b, q)
        return move, failed, unsolved

    def transpose_solve(self, given: Tree, right: Point, usable: jax.Array) -> Tree:
        """The cotangents of the parameters and of F, from those of the parameters and the point."""

        def coupled(answer: Point) -> Point:
            a, b = answer
            images = [block.B(a) for block in self.local.form.blocks]
            return a, tree.sub(self._over_steps(b), images)

        pull_back = jax.vjp(self._push, self.at)[1]
        answer, marks, unsolved = self._model(right, lambda z: pull_back(coupled(z))[0], usable)
        a, b = coupled(answer)
        adjoint = a, tree.add(b, right[1])
        parameters = tree.add(tree.sub(given, pull_back(adjoint)[0]), marks)
        return (parameters, adjoint), tree.total(marks), unsolved

    def _push(self, parameters: Tree) -> Point:
        return self(parameters, self.local.point)

    def _over_steps(self, duals: list[Tree]) -> list[Tree]:
        pairs = zip(duals, self.local.steps.duals, strict=True)
        return [tree.divide(tree.scale(-1.0, q), s) for q, s in pairs]

    def _model(self, right: Point, derivative: Callable[[Point], Tree], usable: jax.Array) -> Tree:
        """S·right. Also 0 for each entry of `derivative` of it, or NaN if that does not exist."""
        plan, (_, point, steps) = self.state.plan, self.local
        assert plan is not None
        outcome = solve_factorised(plan.system, self.local, self.state.units.stiffness, right)
        failed = jnp.where(usable & outcome.is_solved, 0, jnp.nan).astype(outcome.unsolved.dtype)
        marks = jax.tree.map(
            lambda a: jnp.full(a.shape, failed, a.dtype), jax.eval_shape(derivative, point)
        )
        mark = functools.partial(
            _mark_drift, derivative, outcome.drift, [steps.primal, *steps.duals]
        )
        is_pushed = outcome.unsolved > max(_LEAST_PUSH, 100 * plan.eps)
        return outcome.answer, update_if(is_pushed, mark, marks), outcome.unsolved


def _mark_drift(
    derivative: Callable[[Point], Tree], drift: Point, steps: list[Tree], marks: Tree
) -> Tree:
    """Add NaN to the entries of the derivative that the drift would move without end."""
    parts = [drift[0], *drift[1]]
    roots = jax.tree.map(jnp.sqrt, steps)
    size = tree.norm(list(map(tree.scale, reciprocal(roots), parts))) / tree.size(drift) ** 0.5
    first, *others = map(tree.scale, roots, tree.noise(parts))
    pair = jax.tree.map(lambda a, b: jnp.stack([a / size, b]), drift, (first, others))

    def marked(mark: jax.Array, effects: jax.Array) -> jax.Array:
        is_felt = jnp.abs(effects[0]) > _FELT * jnp.sqrt(jnp.mean(jnp.abs(effects[1]) ** 2))
        return jnp.where(is_felt, jnp.nan, mark)

    return jax.tree.map(marked, marks, jax.vmap(derivative)(pair))
