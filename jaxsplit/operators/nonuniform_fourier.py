"""The Fourier transform at arbitrary frequencies, by interpolation on an oversampled FFT."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators.base import Identity, Operator
from jaxsplit.operators.matrix import Matrix
from jaxsplit.operators.traits import OperatorTraits

_OVERSAMPLING = 2
# The kernel's β for each cell of its width, which Barnett et al. find best at this oversampling.
_SHARPNESS = 2.3
# A wider kernel than this tolerance asks for gains nothing in float64.
_LEAST_TOL = 1e-14


class NonuniformFourier(Operator):
    """(Bx)[j] = Σₚ x[p]·exp(−2πi⟨points[j], p − shape//2⟩)/√size, as in non-Cartesian MRI.

    On the points of a regular grid it is `Fourier(shape, centered=True)`. It makes the unknown of a
    problem complex. The adjoint is exact for the approximation that is computed.

    Build it outside `jit`: both directions then only gather, from tables of widthⁿᵈⁱᵐ entries for
    each point, where width = 1 + log₁₀(1/tol). Traced points work, and can be differentiated, with
    a slower adjoint.

    Args:
        shape: The shape of x, with one to three axes.
        points: Frequencies in cycles per pixel, from −0.5 to 0.5, with shape `(..., ndim)`. The
            last axis follows the axes of x, and the others are the shape of the output.
        tol: About the relative error of the output. That of a corner pixel is up to 6 times more.

    Example:
        >>> import jaxsplit as js
        >>> B = js.NonuniformFourier((2, 2), [[0.0, 0.0], [0.0, 1 / 3]])
        >>> print(abs(B([[1, 1], [1, 1]])).round(2))
        [2. 1.]

    References:
        A. Barnett, J. Magland and L. af Klinteberg, "A parallel non-uniform fast Fourier transform
        library based on an 'exponential of semicircle' kernel", 2019. arXiv:1808.06736.
    """

    interpolation: Matrix
    shape: tuple[int, ...] = static()
    width: int = static()

    def __init__(self, shape: Any, points: Any, *, tol: float = 1e-4) -> None:
        shape = checks.shape(shape, "NonuniformFourier's shape")
        if not (1 <= len(shape) <= 3 and all(shape)):
            raise ValueError(f"NonuniformFourier takes one to three axes, but got shape {shape}.")
        if not _LEAST_TOL <= tol < 1:
            raise ValueError(f"NonuniformFourier's tol must be in [{_LEAST_TOL}, 1), but is {tol}.")
        width = 1 + math.ceil(-math.log10(tol))
        grid = tuple(_grid_size(size, width) for size in shape)
        interpolation = _interpolation(_checked(points, len(shape)), grid, width)
        self._set(interpolation=interpolation, shape=shape, width=width)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape, complex)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape(self.interpolation.out_shape, complex)

    @property
    def traits(self) -> OperatorTraits:
        cells, points = math.prod(self._grid), math.prod(self.interpolation.out_shape)
        cost = cells * math.log2(cells) + points * self.width ** len(self.shape)
        return OperatorTraits(uniform=True, cost=int(cost))

    def matvec(self, x: jax.Array) -> jax.Array:
        x = self._deapodize(x)
        # The centre pixel goes to index 0, with the zeros between the two halves.
        for axis, (size, cells) in enumerate(zip(self.shape, self._grid, strict=True)):
            before, after = jnp.split(x, [size // 2], axis)
            gap = jnp.zeros((*x.shape[:axis], cells - size, *x.shape[axis + 1 :]), x.dtype)
            x = jnp.concatenate([after, gap, before], axis)
        return self.interpolation(jnp.fft.fftn(x))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        x = jnp.fft.ifftn(self.interpolation.rmatvec(y))
        for axis, (size, cells) in enumerate(zip(self.shape, self._grid, strict=True)):
            after, _, before = jnp.split(x, [size - size // 2, cells - size // 2], axis)
            x = jnp.concatenate([before, after], axis)
        return math.prod(self._grid) * self._deapodize(x)

    def whitening(self) -> tuple[Operator, jax.Array]:
        """One over the density of the points, as a preconditioner that leaves the problem as is."""
        spread = self.interpolation.rmatvec(jnp.ones(self.interpolation.out_shape))
        return Identity(), 1 / self.interpolation(spread)

    @property
    def _grid(self) -> tuple[int, ...]:
        return self.interpolation.in_shape

    def _deapodize(self, x: jax.Array) -> jax.Array:
        """Undo the shading that interpolation causes, and divide by √size."""
        for axis, (size, cells) in enumerate(zip(self.shape, self._grid, strict=True)):
            shading = kernel_transform((np.arange(size) - size // 2) / cells, self.width)
            factor = (1 / (shading * math.sqrt(size))).astype(tree.real_dtype(x))
            x = x * factor.reshape(size, *[1] * (x.ndim - 1 - axis))
        return x

    def __repr__(self) -> str:
        return f"NonuniformFourier(shape={self.shape}, out_shape={self.interpolation.out_shape})"


def _checked(points: Any, ndim: int) -> Any:
    """The points as one array. If concrete it is NumPy's, in float64 whatever JAX's mode."""
    name = "NonuniformFourier's points"
    converted = checks.stacked(checks.numeric(points, name))
    if tree.is_complex(converted):
        raise TypeError(f"{name} must be real. For kx + i·ky, stack the two parts on a last axis.")
    shape = tree.shapes(converted)
    if not (hasattr(converted, "shape") and len(shape) > 1 and shape[-1] == ndim and all(shape)):
        raise ValueError(f"{name} must have shape (count, {ndim}), but have shape {shape}.")
    if not tree.is_concrete(points):
        return converted
    points = np.asarray(points, float)
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite.")
    if (reach := np.abs(points).max()) > 1:
        checks.warn(
            f"{name} reach {reach:.3g}, but are in cycles per pixel, and so repeat beyond ±0.5. "
            "Divide radians by 2π, and cycles per image by the shape."
        )
    return points


def _grid_size(size: int, width: int) -> int:
    import scipy.fft

    return scipy.fft.next_fast_len(_OVERSAMPLING * max(size, width))


def kernel(distance: Any, width: int) -> Any:
    """The exponential of a semicircle, at distances of up to width/2 cells."""
    xp = distance.__array_namespace__()
    # Away from 0, where the root has no derivative.
    height = xp.sqrt(xp.maximum(1 - (2 * distance / width) ** 2, xp.finfo(distance.dtype).eps))
    return xp.exp(_SHARPNESS * width * (height - 1))


def kernel_transform(frequencies: np.ndarray, width: int) -> np.ndarray:
    """The kernel's Fourier transform, by a quadrature that is far more accurate than the kernel."""
    nodes, weights = (part * width / 2 for part in np.polynomial.legendre.leggauss(4 * width))
    return np.cos(2 * np.pi * np.outer(frequencies, nodes)) @ (weights * kernel(nodes, width))


def _interpolation(points: Any, grid: tuple[int, ...], width: int) -> Matrix:
    """The sparse matrix from the periodic grid to the points."""
    import scipy.sparse
    from jax.experimental.sparse import BCOO

    xp, count = points.__array_namespace__(), math.prod(points.shape[:-1])
    columns, entries = xp.zeros((count, 1), xp.int32), xp.ones((count, 1), points.dtype)
    for axis, cells in enumerate(grid):
        position = cells * (points[..., axis].reshape(count, 1) % 1)
        nearest = xp.ceil(position - width / 2) + xp.arange(width, dtype=points.dtype)[None]
        index, weight = nearest.astype(xp.int32) % cells, kernel(position - nearest, width)
        columns = (cells * columns[:, :, None] + index[:, None]).reshape(count, -1)
        entries = (entries[:, :, None] * weight[:, None]).reshape(count, -1)
    rows = xp.repeat(xp.arange(count, dtype=xp.int32), columns.shape[1])
    size = count, math.prod(grid)
    if xp is np:
        matrix = scipy.sparse.coo_array((entries.ravel(), (rows, columns.ravel())), shape=size)
    else:
        matrix = BCOO((entries.ravel(), jnp.stack([rows, columns.ravel()], 1)), shape=size)
    return Matrix(matrix, grid, points.shape[:-1])
