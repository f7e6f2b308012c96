"""A function of an operator with orthogonal rows, such as a wavelet or a mask, as the prox in x.

If BB* is a diagonal D, the prox of h(Bx) at v is v − τB*y, with y = prox_{σh*}(σBv) and σ = 1/τD.
That takes the same two products as a dual step, but is exact. Only the steps use it. To the
stopping rule the part is still a block, whose dual is found after each pass.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import HUGE_STEP, Part
from jaxsplit._form.standard import Form
from jaxsplit.functions.base import Function
from jaxsplit.operators.base import Identity

Item = TypeVar("Item")


class _Folded(Function):
    """h(Bx), for a block whose B has orthogonal rows."""

    block: Part

    def prox(self, x: Tree, step: Tree) -> Tree:
        return tree.sub(x, tree.scale(step, self.block.B.rmatvec(self.dual(x, step))))

    def dual(self, x: Tree, step: jax.Array) -> Tree:
        """The subgradient of h that belongs to the prox at x."""
        h, image = self.block.h, self.block.B(x)
        inverse = tree.cast(tree.scale(step, self.block.B._row_squares), step.dtype)
        is_empty = jax.tree.map(lambda a: a < jnp.finfo(a.dtype).tiny ** 0.5, inverse)
        # The dual of an empty row is a subgradient at 0, which is the limit of long dual steps.
        stand_in = step if h.is_smooth else 1 / HUGE_STEP
        sigma = jax.tree.map(lambda e, a: 1 / jnp.where(e, stand_in, a), is_empty, inverse)
        y = h.prox_conjugate(tree.scale(sigma, image), sigma)
        if not h.is_smooth:
            return y
        slope = h.grad(tree.entrywise(lambda a, e: jnp.where(e, a, 0), image, is_empty))
        return tree.entrywise(lambda a, e, b: jnp.where(e, b, a), y, is_empty, slope)


class Folding(NamedTuple):
    """A standard form, and which of its blocks, if any, the steps take as the prox in x."""

    whole: Form
    position: int | None

    @property
    def form(self) -> Form:
        """The form that is iterated."""
        if self.position is None:
            return self.whole
        g = Part(_Folded(self.whole.blocks[self.position]), Identity())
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
        own = _Folded(self.whole.blocks[self.position]).dual(moved, step)
        return [*duals[: self.position], own, *duals[self.position :]]


def can_fold(block: Part, x: Tree) -> bool:
    """Whether the block has a prox in x."""
    h, squares = block.h, jax.eval_shape(lambda: block.B._row_squares)
    if squares is None:
        return False
    # Some rows may be empty, and only a gradient or a projection gives an accurate dual there.
    takes_any_rows = h.traits.entrywise and (h.is_smooth or h.traits.indicator)
    if not (tree.is_scalar(squares) or takes_any_rows):
        return False
    # From real x to complex Bx, the adjoint drops a part, and the rows are no longer orthogonal.
    is_complex = all(map(tree.is_complex, jax.tree.leaves(x)))
    return is_complex or not tree.is_complex(jax.eval_shape(block.B, x))
