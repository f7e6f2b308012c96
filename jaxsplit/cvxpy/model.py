"""What the walk over a CVXPY problem collects: unknowns, and functions of affine arrays."""

from typing import NamedTuple

import numpy as np

from jaxsplit.cvxpy import kinds
from jaxsplit.cvxpy.affine import Affine
from jaxsplit.cvxpy.data import Data
from jaxsplit.cvxpy.kinds import Kind


class Summand(NamedTuple):
    """A function, summed over the first axis of its argument.

    Attributes:
        parameters: Each has a value for each line.
        multipliers: For a constraint, the numbers of its multipliers: one for each entry of the
            argument, or for each line of a ball. Number 0 is of no interest.
    """

    kind: Kind
    argument: Affine
    parameters: tuple[Affine, ...] = ()
    multipliers: np.ndarray | None = None

    def lines(self, index: np.ndarray) -> "Summand":
        """The sum over these lines only."""
        parameters = tuple(parameter[index] for parameter in self.parameters)
        multipliers = None if self.multipliers is None else self.multipliers[index]
        return Summand(self.kind, self.argument[index], parameters, multipliers)


class Model:
    """Minimise linear + Σ ½⟨z, Pz⟩ + Σ summands.

    Attributes:
        blocks: The columns of each array of unknowns, in its shape.
        quadratics: The pairs of z and P.
    """

    def __init__(self) -> None:
        self.data = Data()
        self.blocks: list[np.ndarray] = []
        self.linear = Affine.constant(0.0)
        self.quadratics: list[tuple[Affine, Affine]] = []
        self.summands: list[Summand] = []
        self.unknown_count = self.multiplier_count = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of x: the shape of its one array or of a stack of like arrays, or else flat."""
        shape, *others = {block.shape for block in self.blocks}
        if others or not shape:
            return (self.unknown_count,)
        return shape if len(self.blocks) == 1 else (len(self.blocks), *shape)

    def unknowns(self, shape: tuple[int, ...]) -> Affine:
        """A new array of unknowns."""
        columns = _numbered(self.unknown_count, shape)
        self.unknown_count += columns.size
        self.blocks += [columns] * bool(columns.size)
        return Affine.unknowns(columns)

    def require(self, kind: Kind, argument: Affine, *parameters: Affine) -> Affine:
        """Add a constraint, and return its multipliers as unknowns of their own numbering.

        For z in a cone, the multiplier λ enters the Lagrangian as −⟨λ, z⟩.
        """
        shape = argument.shape[:1] if kind.multiplier else argument.shape
        numbers = _numbered(self.multiplier_count, shape)
        self.multiplier_count += numbers.size
        if kind.entrywise:
            self.summands.append(Summand(kind, argument.reshape(-1), (), numbers.ravel()))
        else:
            self.summands.append(Summand(kind, argument, parameters, numbers))
        return Affine.unknowns(numbers)

    def named(self, array: Affine) -> Affine:
        """New unknowns that are held equal to a real array."""
        unknowns = self.unknowns(array.shape)
        self.require(kinds.ZERO, unknowns - array)
        return unknowns


def _numbered(last: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(last + 1, last + 1 + np.prod(shape, dtype=int)).reshape(shape)
