"""The relative optimality residual, which means the same for every method.

docs/stopping.md states the rule, with the names used here. All norms are in the problem's units.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part, is_linear
from jaxsplit._form.standard import Form
from jaxsplit._optimality import equilibration
from jaxsplit._optimality.equilibration import dual_norm, norm
from jaxsplit._optimality.probes import has_varying_curvature
from jaxsplit._optimality.scales import Scale, Scales
from jaxsplit.operators.base import Identity

FLOOR = 1e-3
"""Where x or the gradients vanish at the solution, this fraction of the data's scale stands in."""
WORST_CASE = 0.05
"""The weight of a bound b that is reached only in the worst case. In the residual it counts as
b²/WORST_CASE where that is less, which at either default `tol` keeps b below 1e-3."""
ROUNDING = 4
"""The rounding error of an iterate, in units of the machine epsilon."""


class Errors(NamedTuple):
    """How far a point is from optimal. The first three are NaN if anything is not finite.

    Attributes:
        residual: What is compared with `tol`.
        accuracy: A bound on the objective's error and each row's violation, at full weight.
        roundings: The largest error in a condition, as a multiple of what rounding would leave.
        primal: The ratio in the residual that tests x for stationarity.
        dual: The largest of those that test the duals.
        violation: The largest distance of any Bx from its set, relative to ‖x‖.
        gap: A bound on the objective's error, in its own units.
        size: X, the norm of x or its floor.
    """

    residual: jax.Array
    accuracy: jax.Array
    roundings: jax.Array
    primal: jax.Array
    dual: jax.Array
    violation: jax.Array
    gap: jax.Array
    size: jax.Array

    @staticmethod
    def unknown(like: jax.Array) -> "Errors":
        """Those of a test that was not made."""
        return Errors._make(jnp.full_like(like, jnp.inf) for _ in Errors._fields)


class _Test(NamedTuple):
    """The test of y ∈ ∂h(z) by p = prox(z + step·y), at which v = y + (z − p)/step is exact."""

    primal: jax.Array  # ‖z − p‖
    dual: jax.Array  # ‖v − y‖
    gap: jax.Array  # |h(z) − h(p) − ⟨v, z − p⟩|
    value: jax.Array  # h(z)


class Candidate(NamedTuple):
    """A point to be tested: x, the duals of the form's blocks, and Bx for each part."""

    x: Tree
    duals: list[Tree]
    images: dict[Part, Tree]

    @staticmethod
    def of(form: Form, x: Tree, duals: list[Tree]) -> "Candidate":
        """Apply the operators, once for all tests."""
        # Without the barrier, XLA also stores the pieces from which an image is put together.
        images = {part: jax.lax.optimization_barrier(part.B(x)) for part in form.parts}
        return Candidate(x, duals, images)


class _Sizes(NamedTuple):
    """X, G and their roundings in docs/stopping.md."""

    x: jax.Array
    gradient: jax.Array
    x_rounding: jax.Array
    gradient_rounding: jax.Array

    @property
    def step(self) -> jax.Array:
        return self.x / self.gradient


def errors(form: Form, scales: Scales, candidate: Candidate, eps: float) -> Errors:
    """Measure a candidate. `eps` is the precision of its x."""
    sizes, down = _sizes(form, scales, candidate, eps)
    tests, roundings = _conditions(form, scales, candidate, sizes, down, eps)
    moves = [jnp.maximum(test.primal, sizes.step * test.dual) for test in tests]
    of_x, *of_blocks = ((move - r) / sizes.x for move, r in zip(moves, roundings, strict=True))
    of_duals = _largest([0 * of_x, *of_blocks])
    whole, worst_row = _violations(form, scales, candidate, sizes.x, eps)
    violation = jnp.maximum(whole, WORST_CASE * worst_row)

    # The objective's error is at most the gaps, plus the gradient that is left times ‖x − x*‖.
    # A block's gap is that of v in place of y, which leaves a gradient of up to ‖v − y‖ more.
    gaps = tests[0].gap, sum(test.gap for test in tests[1:])
    bounds = tests[0].dual * sizes.x, of_duals * sizes.gradient * sizes.x
    objective = _objective_size(form, scales, candidate, tests, sizes.x)
    gap, dual_gap, bound, dual_bound = (
        tree.ratio(a, objective, jnp.where(a == 0, 0, jnp.inf))
        for a in (sum(gaps), gaps[1], sum(bounds), bounds[1])
    )
    dual = _largest([of_duals, dual_gap + _discounted(dual_bound), violation])
    residual = _largest([of_x, of_duals, gap + _discounted(bound), violation])
    # That bound needs each y to be right, and x to be near a solution.
    accuracy = _largest([gap + bound, of_duals, jnp.maximum(of_x, 0) ** 2])
    if _has_minimum(form):
        misfit = _misfit(
            form, scales, candidate, sizes.x, violation, jnp.maximum(residual, accuracy), eps
        )
        # A prox may overflow at so long a step.
        residual, accuracy = (jnp.where(misfit < a, misfit, a) for a in (residual, accuracy))

    lost = underflow(scales, candidate) - eps
    residual, accuracy = jnp.maximum(residual, lost), _largest([accuracy, whole, worst_row, lost])
    in_roundings = _largest(move / r for move, r in zip(moves, roundings, strict=True))
    finite = jnp.isfinite(
        scales.primal + sizes.x + sizes.gradient + sum(gaps) + bounds[0] + objective
    )
    judged = (jnp.where(finite, a, jnp.nan) for a in (residual, accuracy, in_roundings))
    return Errors._make([*judged, of_x, dual, whole, sum(gaps) + sum(bounds), sizes.x])


def _sizes(form: Form, scales: Scales, candidate: Candidate, eps: float) -> tuple[_Sizes, Tree]:
    """The sizes, and −∇f(x) − ΣBᵢ*yᵢ."""
    (x, duals, images), scale, columns = candidate, scales.of(form), scales.columns
    slopes = {part: part.h.grad(images[part]) for part in form.smooth}
    slopes.update(zip(form.blocks, duals, strict=True))
    gradients = [tree.in_space(part.B.rmatvec(y), x) for part, y in slopes.items()]
    of_duals = sum(dual_norm(y, scale[part].rows) for part, y in slopes.items())
    of_x = jnp.maximum(norm(x, columns), FLOOR * scales.least_primal)
    least = FLOOR * jnp.maximum(scales.least_gradient, of_duals)
    of_gradients = _largest([least, *(dual_norm(each, columns) for each in gradients)])
    # Rounding x moves the gradient of a smooth part by about its curvature.
    curved = (part for part in slopes if part.h.is_smooth and not is_linear(part.h, images[part]))
    curvature = sum(scale[part].gradient for part in curved) / scales.primal
    x_rounding = ROUNDING * eps * of_x
    sizes = _Sizes(
        of_x, of_gradients, x_rounding, ROUNDING * eps * of_duals + curvature * x_rounding
    )
    return sizes, tree.scale(
        -1.0, functools.reduce(tree.add, gradients)
    ) if gradients else tree.zeros(x)


def _conditions(
    form: Form, scales: Scales, candidate: Candidate, sizes: _Sizes, down: Tree, eps: float
) -> tuple[list[_Test], list[jax.Array]]:
    """The test of x and those of the blocks, and how much of each move rounding explains."""
    (x, duals, images), primal, step = candidate, form.primal, sizes.step

    def prox(v: Tree, steps: Tree) -> Tree:
        """The prox, but an entry that it moves only by rounding keeps its value in x.

        Where the objective is nearly 0, the gap from such a move would never pass the test.
        """
        return jax.tree.map(_kept_within_rounding, x, primal.prox(v, steps))

    # In a call of its own, a test frees its arrays when it ends. XLA would hold all tests' at once.
    of_x = functools.partial(_test, prox, primal.parts, primal.entrywise)
    tests = [computed_once(of_x, x, down, step, scales.columns)]
    roundings = [sizes.x_rounding + step * sizes.gradient_rounding]
    for block, y in zip(form.blocks, duals, strict=True):
        rows, alone = scales.of(form)[block].rows, [Part(block.h, Identity())]
        of_block = functools.partial(_test, block.h.prox, alone, block.h.traits.entrywise)
        tests.append(computed_once(of_block, images[block], y, step, rows))
        roundings.append(sizes.x_rounding + step * ROUNDING * eps * dual_norm(y, rows))
    return tests, roundings


def _kept_within_rounding(old: jax.Array, new: jax.Array) -> jax.Array:
    is_same = jnp.abs(new - old) <= ROUNDING * jnp.finfo(old.dtype).eps * jnp.abs(old)
    return jnp.where(is_same, old, new)


def _has_minimum(form: Form) -> bool:
    return all(part.h.has_prox and part.h.traits.bounded_below for part in form.parts)


def _objective_size(
    form: Form, scales: Scales, candidate: Candidate, tests: list[_Test], size: jax.Array
) -> jax.Array:
    """Σ|hᵢ|. If that may be negative, 0 is no special value, and the data's own size is added."""
    images = candidate.images
    values = [*(test.value for test in tests), *(p.h(images[p]) for p in form.smooth)]
    total = sum(map(jnp.abs, values), 0 * size)
    if _has_minimum(form):
        return total
    least = FLOOR * scales.least_gradient * scales.least_primal
    # Those are sizes at 0, where an exponential may be any number of times steeper than at x.
    changes = [
        scales.nearby_change(part, scale, images[part], size)
        for part, scale in scales.of(form).items()
        if has_varying_curvature(part.h, images[part])
    ]
    return total + (jnp.fmin(least, sum(changes)) if changes else least)


def _misfit(
    form: Form,
    scales: Scales,
    candidate: Candidate,
    size: jax.Array,
    violation: jax.Array,
    to_beat: jax.Array,
    eps: float,
) -> jax.Array:
    """How far x is from minimising every part by itself, which would be optimal with y = 0."""

    def of(part: Part) -> jax.Array:
        """A fit is exact only far below `tol`."""
        h, z, scale = part.h, candidate.images[part], scales.of(form)[part]
        distance = norm(tree.sub(z, scales.nearest_minimiser(h, scale, z, size)), scale.rows) / size
        return distance if h.traits.indicator else (distance - ROUNDING * eps) / FLOOR

    # One part nearly always rules that out, and spares the others' proxes.
    first, *others = sorted(form.parts, key=lambda part: part.h.traits.indicator)
    least = jnp.maximum(violation, of(first))
    return control.cond(
        batch_max(least < to_beat), lambda: _largest([least, *map(of, others)]), lambda: least
    )


def underflow(scales: Scales, candidate: Candidate) -> jax.Array:
    """The fraction of the data's size that a norm may miss, because small squares round to 0."""
    entries = tree.size([candidate.x, *candidate.images.values()])
    missed = (entries * float(jnp.finfo(scales.primal.dtype).tiny)) ** 0.5
    return missed / jnp.minimum(scales.primal, scales.gradient)


def _discounted(bound: jax.Array) -> jax.Array:
    return jnp.minimum(WORST_CASE * bound, bound**2 / WORST_CASE)


def _largest(values: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.maximum, values)


def _test(
    prox: Callable[[Tree, Tree], Tree],
    parts: list[Part],
    entrywise: bool,
    z: Tree,
    y: Tree,
    step: jax.Array,
    weights: Tree,
) -> _Test:
    """Test y ∈ ∂h(z), where h is the sum of the parts."""
    steps = jax.tree.map(lambda w: step / w, equilibration.for_prox(weights, entrywise))
    point = prox(tree.add_scaled(z, steps, y), steps)
    # Without a function, z + step·y would round the move away.
    move = tree.sub(z, point) if parts else tree.scale(steps, tree.scale(-1.0, y))
    primal = norm(move, weights)
    # ‖v − y‖ and ⟨v − y, z − p⟩.
    if entrywise or tree.shapes(weights) == ():
        dual, along = primal / step, primal**2 / step
    else:
        dual, along = dual_norm(move, weights) / steps, tree.inner(move, move) / steps
    rise = value = jnp.zeros_like(step)
    for part in (part for part in parts if not part.h.traits.indicator):
        here, there = part.h(part.B(z)), part.h(part.B(point))
        if not part.h.traits.finite:  # Either point may lie a rounding error outside the domain.
            there = jnp.where(jnp.isinf(there), jnp.where(jnp.isinf(here), 0, here), there)
        # An infinite weight is a constraint as well.
        here = jnp.where(jnp.isinf(here), there, here)
        rise, value = rise + (here - there), value + jnp.abs(here)
    return _Test(primal, dual, jnp.abs(rise - tree.inner(y, move) - along), value)


def _violations(
    form: Form, scales: Scales, candidate: Candidate, size: jax.Array, eps: float
) -> tuple[jax.Array, jax.Array]:
    """How far any Bx is from the domain of its h: as a whole, and in the worst row."""
    each = [_violation(b, scales, scales.of(form)[b], candidate, size, eps) for b in form.blocks]
    return _largest([0 * size, *(a for a, _ in each)]), _largest([0 * size, *(b for _, b in each)])


def _violation(
    block: Part, scales: Scales, scale: Scale, candidate: Candidate, length: jax.Array, eps: float
) -> tuple[Any, Any]:
    if block.h.traits.finite:
        return 0.0, 0.0
    x, z = candidate.x, candidate.images[block]
    excess, rows = tree.sub(z, scales.nearest_in_domain(block.h, scale, z)), scale.rows
    whole = norm(excess, rows) / length
    magnitudes = None if block.is_even and tree.shapes(rows) == () else block.B.magnitudes(1)
    if magnitudes is None:
        return whole, 0.0
    # A row whose terms all vanish is compared with a small fraction of a typical row. Only if h
    # couples its entries does the rounding of x reach such a row.
    precision = jnp.finfo(length.dtype).eps if block.h.traits.entrywise else eps
    least = precision ** (1 / 3) * length / tree.size(x) ** 0.5
    ratios = tree.entrywise(
        lambda e, size, w: jnp.max(jnp.abs(e) / (size.real + least * w**-0.5), initial=0),
        *(excess, magnitudes(jax.tree.map(jnp.abs, x)), rows),
    )
    return whole, _largest(jax.tree.leaves(ratios))
