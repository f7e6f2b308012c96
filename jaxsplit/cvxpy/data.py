"""The vector of data: the parameters, and whatever is computed from them alone."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.cvxpy.affine import Affine, concatenate, summed


class _Block(NamedTuple):
    """The slots that hold fun(*arguments) or, without a function, a parameter.

    Attributes:
        name: Stands for the function, or is the parameter's position.
        depth: One more than that of any block that the arguments read.
    """

    name: str | int
    fun: Callable[..., jax.Array] | None
    arguments: list[Affine]
    depth: int


class Data:
    """How each slot is filled.

    Attributes:
        starts: The first slot of each block, and then the first that is free.
    """

    def __init__(self) -> None:
        self.blocks: list[_Block] = []
        self.starts = [1]
        self._known: dict[Hashable, Affine] = {}

    def given(self, position: int, shape: tuple[int, ...], is_complex: bool) -> Affine:
        """The array that the caller passes at this position."""
        return self._add(_Block(position, None, [], 0), shape, is_complex)

    def computed(
        self,
        name: str,
        fun: Callable[..., jax.Array],
        arguments: list[Affine],
        shape: tuple[int, ...],
        is_complex: bool = False,
    ) -> Affine:
        """fun(*arguments) for a JAX function, computed once however often a loop asks for it."""
        key = name, *(argument.fingerprint for argument in arguments)
        if key not in self._known:
            slots = np.concatenate([argument.slot for argument in arguments])
            read = np.unique(np.searchsorted(self.starts, slots[slots > 0], "right") - 1)
            depth = 1 + max((self.blocks[i].depth for i in read), default=0)
            self._known[key] = self._add(_Block(name, fun, arguments, depth), shape, is_complex)
        return self._known[key]

    def entrywise(self, name: str, array: Affine) -> Affine:
        """The function of this name in NumPy, of each entry."""
        if array.is_constant:
            return Affine.constant(getattr(np, name)(array.numbers()))
        least = array.compact()
        result = self.computed(name, getattr(jnp, name), [least], least.shape, array.is_complex)
        return result.broadcast_to(array.shape)

    def mapped(
        self,
        array: Affine,
        target: np.ndarray,
        source: np.ndarray,
        weights: Affine,
        shape: tuple[int, ...],
    ) -> Affine:
        """`array.mapped` for weights that depend on the data."""
        target, source = target[weights.row], source[weights.row]
        if weights.is_constant:
            return array.mapped(target, source, weights.value, shape)
        taken = array.take(source)
        slot = self._products(weights.slot[taken.row], taken.slot)
        value = weights.value[taken.row] * taken.value
        return summed(shape, target[taken.row], taken.column, slot, value)

    def times(self, weights: Affine, array: Affine) -> Affine:
        """The entrywise product of two arrays, of which the first is free of unknowns."""
        shape = np.broadcast_shapes(weights.shape, array.shape)
        weights, array = weights.broadcast_to(shape), array.broadcast_to(shape)
        if weights.is_constant:
            return array * weights.numbers()
        each = np.arange(array.size)
        return self.mapped(array, each, each, weights, shape)

    def _add(self, block: _Block, shape: tuple[int, ...], is_complex: bool) -> Affine:
        start, size = self.starts[-1], int(np.prod(shape))
        self.blocks.append(block)
        self.starts.append(start + size * (1 + is_complex))
        slots = start + np.arange(size).reshape(shape)
        real = Affine.data(slots)
        return real + Affine.data(slots + size) * 1j if is_complex else real

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The slots of data[left]·data[right]."""
        slots, both, count = left + right, (left != 0) & (right != 0), self.starts[-1]
        if both.any():
            pairs, which = np.unique(left[both] * count + right[both], return_inverse=True)
            factors = list(map(Affine.data, np.divmod(pairs, count)))
            slots[both] = self.computed("product", jnp.multiply, factors, pairs.shape).slot[which]
        return slots


class Values:
    """The data for one call. Applied to an array that is free of unknowns, it gives its value."""

    def __init__(self, data: Data, given: Sequence[jax.Array], dtype: Any) -> None:
        self.dtype, self._starts = np.dtype(dtype), np.array(data.starts)
        # The like blocks of a loop are computed as one batch, so the program does not grow.
        batches: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for i, (name, _, arguments, depth) in enumerate(data.blocks):
            batches[depth, name, *((a.shape, a.is_complex) for a in arguments)].append(i)
        self._batches: list[jax.Array] = []
        self._batch, self._place = np.zeros((2, len(data.blocks)), int)
        for key in sorted(batches, key=lambda key: key[0]):
            members = batches[key]
            if (fun := data.blocks[members[0]].fun) is None:
                batch = jnp.asarray(given[key[1]])[None]
            else:
                columns = zip(*(data.blocks[i].arguments for i in members), strict=True)
                stacks = (concatenate([a.reshape(1, *a.shape) for a in own]) for own in columns)
                batch = jax.vmap(fun)(*map(self, stacks))
            batch = batch.reshape(len(members), batch.size // len(members))
            batch = jnp.hstack([batch.real, batch.imag]) if jnp.iscomplexobj(batch) else batch
            self._batch[members] = len(self._batches)
            self._place[members] = np.arange(len(members)) * batch.shape[1]
            self._batches.append(batch.ravel().astype(dtype))

    def __call__(self, array: Affine) -> Any:
        dtype = np.result_type(self.dtype, np.complex64) if array.is_complex else self.dtype
        constant, varying = array.numbers().astype(dtype), array.terms(array.slot != 0)
        if varying.is_constant:
            return constant
        terms = self._read(varying.slot)
        if np.any(varying.value != 1) or array.is_complex:
            terms = terms * varying.value.astype(dtype)
        if not np.array_equal(varying.row, np.arange(array.size)):
            terms = jax.ops.segment_sum(terms, varying.row, array.size, indices_are_sorted=True)
        return (
            terms.reshape(array.shape) + constant if constant.any() else terms.reshape(array.shape)
        )

    def _read(self, slots: np.ndarray) -> jax.Array:
        """Only the batches in use are joined, so that no other gets a derivative."""
        block = np.searchsorted(self._starts, slots, "right") - 1
        used, batch = np.unique(self._batch[block], return_inverse=True)
        firsts = np.cumsum([0, *(self._batches[i].size for i in used)])
        index = firsts[batch] + self._place[block] + slots - self._starts[block]
        joined = jnp.concatenate([self._batches[i] for i in used])
        return joined[index[0] : index[-1] + 1] if np.all(np.diff(index) == 1) else joined[index]
