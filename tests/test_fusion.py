"""The calls that keep XLA from computing a result more than once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplit._core.fusion import computed_once, materialise

X = np.linspace(1, 2, 6).reshape(2, 3)


def shifted(x):
    return x + jnp.roll(x, 1, -1)


def by_call(x):
    return shifted(computed_once(shifted, x))


def by_value(x):
    return shifted(materialise(shifted(x)))


TRANSFORMS = {
    "plain": lambda fun: fun,
    "vmap": jax.vmap,
    "jvp": lambda fun: lambda x: jax.jvp(fun, (x,), (x * x,))[1],
    "vjp": lambda fun: lambda x: jax.vjp(fun, x)[1](x * x)[0],
    "transpose": lambda fun: lambda x: jax.linear_transpose(fun, x)(x)[0],
}


@pytest.mark.parametrize("fun", [by_call, by_value])
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_the_call_outlasts_transformation_and_compilation(fun, transform):
    compiled = jax.jit(transform(fun)).lower(X).compile()
    assert_allclose(compiled(X), transform(lambda x: shifted(shifted(x)))(jnp.asarray(X)))
    if jax.default_backend() == "cpu":
        assert len(re.findall(r" call\(.*inlineable", compiled.as_text())) == 1
