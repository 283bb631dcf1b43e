"""Sum Fourier series at arbitrary points, in time and memory that do not grow as points × modes."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from . import fft
from .arrays import Complexes, Floats, Integers

#: Errors of the non-uniform FFT, relative to the sum of the amplitudes' sizes.
FINE, ROUGH = 1e-10, 1e-4
_FEW = 2048  # points
_CHUNK = 4096
_FFT_CHUNK = 2**17  # or four points for each mode, since every chunk pays for a transform


def on_grid(indices: Integers, coefficients: Complexes, side: int) -> Floats:
    """``FourierSeries`` at the points (i, j) / side, exactly, in shape (side², components).

    Modes that differ by a multiple of ``side`` agree at these points, and so share one slot.
    """
    slots = indices[:, 0] % side * side + indices[:, 1] % side
    values = np.empty((side * side, coefficients.shape[1]))
    for column, amplitudes in zip(values.T, coefficients.T, strict=True):
        folded = np.zeros(side * side, complex)
        np.add.at(folded, slots, amplitudes)
        waves = fft.ifft2(folded.reshape(side, side), norm="forward", overwrite_x=True)
        column[:] = 2 * waves.real.ravel()
    return values


def _trimmed(
    indices: Integers, coefficients: Complexes, share: float
) -> tuple[Integers, Complexes]:
    """Without the outermost modes, whose sizes add up to this share of all at most."""
    sizes = sum(abs(values) for values in coefficients.T)
    kept = np.ones(len(indices), bool)
    for column in abs(indices).T:
        inner = np.bincount(column, sizes).cumsum()
        kept &= column <= np.searchsorted(inner, (1 - share / 2) * inner[-1])
    return indices.compress(kept, axis=0), coefficients.compress(kept, axis=0)


class FourierSeries:
    """Real fields f_c(s) = 2 Re Σ_m coefficients[m, c] exp(2πi m·s), for fractional points s.

    Few points are summed directly. Many go through finufft's non-uniform FFT, to within ``error``.
    """

    def __init__(self, indices: Integers, coefficients: Complexes, error: float = FINE) -> None:
        if error > FINE and len(indices) > _CHUNK:
            indices, coefficients = _trimmed(indices, coefficients, error / 2)
        self._indices, self._coefficients, self._error = indices, coefficients, error
        self._reach = np.array([abs(column).max(initial=0) for column in indices.T])

    def __call__(self, points: Floats) -> Floats:
        """Values of shape (points, components), at points of shape (points, 2)."""
        modes, components = self._coefficients.shape
        if len(points) * modes <= 2048 or modes <= 4:
            method, step = self._sum_waves, _CHUNK
        elif len(points) <= _FEW or (modes <= 16 and len(points) <= 2**17):
            method, step = self._sum_separably, max(2**18 // (2 * int(self._reach.max()) + 1), 1)
        else:
            method, step = self._interpolate, max(_FFT_CHUNK, 4 * modes)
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
        """[m1, component, m2], for the one of ±m that has m2 ≥ 0."""
        flip = self._indices[:, 1] < 0
        m1, m2 = np.where(flip[:, None], -self._indices, self._indices).T
        first, second = self._reach
        box = np.zeros((2 * first + 1, self._coefficients.shape[1], second + 1), complex)
        for component, values in enumerate(self._coefficients.T):
            box[m1 + first, component, m2] = np.where(flip, values.conj(), values)
        return box

    def _sum_separably(self, points: Floats) -> Floats:
        (s1, s2), (r1, r2) = points.T, self._reach
        first = np.exp(2j * math.pi * np.outer(s1, np.arange(-r1, r1 + 1)))
        second = np.exp(2j * math.pi * np.outer(s2, np.arange(r2 + 1)))
        partial = (first @ self._box.reshape(len(self._box), -1)).reshape(len(points), -1, r2 + 1)
        values: Floats = 2 * (partial @ second[..., None])[..., 0].real
        return values

    def _interpolate(self, points: Floats) -> Floats:
        import finufft

        shape = tuple((2 * self._reach + 1).tolist())
        # With less oversampling, the finest modes are off by 3e-9, whatever the tolerance.
        tolerance = self._error if self._error > FINE else FINE / 10
        plan = finufft.Plan(2, shape, eps=tolerance, isign=1, upsampfac=2.0, nthreads=1)
        plan.setpts(*(2 * math.pi * s for s in points.T))
        # In the box of all ±m, laid flat, -m mirrors m about the middle.
        box = np.zeros(math.prod(shape), complex)
        slots = self._indices @ [shape[1], 1] + box.size // 2
        components = self._coefficients.shape[1]
        values = np.empty((len(points), components))
        for start in range(0, components, 2):  # two real fields make one complex field
            pair = self._coefficients[:, start : start + 2]
            real, imaginary = pair[:, 0], pair[:, 1] if pair.shape[1] == 2 else 0j
            box[slots] = real + 1j * imaginary
            box[::-1][slots] = np.conj(real - 1j * imaginary)
            both = plan.execute(box.reshape(shape)).view(float).reshape(-1, 2)
            values[:, start : start + 2] = both[:, : pair.shape[1]]
        return values
