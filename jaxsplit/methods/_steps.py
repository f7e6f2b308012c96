"""Step sizes of the named methods: the constants that bound them, their defaults and ranges."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.node import Node, brief
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.operators.base import Operator
from jaxsplit.operators.norm import operator_norm
from jaxsplit.problem import Problem, Term, term_list

# The fraction of its range that a default step takes, as in the experiments of Tang, Wu and Zhu.
GRADIENT_FRACTION = 0.95
DUAL_FRACTION = 0.9

# A squared norm may be estimated 4% high, which must not shut out the end of a closed range.
_ESTIMATE_SLACK = 1.04


def accept_scalars(method: Node, *names: str) -> None:
    """Convert the named fields of a method, each of which is None or one positive number."""
    for name in names:
        if (value := getattr(method, name)) is not None:
            label = f"{type(method).__name__}'s {name}"
            value = checks.positive(value, label)
            if tree.shapes(value) != ():
                raise ValueError(f"{label} must be one number, but got {brief(value):.80}.")
            method._set(**{name: value})


def per_term(problem: Problem, values: Any, name: str) -> list[Scalar]:
    """List one number for each term, from a sequence or a container like `problem.terms`."""
    terms = problem.terms
    if isinstance(values, dict):
        fits = isinstance(terms, dict) and values.keys() == terms.keys()
        listed = [values[key] for key in sorted(values)]
    else:
        listed = list(values) if tree.shapes(values) != () else [values]
        fits = len(listed) == len(terms)
    if not fits or any(tree.shapes(value) != () for value in listed):
        wanted = f"the terms {sorted(terms)}" if isinstance(terms, dict) else f"{len(terms)} terms"
        raise ValueError(
            f"{name} must hold one number for each of {wanted}, but is {brief(values)}."
        )
    return listed


def lipschitz(problem: Problem) -> Scalar:
    """L, the Lipschitz constant of ∇f, which is 0 without an f."""
    constant = 0.0 if problem.f is None else problem.f.lipschitz
    if constant is None:
        raise ValueError(
            "A default step size needs the Lipschitz constant of f. Give it, as in "
            "`Smooth(fun, lipschitz=...)`, give the step sizes, or let `solve` find it."
        )
    return constant


def squared_norm(terms: Sequence[Term], weights: Sequence[Scalar] | None = None) -> Scalar:
    """Σ wᵢ‖Bᵢ‖², which bounds the squared norm of x ↦ (B₁x, …, Bₘx) from above."""
    weights = [1.0] * len(terms) if weights is None else weights
    return sum((w * operator_norm(t.B) ** 2 for w, t in zip(weights, terms, strict=True)), 0.0)


def inverse(value: Scalar, numerator: Scalar = 1.0) -> jax.Array:
    """numerator/value. Where the value is 0 any step will do, and 1 is taken."""
    return tree.ratio(numerator, value, 1.0)


def default_gamma(problem: Problem, L: Scalar | None = None) -> jax.Array:
    """1.9/L. If L is 0 it is 1/‖B‖, which makes the primal and dual steps about equal."""
    balanced = inverse(tree.sqrt(jnp.asarray(squared_norm(term_list(problem)))))
    return tree.ratio(2 * GRADIENT_FRACTION, lipschitz(problem) if L is None else L, balanced)


def like(x: Tree, steps: Any) -> Any:
    """Step sizes at the precision of x."""
    return tree.cast(steps, tree.real_dtype(x))


def _known(measure: Callable[..., Scalar | None], *arguments: Any) -> float:
    """The value of a constant now, or 0, which rules out no step, if it needs a traced value."""
    parts, layout = jax.tree.flatten(arguments, is_leaf=lambda node: isinstance(node, Operator))
    if not tree.is_concrete([part for part in parts if isinstance(part, Operator)]):
        return 0.0
    with jax.core.eval_context():
        # NaN stands in for what is traced, and shows in the value if it is needed.
        parts = [a if tree.is_concrete(a) else jnp.full(a.shape, jnp.nan) for a in parts]
        value = measure(*layout.unflatten(parts))
    if value is None or not tree.is_concrete(value):
        return 0.0
    return float(value) if math.isfinite(value) else 0.0  # Bad data are for the solve to report.


def known_lipschitz(problem: Problem) -> float:
    """L as far as it is known now, whether or not the data of f are traced."""
    return _known(lambda f: None if f is None else f.lipschitz, problem.f)


def known_squared_norm(terms: Sequence[Term], weights: Sequence[Scalar] | None = None) -> float:
    """Σ wᵢ‖Bᵢ‖² as far as it is known now, whether or not the hᵢ are traced."""
    return _known(squared_norm, [term._replace(h=None) for term in terms], weights)


def given(step: Scalar | None) -> TypeGuard[Scalar]:
    """Whether a step was set, and to a value that can be checked now."""
    return step is not None and tree.is_concrete(step)


def check_range(
    method: Node,
    name: str,
    value: Scalar,
    formula: str,
    top: float,
    bottom: float,
    closed: bool = False,
) -> None:
    """Raise unless value is below top/bottom, the limit that `formula` spells out."""
    value = float(value)
    if value * bottom <= top * _ESTIMATE_SLACK if closed else value * bottom < top:
        return
    end = "]" if closed else ")"
    limit = top / bottom if bottom else math.inf
    raise ValueError(
        f"{type(method).__name__}'s {name} must be in (0, {formula}{end} = "
        f"(0, {limit:.6g}{end}, but got {value:.6g}. Lower it, or leave it to be derived."
    )


def check_gamma(method: Node, gamma: Any, problem: Problem) -> None:
    """Raise unless a given gradient step is in (0, 2/L)."""
    if given(gamma):
        check_range(method, "gamma", gamma, "2/L", 2, known_lipschitz(problem))
