"""Checkpoints of earlier releases. A run goes on with the readings and model that it began with."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsplit.checkpoint import Checkpoint
from jaxsplit.ct.reconstruct.counts import STARVED
from jaxsplit.ct.reconstruct.model import image_of
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.scans import correction
from jaxsplit.ct.scans.files.recording import Recording
from jaxsplit.ct.scans.reader import ScanReader

# A revision is the way in which a release turns a file and its flags into a problem. 0.1.0's is 1.
REVISION = 3


def upgraded(saved: Checkpoint) -> Checkpoint:
    """A checkpoint with its notes and states as they are saved now."""
    notes, states = dict(saved.notes), saved.state
    notes.setdefault("revision", 1 if "runs" in notes or notes.get("is_from_0_1") else 2)
    if "runs" in notes:
        # 0.1.0 saved each independent slice alone.
        runs = notes.pop("runs")
        notes["blocks"] = [{"curves": [r["curve"]], "converged": [r["converged"]]} for r in runs]
        if states and image_of(states[0].x).ndim == 2:
            states = jax.tree.map(lambda leaf: leaf[None], states)
    # The misfit had no allowance for scatter in 0.1.0, and no part for jitter in 0.2.0.
    notes["tally"] = notes["tally"] | {"misfit": [*notes["tally"]["misfit"], 0.0, 0.0][:5]}
    return saved._replace(state=states, notes=notes)


def starved(revision: int) -> float:
    """The share of the typical counts below which a ray weighs less. In 0.2.0 it was all."""
    return STARVED if revision > 2 else 1.0


def reader(saved: Checkpoint | None) -> Callable[..., ScanReader]:
    """What reads a run's file as it was read when the run began."""
    if saved is None or saved.notes["revision"] > 1:
        return ScanReader
    return functools.partial(_FirstReader, saved.settings)


class _FirstReader(ScanReader):
    """0.1.0 read less of a file's geometry, undid no flips, and kept all bins and field frames."""

    screens = tuple(one for one in correction.SCREENS if one is not correction.erratic_bins)
    screens_fields = False

    def __init__(self, saved: dict[str, Any], path: Any, settings: Settings, files: Any) -> None:
        lengths = "spacing", "source_origin", "source_detector", "pixel_size", "slice_spacing"
        self._saved = {name: saved[f"the {name}"] for name in (*lengths, "size", "unit")}
        super().__init__(path, settings, files)

    def _open(self, files: contextlib.ExitStack) -> Recording:
        return dataclasses.replace(
            super()._open(files),
            geometry={name: value for name, value in self._saved.items() if value},
            mirrored=frozenset(),
            direction_is_assumed=False,
            series={},
            is_helical=False,
            notes=[],
        )

    def _geometry(self, seen: int | None = None) -> dict[str, Any]:
        return super()._geometry(seen) | self._saved
