"""What a program can see of the installed jaxsplit, as plain data."""

import argparse
import contextlib
import dataclasses
import enum
import inspect
from unittest import mock

import jaxsplit
from jaxsplit import cli, ct

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (jaxsplit, ct)
    for name in package.__all__
}
OPERATORS = [
    f"__{name}__"
    for name in "call add radd sub rsub neg mul rmul truediv matmul rmatmul getitem iter".split()  # noqa: SIM905
]


def parameters(function):
    """The name, kind and default of each parameter. The default is None if it has none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    """The public attributes of a class's instances, with the parameters of those it can call."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {field.name: None for field in fields if not field.name.startswith("_")}
    for base in reversed(cls.__mro__):
        for name, value in vars(base).items() if base.__module__ != "builtins" else ():
            if name in OPERATORS or not name.startswith("_"):
                # An operator's operands are positional, whatever they are called.
                is_method = inspect.isfunction(value) and name not in OPERATORS
                found[name] = parameters(value)[1:] if is_method else None
    return found


def describe(value):
    """A function's parameters; for a class, also its bases and attributes."""
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, enum.Enum):
        return {"members": {member.name: member.value for member in value}}
    if issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__[1:] if base in _BUILTIN_ERRORS]}
    bases = [base for base in value.__mro__[1:] if base in PUBLIC.values()]
    return {
        "parameters": parameters(value),
        "bases": [base.__name__ for base in bases],
        "attributes": attributes(value),
    }


_BUILTIN_ERRORS = (ValueError, RuntimeWarning)


def parsers():
    """The command's parser, under the name "", and that of each subcommand."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse, contextlib.suppress(SystemExit):
        cli.main([])
    parser = parse.call_args.args[0]
    (commands,) = (action.choices for action in parser._actions if not action.option_strings)
    return {"": parser, **commands}


def flags():
    """How each flag and positional argument is parsed, by subcommand and spelling."""
    return {
        f"{command} {spelling}".strip(): {
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
            "default": None if action.default is None else str(action.default),
        }
        for command, parser in parsers().items()
        for action in parser._actions
        for spelling in action.option_strings or [action.metavar]
    }
