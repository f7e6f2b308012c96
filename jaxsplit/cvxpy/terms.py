"""A summand of a model, laid out for the cheapest operator that gives its argument."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsplit.cvxpy import kinds
from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Values
from jaxsplit.cvxpy.kinds import Kind
from jaxsplit.cvxpy.model import Model, Summand
from jaxsplit.cvxpy.operators import Recipe, operator_of, weighted
from jaxsplit.cvxpy.stencils import Stencil, stencil
from jaxsplit.functions.base import Function
from jaxsplit.functions.groups import L21
from jaxsplit.functions.sets import Box, Equals
from jaxsplit.operators.base import Identity


class Term(NamedTuple):
    """h(Bx + offset), for any values of the data."""

    kind: Kind
    operator: Recipe
    offset: Affine
    parameters: tuple[Affine, ...]
    multipliers: np.ndarray | None = None

    def function(self, values: Values) -> Function:
        """The term as a function of x."""
        shift = values(-self.offset)
        if self.kind is kinds.ZERO:
            h: Function = Equals(shift)
        elif self.kind is kinds.NON_NEGATIVE and not _is_finite(self.offset):
            h = Box(shift, None)
        else:
            h = self.kind.build(self.offset.shape, *map(values, self.parameters))
            h = h.shift(shift) if len(self.offset.row) else h
        return h @ self.operator(values)

    def read(self, y: jax.Array, values: Values) -> jax.Array:
        """A constraint's multipliers, from its dual."""
        return (
            self.kind.multiplier(y, *map(values, self.parameters)) if self.kind.multiplier else -y
        )


def _is_finite(array: Affine) -> bool:
    """Whether it is known to be. An infinite parameter is a way to switch a constraint off."""
    return array.is_constant and bool(np.isfinite(array.value).all())


def laid_out(summand: Summand, model: Model) -> Term:
    """The term for a summand."""
    kind, z, parameters, multipliers = summand
    if kind.entrywise and (term := _on_x(summand, model.shape)):
        return term
    found = stencil(z, model) if kind.vanishes else None
    if found and (term := _on_stencil(summand, found)):
        return term
    if z.shape[0] == 1 and not (kind.entrywise or kind.needs_lines):
        z = z.reshape(*z.shape[1:])
    parameters = tuple(parameter.compact() for parameter in parameters)
    return Term(kind, operator_of(z, model.shape), z.offset, parameters, multipliers)


def _on_x(summand: Summand, shape: tuple[int, ...]) -> Term | None:
    """A sum over distinct unknowns, as one over all of x with weight 0 for the others."""
    kind, z, parameters, multipliers = summand
    rows, columns, factors = z.entries()
    is_distinct = np.array_equal(rows, np.arange(z.size)) and len(np.unique(columns)) == z.size
    if not (is_distinct and (kind.vanishes or z.size == math.prod(shape))):
        return None
    index = _inverse(columns - 1, shape)
    return Term(
        kind,
        weighted(factors.take(np.maximum(index, 0)), Identity()),
        z.offset.take(index),
        tuple(parameter.take(index).compact() for parameter in parameters),
        None if multipliers is None else multipliers[index],
    )


def _on_stencil(summand: Summand, found: Stencil) -> Term | None:
    """A sum over some differences, as one over the whole gradient with weight 0 for the others."""
    kind, z, parameters, _ = summand
    index = _inverse(found.places, found.shape)
    if kind.entrywise:
        # At the edge any weight will do, and that of another line may leave the weight a scalar.
        lines = np.where(found.edge, 0, index)
    else:
        pixel = (found.places % math.prod(found.pixels)).reshape(z.shape)
        axes = tuple(range(len(found.shape) - len(found.pixels)))
        is_whole = z.shape[1] == math.prod(found.shape[: len(axes)])
        if not (is_whole and np.all(pixel == pixel[:, :1])):
            return None
        lines, kind = _inverse(pixel[:, 0], found.pixels), Kind(_group_norms(axes))
    return Term(
        kind,
        weighted(Affine.constant(found.factors[np.maximum(index, 0)]), found.operator),
        z.offset.take(index),
        tuple(parameter.take(lines).compact() for parameter in parameters),
    )


def _group_norms(axes: tuple[int, ...]) -> Callable[..., Function]:
    return lambda _, weight: L21(weight, axes)


def _inverse(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each entry of an array of this shape, its position among the flat `places`, or −1."""
    index = np.full(shape, -1)
    index.flat[places] = np.arange(len(places))
    return index
