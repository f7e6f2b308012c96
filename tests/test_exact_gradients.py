"""Default gradients of piecewise linear-quadratic problems, against those of the exact active set.

Each family draws a problem that depends on two numbers: one moves its data, and one its weight or
its matrix. It is also written as a quadratic programme, whose first unknowns are x. Clarabel finds
the active set of that, and NumPy solves on it. JAXSPLIT_DRAWS sets the draws of each family.
"""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsplit as js

DRAWS = int(os.environ.get("JAXSPLIT_DRAWS", 8))
KINK = 1e-5


def features(rng, rows, columns, shared):
    X = rng.normal(size=(rows, columns)) + shared * rng.normal(size=(rows, 1))
    return X * 10 ** rng.uniform(-0.5, 0.5, columns)


def regression(rng, rows, columns, shared):
    X = features(rng, rows, columns, shared)
    y = X[:, :4] @ rng.normal(size=4) + rng.normal(size=rows)
    return X, y, rng.normal(size=rows), abs(X.T @ y).max() * 10 ** rng.uniform(-2.5, -0.3)


def with_epigraph(P, q, B, weight):
    """½xᵀPx + qᵀx + weight·‖Bx‖₁, with an unknown above each |Bx|."""
    unit = np.eye(len(B))
    P, q = scipy.linalg.block_diag(P, 0 * unit), np.r_[q, np.full(len(B), weight)]
    return P, q, np.block([[B, -unit], [-B, -unit]]), np.zeros(2 * len(B)), 0


class Lasso:
    def __init__(self, *shape):
        self.shape = shape

    def draw(self, rng):
        return regression(rng, *self.shape)

    def problem(self, t, X, y, dy, w):
        return js.Problem(js.LeastSquares(X, y + t[0] * dy), js.L1(w * (1 + t[1])))

    def programme(self, t, X, y, dy, w):
        return with_epigraph(X.T @ X, -X.T @ (y + t[0] * dy), np.eye(X.shape[1]), w * (1 + t[1]))


class NonNegativeFit:
    def draw(self, rng):
        return *regression(rng, 30, 20, 2.0)[:3], rng.normal(size=(30, 20))

    def problem(self, t, X, y, dy, dX):
        return js.Problem(js.LeastSquares(X + t[1] * dX, y + t[0] * dy), js.NonNegative())

    def programme(self, t, X, y, dy, dX):
        X = X + t[1] * dX
        return X.T @ X, -X.T @ (y + t[0] * dy), -np.eye(20), np.zeros(20), 0


class Svm:
    def draw(self, rng):
        X, y, _, _ = regression(rng, 40, 8, 1.0)
        return X, np.sign(y), rng.normal(size=X.shape), 10 ** rng.uniform(-2, 1)

    def problem(self, t, X, labels, dX, w):
        return js.Problem(
            js.SquaredL2(w * (1 + t[1])), terms=[js.Term(js.Hinge(labels), X + t[0] * dX)]
        )

    def programme(self, t, X, labels, dX, w):
        margins, unit = labels[:, None] * (X + t[0] * dX), np.eye(40)
        P = np.diag(np.r_[np.full(8, w * (1 + t[1])), np.zeros(40)])
        G = np.block([[-margins, -unit], [0 * margins, -unit]])
        return P, np.r_[np.zeros(8), np.ones(40)], G, np.repeat([-1.0, 0.0], 40), 0


class TotalVariation:
    def draw(self, rng):
        signal = np.repeat(rng.normal(size=6), 10) + 0.3 * rng.normal(size=60)
        return signal, rng.normal(size=60), 10 ** rng.uniform(-1.5, 0.5)

    def problem(self, t, b, db, w):
        kinks = js.Term(js.L1(w * (1 + t[1])), js.Difference(60))
        return js.Problem(js.SquaredL2().shift(b + t[0] * db), terms=[kinks])

    def programme(self, t, b, db, w):
        return with_epigraph(
            np.eye(60), -b - t[0] * db, np.diff(np.eye(60), axis=0), w * (1 + t[1])
        )


class Qp:
    def draw(self, rng):
        L, G, inside = rng.normal(size=(12, 12)), rng.normal(size=(23, 12)), rng.normal(size=12)
        h = G @ inside + np.r_[np.zeros(3), rng.random(20)]
        return L @ L.T / 12 + 0.1 * np.eye(12), *rng.normal(size=(2, 12)), G, h, rng.normal(size=23)

    def problem(self, t, P, q, dq, G, h, dh):
        h = h + t[1] * dh
        terms = [js.Term(js.Equals(h[:3]), G[:3]), js.Term(js.Box(None, h[3:]), G[3:])]
        return js.Problem(js.Quadratic(P, q + t[0] * dq), terms=terms)

    def programme(self, t, P, q, dq, G, h, dh):
        return P, q + t[0] * dq, G, h + t[1] * dh, 3


class RedundantLp:
    """Its last three equations are combinations of the first six, up to their rounding."""

    def __init__(self, unknowns):
        self.n = unknowns

    def draw(self, rng):
        A, mix = rng.normal(size=(6, self.n)), np.r_[np.eye(6), rng.normal(size=(3, 6))]
        cost = A.T @ rng.normal(size=6) + rng.random(self.n)
        return cost, mix @ A, mix @ A @ rng.random(self.n), *rng.normal(size=(2, 6)) @ mix.T

    def problem(self, t, cost, A, b, first, second):
        equations = js.Term(js.Equals(b + t[0] * first + t[1] * second), A)
        return js.Problem(js.Linear(cost), js.NonNegative(), [equations])

    def programme(self, t, cost, A, b, first, second):
        h = np.r_[(b + t[0] * first + t[1] * second)[:6], np.zeros(self.n)]
        return np.zeros((self.n, self.n)), cost, np.r_[A[:6], -np.eye(self.n)], h, 6


FAMILIES = {
    "wide lasso": Lasso(20, 60, 0.0),
    "correlated lasso": Lasso(40, 25, 5.0),
    "non-negative fit": NonNegativeFit(),
    "SVM": Svm(),
    "total variation": TotalVariation(),
    "QP": Qp(),
    "LP with redundant rows": RedundantLp(16),
    "wide LP with redundant rows": RedundantLp(50),
}


def on_active_set(active, P, q, G, h, equations):
    """The minimiser on this set, and whether it is that of the programme."""
    C, count = G[active], active.sum()
    both = np.linalg.lstsq(
        np.block([[P, C.T], [C, np.zeros((count, count))]]), np.r_[-q, h[active]]
    )[0]
    x, duals = both[: len(q)], both[len(q) :]
    is_stationary = np.linalg.norm(P @ x + q + C.T @ duals) < 1e-9 * np.linalg.norm(q)
    return x, is_stationary and (duals[equations:] > 0).all() and (G @ x < h)[~active].all()


def exact_jacobian(programme):
    """The derivative of the unknowns in the two numbers, or None if a kink is near."""
    P, q, G, h, equations = programme(np.zeros(2))
    x = cp.Variable(len(q))
    rows = G[equations:] @ x <= h[equations:]
    held = [G[:equations] @ x == h[:equations]] if equations else []
    cost = cp.quad_form(x, cp.psd_wrap((P + P.T) / 2)) / 2 + q @ x
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(cost), [rows, *held]).solve(solver="CLARABEL", **tight)
    active = np.r_[np.ones(equations, bool), rows.dual_value > (h - G @ x.value)[equations:]]
    ends = [on_active_set(active, *programme(t)) for t in KINK * np.r_[np.eye(2), -np.eye(2)]]
    points, proofs = map(np.array, zip(*ends, strict=True))
    return (points[:2] - points[2:]) / (2 * KINK) if proofs.all() else None


def quick_or_slow(name, dtype):
    is_quick = (name, dtype) == ("wide lasso", "float32")
    return pytest.param(name, dtype, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [quick_or_slow(n, dtype) for n in FAMILIES for dtype in ("float32", "float64")],
)
def test_a_default_gradient_is_that_of_the_exact_active_set(name, dtype):
    family, compared = FAMILIES[name], 0

    @jax.jit
    def gradient(data, direction):
        def score(t):
            solution = js.solve(family.problem(t, *data))
            return solution.x @ direction[: len(solution.x)], solution

        return jax.grad(score, has_aux=True)(jnp.zeros(2, dtype))

    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        data = [np.asarray(a, dtype) for a in family.draw(rng)]
        direction = rng.normal(size=60).astype(dtype)
        with jax.enable_x64(dtype == "float64"):
            found, solution = jax.device_get(gradient(data, direction))
        assert solution.converged, seed
        wide = [a.astype(float) for a in data]
        jacobian = exact_jacobian(lambda t, wide=wide: family.programme(t, *wide))
        if jacobian is not None:
            exact = jacobian[:, : len(solution.x)] @ direction[: len(solution.x)]
            assert np.linalg.norm(found - exact) <= 1e-3 * np.linalg.norm(exact) + 1e-6, seed
            compared += 1
    assert compared >= 0.8 * DRAWS


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_small_ridge_on_wide_data_does_not_magnify_the_rounding_of_float32(mode, x64):
    rng = np.random.default_rng(0)
    X, dX = np.float32(30 * rng.normal(size=(2, 15, 200)))
    (y, dy), v = np.float32(rng.normal(size=(2, 15))), np.float32(rng.normal(size=200))

    def fitted(t):
        loss = js.LeastSquares(X + t[0] * dX, y + t[1] * dy)
        return v @ js.solve(js.Problem(loss, js.SquaredL2(1 + t[2]))).x

    def closed_form(t):
        A = X + t[0] * dX
        return v @ A.T @ jnp.linalg.solve(A @ A.T + (1 + t[2]) * np.eye(15), y + t[1] * dy)

    with jax.enable_x64(x64):
        found = jax.jit(mode(fitted))(np.zeros(3, np.float32))
    np.testing.assert_allclose(found, jax.grad(closed_form)(np.zeros(3)), rtol=1e-4)


def transport(marginals):
    sums = np.r_[np.kron(np.eye(10), np.ones(10)), np.kron(np.ones(10), np.eye(10))]
    return sums, lambda rng: np.r_[marginals(rng), marginals(rng)]


def flow_between_few_nodes():
    """Each of 20 nodes has arcs to five others. Most carry nothing, so the vertex is degenerate."""
    arcs = np.hstack([np.eye(20) - np.roll(np.eye(20), k, 0) for k in (1, 3, 7, 12, 18)])

    def supplies(rng):
        few = rng.normal(size=4)
        return rng.permutation(np.r_[few - few.mean(), np.zeros(16)])

    return arcs, supplies


NETWORKS = {
    "transport": transport(lambda rng: rng.dirichlet(np.ones(10))),
    "assignment": transport(lambda rng: np.full(10, 0.1)),
    "flow": flow_between_few_nodes(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_the_gradient_of_a_networks_cost_is_its_flow_though_rounding_unbalances_it(name):
    A, right_side = NETWORKS[name]

    def value(cost, b):
        problem = js.Problem(js.Linear(cost), js.NonNegative(), [js.Term(js.Equals(b), A)])
        return cost @ js.solve(problem).x

    gradient = jax.jit(jax.grad(value))
    for seed in range(200):
        rng = np.random.default_rng(seed)
        cost, b = np.float32(rng.random(100) + 0.1), right_side(rng)
        with jax.enable_x64(False):
            found = jax.device_get(gradient(cost, b))
        best = scipy.optimize.linprog(cost, A_eq=A[1:], b_eq=b[1:])
        np.testing.assert_allclose(found, best.x, atol=1e-5, err_msg=f"seed {seed}")
