"""The projector with a source and a detector for each view."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection import arguments, vector_kernels
from jaxsplit.ct.projection.orbits import pitches, share_in_view
from jaxsplit.ct.projection.vector_kernels import Frame
from jaxsplit.ct.projection.whitening import DetectorCosines, ramp_of
from jaxsplit.operators.base import Operator
from jaxsplit.operators.row_split import RowSplit
from jaxsplit.operators.traits import OperatorTraits

# The mean of the entries, weighted by themselves, in voxels: 2/3 for each linear interpolation,
# times the usual length between two planes.
_MEAN_ENTRY = 0.5


class VectorBeam(Operator):
    """Line integrals with a source and a flat detector for each view, on any path.

    It maps a `(slices, rows, columns)` volume to `(views, *detector)` projections. The origin is
    the volume's centre. x grows with the column, y towards row 0, and z with the slice.

    No matrix is stored, and `A.H` is the exact transpose. `vectors` is traced: other vectors need
    no compilation, and a product or a solve can be differentiated in them.

    Args:
        shape: The volume's (slices, rows, columns).
        detector: The detector's (rows, bins).
        vectors: `(views, 12)`, as in ASTRA's `cone_vec`: the source, the detector's centre, the
            step from one bin to the next, and the step from one row to the next, each as x, y, z.
        parallel: The first three numbers are instead the direction of parallel rays.
        pixel_size: The side of a voxel, in the unit of the vectors.
        sharding: The sharding of projections that are split by views.

    Example:
        >>> import numpy as np
        >>> A = VectorBeam((3, 3, 3), (1, 1), [[0, -6, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1]])
        >>> A(np.ones((3, 3, 3))).tolist()
        [[[3.0]]]
    """

    vectors: jax.Array
    shape: tuple[int, ...] = static()
    detector: tuple[int, ...] = static()
    parallel: bool = static()
    pixel_size: float = static()
    split: RowSplit | None = static()

    def __init__(
        self,
        shape: tuple[int, int, int],
        detector: tuple[int, int],
        vectors: Any,
        *,
        parallel: bool = False,
        pixel_size: float = 1.0,
        sharding: jax.sharding.NamedSharding | None = None,
    ) -> None:
        sizes, panel = checks.shape(shape, "shape"), checks.shape(detector, "detector")
        if len(sizes) != 3:
            raise ValueError(f"shape must be (slices, rows, columns), but got {shape!r}.")
        if len(panel) != 2:
            raise ValueError(f"detector must be (rows, bins), but got {detector!r}.")
        if math.prod(size + 2 for size in sizes) >= 2**31:
            raise ValueError(f"A volume of shape {sizes} has too many voxels for 32-bit indices.")
        side = arguments.length(pixel_size, "pixel_size")
        if isinstance(table := arguments.vectors(vectors), np.ndarray):
            arguments.check_rays(table, None if parallel else side * np.array(sizes[::-1]) / 2)
        split = None if sharding is None else RowSplit.of(sharding, len(table), "views")
        self._set(vectors=(split.place if split else tree.to_device)(table), split=split)
        self._set(shape=sizes, detector=panel, parallel=bool(parallel), pixel_size=side)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.vectors.shape[-2], *self.detector))

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(cost=4 * math.prod(self.out_structure.shape) * max(self.shape[1:]))

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._apply(vector_kernels.project, self.split and self.split.forward, x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._apply(vector_kernels.back_project, self.split and self.split.transposed, y)

    def _apply(self, kernel: Any, on_devices: Any, x: jax.Array) -> jax.Array:
        frame = Frame(self.shape, self.detector, self.parallel, max(self.shape))
        product = functools.partial(vector_kernels.apply, kernel, frame)
        vectors = self.vectors.astype(tree.real_dtype(x)) / self.pixel_size
        result = on_devices(product, vectors, x) if on_devices else product(vectors, x)
        return self.pixel_size * result

    def magnitudes(self, power: int) -> Operator:
        return self if power == 1 else (_MEAN_ENTRY * self.pixel_size) ** (power - 1) * self

    def whitening(self) -> tuple[Operator, jax.Array]:
        vectors = jax.lax.stop_gradient(self.vectors)
        pitch = pitches(vectors, self.parallel)[:, 1].mean() / self.pixel_size
        views = len(vectors) * share_in_view(vectors, self.detector[0], self.parallel)
        gains = ramp_of(self.detector[1], pitch, max(self.shape[1:]), np.pi, views, jnp)
        return DetectorCosines(self.out_structure.shape), gains

    def __repr__(self) -> str:
        views = self.out_structure.shape[0]
        return f"VectorBeam(shape={self.shape}, views={views}, detector={self.detector})"
