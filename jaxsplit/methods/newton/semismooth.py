"""The proximal method of multipliers, with semismooth Newton steps on each subproblem.

Given multipliers ȳ and a point x̄, the subproblem replaces each part that is not smooth by its
Moreau envelope, and adds ½ρ‖x − x̄‖². Its gradient is Σ Bᵢᵀyᵢ + ρ(x − x̄), where

    yᵢ = ∇hᵢ(Bᵢx) if hᵢ is smooth, and otherwise yᵢ = prox_{σhᵢ*}(ȳᵢ + σBᵢx).

Differentiating that gives the Newton matrix, so the method needs nothing but each part's gradient
or prox. Once a subproblem is nearly solved, y and x become the new ȳ and x̄, and σ grows
where y converges slowly.

References:
    R. T. Rockafellar, Augmented Lagrangians and applications of the proximal point algorithm in
    convex programming, Mathematics of Operations Research 1 (1976), 97–116.
    X. Li, D. Sun and K.-C. Toh, A highly efficient semismooth Newton augmented Lagrangian method
    for solving lasso problems, SIAM Journal on Optimization 28 (2018), 433–458.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.flat import flat, unflat
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._linear.rows import rows_of_parts
from jaxsplit._linear.system import Rows, Weight
from jaxsplit._optimality import equilibration
from jaxsplit._optimality.residual import FLOOR, ROUNDING
from jaxsplit._optimality.scales import Scales
from jaxsplit._plan.stages import NewtonPlan
from jaxsplit.methods.newton.solver import Move, Newton
from jaxsplit.problem import Problem

# σ grows by this factor wherever the multiplier's move has not shrunk by as much since the last
# subproblem.
_GROWTH = 5.0
# The largest σ, which leaves y half of its digits. At σ = 1, x and y are balanced.
_LARGEST = 1e8
# The first ρ, which a distant start lowers in proportion. It then falls by the square of `_GROWTH`.
_FIRST_PROXIMAL = 1e-4
# The least ρ, which is just above the rounding of the matrix.
_LEAST_PROXIMAL = 1e-14
# A subproblem is solved when its Newton decrement is this fraction of y's squared move.
_SOLVED = 0.1
# A subproblem that has taken this many steps is made easier, by undoing one such growth.
_HARD = 10
# A step is at most this many times as long as x. Much farther out, Moreau's identity has no digits.
_REACH = 1e6
# The line search ends where the slope has lost this fraction of its steepness.
_FLAT = 0.7
# Each try cuts the interval by at least a tenth, so these reach any step that matters.
_TRIES = 60

Map = Callable[[jax.Array], jax.Array]


def dual_map(part: Part, rows: Rows, multiplier: jax.Array, sigma: Tree) -> Map:
    """z ↦ y, on flat vectors."""

    def dual(z: jax.Array) -> jax.Array:
        point = unflat(z, rows.z)
        if part.h.is_smooth:
            return flat(part.h.grad(point), rows.z)
        ascended = tree.add_scaled(unflat(multiplier, rows.z), sigma, point)
        return flat(part.h.prox_conjugate(ascended, sigma), rows.z)

    return dual


def jacobian(dual: Map, z: jax.Array, entrywise: bool) -> Weight:
    """The derivative of a map at z, with 0 where it has none."""
    derivative = jax.linearize(dual, z)[1]

    def apply(v: jax.Array) -> jax.Array:
        return jnp.nan_to_num(derivative(v), posinf=0, neginf=0)

    return jnp.maximum(apply(jnp.ones_like(z)), 0) if entrywise else apply


class SemismoothNewton(Newton):
    """The method, for any real form whose gradients and proxes JAX can differentiate."""

    patience = 300

    rows_of = staticmethod(rows_of_parts)

    def __init__(self, problem: Problem, x: Tree, scales: Scales, plan: NewtonPlan) -> None:
        super().__init__(problem, x, scales, plan)
        self.scaling = [
            equilibration.for_prox(scale.rows, entrywise=False)
            if not each.entrywise
            else unflat(flat(scale.rows, each.z), each.z)
            for each, scale in zip(self.rows, self.scales.parts, strict=True)
        ]
        # A small σ costs a few subproblems, where a large one would make the first too hard.
        self.balance = self.scales.least_gradient / self.scales.primal

    def begin(self, x: jax.Array, duals: dict[Part, Tree], warm: bool) -> dict[str, Any]:
        zero = 0 * x[0]
        multipliers = [
            flat(zero, rows.z)
            if part.h.is_smooth
            else flat(part.h.prox_conjugate(duals[part], 0.0), rows.z)
            for part, rows in zip(self.form.parts, self.rows, strict=True)
        ]
        return {
            "x": x,
            "anchor": x,
            "y": multipliers,
            "sigmas": [tree.scale(self.balance + zero, weights) for weights in self.scaling],
            "changes": tree.zeros(multipliers),
            "rho": _FIRST_PROXIMAL * self.scales.primal / self._length(x),
            "steps": zero,
        }

    def move(self, inner: dict[str, Any], is_idle: jax.Array) -> Move:
        x, anchor, sigmas = inner["x"], inner["anchor"], inner["sigmas"]
        parts, rows, scales = self.form.parts, self.rows, self.scales
        ridge = inner["rho"] * self.balance * self.columns
        maps = [dual_map(*each) for each in zip(parts, rows, inner["y"], sigmas, strict=True)]

        def evaluate(images: list[jax.Array]) -> list[jax.Array]:
            return [dual(z) for dual, z in zip(maps, images, strict=True)]

        def gradient(x: jax.Array, y: list[jax.Array]) -> jax.Array:
            return sum(map(Rows.backward, rows, y), ridge * (x - anchor))

        images = [each.forward(x) for each in rows]
        weights = [
            jacobian(dual, z, each.entrywise)
            for dual, z, each in zip(maps, images, rows, strict=True)
        ]
        least = self.system.least_ridge * self.balance * self.columns
        solve = self.system.factorise(weights, jnp.maximum(ridge, least))
        down = -gradient(x, evaluate(images))
        dx = solve(down, None)[0]
        # At a tie, JAX's derivative of a prox may be indefinite. A gradient step then moves off it.
        dx = jnp.where(jnp.all(jnp.isfinite(dx)), dx, down / ridge)
        length = self._length(x)
        dx /= jnp.maximum(equilibration.norm(dx, self.columns) / (_REACH * length), 1)
        # Far out, a loss such as the logistic is all but piecewise linear, and each Newton step
        # ends at the next bend. One search toward 0 passes them all.
        is_far = (length > scales.primal) & (-jnp.sum(down * x) > scales.gradient * scales.primal)
        dx = jnp.where(is_far & (inner["steps"] == 0), -x, dx)
        moves = [each.forward(dx) for each in rows]

        def slope(alpha: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            there = tree.add_scaled(images, alpha, moves)
            y = evaluate(there)
            slope = tree.inner(y, moves) + jnp.sum(ridge * (x + alpha * dx - anchor) * dx)
            # A formula such as 1/x can give a gradient outside the function's domain.
            values = [p.h(unflat(z, r.z)) for p, r, z in zip(self.form.smooth, rows, there)]  # noqa: B905
            return jnp.where(jnp.isfinite(sum(values, slope)), slope, jnp.inf), y

        alpha, y = _line_search(slope, -jnp.sum(down * dx), inner["y"])
        x = x + alpha * dx

        rest = gradient(x, y)
        decrement = jnp.sum(rest * solve(rest, None)[0])
        changes = tree.sub(y, inner["y"])
        of_y, beyond_rounding = self._squared_moves(changes, sigmas, images)
        of_x = jnp.sum(ridge * (x - anchor) ** 2)
        # With only smooth parts there are no multipliers to wait for.
        solved = (decrement <= _SOLVED * (of_x + of_y)) | all(part.h.is_smooth for part in parts)
        steps = inner["steps"] + 1
        eased = {
            "sigmas": jax.tree.map(
                lambda s, u: jnp.maximum(s / _GROWTH, self.balance * u), sigmas, self.scaling
            ),
            "rho": jnp.minimum(inner["rho"] * _GROWTH**2, _FIRST_PROXIMAL),
            "steps": 0 * steps,
        }
        going_on = inner | {"x": x, "steps": steps}
        going_on = tree.select(steps < _HARD, going_on, going_on | eased)
        following = {
            "x": x,
            "anchor": x,
            "y": y,
            "sigmas": list(map(self._grown, rows, self.scaling, sigmas, changes, inner["changes"])),
            "changes": changes,
            "steps": 0 * steps,
            "rho": jnp.maximum(inner["rho"] / _GROWTH**2, _LEAST_PROXIMAL),
        }
        duals = {part: unflat(v, each.z) for part, each, v in zip(parts, rows, y, strict=True)}
        units = [flat(unit, each.z) for unit, each in zip(self.scaling, rows, strict=True)]
        equilibrated = jnp.concatenate(y) * jax.lax.rsqrt(jnp.concatenate(units))
        dual_size = self._dual_size(equilibrated).whole
        length = self._primal_size(x).whole
        error = jnp.sqrt((of_x + beyond_rounding + jnp.abs(decrement)) / (dual_size * length))
        inner = tree.select(solved, following, going_on)
        by_part = dict(zip(parts, sigmas, strict=True))
        lengthens = self._longest(inner["sigmas"]) > self._longest(sigmas)
        balance = dual_size / length
        return Move(inner, duals, balance, _LARGEST, error, steps=by_part, lengthens=lengthens)

    def _squared_moves(
        self, changes: list[jax.Array], sigmas: list[Tree], images: list[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Σ‖Δy‖²/σ, and the same without the rows that hold to the rounding of the caller's data.

        Redundant equations disagree by that much, and then move their multipliers for ever.
        """
        whole = beyond = 0 * self.balance
        each = zip(self.form.parts, self.rows, changes, sigmas, images, strict=True)
        for part, rows, change, sigma, z in each:
            if not part.h.is_smooth:
                misfit = change / flat(sigma, rows.z)
                is_beyond = jnp.abs(misfit) > ROUNDING * self.plan.eps * jnp.abs(z)
                whole += jnp.sum(change * misfit)
                beyond += jnp.sum(change * misfit, where=is_beyond)
        return whole, beyond

    def _longest(self, sigmas: list[Tree]) -> jax.Array:
        """The largest σ of a part with a multiplier, in equilibrated units."""
        each = zip(self.form.parts, sigmas, self.scaling, strict=True)
        ratios = [tree.divide(sigma, unit) for part, sigma, unit in each if not part.h.is_smooth]
        return tree.largest([self.balance, *ratios])

    def _grown(self, rows: Rows, unit: Tree, sigma: Tree, new: jax.Array, old: jax.Array) -> Tree:
        if rows.entrywise:
            slow = unflat(_GROWTH * jnp.abs(new) - jnp.abs(old), rows.z)
        else:
            slow = _GROWTH * tree.norm(new) - tree.norm(old)
        limit = _LARGEST * self.scales.gradient / self.scales.primal
        return jax.tree.map(
            lambda s, u, slow: jnp.where(slow > 0, jnp.minimum(_GROWTH * s, limit * u), s),
            *(sigma, unit, slow),
        )


def _line_search(
    slope: Callable[[jax.Array], tuple[jax.Array, Any]], first: jax.Array, like: Any
) -> tuple[jax.Array, Any]:
    """A step length at which a convex function has stopped falling steeply, by regula falsi.

    `slope` gives its derivative and a by-product, and `first` is its derivative at 0.
    """

    def accepted(alpha: jax.Array, value: jax.Array) -> jax.Array:
        return (value <= -FLOOR * first) & ((value >= (1 - _FLAT) * first) | (alpha == 1))

    def going(loop: tuple[Any, ...]) -> jax.Array:
        tries, alpha, value = loop[:3]
        return (tries == 0) | (~accepted(alpha, value) & (tries < _TRIES) & (first < 0))

    def attempt(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, _, last, _, (low, at_low), (high, at_high) = loop
        secant = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high)), 0.1, 0.9)
        alpha = jnp.where(tries == 0, 1, low + secant * (high - low))
        alpha = jnp.where(tries == _TRIES - 1, low, alpha)
        value, result = slope(alpha)
        # The Illinois rule. Where the slope levels off, one end would otherwise stay for ever.
        kept = jnp.where((value < 0) == (last < 0), 0.5, 1)
        at_low, at_high = kept * at_low, kept * at_high
        ends = tree.select(
            value < 0, ((alpha, value), (high, at_high)), ((low, at_low), (alpha, value))
        )
        return tries + 1, alpha, value, result, *ends

    zero = 0 * first
    start = (zero, zero, first, like, (zero, first), (zero + 1, zero + jnp.inf))
    _, alpha, _, result, _, _ = control.while_loop(going, attempt, start)
    return alpha, result
