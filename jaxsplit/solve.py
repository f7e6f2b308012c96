"""The entry points."""

from collections.abc import Callable

import jax

from jaxsplit._core import checks
from jaxsplit._core.flat import Shape
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._driver import call
from jaxsplit._driver.call import Task
from jaxsplit._driver.launch import Start
from jaxsplit._driver.progress import reporting
from jaxsplit._driver.result import conclude
from jaxsplit._form import prepare
from jaxsplit._form.summands import Summands, summands
from jaxsplit._plan.choose import Request
from jaxsplit._plan.condensing import Notes, condense
from jaxsplit._plan.explanation import Explanation, explained
from jaxsplit.derivatives import Implicit, Unrolled
from jaxsplit.functions.base import Function
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem
from jaxsplit.solution import History, Solution, State


@on_any_mesh
@checks.promoting()
def solve(
    problem: Problem | Function,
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
        problem: What to minimise: a `Problem`, or a sum of functions such as `f + g + h @ B`.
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

    Raises:
        ValueError: If an operator is not linear or has a wrong adjoint, or if a `Quadratic` is not
            convex. Inside `jit` and `vmap` the status is then `INVALID`.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(
        ...     f=js.SquaredL2().shift([1.0, 1.2, 5.0]),
        ...     terms=[js.Term(js.L1(0.4), js.Gradient((3,)))],
        ... )
        >>> print(js.solve(problem).x.round(2))
        [1.3 1.3 4.6]
    """
    call.check_kind("adjoint", adjoint, Implicit | Unrolled, "Unrolled()")
    call.check_kind("history", history, History, "History(every=10)")
    problem, start, shape, stated = _checked(problem, method, x0, state)
    adjoint = Implicit() if adjoint is None else adjoint
    unrolled = isinstance(adjoint, Unrolled)
    with reporting(progress) as reporter:
        limits = call.limits(shape.like, tol, max_steps, stop, unrolled, history, reporter)
        request, layout = call.request(limits, state), None
        if method is None:
            problem, shape, layout, _ = condense(problem, shape, request)
        if layout is not None:
            start, limits = layout.start(start), limits.recording(layout.x_of_user, shape)
        task = Task(problem, method, limits, shape, call.plan(problem, method, shape, request))
        solution = conclude(adjoint._solve(task, start), task)
    solution = solution if layout is None else layout.solution(solution)
    return solution if stated is None else stated.with_duals(solution)


@checks.promoting()
def explain(
    problem: Problem | Function, method: Method | None = None, *, x0: Tree = None
) -> Explanation:
    """How `solve` would go about a problem, and why. Nothing is compiled.

    Args:
        problem: As for `solve`.
        method: As for `solve`.
        x0: As for `solve`. Only its shape and dtype matter.

    Example:
        >>> import jaxsplit as js
        >>> lasso = js.Problem(js.LeastSquares([[1.0, 2.0], [3.0, 4.0]], [1.0, 1.0]), js.L1(0.5))
        >>> print(js.explain(lasso))
        Parts:
          g, L1: primal, part of the prox in x
          f, SquaredL2 of Matrix: a block, with a dual variable
        Method: InteriorPoint, in float64
        Linear system: dense
        Why: A factorisation is cheap, and conditioning does not slow its steps.
    """
    checked, _, shape, _ = _checked(problem, method, x0, None)
    notes = Notes()
    if method is None:
        checked, shape, _, notes = jax.eval_shape(condense, checked, shape, Request())
    return explained(call.plan(checked, method, shape, Request()), checked, shape.like, notes.lines)


def _checked(
    problem: Problem | Function, method: Method | None, x0: Tree, state: State | None
) -> tuple[Problem, State, Shape, Summands | None]:
    call.check_kind("method", method, Method, "PDHG()")
    call.check_kind("state", state, State, "solution.state")
    if x0 is not None and state is not None:
        raise ValueError("Give `x0` or `state`, not both: a state holds its own starting point.")
    x0, stated = x0 if state is None else state.x, None
    if isinstance(problem, Function):
        stated = summands(problem, x0)
        problem = stated.problem
    problem, x0, like = prepare.inspect(problem, x0)
    if state is not None:
        call.check_state(problem, state, like)
    if method is not None:
        method._check(problem)
    start = Start(x0, None) if state is None else state._replace(x=x0)
    return problem, start, Shape.of(like), stated
