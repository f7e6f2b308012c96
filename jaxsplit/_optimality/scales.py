"""Rough sizes of a problem, read from its data alone.

Each changes in step with a rescaling of x, of an operator or of the objective. They start the
default methods, and give the residual a size where the solution itself has none.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.parts import HUGE_STEP, Part, quadratic_piece
from jaxsplit._form.standard import Form
from jaxsplit._optimality import equilibration, probes
from jaxsplit._optimality.probes import smallest_positive
from jaxsplit.functions.base import Function
from jaxsplit.functions.penalties import Norm


class Scale(Node):
    """The sizes of one part h(Bx), in the equilibrated norms.

    Attributes:
        rows: The row scaling of Bx, under which B has a norm of about 1.
        primal: The size of x that the part's data ask for, or 0 if it has none.
        gradient: The size of the part's gradient with respect to x, or 0 for a set.
    """

    rows: Tree
    primal: jax.Array
    gradient: jax.Array


class Scales(Node):
    """The sizes of a problem.

    Attributes:
        columns: The column scaling of x.
        parts: One `Scale` for each of `form.parts`.
        primal: The largest of the parts' primal scales; failing that, the size of the start or 1,
            or the nearest bound if that is less, or if all parts are sets and barriers.
        least_primal: The least that is not 0; failing that, the start's size, 1 or a smaller bound.
        least_gradient: The least of the parts' gradient scales that is not 0; failing that, 1.
        typical_primal: The size that x would have if every datum were like the small ones.
        typical_gradient: The same for a gradient.
    """

    columns: Tree
    parts: list[Scale]
    primal: jax.Array
    least_primal: jax.Array
    least_gradient: jax.Array
    typical_primal: jax.Array
    typical_gradient: jax.Array

    @property
    def gradient(self) -> jax.Array:
        """The largest of the parts' gradient scales; failing that, 1."""
        return functools.reduce(
            jnp.maximum, (part.gradient for part in self.parts), self.least_gradient
        )

    def of(self, form: Form) -> dict[Part, Scale]:
        """Each part's scale."""
        return dict(zip(form.parts, self.parts, strict=True))

    def nearest_in_domain(self, h: Function, scale: Scale, z: Tree) -> Tree:
        """The projection of z on the domain of h."""
        return z if h.traits.finite else h.prox(z, self._step(h, scale, 1 / HUGE_STEP))

    def nearest_minimiser(self, h: Function, scale: Scale, z: Tree, length: jax.Array) -> Tree:
        """The projection of z = Bx on the set of minimisers of h, for an x of this length."""
        # A prox with the step t brings h within length²/2t of its minimum.
        multiple = HUGE_STEP * jnp.maximum(length / self.primal, 1) ** 2
        return h.prox(z, self._step(h, scale, multiple))

    def nearby_change(self, part: Part, scale: Scale, z: Tree, length: jax.Array) -> jax.Array:
        """How much a smooth h changes when Bx moves by about a tenth, toward 0 and sideways."""
        sideways = tree.scale(
            jnp.maximum(length, self.least_primal), probes.noise_beside(z, scale.rows)
        )
        return jnp.abs(part.h(tree.add_scaled(z, 0.1, tree.sub(sideways, z))) - part.h(z))

    def _step(self, h: Function, scale: Scale, multiple: Scalar) -> Tree:
        """A multiple of the step with which the part's gradient moves x by its scale."""
        if h.traits.indicator:
            return 1.0
        own = self.primal / jnp.maximum(scale.gradient, self.least_gradient)
        rows = equilibration.for_prox(scale.rows, h.traits.entrywise)
        return jax.tree.map(lambda weight: multiple * (own / weight), rows)


def measure(form: Form, x: Tree) -> Scales:
    """Probe each part once. The start x matters only if the data set no scale."""
    origin = probes.zeros_beside(x)
    columns = equilibration.column_scaling(form, origin)
    found = [probes.probe(part, columns, origin) for part in form.parts]
    lengths = [jnp.where(jnp.isnan(length), 0, length) for _, length, _ in found]
    of_data = functools.reduce(jnp.maximum, lengths, jnp.zeros((), tree.real_dtype(x)))
    guesses = _without_data(form, found, equilibration.norm(x, columns))
    cautious, length = (jnp.where(of_data > 0, of_data, guess) for guess in guesses)
    parts = [
        Scale(
            rows,
            own,
            tree.finite(probes.gradient_scale(part, rows, centre, length, columns, origin)),
        )
        for part, own, (rows, _, centre) in zip(form.parts, lengths, found, strict=True)
    ]
    least_gradient = smallest_positive(0 * length, *(part.gradient for part in parts))
    least_gradient = jnp.where(least_gradient > 0, least_gradient, 1)
    least_primal = smallest_positive(cautious, *lengths)
    typical = _typical(form, parts, [centre for *_, centre in found], cautious, least_gradient)
    return Scales(columns, parts, length, least_primal, least_gradient, *typical)


def _without_data(
    form: Form, found: list[tuple[Tree, jax.Array, Tree]], start: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Two guesses at the size of x: a cautious one for the stopping rule, and one for the steps."""
    guess = jnp.where(start > 0, start, 1)
    if all(part.h.traits.bounded_below for part in form.parts):
        return guess, guess
    each = [(part.h, rows, z) for part, (rows, _, z) in zip(form.parts, found, strict=True)]
    others = [(h, rows, z) for h, rows, z in each if not h.traits.indicator]
    # A part with no minimum pushes x outward, but a set with small bounds keeps x small.
    edges = [probes.nearest_edge(h, rows, z) for h, rows, z in each if h.traits.indicator]
    guess = smallest_positive(guess, *edges)
    if any(h.traits.finite for h, _, _ in others):
        return guess, guess
    # If every other part is a barrier, x grows until it nears a bound, however large that is.
    edge = smallest_positive(*edges, *(probes.nearest_edge(*other) for other in others))
    are_barriers = jnp.isinf(jnp.stack([h(z) for h, _, z in others])).all()
    return smallest_positive(guess, edge), jnp.where(are_barriers, jnp.maximum(guess, edge), guess)


def _typical(
    form: Form, scales: list[Scale], centres: list[Tree], length: jax.Array, gradient: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The typical sizes of x and of a gradient, which no outlier and no larger block raises."""
    of_data, of_sets, of_kinks, of_smooth, curvatures = ([0 * length] for _ in range(5))
    for part, scale, centre in zip(form.parts, scales, centres, strict=True):
        h = part.h
        if not isinstance(h, Norm):
            size = jnp.minimum(scale.primal, probes.typical_norm(centre, scale.rows))
            if h.traits.indicator:
                of_sets.append(jnp.maximum(size, probes.ROUNDED_ZERO * scale.primal))
            else:
                of_data.append(size)
        if h.traits.finite:
            slopes = probes.slopes(h, centre, scale.rows, scale.gradient)
            size = probes.typical_norm(slopes, equilibration.reciprocal(scale.rows))
            size = jnp.minimum(scale.gradient, size)
            (of_smooth if h.is_smooth else of_kinks).append(size)
        if h.traits.quadratic or (h.is_smooth and quadratic_piece(h, centre)):
            curvatures.append(tree.ratio(scale.gradient, scale.primal))

    def first_known(*groups: list[jax.Array]) -> jax.Array:
        leasts = [smallest_positive(*group) for group in groups]
        return functools.reduce(lambda a, b: jnp.where(a > 0, a, b), leasts)

    # Data that a penalty would shrink to 0, such as the tails of a blur, set no size.
    shrunk = tree.ratio(smallest_positive(*of_kinks), functools.reduce(jnp.maximum, curvatures))
    primal = jnp.maximum(first_known(of_data, of_sets, [length]), jnp.minimum(shrunk, length))
    return primal, first_known(of_kinks, of_smooth, [gradient])
