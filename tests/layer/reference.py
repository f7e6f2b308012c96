"""Clarabel's answers, to hold a layer to."""

import warnings

import cvxpy as cp
import numpy as np

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_step_fraction": 0.5}


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else np.array(value)


def clarabel(problem, parameters=(), values=(), variables=()):
    """Solve the problem at these values, and return those of the variables."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It may stop just short of these tolerances.
        problem.solve(cp.CLARABEL, ignore_dpp=True, warm_start=False, **TIGHT)
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return [dense(variable.value) for variable in variables]


def slopes(problem, parameters, values, variables, directions, step):
    """The derivatives of the variables along these directions, by central differences."""
    ahead, behind = (
        clarabel(
            problem,
            parameters,
            [value + t * direction for value, direction in zip(values, directions, strict=True)],
            variables,
        )
        for t in (step, -step)
    )
    return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
