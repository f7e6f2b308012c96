"""The method for problems that hold a `Denoiser`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._optimality.fixed_point import FixedPointError
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.methods import _steps as steps
from jaxsplit.methods.base import Stepper
from jaxsplit.methods.solver import Solver
from jaxsplit.methods.three_operator import PD3O, ThreeOperatorState
from jaxsplit.problem import Problem, Term, gradient, pack, term_list, unpack
from jaxsplit.solution import State


class PlugAndPlayState(State):
    """The iterates, with the state of PD3O on the problem that has every denoiser in a term.

    Attributes:
        gain: What turns a step's change of x into a change at the denoiser's own step.
    """

    inner: ThreeOperatorState
    gain: jax.Array


class PlugAndPlay(Solver):
    """PD3O with every dual step held at 1, the one step at which a denoiser is a prox.

    A denoiser given as g becomes a term, which leaves the primal step γ = 1/max(L, Σ‖Bᵢ‖²) free to
    suit f without moving the fixed point. If L ≤ 1 and there is no other term, the iterates are
    those of x⁺ = fun(x − ∇f(x)).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.inner = problem, Stepper(dualised(problem), PD3O())

    def advance(self, state: PlugAndPlayState, steps: Any) -> PlugAndPlayState:
        inner = self.inner.advance(state.inner, steps)
        return state._replace(**iterates(self.problem, inner), inner=inner)

    def start(self, x: Tree, y: Any) -> PlugAndPlayState:
        problem = self.problem
        rearranged, L = self.inner.problem, steps.lipschitz(problem)
        gamma = steps.inverse(jnp.maximum(L, steps.squared_norm(term_list(rearranged))))
        # A weak f moves x by only L times its error in a step.
        gain = steps.inverse(jnp.minimum(L, 1)) / gamma
        gamma, sigma, gain = steps.like(x, (gamma, 1.0, gain))
        duals = [*unpack(problem, y), tree.zeros(x)][: len(rearranged.terms)]
        inner = ThreeOperatorState(x, duals, gradient(problem, x), gamma, sigma)
        return PlugAndPlayState(x, y, inner, gain)

    def resume(self, state: State) -> PlugAndPlayState:
        fresh = self.start(state.x, state.y)
        if isinstance(state, PlugAndPlayState) and len(state.inner.y) == len(fresh.inner.y):
            x, duals = tree.in_space((state.inner.x, state.inner.y), (state.x, fresh.inner.y))
            inner = fresh.inner._replace(x=x, y=duals, grad=gradient(self.problem, x))
            return fresh._replace(inner=inner)
        return fresh

    def fixed_point_error(self, state: PlugAndPlayState) -> FixedPointError:
        error = self.inner.fixed_point_error(state.inner)
        return error._replace(gain=state.gain)


def dualised(problem: Problem) -> Problem:
    """The problem with its terms in a list, and last among them a g that holds a denoiser."""
    if problem.g is not None and holds_denoiser(problem.g):
        return problem._replace(g=None, terms=[*term_list(problem), Term(problem.g)])
    return problem._replace(terms=term_list(problem))


def iterates(problem: Problem, inner: State) -> dict[str, Tree]:
    """The x and y that go with a state of PD3O. As for every method, x is an output of g's prox."""
    x, y = inner.x, inner.y[: len(problem.terms)]
    if problem.g is not None and holds_denoiser(problem.g):
        x = tree.in_space(problem.g.prox(tree.add(x, inner.y[-1]), 1.0), x)
    return {"x": x, "y": pack(problem, y)}
