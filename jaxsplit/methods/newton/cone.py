"""What the interior-point method needs to know of a set in which duals lie.

Each set is {y : t = Gy + h lies in a self-dual cone}, and s is the multiplier of that constraint.
With the Nesterov–Todd scaling W, for which Ws = W⁻¹t, a Newton step on s∘t = μe has

    ds = barrier − s − W⁻²·dt,    dt = G·dy.
"""

from typing import Protocol

import jax
import jax.numpy as jnp

from jaxsplit._linear.system import Weight


class Scaling(Protocol):
    """The linearisation of s∘t = μe at one point."""

    def curvature(self, dt: jax.Array) -> jax.Array:
        """W⁻²·dt."""

    def weight(self, compliance: jax.Array) -> Weight:
        """(compliance + GᵀW⁻²G)⁻¹ on the duals that move, and 0 on the others."""

    def barrier(self, mu: jax.Array, dt: jax.Array, ds: jax.Array) -> jax.Array:
        """The term that aims at this μ, and makes up for the product of these two directions."""

    def fall(self, dt: jax.Array, ds: jax.Array) -> jax.Array:
        """The reciprocal of the step at which t or s leaves the cone, or at most 0 if never."""


class Cone(Protocol):
    """The set of some consecutive duals.

    Attributes:
        size: The number of those duals.
        degree: ⟨s, t⟩/μ on the central path.
        moves: Which duals are not fixed.
    """

    size: int
    degree: jax.Array
    moves: jax.Array

    def project(self, y: jax.Array) -> jax.Array:
        """The nearest point of the set."""

    def centred(self, target: jax.Array, sigma: jax.Array, mu: jax.Array) -> tuple[jax.Array, ...]:
        """y, t and s on the central path, near the prox of the barrier at `target` with step σ."""

    def along(self, dy: jax.Array) -> jax.Array:
        """G·dy."""

    def adjoint(self, s: jax.Array) -> jax.Array:
        """Gᵀs."""

    def scaling(self, t: jax.Array, s: jax.Array) -> Scaling:
        """The linearisation at this point."""


def off_boundary(inside: jax.Array, room: jax.Array) -> jax.Array:
    """The positive root of t·(t − inside) = room, which is the prox of −room·log t."""
    root = jnp.sqrt(inside**2 + 4 * room)
    return jnp.where(inside > 0, (inside + root) / 2, 2 * room / (root - inside))
