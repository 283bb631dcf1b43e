"""The peaks of a picture's spectrum, and the lattices that they suggest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from ..geometry import lattice
from ..numerics.arrays import Floats
from .harmonics import reduced
from .peak_fit import PeakFit, period_of
from .picture import Picture
from .windowed import Power

MIN_PERIODS = 2.5
_PEAKS, _TRIES = 30, 4
ROUGH = 1.3  # how far a user's period may be off; √3 must stay outside


def is_near(found: float, period: float) -> bool:
    return 1 / ROUGH < found / period < ROUGH


def directions(k: Floats) -> int:
    """0, 1 if all these lie along a line, or 2."""
    sizes = np.linalg.svd([*k, (0, 0), (0, 0)], compute_uv=False)
    return int((sizes > 0.1 * sizes[0]).sum())


class Peaks:
    """The local maxima of a spectrum that are highest, and those that stand out most."""

    def __init__(self, power: Power, shortest: float) -> None:
        self._power, values = power, power.values
        rows, columns = np.nonzero(values == scipy.ndimage.maximum_filter(values, 3, mode="wrap"))
        sizes = np.array(values.shape[::-1])
        k = ((np.column_stack([columns, rows]) + sizes // 2) % sizes - sizes // 2) * power.step
        lengths = np.hypot(*k.T)
        kept = (k @ [1e-3, 1] > 0) & (np.hypot(*(k / power.bin).T) > 0.9)
        kept &= lengths < 4 * math.pi / (lattice.SQRT3 * shortest)
        k, heights = k[kept], values[rows, columns][kept].astype(float)
        # A first cut, by the maxima of about the same length, saves finding each one's noise.
        rings = (3 * np.log(lengths[kept] / power.bin.min() + 3)).astype(int)
        typical = np.ones(rings.max(initial=0) + 1)
        for ring in np.unique(rings):
            typical[ring] = np.median(heights[rings == ring]) + 1e-300
        off_axes = (abs(k) > 2 * power.bin).all(axis=1)
        ranks = (heights, heights / typical[rings], off_axes * heights / typical[rings])
        best = np.unique([np.argsort(rank)[-3 * _PEAKS :] for rank in ranks])
        self.k, self.heights = k[best], heights[best]
        self._off_axis = abs(self.k[:, 0]) > power.bin[0]
        #: Of the peaks that offsets of the rows cannot have made.
        self.highest = float(self.heights[self._off_axis].max(initial=1e-300))
        self.noises = np.array([power.noise(x, robust=True) for x in self.k])
        self._thirds: dict[tuple[int, int, int], tuple[float, float] | None] = {}

    def clear(self) -> Floats:
        """Those that stand out of the noise."""
        return self.k[self.heights > np.maximum(12 * self.noises, 1e-4 * self.highest)]

    def strong(self, share: float) -> tuple[Floats, Floats]:
        """The places, finer than the samples, and the heights of the highest clear peaks."""
        order = np.argsort(-self.heights)
        order = order[(self.heights > np.maximum(25 * self.noises, share * self.highest))[order]]
        places = [self._power.vertex(k) for k in self.k[order[:_PEAKS]]]
        return np.reshape(places, (-1, 2)), self.heights[order[:_PEAKS]]

    def explained(self, shells: Floats) -> float:
        """The share that these peaks have of the power at the first three's scale, above noise."""
        power, length = self._power, float(np.hypot(*shells[:3].T).mean())
        half = (np.array(power.values.shape[::-1]) - 1) // 2 * power.step
        values, k = power.around(np.zeros(2), np.minimum(1.5 * length, half) / power.bin)
        radii, own = np.linalg.norm(k, axis=-1), np.zeros(values.shape, bool)
        for peak in (*shells, *-shells):
            own |= np.linalg.norm(k - peak, axis=-1) < max(0.15 * length, 2 * power.bin.max())
        values = values - np.median(power.values[::3, ::3]) / math.log(2)
        ring = (radii > 0.6 * length) & (radii < 1.5 * length)
        # Offsets of the rows or the columns lie on the axes, and are no rival.
        rest = values[ring & ~own & (abs(k) > 1.5 * power.bin).all(axis=-1)].sum()
        ours = max(float(values[own].sum()), 1e-300)
        return ours / (ours + max(float(rest), 0))

    def lattices(self, period: float | None) -> Iterator[Floats]:
        """The likeliest few, each from two peaks and what lies at their sum."""
        by_height, by_ratio = self._ranked(0.5, 3e-3, period), self._ranked(1, 1e-6, period)
        tried: list[Floats] = []
        for g in itertools.chain(*itertools.zip_longest(by_height[:_TRIES], by_ratio[:_TRIES])):
            if g is not None and not any(same(g, other) for other in tried):
                tried.append(g)
                yield g

    def _ranked(self, exponent: float, share: float, period: float | None) -> list[Floats]:
        """By three peaks' heights over a power of their noise plus a share of the highest."""
        floor = share * self.highest
        # Sharp contrast has many harmonics of one height, of which the shortest are wanted.
        scores = self.heights / (self.noises + floor) ** exponent / np.hypot(*self.k.T)
        order = np.argsort(-scores)[:_PEAKS]
        order, found = order[self.heights[order] > 1e-4 * self.highest], []
        for (i, j), sign in itertools.product(itertools.combinations(order, 2), (1, -1)):
            if (pair := (min(i, j), max(i, j), sign)) not in self._thirds:
                self._thirds[pair] = self._third(self.k[i], sign * self.k[j])
            g = np.array([self.k[i], sign * self.k[j]])
            if (third := self._thirds[pair]) is None:
                continue
            if period is None or is_near(period_of(reduced(g)), period):
                three = sorted([scores[i], scores[j], third[0] / (third[1] + floor) ** exponent])
                found.append((np.log(three) @ [0.5, 1, 1], g))
        return [reduced(g) for _, g in sorted(found, key=lambda pair: -pair[0])]

    def _third(self, first: Floats, second: Floats) -> tuple[float, float] | None:
        """The height over the length, and the noise, at two peaks' sum; if they make a lattice."""
        if abs(math.sin(math.atan2(*first) - math.atan2(*second))) < 0.3:
            return None
        if abs(lattice.reduced_basis(np.array([first, second])) @ [1, -1]).max() > 3:
            return None
        length = math.hypot(*(third := first + second))
        slack = np.maximum(0.5, 0.03 * length / self._power.bin)
        height = self._power.near(third, slack).max() + 1e-4 * self.highest
        return height / length, self._power.noise(third, robust=True)

    def strays(self, fit: PeakFit) -> int:
        """How many peaks, about as high as a lattice's own, lie off it."""
        strong = self._off_axis & (
            self.heights > np.maximum(0.3 * fit.peak_power, 25 * self.noises)
        )
        indices = self.k[strong] @ np.linalg.inv(fit.g)
        return int((abs(indices - np.rint(indices)).max(axis=1, initial=0) > 0.2).sum())

    def why_none(self, picture: Picture, period: float | None) -> str:
        """The refusal."""
        near = "" if period is None else f" with a period near {period / 10:.3g} nm"
        if period is not None and picture.size.min() < MIN_PERIODS * period:
            return (
                f"The image has too few periods{near}: {MIN_PERIODS} are needed. Take a larger one."
            )
        clear = (self.heights > 50 * self.noises) & (
            self.heights > 0.01 * self.heights.max(initial=0)
        )
        if directions(self.k[clear]) == 1:
            spacing = 2 * math.pi / np.hypot(*self.k[clear][self.heights[clear].argmax()])
            return (
                f"The image shows stripes, {spacing / 10:.3g} nm apart, and no lattice{near}. "
                "Stripes do not fix a twist; give an image with peaks in three directions."
            )
        coarse = self.heights[self._off_axis & (np.hypot(*(self.k / self._power.bin).T) < 6)].max(
            initial=0
        )
        least = max(50 * np.median(self._power.values), 0.3 * self.highest)
        if period is None and coarse > least:
            return (
                "The image has too few periods, or only noise: nothing in it repeats "
                f"{MIN_PERIODS} times. Take a larger image, or mark the AA sites for measure_sites "
                "(--sites)."
            )
        return (
            f"No lattice{near} stands out of the image's noise. Check the channel and the scale, "
            "crop to an even region, or give a rough period (--period) that fits it."
        )


def same(first: Floats, second: Floats) -> bool:
    indices = first @ np.linalg.inv(second)
    return bool(
        abs(indices - np.rint(indices)).max() < 0.1 and round(abs(np.linalg.det(indices))) == 1
    )
