"""Derivatives of the steps themselves."""

from jaxsplit._core.node import Node
from jaxsplit._driver.call import Task
from jaxsplit._driver.launch import launch
from jaxsplit.solution import Solution, State


class Unrolled(Node):
    """The exact derivative of the steps that the solve took, converged or not.

    Unlike `Implicit`, it also reaches the step sizes and the start. Use it with `tol=0` for a
    fixed number of steps. Checkpoints keep the memory to about √max_steps states, for which
    reverse mode runs each step three times.

    Example:
        >>> import jax, jaxsplit as js
        >>> def first_step(gamma):
        ...     problem = js.Problem(f=js.SquaredL2().shift([4.0]))
        ...     method = js.FISTA(gamma)
        ...     return js.solve(problem, method, tol=0, max_steps=1, adjoint=js.Unrolled()).x[0]
        >>> float(jax.grad(first_step)(0.5))
        4.0
    """

    def _solve(self, task: Task, start: State) -> Solution:
        return launch(task, start)
