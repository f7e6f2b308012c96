"""The operator interface and its algebra."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, subclassing, tree
from jaxsplit._core.node import Node, brief, overridable, static
from jaxsplit._core.sharding import on_any_mesh
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.operators.traits import OperatorTraits


def _checked_matvec(method: Callable[..., Tree]) -> Callable[..., Tree]:
    def matvec(self: "Operator", x: Tree) -> Tree:
        with checks.promoting():
            return method(self, self._argument(x, self.in_structure, type(self).__name__))

    return on_any_mesh(matvec)


def _checked_rmatvec(method: Callable[..., Tree]) -> Callable[..., Tree]:
    def rmatvec(self: "Operator", y: Tree) -> Tree:
        name = f"The adjoint of {type(self).__name__}"
        with checks.promoting():
            return method(self, self._argument(y, self.out_structure, name))

    return on_any_mesh(rmatvec)


class Operator(Node):
    """A linear map and its adjoint, with declared input and output structure.

    `B(x)` applies it and `B.H` is its adjoint. `B @ C`, `B + C`, `B - C` and `c * B` build new
    operators. Only the shapes of the declared structures bind: an operator works at the precision
    of its argument, and a real operator takes complex input too.

    A subclass defines `in_structure`, `out_structure`, `matvec` and `rmatvec`, which get their
    arguments as checked arrays. For a one-off map, `linear_operator` is shorter.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        subclassing.require_properties(cls, ("in_structure", "out_structure", "traits"))
        wrappers = {"matvec": _checked_matvec, "rmatvec": _checked_rmatvec}
        subclassing.wrap_methods(cls, Operator, wrappers)

    @overridable
    def in_structure(self) -> Structure:
        """The input as a pytree of `jax.ShapeDtypeStruct`, or None if any input will do."""
        raise NotImplementedError(f"{type(self).__name__} must define `in_structure`.")

    @overridable
    def out_structure(self) -> Structure:
        """The output as a pytree of `jax.ShapeDtypeStruct`, or None if it follows the input."""
        raise NotImplementedError(f"{type(self).__name__} must define `out_structure`.")

    def matvec(self, x: Tree) -> Tree:
        """Bx."""
        raise NotImplementedError(f"{type(self).__name__} must define `matvec`.")

    def rmatvec(self, y: Tree) -> Tree:
        """B*y, where B* is the conjugate transpose."""
        raise NotImplementedError(f"{type(self).__name__} must define `rmatvec`, its adjoint.")

    def __call__(self, x: Tree) -> Tree:
        return self.matvec(x)

    @property
    def H(self) -> "Operator":
        """The adjoint operator."""
        return Adjoint(self)

    @property
    def T(self) -> NoReturn:
        raise AttributeError("An operator has no `.T`. Its adjoint is `.H`.")

    @property
    def traits(self) -> OperatorTraits:
        """What the solver may assume. A subclass sets it as a class attribute or a property."""
        return OperatorTraits(bandwidth=_width(self._diagonals))

    def norm_bound(self) -> Scalar | None:
        """‖B‖ in closed form, or a bound at most 2% above it. None has it estimated."""
        return None

    def magnitudes(self, power: int) -> "Operator | None":
        """The operator with entries |Bᵢⱼ|^power, from which steps per entry are derived.

        An upper bound will do at power 1, and an approximation otherwise. None if unknown.
        """
        return None

    def whitening(self) -> "tuple[Operator, jax.Array] | None":
        """An orthogonal U and a positive s for which √s·U·B is far better conditioned than B.

        s broadcasts against the output of U, and its overall size does not matter.
        """
        return None

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        """(a, b) if row i touches only the columns i + a to i + b. These carry through algebra."""
        return None

    @property
    def _row_squares(self) -> Tree:
        """The diagonal of BB*, a scalar or a tree, if the rows are known to be orthogonal."""
        return 1.0 if self.traits.unitary else None

    def _bind(self) -> Self:
        """The same map with whatever it derives from its leaves computed, ready for a loop."""
        return jax.tree.map(
            lambda child: child._bind() if isinstance(child, Operator) else child,
            self,
            is_leaf=lambda node: isinstance(node, Node) and node is not self,
        )

    def _giving(self, like: Structure) -> Self:
        """Itself or, for a matrix that would then give the shape of `like`, itself on columns."""
        return self

    def _image(self, like: Structure) -> Structure:
        """The structure of Bx for an x such as `like`, or None if neither it nor B tells."""
        gives = self.out_structure
        if gives is None and like is not None:
            return tree.structure(jax.eval_shape(Operator.__call__, self, like))
        return gives

    @staticmethod
    def _argument(value: Tree, expected: Structure, name: str) -> Tree:
        value = checks.numeric(value, f"The argument of {name}")
        value = checks.stacked(value) if hasattr(expected, "shape") else value
        if expected is not None and tree.shapes(value) != tree.shapes(expected):
            raise ValueError(
                f"{name} takes input of shape {tree.shapes(expected)}, "
                f"but got {tree.shapes(value)}. Reshape the input, or build the operator for it."
                + checks.flat_matrix_hint(expected, value, "in_shape")
            )
        return value

    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator or a matrix, or apply to an array of the input shape."""
        if isinstance(other, Operator) or self._reads_as_matrix(other):
            inner = as_operator(other)
            is_neutral = isinstance(self, Identity) and self.shape is None
            return inner if is_neutral else Composition(self, inner)
        return self.matvec(other)

    def _reads_as_matrix(self, other: Any) -> bool:
        """Whether `B @ other` composes. A dense array that B can take is its argument."""
        if getattr(other, "ndim", None) != 2:
            return False
        if not isinstance(other, np.ndarray | jax.Array):
            return True
        takes = self.in_structure
        return (
            hasattr(takes, "shape")
            and takes.shape != other.shape
            and (takes.ndim == 1 or takes.size == len(other))
        )

    def __rmatmul__(self, other: Any) -> "Operator":
        return Composition(as_operator(other), self)

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from 0.
            return self
        return Sum(self, _summand(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return Sum(self, -_summand(other))

    def __rsub__(self, other: Any) -> "Operator":
        return Sum(_summand(other), -self)

    def __neg__(self) -> "Operator":
        return Multiple(-1.0, self)

    def __mul__(self, factor: Any) -> "Operator":
        return Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return Multiple(1 / divisor, self)


def _width(diagonals: tuple[int, int] | None) -> int | None:
    return None if diagonals is None else diagonals[1] - diagonals[0]


# The modules that build on `Operator` add to this list the foreign objects that they can wrap.
_CONVERSIONS: list[Callable[[Any], Operator | None]] = []


def conversion(convert: Callable[[Any], Operator | None]) -> Callable[[Any], Operator | None]:
    """Have `as_operator` try this function, which returns None for what is not its kind."""
    _CONVERSIONS.append(convert)
    return convert


def as_operator(value: Any, name: str = "An operator") -> Operator:
    """Accept a bare matrix, or None for the identity, where an operator is wanted."""
    if isinstance(value, Operator):
        return value
    if value is None:
        return Identity()
    for convert in _CONVERSIONS:
        if (converted := convert(value)) is not None:
            return converted
    remedy = "Give an operator such as `Gradient(shape)`, or a matrix."
    if isinstance(value, type):
        remedy = f"Build it first, as in `{value.__name__}(...)`."
    elif hasattr(value, "prox"):
        remedy = "That is a function; a term is written `Term(function, operator)`."
    elif hasattr(value, "matvec"):
        remedy = "Another library's operator needs `shape`, `dtype`, `matvec` and `rmatvec`."
    elif callable(value):
        remedy = "Wrap a linear function as `linear_operator(function, like=example_input)`."
    raise TypeError(f"{name} must be a linear operator, but got {brief(value):.80}. {remedy}")


def _summand(value: Any) -> Operator:
    if value is None or isinstance(value, int | float | complex):
        raise TypeError(
            f"Only an operator can be added to an operator, but got {value}. "
            "For Bx + c·x write `B + c * Identity()`, and for h(Bx + c) write `h.shift(-c)`."
        )
    return as_operator(value)


class Identity(Operator):
    """x ↦ x, on arrays of the given shape or, without one, on anything."""

    shape: tuple[int, ...] | None = static(default=None)

    traits = OperatorTraits(uniform=True, unitary=True, bandwidth=0)
    _diagonals = (0, 0)

    def __post_init__(self) -> None:
        if self.shape is not None:
            self._set(shape=checks.shape(self.shape, "Identity's shape"))

    @property
    def in_structure(self) -> Structure:
        return None if self.shape is None else tree.of_shape(self.shape)

    @property
    def out_structure(self) -> Structure:
        return self.in_structure

    def matvec(self, x: Tree) -> Tree:
        return x

    def rmatvec(self, y: Tree) -> Tree:
        return y

    def norm_bound(self) -> Scalar:
        return 1.0

    def magnitudes(self, power: int) -> Operator:
        return self


class Adjoint(Operator):
    """B*."""

    B: Operator

    @property
    def in_structure(self) -> Structure:
        return self.B.out_structure

    @property
    def out_structure(self) -> Structure:
        return self.B.in_structure

    @property
    def H(self) -> Operator:
        return self.B

    def matvec(self, x: Tree) -> Tree:
        return self.B.rmatvec(x)

    def rmatvec(self, y: Tree) -> Tree:
        return self.B.matvec(y)

    def norm_bound(self) -> Scalar | None:
        return self.B.norm_bound()

    def magnitudes(self, power: int) -> Operator | None:
        inner = self.B.magnitudes(power)
        return inner and inner.H

    @property
    def traits(self) -> OperatorTraits:
        return dataclasses.replace(self.B.traits, bandwidth=_width(self._diagonals))

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        inner = self.B._diagonals
        return inner and (-inner[1], -inner[0])

    def __repr__(self) -> str:
        return f"{self.B!r}.H"


class Multiple(Operator):
    """c·B for a real or complex scalar c."""

    factor: Any
    B: Operator

    def __post_init__(self) -> None:
        if isinstance(self.factor, Operator):
            raise TypeError("Operators are composed with `B @ C`, not `B * C`.")
        factor = checks.numeric(self.factor, "An operator's factor")
        if tree.shapes(factor) != ():
            raise ValueError(
                f"An operator's factor must be a scalar, but has shape {tree.shapes(factor)}. "
                "Apply an operator with `B(x)`, and weight its output with `Diagonal(w) @ B`."
            )
        self._set(factor=factor)

    @property
    def in_structure(self) -> Structure:
        return self.B.in_structure

    @property
    def out_structure(self) -> Structure:
        return self.B.out_structure

    def matvec(self, x: Tree) -> Tree:
        return tree.scale(tree.cast(self.factor, tree.real_dtype(x)), self.B.matvec(x))

    def rmatvec(self, y: Tree) -> Tree:
        return self.B.rmatvec(tree.scale(jnp.conj(tree.cast(self.factor, tree.real_dtype(y))), y))

    def norm_bound(self) -> Scalar | None:
        norm = self.B.norm_bound()
        return None if norm is None else jnp.abs(self.factor) * norm

    def magnitudes(self, power: int) -> Operator | None:
        inner = self.B.magnitudes(power)
        return inner and Multiple(jnp.abs(self.factor) ** power, inner)

    @property
    def traits(self) -> OperatorTraits:
        return dataclasses.replace(self.B.traits, unitary=False)

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        return self.B._diagonals

    @property
    def _row_squares(self) -> Tree:
        inner = self.B._row_squares
        return None if inner is None else tree.scale(jnp.abs(self.factor) ** 2, inner)

    def whitening(self) -> tuple[Operator, jax.Array] | None:
        return self.B.whitening()

    def __repr__(self) -> str:
        return f"({brief(self.factor)} * {self.B!r})"


class Composition(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    def __post_init__(self) -> None:
        takes, gives = self.outer.in_structure, self.inner.out_structure
        if takes is not None and gives is not None and tree.shapes(takes) != tree.shapes(gives):
            raise ValueError(
                f"In `B @ C`, {type(self.outer).__name__} takes shape {tree.shapes(takes)}, "
                f"but {type(self.inner).__name__} gives shape {tree.shapes(gives)}. "
                "C is applied first, so build B for its output."
                + checks.flat_matrix_hint(takes, gives, "in_shape", "out_shape")
            )

    @property
    def in_structure(self) -> Structure:
        return self.inner.H._image(self.outer.in_structure)

    @property
    def out_structure(self) -> Structure:
        return self.outer._image(self.inner.out_structure)

    def matvec(self, x: Tree) -> Tree:
        return self.outer.matvec(self.inner.matvec(x))

    def rmatvec(self, y: Tree) -> Tree:
        return self.inner.rmatvec(self.outer.rmatvec(y))

    def norm_bound(self) -> Scalar | None:
        if self.inner.traits.unitary:
            return self.outer.norm_bound()
        return self.inner.norm_bound() if self.outer.traits.unitary else None

    def magnitudes(self, power: int) -> Operator | None:
        outer, inner = self.outer.magnitudes(power), self.inner.magnitudes(power)
        return outer and inner and Composition(outer, inner)

    @property
    def traits(self) -> OperatorTraits:
        outer, inner, reach = self.outer.traits, self.inner.traits, _width(self.inner._diagonals)
        if outer.bandwidth == 0:  # Each row is a multiple of one row of the inner operator.
            width = inner.bandwidth
        else:
            width = None if outer.bandwidth is None or reach is None else outer.bandwidth + reach
        return OperatorTraits(bandwidth=width, cost=outer.cost + inner.cost)

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        outer, inner = self.outer._diagonals, self.inner._diagonals
        return outer and inner and (outer[0] + inner[0], outer[1] + inner[1])

    @property
    def _row_squares(self) -> Tree:
        outer, inner = self.outer._row_squares, self.inner._row_squares
        return tree.scale(inner, outer) if outer is not None and tree.is_scalar(inner) else None

    def __repr__(self) -> str:
        return f"({self.outer!r} @ {self.inner!r})"


class Sum(Operator):
    """x ↦ left(x) + right(x)."""

    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        takes = self.in_structure
        left, right = (
            tree.shapes((takes if B.in_structure is None else B.in_structure, B._image(takes)))
            for B in (self.left, self.right)
        )
        if left != right:
            raise ValueError(
                f"In `B + C` the shapes must agree, but B maps {left[0]} to {left[1]} "
                f"and C maps {right[0]} to {right[1]}."
            )

    @property
    def in_structure(self) -> Structure:
        takes = self.left.in_structure
        return self.right.in_structure if takes is None else takes

    @property
    def out_structure(self) -> Structure:
        return self.left._image(self.right.in_structure)

    def matvec(self, x: Tree) -> Tree:
        return tree.add(self.left.matvec(x), self.right.matvec(x))

    def rmatvec(self, y: Tree) -> Tree:
        return tree.add(self.left.rmatvec(y), self.right.rmatvec(y))

    def magnitudes(self, power: int) -> Operator | None:
        left, right = self.left.magnitudes(power), self.right.magnitudes(power)
        return left and right and Sum(left, right)

    @property
    def traits(self) -> OperatorTraits:
        cost = self.left.traits.cost + self.right.traits.cost
        return OperatorTraits(bandwidth=_width(self._diagonals), cost=cost)

    @property
    def _diagonals(self) -> tuple[int, int] | None:
        left, right = self.left._diagonals, self.right._diagonals
        return left and right and (min(left[0], right[0]), max(left[1], right[1]))

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"
