"""The scalar equations behind the proximal maps of logarithms, exponentials and cones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree

# Bisection alone reaches the rounding of float64 in half as many.
_MOST_STEPS = 120


def upper_root(total: jax.Array, product: jax.Array, discriminant: jax.Array) -> jax.Array:
    """The larger of two numbers with this sum and product, free of cancellation."""
    # Where the sum's square overflows, as at a very long step, the product adds nothing to it.
    spread = jnp.where(jnp.isinf(total**2), jnp.abs(total), tree.sqrt(discriminant))
    far = (jnp.abs(total) + spread) / 2
    return jnp.where(total >= 0, far, -tree.ratio(product, far))


def barrier_prox(x: jax.Array, step: jax.Array) -> jax.Array:
    """The prox of −log: the positive root of z² − x·z − step."""
    return upper_root(x, -step, x**2 + 4 * step)


@jax.jit
def wright_omega(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ω for which ω + log ω = a, and its logarithm. It is Lambert's W of exp(a).

    The equation is convex in log ω, so Newton's method falls to the root from any upper bound.
    The start is less than 1 above it, and six steps then reach rounding error.
    """

    def newton(log: jax.Array, a: jax.Array) -> jax.Array:
        omega = jnp.exp(log)
        return log - (log + omega - a) / (1 + omega)

    fixed = jax.lax.stop_gradient(a)
    log = jnp.where(fixed > 1, jnp.log(jnp.maximum(fixed, 1)), fixed)
    for _ in range(4):
        log = newton(log, fixed)
    # From the root, two steps give exact derivatives up to the third order.
    log = newton(newton(log, a), a)
    return jnp.where(log > 0, a - log, jnp.exp(log)), log


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def bracketed_root(
    equation: Callable[[jax.Array, Tree], jax.Array], low: jax.Array, high: jax.Array, data: Tree
) -> jax.Array:
    """For each entry, where `equation(·, data)` turns from negative to positive, or else an end.

    Newton's method, with bisection wherever a step points the wrong way or fails to shrink. The
    tolerance suits a root of about size 1, such as a logarithm.
    """
    eps = jnp.finfo(low.dtype).eps

    def step(loop: Any) -> Any:
        count, x, low, high, last, before, going = loop
        value, slope = _with_slope(equation, x, data)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value >= 0, x, high)
        newton = jnp.clip(x - value / slope, low, high)
        is_safe = (slope > 0) & (2 * jnp.abs(newton - x) <= before)
        new = jnp.where(going, jnp.where(is_safe, newton, (low + high) / 2), x)
        move = jnp.abs(new - x)
        # After a Newton step of this length, the error is its square.
        enough = jnp.where(is_safe, eps**0.6, eps * (1 + jnp.abs(x)))
        return count + 1, new, low, high, move, last, move > enough

    width = high - low
    start = jnp.int32(0), jnp.clip(0, low, high), low, high, width, width, width > 0
    start = varying_like(start, data)
    return control.while_loop(lambda loop: loop[-1].any() & (loop[0] < _MOST_STEPS), step, start)[1]


@bracketed_root.defjvp
def _bracketed_root_jvp(equation: Any, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root = bracketed_root(equation, *primals)
    change = jax.jvp(functools.partial(equation, root), primals[2:], tangents[2:])[1]
    slope = _with_slope(equation, root, primals[2])[1]
    return root, tree.ratio(-change, jnp.where(slope > jnp.finfo(root.dtype).eps ** 2, slope, 0))


def _with_slope(equation: Any, x: jax.Array, data: Tree) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda x: equation(x, data), (x,), (jnp.ones_like(x),))
