"""Iterative refinement, by which a regularised factorisation solves the system itself.

Plain refinement crawls along each direction in which the matrix is smaller than the regularisation.
There are few of those, so a Krylov method removes them in about as many iterations.

References:
    S. Eisenstat, H. Elman and M. Schultz, Variational iterative methods for nonsymmetric systems of
    linear equations, SIAM Journal on Numerical Analysis 20 (1983), 345–357.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.sharding import varying_like

Map = Callable[[jax.Array], jax.Array]

# The earlier directions to which a new one is made orthogonal.
_MEMORY = 8
# An iteration that leaves more than this fraction of the residual is the last.
_STAGNANT = 0.98


class Refined(NamedTuple):
    """An answer, its first and its last change, the residual and the residual's norm."""

    answer: jax.Array
    first: jax.Array
    change: jax.Array
    residual: jax.Array
    error: jax.Array


def refine(
    apply: Map, approximate: Map, metric: Map, right: jax.Array, aim: Map, most: Any, plain: Any = 0
) -> Refined:
    """Solve apply(answer) = right by truncated GCR, preconditioned on the right by `approximate`.

    Args:
        metric: The symmetric map that gives the squared norm of a residual.
        aim: The norm of the residual that is enough, given the first change of the answer.
        most: The most iterations.
        plain: So many of the first add the preconditioned residual as it is, whatever comes of it.
    """

    def norm(residual: jax.Array) -> jax.Array:
        return tree.sqrt(jnp.sum(residual * metric(residual)))

    def going(loop: tuple[Any, ...]) -> jax.Array:
        count, now, before = loop[:3]
        is_falling = (count <= plain) | (now.error < _STAGNANT * before)
        return (count < most) & (now.error > aim(now.first)) & is_falling

    def iterate(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        count, now, _, directions, images = loop
        direction = approximate(now.residual)
        image = apply(direction)
        overlaps = images @ metric(image)
        direction, image = direction - overlaps @ directions, image - overlaps @ images
        unit = jnp.where(count < plain, 0, tree.ratio(1.0, norm(image)))
        step = jnp.where(count < plain, 1, unit**2 * jnp.sum(image * metric(now.residual)))
        residual, change = now.residual - step * image, step * direction
        first = jnp.where(count == 0, change, now.first)
        new = Refined(now.answer + change, first, change, residual, norm(residual))
        slot = count % _MEMORY
        directions, images = (
            directions.at[slot].set(unit * direction),
            images.at[slot].set(unit * image),
        )
        return count + 1, new, now.error, directions, images

    zero, memory = jnp.zeros_like(right), jnp.zeros((_MEMORY, len(right)), right.dtype)
    first = Refined(zero, zero, zero, right, norm(right))
    start = varying_like((jnp.int32(0), first, first.error, memory, memory), right, most)
    return control.while_loop(going, iterate, start)[1]
