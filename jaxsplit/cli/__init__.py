"""The `jaxsplit` command.

Each subcommand is a module with `add_parser(subparsers)`, which sets `run`: a function of the
parsed arguments that returns the exit status, or None for success. The packages of the `ct`
extra are imported only inside functions, so that their absence can be explained.
"""

import argparse
import atexit
import gc
import importlib.metadata
import importlib.util
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxsplit.cli import demo, reconstruct, reproduce
from jaxsplit.cli.cache import keep_compiled_programs
from jaxsplit.cli.messages import CommandError, note, one_line

_SUBCOMMANDS = (demo, reconstruct, reproduce)
_EXTRA = ("h5py", "matplotlib", "platformdirs", "tifffile")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Or argparse would take -1e-3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv` (by default the process's arguments); return its exit status."""
    parser = _Parser(prog="jaxsplit", description="CT reconstruction by first-order splitting.")
    version = importlib.metadata.version("jaxsplit")
    parser.add_argument("--version", action="version", version=f"jaxsplit {version}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _SUBCOMMANDS:
        module.add_parser(subparsers)
    args = parser.parse_args(argv)
    if argv is None:  # A caller in Python keeps its own configuration.
        # Collecting garbage among the modules' objects, now and at exit, would cost a second.
        gc.freeze()
        atexit.register(gc.freeze)
    try:
        _require_extra()
        if argv is None:
            keep_compiled_programs()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # The readers remark on such angles themselves, and name the flag.
            warnings.filterwarnings("ignore", "angles run from")
            return args.run(args) or 0
    except (CommandError, OSError, ValueError, MemoryError) as error:
        if os.environ.get("JAXSPLIT_TRACEBACK"):
            raise
        note(f"jaxsplit: error: {one_line(error)}")
        return 1
    except KeyboardInterrupt:
        note("jaxsplit: interrupted")
        return 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"jaxsplit: warning: {message}")


def _require_extra() -> None:
    missing = [name for name in _EXTRA if importlib.util.find_spec(name) is None]
    if missing:
        raise CommandError(
            f"the command needs {', '.join(missing)}; install the ct extra: "
            "pip install 'jaxsplit[ct]'"
        )
