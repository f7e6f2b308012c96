"""CVXPY's other atoms in JAX, for where they act on parameters alone."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Data


def _entrywise(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *values: fun(*values)


def _reducing(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda atom, x: fun(x, axis=atom.axis)


def _norm(atom: Any, x: jax.Array, order: Any) -> jax.Array:
    return jnp.linalg.vector_norm(x, axis=atom.axis, ord=order)


def _huber(x: jax.Array, delta: jax.Array) -> jax.Array:
    slope = jnp.minimum(jnp.abs(x), delta)
    return slope * (2 * jnp.abs(x) - slope)


def _sum_largest(x: jax.Array, count: float, axis: Any) -> jax.Array:
    axes = range(x.ndim) if axis is None else np.atleast_1d(axis)
    moved = jnp.moveaxis(x, tuple(axes), range(-len(axes), 0))
    lines = jnp.sort(moved.reshape(*moved.shape[: x.ndim - len(axes)], -1), descending=True)
    return lines @ np.clip(count - np.arange(lines.shape[-1]), 0, 1).astype(x.dtype)


def _geo_mean(atom: Any, x: jax.Array) -> jax.Array:
    if np.ndim(atom.axis) or len(atom.w) != x.size // atom.size:
        raise _unknown(atom)
    lines = x.ravel("F") if atom.axis is None else jnp.moveaxis(x, atom.axis, -1)
    return jnp.prod(lines ** np.array(atom.w, x.dtype), -1)


_FORMULAS: dict[type, Callable[..., Any]] = {
    cp.abs: _entrywise(jnp.abs),
    cp.exp: _entrywise(jnp.exp),
    cp.log: _entrywise(jnp.log),
    cp.log1p: _entrywise(jnp.log1p),
    cp.logistic: _entrywise(jax.nn.softplus),
    cp.entr: _entrywise(special.entr),
    cp.kl_div: _entrywise(special.kl_div),
    cp.rel_entr: _entrywise(special.rel_entr),
    cp.xexp: _entrywise(lambda x: x * jnp.exp(x)),
    cp.Power: _entrywise(jnp.power),
    cp.HuberAtom: _entrywise(_huber),
    cp.ceil: _entrywise(jnp.ceil),
    cp.floor: _entrywise(jnp.floor),
    cp.maximum: lambda _, *values: functools.reduce(jnp.maximum, values),
    cp.minimum: lambda _, *values: functools.reduce(jnp.minimum, values),
    cp.max: _reducing(jnp.max),
    cp.min: _reducing(jnp.min),
    cp.Prod: _reducing(jnp.prod),
    cp.cumsum: _reducing(jnp.cumsum),
    cp.cumprod: _reducing(jnp.cumprod),
    cp.cummax: _reducing(jnp.maximum.accumulate),
    cp.log_sum_exp: _reducing(special.logsumexp),
    cp.norm1: functools.partial(_norm, order=1),
    cp.norm_inf: functools.partial(_norm, order=np.inf),
    cp.Pnorm: lambda atom, x: _norm(atom, x, float(atom.p)),
    cp.GeoMean: _geo_mean,
    cp.sum_largest: lambda atom, x: _sum_largest(x, atom.k, atom.axis),
    cp.quad_over_lin: lambda atom, x, y: jnp.sum((x.conj() * x).real, atom.axis) / y.reshape(()),
    cp.QuadForm: lambda _, x, P: jnp.vdot(x, P @ x).real,
    cp.MatrixFrac: lambda _, x, P: jnp.vdot(x, jnp.linalg.solve(P, x)).real,
    cp.tr_inv: lambda _, x: jnp.trace(jnp.linalg.inv(x)).real,
    cp.log_det: lambda _, x: jnp.log(jnp.linalg.eigvalsh(x)).sum(-1),
    cp.lambda_max: lambda _, x: jnp.linalg.eigvalsh(x)[..., -1],
    cp.lambda_sum_largest: lambda atom, x: _sum_largest(jnp.linalg.eigvalsh(x), atom.k, -1),
    cp.sigma_max: lambda _, x: jnp.linalg.svdvals(x)[0],
    cp.normNuc: lambda _, x: jnp.linalg.svdvals(x).sum(),
}
_FORMULAS |= {
    getattr(cp.nlp, name): _entrywise(getattr(jnp, name)) for name in ("sin", "cos", "tan", "tanh")
}


def operands(atom: Any) -> list[Any]:
    """Its arguments, and then any other expression that it holds."""
    if isinstance(atom, cp.Power):
        return [*atom.args, atom.p]
    return [*atom.args, atom.M] if isinstance(atom, cp.HuberAtom) else atom.args


def evaluated(atom: Any, arguments: list[Affine], data: Data) -> Affine:
    """The atom of these `operands`, which are free of unknowns."""
    formula = next((_FORMULAS[kind] for kind in type(atom).__mro__ if kind in _FORMULAS), None)
    if formula is None:
        raise _unknown(atom)

    def fun(*values: Any) -> jax.Array:
        return formula(atom, *map(jnp.asarray, values))

    settings = [s for s in atom.get_data() or () if not isinstance(s, cp.Expression)]
    name = f"{type(atom)}{[np.asarray(setting).tolist() for setting in settings]}"
    is_complex = isinstance(atom, cp.cumsum | cp.cumprod) and arguments[0].is_complex
    return data.computed(name, fun, arguments, atom.shape, is_complex)


def _unknown(atom: Any) -> Exception:
    return NotImplementedError(
        f"The layer cannot evaluate {atom!s:.80}, a function of parameters alone. Compute it in "
        "JAX, and pass the result as a parameter."
    )
