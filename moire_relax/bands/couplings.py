"""H between the layers' plane waves, as polynomials in the row's momentum.

With p = q' - K_ℓ', the 2×2 block of the sublattices between the waves n' and n is

    h0 + hx σx + hy σy - i hz σz,        h = Σ_ab (p_x/Λ)^a (p_y/Λ)^b table[ab, n' - n].

Where the layers keep their twofold axis, all four h are real, and then so is H in the basis
(A + B)/√2, i(B - A)/√2. Where a layer's two sublattices move alike, hz is zero and is left out.
With one orbital in each layer, h0 is all there is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import comb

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
_ROWS = 32  # at a time, at least


def powers(degree: int) -> Integers:
    """Rows (a, b) of each monomial up to this degree: 1, x, y, x², ..."""
    return np.array([(total - b, b) for total in range(degree + 1) for b in range(total + 1)])


def monomials(vectors: Floats, exponents: Integers) -> Floats:
    """x^a y^b, with a row for each vector."""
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


def _joined(parts: list[list[Vector]]) -> Vector:
    """``np.block``, which spends longer on its checks than on a small strip."""
    orders, rows, columns = parts[0][0].shape
    strip = np.empty((orders, 2, rows, 2, columns), np.result_type(*parts[0]))
    (strip[:, 0, :, 0], strip[:, 0, :, 1]), (strip[:, 1, :, 0], strip[:, 1, :, 1]) = parts
    return strip.reshape(orders, 2 * rows, 2 * columns)


class _Series:
    """One block's table, with its harmonics laid flat."""

    def __init__(self, table: Vector, unit: float) -> None:
        self._terms, count, first, second = table.shape
        self._exponents, self._unit = powers(math.isqrt(2 * count) - 1), unit
        self._table = np.ascontiguousarray(np.moveaxis(table, 0, -1).reshape(count, -1))
        self._strides, self._middle = np.array([second, 1]), first * second // 2

    @cached_property
    def _single(self) -> Vector:
        return self._table.astype(np.complex64 if np.iscomplexobj(self._table) else np.float32)

    def strips(
        self, p: Floats, rows: Integers, columns: Integers, orders: Integers, single: bool
    ) -> Iterator[tuple[slice, Vector]]:
        """A few rows at a time: the h, as [h, order, row, column], from the rows' p and both n.

        The order (a, b) is the coefficient of δx^a δy^b, for a step δ in p.
        """
        table, terms = self._single if single else self._table, self._terms
        factors = np.array([self._factors(p, order) for order in orders], table.real.dtype)
        starts, ends = rows @ self._strides + self._middle, columns @ self._strides
        step = max(_ROWS, len(p) // 24)
        for start in range(0, len(p), step):  # neighbouring rows need only half of the harmonics
            own = starts[part := slice(start, start + step)]
            low, high = own.min() - ends.max(), own.max() - ends.min() + 1
            values = factors[:, part].reshape(-1, len(table)) @ table[:, terms * low : terms * high]
            places = (own - low + (high - low) * np.arange(len(own)))[:, None] - ends
            h = values.reshape(len(orders), -1, terms).take(places, axis=1)
            yield part, np.moveaxis(h, -1, 0)

    def _factors(self, p: Floats, order: Integers) -> Floats:
        if not order.any():
            return monomials(p / self._unit, self._exponents)
        ways = comb(self._exponents, order).prod(axis=1) / self._unit ** order.sum()
        return ways * monomials(p / self._unit, (self._exponents - order).clip(0))


class Couplings:
    """A model's tables, and the matrices that they give."""

    #: In eV: about how far ``levels`` may be from the matrix's eigenvalues.
    ERROR = 0.0

    def __init__(self, valley: Valley, tables: Tables) -> None:
        self.valley = valley
        self.is_real = all(abs(table.imag).max() < 1e-11 for table in tables.values())
        self._series = {
            block: _Series(table.real if self.is_real else table, valley.cutoff)
            for block, table in tables.items()
        }

    def on(self, valley: Valley, tables: Callable[[Valley], Tables]) -> Couplings:
        """The same model with another cutoff."""
        return Couplings(valley, tables(valley))

    def _strips(
        self, k: Floats, waves: Waves, turned: bool, orders: Integers, single: bool
    ) -> Iterator[tuple[Integers, slice, bool, Vector]]:
        """Rows, columns, whether their adjoint is in H too, and the elements of each order."""
        valley, orbitals = self.valley, self.valley.rules.orbitals
        ends = np.cumsum([0, *map(len, waves.values())]) * orbitals
        spans = dict(zip(waves, map(slice, ends, ends[1:]), strict=True))
        for (i, j), series in self._series.items():
            p = valley.offset(k, i) + waves[i] @ valley.g
            rows = np.arange(spans[i].start, spans[i].stop).reshape(orbitals, -1)
            for part, h in series.strips(p, waves[i], waves[j], orders, single):
                strip = h[0] if len(h) == 1 else _joined(_turned(*h) if turned else _elements(*h))
                yield rows[:, part].ravel(), spans[j], i != j, strip

    def unsymmetrised(
        self, k: Floats, waves: Waves, turned: bool, along: int | None = None, single: bool = False
    ) -> Vector:
        """H as its formulas give it, in the sublattices' basis or in the ``turned`` one."""
        size = sum(map(len, waves.values())) * self.valley.rules.orbitals
        kind = ("fd" if self.is_real and turned else "FD")[not single]
        matrix, order = np.zeros((size, size), kind), powers(1)[[0 if along is None else along + 1]]
        for rows, columns, mirrored, (strip,) in self._strips(k, waves, turned, order, single):
            matrix[rows, columns] = strip
            if mirrored:
                matrix[columns, rows] = strip.conj().T
        return matrix

    def matrix(
        self, k: Floats, waves: Waves, turned: bool = False, along: int | None = None
    ) -> Vector:
        """H, or ∂H/∂k along x or y, without the grid's slight error in each layer's Hermiticity."""
        matrix, start = self.unsymmetrised(k, waves, turned, along), 0
        for own in waves.values():
            stop = start + len(own) * self.valley.rules.orbitals
            block, start = matrix[start:stop, start:stop], stop
            block += block.conj().T
            block /= 2
        return matrix

    def times(self, k: Floats, waves: Waves, orders: Integers, vectors: Vector) -> Vector:
        """Each order of the turned H's series about k, times columns, in single precision."""
        vectors = np.ascontiguousarray(vectors, "f" if self.is_real else "F")
        images = np.zeros((len(orders), *vectors.shape), vectors.dtype)
        for rows, columns, mirrored, strips in self._strips(k, waves, True, orders, True):
            flat = strips.reshape(-1, strips.shape[-1]) @ vectors[columns]
            images[:, rows] += flat.reshape(len(orders), len(rows), -1)
            for image, strip in zip(images, strips, strict=True) if mirrored else ():
                image[columns] += strip.conj().T @ vectors[rows]
        return images

    def levels(self, count: int, k: Floats) -> Floats:
        """So many, nearest neutrality."""
        matrix = self.matrix(k, self.valley.waves(k), turned=True)
        kept = self.valley.rules.nearest(len(matrix), count)
        ends = kept.start, min(kept.stop, len(matrix)) - 1
        return scipy.linalg.eigh(
            matrix.T, eigvals_only=True, subset_by_index=ends, overwrite_a=True
        )

    def spectrum(self, count: int, k: Floats) -> Floats:
        """At least so many levels, and any more that cost little."""
        return np.linalg.eigvalsh(self.matrix(k, self.valley.waves(k), turned=True))

    def near(self, count: int, k: Floats) -> Callable[[Floats], Floats] | None:
        """Quick, rough levels that are exact at k, where this kind of couplings has them."""
        return None

    def midway(self, block: Block, n: Integers) -> Complexes:
        """[row's sublattice, column's, n' - n in (g1, g2)], halfway between the two cones."""
        valley, (rows, columns), zero = self.valley, block, powers(0)
        apart = n @ valley.reciprocal + valley.cones[columns] - valley.cones[rows]
        strips = self._series[block].strips(apart / 2, n @ valley.inverse, zero, zero, False)
        return np.array(_elements(*np.hstack([h[:, 0, :, 0] for _, h in strips])))
