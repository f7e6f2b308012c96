"""What is known of the finished slices, in a size that does not grow with their number."""

import dataclasses
import zlib

import jax
import numpy as np

from jaxsplit.ct.reconstruct import devices, iteration
from jaxsplit.ct.reconstruct.misfit import misfit
from jaxsplit.ct.reconstruct.output import Slices
from jaxsplit.ct.reconstruct.setup import Setup


@dataclasses.dataclass
class Tally:
    """Sums and extremes over the finished slices.

    Attributes:
        checksum: The CRC of their values, by which a resumed run checks them.
        unconverged: How many stopped at the step limit.
        steps: The most steps that one took.
        residual: The largest final error.
        misfit: The sum of what `misfit` gives.
        curve: The convergence of the middle slice.
    """

    slices: int = 0
    checksum: int = 0
    unconverged: int = 0
    steps: int = 0
    residual: float = 0.0
    misfit: list[float] = dataclasses.field(default_factory=lambda: [0.0] * 5)
    curve: list[list[float]] = dataclasses.field(default_factory=list)

    def plus(self, indices: range, block: iteration.Block, setup: Setup, output: Slices) -> "Tally":
        """With a finished block, which gave these slices of the output."""
        problems = [0] * len(indices) if setup.model.is_volume else range(len(indices))
        steps, error = np.max([block.curves[n][-1] for n in problems], axis=0).tolist()
        curves = dict(zip(indices, (block.curves[n] for n in problems), strict=True))
        return Tally(
            self.slices + len(indices),
            checksum(output, indices, self.checksum),
            self.unconverged + sum(not block.converged[n] for n in problems),
            max(self.steps, int(steps)),
            max(self.residual, error),
            np.add(self.misfit, _misfit(len(indices), block, setup)).tolist(),
            curves.get(setup.shown, self.curve),
        )


def checksum(output: Slices, indices: range, start: int = 0) -> int:
    """The CRC of some slices, going on from that of the slices before them."""
    for index in indices:
        start = zlib.crc32(output.read(index).data, start)
    return start


def _misfit(count: int, block: iteration.Block, setup: Setup) -> np.ndarray:
    """Summed over slices, or over a cone's rows. Copies that fill a short block do not count."""
    model, samples = setup.model, setup.samples
    used = slice(None if model.is_volume else count)
    predicted, measured, weights = jax.tree.map(
        lambda array: np.moveaxis(devices.local_part(array), model.view_axis, 1)[used],
        (iteration.predicted(model, block), block.data.sinogram, block.data.weights),
    )
    geometry = samples.in_pixels()._geometry()
    lag = max(2, round(geometry.magnification / geometry.spacing))  # A pixel's shadow, in bins.
    weights = [1.0] * len(measured) if weights is None else weights
    rows = zip(predicted, measured, weights, strict=True)
    return np.sum([misfit(*row, lag, samples.counts is not None) for row in rows], axis=0)
