"""Square roots of positive semidefinite matrices, which turn a quadratic form into a norm."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Data

# A constant with more entries, of which fewer than this share are filled, needs a sparse factor.
_SMALL, _SPARSE_SHARE = 250_000, 0.1


def root_of(P: Affine, data: Data) -> Affine | None:
    """An R with RᵀR = P, for a real P that may be singular. None leaves it to CVXPY."""
    if not P.is_constant:
        return data.computed("root", _cholesky, [P], P.shape) * np.triu(np.ones(P.shape))
    if P.size > max(_SMALL, len(P.row) / _SPARSE_SHARE):
        return None
    matrix = P.numbers()
    # With a unit diagonal, only rounding is cut off, whatever the units of the unknowns.
    units = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values >= min(len(values) * np.finfo(float).eps, values[-1])
    return Affine.constant(np.sqrt(values[kept].clip(0))[:, None] * vectors.T[kept] * units)


def _cholesky(P: jax.Array) -> jax.Array:
    """The factor after the least of a few shifts that leaves P positive definite.

    Unlike an eigendecomposition, it has a derivative where eigenvalues repeat.
    """
    info, fixed = jnp.finfo(P.dtype), jax.lax.stop_gradient(P)
    diagonal = jnp.diag(fixed)
    floor = info.eps * jnp.max(diagonal) + info.tiny**0.5
    shifts = [jnp.where(diagonal > 0, share * diagonal, floor) for share in (4 * info.eps, 1e-6)]
    shift = 4e-5 * jnp.sum(diagonal) + jnp.full_like(diagonal, floor)
    for smaller in reversed(shifts):
        fails = jnp.isnan(jnp.linalg.cholesky(fixed + jnp.diag(smaller))).any()
        shift = jnp.where(fails, shift, smaller)
    return jnp.linalg.cholesky(P + jnp.diag(shift), upper=True)
