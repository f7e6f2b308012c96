"""One call of `solve`: its checked options, the method that they imply, and its warnings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import bind
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._driver.loop import Limits, Start
from jaxsplit._driver.progress import Progress
from jaxsplit._driver.run import Run
from jaxsplit._form import prepare
from jaxsplit._form.standard import standardise
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.methods.backtracking import with_backtracking
from jaxsplit.methods.base import Method
from jaxsplit.methods.default import choice
from jaxsplit.methods.default.newton import NewtonState
from jaxsplit.methods.plug_and_play import PlugAndPlay
from jaxsplit.problem import Problem
from jaxsplit.solution import ConvergenceWarning, History, Solution, State, Status

_ADVICE = {
    Status.MAX_STEPS: "Raise `max_steps` or `tol`, or go on with `state=solution.state`.",
    Status.NONFINITE: "Look for NaN or inf in the data, a start at which the objective overflows, "
    "or a Lipschitz constant that is too low.",
    Status.INFEASIBLE: "The constraints cannot all hold.",
    Status.UNBOUNDED: "The objective has no lower bound.",
    Status.STALLED: "Rounding keeps it from getting closer. Centre and scale the data, or raise "
    "`tol`.",
}


def check_kind(name: str, value: Any, kind: Any, example: str) -> None:
    """Raise unless an option is None or of this kind."""
    if not (value is None or isinstance(value, kind)):
        got = f"the class {value.__name__}" if isinstance(value, type) else brief(value)
        raise TypeError(f"`{name}` takes an object such as `{example}`, but got {got:.80}.")


def check_state(problem: Problem, state: State, like: Structure) -> None:
    """Raise unless the state's duals fit the problem."""
    needed = tree.shapes(jax.eval_shape(prepare.zero_duals, problem, like))
    if tree.shapes(state.y) != needed:
        raise ValueError(
            f"The state's duals have shapes {tree.shapes(state.y)}, but this problem's terms "
            f"need {needed}. Start from `x0=state.x` instead."
        )


def limits(
    like: Structure,
    tol: Any,
    max_steps: Any,
    stop: str,
    unrolled: bool,
    history: History | None,
    progress: Progress | None,
) -> Limits:
    """Check the options that say when to stop and what to report."""
    if stop not in ("residual", "change"):
        raise ValueError(f'`stop` must be "residual" or "change", but got {stop!r}.')
    real = tree.real_dtype(like)
    tol = checks.non_negative(DEFAULT_TOL[real] if tol is None else tol, "tol")
    tol = checks.scalar(tol, "tol")
    is_static = history is not None or unrolled
    if is_static or tree.is_concrete(max_steps):
        max_steps = min(checks.count(max_steps, "max_steps", least=0), 2**31 - 1)
        is_static |= max_steps == 0
    if history is not None and history.fun is not None:
        history = history._replace(fun=bind(history.fun, like))
    return Limits(
        tol=tol,
        max_steps=np.int32(max_steps) if tree.is_concrete(max_steps) else jnp.int32(max_steps),
        history=history,
        progress=progress,
        stop=stop,
        capacity=max_steps if is_static else None,
        eps=float(np.finfo(real).eps),
    )


def may_factorise(limits: Limits, state: State | None, unrolled: bool) -> bool:
    """Whether Newton-type steps suit the call. Some options ask for first-order steps as such."""
    counted = tree.is_concrete(limits.tol) and np.asarray(limits.tol) == 0
    if unrolled or limits.stop == "change":
        return False
    return not counted or isinstance(state, NewtonState)


def begin(
    problem: Problem,
    method: Method | None,
    x0: Tree,
    state: State | None,
    limits: Limits,
    unrolled: bool,
    factorise: bool,
) -> Run:
    """Choose the methods, and put the start at the precision of x0."""
    y0 = prepare.zero_duals(problem, x0)
    start = Start(x0, y0) if state is None else state._replace(x=x0, y=tree.in_space(state.y, y0))
    plan = None
    if method is None and holds_denoiser(problem):
        method = PlugAndPlay()
    elif method is None:
        form = standardise(problem, x0)
        method = choice.first_order(form, bool(problem.terms))
        plan = choice.plan(form, x0, start) if factorise else None
    return Run(with_backtracking(method, problem, x0, unrolled), limits, start, plan)


def conclude(solution: Solution, limits: Limits) -> Solution:
    """Warn and trim the history, which only a concrete result allows."""
    if not tree.is_concrete((solution.status, solution.residual, limits.tol)):
        return mark_unused(solution)
    status = Status(int(solution.status))
    if status != Status.CONVERGED and not (status == Status.MAX_STEPS and limits.tol == 0):
        advice = _ADVICE[status]
        if status == Status.STALLED and solution.residual.dtype == np.float32:
            advice += " Float64 data, with `jax_enable_x64`, would go further."
        checks.warn(
            f"The solve ended with status {status.name} after {solution.steps} steps, with "
            f"residual {solution.residual:.2g} against tol {limits.tol:.2g}. {advice}",
            ConvergenceWarning,
        )
    if limits.history is None:
        return solution
    used = int(solution.steps) // limits.history.every + 1
    return solution._replace(history=jax.tree.map(lambda a: _head(a, used), solution.history))


def _head(records: jax.Array, count: int) -> jax.Array:
    """records[:count]. JAX would compile that for each count, so NumPy does it where it can."""
    if not (tree.is_concrete(records) and records.is_fully_addressable):
        return records[:count]
    place = records.sharding if records.committed else None
    return jax.device_put(np.asarray(records)[:count].copy(), place)


def mark_unused(solution: Solution) -> Solution:
    """Fill the records that were never written with NaN, unless JAX is set to stop at a NaN."""
    records = solution.history
    if records is None or jax.debug_nans.value:
        return solution

    def mark(a: jax.Array) -> jax.Array:
        unused = jnp.expand_dims(records.steps < 0, range(records.steps.ndim, a.ndim))
        return jnp.where(unused, jnp.nan, a) if jnp.issubdtype(a.dtype, jnp.inexact) else a

    return solution._replace(history=jax.tree.map(mark, records))
