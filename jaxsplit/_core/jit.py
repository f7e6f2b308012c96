"""`jax.jit` for functions whose arguments may hold Python code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core import tree

# A compiled solve holds some 14 MB, and JAX's own cache would keep thousands.
_MOST_PROGRAMS = 16


class BoundedJit:
    """`jax.jit` that keeps its programs only for the pytree structures that it met last.

    Python code is part of a structure, so there may be no end of new ones.
    """

    def __init__(self, fun: Callable[..., Any], **settings: Any) -> None:
        @functools.lru_cache(_MOST_PROGRAMS)
        def jitted(structure: Any) -> Any:
            # JAX frees a function's programs with the function, so each structure gets its own.
            return jax.jit(functools.wraps(fun)(lambda *args: fun(*args)), **settings)

        self._jitted = jitted

    def __call__(self, *args: Any) -> Any:
        return self._jitted(jax.tree.structure(args))(*args)

    def eval_shape(self, *args: Any) -> Any:
        """The structure of the result, which takes a trace but compiles nothing."""
        return self._jitted(jax.tree.structure(args)).eval_shape(*args)


def runs_now() -> bool:
    """Whether a call made here would run now, and not as part of a larger program."""
    return tree.is_concrete(_probe())


@jax.jit
def _probe() -> jax.Array:
    """Its result is traced inside a program, even one that passes on only concrete values."""
    return jnp.int32(0)
