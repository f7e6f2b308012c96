"""Pytrees of arrays as vectors of a real Hilbert space."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Tree: TypeAlias = Any
"""An array or a pytree of arrays."""
Structure: TypeAlias = Any
"""A pytree of `jax.ShapeDtypeStruct`."""
Scalar: TypeAlias = float | jax.Array

_COMPUTING_TYPES = (np.float32, np.float64, np.complex64, np.complex128)


def asarrays(tree: Tree) -> Tree:
    """Convert to floating-point JAX arrays, reading a nested list of numbers as one array.

    Every array-like comes in by this function, and is copied if its owner could change it.
    Numbers and integer arrays become weakly typed, so that they take on the precision of
    the data they meet. Concrete input stays concrete under `jit`, where it can still be checked.
    """

    def convert(leaf: Any) -> jax.Array:
        array = to_device(leaf if isinstance(leaf, jax.Array) else _on_host(leaf))
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array * 1.0
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array

    def convert_now(leaf: Any) -> jax.Array:
        if _wraps_array(leaf):
            leaf = leaf.__jax_array__()
        if is_float_array(leaf):
            return leaf
        if not is_concrete(leaf):
            return convert(leaf)
        with jax.core.eval_context():
            return convert(leaf)

    return jax.tree.map(convert_now, tree, is_leaf=lambda a: _is_number_list(a) or _wraps_array(a))


def _wraps_array(value: Any) -> bool:
    """Whether it stands for a JAX array, as a parameter of Flax does."""
    return not isinstance(value, jax.Array) and hasattr(type(value), "__jax_array__")


def _on_host(value: Any) -> Any:
    """A Python number or a NumPy array, in a type that JAX takes without wrapping it around."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, numbers.Number):
        return float(value) if isinstance(value, numbers.Real) else value
    array = np.asarray(value)
    if array.dtype == object and array.ndim:  # A table with columns of several types.
        array = array.astype(float)
    array = np.asarray(array, array.dtype.newbyteorder("="))
    would_wrap = (
        array.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    )
    return array.astype(np.float32) if would_wrap else array


def is_float_array(value: Any) -> bool:
    """Whether it is a JAX array that needs no conversion."""
    return isinstance(value, jax.Array) and value.dtype in _COMPUTING_TYPES


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in value)
    )


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def structure(tree: Tree) -> Structure:
    """The shapes and dtypes of a tree."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def of_shape(shape: tuple[int, ...], dtype: Any = float) -> jax.ShapeDtypeStruct:
    """The structure of one array, by default in JAX's current floating-point type."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def shapes(tree: Tree) -> Any:
    """The tree with each leaf replaced by its shape, for comparisons and messages."""
    return jax.tree.map(lambda leaf: tuple(leaf.shape), tree)


def alike(a: Tree, b: Tree) -> bool:
    """Whether two trees have the same structure, shapes and dtypes."""
    return jax.tree.flatten(structure(a)) == jax.tree.flatten(structure(b))


def is_scalar(value: Any) -> bool:
    """Whether it is one number, as opposed to an array with axes, a tree or None."""
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def size(tree: Tree) -> int:
    """The number of entries."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def real_dtype(tree: Tree) -> np.dtype:
    """The real dtype of a tree's precision."""
    dtype = np.result_type(
        np.float32, *{a.dtype for a in jax.tree.leaves(tree) if hasattr(a, "dtype")}
    )
    return np.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype


def with_precision(dtype: Any, real: Any) -> np.dtype:
    """`dtype` at the precision of the real dtype `real`, still complex if it was complex."""
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return np.result_type(real, np.complex64) if is_complex else np.dtype(real)


def cast(tree: Tree, real: Any) -> Tree:
    """Bring every floating-point leaf to the precision of the real dtype `real`."""

    def convert(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array):
            leaf = jnp.asarray(leaf)
        if leaf.dtype == real and not jax.typeof(leaf).weak_type:
            return leaf
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf.astype(with_precision(leaf.dtype, real)) if inexact else leaf

    return jax.tree.map(convert, tree)


def in_space(vector: Tree, like: Tree) -> Tree:
    """Give `vector` the dtypes of `like`. Over a real x, an adjoint keeps only its real part."""

    def convert(leaf: jax.Array, target: Any) -> jax.Array:
        return (leaf if jnp.iscomplexobj(target) else jnp.real(leaf)).astype(target.dtype)

    return jax.tree.map(convert, vector, like)


def is_complex(tree: Tree) -> bool:
    """Whether any leaf is complex."""
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def to_device(array: Any) -> jax.Array:
    """Convert to a JAX array that, if concrete, stays so under `jit`."""
    if not is_concrete(array):
        return jnp.asarray(array)
    with jax.core.eval_context():
        if isinstance(array, np.ndarray) and array.dtype.kind in "biufc":
            # `asarray` would compile a program for each shape. The copy keeps later edits out.
            return jax.device_put(np.array(array, jax.dtypes.canonicalize_dtype(array.dtype)))
        return jax.device_put(array) if isinstance(array, float) else jnp.asarray(array)


def take(values: jax.Array, index: jax.Array) -> jax.Array:
    """values[index] for indices known to be in range, without the checks that slow a gather."""
    if index.dtype == np.int32:  # XLA still clamps an index, but an unsigned one only from above.
        index = index.astype(np.uint32)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def zeros(like: Structure) -> Tree:
    """The zero vector."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def entrywise(fun: Callable[..., Any], x: Tree, *parameters: Tree) -> Tree:
    """Map `fun` over the leaves of x. A parameter is a tree like x, or one value for all leaves."""
    leaves, layout = jax.tree.flatten(x)
    columns = [
        [p] * len(leaves)
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(p))
        else layout.flatten_up_to(p)
        for p in parameters
    ]
    return layout.unflatten(fun(*row) for row in zip(leaves, *columns, strict=True))


def add(x: Tree, y: Tree) -> Tree:
    """x + y."""
    return jax.tree.map(operator.add, x, y)


def sub(x: Tree, y: Tree) -> Tree:
    """x − y."""
    return jax.tree.map(operator.sub, x, y)


def times(factor: Any, a: Any) -> jax.Array:
    """factor·a for one array. XLA would make a real factor complex, and multiply twice as often."""
    if isinstance(a, jax.Array) and jnp.iscomplexobj(a) and not jnp.iscomplexobj(factor):
        return jax.lax.complex(factor * a.real, factor * a.imag)
    return factor * a


def scale(factor: Tree, x: Tree) -> Tree:
    """factor·x, for a scalar or entrywise factor."""
    return entrywise(lambda a, c: times(c, a), x, factor)


def divide(x: Tree, divisor: Tree) -> Tree:
    """x/divisor, for a scalar or entrywise divisor."""
    # A complex quotient takes several times as long as a product.
    return entrywise(lambda a, c: times(1 / c, a) if jnp.iscomplexobj(a) else a / c, x, divisor)


def add_scaled(x: Tree, factor: Tree, y: Tree) -> Tree:
    """x + factor·y, for a scalar or entrywise factor."""
    return entrywise(lambda a, c, b: a + times(c, b), x, factor, y)


def select(condition: jax.Array, a: Tree, b: Tree) -> Tree:
    """a if the scalar condition holds, else b."""
    return jax.tree.map(lambda p, q: jnp.where(condition, p, q), a, b)


def finite(x: Tree) -> Tree:
    """x, with 0 for each entry that is not finite."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), x)


def total(tree: Tree) -> jax.Array:
    """The sum of all entries."""
    return sum((jnp.sum(leaf) for leaf in jax.tree.leaves(tree)), jnp.asarray(0.0))


def largest(x: Tree, least: float = -jnp.inf) -> jax.Array:
    """The largest entry of a real tree, but at least `least`."""
    return jnp.max(jnp.stack([jnp.max(leaf, initial=least) for leaf in jax.tree.leaves(x)]))


def largest_magnitude(x: Tree) -> jax.Array:
    """max|x|."""
    return largest(jax.tree.map(jnp.abs, x), 0)


def inner(x: Tree, y: Tree) -> jax.Array:
    """Re⟨x, y⟩. Leaves are not flattened, which would gather a sharded array."""
    return total(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y))


def sqrt(value: jax.Array) -> jax.Array:
    """The square root, with derivative 0 instead of infinity at 0. NaN stays NaN."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> jax.Array:
    """numerator/denominator, or `otherwise` where the denominator is 0, with finite derivatives."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def magnitude(a: jax.Array, power: int) -> jax.Array:
    """|a| to a power. Zeros stay 0 even at power 0, which so marks where there are entries."""
    return jnp.abs(a) ** power if power else jnp.sign(jnp.abs(a))


def norm(x: Tree) -> jax.Array:
    """The Euclidean norm."""
    return sqrt(inner(x, x))


def relative_norms(*xs: Tree) -> list[jax.Array]:
    """The norms in units of the largest entry of all, in which the squares stay within range."""
    shrink = ratio(1.0, largest_magnitude(xs))
    return [norm(scale(shrink, x)) for x in xs]


def unit(x: Tree) -> Tree:
    """x/‖x‖, or 0 at 0."""
    return scale(ratio(1.0, norm(x)), x)


def close(a: jax.Array, b: jax.Array) -> jax.Array:
    """Whether two computations of the same arrays agree, up to the order of their sums."""
    return jnp.all(jnp.abs(a - b) <= jnp.finfo(a.dtype).eps ** 0.75 * jnp.abs(b))


def noise(like: Structure, seed: Any = 0) -> Tree:
    """A fixed pseudo-random vector with entries of mean 0 and variance 1, for probing.

    It hashes each entry's index, since `jax.random` takes far longer to compile.
    """

    def uniform(shape: tuple[int, ...], dtype: Any, stream: Any) -> jax.Array:
        bits = jnp.full(shape, np.uint32(0x9E3779B9) * jnp.asarray(stream + 1, jnp.uint32))
        for axis in range(len(shape)):
            stride = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
            bits += stride * jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        return (bits.astype(dtype) * 2.0**-31 - 1) * math.sqrt(3)

    def draw(leaf: Any, stream: Any) -> jax.Array:
        real = uniform(leaf.shape, jnp.finfo(leaf.dtype).dtype, 2 * stream)
        if not jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            return real
        return jax.lax.complex(real, uniform(leaf.shape, real.dtype, 2 * stream + 1)) * 0.5**0.5

    leaves, layout = jax.tree.flatten(like)
    return layout.unflatten(draw(leaf, seed * len(leaves) + i) for i, leaf in enumerate(leaves))
