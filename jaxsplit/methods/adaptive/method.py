"""The default first-order method, as a caller names it."""

from typing import Any

from jaxsplit._core.tree import Tree
from jaxsplit._form.standard import standardise
from jaxsplit._optimality.scales import measure
from jaxsplit._plan import choose
from jaxsplit._plan.stages import Stage
from jaxsplit.methods.adaptive.solver import AdaptiveSolver, AdaptiveState, advance
from jaxsplit.methods.base import Method
from jaxsplit.problem import Problem


class Adaptive(Method):
    """The default first-order method. It takes any problem and has nothing to tune.

    It iterates an over-relaxed primal-dual map on an equivalent, better conditioned problem. From
    time to time it restarts, at the average point if that is better, and balances each term's
    dual step against the primal step by how far the two variables have moved. If a smooth loss
    has an operator that costs more than the others, each step takes several on those others.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(js.LeastSquares([[1.0, 1.0], [0.0, 2.0]], [3.0, 4.0]), js.L1(0.0))
        >>> print(js.solve(problem, js.Adaptive()).x.round(3))
        [1. 2.]
    """

    def step(self, problem: Problem, state: AdaptiveState) -> AdaptiveState:
        """One step."""
        if state.plan is None:
            state = _solver(problem, state.x).resume(state)
        return advance(problem, standardise(problem, state.x), state, 1)

    def _start(self, problem: Problem, x: Tree, y: Any) -> AdaptiveState:
        return _solver(problem, x).start(x, y)

    def _stage(self, problem: Problem, x: Tree) -> Stage:
        return choose.adaptive_stage(standardise(problem, x), x)


def _solver(problem: Problem, x: Tree) -> AdaptiveSolver:
    form = standardise(problem, x)
    return AdaptiveSolver(problem, x, measure(form, x), choose.adaptive_plan(form, x))
