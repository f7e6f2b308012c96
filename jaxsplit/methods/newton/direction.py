"""The linear equations of an interior-point step.

With ds eliminated as in `cone`, and E = Bx − centre − compliance·y, they are

    H·dx + Bᵀdy = −∇f(x) − Bᵀy,    B·dx − (compliance + GᵀW⁻²G)·dy = −E − Gᵀ·barrier.

Both sides are held as one vector. The rows of duals that do not move are 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import split
from jaxsplit._linear.system import LinearSystem, Weight, weighted
from jaxsplit.methods.newton.cone import Cone
from jaxsplit.methods.newton.pieces import Pieces

# The fraction of the way to the boundary that a step may go.
_TO_BOUNDARY = 0.99


class Point(NamedTuple):
    """x and y, with t and s for each cone. Also a direction in which they move."""

    x: jax.Array
    y: jax.Array
    t: list[jax.Array]
    s: list[jax.Array]


class Weights(NamedTuple):
    """The column and the row scaling, the ratio ‖y‖/‖x‖, and the unit of a gradient."""

    columns: jax.Array
    rows: jax.Array
    balance: jax.Array
    gradient: jax.Array


class Equations:
    """Those at one point."""

    def __init__(
        self,
        pieces: Pieces,
        cones: list[Cone],
        point: Point,
        compliance: jax.Array,
        weights: Weights,
    ) -> None:
        self.pieces, self.cones, self.point = pieces, cones, point
        self.compliance, self.weights = compliance, weights
        self.scalings = [cone.scaling(t, s) for cone, t, s in zip(cones, *point[2:], strict=True)]
        self.moves = jnp.concatenate([cone.moves for cone in cones])
        self.gradient = pieces.gradient(point.x, point.y)
        excess = pieces.forward(point.x) - pieces.centre - compliance * point.y
        self.excess = jnp.where(self.moves, excess, 0)
        self.dampings = self._weights(1 / (weights.balance * weights.rows))

    def factorise(self, system: LinearSystem, ridge: jax.Array, proximal: jax.Array) -> None:
        """Prepare `approximate`, with these terms added to H and to the compliance."""
        self.smooth = system.rows[len(system.rows) - len(self.pieces.form.smooth) :]
        self.solve = self.pieces.factorise(system, self._weights(proximal), ridge)

    def right(self, barriers: list[jax.Array]) -> jax.Array:
        """The right side. With s for the barriers, it is the infeasibility of the point."""
        return -jnp.concatenate([self.gradient, self.excess + self._adjoint(barriers)])

    def approximate(self, right: jax.Array) -> jax.Array:
        """The solution with the added terms."""
        return jnp.concatenate(self.solve(*split(right, self.point[:2])))

    def apply(self, both: jax.Array) -> jax.Array:
        """The left side, without those terms."""
        pieces, (dx, dy) = self.pieces, split(both, self.point[:2])
        first = sum((rows.normal(rows.weight, dx) for rows in self.smooth), pieces.backward(dy))
        second = pieces.forward(dx) - self.compliance * dy - self._adjoint(self._along(dy)[1])
        return jnp.concatenate([first, jnp.where(self.moves, second, 0)])

    def metric(self, residual: jax.Array) -> jax.Array:
        """That of `size`. A row counts by the change of y that would mend it, if that is less."""
        (first, second), weights = split(residual, self.point[:2]), self.weights
        each = zip(self.dampings, self.pieces.by_cone(second), strict=True)
        second = jnp.concatenate([weighted(w, weighted(w, own)) for w, own in each])
        return (
            jnp.concatenate([first / weights.columns, second / weights.rows]) / weights.gradient**2
        )

    def size(self, residual: jax.Array) -> jax.Array:
        """The relative norm of a residual."""
        return tree.sqrt(jnp.sum(residual * self.metric(residual)))

    def barriers(self, mu: jax.Array, predictor: Point) -> list[jax.Array]:
        """Those that aim at this μ."""
        return [
            w.barrier(mu, dt, ds) for w, dt, ds in zip(self.scalings, *predictor[2:], strict=True)
        ]

    def completed(self, both: jax.Array, barriers: list[jax.Array]) -> tuple[Point, jax.Array]:
        """The direction of a solution, and the length of the step along it."""
        dx, dy = split(both, self.point[:2])
        dt, bends = self._along(dy)
        ds = tree.sub(tree.sub(barriers, self.point.s), bends)
        falls = [w.fall(*own) for w, *own in zip(self.scalings, dt, ds, strict=True)]
        return Point(dx, dy, dt, ds), 1 / jnp.maximum(jnp.max(jnp.stack(falls)) / _TO_BOUNDARY, 1)

    def _weights(self, added: jax.Array) -> list[Weight]:
        each = zip(self.scalings, self.pieces.by_cone(self.compliance + added), strict=True)
        return [scaling.weight(own) for scaling, own in each]

    def _adjoint(self, values: list[jax.Array]) -> jax.Array:
        return jnp.concatenate([c.adjoint(v) for c, v in zip(self.cones, values, strict=True)])

    def _along(self, dy: jax.Array) -> tuple[Any, Any]:
        """dt, and W⁻²·dt."""
        dt = [
            cone.along(own) for cone, own in zip(self.cones, self.pieces.by_cone(dy), strict=True)
        ]
        return dt, [w.curvature(own) for w, own in zip(self.scalings, dt, strict=True)]
