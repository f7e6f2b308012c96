"""Functions of the order of the entries of a vector."""

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.functions._isotonic import isotonic
from jaxsplit.functions._numerics import require_real, weighted
from jaxsplit.functions.along_axis import AlongAxis
from jaxsplit.functions.base import Function
from jaxsplit.functions.penalties import Norm
from jaxsplit.functions.sets import Set
from jaxsplit.functions.traits import Piece
from jaxsplit.operators.differences import Difference


class Monotone(AlongAxis, Set):
    """The set x₀ ≤ x₁ ≤ …, for x in row-major order or for each line along `axis`.

    Its projection is isotonic regression.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Monotone().prox([1.0, 3.0, 2.0], 1.0))
        [1.  2.5 2.5]
    """

    def _project(self, x: Tree) -> Tree:
        return isotonic(_vector(require_real(x, self), self)).reshape(x.shape)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return tree.sub(y, self._project(y))

    def conjugate(self, y: Tree) -> jax.Array:
        return self._dual_indicator(y)

    def pieces(self, like: Structure) -> list[Piece] | None:
        shape = getattr(like, "shape", ())
        axes = self.axis or range(len(shape))
        if not shape or len(axes) != 1 or shape[axes[0]] < 2:
            return None
        return [Piece(upper=0.0, operator=Difference(shape, axis=axes[0]))]


class SortedL1(AlongAxis, Norm):
    """Σₖ weight[k]·(the k-th largest |x|), the penalty of SLOPE. With an `axis`, for each line.

    Args:
        weight: One weight for each entry of x, or of a line, from the largest to the smallest.

    Example:
        >>> import jaxsplit as js
        >>> float(js.SortedL1([2.0, 1.0])([1.0, -3.0]))
        7.0
    """

    weight: jax.Array

    def _check_parameters(self) -> None:
        super()._check_parameters()
        weight = checks.stacked(self.weight)
        if getattr(weight, "ndim", None) != 1:
            raise ValueError(f"SortedL1's weight must be a vector, but got {tree.shapes(weight)}.")
        with jax.ensure_compile_time_eval():
            drops = weight - jnp.pad(weight[1:], (0, 1))
        drops = checks.non_negative(drops, "The drop from each weight of SortedL1 to the next")
        self._set(weight=weight if tree.is_concrete(drops) else weight + 0 * drops)

    def _sizes(self, x: Tree) -> jax.Array:
        if _vector(x, self).size != self.weight.size:
            raise ValueError(f"SortedL1 has {self.weight.size} weights, but got {x.size} entries.")
        return jnp.abs(x.ravel())

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.sum(weighted(self.weight[::-1], jnp.sort(self._sizes(x))))

    def prox(self, x: Tree, step: Tree) -> Tree:
        sizes = self._sizes(x)
        order = jnp.argsort(sizes)
        # Entries are often exactly 0. There `relu` has the derivative 0, and `maximum` has ½.
        shrunk = jax.nn.relu(isotonic(sizes[order] - step * self.weight[::-1]))
        return x * tree.ratio(shrunk[jnp.argsort(order)], sizes).reshape(x.shape)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return y - self.prox(y, 1.0)

    @property
    def _domain(self) -> Structure:
        return tree.structure(self.weight) if self.axis is None else None


def _vector(x: Tree, owner: Function) -> jax.Array:
    if not isinstance(x, jax.Array):
        raise ValueError(f"{type(owner).__name__} takes one array, but got {tree.shapes(x)}.")
    return x.ravel()
