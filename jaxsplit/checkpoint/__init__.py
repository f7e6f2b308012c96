"""Saving a solver's state, and going on from it in another run."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsplit._core import checks, tree
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Tree
from jaxsplit.checkpoint import _archive as archive
from jaxsplit.checkpoint import _outline as outline
from jaxsplit.checkpoint._archive import CheckpointError
from jaxsplit.checkpoint._migrations import migrate
from jaxsplit.solution import Solution, State

_FORMAT = "jaxsplit checkpoint"
_VERSION = 1


class Checkpoint(NamedTuple):
    """What `load_state` returns.

    Attributes:
        state: For `solve(..., state=)`. A list of states if a list was saved.
        steps: The step count that was saved with it.
        settings: The settings that were saved with it, with arrays as their fingerprints.
        notes: The notes that were saved with it.
    """

    state: Any
    steps: int
    settings: dict[str, Any]
    notes: dict[str, Any]


def save_state(
    path: str | os.PathLike[str],
    state: State | Solution | list[State],
    *,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    notes: Mapping[str, Any] | None = None,
) -> None:
    """Write a checkpoint. If this fails or is killed, the one that was at `path` stays whole.

    A state that is sharded over several processes is saved by all of them together, on a file
    system that they share. Each writes its own shards, into the folder `<path>.parts`.

    Args:
        path: The file to write.
        state: A solution, its `state`, or a list of states that belong together.
        steps: The steps taken so far. By default those of the solution, or 0 for a state.
        settings: What a later run must have in common with this one, by name: numbers, strings,
            lists, dicts and arrays. Of an array only a fingerprint is kept.
        notes: Further values for the later run to read, of the kinds that JSON holds.

    Raises:
        OSError: If the file cannot be written, as on a full disk.

    Example:
        >>> import tempfile
        >>> import jaxsplit as js
        >>> problem = js.Problem(f=js.SquaredL2().shift([1.0, 3.0]), g=js.L1())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.save_state(f"{folder}/run.ckpt", js.solve(problem, tol=0, max_steps=20))
        ...     saved = js.load_state(f"{folder}/run.ckpt")
        >>> print(saved.steps, js.solve(problem, state=saved.state).x.round(2))
        20 [0. 2.]
    """
    if not tree.is_concrete(state):
        raise TypeError(
            "A traced state cannot be saved. Return it from `jit`, and save it outside."
        )
    if isinstance(state, Solution):
        steps = int(np.max(state.steps)) if steps is None else steps
        state = state.state
    states = state if isinstance(state, list) else [state]
    if not all(isinstance(each, State) for each in states):
        raise TypeError(
            "save_state takes a path and then a solution or its `state`, "
            f"but got {brief(state):.80}."
        )
    arrays: list[Any] = []
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "steps": checks.count(0 if steps is None else steps, "steps", least=0),
        "settings": _plain(settings or {}, fingerprints=True),
        "notes": _plain(notes or {}, fingerprints=False),
        "release": _release(),
        "is_list": isinstance(state, list),
        "states": [
            {
                "x": outline.describe(each.x, arrays),
                "y": outline.describe(each.y, arrays),
                "whole": outline.describe(each, arrays),
            }
            for each in states
        ],
    }
    archive.write(Path(path), manifest, arrays)


def load_state(
    path: str | os.PathLike[str],
    *,
    settings: Mapping[str, Any] | None = None,
    mesh: Mesh | None = None,
    like: Tree = None,
) -> Checkpoint:
    """Read a checkpoint that `save_state` wrote, in this release or an earlier one.

    x, y and the step count always load. What else the method kept, such as its momentum, is
    restored too, and the run goes on as if it had never stopped. If the method has been redesigned
    since, or a later release wrote the file, it starts afresh from x and y.

    Args:
        path: The file to read. It is never changed, and nothing in it is run.
        settings: If given, they must equal those that were saved.
        mesh: The devices to load onto. Arrays are sharded along the mesh axes of the same names
            as when they were saved, whatever their sizes. By default one device takes all.
        like: An example of x, needed only if x holds containers other than lists, tuples and dicts.

    Raises:
        CheckpointError: If the file is damaged or foreign, or a setting differs.
    """
    file = Path(path)
    shared = mesh is not None and mesh.is_multi_process
    with archive.together(shared, CheckpointError(f"Another process could not load {file}.")):
        manifest = _manifest(file)
        if settings is not None:
            _check_settings(file, manifest["settings"], _plain(settings, fingerprints=True))
        states = _states(file, manifest, mesh, like)
    state = states if manifest["is_list"] else states[0]
    return Checkpoint(state, manifest["steps"], manifest["settings"], manifest["notes"])


def peek(path: str | os.PathLike[str]) -> Checkpoint:
    """Read all of a checkpoint but its state, which is given as None."""
    manifest = _manifest(Path(path))
    return Checkpoint(None, manifest["steps"], manifest["settings"], manifest["notes"])


def _states(path: Path, manifest: Any, mesh: Mesh | None, like: Tree) -> list[State]:
    @functools.cache
    def array(position: int) -> jax.Array:
        return archive.read_array(path, manifest["arrays"][position], mesh)

    def restore(outlines: dict[str, Any]) -> State:
        with contextlib.suppress(outline.UnknownType):
            whole = outlines["whole"]
            if manifest["release"] != _release():
                whole = migrate(whole, manifest["release"])
            return outline.rebuild(whole, array, like)
        try:
            return State(*(outline.rebuild(outlines[name], array, like) for name in "xy"))
        except outline.UnknownType as error:
            raise CheckpointError(
                f"x in {path} holds a {error}, which a file cannot define. "
                "Pass an example of x as `like=`."
            ) from None

    return [restore(outlines) for outlines in manifest["states"]]


def _release() -> str:
    return importlib.metadata.version("jaxsplit")


def _manifest(path: Path) -> dict[str, Any]:
    manifest = archive.read_manifest(path)
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise CheckpointError(f"{path} is not a jaxsplit checkpoint.")
    if manifest["version"] > _VERSION:
        raise CheckpointError(
            f"{path} has format version {manifest['version']}, but jaxsplit {_release()} reads "
            f"up to version {_VERSION}. Upgrade jaxsplit."
        )
    return manifest


def _check_settings(path: Path, saved: dict[str, Any], given: dict[str, Any]) -> None:
    def shown(settings: dict[str, Any], name: str) -> str:
        return f"{settings[name]!r:.70}" if name in settings else "not set"

    # JSON reads every NaN as one object, which in a list equals itself.
    changes = [
        f"{name} was {shown(saved, name)} and is now {shown(given, name)}"
        for name in saved | given
        if name not in saved or name not in given or [saved[name]] != [given[name]]
    ]
    if changes:
        raise CheckpointError(
            f"{path} was made from other data or settings: {'; '.join(changes)}. "
            "Go back to those, or choose another checkpoint file."
        )


def _plain(values: Mapping[str, Any], fingerprints: bool) -> dict[str, Any]:
    """The values as they come back from JSON."""

    def convert(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if not isinstance(value, np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"A checkpoint's settings and notes hold numbers, strings, lists, dicts and "
                f"arrays, but got {brief(value):.80}."
            )
        if isinstance(value, jax.Array) and not (
            value.is_fully_addressable or value.is_fully_replicated
        ):
            raise TypeError(
                "No one process holds all of an array in the checkpoint's settings or notes. "
                "Give something that identifies it instead, such as its file's name and its sum."
            )
        array = np.asarray(value)
        if array.ndim == 0 or not fingerprints:
            return array.tolist()
        digest = hashlib.sha256(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        return f"{array.dtype.name}{list(array.shape)} with SHA-256 {digest.hexdigest()[:32]}"

    return json.loads(json.dumps(dict(values), default=convert))
