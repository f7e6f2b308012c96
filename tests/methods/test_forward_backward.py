"""The paper's four algorithms: weights, inner loops and the reference problem."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import ct
from jaxsplit.ct.paper import scan as paper_scan
from jaxsplit.methods.primal_dual import subproblem_gap
from tests.methods import cases
from tests.methods.cases import D_SQUARED, A, D, L, N, b, prior

each_family = pytest.mark.parametrize(
    "family", [js.DualForwardBackward, js.PrimalDualForwardBackward]
)


@each_family
@pytest.mark.parametrize(
    "options",
    [
        {"weights": (0.1, 0.9)},
        {"inner_steps": 4},
        {"weights": {"prior": 0.7, "tv": 0.3}, "inner_tol": 1e-8},
    ],
    ids=["weights", "inner_steps", "weights and inner_tol"],
)
def test_reaches_the_optimum(family, options):
    cases.assert_optimal(cases.iterate(family(**options), cases.problem("full"), 2000), "full")


def test_a_solved_inner_loop_allows_twice_the_lam():
    method = js.DualForwardBackward(lam=1.9 / (1 + D_SQUARED), inner_tol=1e-10)
    cases.assert_optimal(cases.iterate(method, cases.problem("full"), 2000), "full")


def subproblem(u, gamma):
    x = cp.Variable(N, nonneg=True)
    objective = (
        cp.sum_squares(x - u) / (2 * gamma) + 0.2 * cp.norm1(x - prior) + 0.3 * cp.norm1(D @ x)
    )
    return x, objective, cases.minimise(objective)


@each_family
def test_inner_tol_makes_a_step_the_exact_proximal_gradient_step(family):
    state = cases.iterate(family(gamma=1 / L, inner_tol=1e-13), cases.problem("full"), 1)
    exact, _, _ = subproblem(A.T @ b / L, 1 / L)
    np.testing.assert_allclose(state.x, exact.value, atol=1e-6)


@each_family
def test_inner_steps_cap_a_loop_with_a_tolerance(family):
    problem = cases.problem("full")
    capped, fixed = family(inner_steps=3, inner_tol=1e-13), family(inner_steps=3)
    np.testing.assert_allclose(
        cases.iterate(capped, problem, 1).x, cases.iterate(fixed, problem, 1).x, atol=1e-14
    )


def test_the_gap_bounds_the_distance_from_the_least_value():
    rng = np.random.default_rng(1)
    problem, u = cases.problem("full"), rng.standard_normal(N)
    x, objective, least = subproblem(u, 0.5)
    gap = jax.jit(subproblem_gap)
    for _ in range(5):
        x.value = rng.random(N)
        y = [rng.standard_normal(N), rng.standard_normal((1, N))]
        assert gap(problem, u, 0.5, x.value, y, [0.3, 0.7])[0] >= objective.value - least


def test_the_gap_copes_with_a_constraint_among_the_terms():
    problem = js.Problem(
        js.SquaredL2().shift([1.0, 3.0]), terms=[js.Term(js.Equals([1.0]), [[1.0, 1.0]])]
    )
    solution = cases.iterate(js.PrimalDualForwardBackward(inner_tol=1e-8), problem, 300)
    np.testing.assert_allclose(solution.x, [-0.5, 1.5], atol=1e-5)


@pytest.mark.parametrize(
    ("method", "steps", "snr"),
    [
        (js.DualForwardBackward(1.9 / 1667.2331, 0.9 / 16), 2679, 38.823),
        (js.PrimalDualForwardBackward(1.9 / 1667.2331, 1.0, 0.9 / 16), 5063, 38.773),
    ],
    ids=["4.2", "4.4"],
)
@pytest.mark.slow
def test_reference_problem(data_file, method, steps, snr):
    with np.load(data_file("prior_image_ct.npz")) as data:
        sinogram = data["clean_sinogram"] + 0.01 * data["unit_noise"]
        phantom, image = data["phantom"], data["prior"]
    problem = ct.piccs(paper_scan.projector(), sinogram, image, 0.4, 0.5)
    # Thousands of large steps repay an optimising compiler.
    solve = jax.jit(
        lambda problem: js.solve(problem, method, stop="change", tol=1e-6),
        compiler_options={"xla_backend_optimization_level": 3},
    )
    solution = solve(problem)
    assert int(solution.steps) == pytest.approx(steps, rel=0.02)
    assert float(ct.snr(phantom, solution.x)) == pytest.approx(snr, abs=0.01)
