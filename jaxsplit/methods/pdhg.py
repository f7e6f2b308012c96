"""The primal-dual hybrid gradient method, with scalar or diagonal steps."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit._form.prepare import zero_duals
from jaxsplit._plan import choose
from jaxsplit._plan.stages import Stage
from jaxsplit.functions.base import Composed, Function, Shifted, SmoothSum
from jaxsplit.methods import _steps as steps
from jaxsplit.methods.base import Method, checked_step
from jaxsplit.methods.primal_dual import PrimalDualState, condat_vu
from jaxsplit.operators.norm import operator_norm
from jaxsplit.problem import Problem, Term, pack, term_list, unpack
from jaxsplit.solution import State

_FRACTION = 0.99


class PDHGState(PrimalDualState):
    """The same, with the dual variable of f. It comes first in `sigma` too."""

    _f_duals: list[Tree]


class PDHG(Method):
    """The primal-dual hybrid gradient method of Chambolle and Pock.

    It is `CondatVu` on a problem without an f:

        x⁺  = prox_{τg}(x − τ Σ Bᵢ*yᵢ)
        yᵢ⁺ = prox_{σhᵢ*}(yᵢ + σBᵢ(2x⁺ − x))

    An f that has a prox, or is a `LeastSquares`, becomes one more term, whose dual variable does
    not show in `y`. Tang, Wu and Zhu call this SPDP, and Pre-SPDP with diagonal steps.

    Args:
        tau: τ, with τσ in (0, 1/Σ‖Bᵢ‖²], where the sum takes in the operator of f.
        sigma: σ. By default the two are equal, and one that is left out follows from the other.
        diagonal: Give each entry its own step: τ/Σᵢ|Bᵢⱼ| for column j of the stacked operators,
            and σ/Σⱼ|Bᵢⱼ| for row i, with τσ in (0, 1]. A function that couples its entries takes
            their least step, and an operator whose entries are unknown counts with its norm.

    Example:
        >>> import jaxsplit as js
        >>> f = js.LeastSquares([[1.0, 0.0], [0.0, 10.0]], [-1.0, 20.0])
        >>> problem = js.Problem(f, js.NonNegative())
        >>> print(js.solve(problem, js.PDHG(diagonal=True)).x.round(2))
        [0. 2.]

    References:
        A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with
        applications to imaging", Journal of Mathematical Imaging and Vision 40(1), 2011.
        doi:10.1007/s10851-010-0251-1.

        T. Pock and A. Chambolle, "Diagonal preconditioning for first order primal-dual algorithms
        in convex optimization", ICCV 2011. doi:10.1109/ICCV.2011.6126441.
    """

    tau: Scalar | None = None
    sigma: Scalar | None = None
    diagonal: bool = static(default=False)

    def __post_init__(self) -> None:
        steps.accept_scalars(self, "tau", "sigma")

    @checked_step
    def step(self, problem: Problem, state: PDHGState) -> PDHGState:
        """One step."""
        moved = len(state._f_duals)
        y = state._f_duals + unpack(problem, state.y)
        x, y = condat_vu(_without_f(problem), state.x, y, tree.zeros(state.x), state)
        return state._replace(x=x, y=pack(problem, y[moved:]), _f_duals=y[:moved])

    def _stage(self, problem: Problem, x: Tree) -> Stage:
        # f enters by its prox, so no Lipschitz constant limits the steps.
        return choose.named_stage(self._name, None)

    def _check(self, problem: Problem) -> None:
        terms = _without_f(problem).terms
        if steps.given(self.tau) and steps.given(self.sigma):
            formula = "1" if self.diagonal else "1/Σ‖Bᵢ‖²"
            norm = 1.0 if self.diagonal else steps.known_squared_norm(terms)
            product = float(self.tau) * float(self.sigma)
            steps.check_range(self, "tau·sigma", product, formula, 1, norm, closed=True)

    def _start(self, problem: Problem, x: Tree, y: Any) -> PDHGState:
        moved = _without_f(problem)
        tau, sigma = self.tau, self.sigma
        if tau is None or sigma is None:
            product = (
                1.0 if self.diagonal else steps.inverse(steps.squared_norm(moved.terms), _FRACTION)
            )
            if tau is None:
                tau = jnp.sqrt(product) if sigma is None else product / sigma
            if sigma is None:
                sigma = product / tau
        primal, dual = (
            _diagonal_steps(moved, x) if self.diagonal else (1.0, [1.0] * len(moved.terms))
        )
        sizes = (tree.scale(tau, primal), tree.scale(sigma, dual))
        f_duals = zero_duals(Problem(terms=_as_terms(problem.f)), x)
        tau, sigma = steps.like(x, sizes)
        return PDHGState(x, y, tau, sigma, f_duals)

    def _resume(self, problem: Problem, state: State) -> PDHGState:
        fresh = self._start(problem, state.x, state.y)
        needed = tree.shapes(fresh._f_duals)
        if isinstance(state, PDHGState) and tree.shapes(state._f_duals) == needed:
            f_duals = state._f_duals
        else:
            f_duals = [term.h.grad(term.B(state.x)) for term in _as_terms(problem.f)]
        return fresh._replace(_f_duals=tree.in_space(f_duals, fresh._f_duals))


def _without_f(problem: Problem) -> Problem:
    return problem._replace(f=None, terms=_as_terms(problem.f) + term_list(problem))


def _as_terms(f: Function | None) -> list[Term]:
    """f as a sum of terms, each with a prox."""
    if f is None:
        return []
    if f.has_prox:
        return [Term(f)]
    if isinstance(f, Composed):
        return [Term(term.h, term.B @ f.A) for term in _as_terms(f.h)]
    if isinstance(f, SmoothSum):
        return [term for part in f.parts for term in _as_terms(part)]
    if isinstance(f, Shifted):
        return [_shifted(term, f.offset) for term in _as_terms(f.h)]
    raise ValueError(
        f"PDHG needs an f that has a prox or is a LeastSquares, but {type(f).__name__} has none. "
        "Use CondatVu, which is PDHG with a gradient step on f."
    )


def _shifted(term: Term, offset: Tree) -> Term:
    """h(B(x − offset)) as a term."""
    if (like := term.B.in_structure) is not None:
        offset = checks.per_entry(offset, like, "The shift")
        offset = tree.entrywise(lambda a, c: jnp.broadcast_to(c, a.shape), like, offset)
    return Term(term.h.shift(term.B(offset)), term.B)


def _diagonal_steps(problem: Problem, x: Tree) -> tuple[Tree, list[Tree]]:
    """The steps of Pock and Chambolle, from the sums of magnitudes along columns and rows."""

    def ones(like: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, tree.real_dtype(x)), like)

    def invert(sums: Tree, entrywise: bool) -> Tree:
        return jax.tree.map(steps.inverse, sums if entrywise else tree.largest(sums, 0))

    columns, sigma = tree.scale(0.0, ones(x)), []
    for term in term_list(problem):
        magnitudes = term.B.magnitudes(1)
        if magnitudes is None:
            rows = operator_norm(term.B)
            columns = tree.entrywise(jnp.add, columns, rows)
        else:
            rows = magnitudes(ones(x))
            columns = tree.add(columns, magnitudes.rmatvec(ones(rows)))
        sigma.append(invert(rows, term.h.traits.entrywise and not term.B.traits.uniform))
    return invert(columns, problem.g is None or problem.g.traits.entrywise), sigma
