"""All that is checked and settled before the first step, with the quickest refusals first."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsplit.ct.reconstruct import choices, devices, limits
from jaxsplit.ct.reconstruct.alignment.aligning import Alignment, align
from jaxsplit.ct.reconstruct.destination import Destination
from jaxsplit.ct.reconstruct.grid import Grid
from jaxsplit.ct.reconstruct.model import Data, Model
from jaxsplit.ct.reconstruct.prior import Prior
from jaxsplit.ct.reconstruct.progress import Progress
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.source import Source
from jaxsplit.ct.reconstruct.survey import Survey, survey
from jaxsplit.ct.scans.files.recording import reading
from jaxsplit.ct.scans.files.stated import millimetres
from jaxsplit.ct.scans.reader import left_out
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.ct.scans.series import refuse_motion


@dataclasses.dataclass(frozen=True)
class Setup:
    """A reconstruction with every choice made.

    Attributes:
        scan: Gives the readings behind some slices of the output. For a cone, that is all of them.
        samples: The slices from which the settings are derived, the same in every process.
        own: The slices of the output that this process gives.
        block: How many a device solves at once.
    """

    settings: Settings
    model: Model
    grid: Grid
    scan: Callable[[range], Scan]
    samples: Scan
    prior: Prior | None
    survey: Survey
    own: range
    block: int
    remarks: list[str]
    alignment: Alignment | None
    starved: float

    @property
    def shown(self) -> int:
        """The middle one of this process's slices."""
        return self.own[len(self.own) // 2]

    def data(self, indices: range) -> Data:
        """What goes into these slices of the output."""
        padded = np.pad(indices, self.grid.end_margin, "edge").tolist()
        prior = self.prior and np.stack([self.prior.read(index) for index in padded])
        return Data.of(
            self.scan(indices), self.settings, self.survey.invalid > 0, prior, self.starved
        )


def set_up(
    source: Source,
    settings: Settings,
    destination: Destination,
    files: contextlib.ExitStack,
    report: Callable[[Progress], object],
    alignment: Any,
    starved: float,
) -> Setup:
    """Read the header, then a few slices, and then all of them.

    Args:
        alignment: That of a checkpoint, which is not fitted again.
        starved: As `reading_weights` takes it.
    """
    settings = choices.from_header(settings, source)
    _share(source, settings)
    source.calibrate()
    if not settings.align:
        with reading(Path(source.path)):
            refuse_motion(source.unexplained)
    settings = choices.from_header(settings, source)  # The sample may have been found to travel.
    if settings.height and not source.cone:
        raise ValueError("`height=` is for a cone beam or a path; choose others with `slices=`.")
    _share(source, settings)
    samples, cone = source.read(source.samples), source.read_all() if source.cone else None
    settings, derived = choices.from_samples(settings.filled(**source.inferred), samples, cone)
    # Again, since the data may have asked for a wider image.
    grid, (own, block, mesh, used) = Grid.of(source, settings), _share(source, settings)
    destination.check(grid.shape)
    remarks, prior = [_summary(source), *source.notes, *derived], None
    if settings.prior is not None:
        prior = Prior(settings, grid, source.max_memory, files)
        rows = np.array([*map(source.slices.index, source.samples)])
        remarks += prior.remarks()
        if source.vectors is None:
            remarks += prior.doubts(rows * grid.slices // source.shape[0], samples)
    remarks += _remarks_on_dicom(
        destination.is_dicom or bool(prior and prior.is_dicom), settings, grid
    )
    if settings.align:
        alignment = align(source, grid, prior, alignment)
        remarks += alignment.remarks()
        samples, cone = source.read(source.samples), cone and source.read_all()
    if jax.device_count() > 1:
        remarks.append(f"Solving on {used} of {jax.device_count()} devices.")

    def scan(indices: range) -> Scan:
        return cone or source.read(source.slices[indices.start : indices.stop])

    scans = (scan(own[start : start + block]) for start in range(0, len(own), block))
    found = survey(source, scans, map(prior.read, own) if prior else (), settings.couple)
    remarks += left_out(found.invalid, math.prod(source.shape))
    if settings.weight == "auto":
        remarks.append("Choosing the weight by how well it predicts every fifth view.")
        report(Progress(settings, tuple(remarks)))
        settings = choices.with_searched_weight(settings, source, prior)
    settings = choices.with_prior_weight(settings)
    model = Model.of(settings, cone or samples, source.shape[0] if mesh else block, mesh)
    model = model.weighted(settings.weight, settings.prior_weight)
    return Setup(
        settings, model, grid, scan, samples, prior, found, own, block, remarks, alignment, starved
    )


def _share(source: Source, settings: Settings) -> tuple[range, int, jax.sharding.Mesh | None, int]:
    """This process's slices, the size of a block, any mesh, and the devices that all use.

    It raises if they would not fit in memory.
    """
    own = devices.own_slices(Grid.of(source, settings).slices, settings.couple, source.cone)
    mesh = devices.slice_mesh(len(own)) if settings.couple else None
    local = len(mesh.local_devices) if mesh else min(len(own), jax.local_device_count())
    local = 1 if source.cone else local
    block = limits.block_size(settings, source, len(own), local)
    return own, block, mesh, min(local * jax.process_count(), source.shape[0])


def _remarks_on_dicom(is_used: bool, settings: Settings, grid: Grid) -> list[str]:
    if settings.water is not None and not is_used:
        raise ValueError("`water=` is for Hounsfield units, in a DICOM output or prior.")
    sentence = (
        f"DICOM has its lengths in mm, so 1 {grid.unit} is taken as 1 mm; `spacing=` and `unit=` "
        "give the true size."
    )
    return [sentence] if is_used and not millimetres(grid.unit) else []


def _summary(source: Source) -> str:
    slices, views, bins = source.shape
    first, last = np.rad2deg([source.angles.min(), source.angles.max()])
    beam = "parallel" if not source.geometry["source_origin"] else "cone" if source.cone else "fan"
    path = "" if source.vectors is None else " on a path"
    return (
        f"{source.path}: {beam} beam{path}, {views} views from {first:.5g}° to {last:.5g}°, "
        f"{bins} bins, {slices} {'row' if source.cone else 'slice'}{'s' * (slices > 1)}."
    )
