"""A parallel beam by the Fourier slice theorem, for large images from many views.

A view's spectrum is a line through the image's. That is interpolated on an oversampled FFT, as in
`NonuniformFourier`, but with weights that are computed at each use: a table of them would be many
times the size of the image.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once, materialise
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection.gathers import add_at
from jaxsplit.ct.projection.geometry import Geometry
from jaxsplit.ct.projection.projectors import Projector
from jaxsplit.operators.base import Operator
from jaxsplit.operators.nonuniform_fourier import kernel, kernel_transform

# The cells that the kernel spans, for an error of about 10⁻³.
_WIDTH = 4
# The views of one pass, whose indices and weights then fit the cache.
_VIEWS = 16
# From so many pixels across and so many views on, a product takes under half the time of the exact
# one, and differs from it by under 0.5%.
_LEAST_SIZE = _LEAST_VIEWS = 512


def pays(size: int, views: int) -> bool:
    """Whether to project a parallel beam in this way."""
    return size >= _LEAST_SIZE and views >= _LEAST_VIEWS


class FourierBeam(Projector):
    """`ParallelBeam` without the frequencies that a bin or a pixel cannot hold. x is real."""

    def __init__(self, geometry: Geometry) -> None:
        self._set(geometry=geometry, form=_Slices(geometry))


class _Slices(Operator):
    geometry: Geometry = static()

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.geometry.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.geometry.views, self.geometry.bins))

    def matvec(self, x: jax.Array) -> jax.Array:
        grid = computed_once(self._spectrum, x)

        def some(turns: jax.Array) -> jax.Array:
            factor, taps = self._taps(turns)
            return self._readings(
                factor * sum(weight * tree.take(grid, index) for index, weight in taps), turns
            )

        views = jax.lax.map(some, self._turns(x.dtype))
        return views.reshape(-1, self.geometry.bins)[: self.geometry.views]

    def rmatvec(self, y: jax.Array) -> jax.Array:
        turns, image = self._turns(y.dtype), jax.ShapeDtypeStruct(self.geometry.shape, y.dtype)
        like = jax.eval_shape(self._spectrum, image)

        def add(grid: jax.Array, each: tuple[Any, jax.Array]) -> tuple[jax.Array, None]:
            factor, taps = self._taps(each[0])
            spectra = _transposed(lambda v: self._readings(v, each[0]), factor, each[1])
            values = materialise(factor * spectra)
            for index, weight in taps:
                grid = add_at(grid, index, weight * values)
            return grid, None

        views = jnp.pad(y, ((0, -len(y) % _VIEWS), (0, 0))).reshape(len(turns), _VIEWS, -1)
        grid, _ = jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), (turns, views))
        return _transposed(self._spectrum, image, grid)

    @property
    def _cells(self) -> int:
        return 2 * scipy.fft.next_fast_len(max(self.geometry.shape), real=True)

    @property
    def _period(self) -> int:
        """In bins: so long that no copy of the image's shadow reaches the detector."""
        geometry = self.geometry
        reach = (geometry.radius + np.abs(geometry.positions).max()) / geometry.spacing
        return scipy.fft.next_fast_len(max(math.ceil(reach) + 2, geometry.bins), real=True)

    @property
    def _frequencies(self) -> np.ndarray:
        """Along a view, in cycles a pixel."""
        every = np.fft.rfftfreq(self._period, self.geometry.spacing / self.geometry.pixel_size)
        return every[every <= 0.5]

    def _turns(self, dtype: np.dtype) -> np.ndarray:
        turns = np.pad(self.geometry.turns, ((0, -self.geometry.views % _VIEWS), (0, 0)))
        return turns.reshape(-1, _VIEWS, 2).astype(dtype)

    def _spectrum(self, x: jax.Array) -> jax.Array:
        """The half of the spectrum that has x's frequencies from 0, with a rim, flattened."""
        cells = self._cells
        for first, count in ((0, cells // 2), (-cells // 2, cells)):
            size = x.shape[1]
            shading = kernel_transform((np.arange(size) - size // 2) / cells, _WIDTH)
            x = x / shading.astype(tree.real_dtype(x))[None]
            # The middle pixel goes to index 0.
            gap = jnp.zeros((len(x), cells - size), x.dtype)
            x = jnp.fft.fft(jnp.concatenate([x[:, size // 2 :], gap, x[:, : size // 2]], axis=1))
            below, above = x[:, (first - _WIDTH // 2) :], x[:, : first + count + _WIDTH // 2 + 1]
            x = jnp.concatenate([below, above], axis=1)
            x = x if first else x.T
        return x.ravel()

    def _taps(self, turns: jax.Array) -> tuple[jax.Array, list[tuple[jax.Array, jax.Array]]]:
        """For some views: each frequency's factor, and its cells with their weights."""
        cells, geometry = self._cells, self.geometry
        # A view that looks the other way has the frequencies of opposite sign.
        sign = jnp.where(turns[:, :1] < 0, -1, 1).astype(turns.dtype)
        along = sign * self._frequencies.astype(turns.dtype)[None]
        waves = along * turns[:, :1], -along * turns[:, 1:]

        def weights(wave: jax.Array, first: int) -> tuple[jax.Array, list[jax.Array]]:
            low = jnp.ceil(cells * wave - _WIDTH / 2)
            values = [kernel(cells * wave - low - n, _WIDTH) for n in range(_WIDTH)]
            return low.astype(jnp.int32) - first + _WIDTH // 2, values

        (column, across), (row, down) = computed_once(
            lambda: (weights(waves[0], 0), weights(waves[1], -cells // 2))
        )
        height = cells + _WIDTH + 1
        taps = [
            ((column + i) * height + row + j, across[i] * down[j])
            for i in range(_WIDTH)
            for j in range(_WIDTH)
        ]
        halves = [(size - 1) / 2 - size // 2 for size in geometry.shape[::-1]]
        phase = waves[0] * halves[0] + waves[1] * halves[1]
        phase -= sign * (self._frequencies * self._centre % 1).astype(turns.dtype)[None]
        gain = jnp.sinc(waves[0]) * jnp.sinc(waves[1]) * geometry.pixel_size**2 / geometry.spacing
        return gain * jnp.exp(2j * np.pi * phase), taps

    @property
    def _centre(self) -> float:
        """How far the axis is from bin 0, in pixels."""
        return self.geometry.centre * self.geometry.spacing / self.geometry.pixel_size

    def _readings(self, spectra: jax.Array, turns: jax.Array) -> jax.Array:
        spectra = jnp.where(turns[:, :1] < 0, spectra.conj(), spectra)
        return jnp.fft.irfft(spectra, self._period)[:, : self.geometry.bins]


def _transposed(linear: Callable[[jax.Array], jax.Array], like: object, y: jax.Array) -> jax.Array:
    return jax.linear_transpose(linear, like)(y)[0]
