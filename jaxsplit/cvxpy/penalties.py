"""The atoms of an objective that are functions of the catalogue."""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.elementwise.elementwise import Elementwise

from jaxsplit.cvxpy import kinds
from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Data
from jaxsplit.cvxpy.kinds import Kind


class Penalty(NamedTuple):
    """An atom whose flat entry i is factor·h(argument[i]) + rest[i].

    Attributes:
        kind: That of h. If it is entrywise, h sums over the entries of argument[i].
        parameters: Those of h beside its weight, one for each entry of the atom.
    """

    kind: Kind
    argument: Affine
    factor: Affine = Affine.constant(1.0)
    rest: Affine = Affine.constant(0.0)
    parameters: tuple[Affine, ...] = ()


_TWICE, _NEGATIVE = Affine.constant(2.0), Affine.constant(-1.0)


def penalty(atom: Any, operands: list[Affine], data: Data) -> Penalty | None:
    """The atom of these operands as a function of the catalogue, if there is one."""
    z = operands[0]
    match atom:
        case cp.norm1():
            return Penalty(kinds.ABS, z.lines(atom.axis))
        case cp.norm_inf():
            return Penalty(kinds.NORM_INF, z.lines(atom.axis))
        case cp.Pnorm(p=2):
            return Penalty(kinds.NORM_2, z.lines(atom.axis))
        case cp.quad_over_lin() if operands[1].is_data:
            factor = data.entrywise("reciprocal", operands[1].reshape()) * 2
            return Penalty(kinds.HALF_SQUARE, z.lines(atom.axis), factor)
        case cp.log_sum_exp():
            lines = z.lines(atom.axis)
            return Penalty(kinds.SOFTMAX, lines, rest=lines[:, 0])
        case cp.normNuc():
            return Penalty(kinds.NUCLEAR, z[None])
        case cp.log_det():
            return Penalty(kinds.NEGATIVE_LOG_DET, ((z + z.mT) * 0.5)[None], _NEGATIVE)
        case Elementwise():
            return _entrywise(
                atom, [a.broadcast_to(atom.shape).reshape(-1) for a in operands], data
            )
    return None


def _entrywise(atom: Any, operands: list[Affine], data: Data) -> Penalty | None:
    z, other = operands[0], operands[-1]
    match atom:
        case cp.abs():
            return Penalty(kinds.ABS, z)
        case cp.Power(p_used=2):
            return Penalty(kinds.HALF_SQUARE, z, _TWICE)
        case cp.HuberAtom():
            return Penalty(kinds.HUBER, z, _TWICE, parameters=(other,))
        case cp.maximum() | cp.minimum() if len(operands) == 2:
            z, other = (other, z) if z.is_data else (z, other)
            if isinstance(atom, cp.maximum):
                return Penalty(kinds.POSITIVE_PART, z - other, rest=other)
            return Penalty(kinds.POSITIVE_PART, other - z, _NEGATIVE, other)
        case cp.logistic():
            return Penalty(kinds.LOGISTIC, z)
        case cp.exp():
            return Penalty(kinds.EXP, z)
        case cp.log1p():
            return Penalty(kinds.NEGATIVE_LOG, z + 1, _NEGATIVE)
        case cp.log():
            return Penalty(kinds.NEGATIVE_LOG, z, _NEGATIVE)
        case cp.entr():
            return Penalty(kinds.NEGATIVE_ENTROPY, z, _NEGATIVE)
        case cp.kl_div() | cp.rel_entr():
            return _divergence(z, other, isinstance(atom, cp.kl_div), data)
    return None


def _divergence(a: Affine, b: Affine, is_kl: bool, data: Data) -> Penalty | None:
    """a·log(a/b), and for `kl_div` also b − a."""
    if a.is_data:
        return Penalty(kinds.DIVERGENCE, b, rest=(a - b) * (not is_kl), parameters=(a,))
    # Where b is 0, so is a. A cone can say that, and a logarithm cannot.
    if b.is_constant and (b.numbers() > 0).all():
        rest = (b - a) * is_kl - data.times(data.entrywise("log", b), a)
        return Penalty(kinds.NEGATIVE_ENTROPY, a, rest=rest)
    return None
