"""The second-order model of a local form, solved with the linear system of the solve itself.

With H the Hessian of the smooth parts, and J the Jacobian of each block's dual prox at step σ:

    H·a + Bᵀb = c,    J·(B·a − e) − (I − J)·b/σ = 0.

A regularised factorisation is refined until these hold. Where they cannot, x or y is free to move
along a direction that the right side pushes on. Plain refinement then leaves just that part of the
right side as its residual, and drifts along that direction. The model is solved without that part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.flat import flat, split, unflat
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._linear import SYSTEMS
from jaxsplit._linear.refinement import refine
from jaxsplit._linear.rows import rows_of_parts
from jaxsplit._linear.system import Weight, weighted
from jaxsplit.derivatives._local import Face, Local
from jaxsplit.methods.adaptive.primal_dual_map import Point
from jaxsplit.methods.newton.semismooth import jacobian

# The ridge, in balanced units. It is far enough above rounding to tell a singular model.
_RIDGE = 1e-12
# The ridge for a singular model, under which the drift leaves the rest half of its digits.
_SINGULAR_RIDGE = 1e-7
# The iterations of plain refinement after which its residual is what cannot be solved for.
_PLAIN = 8
# The most iterations of refinement.
_MOST = 40
# The relative residual that refinement aims for, and the one that counts as solved.
_AIM, _SOLVED = 1e-11, 1e-8
# The residual is relative to the right side, plus this fraction of the first answer for rounding.
_OF_ANSWER = 1e-5
# A prox that couples its entries loses digits at long steps, and keeps half of them at this one.
_LONGEST_STEP = 1e7


class Outcome(NamedTuple):
    """What a solve of the model found.

    Attributes:
        answer: (a, b).
        drift: The direction in which they are free and are pushed, or 0.
        unsolved: The part of the right side that pushes so, as a fraction of it.
        is_solved: Whether the equations hold for the rest.
    """

    answer: Point
    drift: Point
    unsolved: jax.Array
    is_solved: jax.Array


def solve_factorised(system: str, local: Local, stiffness: jax.Array, right: Point) -> Outcome:
    """Solve for the right side (c, e). All must be in float64."""
    form, (x, ys), steps = local
    rows, count = rows_of_parts(form, x), len(form.smooth)
    weights = [
        _hessian(part.h, part.B(x), each.entrywise)
        for part, each in zip(form.smooth, rows, strict=False)
    ]
    kinks, slopes = rows[count:], []
    for block, each, y, sigma in zip(form.blocks, kinks, ys, steps.duals, strict=True):
        slope, weight = _jacobians(block.h, block.B(x), y, sigma, stiffness, each.entrywise)
        slopes.append(slope)
        weights.append(weight)
    columns, sigmas = (
        1 / flat(steps.primal, x),
        [flat(s, y) for s, y in zip(steps.duals, ys, strict=True)],
    )
    equations, sizes = SYSTEMS[system](rows), [columns, *sigmas]
    scaling = jnp.concatenate([1 / columns, *sigmas])

    def apply(both: jax.Array) -> jax.Array:
        a, *b = split(both, sizes)
        first = [r.normal(w, a) for r, w in zip(rows[:count], weights, strict=False)]
        first += [r.backward(own) for r, own in zip(kinks, b, strict=True)]
        each = zip(kinks, slopes, b, sigmas, strict=True)
        second = [weighted(J, r.forward(a) + own / s) - own / s for r, J, own, s in each]
        return jnp.concatenate([sum(first[1:], first[0]), *second])

    def norm(residual: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(scaling * residual**2))

    def attempt(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        """Round 0 solves. Failing that, 1 finds what cannot be solved, and 2 solves the rest."""
        turn, old, rest = loop
        ridge = jnp.maximum(jnp.where(turn == 0, _RIDGE, _SINGULAR_RIDGE), equations.least_ridge)
        solve = equations.factorise(weights, ridge * columns)

        def approximate(residual: jax.Array) -> jax.Array:
            c, *r = split(residual, sizes)
            direct = [-s * own for s, own in zip(sigmas, r, strict=True)]
            c = sum((-each.backward(own) for each, own in zip(kinks, direct, strict=True)), c)
            a, misfits = solve(c, [*(jnp.zeros(each.size, c.dtype) for each in rows[:count]), *r])
            b = map(weighted, weights[count:], misfits[count:])
            return jnp.concatenate([a, *map(jnp.add, direct, b)])

        def reference(first: jax.Array) -> jax.Array:
            return norm(whole) + _OF_ANSWER * norm(first / scaling)

        plain, most = jnp.where(turn == 1, jnp.array([_PLAIN, _PLAIN]), jnp.array([1, _MOST]))
        new = refine(
            apply,
            approximate,
            lambda r: scaling * r,
            whole - rest,
            lambda a: _AIM * reference(a),
            most,
            plain,
        )
        # The recurrence for the residual misses the rounding of a huge answer.
        error = new.error + jnp.finfo(rest.dtype).eps * norm(new.answer / scaling)
        found = old._replace(answer=new.answer, is_solved=error <= _SOLVED * reference(new.first))
        drifts = old._replace(drift=new.change, unsolved=tree.ratio(new.error, norm(whole)))
        outcome = tree.select(old.is_solved, old, tree.select(turn == 1, drifts, found))
        return turn + 1, outcome, jnp.where(turn == 1, new.residual, rest)

    targets = map(weighted, slopes, (flat(e, e) for e in right[1]))
    whole = jnp.concatenate([flat(right[0], x), *targets])
    zero = varying_like(0 * whole, local)
    start = jnp.int32(0), Outcome(zero, zero, zero[0], zero[0] > 0), zero  # type: ignore[arg-type]
    last = control.while_loop(
        lambda loop: (loop[0] < 3) & batch_max(~loop[1].is_solved), attempt, start
    )[1]
    return last._replace(answer=unflat(last.answer, (x, ys)), drift=unflat(last.drift, (x, ys)))  # type: ignore[arg-type]


def _hessian(h: Any, z: Tree, entrywise: bool) -> Weight:
    return jacobian(lambda v: flat(h.grad(unflat(v, z)), z), flat(z, z), entrywise)


def _jacobians(h: Any, z: Tree, y: Tree, sigma: Tree, stiffness: jax.Array, entrywise: bool) -> Any:
    """J, and the weight σJ/(I − J) with its infinite eigenvalues cut to stiffness·σ."""
    # A long step tells a kink from a slope only at a pair for which y ∈ ∂h(z) is exact.
    exact = h.prox_conjugate(tree.add_scaled(y, sigma, z), sigma)
    z = tree.add(z, tree.divide(tree.sub(y, exact), sigma))
    longer = stiffness if isinstance(h, Face) else jnp.minimum(stiffness, _LONGEST_STEP)

    def dual(step: Tree) -> Any:
        def of(v: jax.Array) -> jax.Array:
            return flat(h.prox_conjugate(tree.add_scaled(exact, step, unflat(v, z)), step), z)

        return jacobian(of, flat(z, z), entrywise)

    moderate, unit = dual(sigma), flat(sigma, z)
    if callable(moderate):
        return lambda v: moderate(v) / unit, dual(tree.scale(longer, sigma))
    # The weight is derived from J. At an exact tie JAX gives J = ½ for every step, so a weight
    # taken at a long step would disagree with J, and refinement would diverge.
    slope = jnp.minimum(moderate / unit, 1)
    return slope, unit * slope / (slope / longer + (1 - slope))
