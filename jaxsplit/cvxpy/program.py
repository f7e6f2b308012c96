"""A model as a sum of functions for `solve`, and the way back from its solution."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.cvxpy import operators
from jaxsplit.cvxpy.affine import Affine, concatenate, summed
from jaxsplit.cvxpy.bounds import Bounds
from jaxsplit.cvxpy.data import Values
from jaxsplit.cvxpy.merging import merged
from jaxsplit.cvxpy.model import Model, Summand
from jaxsplit.cvxpy.terms import laid_out
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.smooth import Quadratic

_Recipe = Callable[[Values], Function]


class Program:
    """All that does not depend on the values of the parameters, worked out once."""

    def __init__(self, model: Model) -> None:
        self.shape, self.bounds = model.shape, Bounds(model)
        self._multiplier_count, self._constant = model.multiplier_count, model.linear.offset
        summands, self._fixed = [], []
        for summand in merged(self.bounds.rest):
            varying, fixed = _split_off_fixed(summand)
            summands += [varying] * bool(varying.argument.size)
            self._fixed += [fixed] * bool(fixed.argument.size)
        terms = [laid_out(summand, model) for summand in summands]
        self._constraints = [term for term in terms if term.multipliers is not None]
        self._costs: list[_Recipe] = [term.function for term in terms if term.multipliers is None]
        if model.quadratics:
            self._costs.append(_quadratic(model.quadratics, self.shape))
        if not (model.linear.is_data and (terms or self._costs or self.bounds.has_box)):
            self._costs.append(_linear(model.linear, self.shape))

    def objective(self, values: Values) -> Function:
        """The sum: first the box, which so becomes g, then the constraints, then the costs."""
        recipes: list[_Recipe] = [self.bounds.function] if self.bounds.has_box else []
        recipes += [*(term.function for term in self._constraints), *self._costs]
        return functools.reduce(operator.add, (recipe(values) for recipe in recipes))

    def constant(self, values: Values) -> jax.Array:
        """What the model's value has beside that of the sum."""
        total = jnp.asarray(values(self._constant))
        for kind, z, parameters, _ in self._fixed:
            total += kind.build(z.shape, *map(values, parameters))(values(z))
        return total

    def multipliers(self, y: Sequence[jax.Array], values: Values) -> jax.Array:
        """The model's multipliers, from the duals of the sum."""
        found = [(self.bounds.multipliers, self.bounds.read(y[0]))] if self.bounds.has_box else []
        for term, dual in zip(self._constraints, y[len(found) :], strict=False):
            found.append((np.asarray(term.multipliers), term.read(dual, values)))
        numbers = np.concatenate([[0], *(own for own, _ in found)], axis=None)
        places = np.zeros(self._multiplier_count + 1, int)
        places[numbers] = np.arange(len(numbers))
        zero = jnp.zeros(1, values.dtype)
        return jnp.concatenate([zero, *(own for _, own in found)], axis=None)[places[1:]]


def _split_off_fixed(summand: Summand) -> tuple[Summand, Summand]:
    """The entries of a penalty that depend on x, and those that only add to its value."""
    z = summand.argument
    varies = np.full(z.shape[0], not summand.kind.entrywise)
    if summand.kind.entrywise:
        varies[z.row[z.column != 0]] = True
    return summand if varies.all() else summand.lines(varies), summand.lines(~varies)


def _linear(cost: Affine, shape: tuple[int, ...]) -> _Recipe:
    cost = cost.terms(cost.column != 0)
    coefficients = summed(shape, cost.column - 1, cost.row, cost.slot, cost.value)
    return lambda values: Linear(values(coefficients))


def _quadratic(pairs: list[tuple[Affine, Affine]], shape: tuple[int, ...]) -> _Recipe:
    """Σ ½⟨z, Pz⟩, with the matrices along the diagonal of one."""
    z, start, blocks = concatenate([own for own, _ in pairs]), 0, []
    for own, block in pairs:
        row, column = np.divmod(block.row, own.size)
        blocks.append((start + row, start + column + 1, block.slot, block.value))
        start += own.size
    product = summed(z.shape, *map(np.concatenate, zip(*blocks, strict=True)))
    P, B = operators.operator_of(product, z.shape), operators.operator_of(z, shape)

    def recipe(values: Values) -> Function:
        h: Function = Quadratic(P(values))
        return (h.shift(values(-z.offset)) if len(z.offset.row) else h) @ B(values)

    return recipe
