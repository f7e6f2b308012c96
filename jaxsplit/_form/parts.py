"""A problem as a flat list of parts h(Bx), with identities dropped and factors gathered."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions.base import Composed, Function, Shifted, SmoothSum, Wrapper
from jaxsplit.functions.penalties import SquaredL2
from jaxsplit.functions.traits import Piece
from jaxsplit.operators.base import Composition, Identity, Multiple, Operator
from jaxsplit.operators.diagonal import Diagonal
from jaxsplit.problem import Problem, term_list

HUGE_STEP = 1e15
"""A prox's step stands for infinity at this multiple of a part's own, and for 0 at its inverse."""


class Part(Node):
    """h(Bx), where B = factor·operator.

    Attributes:
        factor: A scalar, or None for 1.
        terms: The positions of the user's terms that it stands for. Empty for f and g.
        is_g: Whether it stands for the user's g.
        rotation: An orthogonal map from the user's dual to this one, or None.
        spectrum: The spectrum of the dual preconditioner, in the basis of `rotation`.
    """

    h: Function
    operator: Operator
    factor: jax.Array | None = None
    terms: tuple[int, ...] = static(default=())
    is_g: bool = static(default=False)
    rotation: Operator | None = None
    spectrum: jax.Array | None = None

    @property
    def B(self) -> Operator:
        """The whole linear map."""
        return self.operator if self.factor is None else Multiple(self.factor, self.operator)

    @property
    def acts_on_x(self) -> bool:
        """Whether B is a real multiple of the identity."""
        return isinstance(self.operator, Identity) and not tree.is_complex(self.factor)

    @property
    def is_even(self) -> bool:
        """Whether B's rows, and its columns, are known to be alike in size."""
        B = self.operator
        if B.traits.uniform or self.spectrum is not None or B.whitening() is not None:
            return True
        return B.magnitudes(2) is None and B.norm_bound() is not None

    @property
    def is_irregular(self) -> bool:
        """Whether B mixes entries and nothing is known of its conditioning, as for a matrix."""
        return not self.is_even and self.operator.traits.bandwidth != 0

    @property
    def function(self) -> Function:
        """A smooth part as a function of x."""
        return self.h if self.acts_on_x and self.factor is None else Composed(self.h, self.B)

    def dual(self, slope: Tree) -> Tree:
        """For a part that acts on x, the dual y for which B*y is nearest to `slope`."""
        if self.factor is None:
            return slope
        return jax.tree.map(lambda a: tree.ratio(a, self.factor), slope)


class Assumed(Wrapper):
    """An f with a Lipschitz constant that is taken on trust, for the part of it that a method
    knows by its gradient."""

    constant: jax.Array

    has_prox = False

    def __call__(self, x: Tree) -> jax.Array:
        return self.h(x)

    def grad(self, x: Tree) -> Tree:
        return self.h.grad(x)

    @property
    def lipschitz(self) -> Scalar:
        return self.constant


def parts_of(problem: Problem) -> tuple[list[Part], Part | None, list[Part]]:
    """The parts of f, of g and of the terms."""
    terms = [
        _flatten(term.h, term.B)[0]._replace(terms=(position,))
        for position, term in enumerate(term_list(problem))
    ]
    of_f = [] if problem.f is None else _flatten(problem.f, Identity())
    g = None if problem.g is None else _flatten(problem.g, Identity())[0]._replace(is_g=True)
    return of_f, g, terms


def all_parts(problem: Problem) -> list[Part]:
    """Those of `parts_of`, in one list."""
    of_f, g, of_terms = parts_of(problem)
    return [*of_f, *([g] if g else []), *of_terms]


def _flatten(h: Function, B: Operator) -> list[Part]:
    if isinstance(h, Assumed):
        return _flatten(h.h, B)
    if isinstance(h, SmoothSum):
        return [part for summand in h.parts for part in _flatten(summand, B)]
    if isinstance(h, Composed):
        return _flatten(h.h, _compose(h.A, B))
    factor, operator = _fold(B)
    return [Part(h, operator, factor)]


def _compose(outer: Operator, inner: Operator) -> Operator:
    if isinstance(outer, Identity) or isinstance(inner, Identity):
        return inner if isinstance(outer, Identity) else outer
    return Composition(outer, inner)


def _fold(B: Operator) -> tuple[Any, Operator]:
    """The product of B's scalar factors, or None, and the rest of B without its identities."""
    if isinstance(B, Multiple):
        first, (second, operator) = B.factor, _fold(B.B)
    elif isinstance(B, Composition):
        (first, outer), (second, inner) = _fold(B.outer), _fold(B.inner)
        operator = _compose(outer, inner)
    else:
        return None, B
    if first is None or second is None:
        return (second if first is None else first), operator
    return first * second, operator


def quadratic_piece(h: Function, like: Structure) -> Piece | None:
    """The piece of an h that is ½Σ weight·|z − centre|² or is linear, else None."""
    pieces = h.pieces(like)
    if pieces is None or len(pieces) != 1 or pieces[0].operator is not None:
        return None
    piece = pieces[0]
    has_one_slope = piece.lower is not None and piece.lower is piece.upper
    is_square = piece.lower is None and piece.upper is None and piece.weight is not None
    return piece if (has_one_slope and piece.weight is None) or is_square else None


def is_linear(h: Function, like: Structure) -> bool:
    """Whether h is known to be linear."""
    piece = quadratic_piece(h, like)
    return piece is not None and piece.weight is None


def whitened(part: Part, x: Structure) -> Part:
    """A quadratic is blind to rotations, so it can be turned to where B is best conditioned."""
    whitening = part.operator.whitening()
    if whitening is None:
        return part
    like = jax.eval_shape(part.B, x)
    piece = quadratic_piece(part.h, like)
    if not piece or piece.weight is None:
        return part
    (rotation, spectrum), weight, operator = whitening, piece.weight, part.operator
    centre = jnp.broadcast_to(piece.centre, like.shape)
    if weight.ndim:
        if part.terms:  # The user's dual could not be found again where the weight is 0.
            return part
        root = tree.sqrt(weight)
        centre, operator = root * centre, Diagonal(root, like.shape) @ operator
        weight = jnp.ones((), root.dtype)
    h = Shifted(SquaredL2()._replace(weight=weight), rotation(centre))
    return part._replace(h=h, operator=rotation @ operator, rotation=rotation, spectrum=spectrum)
