"""Operator norms."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, control, tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.sharding import is_manual, on_any_mesh, varying_like
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.operators.base import Operator, as_operator

_MARGIN = 1.019**2 - 1


@on_any_mesh
@checks.promoting()
def operator_norm(B: Any) -> jax.Array:
    """The largest singular value of B, or an estimate at most 2% above it.

    The estimate errs upward because a low one makes the methods diverge. It is a Lanczos
    iteration of about 40 products with B*B, from a fixed pseudo-random start.

    Example:
        >>> import jaxsplit as js
        >>> round(float(js.operator_norm([[0.0, 2.0], [0.0, 0.0]])), 2)
        2.0
    """
    B = as_operator(B)
    if is_manual() or not tree.is_concrete(B):
        return _norm(B)
    # A concrete norm lets step sizes be checked even inside a jitted function.
    with jax.core.eval_context():
        return _norm(B)


def _norm(B: Operator) -> jax.Array:
    known = B.norm_bound()
    return _estimate(B) if known is None else jnp.asarray(known)


def probe_structure(B: Operator) -> Structure:
    """The structure of B's input. An operator that takes any shape acts alike on each entry."""
    if B.in_structure is not None:
        return B.in_structure
    vector = tree.of_shape((8,))
    with contextlib.suppress(ValueError):
        B._image(vector)
        return vector
    try:
        return B.H._image(vector)
    except ValueError:
        raise ValueError(
            f"The input of {B!r:.80} is not known. Give each `Identity` in it a shape."
        ) from None


@jax.jit
def _estimate(B: Operator) -> jax.Array:
    start = tree.noise(jax.eval_shape(lambda x: B.rmatvec(B.matvec(x)), probe_structure(B)))
    if not tree.size(start):
        return jnp.zeros((), tree.real_dtype(start))
    B = jax.lax.optimization_barrier(B)  # XLA is very slow to fold large constants.
    # Dividing by a rough norm keeps the fourth powers within the range of float32.
    rough = jax.lax.stop_gradient(tree.largest_magnitude(B.matvec(start)))
    shrink = tree.ratio(1.0, rough)

    def gram(x: Tree) -> Tree:
        return tree.scale(shrink, B.rmatvec(tree.scale(shrink, B.matvec(x))))

    return rough * tree.sqrt(top_eigenvalue(gram, start)[0])


def top_eigenvalue(
    apply: Callable[[Tree], Tree], start: Tree, margin: float = _MARGIN, early: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Bound the top eigenvalue of a positive semidefinite map, to within a relative `margin`.

    Lanczos approaches it from below. By Kuczyński and Woźniakowski's bound, k steps from a random
    start in n dimensions fall short by more than ε with probability at most
    1.648·√n·exp(−√ε·(2k − 1)), whatever the spectrum. k is chosen to make that 1e-3.

    With `early`, it stops once the spectrum seen so far gives the same assurance.

    Returns:
        The bound, and the Rayleigh quotient at `start`.
    """
    dimension = tree.size(start)
    shortfall = margin / (1 + margin)
    evidence = math.log(1648 * math.sqrt(dimension))
    steps = min(math.ceil((evidence / math.sqrt(shortfall) + 1) / 2), 2 * dimension)
    dtype = tree.real_dtype(start)

    def lanczos(carry: tuple[Tree, Tree, jax.Array], _: None) -> tuple[Any, Any]:
        previous, current, beta = carry
        image = apply(current)
        alpha = tree.inner(current, image)
        rest = tree.add_scaled(tree.add_scaled(image, -alpha, current), -beta, previous)
        length = tree.norm(rest)
        # Once the Krylov space is exhausted, what is left is rounding error.
        beta = jnp.where(length <= 100 * jnp.finfo(dtype).eps * (alpha + beta), 0, length)
        return (current, tree.scale(tree.ratio(1.0, beta), rest), beta), (alpha, beta)

    first = (tree.zeros(start), tree.divide(start, tree.norm(start)), jnp.zeros((), dtype))
    if is_manual():
        first = varying_like(first, jax.eval_shape(apply, start), start)

    def unless_sure(index: jax.Array, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        def step(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            carry, alphas, betas, _ = loop
            carry, (alpha, beta) = lanczos(carry, None)
            alphas, betas = alphas.at[index].set(alpha), betas.at[index].set(beta)
            return carry, alphas, betas, _log_growth(alphas, betas, margin) < evidence

        return update_if(loop[-1], step, loop)

    if early:
        blank = jnp.zeros(steps, dtype)
        _, alphas, betas, _ = control.fori_loop(0, steps, unless_sure, (first, blank, blank, True))
    else:
        _, (alphas, betas) = jax.lax.scan(lanczos, first, length=steps)
    ritz, last_entry = _top_ritz_pair(alphas, betas)
    # A Ritz value that has converged needs next to no margin.
    error = jax.lax.stop_gradient(tree.ratio(betas[-1] * last_entry, ritz))
    return ritz * (1 + (margin if early else jnp.clip(1e3 * error, 1e-4, margin))), alphas[0]


def _top_ritz_pair(alphas: jax.Array, betas: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The top eigenvalue of Lanczos's matrix T, and the size of its eigenvector's last entry."""
    beside = jnp.where(alphas[1:] == 0, 0, betas[:-1])  # Steps that were not taken leave zeros.
    matrix = jnp.diag(alphas) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    # Those zeros are equal eigenvalues, at which the eigenvectors have no derivative.
    vector = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))[1][:, -1]
    return jnp.sum(jnp.outer(vector, vector) * matrix), jnp.abs(vector[-1])


def _log_growth(alphas: jax.Array, betas: jax.Array, margin: float) -> jax.Array:
    """log p(t), for the Lanczos polynomial p and a t that is `margin` above the top Ritz value.

    The next Lanczos vector is p(map)·start, and has norm 1. So the start's component for an
    eigenvalue beyond t is at most 1/p(t) (van Dorsselaer, Hochstenbach and van der Vorst, SIAM
    Journal on Matrix Analysis and Applications 22, 2000).
    """
    alphas, betas = jax.lax.stop_gradient((alphas, betas))
    t = (1 + margin) * _top_ritz_pair(alphas, betas)[0]

    def grow(carry: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The three-term recurrence, for the ratio of one polynomial to the last."""
        alpha, beta = step
        growth = jnp.where(alpha == 0, 1, tree.ratio(t - alpha - carry, beta, jnp.inf))
        return beta / growth, jnp.log(growth)

    return jnp.sum(jax.lax.scan(grow, 0 * t, (alphas, betas))[1])
