"""From the frames in a file to the line integrals of each row of the detector."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsplit.ct.scans.correction import Screen, line_integrals
from jaxsplit.ct.scans.fields import Field, mean_field
from jaxsplit.ct.scans.files.recording import Frames
from jaxsplit.ct.scans.resampling import Row, between, shifted

# Rows are read a few at a time, because a file of projections is decoded whole for each read.
_SLAB_ROWS = 16
# Fewer are, if they would take more than 64 MB in float64.
_SLAB_READINGS = 2**23


@dataclasses.dataclass
class Detector:
    """A scan's frames, with all that is done to them. A binned row is known by its first row.

    Attributes:
        mirrored: Which of "slices" and "bins" are stored in reverse.
        binning: The (rows, bins) that are averaged into one.
        aspect: The height of a pixel over its width, before binning.
        air: Whether each view's level in the air is subtracted.
        tilt: The angle by which the rotation axis leans towards higher bins in higher rows.
        screens: The tests by which faulty readings are left out.
        exposures: That of each view over the flat field's, if they differ.
        shifts: For each view, the (rows, bins) of the file by which its shadow is moved back.
    """

    data: Frames
    flat: Field
    dark: Field
    mirrored: frozenset[str]
    binning: tuple[int, int]
    aspect: float
    air: bool
    tilt: float
    screens: tuple[Screen, ...]
    exposures: np.ndarray | None = None
    shifts: np.ndarray | None = None

    @property
    def bins(self) -> int:
        """The bins that are left after binning."""
        return self.data.shape[2] // self.binning[1]

    def binned(self, position: float) -> float:
        """A fractional index among the file's bins, as one among the binned."""
        return (position - (self.binning[1] - 1) / 2) / self.binning[1]

    def unbinned(self, position: float) -> float:
        """The inverse of `binned`."""
        return position * self.binning[1] + (self.binning[1] - 1) / 2

    def middle_of(self, row: int) -> float:
        """The fractional index in the file of a binned row's middle."""
        return row + (self.binning[0] - 1) / 2

    def working_bytes(self, rows: int, views: int) -> int:
        """About what reading takes, besides the rows that are kept."""
        raw = 2 * self._slab(rows, views) * math.prod(self.binning)
        window = 2 * math.ceil(np.ptp(self._climbs) + np.ptp(self._moves(slice(None))[0]))
        return self.data.array.held + 8 * self.bins * views * (raw + window + 6)

    def pixels(self, frames: Frames, rows: range, views: np.ndarray | None = None) -> np.ndarray:
        """Some rows of the projections or of a field, unmirrored and binned."""
        depth, width = self.binning
        if depth > 1 and rows.step != depth and len(rows) > 1:
            return np.concatenate([self.pixels(frames, range(n, n + 1), views) for n in rows])
        stored = rows if depth == 1 else range(rows[0], rows[-1] + depth)
        if "slices" in self.mirrored:
            last = frames.shape[1] - 1
            stored = range(last - stored[-1], last - stored[0] + 1, stored.step)
        steps = [-1 if axis in self.mirrored else 1 for axis in ("slices", "bins")]
        part = frames.read(stored, views)[:: steps[0], :, :: steps[1]]
        if self.binning == (1, 1):
            return part
        part = part[..., : self.bins * width].reshape(len(rows), depth, -1, self.bins, width)
        finite = np.isfinite(part)
        with np.errstate(invalid="ignore"):
            return part.sum(axis=(1, 4), where=finite) / finite.sum(axis=(1, 4))

    def rows(self, rows: range, views: np.ndarray) -> Iterator[Row]:
        """The line integrals of some rows, with the axis upright and at rest."""
        is_moved = self.tilt or self.shifts is not None
        return self._upright(rows, views) if is_moved else self._as_recorded(rows, views)

    def _slab(self, rows: int, views: int) -> int:
        readings = views * self.data.shape[2] * self.binning[0]
        return max(1, min(rows, _SLAB_ROWS, _SLAB_READINGS // readings))

    def _mean(self, field: Field, rows: range) -> Any:
        if isinstance(field, Frames):
            return mean_field(self.pixels(field, rows), is_flat=field is self.flat)
        return [None if field is None else np.full(self.bins, field)] * len(rows)

    def _as_recorded(self, rows: range, views: np.ndarray) -> Iterator[Row]:
        size = self._slab(len(rows), len(views))
        times = 1.0 if self.exposures is None else self.exposures[views, None]
        for slab in (rows[start : start + size] for start in range(0, len(rows), size)):
            fields = self._mean(self.flat, slab), self._mean(self.dark, slab)
            for one, flat, dark in zip(self.pixels(self.data, slab, views), *fields, strict=True):
                sinogram, valid = line_integrals(one, flat, dark, times, self.air, self.screens)
                counts = None
                if flat is not None:
                    above = np.where(valid, one if dark is None else one - dark, 0)
                    counts = (math.prod(self.binning) * above).astype(np.float32)
                yield Row(sinogram, valid, counts)

    @property
    def _climbs(self) -> np.ndarray:
        """The binned rows by which a line at right angles to the axis rises at each bin."""
        across = (np.arange(self.bins) - (self.bins - 1) / 2) * self.binning[1]
        return -across * math.sin(2 * self.tilt) / (2 * self.aspect * self.binning[0])

    def _moves(self, views: np.ndarray | slice) -> np.ndarray:
        """The binned rows and bins by which some shadows have moved, as two columns."""
        shifts = np.zeros((1, 2)) if self.shifts is None else self.shifts[views]
        return (shifts / self.binning).T[..., None]

    def _upright(self, rows: range, views: np.ndarray) -> Iterator[Row]:
        """Turn the projections by two shears, of which the first needs one row at a time.

        This narrows the bins by the tilt's cosine, which is neglected. Past the first and last
        rows, the object is taken to go on unchanged along the axis.
        """
        depth, width = self.binning
        lattice = range(rows[0] % depth, self.data.shape[1] - depth + 1, depth)
        slope, middle = math.tan(self.tilt) * self.aspect / width, (self.data.shape[1] - 1) / 2
        rises, slides = self._moves(views)
        climbs = self._climbs + rises

        def places(row: int, climbs: Any = climbs) -> np.ndarray:
            return np.clip(lattice.index(row) + climbs, 0, len(lattice) - 1)

        ends = (places(row, np.array([climbs.min(), climbs.max()])) for row in rows)
        spans = [range(math.floor(low), math.ceil(high) + 1) for low, high in ends]
        needed = np.unique(np.concatenate(spans))
        runs = np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1)
        recorded = (
            pair
            for run in runs
            for pair in enumerate(self._as_recorded(lattice[run[0] : run[-1] + 1], views), run[0])
        )
        window: dict[int, Row] = {}
        for place, span in zip(map(places, rows), spans, strict=True):
            window = {n: row for n, row in window.items() if n in span}
            while span[-1] not in window:
                n, row = next(recorded)
                window[n] = shifted(row, slope * (self.middle_of(lattice[n]) - middle) + slides)
            yield between(window, place)
