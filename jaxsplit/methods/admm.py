"""The alternating direction method of multipliers, with a linearised x-step."""

from typing import Any

import jax

from jaxsplit._core import checks, tree
from jaxsplit._core.fusion import materialise
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.methods import _steps as steps
from jaxsplit.methods._updates import descend
from jaxsplit.methods.base import Method, checked_step
from jaxsplit.problem import Problem, backward, gradient, pack, term_list, unpack
from jaxsplit.solution import State


class ADMMState(State):
    """The iterates, with Bᵢx − zᵢ for each split variable zᵢ, the step γ and the penalties ρᵢ."""

    mismatch: list[Tree]
    gamma: jax.Array
    rho: list[jax.Array]


class ADMM(Method):
    """ADMM as Tang, Wu and Zhu run it, with one proximal gradient step for x.

        x⁺  = prox_{γg}(x − γ∇f(x) − γ Σ ρᵢBᵢ*(Bᵢx − zᵢ + vᵢ))
        zᵢ⁺ = prox_{hᵢ/ρᵢ}(Bᵢx⁺ + vᵢ)
        vᵢ⁺ = vᵢ + Bᵢx⁺ − zᵢ⁺

    The multiplier yᵢ is ρᵢvᵢ. It converges if γ < 1/(L/2 + Σρᵢ‖Bᵢ‖²). The paper's wider range is
    accepted, but its upper part can diverge unless L is most of the sum.

    Args:
        gamma: γ in (0, 2/(L + Σρᵢ‖Bᵢ‖²)). The default is 0.95/(L/2 + Σρᵢ‖Bᵢ‖²).
        rho: One ρ for all terms, or one for each, in a container like the terms or in a sequence
            (for a dict, in the order of its sorted keys). By default every ρᵢ‖Bᵢ‖² is the same,
            and their sum is about L/2, or takes most of what a given γ allows.

    References:
        Y. Tang, G. Wu and C. Zhu, "A first-order splitting method for solving a large-scale
        composite convex optimization problem", 2017. arXiv:1709.03962, section 5.
    """

    gamma: Scalar | None = None
    rho: Any = None

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "gamma")
        if self.rho is not None:
            self._set(rho=checks.positive(self.rho, "ADMM's rho"))

    @checked_step
    def step(self, problem: Problem, state: ADMMState) -> ADMMState:
        """One step."""
        terms, y = term_list(problem), unpack(problem, state.y)
        adjoint = backward(terms, list(map(tree.add_scaled, y, state.rho, state.mismatch)), state.x)
        x = descend(problem, state.x, state.gamma, tree.add(gradient(problem, state.x), adjoint))
        x, mismatch = materialise(x), []
        for term, dual, rho in zip(terms, y, state.rho, strict=True):
            image = term.B(x)
            z = term.h.prox(tree.add_scaled(image, 1 / rho, dual), 1 / rho)
            mismatch.append(tree.in_space(tree.sub(image, z), dual))
        y = list(map(tree.add_scaled, y, state.rho, mismatch))
        return state._replace(x=x, y=pack(problem, y), mismatch=mismatch)

    def _given_rho(self, problem: Problem) -> list[Scalar]:
        if tree.shapes(self.rho) == ():
            return [self.rho] * len(problem.terms)
        with jax.ensure_compile_time_eval():
            return steps.per_term(problem, self.rho, "ADMM's rho")

    def _check(self, problem: Problem) -> None:
        rho = [0.0] * len(problem.terms) if self.rho is None else self._given_rho(problem)
        if steps.given(self.gamma):
            bottom = steps.known_lipschitz(problem) + steps.known_squared_norm(
                term_list(problem), rho
            )
            steps.check_range(self, "gamma", self.gamma, "2/(L + Σρᵢ‖Bᵢ‖²)", 2, bottom)

    def _start(self, problem: Problem, x: Tree, y: Any) -> ADMMState:
        terms, gamma = term_list(problem), self.gamma
        if gamma is None or self.rho is None:
            L = steps.lipschitz(problem)
        if self.rho is None:
            room = 1 / steps.default_gamma(problem, L) if gamma is None else 1 / gamma - L / 2
            rho: list[Scalar] = [
                steps.inverse(len(terms) * steps.squared_norm([term]), steps.DUAL_FRACTION * room)
                for term in terms
            ]
        else:
            rho = self._given_rho(problem)
        if gamma is None:
            gamma = steps.inverse(L / 2 + steps.squared_norm(terms, rho), steps.GRADIENT_FRACTION)
        return ADMMState(x, y, tree.zeros(unpack(problem, y)), *steps.like(x, (gamma, rho)))

    def _resume(self, problem: Problem, state: State) -> ADMMState:
        fresh = self._start(problem, state.x, state.y)
        if not isinstance(state, ADMMState):
            return fresh
        return fresh._replace(mismatch=tree.in_space(state.mismatch, fresh.mismatch))
