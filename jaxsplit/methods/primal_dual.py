"""The Condat–Vũ step, and primal-dual forward-backward splitting, which repeats it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import materialise
from jaxsplit._core.node import static
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.methods import _steps as steps
from jaxsplit.methods._nested import Nested
from jaxsplit.methods._updates import ascend, descend, reflect
from jaxsplit.methods.base import Method, checked_step
from jaxsplit.problem import Problem, Term, backward, gradient, pack, term_list, unpack
from jaxsplit.solution import State


class PrimalDualState(State):
    """The iterates, with the primal step and each term's dual step in Condat and Vũ's scaling."""

    tau: Tree
    sigma: list[Tree]


class NestedState(PrimalDualState):
    """The same, with the step γ of the outer loop."""

    gamma: jax.Array


def condat_vu(
    problem: Problem, x: Tree, y: Sequence[Tree], slope: Tree, state: PrimalDualState
) -> tuple[Tree, list[Tree]]:
    """One step from (x, y) with the step sizes of `state`, and `slope` in the place of ∇f(x)."""
    terms = term_list(problem)
    new = descend(problem, x, state.tau, tree.add(slope, backward(terms, y, x)))
    new = materialise(new)
    return new, ascend(terms, y, state.sigma, reflect(new, x))


class CondatVu(Method):
    """The primal-dual method of Condat and of Vũ.

        x⁺  = prox_{τg}(x − τ∇f(x) − τ Σ Bᵢ*yᵢ)
        yᵢ⁺ = prox_{σhᵢ*}(yᵢ + σBᵢ(2x⁺ − x))

    It converges if 1/τ − σ Σ‖Bᵢ‖² > L/2. With neither step given, its iterates are those of
    `PrimalDualForwardBackward()`.

    Args:
        tau: τ. The default is 0.95/L, or 95% of what a given σ allows.
        sigma: σ. The default takes most of what τ allows.

    References:
        L. Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian,
        proximable and linear composite terms", Journal of Optimization Theory and Applications
        158(2), 2013. doi:10.1007/s10957-012-0245-9.

        B. C. Vũ, "A splitting algorithm for dual monotone inclusions involving cocoercive
        operators", Advances in Computational Mathematics 38(3), 2013.
        doi:10.1007/s10444-011-9254-8.
    """

    tau: Scalar | None = None
    sigma: Scalar | None = None

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "tau", "sigma")

    @checked_step
    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        """One step."""
        slope = gradient(problem, state.x)
        x, y = condat_vu(problem, state.x, unpack(problem, state.y), slope, state)
        return state._replace(x=x, y=pack(problem, y))

    def _check(self, problem: Problem) -> None:
        if steps.given(self.tau):
            bottom = steps.known_lipschitz(problem) / 2
            if steps.given(self.sigma):
                bottom += steps.known_squared_norm(
                    term_list(problem), [self.sigma] * len(problem.terms)
                )
            steps.check_range(self, "tau", self.tau, "1/(L/2 + σΣ‖Bᵢ‖²)", 1, bottom)

    def _start(self, problem: Problem, x: Tree, y: Any) -> PrimalDualState:
        terms, tau, sigma = term_list(problem), self.tau, self.sigma
        if tau is None and sigma is not None:
            bottom = steps.lipschitz(problem) / 2 + sigma * steps.squared_norm(terms)
            tau = steps.inverse(bottom, steps.GRADIENT_FRACTION)
        elif tau is None:
            tau = steps.default_gamma(problem) / 2
            sigma = steps.inverse(2 * tau * steps.squared_norm(terms), steps.DUAL_FRACTION)
        elif sigma is None:
            room = 1 / tau - steps.lipschitz(problem) / 2
            sigma = steps.inverse(steps.squared_norm(terms), steps.DUAL_FRACTION * room)
        return PrimalDualState(x, y, *steps.like(x, (tau, [sigma] * len(terms))))


class PrimalDualForwardBackward(Nested):
    """Algorithms 3.2, 4.3 (with `weights`) and 4.4 of Tang, Wu and Zhu (arXiv:1709.03962).

    A gradient step on f is followed by the prox of the rest, found by primal-dual steps:

        u   = x − γ∇f(x)
        x̄⁺  = prox_{τγg/(1+τ)}((x̄ − τγ Σ Bᵢ*yᵢ + τu)/(1 + τ))         (inner loop, from x̄ = x)
        yᵢ⁺ = prox_{σᵢhᵢ*}(yᵢ + σᵢBᵢ(2x̄⁺ − x̄)),  σᵢ = wᵢσ/γ
        x   = x̄

    Here yᵢ is the multiplier itself, which is wᵢ/γ times the variable of Algorithm 4.3. With one
    inner step this is `CondatVu(τγ/(1 + τ), σ/γ)`.

    Args:
        gamma: γ in (0, 2/L). The default is 1.9/L.
        tau: τ, with τσ in (0, 1/Σwᵢ‖Bᵢ‖²). The default is 1, or follows from a given σ.
        sigma: σ. The default is 0.9/(τ Σwᵢ‖Bᵢ‖²).
        weights: One wᵢ for each term, positive and with sum 1, in a container like the terms or
            in a sequence (for a dict, in the order of its sorted keys). Without them, wᵢ = 1.
        inner_steps: The number of inner steps.
        inner_tol: Run the inner loop until the primal-dual gap of its subproblem is at most this
            fraction of the subproblem's value instead, for at most `inner_steps` steps if that is
            above 1, and otherwise 1000.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(
        ...     f=js.SquaredL2().shift([1.0, 3.0]),
        ...     terms=[js.Term(js.L1(0.5), js.Gradient((2,)))],
        ... )
        >>> print(js.solve(problem, js.PrimalDualForwardBackward(inner_steps=3)).x.round(2))
        [1.5 2.5]

    References:
        Y. Tang, G. Wu and C. Zhu, "A first-order splitting method for solving a large-scale
        composite convex optimization problem", 2017. arXiv:1709.03962.
    """

    gamma: Scalar | None = None
    tau: Scalar | None = None
    sigma: Scalar | None = None
    weights: Any = None
    inner_steps: int = static(default=1)
    inner_tol: Scalar | None = None

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "gamma", "tau", "sigma")
        self._accept_options()

    @checked_step
    def step(self, problem: Problem, state: NestedState) -> NestedState:
        """One outer step."""
        grad = gradient(problem, state.x)

        def update(pair: tuple[Tree, list[Tree]]) -> tuple[Tree, list[Tree]]:
            # The subproblem's slope (x̄ − u)/γ, in a form that does not cancel.
            slope = tree.add_scaled(grad, 1 / state.gamma, tree.sub(pair[0], state.x))
            return condat_vu(problem, *pair, slope, state)

        def gap(_: Any, new: tuple[Tree, list[Tree]]) -> tuple[jax.Array, jax.Array]:
            u = tree.add_scaled(state.x, -state.gamma, grad)
            return subproblem_gap(problem, u, state.gamma, *new, state.sigma)

        x, y = self._inner_loop(update, (state.x, unpack(problem, state.y)), gap)
        return state._replace(x=x, y=pack(problem, y))

    def _check(self, problem: Problem) -> None:
        weights = self._weights(problem)
        steps.check_gamma(self, self.gamma, problem)
        if steps.given(self.tau) and steps.given(self.sigma):
            norm = steps.known_squared_norm(term_list(problem), weights)
            product = float(self.tau) * float(self.sigma)
            steps.check_range(self, "tau·sigma", product, f"1/{self._norm_formula()}", 1, norm)

    def _start(self, problem: Problem, x: Tree, y: Any) -> NestedState:
        weights = self._weights(problem)
        gamma = steps.default_gamma(problem) if self.gamma is None else self.gamma
        tau, sigma = self.tau, self.sigma
        if tau is None or sigma is None:
            norm = steps.squared_norm(term_list(problem), weights)
            if tau is None:
                tau = 1.0 if sigma is None else steps.inverse(sigma * norm, steps.DUAL_FRACTION)
            if sigma is None:
                sigma = steps.inverse(tau * norm, steps.DUAL_FRACTION)
        sizes = (tau * gamma / (1 + tau), [w * sigma / gamma for w in weights], gamma)
        return NestedState(x, y, *steps.like(x, sizes))


def subproblem_gap(
    problem: Problem, u: Tree, gamma: jax.Array, x: Tree, y: list[Tree], sigma: list[Tree]
) -> tuple[jax.Array, jax.Array]:
    """The duality gap of min ‖x − u‖²/(2γ) + g(x) + Σ hᵢ(Bᵢx) near (x, y), and the sum's size.

    It is taken one dual step on from y, because that step also yields a zᵢ at which the new yᵢ is
    a subgradient of hᵢ. Then hᵢ*(yᵢ) = ⟨yᵢ, zᵢ⟩ − hᵢ(zᵢ), and no conjugate need be known.
    """

    def term_gap(term: Term, dual: Tree, step: jax.Array) -> tuple[Tree, jax.Array, jax.Array]:
        image = term.B(x)
        z = term.h.prox(tree.add_scaled(image, 1 / step, dual), 1 / step)
        miss = tree.sub(image, z)
        dual, value = tree.add_scaled(dual, step, miss), term.h(z)
        gap = term.h(image) - value - tree.inner(dual, miss)
        # Outside a constraint the gap is infinite; the violation at its price stands in for it.
        return dual, jnp.where(jnp.isinf(gap), tree.norm(dual) * tree.norm(miss), gap), value

    def primal(point: Tree) -> jax.Array:
        offset = tree.sub(point, u)
        return tree.inner(offset, offset) / (2 * gamma) + (problem.g(point) if problem.g else 0)

    terms = term_list(problem)
    parts = [term_gap(*part) for part in zip(terms, y, sigma, strict=True)]
    adjoint = backward(terms, [dual for dual, _, _ in parts], x)
    best = descend(problem, u, gamma, adjoint)
    gap = primal(x) - primal(best) + tree.inner(adjoint, tree.sub(x, best))
    size = jnp.abs(primal(x)) + sum(jnp.abs(value) for _, _, value in parts)
    return gap + sum(part for _, part, _ in parts), size
