"""The rows that a stopped scan never reached, which instruments fill with NaN or with one value."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats
from .base import Image

#: A scanned row has at least this many different values. A mask's rows have two, and those of a
#: plane one, so neither is taken for a stopped scan.
_MIN_LEVELS = 3


def without_unscanned_rows(image: Image) -> Image:
    """Return a scan with NaN and a note for any filled rows at its top or its bottom."""
    values = image.values.copy()
    unscanned = _clear_first_rows(values) + _clear_first_rows(values[::-1])
    if not unscanned:
        return image
    rows = len(values)
    note = f"the scan was stopped after {rows - unscanned} of {rows} rows"
    return image._replace(values=values).noting(note)


def _clear_first_rows(values: Floats) -> int:
    """Set the leading rows that hold one value to NaN in place, and return how many they are."""
    fill = values[0, 0]
    is_fill = np.isnan(values) if np.isnan(fill) else values == fill
    count = int(is_fill.all(axis=1).argmin())
    # The row in which the scan stopped may have only a few values, so the next one counts too.
    if not count or max(len(np.unique(row)) for row in values[count : count + 2]) < _MIN_LEVELS:
        return 0
    values[:count] = np.nan
    from_left = np.logical_and.accumulate(is_fill[count])
    from_right = np.logical_and.accumulate(is_fill[count, ::-1])[::-1]
    values[count, from_left | from_right] = np.nan
    return count
