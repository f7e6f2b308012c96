"""Moving a detector's readings by fractions of a pixel."""

import functools
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    """One slice of a `Scan`, in arrays of shape (views, bins)."""

    sinogram: np.ndarray
    valid: np.ndarray
    counts: np.ndarray | None


def shifted(row: Row, by: np.ndarray) -> Row:
    """What lies `by` bins further on, by Keys's cubic convolution, which hardly blurs.

    `by` has an entry for each view, and broadcasts against the row.
    """
    bins, t = row.sinogram.shape[-1], by % 1
    first = np.arange(bins) + np.floor(by).astype(int)

    def take(array: np.ndarray, offset: Any) -> np.ndarray:
        return np.take_along_axis(array, np.clip(first + offset, 0, bins - 1), axis=-1)

    weights = (
        -t * (1 - t) ** 2 / 2,
        1 + t**2 * (3 * t - 5) / 2,
        t * (1 + 4 * t - 3 * t**2) / 2,
        -(t**2) * (1 - t) / 2,
    )
    taps = (w.astype(np.float32) * take(row.sinogram, n) for n, w in enumerate(weights, -1))
    sinogram, nearest = functools.reduce(np.add, taps), t.round().astype(int)
    valid = take(row.valid, nearest) & (np.abs(np.arange(bins) + by - (bins - 1) / 2) <= bins / 2)
    return Row(sinogram, valid, None if row.counts is None else take(row.counts, nearest) * valid)


def between(window: dict[int, Row], place: np.ndarray) -> Row:
    """Each reading from its own fractional row, by linear interpolation."""
    model = next(iter(window.values()))
    sinogram, valid = np.zeros_like(model.sinogram), np.zeros_like(model.valid)
    counts = None if model.counts is None else np.zeros_like(model.counts)
    for n, row in window.items():
        sinogram += np.maximum(1 - np.abs(place - n), 0) * row.sinogram
        np.copyto(valid, row.valid, where=place.round() == n)
        if counts is not None and row.counts is not None:
            np.copyto(counts, row.counts, where=place.round() == n)
    return Row(sinogram, valid, counts)
