"""CVXPY's constraints. Each rule returns the duals as CVXPY lays them out and signs them."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from jaxsplit.cvxpy import kinds
from jaxsplit.cvxpy.affine import Affine, rearranged, side_by_side
from jaxsplit.cvxpy.model import Model

CONES = (
    *(Equality, Inequality, cp.Zero, cp.NonNeg, cp.NonPos),
    *(cp.SOC, cp.RSOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND),
)
"""The constraints that `imposed` takes."""


def imposed(constraint: Any, affine: Callable[[Any], Affine], model: Model) -> list[Affine]:
    """Add a constraint, with `affine` to convert its arguments."""
    z = [affine(argument) for argument in constraint.args]
    match constraint:
        case Equality():
            return [_equal_to_zero(z[1] - z[0], model)]
        case cp.Zero():
            return [_equal_to_zero(-z[0], model)]
        case Inequality():
            return [model.require(kinds.NON_NEGATIVE, z[1] - z[0])]
        case cp.NonNeg():
            return [model.require(kinds.NON_NEGATIVE, z[0])]
        case cp.NonPos():
            return [model.require(kinds.NON_NEGATIVE, -z[0])]
        case cp.PSD():
            return [_semidefinite(z[0], model)]
        case cp.SOC():
            height, rest = _second_order(z[0], _cones(z[1], constraint.axis), model)
            return [height, _like_argument(rest, constraint.axis)]
        case cp.RSOC():
            return _rotated(z, constraint.axis, model)
        case cp.PowConeND():
            alpha = _cones(Affine.constant(_fixed(constraint.alpha)), constraint.axis).numbers()
            sides, height = _power_chain(_cones(z[0], constraint.axis), z[1], alpha, model)
            return [_like_argument(sides, constraint.axis), height]
    triples = side_by_side(*(part.reshape(-1) for part in z))
    if isinstance(constraint, cp.ExpCone):
        y = model.require(kinds.EXPONENTIAL, triples)
    else:
        y = model.require(kinds.POWER, triples, affine(constraint.alpha).reshape(-1))
    return [y[:, i] for i in range(3)]


def bounded(norm: Any, bound: Any, affine: Callable[[Any], Affine], model: Model) -> Affine | None:
    """Add norm ≤ bound with no further unknowns and return its dual, or else return None."""
    is_norm = isinstance(norm, cp.abs | cp.norm_inf) or _is_euclidean(norm)
    kind = None if bound.variables() else _ball(norm)
    is_each = np.broadcast_shapes(norm.shape, bound.shape) == norm.shape
    if not ((is_norm or kind) and is_each and norm.variables() and norm.args[0].is_real()):
        return None
    z, limit = affine(norm.args[0]), affine(bound).broadcast_to(norm.shape).reshape(-1)
    if isinstance(norm, cp.sigma_max):
        lines = z[None]
    else:
        lines = z.reshape(-1, 1) if isinstance(norm, cp.abs) else z.lines(norm.axis)
    if kind:
        model.require(kinds.NON_NEGATIVE, limit)
        return model.require(kind, lines, limit)
    if _is_euclidean(norm):
        return _second_order(limit, lines, model)[0]
    both = limit.reshape(-1, 1) + side_by_side(lines, -lines)
    return model.require(kinds.NON_NEGATIVE, both).sum(1)


def _is_euclidean(norm: Any) -> bool:
    return isinstance(norm, cp.Pnorm) and norm.p == 2


def _ball(norm: Any) -> kinds.Kind | None:
    match norm:
        case cp.norm1():
            return kinds.BALL_1
        case cp.Pnorm(p=2):
            return kinds.BALL_2
        case cp.sigma_max():
            return kinds.SPECTRAL_BALL
        case cp.quad_over_lin(args=[_, cp.Constant(value=divisor)]) if divisor == 1:
            return kinds.SQUARED_BALL
    return None


def _equal_to_zero(z: Affine, model: Model) -> Affine:
    real = model.require(kinds.ZERO, z.real)
    return real + model.require(kinds.ZERO, z.imag) * 1j if z.is_complex else real


def _semidefinite(z: Affine, model: Model) -> Affine:
    """As in CVXPY, only the symmetric part of z is constrained."""
    n = z.shape[-1]
    z = ((z + z.mT.conj()) * 0.5).reshape(-1, n, n)
    if not z.is_complex:
        return model.require(kinds.SEMIDEFINITE, z)
    real = rearranged(lambda a, b, c: np.block([[a, c], [b, a]]), z.real, z.imag, -z.imag)
    y = model.require(kinds.SEMIDEFINITE, real)
    return y[:, :n, :n] + y[:, n:, n:] + (y[:, n:, :n] - y[:, :n, n:]) * 1j


def _second_order(height: Affine, rest: Affine, model: Model) -> tuple[Affine, Affine]:
    n, parts = rest.shape[1], [rest.real, rest.imag] if rest.is_complex else [rest]
    y = model.require(kinds.SECOND_ORDER, side_by_side(height.reshape(-1), *parts))
    return y[:, 0], y[:, 1 : n + 1] + y[:, n + 1 :] * 1j if rest.is_complex else y[:, 1:]


def _rotated(z: list[Affine], axis: int, model: Model) -> list[Affine]:
    """‖x‖² ≤ 2tu is ‖(t − u, √2·x)‖ ≤ t + u."""
    t, u = z[0].reshape(-1), z[1].reshape(-1)
    height, rest = _second_order(t + u, side_by_side(t - u, _cones(z[2], axis) * 2**0.5), model)
    return [height + rest[:, 0], height - rest[:, 0], _like_argument(rest[:, 1:] * 2**0.5, axis)]


def _power_chain(
    sides: Affine, height: Affine, alpha: np.ndarray, model: Model
) -> tuple[Affine, Affine]:
    """Π sidesᵅ ≥ |height|, with an unknown for the weighted mean of each first few sides."""
    (count, n), totals = sides.shape, np.cumsum(alpha, 1)
    means = side_by_side(sides[:, 0], model.unknowns((count, n - 2)), height.reshape(-1))
    triples = side_by_side(*(a.reshape(-1) for a in (means[:, :-1], sides[:, 1:], means[:, 1:])))
    shares = Affine.constant((totals[:, :-1] / totals[:, 1:]).ravel())
    y = model.require(kinds.POWER, triples, shares).reshape(count, n - 1, 3)
    return side_by_side(y[:, 0, 0], y[:, :, 1]), y[:, -1, 2]


def _fixed(alpha: Any) -> np.ndarray:
    if alpha.parameters():
        raise NotImplementedError("The exponents of a PowConeND cannot be parameters.")
    return alpha.value


def _cones(z: Affine, axis: int) -> Affine:
    """A row for each cone."""
    return z.lines(axis if len(z.shape) == 2 else None)


def _like_argument(cones: Affine, axis: int) -> Affine:
    return cones.mT if axis == 0 else cones
