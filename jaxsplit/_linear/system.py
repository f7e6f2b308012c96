"""The linear algebra of a Newton step: minimise ½⟨d, ridge·d⟩ − ⟨c, d⟩ + Σ ½‖Bᵢd − eᵢ‖² over d.

The last norms have weights Wᵢ, so the matrix is N = ridge + Σ BᵢᵀWᵢBᵢ. Each kind of system
factorises it in its own way. All vectors are flat and real.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat, unflat
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.operators.base import Operator

Weight = jax.Array | Callable[[jax.Array], jax.Array]
"""A diagonal, or any positive semidefinite linear map."""
Solve = Callable[[jax.Array, list[jax.Array] | None], tuple[jax.Array, list[jax.Array]]]
"""From c and the eᵢ, or None for 0, to d and the misfits Bᵢd − eᵢ, for use where Wᵢ is not 0."""


class Rows(NamedTuple):
    """One Bᵢ, on flat vectors.

    Attributes:
        entrywise: Whether its weight is diagonal.
        weight: Its weight, if that is the same at every step.
        hessian: An operator whose symmetric part is that weight, if it is not diagonal.
    """

    operator: Operator
    x: Structure
    z: Structure
    entrywise: bool
    weight: Any = None
    hessian: Operator | None = None

    @staticmethod
    def of(operator: Operator, x: Tree, entrywise: bool) -> "Rows":
        """The rows of an operator on an x like this."""
        return Rows(operator, tree.structure(x), jax.eval_shape(operator, x), entrywise)

    @property
    def size(self) -> int:
        """The number of rows."""
        return tree.size(self.z)

    @property
    def bandwidth(self) -> int | None:
        """That of BᵀWB."""
        return self.operator.traits.bandwidth if self.entrywise else None

    def forward(self, x: jax.Array) -> jax.Array:
        """Bx."""
        return flat(self.operator(unflat(x, self.x)), self.z)

    def backward(self, y: jax.Array) -> jax.Array:
        """Bᵀy."""
        return flat(self.operator.rmatvec(unflat(y, self.z)), self.x)

    def normal(self, weight: Weight, x: jax.Array) -> jax.Array:
        """BᵀWBx."""
        return self.backward(weighted(weight, self.forward(x)))


def weighted(weight: Weight, z: jax.Array) -> jax.Array:
    """Wz."""
    return weight(z) if callable(weight) else weight * z


class Cost(NamedTuple):
    """The operations of one factorisation, and the numbers that it stores."""

    operations: float
    storage: float


class LinearSystem:
    """The matrices that are made once, and the factorisation of each step.

    Attributes:
        least_ridge: The least ridge that keeps the factorisation stable, in units in which the
            unknowns, the duals and the operators have the same size.
    """

    least_ridge = 1e-14

    def __init__(self, rows: Sequence[Rows]) -> None:
        self.rows, self.n = rows, tree.size(rows[0].x)
        self.dtype = tree.real_dtype(rows[0].x)

    @staticmethod
    def cost(rows: Sequence[Rows]) -> Cost:
        """What this kind would cost, which is infinite if it does not apply."""
        raise NotImplementedError

    def factorise(self, weights: Sequence[Weight], ridge: jax.Array) -> Solve:
        """The solution map for these Wᵢ."""
        inverse = self._inverse(weights, ridge)

        def solve(c: jax.Array, targets: list[jax.Array] | None) -> tuple[jax.Array, list[Any]]:
            for rows, weight, target in zip(self.rows, weights, targets or (), strict=False):
                c += rows.backward(weighted(weight, target))
            d = inverse(c)
            images = [rows.forward(d) for rows in self.rows]
            return d, images if targets is None else tree.sub(images, targets)

        return solve

    def _inverse(self, weights: Sequence[Weight], ridge: jax.Array) -> Callable[..., jax.Array]:
        raise NotImplementedError

    def _zeros(self) -> list[jax.Array]:
        return [jnp.zeros(rows.size, self.dtype) for rows in self.rows]

    def _diagonal(self, weights: Sequence[Weight], ridge: jax.Array) -> jax.Array:
        """The ridge, with those BᵀWB that are diagonal."""
        pairs = zip(self.rows, weights, strict=True)
        ones = jnp.ones_like(ridge)
        return sum((rows.normal(w, ones) for rows, w in pairs if rows.bandwidth == 0), ridge)
