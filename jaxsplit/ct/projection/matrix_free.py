"""A projector that computes the ray–pixel lengths as it goes."""

import jax

from jaxsplit._core import tree
from jaxsplit._core.node import static
from jaxsplit._core.tree import Structure
from jaxsplit.ct.projection import symmetry
from jaxsplit.ct.projection.geometry import Geometry, Rays
from jaxsplit.ct.projection.linear_pair import LinearPair
from jaxsplit.ct.projection.plane_kernels import Views, back_project, project
from jaxsplit.operators.base import Operator
from jaxsplit.operators.row_split import RowSplit


class MatrixFree(Operator):
    """A projector that keeps a few numbers for each ray.

    Attributes:
        geometry: The scan.
        rays: Its rays.
        turns: The cosine and sine of each view's angle, as (views, 2).
        split: How the views are shared out among devices, if they are.
        folding: The scan as fewer views of copies of the image, if it can be had so.
        folded: The tables of those views.
    """

    geometry: Geometry = static()
    rays: Rays
    turns: jax.Array
    split: RowSplit | None = static()
    folding: symmetry.Symmetries | None = static(default=None)
    folded: Views | None = None

    def __init__(self, geometry: Geometry, split: RowSplit | None = None) -> None:
        place = tree.to_device if split is None else split.place
        rays, turns = jax.tree.map(place, (geometry.rays(), geometry.turns))
        self._set(geometry=geometry, rays=rays, turns=turns, split=split)
        if split is None and (folding := symmetry.folding(geometry)):
            tables = Views(folding.geometry.turns, folding.geometry.rays())
            self._set(folding=folding, folded=jax.tree.map(place, tables))

    @property
    def in_structure(self) -> Structure:
        return tree.of_shape(self.geometry.shape)

    @property
    def out_structure(self) -> Structure:
        return tree.of_shape(self.rays.steep.shape)

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._apply(x, adjoint=False)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._apply(y, adjoint=True)

    def _apply(self, x: jax.Array, adjoint: bool) -> jax.Array:
        def product(views: Views, x: jax.Array) -> jax.Array:
            shapes = self.geometry.shape, views.rays.steep.shape
            return LinearPair(project, back_project, self.geometry, *shapes).apply(
                views, x, adjoint
            )

        views = Views(self.turns, self.rays)
        if self.folding is not None:
            scans, shapes = (
                (self.geometry, self.folding),
                (self.geometry.shape, self.rays.steep.shape),
            )
            pair = LinearPair(symmetry.project, symmetry.back_project, scans, *shapes)
            return pair.apply((views, self.folded), x, adjoint)
        if self.split is None:
            return product(views, x)
        return (self.split.transposed if adjoint else self.split.forward)(product, views, x)
