"""The driver: stopping, status, dtypes, warm starts, history and progress."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsplit as js
from jaxsplit import ct
from jaxsplit._core import program

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 8))
B = A @ np.repeat([0.0, 2.0], 4) + 0.1 * rng.normal(size=12)


def fused(b=B, weight=0.5, matrix=A):
    terms = {"tv": js.Term(js.L1(weight), js.Gradient((8,)))}
    return js.Problem(js.LeastSquares(matrix, b), js.NonNegative(), terms)


def solve_unconverged(problem, status, *args, **options):
    with pytest.warns(js.ConvergenceWarning, match=status.name) as caught:
        solution = js.solve(problem, *args, **options)
    assert caught[0].filename == __file__
    assert solution.status == status
    assert not solution.converged
    return solution


def test_duals_have_the_structure_of_the_terms_and_meet_the_optimality_conditions():
    solution = js.solve(fused(), tol=1e-10)
    slope = A.T @ (A @ solution.x - B) + js.Gradient((8,)).H(solution.y["tv"])
    assert list(solution.y) == ["tv"]
    np.testing.assert_allclose(np.minimum(solution.x, slope), 0, atol=1e-7)
    assert np.abs(solution.y["tv"]).max() <= 0.5


@pytest.mark.slow
def test_zero_data_converge_at_once():
    solution = js.solve(fused(np.zeros(12)), js.Adaptive())
    assert (solution.status, solution.steps, solution.residual) == (js.Status.CONVERGED, 0, 0)
    polished = js.solve(fused(np.zeros(12)))
    assert polished.converged and polished.steps < 10 and not polished.x.any()


@pytest.mark.parametrize(
    "problem",
    [
        js.Problem(js.SquaredL2()),
        js.Problem(js.LeastSquares(A, B), terms=[js.Term(js.L1(1e3))]),
        js.Problem(terms=[js.Term(js.L1(), A)]),
    ],
)
def test_a_solution_at_zero_is_reached_from_elsewhere(problem):
    np.testing.assert_allclose(js.solve(problem, x0=np.ones(8)).x, 0, atol=1e-7)


def test_a_perfect_fit_converges():
    truth = np.arange(8.0)
    np.testing.assert_allclose(
        js.solve(js.Problem(js.LeastSquares(A, A @ truth))).x, truth, atol=1e-6
    )


def test_a_zero_operator_does_no_harm():
    problem = js.Problem(js.SquaredL2().shift(B), terms=[js.Term(js.L1(), np.zeros((3, 12)))])
    np.testing.assert_allclose(js.solve(problem).x, B, atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data_end_the_solve_at_once(bad):
    assert solve_unconverged(fused(np.r_[bad, B[1:]]), js.Status.NONFINITE).steps == 0


@pytest.mark.parametrize("lipschitz", [None, 1.0])
def test_a_nan_gradient_ends_the_solve(lipschitz):
    problem = js.Problem(js.Smooth(lambda x: jnp.sum(jnp.sqrt(x - 5)), lipschitz))
    assert solve_unconverged(problem, js.Status.NONFINITE, x0=np.zeros(3)).steps == 0


def test_a_lipschitz_constant_that_is_too_low_is_never_converged():
    problem = js.Problem(js.Smooth(lambda x: 50 * jnp.sum((x - 1) ** 2), lipschitz=1.0))
    solve_unconverged(problem, js.Status.NONFINITE, js.FISTA(), x0=np.zeros(3))
    np.testing.assert_allclose(js.solve(problem, x0=np.zeros(3)).x, 1)


def test_a_traced_negative_weight_is_never_converged():
    status = jax.jit(lambda w: js.solve(fused(weight=w)).status)(-1.0)
    assert status == js.Status.NONFINITE


def test_x_resting_at_a_bound_does_not_stop_the_solve():
    # x stays at 0 until the dual has grown to 100.
    problem = js.Problem(js.Linear([100.0]), js.NonNegative(), [js.Term(js.Equals([1.0]))])
    solution = js.solve(problem, js.CondatVu(1.0, 0.5))
    assert solution.steps > 100
    np.testing.assert_allclose(solution.x, 1, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("overlap", [-1.0, -0.01, 0.01])
@pytest.mark.slow
def test_constraints_that_cannot_all_hold_are_told_from_those_that_just_can(overlap, dtype):
    total = js.Term(js.Equals(dtype([8 - 8 * overlap])), np.ones((1, 8)))
    problem = js.Problem(js.LeastSquares(A, dtype(B)), js.Box(0, 1), [total])
    if overlap > 0:
        assert js.solve(problem).converged
    else:
        solve_unconverged(problem, js.Status.INFEASIBLE)


@pytest.mark.slow
def test_constraints_alone():
    def balls(distance):
        return js.Problem(terms=[js.Term(js.L2Ball().shift([x, 3.0])) for x in (0.0, distance)])

    x = js.solve(balls(1.9)).x
    assert max(np.hypot(x[0], x[1] - 3), np.hypot(x[0] - 1.9, x[1] - 3)) < 1 + 1e-5
    solve_unconverged(balls(2.1), js.Status.INFEASIBLE)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_an_unbounded_objective_is_named(dtype):
    def program(cost):
        terms = [js.Term(js.L1(), js.Gradient((3,)))]
        return js.Problem(js.Linear(dtype(cost)), js.NonNegative().shift(1.0), terms)

    solve_unconverged(program([1, 1, -3]), js.Status.UNBOUNDED)
    np.testing.assert_allclose(js.solve(program([1, 1, -0.5])).x, 1, atol=1e-3)


def test_float32_data_stay_float32():
    solution = js.solve(fused(np.float32(B), np.float64(0.5)))
    floats = {a.dtype for a in jax.tree.leaves(solution) if a.dtype.kind == "f"}
    assert floats == {np.dtype(np.float32)}
    np.testing.assert_allclose(solution.x, js.solve(fused()).x, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, ">i2"])
def test_integer_data_give_the_answer_of_floats(dtype):
    counts = np.arange(12) * 20
    np.testing.assert_array_equal(
        js.solve(fused(counts.astype(dtype))).x, js.solve(fused(counts.astype(float))).x
    )


@pytest.mark.slow
def test_strict_promotion_settings_change_nothing():
    def total(weight):
        f = js.LeastSquares(np.eye(2), np.array([3j, 4.0]))
        return jnp.abs(js.solve(js.Problem(f, terms=[js.Term(js.L1(weight))])).x).sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.value_and_grad(total)(1.0) == pytest.approx((5, -2), abs=1e-4)


def test_new_numbers_need_no_new_compilation(caplog):
    def variant(shift, tol):
        smooth = js.Smooth(lambda x: jnp.sum((x - shift) ** 2), 2.0)
        scale = js.linear_operator(lambda x: shift * x, like=shift)
        return js.solve(js.Problem(smooth, terms=[js.Term(js.L1(tol), scale)]), tol=tol).x

    variant(np.ones(3), 1e-6)
    with jax.log_compiles():
        x = variant(np.full(3, 2.0), 1e-7)
    assert "_solve" not in caplog.text
    np.testing.assert_allclose(x, 2, atol=1e-5)


def test_a_changed_global_is_seen():
    settings = {"target": 1.0}

    def loss(x):
        return jnp.sum((x - settings["target"]) ** 2)

    for target in (1.0, 2.0):
        settings["target"] = target
        np.testing.assert_allclose(js.solve(js.Problem(js.Smooth(loss, 2.0)), x0=0.0).x, target)


def test_solve_can_be_jitted_with_the_problem_as_an_argument():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(js.solve, 1))
    for weight, limit in ((0.5, 1000), (2.0, 1013)):
        solution = solve(fused(weight=weight), tol=1e-6, max_steps=limit)
        np.testing.assert_allclose(solution.x, js.solve(fused(weight=weight)).x, atol=1e-9)


@pytest.mark.slow
def test_each_member_of_a_batch_gets_what_it_would_get_alone():
    data = np.stack([B, np.zeros(12), np.full(12, np.nan), 100 * B])
    batch = jax.vmap(lambda b: js.solve(fused(b), max_steps=1001))(data)
    assert batch.status.tolist() == [0, 0, js.Status.NONFINITE, 0]
    for i in (0, 1, 3):
        alone = js.solve(fused(data[i]))
        assert batch.steps[i] == alone.steps
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-9)
    assert "3 CONVERGED, 1 NONFINITE" in repr(batch)


@pytest.mark.parametrize("steps", [0, 1, 7, 45])
@pytest.mark.slow
def test_tol_zero_takes_exactly_the_steps_that_the_method_takes_by_hand(steps):
    method, problem = js.Adaptive(), fused()
    state, step = method.init(problem), jax.jit(method.step)
    for _ in range(steps):
        state = step(problem, state)
    solution = js.solve(problem, tol=0, max_steps=steps)
    assert (solution.steps, solution.status) == (steps, js.Status.MAX_STEPS)
    np.testing.assert_allclose(solution.x, state.x, atol=1e-12)


@pytest.mark.parametrize(("method", "steps"), [(None, 4), (js.Adaptive(), 40)])
@pytest.mark.slow
def test_running_out_of_steps_warns_and_can_be_resumed(method, steps):
    first = solve_unconverged(fused(), js.Status.MAX_STEPS, method, max_steps=steps)
    rest, whole = js.solve(fused(), state=first.state), js.solve(fused(), method)
    assert first.steps + rest.steps == whole.steps
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-12)
    assert js.solve(fused(), state=whole.state).steps == 0


@pytest.mark.parametrize("change", [{"weight": 0.51}, {"b": 1.01 * B}, {"matrix": 50 * A}])
def test_a_state_serves_a_changed_problem(change):
    warm = js.solve(fused(**change), state=js.solve(fused()).state, tol=1e-9)
    np.testing.assert_allclose(warm.x, js.solve(fused(**change), tol=1e-9).x, atol=1e-6)


@pytest.mark.parametrize(("method", "every"), [(None, 1), (js.Adaptive(), 6)])
def test_a_history_records_without_changing_the_result(method, every):
    solution = js.solve(fused(), method, history=js.History(lambda x: {"x": x}, every))
    plain, records = js.solve(fused(), method), solution.history
    assert solution.steps == plain.steps
    np.testing.assert_allclose(solution.x, plain.x, atol=1e-12)
    np.testing.assert_array_equal(records.steps, np.arange(0, plain.steps + 1, every))
    np.testing.assert_allclose(records.objective, jax.vmap(fused().value)(records.values["x"]))
    assert records.residual[-1] < 1e-4 < records.residual[0]


@pytest.mark.slow
def test_progress_is_reported_under_jit(capsys):
    seen = []
    listen = lambda steps, residual: seen.append(steps)  # noqa: E731
    steps = jax.jit(lambda: js.solve(fused(), js.Adaptive(), progress=listen).steps)()
    js.solve(fused(), js.Adaptive(), progress=True)
    jax.effects_barrier()
    assert sorted(set(seen)) == list(range(0, steps + 1, 20))
    assert re.search(rf"100%.*step {steps},", capsys.readouterr().err)


@pytest.mark.parametrize("method", [None, js.Adaptive(), js.PD3O()])
def test_an_f_with_no_lipschitz_constant_is_solved(method):
    def loss(x):
        return jnp.sum(jnp.exp(x) - np.array([1.0, 5.0, 400.0]) * x) + jnp.sum(jnp.diff(x) ** 4)

    expected = scipy.optimize.minimize(loss, np.ones(3), jac=jax.grad(loss), tol=1e-12).x
    for start in (-30.0, 12.0):
        solution = js.solve(js.Problem(js.Smooth(loss)), method, x0=np.full(3, start))
        np.testing.assert_allclose(solution.x, expected, atol=1e-4)


def test_backtracking_finds_curvature_that_the_start_does_not_show():
    f = js.Smooth(lambda x: jnp.sum(jnp.sqrt(1 + (x - np.array([300.0, 302.0])) ** 2)))
    problem = js.Problem(f, terms=[js.Term(js.L1(5.0), js.Gradient((2,)))])
    np.testing.assert_allclose(js.solve(problem).x, 301, atol=1e-3)


@pytest.mark.parametrize("method", [js.FISTA(), js.PD3O()], ids=["FISTA", "PD3O"])
def test_backtracking_sees_steps_that_jump_between_flat_regions(method):
    def loss(x):
        return jnp.sum(jnp.sqrt(1 + (5 * (A @ x - B)) ** 2))

    solve = jax.jit(lambda x0: js.solve(js.Problem(js.Smooth(loss)), method, x0=x0))
    expected = scipy.optimize.minimize(loss, np.zeros(8), jac=jax.jit(jax.grad(loss))).fun
    for start in np.random.default_rng(1).normal(size=(4, 8)) * [[1], [3], [10], [30]]:
        solution = solve(start)
        assert solution.converged
        assert loss(solution.x) == pytest.approx(expected, rel=1e-6)


def test_a_path_matches_separate_solves():
    weights = np.array([3.0, 1.0, np.nan, 0.3])
    with pytest.warns(js.ConvergenceWarning, match=r"positions \[2\]"):
        path = js.solve_path(lambda w: fused(weight=w), weights, tol=1e-9)
    for i in (0, 1, 3):
        np.testing.assert_allclose(
            path.x[i], js.solve(fused(weight=weights[i]), tol=1e-9).x, atol=1e-6
        )
    np.testing.assert_array_equal(path.state.x, path.x[-1])


@pytest.mark.slow
def test_paths_trace_no_derivative_to_tell_that_they_are_one_program(monkeypatch):
    def path(factor):
        return js.solve_path(lambda w: fused(weight=factor * w), np.array([3.0, 1.0, 0.5])).x

    monkeypatch.setattr(program, "_derivative", lambda _: pytest.fail("A derivative was traced."))
    np.testing.assert_allclose(path(2.0)[2], path(1 / 3)[0], atol=1e-4)


def test_problems_and_solutions_print_briefly():
    assert repr(fused()).count("\n") == 4
    assert "terms['tv'] = Term(L1(weight=0.5), Gradient(" in repr(fused())
    assert "status: CONVERGED" in repr(js.solve(fused()))


def test_float32_converges_where_rounding_is_all_that_is_left():
    scanner = ct.ParallelBeam((16, 16), np.linspace(0, np.pi, 6, endpoint=False), 24)
    truth = np.float32(ct.shepp_logan(16))
    solution = js.solve(ct.piccs(scanner, scanner(truth), truth, 0.4, 0.01), max_steps=2000)
    np.testing.assert_allclose(solution.x, truth, atol=1e-4)
