"""The exponential and power cones. A projection on either is the root of one scalar equation.

References:
    H. A. Friberg, Projection onto the exponential cone: a univariate root-finding problem,
    Optimization Methods and Software 38 (2023).
    L. T. K. Hien, Differential properties of Euclidean projection onto power cone, Mathematical
    Methods of Operations Research 82 (2015).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks
from jaxsplit._core.node import static
from jaxsplit._core.tree import Tree
from jaxsplit.functions._numerics import require_real
from jaxsplit.functions._roots import bracketed_root
from jaxsplit.functions.sets import Set

# Both roots are logarithms of ratios, and beyond this a ratio is lost in float64's rounding.
_LIMIT = 45.0


class _Triples(Set):
    """A cone of three entries, which lie along `axis` in each leaf of x."""

    def _split(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The projections on the cone and on its polar, for triples of size 1 along axis 0."""
        raise NotImplementedError

    def _part(self, x: Tree, polar: bool) -> Tree:
        name, axis = type(self).__name__, vars(self)["axis"]

        def part(a: jax.Array) -> jax.Array:
            v = jnp.moveaxis(a, np.lib.array_utils.normalize_axis_index(axis, a.ndim, name), 0)
            if len(v) != 3:
                raise ValueError(f"{name} takes 3 entries along axis {axis}, but got {a.shape}.")
            size = jax.lax.stop_gradient(jnp.max(jnp.abs(v), 0))
            size = jnp.where(size == 0, 1, size)
            return jnp.moveaxis(size * self._split(v / size)[polar], 0, axis)

        return jax.tree.map(part, require_real(x, self))

    def _project(self, x: Tree) -> Tree:
        return self._part(x, polar=False)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self._part(y, polar=True)

    def conjugate(self, y: Tree) -> jax.Array:
        return self._dual_indicator(y)


class ExponentialCone(_Triples):
    """The closure of {(a, b, c): b·exp(a/b) ≤ c, b > 0}, for each line of 3 entries along `axis`.

    Example:
        >>> import jaxsplit as js
        >>> [round(entry, 3) for entry in js.ExponentialCone().prox([1.0, 1.0, 0.0], 1.0).tolist()]
        [0.147, 0.435, 0.609]
    """

    axis: int = static(default=0)

    def _split(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _split_exponential(v)


@jax.jit
def _split_exponential(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In general the parts lie on the rays (ρ, 1, exp ρ) and (1, 1 − ρ, −exp −ρ), for one ρ."""
    a, b, c = v
    inside = (b > 0) & (c > 0) & (a <= b * (jnp.log(c) - jnp.log(b)))
    opposite = (a > 0) & (c < 0) & (b <= a * (1 + jnp.log(-c) - jnp.log(a)))
    # Here the nearest point is on the flat face b = 0, or within rounding of the plane c = 0.
    flat = (a <= -_LIMIT * b) & (a <= 0) | (b <= (1 - _LIMIT) * a) & (b <= 0)
    corner = jnp.stack([jnp.where(a < 0, a, 0), jnp.where(b > 0, b, 0), jnp.where(c > 0, c, 0)])
    plain = jnp.where(inside, v, jnp.where(opposite, 0, corner))
    is_plain = inside | opposite | flat

    a, b, c = (jnp.where(is_plain, stand_in, e) for stand_in, e in zip((1, 1, 0), v, strict=True))
    # Between these, both parts are positive multiples of their rays.
    low = jnp.clip(jnp.where(a > 0, 1 - b / a, -_LIMIT), -_LIMIT, _LIMIT)
    high = jnp.clip(jnp.where(b > 0, a / b, _LIMIT), -_LIMIT, _LIMIT)
    rho = bracketed_root(_exponential_equation, *jax.lax.stop_gradient((low, high)), (a, b, c))
    up, down = jax.nn.sigmoid(rho), jax.nn.sigmoid(-rho)
    primal = _onto_ray(v, jnp.stack([rho * down, down, up]))
    polar = _onto_ray(v, jnp.stack([up, (1 - rho) * up, -down]))
    return jnp.where(is_plain, plain, primal), jnp.where(is_plain, v - plain, polar)


def _exponential_equation(rho: jax.Array, v: Any) -> jax.Array:
    """The determinant of v and the two rays, scaled to be nearly linear far from 0."""
    (a, b, c), up, down = v, jax.nn.sigmoid(rho), jax.nn.sigmoid(-rho)
    primal, polar = (rho - 1) * a + b, a - rho * b
    return primal * up**2 - polar * down**2 - (rho * (rho - 1) + 1) * c * up * down


def _onto_ray(v: jax.Array, ray: jax.Array) -> jax.Array:
    return jnp.maximum(sum(jnp.unstack(v * ray)), 0) / sum(jnp.unstack(ray**2)) * ray


class PowerCone(_Triples):
    """The set {(a, b, c): aᵅ·b¹⁻ᵅ ≥ |c|, a, b ≥ 0}, for each line of 3 entries along `axis`.

    Args:
        alpha: In (0, 1). A scalar, or one for each cone: an array shaped like x without `axis`.
        axis: The axis that holds a, b and c.

    Example:
        >>> import jaxsplit as js
        >>> print(js.PowerCone(0.5).prox([1.0, 1.0, 4.0], 1.0).round(3))
        [2. 2. 2.]
    """

    alpha: Tree
    axis: int = static(default=0)

    def _check_parameters(self) -> None:
        name = "PowerCone's alpha"
        alpha = checks.in_range(self.alpha, name, "(0, 1)", lambda a: (a <= 0) | (a >= 1))
        self._set(alpha=checks.stacked(alpha))

    def _split(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        alpha = checks.per_entry(self.alpha, v[0], "For each cone, PowerCone's alpha")
        return _split_power(v, jnp.broadcast_to(alpha, v.shape[1:]))


@jax.jit
def _split_power(v: jax.Array, alpha: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In general the cone takes the share sigmoid(u) of c, from which a and b follow."""
    sides, weights = v[:2], jnp.stack([alpha, 1 - alpha])
    # At c = 0 the equation has no root. A move far below rounding gives the derivative's limit.
    least = jnp.finfo(v.dtype).eps ** 1.5
    c = v[2] + jnp.where(jnp.abs(v[2]) < least, jnp.where(v[2] < 0, -least, least), 0)

    def holds(sides: jax.Array) -> jax.Array:
        return sum(jnp.unstack(weights * jnp.log(sides))) >= jnp.log(jnp.abs(v[2]))

    inside, opposite = holds(sides), holds(-sides / weights)
    is_plain, plain = inside | opposite, jnp.where(inside, v, 0)

    data = jnp.where(is_plain, 0, sides), jnp.where(is_plain, 1, jnp.abs(c)), weights
    limit = jnp.full_like(alpha, _LIMIT)
    u = bracketed_root(_power_equation, -limit, limit, data)
    unit, far, middle = _side_roots(u, data)
    far, near = unit * far, unit * middle**2 / far
    primal = jnp.stack([*jnp.where(sides >= 0, far, near), c * jax.nn.sigmoid(u)])
    polar = jnp.stack([*jnp.where(sides >= 0, -near, -far), c * jax.nn.sigmoid(-u)])
    return jnp.where(is_plain, plain, primal), jnp.where(is_plain, v - plain, polar)


def _side_roots(u: jax.Array, data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A side's two parts have the side as their sum, and −middle² as their product.

    Returns:
        A unit in which no square underflows, and in it the larger part's magnitude and `middle`.
    """
    sides, height, weights = data
    middle = jnp.sqrt(weights) * height * jnp.exp(jax.nn.log_sigmoid(u) - u / 2)
    half = jnp.where(sides >= 0, sides, -sides) / 2
    unit = jax.lax.stop_gradient(jnp.maximum(half, middle))
    half, middle = half / unit, middle / unit
    return unit, half + jnp.sqrt(half**2 + middle**2), middle


def _power_equation(u: jax.Array, data: Any) -> jax.Array:
    """log |c| − log aᵅ·b¹⁻ᵅ, at the point that goes with u."""
    (sides, height, weights), (unit, far, middle) = data, _side_roots(u, data)
    logs = jnp.log(unit) + jnp.where(sides >= 0, jnp.log(far), 2 * jnp.log(middle) - jnp.log(far))
    return jnp.log(height) + jax.nn.log_sigmoid(u) - sum(jnp.unstack(weights * logs))
