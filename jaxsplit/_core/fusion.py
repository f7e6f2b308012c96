"""Results that XLA must store.

On a CPU, XLA fuses a producer into each gather or stencil that reads it, and so computes it many
times. It drops barriers before it fuses, but never looks into a call that it may not inline.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsplit._core.tree import Tree


def computed_once(fun: Callable[..., Tree], *args: Tree) -> Tree:
    """fun(*args), as a call of its own. So is its transpose with respect to `args`."""
    return _mark(jax.jit(fun)(*_mark(args, is_result=False)), is_result=True)


def materialise(values: Tree) -> Tree:
    """`computed_once` for values at hand."""
    return computed_once(_unchanged, values)


def _unchanged(values: Tree) -> Tree:
    """JAX would leave out a call that returned its very arguments."""
    return _mark(values, is_result=False)


def _mark(values: Tree, is_result: bool) -> Tree:
    return jax.tree.map(functools.partial(_boundary.bind, is_result=is_result), values)


def _identity(value: Any, is_result: bool) -> Any:
    return value


def _lower(context: Any, value: Any, is_result: bool) -> Any:
    """One rule for all platforms, since JAX would put a branch between several and the call."""
    if not (is_result and "cpu" in context.module_context.platforms):
        return [value]
    forbid_inlining = functools.partial(set_xla_metadata, inlineable="false")
    return mlir.lower_fun(forbid_inlining, multiple_results=False)(context, value)


# An identity on the arguments and the results of a call. Transposition exchanges the two.
_boundary = Primitive("jaxsplit_call_boundary")
_boundary.def_impl(_identity)
_boundary.def_abstract_eval(_identity)
batching.defvectorized(_boundary)
ad.deflinear2(_boundary, lambda cotangent, _, is_result: [_mark(cotangent, not is_result)])
# A cached rule would be a function of its own, and could not reach the call.
mlir.register_lowering(_boundary, _lower, cacheable=False)
