"""Many terms, many leaves and tall data are rewritten, and the user sees none of it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._core import tree
from jaxsplit._core.flat import Shape, flat
from jaxsplit._form import prepare
from jaxsplit._form.condensing import leaves, terms
from jaxsplit._form.cones import conic_pieces
from jaxsplit._linear import tall
from jaxsplit._linear.assembly import Assembly
from jaxsplit._plan.choose import Request
from jaxsplit._plan.condensing import condense
from jaxsplit.functions._many import Each
from jaxsplit.problem import backward, forward, term_list
from jaxsplit.solution import State
from tests.functions.cases import CASES, split

RANDOM = np.random.default_rng(0)
normal = RANDOM.standard_normal
PARTS = {f"w{i}": normal((2, 1 + i % 2)) for i in range(18)}
BANDS = sp.csr_array(np.eye(4) + np.eye(4, k=1))


@pytest.fixture(autouse=True)
def same_draws_in_any_order():
    RANDOM.bit_generator.state = np.random.default_rng(1).bit_generator.state


def part(key):
    return js.Component(key, PARTS)


def terms_of(term):
    return js.Problem(js.SquaredL2().shift(normal(4)), terms=[term() for _ in range(9)])


PROBLEMS = {
    "norms of matrices": lambda: terms_of(
        lambda: js.Term(js.L2().shift(normal(3)), normal((3, 4)))
    ),
    "distances": lambda: terms_of(lambda: js.Term(js.L1(RANDOM.random()).shift(normal(4)))),
    "one stencil": lambda: terms_of(lambda: js.Term(js.L1().shift(normal(3)), js.Difference(4))),
    "sparse": lambda: terms_of(lambda: js.Term(js.Huber(0.5), RANDOM.random() * BANDS)),
    "sums": lambda: terms_of(
        lambda: js.Term(js.LInf(), js.Diagonal(normal(2)) @ js.Selection(RANDOM.choice(4, 2), 4))
    ),
    "smooth": lambda: js.Problem(sum(js.Logistic([1, -1]) @ normal((2, 4)) for _ in range(9))),
    "leaves": lambda: js.Problem(js.Huber(0.3).shift(PARTS), js.L1(jax.tree.map(abs, PARTS))),
    "mixed leaves": lambda: js.Problem(
        js.Smooth(lambda x: jnp.sum(jnp.cosh(x["w0"] - x["w2"]))),
        js.SeparableSum({k: js.L1(len(k)) if v.size > 2 else None for k, v in PARTS.items()}),
        {"ball": js.Term(js.L2().shift(PARTS)), "one": js.Term(js.L1(), 2 * part("w3"))},
    ),
    "a chain": lambda: js.Problem(
        js.SquaredL2().shift(PARTS),
        terms=[js.Term(js.L1(), part(f"w{i}") - 0.5 * part(f"w{i + 2}")) for i in range(16)],
    ),
}


def noise(like):
    return jax.tree.map(lambda a: normal(a.shape), like)


def close(actual, expected, **tolerances):
    jax.tree.map(lambda a, b: assert_allclose(a, b, **tolerances), actual, expected)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_condensed_problem_has_the_same_values_and_maps(name):
    given, _, like = prepare.inspect(PROBLEMS[name](), None if "leaves" not in name else PARTS)
    small, shape, layout, _ = condense(given, Shape.of(like), Request())
    assert len(jax.tree.leaves((shape.like, prepare.zero_duals(small, shape.like)))) <= 5

    @jax.jit
    def probe(problem, x, y):
        own, y = term_list(problem), [y[key] for key in sorted(y)] if type(y) is dict else y
        x_step = problem.f.grad(x) if problem.g is None else problem.g.prox(problem.f.grad(x), 0.3)
        pairs = zip(own, y, forward(own, x), strict=True)
        duals = [t.h.prox_conjugate(jax.tree.map(jnp.add, v, z), 0.7) for t, v, z in pairs]
        return problem.value(x), x_step, backward(own, duals, x)

    x, y = noise((like, prepare.zero_duals(given, like)))
    start = layout.start(State(x, y))
    value, *vectors = probe(small, start.x, start.y)
    close((value, *map(layout.x_of_user, vectors)), probe(given, x, y), rtol=1e-11, atol=1e-12)
    for term in term_list(small):
        assembly = Assembly()
        matrix = assembly.of(term.B, shape.like)(list(map(np.asarray, assembly.arrays)))
        z = term.B(start.x)
        assert_allclose(matrix @ flat(start.x, start.x), flat(z, z), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.pytree != "only"])
def test_each_function_can_be_stacked_and_joined(name):
    case, zs = CASES[name], normal((2, *CASES[name].shape))

    def step(h, z):
        return h.prox(z, 0.7) if h.has_prox else h.grad(z)

    @jax.jit
    def stacked(h, zs):
        each = Each(terms.stack([h, h]))
        conic_pieces(each, zs)
        return step(each, zs), jnp.stack([step(h, z) for z in zs])

    assert_allclose(*stacked(case.build(np.asarray)._bind(tree.structure(zs[0])), zs), atol=1e-9)

    @jax.jit
    def joined(summand, z):
        to_user = leaves.layout([summand], tree.structure(z))
        return to_user(step(leaves.flattened(summand, to_user).h, to_user.H(z))), step(summand.h, z)

    if case.pytree == "split":
        z = split(zs[0])
        close(*joined(case.build(split)._bind(tree.structure(z)) @ js.Identity(), z), atol=1e-9)


@pytest.mark.slow
def test_many_cones_match_cvxpy_in_x_their_duals_and_the_gradient():
    A, c, target = normal((12, 3, 5)), normal((12, 3)), 5 * normal(5)

    def solve(weight, **options):
        norms = {f"t{k:02}": js.Term(js.L2(weight).shift(c[k]), A[k]) for k in range(12)}
        return js.solve(js.Problem(js.SquaredL2().shift(target), terms=norms), **options)

    def reference(weight):
        x, z = cp.Variable(5), cp.Variable((12, 3))
        rows = [A[k] @ x == z[k] for k in range(12)]
        cost = cp.sum_squares(x - target) / 2 + weight * cp.sum(cp.norm(z - c, axis=1))
        cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        return x.value, np.array([row.dual_value for row in rows])

    solution, slope = jax.jvp(solve, (0.3,), (1.0,))
    assert solution.converged and solution.method == "InteriorPoint"
    close((solution.x, np.array(list(solution.y.values()))), reference(0.3), atol=1e-5)
    assert_allclose(slope.x, (reference(0.31)[0] - reference(0.29)[0]) / 0.02, rtol=2e-3)


@pytest.mark.slow
def test_many_leaves_keep_their_history_their_checkpoint_and_their_warm_start(tmp_path):
    problem = js.Problem(js.SquaredL2().shift(PARTS), terms=[js.Term(js.L1(0.5))])
    solution = js.solve(problem, max_steps=50, history=js.History(lambda x: x["w3"], every=1))
    close(solution.x, jax.tree.map(lambda a: a - a.clip(-0.5, 0.5), PARTS), atol=1e-7)
    close(solution.y, [jax.tree.map(lambda a: a.clip(-0.5, 0.5), PARTS)], atol=1e-7)
    assert_allclose(solution.history.values[-1], solution.x["w3"])
    js.save_state(tmp_path / "state", solution.state)
    for method in (None, js.PDHG()):
        assert js.solve(problem, method, state=js.load_state(tmp_path / "state")[0]).steps == 0
    assert "18 leaves" in js.explain(problem).reason


def test_code_that_cannot_be_mapped_is_not_stacked():
    def prox(x, step):
        return jax.pure_callback(np.abs, x, x)

    h = js.Proximable(jnp.sum, prox)
    problem = js.Problem(terms=[js.Term(h, normal((2, 2))) for _ in range(8)])
    assert len(js.explain(problem).roles) == 8


def tall_data(dtype, condition):
    """A repeated column, one of zeros, rows in other units, and rows that do not count."""
    basis = np.linalg.qr(normal((6, 6)))[0]
    X = normal((1500, 6)) * np.geomspace(1, 1 / condition, 6) @ basis
    X = np.c_[X, X[:, 0], np.zeros(1500)] * np.geomspace(1e-4, 1e4, 8)
    weights = RANDOM.random(1500) * (np.arange(1500) % 5 > 0)
    return tuple(map(dtype, (X, X @ normal(8) + normal(1500), weights)))


def reduced(X, b, weights):
    fit = js.LeastSquares(js.WithIntercept(X), b, weights)
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, X.dtype), fit.A.in_structure)
    return tall.reduced(fit, Shape.of(like))


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e3), (np.float64, 1e9)])
def test_a_reduced_fit_keeps_its_least_singular_values(dtype, condition):
    X, b, weights = tall_data(dtype, condition)
    R = np.float64(reduced(X, b, weights).A.outer.storage.entries)
    M = np.sqrt(np.float64(weights))[:, None] * np.c_[X, np.ones(1500)]
    ours, exact = (scaled / (np.linalg.norm(M, axis=0) + 1e-99) for scaled in (R, M))
    ours, exact = (np.linalg.svd(matrix, compute_uv=False) for matrix in (ours, exact))
    assert_allclose(ours, exact, rtol=1e-4, atol=1e-13 if dtype == np.float64 else 3e-7)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-8)])
def test_a_reduced_fit_has_the_derivatives_of_the_whole_one(dtype, rtol):
    data = tall_data(dtype, 10)
    x = {"coef": dtype(normal(8) / np.geomspace(1e-4, 1e4, 8)), "intercept": dtype(0.3)}

    def whole(X, b, weights):
        return jnp.sum(weights * (X @ x["coef"] + x["intercept"] - b) ** 2) / 2

    ours = jax.jit(jax.grad(lambda *data: reduced(*data)(x), (0, 1, 2)))(*data)
    for own, exact in zip(ours, jax.grad(whole, (0, 1, 2))(*data), strict=True):
        size = abs(exact).max(0)
        assert_allclose(own / size, exact / size, atol=rtol)


@pytest.mark.slow
def test_tall_ridge_paths_over_folds_match_the_closed_form():
    X, b = np.float32(normal((50_000, 20)) + 30), np.float32(normal(50_000))
    folds, weights = np.float32(np.arange(50_000) % 2 == [[0], [1]]), np.float32([1e4, 1])

    def path(fold, X, b):
        return js.solve_path(lambda w: js.LeastSquares(X, b, fold) + js.SquaredL2(w), weights)

    assert "tall" in js.explain(js.LeastSquares(X, b) + js.L1()).reason
    solutions = jax.jit(jax.vmap(path, (0, None, None)))(folds, X, b)
    for fold, xs, objectives in zip(folds > 0, solutions.x, solutions.objective, strict=True):
        A, target = np.float64(X[fold]), b[fold]
        for weight, x, objective in zip(weights, xs, objectives, strict=True):
            exact = np.linalg.solve(A.T @ A + weight * np.eye(20), A.T @ target)
            assert_allclose(x, exact, atol=1e-4 * abs(exact).max())
            value = np.sum((A @ exact - target) ** 2) + weight * exact @ exact
            assert_allclose(objective, value / 2, rtol=1e-5)


def test_a_wide_lasso_on_a_working_set_meets_its_conditions_exactly():
    X, b = normal((10, 200)), normal(10)
    problem = js.Problem(js.LeastSquares(X, b), js.L1(0.5))
    assert js.explain(problem).linear_system == "Woodbury"
    x = np.asarray(js.solve(problem).x)
    slope = X.T @ (b - X @ x)
    assert_allclose(slope[x != 0], 0.5 * np.sign(x[x != 0]), rtol=1e-9)
    assert abs(slope[x == 0]).max() < 0.5
