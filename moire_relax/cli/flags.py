"""Turn the arguments that click gives a command into one frozen, typed value.

A class of flags is an attrs class whose fields are named as click's parameters are::

    @attrs.frozen(kw_only=True)
    class ExampleFlags:
        count: int
        energy: float = attrs.field(metadata=converted_by(mev_to_ev))
        bending: BendingFlags = attrs.field(metadata=group(BendingFlags))

A field has a default only if some command that uses the class does not offer its flag.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs

from .rules import Needs

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
_Flags = TypeVar("_Flags", bound=attrs.AttrsInstance)

_GROUP = "moire_relax.group"
_CONVERSION = "moire_relax.conversion"


def group(kind: type[attrs.AttrsInstance]) -> dict[str, Any]:
    """Return the metadata of a field that holds another class of flags."""
    return {_GROUP: kind}


def converted_by(conversion: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the metadata of a field whose flag is converted, as from meV to eV.

    Unlike a converter of attrs, the conversion does not run again when the value is copied.
    """
    return {_CONVERSION: conversion}


def names_of(kind: type[attrs.AttrsInstance]) -> tuple[str, ...]:
    """Return the names of the parameters that a class of flags holds, with those of its groups."""
    names: list[str] = []
    for field in attrs.fields(kind):
        if _GROUP in field.metadata:
            names.extend(names_of(field.metadata[_GROUP]))
        else:
            names.append(field.name)
    return tuple(names)


def parse(kind: type[_Flags], arguments: Mapping[str, Any]) -> _Flags:
    """Return a value of this class of flags, filled from click's arguments."""
    values = {}
    for field in attrs.fields(kind):
        if _GROUP in field.metadata:
            values[field.name] = parse(field.metadata[_GROUP], arguments)
        elif _CONVERSION in field.metadata:
            values[field.name] = field.metadata[_CONVERSION](arguments[field.name])
        elif field.name in arguments:
            values[field.name] = arguments[field.name]
    return kind(**values)


def left_over(kind: type[attrs.AttrsInstance], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of click's arguments that this class of flags does not hold."""
    held = names_of(kind)
    return {name: value for name, value in arguments.items() if name not in held}


def parsed_into(kind: type[attrs.AttrsInstance], rules: Sequence[Needs] = ()) -> Decorator:
    """Return a decorator that checks the rules, and gives a command its flags as ``flags``.

    It stands directly above the function. Arguments that the class does not hold are passed on, so
    an option without a field fails at once, and is never silently ignored.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**arguments: Any) -> Any:
            for rule in rules:
                rule.check()
            return command(flags=parse(kind, arguments), **left_over(kind, arguments))

        return with_flags

    return decorate
