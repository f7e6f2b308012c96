"""`jaxsplit reproduce`: the paper's comparison of five methods, with its table and figures."""

import argparse
import dataclasses
import itertools
from pathlib import Path

import jax

from jaxsplit._core.files import check_writable
from jaxsplit.cli import paper_figures, paper_table
from jaxsplit.cli.messages import CommandError, note
from jaxsplit.ct.paper import runs as paper_runs
from jaxsplit.ct.paper import scan as paper_scan
from jaxsplit.ct.paper.runs import QUICK, Experiment, Run
from jaxsplit.ct.paper.table import tabulate

_METHODS = {
    "4.2": "Algorithm 4.2",
    "4.4": "Algorithm 4.4",
    "admm": "ADMM",
    "spdp": "SPDP",
    "pre-spdp": "Pre-SPDP",
}


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "reproduce",
        help="rerun the paper's comparison of five methods",
        description="Rerun the experiment of Tang, Wu and Zhu (arXiv:1709.03962) in float64, print "
        "its table beside the published one, and draw its figures. It takes 5 to 15 minutes on two "
        "cores. If it is interrupted, the same command goes on from where it was.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where the table, the figures and the saved runs go "
        "(default: reproduction, or reproduction-quick)",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"a trial of seconds: {QUICK.size}² pixels and at most {QUICK.max_steps} steps",
    )
    parser.add_argument("--seed", type=int, default=0, help="the noise draw (default: 0)")
    parser.add_argument(
        "--methods", nargs="+", type=str.lower, choices=list(_METHODS), help="run only these"
    )
    parser.add_argument(
        "--noise", nargs="+", type=float, choices=paper_scan.NOISE_LEVELS, help="run only these"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Finish the runs that are missing, then write the table and the figures."""
    if args.seed < 0:
        raise CommandError(f"--seed must be at least 0, but got {args.seed}")
    folder = args.output or Path("reproduction-quick" if args.quick else "reproduction")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    check_writable(folder / "table.csv")
    settings = dataclasses.replace(QUICK if args.quick else Experiment(), seed=args.seed)
    levels = sorted(set(args.noise or paper_scan.NOISE_LEVELS))
    names = [name for key, name in _METHODS.items() if key in (args.methods or _METHODS)]

    with jax.enable_x64():
        A = paper_scan.projector(settings.size)
        scans = {noise: paper_scan.simulate(A, noise, args.seed) for noise in levels}
        try:
            runs = _compare(scans, names, settings, folder / "runs")
        except KeyboardInterrupt:
            note(f"The runs so far are kept in {folder / 'runs'}; the same command goes on.")
            raise
        rows = tabulate(runs)
        print(paper_table.show(rows))
        if args.quick:
            print("The quick form solves a smaller problem, so the two sides need not agree.")
        paper_table.write_csv(rows, folder / "table.csv")
        figures = paper_figures.draw(scans[levels[0]], runs, folder)
    note(f"Wrote table.csv, {', '.join(figures)} in {folder}")


def _compare(
    scans: dict[float, paper_scan.Simulation], names: list[str], settings: Experiment, folder: Path
) -> dict[tuple[float, str], Run]:
    """One run for each noise level and method, each with a bar that ends at its last step."""
    from tqdm import tqdm

    methods = paper_runs.paper_methods(next(iter(scans.values())).A)
    jobs = list(itertools.product(scans, names))
    runs = {}
    for number, (noise, name) in enumerate(jobs, 1):
        path = folder / f"{name.lower().replace(' ', '-')}_noise-{noise}.npz"
        label = f"{number:2}/{len(jobs)} {name:13} noise {noise:<4}"
        with tqdm(
            desc=label, total=settings.max_steps, unit="step", leave=False, disable=None
        ) as bar:
            runs[noise, name] = paper_runs.complete(
                methods[name], scans[noise], settings, path, lambda steps: bar.update(steps - bar.n)
            )
        note(f"{label} {runs[noise, name].steps:6} steps")
    return runs
