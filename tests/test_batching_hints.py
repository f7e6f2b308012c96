"""The branches that stay branches under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsplit._core.batching import update_if


def doubled_if(condition, x):
    return update_if(condition, lambda x: 2 * x, x)


@pytest.mark.parametrize("outer", [0, None])
@pytest.mark.parametrize("inner", [0, None])
def test_each_member_of_nested_batches_follows_its_own_condition(outer, inner):
    table, x = np.array([[True, False], [False, False]]), np.arange(1.0, 5.0).reshape(2, 2)
    rows, columns = (0 if axis is None else slice(None) for axis in (outer, inner))
    conditions = table[rows, columns]
    result = jax.vmap(jax.vmap(doubled_if, (inner, 0)), (outer, 0))(jnp.asarray(conditions), x)
    spread = conditions.reshape([1 if axis is None else 2 for axis in (outer, inner)])
    assert_array_equal(result, np.where(spread, 2 * x, x))


def test_the_gradient_is_that_of_the_branch_taken():
    slopes = jax.vmap(jax.grad(doubled_if, 1))(jnp.array([True, False]), jnp.ones(2))
    assert_array_equal(slopes, [2, 1])
