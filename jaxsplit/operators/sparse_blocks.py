"""Sparse matrices laid out alike, so that each device can hold one and all run the same program."""

import jax
import numpy as np

from jaxsplit._core.node import Node
from jaxsplit.operators.row_split import RowSplit
from jaxsplit.operators.sparse import Rows


class Blocks(Node):
    """One matrix for each device, stacked along the first axis of every array.

    A layout depends on the lengths of the rows. So each matrix has its rows sorted by length, and
    its k-th row padded with zeros to the length of the longest k-th row.

    Attributes:
        rows: The sorted matrices.
        ranks: Where the sorting put each row.
    """

    rows: Rows
    ranks: jax.Array

    @staticmethod
    def from_csr(
        split: RowSplit, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int
    ) -> "Blocks":
        """Lay out a CSR matrix that holds the blocks one below another."""
        firsts, lengths = (a.reshape(split.parts, -1) for a in (starts[:-1], np.diff(starts)))
        orders = np.argsort(lengths, axis=1, kind="stable")
        common = np.sort(lengths, axis=1).max(axis=0)
        common_starts = np.append(0, np.cumsum(common))
        slots = np.arange(common_starts[-1]) - np.repeat(common_starts[:-1], common)
        # Padding has position -1, where these extended arrays hold a zero.
        columns = np.pad(columns, (0, 1))
        values = np.pad(values, (0, 1))
        blocks = []
        for first, length, order in zip(firsts, lengths, orders, strict=True):
            filled = slots < np.repeat(length[order], common)
            positions = np.where(filled, np.repeat(first[order], common) + slots, -1)
            blocks.append(
                Rows.from_csr(common_starts, columns[positions], values[positions], width)
            )

        def stack(*parts: jax.Array) -> jax.Array:
            return split.place(np.stack(parts))

        ranks = np.argsort(orders, axis=1).astype(np.int32)
        return Blocks(jax.tree.map(stack, *blocks), split.place(ranks))

    def filled(self, entries: jax.Array) -> "Blocks":
        """`Rows.filled`, on a device that holds one block."""
        return self._replace(rows=self.rows.filled(entries[0]))

    def local(self, x: jax.Array) -> jax.Array:
        """The product with x, on a device that holds one block."""
        rows, ranks = jax.tree.map(lambda a: a[0], (self.rows, self.ranks))
        return rows(x)[ranks]
