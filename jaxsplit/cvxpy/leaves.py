"""Variables and parameters, with the structure that their attributes give them."""

import functools
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.model import Model
from jaxsplit.functions._numerics import tolerance


def unknowns_of(variable: cp.Variable, model: Model) -> Affine:
    """The variable, in as many new unknowns as it has degrees of freedom."""
    if variable.attributes["boolean"] or variable.attributes["integer"]:
        raise ValueError(
            f"The variable {variable.name()} is integer or boolean, and jaxsplit solves only "
            "continuous problems. Relax it, for example to `bounds=[0, 1]`."
        )
    free, mirror = _pattern(variable), _mirror(variable)

    def part(sign: int) -> Affine:
        if free.all() and not sign:
            return model.unknowns(variable.shape)
        own = np.triu(free, int(sign < 0)) if sign else free
        index = np.where(own, np.cumsum(own).reshape(own.shape) - 1, -1)
        array = model.unknowns((int(own.sum()),)).take(index)
        return array + (array * np.triu(own, 1)).mT * sign if sign else array

    if variable.is_real():
        return part(abs(mirror))
    return part(mirror) * 1j if variable.is_imag() else part(abs(mirror)) + part(mirror) * 1j


def data_of(parameter: cp.Parameter, position: int, model: Model) -> Affine:
    """The parameter, as the data that are passed at this position."""
    array = model.data.given(position, parameter.shape, parameter.is_complex())
    return array * _pattern(parameter)


def checked(parameter: cp.Parameter, value: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    """The value to use, and whether it breaks each attribute. It is NaN if it breaks any.

    The proof of convexity rests on the attributes, so an answer without them would be wrong.
    """
    if mirror := _mirror(parameter):
        value = (value + (value.mT if mirror > 0 else value.mT.conj())) / 2
    attributes, fixed = parameter.attributes, jax.lax.stop_gradient(value)

    def has_wrong_sign() -> jax.Array:
        return (fixed < 0) & parameter.is_nonneg() | (fixed > 0) & parameter.is_nonpos()

    tests: dict[str, Any] = {
        **dict.fromkeys(("nonneg", "pos", "nonpos", "neg", "boolean", "bounds"), has_wrong_sign),
        "imag": lambda: fixed.real != 0,
        "diag": lambda: (fixed != 0) & ~_pattern(parameter),
        "sparsity": lambda: (fixed != 0) & ~_pattern(parameter),
        "PSD": lambda: _is_indefinite(fixed),
        "NSD": lambda: _is_indefinite(-fixed),
    }
    broken = {name: jnp.any(test()) for name, test in tests.items() if attributes[name]}
    if not broken:
        return value, broken
    return value * jnp.where(functools.reduce(jnp.logical_or, broken.values()), jnp.nan, 1), broken


def _is_indefinite(matrix: jax.Array) -> jax.Array:
    size = jnp.sum(jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)), -1)[..., None, None]
    # The data may have been rounded to float32 on their way.
    shift = tolerance(np.float32(0)) * size + jnp.finfo(matrix.dtype).tiny ** 0.5
    factor = jnp.linalg.cholesky(matrix + shift * jnp.eye(matrix.shape[-1], dtype=size.dtype))
    return jnp.isnan(factor).any() & jnp.isfinite(matrix).all()


def _pattern(leaf: Any) -> np.ndarray:
    """Which entries may be other than 0."""
    if leaf.attributes["diag"]:
        return np.broadcast_to(np.eye(leaf.shape[-1], dtype=bool), leaf.shape)
    pattern = np.full(leaf.shape, leaf.sparse_idx is None)
    if leaf.sparse_idx is not None:
        pattern[leaf.sparse_idx] = True
    return pattern


def _mirror(leaf: Any) -> int:
    """1 for a symmetric matrix, −1 for a Hermitian one, and otherwise 0."""
    attributes = leaf.attributes
    if attributes["hermitian"] or attributes["PSD"] or attributes["NSD"]:
        return -1 if leaf.is_complex() else 1
    return int(attributes["symmetric"])
