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
    return {
        "node": "jaxsplit.AdaptiveState",
        "fields": fields | {"scales": None, "own_duals": None},
    }


def _without_pace_and_ceiling(fields: dict[str, Any]) -> Any:
    """The errors stand in for the pace until the next step, and the weights have no ceiling."""
    added = {"pace": fields["errors"], "ceiling": {"full": math.inf, "like": fields["base"]}}
    return {"node": "jaxsplit.Iteration", "fields": fields | added}


MIGRATIONS: dict[str, dict[str, Migration]] = {
    "0.1.0": {},
    "0.2.0": {
        "jaxsplit.AdaptiveState": _without_scales,
        "jaxsplit.Iteration": _without_pace_and_ceiling,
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
