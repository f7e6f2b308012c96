"""A solve outside `jit`, which returns to Python between pieces of its loop."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit._driver import launch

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
    "vmap": (lambda: jax.vmap(shrunk)(WEIGHTS)[:, 0], [2.5, 1.5]),
    "grad": (lambda: jax.grad(loss)(0.5), -4),
    "grad of vmap": (lambda: jax.grad(summed)(WEIGHTS), [-4, -2]),
    "vmap of grad": (lambda: jax.vmap(jax.grad(loss))(WEIGHTS), [-4, -2]),
    "jit of a linearisation": (lambda: jax.jit(jax.linearize(loss, 0.5)[1])(1.0), -4),
    "jit of a pull-back": (lambda: jax.jit(jax.vjp(loss, 0.5)[1])(1.0)[0], -4),
    "jit": (lambda: jax.jit(loss)(0.5), 4.25),
    "jit that folds constants": (lambda: jax.jit(folded)(0.5), 4.25),
}


@pytest.mark.parametrize(("run", "expected"), TRANSFORMS.values(), ids=TRANSFORMS)
def test_any_transform_gives_the_same_answer(run, expected):
    assert_allclose(run(), expected, atol=1e-6)


def test_a_gradient_uses_the_steps_that_a_plain_call_compiled(caplog):
    loss(0.5)
    with jax.log_compiles():
        assert jax.jvp(loss, (1.5,), (1.0,))[1] == pytest.approx(-2)
    assert "jit(_go)" not in caplog.text


def test_pieces_change_no_iterate_and_leave_the_arguments_alone(monkeypatch):
    monkeypatch.setattr(launch, "_PIECE", 0)
    noisy = jnp.asarray(np.random.default_rng(0).normal(size=(9, 9)))
    problem = js.Problem(
        js.SquaredL2().shift(noisy), terms=[js.Term(js.L21(), js.Gradient((9, 9)))]
    )
    first = js.solve(problem, x0=noisy, tol=0, max_steps=40)
    pieces, whole = (run(problem, state=first.state) for run in (js.solve, jax.jit(js.solve)))
    assert pieces.steps == whole.steps > 20
    assert_allclose(pieces.x, whole.x, atol=1e-12)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((noisy, first)))


def test_an_interrupt_ends_a_long_solve(monkeypatch):
    """It would otherwise take 2³¹ steps, and keep the next solve waiting."""
    clock = mock.Mock(side_effect=[0, 1, 2, KeyboardInterrupt])
    monkeypatch.setattr(launch, "time", mock.Mock(perf_counter=clock))
    problem = js.Problem(js.SquaredL2().shift(B), terms=[js.Term(js.L1())])
    with pytest.raises(KeyboardInterrupt):
        js.solve(problem, js.Adaptive(), tol=0, max_steps=2**31)
    monkeypatch.undo()
    assert_allclose(shrunk(1.0), [2, -1, 0], atol=1e-6)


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
