"""Condat and Vũ's map, which without a smooth part is PDHG. `Adaptive` iterates it."""

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.standard import Form
from jaxsplit._optimality.equilibration import reciprocal, squared_norm
from jaxsplit.methods.adaptive.metric import Metric

Point = tuple[Tree, list[Tree]]
"""x, and one dual for each block."""
Sizes = tuple[jax.Array, jax.Array]
"""For each block, the squared sizes of a move in x and in its dual, in its own metric."""

GRADIENT_RELAXATION = 1.45
"""How far along the map to step beside a gradient step of up to 1/L, where the limit is 1.5."""
# The convergence condition is a strict inequality, so the dual steps stay this far within it.
_STRICT = 0.995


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
    duals = [tree.scale(_STRICT * weights[i], metric.rows) for i, metric in enumerate(metrics)]
    return Steps(jax.tree.map(jnp.reciprocal, inverse), duals)


def relaxation(form: Form, count: jax.Array, dtype: jnp.dtype) -> Scalar:
    """How far along the map to step, after `count` steps.

    The limit is 2. A larger ρ speeds up the slow errors, but lets none fall faster than (ρ − 1)ᵏ.
    So it rises from 1.6 to 1.9 over 120 steps, as the quick ones die out.
    """
    if form.smooth or not form.blocks:
        return GRADIENT_RELAXATION if form.smooth else 1.0
    return jnp.minimum(2 - 16 / (count.astype(dtype) + 40), 1.9)


def relax(old: Tree, new: Tree, rho: Scalar) -> Tree:
    """old + ρ·(new − old)."""
    return tree.add_scaled(old, rho, tree.sub(new, old))


def descend(form: Form, steps: Steps, point: Point) -> Tree:
    """x⁺ = prox_{τg}(x − τ(∇f(x) + ΣBᵢ*yᵢ))."""
    moved = tree.sub(point[0], tree.scale(steps.primal, form.lagrangian_gradient(*point)))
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
