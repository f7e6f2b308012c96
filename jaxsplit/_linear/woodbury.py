"""The normal equations of a wide matrix, by the Woodbury identity."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.flat import split
from jaxsplit._linear.dense import cholesky
from jaxsplit._linear.system import Cost, LinearSystem, Rows, Solve, Weight, weighted

# The columns that a working set has room for, as a multiple of the rows.
_WORKING_SET = 2
# The columns outside it may add up to this fraction of the identity.
_NEGLIGIBLE = 1e-5


class Woodbury(LinearSystem):
    """For few rows. With D the diagonal part of N and B the other rows, I + √W·B·D⁻¹·Bᵀ·√W."""

    # With redundant rows, only the identity keeps that matrix from being singular. A smaller ridge
    # would make the other term so large that its rounding hid the identity.
    least_ridge = 1e-9

    def __init__(self, rows: Sequence[Rows]) -> None:
        super().__init__(rows)
        self.coupling = [i for i, each in enumerate(rows) if each.bandwidth != 0]
        units = (jnp.eye(rows[i].size, dtype=self.dtype) for i in self.coupling)
        self.matrix = jnp.concatenate(
            [jax.vmap(rows[i].backward)(unit) for i, unit in zip(self.coupling, units, strict=True)]
        )
        self.squares = jnp.sum(self.matrix**2, axis=0)

    @staticmethod
    def cost(rows: Sequence[Rows]) -> Cost:
        n, m = tree.size(rows[0].x), sum(each.size for each in rows if each.bandwidth != 0)
        # Dividing by D loses digits where x is free, so this has to save a good deal.
        if not (all(each.entrywise for each in rows) and 0 < m < n / 2):
            return Cost(math.inf, math.inf)
        return Cost(m**3 / 3 + 2 * n * m**2, m * (n + m))

    def factorise(self, weights: Sequence[Weight], ridge: jax.Array) -> Solve:
        diagonal = self._diagonal(weights, ridge)
        roots = [jnp.sqrt(weighted(weights[i], 1.0)) for i in self.coupling]  # type: ignore[arg-type]
        root = jnp.concatenate(roots)

        def forward(x: jax.Array) -> jax.Array:
            return jnp.concatenate([self.rows[i].forward(x) for i in self.coupling])

        def of_working_set() -> jax.Array:
            (chosen,) = jnp.nonzero(counts, size=room, fill_value=self.n)
            columns = jnp.take(self.matrix, chosen, axis=1, fill_value=0)
            return jax.vmap(lambda row: columns @ row)(columns / diagonal[chosen])

        # Near a sparse solution D is huge for most unknowns, and refinement makes up for those.
        counts = jnp.max(root) ** 2 * self.squares / diagonal > _NEGLIGIBLE / self.n
        room = _WORKING_SET * len(root)
        gram = control.cond(
            batch_max(jnp.sum(counts) > room),
            lambda: jax.vmap(forward)(self.matrix / diagonal),
            of_working_set,
        )
        inverse = cholesky(root[:, None] * gram * root + jnp.eye(len(root), dtype=self.dtype))

        def solve(c: jax.Array, targets: list[jax.Array] | None) -> tuple[jax.Array, list[Any]]:
            targets = targets or self._zeros()
            for i, rows in enumerate(self.rows):
                if i not in self.coupling:
                    c += rows.backward(weighted(weights[i], targets[i]))
            target = jnp.concatenate([targets[i] for i in self.coupling])
            u = inverse(root * (forward(c / diagonal) - target))
            duals = dict(zip(self.coupling, split(root * u, roots), strict=True))
            d = (c - sum(self.rows[i].backward(y) for i, y in duals.items())) / diagonal
            # Bd − e itself would carry the rounding of d, which a large weight would magnify.
            misfits = dict(zip(self.coupling, split(tree.ratio(u, root), roots), strict=True))
            return d, [
                misfits[i] if i in misfits else rows.forward(d) - targets[i]
                for i, rows in enumerate(self.rows)
            ]

        return solve
