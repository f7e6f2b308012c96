"""Implicit derivatives of a problem with a `Denoiser`, whose Jacobian need not be symmetric."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.derivatives._demands import Demands
from jaxsplit.methods.backtracking import BacktrackingState
from jaxsplit.methods.plug_and_play import PlugAndPlayState, dualised, iterates
from jaxsplit.methods.three_operator import PD3O
from jaxsplit.problem import Problem
from jaxsplit.solution import Solution, is_usable

# A residual within this many roundings of the unknowns cannot be made smaller.
_ROUNDINGS = 16

Linear = Callable[[Tree], Tree]


def tangents(
    fill: Callable[[Tree], Problem],
    at: Tree,
    along: Tree,
    solution: Solution,
    demands: Demands,
) -> dict[str, Tree]:
    """How x and y move as the parameters of `fill(at)` move `along`.

    At a fixed point z = T(z, θ) of a step, (I − ∂T/∂z)·dz = ∂T/∂θ·dθ.
    """
    state, usable = solution.state, is_usable(solution.status)
    state = state.inner if isinstance(state, BacktrackingState) else state
    if not isinstance(state, PlugAndPlayState):
        raise TypeError(
            "With a Denoiser, a named method's answer depends on its step sizes. Differentiate "
            "its steps, with `adjoint=Unrolled()`, or leave the method to `solve`."
        )
    inner = state.inner
    point = {"x": inner.x, "y": inner.y, "grad": inner.grad}

    def step(parameters: Tree, point: Tree) -> Tree:
        moved = PD3O().step(dualised(fill(parameters)), inner._replace(**point))
        return {name: getattr(moved, name) for name in point}

    def result(parameters: Tree, point: Tree) -> dict[str, Tree]:
        return iterates(fill(parameters), inner._replace(**point))

    def solve(matvec: Linear, right: Tree) -> Tree:
        answer, error = _richardson(matvec, right, demands.aim, usable * demands.max_steps)
        demands.warn(
            usable & ~(error <= demands.required),
            "The derivative of the solve did not converge (relative error {:.1g}), so it is NaN. "
            "The denoiser may be expansive here. Otherwise raise `Implicit(max_steps=...)`.",
            error,
        )
        return tree.scale(jnp.where(error <= demands.required, 1.0, jnp.nan), answer)

    right = jax.jvp(lambda parameters: step(parameters, point), (at,), (along,))[1]
    jacobian = jax.linearize(lambda point: step(at, point), point)[1]
    move = linear_solve(lambda z: tree.sub(z, jacobian(z)), right, solve, solve, inner.x)
    return jax.jvp(result, (at, point), (along, move))[1]


def _richardson(matvec: Linear, right: Tree, tol: Scalar, max_steps: Any) -> tuple[Tree, jax.Array]:
    """Solve matvec(z) = right by z ← z + right − matvec(z). Also return the relative residual.

    For I − ∂T/∂z this converges as the steps T do, even where the duals are not unique.
    """
    size, eps = tree.norm(right), jnp.finfo(tree.real_dtype(right)).eps

    def going(carry: tuple[Tree, jax.Array, Any]) -> jax.Array:
        z, error, count = carry
        enough = jnp.maximum(tol * size, _ROUNDINGS * eps * tree.norm(z))
        return (error > enough) & (count < max_steps)

    def advance(carry: tuple[Tree, jax.Array, Any]) -> tuple[Tree, jax.Array, Any]:
        z, _, count = carry
        residual = tree.sub(right, matvec(z))
        return tree.add(z, residual), tree.norm(residual), count + 1

    z, error, _ = control.while_loop(going, advance, (right, size, 0))
    return z, tree.ratio(error, size)


def linear_solve(matvec: Linear, right: Tree, solve: Any, transpose_solve: Any, x: Tree) -> Tree:
    """`jax.lax.custom_linear_solve` at a solution x, for a right side that is partly constant."""

    def make_dependent(unknowns: Tree) -> Tree:
        """Add a zero that depends on every leaf and on x, and that no NaN gets through."""
        total = jnp.real(tree.total(x)) * jnp.real(tree.total(unknowns))
        zero = jnp.where(False, total, 0)
        return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), unknowns)

    def as_one_call(solver: Any) -> Any:
        """Under `shard_map`, JAX would trace it again with other types for its constants."""
        return lambda matvec, right: jax.jit(functools.partial(solver, matvec))(right)

    solvers = as_one_call(solve), as_one_call(transpose_solve)
    # JAX transposes or differentiates a linear solve only if every leaf of its right side varies.
    # In reverse mode that side is the cotangent, so the result gets the same.
    answer = jax.lax.custom_linear_solve(matvec, make_dependent(right), *solvers)
    return make_dependent(answer)
