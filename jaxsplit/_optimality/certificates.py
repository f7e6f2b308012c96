"""Evidence that a problem has no solution. All norms are the equilibrated ones."""

import functools

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.tree import Tree
from jaxsplit._form.cones import conic_pieces
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality import equilibration
from jaxsplit._optimality.equilibration import dual_norm, norm
from jaxsplit._optimality.probes import LARGE
from jaxsplit._optimality.residual import Candidate, underflow
from jaxsplit._optimality.scales import Scales
from jaxsplit._optimality.stopping import RUNNING, accurate
from jaxsplit.functions.penalties import Norm
from jaxsplit.solution import Status

# The error of a prox that goes through a logarithm, in machine epsilons.
_PROX_ROUNDING = 100
# A minimiser is taken not to exist if it lies beyond this multiple of the size of x.
_HORIZON = 100


def claim(form: Form, scales: Scales, candidate: Candidate, before: Tree, eps: float) -> jax.Array:
    """The status for which there is evidence, or `RUNNING`. `before` is an earlier x."""
    evidence = {
        Status.STALLED: underflow(scales, candidate) > accurate(eps),
        Status.INFEASIBLE: is_infeasible(form, scales, candidate, eps),
        Status.UNBOUNDED: is_unbounded(form, scales, before, candidate.x),
    }
    status = jnp.int32(RUNNING)
    for claimed, holds in reversed(evidence.items()):
        status = jnp.where(holds, claimed.value, status)
    return status


def reach(x: Tree) -> float:
    """How many times the size of the data a certificate must rule out: 1e7, or 8e3 in float32."""
    return min(1e7, 1e-3 / float(jnp.finfo(tree.real_dtype(x)).eps))


def is_infeasible(form: Form, scales: Scales, candidate: Candidate, eps: float) -> jax.Array:
    """Whether the duals prove that no point within `reach` meets the constraints.

    When constraints conflict, y grows along a Farkas direction. Projecting far out along it gives
    a supporting half-space of each domain. Their sum is a half-space that holds every feasible
    point, so its distance from x bounds theirs. `eps` is the precision of the data.
    """
    (x, duals, images), scale = candidate, scales.of(form)
    constraints = [(b, y) for b, y in zip(form.blocks, duals, strict=True) if not b.h.traits.finite]
    if not constraints:
        return jnp.asarray(False)
    length = jnp.maximum(norm(x, scales.columns), scales.primal)
    size = sum(dual_norm(y, scale[block].rows) for block, y in constraints)
    # Far enough to leave x behind, and near enough to keep the digits of the projection.
    precision = jnp.finfo(length.dtype).eps
    far = tree.ratio(length, size) * precision**-0.6

    def support(part: Part, direction: Tree) -> tuple[Tree, jax.Array, jax.Array]:
        """The normal in the space of x, the excess of x, and the size of the terms in that."""
        weights = equilibration.for_prox(scale[part].rows, part.h.traits.entrywise)
        steps, z = jax.tree.map(lambda w: far / w, weights), images[part]
        outside = tree.add_scaled(z, steps, direction)
        point = scales.nearest_in_domain(part.h, scale[part], outside)
        normal = tree.entrywise(tree.ratio, tree.sub(outside, point), steps)
        terms = jax.tree.map(
            lambda n, a, p: jnp.abs(n) * (jnp.abs(a) + jnp.abs(p)), normal, z, point
        )
        adjoint = tree.in_space(part.B.rmatvec(normal), x)
        # Where the direction points inward, the normal is only the rounding of a distant point.
        offset = tree.sub(z, point)
        noise = _PROX_ROUNDING * precision * tree.inner(*jax.tree.map(jnp.abs, (direction, offset)))
        return adjoint, tree.inner(normal, offset) - noise, tree.total(terms)

    normal, excess, terms = functools.reduce(tree.add, (support(*each) for each in constraints))
    g = form.primal.g
    if g is not None and not g.h.traits.finite:
        normal, excess, terms = tree.add(
            (normal, excess, terms), support(g, tree.scale(-1.0, normal))
        )
    beyond = excess > reach(x) * length * dual_norm(normal, scales.columns)
    # Rounding the data must not be the cause, nor rounding in the projections.
    return beyond & (excess > eps**0.75 * terms + length * size / reach(x) ** 1.25)


def is_unbounded(form: Form, scales: Scales, before: Tree, x: Tree) -> jax.Array:
    """Whether the objective falls linearly along a ray that no duals within `reach` could stop.

    The ray runs on from `before` through x, or from 0 through x once that has left the data behind.
    """
    if all(part.h.traits.bounded_below for part in form.parts):
        return jnp.asarray(False)
    eps, size = jnp.finfo(scales.primal.dtype).eps, norm(x, scales.columns)
    far, move = scales.primal * eps**-0.75, tree.sub(x, before)
    ahead = x, tree.scale(tree.ratio(far, norm(move, scales.columns)), move)
    outward = tree.zeros(x), tree.scale(jnp.maximum(tree.ratio(far, size), 1), x)
    # Rounding in a quadratic can give a slope this large. A smaller one counts once x follows it.
    slope = eps**0.25 * scales.least_gradient
    is_far = size > far
    slope = jnp.where(is_far, jnp.minimum(slope, eps**0.75 * scales.gradient), slope)
    tries_both = (size > scales.primal * eps**-0.25) & ~is_far

    def try_ray(index: jax.Array, found: jax.Array) -> jax.Array:
        origin, ray = tree.select((index == 1) | is_far, outward, ahead)
        counts = (index == 0) | tries_both
        return found | (counts & _falls_along(form, scales, origin, ray, slope))

    rays = 1 + batch_max(tries_both).astype(jnp.int32)
    return control.fori_loop(0, rays, try_ray, jnp.zeros_like(is_far))


def _falls_along(
    form: Form, scales: Scales, origin: Tree, ray: Tree, slope: jax.Array
) -> jax.Array:
    """Whether the objective falls linearly, by at least this slope, and no set ends the ray."""
    length = norm(ray, scales.columns)

    def walk(fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, distance = _values(form, scales, tree.add_scaled(origin, fraction, ray))
        return jnp.sum(values), distance

    # Rounding limits how far the objective can be followed, but a set may end at any distance.
    beyond = jnp.maximum(tree.ratio(LARGE[length.dtype], length), 1)
    fractions = jnp.append(jnp.array([0, 0.5, 1], length.dtype), beyond)
    (start, half, end, _), distances = jax.lax.map(walk, fractions)
    distance = jnp.maximum(distances[2], distances[3] / beyond)
    first, second = start - half, half - end
    steep = first > slope * length
    straight = second > 0.99 * first
    return steep & straight & (first + second > reach(ray) * scales.gradient * distance)


def may_recede(form: Form, x: Tree) -> bool:
    """Whether the objective may have an infimum that it never reaches."""
    return any(_is_curved(part, x) for part in form.parts)


def recedes(form: Form, scales: Scales, before: Tree, x: Tree, eps: float) -> jax.Array:
    """Whether the objective never rises along a ray from x, yet is not flat along that line.

    The ray runs on from `before`, or from 0.
    """
    far = _HORIZON * jnp.maximum(norm(x, scales.columns), scales.typical_primal)
    is_curved = jnp.array([_is_curved(part, x) for part in form.parts])

    def walk(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """At x, and then ahead and behind on each of the two lines."""
        ray = tree.select(index < 3, tree.sub(x, before), x)
        step = jnp.sign(index) * (2 * (index % 2) - 1) * tree.ratio(far, norm(ray, scales.columns))
        return _values(form, scales, tree.add_scaled(x, step, ray))

    values, distances = jax.lax.map(walk, jnp.arange(5, dtype=far.dtype))
    size, rises = jnp.sum(jnp.abs(values[0])), values[1:] - values[0]
    ahead = (jnp.sum(rises[::2], 1) <= accurate(eps) * size) & (
        distances[1::2] <= accurate(eps) * far
    )
    return jnp.any(ahead & (jnp.sum(rises[1::2], 1, where=is_curved) > size))


def _is_curved(part: Part, x: Tree) -> bool:
    """Whether it is not known to be a set, a norm or piecewise quadratic."""
    h = part.h
    is_known = h.traits.indicator or h.traits.quadratic or isinstance(h, Norm)
    return not (is_known or conic_pieces(h, jax.eval_shape(part.B, x)))


def _values(form: Form, scales: Scales, x: Tree) -> tuple[jax.Array, jax.Array]:
    """Each part's value at the nearest point of its domain, and the distance to those points."""
    values, distance = [], jnp.zeros_like(scales.primal)
    for part, scale in scales.of(form).items():
        z = part.B(x)
        inside = scales.nearest_in_domain(part.h, scale, z)
        values.append(0 * scales.primal if part.h.traits.indicator else part.h(inside))
        distance += norm(tree.sub(z, inside), scale.rows)
    return jnp.stack(values), distance
