"""Problems that meet the edge of a domain, a flat stretch of a loss, or an exact tie.

A warning fails a test, so each also checks that a right answer comes without a false alarm.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.cvxpy import CvxpyLayer

pytestmark = pytest.mark.filterwarnings("error::jaxsplit.ConvergenceWarning")


def test_the_least_ellipse_around_a_sheared_polygon_is_its_sheared_circle():
    A, b, points = cp.Variable((2, 2), PSD=True), cp.Variable((1, 2)), cp.Parameter((12, 2))
    inside = cp.norm(points @ A + np.ones((12, 1)) @ b, 2, axis=1) <= 1
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.log_det(A)), [inside]), [points], [A])
    angles = np.arange(12) * np.pi / 6
    polygon = np.c_[np.cos(angles), np.sin(angles)] * np.resize([1, 0.7], 12)[:, None]
    for unit in (1e-6, 1.0, 1e6):
        shear = unit * np.array([[3.0, 1.0], [0.0, 0.5]])
        (found,) = layer(np.float32((polygon + np.array([2, -1])) @ shear))
        assert_allclose(found, np.linalg.inv(scipy.linalg.sqrtm(shear.T @ shear)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, js.Adaptive()], ids=["default", "Adaptive"])
def test_the_weight_of_a_log_determinant_under_a_constraint_is_immaterial(method):
    cost = np.array([[2.0, 1.0], [1.0, 3.0]])
    solve = jax.jit(lambda w: js.solve(js.NegativeLogDet(w) + js.HalfSpace(cost, 2.0), method))
    for weight in (1e-15, 1.0, 1e15):
        solution = solve(weight)
        assert solution.converged
        assert_allclose(solution.x, np.linalg.inv(cost), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, js.Adaptive()], ids=["default", "Adaptive"])
def test_flows_share_their_links_fairly_in_any_units(method):
    # One flow crosses both links, and so gets a third of each.
    routes = np.float32([[1, 1, 0], [1, 0, 1]])

    @jax.jit
    def share(weight, capacity):
        return js.solve(js.LogBarrier(weight) + js.Box(None, capacity) @ routes, method)

    for weight, capacity in np.float32([(1, 1e-9), (1, 1), (1, 1e9), (1e-8, 1e7), (1e8, 1e7)]):
        solution = share(weight, capacity)
        assert solution.converged and solution.x.dtype == np.float32
        assert_allclose(solution.x, capacity * np.array([1, 2, 2]) / 3, rtol=1e-3)


@pytest.mark.slow
def test_a_distant_bound_does_not_hide_the_analytic_centre_of_a_triangle():
    normals = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])

    @jax.jit
    def centre(offsets):
        return js.solve(js.LogBarrier().shift(offsets) @ normals + js.Box(-1e20, 1e20))

    for corner, side in [(0.0, 3.0), (5.0, 3.0), (0.0, 3e8), (5e8, 3e8)]:
        solution = centre(np.array([corner, corner, -2 * corner - side]))
        assert solution.converged
        assert_allclose(solution.x, corner + side / 3, rtol=1e-6)


def test_a_squared_hinge_with_samples_beyond_the_margin_converges_beside_a_norm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 6))
    labels = np.sign(X[:, 0] + 0.3 * rng.normal(size=40))
    solution = js.solve(js.SquaredHinge(labels) @ X + js.L2(1.0))

    def objective(x):
        return np.sum(np.maximum(1 - labels * (X @ x), 0) ** 2) + np.linalg.norm(x)

    best = scipy.optimize.minimize(objective, np.ones(6)).x
    assert solution.converged
    assert_allclose(solution.x, best, atol=1e-4)


@pytest.mark.slow
def test_an_entropy_beside_a_redundant_bound_has_a_gradient_where_it_underflows():
    rng = np.random.default_rng(0)
    A, b = rng.uniform(10, 100, (30, 12)), -10 * rng.random(30)

    def total(b):
        return js.solve(js.LeastSquares(A, b) + js.NegativeEntropy() + js.NonNegative()).x.sum()

    # Each entry of x is about exp(Aᵀb), which is below 1e-1000.
    assert_allclose(jax.grad(total)(b), 0, atol=1e-12)


@pytest.mark.slow
def test_entropic_transport_has_its_plan_as_gradient_though_rounding_unbalances_it():
    sums = np.r_[np.kron(np.eye(6), np.ones(7)), np.kron(np.ones(6), np.eye(7))]

    def value(cost, marginals):
        objective = js.Linear(cost) + js.NegativeEntropy(0.1) + js.Equals(marginals) @ sums
        x = js.solve(objective).x
        return cost @ x + 0.1 * x @ jnp.log(x)

    gradient = jax.jit(jax.grad(value))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cost, (a, b) = rng.random((6, 7)), (rng.dirichlet(np.full(n, 3)) for n in (6, 7))
        plan = np.exp(-cost / 0.1)
        for _ in range(2000):
            plan *= (a / plan.sum(1))[:, None]
            plan *= b / plan.sum(0)
        with jax.enable_x64(False):
            found = jax.device_get(gradient(np.float32(cost.ravel()), np.float32(np.r_[a, b])))
        assert_allclose(found, plan.ravel(), atol=1e-5, err_msg=f"seed {seed}")


@pytest.mark.slow
def test_polishing_goes_on_until_a_barely_active_bound_holds():
    @jax.jit
    def fit(A, counts, C):
        return js.solve(js.PoissonLoss(counts) @ A + js.L1() + js.Box(None, 0.2) @ C).x

    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(40, 12)) + 0.7 * rng.normal(size=(40, 1))
        A = np.float32(A * 10 ** rng.uniform(0, 3, 12))
        counts, C = np.float32(rng.poisson(2, 40)), np.float32(rng.normal(size=(5, 12)))
        unbounded = np.abs(C @ fit(A, counts, 0 * C)).max()
        C *= np.float32(0.2 * (1 + 10 ** rng.uniform(-4, -1)) / unbounded)
        assert np.max(C @ fit(A, counts, C)) < 0.2 + 1e-6, f"seed {seed}"


def test_the_derivative_of_a_nuclear_prox_survives_a_singular_value_far_above_its_level():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (4, 3))
    y = U[:, :3] @ np.diag([1e12, 5e11, 2]) @ V.T
    jacobian = jax.jacfwd(lambda y: js.Nuclear().prox_conjugate(y, 1.0))(y).reshape(12, 12)
    # The projection follows only a turn of the last left singular vector, and that by 1/2.
    assert_allclose(np.linalg.eigvalsh(jacobian), [0] * 11 + [0.5], atol=1e-3)
    assert np.linalg.eigvalsh(jacobian)[0] > -1e-12


def test_the_derivative_of_a_sorted_prox_takes_one_side_of_a_tie():
    prox = js.SortedL1([3.0, 2.0, 1.0]).prox
    jacobian = jax.jacfwd(prox)(np.array([-1.0, 5.0, 2.0]), 1.0)
    assert_allclose(jacobian, np.diag([0, 1, 0]), atol=1e-15)
