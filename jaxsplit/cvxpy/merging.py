"""Summands of one kind joined into one, so that a loop in a model does not grow the program."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from jaxsplit.cvxpy.affine import concatenate, rearranged
from jaxsplit.cvxpy.model import Summand
from jaxsplit.cvxpy.stencils import differences

# Lines of different lengths are padded and joined while that at most doubles their entries.
_MOST_PADDING = 2


def merged(summands: list[Summand]) -> list[Summand]:
    """One summand for each kind, size of line and structure of matrix."""
    groups: dict[Hashable, list[Summand]] = defaultdict(list)
    for summand in summands:
        if summand.argument.size:
            groups[_key(summand)].append(summand)
    return [joined(batch) for group in groups.values() for batch in _of_one_length(group)]


def _key(summand: Summand) -> Hashable:
    kind, argument = summand.kind, summand.argument
    shared = [p.fingerprint for p in summand.parameters if kind.shares_parameters]
    # Joined to a matrix, a function of x itself or of a stencil would lose its cheaper operator.
    is_diagonal = kind.entrywise and bool(np.all(np.diff(argument.entries()[0])))
    is_stencil = kind.vanishes and differences(argument) is not None
    return kind, None if kind.pads else argument.shape[1:], is_diagonal, is_stencil, *shared


def _of_one_length(group: list[Summand]) -> Iterator[list[Summand]]:
    if not group[0].kind.pads:
        yield group
        return
    batch: list[Summand] = []
    length = lines = entries = 0
    for summand in sorted(group, key=lambda summand: -summand.argument.shape[1]):
        count, own = summand.argument.shape
        if (lines + count) * length > _MOST_PADDING * (entries + count * own) + length:
            yield batch
            batch, length, lines, entries = [], 0, 0, 0
        length, lines, entries = max(length, own), lines + count, entries + count * own
        batch.append(_padded(summand, length - own))
    yield batch


def _padded(summand: Summand, zeros: int) -> Summand:
    if not zeros:
        return summand

    def pad(array: np.ndarray) -> np.ndarray:
        return np.pad(array, ((0, 0), (0, zeros))) if array.ndim == 2 else array

    multipliers = None if summand.multipliers is None else pad(summand.multipliers)
    return summand._replace(argument=rearranged(pad, summand.argument), multipliers=multipliers)


def joined(summands: list[Summand]) -> Summand:
    """Summands of one kind and one shape of line, one after another."""
    kinds, arguments, parameters, multipliers = zip(*summands, strict=True)
    return Summand(
        kinds[0],
        concatenate(arguments),
        tuple(map(concatenate, zip(*parameters, strict=True))),
        None if multipliers[0] is None else np.concatenate(multipliers),
    )
