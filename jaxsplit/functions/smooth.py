"""Quadratic functions of an operator."""

from typing import Any, Self

import jax

from jaxsplit._core import checks, tree
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions._numerics import widest
from jaxsplit.functions.base import Composed, Function
from jaxsplit.functions.penalties import SquaredL2
from jaxsplit.functions.traits import FunctionTraits
from jaxsplit.operators.base import Multiple, Operator, as_operator
from jaxsplit.operators.norm import operator_norm


class LeastSquares(Composed):
    """½‖Ax − b‖², or ½ Σ weight·|Ax − b|² with one weight or one for each entry of b.

    A is an operator, a matrix, or None for the identity. With a matrix and a b of several columns,
    x has a column for each of them.

    Example:
        >>> import jaxsplit as js
        >>> float(js.LeastSquares([[1.0, 1.0]], [1.0], weight=2.0)([1.0, 3.0]))
        9.0
    """

    def __init__(self, A: Any, b: Tree, weight: Tree = 1.0) -> None:
        A, b = as_operator(A, "LeastSquares' A"), checks.numeric(b, "LeastSquares' b")
        A = A._giving(b)
        gives, weight = A.out_structure, checks.non_negative(weight, "LeastSquares' weight")
        if gives is not None:
            b = checks.stacked(b) if hasattr(gives, "shape") else b
            if tree.shapes(gives) != tree.shapes(b):
                raise ValueError(
                    f"In LeastSquares, A gives shape {tree.shapes(gives)}, "
                    f"but b has shape {tree.shapes(b)}. Reshape b to match."
                    + checks.flat_matrix_hint(gives, b, "out_shape")
                )
            weight = checks.per_entry(weight, b, "LeastSquares' weight")
        self._set(h=SquaredL2(weight).shift(b), A=A)

    def __repr__(self) -> str:
        shifted: Any = self.h
        b, weight = brief(shifted.offset), brief(shifted.h.weight)
        return f"LeastSquares({self.A!r}, b={b}, weight={weight})"


class Quadratic(Function):
    """½⟨x, Px⟩ + ⟨q, x⟩, the objective of a quadratic programme. It is smooth and has no prox.

    Args:
        P: A dense or sparse matrix, or an operator. It must be symmetric and positive
            semidefinite, which `solve` checks. So give the whole matrix, not one triangle.
        q: A scalar, or one coefficient for each entry of x.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Quadratic([[2.0, 1.0], [1.0, 4.0]], [1.0, 0.0]).grad([1.0, 1.0]))
        [4. 5.]
    """

    P: Operator
    q: Tree

    traits = FunctionTraits(quadratic=True)

    def __init__(self, P: Any, q: Tree = 0.0) -> None:
        P, q = as_operator(P, "Quadratic's P"), checks.numeric(q, "Quadratic's q")
        takes, gives = tree.shapes(P.in_structure), tree.shapes(P.out_structure)
        if takes != gives:
            raise ValueError(f"Quadratic's P must be square, but maps shape {takes} to {gives}.")
        if takes is not None:
            q = checks.per_entry(q, P.in_structure, "Quadratic's q")
        self._set(P=P, q=q)

    def __call__(self, x: Tree) -> jax.Array:
        return tree.inner(x, tree.entrywise(lambda p, q: p / 2 + q, self.P(x), self.q))

    def grad(self, x: Tree) -> Tree:
        return tree.entrywise(lambda a, b, q: (a + b) / 2 + q, self.P(x), self.P.rmatvec(x), self.q)

    @property
    def lipschitz(self) -> Scalar:
        return operator_norm(self.P)

    def _scaled(self, factor: jax.Array) -> Function:
        return self._replace(P=Multiple(factor, self.P), q=tree.scale(factor, self.q))

    def _fitted(self, like: Structure) -> Self:
        return self._replace(q=checks.per_entry(self.q, like, "Quadratic's q"))

    @property
    def _domain(self) -> Structure:
        return widest(self.q) if self.P.in_structure is None else self.P.in_structure
