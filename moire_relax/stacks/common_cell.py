"""The smallest cell that all of a stack's moirés share, within a stated misfit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry import lattice
from ..geometry.strain import MAX_STRAIN
from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, Integers

REACH = 100  # moiré periods along each side of the reference's cell
ROUND_OFF = 1e-12
_LISTED = 8


class CommonCell(NamedTuple):
    """Sides T as columns, the integer N with A T = α N for each interface, and the largest
    spectral norm by which that changes an A."""

    sides: Floats
    counts: Integers
    misfit: float

    @property
    def cells(self) -> list[int]:
        """The number of moiré cells of each interface."""
        return list(map(lattice.cell_count, self.counts))

    def matrices(self, bilayers: Sequence[Bilayer]) -> Floats:
        """Each interface's A, as it fits this cell."""
        bases = np.array([lattice.lattice_vectors(x.lattice_constant).T for x in bilayers])
        matrices: Floats = bases @ self.counts @ np.linalg.inv(self.sides)
        return matrices


def is_flat(matrix: Floats) -> bool:
    """Whether two layers are aligned, and so make no moiré."""
    return bool(abs(matrix).max() < ROUND_OFF)


def is_invertible(matrix: Floats) -> bool:
    """Whether two layers make a moiré with a unit cell."""
    return not is_flat(matrix) and abs(np.linalg.det(matrix)) >= 1e-9 * abs(matrix).max() ** 2


def _nearest(fractions: Floats) -> Floats:
    """The lattice points nearest to columns in the basis (a1, a2)."""
    corners = np.floor(fractions) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None]
    first, second = np.moveaxis(fractions - corners, 1, 0)
    best = (first * first + second * second + first * second).argmin(axis=0)
    return corners[best, :, np.arange(fractions.shape[1])].T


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

    def _gaps(self, multiples: Integers) -> tuple[Complexes, Complexes]:
        """Vectors t, and each distinct interface's way from A t to its lattice, all as x + iy."""
        distinct = {
            (winding.tobytes(), constant): (winding, constant)
            for winding, constant in zip(self._windings, self._constants, strict=True)
        }
        gaps = []
        for winding, constant in distinct.values():
            fractions = winding @ multiples
            atomic = lattice.lattice_vectors(constant) @ [1, 1j]
            gaps.append(atomic @ (_nearest(fractions) - fractions))
        return [1, 1j] @ self._moire @ multiples, np.array(gaps)

    def _misses(self, multiples: Integers) -> Floats:
        vectors, gaps = self._gaps(multiples)
        misses: Floats = abs(gaps).max(axis=0) / abs(vectors)
        return misses

    def _misfits(self, firsts: Integers, second: Integers) -> Floats:
        """Of the cells that each of some sides makes with one more."""
        (t, r), (u, s) = self._gaps(firsts), self._gaps(second[:, None])
        # The change of A takes z to c z + d z̄, and has the norm |c| + |d|.
        norms = abs(r * u.conj() - s * t.conj()) + abs(t * s - u * r)
        misfits: Floats = norms.max(axis=0) / abs(2 * (t * u.conj()).imag)
        return misfits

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

    def _pairs(self, allowed: float) -> Iterator[tuple[Integers, Integers]]:
        """Sides that miss by no more than this: each in turn, with the shorter ones across it."""
        if self._misses(unit := np.eye(2, dtype=np.int64)).max() <= ROUND_OFF:
            yield unit[:, :1], unit[:, 1]
        multiples, misses = self._candidates
        kept = multiples[:, misses <= allowed]
        for count, (m1, m2) in enumerate(kept.T):
            if self._threefold:
                yield kept[:, [count]], np.array([-m2, m1 + m2])
            elif (across := m1 * kept[1, :count] != m2 * kept[0, :count]).any():
                yield kept[:, :count][:, across], kept[:, count]

    def cell(self, max_misfit: float, by_sides: bool = False) -> CommonCell | None:
        """The cell with the shortest sides that changes no A by more than this, if there is one.

        ``by_sides`` is the rule of 0.2.0, which bounded the change only along the two sides.
        """
        allowed = max(max_misfit, ROUND_OFF)
        for firsts, second in self._pairs(allowed):
            misfits = self._misfits(firsts, second)
            if (fitting := np.flatnonzero(by_sides | (misfits <= allowed))).size:
                sides, misfit = (
                    np.column_stack([firsts[:, fitting[0]], second]),
                    misfits[fitting[0]],
                )
                counts = np.array([_nearest(x @ sides) for x in self._windings], np.int64)
                if lattice.cell_count(sides) == 1:
                    sides, counts = (
                        np.eye(2, dtype=np.int64),
                        counts @ lattice.unimodular_inverse(sides),
                    )
                return CommonCell(self._moire @ sides, counts, float(misfit * (misfit > ROUND_OFF)))
        return None

    def offers(self, max_misfit: float, area: float = math.inf) -> list[tuple[str, CommonCell]]:
        """A few cells that a larger misfit admits, under an area in Å², and what each needs."""
        ranks = np.linalg.matrix_rank(self._windings, tol=1e-9)
        found, allowed = [], MAX_STRAIN
        while (cell := self.cell(allowed)) and cell.misfit > max_misfit:
            # A cell that flattens a moiré is another stack, not an approximation to this one.
            whole = (np.linalg.matrix_rank(cell.counts) >= ranks).all()
            if whole and abs(np.linalg.det(cell.sides)) < area * (1 - 1e-9):
                found.append(cell)
            allowed = cell.misfit * (1 - 1e-6)
        while len(found) > _LISTED:
            gains = np.divide([x.misfit for x in found[:-1]], [x.misfit for x in found[1:]])
            del found[int(gains.argmin()) + 1]
        return [(self._enough_for(cell), cell) for cell in found]

    def _enough_for(self, cell: CommonCell) -> str:
        """The cell's misfit, rounded up to the fewest digits that admit no other cell first."""
        for digits in range(1, 12):
            step = 10.0 ** (math.floor(math.log10(cell.misfit)) - digits)
            text = f"{math.ceil(cell.misfit / step * (1 + 1e-12)) * step:.{digits}e}"
            if (again := self.cell(float(text))) and np.array_equal(again.counts, cell.counts):
                break
        return text.replace("e-0", "e-")
