"""Results that XLA must store.

On a CPU, XLA fuses a producer into each gather or stencil that reads it, and so computes it many
times. It drops barriers before it fuses, but never looks into a call that it may not inline.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsplit._core.tree import Tree
from jaxsplit._core.xla import has_old_emitters


def computed_once(fun: Callable[..., Tree], *args: Tree) -> Tree:
    """fun(*args), as a call of its own. So is its transpose with respect to `args`."""
    return _mark(jax.jit(fun)(*_mark(args, is_result=False)), is_result=True)


def materialise(values: Tree) -> Tree:
    """`computed_once` for values at hand."""
    return computed_once(_unchanged, values)


def out_of_place(values: Tree) -> Tree:
    """Values for a loop to carry, whose kernel should not write over the ones that it reads.

    XLA's older code generator checks at run time whether a kernel's arrays overlap, and if they do
    it uses no vector instructions. So with that generator the values are stored, and then copied.
    """
    return jax.tree.map(_carried.bind, values)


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


def _copy(value: jax.Array) -> jax.Array:
    """As each entry depends on the first, XLA can neither drop this nor do it in place."""
    stored = materialise(value)
    first = stored[(0,) * stored.ndim]
    return jnp.where(stored == first, first, stored)


def _lower_carried(context: Any, value: Any) -> Any:
    # Several devices would have to exchange the first entry.
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not (has_old_emitters() and is_one_cpu and context.avals_in[0].size):
        return [value]
    return mlir.lower_fun(_copy, multiple_results=False)(context, value)


# An identity that is lowered by the options of its program, which tracing does not know.
_carried = Primitive("jaxsplit_out_of_place")
_carried.def_impl(lambda value: value)
_carried.def_abstract_eval(lambda value: value)
batching.defvectorized(_carried)
ad.deflinear2(_carried, lambda cotangent, _: [cotangent])
mlir.register_lowering(_carried, _lower_carried, cacheable=False)
