"""From a problem as the user wrote it to one that is ready to run.

This settles the shape and dtype of x, checks that the parts fit, and traces Python functions.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import Closure
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.functions.base import Function, Shifted
from jaxsplit.operators.base import Operator
from jaxsplit.problem import Problem, Term, forward, named_terms, pack, term_list


def prepare(problem: Problem, x0: Tree) -> tuple[Problem, Tree]:
    """The checked problem and its starting point, both at the precision of the data."""
    problem, x0, like = inspect(problem, x0)
    return convert(problem, like), start(x0, like)


def inspect(problem: Problem, x0: Tree) -> tuple[Problem, Tree, Structure]:
    """Check the problem and find the structure of x, without computing anything."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a Problem or a sum of functions, but got {brief(problem):.80}. "
            "Write `f + g + h @ B`, or `Problem(f=..., g=..., terms=[...])`."
        )
    x0 = None if x0 is None else checks.numeric(x0, "x0")
    shaped, source = _shape(problem, x0)
    like = at_precision(shaped, problem, x0)
    while True:  # Complex data make x complex, which may in turn reach other leaves.
        bound, wider = bind(problem, like, source)
        if wider == like:
            return bound, x0, like
        like = wider


def convert(problem: Any, like: Structure) -> Any:
    """Bring the arrays of a problem or a method to the precision of x."""
    real = tree.real_dtype(like)
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Closure) else tree.cast(leaf, real),
        problem,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def start(x0: Tree, like: Structure) -> Tree:
    """The starting point, with the dtypes of `like`."""
    return (
        tree.zeros(like) if x0 is None else jax.tree.map(lambda a, b: a.astype(b.dtype), x0, like)
    )


def zero_duals(problem: Problem, x: Tree) -> Any:
    """y = 0. A dual is complex where its operator or its function is."""

    def duals(problem: Problem, x: Tree) -> list[Tree]:
        terms = term_list(problem)
        return [t.h.prox_conjugate(z, 1.0) for t, z in zip(terms, forward(terms, x), strict=True)]

    return pack(
        problem, tree.cast(tree.zeros(jax.eval_shape(duals, problem, x)), tree.real_dtype(x))
    )


def _shape(problem: Problem, x0: Tree) -> tuple[Structure, str]:
    """The shapes of x, and the name of the part that fixed them."""
    terms = named_terms(problem)
    candidates = [("x0", x0)]
    candidates += [(f"the operator of {name}", term.B.in_structure) for name, term in terms]
    candidates += [(name, h._domain) for name, h in (("f", problem.f), ("g", problem.g)) if h]
    candidates += [(name, term.h._domain) for name, term in terms]
    for name, shaped in candidates:
        if shaped is not None:
            return shaped, name
    raise ValueError("Nothing in the problem fixes the shape of x. Pass a starting point as `x0=`.")


def at_precision(shaped: Structure, problem: Any, x0: Tree) -> Structure:
    """The structure of an x of these shapes, at the precision of the problem's data."""
    real = _precision(problem, x0)
    return jax.tree.map(
        lambda a: tree.of_shape(a.shape, tree.with_precision(a.dtype, real)), shaped
    )


def _precision(problem: Any, x0: Tree) -> np.dtype:
    """The data decide, and x0 with them; failing that the operators; failing that any scalar."""
    parts = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Operator))
    operators = [part for part in parts if isinstance(part, Operator)]
    data = [part for part in parts if not isinstance(part, Operator) and np.ndim(part) > 0]
    for group in ((data, x0), [a for a in jax.tree.leaves(operators) if np.ndim(a) > 0], parts):
        typed = [
            leaf
            for leaf in jax.tree.leaves(group)
            if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
            and not jax.typeof(leaf).weak_type
        ]
        if typed:
            return tree.real_dtype(typed)
    return tree.of_shape(()).dtype


def bind(problem: Problem, like: Structure, source: str) -> tuple[Problem, Structure]:
    """Bind and check each part for this x. Also return x with the dtypes that they give back."""
    about_x = f"x, which has shape {tree.shapes(like)} (from {source})"
    returned: list[Structure] = []

    def fit(h: Function, argument: Structure, use_prox: bool) -> tuple[Function, Structure]:
        h = h._bind(argument)
        result = jax.eval_shape(_prox if use_prox else _grad, h, argument)
        if tree.shapes(result) != tree.shapes(argument):
            raise ValueError(f"Its own data have shape {tree.shapes(result)}. Reshape them.")
        return h, result

    parts: dict[str, Any] = {}
    for name, h in (("f", problem.f), ("g", problem.g)):
        if h is not None:
            with blame(name, h, about_x):
                parts[name], result = fit(h, like, use_prox=name == "g")
            returned.append(result)
    terms: list[Term] = []
    for name, term in named_terms(problem):
        with blame(f"The operator of {name}", term.B, about_x):
            B = term.B._bind()
            image = image_of(B, like)
        with blame(f"The function of {name}", term.h, f"Bx, which has shape {tree.shapes(image)}"):
            _check_shift(term.h, like, image)
            h, result = fit(term.h, image, use_prox=True)
        terms.append(term._replace(h=h, B=B))
        returned.append(jax.eval_shape(_matvec, B.H, result))

    def widen(leaf: Any, *others: Any) -> jax.ShapeDtypeStruct:
        dtype = np.result_type(leaf.dtype, *(other.dtype for other in others))
        return tree.of_shape(leaf.shape, tree.with_precision(dtype, tree.real_dtype(like)))

    bound = problem._replace(**parts, terms=pack(problem, terms))
    return bound, jax.tree.map(widen, like, *returned)


def image_of(B: Operator, like: Structure) -> Structure:
    """The structure of Bx, which raises if B does not take such an x."""
    return tree.structure(jax.eval_shape(_matvec, B, like))


def _check_shift(h: Function, like: Structure, image: Structure) -> None:
    """An image broadcasts against its own gradient, which would silently be another problem."""
    shaped_like_x = isinstance(h, Shifted) and tree.shapes(h.offset) == tree.shapes(like) != ()
    if shaped_like_x and tree.size(like) != tree.size(image):
        raise ValueError(
            f"Its shift c has the shape of x, {tree.shapes(like)}. "
            "For h(B(x − c)), write `Term(h.shift(B(c)), B)`."
        )


@contextlib.contextmanager
def blame(name: str, part: Any, argument: str) -> Iterator[None]:
    """Say which part of the problem an error comes from."""
    with checks.traceable(name):
        try:
            yield
        except (TypeError, ValueError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            raise ValueError(
                f"{name} does not fit {argument}. {error}\n{name} is {part!r:.200}"
            ) from error


# Named functions, because JAX caches their traces and so keeps repeated solves quick.


def _prox(h: Function, x: Tree) -> Tree:
    return h.prox(x, 1.0)


def _grad(f: Function, x: Tree) -> Tree:
    return f.grad(x)


def _matvec(B: Operator, x: Tree) -> Tree:
    return B.matvec(x)
