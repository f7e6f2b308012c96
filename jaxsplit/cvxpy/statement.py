"""Checks of what a layer is built from, and of what it is called with."""

from collections.abc import Sequence, Set
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.node import brief


def check(problem: Any, parameters: Any, variables: Any, is_geometric: bool) -> None:
    """Raise unless these are a convex problem and lists of its leaves."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"CvxpyLayer takes a `cvxpy.Problem`, but got {brief(problem):.80}.")
    for name, given, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not (isinstance(given, Sequence) and all(isinstance(leaf, kind) for leaf in given)):
            raise TypeError(
                f"`{name}` must be a list of `cvxpy.{kind.__name__}`: got {given!r:.80}."
            )
    if is_geometric:
        raise NotImplementedError(
            "The layer has no `gp=True`. State the problem in the logarithms of its variables."
        )
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("The problem has no variables.")
    if len({parameter.id for parameter in parameters}) < len(parameters):
        raise ValueError("A parameter is listed twice in `parameters`.")
    for part in (problem.objective, *problem.constraints):
        if not part.is_dcp():
            hint = " Declare the signs of its parameters, as in `nonneg=True` or `PSD=True`."
            raise cp.DCPError(
                f"The problem is not convex by CVXPY's DCP rules, because of `{part!s:.200}`."
                + hint * bool(part.parameters())
            )


def check_outputs(variables: Sequence[cp.Variable], known: Set[int]) -> None:
    """Raise unless each variable has one of these ids."""
    for variable in variables:
        if variable.id not in known:
            raise ValueError(f"The variable {variable.name()} is not in the problem.")


def arrays(parameters: Sequence[cp.Parameter], values: Sequence[Any]) -> list[jax.Array]:
    """The values as arrays of one precision."""
    if len(values) != len(parameters):
        names = ", ".join(parameter.name() for parameter in parameters)
        raise TypeError(
            f"The layer takes {len(parameters)} values, one for each of its parameters ({names}), "
            f"but got {len(values)}."
        )
    converted = list(map(_array, parameters, values))
    real = precision(converted)
    return [
        array.astype(tree.with_precision(complex if parameter.is_complex() else real, real))
        for parameter, array in zip(parameters, converted, strict=True)
    ]


def _array(parameter: cp.Parameter, value: Any) -> jax.Array:
    name = f"The value of {parameter.name()}"
    value = value.todense() if hasattr(value, "todense") else value
    array = checks.stacked(checks.numeric(value, name))
    shape = tree.shapes(array)
    if not isinstance(array, jax.Array) or parameter.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have shape {parameter.shape}, or a first axis more for a batch, "
            f"but has shape {shape}."
        )
    if jnp.iscomplexobj(array) and not parameter.is_complex():
        raise TypeError(f"{name} is complex. Declare the parameter with `complex=True`.")
    return array


def precision(values: Sequence[jax.Array]) -> np.dtype:
    """That of the values which are not Python numbers, or else JAX's default."""
    typed = [value for value in values if not jax.typeof(value).weak_type]
    return tree.real_dtype(typed) if typed else tree.of_shape(()).dtype


def batch_axes(parameters: Sequence[cp.Parameter], values: list[jax.Array]) -> list[int | None]:
    """0 for each value that is a batch, and None for the others."""
    pairs = list(zip(parameters, values, strict=True))
    sizes = {p.name(): len(value) for p, value in pairs if value.ndim > p.ndim}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batches must have one size, but have sizes {sizes}.")
    return [0 if value.ndim > p.ndim else None for p, value in pairs]


def check_attributes(parameters: Sequence[cp.Parameter], broken: list[dict[str, Any]]) -> None:
    """Raise if a value is known to break an attribute. A traced one has been made NaN."""
    for parameter, flags in zip(parameters, broken, strict=True):
        for name, flag in flags.items():
            if tree.is_concrete(flag) and flag:
                raise ValueError(f"{parameter.name()} is declared `{name}`, but its value is not.")
