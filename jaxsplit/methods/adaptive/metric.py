"""Steps per entry, which even out an operator's rows and columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.fusion import computed_once
from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._optimality.equilibration import positive
from jaxsplit._plan.choose import is_costly
from jaxsplit.operators.base import Operator
from jaxsplit.operators.norm import top_eigenvalue

# Steps this much too short cost less than the products that a tighter bound would take.
_MARGIN = 0.1


class Metric(Node):
    """Positive diagonals, each a scalar or a tree, with B*·rows·B ≤ columns.

    Attributes:
        signature: A number that changes with B, by which `still_fits` spares a warm start the
            cost of a new metric.
    """

    rows: Tree
    columns: Tree
    signature: jax.Array

    @property
    def mean_column(self) -> jax.Array:
        """What a weight of 1 adds to 1/τ, in the mean."""
        return tree.total(self.columns) / tree.size(self.columns)


def metric(block: Part, x: Tree, by_columns: bool) -> Metric:
    """Equilibrate a block by rows if its prox takes steps per entry, and `by_columns`."""
    B, dtype = block.B, tree.real_dtype(x)
    rows = columns = jnp.ones((), dtype)
    squares = None if B.traits.uniform else B.magnitudes(2)
    if block.spectrum is not None:
        rows = block.spectrum.astype(dtype)
    elif squares is not None and (block.h.traits.entrywise or by_columns):
        ones = jax.tree.map(lambda a: jnp.ones(a.shape, dtype), x)
        if by_columns:
            image = jax.tree.map(lambda a: jnp.ones(a.shape, dtype), jax.eval_shape(B, x))
            columns = positive(squares.rmatvec(image))
            ones = jax.tree.map(jnp.reciprocal, columns)
        if block.h.traits.entrywise:
            rows = jax.tree.map(jnp.reciprocal, positive(squares(ones)))
            if by_columns:
                columns = positive(squares.rmatvec(rows))
    elif (known := _known_bound(block, x)) is not None:
        return Metric(rows, known, known)
    gram = _gram(B, rows, columns, x)
    top, quotient = top_eigenvalue(gram, tree.noise(x), _MARGIN, early=is_costly(block, x))
    top = positive(top)
    return Metric(rows, tree.scale(top, columns), quotient / top)


def still_fits(block: Part, old: Metric, x: Tree) -> jax.Array:
    """Whether a metric was made for this block's operator."""
    signature = _known_bound(block, x)
    if signature is None or tree.shapes((old.rows, old.columns)) != ((), ()):
        probe = tree.noise(x)
        image = _gram(block.B, old.rows, old.columns, x)(probe)
        signature = tree.inner(probe, image) / tree.inner(probe, probe)
    return tree.close(signature, old.signature)


def _known_bound(block: Part, x: Tree) -> jax.Array | None:
    norm = block.B.norm_bound()
    return None if norm is None else positive(jnp.asarray(norm, tree.real_dtype(x)) ** 2)


def _gram(B: Operator, rows: Tree, columns: Tree, x: Tree) -> Callable[[Tree], Tree]:
    root = jax.tree.map(jax.lax.rsqrt, columns)

    def apply(v: Tree) -> Tree:
        scaled = computed_once(tree.scale, root, v)
        return tree.scale(root, tree.in_space(B.rmatvec(tree.scale(rows, B(scaled))), x))

    return apply
