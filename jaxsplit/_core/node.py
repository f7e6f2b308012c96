"""The base of every jaxsplit object: a frozen dataclass that is also a pytree."""

import dataclasses
import inspect
import types
from typing import TYPE_CHECKING, Any, Self, dataclass_transform

import jax


def static(**kwargs: Any) -> Any:
    """Declare a hashable field that is part of the pytree's structure, and so is never traced."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


if TYPE_CHECKING:
    overridable = property
else:

    class overridable:
        """A property that a subclass may replace by a property, a class attribute or a field."""

        def __init__(self, fget: Any) -> None:
            self.fget, self.__doc__ = fget, fget.__doc__

        def __get__(self, node: Any, owner: Any = None) -> Any:
            return self if node is None else self.fget(node)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Subclasses become frozen dataclasses, registered with `jax.tree_util`.

    Constructors convert and check their arguments. JAX rebuilds pytrees around placeholders that
    would fail those checks, so unflattening and `_replace` bypass the constructor.
    """

    # Makes `array * node` defer to the node's own `__rmul__`.
    __array_ufunc__ = None
    # Whether it came from unflattening, with leaves that its constructor may never have seen.
    _is_rebuilt = False

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if isinstance(getattr(cls, name, None), overridable):  # It is no default value.
                setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Node) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip([*fixed, *traced], [*structure, *children], strict=True))
            vars(node)["_is_rebuilt"] = True
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **values: Any) -> None:
        """Assign fields. For constructors only."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """Return a copy with some fields changed."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **values)
        return node

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = ((field.name, getattr(self, field.name)) for field in fields if field.repr)
        parts = (f"{name}={brief(value)}" for name, value in shown if value is not None)
        return f"{type(self).__name__}({', '.join(parts)})"


def is_node(value: Any) -> bool:
    """An `is_leaf` that keeps jaxsplit's objects whole."""
    return isinstance(value, Node)


def within(value: Any, kinds: Any) -> list[Any]:
    """The outermost nodes of these kinds in a pytree."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, kinds))
    return [leaf for leaf in leaves if isinstance(leaf, kinds)]


def brief(value: Any) -> str:
    """Show a value on one line, with arrays reduced to their dtype and shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        inside = ", ".join(map(brief, value))
        if isinstance(value, list):
            return f"[{inside}]"
        return f"({inside},)" if len(value) == 1 else f"({inside})"
    if isinstance(value, type | types.FunctionType):
        return f"the {'class' if isinstance(value, type) else 'function'} {value.__name__}"
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return repr(value)
    if value.shape == () and not isinstance(value, jax.core.Tracer | jax.ShapeDtypeStruct):
        return f"{value.item():.6g}"
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"
