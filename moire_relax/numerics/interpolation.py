"""Sum Fourier series at arbitrary points, in time and memory that do not grow as points × modes."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from . import fft
from .arrays import Complexes, Floats, Integers

#: Errors of the non-uniform FFT, relative to the sum of the amplitudes' sizes.
FINE = 1e-10
ROUGH = 1e-4
#: Up to so many products of a point and a mode, or so many modes, a plain sum is the quickest.
_PLAIN_TERMS = 2048
_PLAIN_MODES = 4
#: A separable sum beats setting up an FFT for few points, or for few modes at fairly many points.
_FEW_POINTS = 2048
_FEW_MODES = 16
_MANY_POINTS = 2**17
#: What is held at a time, to bound the memory: the points of a plain sum, the exponentials of a
#: separable one, and the points of an FFT.
_PLAIN_CHUNK = 4096
_SEPARABLE_CHUNK = 2**18
_FFT_CHUNK = 2**17
#: A series of low accuracy with more modes than this loses its outermost ones.
_TRIM_FROM = 4096


def on_grid(indices: Integers, coefficients: Complexes, side: int) -> Floats:
    """Return a ``FourierSeries`` at the points (i, j) / side, exactly.

    The shape is (side², components). Modes that differ by a multiple of ``side`` agree at these
    points, and so share one slot.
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
    """Return the series without its outermost modes, which hold at most ``share`` of its size."""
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
        if error > FINE and len(indices) > _TRIM_FROM:
            indices, coefficients = _trimmed(indices, coefficients, error / 2)
        self._indices = indices
        self._coefficients = coefficients
        self._error = error
        self._reach = np.array([abs(column).max(initial=0) for column in indices.T])

    def __call__(self, points: Floats) -> Floats:
        """Return values of shape (points, components), at points of shape (points, 2)."""
        modes, components = self._coefficients.shape
        if len(points) * modes <= _PLAIN_TERMS or modes <= _PLAIN_MODES:
            method = self._sum_waves
            step = _PLAIN_CHUNK
        elif len(points) <= _FEW_POINTS or (modes <= _FEW_MODES and len(points) <= _MANY_POINTS):
            method = self._sum_separably
            step = max(_SEPARABLE_CHUNK // (2 * int(self._reach.max()) + 1), 1)
        else:
            method = self._interpolate
            # Every chunk pays for a transform, so it has at least four points for each mode.
            step = max(_FFT_CHUNK, 4 * modes)
        values = np.empty((len(points), components))
        for start in range(0, len(points), step):
            part = points[start : start + step]
            values[start : start + step] = method(part - np.floor(part))
        return values

    def _sum_waves(self, points: Floats) -> Floats:
        """Return the values by a plain sum over every mode at every point."""
        waves = np.exp(2j * math.pi * (points @ self._indices.T))
        values: Floats = 2 * (waves @ self._coefficients).real
        return values

    @cached_property
    def _box(self) -> Complexes:
        """The coefficients as [m1, component, m2], for the one of each pair ±m that has m2 ≥ 0."""
        flip = self._indices[:, 1] < 0
        m1, m2 = np.where(flip[:, None], -self._indices, self._indices).T
        first, second = self._reach
        box = np.zeros((2 * first + 1, self._coefficients.shape[1], second + 1), complex)
        for component, values in enumerate(self._coefficients.T):
            box[m1 + first, component, m2] = np.where(flip, values.conj(), values)
        return box

    def _sum_separably(self, points: Floats) -> Floats:
        """Return the values by summing over m1 and then over m2, with few exponentials."""
        s1, s2 = points.T
        r1, r2 = self._reach
        first = np.exp(2j * math.pi * np.outer(s1, np.arange(-r1, r1 + 1)))
        second = np.exp(2j * math.pi * np.outer(s2, np.arange(r2 + 1)))
        partial = (first @ self._box.reshape(len(self._box), -1)).reshape(len(points), -1, r2 + 1)
        values: Floats = 2 * (partial @ second[..., None])[..., 0].real
        return values

    def _interpolate(self, points: Floats) -> Floats:
        """Return the values by a non-uniform FFT."""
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
            real = pair[:, 0]
            imaginary = pair[:, 1] if pair.shape[1] == 2 else 0j
            box[slots] = real + 1j * imaginary
            box[::-1][slots] = np.conj(real - 1j * imaginary)
            both = plan.execute(box.reshape(shape)).view(float).reshape(-1, 2)
            values[:, start : start + 2] = both[:, : pair.shape[1]]
        return values
