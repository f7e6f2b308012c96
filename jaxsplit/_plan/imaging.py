"""Which problems count as imaging, where first-order steps are quick and a factor fills in."""

from jaxsplit._core.node import within
from jaxsplit._form.parts import Part
from jaxsplit.operators.base import Composition, Operator
from jaxsplit.operators.convolution import Convolution
from jaxsplit.operators.differences import Difference
from jaxsplit.operators.gradient import Gradient


def is_imaging(parts: list[Part]) -> bool:
    """Whether blurs and first differences act along several axes, and no higher difference does."""
    stencils = [each for part in parts for each in within(part.operator, _STENCILS)]
    axes = {axis for stencil in stencils for axis in _axes(stencil)}
    return len(axes) > 1 and all(_order(part.operator) <= 1 for part in parts)


_STENCILS = (Gradient, Difference, Convolution)


def _axes(stencil: Operator) -> list[int]:
    """Counted from the last, since a gradient puts an axis in front."""
    if isinstance(stencil, Convolution):
        return [-1 - i for i, size in enumerate(stencil._sizes[::-1]) if size > 1]
    assert isinstance(stencil, Gradient | Difference)
    axes = stencil.axes if isinstance(stencil, Gradient) else [stencil.axis]
    return [axis - len(stencil.shape) for axis in axes if stencil.shape[axis] > 1]


def _order(B: Operator) -> int:
    """The highest order of the differences that it takes."""
    if isinstance(B, Composition):
        return _order(B.outer) + _order(B.inner)
    if isinstance(B, Gradient | Difference):
        return 1 if isinstance(B, Gradient) else B._order
    return max(map(_order, within(B, (Composition, Gradient, Difference))), default=0)
