"""A splitting step as an optax optimiser."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit._core import checks, tree
from jaxsplit._core.tree import Tree
from jaxsplit._form import prepare
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.methods import _steps as steps
from jaxsplit.methods.dual_forward_backward import DualForwardBackward
from jaxsplit.problem import Problem, Term, term_list

if TYPE_CHECKING:
    import optax


class SplittingState(NamedTuple):
    """The update count, the terms' duals, and the dual step λ."""

    count: jax.Array  # type: ignore[assignment]  # The name by which optax finds it.
    y: Any
    lam: jax.Array


def splitting_optimizer(
    learning_rate: "optax.ScalarOrSchedule",
    g: Function | None = None,
    terms: Iterable[Term] | Mapping[Any, Term] = (),
    *,
    inner_steps: int = 1,
) -> "optax.GradientTransformation":
    """An optax optimiser for f(x) + g(x) + Σ hᵢ(Bᵢx), given the gradients of f.

    Each update is a step of `DualForwardBackward`; without g and terms it is `optax.sgd`. It must
    come last in an `optax.chain`, and `update` needs the parameters. For a convex f with exact
    gradients it converges at any constant learning rate below 2/L.

    Args:
        learning_rate: The step γ, or a schedule of it.
        g: A function with a prox, such as a constraint.
        terms: As for `Problem`. `Component` picks one leaf out of a pytree of parameters.
        inner_steps: Dual steps for each gradient. More follow the terms more closely.

    Example:
        >>> import jax.numpy as jnp, optax, jaxsplit as js
        >>> optimizer = js.splitting_optimizer(0.5, g=js.NonNegative())
        >>> params = jnp.array([1.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([4.0, 1.0]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.  0.5]
    """
    import optax  # It is slow to load.

    rest = Problem(g=g, terms=terms)
    checks.count(inner_steps, "inner_steps")
    if not callable(learning_rate):
        checks.positive(learning_rate, "learning_rate")

    def init(params: Tree) -> SplittingState:
        problem, x = prepare.prepare(rest, params)
        lam = steps.inverse(steps.squared_norm(term_list(problem)), steps.DUAL_FRACTION)
        y, lam = tree.cast((prepare.zero_duals(problem, x), lam), tree.real_dtype(params))
        return SplittingState(jnp.zeros((), jnp.int32), y, lam)

    def update(
        updates: Tree, state: SplittingState, params: Tree = None
    ) -> tuple[Tree, SplittingState]:
        if params is None:
            raise ValueError("This optimiser needs the parameters: `update(grads, state, params)`.")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moves = jnp.asarray(rate) > 0  # A warm-up schedule starts at 0.
        method = DualForwardBackward(jnp.where(moves, rate, 1), state.lam, inner_steps=inner_steps)
        problem = rest._replace(f=Linear(updates))
        new = method.step(problem, method._start(problem, params, state.y))
        x, y = tree.select(moves, (new.x, new.y), (params, state.y))
        return tree.sub(x, params), SplittingState(optax.safe_increment(state.count), y, state.lam)

    return optax.GradientTransformation(init, update)
