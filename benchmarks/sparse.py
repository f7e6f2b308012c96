"""Sparse programmes and second-order cones beside Clarabel and PIQP, warm and in float64.

python -m benchmarks.sparse [programmes] [landing] [growth] [--folder FOLDER]

The folder holds programmes min ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, such as those of Maros
and Mészáros. Each is an .npz file with `q`, `lower`, `upper`, the optimum `best`, and for P and A
the entries `P_values` and their rows and columns `P_places`. The peers' times include their set-up.
"""

import argparse
import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import jax
import numpy as np
import piqp
import scipy.sparse as sp

import jaxsplit as js
from benchmarks import ratios
from benchmarks.memory import peak_megabytes
from benchmarks.ratios import race

# The relative error in the objective, and in a row, within which a programme counts as solved.
SOLVED = 1e-3
Run = Callable[[], Any]


class Programme(NamedTuple):
    P: Any
    q: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray

    def is_solved_by(self, x: Any, best: float) -> bool:
        x = np.asarray(x)
        z, value = self.A @ x, x @ (self.P @ x / 2 + self.q)
        excess = abs(z - z.clip(self.lower, self.upper)) / (1 + abs(self.A) @ abs(x))
        return max(abs(value - best) / max(abs(best), 1), excess.max()) <= SOLVED


def read(path: Path) -> tuple[Programme, float]:
    file = np.load(path)
    n = len(file["q"])
    P, A = (
        sp.csr_array((file[f"{name}_values"], tuple(file[f"{name}_places"])), (rows, n))
        for name, rows in (("P", n), ("A", len(file["lower"])))
    )
    return Programme(P, file["q"], A, file["lower"], file["upper"]), float(file["best"])


def ours(p: Programme) -> Run:
    problem = js.Problem(js.Quadratic(p.P, p.q), terms=[js.Term(js.Box(p.lower, p.upper), p.A)])
    return functools.partial(jax.jit(lambda problem: js.solve(problem).x), problem)


def by_clarabel(p: Programme) -> Run:
    equal = p.lower == p.upper
    above, below = np.isfinite(p.upper) & ~equal, np.isfinite(p.lower) & ~equal
    A = sp.csc_matrix(sp.vstack([p.A[equal], p.A[above], -p.A[below]]))
    b = np.r_[p.upper[equal], p.upper[above], -p.lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(b) - equal.sum())]
    P, settings = sp.csc_matrix(sp.triu(p.P)), clarabel.DefaultSettings()
    settings.verbose = False
    return lambda: np.array(clarabel.DefaultSolver(P, p.q, A, b, cones, settings).solve().x)


def by_piqp(p: Programme) -> Run:
    equal = p.lower == p.upper
    others = ~equal & (np.isfinite(p.lower) | np.isfinite(p.upper))
    P, A, G = map(sp.csc_matrix, (p.P, p.A[equal], p.A[others]))

    def run() -> np.ndarray:
        solver = piqp.SparseSolver()
        solver.setup(P, p.q, A, p.upper[equal], G, p.lower[others], p.upper[others])
        solver.solve()
        return np.array(solver.result.x)

    return run


CONTESTANTS = {"jaxsplit": ours, "Clarabel": by_clarabel, "PIQP": by_piqp}


def programmes(args: argparse.Namespace) -> float:
    if args.folder is None:
        sys.exit("The programmes need --folder.")
    times, solved = [], []
    for path in sorted(args.folder.glob("*.npz")):
        programme, best = read(path)
        runs = [make(programme) for make in CONTESTANTS.values()]
        solved.append([programme.is_solved_by(run(), best) for run in runs])
        times.append(race(1, *runs))
        cells = (
            f"{1e3 * t:7.0f} ms{' ' if ok else '*'}"
            for t, ok in zip(times[-1], solved[-1], strict=True)
        )
        print(f"{path.stem:10}", *cells, flush=True)
        jax.clear_caches()
    medians = np.median(times, axis=0)
    for name, median, count in zip(CONTESTANTS, medians, np.sum(solved, axis=0), strict=True):
        print(f"{name}: median {1e3 * median:.0f} ms, {count} of {len(times)} solved (* is not)")
    return medians[0] / medians[1]


def landing(args: argparse.Namespace) -> float:
    """A rocket's descent in 20 steps, with limits on its thrust, its tilt and its glide slope."""
    drift, push = np.eye(6) + 0.2 * np.eye(6, k=3), np.kron([[0.02], [0.2]], np.eye(3))
    hover, start = np.array([0, 0, 9.81]), np.array([10.0, 5, 20, -2, 1, -3])
    costs = np.repeat([1, 0.5], 3)
    like = {"x": np.zeros((21, 6)), "u": np.zeros((20, 3))}
    tilt, slope = (np.array([[0, 1, 0], [0, 0, 1], [k, 0, 0]]) for k in (0.5, 2))

    def motion(x: Any, u: Any) -> Any:
        return x[1:] - x[:-1] @ drift.T - u @ push.T

    def of(fun: Callable[[Any, Any], Any]) -> js.Operator:
        return js.linear_operator(lambda z: fun(z["x"], z["u"]), like=like)

    cone = js.SecondOrderCone(axis=1)
    problem = js.Problem(
        js.SquaredL2(costs) @ js.Component("x", like)
        + js.SquaredL2(0.1).shift(hover) @ js.Component("u", like),
        js.SeparableSum({"x": None, "u": js.L2Ball(15.0, axis=1)}),
        [
            js.Term(js.Equals(-push @ hover), of(motion)),
            js.Term(js.Equals(start), of(lambda x, u: x[0])),
            js.Term(cone, of(lambda x, u: u @ tilt)),
            js.Term(cone.shift(np.array([-1.0, 0, 0])), of(lambda x, u: x[1:, :3] @ slope)),
        ],
    )
    x, u = cp.Variable((21, 6)), cp.Variable((20, 3))
    model = cp.Problem(
        cp.Minimize(
            cp.sum_squares(x @ np.diag(costs**0.5)) / 2
            + cp.sum_squares(u - np.tile(hover, (20, 1))) / 20
        ),
        [
            motion(x, u) == np.tile(-push @ hover, (20, 1)),
            x[0] == start,
            cp.norm(u, axis=1) <= 15,
            cp.norm(u[:, :2], axis=1) <= u[:, 2] / 2,
            cp.norm(x[1:, :2], axis=1) <= 2 * x[1:, 2] + 1,
        ],
    )
    theirs = []
    for _ in range(5):
        model.solve(solver="CLARABEL")
        theirs.append(model.solver_stats.solve_time)
    runs = [
        functools.partial(jax.jit(js.solve), problem, method) for method in (None, js.Adaptive())
    ]
    np.testing.assert_allclose(runs[0]().x["u"], u.value, atol=1e-2)
    default, adaptive = race(5, *runs)
    for name, seconds in {
        "jaxsplit": default,
        "Adaptive": adaptive,
        "Clarabel": min(theirs),
    }.items():
        print(f"{name}: {1e3 * seconds:.1f} ms")
    return default / min(theirs)


def membrane(side: int) -> Programme:
    """A loaded membrane on a square grid, below a ceiling."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    n = side**2
    load = np.random.default_rng(0).normal(1, 1, n) / n
    return Programme(
        sp.kronsum(line, line),
        -load,
        sp.eye_array(n, format="csr"),
        np.full(n, -np.inf),
        np.full(n, 0.03),
    )


def growth(args: argparse.Namespace) -> float:
    """Each run has a process of its own, whose peak memory counts from after the imports."""
    factors = {}
    for name in ("jaxsplit", "Clarabel"):
        command = [sys.executable, "-m", __spec__.name, "--alone", name]
        small, large = (
            np.array(subprocess.check_output([*command, str(side)]).split(), float)
            for side in (100, 316)
        )
        print(name, "; then ".join(f"{t:.2f} s and {size:.0f} MB" for t, size in (small, large)))
        factors[name] = large / small
    return max(factors["jaxsplit"] / factors["Clarabel"])


def alone(name: str, side: str) -> None:
    before = peak_megabytes()
    run = CONTESTANTS[name](membrane(int(side)))
    seconds = race(2, run)[0]
    print(seconds, peak_megabytes() - before)


TARGETS = {"programmes": (programmes, 1.5), "landing": (landing, 1), "growth": (growth, 1)}


def main() -> int:
    """Print each ratio to Clarabel, and fail if one misses its target."""
    parser = ratios.parser(__doc__, TARGETS)
    parser.add_argument("--folder", type=Path, help="the programmes")
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.alone:
        alone(*args.alone)
        return 0
    return ratios.judge(TARGETS, args)


if __name__ == "__main__":
    raise SystemExit(main())
