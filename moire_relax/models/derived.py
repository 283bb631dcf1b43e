"""The members of a model that follow from others.

``shells`` and ``sine_shells`` follow from an ``adhesion`` function. The moduli, the lattice
constant, the mismatch and the bending stiffness follow from ``top`` and ``bottom``. What a class
gives in one of these ways replaces the numbers that it inherits, and may not contradict its own.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .. import checks
from ..errors import InputError
from .adhesion_function import Series, series_of
from .layer import Layer, equivalent_numbers, valid_layer
from .members import DerivedMember, is_declaration, nearest_definition

FROM_FUNCTION = Series._fields
FROM_LAYERS = ("bulk_modulus", "shear_modulus", "lattice_constant", "mismatch", "bending_stiffness")
#: A number that is given beside the layers may differ from theirs by this share, which is rounding.
_ROUNDING = 1e-12

#: The id of each model that this thread is deriving members for, with the source that is read.
_being_read: ContextVar[tuple[tuple[int, str], ...]] = ContextVar("being_read", default=())


@contextmanager
def _reading(model: object, source: str, members: tuple[str, ...]) -> Iterator[None]:
    """Mark a source as being read, and raise InputError if it asks for what follows from it."""
    mark = (id(model), source)
    if mark in _being_read.get():
        raise InputError(
            f"{type(model).__name__} reads one of {', '.join(members)} to make its {source}, from "
            f"which those follow. For an inherited number, write super().{members[0]}."
        )
    token = _being_read.set((*_being_read.get(), mark))
    try:
        yield
    finally:
        _being_read.reset(token)


def is_bilayer_class(cls: type) -> bool:
    """Return whether a class is a Bilayer, which holds all its members as data."""
    return hasattr(cls, "has_energy")


def both_given_error(cls: type, name: str) -> InputError:
    """Return the error for a class that has its own adhesion, and also the coefficients."""
    return InputError(
        f"{cls.__name__} overrides adhesion and also has {name}, which the solvers cannot both "
        "follow. Give either the function, or shells and sine_shells."
    )


def replace_inherited(cls: type, base: type) -> None:
    """Let the function or the layers of a new class replace the numbers that it inherits."""
    function = nearest_definition(cls, "adhesion")
    if function is not None and function.holder is not base:
        if not callable(function.value) and not hasattr(function.value, "__get__"):
            raise InputError(
                f"{cls.__name__}.adhesion = {function.value!r} is no function. Write "
                "def adhesion(self, shift), or give the coefficients as shells."
            )
        if is_bilayer_class(cls):
            raise both_given_error(cls, "the shells of a Bilayer")
        for name in FROM_FUNCTION:
            given = nearest_definition(cls, name)
            if given is not None and given.depth <= function.depth:
                raise both_given_error(cls, name)
        _hide_inherited(cls, FROM_FUNCTION, function.depth)
    top = nearest_definition(cls, "top")
    bottom = nearest_definition(cls, "bottom")
    if top is not None and bottom is not None and not is_bilayer_class(cls):
        _hide_inherited(cls, FROM_LAYERS, max(top.depth, bottom.depth))


def _hide_inherited(cls: type, names: tuple[str, ...], depth: int) -> None:
    """Derive the members that a class inherits from beyond a depth. A slot must stay writable."""
    for name in names:
        given = nearest_definition(cls, name)
        if (
            given is not None
            and given.depth > depth
            and not inspect.ismemberdescriptor(given.value)
        ):
            setattr(cls, name, DerivedMember(name))


def function_series(model: Any, function: Callable[[Any], Any]) -> Series:
    """Return the shells of a model's own adhesion function."""
    cls = type(model)
    for name in FROM_FUNCTION:
        if not is_declaration(inspect.getattr_static(model, name)):
            raise both_given_error(cls, name)
    constant = checks.positive(model.lattice_constant, f"{cls.__name__}.lattice_constant")
    with _reading(model, "adhesion", FROM_FUNCTION):
        return series_of(function, cls, constant)


def given_layers(model: object) -> tuple[Layer, Layer] | None:
    """Return a subclass's ``top`` and ``bottom``, or None if neither is a Layer."""
    cls = type(model)
    if is_bilayer_class(cls):
        return None
    with _reading(model, "top and bottom", FROM_LAYERS):
        top = getattr(model, "top", None)
        bottom = getattr(model, "bottom", None)
    if not isinstance(top, Layer) and not isinstance(bottom, Layer):
        return None
    if top is None or bottom is None:
        raise InputError(f"{cls.__name__} gives only one of top and bottom; give both or none.")
    return valid_layer(top, f"{cls.__name__}.top"), valid_layer(bottom, f"{cls.__name__}.bottom")


def check_beside_layers(model: object, top: Layer, bottom: Layer) -> None:
    """Raise InputError if a model gives a number that contradicts its layers."""
    for name, of_layers in equivalent_numbers(top, bottom).items():
        given = getattr(model, name)
        if given is None or of_layers is None:
            agrees = given is of_layers
        else:
            number = checks.number(given, f"{type(model).__name__}.{name}")
            agrees = math.isclose(number, of_layers, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
        if not agrees:
            raise InputError(
                f"{type(model).__name__} has {name} = {given!r}, but its top and bottom make that "
                f"{of_layers!r}. Give it in the two Layers alone."
            )
