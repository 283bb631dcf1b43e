"""A picture under a Hann window: its amplitude at any wave vector, its peaks, and its noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..numerics.arrays import Complexes, Floats, Vector, unpack
from .picture import Picture

_QUADRATIC = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])


def _median(values: Vector) -> float:
    """Of so few values, NumPy's own spends most of its time on checks."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


class Power(NamedTuple):
    """|F|² as [y, x] in the order of an FFT, scaled so that white noise gives its variance."""

    values: Vector
    #: The wave number from one sample to the next, and that of one period across the picture.
    step: Floats
    bin: Floats

    def around(self, k: Floats, bins: Floats | float) -> tuple[Vector, Floats]:
        """The samples within so many bins of k along x and y, and their wave vectors."""
        x, y = self._box(k, bins)
        return self.near(k, bins), np.stack(np.meshgrid(x, y), axis=-1) * self.step

    def near(self, k: Floats, bins: Floats | float) -> Vector:
        """Those samples alone."""
        (x, y), (rows, columns) = self._box(k, bins), self.values.shape
        return self.values[y[:, None] % rows, x % columns]

    def _box(self, k: Floats, bins: Floats | float) -> list[Vector]:
        ends = zip((k / self.step).tolist(), (bins * self.bin / self.step).tolist(), strict=True)
        return [np.arange(round(m - r), round(m + r) + 1) for m, r in ends]

    def summit(self, k: Floats, bins: Floats | float) -> Floats:
        """Where the largest of those samples is."""
        values, where = self.around(k, bins)
        return where.reshape(-1, 2)[values.argmax()]

    def vertex(self, k: Floats) -> Floats:
        """Of a parabola through the logarithms of the local maximum at k and its neighbours."""
        logs = np.log(self.around(k, self.step / self.bin)[0].astype(float) + 1e-300)
        low, middle, high = np.array([logs[1], logs[:, 1]]).T
        return k + self.step * (high - low) / (2 * (2 * middle - low - high) + 1e-12)

    def noise(self, k: Floats, robust: bool = False) -> float:
        """The mean about k. Offsets of rows or columns lie on an axis, which counts by itself.

        A ``robust`` mean goes by the median, and so is blind to a peak.
        """
        reach = np.maximum(3.5 if robust else 2.5, 0.15 * np.hypot(*k) / self.bin)
        boxes = [reach]
        for axis in np.flatnonzero(abs(k) < 2 * self.bin):
            boxes.append(np.where(np.arange(2) == axis, 0, np.maximum(reach, 6 if robust else 4)))
        samples = (self.near(k, box) for box in boxes)
        return max(float(_median(x) / math.log(2) if robust else x.mean()) for x in samples)

    def background(self, k: Floats) -> float:
        """The noise beneath a peak that may be broad: on its ring, along its ray, or on an axis."""
        packed, turns = complex(*k), np.linspace(0, math.pi, 60, endpoint=False)
        ring = packed * np.outer(np.exp(1j * turns), [0.9, 1, 1.1]).ravel()
        levels = [self.noise(k, robust=True)] if (abs(k) < 2 * self.bin).any() else []
        for line in (ring, packed * np.linspace(0.6, 1.5, 40)):
            x, y = (
                np.rint(unpack(np.asarray(line, complex)) / self.step).astype(int)
                % self.values.shape[::-1]
            ).T
            levels.append(float(np.median(self.values[y, x])) / math.log(2))
        return max(levels)


class Windowed:
    """``data`` is the picture less its best quadratic, times the window; 0 where it is missing.

    An ``even`` window is 1 on every known pixel.
    """

    def __init__(self, picture: Picture, even: bool = False) -> None:
        self.picture, self.axes = picture, picture.axes()
        self.bin = 2 * math.pi / picture.size
        known = np.isfinite(picture.values)
        x, y = (np.cos(math.pi * v / s) ** 2 for v, s in zip(self.axes, picture.size, strict=True))
        self.window = np.outer(y.astype(np.float32), x.astype(np.float32)) ** (not even) * known
        self.squared = self.moments(self.window**2, np.zeros(2), 2).real
        self.weight = self.moments(self.window, np.zeros(2), 4).real
        self.data = self.levelled(
            np.where(known, picture.values, 0).astype(np.float32) * self.window
        )

    def _powers(self, axis: int, order: int) -> Floats:
        """Of x or y, in units of the inverse bin, as [power, pixel]."""
        return np.vander(self.axes[axis] * self.bin[axis], order + 1, increasing=True).T

    def moments(self, data: Vector, k: Floats, order: int = 0) -> Complexes:
        """[a, b] = Σ data x^a y^b exp(-i k·x), with x and y in units of the inverse bin."""
        x, y = (self._powers(i, order) * np.exp(-1j * k[i] * self.axes[i]) for i in (0, 1))
        both = data @ np.ascontiguousarray(x.T, np.complex64).view(np.float32)
        return (y @ both.view(np.complex64)).T

    def amplitudes(self, k: Floats) -> Complexes:
        """Of the waves with these rows k, with phases that count from the picture's centre."""
        sums = np.array([self.moments(self.data, x)[0, 0] for x in k], complex)
        return sums / self.weight[0, 0]

    def levelled(self, data: Vector) -> Vector:
        """Windowed data, less its best quadratic."""
        a, b = _QUADRATIC.T
        sums = self.moments(data, np.zeros(2), 2).real[a, b]
        parts = np.linalg.lstsq(self.weight[a[:, None] + a, b[:, None] + b], sums, rcond=1e-6)[0]
        x, y = self._powers(0, 2)[a], self._powers(1, 2)[b].T * parts
        return data - self.window * (y.astype(np.float32) @ x.astype(np.float32))

    def waves(self, k: Floats, amplitudes: Complexes) -> Vector:
        """The sum of 2 Re a exp(i k·x) on the pixels."""
        x, y = (np.exp(1j * np.outer(self.axes[i], k[:, i])) for i in (0, 1))
        left, right = (
            v.astype(np.complex64).view(np.float32) for v in (2 * amplitudes * y, x.conj())
        )
        return left @ right.T

    def without(self, k: Floats, amplitudes: Complexes) -> Vector:
        """The data less those waves, levelled again."""
        return self.levelled(self.data - self.window * self.waves(k, amplitudes))

    def power(self, data: Vector) -> Power:
        """Sampled the more finely, the smaller the picture."""
        shape = [n * (4 if n <= 200 else 2 if n <= 600 else 1) for n in data.shape]
        shape = [scipy.fft.next_fast_len(n) for n in shape]
        values = abs(scipy.fft.fft2(data, shape)) ** 2 / np.float32(self.squared[0, 0])
        return Power(values, 2 * math.pi / (self.picture.pixel * shape[::-1]), self.bin)

    def climb(self, rest: Vector, k: Floats, amplitude: complex) -> tuple[Floats, complex]:
        """The nearest maximum of |F| over continuous k, for one wave on top of the rest."""
        at = k
        for _ in range(6):
            m = self.moments(rest, at, 2) + amplitude * self.moments(self.window, at - k, 2)
            first = np.array([m[1, 0], m[0, 1]])
            second = np.array([[m[2, 0], m[1, 1]], [m[1, 1], m[0, 2]]])
            slope = (m[0, 0].conj() * first).imag
            curvature = (m[0, 0].conj() * second - np.outer(first.conj(), first)).real
            sizes, directions = np.linalg.eigh(curvature)
            step = directions @ (
                slope @ directions / np.maximum(sizes, 0.1 * abs(m[0, 0]) ** 2 + 1e-300)
            )
            if abs(step).max() < 1e-4 or abs((at - k) / self.bin + step).max() > 1:
                break
            at = at + np.clip(step, -0.4, 0.4) * self.bin
        return at, complex(m[0, 0] / self.weight[0, 0])

    def scatter(self) -> Floats:
        """The covariance of a peak's k, for noise of 1 per pixel and 2|a|² = 1."""
        mean = np.array([self.weight[1, 0], self.weight[0, 1]]) / self.weight[0, 0]

        def spread(m: Floats) -> Floats:
            cross = np.outer([m[1, 0], m[0, 1]], mean)
            raw = np.array([[m[2, 0], m[1, 1]], [m[1, 1], m[0, 2]]])
            return raw - cross - cross.T + m[0, 0] * np.outer(mean, mean)

        inverse = np.linalg.pinv(spread(self.weight))
        return inverse @ spread(self.squared) @ inverse * np.outer(self.bin, self.bin)
