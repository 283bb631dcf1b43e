"""H between the layers' plane waves, as polynomials in the row's momentum.

A prime marks the row, and Λ is the cutoff. With p = q' - K_ℓ', the momentum of the row's wave from
its layer's cone, the 2×2 block of the sublattices between the waves n' and n is

    h0 + hx σx + hy σy - i hz σz,        h = Σ_ab (p_x/Λ)^a (p_y/Λ)^b table[ab, n' - n].

Where the layers keep their twofold axis, all four h are real, and then so is H in the basis
(A + B)/√2, i(B - A)/√2. Where a layer's two sublattices move alike, hz is zero and is left out.
With one orbital in each layer, h0 is all there is.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import binom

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
#: The fewest rows of H that are built at a time. Smaller strips would cost more calls than sums.
_MIN_STRIP_ROWS = 32
#: In eV. Tables whose imaginary parts are smaller than this are real but for round-off.
_ROUND_OFF = 1e-11


class _Strip(NamedTuple):
    """A few rows of one block of H."""

    rows: Integers
    columns: slice
    #: Whether the block joins two layers, so that its adjoint is in H too.
    mirrored: bool
    #: The elements in eV, as [order, row, column].
    elements: Vector


class SeriesBlock(NamedTuple):
    """The series of H between two layers. If they differ, its adjoint is in H too."""

    rows: slice
    columns: slice
    #: The elements in eV and Å, as [order, row, column].
    elements: Vector


class Sketch(NamedTuple):
    """Quick, rough levels over the whole zone, which can stand in for the exact ones on a mesh."""

    #: The levels in eV and dE/dk in eV Å, as (count,) and (count, 2), at any k.
    at: Callable[[Floats], tuple[Floats, Floats]]
    #: In eV: about how far those levels may be from the matrix's eigenvalues.
    error: float


def powers(degree: int) -> Integers:
    """Return the exponents (a, b) of each monomial x^a y^b up to this degree: 1, x, y, x², ..."""
    exponents = []
    for total in range(degree + 1):
        for b in range(total + 1):
            exponents.append((total - b, b))
    return np.array(exponents)


def monomials(vectors: Floats, exponents: Integers) -> Floats:
    """Return x^a y^b, with a row for each vector (x, y) and a column for each (a, b)."""
    x, y = (np.vander(column, exponents.max() + 1, increasing=True) for column in vectors.T)
    return x[:, exponents[:, 0]] * y[:, exponents[:, 1]]


def monomial_slopes(vector: Floats, exponents: Integers) -> Floats:
    """Return the derivatives of each x^a y^b at one vector, with a row for x and one for y."""
    lowered = [monomials(vector[None], (exponents - unit).clip(0))[0] for unit in powers(1)[1:]]
    return exponents.T * np.array(lowered)


def on_site(valley: Valley, table: Complexes, potential: float, mass: float = 0) -> Complexes:
    """Return a layer's own table with potential + mass added on A, and potential - mass on B.

    The table is changed in place, unless it has to grow by a row for hz.
    """
    if mass and len(table) < 4:
        table = np.concatenate([table, np.zeros_like(table[:1])])
    table[(0, 0, *valley.max_n)] += potential
    if mass:
        table[(3, 0, *valley.max_n)] += 1j * mass
    return table


def add_periodic(tables: Tables, block: Block, harmonics: Complexes) -> None:
    """Add to one block of the tables a periodic matrix that does not depend on the momentum.

    ``harmonics`` is [row's orbital, column's orbital, N1, N2] in eV, with n = 0 in the middle. For
    values on a valley's grid, that is their ``harmonics_of``. The block is made if it is missing,
    and gets a row for hz only if the matrix needs one.
    """
    elements = harmonics.reshape(-1, *harmonics.shape[2:])
    if len(elements) == 1:
        components = elements
    elif np.array_equal(elements[0], elements[3]):
        components = np.tensordot(PAULI_ALIKE, elements[:3], 1)
    else:
        components = np.tensordot(PAULI, elements, 1)
    known = tables.get(block, np.zeros_like(components[:, None]))
    table = np.zeros((max(len(known), len(components)), *known.shape[1:]), complex)
    table[: len(known)] = known
    table[: len(components), 0] += components
    tables[block] = table


def _elements(h0: Vector, hx: Vector, hy: Vector, hz: Vector | float = 0) -> list[list[Vector]]:
    """Return the 2×2 block in the basis of the sublattices A and B."""
    return [[h0 - 1j * hz, hx - 1j * hy], [hx + 1j * hy, h0 + 1j * hz]]


def _turned(h0: Vector, hx: Vector, hy: Vector, hz: Vector | None = None) -> list[list[Vector]]:
    """Return the 2×2 block in the turned basis (A + B)/√2, i(B - A)/√2."""
    if hz is None:
        return [[h0 + hx, hy], [hy, h0 - hx]]
    return [[h0 + hx, hy - hz], [hy + hz, h0 - hx]]


def _joined(parts: list[list[Vector]]) -> Vector:
    """Join a 2×2 block of arrays, faster than ``np.block`` does for a small strip."""
    orders, rows, columns = parts[0][0].shape
    strip = np.empty((orders, 2, rows, 2, columns), np.result_type(*parts[0]))
    strip[:, 0, :, 0] = parts[0][0]
    strip[:, 0, :, 1] = parts[0][1]
    strip[:, 1, :, 0] = parts[1][0]
    strip[:, 1, :, 1] = parts[1][1]
    return strip.reshape(orders, 2 * rows, 2 * columns)


class _Series:
    """One block's table, with its harmonics laid flat so that n' - n is a single index."""

    def __init__(self, table: Vector, cutoff: float) -> None:
        self._components, monomial_count, n1, n2 = table.shape
        self._shape = n1, n2
        degree = math.isqrt(2 * monomial_count) - 1
        self._exponents = powers(degree)
        self._cutoff = cutoff
        #: The table as [monomial, harmonic and component].
        self._table = np.ascontiguousarray(np.moveaxis(table, 0, -1).reshape(monomial_count, -1))
        #: The harmonic n has the flat index ``n @ strides + middle``.
        self._strides = np.array([n2, 1])
        self._middle = n1 * n2 // 2

    @property
    def table(self) -> Vector:
        """The table as it was given, [component, monomial, N1, N2] in eV."""
        return np.moveaxis(self._table.reshape(-1, *self._shape, self._components), -1, 0)

    def widened(self, shape: tuple[int, int]) -> _Series:
        """Return the series on a grid of at least this shape, where the new harmonics are zero."""
        more_1, more_2 = (np.subtract(shape, self._shape) // 2).clip(0)
        margins = [(0, 0), (0, 0), (more_1, more_1), (more_2, more_2)]
        return _Series(np.pad(self.table, margins), self._cutoff)

    @cached_property
    def _single_table(self) -> Vector:
        """The flattened table in single precision."""
        return self._table.astype(np.complex64 if np.iscomplexobj(self._table) else np.float32)

    def strips(
        self, p: Floats, rows: Integers, columns: Integers, orders: Integers, single: bool
    ) -> Iterator[tuple[slice, Vector]]:
        """Yield a few rows at a time: their slice, and the h as [component, order, row, column].

        Args:
            p: The momentum of each row, from its cone, in 1/Å.
            rows: The n' of each row.
            columns: The n of each column.
            orders: Rows (a, b), each of which asks for the coefficient of δx^a δy^b in a step δ
                of p. The order (0, 0) is h itself.
            single: Whether to work in single precision.
        """
        table = self._single_table if single else self._table
        components = self._components
        factors = self._factors(p, orders).astype(table.real.dtype)
        row_keys = rows @ self._strides + self._middle
        column_keys = columns @ self._strides
        height = max(_MIN_STRIP_ROWS, len(p) // 24)
        for start in range(0, len(p), height):
            part = slice(start, start + height)
            keys = row_keys[part]
            # Neighbouring rows need only half of the harmonics: those from low to high.
            low = keys.min() - column_keys.max()
            high = keys.max() - column_keys.min() + 1
            needed = table[:, components * low : components * high]
            # The factors are real, so one real product gives both parts of complex values.
            real_values = factors[:, part].reshape(-1, len(table)) @ needed.view(factors.dtype)
            values = real_values.view(table.dtype)
            # Each row has its own value of every harmonic, and each column picks its n' - n.
            row_starts = keys - low + (high - low) * np.arange(len(keys))
            picks = row_starts[:, None] - column_keys
            h = values.reshape(len(orders), -1, components).take(picks, axis=1)
            yield part, np.moveaxis(h, -1, 0)

    def _factors(self, p: Floats, orders: Integers) -> Floats:
        """Return each order of δ in the monomials of (p + δ)/Λ, as [order, row, monomial]."""
        factors = []
        for axis, exponents in enumerate(self._exponents.T):
            order = np.arange(orders.max() + 1)[:, None]
            whole_powers = np.vander(
                p[:, axis] / self._cutoff, exponents.max() + 1, increasing=True
            )
            binomials = binom(exponents, order) / self._cutoff**order
            along_axis = binomials * whole_powers[:, (exponents - order).clip(0)]
            factors.append(along_axis[:, orders[:, axis]])
        along_x, along_y = factors
        return (along_x * along_y).swapaxes(0, 1)


class Couplings:
    """A model's tables, from which H, its derivatives and its levels follow at any k.

    Every k is in fractions of (g1, g2). Where a method takes ``waves``, these are the basis, which
    is usually ``valley.waves(k)``. ``turned`` asks for the basis in which H may be real.
    """

    #: In eV: about how far ``levels`` may be from the matrix's eigenvalues.
    ERROR = 0.0

    def __init__(self, valley: Valley, tables: Tables) -> None:
        self.valley = valley
        self.is_real = all(abs(table.imag).max() < _ROUND_OFF for table in tables.values())
        self._series = {
            block: _Series(table.real if self.is_real else table, valley.cutoff)
            for block, table in tables.items()
        }

    @property
    def tables(self) -> Tables:
        """The tables, to be read only. Their grid may be wider than the valley's."""
        return {block: series.table for block, series in self._series.items()}

    def on(self, valley: Valley) -> Couplings:
        """Return the same tables' couplings on a valley whose cutoff is up to ḡ larger.

        The harmonics that the tables lack would only join one side of the rim to the other.
        """
        other = copy.copy(self)
        other.valley = valley
        other._series = {block: each.widened(valley.shape) for block, each in self._series.items()}
        return other

    def _strips(
        self, k: Floats, waves: Waves, turned: bool, orders: Integers, single: bool
    ) -> Iterator[_Strip]:
        """Yield these orders of H's series about k, a few rows of one block at a time."""
        for block in self._series:
            yield from self._block_strips(block, k, waves, turned, orders, single)

    def _block_strips(
        self, block: Block, k: Floats, waves: Waves, turned: bool, orders: Integers, single: bool
    ) -> Iterator[_Strip]:
        """Yield these orders of one block's series about k, a few rows at a time."""
        valley = self.valley
        row_layer, column_layer = block
        spans = self._spans(waves)
        p = valley.offset(k, row_layer) + waves[row_layer] @ valley.g
        span = spans[row_layer]
        rows = np.arange(span.start, span.stop).reshape(valley.rules.orbitals, -1)
        mirrored = row_layer != column_layer
        series = self._series[block]
        for part, h in series.strips(p, waves[row_layer], waves[column_layer], orders, single):
            if len(h) == 1:
                elements = h[0]
            elif turned:
                elements = _joined(_turned(*h))
            else:
                elements = _joined(_elements(*h))
            yield _Strip(rows[:, part].ravel(), spans[column_layer], mirrored, elements)

    def _spans(self, waves: Waves) -> dict[int, slice]:
        """Return the rows of H that belong to each layer."""
        spans = {}
        start = 0
        for layer, n in waves.items():
            stop = start + len(n) * self.valley.rules.orbitals
            spans[layer] = slice(start, stop)
            start = stop
        return spans

    def unsymmetrised(
        self, k: Floats, waves: Waves, turned: bool, along: int | None = None, single: bool = False
    ) -> Vector:
        """Return H in eV as its formulas give it, or ∂H/∂k ``along`` x (0) or y (1) in eV Å."""
        size = sum(map(len, waves.values())) * self.valley.rules.orbitals
        dtype: type[np.inexact]
        if self.is_real and turned:
            dtype = np.float32 if single else np.float64
        else:
            dtype = np.complex64 if single else np.complex128
        matrix = np.zeros((size, size), dtype)
        order = powers(1)[[0 if along is None else along + 1]]
        for strip in self._strips(k, waves, turned, order, single):
            elements = strip.elements[0]
            matrix[strip.rows, strip.columns] = elements
            if strip.mirrored:
                matrix[strip.columns, strip.rows] = elements.conj().T
        return matrix

    def matrix(
        self, k: Floats, waves: Waves, turned: bool = False, along: int | None = None
    ) -> Vector:
        """Return H, or ∂H/∂k ``along`` x (0) or y (1), made exactly Hermitian.

        The grid leaves a slight error in the Hermiticity of each layer's own block.
        """
        matrix = self.unsymmetrised(k, waves, turned, along)
        for span in self._spans(waves).values():
            block = matrix[span, span]
            block += block.conj().T
            block /= 2
        return matrix

    def times(self, k: Floats, waves: Waves, orders: Integers, vectors: Vector) -> Vector:
        """Return these orders of the turned H's series about k times the columns ``vectors``.

        The products are [order, row, column], in single precision. H is never stored whole.
        """
        vectors = np.ascontiguousarray(vectors, np.float32 if self.is_real else np.complex64)
        products = np.zeros((len(orders), *vectors.shape), vectors.dtype)
        for rows, columns, mirrored, elements in self._strips(k, waves, True, orders, True):
            flat = elements.reshape(-1, elements.shape[-1]) @ vectors[columns]
            products[:, rows] += flat.reshape(len(orders), len(rows), -1)
            if mirrored:
                for product, strip in zip(products, elements, strict=True):
                    product[columns] += strip.conj().T @ vectors[rows]
        return products

    def blocks(self, k: Floats, waves: Waves, orders: Integers) -> list[SeriesBlock]:
        """Return these orders of the turned H's series about k, in single precision.

        Each layer's own block is made exactly Hermitian, as in ``matrix``.
        """
        spans = self._spans(waves)
        dtype = np.float32 if self.is_real else np.complex64
        blocks = []
        for block in self._series:
            rows, columns = (spans[layer] for layer in block)
            shape = len(orders), rows.stop - rows.start, columns.stop - columns.start
            elements = np.empty(shape, dtype)
            for strip in self._block_strips(block, k, waves, True, orders, True):
                elements[:, strip.rows - rows.start] = strip.elements
            if rows == columns:
                elements += elements.conj().mT
                elements /= 2
            blocks.append(SeriesBlock(rows, columns, elements))
        return blocks

    def levels(self, count: int, k: Floats) -> Floats:
        """Return the ``count`` levels nearest neutrality at k, ascending, in eV."""
        matrix = self.matrix(k, self.valley.waves(k), turned=True)
        kept = self.valley.rules.slice_near_neutrality(len(matrix), count)
        ends = kept.start, min(kept.stop, len(matrix)) - 1
        return scipy.linalg.eigh(
            matrix.T, eigvals_only=True, subset_by_index=ends, overwrite_a=True
        )

    def spectrum(self, count: int, k: Floats) -> Floats:
        """Return at least ``count`` levels at k, and any more that cost little."""
        return np.linalg.eigvalsh(self.matrix(k, self.valley.waves(k), turned=True))

    def levels_and_slopes(self, count: int, k: Floats) -> tuple[Floats, Floats] | None:
        """Return the levels and dE/dk if there is a way that needs no states, or else None."""
        return None

    def sketch(self, count: int) -> Sketch | None:
        """Return a sketch of the ``count`` levels nearest neutrality, or None if there is none."""
        return None

    def midway(self, block: Block, n: Integers) -> Complexes:
        """Return a block's elements halfway between its two cones, for each n' - n in (g1, g2).

        They are in eV, as [row's sublattice, column's sublattice, n' - n].
        """
        valley = self.valley
        row_layer, column_layer = block
        transfers = n @ valley.reciprocal + valley.cones[column_layer] - valley.cones[row_layer]
        zero = powers(0)  # the row (0, 0), which serves as the one column's n and as the order
        strips = self._series[block].strips(
            transfers / 2, n @ valley.inverse_basis, zero, zero, False
        )
        components = np.hstack([h[:, 0, :, 0] for _, h in strips])
        return np.array(_elements(*components))
