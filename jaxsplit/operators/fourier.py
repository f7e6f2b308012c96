"""The discrete Fourier transform."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators._axes import chosen_axes
from jaxsplit.operators.unitary import Unitary


class Fourier(Unitary):
    """The orthonormal discrete Fourier transform, `numpy.fft.fftn(x, norm="ortho")`.

    Its adjoint is its inverse. It makes the unknown of a problem complex.

    Args:
        shape: The shape of the input and of the output.
        axes: The axes to transform, if not all.
        centered: Put the origin of both the image and the spectrum at index n // 2, as in MRI.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Fourier((4,))([1, 1, 1, 1]).real)
        [2. 0. 0. 0.]
    """

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()
    centered: bool = static()

    def __init__(self, shape: Any, *, axes: Any = None, centered: bool = False) -> None:
        shape = checks.shape(shape, "Fourier's shape")
        self._set(shape=shape, axes=chosen_axes(axes, shape, "Fourier"), centered=bool(centered))

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape, complex)

    @jax.jit
    def matvec(self, x: jax.Array) -> jax.Array:
        return self._apply(jnp.fft.fftn, x, -0.5)

    @jax.jit
    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._apply(jnp.fft.ifftn, y, 0.5)

    def _apply(self, transform: Callable[..., jax.Array], x: jax.Array, power: float) -> jax.Array:
        x = jnp.fft.ifftshift(x, self.axes) if self.centered else x
        size = math.prod(self.shape[axis] for axis in self.axes)
        y = tree.times(size**power, transform(x, axes=self.axes))
        return jnp.fft.fftshift(y, self.axes) if self.centered else y
