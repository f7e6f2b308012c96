"""One call of `solve`: its checked arguments, and its plan."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import Closure, bind
from jaxsplit._core.flat import Shape
from jaxsplit._core.jit import BoundedJit
from jaxsplit._core.node import Node, brief, static
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._driver.progress import Progress
from jaxsplit._form import prepare
from jaxsplit._optimality.stopping import DEFAULT_TOL
from jaxsplit._plan import choose
from jaxsplit._plan.stages import Plan
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem
from jaxsplit.solution import History, State


class Limits(Node):
    """When to stop, and what to report on the way.

    Attributes:
        capacity: max_steps where it shapes the program, else None. It fixes the room for records
            and the length of a scan, and at 0 the program holds no steps.
        eps: The precision of the caller's x, which may be less than that of the arithmetic.
        unrolled: Whether the steps themselves may be differentiated.
    """

    tol: Any
    max_steps: Any
    history: History | None
    progress: Progress | None
    stop: str = static()
    capacity: int | None = static()
    eps: float = static()
    unrolled: bool = static()

    def recording(self, to_user: Callable[[Tree], Tree], shape: Shape) -> "Limits":
        """These limits for an x of another shape, which `to_user` maps to the one recorded."""
        if self.history is None or (fun := self.history.fun) is None:
            return self
        traced = Closure.trace(lambda x: fun(to_user(x)), shape.like)
        return self._replace(history=self.history._replace(fun=traced))


class Task(Node):
    """What a solve is asked to do, apart from where it starts."""

    problem: Problem
    method: Method | None
    limits: Limits
    shape: Shape
    plan: Plan

    def prepared(self, *start: Tree) -> tuple[Any, ...]:
        """Itself and these values at the precision of x, for the start of a compiled program."""
        # XLA is very slow to fold the large constants of a problem that a jitted function closes
        # over. One barrier for all leaves would give each a tangent as soon as any had one.
        task = self._replace(problem=jax.tree.map(jax.lax.optimization_barrier, self.problem))
        values = prepare.convert((task, *start), self.shape.like)
        return varying_like(values, values)

    def widened(self) -> "Task":
        """The same task with x in float64. x must be real."""
        like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, np.float64), self.shape.like)
        return self._replace(shape=Shape.of(like))

    def problem_at(self, moving: dict[int, jax.Array]) -> Problem:
        """The prepared problem, with these values for its leaves at these positions."""
        leaves, layout = jax.tree.flatten(self.problem)
        problem = layout.unflatten(moving.get(i, leaf) for i, leaf in enumerate(leaves))
        return self._replace(problem=problem).prepared()[0].problem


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
        unrolled=unrolled,
    )


def request(limits: Limits, state: State | None) -> choose.Request:
    """What the options and the start tell the plan."""
    return choose.Request(
        needs_first_order=limits.unrolled or limits.stop == "change",
        counts_steps=tree.is_concrete(limits.tol) and bool(np.asarray(limits.tol) == 0),
        began_with=None if state is None else state._began_with,
    )


def plan(problem: Problem, method: Method | None, shape: Shape, request: choose.Request) -> Plan:
    """The plan of a call. It is traced once for each form, and nothing is compiled."""
    return _plan.eval_shape(problem, method, shape, request)


@BoundedJit
def _plan(problem: Problem, method: Method | None, shape: Shape, request: choose.Request) -> Plan:
    problem, x = prepare.convert(problem, shape.like), shape.like
    if method is None:
        plan = choose.default_plan(problem, x, request)
    else:
        plan = choose.named_plan(problem, method._stage(problem, x))
    return plan._replace(is_apart=choose.runs_apart(plan, problem, x))
