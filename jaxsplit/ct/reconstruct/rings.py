"""Rings: an error of one detector pixel is the same in every view, and is fitted with the image.

Each pixel gets an offset r, no larger than the evidence allows, and the problem gains the term
μ‖r‖₁. Sound pixels keep their readings, where a filter of the sinogram would change them all.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxsplit as js
from jaxsplit._core.node import static
from jaxsplit.ct.scans.faults import Faults, find_faults
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.functions.traits import FunctionTraits
from jaxsplit.operators.traits import OperatorTraits

# μ over the weight of total variation, for bins as wide as pixels. With more, the errors of a very
# uneven detector leave broad rings.
_PENALTY = 0.5
# In a slice with a round object it is 4, as an object's total variation is at most four times its
# mass: no tube is then cheaper as offsets.
_BESIDE_A_WALL = 4.0
# An error makes a ring that shows if it is this share of the shadow.
_VISIBLE = 0.005
# With fewer views, their mean does not tell the detector's errors from the object.
_LEAST_VIEWS = 16
# Detail of up to three bins is lost in a mean over this many.
_WINDOW = 7


class BoundedL1(js.Function):
    """Σ weight·|r|, for |r| ≤ bound."""

    weight: Any
    bound: Any

    traits = FunctionTraits(entrywise=True, bounded_below=True)

    def __call__(self, r: jax.Array) -> jax.Array:
        return js.L1(self.weight)(r) + js.Box(-self.bound, self.bound)(r)

    def prox(self, r: jax.Array, step: Any) -> jax.Array:
        return jnp.clip(js.L1(self.weight).prox(r, step), -self.bound, self.bound)

    def conjugate(self, y: jax.Array) -> jax.Array:
        return jnp.sum(self.bound * jnp.maximum(jnp.abs(y) - self.weight, 0))


class WithOffsets(js.Operator):
    """{"image": x, "offsets": r} ↦ Ax + scale·r, with the same r in every view."""

    A: js.Operator
    view_axis: int = static()

    @property
    def scale(self) -> float:
        """Makes the offsets act about as strongly as the image, so that one step suits both."""
        return (
            max(1, self.A.in_structure.shape[-1] / self.out_structure.shape[self.view_axis]) ** 0.5
        )

    @property
    def in_structure(self) -> Any:
        offsets = jax.eval_shape(lambda y: y.sum(self.view_axis), self.A.out_structure)
        return {"image": self.A.in_structure, "offsets": offsets}

    @property
    def out_structure(self) -> Any:
        return self.A.out_structure

    def matvec(self, x: Any) -> jax.Array:
        return self.A(x["image"]) + jnp.expand_dims(self.scale * x["offsets"], self.view_axis)

    def rmatvec(self, y: jax.Array) -> Any:
        return {"image": self.A.rmatvec(y), "offsets": self.scale * y.sum(self.view_axis)}

    @property
    def traits(self) -> OperatorTraits:
        return OperatorTraits(cost=self.A.traits.cost)

    def whitening(self) -> Any:
        return self.A.whitening()


def penalties(faults: Faults) -> jax.Array:
    """For each row of the detector, μ over the weight."""
    return jnp.where(faults.is_round, _BESIDE_A_WALL, _PENALTY).astype(faults.bound.dtype)


def has_rings(scan: Scan) -> bool:
    """Whether some pixel of these slices is so far off that it would draw a ring."""
    if len(scan.angles) < _LEAST_VIEWS:
        return False
    errors = find_faults(scan.sinogram, scan.angles, scan.center).estimate
    return bool(np.abs(errors).max() > _VISIBLE * np.percentile(np.abs(scan.sinogram), 99))


def without_shared_detail(sinogram: np.ndarray) -> np.ndarray:
    """The readings less all fine detail that every view shares, for judging their noise."""
    means = sinogram.mean(axis=-2, keepdims=True)
    return sinogram - means + scipy.ndimage.uniform_filter1d(means, _WINDOW, mode="nearest")
