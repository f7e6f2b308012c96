"""Operators given as Python code, and a check of their adjoints."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import Closure
from jaxsplit._core.node import brief
from jaxsplit._core.sharding import is_manual, varying_like
from jaxsplit._core.tree import Structure, Tree
from jaxsplit.operators.base import Operator, as_operator
from jaxsplit.operators.norm import probe_structure


class Code(Operator):
    """Without a `backward`, the adjoint is derived at each use, so the constants are held once."""

    forward: Closure
    backward: Closure | None

    @property
    def in_structure(self) -> Structure:
        return self.forward.program.inputs[0]

    @property
    def out_structure(self) -> Structure:
        return self.forward.program.outputs

    def matvec(self, x: Tree) -> Tree:
        pairs = zip(*map(jax.tree.leaves, (x, self.in_structure)), strict=True)
        if not self._is_real and any(tree.is_complex(a) > tree.is_complex(b) for a, b in pairs):
            raise TypeError(
                f"{self!r} was built for a real input, and would drop the imaginary part of this "
                "one. Make its `like` complex."
            )
        return self._apply(self.forward, x, self.in_structure)

    def rmatvec(self, y: Tree) -> Tree:
        return self._apply(self._adjoint, y, self.out_structure)

    def _bind(self) -> Self:
        backward = self.backward and self.backward.without_source()
        return self._replace(forward=self.forward.without_source(), backward=backward)

    def _adjoint(self, y: Tree) -> Tree:
        like = _at_precision(self.in_structure, y)
        if self.backward is not None:
            return tree.in_space(self.backward(y), like)
        # Inside `shard_map`, the transpose would otherwise sum over the devices.
        like = varying_like(tree.zeros(like), y, self) if is_manual() else like
        return _adjoint_of(self.forward, like)(varying_like(y, like))

    @property
    def _is_real(self) -> bool:
        return not tree.is_complex((self.in_structure, self.out_structure))

    def _apply(self, fun: Callable[[Tree], Tree], x: Tree, like: Structure) -> Tree:
        """fun(x), with the precision of x. A real map takes the two parts of x separately."""
        like = _at_precision(like, x)
        if tree.is_complex(x) and self._is_real:
            parts = (jax.tree.map(part, x) for part in (jnp.real, jnp.imag))
            real, imaginary = (fun(tree.in_space(part, like)) for part in parts)
            result = jax.tree.map(jax.lax.complex, real, imaginary)
        else:
            result = fun(tree.in_space(x, like))
        return tree.cast(result, tree.real_dtype(x))

    def __repr__(self) -> str:
        return f"linear_operator({brief(self.in_structure)} -> {brief(self.out_structure)})"


def _at_precision(like: Structure, x: Tree) -> Structure:
    """`like`, in double precision if x is."""
    if tree.real_dtype(x) != jnp.float64:
        return like
    return jax.tree.map(lambda a: tree.of_shape(a.shape, tree.with_precision(a.dtype, "f8")), like)


def linear_operator(
    matvec: Callable[[Tree], Tree], rmatvec: Callable[[Tree], Tree] | None = None, *, like: Tree
) -> Operator:
    """An operator from a linear JAX function.

    The functions are traced at once, so the operator keeps copies of what they close over now.
    A solve can be differentiated with respect to those values.

    Args:
        matvec: x ↦ Bx.
        rmatvec: y ↦ B*y, the conjugate transpose. By default it is derived from `matvec`. Hold
            your own to that with `check_adjoint`.
        like: An example input, or a pytree of `jax.ShapeDtypeStruct`. Make it complex if x is.
            The functions compute at its precision, or at that of a wider argument.

    Example:
        >>> import jax.numpy as jnp, jaxsplit as js
        >>> running_sum = js.linear_operator(jnp.cumsum, like=jnp.zeros(3))
        >>> print(running_sum.H(jnp.ones(3)))
        [3. 2. 1.]
    """
    for fun in (matvec,) if rmatvec is None else (matvec, rmatvec):
        if not callable(fun):
            raise TypeError(
                f"linear_operator takes functions, but got {brief(fun):.80}. "
                "For a matrix, use `Matrix(M)`."
            )
    if type(like) is int or (isinstance(like, tuple) and all(type(n) is int for n in like)):
        raise TypeError(f"`like` is an example input, not a shape. Pass `jnp.zeros({like})`.")
    like = checks.example(like, "linear_operator's like")
    with checks.traceable("matvec"):
        forward = Closure.trace(matvec, like, picklable=True)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(forward.program.outputs)]
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        raise TypeError(
            f"matvec returns {brief(forward.program.outputs)}. Return Bx, in floating point."
        )
    if rmatvec is None:
        jax.eval_shape(_adjoint_of(forward, like), forward.program.outputs)  # It may raise.
        return Code(forward, None)
    with checks.traceable("rmatvec"):
        backward = Closure.trace(rmatvec, forward.program.outputs, picklable=True)
    if tree.shapes(backward.program.outputs) != tree.shapes(like):
        raise ValueError(
            f"rmatvec must return the shape of `like`, {tree.shapes(like)}, "
            f"but returns {tree.shapes(backward.program.outputs)}."
        )
    return Code(forward, backward)


def _adjoint_of(matvec: Callable[[Tree], Tree], like: Structure) -> Callable[[Tree], Tree]:
    """`jax.linear_transpose` does not conjugate, so conjugate before and after it."""

    def adjoint(y: Tree) -> Tree:
        try:
            (x,) = jax.linear_transpose(matvec, like)(jax.tree.map(jnp.conj, y))
        except (NotImplementedError, AssertionError) as error:
            raise ValueError(
                "JAX cannot transpose matvec, which usually means that it is not linear. "
                "If it is, give its adjoint as rmatvec."
            ) from error
        return jax.tree.map(jnp.conj, x)

    return adjoint


@checks.promoting()
def check_adjoint(B: Any) -> None:
    """Check on pseudo-random vectors that B is linear and that `rmatvec` is its adjoint.

    Raises:
        ValueError: With the relative size of the mismatch, if it is beyond rounding error.
    """
    B = as_operator(B)
    like = probe_structure(B)
    # Code may compute in float32 behind a float64 input.
    arrays = [a for a in jax.tree.leaves(B) if tree.is_float_array(a)]
    tolerance = max(float(jnp.finfo(tree.real_dtype(a)).eps) for a in (like, *arrays)) ** 0.5
    nonlinearity, mismatch = _mismatches(B, tree.noise(like), tree.noise(like, 1))
    if math.isnan(nonlinearity + mismatch):
        raise ValueError(
            "matvec or rmatvec gives NaN or inf. Look for one in its data, or for a step that is "
            "not linear."
        )
    if nonlinearity > tolerance:
        raise ValueError(
            f"matvec is not linear: B(2u + v) differs from 2Bu + Bv by {nonlinearity:.2g}, "
            "relatively. Move any constant into the function, with `h.shift(c)`."
        )
    if mismatch > tolerance:
        raise ValueError(
            f"rmatvec is not the adjoint of matvec: the relative mismatch is {mismatch:.2g}. "
            "Leave rmatvec out to have it derived."
        )


def _mismatches(B: Operator, u: Tree, v: Tree) -> tuple[float, float]:
    def distance(a: Tree, b: Tree) -> float:
        return float(tree.ratio(tree.norm(tree.sub(a, b)), jnp.maximum(tree.norm(a), tree.norm(b))))

    image = B(u)
    nonlinearity = distance(B(tree.add_scaled(v, 2.0, u)), tree.add_scaled(B(v), 2.0, image))
    y = tree.noise(image, 2)
    claimed = tree.in_space(B.rmatvec(y), u)
    try:
        return nonlinearity, distance(claimed, _adjoint_of(B.matvec, u)(y))
    except ValueError:
        # Without a transpose to compare with, ⟨B·B*y, y⟩ must still equal ‖B*y‖².
        return nonlinearity, max(
            distance(tree.inner(B(w), y), tree.inner(w, claimed))
            for w in (claimed, tree.add_scaled(claimed, tree.norm(claimed) / tree.norm(u), u))
        )
