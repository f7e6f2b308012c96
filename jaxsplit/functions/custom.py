"""Functions given as Python code."""

from collections.abc import Callable
from typing import Any, Self

import jax

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import Closure, Untraced, bind
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions.base import Composed, Function, FunctionSum, OfAffine, as_function


class Smooth(Function):
    """Any smooth convex JAX function of x, with its gradient from `jax.grad`.

    Args:
        fun: Maps x to a real scalar. A solve can be differentiated with respect to the arrays
            that it closes over. Each solve reads them afresh.
        lipschitz: A Lipschitz constant of the gradient. Without one, `solve` finds it by
            backtracking.

    Example:
        >>> import jax.numpy as jnp, jaxsplit as js
        >>> print(js.Smooth(lambda x: jnp.sum(x**4)).grad([1.0, 2.0]))
        [ 4. 32.]
    """

    fun: Closure | Untraced
    bound: Scalar | None

    def __init__(self, fun: Callable[[Tree], Any], lipschitz: Scalar | None = None) -> None:
        if not callable(fun):
            raise TypeError(f"Smooth takes a function of x, but got {brief(fun):.80}.")
        self._set(fun=Untraced(fun), bound=lipschitz)
        self._check_parameters()

    def _check_parameters(self) -> None:
        if self.bound is not None:
            name = "Smooth's lipschitz"
            self._set(bound=checks.scalar(checks.non_negative(self.bound, name), name))

    def __call__(self, x: Tree) -> jax.Array:
        return _real_scalar(self.fun(x), x, "The function in Smooth")

    def grad(self, x: Tree) -> Tree:
        return super().grad(x)

    def _bind(self, like: Structure) -> Self:
        return self._rechecked()._replace(fun=bind(self.fun, like))

    @property
    def lipschitz(self) -> Scalar | None:
        return self.bound


class Proximable(Function):
    """Any closed convex function, given by its value and its prox as JAX code.

    A solve can be differentiated with respect to the arrays that either closes over. Each solve
    reads them afresh.

    Args:
        value: Maps x to a real scalar, which is infinite outside the function's domain.
        prox: Maps x and a scalar step to the minimiser over z of value(z) + ‖z − x‖²/(2·step).

    Example:
        >>> import jax.numpy as jnp, jaxsplit as js
        >>> barrier = js.Proximable(
        ...     lambda x: -jnp.sum(jnp.log(x)), lambda x, step: (x + jnp.sqrt(x**2 + 4 * step)) / 2
        ... )
        >>> print(barrier.prox([0.0, 3.0], 4.0))
        [2. 4.]
    """

    value_fun: Closure | Untraced
    prox_fun: Closure | Untraced

    def __init__(self, value: Callable[[Tree], Any], prox: Callable[[Tree, Any], Tree]) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError(
                "Proximable takes two functions, value(x) and prox(x, step), "
                f"but got {brief(value):.60} and {brief(prox):.60}."
            )
        self._set(value_fun=Untraced(value), prox_fun=Untraced(prox))

    def __call__(self, x: Tree) -> jax.Array:
        return _real_scalar(self.value_fun(x), x, "The value in Proximable")

    def prox(self, x: Tree, step: Tree) -> Tree:
        result = checks.numeric(self.prox_fun(x, step), "The result of Proximable's prox")
        if tree.shapes(result) != tree.shapes(x):
            raise ValueError(
                f"The prox in Proximable must return the shape of x, {tree.shapes(x)}, "
                f"but returns {tree.shapes(result)}."
            )
        return tree.cast(result, tree.real_dtype(x))

    def _bind(self, like: Structure) -> Self:
        step = tree.of_shape((), tree.real_dtype(like))
        return self._replace(
            value_fun=bind(self.value_fun, like), prox_fun=bind(self.prox_fun, like, step)
        )


def _real_scalar(value: Any, x: Tree, source: str) -> jax.Array:
    value = checks.numeric(value, f"{source}'s result")
    if tree.shapes(value) != () or jax.numpy.iscomplexobj(value):
        raise ValueError(
            f"{source} must return a real scalar, but returns {brief(value)}. Sum its entries."
        )
    return value.astype(tree.real_dtype(x))


def with_prox(value: Any, name: str) -> Function:
    """Check that `value` is a function that has a prox."""
    h = as_function(value, name)
    if isinstance(h, FunctionSum | Composed | OfAffine) and not (h.has_prox or h.is_smooth):
        raise TypeError(
            f"{name} needs a function with a proximal map, but {h!r:.80} has none. Write each "
            "summand as `Term(h, B)`, or pass the whole sum to `solve`."
        )
    if not h.has_prox:
        raise TypeError(
            f"{name} needs a function with a proximal map, but {type(h).__name__} has none: it "
            "defines no `prox`. If it is smooth, give it as `f=`; a least-squares term can also be "
            "written `Term(SquaredL2().shift(b), A)`."
        )
    return h
