"""Differences of neighbouring entries, recognised as rows of a `Gradient`."""

import math
from typing import NamedTuple

import numpy as np

from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.model import Model
from jaxsplit.cvxpy.operators import picking
from jaxsplit.operators.base import Identity, Operator
from jaxsplit.operators.gradient import Gradient

# With fewer of a gradient's rows in use, a sparse matrix does less work.
_LEAST_SHARE = 0.25


class Stencil(NamedTuple):
    """An array whose flat entry i is factors[i]·operator(x)[places[i]], beside its offset.

    Attributes:
        shape: That of the operator's result: the directions, the variables if there are several,
            and then the shape of a variable.
        pixels: The shape of a variable.
        edge: Where the result is 0 whatever x is.
    """

    operator: Operator
    shape: tuple[int, ...]
    pixels: tuple[int, ...]
    places: np.ndarray
    factors: np.ndarray
    edge: np.ndarray


def differences(array: Affine) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The a, b and c for which each entry is c·(x[b] − x[a]) and an offset, if there are any."""
    linear = array.terms(array.column != 0)
    if linear.slot.any() or not np.array_equal(linear.row, np.arange(array.size).repeat(2)):
        return None
    is_opposite = np.array_equal(linear.value[::2], -linear.value[1::2])
    return (linear.column[::2], linear.column[1::2], linear.value[1::2]) if is_opposite else None


def stencil(array: Affine, model: Model) -> Stencil | None:
    """The array as distinct rows of the gradient of one variable, or of several of one shape."""
    if (found := differences(array)) is None:
        return None
    first, second, factors = found
    starts = np.array([block.flat[0] for block in model.blocks])
    touched, which = np.unique(np.searchsorted(starts, first, "right") - 1, return_inverse=True)
    pixels, *others = {model.blocks[i].shape for i in touched}
    if others:
        return None
    size, pixel = math.prod(pixels), first - starts[touched][which]
    axis = np.full(array.size, -1)
    for i, length in enumerate(pixels):
        stride = math.prod(pixels[i + 1 :])
        axis[(second - first == stride) & (pixel // stride % length < length - 1)] = i
    axes, direction = np.unique(axis, return_inverse=True)
    places = (direction * len(touched) + which) * size + pixel
    is_dense = array.size >= _LEAST_SHARE * len(axes) * len(touched) * size
    if axes[0] < 0 or not is_dense or len(np.unique(places)) < array.size:
        return None
    grid = np.stack([model.blocks[i] for i in touched])
    grid = grid[0] if len(touched) == 1 else grid
    axes = axes + grid.ndim - len(pixels)
    gradient, inner = Gradient(grid.shape, axes=axes.tolist()), picking(grid, model.shape)
    edge = np.stack([np.indices(grid.shape)[i] == grid.shape[i] - 1 for i in axes])
    operator = gradient if isinstance(inner, Identity) else gradient @ inner
    return Stencil(operator, edge.shape, pixels, places, factors, edge)
