"""A sweep over a parameter, one solve after another."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit._core import checks, program, tree
from jaxsplit._core.closure import Closure
from jaxsplit._core.jit import BoundedJit
from jaxsplit._core.tree import Tree
from jaxsplit.derivatives import Implicit, Unrolled
from jaxsplit.functions.base import Function
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem
from jaxsplit.solution import ConvergenceWarning, Solution, State, Status, is_usable
from jaxsplit.solve import solve

_run = BoundedJit(lambda sweep, values: sweep(values))


def solve_path(
    problem_at: Callable[[Tree], Problem | Function],
    values: Tree,
    method: Method | None = None,
    *,
    x0: Tree = None,
    state: State | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem_at(value)` for each value in turn, starting each from the one before.

    It holds one solver state at a time, where `vmap` holds one for each value. A solve that ends
    as `NONFINITE`, `INFEASIBLE` or `UNBOUNDED` passes on the start that it was given.

    Args:
        problem_at: Builds the problem, or the sum of functions, for one value.
        values: An array, or a pytree of arrays, swept along the first axis. Order them so that
            neighbours are close; for a weight, from large to small.
        method: As for `solve`.
        x0: The first solve's starting point.
        state: The first solve's starting state.
        **options: Any other keyword of `solve`.

    Returns:
        The solutions, stacked along a first axis. `state` is that of the last alone.

    Example:
        >>> import jaxsplit as js
        >>> def lasso(weight):
        ...     return js.Problem(js.SquaredL2().shift([3.0]), js.L1(weight))
        >>> print(js.solve_path(lasso, [4.0, 2.0, 1.0]).x.ravel().round(3))
        [0. 1. 2.]
    """
    values = tree.asarrays(values)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "`values` needs one first axis to sweep along, with at least one entry, "
            f"but has shape {tree.shapes(values)}."
        )

    def next_solve(state: State, value: Tree) -> tuple[State, Solution]:
        solution = solve(problem_at(value), method, state=state, **options)
        state = tree.select(is_usable(solution.status), solution.state, state)
        return state, solution._replace(state=None)

    def sweep(values: Tree) -> tuple[State, Solution]:
        value = jax.tree.map(lambda leaf: leaf[0], values)
        # The options that choose the method, and so the kind of state.
        choosing = {key: options[key] for key in ("tol", "stop", "adjoint") if key in options}
        if not isinstance(choosing.get("adjoint"), Unrolled):
            choosing["adjoint"] = Implicit(warn=False)
        start = solve(problem_at(value), method, x0=x0, state=state, max_steps=0, **choosing).state
        if not isinstance(choosing["adjoint"], Unrolled):
            start = jax.lax.stop_gradient(start)
        # What does not depend on the value, such as the reduction of tall data, is done once.
        return jax.lax.scan(program.hoisted(next_solve, start, value), start, values)

    # As a closure, the sweep of a later call is known for the same program.
    traced = Closure.trace(sweep, values)
    last, solutions = _run(traced, values)
    if tree.is_concrete(solutions.status) and options.get("tol") != 0:
        failed = np.flatnonzero(np.asarray(solutions.status) != Status.CONVERGED)
        if failed.size:
            checks.warn(
                f"The solves at positions {failed.tolist()} did not converge. See `status`.",
                ConvergenceWarning,
            )
    return solutions._replace(state=last)
