"""Measured values and their errors as text, in which no error reads as zero."""

from __future__ import annotations

import math

import numpy as np

#: Values are written to at most this many decimals, and a smaller error as the last of them.
_MOST_DIGITS = 5
LEAST_ERROR = 10.0**-_MOST_DIGITS


def with_error(value: float, error: float | None, unit: str = "", least: int = 0) -> str:
    """Return a value with its error as text. An unknown error is left out.

    Both are rounded to the error's first digit, or to its second if the first is a 1, and have at
    least ``least`` decimals.
    """
    if error is None or not 0 <= error < math.inf:
        return f"{value:z.4g}{unit}"
    error = max(error, LEAST_ERROR)
    digits = min(max(-math.floor(math.log10(error / 1.95)), least), _MOST_DIGITS)
    return f"{value:z.{digits}f}{unit} ± {error:.{digits}f}{unit}"


def error_text(error: float, unit: str) -> str:
    """Return an error or a scatter by itself as text, to two digits."""
    digits = np.format_float_positional(max(error, LEAST_ERROR), 2, fractional=False, trim="-")
    return f"under {digits}{unit}" if error < LEAST_ERROR else f"{digits}{unit}"
