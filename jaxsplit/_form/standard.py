"""The standard form of a problem, which the default methods, the residual and derivatives read.

Every summand becomes a part h(Bx), wherever the user put it. A part's role then follows from what
h and B are, so equivalent spellings of a problem have the same form.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part, parts_of, quadratic_piece, whitened
from jaxsplit._form.primal import Primal
from jaxsplit._form.shared import TwoKinks, merge_shared
from jaxsplit.functions.base import Function, SmoothSum
from jaxsplit.problem import Problem, backward


class Form(Node):
    """Σ smooth + primal + Σ blocks.

    Attributes:
        smooth: The parts that have a gradient and no prox.
        primal: The parts of x itself whose sum has a prox.
        blocks: The other parts. Each has a dual variable.
        dualised_g: Which block is the user's g, if it could not stay primal.
    """

    smooth: list[Part]
    primal: Primal
    blocks: list[Part]
    dualised_g: int | None = static(default=None)

    @property
    def parts(self) -> list[Part]:
        """All parts, with the blocks last."""
        return [*self.smooth, *self.primal.parts, *self.blocks]

    @property
    def smooth_function(self) -> Function | None:
        """The sum of the smooth parts."""
        return SmoothSum(*(part.function for part in self.smooth)) if self.smooth else None

    def gradient(self, x: Tree) -> Tree:
        """The gradient of the smooth parts."""
        return backward(self.smooth, [part.h.grad(part.B(x)) for part in self.smooth], x)

    def lagrangian_gradient(self, x: Tree, duals: list[Tree]) -> Tree:
        """∇f(x) + ΣBᵢ*yᵢ. At a solution its negative is a subgradient of the primal parts."""
        slopes = [part.h.grad(part.B(x)) for part in self.smooth]
        return backward([*self.smooth, *self.blocks], [*slopes, *duals], x)

    def within_g(self, x: Tree, duals: list[Tree], dual_steps: list[Tree]) -> Tree:
        """x as an output of the prox of g, also where g is a block."""
        if self.dualised_g is None:
            return x
        i = self.dualised_g
        step = jax.tree.map(jnp.reciprocal, dual_steps[i])
        return tree.in_space(self.blocks[i].h.prox(tree.add_scaled(x, step, duals[i]), step), x)

    def from_user(self, x: Tree, y: list[Tree]) -> list[Tree]:
        """The blocks' duals for x and the duals of the user's terms."""

        def dual(block: Part) -> Tree:
            own = [y[term] for term in block.terms]
            if isinstance(block.h, TwoKinks):
                return block.h.join(*own)
            if own:
                return own[0] if block.rotation is None else block.rotation(own[0])
            return block.h.grad(block.B(x)) if block.h.is_smooth else tree.zeros(x)

        duals = [dual(block) for block in self.blocks]
        if self.dualised_g is not None:
            slope = self.slope_of_g(x, duals)
            if self.primal.g is not None and self.primal.g.terms:
                slope = tree.sub(slope, self.primal.g.B.rmatvec(y[self.primal.g.terms[0]]))
            duals[self.dualised_g] = tree.add(duals[self.dualised_g], slope)
        return duals

    def slope_of_g(self, x: Tree, duals: list[Tree]) -> Tree:
        """The subgradient of `primal.g` that would make x stationary."""
        gradients = [self.lagrangian_gradient(x, duals), self.primal.quadratic_gradient(x)]
        return tree.scale(-1.0, functools.reduce(tree.add, gradients))

    def to_user(self, x: Tree, duals: list[Tree]) -> list[Tree]:
        """The duals of the user's terms."""
        y: dict[int, Tree] = {}
        for block, dual in zip(self.blocks, duals, strict=True):
            if isinstance(block.h, TwoKinks):
                y.update(zip(block.terms, block.h.split(dual), strict=True))
            elif block.terms:
                y[block.terms[0]] = dual if block.rotation is None else block.rotation.rmatvec(dual)
        for part in self.primal.quadratics:
            y.update((term, part.h.grad(part.B(x))) for term in part.terms)
        if g := self.primal.g:
            y.update((term, g.dual(self.slope_of_g(x, duals))) for term in g.terms)
        return [y[term] for term in sorted(y)]


def needs_entrywise_steps(parts: list[Part]) -> bool:
    """Whether each unknown should have its own step. Only a sum over entries is then primal."""
    return any(part.is_irregular and part.B.magnitudes(2) for part in parts)


def standardise(problem: Problem, x: Tree) -> Form:
    """The form of a problem, for an x of this structure."""
    of_f, g, of_terms = parts_of(problem)
    parts = [*([g] if g else []), *of_f, *of_terms]
    smooth = [part for part in parts if not part.h.has_prox]
    parts = [part for part in parts if part.h.has_prox]

    pieces = {p: piece for p in parts if p.acts_on_x and (piece := quadratic_piece(p.h, x))}
    quadratics = list(pieces)
    needs_entrywise = needs_entrywise_steps(parts)

    def suits(part: Part) -> bool:
        return part.h.traits.entrywise or not needs_entrywise

    candidates = [p for p in parts if p.acts_on_x and p not in pieces and suits(p)]
    # A factor of 0 would hide a constraint from the prox. The user's g comes first, then a set.
    candidates = [p for p in candidates if p.factor is None or p.h.traits.finite]
    chosen = min(candidates, key=lambda p: (p is not g, p.h.traits.finite), default=None)
    if chosen and not chosen.h.traits.entrywise:
        quadratics = [part for part in quadratics if tree.shapes(pieces[part].weight) in ((), None)]

    blocks = merge_shared([p for p in parts if p is not chosen and p not in quadratics], x)
    dualised_g = blocks.index(g) if g in blocks and not g.h.is_smooth else None
    blocks = [whitened(block, x) for block in blocks]
    return Form(smooth, Primal(quadratics, chosen), blocks, dualised_g)
