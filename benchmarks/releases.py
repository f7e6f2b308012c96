"""The first call and a later one, beside another checkout such as that of 0.1.0, in float64.

python -m benchmarks.releases CHECKOUT [PROBLEM ...]

Later calls are under `jit`, each side with the loosest `tol` that brings it within the gap, and
then with its default.
"""

import argparse
import contextlib
import json
import statistics
from pathlib import Path

import jax

from benchmarks import inputs, models
from benchmarks.curves import GAPS
from benchmarks.race import Case, loosest_tol
from benchmarks.worker import ROOT, Worker

TITLES = inputs.TITLES | {"lasso": "Dense lasso of 80 columns"}
# The most that a first call may cost beyond a later one, and a later one, over the other side's.
MOST_FIRST, MOST_LATER = 1.0, 1.0
FIRST_CALLS, ROUNDS, LONG_ROUNDS = 2, 9, 3


def load(name: str) -> Case:
    """A problem with its optimum, from the suite's file or from CVXPY."""
    data = getattr(inputs, name)()
    model = getattr(models, name)(data)
    known = json.loads(Path(__file__).with_name("tuned.json").read_text())
    if name not in known:
        from benchmarks.peers import with_cvxpy

        known[name] = {"optimum": {"value": model.objective(with_cvxpy.solve(model, {}))}}
    return Case(name, data, model, known[name])


def compare(case: Case, other: Path) -> list[tuple[float, float]]:
    """Our seconds and the other side's: for compiling, and warm to each gap and by default."""
    with contextlib.ExitStack() as stack:
        extra: tuple[list[float], list[float]] = [], []
        for _ in range(FIRST_CALLS):
            stack.close()
            sides = [
                stack.enter_context(Worker("benchmarks.ours", checkout=c)) for c in (ROOT, other)
            ]
            for worker, times in zip(sides, extra, strict=True):
                worker.start(case.name, case.data, "float64", False)
                times.append(worker.time(1e-2)[0] - worker.time(1e-2)[0])
        samples, tols = [extra], [0.1, 0.1]
        for worker in sides:
            worker.start(case.name, case.data, "float64", True)

        def take_turns(tols: list[float] | list[None], rounds: int) -> None:
            turns = list(zip(sides, tols, strict=True))
            times = [[worker.time(tol)[0] for worker, tol in turns] for _ in range(rounds)]
            samples.append(tuple(zip(*times, strict=True)))

        for gap in GAPS.values():
            tols = [loosest_tol(case, w, gap, tol) for w, tol in zip(sides, tols, strict=True)]
            take_turns(tols, ROUNDS)
        for worker in sides:
            worker.time(None)  # Without a `tol`, it compiles again.
        take_turns([None, None], LONG_ROUNDS)
    return [(statistics.median(ours), statistics.median(theirs)) for ours, theirs in samples]


def main() -> int:
    """Print a table, and fail if a ratio misses its target."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(TITLES)} (default: all)")
    args = parser.parse_args()
    if not (args.checkout / "jaxsplit").is_dir():
        parser.error(f"{args.checkout} is not a checkout of jaxsplit")
    if unknown := set(args.problems) - set(TITLES):
        parser.error(f"no problem is called {min(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print("| Seconds, here and there | First call's extra | To 1e-4 | To 1e-6 | Default `tol` |")
    print("|---|--:|--:|--:|--:|")
    met = []
    for name in args.problems or TITLES:
        pairs = compare(load(name), args.checkout)
        cells = (f"{ours:.2g} / {theirs:.2g} = {ours / theirs:.2f}" for ours, theirs in pairs)
        print(f"| {TITLES[name]} | {' | '.join(cells)} |", flush=True)
        limits = MOST_FIRST, MOST_LATER, MOST_LATER, MOST_LATER
        met += [ours <= most * theirs for (ours, theirs), most in zip(pairs, limits, strict=True)]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
