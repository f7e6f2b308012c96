"""Rough sizes of a problem, read from its data alone.

Each changes in step with a rescaling of x, of an operator or of the objective. They start the
default methods, and give the residual a scale where the solution itself has none.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality import probes, units
from jaxsplit._optimality.probes import smallest_positive
from jaxsplit.functions.base import Function

HUGE_STEP = 1e15
"""A prox's step stands for infinity at this multiple of a part's own, and for 0 at its inverse."""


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
        length: The largest of the parts' lengths; failing that, the size of the start or 1, or
            the bound of a set if that is less.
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

    def nearest_in_domain(self, h: Function, scale: Scale, z: Tree) -> Tree:
        """The projection of z on the domain of h."""
        return z if h.traits.finite else h.prox(z, self._step(h, scale, 1 / HUGE_STEP))

    def nearest_minimiser(self, h: Function, scale: Scale, z: Tree, length: jax.Array) -> Tree:
        """The projection of z = Bx on the set of minimisers of h, for an x of this length."""
        # A prox with the step t brings h within length²/2t of its minimum.
        multiple = HUGE_STEP * jnp.maximum(length / self.length, 1) ** 2
        return h.prox(z, self._step(h, scale, multiple))

    def nearby_change(self, part: Part, scale: Scale, z: Tree, length: jax.Array) -> jax.Array:
        """How much a smooth h changes when Bx moves by about a tenth, toward 0 and sideways."""
        sideways = tree.scale(
            jnp.maximum(length, self.least_length), probes.noise_beside(z, scale.rows)
        )
        return jnp.abs(part.h(tree.add_scaled(z, 0.1, tree.sub(sideways, z))) - part.h(z))

    def _step(self, h: Function, scale: Scale, multiple: Scalar) -> Tree:
        """A multiple of the step with which the part's force moves x by `length`."""
        if h.traits.indicator:
            return 1.0
        own = self.length / jnp.maximum(scale.force, self.least_force)
        rows = units.for_prox(scale.rows, h.traits.entrywise)
        return jax.tree.map(lambda weight: multiple * (own / weight), rows)


def measure(form: Form, x: Tree) -> Scales:
    """Probe each part once. The start x matters only if the data set no scale."""
    origin = probes.zeros_beside(x)
    columns = units.column_units(form, origin)
    found = [probes.probe(part, columns, origin) for part in form.parts]
    lengths = [jnp.where(jnp.isnan(length), 0, length) for _, length, _ in found]
    start = units.norm(x, columns)
    fallback = jnp.where(start > 0, start, 1)
    if not all(part.h.traits.bounded_below for part in form.parts):
        # Then x may move although no part asks it to, but within a small set it stays small.
        pairs = zip(form.parts, found, strict=True)
        edges = [
            probes.nearest_edge(p.h, rows, z) for p, (rows, _, z) in pairs if p.h.traits.indicator
        ]
        fallback = smallest_positive(fallback, *edges)
    length = functools.reduce(jnp.maximum, lengths, jnp.zeros_like(start))
    length = jnp.where(length > 0, length, fallback)
    parts = [
        Scale(rows, own, tree.finite(probes.force(part, rows, centre, length, columns, origin)))
        for part, own, (rows, _, centre) in zip(form.parts, lengths, found, strict=True)
    ]
    least_force = smallest_positive(0 * length, *(part.force for part in parts))
    least_force = jnp.where(least_force > 0, least_force, 1)
    return Scales(columns, parts, length, smallest_positive(length, *lengths), least_force)
