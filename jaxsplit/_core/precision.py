"""Float64 arithmetic inside a float32 program, whether or not JAX's 64-bit mode is on."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxsplit._core import tree
from jaxsplit._core.jit import BoundedJit, runs_now
from jaxsplit._core.tree import Tree


def in_float64(fun: Callable[..., Tree], *args: Tree) -> Tree:
    """fun(*args) in 64-bit mode, with its result rounded to float32.

    `fun` widens its own arguments. It must not close over traced values, and cannot be
    differentiated.
    """

    def rounded(*args: Tree) -> Tree:
        return _to_float32(fun(*args))

    if not (jax.enable_x64.value or (tree.is_concrete(args) and runs_now())):
        return _sealed(rounded)(*args)
    with jax.enable_x64(True):
        return rounded(*args)


@BoundedJit
def _to_float32(values: Tree) -> Tree:
    return tree.cast(values, np.float32)


def _sealed(fun: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fun` as one operation that is traced, batched and lowered in 64-bit mode.

    JAX does the last two later than the first, and would then round float64 values to float32.
    """

    @jax.custom_batching.custom_vmap
    def call(*args: Tree) -> Tree:
        with jax.enable_x64(True):
            closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
        results = _primitive.bind(*jax.tree.leaves(args), closed=closed)
        return jax.tree.structure(shapes).unflatten(results)

    @call.def_vmap
    def batch(size: int, batched: list[Any], *args: Tree) -> tuple[Tree, Tree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        results = _sealed(jax.vmap(fun, axes, axis_size=size))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _evaluate(*args: Any, closed: core.ClosedJaxpr) -> list[Any]:
    with jax.enable_x64(True):
        return core.jaxpr_as_fun(closed)(*args)


def _lower(context: Any, *args: Any, closed: core.ClosedJaxpr) -> Any:
    # In a program for several platforms, their index is an integer of the mode's own width.
    wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    context = context.replace(
        dim_var_values=[stablehlo.convert(wide, value) for value in context.dim_var_values]
    )
    with jax.enable_x64(True):
        return mlir.lower_fun(core.jaxpr_as_fun(closed))(context, *args)


_primitive = core.Primitive("jaxsplit_in_float64")
_primitive.multiple_results = True
# JAX 0.12 expands operations such as `jnp.nonzero` late. Leave that to `_lower`, in 64-bit mode.
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(lambda *_, closed: (closed.out_avals, closed.effects))
mlir.register_lowering(_primitive, _lower)
