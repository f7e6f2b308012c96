"""A solve as a layer of a Flax or an Equinox module."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsplit as js

DATA = jnp.array([3.0, -2.0, 1.5])
TARGET = DATA - 0.8 * jnp.sign(DATA)  # What a weight of 0.8 gives.


@pytest.mark.slow
def test_flax_trains_a_weight_and_a_parameter_that_code_closes_over():
    # Flax uses JAX's internals, so its newest release may not import beside JAX's newest.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Shrink(nnx.Module):
        def __init__(self):
            self.weight, self.bias = nnx.Param(jnp.array(0.2)), nnx.Param(jnp.array(0.3))

        def __call__(self, b):
            f = js.Smooth(lambda x: jnp.sum((x - b - self.bias[...]) ** 2) / 2, 1.0)
            return js.solve(js.Problem(f, js.L1(self.weight)), x0=b).x

    @nnx.jit
    def train(model, optimizer):
        slopes = nnx.grad(lambda model: jnp.mean((model(DATA) - TARGET) ** 2))(model)
        optimizer.update(model, slopes)

    model = Shrink()
    optimizer = nnx.Optimizer(model, optax.sgd(0.4), wrt=nnx.Param)
    for _ in range(20):
        train(model, optimizer)
    assert_allclose([model.weight[...], model.bias[...]], [0.8, 0], atol=1e-3)


@pytest.mark.slow
def test_equinox_trains_the_entries_of_a_sparse_matrix():
    class Invert(eqx.Module):
        A: js.Operator
        g: js.Function

        def __call__(self, b):
            return js.solve(js.Problem(js.LeastSquares(self.A, b), self.g)).x

    def loss(model):
        return jnp.mean((model(DATA) - TARGET) ** 2)

    @eqx.filter_jit
    def train(model):
        value, slopes = eqx.filter_value_and_grad(loss)(model)
        return eqx.apply_updates(model, optax.tree.scale(-0.05, slopes)), value

    model = Invert(js.Matrix(scipy.sparse.csr_array(np.eye(3) + 0.1 * np.eye(3, k=1))), js.L1(0.2))
    for _ in range(300):
        model, value = train(model)
    assert value < 1e-5
    js.check_adjoint(model.A)
