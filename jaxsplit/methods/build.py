"""From a stage of a plan to its solver."""

import functools

import jax

from jaxsplit._core.tree import Tree
from jaxsplit._optimality.scales import Scales
from jaxsplit._plan.stages import AdaptivePlan, NamedPlan, NewtonPlan, Stage
from jaxsplit.methods.adaptive.solver import AdaptiveSolver
from jaxsplit.methods.backtracking import Backtracking
from jaxsplit.methods.base import Method, Stepper
from jaxsplit.methods.fista import FISTA
from jaxsplit.methods.newton.interior_point import InteriorPoint
from jaxsplit.methods.newton.semismooth import SemismoothNewton
from jaxsplit.methods.plug_and_play import PlugAndPlay
from jaxsplit.methods.solver import Solver
from jaxsplit.problem import Problem


def build(
    stage: Stage, method: Method | None, problem: Problem, x: Tree, scales: Scales, unrolled: bool
) -> Solver:
    """The solver for an x of this structure. `method` is the caller's own, if there is one."""
    plain = jax.tree_util.Partial(functools.partial(_plain, stage.solver, x), method, scales)
    return Backtracking(plain, problem, scales, unrolled) if stage.backtracks else plain(problem)


def _plain(
    plan: NamedPlan | AdaptivePlan | NewtonPlan,
    x: Tree,
    method: Method | None,
    scales: Scales,
    problem: Problem,
) -> Solver:
    match plan:
        case AdaptivePlan():
            return AdaptiveSolver(problem, x, scales, plan)
        case NewtonPlan(name="InteriorPoint"):
            return InteriorPoint(problem, x, scales, plan)
        case NewtonPlan():
            return SemismoothNewton(problem, x, scales, plan)
        case NamedPlan(name="PlugAndPlay") if method is None:
            return PlugAndPlay(problem)
    return Stepper(problem, FISTA(restart=True) if method is None else method)
