"""Python functions turned into pytrees whose leaves are the arrays and numbers that they read.

Those are then data like any other: they can be differentiated and batched, and a function
that differs from an earlier one only in them reuses its compiled solve.
"""

import contextlib
import functools
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsplit._core import checks, program, tree
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree


class _Program:
    """A jaxpr of a function's constants and arguments, equal to any that does the same operations.

    Attributes:
        source: The Python function, if it is kept so that this can be pickled.
    """

    source: Callable[..., Tree] | None = None

    def __init__(self, jaxpr: core.Jaxpr, inputs: Structure, outputs: Structure) -> None:
        self.jaxpr, self.inputs, self.outputs = jaxpr, inputs, outputs
        self.constant_count = len(jaxpr.invars) - len(jax.tree.leaves(inputs))
        self.places = list(program.numbers(jaxpr))
        self._key = program.outline(jaxpr, set(self.places)), jax.tree.structure((inputs, outputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash((len(self.jaxpr.eqns), self._key[1]))

    def with_source(self, source: Callable[..., Tree] | None) -> "_Program":
        twin = object.__new__(_Program)
        vars(twin).update(vars(self), source=source)
        return twin

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the function is, and is traced again."""
        if self.source is None:
            raise TypeError("Code that was traced inside a JAX transformation cannot be pickled.")
        return _trace_again, (_picklable(self.source), self.inputs, self._summary())

    def _summary(self) -> list[Any]:
        steps = [equation.primitive.name for equation in self.jaxpr.eqns]
        constants = self.jaxpr.invars[: self.constant_count]
        return [steps, self.places, [constant.aval.str_short() for constant in constants]]


@functools.lru_cache(64)
def _shared(traced: _Program) -> _Program:
    """The first of the equal programs met lately. JAX's caches would keep thousands of copies."""
    return traced


class _ByName:
    """Pickles as whatever has this name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def _picklable(fun: Any) -> Any:
    """A library's jitted function, such as `jnp.cumsum`, can be pickled only by its name."""
    if not inspect.isfunction(fun) and getattr(fun, "__module__", None) != "__main__":
        with contextlib.suppress(AttributeError, ImportError, ValueError):
            name = f"{fun.__module__}:{fun.__qualname__}"
            if pkgutil.resolve_name(name) is fun:
                return _ByName(name)
    return fun


def _trace_again(fun: Callable[..., Tree], inputs: Structure, summary: list[Any]) -> _Program:
    again = Closure.trace(fun, *inputs, picklable=True).program
    if again._summary() != summary:
        raise ValueError(
            f"{fun!r:.80} computes something else than when it was pickled. Its code, JAX's "
            "version or the 64-bit mode has changed, so build the operator again."
        )
    return again


class Closure(Node):
    """A function traced for arguments of one structure.

    Given double precision where it was traced for single, it computes in double precision, except
    within callbacks, linear solves and custom VJPs.
    """

    constants: list[jax.Array]
    numbers: list[Any]
    program: _Program = static(repr=False)

    @staticmethod
    def trace(fun: Callable[..., Tree], *inputs: Structure, picklable: bool = False) -> "Closure":
        """Trace `fun`, with copies of the present values of whatever it reads."""
        with checks.full_precision():
            # JAX caches traces by function, which would miss a changed global: hand it a new one.
            closed, outputs = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*inputs)
        # The constants become arguments, since the newest JAX would keep their values in the jaxpr.
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        traced = _shared(_Program(jaxpr, inputs, tree.structure(outputs)))
        if picklable and tree.is_concrete(closed.consts):
            traced = traced.with_source(fun)
        constants = [_copied(constant) for constant in closed.consts]
        numbers = list(program.numbers(jaxpr).values())
        return Closure(constants, numbers, traced)

    def without_source(self) -> "Closure":
        """Itself without the Python function, whose arrays JAX's caches would keep alive."""
        return self._replace(program=_shared(self.program.with_source(None)))

    def __call__(self, *args: Tree) -> Tree:
        traced = self.program
        leaves = jax.tree.structure(traced.inputs).flatten_up_to(args)
        wide = (
            tree.real_dtype(tree.asarrays(args[0])).itemsize
            > tree.real_dtype(traced.inputs).itemsize
        )
        free = dict(zip(traced.places, self.numbers, strict=True))
        results = program.run(traced.jaxpr, [*self.constants, *leaves], wide, free)
        return jax.tree.structure(traced.outputs).unflatten(map(jnp.asarray, results))


def _copied(constant: Any) -> Any:
    is_on_host = not isinstance(constant, jax.Array) and hasattr(constant, "__array__")
    return tree.to_device(np.asarray(constant)) if is_on_host else constant


class Untraced(Node):
    """A function whose argument structure is not known yet."""

    fun: Callable[..., Tree] = static()

    def __call__(self, *args: Tree) -> Tree:
        return self.fun(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return Untraced, (_picklable(self.fun),)

    def __copy__(self) -> "Untraced":
        return self

    def __repr__(self) -> str:
        return getattr(self.fun, "__name__", repr(self.fun))


def bind(fun: Closure | Untraced, *inputs: Structure) -> Closure:
    """Trace `fun` for these arguments, reading afresh whatever it closes over."""
    return fun if isinstance(fun, Closure) else Closure.trace(fun.fun, *inputs)
