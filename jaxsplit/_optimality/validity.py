"""Cheap checks of what a problem's types cannot promise: linearity, adjoints and convexity."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.node import Node, within
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import all_parts
from jaxsplit.functions.smooth import Quadratic
from jaxsplit.operators.base import Operator
from jaxsplit.operators.custom import Code
from jaxsplit.problem import Problem

# The relative mismatch that counts. It is above the rounding of code that computes in float32.
_MISMATCH = 1e-3
# An eigenvalue counts as negative below this fraction of the eigenvalues' root mean square.
_NEGATIVE = 1e-4
# The most products that look for such an eigenvalue.
_PRODUCTS = 100
# Noise has about this much of itself in every eigenvector, so a smaller residual rules one out.
_EXPLORED = 1e-3

_NOT_LINEAR = (
    "An operator is not linear. If it is x ↦ Bx − c, move the constant into the function, as in "
    "`Term(h.shift(c), B)`."
)
_NOT_ADJOINT = (
    "An operator's rmatvec is not the adjoint of its matvec. Leave rmatvec out of "
    "`linear_operator` to have it derived, or find the operator with `check_adjoint`."
)
_NOT_SYMMETRIC = (
    "Quadratic's P is not symmetric. Give the whole matrix, not one triangle; or for the "
    "symmetric part of M, give (M + M.T) / 2."
)
_NOT_CONVEX = (
    "Quadratic's P is not positive semidefinite, so the problem is not convex. If P was estimated, "
    "clip its eigenvalues at 0."
)


def faults(problem: Problem, x: Tree) -> dict[str, jax.Array]:
    """For each fault that the problem could have, its message and whether it has it."""
    found: list[tuple[str, jax.Array]] = []
    for part in all_parts(problem):
        if _is_foreign(part.operator):
            found += _of_operator(part.operator, x)
        for h in within(part.h, Quadratic):
            if h.P.in_structure is not None:
                like = tree.cast(tree.zeros(h.P.in_structure), tree.real_dtype(x))
                found += _of_quadratic(h.P, varying_like(like, x))
    messages = dict.fromkeys(message for message, _ in found)
    return {m: jnp.any(jnp.stack([has for own, has in found if own == m])) for m in messages}


def _is_foreign(B: Operator) -> bool:
    """Whether any of it is a user's code."""
    if isinstance(B, Code) or not type(B).__module__.startswith("jaxsplit."):
        return True
    children = jax.tree.leaves(B, is_leaf=lambda node: isinstance(node, Node) and node is not B)
    return any(_is_foreign(child) for child in children if isinstance(child, Operator))


def _of_operator(B: Operator, x: Tree) -> list[tuple[str, jax.Array]]:
    u, v = (varying_like(tree.noise(x, seed), x) for seed in (0, 1))
    points = jax.tree.map(lambda u, v: jnp.stack([0 * u, u, v, u - 2 * v]), u, v)
    images = jax.lax.map(B, points)
    at_zero, at_u, at_v, at_both = (jax.tree.map(lambda a, i=i: a[i], images) for i in range(4))
    left = tree.sub(at_both, tree.add_scaled(at_u, -2.0, at_v))
    is_bent = tree.norm(left) > _MISMATCH * (tree.norm(at_u) + 2 * tree.norm(at_v))
    is_bent |= tree.largest_magnitude(at_zero) > 0
    # With Bu in y, a wrong factor shows at its full size however many entries there are.
    y = tree.add(at_u, at_v)
    mismatch = jnp.abs(tree.inner(at_u, y) - tree.inner(u, B.rmatvec(y)))
    is_unmatched = mismatch > _MISMATCH * tree.norm(at_u) * (tree.norm(at_u) + tree.norm(at_v))
    return [(_NOT_LINEAR, is_bent), (_NOT_ADJOINT, is_unmatched & ~is_bent)]


def _of_quadratic(P: Operator, like: Tree) -> list[tuple[str, jax.Array]]:
    """Conjugate gradients on P + shift meet negative curvature only if that is indefinite."""
    start = varying_like(tree.unit(tree.noise(like)), like)
    image = P(start)
    size = tree.largest_magnitude(image)
    skew, whole, _ = tree.relative_norms(tree.sub(image, P.rmatvec(start)), image, image)
    is_skew = skew > _MISMATCH * whole
    size *= tree.norm(tree.scale(tree.ratio(1.0, size), image))

    def going(loop: tuple[Any, ...]) -> jax.Array:
        count, _, _, squared, curvature = loop
        return (count < _PRODUCTS) & (curvature > 0) & (squared * tree.size(like) > _EXPLORED**2)

    def iterate(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        count, residual, direction, squared, _ = loop
        image = tree.add_scaled(
            tree.scale(tree.ratio(1.0, size), P(direction)), _NEGATIVE, direction
        )
        curvature = tree.inner(direction, image)
        residual = tree.add_scaled(residual, -squared / curvature, tree.in_space(image, residual))
        new = tree.inner(residual, residual)
        return (
            count + 1,
            residual,
            tree.add_scaled(residual, new / squared, direction),
            new,
            curvature,
        )

    one = jnp.ones_like(size)
    curvature = control.while_loop(going, iterate, (jnp.int32(0), start, start, one, one))[-1]
    return [(_NOT_SYMMETRIC, is_skew), (_NOT_CONVEX, (curvature < 0) & ~is_skew)]
