"""The one call from a scan to an image."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np

from jaxsplit.ct.reconstruct import choices, devices, migration
from jaxsplit.ct.reconstruct.checkpoints import Checkpointer, continued, header
from jaxsplit.ct.reconstruct.destination import Destination
from jaxsplit.ct.reconstruct.job import Job
from jaxsplit.ct.reconstruct.misfit import doubt
from jaxsplit.ct.reconstruct.progress import Progress, StatusLine
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.setup import set_up
from jaxsplit.ct.reconstruct.source import open_source
from jaxsplit.ct.scans.scan import Scan

PathLike = str | os.PathLike[str]

# In seconds: little to lose, and long beside the time that saving a volume takes.
CHECKPOINT_EVERY = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct` returns.

    Attributes:
        image: float32 attenuation per `scan.unit`, as (rows, columns) or (slices, rows, columns).
            With an `output` it is mapped from that file, and None in all processes but the first.
        settings: Those that were used, with every choice that was derived.
        unconverged: How many slices stopped at `max_steps`.
        steps: The most steps that a slice took.
        error: The largest final value of what the stopping rule compares with `settle` or `tol`.
        remarks: What was inferred or left out, and last the `doubt`, if there is one.
        doubt: A warning that the image does not explain the readings, or None.
        shown: The index in the image of a slice near the middle.
        scan: The readings behind that slice (all, for a cone), with the image's grid and unit.
        curve: That slice's convergence, as rows of (steps, error).
        shifts: With `align`, the (rows, bins) by which each view's shadow had moved; or None.
    """

    image: np.ndarray = dataclasses.field(repr=False)
    settings: Settings
    unconverged: int
    steps: int
    error: float
    remarks: tuple[str, ...]
    doubt: str | None = dataclasses.field(repr=False)
    shown: int = dataclasses.field(repr=False)
    scan: Scan = dataclasses.field(repr=False)
    curve: np.ndarray = dataclasses.field(repr=False)
    shifts: np.ndarray | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether every slice met the stopping rule."""
        return self.unconverged == 0


def reconstruct(
    scan: Scan | PathLike,
    *,
    weight: float | Literal["auto"] | None = None,
    prior: Any = None,
    output: PathLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    progress: bool | Callable[[Progress], object] = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a scan by total variation, as `jaxsplit reconstruct` does.

        minimise ½‖Ax − b‖² + weight·TV(x) + prior_weight·TV(x − prior) within the bounds

    Lengths are in pixels there. The keywords are the command's flags, with angles in radians, and
    whatever they leave open is derived from the data. All local devices are used; under
    `jax.distributed`, every process makes the same call, with an `output` that they share.

    Args:
        scan: A `Scan`, or the path of a file, which is then read a few slices at a time. A path
            takes all the keywords of `load_scan`, and a `Scan` those that choose its views, slices,
            axis and grid.
        weight: Of total variation: by default from the noise. "auto" takes the one that best
            predicts held-out views.
        prior: An earlier image or volume like the result, as an array or a path; or a DICOM
            file or folder, which is resampled.
        output: A `.npy`, `.tif`, `.png` or `.dcm` to write. The slices then need not fit in memory.
        checkpoint: A file in which to save the run, and from which to go on if it exists.
        checkpoint_every: The seconds between saves, by default 30.
        progress: True for a line on stderr, or a function to call with each `Progress`.

    Keyword Args:
        prior_weight: By default the same as `weight`.
        water: The attenuation of water per mm. DICOM is then in Hounsfield units.
        tv: "isotropic" or "anisotropic".
        bounds: (low, high) on the attenuation, each a number or None. By default (0, None).
        couple: Couple the slices by 3-D total variation.
        align: Fit each view's shift with the image, and move a prior rigidly onto the scan.
        margin: Pixels to solve for on each side of the image, and then cut off.
        end_margin: Likewise, slices at each end of a cone's volume.
        rings: Whether to fit an offset for each detector pixel. By default, if the data show some.
        weighting: Whether to trust readings of few counts less. By default, if counts are known.
        settle: Stop when, at its present rate, as many steps again would change the image by
            less than this share. By default 0.01.
        tol: Stop at this optimality residual instead.
        max_steps: For each slice: by default 1000, or 2000 on a limited arc.

    Raises:
        ValueError: The file or a keyword is at fault, or the run would not fit in memory.

    Example:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from jaxsplit import ct
        >>> truth = ct.shepp_logan(32)
        >>> A = ct.ParallelBeam((32, 32), np.linspace(0, np.pi, 40, endpoint=False), 32)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(path := pathlib.Path(folder, "sinogram.npy"), A(truth))
        ...     result = ct.reconstruct(path, arc=np.pi)
        >>> result.image.shape, result.converged
        ((32, 32), True)
    """
    settings = Settings(weight=weight, prior=prior, **options)
    if checkpoint_every is not None and checkpoint is None:
        raise ValueError("`checkpoint_every=` needs `checkpoint=`.")
    destination = Destination(
        output,
        checkpoint,
        [scan, prior, settings.angles, settings.flat, settings.dark, settings.vectors],
    )
    every = CHECKPOINT_EVERY if checkpoint_every is None else checkpoint_every
    with contextlib.ExitStack() as files, _listener(progress) as report:
        saved = header(destination.checkpoint)
        filled = continued(settings, saved)
        source = open_source(scan, filled, files, migration.reader(saved))
        revision = saved.notes["revision"] if saved else migration.REVISION
        known = saved and saved.notes.get("alignment"), migration.starved(revision)
        setup = set_up(source, filled, destination, files, report, *known)
        notes = {"is_weight_searched": settings.weight == "auto", "revision": revision}
        notes |= {"alignment": list(setup.alignment)} if setup.alignment else {}
        path, slices = destination.checkpoint, destination.slices(setup.grid.shape)
        job = Job(setup, slices, Checkpointer(path, setup, every, notes) if path else None)
        if (steps := job.resume()) is not None:
            done = f"{job.tally.slices} slices done, " if job.tally.slices else ""
            setup.remarks.append(f"Going on from {checkpoint}: {done}step {steps}.")
        report(Progress(setup.settings, tuple(setup.remarks), len(setup.own), job.tally.slices))
        has_finished_slices = devices.gather(job.tally.slices).any()
        try:
            if devices.is_leader() and not has_finished_slices:
                slices.create()
            devices.gather(True)
            if not slices.is_whole():
                raise ValueError(f"{output} must be on a file system that all processes share")
            job.solve(report)
            return _conclude(job, destination)
        except (Exception, KeyboardInterrupt) as error:
            _salvage(job, destination, error)
            raise


@contextlib.contextmanager
def _listener(progress: Any) -> Iterator[Callable[[Progress], object]]:
    if callable(progress):
        yield progress
    elif progress and devices.is_leader():
        with contextlib.closing(StatusLine()) as line:
            yield line
    else:
        yield lambda _: None


def _conclude(job: Job, destination: Destination) -> Reconstruction:
    """Gather what the processes know, and write the output."""
    setup, tally, settings = job.setup, job.tally, job.setup.settings
    figures = np.array([tally.unconverged, tally.steps, tally.residual, job.needs_slices], "f4")
    unconverged, steps, errors, needs_slices = devices.gather(figures).T
    misfits = devices.gather(np.sqrt(tally.misfit).astype(np.float32)).astype(float)
    # The misfit of a run that was cut short says nothing about the geometry.
    is_cut_short = unconverged.any() and steps.max() < choices.MAX_STEPS
    warning = None if is_cut_short else doubt(*np.linalg.norm(misfits, axis=0))
    scan = setup.scan(range(setup.shown, setup.shown + 1))
    image: Any = None
    if devices.is_leader():
        image = destination.write(job.output, setup.grid, settings.water, needs_slices.any())
    return Reconstruction(
        image,
        settings,
        int(unconverged.sum()),
        int(steps.max()),
        float(errors.max()),
        (*setup.remarks, *filter(None, [warning])),
        warning,
        setup.shown,
        scan,
        np.array(tally.curve),
        np.array(setup.alignment.shifts) if setup.alignment else None,
    )


def _salvage(job: Job, destination: Destination, error: BaseException) -> None:
    """Keep the work done so far. Other processes may be gone, so nothing here waits for one."""
    kept, is_alone = job.output.path, jax.process_count() == 1
    has_iterate = isinstance(error, KeyboardInterrupt) and job.steps > 0
    if has_iterate:
        job.store()
        if is_alone or not job.setup.model.is_volume:
            job.save()
    if not (devices.is_leader() and kept and kept.is_file()):
        return
    if not (has_iterate or job.tally.slices):
        if is_alone:
            kept.unlink()
        return
    if is_alone and destination.output and not destination.checkpoint:
        kept = kept.replace(destination.output.resolve().with_suffix(".interrupted.npy"))
    onward = " Running it again goes on from the checkpoint." if destination.checkpoint else ""
    error.add_note(f"The latest iterate is in {kept}.{onward}")
