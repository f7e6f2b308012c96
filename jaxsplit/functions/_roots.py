"""The scalar equations behind the proximal maps of logarithms and exponentials."""

import jax
import jax.numpy as jnp

from jaxsplit._core import tree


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
