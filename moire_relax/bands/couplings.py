"""H between the plane waves of two layers, as polynomials in the row's momentum.

With p = q' - K_ℓ', the 2×2 block of the sublattices between the waves n' and n is

    h0 + hx σx + hy σy,        h = Σ_ab (p_x/Λ)^a (p_y/Λ)^b table[ab, n' - n].

Where the bilayer keeps its twofold axis, all three h are real, and then so is H in the basis
(A + B)/√2, i(A - B)/√2.
"""

from __future__ import annotations

import math

import numpy as np

from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .valley import SIDES, Valley

#: The layers of the rows and of the columns. The fourth block is the last one's adjoint.
BLOCKS = (("top", "top"), ("bottom", "bottom"), ("top", "bottom"))
#: Rows h0, hx and hy, from columns AA, AB and BA.
PAULI = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5j, -0.5j]])


def powers(degree: int) -> Integers:
    """Rows (a, b) of each monomial up to this degree: 1, x, y, x², ..."""
    return np.array([(total - b, b) for total in range(degree + 1) for b in range(total + 1)])


def monomials(vectors: Floats, exponents: Integers) -> Floats:
    """x^a y^b, with a row for each vector."""
    x, y = (np.vander(column, exponents.max() + 1, increasing=True) for column in vectors.T)
    return x[:, exponents[:, 0]] * y[:, exponents[:, 1]]


class Couplings:
    """``tables`` has, for each of BLOCKS, an array [h0 or hx or hy, monomial, N1, N2] in eV."""

    def __init__(self, valley: Valley, tables: list[Complexes]) -> None:
        self.valley = valley
        self.is_real = all(abs(table.imag).max() < 1e-11 for table in tables)
        self._tables: dict[tuple[str, str], tuple[Integers, Vector]] = {}
        for block, table in zip(BLOCKS, tables, strict=True):
            count = table.shape[1]
            flat = np.moveaxis(table.real if self.is_real else table, 0, -1).reshape(count, -1)
            self._tables[block] = powers(math.isqrt(2 * count) - 1), np.ascontiguousarray(flat)

    def pauli(self, block: tuple[str, str], p: Floats, differences: Integers) -> Vector:
        """h0, hx and hy, each (rows, columns), from p of each row and n' - n of each element."""
        exponents, table = self._tables[block]
        values = monomials(p / self.valley.cutoff, exponents) @ table
        first, second = self.valley.shape
        slots = differences[..., 0] * second + differences[..., 1] + first * second // 2
        slots += first * second * np.arange(len(p))[:, None]
        return np.moveaxis(values.reshape(-1, 3).take(slots, axis=0), -1, 0)

    def unsymmetrised(self, k: Floats, waves: dict[str, Integers], turned: bool) -> Vector:
        """H as its formulas give it, in the sublattices' basis or in the ``turned`` one."""
        blocks = []
        for rows, columns in BLOCKS:
            p = self.valley.offset(k, rows) + waves[rows] @ self.valley.g
            h0, hx, hy = self.pauli((rows, columns), p, waves[rows][:, None] - waves[columns])
            if turned:
                blocks.append(np.block([[h0 + hx, hy], [hy, h0 - hx]]))
            else:
                blocks.append(np.block([[h0, hx - 1j * hy], [hx + 1j * hy, h0]]))
        top, bottom, between = blocks
        return np.block([[top, between], [between.conj().T, bottom]])

    def matrix(self, k: Floats, waves: dict[str, Integers], turned: bool = False) -> Vector:
        """H, without the grid's slight error in each layer's own Hermiticity."""
        matrix = self.unsymmetrised(k, waves, turned)
        matrix += matrix.conj().T
        matrix /= 2
        return matrix

    def midway(self, block: tuple[str, str], n: Integers) -> Complexes:
        """Rows h0, hx and hy at each n' - n in (g1, g2), halfway between the two cones."""
        valley, (rows, columns) = self.valley, block
        apart = n @ valley.geometry.reciprocal_vectors + valley.cones[columns] - valley.cones[rows]
        return self.pauli(block, apart / 2, (n @ valley.inverse)[:, None])[..., 0] + 0j

    def harmonics(self) -> dict[str, Vector]:
        """Each n' - n within the cutoff as "n", its "g", and the ``midway`` elements by name."""
        valley = self.valley
        n = valley.harmonics.reshape(-1, 2) @ valley.basis
        g = n @ valley.geometry.reciprocal_vectors
        lengths = np.hypot(*g.T).round(12)
        order = np.lexsort((-n[:, 1], -n[:, 0], lengths))[: (lengths <= valley.cutoff).sum()]
        n, g = n[order], g[order]
        h0, hx, hy = self.midway(("top", "bottom"), n)
        elements = {"T_AA": h0, "T_AB": hx - 1j * hy, "T_BA": hx + 1j * hy}
        for layer in SIDES:
            h0, hx, hy = self.midway((layer, layer), n)
            elements |= {f"{layer}_potential": h0, f"{layer}_gauge_x": -hx, f"{layer}_gauge_y": -hy}
        return {"n": n, "g": g} | elements
