"""A scan in NumPy's .npy file, as the text of the table that it stands for."""

from __future__ import annotations

import io
import os
import tokenize

import numpy as np

from ..errors import InputError
from ..io.text import read_bytes
from ..io.writing import FilePath, opened

_MAGIC = b"\x93NUMPY"


def is_array_file(path: FilePath) -> bool:
    """Return whether a file starts as a .npy file does. A pipe is left unread."""
    if not os.path.isfile(path):
        return False
    with opened(path) as file:
        return bool(file.read(len(_MAGIC)) == _MAGIC)


def array_as_text(path: FilePath, max_bytes: int) -> str:
    """Return a line for each row of a .npy file's array, with every digit of its numbers."""
    content = read_bytes(path, max_bytes)
    remedy = "Save one column or one matrix of real numbers, with numpy.save."
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, tokenize.TokenError):
        raise InputError(f"{path} is damaged, or holds Python objects. {remedy}") from None
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. {remedy}")
    rows = array.reshape(len(array), -1).astype(float)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(
            f"{path} has {rows[row, column]} in row {row + 1}, column {column + 1}. Compute that "
            "point, or save a row of shift and energy for each of the others."
        )
    return "".join(" ".join(f"{value:.17e}" for value in row) + "\n" for row in rows)
