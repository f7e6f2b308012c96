"""A solve outside `jit`, which compiles with options that JAX refuses in any larger program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import _programs
from jaxsplit._core.xla import batch_size, quick_compilation

B = np.array([3.0, -2.0, 0.1])


def shrunk(weight):
    """B − weight·sign(B) in its first two entries, for a weight from 0.1 to 2."""
    problem = js.Problem(js.SquaredL2().shift(B), terms=[js.Term(js.L1(weight))])
    return js.solve(problem, js.Adaptive(), tol=1e-9).x


def loss(weight):
    return jnp.sum(shrunk(weight) ** 2) / 2


def summed(weights):
    return jax.vmap(loss)(weights).sum()


def folded(weight):
    with jax.ensure_compile_time_eval():
        return loss(weight)


WEIGHTS = np.array([0.5, 1.5])
TRANSFORMS = {
    "vmap": (lambda: jax.vmap(shrunk)(WEIGHTS)[:, 0], [2.5, 1.5], [2]),
    "grad": (lambda: jax.grad(loss)(0.5), -4, [1]),
    "grad of vmap": (lambda: jax.grad(summed)(WEIGHTS), [-4, -2], [2]),
    "vmap of grad": (lambda: jax.vmap(jax.grad(loss))(WEIGHTS), [-4, -2], [2]),
    "jit of a linearisation": (lambda: jax.jit(jax.linearize(loss, 0.5)[1])(1.0), -4, [1]),
    "jit of a pull-back": (lambda: jax.jit(jax.vjp(loss, 0.5)[1])(1.0)[0], -4, [1]),
    "jit": (lambda: jax.jit(loss)(0.5), 4.25, []),
    "jit that folds constants": (lambda: jax.jit(folded)(0.5), 4.25, []),
}


@pytest.mark.parametrize(("run", "expected", "batches"), TRANSFORMS.values(), ids=TRANSFORMS)
def test_the_steps_compile_quickly_under_any_transform_but_jit(run, expected, batches, monkeypatch):
    seen = []
    monkeypatch.setattr(
        _programs, "quick_compilation", lambda *a: seen.append(a[-1]) or quick_compilation(*a)
    )
    assert_allclose(run(), expected, atol=1e-6)
    assert seen == batches


def test_a_gradient_uses_the_steps_that_a_plain_call_compiled(caplog):
    loss(0.5)
    with jax.log_compiles():
        assert jax.jvp(loss, (1.5,), (1.0,))[1] == pytest.approx(-2)
    assert "jit(_solve)" not in caplog.text


def test_nested_batches_multiply():
    seen = []

    def count(a, b):
        seen.extend([batch_size((a, b)), batch_size(a), batch_size(B)])
        return a * b

    jax.vmap(jax.vmap(count, (0, None)), (None, 0))(np.ones(3), np.ones(5))
    assert seen == [15, 3, 1]


def test_a_large_batch_is_compiled_for_quick_steps():
    assert len(quick_compilation(B, B, few_steps=True, members=10**6)) == 1
    assert len(quick_compilation(B, B, few_steps=True, members=10)) == 3


def test_a_history_of_a_new_length_compiles_nothing(caplog):
    def residuals(tol):
        problem = js.Problem(js.LeastSquares(np.vander(B), B), js.L1(0.1))
        return js.solve(problem, js.FISTA(), tol=tol, history=js.History()).history.residual

    short = residuals(1e-1)
    with jax.log_compiles():
        long = residuals(1e-6)
    assert "Compiling" not in caplog.text
    assert len(long) > len(short)
    assert_allclose(np.asarray(long)[: len(short)], short)
