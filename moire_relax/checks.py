"""Turn users' arguments into plain numbers and arrays, or say what is wrong with them.

A check takes a value and the ``name`` by which its user knows it. It returns the value in a plain
form, or raises an InputError that gives the name and the remedy. ``checked`` attaches a check to a
field of an attrs class.
"""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .numerics.arrays import Floats, Integers

_T = TypeVar("_T")
#: In degrees. Beyond this, a float holds the angle within one turn to less than seven decimals.
_MAX_ANGLE = 1e9
#: Below this, sums of products of two mode indices fit in a 64-bit integer.
_MAX_MODE_INDEX = 2**30


def number(value: Any, name: str) -> float:
    """Return a finite float. Text, booleans and complex numbers are refused, not coerced."""
    if type(value) is not float:
        if getattr(value, "shape", None) == () and hasattr(value, "item"):
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{name} = {value!r} is not a real number; give a plain float.")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if not math.isfinite(value):
        raise InputError(f"{name} = {value} is not finite; give a finite number.")
    return float(value)


def positive(value: Any, name: str) -> float:
    """Return a finite float above zero, or raise InputError."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} = {result:g} must be positive; check its sign and its unit.")
    return result


def optional_positive(value: Any, name: str) -> float | None:
    """Return None for None, and otherwise a finite float above zero."""
    return None if value is None else positive(value, name)


def angle(value: Any, name: str) -> float:
    """Return an angle in degrees, unless it has so many turns that its direction is lost."""
    degrees = number(value, name)
    if abs(degrees) > _MAX_ANGLE:
        raise InputError(f"{name} = {degrees:g} is too many turns; give degrees from -360 to 360.")
    return degrees


def whole(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return an integer from ``low`` to ``high``. A float counts if it is whole, such as 4e6."""
    result = number(value, name)
    if not result.is_integer() or result < low or (high is not None and result > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} = {value!r} is out of range; give a whole number {span}.")
    return int(result)


def number_tuple(values: Any, name: str) -> tuple[float, ...]:
    """Return a tuple of finite floats, from any ordered sequence."""
    if not isinstance(values, tuple | list) and getattr(values, "ndim", None) != 1:
        raise InputError(
            f"{name} = {values!r} is not a sequence of numbers; "
            "write a tuple, with a comma even for one value: (0.8e-3,)."
        )
    return tuple(number(value, f"{name}[{i}]") for i, value in enumerate(values))


def text(value: Any, name: str) -> str:
    """Return the value if it is a string, and otherwise raise InputError."""
    if not isinstance(value, str):
        raise InputError(f"{name} = {value!r} is not text; give a string.")
    return value


def boolean(value: Any, name: str) -> bool:
    """Return True or False. Numbers and text are refused, not coerced."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(
            f"{name} = {value!r} is neither true nor false; give True or False, unquoted."
        )
    return bool(value)


def instance(value: Any, name: str, kind: Callable[..., _T], example: str) -> _T:
    """Return the value if it is an instance of the class ``kind``. The error shows ``example``."""
    required_class: Any = kind  # mypy takes no abstract class for a type[_T], hence the Callable
    if not isinstance(value, required_class):
        raise InputError(
            f"{name} = {value!r} is not an instance of {required_class.__name__}; give {example}."
        )
    accepted: _T = value
    return accepted


def real_array(values: ArrayLike, name: str) -> Floats:
    """Return a finite float array of any shape, or raise InputError."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; give a regular array.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} holds {array.dtype.name} values; give real numbers.")
    if not np.isfinite(array).all() or np.ma.is_masked(values):
        raise InputError(f"{name} holds NaN, infinite or masked values; leave those out.")
    return array.astype(float, copy=False)


def pairs(values: ArrayLike, name: str, meaning: str) -> Floats:
    """Return a finite float array of shape (..., 2). ``meaning`` says what the two numbers are."""
    array = real_array(values, name)
    if array.shape[-1:] != (2,):
        raise InputError(f"{name} has shape {array.shape}; give shape (..., 2), with {meaning}.")
    return array


def vectors(values: ArrayLike, name: str) -> Floats:
    """Return Cartesian vectors as a finite float array of shape (..., 2)."""
    items = values if isinstance(values, list | tuple) else [values]
    if name == "points" and items and isinstance(items[0], str):
        raise InputError(
            f"points = {values!r} is text; give real numbers, in Å. For a named stacking, give "
            'result.point("AA"), or "AB", "BA" or "SP".'
        )
    return pairs(
        values, name, "x and y in Å on the last axis, for example np.stack([x, y], axis=-1)"
    )


def integer_pairs(n1: ArrayLike, n2: ArrayLike) -> Integers:
    """Return the mode indices (n1, n2), broadcast together and stacked on a last axis."""
    first = real_array(n1, "n1")
    second = real_array(n2, "n2")
    try:
        modes = np.stack(np.broadcast_arrays(first, second), axis=-1)
    except ValueError:
        raise InputError(
            f"n1 and n2 have shapes {first.shape} and {second.shape}; give equal shapes."
        ) from None
    if (modes != np.rint(modes)).any() or (abs(modes) >= _MAX_MODE_INDEX).any():
        raise InputError(f"(n1, n2) = ({n1!r}, {n2!r}) is no mode; give whole numbers below 2**30.")
    return modes.astype(np.int64)


def suggestion(word: str, options: Iterable[str]) -> str:
    """Return the remedy for an unknown word: the closest option, if any, and the full list."""
    by_case = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), by_case, n=1)
    guess = f"Did you mean {by_case[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(by_case.values())}."


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    """Return the option that the value spells, in any letter case, or raise InputError."""
    options = tuple(options)
    for option in options:
        if isinstance(value, str) and value.casefold() == option.casefold():
            return option
    raise InputError(f"{name} = {value!r} is unknown. {suggestion(str(value), options)}")


def checked(check: Callable[[Any, str], object]) -> dict[str, Any]:
    """Return arguments for ``attrs.field`` that pass a value and the field's name to ``check``."""

    def convert(value: Any, field: Any) -> object:
        return check(value, field.name.lstrip("_"))

    return {"converter": attrs.Converter(convert, takes_field=True), "metadata": {"check": check}}


def by_fields(kind: Any, values: dict[str, Any]) -> None:
    """Run the checks that an attrs class's ``checked`` fields have, without making an instance."""
    for field in attrs.fields(kind):
        if field.name in values and "check" in field.metadata:
            field.metadata["check"](values[field.name], field.name)


def position(index: Any, name: str, count: int) -> int:
    """Return an index from the bottom. A negative one counts from the top, as in a list."""
    return whole(index, name, -count, count - 1) % count
