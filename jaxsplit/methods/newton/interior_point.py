"""A primal-dual interior-point method, which ends by finding the exact active set.

Each row of each piece is sup {y·z − compliance·y²/2 : y in its set}, with z = Bx − centre. With t
and s as in `cone`, a solution has

    ∇f(x) + Bᵀy = 0,    z − compliance·y + Gᵀs = 0,    s∘t = 0,    s and t in the cone.

The method takes Newton steps on these with s∘t = μe, and lowers μ by Mehrotra's rule. If all sets
are boxes, some steps are trials of an active set instead. A trial that fails moves nothing.

References:
    S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM Journal on
    Optimization 2 (1992), 575–601.
    A. Aravkin, J. Burke and G. Pillonetto, Sparse/robust estimation and Kalman smoothing with
    nonsmooth log-concave densities, Journal of Machine Learning Research 14 (2013), 2689–2728.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max, update_if
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._linear.refinement import refine
from jaxsplit._linear.rows import rows_of_pieces
from jaxsplit._optimality.equilibration import dual_norm, norm
from jaxsplit._optimality.scales import Scales
from jaxsplit._plan.stages import NewtonPlan
from jaxsplit.methods.newton.active_set import Search
from jaxsplit.methods.newton.cone import Cone
from jaxsplit.methods.newton.direction import Equations, Point, Weights
from jaxsplit.methods.newton.pieces import Pieces
from jaxsplit.methods.newton.solver import Move, Newton, Size
from jaxsplit.methods.solver import Hints
from jaxsplit.problem import Problem

# The compliance that a factorisation gives a kink, in units in which ‖x‖ = ‖y‖.
_DUAL_PROXIMAL = 1e-9
# Where y is far larger than the gradient, this keeps the Hessian above the rounding of the matrix.
_LEAST_DUAL_PROXIMAL = 1e-13
# The ridge of a trial. With less, rounding would move x far along a face of equal minimisers.
_TRIAL_RIDGE = 1e-11
# A step aims at no less ⟨s, t⟩ than this fraction of what its infeasibility adds to the gap. Where
# the solution is far larger than the start, μ would otherwise fall too soon, and the steps jam.
_CENTRING = 0.3
# After a factorisation that rounding has spoilt, the proximal terms grow by this factor.
_CAUTION = 100
# After each sound one they shrink by this factor.
_RELIEF = 3
# A step is refined until its equations hold to this fraction of the error of its start.
_INEXACT = 0.01
# The most iterations that refine a step, and a trial.
_REFINEMENTS, _TRIAL_REFINEMENTS = 5, 20
# Without a proof the steps go on to this error, near which the last rows take their sides.
_UNPROVED = 1e-14
# Short of its precision, it is done only after so many steps that have changed nothing twofold.
_STILL = 8
# A step is of no use if refinement leaves this multiple of its right side as the residual.
_SPOILT = 10
# The rounding of a residual, in machine epsilons.
_ROUNDING = 30
# A trial's equations count as solved within this multiple of their rounding.
_SOLVED = 1e3
# A held row may lie on the wrong side by this fraction of its size. Such errors can add up.
_ROW_SLACK = 1e-11
# A free dual may lie outside its box by this fraction of its size.
_DUAL_SLACK = 1e-9
# The right side of an equation is taken to be uncertain by this many of the caller's epsilons.
_DATA_ROUNDING = 2
# An equation may be off by that uncertainty once its dual is this multiple of the gradient's size.
# Below that, it may be off in proportion to its dual.
_LARGE_DUAL = 10


class _Units(NamedTuple):
    """The sizes of x and y, and that of the gradients that Bᵀy has to cancel."""

    x: Size
    y: Size
    gradient: jax.Array

    @property
    def balance(self) -> jax.Array:
        return self.y.whole / self.x.whole

    @property
    def proximal(self) -> jax.Array:
        return jnp.maximum(_DUAL_PROXIMAL, _LEAST_DUAL_PROXIMAL * self.y.whole / self.gradient)


class InteriorPoint(Newton):
    """The method, for a form whose smooth parts are quadratic and whose others have pieces."""

    patience = 80

    rows_of = staticmethod(rows_of_pieces)

    def __init__(self, problem: Problem, x: Tree, scales: Scales, plan: NewtonPlan) -> None:
        super().__init__(problem, x, scales, plan)
        self.pieces = Pieces(self.form, self.like)
        self.scaling = self.pieces.row_scaling(scales)
        self.degree = jnp.maximum(sum(cone.degree for cone in self.pieces.cones), 1)
        self.boxes = self.pieces.boxes if plan.proves else None
        if plan.proves:
            self.precise = _UNPROVED

    def begin(self, x: jax.Array, duals: dict[Part, Tree], warm: bool) -> dict[str, Any]:
        """Put y on a central path, whose μ is in proportion to the error of (x, y)."""
        pieces, y = self.pieces, self.pieces.from_parts(duals)
        length = jnp.maximum(self._length(x), norm(pieces.centre, self.scaling))
        slope = jnp.maximum(dual_norm(y, self.scaling), self.scales.gradient)
        sigma = slope / length * self.scaling
        target = (y + sigma * (pieces.forward(x) - pieces.centre)) / (1 + sigma * pieces.compliance)
        error = dual_norm(pieces.project(target) - y, self.scaling)
        error += dual_norm(pieces.gradient(x, y), self.columns)
        mu = 10 * jnp.maximum(error, jnp.finfo(x.dtype).eps ** 0.5 * slope) * length / self.degree
        each = zip(pieces.cones, pieces.by_cone(target), pieces.by_cone(sigma), strict=True)
        points = [cone.centred(own, steps, mu) for cone, own, steps in each]
        ys, t, s = map(list, zip(*points, strict=True))
        search = None if self.boxes is None else Search.begin(self.boxes, target, warm)
        interior = {"x": x, "y": jnp.concatenate(ys), "t": t, "s": s}
        return {"interior": interior, "x": x, "y": y, "search": search, "caution": 1 + 0 * mu}

    def move(self, inner: dict[str, Any], is_idle: jax.Array) -> Move:
        interior, search, cones = Point(**inner["interior"]), inner["search"], self.pieces.cones
        start, is_trial = interior, jnp.asarray(False)
        if self.boxes is not None:
            is_trial = search.is_trial
            x, y = tree.select(search.is_proved > 0, (inner["x"], inner["y"]), interior[:2])
            boxes, y = search.holding(self.boxes, y)
            start, cones = Point(x, y, interior.t, [interior.s[0] * ~is_trial]), [boxes]
        units = self._units(start)
        moved, error, is_solved = self._step(start, cones, units, inner["caution"], is_trial)
        caution = inner["caution"] * jnp.where(jnp.isinf(error), _CAUTION, 1 / _RELIEF)
        caution = jnp.clip(caution, 1, 1 / _DUAL_PROXIMAL)
        point = interior = tree.select(is_trial, interior, moved)
        is_busy = is_trial
        if self.boxes is not None:
            rates = moved.t[0] / start.t[0], tree.ratio(moved.s[0], start.s[0])
            search = update_if(
                is_trial,
                lambda _: self._judge(inner["search"], moved, units, is_solved),
                search.after_step(self.boxes, *rates, error, is_idle),
            )
            is_proved = search.is_proved > 0
            point = tree.select(is_proved, moved, interior)
            error = jnp.where(is_proved, 0, jnp.where(is_trial, jnp.inf, error))
            is_busy = search.is_trial & ~is_proved
        y = self.pieces.project(point.y)
        inner = {
            "interior": interior._asdict(),
            "x": point.x,
            "y": y,
            "search": search,
            "caution": caution,
        }
        return Move(
            inner, self.pieces.to_parts(y), units.balance, 1 / units.proximal, error, is_busy
        )

    def hints(self, state: Any, tol: jax.Array) -> Hints:
        """While ‖y‖/‖x‖ grows, tiny violations may still be adding up to a large error in x."""
        progress = state.progress
        is_unsure = (progress.busy > 0) | (self._is_short(state, tol) & (progress.still < _STILL))
        return super().hints(state, tol)._replace(is_unsure=is_unsure)

    def _units(self, point: Point) -> _Units:
        x, y = self._primal_size(point.x), self._dual_size(point.y * jax.lax.rsqrt(self.scaling))
        return _Units(x, y, jnp.minimum(y.whole, self.scales.gradient))

    def _compliance(self, point: Point, units: _Units) -> jax.Array:
        """That of each row. An equation gets enough to yield by the rounding of its right side.

        Rounded data make redundant equations disagree, and their duals would grow without bound.
        The compliance is constant unless y is large: if it changed at each step, so would the
        problem, and the steps would converge slowly or cycle.
        """
        pieces, y = self.pieces, point.y
        large = _LARGE_DUAL * units.gradient * jnp.sqrt(self.scaling / len(y))
        size = jnp.maximum(jnp.abs(y), large)
        yielding = _DATA_ROUNDING * self.plan.eps * jnp.abs(pieces.centre) / size
        return jnp.where(pieces.is_equation, yielding, pieces.compliance)

    def _step(
        self,
        point: Point,
        cones: list[Cone],
        units: _Units,
        caution: jax.Array,
        is_trial: jax.Array,
    ) -> tuple[Point, jax.Array, jax.Array]:
        """A Newton step. Also the relative error after it, and whether its equations were solved.

        The error is infinite if the step was of no use, and was not taken.
        """
        weights = Weights(self.columns, self.scaling, units.balance, units.gradient)
        equations = Equations(self.pieces, cones, point, self._compliance(point, units), weights)
        gap, objective = tree.inner(point.s, point.t), units.gradient * units.x.whole
        # From the wide start that a distant bound or an outlier gives, x moves far beyond itself.
        balance = units.y.whole / jnp.maximum(units.x.whole, gap / units.y.whole)
        ridge = caution * jnp.maximum(self.system.least_ridge, is_trial * _TRIAL_RIDGE)
        # Equations that are redundant but for the rounding of their matrix must not drive y away.
        rounded = (self.pieces.is_equation & self.pieces.holds_data) * self.plan.eps / balance
        proximal = jnp.maximum(caution * units.proximal / units.balance, rounded) / self.scaling
        proximal = jnp.where(self.pieces.compliance > 0, 0, proximal)
        equations.factorise(self.system, ridge * balance * self.columns, proximal)

        infeasibility, rounding = (
            equations.size(equations.right(point.s)),
            self._rounding(point, units),
        )
        least_gap = _CENTRING * (infeasibility - rounding) * objective
        # Without a cap, an infeasible problem would raise this target, and x with it, for ever.
        least_gap = jnp.minimum(least_gap, self.scales.gradient * self.scales.typical_primal)
        both, barriers, direction, alpha = self._mehrotra(equations, least_gap, is_trial)
        right = equations.right(barriers)
        residual = right - equations.apply(both)
        aim = jnp.maximum(
            rounding, _INEXACT * jnp.maximum(infeasibility, gap / objective) * ~is_trial
        )

        def refined(_: Any) -> tuple[Any, ...]:
            most = jnp.where(is_trial, _TRIAL_REFINEMENTS, _REFINEMENTS)
            maps = equations.apply, equations.approximate, equations.metric
            result = refine(*maps, residual, lambda _: aim, most)
            is_sound = result.error <= _SPOILT * jnp.maximum(equations.size(right), aim)
            return *equations.completed(both + result.answer, barriers), result.error, is_sound

        left = equations.size(residual)
        unrefined = direction, alpha, left, left <= aim
        direction, alpha, left, usable = update_if(left > aim, refined, unrefined)
        moved = tree.add_scaled(point, alpha, direction)
        usable &= jnp.isfinite(jnp.sum(moved.x))
        # Once the gap is below the rounding of the objective, further steps would only add noise.
        usable &= (gap == 0) | (
            gap > jnp.finfo(gap.dtype).eps ** 2 * units.x.typical * units.y.typical
        )
        error = jnp.maximum(
            (1 - alpha) * infeasibility + left, tree.inner(moved.s, moved.t) / objective
        )
        is_solved = usable & (left <= _SOLVED * rounding)
        return tree.select(usable, moved, point), jnp.where(usable, error, jnp.inf), is_solved

    def _mehrotra(self, equations: Equations, least_gap: jax.Array, is_trial: jax.Array) -> Any:
        """The solution, its barriers, the direction and the step length. A trial has one stage."""
        point = equations.point
        gap = tree.inner(point.s, point.t)

        def solve(stage: jax.Array, last: tuple[Any, ...]) -> tuple[Any, ...]:
            """The predictor aims at s∘t = 0. The corrector adds centring and the cross term."""
            predictor, alpha = last[2:]
            # The predictor has ⟨s, dt⟩ + ⟨t, ds⟩ = −⟨s, t⟩, which leaves one sum in its gap.
            predicted = (1 - alpha) * gap + alpha**2 * tree.inner(predictor.s, predictor.t)
            aim = stage * jnp.maximum(tree.ratio(predicted, gap) ** 3 * gap, least_gap)
            barriers = equations.barriers(aim / self.degree, predictor)
            both = equations.approximate(equations.right(barriers))
            return both, barriers, *equations.completed(both, barriers)

        zeros = tree.scale(0.0, (jnp.concatenate(point[:2]), point.s, point, gap))
        return control.fori_loop(0, batch_max(jnp.where(is_trial, 1, 2)), solve, zeros)

    def _rounding(self, point: Point, units: _Units) -> jax.Array:
        """That of the equations of a step, in the norm of their residual."""
        scales, length = self.scales, norm(point.x, self.columns)
        terms = dual_norm(point.y, self.scaling) + units.balance * length
        if self.form.smooth:
            terms += scales.gradient * jnp.maximum(length / scales.primal, 1)
        return _ROUNDING * jnp.finfo(length.dtype).eps * terms / units.gradient

    def _judge(self, search: Search, point: Point, units: _Units, is_solved: jax.Array) -> Search:
        pieces, y, count = self.pieces, point.y, len(point.y)
        eps = _ROUNDING * jnp.finfo(y.dtype).eps

        def sign(
            values: jax.Array, slack: float, own: jax.Array, size: Size, unit: Any
        ) -> jax.Array:
            least = slack * jnp.abs(own) + (slack * size.typical + eps * size.whole) * unit
            return jnp.where(jnp.abs(values) > least, jnp.sign(values), 0)

        unit = jnp.sqrt(self.scaling)
        beyond = sign(y - pieces.project(y), _DUAL_SLACK, y, units.y, unit / count**0.5)
        excess = pieces.forward(point.x) - pieces.centre - pieces.compliance * y
        excess = sign(excess, _ROW_SLACK, pieces.centre, units.x, 1 / (unit * count**0.5))
        return search.after_trial(pieces.boxes, beyond, excess, is_solved)  # type: ignore[arg-type]
