"""The problem that a reconstruction solves. Lengths are in pixels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import jaxsplit as js
from jaxsplit._core.node import Node, static
from jaxsplit.ct.projection.backprojection import fbp
from jaxsplit.ct.projection.fourier_beam import FourierBeam, pays
from jaxsplit.ct.projection.projectors import SliceStack
from jaxsplit.ct.reconstruct import rings
from jaxsplit.ct.reconstruct.counts import STARVED, reading_weights
from jaxsplit.ct.reconstruct.grid import with_margins
from jaxsplit.ct.reconstruct.piccs import piccs
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.scans.faults import Faults, find_faults
from jaxsplit.ct.scans.scan import Scan


class Data(NamedTuple):
    """What differs from one problem to the next: one slice's arrays, or a volume's.

    Attributes:
        weights: On the squared misfit of each reading, from 0 to 1. None stands for all 1.
        offsets: What is known of the detector's offsets, or None if they are not fitted.
    """

    sinogram: Any
    weights: Any
    offsets: Faults | None
    prior: Any

    @classmethod
    def of(
        cls, scan: Scan, settings: Settings, has_gaps: bool, prior: Any, starved: float = STARVED
    ) -> "Data":
        """The data of a cone, or of slices along the first axis.

        Args:
            has_gaps: Whether a reading is left out anywhere in the run.
        """
        shape = (-1, *scan.sinogram.shape[-2:])
        sinogram, weights, offsets = scan.sinogram.reshape(shape), None, None
        if has_gaps or settings.weighting:
            weights = reading_weights(scan, bool(settings.weighting), starved).reshape(shape)
        if settings.rings:
            offsets = find_faults(sinogram.swapaxes(0, int(scan.cone)), scan.angles, scan.center)
        return cls(sinogram, weights, offsets, prior)


class Model(Node):
    """All that the problems of a reconstruction have in common.

    Its unknown x is the image, or with rings {"image": …, "offsets": …}.

    Attributes:
        A: The projector of one problem: of a slice, or of a volume that is solved as a whole.
        aspect: A pixel's side over the distance between slices.
        footprint: How much of the image a detector pixel stands for, in pixels or their squares.
        view_axis: The axis of the readings along which the views lie.
        margins: The slices at each end, and the pixels on each side, that are cut off the image.
        mesh: The devices over which coupled slices are sharded.
    """

    A: Any
    weight: Any
    prior_weight: Any
    bounds: js.Function | None
    isotropic: bool = static()
    aspect: float = static()
    footprint: float = static()
    view_axis: int = static()
    margins: tuple[int, int] = static()
    mesh: Mesh | None = static()

    @classmethod
    def of(cls, settings: Settings, scan: Scan, slices: int = 1, mesh: Any = None) -> "Model":
        """The model in a scan's geometry, for so many slices at once. It has no weights yet."""
        solved = with_margins(scan, settings).in_pixels()
        A: Any
        if by_fourier(settings, solved.size, len(scan.angles), scan.source_origin, scan.cone):
            A = FourierBeam(solved._geometry())
        else:
            A = solved.projector(**({"matrix_free": True} if slices > 4 and not scan.cone else {}))
            A = A.projector if isinstance(A, SliceStack) else A
        magnification = solved._geometry().magnification
        height = solved.row_spacing / magnification if solved.row_spacing else 1.0
        return cls(
            SliceStack(A, slices) if settings.couple and not scan.cone else A,
            None,
            None,
            _constraint(settings.bounds, scan.pixel_size),
            settings.tv == "isotropic",
            scan.pixel_size / scan.slice_spacing,
            solved.spacing / magnification * height,
            0 if scan.cone else -2,
            (settings.end_margin or 0, settings.margin or 0),
            mesh,
        )

    def weighted(self, weight: Any, prior_weight: float | None) -> "Model":
        """The same model with these weights."""
        return self._replace(weight=np.float32(weight), prior_weight=np.float32(prior_weight or 0))

    @property
    def is_volume(self) -> bool:
        """Whether the slices form one problem."""
        return len(self.A.in_structure.shape) == 3

    @property
    def views(self) -> int:
        """The number of views."""
        return self.A.out_structure.shape[self.view_axis]

    def kept(self, x: Any) -> jax.Array:
        """The image in an unknown, without its margins."""
        image, (ends, sides) = image_of(x), self.margins
        cuts = (ends, sides, sides)[-image.ndim :]
        return image[tuple(slice(cut, -cut or None) for cut in cuts)]

    def operator(self, data: Data) -> js.Operator:
        """The map from x to the readings."""
        return self.A if data.offsets is None else rings.WithOffsets(self.A, self.view_axis)

    def problem(self, data: Data) -> js.Problem:
        """½‖Ax + r − b‖² + prior_weight·TV(x − prior) + weight·TV(x) + μ‖r‖₁, within the bounds."""
        D: js.Operator = js.Gradient(self.A.in_structure.shape)
        if self.is_volume and not np.isclose(self.aspect, 1):
            scales = np.array([self.aspect, 1, 1], np.float32).reshape(3, 1, 1, 1)
            D = js.Diagonal(scales, D.out_structure.shape) @ D
        weights = 1.0 if data.weights is None else data.weights
        plain = piccs(
            self.A,
            data.sinogram,
            data.prior,
            self.prior_weight,
            self.weight,
            isotropic=self.isotropic,
            weights=weights,
            constraint=self.bounds,
            prior_transform=D,
            tv_transform=D,
        )
        if data.offsets is None:
            return plain
        A = rings.WithOffsets(self.A, self.view_axis)
        mu = rings.penalties(data.offsets) * self.footprint * (self.weight + self.prior_weight)
        offsets = rings.BoundedL1(A.scale * mu, data.offsets.bound / A.scale)
        of_image = D @ js.Component("image", A.in_structure)
        return js.Problem(
            js.LeastSquares(A, data.sinogram, weights),
            js.SeparableSum({"image": self.bounds, "offsets": offsets}),
            {name: js.Term(term.h, of_image) for name, term in dict(plain.terms).items()},
        )

    def guess(self, data: Data) -> Any:
        """Where to start: the filtered back-projection, brought within the bounds."""
        sinogram = data.sinogram
        if data.offsets is not None:
            sinogram -= jnp.expand_dims(data.offsets.estimate, self.view_axis)
        image = fbp(self.A, sinogram)
        image = image if self.bounds is None else self.bounds.prox(image, jnp.float32(1))
        if data.offsets is None:
            return image
        scale = rings.WithOffsets(self.A, self.view_axis).scale
        return {"image": image, "offsets": data.offsets.estimate / scale}


def by_fourier(settings: Settings, size: int, views: int, source: Any, is_volume: bool) -> bool:
    """Whether the slices are independent, parallel and so large that `FourierBeam` pays."""
    return not (source or is_volume or settings.couple) and pays(size, views)


def image_of(x: Any) -> jax.Array:
    """The image in a model's unknown."""
    return x["image"] if isinstance(x, dict) else x


def _constraint(bounds: tuple[float | None, float | None], pixel_size: float) -> js.Function | None:
    low, high = bounds
    if high is None and not low:
        return None if low is None else js.NonNegative()
    limits = (-np.inf if low is None else low, np.inf if high is None else high)
    return js.Box(*(np.float32(limit * pixel_size) for limit in limits))
