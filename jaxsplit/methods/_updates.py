"""The two proximal updates from which the named methods are built."""

from collections.abc import Sequence

from jaxsplit._core import tree
from jaxsplit._core.fusion import materialise
from jaxsplit._core.tree import Tree
from jaxsplit.problem import Problem, Term, prox_g


def descend(problem: Problem, x: Tree, step: Tree, slope: Tree) -> Tree:
    """prox_{step·g}(x − step·slope)."""
    return prox_g(problem, tree.sub(x, tree.scale(step, slope)), step)


def ascend(terms: Sequence[Term], y: Sequence[Tree], steps: Sequence[Tree], x: Tree) -> list[Tree]:
    """prox_{σᵢhᵢ*}(yᵢ + σᵢBᵢx) for each term, with its step σᵢ."""
    x = materialise(x)  # Or XLA computes it anew for each entry of each Bᵢ that reads it.
    return [
        tree.in_space(term.h.prox_conjugate(tree.add_scaled(dual, sigma, term.B(x)), sigma), dual)
        for term, dual, sigma in zip(terms, y, steps, strict=True)
    ]


def reflect(new: Tree, old: Tree) -> Tree:
    """2·new − old."""
    return tree.sub(tree.scale(2, new), old)
