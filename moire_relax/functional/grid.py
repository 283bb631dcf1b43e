"""A finite set of Fourier modes and the points that sample it."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from ..numerics.transform import EVEN, ODD

Shape = tuple[int, int]


class Spectrum(NamedTuple):
    """A field's Fourier amplitudes, with δU = 2 Σ sine sin(g·x) + cosine cos(g·x).

    The sum is over one (n1, n2) of each pair ±G. ``indices`` has the shape (modes, 2). The
    amplitudes are in Å, packed as x + iy.
    """

    indices: Integers
    sine: Complexes
    cosine: Complexes


class Periodic(Protocol):
    """A bilayer's geometry, or a stack's layout."""

    @property
    def reciprocal_vectors(self) -> Floats:
        """The cell's reciprocal vectors g1 and g2, as rows, in 1/Å."""

    @property
    def matrix(self) -> Floats:
        """The matrix A, which takes a point to the rigid shift between the layers there."""


class Cell:
    """The moiré lattice in its shortest basis b1, b2, so that a grid's size follows its area.

    Attributes:
        matrix: The matrix A.
        is_pure_twist: Whether A is a rotation alone. Symmetry then holds every wall in position,
            so that a descent meets no soft mode.
        basis: The integer matrix for which (m1, m2) @ basis = (n1, n2), where a mode's wave vector
            is m1 b1 + m2 b2 = n1 g1 + n2 g2.
        inverse: The inverse of ``basis``.
        vectors: The rows b1 and b2, in 1/Å.
        lengths: The lengths of b1 and b2.
        cosine: The cosine of the angle between them.
    """

    def __init__(self, geometry: Periodic) -> None:
        reciprocal = geometry.reciprocal_vectors
        self.matrix = geometry.matrix
        (xx, xy), (yx, yy) = self.matrix.tolist()
        self.is_pure_twist = not (xx or yy or xy + yx)
        self.basis = lattice.reduced_basis(reciprocal)
        self.inverse = lattice.unimodular_inverse(self.basis)
        self.vectors = self.basis @ reciprocal
        self.lengths: Floats = np.hypot(*self.vectors.T)
        cosine = float(self.vectors[0] @ self.vectors[1] / self.lengths.prod())
        self.cosine = max(cosine, -0.5)  # Only round-off takes a shortest basis past 120°.

    def extent(self, indices: Integers) -> Floats:
        """Return half the sides of a grid whose ellipse just holds these modes (n1, n2)."""
        reduced = indices @ self.inverse
        reach = np.maximum(abs(reduced).max(axis=0, initial=0), 1)
        x, y = (reduced / reach).T
        radius = math.sqrt((x * x + y * y + 2 * self.cosine * x * y).max(initial=0))
        extent: Floats = reach * radius
        return extent


def fast_shape(half_sides: Floats) -> Shape:
    """Return the smallest even sides of at least twice these, with no prime factor above 7."""
    first, second = (_smooth(max(math.ceil(half - 1e-6), 2)) for half in half_sides.tolist())
    return 2 * first, 2 * second


@lru_cache(maxsize=1024)
def _smooth(size: int) -> int:
    """Return the smallest number of at least ``size`` that has no prime factor above 7.

    SciPy knows such lengths too, but a small solve needs no FFT, and SciPy is slow to import.
    """
    odd_numbers = [1]
    for prime in (3, 5, 7):
        powers = [prime**exponent for exponent in range(size.bit_length())]
        products = (number * power for number in odd_numbers for power in powers)
        odd_numbers = [product for product in products if product < 2 * size]

    def doubled_enough(number: int) -> int:
        while number < size:
            number *= 2
        return number

    return min(map(doubled_enough, odd_numbers))


class Grid:
    """A grid of N1 × N2 points of the cell, with the modes in the largest ellipse that it resolves.

    The ellipse is a circle on a hexagonal cell, so the grid breaks none of its symmetries.
    Fields are split into odd and even parts, each stored on half the points, shape
    (N2/2 + 1, N1), or on half the modes, shape (N1/2 + 1, N2). A position in the array of modes is
    called a slot.

    Attributes:
        m1: The first index of each slot's mode, in the cell's shortest basis.
        m2: Its second index.
        radius2: Each mode's squared distance from the centre, where the ellipse's rim is at 1.
        kept: Whether a slot holds an unknown. The mean, the modes on or beyond the rim, and the
            second of each pair ±G do not.
        weights: The quadrature's weight of each stored row of points.
    """

    def __init__(self, cell: Cell, shape: Shape) -> None:
        self.cell = cell
        self.shape = shape
        n1, n2 = shape

        # Each slot of the FFT stands for the alias of its frequency that is nearest to zero. With
        # x = m1/N1 and y = m2/N2, the squared distance is (y + cosine x)² + (1 - cosine²) x².
        # There are two candidates for x, along a leading axis, and each has its nearest y.
        x = np.arange(n1 // 2 + 1.0)[:, None] / n1 - np.array([0.0, 1.0])[:, None, None]
        sheared_y = np.arange(n2) / n2 + cell.cosine * x
        sheared_y -= np.rint(sheared_y)
        squared = sheared_y * sheared_y + (1 - cell.cosine**2) * x * x
        is_wrapped = squared[1] < squared[0]
        x = np.where(is_wrapped, x[1], x[0])
        y = np.where(is_wrapped, sheared_y[1], sheared_y[0]) - cell.cosine * x
        self.m1: Floats = np.rint(x * n1)
        self.m2: Floats = np.rint(y * n2)

        self.radius2: Floats = 4 * squared.min(axis=0)
        self.kept = self.radius2 < 1 - 1e-9  # Round-off must not decide about the rim itself.
        self.kept[0, 0] = False
        self.kept[:: n1 // 2, n2 // 2 :] = False  # The first and the last row hold both G and -G.

        # A stored row also stands for its mirror image, unless it is its own.
        self.weights = np.full((n2 // 2 + 1, 1), 2 / (n1 * n2))
        self.weights[:: n2 // 2] /= 2

    def wave_vectors(self, rows: slice = slice(None)) -> Complexes:
        """Return the wave vector g of each slot in these rows, packed as x + iy."""
        first, second = (complex(*row) for row in self.cell.vectors)
        return self.m1[rows] * first + self.m2[rows] * second

    def rigid_phases(self, indices: Integers) -> tuple[Floats, Floats]:
        """Return the phases g·x of the modes ``indices``, of shape (..., 2), at the stored points.

        They come as two terms to be added, one for each column of points and one for each row.
        """
        n1, n2 = self.shape
        reduced = (indices @ self.cell.inverse)[..., None]
        by_column = reduced[..., 0, :] * np.arange(n1) % n1 * (2 * math.pi / n1)
        by_row = reduced[..., 1, :] * np.arange(n2 // 2 + 1) % n2 * (2 * math.pi / n2)
        return by_column, by_row

    def gather(self, sine: Complexes, cosine: Complexes | None) -> Spectrum:
        """Return the spectrum of the kept modes of arrays in this grid's layout."""
        reduced = np.column_stack([self.m1[self.kept], self.m2[self.kept]])
        indices = (reduced @ self.cell.basis.astype(float)).astype(np.int64)
        even = np.zeros(len(indices), complex) if cosine is None else cosine[..., self.kept]
        return Spectrum(indices, sine[..., self.kept], even)

    def scatter(self, spectrum: Spectrum, parities: tuple[int, ...]) -> Complexes:
        """Return a spectrum's parts in this grid's layout. It must lie within the ellipse."""
        reduced = spectrum.indices @ self.cell.inverse.astype(float)
        slots, signs = self.slots(*reduced.astype(np.int64).T)
        parts = np.zeros((len(parities), self.kept.size), complex)
        for part, parity in zip(parts, parities, strict=True):
            part[slots] = spectrum.cosine if parity == EVEN else signs * spectrum.sine
        return parts.reshape(-1, *self.kept.shape)

    def slots(self, m1: Integers, m2: Integers) -> tuple[Integers, Integers]:
        """Return the flattened slots of modes within the ellipse, and a sign for each.

        The sign is -1 where the slot holds the opposite mode, whose sine amplitude is opposite.
        """
        n1, n2 = self.shape
        rows = np.where(m1 < 0, m1 + n1, m1)
        columns = np.where(m2 < 0, m2 + n2, m2)
        holds_both_signs = (rows == 0) | (rows == n1 // 2)
        is_opposite = np.where(holds_both_signs, columns > n2 // 2, rows > n1 // 2)
        opposite_rows = np.where(rows > 0, n1 - rows, 0)
        opposite_columns = np.where(columns > 0, n2 - columns, 0)
        slots = np.where(is_opposite, opposite_rows * n2 + opposite_columns, rows * n2 + columns)
        return slots, np.where(is_opposite, -1, 1)


class Subgrid:
    """The positions of a coarse grid's modes on a grid that is no coarser along either side.

    Attributes:
        slots: The fine grid's flattened slot for each of the coarse grid's.
        factors: For each parity, the factor on an amplitude that moves between the grids: 1, or -1
            for a sine that is stored as its opposite, or 0 for a mode that either grid lacks.
    """

    def __init__(self, fine: Grid, coarse: Grid) -> None:
        slots, signs = fine.slots(coarse.m1.astype(np.int64), coarse.m2.astype(np.int64))
        # A longer ellipse can miss a few modes at the rim of a shorter one.
        is_shared = coarse.kept & fine.kept.take(slots)
        self.slots = np.where(is_shared, slots, 0)  # The slot 0 is never kept.
        self.factors = {
            ODD: np.where(is_shared, signs, 0).astype(np.float32),
            EVEN: is_shared.astype(np.float32),
        }

    def restrict(self, values: Vector, parities: tuple[int, ...]) -> Vector:
        """Return the coarse grid's part of amplitudes on the fine one."""
        coarse = values.reshape(len(parities), -1).take(self.slots, axis=1)
        for of_parity, parity in zip(coarse, parities, strict=True):
            of_parity *= self.factors[parity]
        return coarse

    def add(self, values: Vector, part: Vector, parities: tuple[int, ...]) -> Vector:
        """Add the coarse grid's amplitudes ``part`` into the fine ``values``, and return those."""
        for fine, coarse, parity in zip(values, part, parities, strict=True):
            flattened = fine.reshape(*fine.shape[:-2], -1)
            flattened[..., self.slots] += coarse * self.factors[parity]
        return values
