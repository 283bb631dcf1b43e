"""A digest of a function's code and of the plain values that it names, the same in every run.

It notices an edit that changes only a few points, such as a new threshold, which ``recheck`` may
not sample. It does not look into modules, classes or other objects.
"""

from __future__ import annotations

import dis
import hashlib
import types
from functools import partial
from typing import Any

import numpy as np

#: The digests of 0.2.0 lack it, and cannot be compared with these.
_PREFIX = "code "


def fingerprint(function: Any) -> str:
    """Equal for two functions that have the same code and name the same plain values."""
    return _PREFIX + hashlib.sha256(repr(_plain(function, [])).encode()).hexdigest()


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return [*own, *(name for names in inner for name in names)]


def _plain(value: Any, within: list[Any]) -> Any:
    """Nested lists of numbers and text. An imported function counts by its name."""
    if any(value is other for other in within):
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
            scope, code = value.__globals__, value.__code__
            parts = [code, value.__defaults__, value.__kwdefaults__]
            for item in map(scope.get, _names(code)):
                foreign = isinstance(item, types.FunctionType) and item.__globals__ is not scope
                parts.append(getattr(item, "__qualname__", None) if foreign else item)
            parts += [cell.cell_contents for cell in value.__closure__ or ()]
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
    return [_plain(part, [*within, value]) for part in parts]
