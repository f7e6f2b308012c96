"""The normal equations as one dense matrix."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._linear.system import Cost, LinearSystem, Rows, Weight, weighted

# The multiple of its diagonal that is added to the matrix, in epsilons, to cover its rounding.
_SHIFT = 5
# The factor by which that shift grows each time the factorisation fails.
_GROWTH = 100
# After so many tries the shift is 1e-5 of the diagonal, and the matrix is taken to be indefinite.
_TRIES = 6


class Dense(LinearSystem):
    """N itself, for few unknowns."""

    def __init__(self, rows: Sequence[Rows]) -> None:
        super().__init__(rows)
        unit = jnp.eye(self.n, dtype=self.dtype)
        self.constant = jnp.zeros_like(unit)
        self.columns: dict[int, jax.Array] = {}
        for i, each in enumerate(rows):
            if each.bandwidth != 0 and each.weight is None:
                self.columns[i] = jax.vmap(each.forward)(unit)
            elif each.bandwidth != 0:
                self.constant += jax.vmap(functools.partial(each.normal, each.weight))(unit)

    @staticmethod
    def cost(rows: Sequence[Rows]) -> Cost:
        n, m = tree.size(rows[0].x), sum(each.size for each in rows if each.bandwidth != 0)
        return Cost(n**3 / 3 + 2 * m * n**2, n * (n + m))

    def _inverse(self, weights: Sequence[Weight], ridge: jax.Array) -> Callable[..., jax.Array]:
        matrix = self.constant + jnp.diag(self._diagonal(weights, ridge))
        for i, columns in self.columns.items():
            images = jax.vmap(functools.partial(weighted, weights[i]))(columns)
            matrix += jax.vmap(self.rows[i].backward)(images)
        return cholesky(matrix)


def cholesky(matrix: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The inverse of the matrix, by `lower_factor`."""
    return functools.partial(jax.scipy.linalg.cho_solve, (lower_factor(matrix), True))


def lower_factor(matrix: jax.Array) -> jax.Array:
    """The Cholesky factor, after the least shift that leaves the matrix positive definite."""
    diagonal, eps = jnp.diag(matrix), jnp.finfo(matrix.dtype).eps

    def failed(loop: tuple[jax.Array, jax.Array]) -> jax.Array:
        return (loop[0] < _TRIES) & ~(loop[1][-1, -1] > 0)

    def attempt(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shifted = matrix + jnp.diag(_SHIFT * eps * _GROWTH ** loop[0] * diagonal)
        return loop[0] + 1, jax.lax.linalg.cholesky(shifted, symmetrize_input=False)

    return control.while_loop(failed, attempt, (0 * diagonal[0], 0 * matrix))[1]
