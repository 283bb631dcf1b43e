"""A lattice's three waves from place to place: where they show, their sites, and their defects."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.spatial

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers, Vector, pack, unpack
from .peak_fit import at_scale_of, period_of
from .picture import Picture
from .windowed import Windowed

_SIGMA, _STEP = 0.5, 0.3  # periods
_FADED = 0.3  # of the amplitude where the lattice is at its clearest


class Dislocation(NamedTuple):
    """Its place in Å, and the turns that the phases of g1 and g2 gain once around it."""

    place: Floats
    turns: Integers


class Waves:
    """The picture is multiplied by exp(-i k·x), and blurred by a Gaussian of half a period."""

    def __init__(self, picture: Picture, g: Floats) -> None:
        self._whole, self._period, self._k = picture, period_of(g), lattice.INNER_SHELLS[0] @ g
        picture, sigma = at_scale_of(picture, g), _SIGMA * self._period
        padded = ((picture.size + 4 * sigma) / picture.pixel).astype(int) + 1
        shape = [scipy.fft.next_fast_len(n) for n in padded]
        size = picture.pixel * shape
        counts = np.ceil(size / (_STEP * self._period)).astype(int)
        self._start, self._step = picture.start, size / counts
        x, y = (
            np.arange(0, s, d)[:n] for s, d, n in zip(picture.size, self._step, counts, strict=True)
        )
        self._points = np.stack(np.meshgrid(x, y), axis=-1) + self._start

        def blurred(transform: Vector, k: Floats) -> Complexes:
            bins = 2 * math.pi / size
            nearest = np.rint(k / bins).astype(int)
            i, j = (
                nearest[a] + np.fft.ifftshift(np.arange(n) - n // 2) for a, n in enumerate(counts)
            )
            squares = np.add.outer((j * bins[1] - k[1]) ** 2, (i * bins[0] - k[0]) ** 2)
            near = transform[np.ix_(j % shape[1], i % shape[0])] * np.exp(-squares * sigma**2 / 2)
            field = scipy.fft.ifft2(near)[: len(y), : len(x)] * counts.prod() / np.prod(shape)
            carrier = (self._points - self._start) @ (nearest * bins) - self._points @ k
            return field * np.exp(1j * carrier)

        data, known = Windowed(picture, even=True).data, np.isfinite(picture.values)
        transform = scipy.fft.fft2(data, shape[::-1])
        self._covered = blurred(scipy.fft.fft2(known.astype("f4"), shape[::-1]), np.zeros(2)).real
        self._fields = np.array([blurred(transform, k) for k in self._k])
        self._inside = self._covered > 0.85 * self._covered.max()
        # The middle one of the three, since levelling the rows may have erased one.
        self._strength = np.median(abs(self._fields), axis=0) / np.maximum(self._covered, 0.3)
        self._clearest = float(np.quantile(self._strength[self._inside], 0.9))

    @property
    def share(self) -> float:
        """Of the picture, in which the lattice shows."""
        return float((self._strength[self._inside] > _FADED * self._clearest).mean())

    @property
    def phase(self) -> float:
        """Of each wave on an AA site: 0 if it is bright, π if dark, ±π/2 if AB and BA are opposite.

        The three phases' sum is the same everywhere, and three times this.
        """
        total = float(np.angle(self._fields.prod(axis=0).sum()))
        if abs(math.cos(total)) < 0.5:
            return -math.copysign(math.pi / 2, total)
        return 0.0 if math.cos(total) > 0 else math.pi

    def _at(self, field: Vector, points: Floats) -> Vector:
        where = ((points - self._start) / self._step).T[::-1]
        return scipy.ndimage.map_coordinates(field, where, order=1, mode="nearest")

    def sites(self) -> Floats:
        """The crests of the three waves' sum, in the data and over a period from the border."""
        fields = self._fields * np.exp(-1j * self.phase)
        phases = np.angle(fields) + np.moveaxis(self._points @ self._k.T, -1, 0)
        crest = (abs(fields) * np.cos(phases)).sum(axis=0) > 0.2 * abs(fields).sum(axis=0)
        points = self._points[crest]
        step = np.zeros_like(points)
        for _ in range(10):
            waves = np.array([self._at(field, points) for field in fields]).T
            waves *= np.exp(1j * points @ self._k.T)
            curvature = (self._k.T * (abs(waves)[:, None] + 1e-30)) @ self._k
            step = (np.linalg.inv(curvature) @ (waves.imag @ self._k)[..., None])[..., 0]
            points = points - step
        picture = self._whole
        kept = (abs(points - picture.centre) < picture.size / 2 - self._period).all(axis=1)
        kept &= np.hypot(*step.T) < 0.01 * self._period
        kept &= self._at(self._strength, points) > _FADED * self._clearest
        # The edge of a hole pulls at the sites beside it.
        points = points[kept & (self._at(self._covered, points) > 0.7 * self._covered.max())]
        columns, rows = np.rint((points - picture.start) / picture.pixel).astype(int).T
        points = points[np.isfinite(picture.values[rows, columns])]
        twins = scipy.spatial.KDTree(points).query_pairs(self._period / 8, output_type="ndarray")
        return np.delete(points, twins[:, 1], axis=0)

    def dislocations(self) -> list[Dislocation]:
        """Where two waves' phases wind opposite ways. None are told if noise winds them as well."""
        f = self._fields
        corners = [f[:, :-1, :-1], f[:, :-1, 1:], f[:, 1:, 1:], f[:, 1:, :-1]]
        around = sum(np.angle(corners[i] * corners[i - 1].conj()) for i in range(4))
        turns = np.rint(around / (2 * math.pi)).astype(int) * self._inside[1:, 1:]
        cores, count = scipy.ndimage.label(scipy.ndimage.maximum_filter(turns.any(axis=0), 3))
        if count > 2 + self._inside.sum() * _STEP**2 / 30 or self.share < 0.7:
            return []
        found, unpaired = [], 0
        for label, box in enumerate(scipy.ndimage.find_objects(cores), 1):
            own = turns[:, box[0], box[1]] * (cores[box] == label)
            total = own.sum(axis=(1, 2))
            unpaired += bool(total.sum())
            if total.any() and not total.sum():
                place = self._points[box][own.any(axis=0)].mean(axis=0) + self._step / 2
                found.append(Dislocation(place, total[:2]))
        return found if unpaired <= len(found) else []

    def mean_without(self, dislocations: list[Dislocation]) -> Floats:
        """g1 and g2 from the phases' mean slopes, once these are unwound."""
        f = self._fields * self._inside
        for place, turns in dislocations:
            angle = np.angle(pack(self._points - place))
            f = f * np.exp(-1j * np.multiply.outer(lattice.INNER_SHELLS[0] @ turns, angle))
        steps = (f[:, :, 1:] * f[:, :, :-1].conj(), f[:, 1:] * f[:, :-1].conj())
        slopes = np.angle([step.sum(axis=(1, 2)) for step in steps]).T / self._step
        return (self._k + slopes - slopes.mean(axis=0))[:2]


def healed(picture: Picture, g: Floats, dislocations: list[Dislocation]) -> Picture:
    """With the pixels moved so that the rows which these insert are gone, and their cores NaN."""
    picture = at_scale_of(picture, g)
    target = source = pack(picture.places() + picture.centre)
    core = np.zeros(target.shape, bool)
    for _ in range(3):
        moved = target
        for place, turns in dislocations:
            apart = target - complex(*place) + 1e-9
            angle = np.angle(apart) + np.angle((source - complex(*place)) / apart)
            moved = moved - angle * complex(*np.linalg.solve(g, turns))
            core |= abs(apart) < 0.7 * period_of(g)
        source = moved
    where = np.moveaxis((unpack(source) - picture.start) / picture.pixel, -1, 0)[::-1]
    values = scipy.ndimage.map_coordinates(picture.values, where, order=0, cval=np.nan)
    return picture._replace(values=np.where(core, np.nan, values))
