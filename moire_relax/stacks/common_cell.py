"""The smallest cell that all of a stack's moirés share, within a stated misfit.

Interface i has the rigid shift A_i x, and its lattice vectors are the columns of α_i. A cell with
the sides T, as columns, is common to all interfaces if each has an integer matrix N_i with

    A_i T = α_i N_i

The sides are sought among the lattice vectors t of one moiré, the reference. For every other
interface, A_i t ends near a lattice point, and the vector between the two is its gap.
Closing the gaps of both sides changes A_i. The misfit is the largest spectral norm of a change.
"""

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

#: The longest side that is tried, in periods of the reference's moiré along each axis.
REACH = 100
#: An entry of A, or a misfit, that is smaller than this is rounding.
ROUND_OFF = 1e-12
#: The most cells that a message lists.
_MAX_OFFERS = 8
#: Numbers that differ by less than this fraction are taken as equal, since they come from inverses.
_RELATIVE_ROUNDING = 1e-9
#: An A whose deviator is below this is a pure twist and dilation, with threefold symmetry.
_ISOTROPIC = 1e-14


class CommonCell(NamedTuple):
    """A cell that all the moirés of a stack share.

    Attributes:
        sides: The sides T in Å, as columns.
        counts: The integer matrix N of each interface, of shape (interfaces, 2, 2).
        misfit: The largest spectral norm by which the cell changes an interface's A.
    """

    sides: Floats
    counts: Integers
    misfit: float

    @property
    def cells(self) -> list[int]:
        """This lists how many moiré cells each interface has in the common cell."""
        return list(map(lattice.cell_count, self.counts))

    def matrices(self, bilayers: Sequence[Bilayer]) -> Floats:
        """Return each interface's A as it fits this cell, which is α N T⁻¹."""
        bases = np.array([lattice.lattice_vectors(x.lattice_constant).T for x in bilayers])
        matrices: Floats = bases @ self.counts @ np.linalg.inv(self.sides)
        return matrices


def is_flat(matrix: Floats) -> bool:
    """Return whether an A is zero, so that two layers are aligned and make no moiré."""
    return bool(abs(matrix).max() < ROUND_OFF)


def is_invertible(matrix: Floats) -> bool:
    """Return whether two layers with this A make a moiré that has a unit cell."""
    if is_flat(matrix):
        return False
    return bool(abs(np.linalg.det(matrix)) >= _RELATIVE_ROUNDING * abs(matrix).max() ** 2)


def _nearest_lattice_points(fractions: Floats) -> Floats:
    """Return the lattice points that are nearest to some columns in the basis (a1, a2)."""
    corners = np.floor(fractions) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None]
    first, second = np.moveaxis(fractions - corners, 1, 0)
    best = (first * first + second * second + first * second).argmin(axis=0)
    return corners[best, :, np.arange(fractions.shape[1])].T


class CellSearch:
    """The search for a common cell, on the lattice of the reference's moiré.

    Args:
        matrices: Each interface's A.
        constants: Each interface's lattice constant, in Å.
        reference: The index of an interface whose A is invertible.
    """

    def __init__(self, matrices: Floats, constants: list[float], reference: int) -> None:
        self._matrices = matrices
        self._constants = constants
        bases = np.array([lattice.lattice_vectors(constant).T for constant in constants])
        self._moire = np.linalg.solve(matrices[reference], bases[reference])
        #: From multiples of the reference's L1 and L2 to each interface's shift, in its a1 and a2.
        self._windings = np.linalg.solve(bases, matrices @ self._moire)
        self._windings[reference] = np.eye(2)
        self._windings[[is_flat(matrix) for matrix in matrices]] = 0
        normal = matrices[:, 0, 0] - matrices[:, 1, 1]
        shear = matrices[:, 0, 1] + matrices[:, 1, 0]
        self._threefold = max(abs(normal).max(), abs(shear).max()) < _ISOTROPIC

    def _gaps(self, multiples: Integers) -> tuple[Complexes, Complexes]:
        """Return the vectors t of these multiples, and each distinct interface's gaps.

        Both are in Å, and packed as x + iy.
        """
        distinct = {
            (winding.tobytes(), constant): (winding, constant)
            for winding, constant in zip(self._windings, self._constants, strict=True)
        }
        gaps = []
        for winding, constant in distinct.values():
            fractions = winding @ multiples
            atomic = lattice.lattice_vectors(constant) @ [1, 1j]
            gaps.append(atomic @ (_nearest_lattice_points(fractions) - fractions))
        return [1, 1j] @ self._moire @ multiples, np.array(gaps)

    def _misses(self, multiples: Integers) -> Floats:
        """Return for each t the largest gap over its length, which bounds a misfit below."""
        vectors, gaps = self._gaps(multiples)
        misses: Floats = abs(gaps).max(axis=0) / abs(vectors)
        return misses

    def _misfits(self, firsts: Integers, second: Integers) -> Floats:
        """Return the misfit of each cell that one of some first sides makes with a second."""
        t, t_gaps = self._gaps(firsts)
        u, u_gaps = self._gaps(second[:, None])
        # The change of A takes z to c z + d z̄, and has the norm |c| + |d|. It must take t and u
        # to their gaps, which gives c and d by Cramer's rule.
        c_numerators = t_gaps * u.conj() - u_gaps * t.conj()
        d_numerators = t * u_gaps - u * t_gaps
        determinants = abs(2 * (t * u.conj()).imag)
        misfits: Floats = (abs(c_numerators) + abs(d_numerators)).max(axis=0) / determinants
        return misfits

    @cached_property
    def _candidates(self) -> tuple[Integers, Floats]:
        """This holds one side of each pair ±t as columns, and their relative gaps.

        The shortest come first, and among equally long ones those with the smallest gaps.
        """
        m1, m2 = np.mgrid[: REACH + 1, -REACH : REACH + 1].reshape(2, -1)
        multiples = np.array([m1, m2])[:, (m1 > 0) | (m2 > 0)]
        lengths = np.hypot(*self._moire @ multiples)
        multiples = multiples[:, lengths.argsort()]
        lengths = np.sort(lengths)
        ranks = np.cumsum(np.diff(lengths, prepend=0) > _RELATIVE_ROUNDING * lengths)
        misses = self._misses(multiples)
        order = np.lexsort((-multiples[1], -multiples[0], misses.round(13), ranks))
        return multiples[:, order], misses[order]

    def _pairs(self, allowed: float) -> Iterator[tuple[Integers, Integers]]:
        """Yield some first sides as columns, and one second side, from the shortest cells on.

        No side has a gap, relative to its length, of more than ``allowed``.
        """
        unit = np.eye(2, dtype=np.int64)
        if self._misses(unit).max() <= ROUND_OFF:
            yield unit[:, :1], unit[:, 1]  # the usual case, which spares the list of candidates
        multiples, misses = self._candidates
        kept = multiples[:, misses <= allowed]
        for index, (m1, m2) in enumerate(kept.T):
            if self._threefold:  # the same side, turned by 60°, fits equally well
                yield kept[:, [index]], np.array([-m2, m1 + m2])
                continue
            shorter = kept[:, :index]
            is_across = m1 * shorter[1] != m2 * shorter[0]
            if is_across.any():
                yield shorter[:, is_across], kept[:, index]

    def cell(self, max_misfit: float, by_sides: bool = False) -> CommonCell | None:
        """Return the cell with the shortest sides that changes no A by more than this, or None.

        ``by_sides`` is the rule of 0.2.0, which bounded the change only along the two sides.
        """
        allowed = max(max_misfit, ROUND_OFF)
        for firsts, second in self._pairs(allowed):
            misfits = self._misfits(firsts, second)
            fitting = np.flatnonzero(by_sides | (misfits <= allowed))
            if fitting.size:
                sides = np.column_stack([firsts[:, fitting[0]], second])
                return self._cell_with(sides, float(misfits[fitting[0]]))
        return None

    def _cell_with(self, sides: Integers, misfit: float) -> CommonCell:
        """Return the cell whose sides are these multiples of the reference's L1 and L2."""
        counts = np.array(
            [_nearest_lattice_points(winding @ sides) for winding in self._windings], np.int64
        )
        if lattice.cell_count(sides) == 1:  # the reference's own cell keeps its usual sides
            counts = counts @ lattice.unimodular_inverse(sides)
            sides = np.eye(2, dtype=np.int64)
        return CommonCell(self._moire @ sides, counts, misfit if misfit > ROUND_OFF else 0.0)

    def offers(self, max_misfit: float, area: float = math.inf) -> list[tuple[str, CommonCell]]:
        """Return a few cells under an area in Å² that a larger misfit admits.

        Each comes with the ``max_misfit`` that gives it, as text.
        """
        ranks = np.linalg.matrix_rank(self._windings, tol=_RELATIVE_ROUNDING)
        cells = []
        cell = self.cell(MAX_STRAIN)
        while cell is not None and cell.misfit > max_misfit:
            # A cell that flattens a moiré is another stack, not an approximation to this one.
            keeps_moires = (np.linalg.matrix_rank(cell.counts) >= ranks).all()
            if keeps_moires and abs(np.linalg.det(cell.sides)) < area * (1 - _RELATIVE_ROUNDING):
                cells.append(cell)
            cell = self.cell(cell.misfit * (1 - 1e-6))  # the next one that fits better
        while len(cells) > _MAX_OFFERS:  # drop the cell that improves least on the previous cell
            misfits = np.array([each.misfit for each in cells])
            gains = misfits[:-1] / misfits[1:]
            del cells[int(gains.argmin()) + 1]
        return [(self._misfit_text(each), each) for each in cells]

    def _misfit_text(self, cell: CommonCell) -> str:
        """Return a cell's misfit, rounded up to the fewest digits that give that cell."""
        for digits in range(1, 12):
            step = 10.0 ** (math.floor(math.log10(cell.misfit)) - digits)
            text = f"{math.ceil(cell.misfit / step * (1 + 1e-12)) * step:.{digits}e}"
            again = self.cell(float(text))
            if again is not None and np.array_equal(again.counts, cell.counts):
                break
        return text.replace("e-0", "e-")
