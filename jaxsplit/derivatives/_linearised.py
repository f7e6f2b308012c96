"""The problem's second-order model at a solution, solved by the default method's own iteration.

The model's optimality conditions are the symmetric system

    (H + G)·a + B*b = c,    B·a − C·b = d,

where H, G and C are the curvatures of f, g and h*. G and C are infinite across a kink, so they are
reached only through the Jacobians of the proxes. The system is singular when the dual is not
unique. Krylov methods such as BiCGSTAB then blow up, but an averaged iteration converges. When x is
not unique either, the system may have no solution. Then `a` drifts along the set of minimisers,
which the derivative does not feel unless the parameter would break the tie between them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.primal import Primal
from jaxsplit._form.standard import Form
from jaxsplit._plan.stages import PERIOD, AdaptivePlan
from jaxsplit.functions.base import Function
from jaxsplit.functions.traits import FunctionTraits
from jaxsplit.methods.adaptive import passes
from jaxsplit.methods.adaptive.iteration import Iteration
from jaxsplit.methods.adaptive.primal_dual_map import Point, relax, squared_sizes
from jaxsplit.operators.base import Identity

# A drift looks like slow progress of x, and would shrink the weights far below this fraction.
_LEAST_WEIGHT = 0.03


class _Curvature(Function):
    """½⟨a, Ha⟩."""

    f: Function
    x: Tree

    lipschitz = None

    def grad(self, x: Tree) -> Tree:
        return jax.jvp(self.f.grad, (self.x,), (x,))[1]


class _PrimalModel(Function):
    """½⟨a, Ga⟩ − ⟨c, a⟩, at a point x where g has this slope."""

    primal: Primal
    x: Tree
    slope: Tree
    c: Tree

    traits = FunctionTraits(entrywise=True)

    def prox(self, x: Tree, step: Tree) -> Tree:
        prox = functools.partial(self.primal.prox, step=step)
        at, along = tree.add_scaled(self.x, step, self.slope), tree.add_scaled(x, step, self.c)
        return jax.jvp(prox, (at,), (along,))[1]


class _DualModel(Function):
    """The conjugate of ½⟨b, Cb⟩ + ⟨d, b⟩, at a point y where h* has this slope."""

    h: Function
    y: Tree
    slope: Tree
    d: Tree

    traits = FunctionTraits(entrywise=True)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        prox = functools.partial(self.h.prox_conjugate, step=step)
        at, along = tree.add_scaled(self.y, step, self.slope), tree.sub(y, tree.scale(step, self.d))
        return jax.jvp(prox, (at,), (along,))[1]


class Settling(Node):
    """A function of the answer, looked at whenever the step count has grown by half.

    Attributes:
        value: What it was at the last look.
        moves: How far it had moved since the look before.
        count: The step count then.
        peaks: The greatest norm so far of each leaf.
        change: Its relative change between the last two looks, scaled to a doubling of the count.
    """

    value: Tree
    moves: Tree
    count: jax.Array
    peaks: jax.Array
    change: jax.Array

    def look(self, value: Tree, count: jax.Array) -> "Settling":
        moved = tree.sub(value, self.value)
        norms, moves = (
            jnp.array([tree.norm(leaf) for leaf in jax.tree.leaves(each)], self.peaks.dtype)
            for each in (value, moved)
        )
        # A gradient that has all but cancelled, as at the best weight, keeps an earlier scale.
        change = tree.ratio(moves, jnp.maximum(norms, 0.3 * self.peaks)).max(initial=0)
        fraction = (count - self.count).astype(change.dtype) / count.astype(change.dtype)
        return Settling(
            value, moved, count, jnp.maximum(self.peaks, norms), change / (2 * fraction)
        )

    def error_at(self, count: jax.Array) -> jax.Array:
        """The change, if the last look was at this step count. Later answers were not looked at."""
        return jnp.where(count == self.count, self.change, jnp.inf)

    def settled(self, accuracy: Scalar) -> Tree:
        """The value, with NaN in each entry that still moves by more than rounding explains."""

        def mask(value: jax.Array, move: jax.Array) -> jax.Array:
            rounding = 100 * jnp.finfo(move.dtype).eps * jnp.max(jnp.abs(move), initial=0)
            return jnp.where(jnp.abs(move) < accuracy * jnp.abs(value) + rounding, value, jnp.nan)

        return jax.tree.map(mask, self.value, self.moves)


_Loop = tuple[Iteration, Point, Point, jax.Array, Settling]


def curvature(form: Form, x: Tree, a: Tree) -> Tree:
    """H·a."""
    return jax.jvp(form.gradient, (x,), (a,))[1]


def solve_model(
    form: Form,
    plan: AdaptivePlan,
    point: Point,
    state: Iteration,
    right: Point,
    derivative: Callable[[Point], Tree],
    keep_going: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
) -> tuple[Point, Settling, jax.Array]:
    """Solve for (a, b) given (c, d), from 0, for as long as `keep_going(steps, *errors)`.

    The two errors are relative estimates, for (a, b) and for `derivative((a, b))`.

    Returns:
        (a, b), the last look at the derivative, and the lesser error.
    """
    (x, y), (c, d) = point, right
    f, slope = form.smooth_function, tree.scale(-1.0, form.lagrangian_gradient(x, y))
    model = Form(
        smooth=[Part(_Curvature(f, x), Identity())] if f else [],
        primal=Primal([], Part(_PrimalModel(form.primal, x, slope, c), Identity())),
        blocks=[
            block._replace(h=_DualModel(block.h, dual, block.B(x), part))
            for block, dual, part in zip(form.blocks, y, d, strict=True)
        ],
    )
    zero = tree.zeros(point)
    plan = plan._replace(averages=True)
    weights = state.first_weights * state.carried_over
    first = Iteration.begin(plan, zero, state.metrics, weights, state.base)

    def one_pass(loop: _Loop) -> _Loop:
        state, before, mean, _, settling = loop
        state, image = passes.with_restarts(model, plan, state, PERIOD)
        # The iterates circle the answer, so a look is at their mean since the last one.
        mean = relax(mean, image, PERIOD / (state.count - settling.count).astype(weights.dtype))
        due = 2 * state.count >= 3 * settling.count
        settling = update_if(
            due, lambda settling: settling.look(derivative(mean), state.count), settling
        )
        floored = state._replace(weights=jnp.maximum(state.weights, _LEAST_WEIGHT * weights))
        return floored, image, mean, _residual(state, before, image), settling

    def going(loop: _Loop) -> jax.Array:
        state, *_, residual, settling = loop
        return keep_going(state.count, residual, settling.error_at(state.count))

    unknown = jnp.full((), jnp.inf, state.base.dtype)
    value = tree.zeros(jax.eval_shape(derivative, zero))
    peaks = jnp.zeros(len(jax.tree.leaves(value)), unknown.dtype)
    start = first, zero, zero, unknown, Settling(value, value, first.count, peaks, unknown)
    last, image, mean, residual, settling = control.while_loop(going, one_pass, start)
    change = settling.error_at(last.count)
    return tree.select(change < residual, mean, image), settling, jnp.minimum(residual, change)


def _residual(state: Iteration, before: Point, image: Point) -> jax.Array:
    """How much the answer would change, relatively, if it moved like this for as long again."""

    def size(point: Point) -> jax.Array:
        primal, dual = squared_sizes(state.metrics, point)
        return tree.sqrt(
            jnp.sum(primal * state.weights + dual / state.weights)
            + state.base * tree.inner(point[0], point[0])
        )

    # A move that rounding explains must not be counted again for every pass.
    move = tree.ratio(size(tree.sub(image, before)), size(image))
    move = jnp.maximum(move - 100 * jnp.finfo(move.dtype).eps, 0)
    return move * (state.count // PERIOD).astype(move.dtype)
