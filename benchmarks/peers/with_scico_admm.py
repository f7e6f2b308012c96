"""SCICO's over-relaxed ADMM, with the best x-step that it has for the problem.

That is a division of Fourier transforms if no operator is a general matrix. Differences are then
made circular, and those that wrap around cost nothing, so the problem stays the same. Otherwise it
is a few steps of conjugate gradients from the last x.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize import admm

from benchmarks.models import Block, Model, Penalties
from benchmarks.peers import Advance
from benchmarks.peers.with_scico import function, operator

_RELAXATION = 1.8


class Masked(functional.Functional):
    """A norm of the entries that `kept` marks."""

    has_eval, has_prox = False, True

    def __init__(self, norm: functional.Functional, kept: np.ndarray) -> None:
        super().__init__()
        self.norm, self.kept = norm, jnp.asarray(kept)

    def prox(self, v: jax.Array, lam: float = 1.0, **_: Any) -> jax.Array:
        return jnp.where(self.kept, self.norm.prox(self.kept * v, lam), v)


def circular(block: Block, zero: np.ndarray) -> tuple[functional.Functional, linop.LinearOperator]:
    """The same term, with an operator whose Gram matrix is circulant."""
    h, domain = function(block.h), {"input_shape": zero.shape, "input_dtype": zero.dtype}
    if block.kind == "gradient":
        places = zip(np.indices(zero.shape), zero.shape, strict=True)
        kept = np.stack([place < size - 1 for place, size in places])
        return Masked(h, kept), linop.FiniteDifference(**domain, circular=True)
    if block.kind == "matrix":
        first_row = block.array.tocsr()[[0]].toarray()[0]
        symbol = jnp.asarray(np.fft.fft(first_row).conj())
        kept = np.arange(zero.size) < block.array.shape[0]
        return Masked(h, kept), linop.CircularConvolve(symbol, **domain, h_is_dft=True)
    return h, operator(block, zero)


def least_squares(block: Block, zero: np.ndarray) -> loss.SquaredL2Loss:
    """A squared block. Samples of k-space become a filtered image, which has the same misfit."""
    if block.kind != "fourier":
        return loss.SquaredL2Loss(jnp.asarray(block.h.centre), operator(block, zero))
    image, mask = jnp.fft.ifft2(block.h.centre, norm="ortho"), jnp.asarray(block.array)
    A = linop.CircularConvolve(mask, zero.shape, input_dtype=zero.dtype, h_is_dft=True)
    return loss.SquaredL2Loss(image, A)


def start(model: Model, penalties: Penalties) -> Advance:
    zero, g, f = model.zero, model.g, None
    identity = linop.Identity(zero.shape, zero.dtype)
    terms = []
    for block in model.blocks:
        if block.h.kind == "squared":
            f = least_squares(block, zero)
        elif model.is_circulant:
            terms.append(circular(block, zero))
        else:
            terms.append((function(block.h), operator(block, zero)))
    if g.kind == "squared":
        f = loss.SquaredL2Loss(jnp.asarray(g.centre), identity)
    elif g.kind != "zero":
        terms.append((function(g), identity))
    hs, Ks = map(list, zip(*terms, strict=True))
    for h in hs:  # As for its PDHG. ADMM also passes a starting point, which none of these uses.
        h.prox = jax.jit(lambda v, lam, v0, prox=h.prox: prox(v, lam))
    x_step = (
        admm.CircularConvolveSolver(zero.ndim)
        if model.is_circulant
        else admm.LinearSubproblemSolver({"tol": 0, "maxiter": round(penalties.inner)})
    )
    solver = admm.ADMM(f, hs, Ks, list(penalties.rhos), _RELAXATION, subproblem_solver=x_step)

    def advance(count: int) -> np.ndarray:
        for _ in range(count):
            solver.step()
        # Only the copy of x that went through the prox of g meets a constraint.
        return np.asarray(solver.z_list[-1] if Ks[-1] is identity else solver.x)

    return advance
