"""A function of an orthogonal transform, such as a wavelet penalty, as the prox in x.

If BB* = c²I, the prox of h(Bx) at v is v − τB*y, with y = prox_{σh*}(σBv) and σ = 1/τc². That takes
the same two products as a dual step, but is exact. Only the steps use it. To the stopping rule the
part is still a block, whose dual is found after each pass.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form, needs_entrywise_steps
from jaxsplit._optimality.scales import HUGE_STEP
from jaxsplit.functions.base import Function
from jaxsplit.methods.default.restarts import Iteration
from jaxsplit.methods.default.schedule import schedule
from jaxsplit.operators.base import Identity

Item = TypeVar("Item")


class _OfTransform(Function):
    """h(Bx), for a block whose B is a multiple of a unitary operator."""

    block: Part

    def __call__(self, x: Tree) -> jax.Array:
        return self.block.h(self.block.B(x))

    def prox(self, x: Tree, step: Tree) -> Tree:
        return tree.sub(x, tree.scale(step, self.block.B.rmatvec(self.dual(x, step))))

    def dual(self, x: Tree, step: jax.Array) -> Tree:
        """The subgradient of h that belongs to the prox at x."""
        factor = 1 if self.block.factor is None else jnp.abs(self.block.factor)
        sigma = tree.ratio(1.0, step * factor**2, HUGE_STEP)
        return self.block.h.prox_conjugate(tree.scale(sigma, self.block.B(x)), sigma)


class Folding(NamedTuple):
    """A standard form, and which of its blocks, if any, the steps take as the prox in x."""

    whole: Form
    position: int | None

    @property
    def form(self) -> Form:
        """The form that is iterated."""
        if self.position is None:
            return self.whole
        g = Part(_OfTransform(self.whole.blocks[self.position]), Identity())
        primal = self.whole.primal._replace(g=g)
        return self.whole._replace(primal=primal, blocks=self.kept(self.whole.blocks))

    def kept(self, items: list[Item]) -> list[Item]:
        """Of one item for each block, those of the blocks that stay."""
        return [item for i, item in enumerate(items) if i != self.position]

    def completed(self, x: Tree, duals: list[Tree], step: Tree) -> list[Tree]:
        """The duals of all blocks, from those that stay and the primal step."""
        if self.position is None:
            return duals
        moved = tree.add_scaled(x, step, self.form.slope_of_g(x, duals))
        own = _OfTransform(self.whole.blocks[self.position]).dual(moved, step)
        return [*duals[: self.position], own, *duals[self.position :]]


def fold(form: Form, x: Tree, began: Iteration | None = None) -> Folding:
    """The folding for a new iteration, or for one that is to go on in the way that it `began`."""
    positions = [i for i, block in enumerate(form.blocks) if _is_onto(block, x)]
    began_whole = began is not None and len(began.metrics) == len(form.blocks)
    if not positions or began_whole or not _takes_any_prox(form, x):
        return Folding(form, None)
    # The dual of a smooth h converges quickly as it is.
    return Folding(form, min(positions, key=lambda i: form.blocks[i].h.is_smooth))


def _is_onto(block: Part, x: Tree) -> bool:
    """Whether BB* is a multiple of the identity, which it is not from real x to complex Bx."""
    if not block.operator.traits.unitary:
        return False
    is_complex = all(map(tree.is_complex, jax.tree.leaves(x)))
    return is_complex or not tree.is_complex(jax.eval_shape(block.B, x))


def _takes_any_prox(form: Form, x: Tree) -> bool:
    """Whether the prox in x is free, and one step size for all unknowns will do."""
    if form.primal.g is not None or form.dualised_g is not None:
        return False
    if needs_entrywise_steps(form.blocks) or not form.primal.has_scalar_weights(x):
        return False
    # Those many inner steps are as good as the exact prox, and their state is smaller.
    plan = schedule(form, x)
    return plan is None or not plan.is_lean
