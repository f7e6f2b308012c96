"""What every function and operator must bear inside a larger JAX program."""

import copy
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplit as js
from jaxsplit import extend
from tests.embedding.listed import FUNCTIONS, NAMES, OPERATORS, build, results

every_part = pytest.mark.parametrize("name", NAMES)


def on_floats(fun, part):
    return jax.tree.map(lambda a: fun(a) if np.asarray(a).dtype.kind in "fc" else a, part)


@every_part
def test_copies_and_pickles_hold_the_same_leaves(name):
    part, x = build(name)
    for twin in (copy.deepcopy(part), pickle.loads(cloudpickle.dumps(part))):
        assert repr(twin) == repr(part)
        for mine, theirs in zip(*map(jax.tree.leaves, (part, twin)), strict=True):
            assert_array_equal(mine, theirs)
    assert jax.eval_shape(lambda x: twin(x), x) == jax.eval_shape(lambda x: part(x), x)


@every_part
def test_types_agree_under_shard_map_and_products_have_full_precision(name):
    part, x = build(name)
    mesh = jax.make_mesh((1,), ("d",), axis_types=(AxisType.Auto,))

    def on_device(part, batch):
        def total(x):
            return extend.total(results(part, x)).real

        # JAX 0.8 cannot differentiate its own real FFT or `linear_call` in there.
        fun = jax.grad(total) if jax.__version_info__ >= (0, 10) else total
        return fun(jax.tree.map(lambda a: a[0], batch))

    def stacked(part, batch):
        return jax.tree.map(lambda a: a[None], on_device(part, batch))

    each = PartitionSpec("d")
    mapped = jax.shard_map(stacked, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each)
    text = str(jax.make_jaxpr(mapped)(part, jax.tree.map(lambda a: a[None], x)))
    assert "psum" not in text  # Each device's problem is its own.
    assert text.count("dot_general[") == text.count("precision=(Precision.HIGHEST")


def test_each_device_estimates_the_norm_of_its_own_matrix():
    mesh, each = jax.make_mesh((1,), ("d",), axis_types=(AxisType.Auto,)), PartitionSpec("d")
    norms = jax.shard_map(
        lambda M: (js.operator_norm(M) + js.operator_norm(np.ones((2, 2))))[None],
        mesh=mesh,
        in_specs=each,
        out_specs=each,
    )
    assert_allclose(jax.jit(norms)(np.diag([1.0, 3.0])), 5, rtol=0.02)


@pytest.mark.parametrize("name", sorted(set(OPERATORS) - {"linear_operator, pair"}))
def test_an_operator_with_changed_leaves_keeps_its_adjoint(name):
    B, x = build(f"operator {name}")
    rng = np.random.default_rng(1)
    B = on_floats(lambda a: a + rng.normal(size=np.shape(a)), B)

    @jax.jit
    def sides(B, x):
        y = B._bind()(x)
        return extend.inner(y, y), extend.inner(x, B.H(y))

    assert_allclose(*sides(B, x), rtol=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_with_changed_leaves_is_refused_or_convex(name):
    h, x = build(name)
    h = on_floats(lambda a: -0.5 * a, h)
    try:
        h = h._bind(jax.eval_shape(lambda: x))
    except ValueError as error:
        assert "must be in" in str(error)
        return
    vector, unravel = ravel_pytree(x)
    step = (lambda v: h.prox(v, 1.0)) if h.has_prox else h.grad
    a, b = jax.jit(jax.vmap(lambda v: ravel_pytree(step(unravel(v)))[0]))(np.outer([3, -2], vector))
    assert (a - b) @ (5 * vector) >= h.has_prox * (a - b) @ (a - b) - 1e-9


def test_a_solve_refuses_a_weight_that_was_trained_below_zero():
    def solve(decrease):
        g = jax.tree.map(lambda w: w - decrease, js.L1(0.5))
        return js.solve(js.Problem(js.SquaredL2().shift([3.0, -2.0]), g))

    with pytest.raises(ValueError, match=r"L1's weight must be in \[0, inf\)"):
        solve(1.0)
    assert jax.jit(solve)(1.0).status == js.Status.NONFINITE


@pytest.mark.parametrize(
    "name", ["L1", "SquaredL2", "Huber", "ElasticNet", "L2", "LInf", "L21", "GroupLasso", "Nuclear"]
)
def test_an_infinite_weight_holds_x_at_zero(name):
    arguments = {"GroupLasso": ([[0, 1], [2, 3]], np.inf), "Huber": (1, np.inf)}
    arguments["ElasticNet"] = np.inf, np.inf
    h, x = getattr(js, name)(*arguments.get(name, [np.inf])), np.array([[1.0, -2], [0, 3]])
    compute = jax.jit(lambda h: (h(0 * x), h(x), h.prox(x, 0.5), h.prox_conjugate(x, 0.5)))
    for result, expected in zip(compute(h), (0, np.inf, 0 * x, x), strict=True):
        assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize(
    "loss",
    [
        lambda data, w: js.LeastSquares(None, data, w),
        lambda data, w: js.Huber(1.0, w).shift(data),
        lambda data, w: js.Quantile(0.3, w).shift(data),
        lambda data, w: js.KullbackLeibler(data, weight=w),
        js.Hinge,
    ],
)
def test_missing_data_with_weight_zero_are_left_out(loss):
    x, weight = np.array([2.0, 3.0]), np.array([1.0, 0.0])
    compute = jax.jit(lambda data, w: ravel_pytree(results(loss(data, w), x))[0])
    assert_allclose(*(compute(jnp.array([1, gap]), weight) for gap in (np.nan, 1.0)))
    assert np.isfinite(loss([1, np.nan], weight)(x))
    assert np.isnan(compute(jnp.array([np.nan, 1]), weight)).any()


def test_array_likes_are_copied_and_do_not_wrap():
    big = [3_000_000_000, 5_000_000_000]
    with jax.enable_x64(False):
        for data in (big, np.array(big), pd.Series(big), pd.Series(big, dtype="Int64")):
            assert_allclose(js.Equals(data).value, big, rtol=1e-6)
        table = pd.DataFrame({"count": big, "flag": [True, False]})
        assert_allclose(js.Matrix(table)([1, 1e9]), [4e9, 5e9], rtol=1e-6)
        assert js.L1(big[0]).weight == 3e9
    buffer = np.ones(1024)
    parts = js.Linear(pd.Series(buffer, copy=False)), js.Linear(memoryview(buffer))
    scaling = js.linear_operator(lambda x: buffer * x, like=buffer)
    buffer[:] = 0
    assert [h(np.ones(1024)) for h in parts] == [1024, 1024]
    assert scaling(np.ones(1024)).sum() == 1024


def test_a_stored_product_lowers_for_each_platform():
    B, x = build("operator SciPy")
    for platform in ("cpu", "cuda", "tpu"):
        module = jax.export.export(jax.jit(B.matvec), platforms=[platform])(x).mlir_module()
        assert ("inlineable" in module) == (platform == "cpu")
