"""Least squares with many more rows than unknowns, as least squares with a square matrix.

With M = [A, b], W the weights and RᵀR = MᵀWM, the weighted norm of Ax − b is ‖R·(x, −1)‖. R is
found in float64, so rounding it to float32 does no more harm than rounding M did.

References:
    T. Fukaya, R. Kannan, Y. Nakatsukasa, Y. Yamamoto and Y. Yanagisawa, Shifted Cholesky QR for
    computing the QR factorization of ill-conditioned matrices, SIAM Journal on Scientific
    Computing 42 (2020), A477–A503.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxsplit._core import control, tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.flat import Shape, flat
from jaxsplit._core.precision import in_float64
from jaxsplit._core.sharding import varying_like
from jaxsplit._linear.dense import lower_factor
from jaxsplit.functions.base import Composed, Shifted
from jaxsplit.functions.penalties import SquaredL2
from jaxsplit.operators import _storage as storages
from jaxsplit.operators._many import Leaves
from jaxsplit.operators.intercept import WithIntercept
from jaxsplit.operators.matrix import Matrix

# The rows that are widened, weighted and multiplied at once, while they are in the cache.
_BLOCK = 1024
# Beyond this condition number, one pass would leave R fewer than nine digits of float64.
_CONDITION = 1e3


def data_matrix(summand: Composed) -> jax.Array | None:
    """The dense matrix of a real least-squares fit to one vector, or else None."""
    h, A = summand.h, summand.A.X if type(summand.A) is WithIntercept else summand.A
    if not (type(h) is Shifted and type(h.h) is SquaredL2 and type(A) is Matrix):
        return None
    is_plain = isinstance(A.storage, storages.Dense) and A.columns == len(A.out_shape) == 1
    return A.storage.entries if is_plain and not tree.is_complex(summand) else None  # type: ignore[union-attr]


@jax.jit
def reduced(summand: Composed, shape: Shape) -> Composed:
    """The same function of x, with one row more than x has entries."""
    h: Any = summand.h
    z, has_intercept = summand.A.out_structure, type(summand.A) is WithIntercept
    last = jnp.stack([jnp.ones(z.shape, z.dtype)] * has_intercept + [flat(h.offset, z)], axis=1)
    real = tree.real_dtype(shape.like)
    R = _factor(*tree.cast(([data_matrix(summand), last], flat(h.h.weight, z)), real))
    if has_intercept:
        A = Matrix(R[:, :-1]) @ Leaves(shape, ((0, 1),)).H
    else:
        A = Matrix(R[:, :-1], shape.like.shape)
    return Composed(Shifted(SquaredL2(), R[:, -1]), A)


@jax.custom_jvp
def _factor(columns: list[jax.Array], weights: jax.Array) -> jax.Array:
    """R, for an M that is given as blocks of columns."""
    if weights.dtype == jnp.float32:
        return in_float64(_one_pass, columns, weights)

    def again(R: jax.Array) -> jax.Array:
        """M·R⁻¹ is well conditioned, so its own factor loses nothing."""
        R = _regular(R)
        return _one_pass(columns, weights, lambda M: solve_triangular(R, M.T, trans=1).T) @ R

    R = _one_pass(columns, weights)
    unit = _regular(R) / jnp.linalg.norm(_regular(R), axis=0)
    inverse = solve_triangular(unit, jnp.eye(len(R)))
    return update_if(jnp.max(jnp.abs(inverse)) > _CONDITION, again, R)


@_factor.defjvp
def _factor_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Only RᵀR matters, so the change of R need not be triangular."""
    (columns, weights), (moves, weight_moves) = primals, tangents
    R, M = _factor(columns, weights), jnp.concatenate(columns, axis=1)
    change = weights[:, None] * jnp.concatenate(moves, axis=1) + weight_moves[:, None] / 2 * M
    return R, jnp.linalg.solve(_regular(R).T, M.T) @ change


def _regular(R: jax.Array) -> jax.Array:
    """With 1 on the diagonal for each column of zeros."""
    return R + jnp.diag(jnp.all(R == 0, axis=0).astype(R.dtype))


def _one_pass(
    columns: list[jax.Array], weights: jax.Array, transform: Callable[..., Any] = jnp.asarray
) -> jax.Array:
    """The Cholesky factor of the weighted Gram matrix of transform(M), in float64."""
    count, width = len(weights), sum(part.shape[1] for part in columns)
    size = min(count, _BLOCK)

    def add(index: jax.Array, gram: jax.Array) -> jax.Array:
        start = jnp.minimum(index * size, count - size)  # The last block overlaps the one before.
        own, *parts = (jax.lax.dynamic_slice_in_dim(a, start, size) for a in (weights, *columns))
        roots = jnp.sqrt(jnp.where(start + jnp.arange(size) < index * size, 0, own.astype(float)))
        block = transform(roots[:, None] * jnp.concatenate(parts, axis=1))
        return gram + block.T @ block

    zero = varying_like(jnp.zeros((width, width)), columns, weights)
    gram = control.fori_loop(0, -(-count // size), add, zero)
    return jnp.where(jnp.diag(gram) == 0, 0, lower_factor(_regular(gram)).T)
