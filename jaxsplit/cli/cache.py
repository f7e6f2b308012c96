"""Keeping compiled programs between runs, in the user's cache folder."""

import contextlib
import os
import stat
import warnings
from pathlib import Path

import jax

from jaxsplit._core.files import check_writable

# A program takes from 0.1 to 2 MB, so this holds those of some hundred scans.
_MOST_BYTES = 200e6


def keep_compiled_programs() -> None:
    """Keep compiled programs, unless JAX's cache is set up already or cannot safely be."""
    import platformdirs

    config = jax.config.values
    if config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return
    try:
        folder = platformdirs.user_cache_path("jaxsplit", appauthor=False).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        check_writable(folder / "program")
    except OSError:
        return
    prune(folder, _MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def prune(folder: Path, most_bytes: float) -> None:
    """Remove the programs that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # Another run may be doing the same.
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(entries, key=lambda path: -entries[path].st_atime):
            most_bytes -= entries[path].st_size
            if most_bytes < 0:
                path.unlink()


def _is_private(folder: Path) -> bool:
    """What is in the folder gets run, so it must be the user's own and closed to all others."""
    if os.name != "posix":  # Windows keeps it in the user's profile, which is private.
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
