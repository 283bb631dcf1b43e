"""H between the layers' plane waves, as polynomials in the row's momentum.

With p = q' - K_ℓ', the 2×2 block of the sublattices between the waves n' and n is

    h0 + hx σx + hy σy - i hz σz,        h = Σ_ab (p_x/Λ)^a (p_y/Λ)^b table[ab, n' - n].

Where the layers keep their twofold axis, all four h are real, and then so is H in the basis
(A + B)/√2, i(B - A)/√2. Where a layer's two sublattices move alike, hz is zero and is left out.
With one orbital in each layer, h0 is all there is.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .valley import Valley, Waves

#: The layers of the rows and of the columns. The rows' is never the lower: that is the adjoint.
Block = tuple[int, int]
#: For each block, an array [h0 or hx or hy or hz, monomial, N1, N2] in eV.
Tables = dict[Block, Complexes]
#: The sublattices of the row and of the column: AA, AB, BA and BB.
PAIRS = ((0, 0), (0, 1), (1, 0), (1, 1))
#: Rows h0, hx, hy and hz, from a column for each of PAIRS.
PAULI = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1j, 0, 0, -1j]]) / 2
#: The first three, from AA, AB and BA, where BB equals AA.
PAULI_ALIKE = np.array([[2, 0, 0], [0, 1, 1], [0, 1j, -1j]]) / 2
_ROWS = 32  # at a time


def powers(degree: int) -> Integers:
    """Rows (a, b) of each monomial up to this degree: 1, x, y, x², ..."""
    return np.array([(total - b, b) for total in range(degree + 1) for b in range(total + 1)])


def monomials(vectors: Floats, exponents: Integers, along: int | None = None) -> Floats:
    """x^a y^b, or its derivative along an axis, with a row for each vector."""
    if along is not None:
        lower = (exponents - np.eye(2, dtype=np.int64)[along]).clip(0)
        return exponents[:, along] * monomials(vectors, lower)
    x, y = (np.vander(column, exponents.max() + 1, increasing=True) for column in vectors.T)
    return x[:, exponents[:, 0]] * y[:, exponents[:, 1]]


def on_site(valley: Valley, table: Complexes, potential: float, mass: float = 0) -> Complexes:
    """A layer's own table, with potential + mass on A and potential - mass on B."""
    if mass and len(table) < 4:
        table = np.concatenate([table, np.zeros_like(table[:1])])
    table[(0, 0, *valley.half)] += potential
    if mass:
        table[(3, 0, *valley.half)] += 1j * mass
    return table


def _elements(h0: Vector, hx: Vector, hy: Vector, hz: Vector | float = 0) -> list[list[Vector]]:
    return [[h0 - 1j * hz, hx - 1j * hy], [hx + 1j * hy, h0 + 1j * hz]]


def _turned(h0: Vector, hx: Vector, hy: Vector, hz: Vector | None = None) -> list[list[Vector]]:
    return [[h0 + hx, hy if hz is None else hy - hz], [hy if hz is None else hy + hz, h0 - hx]]


class Couplings:
    """A model's tables, and the matrices that they give."""

    def __init__(self, valley: Valley, tables: Tables) -> None:
        self.valley = valley
        self.is_real = all(abs(table.imag).max() < 1e-11 for table in tables.values())
        self._tables: dict[Block, tuple[Integers, Vector]] = {}
        for block, table in tables.items():
            count = table.shape[1]
            flat = np.moveaxis(table.real if self.is_real else table, 0, -1).reshape(count, -1)
            self._tables[block] = powers(math.isqrt(2 * count) - 1), np.ascontiguousarray(flat)

    def pauli(
        self, block: Block, p: Floats, differences: Integers, along: int | None = None
    ) -> Vector:
        """The h, each (rows, columns), from the rows' p and the elements' n' - n."""
        (exponents, table), cutoff = self._tables[block], self.valley.cutoff
        factors = monomials(p / cutoff, exponents, along) / (1 if along is None else cutoff)
        first, second = self.valley.shape
        slots = differences[..., 0] * second + differences[..., 1] + first * second // 2
        terms, parts = table.shape[1] // (first * second), []
        for start in range(0, len(p), _ROWS):  # neighbouring rows need only half of the harmonics
            own = slots[start : start + _ROWS]
            low, high = own.min(), own.max() + 1
            values = factors[start : start + _ROWS] @ table[:, terms * low : terms * high]
            places = own - low + (high - low) * np.arange(len(own))[:, None]
            parts.append(values.reshape(-1, terms).take(places, axis=0))
        return np.moveaxis(np.concatenate(parts), -1, 0)

    def unsymmetrised(
        self, k: Floats, waves: Waves, turned: bool, along: int | None = None
    ) -> Vector:
        """H as its formulas give it, in the sublattices' basis or in the ``turned`` one."""
        valley = self.valley
        ends = np.cumsum([0, *map(len, waves.values())]) * valley.rules.orbitals
        rows = dict(zip(waves, map(slice, ends, ends[1:]), strict=True))
        matrix = np.zeros((ends[-1], ends[-1]), float if self.is_real and turned else complex)
        for i, j in self._tables:
            p = valley.offset(k, i) + waves[i] @ valley.g
            h = self.pauli((i, j), p, waves[i][:, None] - waves[j], along)
            block = h[0] if len(h) == 1 else np.block(_turned(*h) if turned else _elements(*h))
            matrix[rows[j], rows[i]], matrix[rows[i], rows[j]] = block.conj().T, block
        return matrix

    def matrix(
        self, k: Floats, waves: Waves, turned: bool = False, along: int | None = None
    ) -> Vector:
        """H, or ∂H/∂k along x or y, without the grid's slight error in each layer's Hermiticity."""
        matrix = self.unsymmetrised(k, waves, turned, along)
        matrix += matrix.conj().T
        matrix /= 2
        return matrix

    def levels(self, count: int, k: Floats) -> Floats:
        """So many, nearest neutrality."""
        matrix = self.matrix(k, self.valley.waves(k), turned=True)
        kept = self.valley.rules.nearest(len(matrix), count)
        ends = kept.start, min(kept.stop, len(matrix)) - 1
        return scipy.linalg.eigh(
            matrix.T, eigvals_only=True, subset_by_index=ends, overwrite_a=True
        )

    def midway(self, block: Block, n: Integers) -> Complexes:
        """[row's sublattice, column's, n' - n in (g1, g2)], halfway between the two cones."""
        valley, (rows, columns) = self.valley, block
        apart = n @ valley.reciprocal + valley.cones[columns] - valley.cones[rows]
        h = self.pauli(block, apart / 2, (n @ valley.inverse)[:, None])[..., 0]
        return np.array(_elements(*h))
