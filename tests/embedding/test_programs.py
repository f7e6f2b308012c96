"""A whole solve, and its gradient, inside other JAX programs."""

import logging
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxsplit as js

Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
DATA = np.array([3.0, -2.0, 0.2, 1.5])
METHODS = pytest.mark.parametrize("method", [None, js.Adaptive()], ids=["default", "Adaptive"])


def lasso(weight, b=Q @ DATA):
    """Q is orthogonal, so the answer is DATA shrunk by the weight."""
    return js.Problem(js.LeastSquares(Q.astype(b.dtype), b), js.L1(weight))


def size_and_slope(method, dtype=float):
    """‖x‖₁ and its derivative, which at a weight of 0.5 are 5 and −3."""

    def size(weight):
        problem = lasso(weight, (Q @ DATA).astype(dtype))
        return jnp.abs(js.solve(problem, method, adjoint=js.Implicit(warn=False)).x).sum()

    return jax.value_and_grad(size)


@METHODS
@pytest.mark.slow
def test_under_shard_map(method):
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    each = jax.vmap(size_and_slope(method))
    run = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))
    assert_allclose(run(jnp.array([0.5, 1.75])), [[5, 1.5], [-3, -2]], rtol=1e-4)


@pytest.mark.slow
@METHODS
def test_an_exported_gradient_runs_and_suits_accelerators(method):
    with jax.enable_x64(False):
        function = jax.jit(size_and_slope(method, np.float32))
        exported = export.export(function, platforms=["cpu", "cuda", "tpu"])(np.float32(0.5))
        assert_allclose(exported.call(np.float32(0.5)), [5, -3], rtol=1e-3)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in product for product in products)
    assert not re.search(r"custom_call.*callback", text)


SECOND_PROCESS = """
import jax, jaxsplit as js

def shrunk(weight):
    problem = js.Problem(js.SquaredL2().shift([3.0]), js.L1(weight))
    return js.solve(problem, adjoint=js.Implicit(warn=False)).x[0]

print(round(float(jax.jit(jax.grad(shrunk))(1.0)), 3))
"""


@pytest.mark.slow
def test_a_gradient_is_loaded_from_the_persistent_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_LOG_COMPILES": "1",
    }
    for cached in (False, True):
        run = subprocess.run(
            [sys.executable, "-c", SECOND_PROCESS], env=environment, capture_output=True, text=True
        )
        assert run.stdout.strip() == "-1.0", run.stderr
        assert ("cache hit for 'jit_shrunk'" in run.stderr) == cached


@pytest.mark.parametrize(
    "call",
    [
        lambda weight: js.solve(lasso(weight), js.FISTA(), progress=lambda *_: None).x,
        lambda weight: js.solve_path(lambda w: lasso(w), np.full(2, weight), js.FISTA()).x[1],
    ],
    ids=["progress", "path"],
)
def test_a_new_python_function_needs_no_new_compilation(call, caplog):
    call(1.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        x = call(0.5)
    assert "Compiling" not in caplog.text
    assert_allclose(x, [2.5, -1.5, 0, 1], atol=1e-4)


def test_a_history_holds_no_nan_that_would_stop_jax():
    history = js.History(every=10)
    with jax.debug_nans(True):
        solution = js.solve(lasso(0.5), js.FISTA(), history=history, max_steps=1000)
    assert solution.converged and np.isfinite(solution.history.objective).all()


@METHODS
def test_an_infinite_weight_in_a_term_is_a_constraint(method):
    flat = js.Term(js.L1(np.inf), js.Gradient((4,)))
    solution = js.solve(js.Problem(js.SquaredL2().shift(DATA), terms=[flat]), method)
    assert solution.converged
    assert_allclose(solution.x, DATA.mean(), rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_that_exists_is_not_spoilt_by_one_that_does_not():
    def fitted(weights, target):
        """Two equal columns share the fit in any way, until their weights differ."""
        problem = js.Problem(js.LeastSquares(np.ones((1, 2)), target), js.L1(weights))
        return js.solve(problem, adjoint=js.Implicit(warn=False)).x[0]

    slopes = jax.grad(fitted, (0, 1))(jnp.full(2, 0.5), jnp.array([3.0]))
    assert np.isnan(slopes[0]).all()
    assert_allclose(slopes[1], 0.5, rtol=1e-2)
