"""Python code that a user hands in: when it is read, and what compiles again."""

import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._core.jit import BoundedJit

LIKE = jax.ShapeDtypeStruct((3,), np.float32)
SPARSE = js.Matrix(scipy.sparse.csr_array(np.tri(3)))


def structure(fun):
    return jax.tree.structure(js.Smooth(fun)._bind(LIKE))


def test_each_solve_reads_a_smooth_afresh():
    model = types.SimpleNamespace(centre=None, weight=None)
    f = js.Smooth(lambda x: jnp.sum((x - model.centre) ** 2 + model.weight * x**2), 8.0)
    for model.centre, model.weight in ((np.ones(2), 1.0), (np.full(2, 12.0), 3.0)):
        x = js.solve(js.Problem(f), x0=np.zeros(2)).x
        assert_allclose(x, model.centre / (1 + model.weight), rtol=1e-4)


@pytest.mark.parametrize(
    "code",
    [
        lambda x: x**2,
        jax.nn.relu,
        jax.nn.softplus,
        lambda x: jax.lax.fori_loop(0, 2, lambda _, a: a * a, x),
        lambda x: jax.lax.cond(x[0] > 0, jnp.exp, jnp.cosh, x),
        js.Wavelet(3),
    ],
)
def test_code_that_differs_in_a_number_is_one_program(code):
    first, second = (structure(lambda x, c=c: c * jnp.sum(code(x))) for c in (0.1, 2.0))
    assert first == second
    assert first != structure(lambda x: 0.1 * jnp.sum(code(-x)))


def test_code_that_differs_only_in_a_custom_rule_is_another_program():
    def with_jvp(slope):
        fun = jax.custom_jvp(lambda x: x)
        fun.defjvps(lambda t, _, x: slope * t)
        return lambda x: jnp.sum(fun(x))

    def with_vjp(slope):
        fun = jax.custom_vjp(lambda x: x)
        fun.defvjp(lambda x: (x, None), lambda _, t: (slope * t,))
        return lambda x: jnp.sum(fun(x))

    for build in (with_jvp, with_vjp):
        assert structure(build(2.0)) == structure(build(2.0)) != structure(build(3.0))


@pytest.mark.parametrize(
    "code",
    [
        lambda x: jnp.logaddexp(x, 0.5) + jax.nn.relu(x),
        lambda x: jnp.tri(3, dtype=x.dtype) @ x + SPARSE(x),
        lambda x: jnp.zeros_like(x).at[jnp.array([0, 0, 2])].add(x),
        lambda x: jnp.abs(jnp.fft.fft(x)),
        lambda x: jax.lax.scan(lambda total, a: (total + a, total * a), 1.0, x, reverse=True)[1],
        lambda x: jax.lax.cond(x[0] > 0, jnp.exp, jnp.cosh, x),
        lambda x: js.Simplex().prox(x, 1.0) + x,
        js.Convolution([0.5, 2.0], 3),
    ],
)
def test_code_traced_in_single_precision_runs_in_double_and_on_each_device(code):
    def fun(x):
        return jnp.sum(code(x) ** 2)

    with jax.enable_x64(False):
        f = js.Smooth(fun)._bind(LIKE)
    x = np.array([0.1, -0.7, 1.3])
    expected = jax.jit(jax.grad(fun))(x)
    assert_allclose(jax.jit(js.Smooth.grad)(f, x), expected, rtol=1e-12)
    mesh = jax.make_mesh((1,), ("d",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(
        f.grad, mesh=mesh, in_specs=PartitionSpec("d"), out_specs=PartitionSpec("d")
    )
    assert_allclose(jax.jit(mapped)(x.astype(np.float32)), expected, rtol=1e-5)


def test_a_library_function_pickles_without_cloudpickle():
    f, B = pickle.loads(
        pickle.dumps((js.Smooth(jnp.sum), js.linear_operator(jnp.cumsum, like=LIKE)))
    )
    assert f(B.H([1.0, 2.0, 3.0])) == 14


def test_a_bounded_cache_drops_its_oldest_programs():
    traced = []
    run = BoundedJit(lambda keyed: traced.extend(keyed))
    for key in (0, 0, *range(1, 17), 16, 0):
        run({key: None})
    assert traced == [*range(17), 0]


def test_solves_do_not_keep_the_arrays_of_wrapped_code_alive():
    def solve(weights):
        B = js.linear_operator(lambda x: weights * x, like=weights)
        js.solve(js.Problem(js.LeastSquares(B, np.ones(3))), js.FISTA())
        return weakref.ref(weights)

    references = [solve(np.full(3, value)) for value in (1.0, 2.0)]
    gc.collect()
    assert all(reference() is None for reference in references)
