"""A plan in words."""

import jax

from jaxsplit._core.node import Node, static
from jaxsplit._core.tree import Structure
from jaxsplit._form.parts import Part
from jaxsplit._form.standard import standardise
from jaxsplit._plan.stages import AdaptivePlan, NewtonPlan, Plan, Stage
from jaxsplit.functions.base import Wrapper
from jaxsplit.operators.base import Composition
from jaxsplit.problem import Problem, named_terms, term_list


class Explanation(Node):
    """What `explain` returns. Print it.

    Attributes:
        roles: Each part of the standard form, with its role.
        methods: The names of the methods, in the order in which they run.
        details: For each method, how it runs.
        linear_system: The kind that Newton-type steps factorise, or None if there are none.
        reason: Why these methods.
    """

    roles: tuple[tuple[str, str], ...] = static()
    methods: tuple[str, ...] = static()
    details: tuple[str, ...] = static()
    linear_system: str | None = static()
    reason: str = static()

    def __repr__(self) -> str:
        steps = zip(self.methods, self.details, strict=True)
        return "\n".join(
            [
                "Parts:",
                *(f"  {part}: {role}" for part, role in self.roles),
                "Method: " + "; then ".join(name + detail for name, detail in steps),
                f"Linear system: {self.linear_system or 'none'}",
                f"Why: {self.reason}",
            ]
        )


def explained(plan: Plan, problem: Problem, x: Structure, notes: tuple[str, ...]) -> Explanation:
    """The explanation of a problem's plan. `notes` say how the problem was condensed."""
    form = jax.eval_shape(standardise, problem, x)
    names, terms = [name for name, _ in named_terms(problem)], term_list(problem)

    def label(part: Part) -> str:
        source = " + ".join(names[term] for term in part.terms) or ("g" if part.is_g else "f")
        functions = [terms[term].h for term in part.terms] or [part.h]
        text = " + ".join(map(_kind, functions))
        return f"{source}, {text}" + ("" if part.acts_on_x else f" of {_kind(part.operator)}")

    first, last = plan.stages[0].solver, plan.stages[-1].solver
    blocks = ["a block, with a dual variable"] * len(form.blocks)
    if isinstance(first, AdaptivePlan):
        stepped = [i for i in range(len(blocks)) if i != first.folded]
        for i in first.split(stepped)[0]:
            blocks[i] += ", left out of the inner steps"
        if first.folded is not None:
            blocks[first.folded] = "a block with orthogonal rows, taken as the prox in x"
    roles = ["smooth, known by its gradient"] * len(form.smooth)
    roles += ["primal, part of the prox in x"] * len(form.primal.parts) + blocks
    return Explanation(
        tuple(zip(map(label, form.parts), roles, strict=True)),
        plan.methods,
        tuple(map(_details, plan.stages)),
        last.system if isinstance(last, NewtonPlan) else None,
        " ".join([*notes, plan.reason]),
    )


def _kind(node: Node) -> str:
    """The name of a function without its shifts and factors, or of an operator."""
    if isinstance(node, Composition):
        return f"{_kind(node.outer)} @ {_kind(node.inner)}"
    return _kind(node.h) if isinstance(node, Wrapper) else type(node).__name__.lstrip("_")


def _details(stage: Stage) -> str:
    solver, notes = stage.solver, []
    if isinstance(solver, AdaptivePlan):
        notes.append("with restarts" if solver.restarts else "without restarts")
        notes += [f"with {solver.inner_steps} inner steps"] * bool(solver.inner_steps)
    notes += ["with backtracking"] * stage.backtracks + ["in float64"] * stage.in_float64
    notes += [f"for at most {stage.most_steps} steps"] * bool(stage.most_steps)
    return "".join(f", {note}" for note in notes)
