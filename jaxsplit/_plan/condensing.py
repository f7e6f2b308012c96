"""Which rewrites make a problem smaller for the default method, and the way back from them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxsplit._core import tree
from jaxsplit._core.flat import Shape
from jaxsplit._core.jit import BoundedJit
from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure, Tree
from jaxsplit._form import prepare
from jaxsplit._form.condensing import leaves, terms
from jaxsplit._linear import tall
from jaxsplit._plan.choose import Request
from jaxsplit.functions.base import Composed, Function, SmoothSum
from jaxsplit.functions.denoiser import holds_denoiser
from jaxsplit.operators._many import Leaves
from jaxsplit.operators.base import Identity
from jaxsplit.problem import Problem, Term, term_list
from jaxsplit.solution import Solution, State

# From so many leaves, or summands of one kind, compiling each of them costs more than all the rest.
_MANY = 8
# A summand with more entries is worth a step size, and a program, of its own.
_SMALL = 10_000
# A data matrix is reduced if it has this many rows for each column.
_TALL = 4
# With fewer entries than this, its products cost less than the rest of a step.
_LEAST_ENTRIES = 1e6
# With more columns than this, the reduction costs more than the first-order steps that it spares.
_MOST_COLUMNS = 1000


class CondensedState(State):
    """The state of a condensed problem, beside x and y in the terms of the user's."""

    inner: State

    @property
    def _began_with(self) -> str | None:  # type: ignore[override]
        return self.inner._began_with


class Layout(Node):
    """Where the user's x and y lie in those of the condensed problem.

    Attributes:
        leaves: The map to the user's x, or None if that is the same.
        like_x: The user's terms whose duals it maps as well.
        stacks: For each term, the user's terms that it stands for.
        container: The pytree that holds the user's terms.
    """

    leaves: Leaves | None
    like_x: tuple[int, ...] = static()
    stacks: tuple[tuple[int, ...], ...] = static()
    container: Any = static()

    def x_of_user(self, x: Tree) -> Tree:
        """The user's x."""
        return x if self.leaves is None else _applied(self.leaves, x)

    def start(self, start: State) -> State:
        """The start of the condensed problem."""
        x, y = _condensed_point(self, start.x, start.y)
        if start.y is None:
            return start._replace(x=x)
        inner = start.inner if isinstance(start, CondensedState) else start
        fits = tree.shapes((inner.x, inner.y)) == tree.shapes((x, y))
        return inner._replace(x=x, y=y) if fits else State(x, y)

    def solution(self, solution: Solution) -> Solution:
        """The solution of the user's problem."""
        inner = solution.state
        state = CondensedState(self.x_of_user(inner.x), _y_of_user(self, inner.y), inner)
        x = state.x if solution.x is inner.x else self.x_of_user(solution.x)
        return solution._replace(x=x, y=state.y, state=state)


@BoundedJit
def _applied(B: Leaves, x: Tree) -> Tree:
    return B(x)


@BoundedJit
def _condensed_point(layout: Layout, x: Tree, y: Any) -> tuple[Tree, Any]:
    def joined(like_x: Tree) -> Tree:
        return like_x if like_x is None or layout.leaves is None else layout.leaves.rmatvec(like_x)

    if y is not None:
        y = layout.container.flatten_up_to(y)
        y = [joined(dual) if i in layout.like_x else dual for i, dual in enumerate(y)]
        y = [terms.stack([y[i] for i in own]) if own[1:] else y[own[0]] for own in layout.stacks]
    return joined(x), y


@BoundedJit
def _y_of_user(layout: Layout, stacked: list[Tree]) -> Any:
    y: dict[int, Tree] = {}
    for own, dual in zip(layout.stacks, stacked, strict=True):
        for k, i in enumerate(own):
            y[i] = jax.tree.map(lambda a, k=k: a[k], dual) if own[1:] else dual
    y |= {i: layout.x_of_user(y[i]) for i in layout.like_x}
    return layout.container.unflatten(y[i] for i in sorted(y))


class Notes(Node):
    """What was done, for the user."""

    lines: tuple[str, ...] = static(default=())


class Condensed(NamedTuple):
    """A problem with the same solution. `layout` is None if its x and y are the user's."""

    problem: Problem
    shape: Shape
    layout: Layout | None
    notes: Notes


def condense(problem: Problem, shape: Shape, request: Request) -> Condensed:
    """The problem that the default method solves."""
    result = Condensed(problem, shape, None, Notes())
    # On several devices, joining arrays or cutting them into blocks would undo their sharding.
    if jax.device_count() > 1 or holds_denoiser(problem):
        return result
    smooth = _summands(problem.f)
    if not (request.needs_first_order or request.counts_steps) and any(map(_is_tall, smooth)):
        smooth = [tall.reduced(each, shape) if _is_tall(each) else each for each in smooth]
        note = "A tall least-squares fit is reduced to a square one."
        result = result._replace(problem=problem._replace(f=_sum(smooth)), notes=Notes((note,)))
    if max(len(shape.leaves), len(smooth), len(problem.terms)) < _MANY:
        return result
    # Tracing alone shows whether anything changes, and spares a program that would only copy.
    is_same = _stacked.eval_shape(result).notes.lines == result.notes.lines
    return result if is_same else _stacked(result)


def _is_tall(summand: Composed) -> bool:
    matrix = tall.data_matrix(summand)
    if matrix is None or jax.default_backend() not in ("cpu", "gpu"):
        return False
    rows, columns = matrix.shape
    return rows >= _TALL * columns and matrix.size >= _LEAST_ENTRIES and columns <= _MOST_COLUMNS


@BoundedJit
def _stacked(given: Condensed) -> Condensed:
    x, notes, to_user = given.shape.like, given.notes.lines, None
    problem = prepare.convert(given.problem, x)
    smooth, g = _summands(problem.f), [Composed(problem.g, Identity())] if problem.g else []
    others = [Composed(term.h, term.B) for term in term_list(problem)]
    like_x: tuple[int, ...] = ()
    if (count := len(given.shape.leaves)) >= _MANY:
        to_user = leaves.layout([*smooth, *g, *others], x)
        like_x = tuple(i for i, each in enumerate(others) if leaves.acts_on_x(each))
        smooth, g, others = ([leaves.flattened(s, to_user) for s in p] for p in (smooth, g, others))
        x, notes = to_user.in_structure, (*notes, f"The {count} leaves of x are laid end to end.")
    kinds = _kinds(smooth, x), _kinds(others, x)
    notes += tuple(f"{len(own)} like summands are stacked." for p in kinds for own in p if own[1:])
    smooth, others = (
        [terms.stacked([p[i] for i in own], x) if own[1:] else p[own[0]] for own in groups]
        for p, groups in zip((smooth, others), kinds, strict=True)
    )
    container = jax.tree.structure(problem.terms, lambda node: isinstance(node, Term))
    problem = problem._replace(
        f=_sum(smooth), g=g[0].h if g else None, terms=[Term(s.h, s.A) for s in others]
    )
    layout = Layout(to_user, like_x, kinds[1], container)
    return Condensed(problem, Shape.of(x), layout, Notes(notes))


def _kinds(summands: Sequence[Composed], x: Structure) -> tuple[tuple[int, ...], ...]:
    """The positions of the summands that form each stack, or that stand alone."""
    found: dict[Any, list[int]] = {}
    for i, summand in enumerate(summands):
        found.setdefault(terms.kind(summand), []).append(i)

    def is_worth(own: list[int]) -> bool:
        first = summands[own[0]]
        is_small = len(own) >= _MANY and tree.size(jax.eval_shape(first.A, x)) <= _SMALL
        return is_small and terms.can_stack(first, x)

    groups = ([tuple(own)] if is_worth(own) else [(i,) for i in own] for own in found.values())
    return tuple(sorted(own for each in groups for own in each))


def _summands(f: Function | None) -> list[Composed]:
    if isinstance(f, SmoothSum):
        return [summand for part in f.parts for summand in _summands(part)]
    return [] if f is None else [f if isinstance(f, Composed) else Composed(f, Identity())]


def _sum(smooth: list[Composed]) -> Function | None:
    return SmoothSum(*smooth) if smooth else None
