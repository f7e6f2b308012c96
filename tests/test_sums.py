"""An objective written as a sum, and functions of affine JAX code."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._form.summands import summands
from jaxsplit.operators.affine import linear_and_constant

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(12, 8)), rng.normal(size=12), rng.uniform(1, 2, 8)
D = js.Difference(8)


def robust_fit(weight=0.3, b=b, A=A):
    fit = js.L1() @ (lambda x: A @ x - b)
    return fit + weight * js.L1() @ D + js.SquaredL2() + js.NonNegative()


def robust_problem(b=b, A=A):
    terms = [js.Term(js.L1().shift(b), A), js.Term(js.L1(0.3), D)]
    return js.Problem(js.SquaredL2(), js.NonNegative(), terms)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_sum_and_its_problem_take_the_same_steps(dtype):
    data = {"A": A.astype(dtype), "b": b.astype(dtype)}
    summed, stated = js.solve(robust_fit(**data)), js.solve(robust_problem(**data))
    assert summed.converged and summed.steps == stated.steps and summed.x.dtype == dtype
    assert np.array_equal(summed.x, stated.x)
    assert repr(js.explain(robust_fit())) == repr(js.explain(robust_problem()))


def test_the_answer_and_the_duals_in_the_order_of_the_sum():
    x, residual, steps = cp.Variable(8), cp.Variable(12), cp.Variable(7)
    constraints = [A @ x - b == residual, cp.diff(x) == steps, x >= 0]
    cost = cp.norm1(residual) + 0.3 * cp.norm1(steps) + cp.sum_squares(x) / 2
    least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    solution = js.solve(robust_fit())
    assert_allclose(solution.x, x.value, atol=1e-5)
    assert_allclose(robust_fit()(solution.x), least, rtol=1e-6)
    fit, variation, ridge, sign = solution.y
    assert_allclose(fit, constraints[0].dual_value, atol=1e-4)
    assert_allclose(ridge, x.value, atol=1e-5)
    assert_allclose(A.T @ fit + D.H(variation) + ridge + sign, 0, atol=1e-9)
    assert np.all(sign < 1e-5) and abs(sign @ solution.x) < 1e-5
    assert js.solve(robust_fit(0.31), state=solution.state).converged


@pytest.mark.slow
def test_a_sum_under_transformations_and_along_a_path():
    def size(b):
        return jnp.sum(w * js.solve(robust_fit(b=b), tol=1e-10).x)

    direction = rng.normal(size=12)
    slope = (size(b + 1e-5 * direction) - size(b - 1e-5 * direction)) / 2e-5
    assert_allclose(jax.jit(jax.grad(size))(b) @ direction, slope, rtol=1e-4)
    weights = np.array([1.0, 0.3])
    path = js.solve_path(robust_fit, weights)
    assert [y.shape for y in path.y] == [(2, 12), (2, 7), (2, 8), (2, 8)]
    assert_allclose(path.x, jax.vmap(lambda t: js.solve(robust_fit(t)).x)(weights), atol=1e-4)


@pytest.mark.slow
def test_named_methods_dicts_complex_data_and_opaque_code():
    lasso = js.solve(js.L1(2.0) + js.LeastSquares(A, b), js.FISTA())
    stated = js.solve(js.Problem(js.LeastSquares(A, b), js.L1(2.0)), js.FISTA())
    assert lasso.steps == stated.steps and np.array_equal(lasso.x, stated.x)

    line = js.SquaredL2() @ (lambda p: A @ p["slopes"] + p["level"] - b)
    fit = js.solve(line, x0={"slopes": np.zeros(8), "level": 0.0}).x
    exact = np.linalg.lstsq(np.c_[A, np.ones(12)], b)[0]
    assert_allclose(np.r_[fit["slopes"], fit["level"]], exact, atol=1e-5)

    C = A + 1j * A[::-1]
    ridge = js.SquaredL2() @ (lambda x: C @ jnp.flip(x) - b) + js.SquaredL2() @ js.Identity(8)
    exact = np.linalg.solve(C.conj().T @ C + np.eye(8), C.conj().T @ b)
    assert_allclose(js.solve(ridge).x[::-1], exact, atol=1e-4)


def test_sums_scale_shift_and_compose_as_wholes():
    inner = 2 * (js.L1() @ D + js.Huber() + js.L2() @ (lambda x: x[:3] + 1)).shift(w)
    objective, x = inner @ A[:8] + js.Linear(w), rng.normal(size=8)
    z = A[:8] @ x - w
    expected = 2 * (abs(np.diff(z)).sum() + js.Huber()(z) + np.linalg.norm(z[:3] + 1)) + w @ x
    assert_allclose(objective(x), expected)
    assert_allclose(summands(objective, None).problem.value(x), expected)


X = {"u": rng.normal(size=8), "v": rng.normal(size=(8, 2)), "t": np.float64(0.7)}
AFFINE = {
    "matrix": (lambda p: b - A @ p["u"] / 2 + p["t"], True),
    "columns": (lambda p: b[:, None] * (A @ p["v"] - 1), True),
    "row": (lambda p: -(w * p["u"]) @ A.T + jnp.sin(b), True),
    "inner product": (lambda p: w @ p["u"] - 3 * p["t"], True),
    "slices": (lambda p: p["v"][1:, 0] - p["u"].at[np.array([1, 4])].set(2.0)[:-1], False),
    "operators": (lambda p: {"a": D(jnp.cumsum(p["u"])), "b": jnp.mean(p["v"]) + 1}, False),
    "constant": (lambda p: jnp.asarray(b), False),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_code_is_an_operator_and_a_constant(name):
    fun, is_structured = AFFINE[name]
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), X)
    B, constant = linear_and_constant(fun, like)
    found = jax.tree.map(jnp.add, B(X), constant)
    expected = fun(jax.tree.map(jnp.asarray, X))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, expected)
    assert (B.magnitudes(2) is not None) == is_structured


@pytest.mark.parametrize(
    ("fun", "step"),
    [
        (jnp.abs, "abs"),
        (jax.nn.relu, "max"),
        (lambda x: x * x, "mul"),
        (lambda x: 1 / x, "div"),
        (lambda x: x + jnp.floor(x), "floor"),
        (lambda x: x + (x > 1e9), "gt"),
        (lambda x: jax.lax.stop_gradient(x), "stop_gradient"),
        (lambda x: A @ x - x @ x, "dot_general"),
    ],
)
def test_code_that_is_not_affine_is_refused_by_name(fun, step):
    with pytest.raises(TypeError, match=f"{fun.__name__}.* is not affine: it applies `{step}`"):
        js.solve(js.L1() @ fun, x0=w)


def test_mistakes_in_a_sum():
    with pytest.raises(ValueError, match=r"fixes the shape of x.*`x0=`"):
        js.solve(js.L1() @ (lambda x: x) + js.NonNegative())
    with pytest.raises(ValueError, match=r"operator in the sum does not fit.*\(9,\)"):
        js.solve(js.L1() @ D + js.L1() @ js.Difference(9))
    with pytest.raises(TypeError, match=r"<lambda> on line .* calls NumPy"):
        js.solve(js.L1() @ (lambda x: np.diff(x)), x0=w)
    with pytest.raises(TypeError, match="must be a linear operator"):
        js.L1() @ js.L2()
