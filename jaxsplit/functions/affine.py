"""Linear functions, and the sets that linear equations and inequalities define."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.fusion import materialise
from jaxsplit._core.node import brief
from jaxsplit._core.tree import Scalar, Structure, Tree
from jaxsplit.functions._numerics import require_real, tolerance, widest
from jaxsplit.functions.along_axis import AlongAxis
from jaxsplit.functions.base import Function
from jaxsplit.functions.sets import Set
from jaxsplit.functions.traits import FunctionTraits, Piece
from jaxsplit.operators.matrix import Matrix


class Linear(Function):
    """Re⟨coefficients, x⟩. It is smooth and has a prox.

    Example:
        >>> import jaxsplit as js
        >>> float(js.Linear([1.0, -2.0])([3.0, 1.0]))
        1.0
    """

    coefficients: Tree

    traits = FunctionTraits(entrywise=True, finite=True)

    def _check_parameters(self) -> None:
        self._set(coefficients=checks.numeric(self.coefficients, "Linear's coefficients"))

    def __call__(self, x: Tree) -> jax.Array:
        return tree.inner(self.grad(x), x)

    def grad(self, x: Tree) -> Tree:
        return tree.entrywise(lambda a, c: c + 0 * a, x, self.coefficients)  # 0·a passes NaN on.

    def prox(self, x: Tree, step: Tree) -> Tree:
        return tree.entrywise(lambda a, s, c: a - s * c, x, step, self.coefficients)

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self.grad(y)

    def conjugate(self, y: Tree) -> jax.Array:
        return self._dual_indicator(y)

    def pieces(self, like: Structure) -> list[Piece] | None:
        return [Piece(self.coefficients, self.coefficients)]

    def _scaled(self, factor: jax.Array) -> Function:
        return self._replace(coefficients=tree.scale(factor, self.coefficients))

    @property
    def lipschitz(self) -> Scalar:
        return 0.0

    @property
    def _domain(self) -> Structure:
        return widest(self.coefficients)


class _Flat(Set):
    """The set Qx = level, for a map Q with orthonormal rows."""

    def _coordinates(self, x: Tree) -> jax.Array:
        """Qx."""
        raise NotImplementedError

    def _combine(self, coordinates: jax.Array, like: Tree) -> Tree:
        """Q*·coordinates."""
        raise NotImplementedError

    def _level(self, like: Tree) -> jax.Array:
        raise NotImplementedError

    def _project(self, x: Tree) -> Tree:
        return tree.add(self._along(x), self._combine(self._level(x), x))

    @jax.jit
    def _along(self, x: Tree) -> Tree:
        """The part of x that Q does not see."""
        # One pass leaves an error in proportion to x, which may dwarf the result. If a second
        # removes most of what is left, all of that was rounding error. The first result is stored,
        # since XLA might round each recomputation of it differently.
        once = materialise(tree.sub(x, self._combine(self._coordinates(x), x)))
        twice = tree.sub(once, self._combine(self._coordinates(once), x))
        is_noise = tree.norm(twice) < tree.norm(once) / 10
        return tree.sub(twice, jax.lax.stop_gradient(tree.scale(is_noise, twice)))

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self._combine(self._coordinates(y) - step * self._level(y), y)

    def conjugate(self, y: Tree) -> jax.Array:
        return tree.inner(self._coordinates(y), self._level(y)) + self._dual_indicator(y)


class Hyperplane(AlongAxis, _Flat):
    """The set Re⟨normal, x⟩ = offset. `Hyperplane(1.0, total)` fixes the sum of x.

    With an `axis` it holds for each line along it, and each line may have its own offset.

    Example:
        >>> import jaxsplit as js
        >>> print(js.Hyperplane([0.0, 2.0], 6.0).prox([1.0, 1.0], 1.0))
        [1. 3.]
    """

    normal: Tree
    offset: Scalar = 0.0

    _per_line = ("offset",)
    _per_entry = ("normal",)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        name = type(self).__name__
        normal = checks.numeric(self.normal, f"{name}'s normal")
        if tree.is_concrete(normal) and not any(
            np.asarray(a).any() for a in jax.tree.leaves(normal)
        ):
            raise ValueError(f"{name}'s normal must not be zero.")
        offset = self._line_parameter(checks.numeric(self.offset, f"{name}'s offset"), "offset")
        self._set(normal=normal, offset=require_real(offset, self))

    def pieces(self, like: Structure) -> list[Piece] | None:
        return [Piece(centre=self.offset, operator=self._inner_products(self.normal, like))]

    def _fitted(self, like: Structure) -> Self:
        name = f"{type(self).__name__}'s normal"
        return self._replace(normal=checks.per_entry(self.normal, like, name))

    def _full_normal(self, like: Tree) -> Tree:
        return tree.entrywise(lambda a, n: n + jnp.zeros_like(a), like, self.normal)

    def _coordinates(self, x: Tree) -> jax.Array:
        normal = self._full_normal(x)
        return tree.inner(normal, x) / tree.norm(normal)

    def _combine(self, coordinates: jax.Array, like: Tree) -> Tree:
        normal = self._full_normal(like)
        return tree.scale(coordinates / tree.norm(normal), normal)

    def _level(self, like: Tree) -> jax.Array:
        return self.offset / tree.norm(self._full_normal(like))

    @property
    def _domain(self) -> Structure:
        return widest(self.normal) if self.axis is None else None


class HalfSpace(Hyperplane):
    """The set Re⟨normal, x⟩ ≤ offset. For many inequalities, use `Term(Box(None, b), A)`.

    Example:
        >>> import jaxsplit as js
        >>> print(js.HalfSpace([0.0, 2.0], 6.0).prox([1.0, 5.0], 1.0))
        [1. 3.]
    """

    def _project(self, x: Tree) -> Tree:
        return tree.select(self._coordinates(x) <= self._level(x), x, super()._project(x))

    def prox_conjugate(self, y: Tree, step: Tree) -> Tree:
        return self._combine(jnp.maximum(self._coordinates(y) - step * self._level(y), 0), y)

    def pieces(self, like: Structure) -> list[Piece] | None:
        return [Piece(0.0, centre=self.offset, operator=self._inner_products(self.normal, like))]


class AffineSet(_Flat):
    """The set Ax = b, for a dense matrix A, which is factorised once.

    As g it holds exactly at every iterate. For a large or sparse A, or an operator, use
    `Term(Equals(b), A)`. A concrete A may have dependent rows. A traced one that does gives NaN.

    Example:
        >>> import jaxsplit as js
        >>> print(js.AffineSet([[1.0, 1.0]], [2.0]).prox([3.0, 0.0], 1.0).round(4))
        [ 2.5 -0.5]
    """

    rows: jax.Array
    level: jax.Array

    @checks.promoting()
    def __init__(self, A: Any, b: Any) -> None:
        if not (isinstance(A, list | tuple) or hasattr(A, "__array__")):
            raise TypeError(
                f"AffineSet takes a dense matrix, but got {brief(A):.80}. "
                "Write the constraint as `Term(Equals(b), A)`."
            )
        A = checks.stacked(checks.numeric(A, "AffineSet's A"))
        b = checks.stacked(checks.numeric(b, "AffineSet's b"))
        if getattr(A, "ndim", None) != 2 or tree.shapes(b) not in ((), A.shape[:1]):
            raise ValueError(
                "AffineSet takes A of shape (m, n) and b of shape (m,), "
                f"but got {tree.shapes(A)} and {tree.shapes(b)}."
            )
        self._set(rows=A, level=b)
        self._check_parameters()

    @checks.promoting()
    def _check_parameters(self) -> None:
        if len(self.rows):
            with jax.ensure_compile_time_eval():
                rows, level = _orthonormal_equations(*tree.asarrays((self.rows, self.level)))
            self._set(rows=rows, level=level)

    def pieces(self, like: Structure) -> list[Piece] | None:
        return [Piece(centre=self.level, operator=Matrix(self.rows))]

    def _coordinates(self, x: Tree) -> jax.Array:
        if tree.shapes(x) != self.rows.shape[1:]:
            raise ValueError(
                f"AffineSet takes shape {self.rows.shape[1:]}, but got {tree.shapes(x)}."
            )
        return self.rows @ x

    def _combine(self, coordinates: jax.Array, like: Tree) -> Tree:
        return coordinates @ self.rows.conj()

    def _level(self, like: Tree) -> jax.Array:
        return self.level

    @property
    def _domain(self) -> Structure:
        return tree.of_shape(self.rows.shape[1:], self.rows.dtype)


def _orthonormal_equations(A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Equations with the same solutions as Ax = b, whose rows are orthonormal."""
    lengths = jax.lax.stop_gradient(jnp.linalg.norm(A, axis=1))
    lengths = jnp.where(lengths == 0, 1, lengths)
    negligible, slack = max(A.shape) * jnp.finfo(A.dtype).eps, tolerance(A)
    # A float32 A is factorised in float64 if b is, or the set would hold only to float32.
    lengths = lengths.astype(jnp.finfo(jnp.result_type(A, b)).dtype)
    A, b = A / lengths[:, None], b / lengths
    if tree.is_concrete(A):
        left, values, _ = np.linalg.svd(np.asarray(A), full_matrices=False)
        span = left[:, values > negligible * values[0]]
        if span.shape[1] < len(A):
            A, kept = span.conj().T @ A, span.conj().T @ b
            missed = tree.ratio(tree.norm(b - span @ kept), tree.norm(b))
            if tree.is_concrete(missed) and missed > slack:
                raise ValueError("AffineSet is empty: the equations Ax = b contradict each other.")
            b = jnp.where(missed > slack, jnp.nan, kept)
    elif A.shape[0] > A.shape[1]:
        raise ValueError(f"A traced A needs independent rows, but AffineSet got shape {A.shape}.")
    q, r = jnp.linalg.qr(A.conj().T)
    level = jax.scipy.linalg.solve_triangular(r.conj().T, b, lower=True)
    return q.conj().T, jnp.where(jnp.abs(jnp.diag(r)) > negligible, level, jnp.nan)
