"""An affine JAX function, as an operator and a constant."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsplit._core import checks, program, tree
from jaxsplit._core.closure import Closure
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.operators.base import Identity, Multiple, Operator
from jaxsplit.operators.blocks import Component
from jaxsplit.operators.custom import linear_operator
from jaxsplit.operators.diagonal import Diagonal
from jaxsplit.operators.matrix import Matrix


def linear_and_constant(fun: Callable[[Tree], Tree], like: Structure) -> tuple[Operator, Tree]:
    """The B and c for which fun(x) = Bx + c, for an x such as `like`.

    Sums of matrices and weights that act on parts of x become those operators, whose entries the
    solver can read. Anything else becomes a `linear_operator`.
    """
    name = _name(fun)
    with checks.traceable(name):
        traced = Closure.trace(fun, like)
    outputs = traced.program.outputs
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(outputs)]
    if step := _nonlinear_step(traced.program):
        raise TypeError(
            f"{name} is not affine: it applies `{step}` to x. In `h @ fun`, fun may only add, "
            "rearrange and scale x. Give any other smooth convex function as `Smooth(fun)`."
        )
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        raise TypeError(f"{name} returns {brief(outputs)}. Return arrays in floating point.")
    B = _recognised(traced, like) or linear_operator(
        lambda x: jax.jvp(traced, (tree.zeros(x),), (x,))[1], like=like
    )
    # Weakly typed zeros leave the precision to the function's own data.
    origin = jax.tree.map(lambda a: jax.lax.full(a.shape, 0j if tree.is_complex(a) else 0.0), like)
    with checks.full_precision():
        return B, fun(origin)


def _name(fun: Callable[..., Any]) -> str:
    name, code = getattr(fun, "__name__", f"{fun!r:.80}"), getattr(fun, "__code__", None)
    line = f" on line {code.co_firstlineno}" if code and name == "<lambda>" else ""
    return f"The function {name}{line}"


@functools.lru_cache(64)
def _nonlinear_step(traced: Any) -> str | None:
    varies = [i >= traced.constant_count for i in range(len(traced.jaxpr.invars))]
    return _first_nonlinear(traced.jaxpr, varies)[0]


def _first_nonlinear(jaxpr: core.Jaxpr, varies: Sequence[bool]) -> tuple[str | None, list[bool]]:
    """The first operation that is not affine in these arguments, and which results they reach."""
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [isinstance(atom, core.Var) and atom in varying for atom in atoms]

    for equation in jaxpr.eqns:
        moving, reached = flags(equation.invars), [True] * len(equation.outvars)
        if not any(moving):
            continue
        if (inner := program.called(equation)) is not None:
            step, reached = _first_nonlinear(inner, moving)
        else:
            step = None if _is_affine(equation, moving) else equation.primitive.name
        if step:
            return step, []
        varying.update(var for var, flag in zip(equation.outvars, reached, strict=True) if flag)
    return None, flags(jaxpr.outvars)


def _is_affine(equation: Any, moving: list[bool]) -> bool:
    """JAX transposes just the affine operations, and a scatter only if its indices are unique."""
    if not any(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars):
        return False

    def transposed(*operands: Any) -> Any:
        def apply(moved: dict[int, Any]) -> list[Any]:
            return program.apply(equation, [moved.get(i, a) for i, a in enumerate(operands)])

        moved = {i: a for i, a in enumerate(operands) if moving[i]}
        return jax.linear_transpose(apply, moved)(apply(moved))

    try:
        jax.make_jaxpr(transposed)(*(atom.aval for atom in equation.invars))
    except (AssertionError, NotImplementedError, TypeError, ValueError):
        return equation.primitive is core.primitives.scatter_p
    return True


def _recognised(traced: Closure, like: Structure) -> Operator | None:
    """The linear part as operators of the catalogue, if every operation on x has one."""
    jaxpr: Any = traced.program.jaxpr
    parts = _parts(like)
    if parts is None or not hasattr(traced.program.outputs, "shape"):
        return None
    values: dict[core.Var, Any] = dict(zip(jaxpr.invars, [*traced.constants, *parts], strict=True))
    numbers = dict(zip(traced.program.places, traced.numbers, strict=True))
    for i, equation in enumerate(jaxpr.eqns):
        operands = [
            values[atom]
            if isinstance(atom, core.Var)
            else jnp.asarray(numbers.get((i, j), atom.val), atom.aval.dtype)
            for j, atom in enumerate(equation.invars)
        ]
        if not any(isinstance(operand, Operator) for operand in operands):
            values.update(zip(equation.outvars, program.apply(equation, operands), strict=True))
        elif (result := _operator(equation, operands)) is not None:
            values[equation.outvars[0]] = result
        else:
            return None
    result = values[jaxpr.outvars[0]] if isinstance(jaxpr.outvars[0], core.Var) else None
    return result if isinstance(result, Operator) else None


def _parts(like: Structure) -> list[Operator] | None:
    """The operator that gives each leaf of x."""
    if hasattr(like, "shape"):
        return [Identity()]
    if type(like) not in (dict, list, tuple):
        return None
    keys = sorted(like) if isinstance(like, dict) else range(len(like))
    is_flat = all(hasattr(like[key], "shape") for key in keys)
    return [Component(key, like) for key in keys] if is_flat else None


def _operator(equation: Any, operands: list[Any]) -> Operator | None:
    """The linear part of an operation's result, from those of its operands."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    linear = {i: B for i, B in enumerate(operands) if isinstance(B, Operator)}
    # A complex operator would make a real x complex.
    if any(tree.is_complex(equation.invars[i].aval) != tree.is_complex(result) for i in linear):
        return None
    if name == "dot_general":
        return _product(equation, operands)
    if name not in ("add", "sub", "neg", "mul", "div", "convert_element_type"):
        return None
    for i, B in linear.items():
        if (shape := equation.invars[i].aval.shape) != result.shape:
            B = Diagonal(np.ones(result.shape, result.dtype), shape) @ B
        linear[i] = -B if name == "neg" or (name, i) == ("sub", 1) else B
    B = functools.reduce(operator.add, linear.values())
    if name not in ("mul", "div"):
        return B
    factor = 1 / operands[1] if name == "div" else operands[int(0 in linear)]
    return _after(Diagonal(factor, result.shape), B) if factor.ndim else Multiple(factor, B)


def _product(equation: Any, operands: list[Any]) -> Operator | None:
    """M @ x for a vector or a matrix x, or x @ M for a vector."""
    side = int(isinstance(operands[1], Operator))
    B, M, shape = operands[side], operands[1 - side], equation.invars[side].aval.shape
    summed, (batch, _) = equation.params["dimension_numbers"]
    is_plain = not batch and tuple(summed[side]) == (0,) and (side == 1 or len(shape) == 1)
    if not is_plain or M.ndim > 2:
        return None
    M = jnp.atleast_2d(M.T if tuple(summed[1 - side]) == (0,) else M)
    return _after(Matrix(M, shape, equation.outvars[0].aval.shape), B)


def _after(outer: Operator, inner: Operator) -> Operator:
    return outer if isinstance(inner, Identity) else outer @ inner
