"""The layer under JAX's transformations, its duals, its structure and its refusals."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.cvxpy import CvxpyLayer, linear_atoms
from tests.layer.models import control
from tests.layer.reference import clarabel, slopes

rng = np.random.default_rng(0)
A, b = rng.normal(size=(7, 4)), rng.normal(size=7)


def fit():
    """A problem that is not DPP: its parameters multiply each other, and divide."""
    x = cp.Variable(4, bounds=[-0.3, None])
    M, y, scale = cp.Parameter((7, 4)), cp.Parameter(7), cp.Parameter(pos=True)
    cost = cp.sum_squares(scale * (M @ x) - y) + cp.norm1(x) / cp.sqrt(1 + scale) + 2
    constraints = [cp.sum(x) == scale / 2, x[0] <= cp.max(y) / 10]
    return cp.Problem(cp.Minimize(cost), constraints), [M, y, scale], [x]


FIT, VALUES = fit(), (A, b, 1.3)
LAYER = CvxpyLayer(*FIT)


def test_values_duals_and_a_warm_start():
    problem, parameters, variables = FIT
    assert not problem.is_dpp()
    solution = LAYER.solve(*VALUES)
    assert_allclose(solution.x, clarabel(problem, parameters, VALUES, variables), atol=1e-5)
    assert_allclose(solution.objective, problem.value, rtol=1e-6)
    assert_allclose(solution.y, [c.dual_value for c in problem.constraints], atol=1e-4)
    again = LAYER.solve(A, b + 1e-3, 1.3, state=solution.state)
    assert again.converged and again.steps < solution.steps


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_modes_of_derivative_under_jit_and_vmap(dtype):
    problem, parameters, variables = FIT
    directions = [rng.normal(size=np.shape(value)) for value in VALUES]
    (expected,) = slopes(problem, parameters, VALUES, variables, directions, 1e-4)
    with jax.enable_x64(dtype is np.float64):
        values, tangents = (tuple(jnp.asarray(a, dtype) for a in v) for v in (VALUES, directions))
        _, (forward,) = jax.jit(lambda *a: jax.jvp(LAYER, a, tangents))(*values)
        (reverse,) = jax.jit(jax.jacrev(LAYER, (0, 1, 2)))(*values)  # It maps over cotangents.
    assert forward.dtype == dtype
    assert_allclose(forward, expected, atol=1e-3)
    pairs = zip(reverse, directions, strict=True)
    assert_allclose(sum(np.tensordot(J, d, np.ndim(d)) for J, d in pairs), expected, atol=1e-3)


@pytest.mark.slow
def test_a_batch_with_members_that_have_no_answer():
    ys, scales = np.stack([b, 2 * b, -10 - b**2, b]), np.array([1.3, 0.4, 1.0, -0.5])
    with pytest.warns(js.ConvergenceWarning, match=r"\[2, 3\] ended \['INFEASIBLE', 'NONFINITE'\]"):
        solution = LAYER.solve(A, ys, scales)
    for i in (0, 1):
        (expected,) = clarabel(FIT[0], FIT[1], (A, ys[i], scales[i]), FIT[2])
        assert_allclose(solution.x[0][i], expected, atol=1e-5)
        assert_allclose(solution.y[0][i], FIT[0].constraints[0].dual_value, atol=1e-4)
    assert np.isnan(solution.x[0][2:]).all() and solution.objective[2] == np.inf
    again = LAYER.solve(A, ys[:2], scales[:2], state=jax.tree.map(lambda a: a[:2], solution.state))
    assert np.all(again.steps < solution.steps[:2])


def every_constraint():
    """A projection on each kind of set, in which all of them are active."""
    x = [cp.Variable((3, 2)) for _ in range(15)]
    S, H = cp.Variable((2, 2)), cp.Variable((2, 2), hermitian=True)
    z, alpha = cp.Variable(3, complex=True), np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
    constraints = [
        *(2 * x[0][0] == 1, -3 * x[0][1] >= 6, x[0][1] <= 5, cp.sum(x[0], axis=0) <= -4),
        *(cp.Zero(x[1][0] + x[1][1] - 3), cp.NonNeg(x[1][2] - x[1][0] - 5)),
        *(cp.SOC(x[2][0] - 3, x[2][1:]), cp.SOC(x[3][:, 0] - 3, x[3][:, 1:], axis=1)),
        cp.RSOC(x[4][0] - 2, x[4][1] - 2, x[4][2:]),
        cp.ExpCone(x[5][0], x[5][1] + 1, x[5][2] - 2),
        cp.PowCone3D(x[6][0], x[6][1], x[6][2] + 5, [0.3, 0.6]),
        cp.PowConeND(x[7], x[8][0] + 5, alpha),
        *(cp.norm(x[9], axis=0) <= [0.2, 0.3], cp.norm1(x[10]) <= 1, cp.sigma_max(x[11]) <= 0.5),
        *(cp.sum_squares(x[12]) <= 0.3, cp.norm_inf(x[13], axis=1) <= x[8][:, 1] - 3),
        *(cp.norm(x[14][:, 0]) <= x[14][0, 1] - 2, cp.abs(x[14][1:, 1] - 3) <= 1),
        *(S >> np.diag([3, -5]), H << np.array([[-3, 1j], [-1j, 4]])),
        *(z[0] + 1j * z[1] == 2 - 1j, cp.abs(z[2] - 3j) <= 1),
    ]
    variables = [*x, S, H, z]
    cost = sum(cp.sum_squares(v - 0.5 * rng.normal(size=v.shape)) for v in variables)
    return cp.Problem(cp.Maximize(-cost), constraints), variables


@pytest.mark.slow
def test_duals_have_cvxpy_s_signs_and_shapes():
    problem, variables = every_constraint()
    first = problem.constraints[0]
    solution = CvxpyLayer(problem, [], [*variables, *first.dual_variables], tol=1e-8).solve()
    expected = clarabel(problem, variables=variables)
    for ours, theirs in zip(solution.x, [*expected, first.dual_value], strict=True):
        assert_allclose(ours, theirs, atol=1e-4)
    for constraint, y in zip(problem.constraints, solution.y, strict=True):
        parts = y if isinstance(y, list) else [y]
        for ours, theirs in zip(parts, constraint.dual_variables, strict=True):
            assert ours.shape == theirs.shape
            assert_allclose(
                ours.ravel(), np.ravel(theirs.value), atol=1e-3, err_msg=str(constraint)
            )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes_of_variables():
    attributes = [
        *({name: True} for name in ("nonneg", "nonpos", "symmetric", "diag", "PSD", "NSD")),
        *({name: True} for name in ("complex", "imag", "hermitian")),
        {"bounds": [-0.2, np.where(np.eye(3), np.inf, 0.1)]},
        {"sparsity": ([0, 2], [1, 1])},
    ]
    variables = [cp.Variable((3, 3), **each) for each in attributes]
    target = A[:3, :3] + 1j * A[3:6, :3]
    problem = cp.Problem(cp.Minimize(sum(cp.sum_squares(v - target) for v in variables)))
    solution = CvxpyLayer(problem, [], variables).solve()
    assert_allclose(solution.x, clarabel(problem, variables=variables), atol=1e-4)
    assert_allclose(solution.objective, problem.value, rtol=1e-6)


@pytest.mark.slow
def test_parameters_in_places_that_cvxpy_s_own_rules_forbid(monkeypatch):
    monkeypatch.setattr(linear_atoms, "_TOO_MANY_TERMS", 10)
    x, v, u = cp.Variable(7), cp.Variable(7), cp.Variable(7)
    F, P = cp.Parameter((7, 7)), cp.Parameter((4, 4), PSD=True)
    delta, limit = cp.Parameter(nonneg=True), cp.Parameter(2)
    smoothed = partial_optimize(
        cp.Problem(cp.Minimize(2 * delta * cp.norm1(v) + cp.sum_squares(x - v))), [v], [x]
    )
    rest = cp.sum(cp.huber(F @ (F.T @ x) - b, delta)) + delta * cp.quad_form(x[3:] - 1, P)
    constraints = [cp.quad_form(x[:4], P) <= delta / 50, A.T[:2] @ x <= limit, u == x]
    ours, theirs = (
        cp.Problem(cp.Minimize(rest + term), constraints)
        for term in (smoothed, cp.sum(cp.huber(u, delta)))
    )
    parameters = [F, P, delta, limit]
    values = rng.normal(size=(7, 7)) / 2, A[:3].T @ A[:3], 0.4, np.array([np.inf, -1.0])
    layer = CvxpyLayer(ours, parameters, [x], tol=1e-9)
    directions = rng.normal(size=(7, 7)), A[:3].T @ np.diag(b[:3]) @ A[:3], 0.3, np.ones(2)
    found, slope = jax.jvp(layer, values, directions)
    values = (*values[:3], np.array([1e3, -1.0]))
    assert_allclose(found, clarabel(theirs, parameters, values, [x]), atol=1e-4)
    assert_allclose(slope, slopes(theirs, parameters, values, [x], directions, 1e-3), atol=5e-3)


def roles(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    layer = CvxpyLayer(problem, problem.parameters(), [])
    explained = layer.explain(*(np.ones(p.shape) for p in problem.parameters()))
    return sorted(part.split(", ")[1] for part, _ in explained.roles)


def test_norms_stay_proxes_and_differences_stay_stencils():
    U, V, mask = cp.Variable((9, 8)), cp.Variable((9, 8)), cp.Parameter((9, 8))
    assert roles(cp.tv(U), [U[::2] == 1]) == ["Box", "L21 of Gradient"]
    masked = cp.multiply(mask, U) == mask
    assert roles(cp.tv(U), [masked]) == ["Equals of Diagonal", "L21 of Gradient"]
    assert roles(cp.tv(U, V) + cp.sum_squares(U - 1)) == ["L21 of Gradient", "SquaredL2"]
    both = sum(cp.sum(cp.abs(cp.diff(U, axis=axis))) for axis in (0, 1))
    assert roles(both + cp.normNuc(U)) == ["L1 of Gradient", "Nuclear"]


@pytest.mark.slow
def test_stencils_with_weights_offsets_and_several_variables():
    U, V, t = cp.Variable((5, 4)), cp.Variable((5, 4)), cp.Variable(6)
    noise, weights = rng.normal(size=(3, 5, 4)), rng.uniform(0.5, 1, (4, 4))
    cost = 0.3 * cp.tv(U, V - noise[2]) + cp.sum(cp.multiply(weights, cp.pos(U[:-1] - U[1:] + 0.2)))
    cost += cp.tv(t) / 4 + cp.sum_squares(t - b[:6])
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(cp.stack([U, V]) - noise[:2])))
    layer = CvxpyLayer(problem, [], [U, V, t], tol=1e-8)
    assert repr(layer.explain()).count("of Gradient") == 3
    solution = layer.solve()
    for ours, theirs in zip(solution.x, clarabel(problem, variables=[U, V, t]), strict=True):
        assert_allclose(ours, theirs, atol=1e-4)
    assert_allclose(solution.objective, problem.value, rtol=1e-6)


def test_the_program_does_not_grow_with_a_loop_over_parameters():
    def operations(horizon):
        x, gain, rate = cp.Variable(horizon), cp.Parameter(horizon), cp.Parameter(pos=True)
        steps = [x[t] == rate * (cp.exp(gain[t]) * x[t - 1] / rate**2) for t in range(1, horizon)]
        layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), steps), [gain, rate], [x])
        values = [jnp.linspace(-1, 1, horizon), jnp.array(2.0)]
        trajectory = np.cumprod(np.r_[1, np.exp(values[0][1:]) / 2])
        assert_allclose(layer._objective(values)[0].parts[0].A(trajectory), 0, atol=1e-12)
        return len(jax.make_jaxpr(layer._stated)(values).eqns)

    assert operations(5) == operations(40)


def test_sparse_constants_stay_sparse():
    x, S = (
        cp.Variable(100_000),
        scipy.sparse.eye_array(100_000) + scipy.sparse.eye_array(100_000, k=9),
    )
    cost = cp.quad_form(x, S.T @ S, assume_PSD=True) + cp.norm1(cp.Constant(S).T @ x - 1)
    assert roles(cost) == ["L1 of Matrix", "Quadratic"]


def test_a_loop_becomes_one_term():
    problem, _ = control(rng)
    expected = ["Box", "Equals of Matrix", "Quadratic of Selection", "SquaredL2"]
    assert roles(problem.objective.expr, problem.constraints) == expected
    x, gain = cp.Variable(30), cp.Parameter(nonneg=True)
    cones = [cp.norm(gain * (gain * x[:k])) <= x[k] for k in range(10, 30)]
    assert roles(cp.sum(x), cones) == ["Linear", "SecondOrderCone of Matrix"]


@pytest.mark.parametrize(
    "constraints",
    [lambda x, c: [x >= c, x <= 1], lambda x, c: [c <= 1], lambda x, c: [x == c, 2 * x <= 2]],
)
def test_constraints_that_the_solver_never_sees_can_be_infeasible(constraints):
    x, c = cp.Variable(2), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - c)), constraints(x, c)), [c], [x])
    assert_allclose(layer(1.0)[0], 1)
    with pytest.warns(js.ConvergenceWarning, match="INFEASIBLE"):
        assert np.isnan(layer(1.001)[0]).all()
    assert_allclose(layer(1 + 1e-15)[0], 1)


x, c, P = cp.Variable(2, name="x"), cp.Parameter(2, name="c"), cp.Parameter((2, 2), "P", PSD=True)


def layer_of(cost, constraints=(), parameters=(c,), variables=(x,), **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return CvxpyLayer(problem, parameters, variables, **options)


NEAR = cp.sum_squares(x - c)
MISTAKES = {
    "whole is integer or boolean": lambda: layer_of(
        NEAR, [x == cp.Variable(2, "whole", integer=True)]
    ),
    "no FiniteSet constraint": lambda: layer_of(NEAR, [cp.FiniteSet(x, [0, 1])]),
    r"not convex.*because of `1.0 <= .*\(x": lambda: layer_of(NEAR, [cp.norm(x) >= 1]),
    "Declare the signs": lambda: layer_of(c @ cp.abs(x)),
    "parameter c, which is not in `parameters`": lambda: layer_of(NEAR, parameters=[]),
    "listed twice": lambda: layer_of(NEAR, parameters=[c, c]),
    "must be a list of `cvxpy.Variable`": lambda: layer_of(NEAR, variables=x),
    "variable other is not in": lambda: layer_of(NEAR, variables=[cp.Variable(name="other")]),
    "cannot evaluate dotsort": lambda: layer_of(NEAR + cp.dotsort(c, [1, 2])),
    "no `gp=True`": lambda: layer_of(NEAR, gp=True),
    "no option max_step": lambda: layer_of(NEAR, max_step=5),
    r"takes 1 values.*\(c\), but got 0": lambda: layer_of(NEAR)(),
    r"c must have shape \(2,\).*has shape \(3,\)": lambda: layer_of(NEAR)(np.ones(3)),
    "c is complex": lambda: layer_of(NEAR)(np.ones(2) * 1j),
    "batches must have one size": lambda: LAYER(np.stack([A] * 2), b, np.ones(3)),
    "declared `pos`": lambda: LAYER(A, b, -1.0),
    "P is declared `PSD`": lambda: layer_of(cp.quad_form(x, P), parameters=[P])([[1, 2], [2, 1]]),
    "would fix the parameters": lambda: layer_of(cp.perspective(NEAR, cp.Variable(nonneg=True))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises((TypeError, ValueError, NotImplementedError, cp.DCPError), match=message):
        MISTAKES[message]()


def test_options_of_other_solvers_only_warn():
    with pytest.warns(UserWarning, match=r"ignores \['eps', 'solver'\]"):
        layer_of(NEAR, solver="SCS", solver_args={"eps": 1e-8, "tol": 1e-7})
