"""The routes that only an accelerator takes, run on whatever device there is."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._form import prepare
from jaxsplit._plan.choose import Request, default_plan
from jaxsplit.functions._isotonic import split_blocks

RANDOM, LINE = np.random.default_rng(0), np.linspace(0, 1, 2000)
NOISE = RANDOM.normal(size=2000)
VECTORS = {
    "noise": NOISE,
    "a noisy rise": 100 + 5 * LINE + NOISE,
    "rising": np.exp(30 * LINE),
    "falling": -LINE,
    "level": np.full(2000, 0.1),
    "steps": RANDOM.integers(3, size=2000) + np.floor(9 * LINE),
    "outliers": np.r_[-1e15, (LINE + NOISE / 10)[2:], 1e15],
    "one that pools half": np.where(np.arange(2000) == 500, 200, LINE),
}


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("name", VECTORS)
def test_splitting_blocks_is_isotonic_regression(name, dtype, tol):
    x = dtype(VECTORS[name])
    means, block = jax.jit(split_blocks)(x)
    assert_allclose(means[block], scipy.optimize.isotonic_regression(x).x, rtol=tol, atol=tol)


def plan_on_a_card(monkeypatch, capability, problem):
    problem, _, like = prepare.inspect(problem, None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(compute_capability=capability)])
    return default_plan(problem, like, Request())


@pytest.mark.parametrize(("capability", "stages"), [("9.0", 1), ("8.9", 2)])
def test_a_card_factorises_at_once_only_if_its_float64_is_fast(monkeypatch, capability, stages):
    lasso = js.Problem(js.LeastSquares(np.ones((1200, 1000)), np.ones(1200)), js.L1())
    assert len(plan_on_a_card(monkeypatch, capability, lasso).stages) == stages


def test_a_card_does_not_eliminate_bands_row_by_row(monkeypatch):
    kinks = js.Term(js.L1(), js.Difference(10_000, order=2))
    plan = plan_on_a_card(monkeypatch, "9.0", js.Problem(js.SquaredL2(), terms=[kinks]))
    assert plan.stages[-1].solver.system == "sparse"
