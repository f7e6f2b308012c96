"""Traced Python code that can be compared with other code, and run on other types.

Its numbers and arrays are taken out as constants, so two functions that differ only in those are
one program, and share a compiled solve.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from jaxsplit._core import tree
from jaxsplit._core.sharding import is_manual, varying_like

# These depend on the bits of their operands, so they have no meaning at another precision.
_BITWISE = {"bitcast_convert_type", "nextafter", "reduce_precision"}
_CUSTOM_DERIVATIVES = {primitives.custom_jvp_call_p, primitives.custom_vjp_call_p}


def numbers(jaxpr: core.Jaxpr) -> dict[tuple[int, int], Any]:
    """The Python numbers in a jaxpr, by equation and operand.

    Zeros and infinities are left out: they pad and mask, and a linear map depends on them.
    """
    return {
        (i, j): np.asarray(atom.val).item()
        for i, equation in enumerate(jaxpr.eqns)
        for j, atom in enumerate(equation.invars)
        if isinstance(atom, core.Literal)
        and _is_inexact(atom.aval)
        and not np.ndim(atom.val)
        and 0 < abs(np.asarray(atom.val)) < np.inf
    }


def outline(jaxpr: core.Jaxpr, free: Any = (), with_rules: bool = True) -> list[Any]:
    """The operations of a jaxpr as comparable values, without the numbers at the places `free`."""
    labels: dict[core.Var, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, labels.setdefault(atom, len(labels))

    lines: list[Any] = [[name(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)]]
    for i, equation in enumerate(jaxpr.eqns):
        atoms: list[Any] = [*equation.invars, *equation.outvars]
        atoms = [atom.aval if (i, j) in free else name(atom) for j, atom in enumerate(atoms)]
        parameters: Any = list(equation.params.items())
        if equation.primitive in _CUSTOM_DERIVATIVES:
            # The rule is a new Python object each time. What it computes can be compared.
            rule = _comparable(_derivative(equation), False) if with_rules else None
            lines.append(rule)
            parameters = equation.params["call_jaxpr"]
        elif equation.primitive is primitives.jit_p:
            parameters = [(k, _Jitted(v, with_rules) if k == "jaxpr" else v) for k, v in parameters]
        lines.append((equation.primitive, _comparable(parameters, with_rules), atoms))
    return [*lines, [name(atom) for atom in jaxpr.outvars]]


def _comparable(value: Any, with_rules: bool) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return outline(value.jaxpr, (), with_rules), list(map(_Same, value.consts))
    if isinstance(value, core.Jaxpr):
        return outline(value, (), with_rules)
    if isinstance(value, list | tuple):
        return [_comparable(item, with_rules) for item in value]
    return _Same(value) if isinstance(value, np.ndarray | jax.Array) else value


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class _Jitted:
    """A jitted function. JAX mostly hands out the very same trace, which spares the outline."""

    def __init__(self, jaxpr: core.ClosedJaxpr, with_rules: bool) -> None:
        self.jaxpr, self.with_rules = jaxpr, with_rules

    @functools.cached_property
    def _outline(self) -> Any:
        return _comparable(self.jaxpr, self.with_rules)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Jitted):
            return False
        return self.jaxpr is other.jaxpr or self._outline == other._outline


def _derivative(equation: Any) -> Any:
    """The traced derivative of an equation with a custom rule."""

    def pull_back(*operands: Any) -> Any:
        def inexact(*operands: Any) -> list[Any]:
            return list(filter(_is_inexact, apply(equation, operands)))

        closed_over = operands[: equation.params["num_consts"]]
        results, pull = jax.vjp(lambda *a: inexact(*closed_over, *a), *operands[len(closed_over) :])
        return list(filter(_is_inexact, pull(results)))

    try:
        return jax.make_jaxpr(pull_back)(*(atom.aval for atom in equation.invars))
    except Exception:  # A rule may refuse to be used. That matters only if the solve uses it.
        return _Same(equation)


def run(
    jaxpr: core.Jaxpr, operands: Sequence[Any], wide: bool, free: dict[Any, Any] | None = None
) -> list[Any]:
    """Evaluate a jaxpr on its constants and arguments.

    Args:
        jaxpr: The program.
        operands: Its constants, and then its arguments.
        wide: Compute in double precision what was traced in single precision.
        free: Values that replace the `numbers` of the jaxpr.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))

    def read(atom: Any, place: Any = None) -> Any:
        value = (
            (free or {}).get(place, atom.val) if isinstance(atom, core.Literal) else values[atom]
        )
        return _typed(value, atom.aval, wide)

    for i, equation in enumerate(jaxpr.eqns):
        inputs = [read(atom, (i, j)) for j, atom in enumerate(equation.invars)]
        results = _adapt(equation, inputs, wide) if wide or is_manual() else apply(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _adapt(equation: Any, inputs: list[Any], wide: bool) -> list[Any]:
    """Apply an equation to operands that are wider, or vary over more devices, than it expects."""
    primitive, params = equation.primitive, equation.params

    def inner(closed: core.ClosedJaxpr) -> Callable[..., list[Any]]:
        return lambda *args: varying_like(run(closed.jaxpr, [*closed.consts, *args], wide), args)

    if primitive.name == "pvary":  # Each operation below marks its own operands.
        return inputs
    if primitive is primitives.jit_p:
        return run(params["jaxpr"].jaxpr, [*params["jaxpr"].consts, *inputs], wide)
    inputs = varying_like(inputs, inputs)
    if primitive is primitives.cond_p and any(map(_is_inexact, inputs)):
        if not params.get("branches_platforms"):
            return jax.lax.switch(inputs[0], list(map(inner, params["branches"])), *inputs[1:])
    elif primitive is primitives.custom_jvp_call_p and not params["num_consts"]:
        if all(_is_inexact(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            return _with_rule(equation, inner)(*inputs)
    elif primitive is primitives.scan_p:
        return _scan(params, inner(params["jaxpr"]), inputs)
    elif primitive is primitives.while_p:
        return _while(params, inner(params["cond_jaxpr"]), inner(params["body_jaxpr"]), inputs)
    elif primitive is primitives.scatter_add_p:
        options = {name: params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
        return [
            jax.lax.scatter_add(
                inputs[0], inputs[1], inputs[2], params["dimension_numbers"], **options
            )
        ]
    is_opaque = equation.effects or "callback" in params or _holds_programs(params)
    if not wide or is_opaque or primitive.name in _BITWISE:
        narrow = [
            _typed(a, atom.aval, False) for a, atom in zip(inputs, equation.invars, strict=True)
        ]
        return varying_like(apply(equation, narrow), inputs)
    dtypes = {name: _widened(v) for name, v in params.items() if isinstance(v, np.dtype)}
    return apply(equation.replace(params=params | dtypes), inputs)


def _scan(params: dict[str, Any], body: Callable[..., list[Any]], inputs: list[Any]) -> list[Any]:
    if "num_carry" in params:  # Before JAX 0.11
        constants, carried = params["num_consts"], params["num_carry"]
    else:
        constants, carried, _ = map(len, params["ft_in"].unpack())
    fixed, rest = inputs[:constants], inputs[constants:]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*fixed, *carry, *row)
        return results[:carried], results[carried:]

    last, rows = jax.lax.scan(
        step, rest[:carried], rest[carried:], params["length"], params["reverse"]
    )
    return [*last, *rows]


def _while(
    params: dict[str, Any], test: Callable[..., Any], body: Callable[..., Any], inputs: list[Any]
) -> list[Any]:
    tested, rest = inputs[: params["cond_nconsts"]], inputs[params["cond_nconsts"] :]
    fixed, start = rest[: params["body_nconsts"]], rest[params["body_nconsts"] :]
    return jax.lax.while_loop(lambda c: test(*tested, *c)[0], lambda c: body(*fixed, *c), start)


def _holds_programs(params: dict[str, Any]) -> bool:
    return any(isinstance(p, core.Jaxpr | core.ClosedJaxpr) for p in jax.tree.leaves(params))


def _with_rule(equation: Any, inner: Callable[..., Any]) -> Callable[..., list[Any]]:
    """An equation with a custom JVP, with its value and its rule each evaluated by `inner`."""
    avals = tuple(atom.aval for atom in equation.invars)
    fun = jax.custom_jvp(inner(equation.params["call_jaxpr"]))

    @fun.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        push = jax.make_jaxpr(lambda p, t: jax.jvp(lambda *a: apply(equation, a), p, t)[1])
        return fun(*primals), inner(push(avals, avals))(*primals, *tangents)

    return fun


def hoisted(fun: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`fun` for arguments like these, with all that does not depend on them computed now."""
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
    jaxpr, later = closed.jaxpr, []
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    for equation in jaxpr.eqns:
        atoms = equation.invars
        if equation.effects or any(isinstance(a, core.Var) and a not in known for a in atoms):
            later.append(equation)
        else:
            inputs = [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]
            known.update(zip(equation.outvars, apply(equation, inputs), strict=True))
    rest = jaxpr.replace(constvars=[], invars=[*known, *jaxpr.invars], eqns=later)

    def evaluate(*args: Any) -> Any:
        results = jax.core.eval_jaxpr(rest, [], *known.values(), *jax.tree.leaves(args))
        return jax.tree.structure(shapes).unflatten(results)

    return evaluate


def called(equation: Any) -> core.Jaxpr | None:
    """The program that an equation runs on its operands, if it is a plain call."""
    if equation.primitive in _CUSTOM_DERIVATIVES:
        return equation.params["call_jaxpr"].jaxpr
    return equation.params["jaxpr"].jaxpr if equation.primitive is primitives.jit_p else None


def apply(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The results of one equation on these operands."""
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # Before JAX 0.10
    results = equation.primitive.bind(*functions, *inputs, **params)
    return results if equation.primitive.multiple_results else [results]


def _is_inexact(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def _widened(dtype: np.dtype) -> np.dtype:
    is_single = dtype in (np.float32, np.complex64)
    return tree.with_precision(dtype, np.float64) if is_single else dtype


def _typed(value: Any, aval: Any, wide: bool) -> Any:
    if not _is_inexact(aval):
        return value
    dtype = _widened(aval.dtype) if wide else aval.dtype
    return value if hasattr(value, "dtype") and value.dtype == dtype else jnp.asarray(value, dtype)
