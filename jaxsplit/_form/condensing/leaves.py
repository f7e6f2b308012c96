"""A problem in a pytree, as one in a few flat vectors.

Leaves share a vector if every function of single entries treats them by the same formula.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.flat import Shape, flat
from jaxsplit._core.node import is_node
from jaxsplit._core.tree import Structure
from jaxsplit.functions._many import OfLeaves
from jaxsplit.functions.base import Composed, Function, Shifted
from jaxsplit.functions.calculus import SeparableSum
from jaxsplit.operators._many import Leaves
from jaxsplit.operators.base import Composition, Identity, Multiple, Operator, Sum
from jaxsplit.operators.blocks import Component
from jaxsplit.operators.diagonal import Selection


def acts_on_x(summand: Composed) -> bool:
    """Whether its argument, and so its dual, is laid out like x."""
    return type(summand.A) is Identity


def layout(summands: Sequence[Composed], x: Structure) -> Leaves:
    """The map from the vectors to x."""
    functions = (_per_leaf(summand.h, x) for summand in summands if acts_on_x(summand))
    formulas = [list(map(jax.tree.structure, each)) for each in functions if each]
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(jax.tree.leaves(x)):
        groups.setdefault((leaf.dtype, *(each[i] for each in formulas)), []).append(i)
    return Leaves(Shape.of(x), tuple(map(tuple, groups.values())))


def flattened(summand: Composed, leaves: Leaves) -> Composed:
    """The summand as a function of the vectors."""
    if not acts_on_x(summand):
        return Composed(summand.h, _operator(summand.A, leaves))
    each = _per_leaf(summand.h, leaves.out_structure)
    if each is None:
        return Composed(OfLeaves(summand.h, leaves), Identity())
    parts = list(map(_joined, leaves.grouped(each), leaves.grouped(leaves.shape.leaves)))
    return Composed(SeparableSum(parts) if len(parts) > 1 else parts[0], Identity())


def _per_leaf(h: Function, like: Structure) -> list[Function] | None:
    """The function of each leaf, if h is a formula of the catalogue for single entries."""
    if type(h) is SeparableSum:
        parts: list[Any] = list(map(_per_leaf, h._list(h.parts), h._list(like)))
        return None if None in parts else list(itertools.chain(*parts))
    if not (h.traits.entrywise and type(h).__module__.startswith("jaxsplit.functions.")):
        return None
    fields, formula = jax.tree.flatten(h, is_leaf=lambda node: node is not h)
    columns: list[Any] = []
    for value in fields:
        if is_node(value):  # Other wrappers than a shift have parameters that must be scalars.
            columns.append(_per_leaf(value, like) if type(h) is Shifted else None)
        elif value is None:
            columns.append([None] * len(jax.tree.leaves(like)))
        else:
            columns.append(jax.tree.leaves(tree.entrywise(lambda _, own: own, like, value)))
    if None in columns:
        return None
    return [formula.unflatten([c[i] for c in columns]) for i in range(len(jax.tree.leaves(like)))]


def _joined(functions: list[Function], leaves: list[Any]) -> Function:
    def join(*values: jax.Array) -> jax.Array:
        is_shared = all(value is values[0] for value in values) and not jnp.ndim(values[0])
        return values[0] if is_shared else flat(list(values), leaves)

    return jax.tree.map(join, *functions)


def _operator(B: Any, leaves: Leaves) -> Operator:
    """B of the vectors. A leaf is picked by traced indices, so that such terms can be stacked."""
    if type(B) is Composition:
        return Composition(B.outer, _operator(B.inner, leaves))
    if type(B) is Sum:
        return Sum(_operator(B.left, leaves), _operator(B.right, leaves))
    if type(B) is Multiple:
        return B._replace(B=_operator(B.B, leaves))
    if not (type(B) is Component and hasattr(B.out_structure, "shape")):
        return Composition(B, leaves)
    position = B.layout.unflatten(range(len(B.leaves)))[B.key]
    index, group = next((i, own) for i, own in enumerate(leaves.groups) if position in own)
    sizes = np.array([B.leaves[i].size for i in group])
    start, leaf = sizes[: group.index(position)].sum(), B.leaves[position]
    picked = Selection(start + jnp.arange(leaf.size).reshape(leaf.shape), int(sizes.sum()))
    return picked if len(leaves.groups) == 1 else picked @ Component(index, leaves.in_structure)
