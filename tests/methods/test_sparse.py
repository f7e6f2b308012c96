"""Newton-type steps and derivatives on a sparse factorisation."""

import concurrent.futures
import gc
import tracemalloc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._core import tree
from jaxsplit._core.flat import flat, unflat
from jaxsplit._linear.assembly import Assembly, NoPattern
from jaxsplit.operators.functional import Functional

RANDOM = np.random.default_rng(0)
S = sp.random_array((5, 6), density=0.5, rng=RANDOM)
PAIR = {"u": np.zeros(6), "v": np.zeros((2, 3))}
PATTERNED = {
    "sparse": js.Matrix(S),
    "on columns": js.Matrix(S, in_shape=(6, 2)),
    "dense": js.Matrix(S.toarray()),
    "difference": js.Difference((5, 4), 2, axis=0),
    "gradient": js.Gradient((3, 4, 2), axes=(0, 2)),
    "graph": js.GraphGradient([[0, 2], [1, 2], [3, 0]], (4, 2), [1.0, 2.0, 3.0]),
    "selection": js.Selection([[4, 0], [4, 2]], 6),
    "spreading diagonal": js.Diagonal(RANDOM.normal(size=(2, 3)), 3),
    "mask": js.Mask([True, False, True]),
    "functional": Functional(jnp.arange(4.0)),
    "intercept": js.WithIntercept(js.Matrix(S, in_shape=(6, 2))),
    "algebra": js.Matrix(S).H @ js.Difference(6) - 2 * js.Identity(6),
    "stack": js.Stack({"b": js.Difference(6), "a": S}),
    "blocks": js.BlockDiagonal([js.Difference(4), S]),
    "component": js.Gradient((2, 3)) @ js.Component("v", PAIR),
    **{
        f"{boundary} convolution": js.Convolution(RANDOM.normal(size=(2, 3)), (2, 4, 5), boundary)
        for boundary in ("zero", "periodic", "reflect")
    },
}


@pytest.mark.parametrize("name", PATTERNED)
def test_an_assembled_matrix_acts_as_its_operator(name):
    B, assembly = PATTERNED[name], Assembly()
    like = B.in_structure
    matrix = assembly.of(B, like)([np.asarray(array, float) for array in assembly.arrays])
    x = RANDOM.normal(size=tree.size(like))
    image = B(unflat(jnp.asarray(x), like))
    assert_allclose(matrix @ x, flat(image, image), atol=1e-12)


def test_a_subclass_has_no_pattern():
    class Doubled(js.Identity):
        def matvec(self, x):
            return 2 * super().matvec(x)

    with pytest.raises(NoPattern):
        Assembly().of(Doubled(4), tree.of_shape((4,)))


def mesh(side):
    """The Laplacian of a square grid, with 0 around it."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def obstacle(side, dtype=float):
    """A loaded membrane, whose sums over pairs of distant nodes are bounded."""
    n, rng = side**2, np.random.default_rng(side)
    P, pairs = (
        js.Matrix(mesh(side).astype(dtype)),
        sp.eye_array(n - side, n) + sp.eye_array(n - side, n, k=side),
    )
    A, load = js.Matrix(pairs.astype(dtype)), rng.normal(1, 1, n).astype(dtype) / n

    def problem(limit):
        return js.Problem(js.Quadratic(P, -load), terms=[js.Term(js.Box(None, limit), A)])

    return problem, pairs, load


@pytest.mark.slow
@pytest.mark.cpu
def test_a_sparse_programme_in_float32_under_every_transformation():
    problem, pairs, load = obstacle(24, np.float32)
    limits = np.float32([0.04, 0.08])

    def total(limit):
        solution = js.solve(problem(limit))
        return solution.x.sum(), solution

    assert js.explain(problem(limits[0])).linear_system == "sparse"
    with jax.enable_x64(False):
        slopes, found = jax.device_get(jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(limits))
    assert found.converged.all() and found.x.dtype == np.float32
    for limit, slope, x in zip(limits, slopes, found.x, strict=True):
        v = cp.Variable(len(load))
        rows = pairs @ v <= limit
        cost = cp.quad_form(v, cp.psd_wrap(mesh(24))) / 2 - load @ v
        cp.Problem(cp.Minimize(1e4 * cost), [rows]).solve(solver="CLARABEL", tol_gap_rel=1e-12)
        assert_allclose(x, v.value, atol=1e-6)
        active = pairs.tocsr()[rows.dual_value > 1e4 * (limit - pairs @ v.value)]
        system = sp.block_array([[mesh(24), active.T], [active, None]], format="csc")
        moves = sp.linalg.spsolve(system, np.r_[0 * load, np.ones(active.shape[0])])
        assert slope == pytest.approx(moves[: len(load)].sum(), rel=1e-4)


def grid_trend(weight):
    u, v = np.mgrid[:100, :100] / 100
    b = abs(u - 0.4) + np.maximum(u, v) + 0.1 * np.random.default_rng(0).normal(size=u.shape)
    bends = [js.Term(js.L1(weight), js.Difference(b.shape, 2, axis)) for axis in (0, 1)]
    return js.Problem(js.SquaredL2().shift(b), terms=bends)


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "at"), [(obstacle(100)[0], 0.05), (grid_trend, 1.0)])
def test_gradients_of_ten_thousand_unknowns(problem, at):
    def score(t):
        x = js.solve(problem(t)).x
        return jnp.sum(jnp.sin(np.arange(x.size) / 50) * x.ravel() + x.ravel() ** 2)

    both = jax.jit(jax.value_and_grad(score))
    above, below = (both(at * (1 + step))[0] for step in (1e-6, -1e-6))
    assert_allclose(both(at)[1], (above - below) / (2e-6 * at), rtol=1e-4)


@pytest.mark.slow
def test_threads_share_a_program_and_solves_leave_nothing_behind():
    problem = obstacle(24)[0]
    solve = jax.jit(lambda limit: js.solve(problem(limit)).x)
    limits = np.linspace(0.02, 0.1, 8)
    alone = [np.asarray(solve(limit)) for limit in limits]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(lambda t: np.asarray(solve(t)), limits)), alone, rtol=1e-12)

    def held_after(count):
        for limit in np.linspace(0.02, 0.1, count):
            solve(limit).block_until_ready()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    first, later = held_after(2), held_after(20)
    tracemalloc.stop()
    assert later - first < 20 * alone[0].nbytes


@pytest.mark.slow
def test_semismooth_steps_take_a_sparse_system_too():
    n, rng = 900, np.random.default_rng(0)
    edges = sp.triu(mesh(30), 1).tocoo()
    D, labels = js.GraphGradient(np.c_[edges.row, edges.col], n), rng.choice([-1.0, 1.0], n)
    problem = js.Problem(js.Logistic(labels), terms=[js.Term(js.SquaredL2(5.0), D)])
    solution = js.solve(problem)
    assert (solution.method, js.explain(problem).linear_system) == ("SemismoothNewton", "sparse")
    assert_allclose(
        5 * D.rmatvec(D(solution.x)), labels / (1 + np.exp(labels * solution.x)), atol=1e-8
    )


@pytest.mark.cpu
def test_export_names_the_way_out():
    problem = obstacle(24)[0]
    with pytest.raises(NotImplementedError, match=r"js\.Adaptive\(\)"):
        jax.export.export(jax.jit(lambda t: js.solve(problem(t)).x))(0.05)


def test_the_plan_goes_by_fill_and_leaves_imaging_alone():
    image = np.zeros((64, 64))
    blur, tv = (
        js.Convolution(np.ones((3, 3)), image.shape),
        js.Term(js.L1(), js.Gradient(image.shape)),
    )
    assert js.explain(js.Problem(js.LeastSquares(blur, image), terms=[tv])).methods == ("Adaptive",)
    assert js.explain(grid_trend(1.0)).methods == ("InteriorPoint",)
    n = 20_000
    expander = js.GraphGradient(np.random.default_rng(0).integers(n, size=(5 * n, 2)), n)
    smoothing = js.Problem(js.SquaredL2().shift(np.zeros(n)), terms=[js.Term(js.L1(), expander)])
    assert js.explain(smoothing).methods == ("Adaptive",)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_violations_that_add_up_do_not_pass(dtype):
    """The best convex fit to a concave curve is its least-squares line."""
    t = np.linspace(0, 1, 5000)
    y = np.log1p(t)
    convex = js.Term(js.NonNegative(), js.Difference(len(t), 2))
    solution = js.solve(js.Problem(js.SquaredL2().shift(y.astype(dtype)), terms=[convex]))
    assert_allclose(solution.x, np.polyval(np.polyfit(t, y, 1), t), atol=1e-6)
