"""The one driver."""

from collections.abc import Callable

from jaxsplit._core import checks
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._driver import call
from jaxsplit._driver.progress import reporting
from jaxsplit._form import prepare
from jaxsplit._programs import Inputs, launch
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
    with reporting(progress) as reporter:
        limits = call.limits(like, tol, max_steps, stop, unrolled, history, reporter)
        factorise = method is None and call.may_factorise(limits, state, unrolled)
        solution = launch(Inputs(problem, method, x0, state, limits, adjoint), like, factorise)
        return call.conclude(solution, limits)
