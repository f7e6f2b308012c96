"""How the rows of a sparse matrix are cut into pieces, and the pieces put in padded tables.

Memory stays in proportion to the non-zeros and the rows, whatever the row lengths.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

UNROLLED = 32
"""Up to this many terms are summed in one unrolled expression, which is XLA's fastest loop."""
PIECE = 8
"""The longest piece of a row that is cut. Each term is compiled for each use of the matrix."""
AT_ONCE = 2 * PIECE
"""The sums of more pieces than this are added in two kernels, which compile sooner than one."""

# Each table costs compile time and a kernel launch, about as much as this many padded entries.
_TABLE_COST = 40_000
# Every row pays for each jagged diagonal, so there are at most these.
_MOST_DIAGONALS = 12


class Layout(NamedTuple):
    """Where the entries go.

    Attributes:
        tables: The entries' positions in the CSR arrays, as (slots, pieces) and padded with -1.
        pieces: For each table of rows, where its pieces' sums lie, if they must be gathered.
        diagonals: The number of pieces in each jagged diagonal, if the table is made of those.
        place: Where each row's sum lies.
    """

    tables: list[np.ndarray]
    pieces: list[np.ndarray]
    diagonals: tuple[int, ...]
    place: np.ndarray


def lay_out(starts: np.ndarray, columns: np.ndarray) -> Layout:
    """The layout for a CSR pattern, whose `columns` have one more entry for the padding."""
    starts, lengths = starts[:-1], np.diff(starts)
    longest = lengths.max(initial=0)
    # Rows of one length, as in an interpolation, need no padding, and are quicker whole.
    if 0 < longest <= UNROLLED and lengths.min() == longest:
        return Layout([_table(starts, lengths, longest)], [], (), np.arange(len(lengths)))
    if 0 < longest <= _MOST_DIAGONALS * PIECE:
        return _jagged(starts, lengths)
    return _scattered(starts, lengths, columns)


def _jagged(starts: np.ndarray, lengths: np.ndarray) -> Layout:
    """One table of each row's first piece, then of the second pieces, and so on.

    With the rows sorted by their number of pieces, adding those up takes no gather (Y. Saad, Krylov
    subspace methods on supercomputers, SIAM J. Sci. Stat. Comput. 10, 1989).
    """
    frequencies, longest = np.bincount(lengths), int(lengths.max())

    def cost(width: int) -> int:
        """If any row is cut, each piece's sum is read again, like one more entry."""
        pieces = frequencies @ _ceil_divide(np.arange(longest + 1), width)
        return pieces * (width + (width < longest))

    width = min(range(_ceil_divide(longest, _MOST_DIAGONALS), PIECE + 1), key=cost)
    counts = _ceil_divide(lengths, width).astype(np.int8)  # NumPy sorts those in linear time.
    # All empty rows share the piece of the first.
    counts[np.argmin(counts)] = max(counts.min(), 1)
    ranked = np.argsort(-counts, kind="stable")
    diagonals = tuple(int(np.sum(counts > k)) for k in range(counts.max()))
    parts = [
        _table(starts[ranked[:size]] + k * width, lengths[ranked[:size]] - k * width, width)
        for k, size in enumerate(diagonals)
    ]
    place = np.empty_like(ranked)
    place[ranked] = np.arange(len(ranked))
    place[lengths == 0] = place[np.argmin(lengths)]
    return Layout([np.concatenate(parts, axis=1)], [], diagonals, place)


def _scattered(starts: np.ndarray, lengths: np.ndarray, columns: np.ndarray) -> Layout:
    """Pieces in the order of their first columns, where neighbours share cache lines of x."""
    counts = _ceil_divide(lengths, PIECE)
    firsts = np.cumsum(counts) - counts
    offsets = PIECE * (np.arange(counts.sum()) - np.repeat(firsts, counts))
    # A last, empty piece gives the zero that pads the second pass.
    heads = np.append(np.repeat(starts, counts) + offsets, -1)
    sizes = np.append(np.minimum(np.repeat(lengths, counts) - offsets, PIECE), 0)
    near = np.argsort(columns[heads], kind="stable")
    tables, place = _tables(heads[near], sizes[near])
    sums = np.empty(len(heads), np.int32)
    sums[near] = place
    positions, place = _tables(firsts, counts, multiple=PIECE)
    return Layout(tables, [sums[table] for table in positions], (), place)


def _ceil_divide(a: Any, b: int) -> Any:
    return -(-a // b)


def _table(starts: np.ndarray, lengths: np.ndarray, width: int) -> np.ndarray:
    slots = np.arange(width)[:, None]
    return np.where(slots < lengths, starts + slots, -1)


def _tables(
    starts: np.ndarray, lengths: np.ndarray, multiple: int = 1
) -> tuple[list[np.ndarray], np.ndarray]:
    """Sort runs of positions into tables by their lengths. Also return where each run went.

    A table that is wider than `AT_ONCE` has a width that `multiple` divides.
    """
    rounded = _ceil_divide(lengths, multiple) * multiple
    widths = _widths(np.where(lengths > AT_ONCE, rounded, lengths))
    table_of = np.searchsorted(widths, lengths)
    members = [np.flatnonzero(table_of == table) for table in range(len(widths))]
    pairs = zip(members, widths, strict=True)
    place = np.empty(len(lengths), np.int64)
    place[np.concatenate(members)] = np.arange(len(lengths))
    return [_table(starts[runs], lengths[runs], width) for runs, width in pairs], place


def _widths(lengths: np.ndarray) -> list[int]:
    """Table widths: merge neighbours for as long as the padding costs less than a table."""
    widths, counts = (
        part.tolist() for part in np.unique(np.maximum(lengths, 1), return_counts=True)
    )
    table_cost = max(_TABLE_COST, 0.05 * lengths.sum())
    while len(widths) > 1:
        steps = (wide - narrow for narrow, wide in itertools.pairwise(widths))
        padding = [step * count for step, count in zip(steps, counts, strict=False)]
        cheapest = int(np.argmin(padding))
        if padding[cheapest] > table_cost:
            break
        counts[cheapest + 1] += counts[cheapest]
        del widths[cheapest], counts[cheapest]
    return widths
