"""Duals with a lower and an upper bound each. t and s have a row for either side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit.methods.newton.cone import off_boundary


class Boxes(NamedTuple):
    """lower ≤ y ≤ upper.

    Attributes:
        bounds: The lower and the upper ones.
        is_bounded: Where each side has a barrier. It covers only the first duals, and t, s and
            the sides of an active set do likewise. The others have no bounds.
    """

    bounds: jax.Array
    is_bounded: jax.Array
    moves: jax.Array

    @staticmethod
    def of(bounds: jax.Array, count: int) -> "Boxes":
        """The boxes, if only the first `count` can have bounds."""
        moves = bounds[0] != bounds[1]
        return Boxes(bounds, (jnp.isfinite(bounds) & moves)[:, :count], moves)

    @property
    def size(self) -> int:
        return len(self.moves)

    @property
    def degree(self) -> jax.Array:
        return self.is_bounded.sum(dtype=self.bounds.dtype)

    def first(self, values: jax.Array) -> jax.Array:
        """The entries of the duals that can have bounds."""
        return values[..., : self.is_bounded.shape[1]]

    def padded(self, first: jax.Array) -> jax.Array:
        """The inverse of `first`, with 0 for the others."""
        return jnp.pad(first, (0, self.size - len(first)))

    def project(self, y: jax.Array) -> jax.Array:
        return jnp.clip(y, *self.bounds)

    def centred(self, target: jax.Array, sigma: jax.Array, mu: jax.Array) -> tuple[jax.Array, ...]:
        """y keeps off its nearer bound as if that were the only one."""
        (lower, upper), nearest = self.first(self.bounds), self.project(target)
        inside = jnp.stack([self.first(target) - lower, upper - self.first(target)])
        has_lower, has_upper = self.is_bounded
        by_lower = has_lower & (~has_upper | (inside[0] < inside[1]))
        inside = jnp.where(by_lower, inside[0], jnp.where(has_upper, inside[1], 0))
        width = upper - lower
        near = jnp.minimum(off_boundary(inside, mu * self.first(sigma)), width / 2)
        t = jnp.where(jnp.stack([by_lower, ~by_lower]), near, width - near)
        y = jnp.where(
            by_lower, lower + near, jnp.where(has_upper, upper - near, self.first(nearest))
        )
        t = jnp.where(self.is_bounded, t, 1)
        return jnp.concatenate([y, nearest[len(y) :]]), t, jnp.where(self.is_bounded, mu / t, 0)

    def along(self, dy: jax.Array) -> jax.Array:
        return jnp.where(self.is_bounded, jnp.stack([self.first(dy), -self.first(dy)]), 0)

    def adjoint(self, s: jax.Array) -> jax.Array:
        return self.padded(s[0] - s[1])

    def scaling(self, t: jax.Array, s: jax.Array) -> "_Scaling":
        return _Scaling(self, t, s, s / t)


class _Scaling(NamedTuple):
    boxes: Boxes
    t: jax.Array
    s: jax.Array
    ratio: jax.Array

    def curvature(self, dt: jax.Array) -> jax.Array:
        return self.ratio * dt

    def weight(self, compliance: jax.Array) -> jax.Array:
        total = compliance + self.boxes.padded(self.ratio[0] + self.ratio[1])
        return jnp.where(self.boxes.moves, 1 / total, 0)

    def barrier(self, mu: jax.Array, dt: jax.Array, ds: jax.Array) -> jax.Array:
        return jnp.where(self.boxes.is_bounded, (mu - dt * ds) / self.t, 0)

    def fall(self, dt: jax.Array, ds: jax.Array) -> jax.Array:
        falls = jnp.maximum(-dt / self.t, -ds / self.s)
        return jnp.max(jnp.where(self.boxes.is_bounded, falls, 0))
