"""Helpers for operators that act along axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree


def chosen_axes(axes: Any, shape: tuple[int, ...], owner: str) -> tuple[int, ...]:
    """Check one axis or several, and count them from 0. None means all."""
    ndim = len(shape)
    given = range(ndim) if axes is None else np.atleast_1d(axes)
    inside = tuple(int(axis) % ndim for axis in given if axis in range(-ndim, ndim))
    if not inside or len(set(inside)) != len(given):
        raise ValueError(f"{owner} needs distinct axes of shape {shape}, but got {axes}.")
    return inside


def pad_axis(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Add zeros at the two ends of an axis. A negative width crops.

    One `pad` with a negative width would do, but XLA skips it, and so gives wrong values, when x
    is replicated and the result is sharded and of the same shape.
    """
    kept = jax.lax.slice_in_dim(x, max(-before, 0), x.shape[axis] - max(-after, 0), axis=axis)
    fill = max(before, 0), max(after, 0), 0
    widths = [fill if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(kept, jnp.zeros((), x.dtype), widths)


def index_array(value: Any, name: str, size: int) -> jax.Array:
    """Convert indices into an axis of length `size`, counting negative ones from its end."""
    index = np.asarray(value) if tree.is_concrete(value) else jnp.asarray(value)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"{name} must be integers, but have dtype {index.dtype}.")
    if isinstance(index, np.ndarray):
        outside = index[(index < -size) | (index >= size)]
        if outside.size:
            raise ValueError(f"{name} must be in [0, {size}), but one is {outside[0]}.")
    with jax.ensure_compile_time_eval():
        signed = jnp.asarray(index.astype(np.int32))
        return jnp.where(signed < 0, signed + size, signed)
