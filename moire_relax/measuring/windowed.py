"""A picture under a Hann window: its amplitude at any wave vector, its peaks, and its noise.

For a picture f of width W and height H, with x and y counted from its centre,

    w = cos²(π x / W) cos²(π y / H),    F(k) = Σ w (f - its best quadratic) exp(-i k·x).

A wave 2 Re a exp(i k·x) gives F(k) = a Σ w. The power |F|² / Σ w² of white noise has an exponential
distribution, whose mean is the noise's variance and whose median is ln 2 times that.

A bin is (2π / W, 2π / H), the wave number of one period across the picture. The window's main lobe
reaches two bins from a peak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Vector, unpack
from .picture import Picture

#: The powers of x and y in the terms of a quadratic.
_QUADRATIC = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
#: Offsets of rows or of columns put their power within this many bins of an axis.
_AXIS_BINS = 2
#: The noise about a peak is taken within this fraction of its length, over which it changes little.
_NOISE_SHARE = 0.15
#: The least reach in bins of the box that the noise is taken over, and of the line along an axis.
#: A median needs the peak's own lobe to be under half of the samples, and so reaches further.
_MEAN_REACH = (2.5, 4)
_MEDIAN_REACH = (3.5, 6)
#: A climb ends when its step is below this many bins, and no step is longer than the second number,
#: since the peak is a parabola only near its top.
_CLIMB_TOLERANCE = 1e-4
_MAX_CLIMB_STEP = 0.4


def _median(values: Vector) -> float:
    """Return the median. For so few values, NumPy's own spends most of its time on checks."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


class Power(NamedTuple):
    """A picture's power spectrum, scaled so that white noise gives its variance."""

    #: The power as [y, x], in the order of an FFT.
    values: Vector
    #: The wave number from one sample to the next, and that of one period across the picture.
    step: Floats
    bin: Floats

    def around(self, k: Floats, bins: Floats | float) -> tuple[Vector, Floats]:
        """Return the samples within so many bins of k along x and y, and their wave vectors."""
        columns, rows = self._box(k, bins)
        return self.near(k, bins), np.stack(np.meshgrid(columns, rows), axis=-1) * self.step

    def near(self, k: Floats, bins: Floats | float) -> Vector:
        """Return the samples within so many bins of k along x and y."""
        columns, rows = self._box(k, bins)
        height, width = self.values.shape
        return self.values[rows[:, None] % height, columns % width]

    def _box(self, k: Floats, bins: Floats | float) -> list[Vector]:
        """Return the signed columns and rows of the samples within so many bins of k."""
        middles = (k / self.step).tolist()
        reaches = (bins * self.bin / self.step).tolist()
        return [
            np.arange(round(middle - reach), round(middle + reach) + 1)
            for middle, reach in zip(middles, reaches, strict=True)
        ]

    def summit(self, k: Floats, bins: Floats | float) -> Floats:
        """Return the wave vector of the highest sample within so many bins of k."""
        values, wave_vectors = self.around(k, bins)
        return wave_vectors.reshape(-1, 2)[values.argmax()]

    def vertex(self, k: Floats) -> Floats:
        """Return the top of a parabola through the logarithms about the local maximum at k."""
        logs = np.log(self.near(k, self.step / self.bin).astype(float) + 1e-300)
        low, middle, high = np.array([logs[1], logs[:, 1]]).T
        return k + self.step * (high - low) / (2 * (2 * middle - low - high) + 1e-12)

    def noise(self, k: Floats, robust: bool = False) -> float:
        """Return the mean power about k, or along an axis that k lies on, if that is higher.

        A ``robust`` mean is estimated from the median, so that a peak does not affect it.
        """
        box_bins, line_bins = _MEDIAN_REACH if robust else _MEAN_REACH
        reach = np.maximum(box_bins, _NOISE_SHARE * np.hypot(*k) / self.bin)
        boxes = [reach]
        for axis in np.flatnonzero(abs(k) < _AXIS_BINS * self.bin):
            line = np.maximum(reach, line_bins)
            line[axis] = 0
            boxes.append(line)
        if robust:
            return max(_median(self.near(k, box)) / math.log(2) for box in boxes)
        return max(float(self.near(k, box).mean()) for box in boxes)

    def background(self, k: Floats) -> float:
        """Return the noise beneath a peak that may be broad: on its ring, its ray, or its axis."""
        peak = complex(*k)
        angles = np.linspace(0, math.pi, 60, endpoint=False)
        ring = peak * np.outer(np.exp(1j * angles), [0.9, 1, 1.1]).ravel()
        ray = peak * np.linspace(0.6, 1.5, 40)
        levels = []
        if (abs(k) < _AXIS_BINS * self.bin).any():
            levels.append(self.noise(k, robust=True))
        for line in (ring, ray):
            samples = np.rint(unpack(np.asarray(line, complex)) / self.step).astype(int)
            columns, rows = (samples % self.values.shape[::-1]).T
            levels.append(float(np.median(self.values[rows, columns])) / math.log(2))
        return max(levels)


class Windowed:
    """A picture under a Hann window, or under an ``even`` one that is 1 on every known pixel.

    Attributes:
        data: The picture minus its best quadratic, times the window. It is 0 on missing pixels.
        bin: The wave numbers of one period across the picture's width and height, in 1/Å.
        weight: The window's ``moments`` at k = 0, so that ``weight[0, 0]`` is its sum.
        squared: The moments of the window's square at k = 0.
    """

    def __init__(self, picture: Picture, even: bool = False) -> None:
        self.picture = picture
        self.axes = picture.axes()
        self.bin = 2 * math.pi / picture.size
        known = np.isfinite(picture.values)
        if even:
            self.window = known.astype(np.float32, order="C")
        else:
            across = np.cos(math.pi * self.axes[0] / picture.size[0]) ** 2
            up = np.cos(math.pi * self.axes[1] / picture.size[1]) ** 2
            self.window = np.outer(up.astype(np.float32), across.astype(np.float32)) * known
        self.squared = self.moments(self.window**2, np.zeros(2), 2).real
        self.weight = self.moments(self.window, np.zeros(2), 4).real
        filled = np.where(known, picture.values, 0).astype(np.float32)
        self.data = self.levelled(filled * self.window)

    def _powers(self, axis: int, order: int) -> Floats:
        """Return the powers of x (axis 0) or y (1) in inverse bins, as [power, pixel]."""
        return np.vander(self.axes[axis] * self.bin[axis], order + 1, increasing=True).T

    def moments(self, data: Vector, k: Floats, order: int = 0) -> Complexes:
        """Return Σ data x^a y^b exp(-i k·x) at [a, b], with x and y in inverse bins."""
        along_x = self._powers(0, order) * np.exp(-1j * k[0] * self.axes[0])
        along_y = self._powers(1, order) * np.exp(-1j * k[1] * self.axes[1])
        # Seen as pairs of reals, the complex factors need no complex copy of the data.
        row_sums = data @ np.ascontiguousarray(along_x.T, np.complex64).view(np.float32)
        return (along_y @ row_sums.view(np.complex64)).T

    def amplitudes(self, k: Floats) -> Complexes:
        """Return the amplitudes of the waves with these rows k, with phases from the centre."""
        sums = np.array([self.moments(self.data, x)[0, 0] for x in k], complex)
        return sums / self.weight[0, 0]

    def site_from_centre(self, g: Floats, phase: float) -> Floats:
        """Return the shortest step in Å from the centre to where three waves have this phase."""
        amplitudes = self.amplitudes(lattice.INNER_SHELLS[0] @ g)
        phases = np.angle(amplitudes * np.exp(-1j * phase))
        # The three phases must sum to zero, and the weakest wave takes most of the correction.
        shares = 1 / (abs(amplitudes) ** 2 + 1e-30)
        phases -= np.angle(np.exp(1j * phases.sum())) * shares / shares.sum()
        return -np.linalg.solve(g, phases[:2])

    def levelled(self, data: Vector) -> Vector:
        """Return windowed data, minus its best quadratic."""
        a, b = _QUADRATIC.T
        sums = self.moments(data, np.zeros(2), 2).real[a, b]
        normal = self.weight[a[:, None] + a, b[:, None] + b]
        coefficients = np.linalg.lstsq(normal, sums, rcond=1e-6)[0]
        along_x = self._powers(0, 2)[a]
        along_y = self._powers(1, 2)[b].T * coefficients
        return data - self.window * (along_y.astype(np.float32) @ along_x.astype(np.float32))

    def waves(self, k: Floats, amplitudes: Complexes) -> Vector:
        """Return the sum of the waves 2 Re a exp(i k·x) on the pixels."""
        along_x = np.exp(1j * np.outer(self.axes[0], k[:, 0]))
        along_y = np.exp(1j * np.outer(self.axes[1], k[:, 1]))
        # Re(u v) is the dot product of u with the conjugate of v, each seen as a pair of reals.
        left = (2 * amplitudes * along_y).astype(np.complex64).view(np.float32)
        right = along_x.conj().astype(np.complex64).view(np.float32)
        return left @ right.T

    def without(self, k: Floats, amplitudes: Complexes) -> Vector:
        """Return the data minus these waves, levelled again."""
        return self.levelled(self.data - self.window * self.waves(k, amplitudes))

    def power(self, data: Vector) -> Power:
        """Return the power of windowed data, sampled the more finely, the smaller the picture."""
        shape = [_padded_length(pixels) for pixels in data.shape]
        values = abs(scipy.fft.fft2(data, shape)) ** 2 / np.float32(self.squared[0, 0])
        return Power(values, 2 * math.pi / (self.picture.pixel * shape[::-1]), self.bin)

    def climb(self, rest: Vector, k: Floats, amplitude: complex) -> tuple[Floats, complex]:
        """Return the wave vector and amplitude of the maximum of F's modulus that is nearest to k.

        The wave with this k and amplitude is first put back on top of the rest. Newton's method
        then climbs, for at most a bin.
        """
        top = k
        for _ in range(6):
            moments = self.moments(rest, top, 2) + amplitude * self.moments(self.window, top - k, 2)
            value = moments[0, 0]
            first = np.array([moments[1, 0], moments[0, 1]])
            slope = (value.conj() * first).imag
            curvature = (
                value.conj() * _second_moments(moments) - np.outer(first.conj(), first)
            ).real
            # Far from the top the curvature may have the wrong sign, so it gets a floor.
            curvatures, directions = np.linalg.eigh(curvature)
            curvatures = np.maximum(curvatures, 0.1 * abs(value) ** 2 + 1e-300)
            step = directions @ (slope @ directions / curvatures)
            if abs(step).max() < _CLIMB_TOLERANCE or abs((top - k) / self.bin + step).max() > 1:
                break
            top = top + np.clip(step, -_MAX_CLIMB_STEP, _MAX_CLIMB_STEP) * self.bin
        return top, complex(value / self.weight[0, 0])

    def scatter(self) -> Floats:
        """Return the covariance of a peak's k, for noise of 1 per pixel and 2 a conj(a) = 1."""
        mean = np.array([self.weight[1, 0], self.weight[0, 1]]) / self.weight[0, 0]

        def about_mean(moments: Floats) -> Floats:
            cross = np.outer([moments[1, 0], moments[0, 1]], mean)
            return _second_moments(moments) - cross - cross.T + moments[0, 0] * np.outer(mean, mean)

        inverse = np.linalg.pinv(about_mean(self.weight))
        return inverse @ about_mean(self.squared) @ inverse * np.outer(self.bin, self.bin)


def _second_moments(moments: Vector) -> Vector:
    """Return the matrix [[xx, xy], [xy, yy]] from the table that ``Windowed.moments`` gives."""
    return np.array([[moments[2, 0], moments[1, 1]], [moments[1, 1], moments[0, 2]]])


def _padded_length(pixels: int) -> int:
    """Return the length of a side's FFT. Padding samples the peaks finely, while that is cheap."""
    if pixels <= 200:
        return scipy.fft.next_fast_len(4 * pixels)
    if pixels <= 600:
        return scipy.fft.next_fast_len(2 * pixels)
    return scipy.fft.next_fast_len(pixels)
