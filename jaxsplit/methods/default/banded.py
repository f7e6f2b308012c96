"""Positive definite banded systems, by the factorisation LDLᵀ.

A matrix of half-bandwidth k is an (n, k + 1) array, whose entry [i, d] is N[i, i + d].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import materialise


def from_products(apply: Callable[[jax.Array], jax.Array], like: jax.Array, k: int) -> jax.Array:
    """The bands of a symmetric map, from 2k + 1 products with columns that share no row."""
    period, index = 2 * k + 1, jnp.arange(len(like))
    images = jax.vmap(lambda j: apply((index % period == j).astype(like.dtype)))(jnp.arange(period))
    which = (index[:, None] + jnp.arange(k + 1)) % period
    return tree.take(materialise(images).ravel(), which * len(like) + index[:, None])


def factorise(bands: jax.Array) -> jax.Array:
    """1/D in column 0, and the bands of Lᵀ in the others."""
    k = bands.shape[1] - 1
    if k == 0:
        return 1 / bands
    eps = jnp.finfo(bands.dtype).eps

    def eliminate(pending: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`pending` is what earlier rows have taken from this row and the next k − 1."""
        reduced = row - pending[0]
        # A pivot that rounding has used up would make the rest indefinite.
        inverse = 1 / jnp.where(reduced[0] > eps * row[0], reduced[0], row[0])
        multipliers = reduced * inverse
        update = jnp.stack([jnp.pad(reduced[d] * multipliers[d:], (0, d)) for d in range(1, k + 1)])
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) + update, multipliers.at[0].set(inverse)

    return jax.lax.scan(eliminate, 0 * jnp.broadcast_to(bands[0], (k, k + 1)), bands)[1]


def solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """N⁻¹·right."""
    inverse, upper = factor[:, 0], factor[:, 1:]
    if not upper.size:
        return inverse * right

    def forward(pending: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = row[1] - pending[0]
        return jnp.pad(pending[1:], (0, 1)) + row[0] * value, value

    def backward(later: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = row[1] - sum(jnp.unstack(row[0] * later))
        return jnp.concatenate([value[None], later[:-1]]), value

    zeros = 0 * (upper[0] + right[0])
    halfway = jax.lax.scan(forward, zeros, (upper, right))[1]
    return jax.lax.scan(backward, zeros, (upper, inverse * halfway), reverse=True)[1]
