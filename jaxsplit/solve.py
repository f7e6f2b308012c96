"""The one driver."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsplit._core import checks
from jaxsplit._core.sharding import on_any_mesh, varying_like
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._core.xla import bounded_jit, is_outermost, quick_compilation
from jaxsplit._driver import call
from jaxsplit._driver.loop import Limits
from jaxsplit._driver.progress import reporting
from jaxsplit._driver.run import is_unfinished
from jaxsplit._form import prepare
from jaxsplit.derivatives import Implicit, Unrolled
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem
from jaxsplit.solution import History, Solution, State


@on_any_mesh
@checks.promoting()
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    x0: Tree = None,
    state: State | None = None,
    tol: Scalar | None = None,
    max_steps: int = 50_000,
    stop: str = "residual",
    adjoint: Implicit | Unrolled | None = None,
    history: History | None = None,
    progress: bool | Callable[[int, float], object] = False,
) -> Solution:
    """Minimise f(x) + g(x) + Σ hᵢ(Bᵢx), as one computation that JAX can transform.

    Args:
        problem: What to minimise.
        method: The splitting method. The default is chosen for the problem, and needs no tuning.
        x0: The starting point, by default 0. Needed if nothing else fixes the shape of x.
        state: `solution.state` of an earlier solve, of this problem or of a nearby one.
        tol: The tolerance of the stopping rule: by default 1e-6 in float64 and 2e-5 in float32.
            0 runs exactly `max_steps` steps.
        max_steps: The most steps to take.
        stop: "residual" for the relative optimality residual, which means the same for every
            method and every scaling. "change" for ‖x⁺ − x‖ < tol·‖x‖, which proves nothing.
        adjoint: How derivatives are computed: `Implicit()`, the default, or `Unrolled()`.
        history: What to record on the way.
        progress: True for a bar on stderr, or a function to call with (steps, residual).

    Returns:
        The solution. Outside `jit` and `vmap`, one that did not converge also warns; inside
        them, read its `status`.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(
        ...     f=js.SquaredL2().shift([1.0, 1.2, 5.0]),
        ...     terms=[js.Term(js.L1(0.4), js.Gradient((3,)))],
        ... )
        >>> print(js.solve(problem).x.round(2))
        [1.3 1.3 4.6]
    """
    call.check_kind("method", method, Method, "PDHG()")
    call.check_kind("state", state, State, "solution.state")
    call.check_kind("adjoint", adjoint, Implicit | Unrolled, "Unrolled()")
    call.check_kind("history", history, History, "History(every=10)")
    if x0 is not None and state is not None:
        raise ValueError("Give `x0` or `state`, not both: a state holds its own starting point.")
    problem, x0, like = prepare.inspect(problem, x0 if state is None else state.x)
    if state is not None:
        call.check_state(problem, state, like)
    if method is not None:
        method._check(problem)
    adjoint = Implicit() if adjoint is None else adjoint
    unrolled = isinstance(adjoint, Unrolled)
    leaves, layout = jax.tree.flatten(like)
    with reporting(progress) as reporter:
        limits = call.limits(like, tol, max_steps, stop, unrolled, history, reporter)
        inputs = problem, method, x0, state, limits, adjoint
        # A call that runs now compiles a second method only if the first leaves work for it.
        defers = is_outermost(inputs)
        factorise = method is None and call.may_factorise(limits, state, unrolled)
        fixed = layout, tuple(leaves), factorise, defers
        options = quick_compilation(problem, like, few_steps=factorise)
        solution = _solve(*inputs, None, fixed, options=options)
        if defers and len(solution.methods) > 1:
            outcome = jax.device_get((solution.status, solution.steps, limits.max_steps))
            if is_unfinished(*outcome):
                solution = _solve(*inputs, solution, fixed, options=options)
        return call.conclude(solution._replace(x=solution.state.x, y=solution.state.y), limits)


@functools.partial(bounded_jit, static_argnums=7)
def _solve(
    problem: Problem,
    method: Method | None,
    x0: Tree,
    state: State | None,
    limits: Limits,
    adjoint: Implicit | Unrolled,
    first: Solution | None,
    fixed: tuple[Any, Any, bool, bool],
) -> Solution:
    layout, leaves, factorise, defers = fixed
    like = layout.unflatten(leaves)
    # XLA is very slow to fold the large constants of a problem that a jitted function closes over.
    # One barrier for all leaves would give each a tangent as soon as any had one.
    problem = jax.tree.map(jax.lax.optimization_barrier, problem)
    problem, method, state, limits = prepare.convert((problem, method, state, limits), like)
    # As one value, not a constant for each use, x0 passes its sharding on to the probes.
    x0 = jax.lax.optimization_barrier(prepare.start(x0, like))
    inputs = problem, method, x0, state, limits
    problem, method, x0, state, limits = varying_like(inputs, inputs)
    run = call.begin(problem, method, x0, state, limits, isinstance(adjoint, Unrolled), factorise)
    run = run._replace(defers=defers)
    solution = adjoint._solve(problem, run) if first is None else run.finish(problem, first)
    # XLA would give x and y a second buffer, beside that in the state.
    return solution._replace(x=None, y=None)
