"""The solution as the caller gets it, with its warning."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.jit import BoundedJit
from jaxsplit._core.tree import Tree
from jaxsplit._driver import history
from jaxsplit._driver.call import Task
from jaxsplit._form.parts import all_parts
from jaxsplit._optimality import validity
from jaxsplit.solution import ConvergenceWarning, Solution, Status

_ADVICE = {
    Status.MAX_STEPS: "Raise `max_steps` or `tol`, or go on with `state=solution.state`.",
    Status.NONFINITE: "Look for NaN or inf in the data, a start at which the objective overflows, "
    "or a Lipschitz constant that is too low.",
    Status.INFEASIBLE: "The constraints cannot all hold.",
    Status.UNBOUNDED: "The objective has no lower bound.",
    Status.STALLED: "Its steps have stopped making progress, well above the level of rounding. "
    "The problem may be very badly conditioned, have no solution, or not be convex.",
    Status.UNATTAINED: "The problem has no minimiser: the objective keeps falling as x grows "
    "without bound, as in a logistic fit to separated classes. Add a penalty or a bound.",
}
_ROUNDING = "Rounding keeps it from getting closer. Centre and scale the data, or raise `tol`."
_WITHOUT_X = np.array([Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID], np.int32)


def conclude(solution: Solution, task: Task) -> Solution:
    """Fill in x, y and the objective. Warn or raise too, where the result is concrete."""
    # As results of a program, they would each get a second buffer beside that in the state.
    x, records, limits = solution.state.x, solution.history, task.limits
    is_concrete = tree.is_concrete((solution.status, solution.residual, limits.tol))
    if not is_concrete or int(solution.status) in _WITHOUT_X:
        x = _withheld(x, solution.status)
    objective = _objective(task._replace(method=None, limits=None, plan=None), x)
    solution = solution._replace(x=x, y=solution.state.y, objective=objective)
    if not is_concrete:
        return solution._replace(history=records and history.marked(records))
    _complain(solution, task)
    if records is None or limits.history is None:
        return solution
    used = int(solution.steps) // limits.history.every + 1
    return solution._replace(history=history.trimmed(records, used))


@BoundedJit
def _withheld(x: Tree, status: jax.Array) -> Tree:
    """x, or NaN where there is no solution. As a sum, it lets the derivative's NaN through."""
    mark = jnp.where(jnp.any(status == _WITHOUT_X), jnp.nan, -0.0)
    return jax.tree.map(lambda a: a + mark.astype(a.dtype), x)


@BoundedJit
def _objective(task: Task, x: Tree) -> jax.Array:
    """The value with the sets left out. Any other domain holds to `tol`, as a set does."""
    total = 0 * jnp.real(tree.total(x))
    for part in all_parts(task.prepared()[0].problem):
        if not part.h.traits.indicator:
            h, z = part.h, part.B(x)
            if not h.traits.finite:
                fixed, at = jax.lax.stop_gradient((h, z))
                z = tree.select(
                    jnp.isinf(fixed(at)), tree.add(z, tree.sub(fixed.prox(at, 0.0), at)), z
                )
            total += h(z)
    return total


def _complain(solution: Solution, task: Task) -> None:
    status, tol = Status(int(solution.status)), task.limits.tol
    if status == Status.INVALID:
        problem, x = jax.lax.stop_gradient((task.problem, solution.state.x))
        faults = _faults(task._replace(problem=problem), x)
        raise ValueError(" ".join(message for message, has in faults.items() if has))
    if status == Status.CONVERGED or (status == Status.MAX_STEPS and tol == 0):
        return
    advice = _ADVICE[status]
    if status == Status.STALLED and solution._is_rounded:
        advice = _ROUNDING
        if solution.residual.dtype == np.float32:
            advice += " Float64 data, with `jax_enable_x64`, would go further."
    checks.warn(
        f"The solve ended with status {status.name} after {solution.steps} steps, with "
        f"residual {solution.residual:.2g} against tol {tol:.2g}. {advice}",
        ConvergenceWarning,
    )


@BoundedJit
def _faults(task: Task, x: Tree) -> dict[str, jax.Array]:
    return validity.faults(task.prepared()[0].problem, x)
