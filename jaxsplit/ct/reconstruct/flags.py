"""Settings as the command's flags, with their values as they would be typed."""

import dataclasses
import os
import shlex
from typing import Any

import numpy as np

from jaxsplit.ct.reconstruct.settings import Settings

IN_DEGREES = ("arc", "keep_arc", "tilt", "laminography")
"""The settings that are radians as keywords, and degrees as flags."""


def flags(settings: Settings) -> dict[str, str]:
    """Each setting that is made, as a flag with the text of its value."""
    typed = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if value is None or (value is False and field.default is False):
            continue
        if field.name in IN_DEGREES:
            value = np.round(np.rad2deg(value), 10).tolist()
        flag = f"--{'no-' if value is False else ''}{field.name.replace('_', '-')}"
        typed[flag] = "" if isinstance(value, bool) else as_typed(value)
    return typed


def as_typed(value: Any) -> str:
    """A value as it would be given to the shell."""
    if isinstance(value, list | tuple):
        return " ".join(map(as_typed, value))
    if isinstance(value, slice):
        parts = (value.start, value.stop, value.step)
        return ":".join("" if part is None else str(part) for part in parts).removesuffix(":")
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, os.PathLike) and os.fspath(value).startswith("-"):
        return shlex.quote(f"./{os.fspath(value)}")
    return "none" if value is None else shlex.quote(str(value))
