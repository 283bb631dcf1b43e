"""A digest of what a function computes, which stays the same from one run to the next.

It covers the code, and the defaults, closures and globals that the code names. What belongs to an
installed package counts by its name alone.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
import types
from collections.abc import Iterator
from functools import partial
from typing import Any


def fingerprint(function: Any) -> str:
    """Equal for two functions that have the same code and refer to the same values."""
    digest = hashlib.sha256()
    for part in _parts(function, []):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(value: Any, seen: list[Any]) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value).encode()
    elif isinstance(value, types.ModuleType):
        yield value.__name__.encode()
    elif isinstance(value, type | types.FunctionType) and _is_installed(value):
        yield f"{value.__module__}.{value.__qualname__}".encode()
    elif (inner := _contents(value)) is None:
        try:
            yield pickle.dumps(value, protocol=4)
        except Exception:  # each object that cannot be pickled says so in its own way
            yield repr(value).encode()
    elif not any(value is other for other in seen):
        for item in inner:
            yield from _parts(item, [*seen, value])


def _is_installed(value: Any) -> bool:
    top = str(value.__module__).partition(".")[0]
    if top == "__main__":  # a script or a notebook, whatever started it
        return False
    place = getattr(sys.modules.get(top), "__file__", None) or ""
    return top == "moire_relax" or top in sys.stdlib_module_names or "-packages" in place


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _contents(value: Any) -> list[Any] | None:
    """What a value is made of, or None if it is opaque."""
    if isinstance(value, types.FunctionType):
        used = {k: value.__globals__[k] for k in _names(value.__code__) if k in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, type):
        return [(k, v) for k, v in vars(value).items() if isinstance(v, types.FunctionType)]
    if callable(value) and hasattr(value, "__dict__") and not _is_installed(type(value)):
        return [type(value), vars(value)]
    return None
