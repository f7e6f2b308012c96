"""What a plan says. Each class is a pytree without leaves, so it is static to JAX."""

from typing import TypeVar

from jaxsplit._core.node import Node, static

Item = TypeVar("Item")

PERIOD = 20
"""The steps of `Adaptive` between two chances to restart or to stop."""
LOOSE = 1e-4
"""From this `tol` up, a solve ends as soon as it may, and leaves the polishing to a derivative."""


class NamedPlan(Node):
    """A method that leaves nothing to choose."""

    name: str = static()


class AdaptivePlan(Node):
    """How `Adaptive` iterates on a standard form.

    Attributes:
        folded: The block that the steps take as the prox in x, if any.
        costly: For each other block, whether the inner steps leave it out.
        inner_steps: The steps on the cheap blocks for each on the costly ones; 0 for no such loop.
        restarts: Whether it restarts. If not, its weights move at every step.
        averages: Whether a restart may move to the average of the last run.
    """

    folded: int | None = static()
    costly: tuple[bool, ...] = static()
    inner_steps: int = static()
    restarts: bool = static()
    averages: bool = static()

    name = "Adaptive"

    def split(self, items: list[Item]) -> tuple[list[Item], list[Item]]:
        """Those of the costly blocks, and those of the cheap ones."""
        pairs = list(zip(self.costly, items, strict=True))
        return [a for costly, a in pairs if costly], [a for costly, a in pairs if not costly]

    def join(self, of_costly: list[Item], of_cheap: list[Item]) -> list[Item]:
        """The inverse of `split`."""
        first, second = iter(of_costly), iter(of_cheap)
        return [next(first if costly else second) for costly in self.costly]


class NewtonPlan(Node):
    """A Newton-type method, and the kind of linear system that it factorises.

    Attributes:
        proves: Whether it ends by proving an active set.
        eps: The precision of the caller's data.
    """

    name: str = static()
    system: str = static()
    proves: bool = static()
    eps: float = static()


class Stage(Node):
    """One solver of a solve.

    Attributes:
        backtracks: Whether it runs inside a search for the Lipschitz constant.
        in_float64: Whether it computes in float64 for every caller.
        most_steps: The step count at which the next stage takes over, or None for the last.
        polishes: Whether it also takes over from a stage that has converged.
    """

    solver: NamedPlan | AdaptivePlan | NewtonPlan
    backtracks: bool = static(default=False)
    in_float64: bool = static(default=False)
    most_steps: int | None = static(default=None)
    polishes: bool = static(default=False)


class Plan(Node):
    """The route of a solve.

    Attributes:
        stages: The solvers, each of which goes on from the one before.
        has_objective: False with a `Denoiser`, where a solve seeks a fixed point.
        reason: Why these stages, for the user.
        is_apart: Whether `vmap` solves one member of a batch after another.
    """

    stages: tuple[Stage, ...]
    has_objective: bool = static()
    reason: str = static()
    is_apart: bool = static(default=False)

    @property
    def methods(self) -> tuple[str, ...]:
        """The name of each stage's method."""
        return tuple(stage.solver.name for stage in self.stages)
