"""The calls that keep XLA from computing a result more than once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplit as js
from jaxsplit._core import fusion
from jaxsplit._core.fusion import computed_once, materialise, out_of_place
from jaxsplit._core.xla import bounded_jit, quick_compilation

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


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_out_of_place_adds_nothing_to_a_users_program(transform):
    def kernels(fun):
        return jax.jit(transform(fun)).lower(X).compile().as_text().count(" fusion(")

    def hinted(x):
        return shifted(out_of_place(shifted(x)))

    def plain(x):
        return shifted(shifted(x))

    assert_allclose(transform(hinted)(jnp.asarray(X)), transform(plain)(jnp.asarray(X)))
    assert kernels(hinted) == kernels(plain)


@pytest.mark.parametrize("first", [1.0, np.nan, np.inf])
def test_out_of_place_keeps_each_value_with_quick_compilation(first):
    values = [np.array([[first, 2.0], [1.0, np.nan]]), np.array([first, 1j]), first, np.zeros(0)]
    options = quick_compilation(X, X.ravel(), few_steps=False)
    results = bounded_jit(out_of_place)(values, options=options)
    for result, value in zip(results, values, strict=True):
        assert_array_equal(result, value)


@pytest.mark.skipif(jax.device_count() > 1 or jax.default_backend() != "cpu", reason="one CPU only")
def test_only_a_solve_outside_jit_copies_its_duals(monkeypatch):
    copied, copy = [], fusion._copy
    monkeypatch.setattr(fusion, "_copy", lambda y: copied.append(y.shape) or copy(y))
    b = np.random.default_rng(0).normal(size=(67, 71))
    problem = js.Problem(
        js.SquaredL2().shift(b), terms=[js.Term(js.L21(0.2), js.Gradient(b.shape))]
    )
    jitted = jax.jit(js.solve)(problem)
    assert not copied
    assert_allclose(js.solve(problem).x, jitted.x, atol=1e-6)
    assert copied == [(2, *b.shape)]
