"""Subclasses, as the manual writes them."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit import extend


class Value(js.Function):
    def __call__(self, x):
        return jnp.sum(x**2)


class Gradient(Value):
    def grad(self, x):
        return 2 * x


class Smooth(Gradient):
    lipschitz: float
    unused: float

    traits = extend.FunctionTraits(entrywise=True)


class Prox(Value):
    def prox(self, x, step):
        return x / (1 + 2 * step)


def test_what_a_function_defines_decides_where_it_may_stand():
    smooth = Smooth(2.0, 0.0)
    assert (smooth.is_smooth, smooth.has_prox, smooth.traits.finite) == (True, False, True)
    assert (Prox().is_smooth, Prox().has_prox) == (False, True)
    assert_allclose(Prox().prox_conjugate([3, 6], 1), [2, 4])
    problem = js.Problem(smooth.shift([2.0, 4.0]), Prox())
    assert_allclose(js.solve(problem, js.FISTA()).x, [1, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("use", "missing"),
    [
        (lambda: js.Problem(f=Value()), "`grad`"),
        (lambda: js.Problem(f=Gradient()), "`lipschitz`"),
        (lambda: js.Problem(g=Value()), "`prox`"),
        (lambda: js.Term(Smooth(2.0, 0.0)), "`prox`"),
        (lambda: type("F", (js.Function,), {})()(1.0), "`__call__`"),
        (lambda: type("B", (js.Operator,), {})()(1.0), "`matvec`"),
        (lambda: type("B", (js.Operator,), {})().H.out_structure, "`in_structure`"),
        (lambda: type("B", (js.Operator,), {"in_structure": lambda self: None}), "`@property`"),
    ],
)
def test_a_missing_name_is_named(use, missing):
    with pytest.raises((TypeError, NotImplementedError), match=missing):
        use()


class Descent(js.Method):
    def init(self, problem, x0=None):
        return js.State(x0, [])

    def step(self, problem, state):
        ahead = extend.add_scaled(state.x, -0.25, extend.gradient(problem, state.x))
        return js.State(extend.prox_g(problem, ahead, 0.25), state.y)


def test_a_method_needs_only_init_and_step():
    def shrunk(weight):
        solution = js.solve(js.Problem(js.SquaredL2().shift([3.0]), js.L1(weight)), Descent())
        return solution.x[0], solution

    slope, solution = jax.grad(shrunk, has_aux=True)(1.0)
    assert (solution.method, solution.converged) == ("Descent", True)
    assert_allclose([solution.x[0], slope], [2, -1], rtol=1e-4)


@pytest.mark.parametrize(("defined", "missing"), [("init", "`step"), ("step", "`init")])
def test_a_method_is_told_what_it_lacks(defined, missing):
    method = type("Half", (js.Method,), {defined: vars(Descent)[defined]})()
    with pytest.raises(NotImplementedError, match=missing):
        js.solve(js.Problem(js.SquaredL2().shift([3.0])), method)


def test_costs_add_up_through_the_algebra():
    class Costly(js.Identity):
        traits = extend.OperatorTraits(cost=10)

    B = Costly(2)
    assert js.Stack([2 * B.H @ B + B, B, None]).traits.cost == 40
