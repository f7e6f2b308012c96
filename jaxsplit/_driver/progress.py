"""Progress reports from inside a compiled loop."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core.batching import batch_max
from jaxsplit._core.jit import runs_now
from jaxsplit._core.node import Node

Listener = Callable[[int, float], object]

_listeners: dict[int, Listener] = {}
_keys = itertools.count(1)


class Progress(Node):
    """Sends (steps, residual) to the listener with this key, or for key 0 to a bar on stderr.

    The key is data, so that a new listener needs no new compilation.
    """

    key: Any

    def report(
        self, steps: jax.Array, residual: jax.Array, tol: Any, max_steps: Any, last: bool
    ) -> None:
        """Report from traced code. A batch reports once, for its slowest member."""
        steps, residual, tol = map(batch_max, (steps, residual, tol))
        digits = jnp.nan_to_num(jnp.log(residual) / jnp.log(tol))
        done = jnp.clip(jnp.fmax(digits, steps / batch_max(max_steps)), 0, 1)
        jax.debug.callback(_receive, batch_max(self.key), steps, residual, done, last)


@contextlib.contextmanager
def reporting(progress: bool | Listener) -> Iterator[Progress | None]:
    """What to hand the loop for the `progress` option of a call."""
    if not callable(progress):
        yield Progress(np.int32(0)) if progress else None
        return
    key = next(_keys)
    _listeners[key] = progress
    try:
        yield Progress(np.int32(key))
    finally:
        # A program that is being traced will need its listener whenever it runs.
        if runs_now():
            jax.effects_barrier()
            del _listeners[key]


def _receive(key: Any, steps: Any, residual: Any, done: Any, last: Any) -> None:
    if int(key):
        _listeners[int(key)](int(steps), float(residual))
        return
    bar = _bar()
    bar.set_postfix_str(f"step {steps}, residual {residual:.1e}", refresh=False)
    bar.update(float(done) - bar.n)
    if last:
        bar.close()
        _bar.cache_clear()


@functools.cache
def _bar() -> Any:
    from tqdm import tqdm

    # A log file keeps every redraw, so it gets few.
    pause = 0.1 if sys.stderr.isatty() else 2.0
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(total=1.0, bar_format=layout, mininterval=pause, miniters=0)
