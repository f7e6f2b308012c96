"""Maps of eigenvalues and singular values, with derivatives that are right where those repeat.

The derivative of an eigenvector divides by a gap in the spectrum, though the maps here are smooth
across such ties. So each decomposition is held fixed. In its basis, the map is written with matrix
square roots, whose derivatives solve Sylvester equations. Those give the divided differences of
the spectrum, to any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.fusion import materialise
from jaxsplit.functions._numerics import SHORT_SUM
from jaxsplit.functions._roots import barrier_prox


def adjoint(x: jax.Array) -> jax.Array:
    """The conjugate transpose of each matrix."""
    return x.mT.conj()


def positive_part(x: jax.Array) -> jax.Array:
    """A Hermitian matrix with its negative eigenvalues set to 0."""
    finite, poison = _for_lapack(jax.lax.stop_gradient(x))
    values, vectors = jnp.linalg.eigh(finite)
    result = (vectors * (jnp.maximum(values, 0) + poison)[..., None, :]) @ adjoint(vectors)
    return _with_derivatives(_positive_model, result, (values, vectors), x)


def _positive_model(factors: Any, x: jax.Array) -> jax.Array:
    values, vectors = factors
    size = _size(values)
    matrix = _at(_diagonal(values / size[..., 0]), adjoint(vectors) @ x @ vectors / size)
    return vectors @ (size * _ramp(matrix)) @ adjoint(vectors)


def barrier_part(x: jax.Array, step: jax.Array) -> jax.Array:
    """The prox of −log, applied to the eigenvalues of a Hermitian matrix."""
    finite, poison = _for_lapack(jax.lax.stop_gradient(x))
    values, vectors = jnp.linalg.eigh(finite)
    raised = barrier_prox(values, jax.lax.stop_gradient(step)) + poison
    result = (vectors * raised[..., None, :]) @ adjoint(vectors)
    return _with_derivatives(_barrier_model, result, (values, vectors), x, step)


def _barrier_model(factors: Any, x: jax.Array, step: jax.Array) -> jax.Array:
    """(x + √(x² + 4·step))/2."""
    values, vectors = factors
    size = jnp.maximum(_size(values), jnp.sqrt(jax.lax.stop_gradient(step)))
    matrix = _at(_diagonal(values / size[..., 0]), adjoint(vectors) @ x @ vectors / size)
    root = _root(matrix @ matrix + 4 * step / size**2 * jnp.eye(x.shape[-1], dtype=x.dtype))
    return vectors @ (size * (matrix + root) / 2) @ adjoint(vectors)


def eigenvalues(x: jax.Array) -> jax.Array:
    """The eigenvalues of a Hermitian matrix, which are NaN if it is not finite."""
    finite, poison = _for_lapack(x)
    return jnp.linalg.eigvalsh(finite) + poison


def singular_values(x: jax.Array) -> jax.Array:
    """The singular values, which are NaN if x is not finite."""
    finite, poison = _for_lapack(x)
    return jnp.linalg.svdvals(finite) + poison


def split_singular_values(x: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x as a sum of two matrices: with the singular values up to `level`, and with the excess."""
    if x.shape[-2] < x.shape[-1]:
        below, above = split_singular_values(x.mT, level)
        return below.mT, above.mT
    if x.ndim > 2 and x.shape[-1] == 2:
        parts, factors = _split_pairs(*jax.lax.stop_gradient((x, level)))
        return _with_derivatives(_split_model, parts, factors, x, level)
    finite, poison = _for_lapack(jax.lax.stop_gradient(x))
    left, values, right = jnp.linalg.svd(finite, full_matrices=False)
    clipped = jnp.minimum(values, jax.lax.stop_gradient(level)) + poison
    below, above = ((left * part[..., None, :]) @ right for part in (clipped, values - clipped))
    factors = left * values[..., None, :], values, right
    return _with_derivatives(_split_model, (below, above), factors, x, level)


def _split_pairs(x: jax.Array, level: jax.Array) -> tuple[Any, Any]:
    """The two parts, and the factors, of many matrices of two columns.

    One Jacobi rotation makes two columns orthogonal, where LAPACK takes a call for each matrix.
    """

    def dot(u: jax.Array, v: jax.Array) -> jax.Array:
        # XLA fuses a short sum of slices with its neighbours, but not a reduction.
        terms = jnp.conj(u) * v
        return (
            terms.sum(-1)
            if terms.shape[-1] > SHORT_SUM
            else functools.reduce(jnp.add, jnp.unstack(terms, axis=-1))
        )

    a, b = x[..., 0], x[..., 1]
    mixed, half_gap = dot(a, b), jnp.real(dot(a, a) - dot(b, b)) / 2
    lead = jnp.abs(half_gap) + jnp.hypot(half_gap, jnp.abs(mixed))
    tangent = tree.ratio(jnp.where(half_gap < 0, -mixed, mixed), lead)
    cosine = jax.lax.rsqrt(1 + jnp.abs(tangent) ** 2)[..., None]
    cosine, sine = materialise((cosine.astype(x.dtype), cosine * tangent[..., None]))
    columns = cosine * a + jnp.conj(sine) * b, cosine * b - sine * a
    rows = jnp.concatenate([cosine, sine], -1), jnp.concatenate([-jnp.conj(sine), cosine], -1)
    values = [jnp.sqrt(jnp.real(dot(column, column))) for column in columns]
    kept = materialise([jnp.where(v <= level, 1, level / v) for v in values])

    def assemble(shares: list[jax.Array]) -> jax.Array:
        first, second = (
            (share[..., None] * column)[..., :, None] * row[..., None, :]
            for share, column, row in zip(shares, columns, rows, strict=True)
        )
        return first + second

    parts = assemble(kept), assemble([1 - share for share in kept])
    return parts, (jnp.stack(columns, -1), jnp.stack(values, -1), jnp.stack(rows, -2))


def _split_model(factors: Any, x: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lower part is level·x·max(x*x, level²)^(−1/2)."""
    columns, values, right = factors
    size = jnp.maximum(_size(values), jax.lax.stop_gradient(level))
    # xV = UΣ. Its value comes from the SVD, since computing xV would put the rounding error of the
    # largest singular value into the columns of the small ones.
    turned, identity = _at(columns, x @ adjoint(right)) / size, jnp.eye(x.shape[-1], dtype=x.dtype)
    gram = _at(_diagonal((values / size[..., 0]) ** 2), adjoint(turned) @ turned)
    floor = (level / size) ** 2 * identity
    root = _root(floor + _ramp(gram - floor))
    below = level * turned @ jnp.linalg.solve(root + identity * (root == 0), right)
    return below, x - below


def _for_lapack(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x without the non-finite entries on which LAPACK can hang, and NaN if it had any, else 0."""
    return tree.finite(x), jnp.sum(0 * jnp.abs(x), (-2, -1))[..., None]


def _size(values: jax.Array) -> jax.Array:
    """A scale for each matrix, which keeps its powers in range."""
    size = jnp.max(jnp.abs(values), -1)[..., None, None]
    return jnp.where(size == 0, 1, size)


def _diagonal(values: jax.Array) -> jax.Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def _at(exact: jax.Array, matrix: jax.Array) -> jax.Array:
    """The value `exact`, with the derivatives of the `matrix` that equals it up to rounding."""
    return exact + (matrix - jax.lax.stop_gradient(matrix))


def _ramp(matrix: jax.Array) -> jax.Array:
    """max(matrix, 0), at a diagonal matrix."""
    return (matrix + _root(matrix @ matrix)) / 2


@jax.custom_jvp
def _root(matrix: jax.Array) -> jax.Array:
    """The square root, at a diagonal matrix."""
    return _diagonal(jnp.sqrt(jnp.diagonal(matrix, 0, -2, -1).real)).astype(matrix.dtype)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    root = _root(*primals)
    values = jnp.diagonal(jax.lax.stop_gradient(root), 0, -2, -1).real
    inverse = tree.ratio(1, values[..., :, None] + values[..., None, :])

    def solve(_: Any, right_side: jax.Array) -> jax.Array:
        return inverse * right_side

    with checks.full_precision():
        slope = jax.lax.custom_linear_solve(lambda z: root @ z + z @ root, *tangents, solve, solve)
    return root, slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(model: Callable[..., Any], result: Any, factors: Any, *args: Any) -> Any:
    """`result`, with the derivatives in `args` of the slower `model(factors, *args)`."""
    return result


@_with_derivatives.defjvp
def _model_jvp(model: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    local = functools.partial(model, jax.lax.stop_gradient(primals[1]))
    with checks.full_precision():
        return _with_derivatives(model, *primals), jax.jvp(local, primals[2:], tangents[2:])[1]
