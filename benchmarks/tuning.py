"""Find each problem's optimum, and the best steps for PDHG by a search on a grid.

PyProximal, ODL and SCICO all run the same iteration, so the search runs one compiled copy of it.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

import jaxsplit as js
from benchmarks.curves import GAPS, Curve, Run, thinned
from benchmarks.models import Model, Steps
from jaxsplit._core.fusion import materialise
from jaxsplit.problem import backward, prox_g, term_list

# τσ‖K‖², which leaves room for the error of the estimated norm.
_PRODUCT = 0.98
# A run stops after this many updates of an unknown: 30,000 steps on a 256² image.
_WORK = 2e9

# The coordinates of a search, which for PDHG are (τ, γ, *gains).
Point = tuple[float, ...]


def optimum(problem: js.Problem, model: Model) -> dict[str, float]:
    """The objective after a long solve, and the residual that vouches for it."""
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        solution = js.solve(problem, tol=1e-8, max_steps=step_cap(model) // 2)
    value = model.objective(jax.device_get(solution.x))
    return {"value": value, "residual": float(solution.residual)}


def step_cap(model: Model) -> int:
    """The most steps that a run may take."""
    return int(_WORK / max(model.zero.size, 10_000))


def without_f(problem: js.Problem) -> js.Problem:
    """The problem in the form of its `Model`: f becomes the first term, or else g."""
    f, terms = problem.f, term_list(problem)
    if isinstance(f, js.LeastSquares):
        return js.Problem(g=problem.g, terms=[js.Term(f.h, f.A), *terms])
    return js.Problem(g=problem.g if f is None else f, terms=terms)


@jax.jit
def _pdhg(problem: js.Problem, steps: Steps, state: Any, count: int) -> tuple[Any, jax.Array]:
    """Algorithm 2 of Chambolle and Pock (2011), which at γ = 0 is their Algorithm 1."""

    def step(_: int, state: Any) -> Any:
        x, y, tau, sigma = state
        new = materialise(prox_g(problem, x - tau * backward(problem.terms, y, x), tau))
        theta = 1 / jnp.sqrt(1 + 2 * steps.gamma * tau)
        ahead, tau, sigma = materialise(new + theta * (new - x)), tau * theta, sigma / theta
        y = [
            term.h.prox_conjugate(dual + sigma * gain**2 * term.B(ahead), sigma * gain**2)
            for term, dual, gain in zip(problem.terms, y, steps.gains, strict=True)
        ]
        return new, y, tau, sigma

    state = jax.lax.fori_loop(0, count, step, state)
    return state, problem.value(state[0])


def pdhg(problem: js.Problem, model: Model, steps: Steps, least: float) -> Run:
    """PDHG from zero, on a problem without an f whose optimum is `least`."""
    outputs = jax.eval_shape(lambda x: [term.B(x) for term in problem.terms], model.zero)
    duals = [jnp.zeros(output.shape, output.dtype) for output in outputs]
    state = (jnp.asarray(model.zero), duals, jnp.float64(steps.tau), jnp.float64(steps.sigma))

    def advance(count: int) -> float:
        nonlocal state
        state, value = _pdhg(problem, steps, state, count)
        return float(value) / least - 1

    return Run(advance)


def descend(
    run: Callable[[Point], Run],
    best: Point,
    axes: Iterable[int],
    gap: float,
    cap: int,
    is_allowed: Callable[[Point], bool],
    work: Callable[[Point], float] = lambda _: 1,
) -> tuple[Point, Curve]:
    """Halve or double one coordinate at a time, until no neighbour on the grid does better.

    `work` is the cost of one step at a point. Also return the best point's curve.
    """

    def score(point: Point, most_work: float) -> tuple[float, float, Curve]:
        count = run(point).reach(gap, min(cap, most_work / work(point)))
        curve = list(run(point).curve)
        return (math.inf, curve[-1][1], curve) if count is None else (count * work(point), 0, curve)

    moves = [(axis, factor) for axis in axes for factor in (0.5, 2)]
    record, seen = score(best, math.inf), {best}
    while True:
        for move in moves:
            axis, factor = move
            point = (*best[:axis], best[axis] * factor, *best[axis + 1 :])
            if point in seen or not is_allowed(point):
                continue
            seen.add(point)
            if (result := score(point, record[0]))[:2] < record[:2]:
                best, record = point, result
                moves.sort(key=move.__ne__)
                break
        else:
            return best, record[2]


def tune(problem: js.Problem, model: Model, least: float, old: dict[str, Any]) -> dict[str, Any]:
    """The steps and the curve of each variant of PDHG, for each gap.

    The search starts from the steps in `old`, an earlier result, where there are any.
    """
    problem, cap = without_f(problem), step_cap(model)
    squared_norm = functools.cache(lambda gains: model.scaled(gains).squared_norm())

    def steps(point: Point) -> Steps:
        tau, gamma, gains = point[0], point[1], point[2:]
        return Steps(tau, _PRODUCT / (tau * squared_norm(gains)), gains, gamma)

    @functools.cache
    def run(point: Point) -> Run:
        return pdhg(problem, model, steps(point), least)

    def is_allowed(point: Point) -> bool:
        """γ may not exceed the modulus of strong convexity, which is 1 in this suite."""
        return point[1] <= 1

    ones = (1.0,) * len(model.blocks)
    textbook = (math.sqrt(_PRODUCT / squared_norm(ones)), 0.0, *ones)
    # Only the ratios of the gains matter, so the last kind of operator keeps a gain of 1.
    gain_axes = [2 + k for k, b in enumerate(model.blocks) if b.kind != model.blocks[-1].kind]
    variants = {"tuned": (textbook, [0], gain_axes)}
    if model.g.kind == "squared":
        variants["accelerated"] = ((1.0, 0.5, *ones), [1], [0])

    found: dict[str, Any] = {}
    for variant, (point, axes, loose_axes) in variants.items():
        for label, gap in GAPS.items():
            if start := old.get(variant, {}).get(label, {}).get("steps"):
                point = (start["tau"], start["gamma"], *start["gains"])
            # Runs to the tight gap are long, so they vary only what matters most.
            varied = axes + loose_axes * (gap == max(GAPS.values()))
            point, curve = descend(run, point, varied, gap, cap, is_allowed)
            entry = {"steps": steps(point)._asdict(), "curve": thinned(curve)}
            found.setdefault(variant, {})[label] = entry
            print(f"  {variant} PDHG, {label}: {run(point).reach(gap, cap)} steps, {steps(point)}")
    return found
