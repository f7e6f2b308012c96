"""Rings: an error of one detector pixel is the same in every view, and is fitted with the image.

Each pixel gets an offset r, and the problem gains the term μ‖r‖₁. That leaves the offsets of sound
pixels at 0, where a filter of the sinogram would change them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxsplit as js
from jaxsplit._core.node import static
from jaxsplit.ct.scans.scan import Scan
from jaxsplit.operators.traits import OperatorTraits

# μ over the weight of total variation, for bins as wide as pixels. With more, the errors of a very
# uneven detector leave broad rings. A centred disc of radius R is cheaper as offsets if R < 2/this.
_PENALTY = 0.5
# The wall of a centred tube is also cheaper blurred, with offsets to make up the difference. Its
# stripes are symmetric about the axis, which a detector's errors are not. Around stripes whose
# symmetric part is so many times the rest, μ rules offsets out. Elsewhere in such a slice it is 4,
# as the total variation of an object is at most four times its mass.
_SYMMETRY, _AT_A_WALL, _BESIDE_A_WALL = 2.0, 400.0, 4.0
# A stripe counts if it stands out by so many standard errors, and by this share of the shadow.
_STANDARD_ERRORS, _VISIBLE = 6.0, 0.005
# With fewer views, a median over them does not tell the detector's errors from the object.
_LEAST_VIEWS = 16
# Stripes of up to three bins stand out from a median over this many.
_WINDOW = 7


class Offsets(NamedTuple):
    """For each detector pixel, a first guess of its offset, and μ over the weight."""

    guess: Any
    penalty: Any

    @classmethod
    def of(cls, sinogram: np.ndarray, view_axis: int, center: float) -> "Offsets":
        """From the readings, and the bin of the rotation axis."""
        guess = stripes(sinogram, view_axis)
        is_round = _is_symmetric(guess, center)
        elsewhere = np.where(is_round.any(axis=-1, keepdims=True), _BESIDE_A_WALL, _PENALTY)
        penalty = np.where(is_round, _AT_A_WALL, elsewhere).astype(np.float32)
        return cls(np.where(is_round, 0, guess), penalty)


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


def has_rings(scan: Scan) -> bool:
    """Whether some bin of these slices is off in all views, and not by a round object's shadow."""
    views, bins = scan.sinogram.shape[-2:]
    if views < _LEAST_VIEWS or bins < _WINDOW:
        return False
    sinograms = scan.sinogram.reshape(-1, views, bins)
    # Fourth differences keep a lone offset as it is, and little of a smooth shadow.
    bends = np.diff(sinograms, 4) / 6
    medians = np.median(bends, axis=1)
    # The standard error of a median, from the median absolute deviation.
    errors = 1.86 * np.median(np.abs(bends - medians[:, None]), axis=1) / views**0.5
    # What the bin across the axis shows as well belongs to a round object.
    mirror = np.clip(np.round(2 * (scan.center - 2) - np.arange(bins - 4)), 0, bins - 5)
    nearby = scipy.ndimage.maximum_filter1d(np.abs(medians), 3)
    excess = np.abs(medians) - nearby[:, mirror.astype(int)]
    visible = _VISIBLE * np.percentile(np.abs(sinograms), 99)
    # An edge of the object can rest at one bin for most of a short arc, but not for all of it.
    quarters = np.array_split(bends[:, np.argsort(scan.angles)], 4, axis=1)
    lasts = np.all(
        [np.median(each, axis=1) * medians > medians**2 / 3 for each in quarters], axis=0
    )
    return bool(np.any(lasts & (excess > np.maximum(_STANDARD_ERRORS * errors, visible))))


def stripes(sinogram: np.ndarray, view_axis: int = -2, window: int = _WINDOW) -> np.ndarray:
    """How far each bin's mean lies from its neighbours' median."""
    means = sinogram.mean(axis=view_axis)
    along_bins = (*[1] * (means.ndim - 1), window)
    return means - scipy.ndimage.median_filter(means, along_bins, mode="nearest")


def without_stripes(sinogram: np.ndarray) -> np.ndarray:
    """The readings less all fine detail that every view shares, for judging their noise."""
    means = sinogram.mean(axis=-2, keepdims=True)
    return sinogram - means + scipy.ndimage.uniform_filter1d(means, _WINDOW, mode="nearest")


def _is_symmetric(stripes: np.ndarray, center: float) -> np.ndarray:
    """Which bins lie near stripes that the other side of the axis repeats."""
    bins = np.arange(stripes.shape[-1])
    mirrored = np.apply_along_axis(
        lambda row: np.interp(2 * center - bins, bins, row, left=0, right=0), -1, stripes
    )
    same, other = (
        scipy.ndimage.uniform_filter1d((stripes + sign * mirrored) ** 2, _WINDOW)
        for sign in (1, -1)
    )
    # Errors in every bin are symmetric here and there by chance, but no larger there than usual.
    usual = np.median(same, axis=-1, keepdims=True)
    stands_out = same > _SYMMETRY**2 * (other + _SYMMETRY * usual)
    return scipy.ndimage.maximum_filter1d(stands_out, _WINDOW)
