"""The second test of a point, which judges each row and each unknown against its own size.

The residual divides by one norm of x and one of the gradients, so a large entry loosens it for all
the others. This is a componentwise backward error instead, with the sizes |B||x| and |B|ᵀ|y| taken
from products with random signs. docs/stopping.md gives its formulas.

References:
    W. Oettli and W. Prager, Compatibility of approximate solution of linear equations with given
    error bounds for coefficients and right-hand sides, Numerische Mathematik 6 (1964), 405–409.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality.equilibration import dual_norm, for_prox, norm, reciprocal
from jaxsplit._optimality.probes import zeros_beside
from jaxsplit._optimality.residual import ROUNDING, Candidate, Errors
from jaxsplit._optimality.scales import Scale, Scales

# The weight of this error in the residual. Small entries are many, and cannot be as accurate.
_WEIGHT = 0.1
# An error e below this counts as e²/_SQUARED. So e must reach 4e-4 at a `tol` of 2e-5, and 1e-4 at
# 1e-6.
_SQUARED = 1e-3
# Beyond this spread of x the first test misses the small entries, and the weight grows to 1.
_EVEN = 30
# The size of a smooth part's gradient includes its change when x moves by this fraction.
_NUDGE = 0.01
# With one probe, the size of some entry would often cancel to nearly 0.
_PROBES = 2


def tightened(
    form: Form, scales: Scales, candidate: Candidate, eps: float, errors: Errors
) -> Errors:
    """The errors of the first test, with those of this one."""
    error, rounding = backward_error(form, scales, candidate), ROUNDING * eps / _NUDGE
    worst = jnp.maximum(
        _weighed(jnp.maximum(error - rounding, 0), _spread(scales, candidate.x)),
        distance(form, scales, candidate, eps),
    )
    return errors._replace(
        residual=jnp.maximum(errors.residual, worst),
        accuracy=jnp.maximum(errors.accuracy, worst),
        roundings=jnp.maximum(errors.roundings, error / rounding),
    )


def backward_error(form: Form, scales: Scales, candidate: Candidate) -> jax.Array:
    """The mean of the entries' relative errors, in the worst of the conditions.

    In an image, a few entries beside a kink lag long after the rest, and would set any higher norm.
    """
    (x, duals, images), scale = candidate, scales.of(form)
    # In a call of its own, each condition frees its arrays when it ends.
    errors = [
        computed_once(functools.partial(_of_smooth_and_primal, form, scales, images), x, duals)
    ]
    for block, y in zip(form.blocks, duals, strict=True):
        if not block.h.is_smooth:
            of_block = functools.partial(_of_block, block, scales, scale[block].rows)
            errors.append(computed_once(of_block, x, y, images[block]))
    return functools.reduce(jnp.maximum, errors)


def _of_smooth_and_primal(
    form: Form, scales: Scales, images: dict[Part, Tree], x: Tree, duals: list[Tree]
) -> jax.Array:
    """The error of stationarity, or that of a smooth block's dual if it is larger."""
    slopes = {part: part.h.grad(images[part]) for part in [*form.smooth, *form.primal.quadratics]}
    slopes.update(zip(form.blocks, duals, strict=True))
    smooth = [block for block in form.blocks if block.h.is_smooth]

    def probe(index: jax.Array) -> tuple[Tree, list[Tree]]:
        """The sizes of the gradient in x, and of the smooth blocks' duals."""
        move, of_x, y_sizes = _signed(_size_of_x(scales, x), x, index), _zero_sizes(x), {}
        for part, y in slopes.items():
            h, z, rows = part.h, images[part], scales.of(form)[part].rows
            if h.is_smooth:
                change = tree.sub(h.grad(tree.add_scaled(z, _NUDGE, part.B(move))), h.grad(z))
                y_sizes[part] = tree.add(_magnitudes(y), _magnitudes(tree.finite(change)))
            else:
                y_sizes[part] = _plus_typical(y, scales.typical_gradient, reciprocal(rows))
            gradient = part.B.rmatvec(_signed(y_sizes[part], y, index + _PROBES))
            of_x = tree.add(of_x, _magnitudes(tree.in_space(gradient, x)))
        return of_x, [y_sizes[block] for block in smooth]

    size, y_sizes = _mean(probe, (x, [slopes[block] for block in smooth]))
    typical = _plus_typical(_zero_sizes(x), scales.typical_gradient, reciprocal(scales.columns))
    # The step must stay finite where the gradients are 0, or have all but vanished.
    least = jnp.finfo(scales.primal.dtype).tiny ** 0.25
    size = jax.tree.map(lambda a, t: jnp.where(a == 0, t, jnp.maximum(a, least * t)), size, typical)
    primal, down = form.primal, tree.scale(-1.0, form.lagrangian_gradient(x, duals))
    error = _prox_error(primal.prox, primal.entrywise, x, _size_of_x(scales, x), down, size)
    for block, y_size in zip(smooth, y_sizes, strict=True):
        slope, rows = block.h.grad(images[block]), scales.of(form)[block].rows
        # Where ∇h = 0, y tends to 0 without reaching it, so |y − ∇h|/|y| would stay at 1.
        if_flat = _plus_typical(y_size, scales.typical_gradient, reciprocal(rows))
        y_size = jax.tree.map(lambda s, a, b: jnp.where(s == 0, a, b), slope, if_flat, y_size)
        error = jnp.maximum(error, _mean_ratio(tree.sub(slopes[block], slope), y_size))
    return error


def _of_block(block: Part, scales: Scales, rows: Tree, x: Tree, y: Tree, z: Tree) -> jax.Array:
    """By the prox of h*. That of h would round a small z to the precision of a large shift."""
    size = _mean(lambda index: _magnitudes(block.B(_signed(_size_of_x(scales, x), x, index))), z)
    z_size = _plus_typical(size, scales.typical_primal, rows)
    y_size = _plus_typical(y, scales.typical_gradient, reciprocal(rows))
    return _prox_error(block.h.prox_conjugate, block.h.traits.entrywise, y, y_size, z, z_size)


def _mean(probe: Callable[[jax.Array], Tree], like: Tree) -> Tree:
    def add(index: jax.Array, total: Tree) -> Tree:
        return tree.add_scaled(total, 1 / _PROBES, probe(index))

    return control.fori_loop(0, _PROBES, add, varying_like(_zero_sizes(like), like))


def _zero_sizes(like: Tree) -> Tree:
    return _magnitudes(zeros_beside(like))


def _size_of_x(scales: Scales, x: Tree) -> Tree:
    return _plus_typical(x, scales.typical_primal, scales.columns)


def distance(form: Form, scales: Scales, candidate: Candidate, eps: float) -> jax.Array:
    """A lower bound on the distance from x to any feasible point, as a fraction of ‖x‖.

    With r = Bx − its projection on a domain, that is ‖r‖²/‖Bᵀr‖. It sees violations that add up.
    """

    def bound(block: Part, scale: Scale) -> jax.Array:
        length = jnp.maximum(norm(candidate.x, scales.columns), scales.typical_primal)
        z, rows = candidate.images[block], for_prox(scale.rows, block.h.traits.entrywise)
        excess = tree.divide(tree.sub(z, scales.nearest_in_domain(block.h, scale, z)), length)
        normal = tree.in_space(block.B.rmatvec(tree.scale(rows, excess)), candidate.x)
        # Redundant equations that disagree by rounding have an r but no Bᵀr.
        return norm(excess, rows) ** 2 / (dual_norm(normal, scales.columns) + _NUDGE * eps)

    mixing = [b for b in form.blocks if not b.h.traits.finite and b.B.traits.bandwidth != 0]
    bounds = (bound(block, scales.of(form)[block]) for block in mixing)
    return functools.reduce(jnp.maximum, bounds, 0 * scales.primal)


def _spread(scales: Scales, x: Tree) -> jax.Array:
    """The root mean square of the sizes of x's entries, over their geometric mean."""
    sizes = tree.scale(jax.tree.map(jnp.sqrt, scales.columns), _size_of_x(scales, x))
    count = max(tree.size(x), 1)
    return tree.norm(sizes) / count**0.5 / jnp.exp(tree.total(jax.tree.map(jnp.log, sizes)) / count)


def _weighed(error: jax.Array, spread: jax.Array) -> jax.Array:
    error *= jnp.clip(spread / _EVEN, 1, 1 / _WEIGHT)
    return _WEIGHT * error * jnp.minimum(error / _SQUARED, 1)


def _magnitudes(v: Tree) -> Tree:
    return jax.tree.map(jnp.abs, v)


def _plus_typical(v: Tree, typical: jax.Array, weights: Tree) -> Tree:
    """|v|, plus the entries of an even vector whose norm is `typical`."""
    count = max(tree.size(v), 1)
    return tree.entrywise(lambda a, w: jnp.abs(a) + typical * jax.lax.rsqrt(count * w), v, weights)


def _signed(sizes: Tree, like: Tree, seed: jax.Array) -> Tree:
    """The sizes times random factors of about ±1. Exactly ±1 would cancel in a difference."""
    return jax.tree.map(lambda s, a: s * (jnp.sign(a) + a) / 2, sizes, tree.noise(like, seed))


def _mean_ratio(errors: Tree, sizes: Tree) -> jax.Array:
    ratios = jax.tree.map(lambda e, size: tree.ratio(jnp.abs(e), size), errors, sizes)
    return tree.total(ratios) / max(tree.size(ratios), 1)


def _prox_error(
    prox: Callable[[Tree, Tree], Tree],
    entrywise: bool,
    u: Tree,
    u_size: Tree,
    v: Tree,
    v_size: Tree,
) -> jax.Array:
    """The relative error of v ∈ ∂h(u), by a prox whose step makes the two sizes equal."""
    step = for_prox(tree.divide(u_size, v_size), entrywise)
    move = tree.sub(u, prox(tree.add_scaled(u, step, v), step))
    return 2 * _mean_ratio(move, tree.add_scaled(u_size, step, v_size))
