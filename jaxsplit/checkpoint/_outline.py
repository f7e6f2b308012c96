"""The structure of a solver state as JSON, so that it can be stored without pickle.

An outline is None, or a dict with one of the keys "array" (a position in a list of arrays),
"list", "tuple", "dict", "node" (a class of jaxsplit's kind), "static" (a node's untraced field)
and "container" (any other pytree). Only a migration writes "full", for an array that is not stored.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit._core.node import Node
from jaxsplit._core.tree import Tree


class UnknownType(LookupError):
    """An outline names a class that is not at hand, or that has other fields by now."""


def describe(value: Tree, arrays: list[Any]) -> Any:
    """The outline of a pytree. Its leaves are appended to `arrays`, each only once."""
    if value is None:
        return None
    if type(value) in (list, tuple):
        return {type(value).__name__: [describe(item, arrays) for item in value]}
    if type(value) is dict and all(isinstance(key, str | int) for key in value):
        return {"dict": [[key, describe(item, arrays)] for key, item in value.items()]}
    if jax.tree_util.all_leaves([value]):
        if not any(value is array for array in arrays):
            arrays.append(value)
        return {"array": next(i for i, array in enumerate(arrays) if array is value)}
    if isinstance(value, Node) and _is_plain(tuple((static := _static_fields(value)).values())):
        fields = {
            name: {"static": static[name]}
            if name in static
            else describe(getattr(value, name), arrays)
            for name in _fields(type(value))
        }
        return {"node": _name(type(value)), "fields": fields}
    name, children, _ = _open(value)
    return {"container": name, "children": [describe(child, arrays) for child in children]}


def rebuild(outline: Any, array: Callable[[int], Any], like: Tree) -> Tree:
    """The pytree of an outline. Containers of other kinds are modelled on those in `like`.

    No class is ever imported by name: a file can only ask for those that are already defined.
    """
    containers = dict(_containers(like))
    nodes = {(_name(kind), frozenset(_fields(kind))): kind for kind in _subclasses(Node)}

    def build(outline: Any) -> Tree:
        match outline:
            case None:
                return None
            case {"array": position}:
                return array(position)
            case {"full": value, "like": model}:
                return jnp.full_like(build(model), value)
            case {"static": value}:
                return _with_tuples(value)
            case {"list": items}:
                return [build(item) for item in items]
            case {"tuple": items}:
                return tuple(build(item) for item in items)
            case {"dict": items}:
                return {key: build(item) for key, item in items}
            case {"node": name, "fields": fields}:
                kind = nodes.get((stored_name(name), frozenset(fields)))
                if kind is None:
                    raise UnknownType(name)
                node: Node = object.__new__(kind)
                node._set(**{field: build(item) for field, item in fields.items()})
                return node
            case {"container": name, "children": children}:
                if name not in containers:
                    raise UnknownType(name)
                return containers[name].unflatten([build(child) for child in children])
        raise ValueError(f"{outline!r:.40} is not an outline")

    return build(outline)


def stored_name(path: str) -> str:
    """A class's package and its own name, so that it may move between the package's modules."""
    package, *_, name = path.split(".")
    return f"{package}.{name}"


def _open(value: Tree) -> tuple[str, list[Tree], Any]:
    """A container's name with its keys, its children, and the structure that holds them."""
    keyed, layout = jax.tree.flatten_with_path(value, is_leaf=lambda child: child is not value)
    keys = ", ".join(jax.tree_util.keystr(path, simple=True) for path, _ in keyed)
    return f"{type(value).__name__}({keys})", [child for _, child in keyed], layout


def _containers(value: Tree) -> Iterator[tuple[str, Any]]:
    if value is not None and not jax.tree_util.all_leaves([value]):
        name, children, layout = _open(value)
        yield name, layout
        for child in children:
            yield from _containers(child)


def _subclasses(kind: type) -> Iterator[type]:
    subclasses: list[type] = kind.__subclasses__()
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)


def _name(kind: type) -> str:
    return stored_name(f"{kind.__module__}.{kind.__name__}")


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _static_fields(node: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(node) if field.metadata.get("static"))
    return {name: getattr(node, name) for name in names}


def _is_plain(value: Any) -> bool:
    """Whether a static value comes back from JSON as it was."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
