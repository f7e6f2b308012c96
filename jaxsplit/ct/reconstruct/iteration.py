"""Solving a block of problems a few steps at a time, and telling when each is done.

A block is a stack of independent slices, along the first axis of every array, or else one volume.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxsplit as js
from jaxsplit._core import tree
from jaxsplit._core.jit import BoundedJit
from jaxsplit._form.prepare import zero_duals
from jaxsplit._plan.stages import PERIOD
from jaxsplit.ct.reconstruct.devices import AXIS
from jaxsplit.ct.reconstruct.model import Data, Model
from jaxsplit.ct.reconstruct.settings import Settings

# The steps between two tests of the change, which is cheap to test and over so many steps smooth.
# The residual is tested at the solver's own period, so that those pieces change no iterate.
_CHANGE_PIECE = 5

_METHOD = js.Adaptive()


class Block(NamedTuple):
    """A block's solve so far.

    Attributes:
        curves: For each problem, a row of (steps, error) after each piece.
        converged: For each problem, whether it has met the stopping rule. It then stays as it is,
            so that it ends as it would alone.
    """

    data: Data
    state: js.State
    curves: list[list[list[float]]]
    converged: list[bool]

    @property
    def steps(self) -> int:
        """The most steps that one of the problems has taken."""
        return max(int(curve[-1][0]) if curve else 0 for curve in self.curves)

    def is_running(self, settings: Settings) -> bool:
        """Whether a problem has steps left to take."""
        return not all(self.converged) and self.steps < (settings.max_steps or 0)


def begin(model: Model, data: Data, earlier: js.State | None = None) -> Block:
    """Start afresh, or from the state of a checkpoint or of a solve at another weight."""
    if earlier is None:
        # The set-up needs the most memory, so the duals are made only when it is over.
        state = jax.block_until_ready(_start(model, data))
        state = state._replace(y=_zero_duals(model, data, state.x))
    else:
        state = _resume(model, data, earlier)
    count = 1 if model.is_volume else len(data.sinogram)
    return Block(data, jax.block_until_ready(state), [[]] * count, [False] * count)


def advance(model: Model, block: Block, settings: Settings, in_place: bool = False) -> Block:
    """Take one more piece of steps in the problems that are still running.

    `in_place` saves a quarter of the memory, and leaves the given block nothing of its state but x.
    """
    if not block.is_running(settings):
        return block
    by_change = settings.tol is None
    piece, limit = (_CHANGE_PIECE, settings.settle) if by_change else (PERIOD, settings.tol)
    length = min(piece, (settings.max_steps or 0) - block.steps)
    active = ~np.array(block.converged)
    x, rest = block.state.x, block.state._replace(x=None)
    state, outcome = (_advance_in_place if in_place else _advance_anew)(
        model, block.data, x, rest, active, block.steps, length, np.float32(limit), by_change
    )
    status, steps, errors = jax.device_get(outcome)
    for code in status[active]:
        if code in (js.Status.NONFINITE, js.Status.INFEASIBLE, js.Status.UNBOUNDED):
            raise ValueError(
                f"a solve ended with status {js.Status(code).name}; check the size of the "
                "readings and of `weight=`"
            )
    # A residual that rounding has stopped short of the limit is tried again, up to the last step.
    steps = np.where(status == js.Status.CONVERGED, steps, length)
    curves = [
        [*curve, [block.steps + int(steps[n]), float(errors[n])]] if active[n] else curve
        for n, curve in enumerate(block.curves)
    ]
    return Block(block.data, state, curves, (~active | (status == js.Status.CONVERGED)).tolist())


def predicted(model: Model, block: Block) -> jax.Array:
    """The readings that a block's images would give."""
    return _predict(model, block.data, block.state.x)


def _for_each(model: Model, fun: Callable[..., Any], data: Data, *more: Any) -> Any:
    """Apply a function of one problem's data, and of more such arguments, to all of a block."""
    if model.is_volume:
        return fun(data, *more)
    if len(data.sinogram) > 1:
        return jax.vmap(fun)(data, *more)
    alone = fun(*jax.tree.map(lambda leaf: leaf[0], (data, *more)))
    return jax.tree.map(lambda leaf: leaf[None], alone)


@BoundedJit
def _start(model: Model, data: Data) -> js.State:
    def start(data: Data) -> js.State:
        return _METHOD.init(model.problem(data), model.guess(data))._replace(y=None)

    return _placed(model, _for_each(model, start, data))


@jax.jit(keep_unused=True)  # Or the result would not follow x to its device.
def _zero_duals(model: Model, data: Data, x: Any) -> Any:
    def zeros(data: Data, x: Any) -> Any:
        return zero_duals(model.problem(data), x)

    return _placed(model, _for_each(model, zeros, data, x))


@BoundedJit
def _resume(model: Model, data: Data, earlier: js.State) -> js.State:
    def resume(data: Data, state: js.State) -> js.State:
        return js.solve(model.problem(data), _METHOD, state=state, max_steps=0).state

    return _placed(model, _for_each(model, resume, data, earlier))


def _advance(
    model: Model,
    data: Data,
    x: Any,
    rest: js.State,
    active: Any,
    taken: Any,
    length: Any,
    limit: Any,
    by_change: bool,
) -> tuple[js.State, Any]:
    """The new state, and each problem's status, steps and error."""
    state = rest._replace(x=x)

    def to_residual(data: Data, state: js.State) -> tuple[js.State, Any]:
        solution = js.solve(model.problem(data), _METHOD, state=state, tol=limit, max_steps=length)
        return solution.state, (solution.status, solution.steps, solution.residual)

    def to_settle(data: Data, state: js.State) -> tuple[js.State, Any]:
        problem = model.problem(data)
        new = jax.lax.fori_loop(0, length, lambda _, state: _METHOD.step(problem, state), state)
        pieces = ((taken + length) / length).astype(np.float32)
        error = pieces * _relative_change(model, model.kept(state.x), model.kept(new.x))
        status = jnp.where(error < limit, js.Status.CONVERGED.value, js.Status.MAX_STEPS.value)
        return new, (jnp.where(jnp.isnan(error), js.Status.NONFINITE.value, status), length, error)

    new, outcome = _for_each(model, to_settle if by_change else to_residual, data, state)
    if len(active) > 1:
        new = jax.vmap(tree.select)(active, new, state)
    return _placed(model, new), jax.tree.map(jnp.atleast_1d, outcome)


_advance_anew = BoundedJit(_advance, static_argnums=8)
_advance_in_place = BoundedJit(_advance, static_argnums=8, donate_argnums=3)


@jax.jit
def _predict(model: Model, data: Data, x: Any) -> jax.Array:
    return _placed(model, _for_each(model, lambda data, x: model.operator(data)(x), data, x))


def _relative_change(model: Model, old: jax.Array, new: jax.Array) -> jax.Array:
    """The image's change, relative to its size or, where it is all but empty, to the noise."""
    # A weight is about σ·√views, and back-projection leaves noise of about σ/√views in a pixel.
    noise = model.weight / model.views * new.size**0.5
    change, size = tree.norm(new - old), jnp.hypot(tree.norm(new), noise)
    return jnp.where(change == 0, 0, change / size)


def _placed(model: Model, arrays: Any) -> Any:
    """Shard along the slices each of a volume's arrays that has them."""
    mesh, slices = model.mesh, model.A.in_structure.shape[0]
    if mesh is None:
        return arrays

    def place(leaf: jax.Array) -> jax.Array:
        has_slices = leaf.ndim >= 3 and leaf.shape[-3] == slices
        spec = PartitionSpec(*[None] * (leaf.ndim - 3), AXIS) if has_slices else PartitionSpec()
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, spec))

    return jax.tree.map(place, arrays)
