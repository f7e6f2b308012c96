"""The solver of `Adaptive`: its start, its warm start and its steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import batch_max
from jaxsplit._core.tree import Tree
from jaxsplit._form.folding import Folding
from jaxsplit._form.parts import Assumed, Part
from jaxsplit._form.standard import Form, standardise
from jaxsplit._optimality.probes import smallest_positive
from jaxsplit._optimality.residual import Errors
from jaxsplit._optimality.scales import Scales
from jaxsplit._plan.stages import PERIOD, AdaptivePlan
from jaxsplit.functions.base import Function
from jaxsplit.methods import _steps
from jaxsplit.methods.adaptive import passes, restart_free, weights
from jaxsplit.methods.adaptive.iteration import Iteration
from jaxsplit.methods.adaptive.metric import Metric, metric, still_fits
from jaxsplit.methods.adaptive.restarts import EARLY_RESTARTS
from jaxsplit.methods.solver import Hints, Solver
from jaxsplit.problem import Problem, pack, unpack
from jaxsplit.solution import State

# With no blocks and no gradient, the step is this many times that at which x and y are balanced.
_LONG_STEP = 1e4
# Outliers in the data lower a first weight by at most this factor.
_OUTLIERS = 1e3


class AdaptiveState(State):
    """The iterates, with the iteration on the standard form.

    Attributes:
        own_duals: The duals of the blocks that stand for no term, and so are not in y.
        signature: The scales of the problem's parts, by which a warm start tells another problem.
        plan: How it iterates, or None if a checkpoint did not say.
    """

    iteration: Iteration
    own_duals: list[Tree]
    signature: list[jax.Array]
    plan: AdaptivePlan | None

    _began_with = "first-order"


class AdaptiveSolver(Solver):
    """`Adaptive`, set up for one problem."""

    period = PERIOD
    early_pauses = EARLY_RESTARTS

    def __init__(self, problem: Problem, x: Tree, scales: Scales, plan: AdaptivePlan) -> None:
        self.problem, self.like, self.scales, self.plan = problem, x, scales, plan
        self.whole = standardise(problem, x)
        self.folding = Folding(self.whole, plan.folded)
        self.form = self.folding.form
        self.balances = plan.restarts and bool(self.form.blocks)

    def start(self, x: Tree, y: Any) -> AdaptiveState:
        # A dualised f starts at 0 like the other duals, not at its steep gradient.
        pairs = zip(self.whole.blocks, super().duals(self.whole, State(x, y)), strict=True)
        duals = [dual if block.terms else tree.zeros(dual) for block, dual in pairs]
        return self._begin(x, y, duals, self._metrics())

    def resume(self, state: State) -> AdaptiveState:
        duals = super().duals(self.whole, state)
        begin = functools.partial(self._begin, state.x, state.y, duals)
        if not isinstance(state, AdaptiveState):
            return begin(self._metrics())
        old = state.iteration
        if not self._has_its_arrays(old, begin):
            # It was made for another schedule. Its duals are still better than steep gradients.
            duals = old.point.y if tree.alike(old.point.y, duals) else duals
            return self._begin(state.x, state.y, duals, self._metrics())
        pairs = zip(self.form.blocks, old.metrics, strict=True)
        same = jnp.all(jnp.array([still_fits(*pair, state.x) for pair in pairs], bool))
        fresh = begin(control.cond(batch_max(~same), self._metrics, lambda: old.metrics))
        new = fresh.iteration
        nearby = fresh._replace(iteration=new._replace(weights=new.weights * old.carried_over))
        # A checkpoint that holds no signature is taken to be of this problem.
        state = state._replace(plan=self.plan) if state.signature else fresh._replace(iteration=old)
        if not tree.alike(state, fresh):
            return nearby
        same &= tree.close(*(jnp.stack([a.iteration.base, *a.signature]) for a in (fresh, state)))
        return tree.select(same, state, nearby)

    def advance(self, state: AdaptiveState, steps: Any) -> AdaptiveState:
        return advance(self.problem, self.whole, state, steps)

    def duals(self, form: Form, state: AdaptiveState) -> list[Tree]:
        return _duals(self.problem, form, state)

    def hints(self, state: AdaptiveState, tol: jax.Array) -> Hints:
        run = state.iteration.run
        if run is None or not self.balances:
            return Hints()
        return Hints(run.step_residuals, needs_errors=weights.is_settling(state.iteration, run))

    def adapt(self, state: AdaptiveState, errors: Errors) -> AdaptiveState:
        if not self.balances:
            return state
        return state._replace(iteration=weights.balance_residuals(state.iteration, errors))

    @property
    def smooth(self) -> Function | None:
        return self.whole.smooth_function

    def _metrics(self) -> list[Metric]:
        return [metric(block, self.like, self.form.primal.entrywise) for block in self.form.blocks]

    def _has_its_arrays(self, old: Iteration, begin: Any) -> bool:
        return tree.alike(old, jax.eval_shape(lambda: begin(self._metrics()).iteration))

    def _begin(self, x: Tree, y: Any, duals: list[Tree], metrics: list[Metric]) -> AdaptiveState:
        problem, form, scales, dtype = self.problem, self.form, self.scales, tree.real_dtype(x)
        gradients = {part: scale.gradient for part, scale in scales.of(self.whole).items()}

        def first_weight(block: Part, metric: Metric) -> jax.Array:
            """‖y‖/‖x‖. At a solution the gradients cancel, so none exceeds the others' sum."""
            others = sum(size for part, size in gradients.items() if part is not block)
            size = smallest_positive(gradients[block], jnp.asarray(others, dtype))
            size = jnp.where(size > 0, size, 1)
            spread = _OUTLIERS * jnp.maximum(size / scales.typical_gradient, 1)
            length = jnp.minimum(scales.primal, spread * scales.typical_primal)
            return size / (length * metric.mean_column)

        first = jnp.array(list(map(first_weight, form.blocks, metrics)), dtype)
        if not isinstance(problem.f, Assumed):
            problem = problem._replace(f=form.smooth_function)
        base = jnp.asarray(_steps.lipschitz(problem), dtype)
        if not form.blocks:
            base = jnp.where(base == 0, scales.gradient / (_LONG_STEP * scales.primal), base)
        iteration = Iteration.begin(self.plan, (x, self.folding.kept(duals)), metrics, first, base)
        if not self.plan.restarts:
            iteration = restart_free.begin(form, self.plan, iteration)
        signature = [size for part in scales.parts for size in (part.primal, part.gradient)]
        return AdaptiveState(x, y, iteration, _own(self.whole, duals), signature, self.plan)


def advance(problem: Problem, whole: Form, state: AdaptiveState, steps: Any) -> AdaptiveState:
    """Take steps in the way that the state's plan says. `whole` is the problem's standard form."""
    plan, sizes = state.plan, state.iteration.steps
    assert plan is not None
    folding = Folding(whole, plan.folded)
    if plan.restarts:
        iteration, (x, duals) = passes.with_restarts(folding.form, plan, state.iteration, steps)
    else:
        last = state.x, _duals(problem, whole, state)
        iteration, (x, duals) = passes.without_restarts(whole, plan, state.iteration, last, steps)
    duals = folding.completed(x, duals, sizes.primal)
    y = pack(problem, whole.to_user(x, duals))
    x = whole.within_g(x, duals, sizes.duals)
    return state._replace(x=x, y=y, iteration=iteration, own_duals=_own(whole, duals))


def _own(form: Form, duals: list[Tree]) -> list[Tree]:
    return [dual for block, dual in zip(form.blocks, duals, strict=True) if not block.terms]


def _duals(problem: Problem, form: Form, state: AdaptiveState) -> list[Tree]:
    own = iter(state.own_duals)
    pairs = zip(form.blocks, form.from_user(state.x, unpack(problem, state.y)), strict=True)
    return [dual if block.terms else next(own) for block, dual in pairs]
