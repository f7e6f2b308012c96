"""Duals whose negatives lie in second-order cones, {(head, tail) : ‖tail‖ ≤ head}.

For one piece after another, a vector holds the heads of its cones and then their tails. In each
cone it has the eigenvalues head ± ‖tail‖, with the eigenvectors (1, ±tail/‖tail‖)/2.

References:
    L. Vandenberghe, The CVXOPT linear and quadratic cone program solvers (2010), sections 4 and 5.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._form.cones import ConicPiece
from jaxsplit._linear.system import Weight
from jaxsplit.methods.newton.cone import off_boundary

# No cone aims at a μ below this fraction of the product of its heads, which would lose its smaller
# eigenvalues to rounding. Steps there only centre it, and that takes its error from √μ down to μ.
_LEAST_MU = 1e-10


class Lorentz:
    """The cones of some pieces. For a norm the head of −y is fixed, so the tail lies in a ball."""

    def __init__(self, pieces: list[ConicPiece]) -> None:
        self.counts = [piece.lift.count for piece in pieces]
        self.lengths = [piece.lift.labels.size for piece in pieces]
        self.count = sum(self.counts)
        self.size, starts = self.count + sum(self.lengths), np.cumsum([0, *self.counts]).tolist()
        self.labels = jnp.concatenate(
            [
                jnp.where(p.lift.labels < p.lift.count, p.lift.labels + start, self.count)
                for p, start in zip(pieces, starts, strict=False)
            ]
        )
        heads = self.parts(jnp.concatenate([piece.centre for piece in pieces]))[0]
        self.is_norm = np.repeat([piece.weight is not None for piece in pieces], self.counts)
        radii = (
            jnp.ones(p.lift.count, heads.dtype) if p.weight is None else p.weight for p in pieces
        )
        self.radius = jnp.minimum(jnp.concatenate(list(radii)), jnp.finfo(heads.dtype).max ** 0.25)
        # A norm of weight 0, and a ball of infinite radius, have y = 0.
        self.is_open = jnp.isfinite(heads) & (self.radius > 0)
        self.degree = self.is_open.sum(dtype=heads.dtype)
        self.is_used = self.joined(self.is_open, self.spread(self.is_open))
        self.moves = self.joined(self.is_open & ~self.is_norm, self.spread(self.is_open))

    def spread(self, values: jax.Array, unused: Any = 0) -> jax.Array:
        """From one value for each cone to one for each entry of the tails."""
        return tree.take(jnp.pad(values, (0, 1), constant_values=unused), self.labels)

    def parts(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The heads and the tails."""
        each = jax.lax.split(v, _alternating(self.counts, self.lengths))
        return jnp.concatenate(each[::2]), jnp.concatenate(each[1::2])

    def joined(self, heads: jax.Array, tails: jax.Array) -> jax.Array:
        """The inverse of `parts`."""
        each = jax.lax.split(heads, self.counts), jax.lax.split(tails, self.lengths)
        return jnp.concatenate(_alternating(*each))

    def dot(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The inner product of two tails, in each cone."""
        return jax.ops.segment_sum(a * b, self.labels, self.count)

    def spectrum(self, v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The larger and the smaller eigenvalue, and the direction of the tail."""
        head, tail = self.parts(v)
        length = jnp.sqrt(self.dot(tail, tail))
        return head + length, head - length, tail * self.spread(tree.ratio(1.0, length))

    def composed(self, larger: jax.Array, smaller: jax.Array, unit: jax.Array) -> jax.Array:
        """The inverse of `spectrum`."""
        return self.joined(larger + smaller, self.spread(larger - smaller) * unit) / 2

    def project(self, y: jax.Array) -> jax.Array:
        larger, smaller, unit = self.spectrum(self._headed(-y))
        smaller = jnp.maximum(smaller, 0)
        larger = jnp.where(self.is_norm, 2 * self.radius - smaller, jnp.maximum(larger, 0))
        kept = self.joined(smaller, self.spread(smaller)) > 0
        return jnp.where(self.moves, jnp.where(kept, y, -self.composed(larger, smaller, unit)), 0)

    def centred(self, target: jax.Array, sigma: jax.Array, mu: jax.Array) -> tuple[jax.Array, ...]:
        larger, smaller, unit = self.spectrum(self._headed(-target))
        larger, smaller = (off_boundary(a, mu * self.parts(sigma)[0]) for a in (larger, smaller))
        within = jnp.where(self.dot(unit, unit) > 0, jnp.minimum(smaller, self.radius), self.radius)
        smaller = jnp.where(self.is_norm, within, smaller)
        larger = jnp.where(self.is_norm, 2 * self.radius - smaller, larger)
        t, s = self.composed(larger, smaller, unit), self.composed(mu / larger, mu / smaller, unit)
        return jnp.where(self.moves, -t, 0), self.or_identity(t), jnp.where(self.is_used, s, 0)

    def _headed(self, v: jax.Array) -> jax.Array:
        head, tail = self.parts(jnp.where(self.is_used, v, 0))
        return self.joined(jnp.where(self.is_norm, self.radius, head), tail)

    def or_identity(self, v: jax.Array) -> jax.Array:
        """v, with e = (1, 0) in the cones that are not in use."""
        is_head = np.repeat(
            [True, False] * len(self.counts), _alternating(self.counts, self.lengths)
        )
        return jnp.where(self.is_used, v, is_head)

    def along(self, dy: jax.Array) -> jax.Array:
        return jnp.where(self.moves, -dy, 0)

    adjoint = along

    def scaling(self, t: jax.Array, s: jax.Array) -> "_Scaling":
        at_t, at_s = self._normalised(t), self._normalised(self.or_identity(s))
        (t_head, t_tail), (s_head, s_tail) = self.parts(at_t.unit), self.parts(at_s.unit)
        twice_gamma = jnp.sqrt(2 * (1 + t_head * s_head + self.dot(t_tail, s_tail)))
        larger, _, unit = self.spectrum(self.joined(t_head + s_head, t_tail - s_tail))
        eta, stretch = jnp.sqrt(at_t.root / at_s.root), larger / twice_gamma
        return _Scaling(self, jnp.stack([eta * stretch, eta / stretch, eta]), unit, at_t, at_s)

    def _normalised(self, v: jax.Array) -> "_Point":
        larger, smaller, _ = self.spectrum(v)
        # Rounding a state to float32 may have put it on the boundary.
        root = jnp.sqrt(larger * jnp.maximum(smaller, jnp.finfo(v.dtype).eps * larger))
        return _Point(v / self.joined(root, self.spread(root, 1)), root)


def _alternating(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return [item for pair in zip(first, second, strict=True) for item in pair]


class _Point(NamedTuple):
    """A point inside the cones, as root·unit, where `unit` has the determinant 1."""

    unit: jax.Array
    root: jax.Array


class _Scaling(NamedTuple):
    """W has the three `eigenvalues` along (1, axis), along (1, −axis), and across both."""

    cones: Lorentz
    eigenvalues: jax.Array
    axis: jax.Array
    t: _Point
    s: _Point

    def _apply(self, eigenvalues: jax.Array, v: jax.Array) -> jax.Array:
        cones, (head, tail) = self.cones, self.cones.parts(v)
        radial = cones.dot(self.axis, tail)
        across = cones.spread(eigenvalues[2]) * (tail - cones.spread(radial) * self.axis)
        larger, smaller = eigenvalues[0] * (head + radial), eigenvalues[1] * (head - radial)
        along = cones.spread((larger - smaller) / 2) * self.axis
        return cones.joined((larger + smaller) / 2, along + across)

    def curvature(self, dt: jax.Array) -> jax.Array:
        return self._apply(self.eigenvalues**-2, dt)

    def weight(self, compliance: jax.Array) -> Weight:
        cones, curvatures = self.cones, self.eigenvalues**-2
        # For a norm, only the tail's block of W⁻² counts.
        axial = jnp.where(cones.is_norm, (curvatures[0] + curvatures[1]) / 2, curvatures[:2])
        weights = 1 / (jnp.concatenate([axial, curvatures[2:]]) + cones.parts(compliance)[0])
        return lambda v: cones.moves * self._apply(weights, jnp.where(cones.moves, v, 0))

    def barrier(self, mu: jax.Array, dt: jax.Array, ds: jax.Array) -> jax.Array:
        """W⁻¹(λ⁻¹∘(μe − W⁻¹dt∘Wds)), where λ = Ws."""
        cones, W = self.cones, self.eigenvalues
        (a0, a), (b0, b) = cones.parts(self._apply(1 / W, dt)), cones.parts(self._apply(W, ds))
        least = _LEAST_MU * cones.parts(self.t.unit * self.s.unit)[0] * self.t.root * self.s.root
        mu, b0, b = jnp.maximum(mu, least), b0 * (mu > least), b * cones.spread(mu > least)
        r0, r = mu - a0 * b0 - cones.dot(a, b), -cones.spread(a0) * b - cones.spread(b0) * a
        l0, l = cones.parts(self._apply(W * self.s.root, self.s.unit))  # noqa: E741
        head = (l0 * r0 - cones.dot(l, r)) / (self.t.root * self.s.root)
        tail = (r - cones.spread(head) * l) * cones.spread(1 / l0)
        return jnp.where(cones.is_used, self._apply(1 / W, cones.joined(head, tail)), 0)

    def fall(self, dt: jax.Array, ds: jax.Array) -> jax.Array:
        cones = self.cones

        def toward_boundary(point: _Point, direction: jax.Array) -> jax.Array:
            """Less the least eigenvalue of the direction, in the frame where the point is e."""
            (v0, v), (d0, d) = cones.parts(point.unit), cones.parts(direction)
            head = v0 * d0 - cones.dot(v, d)
            tail = d - cones.spread((head + d0) / (v0 + 1)) * v
            return jnp.max((jnp.sqrt(cones.dot(tail, tail)) - head) / point.root)

        return jnp.maximum(toward_boundary(self.t, dt), toward_boundary(self.s, ds))
