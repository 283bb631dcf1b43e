"""The states over one patch of the zone, from one diagonalisation at its centre.

A patch holds H's series in the step δ from its centre, on the plane waves of all its points. The
centre's eigenvectors are *inner* (i) if they are near neutrality, and otherwise *outer* (o). With E
their levels, Δ the change of H with δ, and σ amid the wanted levels, each inner state brings along
the outer ones that follow it, to second order in δ:

    Z = [1; Y],        Y = S / (σ - E_o),        S = Δ_oi + Δ_oo Δ_oi / (σ - E_o).

The small problem on the columns of Z gives rough levels ε and states z, and tells which band is
which. The wanted states x, with their levels λ, are then corrected by t = T (H - λ) x, where

    T = Σ_o |o⟩⟨o| / (λ - E_o) + Σ_z |z⟩⟨z| / (λ - ε),

and the second sum leaves out the states that are being corrected. The residual (H - λ) x is that
of H on the waves within the cutoff at that very k, so the states converge to the whole matrix's.
All vectors here are in the turned basis, and products with H are in single precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics.arrays import Floats, Vector
from .couplings import Couplings, monomial_slopes, monomials, powers
from .valley import Waves

#: In eV: the largest second-order shift of a level that ends the corrections. The shift is then
#: added, which removes most of the error.
_SETTLED = 7e-7
#: One or two corrections usually suffice, so a state that needs more than this is in doubt.
_MAX_CORRECTIONS = 6
#: In eV. Closer levels are left to the whole matrix, which alone tells whether they are equal.
_RESOLVED = 2e-5
#: The states beside the wanted ones that are corrected too, so that none close by is left out.
_SPARE = 4
#: The inner states, beyond twice those wanted. More cost time, and fewer need more corrections.
_MORE_INNER = 16
#: Calls for up to so many levels share one choice of inner states.
_FEWEST_SERVED = 8
#: The monomials of δ in the sketch: 1, x, y, x², xy and y².
_QUADRATIC = powers(2)
#: The most weight of an inner state on waves that a k lacks. More could change the count of bands.
_MAX_WEIGHT_DROPPED = 0.1
#: In eV. A series ends where the next degree changes no element of H by more, within a patch.
_REMAINDER = 3e-7
#: A series of a higher degree would cost as much as the matrix itself.
_MAX_DEGREE = 6


class Solution(NamedTuple):
    """The levels nearest neutrality at one k in eV, with their vectors in the turned basis."""

    energies: Floats
    vectors: Vector


class _Inner(NamedTuple):
    """A choice of the centre's inner states."""

    #: Their places among the centre's eigenvectors.
    span: slice
    #: σ in eV.
    shift: float
    #: The centre's levels in eV, with infinity in place of the inner ones.
    outer_levels: Vector
    #: The series of Δ and of S, as [order, which of the two, eigenvector, inner state].
    series: Vector


class _Sketch(NamedTuple):
    """The rough solution at one k: the module's ε, and its z on the centre's eigenvectors."""

    #: The levels and the states that are to be corrected.
    levels: Vector
    states: Vector
    #: The rest, further from neutrality.
    other_levels: Vector
    others: Vector


def series_degree(couplings: Couplings, radius: float) -> int | None:
    """Return the degree of H's series that holds within a radius in 1/Å, or None if none does."""
    k = np.zeros(2)
    waves = couplings.valley.waves(k)
    for degree in range(1, _MAX_DEGREE + 1):
        next_orders = powers(degree + 1)[len(powers(degree)) :]
        blocks = couplings.blocks(k, waves, next_orders)
        largest = max(abs(block.elements).max() for block in blocks)
        if largest * radius ** (degree + 1) < _REMAINDER:
            return degree
    return None


class Patch:
    """H around a ``centre`` in fractions of (g1, g2), as a series of this degree on these waves."""

    def __init__(self, couplings: Couplings, centre: Floats, waves: Waves, degree: int) -> None:
        valley = couplings.valley
        self._valley = valley
        self._centre = centre
        self._orders = powers(degree)
        layers, _, n = valley.labels(waves)
        offsets = np.array([valley.offset(centre, layer) for layer in range(len(valley.cones))])
        #: The momentum of each row at the centre, from its layer's cone.
        self._momenta = offsets[layers] + n @ valley.g
        self._blocks = couplings.blocks(centre, waves, self._orders)
        self._dtype = self._blocks[0].elements.dtype
        matrix = self._dense(self._order(0))
        self._energies, self._states = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
        self._inner_by_count: dict[int, _Inner] = {}
        #: A generous bound on how fast a level moves with δ, in eV Å.
        self._velocity = 1.5 * max(float(abs(each.elements[1:3]).max()) for each in self._blocks)
        #: The memory that the patch takes, in bytes.
        self.size = self._states.nbytes + sum(block.elements.nbytes for block in self._blocks)

    def solve(self, k: Floats, count: int) -> Solution | None:
        """Return the ``count`` states nearest neutrality, or None if they are in any doubt."""
        rules = self._valley.rules
        served = max(count, _FEWEST_SERVED)
        if 3 * (_MORE_INNER + 2 * served) > len(self._energies):
            return None
        step = self._step(k)
        kept = self._kept(step)
        inner = self._inner(served)
        if (abs(self._states[~kept, inner.span]) ** 2).sum(axis=0).max() > _MAX_WEIGHT_DROPPED:
            return None
        sketch = self._sketch(inner, step, count)
        wanted_levels = rules.nearest_neutrality(sketch.levels, count)
        clearance = abs(inner.outer_levels[:, None] - wanted_levels).min()
        # While the step takes no outer level to a wanted one, the bands keep their numbers.
        if clearance < self._velocity * np.hypot(*step):
            return None
        weights = monomials(step[None], self._orders)[0].astype(np.float32)
        return self._corrected(self._summed(weights), kept, inner, sketch)

    def matrix(self, k: Floats) -> Vector:
        """Return H in eV, on the waves within the cutoff at k."""
        step = self._step(k)
        kept = self._kept(step)
        weights = monomials(step[None], self._orders)[0].astype(np.float32)
        return self._dense(self._summed(weights)).compress(kept, 0).compress(kept, 1)

    def slopes_times(self, k: Floats, vectors: Vector) -> Vector:
        """Return ∂H/∂k in eV Å times vectors on the waves of k, as [x or y, row, column]."""
        step = self._step(k)
        kept = self._kept(step)
        padded = np.zeros((len(kept), vectors.shape[1]), self._dtype)
        padded[kept] = vectors
        weights = monomial_slopes(step, self._orders).astype(np.float32)
        return np.array([self._times(self._summed(row), padded)[kept] for row in weights])

    def _step(self, k: Floats) -> Floats:
        """Return δ in 1/Å, from the centre to k."""
        return (k - self._centre) @ self._valley.reciprocal

    def _kept(self, step: Floats) -> Vector:
        """Return whether each row's wave lies within the cutoff after a step."""
        # The slack is that of ``Valley.waves``.
        kept: Vector = np.hypot(*(self._momenta + step).T) <= self._valley.cutoff * (1 + 1e-9)
        return kept

    def _order(self, order: int) -> list[Vector]:
        """Return each block of one order of H's series."""
        return [block.elements[order] for block in self._blocks]

    def _summed(self, weights: Vector) -> list[Vector]:
        """Return each block of H, with the orders of its series summed with these weights."""
        return [_weighted(weights, block.elements) for block in self._blocks]

    def _dense(self, sums: list[Vector]) -> Vector:
        """Return the matrix that has these sums as its blocks."""
        matrix = np.zeros((len(self._momenta), len(self._momenta)), self._dtype)
        for (rows, columns, _), elements in zip(self._blocks, sums, strict=True):
            matrix[rows, columns] = elements
            if rows != columns:
                matrix[columns, rows] = elements.conj().T
        return matrix

    def _times(self, sums: list[Vector], vectors: Vector) -> Vector:
        """Return the matrix that has these sums as its blocks, times the columns ``vectors``."""
        products = np.zeros_like(vectors)
        for (rows, columns, _), elements in zip(self._blocks, sums, strict=True):
            products[rows] += elements @ vectors[columns]
            if rows != columns:
                products[columns] += _adjoint_times(elements, vectors[rows])
        return products

    def _inner(self, count: int) -> _Inner:
        """Return the inner states that serve so many wanted ones."""
        if count in self._inner_by_count:
            return self._inner_by_count[count]
        rules = self._valley.rules
        span = rules.slice_near_neutrality(len(self._energies), _MORE_INNER + 2 * count)
        shift = float(rules.nearest_neutrality(self._energies, count).mean())
        outer_levels = self._energies.copy()
        outer_levels[span] = np.inf
        resolvent = 1 / (shift - outer_levels[:, None])
        states = np.ascontiguousarray(self._states[:, span])
        changes = np.zeros((len(_QUADRATIC), *states.shape), self._dtype)
        for order in range(1, min(len(self._orders), len(_QUADRATIC))):
            changes[order] = self._order_times(order, states)
        first_order = self._states @ np.hstack([resolvent * changes[1], resolvent * changes[2]])
        hx_yx, hx_yy = np.hsplit(self._order_times(1, first_order), 2)
        hy_yx, hy_yy = np.hsplit(self._order_times(2, first_order), 2)
        sources = changes.copy()
        sources[3:] += [hx_yx, hx_yy + hy_yx, hy_yy]
        series = np.stack([changes, sources], axis=1)[1:]
        self._inner_by_count[count] = _Inner(span, shift, outer_levels, series)
        return self._inner_by_count[count]

    def _order_times(self, order: int, vectors: Vector) -> Vector:
        """Return one order of H times vectors on the waves, as columns on the eigenvectors."""
        return _adjoint_times(self._states, self._times(self._order(order), vectors))

    def _sketch(self, inner: _Inner, step: Floats, count: int) -> _Sketch:
        """Return the solution on the columns of Z after a step."""
        span = inner.span
        weights = monomials(step[None], _QUADRATIC[1:])[0].astype(np.float32)
        change, sources = _weighted(weights, inner.series)
        basis = sources * (1 / (inner.shift - inner.outer_levels[:, None]))
        basis[span] = np.eye(basis.shape[1])
        adjoint = basis.conj().T
        matrix = adjoint @ change + np.diag(self._energies[span] - inner.shift)
        levels, mixing = scipy.linalg.eigh(matrix, adjoint @ basis, check_finite=False)
        levels += inner.shift
        active = self._valley.rules.slice_near_neutrality(len(levels), count + _SPARE)
        # The states that will be corrected start better with their own levels in place of σ.
        states = (sources @ mixing[:, active]) * (
            1 / (levels[active] - inner.outer_levels[:, None])
        )
        states[span] = mixing[:, active]
        others = basis @ np.delete(mixing, active, axis=1)
        return _Sketch(levels[active], states, np.delete(levels, active), others)

    def _corrected(
        self, sums: list[Vector], kept: Vector, inner: _Inner, sketch: _Sketch
    ) -> Solution | None:
        """Correct a sketch until its residuals are small, or return None if they stay large."""
        count = len(sketch.levels)
        wanted = self._valley.rules.slice_near_neutrality(count, count - _SPARE)
        others = sketch.others
        dropped = np.flatnonzero(~kept)
        vectors = self._states @ sketch.states
        vectors[dropped] = 0
        for _ in range(_MAX_CORRECTIONS):
            levels, vectors, residuals = _ritz(vectors, self._times(sums, vectors))
            residuals[dropped] = 0
            residuals = _adjoint_times(self._states, residuals)
            on_others = _adjoint_times(others, residuals)
            # The sketch's levels are no better than this, and so no denominator may be smaller.
            doubt = abs(levels - sketch.levels).max() + _RESOLVED
            distances = levels - sketch.other_levels[:, None]
            if abs(distances[:, wanted]).min() < 2 * doubt:
                return None
            other_parts = on_others * (distances / (distances**2 + doubt**2)).astype(np.float32)
            outer_distances = levels.astype(np.float32) - inner.outer_levels[:, None]
            outer_parts = residuals * (1 / outer_distances)
            changes = outer_parts + others @ other_parts
            vectors += self._states @ changes
            vectors[dropped] = 0
            shifts = abs(outer_parts * residuals).sum(axis=0)
            shifts += abs(other_parts * on_others).sum(axis=0)
            if shifts[wanted].max() < _SETTLED:
                second_order = _adjoint_times(residuals, changes)
                return _finished(levels, second_order, vectors[kept], wanted)
        return None


def _weighted(weights: Vector, series: Vector) -> Vector:
    """Return the sum over the first axis, with real weights, by one real product."""
    parts = series.reshape(len(weights), -1).view(np.float32)
    summed: Vector = (weights @ parts).view(series.dtype).reshape(series.shape[1:])
    return summed


def _adjoint_times(matrix: Vector, vectors: Vector) -> Vector:
    """Return a matrix's adjoint times a few columns, without a copy of the matrix."""
    product: Vector = (matrix.T @ vectors.conj()).conj()
    return product


def _ritz(vectors: Vector, products: Vector) -> tuple[Floats, Vector, Vector]:
    """Return the levels, states and residuals within the span of vectors, given H times them."""
    double = np.result_type(vectors, float)
    adjoint = vectors.conj().T
    matrix = (adjoint @ products).astype(double)
    metric = (adjoint @ vectors).astype(double)
    levels, mixing = scipy.linalg.eigh(matrix, metric, check_finite=False)
    mixing = mixing.astype(vectors.dtype)
    states = vectors @ mixing
    return levels, states, products @ mixing - states * levels.astype(np.float32)


def _finished(
    levels: Floats, second_order: Vector, vectors: Vector, wanted: slice
) -> Solution | None:
    """Return the wanted states with the last shift of their levels, or None if two may be equal."""
    energies, mixing = np.linalg.eigh(np.diag(levels) + (second_order + second_order.conj().T) / 2)
    with_neighbours = energies[max(wanted.start - 1, 0) : wanted.stop + 1]
    if np.diff(with_neighbours).min() < _RESOLVED:
        return None
    return Solution(energies[wanted], vectors @ mixing[:, wanted].astype(vectors.dtype))
