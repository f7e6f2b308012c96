"""Rough sizes of a problem, read from its data alone.

Each changes in step with a rescaling of x, of an operator or of the objective. They start the
default methods, and give the residual a scale where the solution itself has none.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality import units
from jaxsplit.functions.base import Function

# Steps of a prox that stand for 0 and for infinity. Their squares still fit in float32.
_TINY_STEP, HUGE_STEP = 1e-15, 1e15


class Scale(Node):
    """The sizes of one part h(Bx), in the problem's units.

    Attributes:
        rows: The units of Bx, in which B has a norm of about 1.
        length: The size of x that the part's data ask for, or 0 if it has none.
        force: The size of the part's gradient with respect to x, or 0 for a set.
    """

    rows: Tree
    length: jax.Array
    force: jax.Array


class Scales(Node):
    """The sizes of a problem.

    Attributes:
        columns: The units of x.
        parts: One `Scale` for each of `form.parts`.
        length: The largest of the parts' lengths; failing that, the size of the start, or 1.
        least_length: The least that is not 0; failing that, `length`.
        least_force: The least of the parts' forces that is not 0; failing that, 1.
    """

    columns: Tree
    parts: list[Scale]
    length: jax.Array
    least_length: jax.Array
    least_force: jax.Array

    @property
    def force(self) -> jax.Array:
        """The largest of the parts' forces; failing that, 1."""
        return functools.reduce(jnp.maximum, (part.force for part in self.parts), self.least_force)

    def of(self, form: Form) -> dict[Part, Scale]:
        """Each part's scale."""
        return dict(zip(form.parts, self.parts, strict=True))


def nearest_in_domain(h: Function, z: Tree) -> Tree:
    """The projection of z on the domain of h."""
    return z if h.traits.finite else h.prox(z, _TINY_STEP)


def nearest_minimiser(h: Function, z: Tree) -> Tree:
    """The projection of z on the set of minimisers of h."""
    return h.prox(z, HUGE_STEP)


def smallest_positive(*values: jax.Array) -> jax.Array:
    """The least value above 0, or 0 if there is none."""
    least = functools.reduce(jnp.minimum, (jnp.where(v > 0, v, jnp.inf) for v in values))
    return jnp.where(jnp.isfinite(least), least, 0)


def measure(form: Form, x: Tree) -> Scales:
    """Probe each part once. The start x matters only if the data set no scale."""
    origin = _zeros_beside(x)
    columns = units.column_units(form, origin)
    probes = [_probe(part, columns, origin) for part in form.parts]
    lengths = [_finite(length) for _, length, _ in probes]
    start = units.norm(x, columns)
    length = functools.reduce(jnp.maximum, lengths, jnp.zeros_like(start))
    length = jnp.where(length > 0, length, jnp.where(start > 0, start, 1))
    parts = [
        Scale(rows, own, _finite(_force(part, rows, centre, length, columns, origin)))
        for part, own, (rows, _, centre) in zip(form.parts, lengths, probes, strict=True)
    ]
    least_force = smallest_positive(0 * length, *(part.force for part in parts))
    least_force = jnp.where(least_force > 0, least_force, 1)
    return Scales(columns, parts, length, smallest_positive(length, *lengths), least_force)


def _finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _zeros_beside(z: Tree) -> Tree:
    """Zeros that are sharded like z. A probe that meets no data would be whole on each device."""
    if jax.device_count() == 1:
        return tree.zeros(z)
    return jax.tree.map(lambda a: 0 * jnp.nan_to_num(a), z)


def _noise_beside(z: Tree, weights: Tree, mean: float = 0.0) -> Tree:
    """Noise of about norm 1 that is sharded like z."""
    size = (1 + mean**2) * max(tree.size(z), 1)
    noise = tree.add(tree.noise(z), _zeros_beside(z))
    return tree.entrywise(lambda a, w: (a + mean) * jax.lax.rsqrt(size * w), noise, weights)


def _probe(part: Part, columns: Tree, origin: Tree) -> tuple[Tree, jax.Array, Tree]:
    """The units of Bx, the size of x that reaches the minimiser of h, and that minimiser."""
    h, B = part.h, part.B
    zero = _zeros_beside(jax.eval_shape(B, origin) if jax.device_count() == 1 else B(origin))
    rows = units.row_units(part, columns, origin)
    centre = _minimiser(h, zero) if h.has_prox else _descend(part, columns, origin, zero)
    size = units.norm(centre, rows)
    gain = B.norm_bound() if tree.shapes((rows, columns)) == ((), ()) else None
    reached = jnp.ones_like(size)
    if part.acts_on_x and gain is None:
        gain = 1.0
    elif gain is None:
        # One step of the power method, from a direction that no operator but 0 sends to 0.
        toward = tree.scale(tree.ratio(1.0, size), centre)
        toward = tree.add_scaled(toward, 0.01, _noise_beside(zero, rows))
        pulled = tree.divide(tree.in_space(B.rmatvec(tree.scale(rows, toward)), origin), columns)
        pull = units.norm(pulled, columns)
        gain = tree.ratio(units.norm(B(pulled), rows), pull)
        reached = tree.ratio(pull, gain * units.norm(toward, rows))
    gain = jnp.asarray(gain, size.dtype)
    rows = tree.divide(rows, jnp.where(gain > 0, gain, 1) ** 2)
    return rows, tree.ratio(size * reached, gain), centre


def _minimiser(h: Function, zero: Tree) -> Tree:
    centre = nearest_minimiser(h, zero)
    if h.traits.bounded_below:
        return centre
    # A prox that still grows with its step has found no minimiser.
    settled = tree.norm(centre) <= 2 * tree.norm(h.prox(zero, HUGE_STEP / 10))
    return tree.select(settled & jnp.isfinite(tree.norm(centre)), centre, zero)


def _descend(part: Part, columns: Tree, origin: Tree, zero: Tree) -> Tree:
    """About the least point of a smooth h along the image of x's steepest descent, or 0."""
    h, B = part.h, part.B
    slope = jax.tree.map(_finite, tree.in_space(B.rmatvec(h.grad(zero)), origin))
    down = tree.scale(
        tree.ratio(-1.0, units.dual_norm(slope, columns)), tree.divide(slope, columns)
    )
    image, dtype = B(down), tree.real_dtype(origin)
    steepness = tree.inner(h.grad(zero), image)

    def bisect(level: jax.Array, halving: jax.Array) -> tuple[jax.Array, None]:
        there = tree.inner(h.grad(tree.scale(jnp.exp2(level), image)), image)
        return level + jnp.where(there < steepness / 2, halving, -halving), None

    # Find, on a logarithmic scale from 2⁻⁶⁴ to 2⁶⁴, where the descent is half as steep.
    level, _ = jax.lax.scan(bisect, 0 * steepness, 32 / 2 ** jnp.arange(10, dtype=dtype))
    return tree.scale(jnp.where((level < 45) & (steepness < 0), 2 * jnp.exp2(level), 0), image)


def _force(
    part: Part, rows: Tree, centre: Tree, length: jax.Array, columns: Tree, origin: Tree
) -> jax.Array:
    """The gradient at 0 if there is one, or else the slope of h at `length` from its minimiser."""
    h = part.h
    if h.traits.indicator:
        return jnp.zeros_like(length)
    offset = tree.scale(length, _noise_beside(centre, rows, mean=0.5))
    near, far = (nearest_in_domain(h, z) for z in (centre, tree.add(centre, offset)))
    if not h.traits.finite:  # Stay clear of the domain's edge, where h may be infinite.
        far = tree.scale(0.5, tree.add(near, far))
    slope = tree.ratio(jnp.abs(h(far) - h(near)), units.norm(tree.sub(far, near), rows))
    if not h.is_smooth:
        return slope
    at_zero = tree.in_space(part.B.rmatvec(h.grad(_zeros_beside(centre))), origin)
    steepness = units.dual_norm(at_zero, columns)
    return jnp.where(steepness > 0, steepness, slope)
