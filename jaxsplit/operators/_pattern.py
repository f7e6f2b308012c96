"""Where a sparse matrix has its entries, as static data that a plan can read."""

import dataclasses
import functools
import zlib
from typing import Any

import numpy as np

MOST_ENTRIES = 2_000_000
"""A matrix with more entries keeps no pattern, which would cost memory and never be factorised."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pattern:
    """The row and the column of each entry.

    Attributes:
        slot: Where each entry lies in the tables of the matrix's rows, laid end to end.
    """

    row: np.ndarray
    column: np.ndarray
    slot: np.ndarray

    @staticmethod
    def of(row: np.ndarray, column: np.ndarray, tables: list[Any]) -> "Pattern":
        """From tables that number the entries from 1, and are padded with 0."""
        numbers = np.concatenate([np.asarray(table).ravel() for table in tables])
        slot = np.flatnonzero(numbers)
        entry = numbers[slot] - 1
        return Pattern(*(a.astype(np.int32) for a in (row[entry], column[entry], slot)))

    @functools.cached_property
    def _checksum(self) -> int:
        return zlib.crc32(self.row.data, zlib.crc32(self.column.data))

    def __hash__(self) -> int:
        return self._checksum

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or hash(self) != hash(other):
            return False
        names = "row", "column", "slot"
        return self is other or all(np.array_equal(vars(self)[n], vars(other)[n]) for n in names)

    def __repr__(self) -> str:
        return f"Pattern({len(self.row)} entries, checksum {self._checksum:08x})"
