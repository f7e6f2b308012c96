"""A scan in memory, with its geometry."""

import dataclasses
from typing import Any

import numpy as np

from jaxsplit.ct.projection.cone_beam import ConeBeam
from jaxsplit.ct.projection.geometry import Geometry
from jaxsplit.ct.projection.projectors import FanBeam, ParallelBeam, Projector, SliceStack
from jaxsplit.ct.projection.vector_beam import VectorBeam


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals and the geometry in which they were measured, as `load_scan` gives them.

    Attributes:
        sinogram: float32, as (views, bins), or (slices, views, bins) for several slices. For a
            cone beam it is (views, rows, bins).
        valid: Which entries were measured. The others are interpolated; leave them out of a fit
            with `LeastSquares(A, scan.sinogram, weight=scan.valid)`.
        angles: In radians.
        center: The fractional index of the bin that the rotation axis projects to.
        spacing: The distance between bins.
        source_origin: From the source to the axis, or None for a parallel beam.
        source_detector: From the source to the detector, or None.
        curved: Whether the detector is an arc about the source.
        size: The side of the image, in pixels.
        pixel_size: The side of a pixel.
        slice_spacing: The distance between the slices that were read, at the axis.
        unit: The unit of all these lengths: "bin" if nothing gives a length, and "unit" if
            nothing names it.
        notes: What was inferred, or left out, while reading.
        counts: The readings above the dark level, in the detector's units, or None if the file
            held line integrals. Up to one factor they are the inverse variances of `sinogram`.
        row_spacing: For a cone beam, the distance between the rows that were read.
        center_row: For a cone beam, the fractional index among them of the row that is level
            with the source.
        height: For a cone beam, the slices of the volume, which is centred on what the middle
            row sees at the axis.
        vectors: For a path that is no circle, those of its `VectorBeam`. The other fields then
            describe the nearest circle, and are laid out as a cone's even if the rays are parallel.
    """

    sinogram: np.ndarray = dataclasses.field(repr=False)
    valid: np.ndarray = dataclasses.field(repr=False)
    angles: np.ndarray = dataclasses.field(repr=False)
    center: float
    spacing: float
    source_origin: float | None
    source_detector: float | None
    curved: bool
    size: int
    pixel_size: float
    slice_spacing: float
    unit: str
    notes: tuple[str, ...] = ()
    counts: np.ndarray | None = dataclasses.field(default=None, repr=False)
    row_spacing: float | None = None
    center_row: float | None = None
    height: int | None = None
    vectors: np.ndarray | None = dataclasses.field(default=None, repr=False)

    @property
    def cone(self) -> bool:
        """Whether the beam is a cone, or has `vectors`: the rows then make one volume."""
        return self.height is not None

    def as_fans(self) -> "Scan":
        """A cone beam's rows as a stack of fans, which is exact only level with the source."""
        return self if self.row_spacing is None else self.with_rows_first()

    def with_rows_first(self) -> "Scan":
        """Readings of (views, rows, bins) as a stack of slices."""
        pitch = self.row_spacing and self.row_spacing / self._geometry().magnification
        return dataclasses.replace(
            self,
            sinogram=self.sinogram.swapaxes(0, 1),
            valid=self.valid.swapaxes(0, 1),
            counts=None if self.counts is None else self.counts.swapaxes(0, 1),
            slice_spacing=pitch or self.slice_spacing,
            row_spacing=None,
            center_row=None,
            height=None,
            vectors=None,
        )

    def projector(self, **options: Any) -> Projector | SliceStack | ConeBeam | VectorBeam:
        """The operator from attenuation per `unit` to `sinogram`. Options go to its class."""
        if self.vectors is not None:
            shape: Any = self.height, self.size, self.size
            options |= {"parallel": self.source_origin is None, "pixel_size": self.pixel_size}
            return VectorBeam(shape, self.sinogram.shape[1:], self.vectors, **options)
        geometry = self._geometry()
        if self.cone:
            return self._cone_beam(geometry, options)
        common = (self.size, self.size), geometry.angles, geometry.bins, self.spacing
        options |= {"offset": geometry.offset, "pixel_size": self.pixel_size}
        A: Projector
        if self.source_origin is None or self.source_detector is None:
            A = ParallelBeam(*common, **options)
        else:
            A = FanBeam(
                *common, self.source_origin, self.source_detector, curved=self.curved, **options
            )
        return A if self.sinogram.ndim == 2 else SliceStack(A, len(self.sinogram))

    def _cone_beam(self, fan: Geometry, options: dict[str, Any]) -> ConeBeam:
        assert self.height and self.row_spacing and self.center_row is not None
        assert self.source_origin and self.source_detector
        rows = self.sinogram.shape[1]
        rise = ((rows - 1) / 2 - self.center_row) * self.row_spacing
        return ConeBeam(
            (self.height, self.size, self.size),
            fan.angles,
            (rows, fan.bins),
            (self.row_spacing, self.spacing),
            self.source_origin,
            self.source_detector,
            offset=(rise, fan.offset),
            pixel_size=self.pixel_size,
            volume_offset=rise / fan.magnification,
            **options,
        )

    def _geometry(self) -> Geometry:
        bins = self.sinogram.shape[-1]
        offset = ((bins - 1) / 2 - self.center) * self.spacing
        # A projector would take several turns for degrees.
        shape, angles = (self.size, self.size), tuple(np.fmod(self.angles, 4 * np.pi))
        geometry = Geometry(shape, angles, bins, self.spacing, offset, self.pixel_size)
        if self.source_origin is None or self.source_detector is None:
            return geometry
        return geometry.with_source(self.source_origin, self.source_detector, self.curved)

    def in_pixels(self) -> "Scan":
        """The same scan with the pixel as its unit of length."""
        names = ("spacing", "source_origin", "source_detector", "pixel_size", "slice_spacing")
        lengths = {name: getattr(self, name) for name in (*names, "row_spacing")}
        scaled = {name: value and value / self.pixel_size for name, value in lengths.items()}
        vectors = None if self.vectors is None else self.vectors / self.pixel_size
        return dataclasses.replace(self, unit="pixel", vectors=vectors, **scaled)
