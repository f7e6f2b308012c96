"""A reconstruction's checkpoint: the states of the present blocks, and what the run derived."""

import dataclasses
import math
import time
from pathlib import Path
from typing import Any

import jax

import jaxsplit as js
from jaxsplit.checkpoint import peek
from jaxsplit.ct.reconstruct import devices, migration
from jaxsplit.ct.reconstruct.flags import as_typed, flags
from jaxsplit.ct.reconstruct.iteration import Block
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.reconstruct.setup import Setup
from jaxsplit.ct.reconstruct.tally import Tally

# A checkpoint knows files and arrays by their contents, so they may move.
_BY_CONTENTS = ("prior", "angles", "flat", "dark", "vectors")
# The numbers that a run derives, and keeps even if this release would derive others.
_DERIVED: dict[str, Any] = {"weight": float, "center": float, "margin": int, "end_margin": int}
# A checkpoint names these only if they are on.
_SWITCHES = ("rings", "weighting", "cone")


def header(checkpoint: Path | None) -> js.Checkpoint | None:
    """All of this process's checkpoint but its state, if there is one."""
    paths = [_own_path(checkpoint, kind) for kind in (False, True)] if checkpoint else []
    if (path := next(filter(Path.exists, paths), None)) is None:
        return None
    if "tally" not in (saved := peek(path)).notes:
        raise ValueError(f"{path} is not the checkpoint of a reconstruction; choose another file")
    return migration.upgraded(saved)


def continued(settings: Settings, saved: js.Checkpoint | None) -> Settings:
    """Fill the open settings from the checkpoint, if any, so that its run keeps its model."""
    if saved is None:
        return settings
    if settings.weight == "auto":
        if not saved.notes["is_weight_searched"]:
            raise ValueError("the checkpoint was not made with `weight=auto`; choose another file")
        settings = dataclasses.replace(settings, weight=None)
    kinds = _DERIVED | {"tilt": lambda degrees: math.radians(float(degrees))}
    if settings.tol is None and settings.settle is None:
        kinds |= {"tol": float, "settle": float}
    if settings.prior is not None:
        kinds["prior_weight"] = float
    switches = {name: f"--{name}" in saved.settings for name in ("rings", "weighting")}
    texts = {name: saved.settings.get(f"--{name.replace('_', '-')}") for name in kinds}
    return settings.filled(**switches, **{n: kinds[n](text) for n, text in texts.items() if text})


class Checkpointer:
    """Loads and saves this process's checkpoint."""

    def __init__(self, checkpoint: Path, setup: Setup, every: float, notes: dict[str, Any]) -> None:
        self.path, self._setup = _own_path(checkpoint, setup.model.is_volume), setup
        self._identity = _to_match(setup.settings) | setup.survey.fingerprints
        self._every, self._last_save, self._notes = every, -math.inf, notes

    def load(self) -> js.Checkpoint | None:
        """The checkpoint, if there is one. It must be of the same data and settings."""
        if not self.path.exists():
            return None
        identity, before = dict(self._identity), peek(self.path)
        if before.notes["tally"]["slices"] == 0:
            # No slice was finished under the old limit, so it may change.
            identity["--max-steps"] = before.settings["--max-steps"]
        saved = js.load_state(self.path, settings=identity, mesh=self._setup.model.mesh)
        if saved.steps > (self._setup.settings.max_steps or 0):
            raise ValueError(f"{self.path} is at step {saved.steps}, past `max_steps=`")
        return migration.upgraded(saved)

    def is_due(self) -> bool:
        """Whether it is time to save. Processes that share a state go by the leader's clock."""
        is_due = time.monotonic() - self._last_save >= self._every
        judge = 0 if self._setup.model.is_volume else jax.process_index()
        return bool(devices.gather([True, is_due])[judge, 1])

    def save(self, blocks: list[Block], tally: Tally) -> None:
        """Write the checkpoint."""
        progress = [{"curves": one.curves, "converged": one.converged} for one in blocks]
        js.save_state(
            self.path,
            [block.state for block in blocks],
            steps=max(block.steps for block in blocks),
            settings=self._identity,
            notes=self._notes | {"tally": dataclasses.asdict(tally), "blocks": progress},
        )
        self._last_save = time.monotonic()


def _to_match(settings: Settings) -> dict[str, str]:
    """The settings that a run must share with its checkpoint, as flags."""
    unnamed: dict[str, Any] = {
        name: None for name in _BY_CONTENTS if not isinstance(getattr(settings, name), int | float)
    }
    unnamed |= {name: None for name in _SWITCHES if not getattr(settings, name)}
    named = dataclasses.replace(settings, prior_weight=None, max_memory=None, water=None, **unnamed)
    typed = {flag: value or "on" for flag, value in flags(named).items()}
    if settings.prior_weight is not None:
        typed["--prior-weight"] = as_typed(settings.prior_weight)
    return typed


def _own_path(checkpoint: Path, is_volume: bool) -> Path:
    """Processes with independent slices keep a checkpoint each."""
    if is_volume or jax.process_count() == 1:
        return checkpoint
    return checkpoint.with_name(f"{checkpoint.name}.{jax.process_index()}")
