"""CVXPY's own canonicalisation, of one atom or constraint that has no function here."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.perspective import PerspectiveAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions import Complex2Real, Dcp2Cone
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.utilities.solver_context import SolverInfo

_CONES = frozenset({cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D})


def in_cones(atom: Any) -> tuple[Any, list[Any]]:
    """An affine bound on an atom of leaves, and the cone constraints that make it one."""
    if any(isinstance(held, cp.Expression) and held.parameters() for held in _frozen(atom)):
        raise NotImplementedError(
            f"CVXPY would fix the parameters inside {atom!s:.80} at their present values. Move "
            "them out of the function whose perspective is taken."
        )
    side = 0 if atom.is_convex() else 1
    problem = cp.Problem(cp.Minimize(0), [atom >= 0 if side else atom <= 0])
    # A support function canonicalises its set, and has to be told which cones it may use.
    context = SolverInfo(supported_constraints=_CONES) if isinstance(atom, SuppFuncAtom) else None
    *constraints, last = Dcp2Cone(solver_context=context).apply(problem)[0].constraints
    if type(last.args[side]) is type(atom):
        raise NotImplementedError(f"CVXPY has no conic form of {atom!s:.80}.")
    return last.args[side], constraints


def _frozen(atom: Any) -> list[Any]:
    return atom.get_data() if isinstance(atom, PerspectiveAtom) else []


def in_real_numbers(atom: Any) -> Any:
    """A real atom of complex arguments, written in their real and imaginary parts."""
    problem = cp.Problem(cp.Minimize(0), [cp.Zero(atom)])
    return Complex2Real().apply(problem)[0].constraints[0].args[0]


def in_simpler_cones(constraint: Any) -> list[Any]:
    """The constraints that stand for a quadrature of the relative entropy."""
    if not isinstance(constraint, cp.RelEntrConeQuad | cp.OpRelEntrConeQuad):
        raise ValueError(
            "jaxsplit solves only continuous convex problems, and has no "
            f"{type(constraint).__name__} constraint: {constraint!s:.80}."
        )
    return ApproxCone2Cone().apply(cp.Problem(cp.Minimize(0), [constraint]))[0].constraints
