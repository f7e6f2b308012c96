"""The shift-invariant wavelet frame."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits
from jaxsplit.operators.wavelet import MOMENTS, Wavelet, daubechies


class UndecimatedWavelet(Operator):
    """The wavelet transform at every shift, with periodic edges. It is a tight frame: B*B = I.

    A penalty on it leaves none of the blocks that one on `Wavelet` does. The output stacks bands of
    the shape of x: the approximation, then 2ᵃˣᵉˢ − 1 details for each level from the coarsest.
    They are those of PyWavelets' `swtn(x, wavelet, levels, trim_approx=True, norm=True)`, but
    2^levels need not divide the sizes.

    Args:
        shape: The shape of x.
        wavelet: "haar", or "db1" to "db20" for Daubechies' with that many vanishing moments.
        levels: The number of scales.
        axes: The axes to transform, if not all.

    Example:
        >>> import jaxsplit as js
        >>> print(js.UndecimatedWavelet((4,), levels=1)([1, 1, 3, 3]).round(4))
        [[ 1.  2.  3.  2.]
         [ 0. -1.  0.  1.]]
    """

    shape: tuple[int, ...] = static()
    wavelet: str = static()
    levels: int = static()
    axes: tuple[int, ...] = static()

    traits = OperatorTraits(uniform=True)

    def __init__(
        self, shape: Any, wavelet: str = "haar", levels: int = 2, *, axes: Any = None
    ) -> None:
        checked = Wavelet(shape, wavelet, levels, axes=axes)
        self._set(shape=checked.shape, wavelet=wavelet, levels=checked.levels, axes=checked.axes)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((1 + self.levels * (2 ** len(self.axes) - 1), *self.shape))

    def matvec(self, x: jax.Array) -> jax.Array:
        bands, details = x[None], list[jax.Array]()
        for level in range(self.levels):
            for axis in reversed(self.axes):
                bands = _split(bands, axis + 1, MOMENTS[self.wavelet], 2**level)
            bands, details = bands[:1], [bands[1:], *details]
        return jnp.concatenate([bands, *details])

    def rmatvec(self, y: jax.Array) -> jax.Array:
        bands = y[:1]
        for number, details in enumerate(jnp.split(y[1:], self.levels), 1):
            bands = jnp.concatenate([bands, details])
            for axis in self.axes:
                bands = _merge(bands, axis + 1, MOMENTS[self.wavelet], 2 ** (self.levels - number))
        return bands[0]

    def norm_bound(self) -> float:
        return 1.0


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _split(bands: jax.Array, axis: int, moments: int, spacing: int) -> jax.Array:
    """The low-pass of every band, then the high-pass, with taps `spacing` apart."""
    shifted = _shifted(bands, axis, moments, spacing)
    return jnp.concatenate([_weigh(taps, shifted) for taps in _filters(moments)])


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _merge(bands: jax.Array, axis: int, moments: int, spacing: int) -> jax.Array:
    """The adjoint of `_split`."""
    (low, high), half = _filters(moments), len(bands) // 2
    shifted = _shifted(bands, axis, moments, -spacing)
    return _weigh(
        low + high, [*(each[:half] for each in shifted), *(each[half:] for each in shifted)]
    )


def _filters(moments: int) -> list[list[float]]:
    return (daubechies(moments) / math.sqrt(2)).tolist()


def _shifted(x: jax.Array, axis: int, moments: int, spacing: int) -> list[jax.Array]:
    """x as each tap of a filter sees it."""
    margin = moments * abs(spacing)
    widths = [(margin, margin) if other == axis else (0, 0) for other in range(x.ndim)]
    wrapped = computed_once(lambda a: jnp.pad(a, widths, "wrap"), x)
    starts = (margin + spacing * (tap + 1 - moments) for tap in range(2 * moments))
    return [
        jax.lax.slice_in_dim(wrapped, start, start + x.shape[axis], 1, axis) for start in starts
    ]


def _weigh(taps: list[float], arrays: list[jax.Array]) -> Any:
    return sum(tap * array for tap, array in zip(taps, arrays, strict=True))
