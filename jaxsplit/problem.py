"""The problem f(x) + g(x) + Σ hᵢ(Bᵢx), and its product space of dual variables."""

import functools
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.node import Node, brief
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Tree
from jaxsplit.functions.base import Function, as_function, why_not_smooth
from jaxsplit.functions.custom import with_prox
from jaxsplit.operators.base import Operator, as_operator


class Term(Node):
    """h(Bx): a function with a prox, of an operator or a matrix. Without B it is h(x).

    Example:
        >>> import jaxsplit as js
        >>> js.Term(js.L1(0.5), js.Gradient((8, 8)))
        Term(L1(weight=0.5), Gradient(shape=(8, 8), axes=(0, 1)))
    """

    h: Function
    B: Operator

    def __init__(self, h: Function, B: Any = None) -> None:
        if isinstance(B, Function) and not isinstance(h, Function):
            raise TypeError(
                f"Term's arguments are swapped: {B!r:.80} comes second. "
                "Write `Term(function, operator)`."
            )
        h = with_prox(h, "A Term's h")
        self._set(h=h, B=as_operator(B, "A Term's B")._giving(h._domain))

    def __mul__(self, other: Any) -> NoReturn:
        raise TypeError(
            "Terms cannot be scaled or added. Scale the function, as in `Term(c * h, B)`, "
            "and list several terms as `terms=[...]`."
        )

    __rmul__ = __add__ = __mul__

    def __repr__(self) -> str:
        return f"Term({self.h!r}, {self.B!r})"


class Problem(Node):
    """Minimise f(x) + g(x) + Σ hᵢ(Bᵢx). Any part may be absent.

    Args:
        f: A smooth function.
        g: A function with a prox. A constraint given here holds exactly at every iterate.
        terms: A list, tuple or dict of `Term`. The dual variable y has the same structure.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(
        ...     f=js.SquaredL2().shift([1.0, 3.0]),
        ...     terms={"tv": js.Term(js.L1(0.5), js.Gradient((2,)))},
        ... )
        >>> float(problem.value([1.0, 3.0]))
        1.0
    """

    f: Function | None
    g: Function | None
    terms: Any

    def __init__(
        self,
        f: Function | None = None,
        g: Function | None = None,
        terms: Iterable[Term] | Mapping[Any, Term] | None = (),
    ) -> None:
        if f is not None and not as_function(f, "f").is_smooth:
            raise TypeError(
                f"f must be smooth, but {f!r:.80} is not{why_not_smooth(f)}. "
                "Give it as `g=`, or in `terms=`, or pass the whole sum to `solve`."
            )
        if terms is None:
            terms = ()
        elif isinstance(terms, Iterator | ValuesView):
            terms = list(terms)
        elif isinstance(terms, Mapping):
            terms = dict(terms)
            if len({isinstance(key, str) for key in terms}) > 1:
                raise TypeError(
                    f"JAX sorts the keys of terms, but cannot sort {list(terms)}. Use strings."
                )
        elif not isinstance(terms, list | tuple):
            raise TypeError(
                f"terms must be a list, tuple or dict of Term, but got {brief(terms):.80}. "
                "Write one term as `terms=[Term(h, B)]`."
            )
        self._set(f=f, g=None if g is None else with_prox(g, "g"), terms=terms)
        for name, term in named_terms(self):
            if not isinstance(term, Term):
                raise TypeError(
                    f"{name} must be a Term, but got {brief(term):.80}. Write it as `Term(h, B)`."
                )

    @on_any_mesh
    def value(self, x: Tree) -> jax.Array:
        """The objective at x, which is infinite where a constraint does not hold."""
        x = checks.numeric(x, "x")
        values = [h(x) for h in (self.f, self.g) if h is not None]
        values += [term.h(term.B(x)) for term in term_list(self)]
        return sum(values, jnp.zeros((), tree.real_dtype(x)))

    def __repr__(self) -> str:
        parts = [(name, h) for name, h in (("f", self.f), ("g", self.g)) if h is not None]
        lines = [f"  {name} = {part!r}\n" for name, part in (*parts, *named_terms(self))]
        return f"Problem(\n{''.join(lines)})"


# The product space. Methods work on lists with one entry for each term, in the order of
# `term_list`; `pack` and `unpack` convert between those and the user's own container.


def named_terms(problem: Problem) -> list[tuple[str, Term]]:
    """Each term with the name by which a message points to it."""
    terms = problem.terms
    keys = sorted(terms) if isinstance(terms, dict) else range(len(terms))
    return [(f"terms[{key!r}]", terms[key]) for key in keys]


def term_list(problem: Problem) -> list[Term]:
    """The terms in order. As everywhere in JAX, a dict is ordered by its sorted keys."""
    return unpack(problem, problem.terms)


def _layout(problem: Problem) -> Any:
    return jax.tree.structure(problem.terms, is_leaf=lambda node: node is not problem.terms)


def unpack(problem: Problem, values: Any) -> list[Any]:
    """List a container that is shaped like `problem.terms`."""
    return _layout(problem).flatten_up_to(values)


def pack(problem: Problem, values: Iterable[Any]) -> Any:
    """Put one value for each term in a container shaped like `problem.terms`."""
    return _layout(problem).unflatten(values)


def forward(terms: Iterable[Term], x: Tree) -> list[Tree]:
    """(B₁x, …, Bₘx)."""
    return [term.B(x) for term in terms]


def backward(terms: Iterable[Any], y: Iterable[Tree], like: Tree) -> Tree:
    """Σ Bᵢ*yᵢ over anything that has a `B`, as a vector in the space of `like`."""
    parts = [term.B.rmatvec(dual) for term, dual in zip(terms, y, strict=True)]
    return tree.in_space(functools.reduce(tree.add, parts), like) if parts else tree.zeros(like)


def gradient(problem: Problem, x: Tree) -> Tree:
    """∇f(x), which is 0 without an f."""
    return tree.zeros(x) if problem.f is None else tree.in_space(problem.f.grad(x), x)


def prox_g(problem: Problem, x: Tree, step: Tree) -> Tree:
    """The prox of g, which is the identity without a g."""
    return x if problem.g is None else tree.in_space(problem.g.prox(x, step), x)
