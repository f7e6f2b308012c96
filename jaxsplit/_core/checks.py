"""Checks of constructor arguments."""

import contextlib
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import tree
from jaxsplit._core.node import Node, brief
from jaxsplit._core.tree import Structure, Tree

_MOST_AXES = 64  # NumPy's limit.
_OWN_FRAMES = "jaxsplit", "contextlib"  # A context manager that decorates has a frame too.


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the library, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Keep accelerators from rounding products to TF32 or bfloat16, unless the user asks."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """Let parameters broadcast, and real numbers meet complex ones, whatever JAX is set to.

    Both are part of the interface, which checks shapes and keeps the precision by itself. So
    products are taken at `full_precision` as well.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), full_precision():
        yield


def in_range(value: Any, name: str, allowed: str, violates: Callable[[Any], Any]) -> Tree:
    """Convert a real parameter, and raise if any entry `violates` the range `allowed`.

    A traced value cannot raise. Its bad entries become NaN, so that a solve ends `NONFINITE`.
    """

    def check(leaf: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must be real and in {allowed}, but it is complex.")
        if not tree.is_concrete(leaf):
            return jnp.where(violates(leaf), jnp.nan, leaf)
        with jax.ensure_compile_time_eval():
            # NumPy compiles nothing, but cannot read an array that is partly on other hosts.
            values = np.asarray(leaf) if leaf.is_fully_addressable else leaf
            bad = violates(values)
            if bad.any():
                raise ValueError(f"{name} must be in {allowed}, but got {values[bad].min():g}.")
        return leaf

    return jax.tree.map(check, numeric(value, name))


def numeric(value: Any, name: str) -> Tree:
    """Convert a parameter to arrays, naming it if that is impossible."""
    if tree.is_float_array(value):
        return value
    wanted = f"{name} must be a number, an array or a pytree of arrays"
    # These are pytrees too, and would pass as their own parameters.
    if isinstance(value, Node):
        remedy = "A function of an operator is written `Term(function, operator)`."
        if hasattr(value, "x"):
            remedy = "Pass its `.x`."
        raise TypeError(f"{wanted}, but got {type(value).__name__}. {remedy}")
    if any(map(np.ma.is_masked, jax.tree.leaves(value))):
        raise TypeError(
            f"{name} is a masked array, whose mask JAX would ignore. Fill it with `.filled(0)`, "
            "and give the masked entries a weight of 0."
        )
    try:
        with promoting():
            return tree.asarrays(jnp.asarray(value) if value is None else value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, but got {value!r:.80}.") from error


def example(like: Any, name: str) -> Structure:
    """The structure of an example argument, which may be given as a structure already."""
    if not all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(like)):
        like = numeric(like, name)
    return jax.tree.map(lambda leaf: tree.of_shape(leaf.shape, leaf.dtype), like)


def stacked(value: Tree) -> Tree:
    """Join a list of like arrays, such as `[theta, 1.0]`, where one array is known to be meant."""
    if type(value) not in (list, tuple):
        return value
    items = list(map(stacked, value))
    if not all(isinstance(item, jax.Array) for item in items) or len(set(tree.shapes(items))) != 1:
        return value
    with jax.ensure_compile_time_eval(), promoting():
        return jnp.stack(items)


def stacked_scalars(value: Tree) -> Tree:
    """`stacked` where a pytree may be meant, as it is by a list of arrays that have axes."""
    return value if any(leaf.ndim for leaf in jax.tree.leaves(value)) else stacked(value)


def scalar(value: Tree, name: str) -> jax.Array:
    """Return a converted parameter, or raise if it is more than one number."""
    if tree.shapes(value) != ():
        raise ValueError(f"{name} must be a scalar, but has shape {tree.shapes(value)}.")
    return value


def per_entry(parameter: Tree, like: Tree, name: str) -> Tree:
    """Return a parameter that gives one value to each entry of an argument such as `like`."""
    if getattr(parameter, "shape", None) == ():
        return parameter
    if hasattr(like, "shape"):
        parameter = stacked(parameter)

    def fits(argument: Any, values: Any) -> bool:
        return np.broadcast_shapes(argument.shape, values.shape) == argument.shape

    with contextlib.suppress(AttributeError, ValueError):  # Unlike trees, or unlike shapes.
        if all(jax.tree.leaves(tree.entrywise(fits, like, parameter))):
            return parameter
    raise ValueError(
        f"{name} has shape {tree.shapes(parameter)}, but the argument has shape "
        f"{tree.shapes(like)}. Give a scalar, or one value for each entry, laid out like the "
        f"argument.{flat_matrix_hint(parameter, like, 'in_shape', 'out_shape')}"
    )


def flat_matrix_hint(a: Tree, b: Tree, *keywords: str) -> str:
    """A sentence to add to a message if one of two arrays is the other one flattened."""
    if not (hasattr(a, "shape") and hasattr(b, "shape")):
        return ""
    flat, shape = sorted((a.shape, b.shape), key=len)
    if len(shape) < 2 or shape[-1] == 1 or flat != (math.prod(shape),):
        return ""
    forms = " or ".join(f"`Matrix(M, {keyword}={shape})`" for keyword in keywords)
    return f" A bare matrix M takes and gives flat vectors: write {forms}."


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Explain the failure of a user's code that needs the values of JAX's tracers."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy or SciPy on its argument, which JAX cannot trace. "
            "Write it with `jax.numpy`."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} applies Python's `if`, `float`, `max` or the like to an array, which JAX "
            "cannot trace. Write it with `jax.numpy`, and branch with `jnp.where`."
        ) from error


def non_negative(value: Any, name: str) -> Tree:
    """Convert a parameter that must be at least 0."""
    return in_range(value, name, "[0, inf)", lambda leaf: leaf < 0)


def positive(value: Any, name: str) -> Tree:
    """Convert a parameter that must be above 0."""
    return in_range(value, name, "(0, inf)", lambda leaf: leaf <= 0)


def count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole number that fixes shapes or loops, and so cannot be traced."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, but got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but got {number}.")
    return number


def shape(value: Any, name: str) -> tuple[int, ...]:
    """Check an array shape. One integer is the shape of a vector."""
    sizes = (value,) if isinstance(value, int | np.integer) else value
    try:
        return tuple(count(size, f"Each size in {name}") for size in sizes)
    except TypeError:
        raise TypeError(
            f"{name} must be a tuple of integers such as (64, 64) or `array.shape`, "
            f"but got {brief(value):.60}."
        ) from None


def axes(value: Any, name: str) -> tuple[int, ...] | None:
    """Check one axis or several, of an array whose shape is not known yet. None stays None."""
    if value is None:
        return None
    given = value if isinstance(value, tuple | list) else (value,)
    return tuple(count(axis, name, least=-_MOST_AXES) for axis in given)
