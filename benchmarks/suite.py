"""Time to a relative objective gap of 1e-4 and 1e-6, beside other libraries, in float64.

python -m benchmarks.suite [PROBLEM ...] [--scico PYTHON] [--stages STAGE ...]

The stages are:
  tune    find the optimum and search for PDHG's best steps (done anyway if they are not on file)
  admm    search for the best penalties of SCICO's ADMM (likewise)
  race    time jaxsplit, PyProximal, ODL, SCICO and NumPy
  whole   time scikit-image and CVXPY
Each updates the results file, all of which is then printed and drawn.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path
from typing import Any

import jax

from benchmarks import inputs, models, problems, report, tuning, tuning_admm
from benchmarks.curves import GAPS, Run, thinned
from benchmarks.peers import with_numpy
from benchmarks.race import ADMM, Case, iterative_peer, race, run_whole
from jaxsplit._core.files import atomic_write, check_writable

STAGES = ["tune", "admm", "race", "whole"]


def read(path: Path) -> dict[str, Any]:
    """A file's entries, one for each problem."""
    return json.loads(path.read_text()) if path.exists() else {}


def update(path: Path, key: str, entry: dict[str, Any]) -> None:
    """Replace one entry. Each takes one line."""
    entries = read(path) | {key: entry}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    with atomic_write(path) as temporary:
        Path(temporary).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def tuned(case: Case, problem: Any) -> Case:
    """The case with its optimum, and the steps that its peers take."""
    optimum = tuning.optimum(problem, case.model)
    found = {"optimum": optimum} | tuning.tune(problem, case.model, optimum["value"], case.tuned)
    case = case._replace(tuned=found)
    if case.name == "reference":
        advance = with_numpy.start(case.data)
        run = Run(lambda count: case.gap(advance(count)))
        run.reach(min(GAPS.values()), tuning.step_cap(case.model))
        found["numpy"] = {"curve": thinned(run.curve)}
    return case


def measure(name: str, args: argparse.Namespace) -> None:
    """Run the chosen stages on one problem."""
    options = {"size": args.size, "scan": args.scan if name == "reference" else None}
    options = {option: value for option, value in options.items() if value}
    key = " ".join([name, *(Path(str(value)).name for value in options.values())])
    print(key, flush=True)
    data = getattr(inputs, name)(**options)
    on_file = read(args.tuned)
    case = Case(name, data, getattr(models, name)(data), on_file.get(key, on_file.get(name, {})))
    problem = getattr(problems, name)(data)
    if "tune" in args.stages or key not in on_file:
        case = tuned(case, problem)
        update(args.tuned, key, case.tuned)
    wanted = "admm" in args.stages or "admm" not in case.tuned
    if wanted and (worker := iterative_peer(ADMM, args.scico)):
        with worker:
            case.tuned["admm"] = tuning_admm.tune(worker, case.model, case.tuned)
        update(args.tuned, key, case.tuned)

    entry = read(args.results).get(key, {"times": {}})
    if "race" in args.stages:
        entry["times"] |= race(case, args.rounds, args.scico)
        update(args.results, key, entry)
    if "whole" in args.stages:
        entry["times"] |= run_whole(case, args.rounds, args.cap)
        update(args.results, key, entry)


def main() -> int:
    """Measure, report, and fail if a target is missed."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("problems", nargs="*", help=f"any of {', '.join(inputs.TITLES)} (default: all)")
    add("--stages", nargs="*", choices=STAGES, default=STAGES[2:], help="default: the last two")
    add("--scico", default=sys.executable, metavar="PYTHON", help="an interpreter that has SCICO")
    add("--rounds", type=int, default=2, help="our turns after each peer's")
    add("--cap", type=float, default=10, help="seconds for a call of scikit-image or CVXPY")
    add("--size", type=int, help="another side for an image, or length for a vector")
    add("--scan", help="an .npz file with the reference problem's data (default: simulate them)")
    add("--tuned", type=Path, default=Path(__file__).with_name("tuned.json"), metavar="JSON")
    add("--results", type=Path, default=Path("build/benchmarks.json"), metavar="JSON")
    add("--plot", type=Path, metavar="PNG", help="default: beside the results")
    args = parser.parse_args()
    if unknown := set(args.problems) - set(inputs.TITLES):
        parser.error(f"no problem is called {min(unknown)}; choose from {', '.join(inputs.TITLES)}")
    if not shutil.which(args.scico):
        parser.error(f"--scico takes a Python interpreter, but {args.scico} cannot be run")
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    args.scico = str(Path(shutil.which(args.scico) or "").absolute())
    args.results.parent.mkdir(parents=True, exist_ok=True)
    check_writable(args.results)
    jax.config.update("jax_enable_x64", True)

    for name in (args.problems or inputs.TITLES) if args.stages else ():
        measure(name, args)
    results = read(args.results)
    print(report.tables(results))
    report.draw(results, args.plot or args.results.with_suffix(".png"))
    misses = report.misses(results)
    print(*(f"Missed: {miss}" for miss in misses), sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    raise SystemExit(main())
