"""Every choice of route. Each reads the structure of the standard form, and never its values."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Tree
from jaxsplit._form.folding import Folding, can_fold
from jaxsplit._form.parts import Part, all_parts
from jaxsplit._form.standard import Form, needs_entrywise_steps, standardise
from jaxsplit._linear import SYSTEMS, Banded, sparse
from jaxsplit._linear.rows import piece_groups, rows_of_parts, rows_of_pieces
from jaxsplit._linear.system import Rows
from jaxsplit._optimality.equilibration import has_hessian
from jaxsplit._plan.imaging import is_imaging
from jaxsplit._plan.stages import PERIOD, AdaptivePlan, NamedPlan, NewtonPlan, Plan, Stage
from jaxsplit.functions.base import Function
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.operators.base import Operator
from jaxsplit.problem import Problem

# With at most this many operations in a factorisation, a whole solve takes a fraction of a second.
_CHEAP = 5e8
# The same limit for a sparse factorisation. It is scaled up because first-order steps on a sparse
# matrix are slower for each operation too.
_CHEAP_SPARSE = _CHEAP * sparse.SLOWNESS
# Up to this many, a step takes about a second, and a converged solve is worth polishing unasked.
_WORTH_POLISHING = 3e10
# With more than this many, one step takes many seconds.
_AFFORDABLE = 2e11
# The numbers that a linear system may store, which is 400 MB.
_STORAGE = 5e7
# A prox that couples its entries is differentiated once for each, at about this many operations.
_PER_COUPLED_ENTRY = 2000
# First-order steps are tried for about the time of a Newton-type solve: so many factorisations.
_FACTORISATIONS = 15
# A product with a vector does this fraction of a factorisation's operations in a given time.
_EFFICIENCY = 0.1
# Those first-order steps are at least what an easy problem takes, and at most what a slow one does.
_FIRST_ORDER_STEPS = 200, 4000

# The compute capabilities of NVIDIA's cards whose float64 runs at half the rate of float32.
_HAVE_FULL_RATE = "6.0", "7.0", "8.0", "9.0", "10.0"
# By their data sheets, those do 5 TFLOPS or more, where the budgets above assume a CPU's 0.1.
# An H100 forms and factorises AᵀA at 4 TFLOPS with 1,000 unknowns, and at 39 TFLOPS with 4,000.
_FULL_RATE = 50
# Other cards do a 32nd or a 64th of their rate in float32.
_REDUCED_RATE = 2

_WELL_SCALED = "The spectra of its operators are known, so first-order steps are well scaled."

# The ratio of multiplications from which an operator is costly. A projector has it from 40 views.
_COSTLY = 50
# Launching the kernels of an inner step costs as much as a pass over this many entries.
_LAUNCH = 5000
# Up to this many unknowns, launching the kernels of a Newton-type step costs more than they do.
_FEW_UNKNOWNS = 64


class _InnerLoop(NamedTuple):
    """With K inner steps, the outer ones go as 1 + gain/K. So a solve is quickest where K² is the
    gain times the ratio of an outer step's cost to an inner one's.

    Attributes:
        least_steps: With fewer, the loop does not pay.
        most_steps: More save no outer steps.
    """

    gain: float
    least_steps: int
    most_steps: int


_WITH_RESTARTS = _InnerLoop(gain=4, least_steps=4, most_steps=12)
_RESTART_FREE = _InnerLoop(gain=1, least_steps=1, most_steps=30)


class Request(Node):
    """What a call tells its plan, beside the problem and the method.

    Attributes:
        needs_first_order: Whether it is `Unrolled`, or stops by the change of x.
        counts_steps: Whether `tol` is 0.
        began_with: "first-order" or "Newton-type", if it goes on from a default solve's state.
        polishes: Whether it polishes a solution, and so takes Newton-type steps if it can at all.
        calls_back: Whether it may call the host.
    """

    needs_first_order: bool = static(default=False)
    counts_steps: bool = static(default=False)
    began_with: str | None = static(default=None)
    polishes: bool = static(default=False)
    calls_back: bool = static(default=True)


def default_plan(problem: Problem, x: Tree, request: Request) -> Plan:
    """The plan where the caller names no method."""
    if holds_denoiser(problem):
        stage = named_stage("PlugAndPlay", problem.f)
        return Plan((stage,), False, "A Denoiser is a prox at one step size only.")
    form = standardise(problem, x)
    # With only gradients of f to go on and no terms, momentum gains more than relaxation.
    if form.smooth and not (form.blocks or problem.terms):
        first = named_stage("FISTA", problem.f)
    else:
        first = adaptive_stage(form, x)

    def alone(stage: Stage, reason: str) -> Plan:
        return Plan((stage,), True, reason)

    if request.needs_first_order or (request.counts_steps and request.began_with != "Newton-type"):
        return alone(first, 'tol=0, stop="change" and Unrolled ask for first-order steps.')
    if obstacle := _why_not_newton(form, x):
        return alone(first, obstacle)
    newton, operations = _newton_plan(form, x, request.calls_back)
    if newton.system not in ("banded", "sparse") and _has_known_spectra(form):
        return alone(first, _WELL_SCALED)
    if operations > _AFFORDABLE:
        return alone(first, "A factorisation would take too long, or too much memory.")
    if newton.name == "SemismoothNewton" and not all(has_hessian(p, x) for p in form.parts):
        return alone(first, "JAX cannot differentiate the gradient or the prox of some part.")
    if operations > _CHEAP and newton.system != "sparse" and not (form.smooth or _holds_data(form)):
        return alone(first, "Stencils hold no data that could condition them badly.")
    last = Stage(newton, in_float64=True)
    if request.polishes:
        return alone(last, "It starts from a solution.")
    # Only a function of single entries has an active set that a few more steps make exact.
    has_set = newton.proves or all(p.h.is_smooth or p.h.traits.entrywise for p in form.parts)
    is_worth = has_set and operations <= _WORTH_POLISHING and not is_imaging(form.parts)
    if operations > (_CHEAP_SPARSE if newton.system == "sparse" else _CHEAP):
        steps = _steps_before_newton(form, x, operations)
        reason = f"A factorisation takes {operations:.0e} operations, so cheaper steps come first."
    elif request.began_with == "first-order":
        steps, is_worth = _FIRST_ORDER_STEPS[0], False
        reason = "The state is of first-order steps, and keeps its type for a loop to carry it."
    else:
        return alone(last, "A factorisation is cheap, and conditioning does not slow its steps.")
    return Plan((first._replace(most_steps=steps), last._replace(polishes=is_worth)), True, reason)


def named_plan(problem: Problem, stage: Stage) -> Plan:
    """The plan for the caller's own method."""
    return Plan((stage,), not holds_denoiser(problem), "The call names this method.")


def runs_apart(plan: Plan, problem: Problem, x: Tree) -> bool:
    """Whether a batch is quicker one member at a time.

    Then a member that has finished costs nothing more, and its arrays stay in the cache. Members
    gain from running together only if they share their kernels' launches, or a costly operator.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return False
    if isinstance(plan.stages[0].solver, NewtonPlan):
        return tree.size(x) > _FEW_UNKNOWNS
    parts = all_parts(problem)
    entries = _entries(parts, x)
    return entries > _LAUNCH and not dominates(sum(_work(p.operator) for p in parts), entries)


def named_stage(name: str, smooth: Function | None) -> Stage:
    """The stage of a method that takes gradient steps on `smooth`."""
    return Stage(NamedPlan(name), backtracks=_lacks_lipschitz(smooth))


def adaptive_stage(form: Form, x: Tree) -> Stage:
    """The stage of `Adaptive`."""
    return Stage(adaptive_plan(form, x), backtracks=_lacks_lipschitz(form.smooth_function))


def _lacks_lipschitz(f: Function | None) -> bool:
    return f is not None and jax.eval_shape(lambda f: f.lipschitz, f) is None


def _why_not_newton(form: Form, x: Tree) -> str | None:
    """What rules Newton-type steps out, whatever they would cost."""
    images = [x, *(jax.eval_shape(part.B, x) for part in form.parts)]
    if not (form.smooth or form.blocks) or not all(map(tree.size, images)):
        return "One prox all but solves it."
    if tree.is_complex((form, images)):
        return "Newton-type steps take real problems only."
    if jax.default_backend() not in ("cpu", "gpu"):
        return "Newton-type steps need float64, which this device lacks."
    is_whitened = any(p.spectrum is not None or p.operator.whitening() for p in form.parts)
    if is_whitened or (_has_known_spectra(form) and is_imaging(form.parts)):
        return _WELL_SCALED
    return None


def _has_known_spectra(form: Form) -> bool:
    """Whether every part is a prox of an even operator, and their bands are not narrow."""
    is_narrow = all(Banded.suits(part.operator.traits.bandwidth) for part in form.parts)
    return not (is_narrow or form.smooth or any(part.is_irregular for part in form.parts))


def _newton_plan(form: Form, x: Tree, calls_back: bool) -> tuple[NewtonPlan, float]:
    """The Newton-type method, and the operations of one of its steps."""
    groups = all(part.h.traits.quadratic for part in form.smooth) and piece_groups(form, x)
    name = "InteriorPoint" if groups else "SemismoothNewton"
    rows = rows_of_pieces(form, x) if groups else rows_of_parts(form, x)
    system, operations = _linear_system(rows, calls_back and not is_imaging(form.parts))
    proves = bool(groups) and not any(group.is_conic for group in groups or ())
    return NewtonPlan(name, system, proves, float(jnp.finfo(tree.real_dtype(x)).eps)), operations


def _linear_system(rows: list[Rows], may_be_sparse: bool) -> tuple[str, float]:
    """The cheapest kind, and its operations. Bands cost what first-order steps do: count 0."""
    is_banded = all(Banded.suits(each.bandwidth) for each in rows)
    # Bands are eliminated one row after another, which on an accelerator is a launch for each.
    if is_banded and (jax.default_backend() == "cpu" or not any(r.bandwidth for r in rows)):
        return "banded", 0

    def operations(name: str) -> float:
        cost = SYSTEMS[name].cost(rows)
        coupled = sum(each.size for each in rows if not each.entrywise and each.weight is None)
        total = cost.operations + _PER_COUPLED_ENTRY * tree.size(rows[0].x) * coupled
        speed = 1 if name == "sparse" else _dense_speed()
        return math.inf if cost.storage > _STORAGE else total / speed

    costs = {name: operations(name) for name in ("dense", "Woodbury")}
    if may_be_sparse and min(costs.values()) > sparse.CALLS:
        costs["sparse"] = operations("sparse")
    return min(costs.items(), key=lambda item: item[1])


def _dense_speed() -> float:
    """How many times as fast as a CPU the device factorises in float64."""
    if jax.default_backend() == "cpu":
        return 1
    capability = getattr(jax.devices()[0], "compute_capability", None)
    return _FULL_RATE if capability in _HAVE_FULL_RATE else _REDUCED_RATE


def _holds_data(form: Form) -> bool:
    return any(array.size > 1 for array in jax.tree.leaves([p.operator for p in form.parts]))


def _steps_before_newton(form: Form, x: Tree, operations: float) -> int:
    per_step = 4 * (tree.size(form) + _entries(form.parts, x)) / _EFFICIENCY
    least, most = _FIRST_ORDER_STEPS
    steps = min(max(_FACTORISATIONS * operations / per_step, least), most)
    return PERIOD * math.ceil(steps / PERIOD)


def adaptive_plan(form: Form, x: Tree) -> AdaptivePlan:
    """How `Adaptive` iterates.

    Beside a very costly operator a solve has few steps and large arrays. There it goes without
    restarts, whose anchor is a copy of x and of every dual, and its many inner steps are as good
    as a folded prox.
    """
    costly = tuple(block.h.is_smooth and is_costly(block, x) for block in form.blocks)
    plan = AdaptivePlan(None, costly, 0, restarts=False, averages=False)
    outer, inner = plan.split([block.operator.traits.cost for block in form.blocks])
    if inner and dominates(sum(outer), tree.size(x) + sum(inner)):
        plan = _with_inner_steps(plan, form, x, sum(outer), sum(inner))
    return plan if plan.inner_steps else restarting_plan(form, x, _folded_block(form, x))


def restarting_plan(whole: Form, x: Tree, folded: int | None) -> AdaptivePlan:
    """The plan for an iteration with restarts, which takes this block as its prox."""
    form = Folding(whole, folded).form
    work = [_work(block.operator) for block in form.blocks]
    costly = tuple(
        block.h.is_smooth and cost > max(_LAUNCH, _entries([block], x))
        for block, cost in zip(form.blocks, work, strict=True)
    )
    # Averaging cancels rotation, which a quadratic in x damps by itself.
    plan = AdaptivePlan(folded, costly, 0, True, averages=not form.primal.is_strongly_convex(x))
    outer, inner = plan.split(work)
    # On other devices a launch costs far more than `_LAUNCH`, and the gain has not been measured.
    if outer and inner and jax.default_backend() == "cpu":
        plan = _with_inner_steps(plan, form, x, sum(outer), sum(inner) + _LAUNCH)
    return plan if plan.inner_steps else plan._replace(costly=(False,) * len(costly))


def _with_inner_steps(
    plan: AdaptivePlan, form: Form, x: Tree, outer_cost: int, inner_cost: int
) -> AdaptivePlan:
    """The plan with the inner steps that these costs call for, if they call for any."""
    if form.dualised_g is not None:  # The x that a state shows would not be the inner iterate.
        return plan
    rule = _WITH_RESTARTS if plan.restarts else _RESTART_FREE
    ratio = outer_cost / (_entries(plan.split(form.blocks)[1], x) + inner_cost)
    steps = min(math.ceil(math.sqrt(rule.gain * ratio)), rule.most_steps)
    return plan._replace(inner_steps=steps) if steps >= rule.least_steps else plan


def dominates(cost: float, rest: float) -> bool:
    """Whether products of so many multiplications are worth sparing, beside the rest."""
    return cost > _COSTLY * rest


def is_costly(block: Part, x: Tree) -> bool:
    """Whether a product with the block costs far more than a pass over x."""
    return dominates(block.operator.traits.cost, tree.size(x))


def _folded_block(form: Form, x: Tree) -> int | None:
    """The block to take as the prox in x, where that place is free and one step size will do."""
    # Several uneven blocks may mean that the unknowns are in different units.
    is_even = sum(not block.is_even for block in form.blocks) <= 1
    is_free = form.primal.g is None and form.dualised_g is None
    if not (is_free and is_even and form.primal.has_scalar_weights(x)):
        return None
    if needs_entrywise_steps(form.blocks):
        return None
    functions = {i: block.h for i, block in enumerate(form.blocks) if can_fold(block, x)}
    # A constraint gains the most. The dual of a smooth h converges quickly as it is.
    return min(
        functions, key=lambda i: (functions[i].is_smooth, functions[i].traits.finite), default=None
    )


def _work(operator: Operator) -> int:
    """The multiplications that it declares, or else one for each number that it holds."""
    if operator.traits.cost:
        return operator.traits.cost
    arrays = jax.tree.leaves(jax.eval_shape(lambda: operator._bind()))
    return sum(a.size for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact))


def _entries(parts: list[Part], x: Tree) -> int:
    """Those that a step on these parts passes over: of x, and of their duals."""
    return tree.size([x, *(jax.eval_shape(part.B, x) for part in parts)])
