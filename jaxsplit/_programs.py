"""The compiled programs of a solve, and which of them a call runs.

Under `jit` a solve is one part of the caller's program. Outside it, each program is compiled only
when it is needed, and with options that make that quick.
"""

import functools
from typing import Any, NamedTuple

import jax

from jaxsplit._core import tree
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._core.xla import batch_size, bounded_jit, quick_compilation, runs_now
from jaxsplit._driver import call
from jaxsplit._driver.loop import Limits
from jaxsplit._driver.run import Run, is_unfinished
from jaxsplit._form import prepare
from jaxsplit.derivatives import Implicit, Unrolled
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem
from jaxsplit.solution import Solution, State


class Inputs(NamedTuple):
    """The checked arguments of `solve`."""

    problem: Problem
    method: Method | None
    x0: Tree
    state: State | None
    limits: Limits
    adjoint: Implicit | Unrolled


class _Fixed(NamedTuple):
    """What else shapes a program: the structure of x, flattened, and `call.may_factorise`."""

    leaves: tuple[jax.ShapeDtypeStruct, ...]
    layout: Any
    factorise: bool

    @property
    def like(self) -> Structure:
        return self.layout.unflatten(self.leaves)


def launch(inputs: Inputs, like: Structure, factorise: bool) -> Solution:
    """Run the programs of a solve whose x has this structure."""
    leaves, layout = jax.tree.flatten(like)
    return _with_iterates(_run(inputs, _Fixed(tuple(leaves), layout, factorise)))


def _run(inputs: Inputs, fixed: _Fixed) -> Solution:
    if runs_now() and tree.is_concrete(inputs):
        return _solve_now(inputs, fixed, members=1)
    if runs_now() and isinstance(inputs.adjoint, Implicit):
        # A program that JAX differentiates takes no options, so the steps run by themselves.
        constants = jax.lax.stop_gradient(inputs)
        if members := batch_size(constants):
            return _attach_derivative(inputs, fixed, _solve_now(constants, fixed, members))
    return _solve(inputs, fixed, False)


def _solve_now(constants: Inputs, fixed: _Fixed, members: int) -> Solution:
    """A second method is compiled only if the first leaves work for it, or in a batch."""
    options = quick_compilation(constants.problem, fixed.like, fixed.factorise, members)
    defers = tree.is_concrete(constants)
    solution = _solve(constants, fixed, defers, options=options)
    if defers and len(solution.methods) > 1:
        outcome = jax.device_get((solution.status, solution.steps, constants.limits.max_steps))
        if is_unfinished(*outcome):
            return _finish(constants, fixed, solution, options=options)
    return solution


@functools.partial(bounded_jit, static_argnums=(1, 2))
def _solve(inputs: Inputs, fixed: _Fixed, defers: bool) -> Solution:
    problem, run = _begin(inputs, fixed)
    return _without_iterates(inputs.adjoint._solve(problem, run._replace(defers=defers)))


@functools.partial(bounded_jit, static_argnums=1)
def _finish(inputs: Inputs, fixed: _Fixed, first: Solution) -> Solution:
    problem, run = _begin(inputs, fixed)
    return _without_iterates(run.finish(problem, first))


@functools.partial(bounded_jit, static_argnums=1)
def _attach_derivative(inputs: Inputs, fixed: _Fixed, found: Solution) -> Solution:
    problem, run = _begin(inputs, fixed)
    run = run._replace(found=_with_iterates(found))
    return _without_iterates(inputs.adjoint._solve(problem, run))


def _begin(inputs: Inputs, fixed: _Fixed) -> tuple[Problem, Run]:
    problem, method, x0, state, limits, adjoint = inputs
    # XLA is very slow to fold the large constants of a problem that a jitted function closes over.
    # One barrier for all leaves would give each a tangent as soon as any had one.
    problem = jax.tree.map(jax.lax.optimization_barrier, problem)
    problem, method, state, limits = prepare.convert((problem, method, state, limits), fixed.like)
    # As one value, not a constant for each use, x0 passes its sharding on to the probes.
    x0 = jax.lax.optimization_barrier(prepare.start(x0, fixed.like))
    values = problem, method, x0, state, limits
    problem, method, x0, state, limits = varying_like(values, values)
    unrolled = isinstance(adjoint, Unrolled)
    return problem, call.begin(problem, method, x0, state, limits, unrolled, fixed.factorise)


def _without_iterates(solution: Solution) -> Solution:
    """XLA would give x and y a second buffer, beside that in the state."""
    return solution._replace(x=None, y=None)


def _with_iterates(solution: Solution) -> Solution:
    return solution._replace(x=solution.state.x, y=solution.state.y)
