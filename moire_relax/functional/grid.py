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
    """δU = 2 Σ sine sin(g·x) + cosine cos(g·x), over one (n1, n2) of each pair ±G.

    ``indices`` has shape (modes, 2). The amplitudes are in Å, packed as x + iy.
    """

    indices: Integers
    sine: Complexes
    cosine: Complexes


class Periodic(Protocol):
    """A bilayer's geometry, or a stack's layout."""

    @property
    def reciprocal_vectors(self) -> Floats:
        """The rows g1 and g2."""

    @property
    def matrix(self) -> Floats:
        """A, of the moiré."""


class Cell:
    """The moiré lattice in its shortest basis b1, b2, so that a grid's size follows its area."""

    def __init__(self, geometry: Periodic) -> None:
        reciprocal = geometry.reciprocal_vectors
        self.matrix = geometry.matrix
        (xx, xy), (yx, yy) = self.matrix.tolist()
        #: Symmetry then holds every wall in its place, so that a descent meets no soft mode.
        self.is_pure_twist = not (xx or yy or xy + yx)
        self.basis = lattice.reduced_basis(reciprocal)  # (m1, m2) @ basis = (n1, n2)
        self.inverse = lattice.unimodular_inverse(self.basis)
        self.vectors = self.basis @ reciprocal
        self.lengths: Floats = np.hypot(*self.vectors.T)
        cosine = float(self.vectors[0] @ self.vectors[1] / self.lengths.prod())
        self.cosine = max(cosine, -0.5)

    def extent(self, indices: Integers) -> Floats:
        """Half the sides of a grid whose ellipse just holds these modes (n1, n2)."""
        reduced = indices @ self.inverse
        reach = np.maximum(abs(reduced).max(axis=0, initial=0), 1)
        x, y = (reduced / reach).T
        radius = math.sqrt((x * x + y * y + 2 * self.cosine * x * y).max(initial=0))
        extent: Floats = reach * radius
        return extent


def fast_shape(half_sides: Floats) -> Shape:
    """The next even sides with no prime factor above 7."""
    first, second = (_smooth(max(math.ceil(half - 1e-6), 2)) for half in half_sides.tolist())
    return 2 * first, 2 * second


@lru_cache(maxsize=1024)
def _smooth(size: int) -> int:
    """SciPy knows such lengths too, but a small solve needs no FFT, and it is slow to import."""
    odd = [1]
    for prime in (3, 5, 7):
        odd = [
            x * prime**n for x in odd for n in range(size.bit_length()) if x * prime**n < 2 * size
        ]
    return min(x << (-(-size // x) - 1).bit_length() for x in odd)


class Grid:
    """N1 × N2 points of the cell, and the modes in the largest ellipse that they tell apart.

    The ellipse is a circle on a hexagonal cell, so the grid breaks none of its symmetries.
    Fields are split into odd and even parts, each stored on half the points, shape
    (N2/2 + 1, N1), or on half the modes, shape (N1/2 + 1, N2).
    """

    def __init__(self, cell: Cell, shape: Shape) -> None:
        self.cell, self.shape = cell, shape
        n1, n2 = shape
        # Each slot of the FFT stands for the alias of its frequency that is nearest to zero.
        x = np.arange(n1 // 2 + 1.0)[:, None] / n1 - np.array([0.0, 1.0])[:, None, None]
        centred = np.arange(n2) / n2 + cell.cosine * x
        centred -= np.rint(centred)
        squared = centred * centred + (1 - cell.cosine**2) * x * x
        wrapped = squared[1] < squared[0]
        x = np.where(wrapped, x[1], x[0])
        self.m1: Floats = np.rint(x * n1)
        self.m2: Floats = np.rint(
            (np.where(wrapped, centred[1], centred[0]) - cell.cosine * x) * n2
        )
        #: (distance from the centre)², where the ellipse's rim is at 1.
        self.radius2: Floats = 4 * squared.min(axis=0)
        self.kept = self.radius2 < 1 - 1e-9
        self.kept[0, 0] = False
        self.kept[:: n1 // 2, n2 // 2 :] = False  # these two rows hold both G and -G
        #: Quadrature weights of the stored rows of points.
        self.weights = np.full((n2 // 2 + 1, 1), 2 / (n1 * n2))
        self.weights[:: n2 // 2] /= 2

    def wave_vectors(self, rows: slice = slice(None)) -> Complexes:
        """g of each slot, packed as x + iy."""
        first, second = (complex(*row) for row in self.cell.vectors)
        return self.m1[rows] * first + self.m2[rows] * second

    def rigid_phases(self, indices: Integers) -> tuple[Floats, Floats]:
        """g·x of modes (..., 2) at the stored points is the sum of these, by column and by row."""
        n1, n2 = self.shape
        steps = (indices @ self.cell.inverse)[..., None]
        first = steps[..., 0, :] * np.arange(n1) % n1 * (2 * math.pi / n1)
        return first, steps[..., 1, :] * np.arange(n2 // 2 + 1) % n2 * (2 * math.pi / n2)

    def gather(self, sine: Complexes, cosine: Complexes | None) -> Spectrum:
        """The kept modes of arrays in this grid's layout."""
        reduced = np.column_stack([self.m1[self.kept], self.m2[self.kept]])
        indices = (reduced @ self.cell.basis.astype(float)).astype(np.int64)
        even = np.zeros(len(indices), complex) if cosine is None else cosine[..., self.kept]
        return Spectrum(indices, sine[..., self.kept], even)

    def scatter(self, spectrum: Spectrum, parities: tuple[int, ...]) -> Complexes:
        """A spectrum's parts in this grid's layout. It must lie within the ellipse."""
        reduced = spectrum.indices @ self.cell.inverse.astype(float)
        slots, signs = self.slots(*reduced.astype(np.int64).T)
        parts = np.zeros((len(parities), self.kept.size), complex)
        for part, parity in zip(parts, parities, strict=True):
            part[slots] = spectrum.cosine if parity == EVEN else signs * spectrum.sine
        return parts.reshape(-1, *self.kept.shape)

    def slots(self, m1: Integers, m2: Integers) -> tuple[Integers, Integers]:
        """Where modes within the ellipse are stored, flattened, and -1 where as their negatives."""
        n1, n2 = self.shape
        rows, columns = m1 + n1 * (m1 < 0), m2 + n2 * (m2 < 0)
        flip = np.where((rows == 0) | (rows == n1 // 2), columns > n2 // 2, rows > n1 // 2)
        mirrored = (n1 - rows) * (rows > 0) * n2 + (n2 - columns) * (columns > 0)
        return np.where(flip, mirrored, rows * n2 + columns), 1 - 2 * flip


class Subgrid:
    """Where the modes of a coarse grid lie on one that is no coarser along either side."""

    def __init__(self, fine: Grid, coarse: Grid) -> None:
        slots, signs = fine.slots(coarse.m1.astype(np.int64), coarse.m2.astype(np.int64))
        # A longer ellipse can miss a few modes at the rim of a shorter one.
        shared = coarse.kept & fine.kept.take(slots)
        self.slots = slots * shared  # the slot 0 is never kept
        self.factors = {ODD: (signs * shared).astype(np.float32), EVEN: shared.astype(np.float32)}

    def restrict(self, values: Vector, parities: tuple[int, ...]) -> Vector:
        """The coarse grid's part of amplitudes on the fine one."""
        part = values.reshape(len(parities), -1).take(self.slots, axis=1)
        for half, parity in zip(part, parities, strict=True):
            half *= self.factors[parity]
        return part

    def add(self, values: Vector, part: Vector, parities: tuple[int, ...]) -> Vector:
        """Add amplitudes on the coarse grid into those on the fine one, and return these."""
        for whole, half, parity in zip(values, part, parities, strict=True):
            whole.reshape(*whole.shape[:-2], -1)[..., self.slots] += half * self.factors[parity]
        return values
