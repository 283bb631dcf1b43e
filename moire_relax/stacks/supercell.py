"""The integer matrix of a larger cell, and the words that stand for one."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..io.text import plain_numbers
from ..models.layout import Supercell

#: The largest entry of a supercell's matrix.
MAX_MULTIPLE = 1000
#: The most cells that a search takes together: the command line's default, and the limit.
AUTO_CELLS = 6
MAX_CELLS = 24
#: The √3 × √3 cell.
SQRT3 = ((1, -1), (1, 2))


class Trial(NamedTuple):
    """A cell of a search: its full matrix, as ``Stack`` takes it, and the energy in eV/Å²."""

    supercell: Supercell
    energy: float


def valid_supercell(value: Any, name: str) -> Supercell:
    """Return an invertible 2×2 matrix of integers, or raise InputError.

    The value may also be text, such as "2x1", "sqrt3" or "1,-1,1,2".
    """
    if isinstance(value, str):
        example = "such as 2x1, sqrt3, or a matrix row by row, as 1,-1,1,2"
        matrix = _from_text(value)
    else:
        example = "such as [[2, 0], [0, 1]] for 2 × 1, or [[1, -1], [1, 2]] for √3 × √3"
        try:
            matrix = checks.real_array(value, name)
        except InputError:
            matrix = np.empty(0)
    given = f"{name} {value}" if name.startswith("-") else f"{name} = {value!r}"
    if matrix.shape != (2, 2) or (matrix % 1).any() or abs(matrix).max() > MAX_MULTIPLE:
        raise InputError(
            f"{given} is not a 2×2 matrix of whole numbers up to {MAX_MULTIPLE}; give one "
            f"{example}. Its columns are the sides, in units of L1 and L2."
        )
    (a, b), (c, d) = matrix.astype(int).tolist()
    if a * d == b * c:
        raise InputError(f"{given} has no area; give one {example}.")
    return (a, b), (c, d)


def valid_max_cells(value: Any, name: str) -> int:
    """Return how many cells a search may take together, or raise InputError."""
    return checks.whole(value, name, 1, MAX_CELLS)


def supercells(max_cells: int) -> dict[Supercell, set[tuple[Fraction, ...]]]:
    """Return each distinct supercell of 2 to ``max_cells`` cells, by size, with the q it holds.

    Every supercell has exactly one basis in Hermite's normal form ((a, b), (0, d)), with b < a.
    """
    waves_by_cell: dict[Supercell, set[tuple[Fraction, ...]]] = {}
    for cells in range(2, max_cells + 1):
        divisors = [a for a in range(cells, 0, -1) if cells % a == 0]
        for a in divisors:
            for b in range(a):
                matrix = ((a, b), (0, cells // a))
                waves_by_cell[matrix] = _periodic_waves(matrix, cells)
    return waves_by_cell


def _periodic_waves(matrix: Supercell, cells: int) -> set[tuple[Fraction, ...]]:
    """Return one of each pair ±q ≠ 0 that is periodic on a supercell, in fractions of g1 and g2."""
    numerators = np.mgrid[:cells, :cells].reshape(2, -1).T[1:]
    periodic = numerators[~(numerators @ matrix % cells).any(axis=1)]
    opposite = -periodic % cells
    one_of_each_pair = map(min, periodic.tolist(), opposite.tolist())
    return {(Fraction(m, cells), Fraction(n, cells)) for m, n in one_of_each_pair}


def _from_text(text: str) -> Any:
    """Return the matrix that some text stands for, or an empty array if there is none."""
    plain = plain_numbers(text).strip().casefold().replace("×", "x").replace("√", "sqrt")
    if re.fullmatch(r"sqrt\(?3\)?(\s*x\s*sqrt\(?3\)?)?", plain):
        return np.array(SQRT3)
    if sides := re.fullmatch(r"([0-9]{1,9})\s*x\s*([0-9]{1,9})", plain):
        return np.diag([int(sides[1]), int(sides[2])])
    entries = re.sub(r"[\[\]]", "", plain).split(",")
    if len(entries) == 4 and all(re.fullmatch(r"\s*[+-]?[0-9]{1,9}\s*", x) for x in entries):
        return np.reshape([int(x) for x in entries], (2, 2))
    return np.empty(0)


def supercell_text(matrix: ArrayLike) -> str:
    """Return a matrix as the text that ``--supercell`` takes."""
    rows = valid_supercell(matrix, "supercell")
    a, b = rows[0]
    c, d = rows[1]
    if b == c == 0 and min(a, d) > 0:
        return f"{a}x{d}"
    return "sqrt3" if rows == SQRT3 else f"{a},{b},{c},{d}"
