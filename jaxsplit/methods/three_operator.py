"""Three-operator splitting: PD3O, and Davis–Yin, its case without an operator."""

from typing import Any

import jax

from jaxsplit._core import tree
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.methods import _steps as steps
from jaxsplit.methods._updates import ascend, descend, reflect
from jaxsplit.methods.base import Method, checked_step
from jaxsplit.operators.base import Identity
from jaxsplit.problem import Problem, backward, gradient, named_terms, pack, term_list, unpack
from jaxsplit.solution import State


class ThreeOperatorState(State):
    """The iterates, with ∇f(x), the step γ and the dual step λ/γ."""

    grad: Tree
    gamma: jax.Array
    sigma: jax.Array


class PD3O(Method):
    """Yan's primal-dual three-operator splitting.

        x⁺  = prox_{γg}(x − γ∇f(x) − γ Σ Bᵢ*yᵢ)
        yᵢ⁺ = prox_{(λ/γ)hᵢ*}(yᵢ + (λ/γ)Bᵢ(2x⁺ − x + γ∇f(x) − γ∇f(x⁺)))

    It has the step sizes of `PDFP` with one prox of g a step. Without an f it is `PDHG`.

    Args:
        gamma: γ in (0, 2/L). The default is 1.9/L.
        lam: λ in (0, 1/Σ‖Bᵢ‖²]. The default is 0.9/Σ‖Bᵢ‖².

    References:
        M. Yan, "A new primal-dual algorithm for minimizing the sum of three functions with a linear
        operator", Journal of Scientific Computing 76(3), 2018. doi:10.1007/s10915-018-0680-3.
    """

    gamma: Scalar | None = None
    lam: Scalar | None = None

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "gamma", "lam")

    @checked_step
    def step(self, problem: Problem, state: ThreeOperatorState) -> ThreeOperatorState:
        """One step."""
        terms, y, gamma = term_list(problem), unpack(problem, state.y), state.gamma
        x = descend(problem, state.x, gamma, tree.add(state.grad, backward(terms, y, state.x)))
        grad = gradient(problem, x)
        ahead = tree.add_scaled(reflect(x, state.x), gamma, tree.sub(state.grad, grad))
        y = ascend(terms, y, [state.sigma] * len(terms), ahead)
        return state._replace(x=x, y=pack(problem, y), grad=grad)

    def _check(self, problem: Problem) -> None:
        steps.check_gamma(self, self.gamma, problem)
        if steps.given(self.lam):
            norm = steps.known_squared_norm(term_list(problem))
            steps.check_range(self, "lam", self.lam, "1/Σ‖Bᵢ‖²", 1, norm, closed=True)

    def _start(self, problem: Problem, x: Tree, y: Any) -> ThreeOperatorState:
        gamma, lam = self.gamma, self.lam
        if gamma is None:
            gamma = steps.default_gamma(problem)
        if lam is None:
            lam = steps.inverse(steps.squared_norm(term_list(problem)), steps.DUAL_FRACTION)
        return ThreeOperatorState(x, y, gradient(problem, x), *steps.like(x, (gamma, lam / gamma)))


class DavisYin(PD3O):
    """The three-operator splitting of Davis and Yin, for f(x) + g(x) + h(x).

        x  = prox_{γg}(z)
        z⁺ = z − x + prox_{γh}(2x − z − γ∇f(x))

    It is `PD3O` with λ = 1, where z is x − γ∇f(x) − γy. Without an f it is Douglas–Rachford
    splitting, and without a term the proximal gradient method.

    Args:
        gamma: γ in (0, 2/L). The default is 1.9/L.

    References:
        D. Davis and W. Yin, "A three-operator splitting scheme and its optimization applications",
        Set-Valued and Variational Analysis 25(4), 2017. doi:10.1007/s11228-017-0421-z.
    """

    def __init__(self, gamma: Scalar | None = None) -> None:
        super().__init__(gamma, 1.0)

    def _check(self, problem: Problem) -> None:
        remedy = "Use PD3O, which extends it to any terms."
        if len(problem.terms) > 1:
            raise ValueError(
                f"DavisYin takes one term at most, but got {len(problem.terms)}. {remedy}"
            )
        for name, term in named_terms(problem):
            if not isinstance(term.B, Identity):
                raise ValueError(
                    f"DavisYin takes a term without an operator, but {name} has "
                    f"{type(term.B).__name__}. {remedy}"
                )
        steps.check_gamma(self, self.gamma, problem)
