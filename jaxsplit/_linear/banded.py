"""Positive definite banded systems, by the factorisation LDLᵀ.

A matrix of half-bandwidth k is an (n, k + 1) array, whose entry [i, d] is N[i, i + d], or 0
where that lies outside N.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import control, tree
from jaxsplit._core.fusion import materialise
from jaxsplit._core.sharding import varying_like
from jaxsplit._linear.system import Cost, LinearSystem, Rows, Weight

# Wider bands would take longer to compile than they save.
_WIDEST_BAND = 8


class Banded(LinearSystem):
    """N has few diagonals, as for differences of a signal."""

    @staticmethod
    def suits(bandwidth: int | None) -> bool:
        """Whether a band is narrow enough."""
        return bandwidth is not None and bandwidth <= _WIDEST_BAND

    @staticmethod
    def cost(rows: Sequence[Rows]) -> Cost:
        n, width = tree.size(rows[0].x), 1 + max(each.bandwidth or 0 for each in rows)
        return Cost(n * width**2, n * width)

    def _inverse(self, weights: Sequence[Weight], ridge: jax.Array) -> Callable[..., jax.Array]:
        pairs = [(r, w) for r, w in zip(self.rows, weights, strict=True) if r.bandwidth]
        bands = self._diagonal(weights, ridge)[:, None]
        if pairs:
            width = max(rows.bandwidth or 0 for rows, _ in pairs)
            others = from_products(
                lambda x: functools.reduce(jnp.add, (r.normal(w, x) for r, w in pairs)),
                ridge,
                width,
            )
            bands = others + jnp.pad(bands, ((0, 0), (0, width)))
        return functools.partial(solve, factorise(bands))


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
    if factor.shape[1] == 1:
        return factor[:, 0] * right
    halfway = _substitute(factor, right, forward=True)
    return _substitute(factor, factor[:, 0] * halfway, forward=False)


def _substitute(factor: jax.Array, right: jax.Array, forward: bool) -> jax.Array:
    """L⁻¹·right, or else L⁻ᵀ·right, in place.

    Carrying the last k entries instead takes up to twice as long. Indices are unsigned, so one
    beyond either end reads the last row, whose multipliers are 0.
    """
    n, width = factor.shape

    def entry(array: jax.Array, *index: Any) -> jax.Array:
        sizes = (1,) * array.ndim
        return jax.lax.dynamic_slice(array, index, sizes, allow_negative_indices=False).reshape(1)

    def row(count: jax.Array, x: jax.Array) -> jax.Array:
        i = jnp.asarray(count if forward else n - 1 - count, jnp.uint32)
        value = entry(x, i)
        for d in np.arange(1, width, dtype=np.uint32)[::-1]:  # The newest entry is needed last.
            j = jnp.minimum(i - d if forward else i + d, n - 1)
            value -= entry(factor, j if forward else i, d) * entry(x, j)
        return jax.lax.dynamic_update_slice(x, value, (i,), allow_negative_indices=False)

    return control.fori_loop(0, n, row, varying_like(right, factor))
