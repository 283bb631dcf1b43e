"""Periodic cells of two honeycomb lattices, exact at any twist.

A cell's vectors L are lattice vectors of both layers, N_top a and N_bottom a, with integer N. The
matrix A holds the twist and the heterostrain. In Kang and Vafek's Eulerian coordinates the layers
are (1 ∓ A/2) X = r, so L = ½ (N_top + N_bottom) a and A L = (N_bottom - N_top) a. That is a
rotation only to first order: it also shrinks both layers by cos(θ/2). So L is then scaled until the
layers' geometric mean area is the relaxed one.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..geometry import MAX_TWIST_DEG, Heterostrain, MoireGeometry, lattice, twist_and_strain
from ..geometry.strain import MAX_STRAIN
from ..numerics.arrays import Floats, Integers

_ONE = np.eye(2, dtype=np.int64)
_TURN = np.array([[1, -2], [2, -1]])  # √3 times a quarter turn clockwise, in the basis (a1, a2)
#: The 2 × 2 whole matrices with entries from -3 to 3, which are searched around an ideal one.
_NEIGHBOURS = np.array(list(itertools.product(range(-3, 4), repeat=4))).reshape(-1, 2, 2)
#: A trial cell with less than this share of the moiré's signed area is near the singular A.
_LEAST_AREA = 0.1
#: A trial cell keeps within this share of the limits on twist and strain, to be safely valid.
_LIMIT_MARGIN = 0.99
_ROUND_OFF = 1e-14  # of a strain, or of a twist in radians
_MAX_INDEX = 10**8  # whose square still fits an integer


class CommensurateCell(NamedTuple):
    """Rows of each layer's lattice vectors that span the cell, in the basis (a1, a2)."""

    top: Integers
    bottom: Integers
    lattice_constant: float
    #: (m, n), for a cell without strain.
    indices: tuple[int, int] | None = None
    mismatch: float = 0.0

    @property
    def vectors(self) -> Floats:
        """The cell's two rows, in Å."""
        total = self.top + self.bottom
        area = math.sqrt(determinant(self.top) * determinant(self.bottom))
        scale = math.sqrt(area * (1 - self.mismatch**2 / 4) / abs(determinant(total)))
        return scale * total @ lattice.lattice_vectors(self.lattice_constant)

    @property
    def matrix(self) -> Floats:
        """The 2 × 2 matrix A, before the scaling. Its twist is 2 tan(θ/2)."""
        atomic = lattice.lattice_vectors(1.0)
        mean = (self.top + self.bottom) / 2 @ atomic
        difference = (self.bottom - self.top) @ atomic
        return np.linalg.solve(mean, difference).T.astype(float)

    @property
    def geometry(self) -> MoireGeometry:
        """The continuum problem with this cell's period and stacking. Its twist is 2 sin(θ/2)."""
        moire = np.linalg.solve(self.bottom - self.top, self.vectors)
        twist_deg, strain = twist_and_strain(
            moire.astype(float), self.lattice_constant, self.mismatch
        )
        if self.twist_and_strain()[1] == Heterostrain() and not self.mismatch:
            strain = Heterostrain()
        return MoireGeometry(twist_deg, strain, self.lattice_constant, self.mismatch)

    def twist_and_strain(self) -> tuple[float, Heterostrain]:
        """Return the finite twist in degrees and the heterostrain, inverting ``_exact_matrix``."""
        deformation = _cayley(self.matrix) @ _cayley(-self.mismatch * np.eye(2))
        theta = _without_round_off(lattice.turn_of(deformation))
        if self.indices is not None and not self.mismatch:
            return math.degrees(theta), Heterostrain()
        strain = _inverse_cayley(
            lattice.rotation(-theta / 2) @ deformation @ lattice.rotation(-theta / 2)
        )
        (xx, xy), (yx, yy) = strain.tolist()
        mean = (xx + yy) / 2
        along = _without_round_off((xx - yy) / 2)
        across = _without_round_off((xy + yx) / 2)
        raw = Heterostrain.from_matrix([[mean + along, across], [across, mean - along]])
        heterostrain = Heterostrain(
            _without_round_off(raw.eps1), _without_round_off(raw.eps2), raw.phi_deg
        )
        return math.degrees(theta), heterostrain

    def compact(self) -> CommensurateCell:
        """Return this cell in its shortest right-handed basis."""
        basis = compact_basis(self.vectors)
        return self._replace(top=basis @ self.top, bottom=basis @ self.bottom)


def compact_basis(vectors: Floats) -> Integers:
    """Return the change to the shortest right-handed basis, whose tilt is at most 1/2."""
    basis = lattice.reduced_basis(vectors)
    if np.linalg.det(basis @ vectors) < 0:
        basis = basis[::-1]
    lean = tilt(basis @ vectors)
    if abs(lean) > 0.5 + _ROUND_OFF:  # a near tie, which the reduction keeps
        basis = np.array([[1, 0], [-round(lean), 1]]) @ basis
    return basis


def around(ideal: Floats) -> Integers:
    """Return the integer matrices near a real one, with shape (n, 2, 2)."""
    return np.rint(ideal).astype(np.int64) + _NEIGHBOURS


def tilt(vectors: Floats) -> float:
    """Return how far the second row leans along the first, in lengths of the first."""
    return float(vectors[0] @ vectors[1] / (vectors[0] @ vectors[0]))


def _without_round_off(value: float) -> float:
    """Return a strain or an angle, or exactly 0 if it is mere round-off."""
    return 0.0 if abs(value) < _ROUND_OFF else value


def determinant(matrix: Integers) -> int:
    """Return the determinant of an integer 2 × 2 matrix, exactly at any size."""
    (a, b), (c, d) = matrix.tolist()
    return int(a * d - b * c)


def indexed_cell(indices: Any, sign: int, lattice_constant: float) -> CommensurateCell:
    """Return the cell (m, n), of 4 (m² + mn + n²) atoms and tan(θ/2) = (n - m) / √3 (m + n)."""
    pair = checks.number_tuple(indices, "indices")
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"indices = {indices!r} make no moiré; give two unequal whole numbers.")
    m, n = sorted(checks.whole(index, "each of indices", 1, _MAX_INDEX) for index in pair)
    if math.degrees(2 * math.atan2(n - m, lattice.SQRT3 * (m + n))) > MAX_TWIST_DEG:
        raise InputError(
            f"indices = {indices!r} make a twist beyond the limit of 30°; give closer ones."
        )
    top = (sign * (m + n) * _TURN - (n - m) * _ONE) // 2
    return CommensurateCell(top, top + (n - m) * _ONE, lattice_constant, (m, n))


def nearest_cell(geometry: MoireGeometry) -> CommensurateCell:
    """Return the cell of one moiré period whose A is nearest to the geometry's.

    A geometry without strain gets a cell without strain: one of the family (m, m + 1). With a
    mismatch it gets one without shear, whose strain is biaxial.
    """
    constant = geometry.lattice_constant
    wanted = _exact_matrix(geometry)
    if abs(geometry.lattice_vectors).max() > _MAX_INDEX * constant / 10:
        raise InputError(
            f"This moiré would hold about {4 * geometry.area / lattice.cell_area(constant):.2g} "
            "atoms in a cell too long to build. Give a larger twist, or a strain further from "
            "the singular one."
        )
    strained = bool(geometry.strain.eps1 or geometry.strain.eps2)
    if not (strained or geometry.mismatch):
        # The cell (m, m + 1) has 2 tan(θ/2) = 1 / √3 (m + 1/2), so two of them bracket the twist.
        lower = max(math.floor(1 / (lattice.SQRT3 * abs(wanted[1, 0])) - 0.5), 1)
        sign = 1 if geometry.twist_deg > 0 else -1
        cells = [indexed_cell((m, m + 1), sign, constant) for m in (lower, lower + 1)]
        return min(cells, key=lambda cell: abs(cell.twist_and_strain()[0] - geometry.twist_deg))
    atomic = lattice.lattice_vectors(constant)
    moire = np.linalg.solve(wanted, atomic.T).T.astype(float)
    basis = lattice.reduced_basis(moire)
    # The bottom layer's rows are the top one's plus ``basis``, and the moiré lies midway.
    ideal = basis @ moire @ np.linalg.inv(atomic) - basis / 2
    tops = around(ideal)
    vectors = (tops + basis / 2) @ atomic
    # A cell of the other handedness would lie across the singular A.
    same_side = np.linalg.det(vectors) / np.linalg.det(basis @ moire) > _LEAST_AREA
    matrices = np.linalg.solve(vectors[same_side], basis @ atomic)
    strains = np.linalg.eigvalsh((matrices + matrices.mT) / 2) - geometry.mismatch
    twists = np.degrees(np.arctan((matrices[:, 0, 1] - matrices[:, 1, 0]) / 4)) * 2
    too_strained = abs(strains).max(axis=1) > _LIMIT_MARGIN * MAX_STRAIN
    too_twisted = abs(twists) > _LIMIT_MARGIN * MAX_TWIST_DEG
    # The penalties far exceed the distance between two likely matrices.
    costs = np.linalg.norm(matrices - wanted.T, axis=(1, 2))
    costs[too_strained | too_twisted] += 1
    if not strained:
        has_shear = np.ptp(strains, axis=1) > 1e-12
        costs[has_shear] += 0.5
    top = tops[same_side][costs.argmin()]
    return CommensurateCell(top, top + basis, constant, None, geometry.mismatch)


def indices_near(twist_deg: float, tolerance: float) -> tuple[int, int]:
    """Return the (m, n) of least n - m whose twist is within a relative tolerance of this one."""
    wanted = min(abs(twist_deg), MAX_TWIST_DEG)
    ratio = lattice.SQRT3 * math.tan(math.radians(wanted) / 2)
    step = 0
    while True:
        step += 1
        m = max(round(step * (1 / ratio - 1) / 2), 1)
        twist = math.degrees(2 * math.atan2(step, lattice.SQRT3 * (2 * m + step)))
        if abs(twist - wanted) <= tolerance * wanted and twist <= MAX_TWIST_DEG:
            return m, m + step


def misses(cell: CommensurateCell, geometry: MoireGeometry) -> tuple[float, float]:
    """Return the relative errors of a cell's twist and of its strain, against a geometry's.

    If the requested twist or strain is zero, its error is taken relative to the other of the two
    and the lattice mismatch.
    """
    twist_deg, strain = cell.twist_and_strain()
    theta = abs(math.radians(geometry.twist_deg))
    size = float(np.linalg.norm(geometry.strain.matrix, 2))
    twist_scale = theta if theta else size + abs(geometry.mismatch)
    strain_scale = size if size else theta + abs(geometry.mismatch)
    twist_miss = abs(math.radians(twist_deg - geometry.twist_deg))
    strain_miss = float(np.linalg.norm(strain.matrix - geometry.strain.matrix, 2))
    return twist_miss / twist_scale, strain_miss / strain_scale


def _exact_matrix(geometry: MoireGeometry) -> Floats:
    """Return the A that makes the top layer R(θ/2) V R(θ/2) times the bottom one, for a stretch V.

    V's principal values are (1 + ε/2) / (1 - ε/2), so that ε is a difference over a mean.
    """
    half_turn = lattice.rotation(math.radians(geometry.twist_deg) / 2)
    stretch = _cayley(geometry.strain.matrix) @ _cayley(geometry.mismatch * np.eye(2))
    return _inverse_cayley(half_turn @ stretch @ half_turn)


def _cayley(matrix: Floats) -> Floats:
    """Return (1 - A/2)⁻¹ (1 + A/2), the map from the bottom layer to the top one."""
    return np.linalg.solve(_ONE - matrix / 2, _ONE + matrix / 2).astype(float)


def _inverse_cayley(matrix: Floats) -> Floats:
    """Return A = 2 (F + 1)⁻¹ (F - 1), for the map F from the bottom layer to the top one."""
    return 2 * np.linalg.solve(matrix + _ONE, matrix - _ONE).astype(float)
