"""A form as one stack of rows, with a row for each entry of each piece."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat, split, unflat
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit._linear.rows import Group, piece_groups, with_cones_joined
from jaxsplit._linear.system import LinearSystem, Weight, weighted
from jaxsplit._optimality import equilibration
from jaxsplit._optimality.scales import Scales
from jaxsplit.methods.newton.boxes import Boxes
from jaxsplit.methods.newton.cone import Cone
from jaxsplit.methods.newton.lorentz import Lorentz


class Pieces:
    """The rows B and their duals y, on flat vectors. Those of the cones come last.

    Attributes:
        centre: Of each row.
        compliance: 1/weight, which is 0 for a kink.
        boxes: The set of all duals that are not in cones, or None if there are none.
        cones: That set, and then that of the others.
    """

    def __init__(self, form: Form, like: Structure) -> None:
        self.form, self.like = form, like
        self.groups = groups = piece_groups(form, like) or []
        self.plain = [group for group in groups if not group.is_conic]
        dtype = tree.real_dtype(like)

        def gather(groups: list[Group], name: str, absent: float) -> jax.Array:
            values = ((getattr(p, name), g.rows.z) for g in groups for p in g.pieces)
            missing = jnp.asarray(absent, dtype)
            return jnp.concatenate([flat(missing if v is None else v, z) for v, z in values])

        self.centre = gather(groups, "centre", 0)
        conic = [group.pieces[0] for group in groups if group.is_conic]
        self.cones: list[Cone] = [Lorentz(conic)] if conic else []
        self.boxes, self.compliance = None, jnp.zeros_like(self.centre)
        if self.cones:  # A ball may have an infinite radius.
            self.centre = jnp.where(jnp.isinf(self.centre), 0, self.centre)
        if plain := self.plain:
            weight = gather(plain, "weight", jnp.inf)
            bounds = jnp.stack([gather(plain, "lower", -jnp.inf), gather(plain, "upper", jnp.inf)])
            # At least one, since Orbax cannot store a state with an empty array.
            count = max(sum(group.size for group in plain if group.has_bounds), 1)
            self.boxes = Boxes.of(jnp.where(weight == 0, 0, bounds), count)
            self.cones.insert(0, self.boxes)  # type: ignore[arg-type]
            self.compliance = self.compliance.at[: len(weight)].set(tree.ratio(1.0, weight))

    @property
    def is_equation(self) -> jax.Array:
        """For each row, whether it is an equality constraint."""
        is_free = jnp.zeros(len(self.centre), bool)
        if self.boxes is not None:
            is_free = is_free.at[: self.boxes.size].set(jnp.isinf(self.boxes.bounds).all(0))
        return is_free & (self.compliance == 0)

    @property
    def holds_data(self) -> jax.Array:
        """For each row, whether its operator holds a matrix or any other array."""
        each = [any(a.ndim for a in jax.tree.leaves(g.rows.operator)) for g in self.groups]
        return self._repeat(
            [jnp.full(g.rows.size, has) for g, has in zip(self.groups, each, strict=True)]
        )

    def by_cone(self, values: jax.Array) -> list[jax.Array]:
        """Those of each of `cones`."""
        return split(values, self.cones)

    def project(self, y: jax.Array) -> jax.Array:
        """The nearest duals that lie in their sets."""
        pairs = zip(self.cones, self.by_cone(y), strict=True)
        return jnp.concatenate([cone.project(own) for cone, own in pairs])

    def forward(self, x: jax.Array) -> jax.Array:
        """Bx."""
        return self._repeat([group.rows.forward(x) for group in self.groups])

    def backward(self, y: jax.Array) -> jax.Array:
        """Bᵀy."""
        terms = (g.rows.backward(v) for g, v in zip(self.groups, self._totals(y), strict=True))
        return functools.reduce(jnp.add, terms)

    def gradient(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """∇f(x) + Bᵀy."""
        if not self.form.smooth:
            return self.backward(y)
        return self.backward(y) + flat(self.form.gradient(unflat(x, self.like)), self.like)

    def row_scaling(self, scales: Scales) -> jax.Array:
        """The weights of the rows' norm. The rows of cones share one."""

        def of(group: Group) -> jax.Array:
            weights = scales.of(self.form)[group.part].rows
            if group.is_conic:
                weights = equilibration.for_prox(weights, entrywise=False)
            elif group.inner is not None:
                whole = Part(group.part.h, group.rows.operator)
                weights = equilibration.row_scaling(whole, scales.columns, self.like)
            return flat(weights, group.rows.z)

        return self._repeat(list(map(of, self.groups)))

    def from_parts(self, duals: dict[Part, Tree]) -> jax.Array:
        """y from the duals of the parts. Each piece takes what it can of its part's."""
        shares = []
        for group in self.groups:
            dual = duals[group.part]
            if group.is_conic:
                shares.append(group.inner(dual))
                continue
            rest = flat(dual if group.inner is None else 0 * self.centre[0], group.rows.z)
            for _ in group.pieces:
                begin = sum(map(len, shares))
                shares.append(jnp.clip(rest, *self.boxes.bounds[:, begin : begin + len(rest)]))  # type: ignore[union-attr]
                rest -= shares[-1]
        return jnp.concatenate(shares)

    def to_parts(self, y: jax.Array) -> dict[Part, Tree]:
        """The duals of the parts."""
        duals: dict[Part, Tree] = {}
        for group, total in zip(self.groups, self._totals(y), strict=True):
            dual = unflat(total, group.rows.z)
            dual = dual if group.inner is None else group.inner.rmatvec(dual)
            duals[group.part] = tree.add(duals[group.part], dual) if group.part in duals else dual
        return duals

    def factorise(
        self, system: LinearSystem, weights: list[Weight], ridge: jax.Array
    ) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        """From (c, e) to the dx and dy with (H + ridge)·dx + Bᵀdy = c and dy = W(B·dx − e).

        `weights` holds W for each of `cones`. The pieces of a group enter the system as one row.
        """
        own: list[Any] = weights
        groups = with_cones_joined(self.groups, self.like)
        if self.boxes is not None:
            own = [*split(own[0], self.plain), *own[1:]]
        totals = [w if g.is_conic else g.total(w) for g, w in zip(groups, own, strict=True)]
        smooth = system.rows[len(totals) :]
        solve = system.factorise([*totals, *(rows.weight for rows in smooth)], ridge)

        def solved(c: jax.Array, e: jax.Array) -> tuple[jax.Array, jax.Array]:
            each = list(zip(groups, own, totals, split(e, groups), strict=True))
            means = [
                e if len(g.pieces) == 1 else tree.ratio(g.total(w * e), total)
                for g, w, total, e in each
            ]
            dx, misfits = solve(c, [*means, *(jnp.zeros(r.size, c.dtype) for r in smooth)])
            dy = [
                weighted(w, jnp.tile(misfit, len(g.pieces)) + (jnp.tile(mean, len(g.pieces)) - e))
                for (g, w, _, e), mean, misfit in zip(each, means, misfits, strict=False)
            ]
            return dx, jnp.concatenate(dy)

        return solved

    def _repeat(self, values: list[jax.Array]) -> jax.Array:
        """From one vector for each group to one entry for each row."""
        pairs = zip(self.groups, values, strict=True)
        return jnp.concatenate([value for group, value in pairs for _ in group.pieces])

    def _totals(self, values: jax.Array) -> list[jax.Array]:
        return [g.total(v) for g, v in zip(self.groups, split(values, self.groups), strict=True)]
