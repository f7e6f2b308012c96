"""Probes of one part h(Bx): where h is least, how far out that is, and how steep h is."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._optimality import equilibration
from jaxsplit.functions.base import Function
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.functions.penalties import Norm

LARGE = {np.dtype(np.float32): 1e15, np.dtype(np.float64): 1e100}
"""Where no scale is known, this stands for infinity. It leaves room for a square."""
ROUNDED_ZERO = 1e-7
"""A datum below this fraction of the others may be a 0 that was rounded."""

# A function may be infinite at the edge of its domain. So its slope is taken between the points at
# these fractions of the way from the edge to a point inside.
_INSIDE = 1e-7, 0.5
# A descent of over 2⁴⁵ may have been ended by rounding, which in float64 does so near 2⁵².
_LONG_DESCENT = 45


def smallest_positive(*values: jax.Array) -> jax.Array:
    """The least value above 0, or 0 if there is none."""
    least = functools.reduce(jnp.minimum, (jnp.where(v > 0, v, jnp.inf) for v in values))
    return tree.finite(least)


def has_varying_curvature(h: Function, like: Tree) -> bool:
    """Whether h is smooth, but not known to be piecewise quadratic."""
    return h.is_smooth and not (h.traits.quadratic or h.pieces(like))


def _size(v: Tree, weights: Tree) -> jax.Array:
    """The norm, in which no square falls to 0. Data that are too small must not pass for none."""

    def square(a: jax.Array, weight: jax.Array) -> jax.Array:
        scaled = weight * jnp.real(jnp.conj(a) * a)
        return jnp.where(a == 0, 0, jnp.maximum(scaled, jnp.finfo(scaled.dtype).tiny))

    return tree.sqrt(tree.total(tree.entrywise(square, v, weights)))


def typical_norm(v: Tree, weights: Tree) -> jax.Array:
    """The norm that v would have if each entry were the harmonic mean of those that are not 0."""
    sizes = tree.entrywise(lambda a, w: jnp.abs(a) * jnp.sqrt(w), tree.finite(v), weights)

    def mean(fun: Callable[[jax.Array], jax.Array], least: Any) -> jax.Array:
        """Over the entries above `least`. One complex sum gives their total and their count."""
        pairs = jax.tree.map(
            lambda a: jnp.where(a > least, jax.lax.complex(fun(a), a**0), 0), sizes
        )
        both = tree.total(pairs)
        return tree.ratio(both.real, both.imag)

    inverse = mean(jnp.reciprocal, ROUNDED_ZERO * jnp.exp(mean(jnp.log, 0)))
    return tree.ratio(tree.size(v) ** 0.5, inverse)


def slopes(h: Function, like: Tree, rows: Tree, size: jax.Array) -> Tree:
    """The gradient of a smooth h at 0. For a finite h with kinks, its slopes away from them."""
    if h.is_smooth:
        return h.grad(zeros_beside(like))
    beyond = tree.scale(10 * size, noise_beside(like, equilibration.reciprocal(rows)))
    return h.prox_conjugate(beyond, 0.0)


def zeros_beside(z: Tree) -> Tree:
    """Zeros that are sharded like z. The compiler would copy a constant to every device."""
    if jax.device_count() == 1:
        return tree.zeros(z)
    return jax.tree.map(lambda a: 0 * jnp.nan_to_num(a), z)


def noise_beside(z: Tree, weights: Tree, mean: float = 0.0) -> Tree:
    """Noise of about norm 1 that is sharded like z."""
    size = (1 + mean**2) * max(tree.size(z), 1)
    noise = tree.add(tree.noise(z), zeros_beside(z))
    return tree.entrywise(lambda a, w: (a + mean) * jax.lax.rsqrt(size * w), noise, weights)


def probe(part: Part, columns: Tree, origin: Tree) -> tuple[Tree, jax.Array, Tree]:
    """The row scaling of Bx, the size of x that reaches the minimiser of h, and that minimiser."""
    h, B = part.h, part.B
    zero = zeros_beside(jax.eval_shape(B, origin) if jax.device_count() == 1 else B(origin))
    rows = equilibration.row_scaling(part, columns, origin)
    # A smooth loss, such as the logistic, may fall for ever. A piecewise quadratic one cannot.
    descends = not h.has_prox or has_varying_curvature(h, zero)
    centre = _descend(part, columns, origin, zero) if descends else _minimiser(h, zero)
    size = _size(centre, rows)
    gain = B.norm_bound() if tree.shapes((rows, columns)) == ((), ()) else None
    reached = jnp.ones_like(size)
    if part.acts_on_x and gain is None:
        gain = 1.0
    elif gain is None:
        # One step of the power method, from a direction that no operator but 0 sends to 0.
        toward = tree.scale(tree.ratio(1.0, size), centre)
        toward = tree.add_scaled(toward, 0.01, noise_beside(zero, rows))
        adjoint = tree.divide(tree.in_space(B.rmatvec(tree.scale(rows, toward)), origin), columns)
        adjoint_size = equilibration.norm(adjoint, columns)
        gain = tree.ratio(equilibration.norm(B(adjoint), rows), adjoint_size)
        reached = tree.ratio(adjoint_size, gain * equilibration.norm(toward, rows))
    gain = jnp.asarray(gain, size.dtype)
    rows = tree.divide(rows, jnp.where(gain > 0, gain, 1) ** 2)
    return rows, tree.ratio(size * reached, gain), centre


def _minimiser(h: Function, zero: Tree) -> Tree:
    """The prox of 0 moves out to a minimiser as its step grows, unless that step overflows."""
    if isinstance(h, Norm):
        return zero
    step = LARGE[tree.real_dtype(zero)]
    centre = h.prox(zero, step)
    if not h.traits.bounded_below:
        # A prox that still grows with its step, if only as its logarithm, has found no minimiser.
        settled = tree.norm(centre) <= 1.05 * tree.norm(h.prox(zero, step**0.9))
        centre = tree.select(settled & jnp.isfinite(tree.norm(centre)), centre, zero)
    elif not h.traits.indicator:
        centre = jax.tree.map(_farthest, centre, h.prox(zero, 1.0), h.prox(zero, step**2))
    if h.traits.finite or h.traits.entrywise:
        return centre
    # Rounding may move a point of a set, and must not pass for the size of the data.
    return tree.select(h(zero) - h(centre) == 0, zero, centre)


def _farthest(*points: jax.Array) -> jax.Array:
    """Entry by entry, the finite value of the largest magnitude."""
    return functools.reduce(lambda a, b: jnp.where(abs(b) > abs(a), b, a), tree.finite(points))


def nearest_edge(h: Function, rows: Tree, like: Tree) -> jax.Array:
    """The norm of a vector whose entries are all like the least bound of h's domain, or inf.

    A bound is an entry of a distant point's projection that stays when the point moves further out.
    """
    dtype = tree.real_dtype(like)
    distant = tree.scale(LARGE[dtype], noise_beside(like, jnp.ones((), dtype)))

    def least(a: jax.Array, b: jax.Array, weight: jax.Array) -> jax.Array:
        stays = jnp.abs(b - a) < jnp.abs(a) / 2
        return jnp.min(jnp.abs(a) * jnp.sqrt(weight), initial=jnp.inf, where=stays)

    def toward(side: jax.Array) -> jax.Array:
        points = (h.prox(tree.scale(factor * side, distant), 0.0) for factor in (1, 2))
        return functools.reduce(jnp.minimum, jax.tree.leaves(tree.entrywise(least, *points, rows)))

    return tree.size(like) ** 0.5 * jnp.min(jax.lax.map(toward, jnp.array([1, -1], dtype)))


def _descend(part: Part, columns: Tree, origin: Tree, zero: Tree) -> Tree:
    """About the least point of a smooth h along the image of x's steepest descent, or 0."""
    h, B = part.h, part.B
    slope = tree.finite(tree.in_space(B.rmatvec(h.grad(zero)), origin))
    # So that its square fits.
    slope = tree.scale(tree.ratio(1.0, tree.largest_magnitude(slope)), slope)
    down = tree.scale(
        tree.ratio(-1.0, equilibration.dual_norm(slope, columns)), tree.divide(slope, columns)
    )
    image, dtype = B(down), tree.real_dtype(origin)
    steepness = tree.inner(h.grad(zero), image)

    def is_steep(length: jax.Array) -> jax.Array:
        return tree.inner(h.grad(tree.scale(length, image)), image) < steepness / 2

    # Find the length at which the descent is half as steep, among lengths with a finite square.
    level, is_found = _turning_point(is_steep, jnp.finfo(dtype).maxexp // 2, steepness)
    half_way = tree.scale(jnp.exp2(level), image)
    # A very long descent may be one without curvature, which only rounding has ended. Then other
    # directions curve far more.
    across = tree.scale(tree.norm(half_way), noise_beside(zero, jnp.ones((), dtype)))
    turn = tree.ratio(*(tree.largest_magnitude(h.grad(z)) for z in (across, zero)))
    is_curved = (level < _LONG_DESCENT) | (turn < jnp.finfo(dtype).eps ** -0.75)
    return tree.select(is_curved & is_found & (steepness < 0), tree.scale(2.0, half_way), zero)


def _turning_point(
    holds: Callable[[jax.Array], jax.Array], top: int, like: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """log₂ of the number up to which a condition holds, and whether that is below `top`."""

    def bisect(level: jax.Array, halving: jax.Array) -> tuple[jax.Array, None]:
        return level + jnp.where(holds(jnp.exp2(level)), halving, -halving), None

    halvings = top / 2 ** jnp.arange(1, top.bit_length() + 4, dtype=like.dtype)
    level, _ = jax.lax.scan(bisect, 0 * like, halvings)
    return level, level < top - 1


def gradient_scale(
    part: Part, rows: Tree, centre: Tree, length: jax.Array, columns: Tree, origin: Tree
) -> jax.Array:
    """The gradient at 0 if there is one, or else the slope of h at `length` from its minimiser."""
    h = part.h
    if h.traits.indicator or holds_denoiser(h):
        return jnp.zeros_like(length)
    offset = tree.scale(length, noise_beside(centre, rows, mean=0.5))
    far = tree.add(centre, offset)
    if not (h.is_smooth or h.traits.bounded_below):
        # A function of unknown kind may grow exponentially, and `length` overstate its slope.
        rise = jnp.abs(h(zeros_beside(centre)) - h(centre))
        to_centre = tree.ratio(rise, equilibration.norm(centre, rows))
        return smallest_positive(_slope_of_prox(h, far, rows, length / 4), to_centre)
    slope = _slope_of_values(h, centre, far, rows)
    if not h.is_smooth:
        return slope
    at_zero = tree.in_space(part.B.rmatvec(h.grad(zeros_beside(centre))), origin)
    steepness = _size(at_zero, equilibration.reciprocal(columns))
    return jnp.where(tree.finite(steepness) > 0, steepness, slope)


def _slope_of_values(h: Function, near: Tree, far: Tree, rows: Tree) -> jax.Array:
    if not h.traits.finite:
        first, last = (h.prox(z, 1 / LARGE[tree.real_dtype(far)]) for z in (near, far))
        near, far = (
            tree.add_scaled(first, fraction, tree.sub(last, first)) for fraction in _INSIDE
        )
    return tree.ratio(jnp.abs(h(far) - h(near)), equilibration.norm(tree.sub(far, near), rows))


def _slope_of_prox(h: Function, z: Tree, rows: Tree, distance: jax.Array) -> jax.Array:
    """distance/t, for the step t with which the prox moves z so far within the domain, or else 0.

    Values will not do for a barrier, whose slope has no bound near the edge of its domain.
    """
    large = LARGE[distance.dtype]
    z = h.prox(z, 1 / large)
    unit = equilibration.reciprocal(equilibration.for_prox(rows, h.traits.entrywise))

    def is_short(step: jax.Array) -> jax.Array:
        return equilibration.norm(tree.sub(h.prox(z, tree.scale(step, unit)), z), rows) < distance

    level, is_found = _turning_point(is_short, int(2 * np.log2(large)), distance)
    return jnp.where(is_found, distance / jnp.exp2(level), 0)
