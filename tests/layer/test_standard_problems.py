"""The 37 continuous problems with known answers that CVXPY ships for testing solvers."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions import Solution
from cvxpy.tests import solver_test_helpers as helpers

import jaxsplit as js
from jaxsplit.cvxpy import CvxpyLayer

STATUS = {
    js.Status.CONVERGED: cp.OPTIMAL,
    js.Status.INFEASIBLE: cp.INFEASIBLE,
    js.Status.UNBOUNDED: cp.UNBOUNDED,
}
CHECKS = {
    f"{title.removeprefix('StandardTest')}.{name}": getattr(family, name)
    for title, family in vars(helpers).items()
    if title.startswith("StandardTest")
    for name in vars(family)
    if name.startswith("test_") and not name.startswith("test_mi_")
}


class Infeasible(Exception):
    """Ends a check that would go on to read a certificate, which the layer does not give."""


@pytest.fixture(autouse=True)
def through_the_layer(monkeypatch, name):
    """Make `problem.solve(solver="layer")` solve by a layer, and store what that finds."""
    own_solve = cp.Problem.solve

    def solve(problem, *args, solver=None, **kwargs):
        if solver != "layer":
            return own_solve(problem, *args, solver=solver, **kwargs)
        parameters, variables = problem.parameters(), problem.variables()
        found = CvxpyLayer(problem, parameters, variables).solve(*(p.value for p in parameters))
        status, value = STATUS[int(found.status)], float(found.objective)
        if name.startswith("Infeasible") and status == cp.INFEASIBLE:
            raise Infeasible
        primal = {v.id: np.asarray(x) for v, x in zip(variables, found.x, strict=True)}
        problem.unpack(Solution(status, value, primal if found.converged else {}, {}, {}))
        for constraint, y in zip(problem.constraints, found.y, strict=True):
            parts = y if isinstance(y, list) else [y]
            for dual, part in zip(constraint.dual_variables, parts, strict=True):
                dual.save_value(np.asarray(part)[()])
        assert not found.converged or np.isclose(value, problem.value, rtol=1e-6, atol=1e-6)
        return value

    monkeypatch.setattr(cp.Problem, "solve", solve)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsplit.ConvergenceWarning")
@pytest.mark.parametrize("name", CHECKS)
def test_cvxpy_s_own_checks_of_a_solver(name):
    if name.startswith("Infeasible"):
        with pytest.raises(Infeasible):
            CHECKS[name](solver="layer")
    elif name.endswith(("lp_7", "p_bound_attr")):  # Their checks need a solver built into CVXPY.
        case = getattr(helpers, name.partition(".test_")[2])()
        case.solve("layer")
        case.verify_objective(places=4)
        case.verify_primal_values(places=4)
    else:
        CHECKS[name](solver="layer")
