"""What a solve returns."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.closure import Closure, Untraced
from jaxsplit._core.node import Node, brief, static
from jaxsplit._core.tree import Tree


class Status(enum.IntEnum):
    """Why a solve ended. `solution.status` is an integer array that compares with these.

    Attributes:
        CONVERGED: The stopping rule was met.
        MAX_STEPS: The steps ran out first. This is also the status after `tol=0`.
        NONFINITE: A NaN or an infinity appeared, in the data or in the iterates.
        INFEASIBLE: The constraints cannot all hold.
        UNBOUNDED: The objective has no lower bound.
        STALLED: More steps would not give an accurate answer, mostly because of rounding.
        UNATTAINED: The objective keeps falling as x grows, ever more slowly: there is no minimiser.
        INVALID: An operator is not linear or has a wrong adjoint, or a `Quadratic` is not convex.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NONFINITE = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    STALLED = 5
    UNATTAINED = 6
    INVALID = 7


def is_usable(status: jax.Array) -> jax.Array:
    """Whether the iterates of a solve that ended so approximate a solution."""
    return (status <= Status.MAX_STEPS.value) | (status == Status.STALLED.value)


class ConvergenceWarning(RuntimeWarning):
    """A solve, or its derivative, ended without converging."""


class State(Node):
    """What a method needs for its next step.

    Attributes:
        x: The primal iterate. A step takes it from the prox of g, and so into the domain of g.
        y: The dual iterate, shaped like `problem.terms` and scaled alike for every method:
            at a solution, yᵢ is a subgradient of hᵢ at Bᵢx.
    """

    x: Tree
    y: Any

    # For a state of the default solve, "first-order" or "Newton-type".
    _began_with: ClassVar[str | None] = None


class History(Node):
    """Asks `solve` to record its progress in `solution.history`.

    Args:
        fun: A function of x to record beside the objective and the residual.
        every: The number of steps between records.

    Example:
        >>> import jaxsplit as js
        >>> problem = js.Problem(f=js.SquaredL2().shift([1.0, 3.0]), g=js.L1())
        >>> solution = js.solve(problem, tol=0, max_steps=20, history=js.History(every=10))
        >>> print(solution.history.steps, solution.history.objective)
        [ 0 10 20] [5. 3. 3.]
    """

    fun: Closure | Untraced | None
    every: int = static()

    def __init__(self, fun: Callable[[Tree], Tree] | None = None, every: int = 10) -> None:
        if not (fun is None or callable(fun)):
            raise TypeError(f"History records a function of x, but got {brief(fun):.80}.")
        self._set(fun=fun and Untraced(fun), every=checks.count(every, "History's `every`"))


class Records(Node):
    """The records of a solve, one along the first axis for each of `steps`.

    Under `jit` or `vmap` there is room for `max_steps`, and the unused records have step -1 and
    hold NaN. They are constants to differentiation.

    Attributes:
        steps: The step counts, from 0.
        objective: `problem.value(x)`.
        residual: The relative optimality residual.
        values: What `History.fun` returned, or None.
    """

    steps: jax.Array
    objective: jax.Array
    residual: jax.Array
    values: Tree


class Solution(Node):
    """The result of `solve`. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The last iterate, or NaN if the status is `INFEASIBLE`, `UNBOUNDED` or `INVALID`.
        y: The dual variables, shaped like `problem.terms`.
        status: A `Status`, as an integer array.
        steps: The number of steps that this call took.
        residual: What the stopping rule last compared with `tol`.
        state: The method's state, for `solve(..., state=)`.
        history: `Records`, if a `History` was asked for.
        methods: The names of the methods that the solve could run, in order.
        stage: The position among them of the last one that it ran.
        objective: The value at x, with the sets left out. It can be differentiated.
        violation: The largest distance of any Bᵢx from its set, relative to the size of x.
        gap: An estimate of how far `objective` is above the optimum, which errs on the high side.
    """

    x: Tree
    y: Any
    status: jax.Array
    steps: jax.Array
    residual: jax.Array
    state: State
    history: Records | None
    methods: tuple[str, ...] = static(default=("",))
    stage: Any = None
    objective: Any = None
    violation: Any = None
    gap: Any = None
    # Whether the last test found the errors at the level of rounding.
    _is_rounded: Any = None

    @property
    def method(self) -> Any:
        """The name of the method that found x, or an array of names if a batch may differ."""
        if len(self.methods) == 1:
            return self.methods[0]
        names = np.array(self.methods)[np.asarray(self.stage)]
        return names if names.ndim else str(names)

    @property
    def converged(self) -> jax.Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        status = brief(self.status)
        if isinstance(self.status, jax.Array) and tree.is_concrete(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            names = [Status(code).name for code in codes]
            batch = ", ".join(f"{n} {name}" for n, name in zip(counts, names, strict=True))
            status = batch if self.status.ndim else names[0]
        method = " or ".join(self.methods)
        if isinstance(self.stage, jax.Array) and tree.is_concrete(self.stage):
            method = ", ".join(np.unique(self.method))
        return (
            f"Solution(\n  status: {status}\n  method: {method}\n  steps: {brief(self.steps)}\n"
            f"  objective: {brief(self.objective)}\n  violation: {brief(self.violation)}\n"
            f"  gap: {brief(self.gap)}\n"
            f"  residual: {brief(self.residual)}\n  x: {brief(self.x)}\n  y: {brief(self.y)}\n)"
        )
