"""Sum Fourier series at arbitrary points, in time and memory that do not grow as points × modes."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Complexes, Floats, Integers

_ORDER = 6  # B-splines of degree 5
_SPLINE_ERROR = 1e-10  # relative to the sum of the amplitudes' sizes
_CHUNK = 4096


def _spline_pieces() -> Floats:
    """[power, j]: the weight of the j-th nearby knot, as a polynomial in the offset t ∈ [0, 1)."""
    degree = _ORDER - 1
    return np.array(
        [
            [
                math.comb(degree, power)
                * sum(
                    (-1) ** k * math.comb(_ORDER, k) * (degree - j - k) ** (degree - power)
                    for k in range(_ORDER - j)
                )
                for j in range(_ORDER)
            ]
            for power in range(_ORDER)
        ]
    ) / math.factorial(degree)


class FourierSeries:
    """Real fields f_c(s) = 2 Re Σ_m coefficients[m, c] exp(2πi m·s), for fractional points s.

    Few points are summed directly. Many go through a non-uniform FFT: one transform onto an
    oversampled grid of B-spline coefficients, then a 6 × 6 stencil for each point.
    """

    def __init__(self, indices: Integers, coefficients: Complexes) -> None:
        self._indices, self._coefficients = indices, coefficients
        self._reach = abs(indices).max(axis=0, initial=0)

    def __call__(self, points: Floats) -> Floats:
        """Values of shape (points, components), at points of shape (points, 2)."""
        modes, components = self._coefficients.shape
        if len(points) * modes <= 2048 or modes <= 4:
            method, step = self._sum_waves, _CHUNK
        elif len(points) <= 2048 or (modes <= 16 and len(points) <= 2**17):
            method, step = self._sum_separably, max(2**20 // (2 * int(self._reach.max()) + 1), 1)
        else:
            method, step = self._interpolate, _CHUNK
        values = np.empty((len(points), components))
        for start in range(0, len(points), step):
            part = points[start : start + step]
            values[start : start + step] = method(part - np.floor(part))
        return values

    def _sum_waves(self, points: Floats) -> Floats:
        waves = np.exp(2j * math.pi * (points @ self._indices.T))
        values: Floats = 2 * (waves @ self._coefficients).real
        return values

    @cached_property
    def _box(self) -> Complexes:
        box = np.zeros((*(2 * self._reach + 1), self._coefficients.shape[1]), complex)
        box[tuple((self._indices + self._reach).T)] = self._coefficients
        return box

    def _sum_separably(self, points: Floats) -> Floats:
        first, second = (
            np.exp(2j * math.pi * np.outer(s, np.arange(-reach, reach + 1)))
            for s, reach in zip(points.T, self._reach, strict=True)
        )
        partial = (first @ self._box.reshape(len(self._box), -1)).reshape(*second.shape, -1)
        values: Floats = 2 * (second[:, None] @ partial)[:, 0].real
        return values

    def _knot_count(self, axis: int) -> int:
        """Enough knots that each mode's nearest alias, (m / (knots - m))^order, is negligible."""
        weights = np.bincount(abs(self._indices[:, axis]), abs(self._coefficients).sum(axis=1))
        m = np.arange(len(weights))
        knots = max(2 * len(weights), 16)
        while weights @ (m / (knots - m)) ** _ORDER > _SPLINE_ERROR * weights.sum():
            knots += knots // 8
        return scipy.fft.next_fast_len(knots, real=True)

    @cached_property
    def _stencils(self) -> Floats:
        """[i, j]: the 6 × (6 · components) spline coefficients around grid cell (i, j), a view."""
        n1, n2 = self._knot_count(0), self._knot_count(1)
        flip = self._indices[:, 1] < 0
        m1, m2 = np.where(flip[:, None], -self._indices, self._indices).T
        deblur = (np.sinc(m1 / n1) * np.sinc(m2 / n2)) ** -_ORDER
        rows, columns = (np.arange(1 - _ORDER // 2, n + _ORDER // 2) % n for n in (n1, n2))
        components = self._coefficients.shape[1]
        knots = np.empty((len(rows), len(columns), components))
        for component, values in enumerate(self._coefficients.T):
            values = np.where(flip, values.conj(), values) * deblur
            spectrum = np.zeros((n1, self._reach[1] + 1), complex)
            spectrum[m1, m2] = values
            spectrum[-m1[m2 == 0], 0] = values[m2 == 0].conj()
            spectrum = scipy.fft.ifft(spectrum, axis=0, norm="forward")[rows]
            knots[..., component] = scipy.fft.irfft(spectrum, n2, norm="forward")[:, columns]
        windows = sliding_window_view(knots.reshape(len(rows), -1), (_ORDER, _ORDER * components))
        return windows[:, ::components]

    @cached_property
    def _pieces(self) -> Floats:
        return _spline_pieces()

    def _interpolate(self, points: Floats) -> Floats:
        cells, weights = [], []
        for fraction, count in zip(points.T, self._stencils.shape, strict=False):
            position = fraction * count
            cell = np.minimum(position.astype(np.intp), count - 1)
            powers = np.ones((_ORDER, len(points)))
            powers[1] = position - cell
            for power in range(2, _ORDER):
                np.multiply(powers[power - 1], powers[1], out=powers[power])
            cells.append(cell)
            weights.append((powers.T @ self._pieces)[:, None])
        rows = weights[0] @ self._stencils[cells[0], cells[1]]
        values: Floats = (weights[1] @ rows.reshape(len(points), _ORDER, -1))[:, 0]
        return values
