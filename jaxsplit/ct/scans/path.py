"""A scanner's path that is no plain circle: a helix, a tilted axis, or a table of vectors."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.ct.projection import arguments
from jaxsplit.ct.projection.orbits import orbit_vectors, pitches
from jaxsplit.ct.scans.files.recording import Recording, ScanError, reading
from jaxsplit.ct.scans.files.vector_table import read_vector_table
from jaxsplit.ct.scans.options import ScanOptions
from jaxsplit.ct.scans.series import is_exposure


@dataclasses.dataclass
class ScanPath:
    """How the views depart from a circle. Each array has an entry for every view of the file.

    Attributes:
        tilt: The angle by which the central ray climbs towards higher slices.
        moves: How far the sample has moved along the axis and across the beam, in the scan's unit.
        table: The vectors of the file's whole detector, which stand for all else.
    """

    tilt: float = 0.0
    moves: np.ndarray | None = None
    table: np.ndarray | None = None

    @property
    def is_circle(self) -> bool:
        """Whether the faster projectors will do."""
        return not self.tilt and self.moves is None and self.table is None

    def vectors(
        self, geometry: dict[str, Any], angles: np.ndarray, views: np.ndarray, window: "Window"
    ) -> np.ndarray:
        """Those of some views, at these angles, for the part of the detector that is read."""
        if self.table is not None:
            first, centre, across, up = np.split(self.table[views], 4, axis=1)
            centre = centre + window.middle[0] * up + window.middle[1] * across
            return np.hstack([first, centre, window.steps[1] * across, window.steps[0] * up])
        spacing = geometry["row_spacing"], geometry["spacing"]
        level = geometry["center_row"], geometry["center"]
        offset = ((np.array(window.shape) - 1) / 2 - level) * spacing
        distances = geometry["source_origin"], geometry["source_detector"]
        moves = np.zeros((len(views), 2)) if self.moves is None else self.moves[views]
        if not self.tilt:  # The volume is centred on what the middle row sees.
            moves[:, 0] += offset[0] * (distances[0] or 1) / (distances[1] or 1)
        return orbit_vectors(
            angles, spacing, *distances, offset=offset, tilt=self.tilt, moves=moves
        )

    def length(self, seen: float, angles: np.ndarray, views: np.ndarray) -> float:
        """That of the volume along the axis, where the rows read see so much of it at a time."""
        if self.table is not None:
            return max(seen, np.ptp(self.table[views, 5]))
        travel = 0.0 if self.moves is None else np.ptp(self.moves[views, 0])
        if travel * min(1, math.pi / (np.ptp(np.unwrap(angles)) or 1)) > seen:
            raise ScanError(
                f"the sample travels {travel:.3g} along the axis, and the rows read see {seen:.3g} "
                "of it at a time, so no slice stays in view for half a turn. Read more `slices=`, "
                "or check `pitch=`."
            )
        return max(seen, travel)


@dataclasses.dataclass
class Window:
    """The part of the detector that is read. Pairs are (rows, bins).

    Attributes:
        shape: Its size, after binning.
        steps: The file's pixels from one of its own to the next.
        middle: The file's pixels from the detector's middle to its own.
    """

    shape: tuple[int, int]
    steps: tuple[int, int]
    middle: tuple[float, float]


def read_table(options: ScanOptions) -> np.ndarray:
    """The vectors that the user gives, checked."""
    given = options.vectors
    if not isinstance(given, str | os.PathLike):
        return _checked(given)
    with reading(path := Path(given)):
        return _checked(read_vector_table(path))


def _checked(table: Any) -> np.ndarray:
    try:
        return arguments.vectors(table)
    except (TypeError, ValueError) as error:
        raise ScanError(str(error)) from None


def described_by(table: np.ndarray, recording: Recording, options: ScanOptions) -> Recording:
    """The recording with the circle that is nearest to the table, for the size of the grid.

    Without `cone=`, rows that begin with a unit vector are taken as parallel rays.
    """
    first, centre = table[:, :3], table[:, 3:6]
    is_unit = np.allclose(np.linalg.norm(first, axis=1), 1, atol=1e-2)
    parallel = is_unit if options.cone is None else not options.cone
    rows, bins = np.median(pitches(table, parallel=True), axis=0)
    geometry = {
        "spacing": bins,
        "row_spacing": rows,
        "unit": recording.geometry.get("unit", "unit"),
    }
    ray = first if parallel else centre - first
    if not parallel:
        distance = np.median(np.linalg.norm(ray, axis=1))
        shrink = np.median(pitches(table, parallel=False)[:, 1]) / bins
        geometry |= {"source_origin": min(shrink, 1) * distance, "source_detector": distance}
    angles = np.unwrap(np.arctan2(-ray[:, 0], ray[:, 1]))
    return dataclasses.replace(
        recording,
        angles=angles,
        geometry=geometry,
        mirrored=frozenset(),
        direction_is_assumed=False,
        is_helical=False,
        shifts=None,
        series={name: one for name, one in recording.series.items() if is_exposure(name)},
    )


def axis_offset(table: np.ndarray) -> float:
    """The bins from the detector's middle to the shadow of the z axis, in the median."""
    first, centre, across, _ = np.split(table, 4, axis=1)
    normal = np.cross(first, [0, 0, 1])  # Of the plane through the axis and the source.
    with np.errstate(all="ignore"):
        places = -np.sum(centre * normal, axis=1) / np.sum(across * normal, axis=1)
    return float(np.median(np.nan_to_num(places, posinf=0, neginf=0)))
