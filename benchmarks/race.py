"""Time the contestants on one problem.

The result for a contestant is a curve of (seconds, gap) for each gap that it aims at.
"""

import statistics
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.curves import GAPS, Curve
from benchmarks.inputs import Data
from benchmarks.models import Model, Penalties, Steps
from benchmarks.worker import Worker

WARM, COLD, NUMPY = "jaxsplit, warm", "jaxsplit, first call", "Algorithm 4.2 in NumPy"
DEFAULT, SINGLE = "jaxsplit, default `tol`", "jaxsplit, default `tol` in float32"
EAGER, ADMM = "jaxsplit, warm outside `jit`", "SCICO, ADMM"

_TIGHTEST = 1e-8

# The iterative peers: a module, the class of its parameters, and their key in the tuned file.
_ITERATIVE = {
    "PyProximal, PDHG": ("with_pyproximal", Steps, "tuned"),
    "ODL, PDHG": ("with_odl", Steps, "tuned"),
    "ODL, accelerated PDHG": ("with_odl", Steps, "accelerated"),
    "SCICO, PDHG": ("with_scico", Steps, "tuned"),
    ADMM: ("with_scico_admm", Penalties, "admm"),
}


def _cvxpy(solver: str, *options: str, **fixed: Any) -> tuple[str, list[str], list[Any]]:
    efforts = [dict.fromkeys(options, 10.0**-power) for power in range(2, 10)]
    return "with_cvxpy", ["fused_lasso", "trend"], [{"solver": solver} | fixed | e for e in efforts]


# The solvers that are run whole: a module, its problems, and ever greater efforts.
_WHOLE = {
    "scikit-image": ("with_skimage", ["denoising"], [100 * 2**k for k in range(12)]),
    "CVXPY, Clarabel": _cvxpy("CLARABEL", "tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "CVXPY, SCS": _cvxpy("SCS", "eps_abs", "eps_rel"),
    "CVXPY, SCS indirect": _cvxpy("SCS", "eps_abs", "eps_rel", linear_solver="cpu_indirect"),
}

Times = dict[str, dict[str, Curve]]


class Case(NamedTuple):
    """A problem of the suite, with what `tuning` found for it."""

    name: str
    data: Data
    model: Model
    tuned: dict[str, Any]

    def gap(self, x: np.ndarray) -> float:
        """(F(x) − F*)/F*."""
        return (
            self.model.objective(x.astype(self.model.zero.dtype)) / self.tuned["optimum"]["value"]
            - 1
        )


def loosest_tol(case: Case, ours: Worker, gap: float, start: float = 0.1) -> float:
    """The loosest `tol`, to within a factor of 1.4, with which jaxsplit ends within the gap.

    The gap may rise again on the way, so a bisection could pass over that `tol`.
    """
    tol = start
    while tol > _TIGHTEST and case.gap(ours.time(tol)[1]) > gap:
        tol /= 2**0.5
    return tol


def race(case: Case, rounds: int, scico: str) -> Times:
    """Run jaxsplit and the iterative peers to the end.

    jaxsplit takes its turns between the peers, so that a change in load hits both alike.
    """
    samples: dict[tuple[str, str], Curve] = {}

    def take(name: str, labels: list[str], worker: Worker, tol: float | None) -> None:
        seconds, x = worker.time(tol)
        for label in labels:
            samples.setdefault((name, label), []).append((seconds, case.gap(x)))

    times: Times = {}
    with Worker("benchmarks.ours") as ours:
        ours.start(case.name, case.data, "float64", True)
        tols: dict[str, float] = {}
        for label, gap in GAPS.items():
            tols[label] = loosest_tol(case, ours, gap, *list(tols.values())[-1:])

        def turns() -> None:
            for label in list(GAPS) * rounds:
                take(WARM, [label], ours, tols[label])
            for label in GAPS:
                with Worker("benchmarks.ours") as fresh:
                    fresh.start(case.name, case.data, "float64", False)
                    for name in [COLD] + [EAGER] * rounds:
                        take(name, [label], fresh, tols[label])

        turns()
        for name, worker, args, plans in _entrants(case, scico):
            times[name] = {
                label: _follow(case, worker, args[label], plans[label], gap)
                for label, gap in GAPS.items()
            }
            turns()
        ours.time(None)
        take(DEFAULT, list(GAPS), ours, None)
        ours.start(case.name, case.data, "float32", True)
        ours.time(None)
        take(SINGLE, list(GAPS), ours, None)
    for (name, label), points in samples.items():
        times.setdefault(name, {})[label] = [statistics.median_low(points)]
    return times


def run_whole(case: Case, rounds: int, cap: float) -> Times:
    """Run each self-contained solver with ever more effort, until one call outlasts `cap`."""
    times: Times = {}
    for name, (module, problems, efforts) in _WHOLE.items():
        if case.name not in problems or not (worker := _worker(name, module)):
            continue
        curve: Curve = []
        with worker:
            for effort in efforts:
                try:
                    seconds, x = worker.time(case.model, effort, cap=cap)
                    # Short calls are the noisy ones.
                    again = range(rounds - 1 if seconds < 1 else 0)
                    more = [worker.time(case.model, effort, cap=cap)[0] for _ in again]
                except TimeoutError:
                    curve.append((cap, curve[-1][1] if curve else case.gap(case.model.zero)))
                    break
                curve.append((statistics.median([seconds, *more]), case.gap(x)))
                if curve[-1][1] <= min(GAPS.values()):
                    break
        times[name] = dict.fromkeys(GAPS, curve)
    return times


def _worker(name: str, module: str, python: str = sys.executable) -> Worker | None:
    try:
        return Worker(f"benchmarks.peers.{module}", python)
    except ImportError as error:
        print(f"  {name} is skipped: {error}")
        return None


def iterative_peer(name: str, scico: str) -> Worker | None:
    """A process for that peer, if it is installed. `scico` is an interpreter that has SCICO."""
    return _worker(name, _ITERATIVE[name][0], scico if name.startswith("SCICO") else sys.executable)


def _entrants(case: Case, scico: str) -> Iterator[tuple[str, Worker, Any, Any]]:
    """Each peer's name and worker, and for each gap its arguments and what `tuning` found."""
    for name, (_, parameters, key) in _ITERATIVE.items():
        if key in case.tuned and (worker := iterative_peer(name, scico)):
            with worker:
                plans = case.tuned[key]
                args = {label: (case.model, parameters(**plans[label]["steps"])) for label in GAPS}
                yield name, worker, args, plans
    if "numpy" in case.tuned:
        with Worker("benchmarks.peers.with_numpy") as worker:
            plans = dict.fromkeys(GAPS, case.tuned["numpy"])
            yield NUMPY, worker, dict.fromkeys(GAPS, (case.data,)), plans


def _follow(case: Case, worker: Worker, args: Any, plan: dict[str, Any], aim: float) -> Curve:
    """Run a peer to a gap. Its set-up, its first step and the objective are off its clock."""
    worker.start(*args)
    worker.time(1)
    curve: Curve = []
    taken, total = 1, 0.0
    for steps, _ in plan["curve"]:
        seconds, x = worker.time(steps - taken)
        taken, total = steps, total + seconds
        curve.append((total, case.gap(x)))
        if curve[-1][1] <= aim:
            break
    return curve
