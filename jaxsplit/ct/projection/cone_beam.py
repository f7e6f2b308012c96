"""The cone-beam projector."""

import math
from typing import Any

import jax
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection import cone_kernels
from jaxsplit.ct.projection.cone_geometry import ConeGeometry
from jaxsplit.ct.projection.orbits import orbit_vectors
from jaxsplit.ct.projection.slabs import Slabs
from jaxsplit.ct.projection.whitening import DetectorCosines, ramp
from jaxsplit.operators.base import Operator
from jaxsplit.operators.traits import OperatorTraits

# The mean of the entries, weighted by themselves, in pixels: the fan's 0.95 times the 2/3 of linear
# interpolation.
_MEAN_ENTRY = 0.63

RAYS_PER_VOXEL = 4
"""In each view, a voxel meets about two rays in the plane and two along the axis."""


class ConeBeam(Operator):
    """Line integrals from a point source on a circle to a flat detector.

    It maps a `(slices, rows, columns)` volume to `(views, *detector)` projections. In the source's
    plane, z = 0, it is the flat `FanBeam`. Slice k lies at z = (k − (slices−1)/2)·pixel_size +
    volume_offset, and detector row r at z = (r − (rows−1)/2)·spacing + offset.

    A ray's length within each column of voxels is exact, and the column is interpolated linearly
    at the ray's height. No matrix is stored, and `A.H` is the exact transpose.

    Args:
        shape: The volume's (slices, rows, columns).
        angles: The angle of each view, in radians.
        detector: The detector's (rows, bins).
        spacing: The distance between detector pixels, or a (vertical, horizontal) pair.
        source_origin: The distance from the source to the axis of rotation.
        source_detector: The distance from the source to the detector.
        offset: How far the detector's middle lies from the ray through the origin, as a
            (vertical, horizontal) pair. One number is horizontal, as in `FanBeam`.
        pixel_size: The side of a voxel, in the unit of the other lengths.
        volume_offset: The height of the volume's middle above the source's plane.
        sharding: The sharding of projections that are split by views.
        volume_sharding: The sharding of a volume that is split into slabs of slices.

    Example:
        >>> import numpy as np
        >>> A = ConeBeam((3, 3, 3), [0.0], (1, 1), 1.0, source_origin=6, source_detector=9)
        >>> A(np.ones((3, 3, 3))).tolist()
        [[[3.0]]]
    """

    slabs: Slabs

    def __init__(
        self,
        shape: tuple[int, int, int],
        angles: Any,
        detector: tuple[int, int],
        spacing: Any,
        source_origin: float,
        source_detector: float,
        *,
        offset: Any = 0.0,
        pixel_size: float = 1.0,
        volume_offset: float = 0.0,
        sharding: jax.sharding.NamedSharding | None = None,
        volume_sharding: jax.sharding.NamedSharding | None = None,
    ) -> None:
        distances = source_origin, source_detector
        geometry = ConeGeometry(
            shape, angles, detector, spacing, *distances, offset, pixel_size, volume_offset
        )
        self._set(slabs=Slabs(geometry, sharding, volume_sharding))

    @property
    def geometry(self) -> ConeGeometry:
        """The constructor's arguments, checked: `geometry.angles`, `geometry.detector`, etc."""
        return self.slabs.slab.geometry

    @property
    def vectors(self) -> np.ndarray:
        """The same rays for `VectorBeam`."""
        scan = self.geometry
        distances, moves = (scan.source_origin, scan.source_detector), (scan.volume_offset, 0.0)
        angles = np.array(scan.angles)
        return orbit_vectors(angles, scan.spacing, *distances, offset=scan.offset, moves=moves)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.geometry.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.geometry.views, *self.geometry.detector))

    @property
    def traits(self) -> OperatorTraits:
        voxels = math.prod(self.geometry.shape)
        return OperatorTraits(cost=RAYS_PER_VOXEL * self.geometry.views * voxels)

    def matvec(self, x: jax.Array) -> jax.Array:
        level = self.slabs.to_detector(cone_kernels.project, cone_kernels.back_project, x)
        return level * self.geometry.slant(tree.real_dtype(x))[None]

    def rmatvec(self, y: jax.Array) -> jax.Array:
        level = y * self.geometry.slant(tree.real_dtype(y))[None]
        return self.slabs.to_volume(cone_kernels.back_project, cone_kernels.project, level)

    def magnitudes(self, power: int) -> Operator:
        return (
            self if power == 1 else (_MEAN_ENTRY * self.geometry.pixel_size) ** (power - 1) * self
        )

    def whitening(self) -> tuple[Operator, jax.Array]:
        return DetectorCosines(self.out_structure.shape), tree.asarrays(ramp(self.geometry.fan))

    def __repr__(self) -> str:
        geometry = self.geometry
        sizes = f"shape={geometry.shape}, views={geometry.views}, detector={geometry.detector}"
        return f"ConeBeam({sizes})"
