"""`jaxsplit demo`: simulate the paper's scan and reconstruct it."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import jaxsplit as js
from jaxsplit import ct
from jaxsplit._core.files import check_writable
from jaxsplit.cli.figures import new_figure, save, show_image
from jaxsplit.cli.messages import CommandError, note
from jaxsplit.ct.paper import scan as paper_scan


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "demo",
        help="simulate a 20-view scan and reconstruct it",
        description="Simulate a 20-view fan-beam scan of the Shepp–Logan phantom, reconstruct it "
        "with a noisy prior image and total variation, and draw the result.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jaxsplit-demo.png"),
        metavar="PNG",
        help="the picture to write (default: %(default)s)",
    )
    parser.add_argument(
        "--size",
        type=int,
        default=paper_scan.SIZE,
        metavar="N",
        help="the side of the image in pixels (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Reconstruct, print the figures of merit and write the picture."""
    if args.output.suffix.lower() != ".png":
        raise CommandError(f"the output must end in .png, but got {args.output}")
    if args.size < paper_scan.LEAST_SIZE:
        raise CommandError(f"--size must be at least {paper_scan.LEAST_SIZE}, but got {args.size}")
    check_writable(args.output)

    scan = paper_scan.simulate(paper_scan.projector(args.size))
    views, bins = scan.sinogram.shape
    note(f"Reconstructing {args.size}² pixels from {views} views of {bins} rays")
    start = time.perf_counter()
    # No progress bar: JAX does not cache a program that calls back to Python.
    history = js.History(every=20)
    solution = jax.block_until_ready(js.solve(scan.problem(), js.Adaptive(), history=history))
    seconds = time.perf_counter() - start

    print(f"SNR    {ct.snr(scan.phantom, solution.x):.2f} dB")
    print(f"NMSD   {ct.nmsd(scan.phantom, solution.x):.4f}")
    print(f"steps  {solution.steps}")
    print(f"time   {seconds:.1f} s, with compilation")
    _draw(scan, solution, args.output)
    note(f"Wrote {args.output}")
    return 0 if solution.converged else 1


def _draw(scan: paper_scan.Simulation, solution: js.Solution, path: Path) -> None:
    """The phantom, the prior, FBP and the result, with the convergence curve."""
    figure = new_figure(14.5, 3.1)
    phantom, *panels, convergence = figure.subplots(1, 5)
    show_image(phantom, scan.phantom, "Phantom")
    images = {"Prior": scan.prior, "FBP": ct.fbp(scan.A, scan.sinogram), "Result": solution.x}
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        show_image(axes, image, f"{name}, {ct.snr(scan.phantom, image):.2f} dB")
    assert solution.history is not None
    convergence.semilogy(np.asarray(solution.history.steps), np.asarray(solution.history.residual))
    convergence.set(title="Convergence", xlabel="steps", ylabel="optimality residual")
    convergence.grid(alpha=0.3)
    save(figure, path)
