"""Convolution with a fixed kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import brief, static
from jaxsplit._core.sharding import varying_like
from jaxsplit._core.tree import Scalar, Structure
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits

PAD_MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
# Up to this many taps in a pass, shifted sums beat the FFT on a CPU.
_MOST_TAPS = 49
_MOST_UNFACTORED = 25


class Convolution(Operator):
    """(Bx)[i] = Σⱼ kernel[j]·x[i + c − j], where c = kernel.shape // 2 is the kernel's centre.

    The output has the shape of x. This is `scipy.ndimage.convolve` in any dimension. Small kernels,
    and separable ones such as a Gaussian, are applied as shifted sums, and others by FFT.

    Args:
        kernel: A real or complex array. With fewer axes than x, it acts on the last ones.
        shape: The shape of x.
        boundary: How x continues past its edges: "zero", "periodic", or "reflect", which mirrors
            it as `b a | a b c | c b`.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Convolution([1, 2, 3], (4,), boundary="periodic")([1, 0, 0, 0]))
        [2. 3. 0. 1.]
    """

    # Kernels to apply in turn: the whole one, or its factor along each axis.
    passes: list[jax.Array]
    # The FFT of a large kernel, which XLA would not move out of a loop by itself. Only a solve
    # fills it in, so that no leaf of a user's operator repeats another.
    spectrum: jax.Array | None
    shape: tuple[int, ...] = static()
    boundary: str = static()

    traits = OperatorTraits(uniform=True)

    def __init__(self, kernel: Any, shape: Any, boundary: str = "zero") -> None:
        shape = checks.shape(shape, "Convolution's shape")
        kernel = checks.stacked(checks.numeric(kernel, "Convolution's kernel"))
        if not 0 < getattr(kernel, "ndim", 0) <= len(shape) or not kernel.size:
            raise ValueError(
                f"A kernel for shape {shape} must be an array with 1 to {len(shape)} axes, "
                f"but has shape {tree.shapes(kernel)}."
            )
        if boundary not in PAD_MODES:
            raise ValueError(f"boundary must be one of {list(PAD_MODES)}, but got {boundary!r}.")
        self._set(passes=_passes(kernel), spectrum=None, shape=shape, boundary=boundary)

    @property
    def kernel(self) -> jax.Array:
        """The kernel."""
        return functools.reduce(jnp.multiply, self.passes)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(taps.shape for taps in self.passes))

    @property
    def _is_direct(self) -> bool:
        return all(taps.size <= _MOST_TAPS for taps in self.passes)

    def _bind(self) -> Self:
        return self if self._is_direct else self._replace(spectrum=self._transfer())

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape, self.passes[0].dtype)

    @property
    def out_structure(self) -> Structure:
        return self.in_structure

    @jax.jit
    def matvec(self, x: jax.Array) -> jax.Array:
        if self._is_direct:
            return self._direct(computed_once(self._extend, x), jnp.flip)
        if self.boundary != "reflect":
            return self._circular(x, self._transfer(), self.shape)
        extended = self._extend(x)
        y = self._circular(extended, self._transfer(), extended.shape)
        return _pad(y, [(-before, -after) for before, after in self._margins])

    @jax.jit
    def rmatvec(self, y: jax.Array) -> jax.Array:
        if self._is_direct:
            return self._direct_adjoint(y)
        if self.boundary != "reflect":
            return self._circular(y, self._transfer().conj(), self.shape)
        extended = _pad(y, self._margins)
        return self._fold(self._circular(extended, self._transfer().conj(), extended.shape))

    @property
    def _margins(self) -> list[tuple[int, int]]:
        """How far the kernel reaches before and after each axis."""
        sizes = (1,) * (len(self.shape) - len(self._sizes)) + self._sizes
        return [((size - 1) // 2, size // 2) for size in sizes]

    def _extend(self, x: jax.Array) -> jax.Array:
        return jnp.pad(x, self._margins, PAD_MODES[self.boundary])

    def _fold(self, extended: jax.Array) -> jax.Array:
        """The adjoint of `_extend`."""
        like = varying_like(jnp.zeros(self.shape, extended.dtype), extended)
        return jax.linear_transpose(self._extend, like)(extended)[0]

    def _direct(self, x: jax.Array, orient: Callable[[jax.Array], jax.Array]) -> jax.Array:
        for taps in self.passes:
            x = computed_once(_window_sum, x, orient(tree.cast(taps, tree.real_dtype(x))))
        return x

    def _direct_adjoint(self, y: jax.Array) -> jax.Array:
        if self.boundary == "reflect":
            widths = [(sum(margin), sum(margin)) for margin in self._margins]
            return self._fold(self._direct(computed_once(lambda a: _pad(a, widths), y), jnp.conj))
        widths = [(after, before) for before, after in self._margins]
        extended = computed_once(lambda a: jnp.pad(a, widths, PAD_MODES[self.boundary]), y)
        return self._direct(extended, jnp.conj)

    @property
    def _period(self) -> tuple[int, ...]:
        """The FFT's lengths: long enough that nothing wraps around unless it should."""
        sizes = self.shape[-len(self._sizes) :]
        if self.boundary == "periodic":
            return sizes
        room = [k // 2 if self.boundary == "zero" else k - 1 for k in self._sizes]
        import scipy.fft  # It is slow to load.

        return tuple(scipy.fft.next_fast_len(n, real=True) for n in np.add(sizes, room).tolist())

    @jax.jit
    def _transfer(self) -> jax.Array:
        """The FFT of the kernel, wrapped around the period with its centre at the origin."""
        if self.spectrum is not None:
            return self.spectrum
        kernel = self.kernel
        for axis, (k, n) in enumerate(zip(kernel.shape, self._period, strict=True)):
            laps = jnp.moveaxis(kernel, axis, 0)
            laps = jnp.pad(laps, [(0, -k % n)] + [(0, 0)] * (laps.ndim - 1))
            wrapped = jnp.roll(laps.reshape(-1, n, *laps.shape[1:]).sum(0), -(k // 2), 0)
            kernel = jnp.moveaxis(wrapped, 0, axis)
        return jnp.fft.fftn(kernel) if jnp.iscomplexobj(kernel) else jnp.fft.rfftn(kernel)

    def _circular(self, x: jax.Array, spectrum: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Filter x, padded with zeros to the period, and crop the result to `shape`."""
        period, axes = self._period, range(-len(self._sizes), 0)
        spectrum = tree.cast(spectrum, tree.real_dtype(x))
        if tree.is_complex(self.passes):
            y = jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, period, axes), period, axes)
        elif jnp.iscomplexobj(x):
            parts = (self._circular(part, spectrum, shape) for part in (x.real, x.imag))
            y = jax.lax.complex(*parts)
        else:
            y = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(x, period, axes), period, axes)
        return y[*map(slice, shape)]

    def norm_bound(self) -> Scalar | None:
        if self.boundary != "periodic":
            return None
        return jnp.max(jnp.abs(self._transfer()))

    def magnitudes(self, power: int) -> Operator:
        passes = [tree.magnitude(taps, power) for taps in self.passes]
        return self._replace(passes=passes, spectrum=None)._bind()

    def __repr__(self) -> str:
        return f"Convolution({brief(self.kernel)}, {self.shape}, boundary={self.boundary!r})"


def _passes(kernel: jax.Array) -> list[jax.Array]:
    """The kernel, or its factor along each axis if it is large and their outer product."""
    if kernel.size > _MOST_UNFACTORED and tree.is_concrete(kernel):
        whole = np.asarray(kernel)
        peak = np.unravel_index(np.argmax(np.abs(whole)), whole.shape)
        through = [slice(i, i + 1) for i in peak]
        lines = [whole[*through[:a], :, *through[a + 1 :]] for a in range(whole.ndim)]
        lines[1:] = [line / (whole[peak] or 1) for line in lines[1:]]
        error = np.abs(math.prod(lines) - whole).max()
        if max(whole.shape) <= _MOST_TAPS and error <= 8 * np.spacing(np.abs(whole[peak])):
            return tree.asarrays(lines)
    return [kernel]


def _window_sum(x: jax.Array, taps: jax.Array) -> jax.Array:
    """Σⱼ taps[j]·x[i + j], wherever the taps fit inside x."""
    sizes = np.subtract(x.shape[-taps.ndim :], taps.shape) + 1
    terms = (taps[j] * x[..., *map(slice, j, j + sizes)] for j in np.ndindex(taps.shape))
    return sum(terms, next(terms))


def _pad(x: jax.Array, widths: list[tuple[int, int]]) -> jax.Array:
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(*width, 0) for width in widths])
