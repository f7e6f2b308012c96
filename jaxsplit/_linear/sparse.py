"""Sparse systems, in the quasi-definite form that does not square their conditioning."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsplit._core import tree
from jaxsplit._core.flat import split
from jaxsplit._core.sharding import varying_like
from jaxsplit._linear.system import Cost, LinearSystem, Rows, Solve, Weight, weighted

if TYPE_CHECKING:
    from jaxsplit._linear.assembly import Assembly
    from jaxsplit._linear.host import Blocks

SLOWNESS = 15
"""An operation of a sparse factorisation takes as long as this many of a dense one."""
# Each entry of the factor is also copied, permuted and substituted with, several times a step.
_PER_ENTRY = 40
CALLS = 2e7
"""A step's calls to the host take as long as this many dense operations."""
# What stands for a weight of 0. Its inverse and its square are within the range of float64.
_NO_WEIGHT = 1e-100


class Sparse(LinearSystem):
    """The rows that mix entries keep their duals as unknowns. The host factorises."""

    # Without pivoting, the product of the two regularisations must not fall far below rounding.
    least_ridge = 1e-9

    def __init__(self, rows: Sequence[Rows]) -> None:
        from jaxsplit._linear.host import Factors  # SciPy's sparse matrices are slow to load.

        super().__init__(rows)
        assembly, blocks = _assembled(rows)
        self.kept = [i for i, each in enumerate(rows) if _keeps_duals(each)]
        arrays = (array.astype(self.dtype) for array in [*assembly.arrays, jnp.zeros(1)])
        self.values, self.factors = _bits(jnp.concatenate(list(arrays))), Factors(blocks)
        self.values = _not_exported.bind(self.values)

    @staticmethod
    def cost(rows: Sequence[Rows]) -> Cost:
        from jaxsplit._linear.assembly import NoPattern
        from jaxsplit._linear.host import column_counts

        counts = None
        try:
            assembly, blocks = _assembled(rows)
            if assembly.is_sparse:
                counts = column_counts(*blocks(np.concatenate([*assembly.stand_ins, [0.0]])))
        except NoPattern:
            pass
        if counts is None:
            return Cost(math.inf, math.inf)
        return Cost(SLOWNESS * (counts @ counts + _PER_ENTRY * counts.sum()) + CALLS, counts.sum())

    def factorise(self, weights: Sequence[Weight], ridge: jax.Array) -> Solve:
        inverses = [1 / jnp.maximum(weighted(weights[i], 1.0), _NO_WEIGHT) for i in self.kept]  # type: ignore[arg-type]
        diagonal = jnp.concatenate([self._diagonal(weights, ridge), *(-a for a in inverses)])

        def solve(c: jax.Array, targets: list[jax.Array] | None) -> tuple[jax.Array, list[Any]]:
            targets = targets or self._zeros()
            for rows, weight, target in zip(self.rows, weights, targets, strict=True):
                if not _keeps_duals(rows):
                    c += rows.backward(weighted(weight, target))
            right = _bits(jnp.concatenate([c, *(targets[i] for i in self.kept)]))
            operands = self.values, _bits(diagonal), right
            bits = jax.pure_callback(
                self.factors, tree.structure(right), *operands, vmap_method="expand_dims"
            )
            answer = jax.lax.bitcast_convert_type(varying_like(bits, operands), self.dtype)
            d, *duals = split(answer, [c, *inverses])
            misfits = dict(zip(self.kept, map(jnp.multiply, duals, inverses), strict=True))
            return d, [
                misfits[i] if i in misfits else rows.forward(d) - targets[i]
                for i, rows in enumerate(self.rows)
            ]

        return solve


def _keeps_duals(rows: Rows) -> bool:
    return rows.entrywise and rows.bandwidth != 0


def _bits(values: jax.Array) -> jax.Array:
    """Outside 64-bit mode, JAX would round the float64 arguments and results of a callback."""
    return jax.lax.bitcast_convert_type(values, jnp.uint32)


def _assembled(rows: Sequence[Rows]) -> "tuple[Assembly, Blocks]":
    """The arrays of the operators, and the map from their values, end to end, to H and B."""
    import scipy.sparse as sp

    from jaxsplit._linear.assembly import Assembly, NoPattern

    assembly, n = Assembly(), tree.size(rows[0].x)
    kept = [assembly.of(each.operator, each.x) for each in rows if _keeps_duals(each)]
    hessians = []
    for each in (each for each in rows if not each.entrywise):
        if each.hessian is None:
            raise NoPattern
        hessians.append(assembly.of(each.operator.H @ each.hessian @ each.operator, each.x))
    ends = np.cumsum([array.size for array in assembly.arrays], dtype=int)

    def blocks(values: np.ndarray) -> tuple[Any, Any]:
        arrays = np.split(values, ends)
        H = sum((build(arrays) for build in hessians), sp.csr_array((n, n)))
        return (H + H.T) / 2, sp.vstack([sp.csr_array((0, n)), *(build(arrays) for build in kept)])

    return assembly, blocks


def _refuse_export(context: Any, values: Any) -> list[Any]:
    if context.module_context.lowering_parameters.for_export:
        raise NotImplementedError(
            "This solve factorises a sparse matrix on the host, which `jax.export` cannot store. "
            "Name a method, as in `js.solve(problem, js.Adaptive())`, and for a derivative also "
            "pass `adjoint=js.Implicit(warn=False)`."
        )
    return [values]


# An identity that exists to raise that message, since JAX's own error gives no remedy.
_not_exported = Primitive("jaxsplit_not_exported")
_not_exported.def_impl(lambda values: values)
_not_exported.def_abstract_eval(lambda values: values)
batching.defvectorized(_not_exported)
mlir.register_lowering(_not_exported, _refuse_export)
