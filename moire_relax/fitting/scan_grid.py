"""Scans whose rows hold no shifts: a matrix of energies, or a column with separate shifts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..io.table import Table, number_in
from ..numerics.arrays import Floats

GIVE_SHIFTS = (
    "If it holds energies alone, as a column or a matrix, give their shifts with --shifts "
    "START:STOP:COUNT, or shifts=... in Python."
)


class GivenShifts(NamedTuple):
    """Shifts that are given apart from a table: one row for each energy, and their grid's shape."""

    values: Floats
    grid: tuple[int, int] | None = None

    @staticmethod
    def checked(shifts: Any, dimensions: int) -> GivenShifts:
        """Return the shifts, given either one for each energy or as a grid's two axes."""
        if dimensions == 2 and isinstance(shifts, list | tuple) and len(shifts) == 2:
            first, second = (checks.real_array(axis, "shifts") for axis in shifts)
            if first.ndim == second.ndim == 1:
                return _on_grid(first, second)
        values = checks.real_array(shifts, "shifts")
        if values.ndim == 1:
            return _on_grid(values, values) if dimensions == 2 else GivenShifts(values[:, None])
        if values.shape[1:] != (dimensions,):
            raise InputError(
                f"shifts has shape {values.shape}, but the coordinates have {dimensions} "
                "number(s) to a shift. Give one shift for each energy, or a grid's two axes, and "
                "check the kind of coordinates (--coordinates)."
            )
        return GivenShifts(values)

    def for_rows(self, table: Table, columns: int = 1) -> Floats:
        """Return the shifts, or raise InputError unless the table has an energy for each."""
        shape = (len(table.rows), columns)
        count = len(self.values)
        if shape not in ((count, 1), (1, count), self.grid):
            given = "a grid of {} × {}".format(*self.grid) if self.grid else str(count)
            raise InputError(
                f"{table.origin} has {shape[0]} row(s) of {columns} number(s), but the shifts are "
                f"{given}. Give one shift for each energy, and check --coordinates: a matrix "
                "needs two numbers to a shift. Look for decimal commas read as separators; among "
                "other columns, name the energy's with --energy-column."
            )
        return self.values


def _on_grid(first: Floats, second: Floats) -> GivenShifts:
    """Return every pair of values from two axes, with the second running fastest."""
    pairs = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    return GivenShifts(pairs.reshape(-1, 2), (len(first), len(second)))


def bare_matrix(table: Table, shifts: GivenShifts) -> tuple[Floats, Floats]:
    """Return the shifts and the energies of a table that holds nothing but energies."""
    filled = table.filled()
    values = shifts.for_rows(table, len(filled))
    energies = np.column_stack([table.column(index) for index in filled])
    table.check_decimal_marks(filled)
    return values, energies.ravel()


def has_axes(table: Table) -> bool:
    """Return whether the first row and column run in even steps, from a corner with no number."""
    across = [number_in(cell) for cell in table.rows[0].cells if cell]
    across = across[1:] if across[0] is None else across
    down = [number_in(row.cells[0]) for row in table.rows[1:]]
    return len(across) == table.width - 1 and _is_axis(across) and _is_axis(down)


def _is_axis(values: list[float | None]) -> bool:
    """Return whether the values run in even steps, to within the rounding of a few digits.

    A cell with no number is allowed for here, so that reading it names its line.
    """
    steps = np.diff(np.array(values, dtype=float))
    steps = steps[np.isfinite(steps)]
    return len(steps) >= 2 and bool(np.ptp(steps) < 0.2 * abs(steps.mean()))


def matrix_with_axes(table: Table) -> tuple[Floats, Floats, str]:
    """Return the shifts, as (row's, column's), the energies, and the text in the corner."""
    top = table.rows[0].cells
    if number_in(top[0]) is not None:
        top.insert(0, "")  # spaces cannot mark an empty corner
    table.align(None)
    indices = list(range(1, table.width))
    body = np.column_stack([table.column(index) for index in indices])
    del table.rows[0]
    table.check_decimal_marks([0, *indices])
    return _on_grid(table.column(0), body[0]).values, body[1:].ravel(), top[0]
