"""A continuum model's H in a magnetic field, on the Landau levels of the valley +1.

The tables of bands/couplings.py give the block between the row's layer ℓ' and the column's ℓ as

    Σ_n table[n](π + k·b/q) exp(i Q·y),        Q = G + κ_ℓ - κ_ℓ',        G = n·b.

Here b is the shortest reciprocal basis, κ_ℓ = K_ℓ - Γ, and the kinetic momentum π has taken the
place of the row's. The flux is φ = p/q, and the spectrum has the period 1 in both numbers of k.
With λ = ħ/eB = area/(2πφ), the magnetic length ℓ = √|λ| and the field's sign η,

    π_x - iη π_y = √2 â/ℓ,
    ⟨m' j'|exp(i Q·y)|m j⟩ = F_m'm(z) exp(-iλ (n1 (j + n2/2) b1×b2 + ((κ' + κ)×G + κ'×κ)/2)).

The operator â lowers the level m, and landau_waves.py gives F at z = ℓ (Q_x - iη Q_y)/√2. The
guiding centre j runs over |p| values, and j' = j + n2 modulo |p|.

In graphene, the level m on one sublattice pairs with m - 1 on the other. So that other one keeps
one level less, or else its highest level would be left alone, at zero energy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..bands.couplings import PAULI, Block, Couplings
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .landau_size import highest_level
from .landau_waves import summed_waves

#: In eV. A weaker harmonic is left out. Hundreds of them move no level by 0.0001 meV.
_NEGLIGIBLE = 1e-10
#: Columns h0, hx, hy and hz, into a row for each of AA, AB, BA and BB.
_FROM_PAULI = np.linalg.inv(PAULI)
#: The monomials 1, x and y come first in a table, and x², xy and y² follow.
_LINEAR = slice(1, 3)
_QUADRATIC = slice(3, 6)


class LandauMatrix(NamedTuple):
    """H(k) = constant + k1 slopes[0] + k2 slopes[1] + kᵀ curvature k, all in eV."""

    constant: Complexes
    slopes: tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]
    #: The 2×2 matrix of the free band's own term, which moves all levels alike.
    curvature: Floats

    def at(self, k: Floats) -> Complexes:
        """Return the whole matrix at k."""
        linear = k[0] * self.slopes[0] + k[1] * self.slopes[1]
        matrix = self.constant + linear.toarray()
        matrix[np.diag_indices_from(matrix)] += k @ self.curvature @ k
        return matrix

    def largest_move(self) -> float:
        """Return a bound in eV on how far the slopes move any level between k = 0 and the rim."""
        first, second = self.slopes
        # No eigenvalue exceeds the largest sum over a row, and a corner is the furthest k.
        return max(float(abs(first + sign * second).sum(axis=1).max()) / 2 for sign in (1, -1))


class LandauBasis:
    """The Landau levels of every layer and orbital, each with its guiding centres.

    Args:
        couplings: A Dirac or a parabolic model's tables, with its valley.
        flux: The signed flux through the cell, in units of h/e.
    """

    def __init__(self, couplings: Couplings, flux: Fraction) -> None:
        valley = couplings.valley
        self._valley = valley
        self._tables = couplings.tables
        self._flux = flux
        self._sign = 1 if flux > 0 else -1
        self._centres = abs(flux.numerator)
        #: λ in Å², and ℓ in Å.
        self._signed_area = valley.layout.area / (2 * math.pi * float(flux))
        self._length = math.sqrt(abs(self._signed_area))
        self._highest = highest_level(valley.layout, valley.cutoff, flux)
        self._missing = _missing_levels(valley.rules.orbitals, flux)
        self._layer_size = len(self._depths())
        self.size = valley.layers.count * self._layer_size

    def rows_within(self, cutoff: float) -> Integers:
        """Return the rows of H that a lower cutoff in 1/Å keeps. At least one level is left out."""
        lower = highest_level(self._valley.layout, cutoff, self._flux)
        depths = np.tile(self._depths(), self._valley.layers.count)
        return np.flatnonzero(depths >= max(self._highest - lower, 1))

    def matrix(self) -> LandauMatrix:
        """Return H as a polynomial in k."""
        valley = self._valley
        constant = np.zeros((self.size, self.size), complex)
        slopes = [scipy.sparse.csr_array(constant.shape, dtype=complex) for _ in range(2)]
        # The rows are the steps of π/Λ that go with k1 and k2.
        steps = valley.g / (self._flux.denominator * valley.cutoff)
        for block, table in self._tables.items():
            rows, columns = (self._span(layer) for layer in block)
            # The block's adjoint is added below, which would count a layer's own block twice.
            share = 0.5 if rows == columns else 1.0
            constant[rows, columns] = share * self._block(block, table)
            if table.shape[1] == 1:
                continue
            for axis, step in enumerate(steps):
                slope = scipy.sparse.coo_array(share * self._block(block, _derivative(table, step)))
                places = slope.row + rows.start, slope.col + columns.start
                placed = scipy.sparse.csr_array((slope.data, places), constant.shape)
                slopes[axis] = slopes[axis] + placed
        constant += constant.conj().T
        first, second = (slope + slope.conj().T for slope in slopes)
        return LandauMatrix(constant, (first, second), steps @ self._free_curvature() @ steps.T)

    def _span(self, layer: int) -> slice:
        """Return the rows of H that belong to a layer."""
        return slice(layer * self._layer_size, (layer + 1) * self._layer_size)

    def _level_counts(self) -> list[int]:
        """Return how many Landau levels each orbital keeps."""
        return [self._highest + 1 - missing for missing in self._missing]

    def _depths(self) -> Integers:
        """Return how far each of a layer's rows lies below its orbital's highest level.

        The rows run over the orbitals, then the guiding centres, and then the levels.
        """
        depths = [np.tile(np.arange(count)[::-1], self._centres) for count in self._level_counts()]
        return np.concatenate(depths)

    def _free_curvature(self) -> Floats:
        """Return the 2×2 matrix in eV of the term in (p/Λ)², which is alike in every layer."""
        table = self._tables[0, 0]
        if table.shape[1] < _QUADRATIC.stop:
            return np.zeros((2, 2))
        xx, xy, yy = table[0, _QUADRATIC].sum(axis=(1, 2)).real
        return np.array([[xx, xy / 2], [xy / 2, yy]])

    def _block(self, block: Block, table: Vector) -> Complexes:
        """Return the block of H between two layers that a table gives at k = 0."""
        counts = self._level_counts()
        if len(counts) > 1:
            table = np.tensordot(_FROM_PAULI[:, : len(table)], table, 1)
        # π reaches one level beyond the highest, and is applied before that level is cut off.
        levels = self._highest + 2
        shape = len(table), self._centres, self._centres, levels, levels
        elements = np.zeros(shape, complex)
        for harmonics, monomial in zip(table.swapaxes(0, 1), self._monomials(levels), strict=False):
            if abs(harmonics).max() > _NEGLIGIBLE:
                periodic = self._periodic(block, harmonics, levels).reshape(shape)
                elements += _from_the_left(monomial, periodic)
        parts = np.empty((len(counts), len(counts)), object)
        for pair, (row, column) in enumerate(np.ndindex(parts.shape)):
            kept = elements[pair, :, :, : counts[row], : counts[column]].swapaxes(1, 2)
            parts[row, column] = kept.reshape(self._centres * counts[row], -1)
        return np.block(parts.tolist())

    def _monomials(self, levels: int) -> Iterator[scipy.sparse.csr_array]:
        """Yield the monomials of π/Λ up to the second degree, each in its symmetric order."""
        roots = np.sqrt(np.arange(1, levels))
        lowering = scipy.sparse.diags_array(roots, offsets=1, format="csr")
        unit = 1 / (math.sqrt(2) * self._length * self._valley.cutoff)
        x = unit * (lowering + lowering.T)
        y = 1j * self._sign * unit * (lowering - lowering.T)
        yield scipy.sparse.eye_array(levels, format="csr")
        yield from (x, y, x @ x, (x @ y + y @ x) / 2, y @ y)

    def _periodic(self, block: Block, harmonics: Vector, levels: int) -> Complexes:
        """Return Σ_n harmonics[pair, n] exp(i Q·y), as [pair and j' and j, m', m]."""
        valley = self._valley
        centres = self._centres
        is_kept = abs(harmonics).max(axis=0) > _NEGLIGIBLE
        n = np.argwhere(is_kept) - np.array(is_kept.shape) // 2
        row_cone, column_cone = valley.cones[list(block)] - valley.centre
        waves = n @ valley.g
        qx, qy = (waves + column_cone - row_cone).T
        z = self._length * (qx - 1j * self._sign * qy) / math.sqrt(2)
        n1, n2 = n.T
        j = np.arange(centres)[:, None]
        of_the_cones = _cross(row_cone + column_cone, waves) + _cross(row_cone, column_cone)
        areas = n1 * (j + n2 / 2) * _cross(*valley.g) + of_the_cones / 2
        weights = harmonics[:, None, is_kept] * np.exp(-1j * self._signed_area * areas)
        pairs, _, columns = np.indices(weights.shape)
        rows = (pairs * centres + (j + n2) % centres) * centres + j
        shape = len(harmonics) * centres**2, len(n)
        sparse = scipy.sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), shape)
        sparse.eliminate_zeros()
        return summed_waves(sparse, z, levels)


def _missing_levels(orbitals: int, flux: Fraction) -> tuple[int, ...]:
    """Return how many Landau levels each orbital lacks at the top.

    Graphene's sublattice A lacks one in a field along +z, and B in the opposite field.
    """
    if orbitals == 1:
        return (0,)
    return (1, 0) if flux > 0 else (0, 1)


def _cross(first: Floats, second: Floats) -> Floats:
    """Return a×b = a_x b_y - a_y b_x, for vectors on the last axis."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _from_the_left(operator: scipy.sparse.csr_array, elements: Complexes) -> Complexes:
    """Return an operator on the Landau levels times elements [..., m', m]."""
    rows_first = np.moveaxis(elements, -2, 0)
    product = np.asarray(operator @ rows_first.reshape(len(rows_first), -1))
    return np.moveaxis(product.reshape(rows_first.shape), 0, -2)


def _derivative(table: Vector, step: Floats) -> Vector:
    """Return the table of a table's derivative along a step of p/Λ."""
    constant = np.tensordot(step, table[:, _LINEAR], (0, 1))
    if table.shape[1] < _QUADRATIC.stop:
        return constant[:, None]
    xx, xy, yy = table[:, _QUADRATIC].swapaxes(0, 1)
    x, y = step
    return np.stack([constant, 2 * x * xx + y * xy, x * xy + 2 * y * yy], axis=1)
