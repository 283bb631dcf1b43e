"""A digest of a function's code and of the plain values that it names, the same in every run.

It notices an edit that changes only a few points, such as a new threshold, which ``recheck`` may
not sample. It does not look into modules, classes or other objects.

Stores keep these digests. Any change to what ``_plain_value`` returns makes them refuse to resume.
"""

from __future__ import annotations

import dis
import hashlib
import types
from functools import partial
from typing import Any

import numpy as np

#: The digests of 0.2.0 lack this prefix, and cannot be compared with these.
_PREFIX = "code "


def fingerprint(function: Any) -> str:
    """Return a digest that is equal for functions of the same code and plain values."""
    return _PREFIX + hashlib.sha256(repr(_plain_value(function, [])).encode()).hexdigest()


def _global_names(code: types.CodeType) -> list[str]:
    """Return the global names that some code reads, and then those of the code nested in it."""
    instructions = dis.get_instructions(code)
    names = [step.argval for step in instructions if step.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return names


def _plain_value(value: Any, ancestors: list[Any]) -> Any:
    """Return a value as nested lists of text, with None for what is not looked into.

    ``ancestors`` are the values that contain this one, so that a cycle ends.
    """
    if any(value is other for other in ancestors):
        return None
    parts: Any
    match value:
        case bytes():
            return hashlib.sha256(value).hexdigest()
        case str() | int() | float() | complex():
            return repr(value)
        case np.ndarray() | np.generic():
            parts = [value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
        case types.FunctionType():
            parts = _function_parts(value)
        case types.CodeType():
            parts = [value.co_code, value.co_consts, value.co_names]
        case types.MethodType():
            parts = [value.__func__]
        case partial():
            parts = [value.func, value.args, value.keywords]
        case dict():
            parts = value.items()
        case set() | frozenset():
            parts = sorted(value, key=repr)
        case list() | tuple():
            parts = value
        case _:
            return None
    return [_plain_value(part, [*ancestors, value]) for part in parts]


def _function_parts(function: types.FunctionType) -> list[Any]:
    """Return what decides a function's results: its code, defaults, globals and closure.

    A function that it imports from another module counts only by its name.
    """
    scope = function.__globals__
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for name in _global_names(function.__code__):
        value = scope.get(name)
        if isinstance(value, types.FunctionType) and value.__globals__ is not scope:
            parts.append(value.__qualname__)
        else:
            parts.append(value)
    return parts + [cell.cell_contents for cell in function.__closure__ or ()]
