"""Summands h(Bx) of one kind, as one summand whose arrays have a further first axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.flat import Shape
from jaxsplit._core.node import within
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.functions._many import Each
from jaxsplit.functions.base import Composed
from jaxsplit.functions.smooth import Quadratic
from jaxsplit.operators import _storage as storages
from jaxsplit.operators._many import Copies, Memberwise
from jaxsplit.operators.base import Composition, Identity, Operator, Sum
from jaxsplit.operators.diagonal import Selection
from jaxsplit.operators.matrix import Matrix


def kind(summand: Composed) -> Any:
    """What summands must share to be stacked: everything but the values of their arrays."""
    leaves, layout = jax.tree.flatten((summand.h, summand.A))
    return layout, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


def can_stack(summand: Composed, x: Structure) -> bool:
    """Whether `vmap` takes it, and the solver needs to know nothing that a stack would hide."""

    def products(summand: Composed, x: Tree) -> Tree:
        h, z = summand.h, summand.A(x)
        return h(z), summand.A.rmatvec(h.prox(z, 1.0) if h.has_prox else h.grad(z))

    if summand.A.traits.cost or summand.A.whitening() or within(summand.h, Quadratic):
        return False
    try:
        jax.eval_shape(lambda *args: jax.vmap(products)(*stack([args, args])), summand, x)
    except NotImplementedError:  # As a callback raises that has no `vmap_method`.
        return False
    return True


def stack(trees: Sequence[Tree]) -> Tree:
    """Trees of one kind, as one with a further first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def stacked(summands: Sequence[Composed], x: Structure) -> Composed:
    """Their sum. Its Bx, and so its dual, is the stack of theirs."""
    return Composed(Each(stack([s.h for s in summands])), _operator([s.A for s in summands], x))


def _operator(each: Sequence[Any], x: Structure) -> Operator:
    """x ↦ (B₁x, …, Bₘx), with as few copies of x as the operators' structure allows."""
    first, count = each[0], len(each)
    if type(first) is Identity:
        return Copies(count, Shape.of(x))
    if not jax.tree.leaves(first):
        return Copies(count, Shape.of(jax.eval_shape(first, x))) @ first
    if type(first) is Sum:
        return _operator([B.left for B in each], x) + _operator([B.right for B in each], x)
    if type(first) is Composition and not jax.tree.leaves(first.inner):
        return _operator([B.outer for B in each], jax.eval_shape(first.inner, x)) @ first.inner
    if type(first) is Composition:
        return Memberwise(stack([B.outer for B in each])) @ _operator([B.inner for B in each], x)
    if type(first) is Selection:
        return first._replace(indices=jnp.stack([B.indices for B in each]), readers=None)
    if type(first) is Matrix and isinstance(first.storage, storages.Dense):
        entries = jnp.concatenate([B.storage.entries for B in each])
        return first._replace(storage=storages.Dense(entries), out_shape=(count, *first.out_shape))
    return Memberwise(stack(each)) @ Copies(count, Shape.of(tree.structure(x)))
