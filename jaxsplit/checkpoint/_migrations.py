"""From the states of an earlier release to those of this one.

A stored node is known by its name and the names of its fields. When either changes, or a field
changes its meaning, its class needs a migration here. `tests/released` lists the fields of every
state, and opens the samples that each release wrote.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxsplit.checkpoint._outline import UnknownType, stored_name

Migration = Callable[[dict[str, Any]], Any]
"""From the outlines of a node's fields to the outline of what takes its place."""


def _without_scales(fields: dict[str, Any]) -> Any:
    """The iteration goes on. Its scales are now in other units, and are measured again."""
    return _node("AdaptiveState", **fields | {"scales": None, "own_duals": None})


def _without_pace_and_ceiling(fields: dict[str, Any]) -> Any:
    """The errors stand in for the pace until the next step, and the weights have no ceiling."""
    added = {"pace": fields["errors"], "ceiling": {"full": math.inf, "like": fields["base"]}}
    return _node("Iteration", **fields | added)


def _node(name: str, **fields: Any) -> Any:
    return {"node": f"jaxsplit.{name}", "fields": fields}


def _with_signature(fields: dict[str, Any]) -> Any:
    """Of its scales, it keeps those that tell one problem from another. It is planned anew."""
    parts = fields["scales"]["fields"]["parts"]["list"] if fields["scales"] else []
    signature = [part["fields"][name] for part in parts for name in ("length", "force")]
    kept = {name: fields[name] for name in ("x", "y", "iteration", "own_duals")}
    return _node("AdaptiveState", **kept, signature={"list": signature}, plan=None)


def _with_run(fields: dict[str, Any]) -> Any:
    """An anchor meant that it had restarts, and one dual too many was the inner iterate's x."""
    blocks = len(fields["metrics"]["list"])

    def iterate(point: Any) -> Any:
        x, duals = point["tuple"][0], point["tuple"][1]["list"]
        inner_x = duals[blocks] if len(duals) > blocks else None
        return _node("Iterate", x=x, y={"list": duals[:blocks]}, inner_x=inner_x)

    run = fields["anchor"] and _node(
        "Run",
        anchor=iterate(fields["anchor"]),
        total=fields["total"] and iterate(fields["total"]),
        steps=fields["run"],
        errors=fields["errors"],
        step_residuals=fields["pace"],
        ceiling=fields["ceiling"],
    )
    kept = {name: fields[name] for name in ("metrics", "weights", "first_weights", "base", "count")}
    return _node("Iteration", point=iterate(fields["point"]), run=run, **kept)


def _without_plan(fields: dict[str, Any]) -> Any:
    return _node("NewtonState", **fields, plan=None, progress=None, units=None, remainder=None)


MIGRATIONS: dict[str, dict[str, Migration]] = {
    "0.1.0": {},
    "0.2.0": {
        "jaxsplit.AdaptiveState": _without_scales,
        "jaxsplit.Iteration": _without_pace_and_ceiling,
    },
    "0.3.0": {
        "jaxsplit.AdaptiveState": _with_signature,
        "jaxsplit.Iteration": _with_run,
        "jaxsplit.NewtonState": _without_plan,
    },
}
"""Every release in order, with the classes that it changed, by their earlier names."""


def migrate(outline: Any, release: str) -> Any:
    """The outline that this release would write for a state that `release` wrote.

    Raises:
        UnknownType: If the release is not known, and so neither is what its fields mean.
    """
    releases = list(MIGRATIONS)
    if release not in releases:
        raise UnknownType(f"state of jaxsplit {release}")
    for later in releases[releases.index(release) + 1 :]:
        outline = _apply(MIGRATIONS[later], outline)
    return outline


def _apply(migrations: dict[str, Migration], outline: Any) -> Any:
    """Migrate every node of an outline, the innermost first."""
    if isinstance(outline, list):
        return [_apply(migrations, item) for item in outline]
    if not isinstance(outline, dict):
        return outline
    match {key: _apply(migrations, item) for key, item in outline.items()}:
        case {"node": str(name), "fields": fields} if stored_name(name) in migrations:
            return migrations[stored_name(name)](fields)
        case unchanged:
            return unchanged
