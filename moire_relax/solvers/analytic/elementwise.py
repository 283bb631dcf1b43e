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
#: A bool for one point, or an array of them for many.
Truth: TypeAlias = Any
#: A reason to distrust one point, or nothing. For many points, the mask of those that have one.
Objection: TypeAlias = Any


def _float_or_array(
    for_one: Callable[..., Any], for_many: Callable[..., Any]
) -> Callable[..., Real]:
    """Return a function that calls ``for_many`` on an array, and ``for_one`` on a float."""
    return lambda x, *rest: (for_many if type(x) is ndarray else for_one)(x, *rest)


sqrt = _float_or_array(math.sqrt, np.sqrt)
cbrt = _float_or_array(math.cbrt, np.cbrt)
cos = _float_or_array(math.cos, np.cos)
acos = _float_or_array(math.acos, np.arccos)
copysign = _float_or_array(math.copysign, np.copysign)
hypot = _float_or_array(math.hypot, lambda *parts: np.sqrt(sum(part * part for part in parts)))
everywhere = _float_or_array(bool, np.all)


def where(condition: Truth, yes: Real, no: Real) -> Real:
    """Return ``yes`` where the condition holds, and ``no`` elsewhere. Both are computed."""
    if type(condition) is ndarray:
        return np.where(condition, yes, no)
    return yes if condition else no


def clip(x: Real, low: Real, high: Real) -> Real:
    """Return the value between ``low`` and ``high`` that is nearest to x."""
    return where(x < low, low, where(x > high, high, x))


def horner(coefficients: list[float], x: Real) -> Real:
    """Evaluate a polynomial at x, from its coefficients by falling power."""
    total = 0.0 * x
    for coefficient in coefficients:
        total *= x
        total += coefficient
    return total


def plain(values: Floats) -> Real:
    """Return an array without axes as a float, and any other array as it is."""
    return values if values.ndim else float(values)


def length(vectors: Vector) -> Real:
    """Return the Euclidean norm over the last axis."""
    return plain(np.sqrt(np.vecdot(vectors, vectors).real))


def refuse_unless(allowed: Truth, value: Real, refusal: Callable[[], Exception]) -> Real:
    """Return the value where it is allowed. Elsewhere one point raises, and many get NaN."""
    if type(allowed) is ndarray:
        return np.where(allowed, value, np.nan)
    if not allowed:
        raise refusal()
    return value


def object_if(condition: Truth, words: Callable[[], str]) -> Objection:
    """Return the objection where the condition holds: words for one point, a mask for many."""
    if type(condition) is ndarray:
        return condition
    return words() if condition else ""
