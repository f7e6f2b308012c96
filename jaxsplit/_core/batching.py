"""Branches that stay branches under `vmap`, and batches that run one member at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.tree import Tree


@jax.custom_batching.custom_vmap
def _batch_max(value: jax.Array) -> jax.Array:
    return value


@_batch_max.def_vmap
def _reduce_batch(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return _batch_max(jnp.max(value, axis=0) if batched[0] else value), False


def batch_max(value: jax.Array) -> jax.Array:
    """The value itself, or under `vmap` its maximum over the batch, as one unbatched value.

    A `cond` or a loop bound on an unbatched value stays a real branch, where a batched one would
    run both sides and mask.
    """
    return _batch_max(jax.lax.stop_gradient(value))


@jax.custom_batching.custom_vmap
def _true_unless_batched(condition: jax.Array) -> jax.Array:
    return jnp.ones_like(condition)


@_true_unless_batched.def_vmap
def _own_condition(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return condition if batched[0] else _true_unless_batched(condition), batched[0]


def update_if(condition: jax.Array, update: Callable[[Tree], Tree], old: Tree) -> Tree:
    """update(old) if the condition holds, else old, with no work for the second case.

    Under `vmap` the update runs if any member needs it. Only there are its results masked.
    """
    if tree.is_concrete((condition, old)):
        return update(old) if condition else old

    def masked(old: Tree) -> Tree:
        return tree.select(_true_unless_batched(condition), update(old), old)

    return control.cond(batch_max(condition), masked, lambda old: old, old)


def member_by_member(fun: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fun`, which `vmap` runs as a loop over the batch. It may close over batched values."""

    def looped(*args: Tree) -> Tree:
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)

        @jax.custom_batching.sequential_vmap
        def run(constants: list[Any], leaves: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

        return jax.tree.structure(shapes).unflatten(run(closed.consts, jax.tree.leaves(args)))

    return looped
