"""CVXPY's affine atoms."""

import math
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from jaxsplit.cvxpy.affine import Affine, rearranged, total
from jaxsplit.cvxpy.model import Model

_REARRANGING = (
    *(index, special_index, cp.transpose, cp.reshape, cp.broadcast_to, Promote),
    *(Hstack, Vstack, Concatenate, diag_mat, diag_vec, cp.upper_tri),
)
_BILINEAR = cp.MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve
LINEAR = (
    *_REARRANGING,
    *_BILINEAR,
    *(cp.AddExpression, NegExpression, cp.Sum, cp.Trace, cp.real, cp.imag, cp.conj),
)
"""The atoms that `applied` takes."""

# A product of data with more terms than this is left to JAX.
_MANY_TERMS = 10_000
# A product that would have more terms than this, mostly by fill-in, gets unknowns of its own.
_TOO_MANY_TERMS = 2_000_000


def applied(atom: Any, arguments: list[Affine], model: Model) -> Affine:
    """The atom, of these arguments."""
    first = arguments[0]
    if isinstance(atom, _REARRANGING):
        return rearranged(lambda *labels: atom.numeric(list(labels)), *arguments)
    if isinstance(atom, _BILINEAR):
        return _product(atom, first, arguments[1], model)
    match atom:
        case cp.AddExpression():
            return total(arguments)
        case cp.Sum():
            return first.sum(atom.axis)
        case cp.Trace():
            return rearranged(np.linalg.diagonal, first).sum(-1)
        case cp.real():
            return first.real
        case cp.imag():
            return first.imag
    return first.conj() if isinstance(atom, cp.conj) else -first


def _product(atom: Any, left: Affine, right: Affine, model: Model) -> Affine:
    data = model.data
    if isinstance(atom, DivExpression):
        return data.times(data.entrywise("reciprocal", right), left)
    # The weights are a factor without unknowns, and if possible without data.
    on_left = left.is_data and not (right.is_constant and not left.is_constant)
    weights, array = (left, right) if on_left else (right, left)
    if isinstance(atom, cp.multiply) or () in (left.shape, right.shape):
        return data.times(weights, array)
    if isinstance(atom, cp.MulExpression):
        left = left.reshape(1, -1) if len(left.shape) == 1 else left
        right = right.reshape(-1, 1) if len(right.shape) == 1 else right
        return _matmul(left, right, on_left, model)
    each, own = np.divmod(np.arange(len(weights.row) * array.size), array.size)
    if isinstance(atom, cp.kron):
        pair = (weights.row[each], own) if on_left else (own, weights.row[each])
        (i, j), (k, m) = np.divmod(pair[0], left.shape[-1]), np.divmod(pair[1], right.shape[-1])
        target = (
            (i * (right.size // right.shape[-1]) + k) * atom.shape[-1] + j * right.shape[-1] + m
        )
    else:
        target = weights.row[each] + own
    return data.mapped(array, target, own, weights.one_by_one().take(each), atom.shape)


def _matmul(left: Affine, right: Affine, on_left: bool, model: Model) -> Affine:
    """The product of two matrices, or of two stacks of as many matrices."""
    (m, n), k = left.shape[-2:], right.shape[-1]
    shape = (*left.shape[:-2], m, k)
    weights, array = (left, right) if on_left else (right, left)
    free = k if on_left else m
    terms = len(weights.row) * free
    density = max(len(array.row), 1) / max(array.size, 1)
    if array.is_data and terms * density > max(_MANY_TERMS, (left.size + right.size) / 4):
        is_complex = left.is_complex or right.is_complex
        return model.data.computed("matmul", jnp.matmul, [left, right], shape, is_complex)
    fills_in = density > 4 and (weights.slot.any() or array.slot.any())
    is_plain = not array.is_complex and not array.is_data and array.column.min() >= 0
    if fills_in and is_plain and terms * density > _TOO_MANY_TERMS:
        array = model.named(array)
    each, other = np.divmod(np.arange(terms), max(free, 1))
    if on_left:
        (batch, i, inner), j = np.unravel_index(weights.row[each], _stacked(left)), other
        source = (batch * n + inner) * k + j
    else:
        (batch, inner, j), i = np.unravel_index(weights.row[each], _stacked(right)), other
        source = (batch * m + i) * n + inner
    target = (batch * m + i) * k + j
    return model.data.mapped(array, target, source, weights.one_by_one().take(each), shape)


def _stacked(array: Affine) -> tuple[int, ...]:
    return math.prod(array.shape[:-2]), *array.shape[-2:]
