"""Each view's shift, by Gauss–Newton steps on the image and the shifts together.

To first order, a shift adds a multiple of the view's own slope to it. With those directions
projected out of the misfit, what is left is a problem in the image alone (variable projection).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxsplit as js
from jaxsplit._core.jit import BoundedJit
from jaxsplit.ct.reconstruct.alignment.coarse import REACH, Coarse
from jaxsplit.ct.reconstruct.piccs import piccs
from jaxsplit.ct.reconstruct.weight import default_weight
from jaxsplit.operators.traits import OperatorTraits

# The solver's steps for each linearisation, and the most linearisations.
_STEPS, _ROUNDS = 30, 10
# In the scan's bins. The fit ends when no shift changes by more.
_SETTLED = 0.02
# A direction in which a view has less than this share of its slopes' energy keeps its place.
_DAMPING = 1e-3
# In coarse bins, the least error of the axis that is clear. The coarse model's errors are smooth in
# the angle and do not average out, and on a half turn a new axis moves the whole image.
_LEAST_AXIS = 0.1


def fit_shifts(coarse: Coarse) -> tuple[np.ndarray, float]:
    """The (rows, bins) by which each shadow has moved, and the bins by which the axis is off."""
    scan, (every, _) = coarse.scan, coarse.projector()
    # The image needs no more views than bins. The others are only matched to it.
    A, some = coarse.projector(scan.sinogram.shape[2])
    weight = np.float32(default_weight(scan.with_rows_first(), len(some) / len(scan.angles)))
    shifts, x = np.zeros((len(scan.angles), 2)), np.zeros(A.in_structure.shape, np.float32)
    for _ in range(_ROUNDS):
        data, slopes, seen = _moved_back(scan.sinogram, shifts, coarse.is_volume)
        flat = slopes.reshape(len(shifts), 2, -1)
        basis = np.linalg.qr(flat.swapaxes(1, 2))[0].swapaxes(1, 2).reshape(slopes.shape)
        basis *= np.any(flat, axis=2)[..., None, None]
        x, predicted = _solve(Deflated(A, seen[some], basis[some]), data[some], weight, x, every)
        gram = flat @ flat.swapaxes(1, 2)
        damping = _DAMPING * np.trace(gram, axis1=1, axis2=2).mean() + 1e-30
        pull = flat @ (np.asarray(predicted) - data).reshape(len(shifts), -1, 1)
        pull -= damping * shifts[..., None]
        new = shifts + np.linalg.solve(gram + damping * np.eye(2), pull)[..., 0]
        change, shifts = new - shifts, new
        if np.abs(_without_translation(change, scan.angles)[0] * coarse.steps).max() < _SETTLED:
            break
    shifts, axis = _without_translation(shifts, scan.angles)
    return shifts * coarse.steps, axis * coarse.steps[1]


class Deflated(js.Operator):
    """A's readings where they are `seen`, less their part along each view's orthonormal `basis`."""

    A: js.Operator
    seen: Any
    basis: Any

    def deflate(self, y: jax.Array) -> jax.Array:
        """The orthogonal projection itself."""
        parts = jnp.sum(self.basis * y[:, None], axis=(2, 3), keepdims=True)
        return self.seen * y - jnp.sum(parts * self.basis, axis=1)

    @property
    def in_structure(self) -> Any:
        return self.A.in_structure

    @property
    def out_structure(self) -> Any:
        return self.A.out_structure

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.deflate(self.A(x))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.A.rmatvec(self.deflate(y))

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(cost=self.A.traits.cost)

    def whitening(self) -> Any:
        return self.A.whitening()


@BoundedJit
def _solve(
    A: Deflated, data: jax.Array, weight: jax.Array, x: jax.Array, every: js.Operator
) -> tuple[Any, Any]:
    problem, method = piccs(A, A.deflate(data), None, 0, weight, isotropic=True), js.Adaptive()
    state = method.init(problem, x)
    x = jax.lax.fori_loop(0, _STEPS, lambda _, state: method.step(problem, state), state).x
    return x, every(x)


def _moved_back(views: np.ndarray, shifts: np.ndarray, has_rows: bool) -> tuple[np.ndarray, ...]:
    """The views at rest, their two slopes, and where neither has felt the detector's edge."""

    def moved(by: np.ndarray) -> np.ndarray:
        pairs = zip(views.astype(float), by * [has_rows, 1], strict=True)
        return np.stack([scipy.ndimage.shift(view, -one, mode="nearest") for view, one in pairs])

    def inside(axis: int) -> np.ndarray:
        count = views.shape[1 + axis]
        distance = np.abs(np.arange(count) + shifts[:, axis, None] - (count - 1) / 2)
        return np.clip(count / 2 - min(REACH, count // 4) - distance + 0.5, 0, 1) > 0.5

    seen = inside(0)[:, :, None] & inside(1)[:, None]
    data, small = moved(shifts), 1e-3
    slopes = np.stack([(moved(shifts + small * one) - data) / small for one in np.eye(2)], axis=1)
    return tuple(one.astype(np.float32) for one in (data, slopes * seen[:, None], seen))


def _without_translation(shifts: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, float]:
    """Take out what only moves the object, and any clear error of the axis, which is returned."""
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    inverse, across = np.linalg.pinv(design), shifts[:, 1]
    scatter = np.std(across - design @ inverse @ across)
    axis = inverse[0] @ across
    axis *= abs(axis) > max(3 * scatter * np.linalg.norm(inverse[0]), _LEAST_AXIS)
    across = across - axis - design[:, 1:] @ np.linalg.lstsq(design[:, 1:], across - axis)[0]
    return np.stack([shifts[:, 0] - shifts[:, 0].mean(), across], axis=1), float(axis)
