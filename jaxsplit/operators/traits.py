"""What an operator may declare about itself, for the solver to use."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class OperatorTraits:
    """Facts about an operator that the solver takes on trust. The defaults are always safe.

    Attributes:
        uniform: All rows, and all columns, are so alike that a step for each entry gains nothing.
        unitary: B*B and BB* are the identity.
        bandwidth: No row touches two columns that are further apart than this, counting the
            entries of x in row-major order. B*WB is then banded for any diagonal W.
        cost: About how many multiplications one product takes, or 0 if only a few for each entry
            or one for each number that the operator holds. The default method may apply a costly
            operator less often than the others.
    """

    uniform: bool = False
    unitary: bool = False
    bandwidth: int | None = None
    cost: int = 0


def of_blocks(blocks: list[OperatorTraits]) -> OperatorTraits:
    """The traits of the rows of several operators together."""
    widths = [block.bandwidth for block in blocks]
    widest = None if None in widths else max(width or 0 for width in widths)
    return OperatorTraits(bandwidth=widest, cost=sum(block.cost for block in blocks))
