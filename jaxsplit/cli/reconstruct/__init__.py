"""`jaxsplit reconstruct`: from a scan file to an image."""

import argparse
import contextlib
import time
from typing import Any

import jax
import numpy as np

from jaxsplit import ct
from jaxsplit._core.files import atomic_write
from jaxsplit.cli.messages import CommandError, note
from jaxsplit.cli.reconstruct import arguments, processes
from jaxsplit.cli.reconstruct.preview import draw_preview
from jaxsplit.ct.reconstruct.destination import check_targets
from jaxsplit.ct.reconstruct.devices import is_leader
from jaxsplit.ct.reconstruct.progress import Progress, StatusLine, error_name


def add_parser(subparsers: Any) -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "reconstruct",
        help="reconstruct a scan file",
        usage="%(prog)s SCAN -o IMAGE [options]",
        description="Reconstruct a CT scan by total variation, with a prior image if one is "
        "given. The output is attenuation per unit length.",
    )
    arguments.add_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Call `ct.reconstruct`, and say how it goes."""
    started = time.perf_counter()
    preview = args.output.with_suffix(".preview.png") if args.preview is True else args.preview
    if preview and preview.suffix.lower() != ".png":
        raise CommandError(f"--preview must end in .png, but got {preview}")
    shifts = args.output.with_suffix(".shifts.csv") if args.align else None
    check_targets(
        [preview, shifts], [value for name, value in vars(args).items() if name != "preview"]
    )
    try:
        processes.join(args)
        with contextlib.closing(_Narrator(args)) as narrator:
            result = ct.reconstruct(args.scan, progress=narrator, **arguments.keywords(args))
    except (Exception, KeyboardInterrupt) as error:
        for line in getattr(error, "__notes__", ()):
            note(line)
        is_interrupt = isinstance(error, KeyboardInterrupt)
        if is_interrupt or jax.distributed.is_initialized():
            processes.exit_without_waiting(130 if is_interrupt else 1)
        if isinstance(error, ValueError | jax.errors.JaxRuntimeError):
            raise CommandError(arguments.as_flags(str(error))) from error
        raise
    if not is_leader():
        return
    print(_ending(result))
    if result.doubt:
        print(arguments.as_flags(result.doubt))
    print(
        f"Wrote {args.output} in {time.perf_counter() - started:.1f} s: {_meaning(args, result)}."
    )
    if shifts and result.shifts is not None:
        table = np.column_stack([np.rad2deg(result.scan.angles), result.shifts])
        with atomic_write(shifts) as partial:
            np.savetxt(partial, table, "%.4f", ",", header="degrees,rows,bins", comments="")
        print(f"Wrote {shifts}.")
    if preview:
        draw_preview(preview, result, args.scan.name)
        print(f"Wrote {preview}.")


class _Narrator(StatusLine):
    """Prints the remarks as they come and the settings once they are known, then the progress."""

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self._args, self._said = args, 0

    def __call__(self, progress: Progress) -> None:
        if not is_leader():
            return
        for remark in progress.remarks[self._said :]:
            note(arguments.as_flags(remark))
        self._said = len(progress.remarks)
        if progress.steps == 0 and progress.settings.weight != "auto":
            print(arguments.command_line(self._args, progress.settings), flush=True)
        super().__call__(progress)


def _ending(result: ct.Reconstruction) -> str:
    settings = result.settings
    ending = f"{result.steps} steps, with {error_name(settings)} {result.error:.2g}"
    if result.converged:
        return f"Converged within {ending}."
    if not (settings.tol or settings.settle):
        return f"Took {ending}."
    which = f" in {result.unconverged} of {len(result.image)} slices" * (result.image.ndim == 3)
    rule = "--settle" if settings.tol is None else "--tol"
    return f"Not converged{which}: stopped at --max-steps after {ending}, above {rule}."


def _meaning(args: argparse.Namespace, result: ct.Reconstruction) -> str:
    image, scan = result.image, result.scan
    values = f"attenuation per {scan.unit}"
    if args.output.suffix.lower() == ".dcm":
        values = "Hounsfield units" if args.water else "attenuation per mm"
    meaning = (
        f"{' × '.join(map(str, image.shape))}, {values}, "
        f"in pixels of {scan.pixel_size:.6g} {scan.unit}"
    )
    if args.output.suffix.lower() == ".png":
        meaning += f"; black is {image.min():.4g} and white {image.max():.4g}"
    return meaning
