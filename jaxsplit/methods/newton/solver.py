"""What the two Newton-type methods share: their set-up, their state and its warm starts."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import flat, unflat
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form, standardise
from jaxsplit._linear import SYSTEMS
from jaxsplit._linear.system import Rows
from jaxsplit._optimality import equilibration
from jaxsplit._optimality.residual import FLOOR
from jaxsplit._optimality.scales import Scales
from jaxsplit._plan.stages import LOOSE, NewtonPlan
from jaxsplit.methods.solver import Hints, Solver
from jaxsplit.problem import Problem, pack, unpack
from jaxsplit.solution import State

# The error is taken to have stopped falling after so many steps in which it has not halved.
_IDLE = 5
# Outliers in the data raise the size of a vector to at most this multiple of its typical entry's.
_OUTLIER = 1e6


class Size(NamedTuple):
    """The norm of a vector, and the norm that it would have if all its entries were typical."""

    whole: jax.Array
    typical: jax.Array


class Move(NamedTuple):
    """The result of a step.

    Attributes:
        inner: The method's variables, among them a flat "x".
        duals: Those of the parts that have a prox.
        balance: ‖y‖/‖x‖.
        stiffness: The multiple of that ratio which a factorisation may take as a kink's weight.
        error: The method's own estimate of its relative error: 0 if x is exact, inf if unknown.
        is_busy: Whether the next step may replace x by an exact one.
        steps: The dual step of each part, if it is not the balanced one.
        lengthens: Whether the longest of those has grown, which raises the error for a while.
    """

    inner: dict[str, Any]
    duals: dict[Part, Tree]
    balance: jax.Array
    stiffness: Any
    error: jax.Array
    is_busy: Any = False
    steps: dict[Part, Tree] | None = None
    lengthens: Any = False


class Progress(Node):
    """How the method's own error falls.

    Attributes:
        error: The last one.
        best: That at its last halving.
        idle: The steps since.
        balance: ‖y‖/‖x‖ when that last changed twofold.
        still: The steps since either happened.
        busy: 1 if the last move `is_busy`, and otherwise 0.
    """

    error: jax.Array
    best: jax.Array
    idle: jax.Array
    balance: jax.Array
    still: jax.Array
    busy: jax.Array

    @staticmethod
    def begin(balance: jax.Array, warm: bool) -> "Progress":
        """Before the first step. A cold start counts as idle, so that a test finds bad data."""
        zero = jnp.zeros_like(balance)
        return Progress(
            zero + jnp.inf, zero + jnp.inf, zero + (0 if warm else _IDLE), balance, zero, zero
        )

    def after(self, move: Move) -> "Progress":
        """After a step. Neither a trial of an active set nor a longer dual step counts as idle."""
        halves, count = move.error < self.best / 2, jnp.where(move.lengthens, 0, 1 - self.busy)
        shifts = (jnp.abs(jnp.log2(move.balance / self.balance)) > 1) & (self.busy == 0)
        return Progress(
            jnp.where(jnp.isinf(move.error), self.error, move.error),
            jnp.where(halves, move.error, self.best),
            jnp.where(halves, 0, self.idle + count),
            jnp.where(shifts, move.balance, self.balance),
            jnp.where(halves | shifts, 0, self.still + count),
            0 * count + move.is_busy,
        )


class Units(Node):
    """Weights under which x, the duals and the operators are of one size, for a derivative.

    Attributes:
        columns: The inverse of a balanced primal step.
        rows: A balanced dual step for each part.
        stiffness: As in `Move`.
    """

    columns: Tree
    rows: list[Tree]
    stiffness: jax.Array


class NewtonState(State):
    """The iterates, the duals of the form's blocks, and the method's own variables.

    Attributes:
        signature: Numbers that change with the problem. On another problem `inner` starts anew.
        plan: The method and its linear system. It and the fields after it are None if a checkpoint
            did not hold them.
        remainder: What x loses when it is rounded to the caller's precision.
    """

    duals: list[Tree]
    inner: dict[str, Any]
    signature: jax.Array
    plan: NewtonPlan | None
    progress: Progress
    units: Units
    remainder: Tree

    _began_with = "Newton-type"


class Newton(Solver):
    """A method whose step factorises one matrix, set up for one problem.

    It gives every part of the form a dual. A subclass says which rows enter the matrix, and how
    its own variables start and move. A `warm` start is the solution of a nearby problem.

    The last digits cost such a method a few steps, and a derivative needs them to tell a kink from
    a slope. So unless `tol` is loose, it is tested only once it has gone as far as it can.

    Attributes:
        precise: The error at which it has.
    """

    period = 1
    precise = 1e-8

    def __init__(self, problem: Problem, x: Tree, scales: Scales, plan: NewtonPlan) -> None:
        self.problem, self.scales, self.plan = problem, scales, plan
        self.like, self.form = tree.structure(x), standardise(problem, x)
        self.columns = flat(scales.columns, x)
        self.rows = self.rows_of(self.form, x)
        self.system = SYSTEMS[plan.system](self.rows)

    @property
    def _like_g(self) -> int | None:
        """Failing a primal g, the first block with a kink in x itself, which is treated as one."""
        blocks = self.form.blocks if self.form.primal.g is None else []
        return next((i for i, b in enumerate(blocks) if b.acts_on_x and not b.h.is_smooth), None)

    @staticmethod
    def rows_of(form: Form, x: Tree) -> list[Rows]:
        """The rows of the normal equations."""
        raise NotImplementedError

    def begin(self, x: jax.Array, duals: dict[Part, Tree], warm: bool) -> dict[str, Any]:
        """The method's variables at a flat x, with these duals for the parts that have a prox."""
        raise NotImplementedError

    def move(self, inner: dict[str, Any], is_idle: jax.Array) -> Move:
        """Take one step. It `is_idle` if the last ones have not halved the error."""
        raise NotImplementedError

    def _length(self, x: jax.Array) -> jax.Array:
        """The size of a flat x, or that of the data if it is larger."""
        return jnp.maximum(equilibration.norm(x, self.columns), self.scales.primal)

    def _primal_size(self, x: jax.Array) -> Size:
        return _size(x * jnp.sqrt(self.columns), self.scales.primal, self.scales.typical_primal)

    def _dual_size(self, equilibrated: jax.Array) -> Size:
        return _size(equilibrated, self.scales.gradient, self.scales.typical_gradient)

    def _balanced(self, balance: jax.Array, stiffness: Any) -> Units:
        rows = [
            equilibration.for_prox(scale.rows, part.h.traits.entrywise)
            for part, scale in self.scales.of(self.form).items()
        ]
        columns, rows = tree.scale(balance, (self.scales.columns, rows))
        return Units(columns, rows, stiffness + 0 * balance)

    def start(self, x: Tree, y: Any, warm: bool = False) -> NewtonState:
        problem, form = self.problem, self.form
        blocks = form.from_user(x, unpack(problem, y))
        if (first := self._like_g) is not None:
            slope = form.blocks[first].dual(form.slope_of_g(x, blocks))
            blocks[first] = tree.add(blocks[first], slope)
        duals = dict(zip(form.blocks, blocks, strict=True))
        duals.update((part, part.h.grad(part.B(x))) for part in form.primal.quadratics)
        if form.primal.g is not None:
            duals[form.primal.g] = form.primal.g.dual(form.slope_of_g(x, blocks))
        inner = self.begin(flat(x, x), duals, warm)
        balance = self.scales.gradient / self.scales.primal
        progress, units = Progress.begin(balance, warm), self._balanced(balance, 1)
        signature, remainder = _signature(problem, x), self._remainder(x)
        return NewtonState(x, y, blocks, inner, signature, self.plan, progress, units, remainder)

    def resume(self, state: State) -> NewtonState:
        fresh = self.start(state.x, state.y, warm=True)
        state = state._replace(plan=self.plan)
        if not tree.alike(state, fresh):
            return fresh
        assert isinstance(state, NewtonState)
        # A state in float32 holds the signature to that precision only.
        same = jnp.allclose(fresh.signature, state.signature, rtol=2.0**-23, atol=0)
        return tree.select(same, state, fresh)

    def advance(self, state: Any, steps: Any) -> NewtonState:
        old, form = state.progress, self.form
        move = self.move(state.inner, old.idle >= _IDLE // 2)
        units = self._balanced(move.balance, move.stiffness)
        sigmas = move.steps or dict(zip(form.parts, units.rows, strict=True))
        x = self._snapped(unflat(move.inner["x"], self.like), move.duals, sigmas)
        blocks = [move.duals[block] for block in form.blocks]
        y = pack(self.problem, form.to_user(x, blocks))
        own = move.inner, state.signature, self.plan, old.after(move), units, self._remainder(x)
        return NewtonState(x, y, blocks, *own)

    def _remainder(self, x: Tree) -> Tree:
        # A compiler may drop a conversion to float32 and back, but not `reduce_precision`.
        bits = jnp.finfo(jnp.float64).nexp, round(-math.log2(self.plan.eps))
        return jax.tree.map(lambda a: a - jax.lax.reduce_precision(a, *bits), x)

    def _snapped(self, x: Tree, duals: dict[Part, Tree], sigmas: dict[Part, Tree]) -> Tree:
        """x with exact zeros and bounds. A prox step gives them, and leaves a solution as it is."""
        form = self.form
        index = self._like_g if form.dualised_g is None else form.dualised_g
        g = form.primal.g if index is None else form.blocks[index]
        if g is None or g.factor is not None:
            return x

        def prox(part: Part) -> Tree:
            step = equilibration.reciprocal(sigmas[part])
            return part.h.prox(tree.add_scaled(x, step, duals[part]), step)

        kinked = [p for p in form.parts if p.acts_on_x and p.factor is None and not p.h.is_smooth]
        snapped, others = prox(g), [prox(part) for part in kinked if part is not g]
        for other in others:
            snapped = jax.tree.map(lambda a, b: jnp.where(b == 0, 0, a), snapped, other)
        return g.h.prox(snapped, 0.0) if others and not g.h.traits.finite else snapped

    def hints(self, state: Any, tol: jax.Array) -> Hints:
        is_falling = self._is_short(state, tol) & (state.progress.idle < _IDLE)
        is_far = (state.progress.busy > 0) | is_falling
        error = state.progress.error
        return Hints(is_far=is_far, is_unsure=jnp.isinf(error), is_exact=error == 0)

    def _is_short(self, state: NewtonState, tol: jax.Array) -> jax.Array:
        return state.progress.error > jnp.where(tol < LOOSE, self.precise, tol)

    def duals(self, form: Form, state: NewtonState) -> list[Tree]:
        return state.duals


def _size(equilibrated: jax.Array, of_data: jax.Array, typical: jax.Array) -> Size:
    """The typical entry is the harmonic mean, with that of the data added to each."""
    entries = jnp.abs(equilibrated) * len(equilibrated) ** 0.5
    own = 1 / jnp.mean(1 / (entries + typical))
    whole = jnp.sqrt(jnp.mean(entries**2))
    # Growth beyond the size of the data, as of y where no x is feasible, is not due to outliers.
    whole /= jnp.maximum(jnp.minimum(whole, of_data) / (_OUTLIER * own), 1)
    return Size(jnp.maximum(whole, jnp.minimum(FLOOR * of_data, typical)), own)


def _signature(problem: Problem, x: Tree) -> jax.Array:
    """A pseudo-random projection of each array of the problem."""
    dtype = tree.real_dtype(x)

    def project(leaf: jax.Array) -> jax.Array:
        values = jnp.nan_to_num(jnp.real(leaf).astype(dtype), posinf=1, neginf=-1)
        return tree.inner(values, tree.noise(values))

    return jnp.array([project(jnp.asarray(leaf)) for leaf in jax.tree.leaves(problem)], dtype)
