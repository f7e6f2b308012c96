"""A pass of steps, in the way that the plan says."""

from typing import Any

from jaxsplit._core import control, tree
from jaxsplit._core.batching import update_if
from jaxsplit._core.fusion import computed_once
from jaxsplit._form.standard import Form
from jaxsplit._plan.stages import AdaptivePlan
from jaxsplit.methods.adaptive import inner_loop, restart_free, restarts
from jaxsplit.methods.adaptive.iteration import SAMPLING, Iterate, Iteration
from jaxsplit.methods.adaptive.primal_dual_map import Point, ascend, descend, relax, relaxation


def with_restarts(
    form: Form, plan: AdaptivePlan, state: Iteration, count: Any
) -> tuple[Iteration, Point]:
    """Take from 1 to `PERIOD` steps, and restart if that is due.

    Returns:
        The new state, and the map's last output. Only that lies in the domains of g and of the
        conjugates.
    """
    run = state.run
    assert run is not None

    def sample(total: Iterate | None, point: Iterate, i: Any) -> Iterate | None:
        """Add the point to the total, if this step is one of those that are averaged."""
        steps = run.steps + i + 1

        def add(total: Iterate) -> Iterate:
            return tree.select(steps == SAMPLING, point, tree.add(total, point))

        return total and update_if(steps % SAMPLING == 0, add, total)

    rho: tree.Scalar
    if plan.inner_steps:
        loop = inner_loop.InnerLoop(form, plan, state)

        def outer_step(i: Any, carry: tuple[Iterate, Point, Any]) -> tuple[Iterate, Point, Any]:
            point, reflected = loop.step(carry[0])
            return point, reflected, sample(carry[2], point, i)

        start = state.point, (state.point.x, plan.split(state.point.y)[0]), run.total
        point, reflected, total = control.fori_loop(0, count, outer_step, start)
        rho, output = loop.rho, loop.output(point, reflected)
        last_move = loop.last_move(point, reflected)
    else:
        steps, dtype = state.steps, state.base.dtype

        def relaxed_step(i: Any, carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
            """Only x̄ = 2x⁺ − x is stored, since x⁺ and y⁺ would each cost a sweep over memory."""
            x, y, rho = carry[0].x, carry[0].y, relaxation(form, state.count + i, dtype)
            x_bar = computed_once(lambda x, y: relax(x, descend(form, steps, (x, y)), 2.0), x, y)
            point = Iterate(relax(x, x_bar, rho / 2), relax(y, ascend(form, steps, y, x_bar), rho))
            return point, sample(carry[1], point, i)

        before, total = state.point, run.total
        if not (tree.is_concrete(count) and count == 1):
            before, total = control.fori_loop(0, count - 1, relaxed_step, (before, total))
        x_new = computed_once(lambda x, y: descend(form, steps, (x, y)), before.x, before.y)
        output = x_new, ascend(form, steps, before.y, relax(before.x, x_new, 2.0))
        rho = relaxation(form, state.count + count - 1, dtype)
        last_move = state.sizes(tree.sub(Iterate(*output), before))
        point = relax(before, Iterate(*output), rho)
        total = sample(total, point, count - 1)
    moved = state._replace(point=point, run=run._replace(total=total))
    return restarts.end_pass(moved, count, last_move, rho), output


def without_restarts(
    form: Form, plan: AdaptivePlan, state: Iteration, last: Point, count: Any
) -> tuple[Iteration, Point]:
    """Take `count` outer steps, and move the weights after each.

    To save memory the state holds no inner iterate. That is taken from `last`, the last output.
    """

    def step(_: Any, carry: tuple[Iteration, Point]) -> tuple[Iteration, Point]:
        state, (inner_x, duals) = carry
        loop = inner_loop.InnerLoop(form, plan, state)
        y = plan.join(state.point.y, plan.split(duals)[1])
        point, reflected = loop.step(Iterate(state.point.x, y, inner_x))
        output, move = loop.output(point, reflected), loop.last_move(point, reflected)
        weights = restart_free.reweigh(form, plan, state, (output[0], reflected[1]), move)
        outer = restart_free.outer_part(plan, point)
        return state._replace(point=outer, weights=weights, count=state.count + 1), output

    if tree.is_concrete(count) and count == 1:
        return step(0, (state, last))
    return control.fori_loop(0, count, step, (state, last))
