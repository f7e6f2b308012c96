"""The records of a solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.problem import Problem
from jaxsplit.solution import History, Records


def blank(history: History, capacity: int, x: Structure) -> Records:
    """Room for the records of so many steps."""

    def unused(like: Any) -> jax.Array:
        value = 0 if jnp.issubdtype(like.dtype, jnp.inexact) else -1
        return jnp.full((capacity // history.every + 1, *like.shape), value, like.dtype)

    real = tree.of_shape((), tree.real_dtype(x))
    values = history.fun and jax.eval_shape(history.fun, x)
    return jax.tree.map(unused, Records(tree.of_shape((), jnp.int32), real, real, values))  # type: ignore[arg-type]


def written(
    history: History, problem: Problem, steps: jax.Array, x: Tree, error: Any, records: Records
) -> Records:
    """The records, with that of this step."""
    fun = jax.lax.stop_gradient(history.fun)
    entry = Records(steps, problem.value(x), error, fun and fun(x))
    return jax.tree.map(lambda a, b: a.at[steps // history.every].set(b), records, entry)


def trimmed(records: Records, count: int) -> Records:
    """The first so many. JAX would compile that for each count, so NumPy does it where it can."""

    def head(a: jax.Array) -> jax.Array:
        if not (tree.is_concrete(a) and a.is_fully_addressable):
            return a[:count]
        return jax.device_put(np.asarray(a)[:count].copy(), a.sharding if a.committed else None)

    return jax.tree.map(head, records)


def marked(records: Records) -> Records:
    """Fill the records that were never written with NaN, unless JAX is set to stop at a NaN."""

    def mark(a: jax.Array) -> jax.Array:
        unused = jnp.expand_dims(records.steps < 0, range(records.steps.ndim, a.ndim))
        return jnp.where(unused, jnp.nan, a) if jnp.issubdtype(a.dtype, jnp.inexact) else a

    return records if jax.debug_nans.value else jax.tree.map(mark, records)
