"""A ramp filter along the detector, as the metric that makes a projector well conditioned."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection.geometry import Geometry, angular_cells
from jaxsplit.operators.base import Operator

# In cycles a pixel. A finer wave is also seen through the aliases of the pixel grid, so its gain
# stops falling. Step counts on dense, sparse and limited scans vary little from 0.12 to 0.2.
_FINEST = 0.15


class DetectorCosines(Operator):
    """The orthonormal DCT-II along the last axis.

    It is a dense product: that costs little beside a projection and, unlike an FFT, leaves the
    other axes sharded.
    """

    shape: tuple[int, ...] = static()

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return self.in_structure

    def _basis(self, like: jax.Array) -> np.ndarray:
        """A cosine in each column."""
        import scipy.fft

        return scipy.fft.dct(np.eye(self.shape[-1]), norm="ortho").astype(tree.real_dtype(like))

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.matmul(x, self._basis(x), precision="highest")

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return jnp.matmul(y, self._basis(y).T, precision="highest")

    def norm_bound(self) -> float:
        return 1.0


def ramp(geometry: Geometry) -> np.ndarray:
    """For each cosine along the detector, 1 over the number of views that measure it alike.

    A wave of frequency f across an image of width w is seen by the views within about 1/(f·w)
    radians of its direction: by all of them at f = 0, and by one alone at high frequencies.
    AAᵀ has that many times the gain of a single view. The ramp is level beyond `_FINEST`.
    """
    arc = angular_cells(geometry.angles, np.pi)[0].sum()
    pitch = geometry.spacing / geometry.magnification / geometry.pixel_size
    return ramp_of(geometry.bins, pitch, max(geometry.shape), arc, geometry.views, np)


def ramp_of(bins: int, pitch: Any, width: int, arc: float, views: Any, xp: Any) -> Any:
    """`ramp`, from the bins' distance at the axis and the image's width, in pixels."""
    frequency = xp.minimum(xp.arange(bins) / (2 * bins * pitch), _FINEST)
    return xp.minimum(1, xp.hypot(1, frequency * width * arc) / views)
