"""A primal-dual interior-point method for piecewise linear-quadratic problems.

Each row of each `Piece` is sup {y·z − y²/(2·weight) : lower ≤ y ≤ upper}, with z = Bx − centre.
With multipliers s for the two bounds, and t for the distances of y from them, a solution has

    ∇f(x) + Bᵀy = 0,    z − y/weight + s_lower − s_upper = 0,    s·t = 0,    s, t ≥ 0.

The method takes Newton steps on these with s·t = μ, and lowers μ by Mehrotra's rule.

A warm start mostly shows which y are at their bounds. So it first takes active-set steps, which
hold those y there and drop the other bounds. With the right set, one such step is exact. A step
that does not halve the error is undone, but the set that it points to is tried once more.

References:
    M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set strategy as a semismooth
    Newton method, SIAM Journal on Optimization 13 (2002), 865–888.
    S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM Journal on
    Optimization 2 (1992), 575–601.
    A. Aravkin, J. Burke and G. Pillonetto, Sparse/robust estimation and Kalman smoothing with
    nonsmooth log-concave densities, Journal of Machine Learning Research 14 (2013), 2689–2728.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.tree import Tree
from jaxsplit._core.xla import batch_max, update_if
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._optimality import units
from jaxsplit._optimality.residual import FLOOR
from jaxsplit.functions.traits import Piece
from jaxsplit.methods.default.newton import Newton, Steps
from jaxsplit.methods.default.normal_equations import Rows, flat, split, unflat
from jaxsplit.problem import Problem

# Proximal terms on the step, in units in which ‖x‖ = ‖y‖. They keep equalities and free unknowns
# from making the matrix singular, and do not move the solution.
_DUAL_PROXIMAL, _PRIMAL_PROXIMAL = 1e-9, 1e-14
# The share of the way to the nearest bound that a step may go.
_TO_BOUNDARY = 0.99
# Active-set steps end once this many in a row were undone. A higher limit slows distant starts.
_TRIES = 2
# The signs with which y moves its distances from the lower and the upper bound.
_SIDES = (1.0, -1.0)


class _Group(NamedTuple):
    """The pieces of a part that share an operator. `inner` is None if that is the part's own."""

    part: Part
    inner: Any
    pieces: list[Piece]
    rows: Rows

    @property
    def size(self) -> int:
        return len(self.pieces) * self.rows.size

    @property
    def has_bounds(self) -> bool:
        return not all(piece.lower is piece.upper is None for piece in self.pieces)

    def total(self, values: jax.Array) -> jax.Array:
        """The sum over its pieces."""
        return sum(jnp.unstack(values.reshape(len(self.pieces), -1)))  # type: ignore[return-value]


def _groups(form: Form, x: Tree) -> list[_Group] | None:
    """Those with bounds come first, since only their rows have an s and a t."""
    groups = []
    for part in form.parts[len(form.smooth) :]:
        pieces = part.h.pieces(jax.eval_shape(part.B, x))
        if pieces is None:
            return None
        if plain := [piece for piece in pieces if piece.operator is None]:
            rows, piece = Rows.of(part.B, x, entrywise=True), plain[0]
            if len(plain) == 1 and piece.lower is piece.upper is None and part.h.is_smooth:
                rows = rows._replace(weight=flat(piece.weight, rows.z))
            groups.append(_Group(part, None, plain, rows))
        groups += [
            _Group(part, piece.operator, [piece], Rows.of(piece.operator @ part.B, x, True))
            for piece in pieces
            if piece.operator is not None
        ]
    return sorted(groups, key=lambda group: not group.has_bounds)


class InteriorPoint(Newton):
    """The method, for a form whose smooth parts are quadratic and whose others have pieces."""

    _patience: ClassVar[int] = 80

    @staticmethod
    def applies(form: Form, x: Tree) -> bool:
        """Whether the form is piecewise linear-quadratic."""
        return all(part.h.traits.quadratic for part in form.smooth) and bool(_groups(form, x))

    @staticmethod
    def rows_of(form: Form, x: Tree) -> list[Rows]:
        groups = [group.rows for group in _groups(form, x) or ()]
        return groups + [Rows.of(part.B, x, entrywise=False) for part in form.smooth]

    def __init__(self, problem: Problem, x: Tree, warm: bool) -> None:
        super().__init__(problem, x, warm)
        self.groups = _groups(self.form, x) or []
        scale = self.scales.of(self.form)

        def gather(name: str, absent: float) -> jax.Array:
            pieces = (
                (getattr(p, name), group.rows.z) for group in self.groups for p in group.pieces
            )
            missing = jnp.asarray(absent, self.columns.dtype)
            return jnp.concatenate([flat(missing if v is None else v, z) for v, z in pieces])

        def row_units(group: _Group) -> jax.Array:
            part = Part(group.part.h, group.rows.operator)
            own = group.inner is None
            weights = (
                scale[group.part].rows if own else units.row_units(part, self.scales.columns, x)
            )
            return flat(weights, group.rows.z)

        self.centre, weight = gather("centre", 0), gather("weight", jnp.inf)
        bounds = jnp.stack([gather("lower", -jnp.inf), gather("upper", jnp.inf)])
        self.bounds = jnp.where(weight == 0, 0, bounds)
        self.moves = self.bounds[0] != self.bounds[1]
        # Orbax cannot store an empty array, so s and t have at least one row.
        self.head = slice(max(sum(group.size for group in self.groups if group.has_bounds), 1))
        self.bounded = (jnp.isfinite(self.bounds) & self.moves)[:, self.head]
        self.count = jnp.maximum(self.bounded.sum(dtype=weight.dtype), 1)
        self.softness = tree.ratio(1.0, weight)
        self.units = self._repeat([row_units(group) for group in self.groups])
        self.sides = jnp.array(_SIDES, weight.dtype)[:, None]

    def _repeat(self, values: list[jax.Array]) -> jax.Array:
        """From one vector for each group to one entry for each row of each piece."""
        pairs = zip(self.groups, values, strict=False)
        return jnp.concatenate([value for group, value in pairs for _ in group.pieces])

    def _padded(self, head: jax.Array) -> jax.Array:
        """From the rows of s and t to all rows."""
        return jnp.pad(head, (0, len(self.centre) - len(head)))

    def _totals(self, values: jax.Array) -> list[jax.Array]:
        return [g.total(v) for g, v in zip(self.groups, split(values, self.groups), strict=True)]

    def _image(self, x: jax.Array) -> jax.Array:
        return self._repeat([group.rows.forward(x) for group in self.groups]) - self.centre

    def _pull(self, x: jax.Array, y: jax.Array) -> jax.Array:
        pulls = [g.rows.backward(v) for g, v in zip(self.groups, self._totals(y), strict=True)]
        if self.form.smooth:
            pulls.append(flat(self.form.gradient(unflat(x, self.like)), self.like))
        return functools.reduce(jnp.add, pulls)

    def begin(self, x: jax.Array, duals: dict[Part, Tree]) -> dict[str, Any]:
        given = []
        for group, bounds in zip(self.groups, split(self.bounds, self.groups), strict=True):
            z = group.rows.z
            rest = flat(duals[group.part] if group.inner is None else 0 * x[0], z)
            for lower, upper in zip(*bounds.reshape(2, len(group.pieces), -1), strict=True):
                given.append(jnp.clip(rest, lower, upper))
                rest -= given[-1]
        inner = self._centred(x, jnp.concatenate(given))
        return inner if self.warm else inner | {"tries": 0 * inner["tries"]}

    def _centred(self, x: jax.Array, y: jax.Array) -> dict[str, Any]:
        """Put y on a central path, whose μ is in proportion to the error of (x, y).

        "target" is beyond the bounds that look active. "tries" is 0 once active-set steps end.
        """
        scales = self.scales
        length = jnp.maximum(self._length(x), units.norm(self.centre, self.units))
        force = jnp.maximum(units.dual_norm(y, self.units), scales.force)
        sigma = force / length * self.units
        target = (y + sigma * self._image(x)) / (1 + sigma * self.softness)
        nearest = jnp.clip(target, *self.bounds)
        error = units.dual_norm(nearest - y, self.units)
        error += units.dual_norm(self._pull(x, y), self.columns)
        mu = 10 * jnp.maximum(error, jnp.finfo(x.dtype).eps ** 0.5 * force) * length / self.count

        # Where the prox of a barrier would put y, if each bound were the only one.
        bounds, sigma = self.bounds[:, self.head], sigma[self.head]
        inside = jnp.where(self.bounded, self.sides * (target[self.head] - bounds), 0)
        root = jnp.sqrt(inside**2 + 4 * mu * sigma)
        t = jnp.where(inside > 0, (inside + root) / 2, 2 * mu * sigma / (root - inside))
        width = bounds[1] - bounds[0]
        by_lower = self.bounded[0] & (~self.bounded[1] | (inside[0] < inside[1]))
        near = jnp.minimum(jnp.where(by_lower, t[0], t[1]), width / 2)
        t = jnp.where(jnp.stack([by_lower, ~by_lower]), near, width - near)
        y = jnp.where(self.bounded[1], bounds[1] - near, nearest[self.head])
        y = jnp.concatenate([jnp.where(by_lower, bounds[0] + near, y), nearest[len(y) :]])
        t = jnp.where(self.bounded, t, 1)
        s = jnp.where(self.bounded, mu / t, 0)
        trial = {"target": target, "error": error, "tries": jnp.full_like(error, _TRIES)}
        return {"x": x, "y": y, "t": t, "s": s} | trial

    def _is_far(self, state: Any, tol: jax.Array) -> jax.Array | None:
        if not self.warm:
            return None
        return (state.inner["tries"] > 0) & (state.inner["error"] > tol * self.scales.force)

    def move(self, inner: dict[str, Any]) -> tuple[dict[str, Any], dict[Part, Tree], Steps]:
        x, y, t, s = (inner[name] for name in "xyts")
        if not self.warm:
            moved, steps = self._step(x, y, t, s, self.moves, self.bounded, 2)
            return inner | moved, self._part_duals(moved["y"]), steps
        trial, held = inner["tries"] > 0, jnp.clip(inner["target"], *self.bounds)
        moves = self.moves & ~(trial & (held != inner["target"]))
        y, t, s = tree.select(trial, (held, 1.0, 0.0), (y, t, s))
        stages = batch_max(jnp.where(trial, 1, 2))
        moved, steps = self._step(x, y, t, s, moves, self.bounded & ~trial, stages)

        def judge(_: Any) -> tuple[dict[str, Any], jax.Array]:
            new = self._centred(moved["x"], moved["y"])
            undone = inner | {"target": new["target"], "tries": inner["tries"] - 1}, inner["y"]
            return tree.select(new["error"] < inner["error"] / 2, (new, moved["y"]), undone)

        inner, y = update_if(trial, judge, (inner | moved, moved["y"]))
        return inner, self._part_duals(y), steps

    def _step(
        self,
        x: jax.Array,
        y: jax.Array,
        t: jax.Array,
        s: jax.Array,
        moves: jax.Array,
        bounded: jax.Array,
        stages: Any,
    ) -> tuple[dict[str, Any], Steps]:
        """A Newton step in x and in the y that `moves` marks, within the `bounded` sides."""
        scales, sides = self.scales, self.sides
        length = jnp.maximum(units.norm(x, self.columns), FLOOR * scales.length)
        balance = jnp.maximum(units.dual_norm(y, self.units), FLOOR * scales.force) / length
        proximal = jnp.where(self.softness > 0, 0, _DUAL_PROXIMAL / (balance * self.units))
        curvature = s / t
        softness = self.softness + self._padded(curvature[0] + curvature[1]) + proximal
        weight = jnp.where(moves, 1 / softness, 0)
        weights = self._totals(weight)
        solve = self.equations.factorise(
            [*weights, *(self._hessian(part, x) for part in self.form.smooth)],
            _PRIMAL_PROXIMAL * balance * self.columns,
        )
        pull, excess = self._pull(x, y), self._image(x) - self.softness * y
        mu = jnp.sum(s * t) / self.count

        def newton(stage: jax.Array, last: Any) -> Any:
            """The predictor aims at s·t = 0. The corrector adds centring and the cross term."""
            _, dy, ds, share = last
            cross = share * ds * sides * dy[self.head]
            # The predictor has s·dt + t·ds = −s·t, which leaves one sum in the μ that it reaches.
            predicted = (1 - share) * mu + share * jnp.sum(cross) / self.count
            aim = stage * (tree.ratio(predicted, mu) ** 3 * mu - cross)
            barrier = jnp.where(bounded, aim / t, 0)
            target = self._padded(barrier[1] - barrier[0]) - excess
            totals = self._totals(weight * target)
            targets = [tree.ratio(total, w) for total, w in zip(totals, weights, strict=True)]
            targets += [jnp.zeros(r.size, x.dtype) for r in self.rows[len(targets) :]]
            dx, images = solve(-pull, targets)
            dy = weight * (self._repeat(images) - target)
            dt = sides * dy[self.head]
            ds = barrier - s - curvature * dt
            fall = jnp.where(bounded, jnp.maximum(-dt / t, -ds / s), 0)
            return dx, dy, ds, 1 / jnp.maximum(jnp.max(fall) / _TO_BOUNDARY, 1)

        dx, dy, ds, share = control.fori_loop(0, stages, newton, (0 * x, 0 * y, 0 * s, 0 * mu))
        # Once s·t is below the rounding of the objective, further steps would only add noise.
        lost = mu * self.count < (jnp.finfo(x.dtype).eps * length) ** 2 * balance
        usable = jnp.isfinite(jnp.sum(dx) + share) & ~(lost & (mu > 0))
        dt = jnp.where(bounded, sides * dy[self.head], 0)
        moved = {"x": x + share * dx, "y": y + share * dy, "t": t + share * dt, "s": s + share * ds}
        steps = {
            part: tree.scale(balance, units.for_prox(scale.rows, part.h.traits.entrywise))
            for part, scale in scales.of(self.form).items()
            if part.acts_on_x
        }
        return tree.select(usable, moved, {"x": x, "y": y, "t": t, "s": s}), steps

    def _hessian(self, part: Part, x: jax.Array) -> Any:
        z = part.B(unflat(x, self.like))
        return lambda v: flat(jax.jvp(part.h.grad, (z,), (unflat(v, z),))[1], z)

    def _part_duals(self, y: jax.Array) -> dict[Part, Tree]:
        duals: dict[Part, Tree] = {}
        for group, total in zip(self.groups, self._totals(jnp.clip(y, *self.bounds)), strict=True):
            dual = unflat(total, group.rows.z)
            dual = dual if group.inner is None else group.inner.rmatvec(dual)
            duals[group.part] = tree.add(duals[group.part], dual) if group.part in duals else dual
        return duals
