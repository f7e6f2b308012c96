"""A batch of large solves, which runs one member at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

IMAGE = np.kron(np.eye(4), np.ones((12, 12))) + 0.1 * np.random.default_rng(0).normal(size=(48, 48))


def misfit(weight):
    tv = js.Term(js.L21(weight), js.Gradient(IMAGE.shape))
    solution = js.solve(js.Problem(js.SquaredL2().shift(IMAGE), terms=[tv]))
    return jnp.sum((solution.x - IMAGE.round()) ** 2), solution.steps


@pytest.mark.slow
def test_each_member_gets_its_own_value_steps_and_gradient():
    both, weights = jax.value_and_grad(misfit, has_aux=True), jnp.array([[0.02, 0.2]])
    batch = jax.jit(jax.vmap(jax.vmap(both)))
    alone = [jax.jit(both)(weight) for weight in weights[0]]
    found = jax.tree.leaves(batch(weights))
    for together, *each in zip(found, *map(jax.tree.leaves, alone), strict=True):
        assert_allclose(together[0], each, rtol=1e-6)
