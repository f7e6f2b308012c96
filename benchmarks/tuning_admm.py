"""Find the best penalties for SCICO's ADMM, by a search on a grid that runs SCICO itself."""

import functools
from typing import Any

from benchmarks.curves import GAPS, Run, thinned
from benchmarks.models import Model, Penalties, Steps
from benchmarks.tuning import Point, descend
from benchmarks.worker import Worker

# Beside its steps of conjugate gradients, a step applies the operators about this often.
_OTHER_PRODUCTS = 2
_FIRST_INNER, _MOST_STEPS = 4, 20_000


def _like_pdhg(model: Model, steps: Steps) -> list[float]:
    """The penalties of the linearised ADMM that these steps of PDHG amount to."""
    pairs = zip(model.blocks, steps.gains, strict=True)
    rhos = [steps.sigma * gain**2 for block, gain in pairs if block.h.kind != "squared"]
    return rhos if model.g.kind in ("squared", "zero") else [*rhos, 0.1 / steps.tau]


def tune(worker: Worker, model: Model, known: dict[str, Any]) -> dict[str, Any]:
    """The penalties and the curve for each gap. `known` holds the optimum and PDHG's best steps.

    A point of the search is the count of conjugate gradient steps, a common factor, and the ρᵢ.
    """
    least = known["optimum"]["value"]

    def penalties(point: Point) -> Penalties:
        return Penalties([point[1] * rho for rho in point[2:]], point[0])

    @functools.lru_cache(1)  # The worker holds one run at a time.
    def run(point: Point) -> Run:
        worker.start(model, penalties(point))
        return Run(lambda count: model.objective(worker.time(count)[1]) / least - 1)

    def work(point: Point) -> float:
        return point[0] + _OTHER_PRODUCTS

    def is_allowed(point: Point) -> bool:
        return model.is_circulant or point[0] >= 1

    rhos = _like_pdhg(model, Steps(**known["tuned"][max(GAPS, key=GAPS.__getitem__)]["steps"]))
    point: Point = (0 if model.is_circulant else _FIRST_INNER, 1.0, *rhos)
    # Runs to the tight gap are long, so they vary only the common factor.
    loose_axes = [*range(2, len(point))] * (len(rhos) > 1) + [0] * (not model.is_circulant)
    found = {}
    for label, gap in GAPS.items():
        axes = [1, *loose_axes * (gap == max(GAPS.values()))]
        point, best = descend(run, point, axes, gap, _MOST_STEPS, is_allowed, work)
        found[label] = {"steps": penalties(point)._asdict(), "curve": thinned(best)}
        print(f"  ADMM, {label}: {best[-1][0]} steps, {penalties(point)}", flush=True)
    return found
