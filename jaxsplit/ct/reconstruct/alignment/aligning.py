"""Aligning a run's readings and prior, or repeating what its checkpoint found."""

from typing import Any, NamedTuple

import numpy as np

from jaxsplit.ct.reconstruct import devices
from jaxsplit.ct.reconstruct.alignment.coarse import coarsen
from jaxsplit.ct.reconstruct.alignment.pose import fit_pose
from jaxsplit.ct.reconstruct.alignment.shifts import fit_shifts
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.prior import Prior
from jaxsplit.ct.reconstruct.source import Source

# The least and the most bins on which shifts are fitted. With more bins than views, an image could
# explain the shifts too.
_BINS = 64, 112
# Those on which a prior is fitted, which needs no solve.
_PRIOR_BINS = 256


class Alignment(NamedTuple):
    """What was fitted, as a checkpoint's notes can hold it.

    Attributes:
        shifts: For each view, the (rows, bins) by which its shadow had moved.
        axis: The bins by which the axis was off.
        pose: The prior's motion, as `Prior.move` takes it, if there is a prior.
    """

    shifts: list[list[float]]
    axis: float
    pose: list[float] | None

    def remarks(self) -> list[str]:
        """A sentence on the views, and one on any prior."""
        sizes = np.linalg.norm(self.shifts, axis=1)
        axis = f", and the axis by {self.axis:.2f}" if abs(self.axis) >= 0.005 else ""
        remarks = [
            f"The views are moved by {np.sqrt(np.mean(sizes**2)):.2f} bins in the root mean "
            f"square and {sizes.max():.2f} at most{axis}."
        ]
        if self.pose:
            angle, distance = np.linalg.norm(np.reshape(self.pose, (2, 3)), axis=1)
            degrees = np.rad2deg(angle)
            remarks.append(
                f"The prior is turned by {degrees:.2f}° and moved by {distance:.2f} pixels."
            )
        return remarks


def align(source: Source, grid: Grid, prior: Prior | None, known: Any) -> Alignment:
    """Move the source's views and the prior, by a `known` alignment or else by a new one."""
    if known:
        shifts, axis, pose = known
    else:
        coarse = coarsen(source, grid, int(np.clip(source.shape[1], *_BINS)))
        ((shifts, axis),) = devices.in_background(lambda: fit_shifts(coarse))
        shifts, axis, pose = _agreed(shifts), _agreed(axis), None
    source.move(np.array(shifts), axis)
    if prior:
        pose = pose or _agreed(fit_pose(coarsen(source, grid, _PRIOR_BINS), prior, grid))
        prior.move(np.array(pose))
    return Alignment(shifts, axis, pose)


def _agreed(values: Any) -> Any:
    """The first process's, since all must move the readings alike."""
    return devices.gather(np.asarray(values, np.float32))[0].tolist()
