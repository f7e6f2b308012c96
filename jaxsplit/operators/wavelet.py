"""Orthogonal wavelet transforms."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.operators._axes import chosen_axes
from jaxsplit.operators.unitary import Unitary

MOMENTS = {"haar": 1} | {f"db{n}": n for n in range(1, 21)}


class Wavelet(Unitary):
    """The orthogonal wavelet transform with periodic edges. Its adjoint is its inverse.

    The coefficients fill an array of the shape of x, with the coarsest in the first corner. Where
    2^levels divides each size, they are those of PyWavelets' `coeffs_to_array(wavedecn(x, wavelet,
    "periodization", levels))`. At an odd size, the last sample passes to the next level unchanged.

    Args:
        shape: The shape of the input and of the output.
        wavelet: "haar", or "db1" to "db20" for Daubechies' with that many vanishing moments.
        levels: The number of halvings. By default, as many as leave room for the filter.
        axes: The axes to transform, if not all.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Wavelet((4,), "haar")([1, 1, 3, 3]).round(4))
        [ 4. -2.  0.  0.]
    """

    shape: tuple[int, ...] = static()
    wavelet: str = static()
    levels: int = static()
    axes: tuple[int, ...] = static()

    def __init__(
        self, shape: Any, wavelet: str = "haar", levels: int | None = None, *, axes: Any = None
    ) -> None:
        shape = checks.shape(shape, "Wavelet's shape")
        axes = chosen_axes(axes, shape, "Wavelet")
        if wavelet not in MOMENTS:
            raise ValueError(f'wavelet must be "haar" or "db1" to "db20", but got {wavelet!r}.')
        shortest = min(shape[axis] for axis in axes)
        if levels is None:
            levels = max(1, (shortest // (2 * MOMENTS[wavelet] - 1)).bit_length() - 1)
        levels = checks.count(levels, "Wavelet's levels")
        if 2**levels > shortest:
            raise ValueError(
                f"{levels} wavelet levels need {2**levels} entries along each axis, but the shape "
                f"is {shape}. Ask for fewer levels, or leave out short axes with `axes=`."
            )
        self._set(shape=shape, wavelet=wavelet, levels=levels, axes=axes)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._analyse(x, self.shape, self.levels)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._synthesise(y, self.levels)

    def _analyse(self, x: jax.Array, shape: tuple[int, ...], levels: int) -> jax.Array:
        """The transform of the first corner of x, of this shape."""
        for axis in self.axes:
            x = _split(x, shape, axis, MOMENTS[self.wavelet])
        if levels == 1:
            return x
        return _with_corner(x, self._analyse(x, self._halved(shape), levels - 1))

    def _synthesise(self, y: jax.Array, levels: int) -> jax.Array:
        if levels > 1:
            corner = y[*map(slice, self._halved(y.shape))]
            y = _with_corner(y, self._synthesise(corner, levels - 1))
        for axis in self.axes:
            y = _merge(y, axis, MOMENTS[self.wavelet])
        return y

    def _halved(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple((n + 1) // 2 if axis in self.axes else n for axis, n in enumerate(shape))


def _with_corner(x: jax.Array, corner: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_slice(x, corner, (0,) * x.ndim)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _split(x: jax.Array, shape: tuple[int, ...], axis: int, moments: int) -> jax.Array:
    """One level along one axis of a corner of x: the averages, then the details."""
    size = shape[axis] // 2 * 2

    def bands(x: jax.Array) -> jax.Array:
        paired, odd = jnp.split(x[*map(slice, shape)], [size], axis)
        wrapped = _wrap(paired, axis, moments - 1)

        def band(taps: list[float]) -> Any:
            starts = range(len(taps))
            parts = (jax.lax.slice_in_dim(wrapped, k, k + size - 1, 2, axis) for k in starts)
            return sum(map(tree.times, taps, parts))

        low, high = map(band, daubechies(moments).tolist())
        # XLA would store both bands before it joined them along the last axis.
        return jnp.concatenate([low, odd, high], axis) if odd.size else jnp.stack([low, high], axis)

    return computed_once(bands, x).reshape(shape)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _merge(y: jax.Array, axis: int, moments: int) -> jax.Array:
    """The inverse of `_split`. Even and odd samples each take half of the taps."""
    half, margin = y.shape[axis] // 2, moments // 2

    def window(band: jax.Array, start: int) -> jax.Array:
        return jax.lax.slice_in_dim(band, start, start + half, 1, axis)

    def samples(bands: list[jax.Array], parity: int) -> Any:
        centre = parity + moments - 1
        return sum(
            tree.times(taps[k], window(band, margin + (centre - k) // 2))
            for band, taps in zip(bands, daubechies(moments).tolist(), strict=True)
            for k in range(centre % 2, 2 * moments, 2)
        )

    def interleave(y: jax.Array) -> jax.Array:
        low, odd, high = jnp.split(y, [half, y.shape[axis] - half], axis)
        bands = [_wrap(band, axis, margin) for band in (low, high)]
        pairs = jnp.stack([samples(bands, 0), samples(bands, 1)], axis + 1)
        return jnp.concatenate([jax.lax.collapse(pairs, axis, axis + 2), odd], axis)

    return computed_once(interleave, y)


def _wrap(x: jax.Array, axis: int, margin: int) -> jax.Array:
    widths = [(margin, margin) if other == axis else (0, 0) for other in range(x.ndim)]
    return computed_once(lambda a: jnp.pad(a, widths, "wrap"), x) if margin else x


@functools.cache
def daubechies(moments: int) -> np.ndarray:
    """The low-pass and high-pass filters with this many vanishing moments, as two rows.

    The low-pass filter H has |H|² = 2·cos(ω/2)^(2·moments)·P(sin²(ω/2)) for Daubechies' polynomial
    P. Each root y of P gives two with z + 1/z = 2 − 4y, of which H takes the one with |z| < 1.
    """
    polynomial = [float(math.comb(moments - 1 + k, k)) / 4**k for k in reversed(range(moments))]
    middle = 1 - np.roots(polynomial).astype(complex) / 2  # These roots are 4y.
    roots = middle - np.sqrt(middle - 1) * np.sqrt(middle + 1)
    low = np.poly(np.concatenate([-np.ones(moments), roots])).real
    low *= math.sqrt(2) / low.sum()
    return np.stack([low, low[::-1] * (-1) ** np.arange(low.size)])
