"""The function interface, and the functions that its arithmetic builds."""

import functools
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, subclassing, tree
from jaxsplit._core.closure import Untraced
from jaxsplit._core.node import Node, brief, is_node, overridable
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions import _arguments as arguments
from jaxsplit.functions._numerics import (
    above_zero,
    indicator,
    keeping_infinite,
    unless_ignored,
    widest,
)
from jaxsplit.functions.traits import FunctionTraits, Piece, scaled_piece, shifted_piece
from jaxsplit.operators.affine import linear_and_constant
from jaxsplit.operators.base import Identity, Operator, as_operator
from jaxsplit.operators.norm import operator_norm

_WRAPPERS = {
    "__call__": arguments.of_point,
    "grad": arguments.of_point,
    "conjugate": arguments.of_point,
    "prox": arguments.of_point_and_step,
    "prox_conjugate": arguments.of_dual_and_step,
    "pieces": arguments.of_structure,
}


class Function(Node):
    """A closed convex function of an array or a pytree of arrays.

    `h(x)` is its value, `c * h` scales it and `h.shift(c)` is h(· − c). `f + h` is the sum, and
    `h @ A` is x ↦ h(Ax) for an operator, a matrix or an affine JAX function. `solve` minimises any
    of these. Results have the precision of the argument.

    A subclass lists its parameters as dataclass fields. It defines `__call__`, and then `prox`,
    or `grad` with `lipschitz`, or both. Its methods get their arguments as checked arrays. For a
    one-off function, `Proximable` or `Smooth` is shorter.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        subclassing.require_properties(cls, ("lipschitz", "traits"))
        subclassing.wrap_methods(cls, Function, _WRAPPERS)
        if "traits" in vars(cls):
            cls.traits = arguments.finite_if_smooth(vars(cls)["traits"])  # type: ignore[assignment, method-assign]

    def __post_init__(self) -> None:
        self._check_parameters()

    def __call__(self, x: Tree) -> jax.Array:
        """h(x)."""
        raise NotImplementedError(f"{type(self).__name__} must define `__call__`, its value.")

    def prox(self, x: Tree, step: Tree) -> Tree:
        """The minimiser over z of h(z) + ‖z − x‖²/(2·step)."""
        raise TypeError(
            f"{type(self).__name__} has no proximal map in closed form: it defines no `prox`. "
            "Use its `grad`, or solve `Problem(f=h, g=SquaredL2(1 / step).shift(x))`."
        )

    @arguments.of_point
    def grad(self, x: Tree) -> Tree:
        """∇h(x) of a smooth function. For complex x it is the direction of steepest ascent."""
        if not self.is_smooth:
            raise TypeError(
                f"{type(self).__name__} is not smooth, so it has no gradient: it defines no "
                "`grad`. Use its `prox`, or smooth it with `MoreauEnvelope`."
            )
        return jax.tree.map(jnp.conj, jax.grad(lambda x: self(x))(x))

    @overridable
    def lipschitz(self) -> Scalar | None:
        """A Lipschitz constant of the gradient, or None to have one found by backtracking."""
        return None

    @arguments.of_dual_and_step
    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        """The proximal map of the convex conjugate h*. By default, from Moreau's identity."""
        step = jax.tree.map(above_zero, step)
        inverse = jax.tree.map(jnp.reciprocal, step)
        return tree.sub(y, tree.scale(step, self.prox(tree.scale(inverse, y), inverse)))

    @arguments.of_point
    def conjugate(self, y: Tree) -> jax.Array:
        """h*(y). By default, the best lower bound ⟨x, y⟩ − h(x) along the path x = prox(t·y, t)."""
        dtype = tree.real_dtype(y)

        def bound(t: jax.Array) -> jax.Array:
            x = self.prox(tree.scale(t, y), t)
            gain, cost = tree.inner(x, y), self(x)
            # Far along the path the two nearly cancel, and their rounding must not count.
            return gain - cost - 4 * jnp.finfo(dtype).eps * jnp.abs(gain)

        return jnp.nanmax(jax.lax.map(bound, np.geomspace(1e-12, 1e12, 13, dtype=dtype)))

    @property
    def traits(self) -> FunctionTraits:
        """What the solver may assume. A subclass sets it as a class attribute or a property."""
        return FunctionTraits(finite=self.is_smooth)

    def pieces(self, like: Structure) -> list[Piece] | None:
        """The function as a sum of `Piece`s, for an argument such as `like`, or None."""
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether it defines `grad` and `lipschitz`, and so can be f."""
        return all(subclassing.defines(self, Function, name) for name in ("grad", "lipschitz"))

    @property
    def has_prox(self) -> bool:
        """Whether it defines `prox`, and so can be g or stand in a term."""
        return subclassing.defines(self, Function, "prox")

    def shift(self, offset: Tree) -> "Function":
        """x ↦ h(x − offset)."""
        return Shifted(self, checks.numeric(offset, "A shift"))

    @checks.promoting()
    def __mul__(self, factor: Any) -> "Function":
        if isinstance(factor, Node):
            raise TypeError(
                f"A function can be scaled by a number, not by {type(factor).__name__}. "
                "A function of an operator is written `function @ operator`."
            )
        factor = checks.non_negative(factor, "A function's factor")
        if tree.shapes(factor) != ():
            raise ValueError(
                f"A function's factor must be a scalar, but has shape {tree.shapes(factor)}. "
                "Give weights per entry to the function itself, as in `L1(weights)`."
            )
        return self._scaled(factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Function":
        return self * (1 / divisor)

    def __add__(self, other: Any) -> "Function":
        if not isinstance(other, int | float):
            is_smooth = as_function(other, "Each summand").is_smooth and self.is_smooth
            return (SmoothSum if is_smooth else FunctionSum)(self, other)
        if other != 0:  # Python's `sum` starts from 0.
            raise TypeError("A constant does not move a function's minimiser. Leave it out.")
        return self

    __radd__ = __add__

    def __sub__(self, other: Any = None) -> NoReturn:
        raise TypeError(
            "The negative of a convex function is not convex. For h(x − c) write `h.shift(c)`, "
            "and to subtract ⟨c, x⟩ add `Linear(-c)`."
        )

    __neg__ = __rsub__ = __sub__

    def __matmul__(self, operator: Any) -> "Function":
        is_code = callable(operator) and not isinstance(operator, type | Function)
        if is_code and not hasattr(operator, "matvec"):
            return OfAffine(self, Untraced(operator))
        A = as_operator(operator, "In `h @ A`, A")._giving(self._domain)
        return Composed(self.h, self.A @ A) if isinstance(self, Composed) else Composed(self, A)

    def _check_parameters(self) -> None:
        """Convert its own fields in place, and check their ranges. Doing so twice does no harm."""

    def _rechecked(self) -> Self:
        """Itself, checked again if an optimiser, say, may have changed its leaves."""
        if not self._is_rebuilt:
            return self
        copy = self._replace(_is_rebuilt=False)
        copy._check_parameters()
        return copy

    @property
    def _entry_weights(self) -> Tree:
        """The factors by which it weighs the entries of x, if it is such a sum, or else None."""
        return None

    def _fitted(self, like: Structure) -> Self:
        """Check its own parameters against an argument. Nested functions see to theirs."""
        fitted = {
            name: checks.per_entry(value, like, f"{type(self).__name__}'s {name}")
            for name, value in (vars(self).items() if self.traits.entrywise else ())
            if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value, is_node))
        }
        return self._replace(**fitted)

    def _dual_indicator(self, y: Tree) -> jax.Array:
        """The indicator of the conjugate's domain, onto which its prox projects at step 0."""
        return indicator(y, self.prox_conjugate(y, 0.0), self.traits.entrywise)

    def _ascend(self, y: Tree, step: Tree, B: Operator, x: Tree) -> Tree:
        """prox_{step·h*}(y + step·Bx), the dual step of a primal-dual method."""
        return self.prox_conjugate(tree.add_scaled(y, step, B(x)), step)

    def _scaled(self, factor: jax.Array) -> "Function":
        return Scaled(self, factor)

    @property
    def _domain(self) -> Structure:
        """The structure that its data suggest for x, or None."""
        return None

    def _bind(self, like: Structure) -> Self:
        """Check the parameters, and trace any Python functions, for this structure of argument."""
        inner: dict[str, Any] = {
            name: h._bind(like) for name, h in vars(self).items() if isinstance(h, Function)
        }
        inner |= {name: B._bind() for name, B in vars(self).items() if isinstance(B, Operator)}
        return self._replace(**inner)._rechecked()._fitted(like)


class Wrapper(Function):
    """A function derived from h that keeps h's properties."""

    h: Function

    @property
    def lipschitz(self) -> Scalar | None:
        return self.h.lipschitz

    @property
    def is_smooth(self) -> bool:
        return self.h.is_smooth

    @property
    def has_prox(self) -> bool:
        return self.h.has_prox

    @property
    def traits(self) -> FunctionTraits:
        return self.h.traits

    @property
    def _domain(self) -> Structure:
        return self.h._domain


class Scaled(Wrapper):
    """factor·h. At factor 0 it keeps the domain of h."""

    factor: jax.Array

    def _check_parameters(self) -> None:
        self._set(factor=checks.non_negative(self.factor, "A function's factor"))

    def __call__(self, x: Tree) -> jax.Array:
        return keeping_infinite(self.factor, self.h(x))

    def prox(self, x: Tree, step: Tree) -> Tree:
        return self.h.prox(x, tree.scale(self.factor, step))

    def conjugate(self, y: Tree) -> jax.Array:
        factor = above_zero(self.factor)
        return factor * self.h.conjugate(tree.divide(y, factor))

    def grad(self, x: Tree) -> Tree:
        return tree.scale(self.factor, self.h.grad(x))

    def pieces(self, like: Structure) -> list[Piece] | None:
        pieces = self.h.pieces(like)
        return pieces and [scaled_piece(self.factor, piece) for piece in pieces]

    @property
    def lipschitz(self) -> Scalar | None:
        inner = self.h.lipschitz
        return None if inner is None else self.factor * inner

    def __repr__(self) -> str:
        return f"({brief(self.factor)} * {self.h!r})"


class Shifted(Wrapper):
    """h(· − offset)."""

    offset: Tree

    def _check_parameters(self) -> None:
        self._set(offset=unless_ignored(self.offset, self.h._entry_weights, 0))

    def _centred(self, x: Tree) -> Tree:
        return tree.entrywise(jnp.subtract, x, self.offset)

    def __call__(self, x: Tree) -> jax.Array:
        centred = self._centred(x)
        value = self.h(centred)
        if self.traits.finite or not self.has_prox:
            return value
        # Adding and subtracting the offset may have rounded a point out of the domain.
        nearest = self.h.prox(centred, 0.0)
        moved = tree.entrywise(jnp.add, nearest, self.offset)
        rounding = 4 * float(jnp.finfo(tree.real_dtype(x)).eps)
        within = indicator(x, moved, self.traits.entrywise, rounding) == 0
        return jnp.where(jnp.isinf(value) & within, jax.lax.stop_gradient(self.h(nearest)), value)

    def prox(self, x: Tree, step: Tree) -> Tree:
        return tree.entrywise(jnp.add, self.h.prox(self._centred(x), step), self.offset)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        moved = tree.entrywise(lambda a, s, c: a - tree.times(s, c), y, step, self.offset)
        return self.h.prox_conjugate(moved, step)

    def conjugate(self, y: Tree) -> jax.Array:
        tilt = tree.entrywise(lambda a, c: jnp.real(jnp.conj(a) * c), y, self.offset)
        return self.h.conjugate(y) + tree.total(tilt)

    def grad(self, x: Tree) -> Tree:
        return self.h.grad(self._centred(x))

    def pieces(self, like: Structure) -> list[Piece] | None:
        pieces = self.h.pieces(like)
        return pieces and [shifted_piece(self.offset, piece, like) for piece in pieces]

    def _scaled(self, factor: jax.Array) -> Function:
        return Shifted(self.h._scaled(factor), self.offset)

    def _fitted(self, like: Structure) -> Self:
        return self._replace(offset=checks.per_entry(self.offset, like, "The shift"))

    @property
    def _domain(self) -> Structure:
        return widest(self.h._domain, self.offset)

    def __repr__(self) -> str:
        return f"{self.h!r}.shift({brief(self.offset)})"


class Composed(Function):
    """x ↦ h(Ax)."""

    h: Function
    A: Operator

    def __call__(self, x: Tree) -> jax.Array:
        return self.h(self.A(x))

    def grad(self, x: Tree) -> Tree:
        return self.A.rmatvec(self.h.grad(self.A(x)))

    def prox(self, x: Tree, step: Tree) -> Tree:
        return self.h.prox(x, step) if self.has_prox else super().prox(x, step)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self.h.prox_conjugate(y, step) if self.has_prox else super().prox(y, step)

    def conjugate(self, y: Tree) -> jax.Array:
        return self.h.conjugate(y)

    def _scaled(self, factor: jax.Array) -> Function:
        return self._replace(h=self.h._scaled(factor))

    def _bind(self, like: Structure) -> Self:
        A = self.A._bind()
        return self._replace(
            h=self.h._bind(tree.structure(jax.eval_shape(Operator.__call__, A, like))), A=A
        )

    @property
    def lipschitz(self) -> Scalar | None:
        inner = self.h.lipschitz
        return None if inner is None else inner * operator_norm(self.A) ** 2

    @property
    def is_smooth(self) -> bool:
        return self.h.is_smooth

    @property
    def has_prox(self) -> bool:
        return isinstance(self.A, Identity) and self.h.has_prox

    @property
    def traits(self) -> FunctionTraits:
        if isinstance(self.A, Identity):
            return self.h.traits
        return FunctionTraits(bounded_below=self.h.traits.bounded_below)

    def pieces(self, like: Structure) -> list[Piece] | None:
        return self.h.pieces(like) if isinstance(self.A, Identity) else None

    @property
    def _domain(self) -> Structure:
        return self.h._domain if self.A.in_structure is None else self.A.in_structure

    def __repr__(self) -> str:
        return f"({self.h!r} @ {self.A!r})"


class OfAffine(Function):
    """x ↦ h(fun(x)) for an affine JAX function, which is traced once the shape of x is known."""

    h: Function
    fun: Untraced

    def __call__(self, x: Tree) -> jax.Array:
        return self.h(self.fun(x))

    def composed(self, like: Structure) -> Composed:
        """The same function of an operator, with the offset as a shift."""
        A, offset = linear_and_constant(self.fun.fun, like)
        return Composed(self.h.shift(jax.tree.map(jnp.negative, offset)), A)

    def _scaled(self, factor: jax.Array) -> Function:
        return self._replace(h=self.h._scaled(factor))

    def _bind(self, like: Structure) -> Any:
        return self.composed(like)._bind(like)

    @property
    def is_smooth(self) -> bool:
        return self.h.is_smooth

    def __repr__(self) -> str:
        return f"({self.h!r} @ {self.fun!r})"


class FunctionSum(Function):
    """h₁ + h₂ + …. It has no prox."""

    parts: tuple[Function, ...]

    def __init__(self, *summands: Function) -> None:
        nested = (h.parts if isinstance(h, FunctionSum) else [h] for h in summands)
        self._set(parts=tuple(h for parts in nested for h in parts))

    def __call__(self, x: Tree) -> jax.Array:
        return tree.total([h(x) for h in self.parts])

    def _scaled(self, factor: jax.Array) -> Function:
        return self._replace(parts=tuple(h._scaled(factor) for h in self.parts))

    def _bind(self, like: Structure) -> Self:
        return self._replace(parts=tuple(h._bind(like) for h in self.parts))

    @property
    def traits(self) -> FunctionTraits:
        return FunctionTraits(bounded_below=all(h.traits.bounded_below for h in self.parts))

    @property
    def _domain(self) -> Structure:
        return widest(*(h._domain for h in self.parts))

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.parts))})"


class SmoothSum(FunctionSum):
    """A sum of smooth functions."""

    __init__ = FunctionSum.__init__

    def grad(self, x: Tree) -> Tree:
        return functools.reduce(tree.add, [f.grad(x) for f in self.parts])

    @property
    def lipschitz(self) -> Scalar | None:
        bounds: list[Any] = [f.lipschitz for f in self.parts]
        return None if any(bound is None for bound in bounds) else sum(bounds)


def as_function(value: Any, name: str) -> Function:
    """Check that `value` is a function, and say what to do if it is not."""
    if isinstance(value, Function):
        return value
    remedy = "Give a function such as `L1(0.1)` or `LeastSquares(A, b)`."
    if isinstance(value, type):
        remedy = f"Build it first, as in `{value.__name__}(...)`."
    elif hasattr(value, "shape") or hasattr(value, "matvec"):
        remedy = "An operator goes inside one: `LeastSquares(A, b)` or `Term(L1(), A)`."
    elif any(map(is_node, jax.tree.leaves(value, is_node))):
        remedy = "Give terms and further functions as `terms=[Term(h, B), ...]`."
    elif callable(value):
        remedy = "Wrap Python code as `Smooth(fun)`, or as `Proximable(value, prox)`."
    raise TypeError(f"{name} must be a jaxsplit function, but got {brief(value):.80}. {remedy}")


def why_not_smooth(h: Function) -> str:
    """A clause for a message, which names what a function lacks to be smooth."""
    if isinstance(h, FunctionSum | Composed | OfAffine):
        return ""
    lacks = [f"`{n}`" for n in ("grad", "lipschitz") if not subclassing.defines(h, Function, n)]
    hint = ", which may be None" if lacks == ["`lipschitz`"] else ""
    return f": it defines no {' and no '.join(lacks)}{hint}" if lacks else ""
