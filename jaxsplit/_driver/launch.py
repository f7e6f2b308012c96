"""Running the stages of a plan. Each is two compiled programs: its start, and its loop."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.batching import member_by_member, update_if
from jaxsplit._core.jit import BoundedJit, runs_now
from jaxsplit._core.precision import in_float64
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._driver import history
from jaxsplit._driver.call import Task
from jaxsplit._driver.loop import Carry, Loop
from jaxsplit._driver.rules import Verdict
from jaxsplit._form import prepare
from jaxsplit._form.standard import standardise
from jaxsplit._optimality import validity
from jaxsplit._optimality.scales import Scales, measure
from jaxsplit._optimality.stopping import RUNNING
from jaxsplit._plan.stages import LOOSE, Stage
from jaxsplit.methods.build import build
from jaxsplit.methods.solver import Solver
from jaxsplit.solution import Solution, State, Status

# Outside `jit`, the loop returns to Python after about so many seconds, so that Ctrl-C stops it.
_PIECE = 0.3


class Start(State):
    """A starting point, as opposed to a state that a solve left. None stands for 0."""


def launch(task: Task, start: State) -> Solution:
    """The solution, with its x and y only in its state."""
    # Arrays on several devices need one program, through which their sharding propagates.
    is_at_hand = tree.is_concrete((task, start)) and runs_now() and _is_on_one_device(task, start)
    return _run(task, start) if is_at_hand and not task.limits.unrolled else _run_whole(task, start)


def _is_on_one_device(*values: Tree) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    is_local = all(len(array.sharding.device_set) == 1 for array in arrays)
    return is_local and jax.sharding.get_abstract_mesh().empty


def _run(task: Task, start: State) -> Solution:
    first, *later = task.plan.stages
    solution = _run_stage(task, first, start, None)
    for stage in later if task.limits.capacity != 0 else ():
        # INFEASIBLE and UNBOUNDED are handed over too, for the next stage to confirm.
        is_open = (solution.status != Status.NONFINITE.value) & (
            solution.status != Status.INVALID.value
        )
        is_open &= ~solution.converged | (stage.polishes & (task.limits.tol < LOOSE))
        hand_over = functools.partial(_hand_over, task, first, stage)
        solution = update_if(
            is_open & (solution.steps < task.limits.max_steps), hand_over, solution
        )
    return solution


@BoundedJit
def _run_whole(task: Task, start: State) -> Solution:
    # A progress report is of the whole batch, and a loop over its members has no derivative.
    is_apart = task.plan.is_apart and task.limits.progress is None and not task.limits.unrolled
    return (member_by_member(_run) if is_apart else _run)(task, start)


def _hand_over(task: Task, first: Stage, stage: Stage, earlier: Solution) -> Solution:
    start = Start(earlier.state.x, earlier.state.y)
    last = _run_stage(task, stage, start, earlier._replace(state=None))
    # The state keeps one type, whichever stage ended the solve.
    state = _begin(task, first, State(last.state.x, last.state.y), None)[0].state
    last = last._replace(state=state, stage=earlier.stage + 1)
    return _better(earlier, last)


@BoundedJit
def _better(earlier: Solution, last: Solution) -> Solution:
    """The last solution, unless it was to polish one that had converged, and failed."""
    return tree.select(earlier.converged & ~last.converged, earlier, last)


def _run_stage(task: Task, stage: Stage, start: State, earlier: Solution | None) -> Solution:
    """Run one stage, going on with the step count and the records of `earlier`."""
    if not stage.in_float64 or tree.real_dtype(task.shape.like) == np.float64:
        return _iterate(task, stage, start, earlier)
    return in_float64(_iterate, task.widened(), stage, start, earlier)


def _iterate(task: Task, stage: Stage, start: State, earlier: Solution | None) -> Solution:
    carry, scales = _begin(task, stage, start, earlier)
    if tree.is_concrete(carry):
        carry = _in_pieces(task, stage, scales, carry)
    else:
        carry = _go(task, stage, scales, carry, task.limits.max_steps)
    verdict, first = carry.verdict, tree.to_device(np.zeros((), np.int32))
    outcome = verdict.status, carry.steps, verdict.residual, carry.state, carry.records
    figures = verdict.violation, verdict.gap, verdict.is_rounded
    return Solution(None, None, *outcome, task.plan.methods, first, None, *figures)


def _in_pieces(task: Task, stage: Stage, scales: Scales, carry: Carry) -> Carry:
    """A piece ends with a pass, so their lengths change no iterate."""
    steps, length, most = int(carry.steps), 1, int(task.limits.max_steps)
    most = min(most, stage.most_steps or most)
    while True:
        began = time.perf_counter()
        carry = _go(task, stage, scales, carry, np.int32(min(steps + length, most)))
        taken, steps = int(carry.steps) - steps, int(carry.steps)
        if int(carry.verdict.status) != RUNNING or steps >= most:
            return carry
        length = max(int(taken * _PIECE / (time.perf_counter() - began)), 1)


def _solver(task: Task, stage: Stage, scales: Scales) -> Solver:
    like, unrolled = task.shape.like, task.limits.unrolled
    return build(stage, task.method, task.problem, like, scales, unrolled)


@BoundedJit
def _begin(
    task: Task, stage: Stage, start: State, earlier: Solution | None
) -> tuple[Carry, Scales]:
    task, start, earlier = task.prepared(start, earlier)
    problem, limits, like = task.problem, task.limits, task.shape.like
    # As one value, not a constant for each use, x passes its sharding on to the probes.
    x = varying_like(jax.lax.optimization_barrier(prepare.start(start.x, like)), task, start)
    y = prepare.zero_duals(problem, x)
    y = varying_like(y if start.y is None else tree.in_space(start.y, y), x)
    scales = measure(standardise(problem, x), x)
    solver = _solver(task, stage, scales)
    is_cold = isinstance(start, Start)
    state = solver.start(x, y) if is_cold else solver.resume(start._replace(x=x, y=y))
    verdict = Verdict.begin(tree.real_dtype(x))
    if earlier is not None:
        steps, records = earlier.steps, earlier.history
    else:
        steps = jnp.zeros((), jnp.int32)
        records = limits.history and history.blank(limits.history, limits.capacity or 0, like)
        for has_fault in validity.faults(jax.lax.stop_gradient(problem), x).values():
            verdict = verdict._replace(
                status=jnp.where(has_fault, Status.INVALID.value, verdict.status)
            )
    carry = Carry(state, verdict, steps, records, jnp.asarray(True))
    return varying_like((carry, scales), x)


@functools.partial(BoundedJit, donate_argnums=3)
def _go(task: Task, stage: Stage, scales: Scales, carry: Carry, pause: jax.Array) -> Carry:
    (task,) = task.prepared()
    if stage.most_steps is not None:
        most = jnp.minimum(task.limits.max_steps, stage.most_steps)
        task = task._replace(limits=task.limits._replace(max_steps=most))
    loop = Loop(task, _solver(task, stage, scales), scales)
    return loop.unroll(carry) if task.limits.unrolled else loop.run(carry, pause)
