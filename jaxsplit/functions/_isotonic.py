"""Isotonic regression, by one method for a CPU and one for an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import control, tree
from jaxsplit._core.sharding import varying_like


@jax.jit
def isotonic(x: jax.Array) -> jax.Array:
    """The nearest non-decreasing vector, which is the mean of x over each of some blocks."""
    # Pooling takes a turn for each entry, which on an accelerator is a launch.
    find = pool_adjacent_violators if jax.default_backend() == "cpu" else split_blocks
    means, block = find(jax.lax.stop_gradient(x))
    # Averaging what is left removes the rounding of the means, and carries the derivatives.
    rest, count = (
        jax.ops.segment_sum(a, block, x.size) for a in (x - means[block], jnp.ones_like(x))
    )
    return (means + tree.ratio(rest, count))[block]


def pool_adjacent_violators(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean of each block, and the block of each entry, in at most 2n steps.

    Each step merges the open block with the closed one below it if they are out of order, and
    otherwise closes it and opens one at the next entry.
    """
    size = x.size

    def step(carry: Any) -> Any:
        stack, height, below, (mean, start), end = carry
        merges = (height > 0) & (below[0] > mean)
        width = (end - start).astype(x.dtype)
        pooled = below[0] + (mean - below[0]) * width / (end - below[1]).astype(x.dtype)
        # Written and only then read, the stack is updated in place.
        stack = stack[0].at[height].set(mean), stack[1].at[height].set(start)
        height = jnp.where(merges, height - 1, height + 1)
        current = tree.select(merges, (pooled, below[1]), (x[jnp.minimum(end, size - 1)], end))
        top = stack[0][height - 1], stack[1][height - 1]
        return stack, height, top, current, jnp.where(merges, end, end + 1)

    zero = jnp.zeros((), jnp.int32)
    empty = jnp.zeros_like(x), jnp.zeros(size, jnp.int32)
    first = varying_like((empty, zero, (x[0], zero), (x[0], zero), zero + 1), x)
    (means, starts), height, *_ = jax.lax.while_loop(lambda carry: carry[-1] <= size, step, first)
    opens = jnp.zeros(size, jnp.int32).at[starts].add((jnp.arange(size) < height).astype(jnp.int32))
    return means, jnp.cumsum(opens) - 1


def split_blocks(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same, in a few dozen passes over all entries at once.

    The means are the slopes of the lower convex hull of x's running sum. As in Quickhull, a pass
    splits each block where that sum lies furthest below the block's chord. Beside an outlier
    rounding misplaces some splits, so neighbours that are out of order are then pooled again.
    """
    size, index = x.size, jnp.arange(x.size, dtype=jnp.int32)

    def blocks(opens: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        block = jnp.cumsum(opens, dtype=jnp.int32) - 1
        total, count = (jax.ops.segment_sum(a, block, size) for a in (x, jnp.ones_like(x)))
        return tree.ratio(total, count), block, count

    def add(left: Any, right: Any) -> Any:
        """Sums start anew in each block, so that a large entry does not round the others."""
        return left[0] | right[0], jnp.where(right[0], 0, left[1]) + right[1]

    def split(opens: jax.Array) -> jax.Array:
        means, block, count = blocks(opens)
        start, length = jax.lax.cummax(jnp.where(opens, index, 0)), count[block]
        sums = jax.lax.associative_scan(add, (opens, x - means[block]))[1]
        before = (index - start + 1).astype(x.dtype)
        depth = before / length * sums[start + length.astype(jnp.int32) - 1] - sums
        # The means of the two sides must differ by more than their rounding.
        rounding = jnp.finfo(x.dtype).eps * jnp.abs(means[block]) * before * (1 - before / length)
        is_deepest = (depth == jax.ops.segment_max(depth, block, size)[block]) & (depth > rounding)
        return opens | jnp.roll(is_deepest, 1)

    def pool(opens: jax.Array) -> jax.Array:
        means, block, _ = blocks(opens)
        return opens & ~((index > 0) & (means[block - 1] > means[block]))

    def settled(change: Callable[[jax.Array], jax.Array], opens: jax.Array) -> jax.Array:
        return control.while_loop(
            lambda pair: jnp.any(pair[0] != pair[1]),
            lambda pair: (change(pair[0]), pair[0]),
            (opens, ~opens),
        )[0]

    return blocks(settled(pool, settled(split, varying_like(index == 0, x))))[:2]
