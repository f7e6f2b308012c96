"""Which problems get an inner loop, for which blocks, and of how many steps."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form
from jaxsplit.methods.default.metric import COSTLY, is_costly
from jaxsplit.methods.default.restarts import Iteration
from jaxsplit.operators.base import Operator

Item = TypeVar("Item")

# Fewer inner steps than the first do not pay. More than the others save no outer ones.
_LEAST_STEPS, _MOST_STEPS, _MOST_LEAN_STEPS = 4, 12, 30
# With K inner steps, the outer ones go as 1 + gain/K. So a solve is quickest where K² is the gain
# times the ratio of an outer step's cost to an inner one's. In `lean`, the gain is about 1.
_GAIN = 4
# Launching the kernels of an inner step costs as much as a pass over this many entries.
_LAUNCH = 5000


class Schedule(NamedTuple):
    """Which blocks are costly, and the number of inner steps for each step on them.

    Attributes:
        is_lean: Whether the steps are those of `lean`, and not those of `inner_loop.iterate`.
    """

    costly: tuple[bool, ...]
    steps: int = 1
    is_lean: bool = False

    def began(self, state: Iteration) -> bool:
        """Whether the state is one of this kind of schedule. Any other goes on without one."""
        return state.anchor is None if self.is_lean else state.has_inner_x

    def split(self, items: list[Item]) -> tuple[list[Item], list[Item]]:
        """Those of the costly blocks, and those of the cheap ones."""
        pairs = list(zip(self.costly, items, strict=True))
        return [a for costly, a in pairs if costly], [a for costly, a in pairs if not costly]

    def join(self, of_costly: list[Item], of_cheap: list[Item]) -> list[Item]:
        """The inverse of `split`."""
        first, second = iter(of_costly), iter(of_cheap)
        return [next(first if costly else second) for costly in self.costly]


def schedule(form: Form, x: Tree) -> Schedule | None:
    """The schedule for a problem that gains from an inner loop, or None."""
    return _lean_schedule(form, x) or schedule_with_restarts(form, x)


def _may_gain(form: Form) -> bool:
    """A costly block's h must be smooth. Otherwise its own dual is what converges slowly."""
    # With g as a block, the x that a state shows is not the inner iterate.
    return form.dualised_g is None and any(block.h.is_smooth for block in form.blocks)


def _lean_schedule(form: Form, x: Tree) -> Schedule | None:
    plan = Schedule(tuple(block.h.is_smooth and is_costly(block, x) for block in form.blocks))
    outer, inner = plan.split([block.operator.traits.cost for block in form.blocks])
    if not (_may_gain(form) and inner) or sum(outer) <= COSTLY * (tree.size(x) + sum(inner)):
        return None
    ratio = sum(outer) / (_entries(plan.split(form.blocks)[1], x) + sum(inner))
    return Schedule(plan.costly, min(math.ceil(math.sqrt(ratio)), _MOST_LEAN_STEPS), is_lean=True)


def schedule_with_restarts(form: Form, x: Tree) -> Schedule | None:
    """`schedule` for an iteration that cannot do without restarts."""
    # On other devices a launch costs far more than `_LAUNCH`, and the gain has not been measured.
    if jax.default_backend() != "cpu" or not _may_gain(form):
        return None
    work = [_work(block.operator) for block in form.blocks]
    pairs = zip(form.blocks, work, strict=True)
    plan = Schedule(tuple(b.h.is_smooth and w > _LAUNCH and w > _entries([b], x) for b, w in pairs))
    outer, inner = plan.split(work)
    if not (outer and inner):
        return None
    ratio = sum(outer) / (_entries(plan.split(form.blocks)[1], x) + sum(inner) + _LAUNCH)
    steps = min(math.ceil(math.sqrt(_GAIN * ratio)), _MOST_STEPS)
    return Schedule(plan.costly, steps) if steps >= _LEAST_STEPS else None


def _work(operator: Operator) -> int:
    """The multiplications that it declares, or else one for each number that it holds."""
    if operator.traits.cost:
        return operator.traits.cost
    arrays = jax.tree.leaves(jax.eval_shape(lambda: operator._bind()))
    return sum(a.size for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact))


def _entries(blocks: list[Part], x: Tree) -> int:
    """Those that a step on these blocks passes over: of x, and of their duals."""
    return tree.size([x, *(jax.eval_shape(block.B, x) for block in blocks)])
