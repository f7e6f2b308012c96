"""The accelerated proximal gradient method."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.methods import _steps as steps
from jaxsplit.methods._updates import descend
from jaxsplit.methods.base import Method, checked_step
from jaxsplit.problem import Problem, gradient, named_terms
from jaxsplit.solution import State


class FISTAState(State):
    """The iterates, with the extrapolated point z, the momentum sequence t and the step γ."""

    z: Tree
    t: jax.Array
    gamma: jax.Array

    _began_with = "first-order"


class FISTA(Method):
    """Beck and Teboulle's accelerated proximal gradient method, for f(x) + g(x).

        x⁺ = prox_{γg}(z − γ∇f(z))
        t⁺ = (1 + √(1 + 4t²))/2
        z⁺ = x⁺ + (t − 1)/t⁺·(x⁺ − x)

    Args:
        gamma: γ in (0, 1/L]. The default is 1/L.
        restart: Drop the momentum whenever it points uphill, as O'Donoghue and Candès do. This
            stops the oscillation near a solution, and so saves steps at tight tolerances.

    Example:
        >>> import jaxsplit as js
        >>> lasso = js.Problem(js.SquaredL2().shift([3.0, 0.5]), js.L1())
        >>> print(js.solve(lasso, js.FISTA()).x)
        [2. 0.]

    References:
        A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear
        inverse problems", SIAM Journal on Imaging Sciences 2(1), 2009. doi:10.1137/080716542.

        B. O'Donoghue and E. Candès, "Adaptive restart for accelerated gradient schemes",
        Foundations of Computational Mathematics 15(3), 2015. doi:10.1007/s10208-013-9150-3.
    """

    gamma: Scalar | None = None
    restart: bool = static(default=False)

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "gamma")

    @checked_step
    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        """One step."""
        x = descend(problem, state.z, state.gamma, gradient(problem, state.z))
        move, t = tree.sub(x, state.x), state.t
        if self.restart:
            t = jnp.where(tree.inner(tree.sub(state.z, x), move) > 0, 1, t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return state._replace(x=x, z=tree.add_scaled(x, (t - 1) / next_t, move), t=next_t)

    def _check(self, problem: Problem) -> None:
        if problem.terms:
            raise ValueError(
                f"FISTA solves f(x) + g(x), but the problem has {named_terms(problem)[0][0]}. "
                "Give a term without an operator as `g=`, or use PD3O, which takes any terms."
            )
        if steps.given(self.gamma):
            L = steps.known_lipschitz(problem)
            steps.check_range(self, "gamma", self.gamma, "1/L", 1, L, closed=True)

    def _start(self, problem: Problem, x: Tree, y: Any) -> FISTAState:
        gamma = steps.inverse(steps.lipschitz(problem)) if self.gamma is None else self.gamma
        return FISTAState(x, y, x, *steps.like(x, (1.0, gamma)))

    def _resume(self, problem: Problem, state: State) -> FISTAState:
        fresh = self._start(problem, state.x, state.y)
        if not isinstance(state, FISTAState):
            return fresh
        return fresh._replace(z=tree.in_space(state.z, state.x), t=steps.like(state.x, state.t))
