"""Arithmetic for one float or for an array of them, so that each formula is written once.

A float stays a float: numpy would take longer over one number than the whole formula does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from ...numerics.arrays import Floats, Vector

#: A float for one point, or an array with one axis for many.
Real: TypeAlias = Any
#: Likewise a bool, or an array of them.
Truth: TypeAlias = Any
#: A reason to distrust one point, or nothing. For many points, the mask of those that have one.
Objection: TypeAlias = Any


def _either(for_one: Callable[..., Any], for_many: Callable[..., Any]) -> Callable[..., Real]:
    return lambda x, *rest: (for_many if type(x) is ndarray else for_one)(x, *rest)


sqrt = _either(math.sqrt, np.sqrt)
cbrt = _either(math.cbrt, np.cbrt)
cos = _either(math.cos, np.cos)
acos = _either(math.acos, np.arccos)
copysign = _either(math.copysign, np.copysign)
hypot = _either(math.hypot, lambda *parts: np.sqrt(sum(part * part for part in parts)))
everywhere = _either(bool, np.all)


def where(condition: Truth, yes: Real, no: Real) -> Real:
    """One of two values, both of which have been computed."""
    if type(condition) is ndarray:
        return np.where(condition, yes, no)
    return yes if condition else no


def clip(x: Real, low: Real, high: Real) -> Real:
    """The nearest value from ``low`` to ``high``."""
    return where(x < low, low, where(x > high, high, x))


def horner(coefficients: list[float], x: Real) -> Real:
    """A polynomial, from its coefficients by falling power."""
    total = 0.0 * x
    for coefficient in coefficients:
        total *= x
        total += coefficient
    return total


def plain(values: Floats) -> Real:
    """What numpy made of one point as a float again."""
    return values if values.ndim else float(values)


def length(vectors: Vector) -> Real:
    """The norm over the last axis."""
    return plain(np.sqrt(np.vecdot(vectors, vectors).real))


def refuse_unless(allowed: Truth, value: Real, refusal: Callable[[], Exception]) -> Real:
    """The value, where it is allowed. Elsewhere one point raises, and many get NaN."""
    if type(allowed) is ndarray:
        return np.where(allowed, value, np.nan)
    if not allowed:
        raise refusal()
    return value


def object_if(condition: Truth, words: Callable[[], str]) -> Objection:
    """An objection, where the condition holds."""
    if type(condition) is ndarray:
        return condition
    return words() if condition else ""
