"""The map that the default method iterates and that implicit derivatives linearise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once, out_of_place
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._core.xla import in_place_if
from jaxsplit._form.standard import Form
from jaxsplit._optimality.units import reciprocal, squared_norm
from jaxsplit.methods.default.metric import Metric

Point = tuple[Tree, list[Tree]]
"""x, and one dual for each block."""
Sizes = tuple[jax.Array, jax.Array]
"""For each block, the squared sizes of a move in x and in its dual, in its own metric."""

GRADIENT_RELAXATION = 1.45
"""How far along the map to step beside a gradient step of up to 1/L, where the limit is 1.5."""


class Steps(Node):
    """The primal step τ and each block's dual step σ, as scalars or entry by entry."""

    primal: Tree
    duals: list[Tree]


def step_sizes(metrics: list[Metric], weights: jax.Array, base: jax.Array, x: Tree) -> Steps:
    """σᵢ = ωᵢ·rowsᵢ and 1/τ = base + Σ ωᵢ·columnsᵢ, which are stable for any weights ω > 0."""
    weighted = [tree.scale(weights[i], metric.columns) for i, metric in enumerate(metrics)]
    if all(tree.shapes(columns) == () for columns in weighted):
        inverse = sum(weighted, base)
    else:
        inverse = tree.entrywise(lambda _, *columns: sum(columns, base), x, *weighted)
    # The convergence condition is a strict inequality.
    duals = [tree.scale(0.995 * weights[i], metric.rows) for i, metric in enumerate(metrics)]
    return Steps(jax.tree.map(jnp.reciprocal, inverse), duals)


def relaxation(form: Form, count: jax.Array, dtype: jnp.dtype) -> Scalar:
    """How far along the map to step, after `count` steps.

    The limit is 2. A larger ρ speeds up the slow errors, but lets none fall faster than (ρ − 1)ᵏ.
    So it rises as the quick ones die out.
    """
    if form.smooth or not form.blocks:
        return GRADIENT_RELAXATION if form.smooth else 1.0
    return jnp.minimum(2 - 16 / (count.astype(dtype) + 40), 1.9)


class Pass(NamedTuple):
    """The arrays of a pass of steps, each of which moves (x, y) by ρ·((x⁺, y⁺) − (x, y)).

    Only the last needs to store x⁺ and y⁺, which would cost the others a sweep over memory. A step
    of its own would compile the operators twice, so it uses the others' arrays in another way.

    Attributes:
        x: The relaxed x.
        y: The relaxed y, or after the last step y⁺.
        x_new: After the last step, x⁺.
        y_old: After the last step, the y from which it began.
    """

    x: Tree
    y: list[Tree]
    x_new: Tree
    y_old: list[Tree]

    def step(self, form: Form, steps: Steps, rho: Scalar, is_last: Any) -> "Pass":
        """One step of Condat and Vũ's method, which without a smooth part is PDHG."""
        x, y = self.x, self.y

        def extrapolate(x: Tree, y: list[Tree]) -> Tree:
            x_new = descend(form, steps, (x, y))
            return tree.select(is_last, x_new, relax(x, x_new, 2.0))

        def keep(x_new: Tree, *_: Tree) -> tuple[Tree, Tree, list[Tree]]:
            return relax(x, x_new, 2.0), x_new, y

        x_bar = computed_once(extrapolate, x, y)
        x_bar, *kept = in_place_if(is_last, keep, x_bar, self.x_new, self.y_old)
        y_new = ascend(form, steps, y, x_bar)
        y = out_of_place(tree.select(is_last, y_new, relax(y, y_new, rho)))
        return Pass(relax(x, x_bar, rho / 2), y, *kept)

    def relaxed(self, rho: Scalar, is_last: Any) -> Point:
        """The point from which the next step starts."""
        return self.x, tree.select(is_last, relax(self.y_old, self.y, rho), self.y)


def relax(old: Tree, new: Tree, rho: Scalar) -> Tree:
    """old + ρ·(new − old)."""
    return tree.add_scaled(old, rho, tree.sub(new, old))


def descend(form: Form, steps: Steps, point: Point) -> Tree:
    """x⁺ = prox_{τg}(x − τ(∇f(x) + ΣBᵢ*yᵢ))."""
    moved = tree.sub(point[0], tree.scale(steps.primal, form.pull(*point)))
    return form.primal.prox(moved, steps.primal)


def ascend(form: Form, steps: Steps, y: list[Tree], x_bar: Tree) -> list[Tree]:
    """yᵢ⁺ = prox_{σᵢhᵢ*}(yᵢ + σᵢBᵢx̄), where x̄ = 2x⁺ − x."""
    return [
        tree.in_space(block.h._ascend(v, sigma, block.B, x_bar), v)
        for block, v, sigma in zip(form.blocks, y, steps.duals, strict=True)
    ]


def squared_sizes(metrics: list[Metric], move: Point) -> Sizes:
    """The sizes of a move."""
    dx, dy = move
    primal = [squared_norm(dx, metric.columns) for metric in metrics]
    dual = [squared_norm(v, reciprocal(metric.rows)) for v, metric in zip(dy, metrics, strict=True)]
    dtype = tree.real_dtype(dx)
    return jnp.array(primal, dtype), jnp.array(dual, dtype)
