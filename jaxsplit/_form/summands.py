"""An objective that is written as a sum, as the `Problem` that one would write for it."""

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.jit import BoundedJit
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._form import prepare
from jaxsplit.functions.base import Composed, Function, FunctionSum, OfAffine, Shifted, SmoothSum
from jaxsplit.functions.traits import spread
from jaxsplit.operators.base import Identity, Operator
from jaxsplit.problem import Problem, Term
from jaxsplit.solution import Solution


class Summands(Node):
    """Σ hᵢ(Aᵢx), in the order in which it was written.

    Attributes:
        g: The position of the summand that is the problem's g, or None.
    """

    parts: list[Composed]
    g: int | None = static()

    @property
    def problem(self) -> Problem:
        """The smooth summands are f, one function of x itself is g, and the rest are terms."""
        smooth = [p.h if _is_neutral(p.A) else p for p in self.parts if p.is_smooth]
        return Problem(
            SmoothSum(*smooth) if len(smooth) > 1 else next(iter(smooth), None),
            None if self.g is None else self.parts[self.g].h,
            [Term(self.parts[i].h, self.parts[i].A) for i in self.terms],
        )

    @property
    def terms(self) -> list[int]:
        """The positions of the problem's terms."""
        return [i for i, part in enumerate(self.parts) if not part.is_smooth and i != self.g]

    def with_duals(self, solution: Solution) -> Solution:
        """The problem's solution, with a dual for each summand."""
        bound = self._replace(parts=[part._bind(tree.structure(solution.x)) for part in self.parts])
        return solution._replace(y=_duals(bound, solution.state.x, solution.y))


@BoundedJit
def _duals(summands: Summands, x: Tree, of_terms: list[Tree]) -> list[Tree]:
    """A smooth summand's dual is its gradient, and that of g is what makes x stationary."""
    parts, y = summands.parts, dict(zip(summands.terms, of_terms, strict=True))
    y |= {i: part.h.grad(part.A(x)) for i, part in enumerate(parts) if part.is_smooth}
    if summands.g is not None:
        slope = tree.zeros(x)
        for i, dual in y.items():
            slope = tree.sub(slope, tree.in_space(parts[i].A.rmatvec(dual), x))
        y[summands.g] = slope
    return [y[i] for i in range(len(parts))]


def summands(objective: Function, x0: Tree) -> Summands:
    """The summands, with any JAX functions among them traced for the x that they imply."""
    x0 = None if x0 is None else checks.numeric(x0, "x0")
    shaped, source = (objective._domain, "the sum") if x0 is None else (x0, "x0")
    if shaped is None:
        raise ValueError("Nothing in the sum fixes the shape of x. Pass a starting point as `x0=`.")
    like = prepare.at_precision(shaped, objective, x0)
    while True:  # Tracing shows a function's data, which may change the dtype to trace it for.
        parts = _flattened(objective, like, source)
        # A constraint gains most from being g, where it holds exactly.
        of_x = [i for i, part in enumerate(parts) if _is_neutral(part.A) and not part.is_smooth]
        found = Summands(parts, min(of_x, key=lambda i: parts[i].h.traits.finite, default=None))
        if not any(map(_is_code, jax.tree.leaves(objective, _is_code))):
            return found
        wider = prepare.at_precision(like, found, x0)
        if x0 is None and tree.is_complex([part.h for part in parts]):
            wider = jax.tree.map(lambda a: tree.of_shape(a.shape, jnp.result_type(a, 1j)), wider)
        if wider == like:
            wider = prepare.bind(found.problem, like, source)[1]
        if wider == like:
            return found
        like = wider


def _flattened(h: Function, like: Structure, source: str) -> list[Composed]:
    """The summands of h, for an argument such as `like`."""
    argument = f"its argument, which has shape {tree.shapes(like)} (from {source})"
    if isinstance(h, FunctionSum):
        return [summand for part in h.parts for summand in _flattened(part, like, source)]
    if isinstance(h, OfAffine):
        return _flattened(h.composed(like), like, source)
    if isinstance(h, Composed):
        with prepare.blame("An operator in the sum", h.A, argument):
            image = prepare.image_of(h.A, like)
        inner = _flattened(h.h, image, "its operator")
        return [p._replace(A=p.A if _is_neutral(h.A) else p.A @ h.A) for p in inner]
    if isinstance(h, Shifted) and not h.has_prox:
        with prepare.blame("A function in the sum", h, argument):
            offset = spread(h._fitted(like).offset, like)
        return [p._replace(h=p.h.shift(p.A(offset))) for p in _flattened(h.h, like, source)]
    return [Composed(h, Identity())]


def _is_neutral(A: Operator) -> bool:
    """Whether it is an identity that does not even fix the shape of x."""
    return isinstance(A, Identity) and A.shape is None


def _is_code(node: object) -> bool:
    return isinstance(node, OfAffine)
