"""H between the plane waves of two layers, as polynomials in the row's momentum.

With p = q' - K_ℓ', the 2×2 block of the sublattices between the waves n' and n is

    h0 + hx σx + hy σy - i hz σz,        h = Σ_ab (p_x/Λ)^a (p_y/Λ)^b table[ab, n' - n].

Where the bilayer keeps its twofold axis, all four h are real, and then so is H in the basis
(A + B)/√2, i(B - A)/√2. Where a layer's two sublattices move alike, hz is zero and is left out.
"""

from __future__ import annotations

import math

import numpy as np

from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .valley import LISTED, Valley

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


def powers(degree: int) -> Integers:
    """Rows (a, b) of each monomial up to this degree: 1, x, y, x², ..."""
    return np.array([(total - b, b) for total in range(degree + 1) for b in range(total + 1)])


def monomials(vectors: Floats, exponents: Integers) -> Floats:
    """x^a y^b, with a row for each vector."""
    x, y = (np.vander(column, exponents.max() + 1, increasing=True) for column in vectors.T)
    return x[:, exponents[:, 0]] * y[:, exponents[:, 1]]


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

    def pauli(self, block: Block, p: Floats, differences: Integers) -> Vector:
        """The three or four h, each (rows, columns), from the rows' p and the elements' n' - n."""
        exponents, table = self._tables[block]
        values = monomials(p / self.valley.cutoff, exponents) @ table
        first, second = self.valley.shape
        slots = differences[..., 0] * second + differences[..., 1] + first * second // 2
        slots += first * second * np.arange(len(p))[:, None]
        return np.moveaxis(values.reshape(len(p) * first * second, -1).take(slots, axis=0), -1, 0)

    def unsymmetrised(self, k: Floats, waves: dict[int, Integers], turned: bool) -> Vector:
        """H as its formulas give it, in the sublattices' basis or in the ``turned`` one."""
        blocks: dict[Block, Vector] = {}
        for rows, columns in self._tables:
            p = self.valley.offset(k, rows) + waves[rows] @ self.valley.g
            h = self.pauli((rows, columns), p, waves[rows][:, None] - waves[columns])
            blocks[rows, columns] = np.block(_turned(*h) if turned else _elements(*h))
        blocks |= {(j, i): block.conj().T for (i, j), block in blocks.items() if i != j}
        return np.block([[blocks[rows, columns] for columns in waves] for rows in waves])

    def matrix(self, k: Floats, waves: dict[int, Integers], turned: bool = False) -> Vector:
        """H, without the grid's slight error in each layer's own Hermiticity."""
        matrix = self.unsymmetrised(k, waves, turned)
        matrix += matrix.conj().T
        matrix /= 2
        return matrix

    def midway(self, block: Block, n: Integers) -> Complexes:
        """[row's sublattice, column's, n' - n in (g1, g2)], halfway between the two cones."""
        valley, (rows, columns) = self.valley, block
        apart = n @ valley.geometry.reciprocal_vectors + valley.cones[columns] - valley.cones[rows]
        h = self.pauli(block, apart / 2, (n @ valley.inverse)[:, None])[..., 0]
        return np.array(_elements(*h))

    def harmonics(self) -> dict[str, Vector]:
        """Each n' - n within the cutoff as "n", its "g", and the ``midway`` elements by name."""
        valley = self.valley
        n = valley.harmonics.reshape(-1, 2) @ valley.basis
        g = n @ valley.geometry.reciprocal_vectors
        lengths = np.hypot(*g.T).round(12)
        order = np.lexsort((-n[:, 1], -n[:, 0], lengths))[: (lengths <= valley.cutoff).sum()]
        n, g = n[order], g[order]
        (aa, ab), (ba, bb) = self.midway((1, 0), n)
        elements, unlike = {"T_AA": aa, "T_AB": ab, "T_BA": ba}, {"T_BB": bb}
        for name, layer in LISTED.items():
            h0, hx, hy, hz = PAULI @ self.midway((layer, layer), n).reshape(4, -1)
            elements |= {f"{name}_potential": h0, f"{name}_gauge_x": -hx, f"{name}_gauge_y": -hy}
            unlike[f"{name}_mass"] = -1j * hz
        return {"n": n, "g": g} | elements | unlike
