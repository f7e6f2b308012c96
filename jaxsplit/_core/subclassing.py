"""What `Function` and `Operator` do to a subclass as it is defined."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any


def wrap_methods(cls: type, base: type, wrappers: Mapping[str, Callable[[Any], Any]]) -> None:
    """Wrap each of these methods that `cls` defines, or takes from a class outside the family."""
    for name, wrap in wrappers.items():
        owner = next(c for c in cls.__mro__ if name in vars(c))
        if owner is cls or not issubclass(owner, base):
            method = getattr(cls, name)
            setattr(cls, name, functools.wraps(method, updated=())(wrap(method)))


def require_properties(cls: type, names: Iterable[str]) -> None:
    """Raise if one of these, which are read as attributes, is written as a method."""
    for name in names:
        if inspect.isfunction(vars(cls).get(name)):
            raise TypeError(f"{cls.__name__}.{name} is read as an attribute. Add `@property`.")


def defines(node: Any, base: type, name: str) -> bool:
    """Whether `node` has its own `name`, as opposed to the default of `base`."""
    return getattr(type(node), name) is not getattr(base, name) or name in vars(node)
