"""Where the rays of a scan run."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks
from jaxsplit.ct.projection import arguments

# A ray this close to a pixel edge, in pixels, is on it, or rounding would decide what it meets.
_ON_EDGE = 1e-10
# A ray this close to an axis, in radians, is parallel to it: cos(π/2) does not round to 0.
_ON_AXIS = 1e-13

FLAT = 1e-30
"""Stands in for a slope of 0 as a divisor, which gives a ray along an edge half of either pixel."""


class Rays(NamedTuple):
    """Every ray as a line over the pixel grid, in arrays of shape (views, bins).

    A steep ray is followed from row to row, and any other from column to column. Call these its
    lanes: it meets at most two pixels in each. Positions along a lane are in pixels, grow with
    the index, and are 0 where pixel `width // 2` begins.

    Attributes:
        steep: Whether the lanes are rows.
        intercept: The ray's position halfway through the lanes.
        slope: How far that position moves from one lane to the next, at most 1 in size.
        length: The length of the ray within one lane, in the units of `pixel_size`.
    """

    steep: Any
    intercept: Any
    slope: Any
    length: Any


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The checked arguments of a projector. A parallel beam has no source distances."""

    shape: tuple[int, ...]
    angles: tuple[float, ...]
    bins: int
    spacing: float
    offset: float
    pixel_size: float
    source_origin: float | None = None
    source_detector: float | None = None
    curved: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            shape=arguments.image_shape(self.shape),
            angles=arguments.angles(self.angles),
            bins=checks.count(self.bins, "bins"),
            spacing=arguments.length(self.spacing, "spacing"),
            offset=arguments.number(self.offset, "offset"),
            pixel_size=arguments.length(self.pixel_size, "pixel_size"),
        )

    def with_source(self, source_origin: float, source_detector: float, curved: bool) -> "Geometry":
        """The same scan with a fan beam."""
        origin = arguments.length(source_origin, "source_origin")
        detector = arguments.length(source_detector, "source_detector")
        if origin <= self.radius:
            raise ValueError(
                f"The source would pass through the image: source_origin is {origin:g}, but the "
                f"image's corners are {self.radius:g} from its centre. Give source_origin and "
                f"pixel_size (now {self.pixel_size:g}) in the same unit, or use a smaller image."
            )
        if curved and np.abs(self.positions).max() >= detector * math.pi / 2:
            raise ValueError(
                "The curved detector reaches more than 90° from the central ray. "
                "Give spacing as a length along the arc, in the unit of source_detector."
            )
        if detector < origin:
            checks.warn(
                f"source_detector ({detector:g}) is less than source_origin ({origin:g}). "
                "It is measured from the source, not from the centre of rotation."
            )
        fan = object.__new__(Geometry)
        vars(fan).update(
            vars(self), source_origin=origin, source_detector=detector, curved=bool(curved)
        )
        return fan

    def with_angles(self, angles: list[float]) -> "Geometry":
        """The same scanner at other angles."""
        other = object.__new__(Geometry)
        vars(other).update(vars(self), angles=tuple(angles))
        return other

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def radius(self) -> float:
        """The distance from the image's centre to its corners."""
        return self.pixel_size * math.hypot(*self.shape) / 2

    @property
    def turns(self) -> np.ndarray:
        """The cosine and sine of each view's angle, as (views, 2)."""
        turns = np.stack([np.cos(self.angles), np.sin(self.angles)], axis=1)
        return np.where(np.abs(turns) < _ON_AXIS, 0.0, turns)

    @property
    def centre(self) -> float:
        """The fractional index of the bin whose ray passes through the origin."""
        centre = (self.bins - 1) / 2 - self.offset / self.spacing
        return round(centre) if abs(centre - round(centre)) < _ON_EDGE else centre

    @property
    def positions(self) -> np.ndarray:
        """Where the bins lie along the detector."""
        return (np.arange(self.bins) - self.centre) * self.spacing

    @property
    def magnification(self) -> float:
        """How much larger the centre of the image appears on the detector."""
        if self.source_origin is None or self.source_detector is None:
            return 1.0
        return self.source_detector / self.source_origin

    @property
    def fan_angles(self) -> np.ndarray:
        """The angle from the central ray to each bin's ray."""
        if self.source_detector is None:
            return np.zeros(self.bins)
        ratio = self.positions / self.source_detector
        return ratio if self.curved else np.arctan(ratio)

    @property
    def shadow(self) -> float:
        """How far along the detector the image's corners reach, from the central ray."""
        if self.source_origin is None or self.source_detector is None:
            return self.radius
        angle = math.asin(self.radius / self.source_origin)
        return self.source_detector * (angle if self.curved else math.tan(angle))

    def locate(self, turn: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array | float]:
        """Project the centres of some rows' pixels on the detector of a view.

        Args:
            turn: The cosine and sine of the view's angle.
            rows: The rows' indices, less that of the image's middle.

        Returns:
            Each pixel's fractional bin index, and the square of its magnification relative to
            that of the origin.
        """
        cos, sin = turn
        columns = jnp.arange(self.shape[1], dtype=rows.dtype) - (self.shape[1] - 1) / 2
        x, y = self.pixel_size * columns, -self.pixel_size * rows[:, None]
        across = x * cos + y * sin
        if self.source_origin is None or self.source_detector is None:
            return self.centre + across * (1 / self.spacing), 1.0
        depth = self.source_origin - x * sin + y * cos
        place, distance = across / depth, depth**2
        if self.curved:
            distance += across**2
            place = 2 * _arctan(across / (depth + jnp.sqrt(distance)))
        index = self.centre + place * (self.source_detector / self.spacing)
        return index, self.source_origin**2 / distance

    def rays(self) -> Rays:
        """Trace the ray of each view and bin."""
        # A ray is the line x·cos(normal) + y·sin(normal) = distance, and y runs against the rows.
        normal = np.array(self.angles)[:, None] - self.fan_angles
        distance = self.positions
        if self.source_origin is not None:
            distance = self.source_origin * np.sin(self.fan_angles)
        per_column, per_row = np.cos(normal), -np.sin(normal)
        steep = np.abs(per_column) >= np.abs(per_row)
        major, minor = np.where(steep, per_column, per_row), np.where(steep, per_row, per_column)
        width = np.where(steep, self.shape[1], self.shape[0])
        intercept = distance / self.pixel_size / major + width % 2 / 2
        edge = np.round(intercept)
        return Rays(
            steep,
            np.where(np.abs(intercept - edge) < _ON_EDGE, edge, intercept),
            np.where(np.abs(minor) < _ON_AXIS, 0.0, -minor / major),
            self.pixel_size / np.abs(major),
        )


def angular_cells(angles: Any, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Share the circle of angles modulo `period` among the views.

    Returns:
        The angle that each view stands for: half of the gap to either neighbour. And the wedges
        that the scan leaves out, which no view stands for, as rows of (start, width).
    """
    folded = np.mod(angles, period)
    order = np.argsort(folded)
    gaps = np.diff(folded[order], append=folded[order[0]] + period)
    # Repeated views, such as 0° and 360°, say nothing about the usual step.
    steps = np.sort(gaps[gaps > 1e-5])
    usual = steps[(len(steps) - 1) // 2]
    missing = gaps > max(4 * usual, math.radians(20))
    covered = np.where(missing, usual, gaps)
    cells = np.empty(len(order))
    cells[order] = (covered + np.roll(covered, 1)) / 2
    return cells, np.stack([folded[order] + usual / 2, gaps - usual], axis=1)[missing]


def _arctan(z: jax.Array) -> jax.Array:
    """The arctangent on [−1, 1] to 1e-7, as a polynomial: XLA's own is not vectorised on CPUs."""
    series = np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 8, (0, 1))
    powers = series.convert(kind=np.polynomial.Polynomial).coef.tolist()
    return z * functools.reduce(lambda total, c: total * z**2 + c, reversed(powers))
