"""Filtered back-projection."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsplit._core import tree
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit.ct.projection import cone_kernels, plane_kernels
from jaxsplit.ct.projection.cone_beam import ConeBeam
from jaxsplit.ct.projection.fourier_beam import FourierBeam
from jaxsplit.ct.projection.geometry import Geometry, angular_cells
from jaxsplit.ct.projection.linear_pair import LinearPair
from jaxsplit.ct.projection.orbits import pitches
from jaxsplit.ct.projection.plane_kernels import Views
from jaxsplit.ct.projection.projectors import Projector, SliceStack
from jaxsplit.ct.projection.vector_beam import VectorBeam

# Each window is a function of the frequency, in cycles per bin or per pixel, whichever is wider.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}


@on_any_mesh
def fbp(
    A: Projector | SliceStack | ConeBeam | VectorBeam, sinogram: ArrayLike, *, filter: str = "ramp"
) -> jax.Array:
    """Reconstruct by filtered back-projection, so that `fbp(A, A(x))` is close to x.

    The angles may be uneven, repeated and in any order, over any arc: a line that is measured more
    than once is counted once. Where an arc is too short to measure every line, the views are
    scaled up so that a centred disc keeps its value at the centre.

    A cone beam is inverted by FDK, which is exact in the source's plane and approximate away from
    it (Feldkamp, Davis and Kress, "Practical cone-beam algorithm", JOSA A 1, 1984). On a
    `VectorBeam`'s path, each voxel gets the mean of the filtered views that see it. That is a rough
    image, for views that are spread evenly about an axis at right angles to the detector's rows.

    Args:
        A: A `ParallelBeam` or `FanBeam`, a `SliceStack` of one, a `ConeBeam` or a `VectorBeam`.
        sinogram: Line integrals, shaped like the output of A.
        filter: "ramp", or from sharper to smoother "shepp-logan", "cosine" or "hann".

    Example:
        >>> import numpy as np
        >>> from jaxsplit.ct import ParallelBeam
        >>> A = ParallelBeam((16, 16), np.linspace(0, np.pi, 32, endpoint=False), bins=24)
        >>> round(float(fbp(A, A(np.ones((16, 16))))[4:12, 4:12].mean()), 1)
        1.0
    """
    if not isinstance(A, Projector | SliceStack | ConeBeam | VectorBeam):
        raise TypeError(
            "fbp needs the geometry of a ParallelBeam, FanBeam, SliceStack, ConeBeam or "
            f"VectorBeam, but got {type(A).__name__}."
        )
    if filter not in _WINDOWS:
        raise ValueError(f"filter must be one of {', '.join(_WINDOWS)}, but got {filter!r}.")
    data = A._argument(sinogram, A.out_structure, "fbp with this projector")
    if isinstance(A, VectorBeam):
        return _mean_of_views(A, data, filter)
    if isinstance(A, ConeBeam):
        return _fdk(A, data, filter)
    if isinstance(A, FourierBeam):
        return _by_slices(data, A.geometry, filter)
    return _fbp(data, (A.projector if isinstance(A, SliceStack) else A).geometry, filter)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fbp(data: jax.Array, geometry: Geometry, window: str) -> jax.Array:
    filtered = _filtered(data, geometry, window)
    smear = LinearPair(plane_kernels.smear, None, geometry, filtered.shape[-2:], geometry.shape)
    return smear.apply(Views(geometry.turns), filtered)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _by_slices(data: jax.Array, geometry: Geometry, window: str) -> jax.Array:
    filtered = _filtered(data, geometry, window)
    wider = FourierBeam(dataclasses.replace(geometry, bins=filtered.shape[-1]))
    return wider.rmatvec(filtered) * (geometry.spacing / geometry.pixel_size**2)


@functools.partial(jax.jit, static_argnums=2)
def _fdk(A: ConeBeam, data: jax.Array, window: str) -> jax.Array:
    rows = (data / A.geometry.slant(tree.real_dtype(data))[None]).swapaxes(0, 1)
    filtered = _filtered(rows, A.geometry.fan, window).swapaxes(0, 1)
    return A.slabs.to_volume(cone_kernels.smear, None, filtered)


@functools.partial(jax.jit, static_argnums=2)
def _mean_of_views(A: VectorBeam, data: jax.Array, window: str) -> jax.Array:
    bins, vectors = data.shape[2], A.vectors.astype(tree.real_dtype(data))
    kernel = _kernel(Geometry((1, 1), (0.0,), bins, 1.0, 0.0, 1.0), 2 * bins, window)
    # The views go on as they end, since a plate or a long object is seldom all in view.
    lags = jnp.arange(bins)[None] - jnp.arange(-bins // 2, bins + bins // 2)[:, None]
    padded = jnp.pad(data, ((0, 0), (0, 0), (-(-bins // 2), bins // 2)), "edge")
    filtered = jnp.matmul(
        padded, jnp.asarray(kernel, vectors.dtype)[abs(lags)], precision="highest"
    )
    rays = vectors[:, :3] if A.parallel else vectors[:, 3:6] - vectors[:, :3]
    level = jnp.linalg.norm(rays[:, :2], axis=1) / jnp.linalg.norm(rays, axis=1)
    filtered *= (np.pi * level / pitches(vectors, A.parallel)[:, 1])[:, None, None]
    seen = A.rmatvec(jnp.ones_like(data))
    # A voxel that few views see would have their streaks at full strength.
    return A.rmatvec(filtered) / jnp.maximum(seen, 0.25 * seen.max())


def _filtered(data: jax.Array, geometry: Geometry, window: str) -> jax.Array:
    """Weight the rays of (..., views, bins) and filter along the bins."""
    dtype = tree.real_dtype(data)
    # A filtered view has tails beyond the detector, which the image's corners may need.
    reach = np.abs(geometry.offset) + geometry.shadow
    margin = int(np.clip(reach / geometry.spacing - geometry.bins / 2 + 2, 1, 2 * geometry.bins))
    weights = (_ray_weights(geometry) * np.cos(geometry.fan_angles)).astype(dtype)
    kernel = _kernel(geometry, geometry.bins + margin, window).astype(dtype)
    # A product, since an FFT would gather a sharded stack.
    lags = jnp.arange(-margin, geometry.bins + margin) - jnp.arange(geometry.bins)[:, None]
    return jnp.matmul(data * weights, jnp.asarray(kernel)[abs(lags)], precision="highest")


def _kernel(geometry: Geometry, lags: int, window: str) -> np.ndarray:
    """The filter at each lag. It is sampled in space: sampling |f| would shift the image's mean."""
    lag = np.arange(lags + 1)
    odd = lag % 2 == 1
    kernel = np.where(lag == 0, 0.25, 0.0)
    kernel[odd] = -1 / (np.pi * lag[odd]) ** 2
    if geometry.curved and geometry.source_detector is not None:
        # No pixel is as much as half a turn from a bin, as seen from the source.
        turn = lag * geometry.spacing / geometry.source_detector / np.pi
        kernel = np.where(turn < 0.99, kernel / np.sinc(np.minimum(turn, 0.99)) ** 2, 0)
    # Pixels that are coarser than the bins set the highest frequency, or the rest would alias.
    coarseness = max(1, geometry.pixel_size * geometry.magnification / geometry.spacing)
    frequency = coarseness * lag / (2 * lags)
    passed = np.where(frequency <= 0.5, _WINDOWS[window](frequency), 0)
    response = np.fft.hfft(kernel)[: lags + 1] * passed
    return np.fft.irfft(response)[:lags] * geometry.magnification / geometry.spacing


def _ray_weights(geometry: Geometry) -> np.ndarray:
    """The angle that each ray stands for, such that the rays along one line share one weight."""
    angles = np.array(geometry.angles)[:, None]
    cells, wedges = angular_cells(geometry.angles, 2 * np.pi)
    positions = geometry.positions
    near, far = np.sort(np.abs(positions[[0, -1]]) + geometry.spacing / 2)
    is_lopsided = len(wedges) == 0 and far > 1.2 * near and positions[0] * positions[-1] < 0
    if geometry.source_origin is None and not is_lopsided:
        cells, _ = angular_cells(geometry.angles, np.pi)
        return np.pi * cells[:, None] / cells.sum()

    def rise(fraction: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2

    def presence(angle: np.ndarray, position: np.ndarray) -> np.ndarray:
        """1 well inside the scan, falling smoothly to 0 at its ends, where a jump would streak."""
        value = np.ones(np.broadcast_shapes(angle.shape, position.shape))
        for start, width in wedges:
            past = np.mod(angle - start, 2 * np.pi)
            value *= rise(np.minimum(past - width, 2 * np.pi - past) / math.radians(20))
        if is_lopsided:
            value *= rise((near + np.sign(geometry.offset) * position) / min(2 * near, far - near))
        return value

    def shares(fan: np.ndarray, position: np.ndarray) -> np.ndarray:
        own = presence(angles, position) + 1e-12
        return cells[:, None] * own / (own + presence(angles + np.pi - 2 * fan, -position))

    # Two bins on opposite sides measure the same lines, and in a full scan see half a turn each.
    weights, opposite = (shares(sign * geometry.fan_angles, sign * positions) for sign in (1, -1))
    return weights * 2 * np.pi / (weights + opposite).sum(axis=0)
