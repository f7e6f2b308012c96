"""Linear constraints on one unknown, which make a box, and those on none, which are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.cvxpy import kinds
from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Values
from jaxsplit.cvxpy.merging import joined
from jaxsplit.cvxpy.model import Model, Summand
from jaxsplit.functions._numerics import tolerance
from jaxsplit.functions.base import Function
from jaxsplit.functions.sets import Box, NonNegative

# Constants that should cancel may leave this much, and their sizes are no longer known.
_CANCELLED = 1e-12


class Bounds:
    """Takes from a model's linear constraints the first bound on each side of each unknown.

    Attributes:
        rest: The model's summands, without those rows and without any that need only a check.
    """

    def __init__(self, model: Model) -> None:
        # Equalities come first, so that each can have both sides.
        equalities = [s for s in model.summands if s.kind is kinds.ZERO]
        linear = equalities + [s for s in model.summands if s.kind is kinds.NON_NEGATIVE]
        nothing = Summand(kinds.ZERO, Affine.constant(np.zeros(0)), (), np.zeros(0, int))
        _, z, _, numbers = joined([nothing, *linear])
        is_equality = np.arange(z.size) < sum(summand.argument.size for summand in equalities)

        terms = z.terms(z.column != 0)
        counts = np.bincount(terms.row, minlength=z.size)
        single = terms.terms((counts[terms.row] == 1) & (terms.slot == 0))
        factors = np.ones(z.size)
        factors[single.row] = single.value
        limits = z.offset * (-1 / factors)
        # For each side of each unknown, the row that bounds it, or −1.
        self._rows = np.full((2, model.unknown_count), -1)
        for rows, sign in zip(self._rows, (1, -1), strict=True):
            side = single.terms(is_equality[single.row] | (sign * single.value > 0))
            columns, first = np.unique(side.column, return_index=True)
            rows[columns - 1] = side.row[first]
        self._limits = [limits.take(rows.reshape(model.shape)) for rows in self._rows]
        self._factors = np.append(factors, 1)[self._rows]
        self._numbers = np.append(np.asarray(numbers), 0)[self._rows]

        # A row is checked at the lower bound of its unknown if it is the upper bound, or if the
        # unknown is held at that value. Any feasible point must pass, and the box sees to the rest.
        lower, upper = self._rows[:, single.column - 1]
        follows = (lower >= 0) & (lower != single.row) & ((lower == upper) | (upper == single.row))
        source = np.full(z.size, -1)
        source[single.row[follows]] = lower[follows]
        taken = (counts == 0) | (source >= 0)
        self._checks = z.offset[taken], (limits.take(source) * factors)[taken]
        self._checks_equality = is_equality[taken]

        taken[self._rows[self._rows >= 0]] = True
        ends = np.cumsum([summand.argument.size for summand in linear], dtype=int)
        self.rest = [s for s in model.summands if s.kind not in (kinds.ZERO, kinds.NON_NEGATIVE)]
        for summand, own in zip(linear, np.split(taken, ends), strict=False):
            self.rest.append(summand.lines(~own) if own.any() else summand)

    @property
    def has_box(self) -> bool:
        """Whether any unknown is bounded."""
        return bool((self._rows >= 0).any())

    @property
    def multipliers(self) -> np.ndarray:
        """The numbers of the multipliers that `read` gives."""
        return np.where(self._is_fixed & [[False], [True]], 0, self._numbers)

    @property
    def _is_fixed(self) -> np.ndarray:
        return self._rows[0] == self._rows[1]

    def function(self, values: Values) -> Function:
        """The box. Where its sides cross, which `hold` reports, it is a point."""
        lower, upper = self._sides(values)
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
            if not lower.any() and np.all(upper == np.inf):
                return NonNegative()
            return Box(lower, np.maximum(lower, upper))
        return Box(lower, jnp.where(upper < lower, lower, upper))

    def read(self, y: jax.Array) -> jax.Array:
        """The multipliers of the lower and the upper bounds, from the box's dual."""
        y = y.ravel()
        sides = jnp.stack([jnp.where(self._is_fixed | (y < 0), y, 0), jnp.where(y > 0, y, 0)])
        return -sides / self._factors.astype(y.dtype)

    def hold(self, values: Values) -> jax.Array:
        """Whether the box has a point, and the constraints without unknowns are met."""
        value, size = sum(map(values, self._checks)), jnp.zeros((), values.dtype)
        for part in self._checks:
            size += jax.ops.segment_sum(jnp.abs(values(part.one_by_one())), part.row, part.size)
        excess = jnp.where(self._checks_equality, abs(value), -value)
        return ~jnp.any((excess > tolerance(size) * size + _CANCELLED) | (excess == np.inf))

    def _sides(self, values: Values) -> list[Any]:
        absent = np.where(self._rows < 0, [[-np.inf], [np.inf]], 0).astype(values.dtype)
        return [values(a) + b.reshape(a.shape) for a, b in zip(self._limits, absent, strict=True)]
