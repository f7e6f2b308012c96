"""What the projectors' kernels share: cheap indices, stored tables and blocks that fit a cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.tree import Tree

TAPS = 8
"""The gathers that one pass adds up. With more, a CPU runs out of registers for their addresses."""

# What a pass reads and writes on a CPU: enough to share among threads, and within the cache.
_CPU_BLOCK_BYTES = 2**22
# On an accelerator: enough to outweigh the launch of a kernel.
_ACCELERATOR_BLOCK_BYTES = 2**28


def nearest(value: jax.Array, low: Any, high: Any) -> jax.Array:
    """The nearest integer in [low, high].

    Adding a large number leaves it in the low bits. A conversion would also check for overflow and
    NaN, which makes a projection a third slower.
    """
    large = np.array(1.5 * 2.0 ** jnp.finfo(value.dtype).nmant, value.dtype)
    bits = large.view(f"i{large.itemsize}")
    shifted = jax.lax.bitcast_convert_type(jnp.clip(value, low, high) + large, bits.dtype)
    return (shifted - bits).astype(jnp.int32)


def centres(count: int, dtype: Any) -> jax.Array:
    """The coordinates of `count` cells of width 1 about 0."""
    return jnp.arange(count, dtype=dtype) - (count - 1) / 2


def weighted(weights: jax.Array, values: jax.Array) -> jax.Array:
    """The product, with the weights along the first axes of the values."""
    return jnp.expand_dims(weights, range(weights.ndim, values.ndim)) * values


def take_run(values: jax.Array, first: jax.Array, k: int | jax.Array, count: int) -> jax.Array:
    """values[first + k], written so that all k below `count` share the work on the address."""
    return tree.take(jax.lax.dynamic_slice_in_dim(values, k, len(values) - count + 1), first)


def add_at(total: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """Add values at indices that are in range. XLA's serial loop would otherwise compute them."""
    index, values = computed_once(lambda: (index.ravel(), values.ravel()))
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def in_blocks(fun: Callable[[Tree], jax.Array], items: Tree, item_bytes: int) -> jax.Array:
    """`fun(items)`, block by block along the first axis of its argument and its result."""
    count = len(jax.tree.leaves(items)[0])
    budget = _CPU_BLOCK_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK_BYTES
    size = math.ceil(count / max(1, math.ceil(count * item_bytes / budget)))
    if size == count:
        return fun(items)

    def block(start: jax.Array) -> jax.Array:
        return fun(jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), items))

    def fill(result: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(result, traced(start), start, 0), None

    # The last block overlaps the one before, which saves padding the result and cutting it again.
    starts = jnp.minimum(jnp.arange(0, count, size, dtype=jnp.int32), count - size)
    traced = jax.jit(block)
    like = traced(starts[0])  # Only its type is used.
    return jax.lax.scan(fill, jnp.zeros_like(like, shape=(count, *like.shape[1:])), starts)[0]
