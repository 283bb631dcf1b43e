"""The smallest cell that all of a stack's moirés share, within a stated misfit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import lattice
from ..numerics.arrays import Floats, Integers

REACH = 100  # moiré periods along each side of the reference's cell
ROUND_OFF = 1e-12
_LISTED = 8


class CommonCell(NamedTuple):
    """Sides T as columns, the integer N with A T = α N for each interface, and the sides' miss."""

    sides: Floats
    counts: Integers
    miss: float

    @property
    def cells(self) -> list[int]:
        """The number of moiré cells of each interface."""
        return moire_cells(self.counts)


def moire_cells(counts: Integers) -> list[int]:
    """|det N| for each interface."""
    return [abs(a * d - b * c) for (a, b), (c, d) in counts.tolist()]


def is_flat(matrix: Floats) -> bool:
    """Whether two layers are aligned, and so make no moiré."""
    return bool(abs(matrix).max() < ROUND_OFF)


def is_invertible(matrix: Floats) -> bool:
    """Whether two layers make a moiré with a unit cell."""
    return not is_flat(matrix) and abs(np.linalg.det(matrix)) >= 1e-9 * abs(matrix).max() ** 2


def _nearest(fractions: Floats) -> tuple[Floats, Floats]:
    """The lattice points nearest to columns in the basis (a1, a2), and their distances over a."""
    corners = np.floor(fractions) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None]
    first, second = np.moveaxis(fractions - corners, 1, 0)
    squares = first * first + second * second + first * second
    best, columns = squares.argmin(axis=0), np.arange(fractions.shape[1])
    return corners[best, :, columns].T, np.sqrt(squares[best, columns])


class CellSearch:
    """The cells of interfaces with these A and lattice constants, on the reference's moiré."""

    def __init__(self, matrices: Floats, constants: list[float], reference: int) -> None:
        self._matrices, self._constants = matrices, constants
        bases = np.array([lattice.lattice_vectors(constant).T for constant in constants])
        self._moire = np.linalg.solve(matrices[reference], bases[reference])
        #: From multiples of the reference's L1 and L2 to each interface's shift, in its a1 and a2.
        self._windings = np.linalg.solve(bases, matrices @ self._moire)
        self._windings[reference] = np.eye(2)
        self._windings[[is_flat(matrix) for matrix in matrices]] = 0
        (xx, xy), (yx, yy) = np.moveaxis(matrices, 0, -1)
        self._threefold = max(abs(xx - yy).max(), abs(xy + yx).max()) < 1e-14

    def _misses(self, multiples: Integers) -> Floats:
        distinct = {
            (winding.tobytes(), constant): (winding, constant)
            for winding, constant in zip(self._windings, self._constants, strict=True)
        }
        distances = np.zeros(multiples.shape[1])
        for winding, constant in distinct.values():
            np.maximum(distances, constant * _nearest(winding @ multiples)[1], out=distances)
        misses: Floats = distances / np.hypot(*self._moire @ multiples)
        return misses

    @cached_property
    def _candidates(self) -> tuple[Integers, Floats]:
        """One of each pair ±t as columns, the best first, and their misses."""
        m1, m2 = np.mgrid[: REACH + 1, -REACH : REACH + 1].reshape(2, -1)
        multiples = np.array([m1, m2])[:, (m1 > 0) | (m2 > 0)]
        lengths = np.hypot(*self._moire @ multiples)
        multiples, lengths = multiples[:, lengths.argsort()], np.sort(lengths)
        ranks = np.cumsum(np.diff(lengths, prepend=0) > 1e-9 * lengths)
        misses = self._misses(multiples)
        order = np.lexsort((-multiples[1], -multiples[0], misses.round(13), ranks))
        return multiples[:, order], misses[order]

    def cell(self, max_misfit: float) -> CommonCell | None:
        """The cell whose sides are the shortest that miss by no more than this, if there is one."""
        sides = np.eye(2, dtype=np.int64)
        if (miss := float(self._misses(sides).max())) > ROUND_OFF:
            multiples, misses = self._candidates
            kept = multiples[:, misses <= max(max_misfit, ROUND_OFF)]
            if not kept.size:
                return None
            m1, m2 = kept[:, 0]
            others = (
                [[-m2], [m1 + m2]] if self._threefold else kept[:, m1 * kept[1] != m2 * kept[0]]
            )
            if not np.size(others):
                return None
            sides = np.column_stack([kept[:, 0], np.asarray(others)[:, 0]])
            miss = float(self._misses(sides).max())
        counts = np.array([_nearest(winding @ sides)[0] for winding in self._windings], np.int64)
        if moire_cells(sides[None]) == [1]:
            return CommonCell(self._moire, counts @ lattice.unimodular_inverse(sides), miss)
        return CommonCell(self._moire @ sides, counts, miss)

    def listing(self, max_misfit: float, area: float = math.inf) -> str:
        """The cells that a larger misfit admits, under an area in Å², and what each needs."""
        moires = [not is_flat(matrix) for matrix in self._matrices]
        ranks = np.linalg.matrix_rank(self._windings, tol=1e-9)
        found, allowed = [], math.inf
        while (cell := self.cell(allowed)) and cell.miss > max(max_misfit, ROUND_OFF):
            # A cell that flattens a moiré is another stack, not an approximation to this one.
            whole = (np.linalg.matrix_rank(cell.counts) >= ranks).all()
            if whole and abs(np.linalg.det(cell.sides)) < area * (1 - 1e-9):
                found.append(cell)
            allowed = cell.miss * (1 - 1e-6)
        while len(found) > _LISTED:
            gains = np.divide([x.miss for x in found[:-1]], [x.miss for x in found[1:]])
            del found[int(gains.argmin()) + 1]
        entries = []
        for cell in found:
            cells = dict.fromkeys(np.compress(moires, cell.cells).tolist())
            shown = np.compress(moires, cell.cells).tolist() if sum(moires) <= 4 else cells
            width = math.sqrt(abs(np.linalg.det(cell.sides)) / lattice.cell_area(1.0)) / 10
            entries.append(
                f"max_misfit = {self._enough_for(cell)} gives {' : '.join(map(str, shown))} "
                f"moiré cells, {width:.0f} nm across"
            )
        return "; ".join(entries)

    def _enough_for(self, cell: CommonCell) -> str:
        """The cell's miss, rounded up to the fewest digits that admit no other cell first."""
        for digits in range(1, 12):
            step = 10.0 ** (math.floor(math.log10(cell.miss)) - digits)
            text = f"{math.ceil(cell.miss / step * (1 + 1e-12)) * step:.{digits}e}"
            if (again := self.cell(float(text))) and np.array_equal(again.counts, cell.counts):
                break
        return text.replace("e-0", "e-")
