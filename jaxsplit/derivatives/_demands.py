"""What is asked of the linear solve of a derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsplit._core.tree import Scalar

Warn = Callable[[jax.Array, str, jax.Array], None]
"""Warns at run time if the condition holds, with a figure in the message."""


class Demands(NamedTuple):
    """The accuracy to aim for, the one without which it has failed, and its limit of steps.

    It `is_apart` if `vmap` is to run it for one member of a batch after another.
    """

    aim: Scalar
    required: Scalar
    max_steps: Any
    warn: Warn
    is_apart: bool
