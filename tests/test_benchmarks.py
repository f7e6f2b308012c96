"""The peers must be given the same problems as jaxsplit."""

import functools

import numpy as np
import pytest

from benchmarks import inputs, models, problems
from benchmarks.curves import Run, cost_to, thinned
from benchmarks.tuning import descend


@pytest.mark.parametrize("name", inputs.TITLES)
def test_a_model_is_its_problem(name):
    data = getattr(inputs, name)(400 if name in ("fused_lasso", "trend") else 16)
    model, problem = getattr(models, name)(data), getattr(problems, name)(data)
    rng = np.random.default_rng(0)
    x = model.zero + rng.random(model.zero.shape)
    scaled = model.scaled([1 if block.kind == "gradient" else 0.3 for block in model.blocks])
    assert model.objective(x) == pytest.approx(float(problem.value(x)), rel=1e-12)
    assert scaled.objective(x) == pytest.approx(model.objective(x), rel=1e-12)
    for block in scaled.blocks:
        forward, adjoint = block.maps(x.shape)
        y = rng.standard_normal(forward(x).shape)
        assert np.vdot(y, forward(x)) == pytest.approx(np.vdot(adjoint(y), x), rel=1e-10)


def test_thinning_keeps_the_steps_to_each_gap():
    run = Run(lambda _: np.exp(-run.steps / 30))
    assert run.reach(1e-6, cap=100) is None
    assert run.reach(1e-6, cap=1000) == 420
    kept = thinned(run.curve)
    assert len(kept) < len(run.curve)
    assert (cost_to(kept, 1e-4), cost_to(kept, 1e-6)) == (280, 420)


def test_the_search_finds_the_least_work_among_the_allowed_points():
    @functools.cache
    def run(point):
        inner, rho = point
        steps = 100 * (1 + 8 / inner) * (rho / 4 + 4 / rho)
        made = Run(lambda _: 1e-4 ** (made.steps / steps))
        return made

    def search(is_allowed):
        return descend(run, (1, 1), [0, 1], 1e-4, 10**5, is_allowed, lambda point: point[0] + 2)

    best, curve = search(lambda _: True)
    assert best == (4, 4)
    assert cost_to(curve, 1e-4) == pytest.approx(600, abs=10)
    assert search(lambda point: point[1] <= 2)[0] == (4, 2)
