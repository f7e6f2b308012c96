"""The quasi-definite matrix [[H + D, Bᵀ], [B, −W⁻¹]] on the host, factorised by QDLDL.

References:
    B. Stellato, G. Banjac, P. Goulart, A. Bemporad and S. Boyd, OSQP: an operator splitting solver
    for quadratic programs, Mathematical Programming Computation 12 (2020), 637–672.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

Blocks = Callable[[np.ndarray], tuple[Any, Any]]
"""From the values of the operators to H and B."""

# With a wider wavefront, finding the fill would by itself take many seconds.
_WIDEST_FRONT = 2000
# As in the ordering AMD, a row counts as dense from this multiple of √size entries.
_DENSE_ROW = 10


class Factor:
    """One matrix. A new diagonal keeps the ordering, and so do new values on the same pattern."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.values: np.ndarray | None = None
        self.diagonal: np.ndarray | None = None
        self.upper: Any = None

    def solve(self, values: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The solution, where `diagonal` holds D and −W⁻¹. Only what has changed is redone."""
        if not _same(values, self.values):
            self._assemble(values)
        if not _same(diagonal, self.diagonal):
            self.upper.data[self.upper.indptr[1:] - 1] = self.of_h + diagonal
            self.solver.update(self.upper, upper=True)
            self.diagonal = diagonal.copy()
        return self.solver.solve(right)

    def _assemble(self, values: np.ndarray) -> None:
        H, B = self.blocks(values)
        old, new = self.upper, _upper_triangle(H, B)
        if old is None or not (_same(new.indptr, old.indptr) and _same(new.indices, old.indices)):
            self.solver = _ordered(new)
        self.upper, self.of_h = new, np.pad(H.diagonal(), (0, B.shape[0]))
        self.values, self.diagonal = values.copy(), None


class Factors:
    """A callback that solves for each member of a batch, and keeps the member's last factor.

    Its result depends on its arguments alone. Each is float64, viewed as pairs of uint32.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.lock = blocks, threading.Lock()
        self.kept: dict[tuple[int, ...], Factor] = {}

    def __call__(self, *bits: Any) -> np.ndarray:
        arrays = [np.ascontiguousarray(a).view(np.float64)[..., 0] for a in bits]
        batch = np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
        result = np.empty((*batch, arrays[-1].shape[-1]))
        with self.lock:
            for member in np.ndindex(batch):
                # An axis of length 1 is shared by the whole batch.
                places = [tuple(np.minimum(member, np.subtract(a.shape[:-1], 1))) for a in arrays]
                factor = self.kept.setdefault(tuple(map(max, *places[:2])), Factor(self.blocks))
                result[member] = factor.solve(*(a[p] for a, p in zip(arrays, places, strict=True)))
        return result[..., None].view(np.uint32)


def column_counts(H: Any, B: Any) -> np.ndarray | None:
    """The number of entries in each column of the factor, or None if it is hopelessly full."""
    upper = _upper_triangle(H, B)
    if _wavefront(upper) > _WIDEST_FRONT:
        return None
    return np.diff(_ordered(upper).factors()[0].indptr) + 1.0


def _same(new: np.ndarray, old: np.ndarray | None) -> bool:
    return old is not None and np.array_equal(new, old)


def _upper_triangle(H: Any, B: Any) -> Any:
    """With 1 for the diagonal, which is the last entry of each column."""
    n, size, H, B = H.shape[0], sum(B.shape), sp.triu(H, 1, "coo"), sp.coo_array(B)
    row = np.concatenate([H.row, B.col, np.arange(size)])
    column = np.concatenate([H.col, B.row + n, np.arange(size)])
    entries = np.concatenate([H.data, B.data, np.ones(size)])
    return sp.csc_matrix((entries, (row, column)), (size, size))


def _ordered(upper: Any) -> Any:
    """A solver for this pattern. It starts from the identity, whose pivots cannot fail."""
    unit = upper.copy()
    unit.data[:] = 0
    unit.data[unit.indptr[1:] - 1] = 1
    return qdldl.Solver(unit, upper=True)


def _wavefront(upper: Any) -> int:
    """The most rows that an elimination in reverse Cuthill–McKee order has open at once."""
    graph = sp.csr_array(abs(upper) + abs(upper).T)
    is_sparse = np.diff(graph.indptr) <= _DENSE_ROW * graph.shape[0] ** 0.5
    if not is_sparse.any():
        return len(is_sparse)
    graph = graph[is_sparse][:, is_sparse]
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    opens = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    # Leaves, and rows with fewer entries than all their other neighbours, go first and cheaply.
    degrees = np.diff(graph.indptr)
    is_rival = (degrees[graph.indices] > 2) & (degrees[graph.indices] <= degrees.repeat(degrees))
    stays = np.add.reduceat(is_rival, graph.indptr[:-1], dtype=int) > 1
    opened, closed = (np.bincount(at[stays], minlength=len(place)) for at in (opens, place))
    return int(np.cumsum(opened - closed).max() + np.sum(~is_sparse))
