"""What the two Newton-type methods share: their set-up, their state and its warm starts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxsplit._core import tree
from jaxsplit._core.tree import Tree
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import Form, standardise
from jaxsplit._optimality import units
from jaxsplit._optimality.scales import Scales, measure
from jaxsplit.methods.default.normal_equations import Rows, cheapest, flat, unflat
from jaxsplit.problem import Problem, pack, unpack
from jaxsplit.solution import State

Steps = dict[Part, Tree]
"""A dual step σ for each part that acts on x itself."""


class NewtonState(State):
    """The iterates, the duals of the form's blocks, and the method's own variables.

    Attributes:
        signature: Numbers that change with the problem. On another problem `inner` starts anew.
    """

    duals: list[Tree]
    inner: dict[str, Any]
    signature: jax.Array


class Newton:
    """A method whose step factorises one matrix, set up for one problem.

    It gives every part of the form a dual. A subclass says which rows enter the matrix, and how
    its own variables start and move. A `warm` start is the solution of a nearby problem.
    """

    _period: ClassVar[int] = 1
    _early_pauses: ClassVar[tuple[int, ...]] = ()
    _patience: ClassVar[int]

    def __init__(self, problem: Problem, x: Tree, warm: bool) -> None:
        self.like, self.form, self.warm = tree.structure(x), standardise(problem, x), warm
        self.scales = measure(self.form, x)
        self.columns = flat(self.scales.columns, x)
        self.rows = self.rows_of(self.form, x)
        self.equations = cheapest(self.rows)(self.rows)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _like_g(self) -> int | None:
        """Failing a primal g, the first block with a kink in x itself, which is treated as one."""
        blocks = self.form.blocks if self.form.primal.g is None else []
        return next((i for i, b in enumerate(blocks) if b.acts_on_x and not b.h.is_smooth), None)

    @staticmethod
    def rows_of(form: Form, x: Tree) -> list[Rows]:
        """The rows of the normal equations."""
        raise NotImplementedError

    def begin(self, x: jax.Array, duals: dict[Part, Tree]) -> dict[str, Any]:
        """The method's variables at a flat x, with these duals for the parts that have a prox."""
        raise NotImplementedError

    def move(self, inner: dict[str, Any]) -> tuple[dict[str, Any], dict[Part, Tree], Steps]:
        """Take one step. Also return the parts' duals, and dual steps that suit them."""
        raise NotImplementedError

    def _length(self, x: jax.Array) -> jax.Array:
        """The size of a flat x, or that of the data if it is larger."""
        return jnp.maximum(units.norm(x, self.columns), self.scales.length)

    def _launch(self, problem: Problem, x: Tree, y: Any) -> NewtonState:
        form = self.form
        blocks = form.from_user(x, unpack(problem, y))
        if (first := self._like_g) is not None:
            slope = form.blocks[first].dual(form.slope_of_g(x, blocks))
            blocks[first] = tree.add(blocks[first], slope)
        duals = dict(zip(form.blocks, blocks, strict=True))
        duals.update((part, part.h.grad(part.B(x))) for part in form.primal.quadratics)
        if form.primal.g is not None:
            duals[form.primal.g] = form.primal.g.dual(form.slope_of_g(x, blocks))
        return NewtonState(x, y, blocks, self.begin(flat(x, x), duals), _signature(problem, x))

    def _resume(self, problem: Problem, state: State) -> NewtonState:
        fresh = self._launch(problem, state.x, state.y)
        if jax.tree.flatten(tree.structure(state)) != jax.tree.flatten(tree.structure(fresh)):
            return fresh
        assert isinstance(state, NewtonState)
        # A state in float32 holds the signature to that precision only.
        same = jnp.allclose(fresh.signature, state.signature, rtol=2.0**-23, atol=0)
        return tree.select(same, state, fresh)

    def _advance(self, problem: Problem, state: Any, steps: Any) -> NewtonState:
        inner, duals, sigmas = self.move(state.inner)
        x = unflat(inner["x"], self.like)
        form = self.form
        blocks = [duals[block] for block in form.blocks]
        # One prox step, which leaves a solution where it is, gives exact zeros and bounds.
        index = self._like_g if form.dualised_g is None else form.dualised_g
        g = form.primal.g if index is None else form.blocks[index]
        if g is not None and g.factor is None:
            step = units.reciprocal(sigmas[g])
            x = g.h.prox(tree.add_scaled(x, step, duals[g]), step)
        y = pack(problem, form.to_user(x, blocks))
        return NewtonState(x, y, blocks, inner, state.signature)

    def _scales(self, form: Form, state: Any) -> Scales:
        return self.scales

    def _running_errors(self, state: Any) -> None:
        return None

    def _is_far(self, state: Any, tol: jax.Array) -> jax.Array | None:
        """Whether the method's own error shows that a test would fail, or None if it has none."""
        return None

    def _duals(self, problem: Problem, form: Form, state: Any) -> list[Tree]:
        return state.duals


def _signature(problem: Problem, x: Tree) -> jax.Array:
    """A pseudo-random projection of each array of the problem."""
    dtype = tree.real_dtype(x)

    def project(leaf: jax.Array) -> jax.Array:
        values = jnp.nan_to_num(jnp.real(leaf).astype(dtype), posinf=1, neginf=-1).ravel()
        return jnp.sum(values * jnp.sin(jnp.arange(1, values.size + 1, dtype=dtype)))

    return jnp.array([project(jnp.asarray(leaf)) for leaf in jax.tree.leaves(problem)], dtype)
