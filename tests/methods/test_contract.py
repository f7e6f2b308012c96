"""What every method in the list promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.methods import cases
from tests.methods.cases import FORMS, METHODS

each_method = pytest.mark.parametrize("name", METHODS)
# The default method adapts as it goes, and has tests of its own for what follows from that.
each_fixed_method = pytest.mark.parametrize(
    "name", [name for name in METHODS if name != "Adaptive"]
)


def richest(name, dtype=np.float64):
    method, forms = METHODS[name]
    return method, cases.problem(forms[0], dtype)


def test_every_exported_method_is_listed():
    exported = [getattr(js, name) for name in js.__all__]
    classes = {c for c in exported if isinstance(c, type) and issubclass(c, js.Method)}
    assert classes - {js.Method} == {type(method) for method, _ in METHODS.values()}


@pytest.mark.parametrize("form", FORMS)
@each_method
def test_reaches_the_optimum_or_refuses_the_form(name, form):
    method, forms = METHODS[name]
    problem = cases.problem(form)
    if form not in forms:
        with pytest.raises(ValueError, match=f"{name} .*[Uu]se PD3O"):
            js.solve(problem, method)
        return
    solution = cases.iterate(method, problem, 2000)
    cases.assert_optimal(solution, form)

    # The multipliers are the true ones: with them, x is a fixed point of a projected step.
    x, slope = np.asarray(solution.x), np.zeros(cases.N)
    if problem.f is not None:
        slope += cases.A.T @ (cases.A @ x - cases.b)
    matrices = {"data": cases.A, "prior": np.eye(cases.N), "tv": cases.D}
    slope += sum(matrices[key].T @ np.ravel(y) for key, y in solution.y.items())
    np.testing.assert_allclose(np.maximum(x - slope, 0 if problem.g else -np.inf), x, atol=1e-4)


@pytest.mark.parametrize("name", ["DualForwardBackward", "PrimalDualForwardBackward"])
def test_solve_converges_with_its_defaults(name):
    method, (form, *_) = METHODS[name]
    solution = js.solve(cases.problem(form, A=cases.A), method)
    assert solution.converged
    cases.assert_optimal(solution, form)


@each_method
def test_steps_keep_float32_and_the_layout_of_the_state(name):
    method, problem = richest(name, np.float32)
    first = jax.eval_shape(method.init, problem)
    second = jax.eval_shape(method.step, problem, first)
    assert jax.tree.flatten(second) == jax.tree.flatten(first)
    floats = {a.dtype for a in jax.tree.leaves(first) if jnp.issubdtype(a.dtype, jnp.floating)}
    assert floats == {np.dtype(np.float32)}


@each_fixed_method
def test_complex_steps_under_strict_promotion(name):
    method, problem = richest(name)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state = jax.eval_shape(
            lambda x: method.step(problem, method.init(problem, x)), 1j * cases.prior
        )
    assert state.x.dtype == complex


@each_fixed_method
def test_resuming_keeps_the_whole_state(name):
    method, problem = richest(name)
    state = cases.iterate(method, problem, 3)
    resumed = method._resume(problem, state)
    for got, expected in zip(*map(jax.tree.leaves, (resumed, state)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-12, atol=1e-14)


def test_solve_goes_on_from_a_state():
    method, problem = richest("PDHG")
    half = cases.iterate(method, problem, 10)
    both = js.solve(problem, method, state=half, tol=0, max_steps=10)
    np.testing.assert_allclose(both.x, cases.iterate(method, problem, 20).x, rtol=1e-12)


@each_fixed_method
def test_stays_at_a_solution_found_by_another_method(name):
    method, problem = richest(name)
    found = cases.iterate(js.PDFP(), problem, 2000)
    state = method.step(problem, method._resume(problem, found))
    np.testing.assert_allclose(state.x, found.x, atol=1e-9)


@each_method
def test_complex_pytree(name):
    method, forms = METHODS[name]
    target = {"u": np.array([3 + 4j, 0.1j]), "v": np.array([[-2.0]])}
    parts = {"terms": [js.Term(js.L1())]} if "identity" in forms else {"g": js.L1()}
    x = cases.iterate(method, js.Problem(js.SquaredL2().shift(target), **parts), 500).x
    np.testing.assert_allclose(x["u"], [2.4 + 3.2j, 0], atol=1e-4)
    np.testing.assert_allclose(x["v"], [[-1.0]], atol=1e-4)


@each_fixed_method
def test_zero_operator_and_zero_curvature(name):
    method, forms = METHODS[name]
    terms = [js.Term(js.L1(), 0.0 * js.Identity())] if "full" in forms else []
    problem = js.Problem(js.SquaredL2(0.0), js.SquaredL2().shift([1.0, -2.0]), terms)
    np.testing.assert_allclose(cases.iterate(method, problem, 100).x, [1.0, -2.0], atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda step: js.DualForwardBackward(step, inner_steps=2),
        lambda step: js.PrimalDualForwardBackward(step, weights=[0.3, 0.7]),
        lambda step: js.ADMM(step, 0.5),
    ],
)
def test_derivative_with_respect_to_a_step_size(build):
    problem = js.Problem(js.SquaredL2().shift(cases.b[:8]), terms=cases.problem("full").terms)

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        method = build(step)
        state = method.init(problem)
        state = jax.lax.fori_loop(0, 4, lambda _, state: method.step(problem, state), state)
        return jnp.sum(state.x**2)

    difference = (loss(0.1 + 1e-6)[0] - loss(0.1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(loss(0.1)[1], difference, rtol=1e-6)
