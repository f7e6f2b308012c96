"""Parallel-beam and fan-beam projectors."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection.geometry import Geometry
from jaxsplit.ct.projection.matrix_free import MatrixFree
from jaxsplit.ct.projection.orbits import orbit_vectors
from jaxsplit.ct.projection.symmetry import MOST_COPIES
from jaxsplit.ct.projection.system_matrix import system_matrix
from jaxsplit.ct.projection.whitening import DetectorCosines, ramp
from jaxsplit.operators.base import Operator
from jaxsplit.operators.matrix import Matrix
from jaxsplit.operators.row_split import RowSplit
from jaxsplit.operators.traits import OperatorTraits

# With more entries than this, a stored matrix leaves the cache. It is then so little faster to
# apply than to compute again that hundreds of steps do not pay for building it.
_MOST_STORED = 2_000_000


class Projector(Operator):
    """The map from an image to its sinogram, by exact ray–pixel intersection lengths.

    Attributes:
        geometry: The constructor's arguments, checked: `geometry.angles`, `geometry.bins`, and
            so on.
    """

    geometry: Geometry = static()
    form: Operator

    def _build(self, geometry: Geometry, matrix_free: bool | None, sharding: Any) -> None:
        split = None if sharding is None else RowSplit.of(sharding, geometry.views, "views")
        if matrix_free is None:
            is_large = _entries(geometry.shape, geometry.views, geometry.bins) > _MOST_STORED
            matrix_free = is_large or split is not None
        self._set(geometry=geometry)
        if matrix_free:
            self._set(form=MatrixFree(geometry, split))
        else:
            shapes = geometry.shape, self.out_structure.shape
            self._set(form=Matrix(system_matrix(geometry), *shapes, sharding=sharding))

    @property
    def matrix_free(self) -> bool:
        """Whether the lengths are computed at each use instead of being stored."""
        return isinstance(self.form, MatrixFree)

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.geometry.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.geometry.views, self.geometry.bins))

    @property
    def traits(self) -> OperatorTraits:
        geometry = self.geometry
        return OperatorTraits(cost=int(_entries(geometry.shape, geometry.views, geometry.bins)))

    @property
    def vectors(self) -> np.ndarray:
        """The same rays for `VectorBeam`, through a volume of one slice, to one row of bins."""
        return _vectors(self.geometry)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The float64 matrix from `image.ravel()` to `sinogram.ravel()`, built anew."""
        matrix = system_matrix(self.geometry)
        matrix.sort_indices()
        return matrix

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.form.matvec(x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.form.rmatvec(y)

    def magnitudes(self, power: int) -> Operator:
        return _magnitudes(self, self.geometry, power)

    def whitening(self) -> tuple[Operator, jax.Array]:
        return DetectorCosines(self.out_structure.shape), tree.asarrays(ramp(self.geometry))

    def __repr__(self) -> str:
        geometry = self.geometry
        sizes = f"shape={geometry.shape}, views={geometry.views}, bins={geometry.bins}"
        return f"{type(self).__name__}({sizes})"


class ParallelBeam(Projector):
    """Line integrals along parallel rays, from an image to a `(views, bins)` sinogram.

    At angle θ, bin j integrates along the line x·cos θ + y·sin θ = (j − (bins−1)/2)·spacing +
    offset. The origin is the image's centre, x grows with the column, and y towards row 0.
    A ray along a pixel edge counts half of the pixel on either side.

    Args:
        shape: The image's (rows, columns).
        angles: The angle of each view, in radians.
        bins: The number of detector bins.
        spacing: The distance between bins.
        offset: How far the detector's middle lies from the ray through the origin.
        pixel_size: The side of a pixel, in the unit of the other lengths.
        matrix_free: Whether to compute the lengths at each use instead of storing them.
            By default the size of the matrix decides.
        sharding: The sharding of a sinogram that is split by views. Each device then holds and
            traces only the rays of its own views.

    Example:
        >>> import numpy as np
        >>> A = ParallelBeam((2, 2), [0, np.pi / 2], bins=2)
        >>> A(np.array([[1.0, 2.0], [3.0, 4.0]])).tolist()
        [[4.0, 6.0], [7.0, 3.0]]
    """

    def __init__(
        self,
        shape: tuple[int, int],
        angles: Any,
        bins: int,
        spacing: float = 1.0,
        *,
        offset: float = 0.0,
        pixel_size: float = 1.0,
        matrix_free: bool | None = None,
        sharding: jax.sharding.NamedSharding | None = None,
    ) -> None:
        geometry = Geometry(shape, angles, bins, spacing, offset, pixel_size)
        self._build(geometry, matrix_free, sharding)


class FanBeam(Projector):
    """Line integrals along rays from a point source, from an image to a `(views, bins)` sinogram.

    At angle θ the source stands at source_origin·(sin θ, −cos θ), and bin j lies at
    (j − (bins−1)/2)·spacing + offset along (cos θ, sin θ). The origin is the image's centre,
    x grows with the column, and y towards row 0.

    Args:
        shape: The image's (rows, columns).
        angles: The angle of each view, in radians.
        bins: The number of detector bins.
        spacing: The distance between bins, on the detector.
        source_origin: The distance from the source to the centre of rotation.
        source_detector: The distance from the source to the detector.
        curved: Whether the detector is an arc about the source, along which `spacing` and
            `offset` are then measured.
        offset: How far the detector's middle lies from the ray through the origin.
        pixel_size: The side of a pixel, in the unit of the other lengths.
        matrix_free: Whether to compute the lengths at each use instead of storing them.
            By default the size of the matrix decides.
        sharding: The sharding of a sinogram that is split by views. Each device then holds and
            traces only the rays of its own views.

    Example:
        >>> import numpy as np
        >>> A = FanBeam((3, 3), [0.0], bins=1, spacing=1.0, source_origin=6, source_detector=9)
        >>> A(np.ones((3, 3))).tolist()
        [[3.0]]
    """

    def __init__(
        self,
        shape: tuple[int, int],
        angles: Any,
        bins: int,
        spacing: float,
        source_origin: float,
        source_detector: float,
        *,
        curved: bool = False,
        offset: float = 0.0,
        pixel_size: float = 1.0,
        matrix_free: bool | None = None,
        sharding: jax.sharding.NamedSharding | None = None,
    ) -> None:
        geometry = Geometry(shape, angles, bins, spacing, offset, pixel_size)
        geometry = geometry.with_source(source_origin, source_detector, curved)
        self._build(geometry, matrix_free, sharding)


class SliceStack(Operator):
    """One projector applied to each slice: `(slices, rows, columns)` to `(slices, views, bins)`.

    The geometry is stored once. A volume that is sharded along its slices is projected with no
    communication.

    Example:
        >>> import numpy as np
        >>> A = SliceStack(ParallelBeam((4, 4), [0.0, 1.0], bins=6), slices=3)
        >>> A(np.ones((3, 4, 4))).shape
        (3, 2, 6)
    """

    projector: Projector
    slices: int = static()

    def __post_init__(self) -> None:
        if not isinstance(self.projector, Projector):
            raise TypeError(
                "SliceStack takes a ParallelBeam or a FanBeam, "
                f"but got {type(self.projector).__name__}."
            )
        self._set(slices=checks.count(self.slices, "slices"))

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape((self.slices, *self.projector.in_structure.shape))

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape((self.slices, *self.projector.out_structure.shape))

    @property
    def vectors(self) -> np.ndarray:
        """The same rays for `VectorBeam`, if they are parallel, with a row for each slice."""
        if self.projector.geometry.source_origin is not None:
            raise ValueError("A stack of fans has a source for each slice, and so no vectors.")
        return self.projector.vectors

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(cost=self.slices * self.projector.traits.cost)

    def matvec(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.projector.matvec)(x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return jax.vmap(self.projector.rmatvec)(y)

    def magnitudes(self, power: int) -> Operator:
        return _magnitudes(self, self.projector.geometry, power)

    def whitening(self) -> tuple[Operator, jax.Array]:
        return DetectorCosines(self.out_structure.shape), self.projector.whitening()[1]


def projector_bytes(shape: tuple[int, ...], views: int, bins: int) -> int:
    """About the most memory that building and applying a projector takes, in either precision."""
    entries = _entries(shape, views, bins)
    copies = 12 * MOST_COPIES * math.prod(shape)  # Three arrays of those that `symmetry` makes.
    return int(100 * views * bins + (100 * entries if entries <= _MOST_STORED else copies))


def _vectors(fan: Geometry) -> np.ndarray:
    if fan.curved:
        raise ValueError("A curved detector has no vectors, which describe a flat one.")
    spacing, distances = (fan.pixel_size, fan.spacing), (fan.source_origin, fan.source_detector)
    return orbit_vectors(np.array(fan.angles), spacing, *distances, offset=fan.offset)


def _entries(shape: tuple[int, ...], views: int, bins: int) -> float:
    """About how many entries the matrix has: a ray meets some 1.2 pixels for each row or column."""
    return 1.2 * views * bins * max(shape)


def _magnitudes(A: Operator, geometry: Geometry, power: int) -> Operator:
    # No entry is negative, and the mean of the entries, weighted by themselves, is 0.95 pixels.
    return A if power == 1 else (0.95 * geometry.pixel_size) ** (power - 1) * A
