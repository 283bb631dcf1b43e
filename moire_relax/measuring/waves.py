"""Geometric phase analysis: a lattice's three waves from place to place.

For each wave vector k of the first shell, the picture f gives the local amplitude

    A_k(x) = Gaussian * [f(x) exp(-i k·x)],    where * is a convolution.

Its size says where the lattice shows, and its phase says where the sites are. The phase winds round
a dislocation, and the local wave vector is k + Im(∇A_k / A_k), which needs no unwrapping.
``LocalWaves`` gives the sites and the dislocations, and ``local_lattices`` the local maps.

The thresholds are empirical. Each trades the area that is covered against values that noise sets.
"""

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

#: The Gaussian's σ in periods: wide enough to part the three waves, and narrow enough for a core.
_SIGMA = 0.5
#: The spacing in periods of the grid that the amplitudes are sampled on, which is below that σ.
_GRID_STEP = 0.3
#: The lattice has faded below this fraction of its amplitude where it is at its clearest.
_FADED = 0.3
#: The fraction of the Gaussian that must lie on known pixels, for a point that counts as inside the
#: picture, for a site, and for a value of a local map. An edge pulls at the phases beside it.
_COVER_INSIDE = 0.85
_COVER_FOR_SITE = 0.7
_COVER_FOR_MAP = 0.8
#: Sites are climbed to from where the three waves' sum has this fraction of its greatest value.
_CREST = 0.2
#: A climb has reached a site if its last step is below this fraction of a period.
_SETTLED = 0.01
#: Phases that wind more often than twice, plus once in this many square periods, are noise.
_AREA_PER_CORE = 30
#: Dislocations are looked for only if the lattice shows in this fraction of the picture.
_MIN_SHARE_FOR_CORES = 0.7
#: Within this many periods of a dislocation, no shift restores the lattice.
_CORE_RADIUS = 0.7
#: A local map has six points a period, but at most this many a side, which bounds its cost.
_MAX_MAP_SIDE = 400
#: A wave below this fraction of its median amplitude has no reliable phase.
_WEAK = 0.35
#: The three local wave vectors must sum to zero, within this fraction of their length.
_MAX_GAP = 0.06


class Dislocation(NamedTuple):
    """A dislocation's position in Å, and the turns that the phases of g1 and g2 gain around it."""

    place: Floats
    turns: Integers


class LocalWaves:
    """The local amplitudes of the three waves of the lattice g, on a grid over a picture."""

    def __init__(self, picture: Picture, g: Floats) -> None:
        self._picture = picture
        self._period = period_of(g)
        self._k = lattice.INNER_SHELLS[0] @ g
        picture = at_scale_of(picture, g)
        sigma = _SIGMA * self._period

        # A padding of 4 σ keeps the blur from wrapping round. These pairs are in the order x, y.
        least_pixels = ((picture.size + 4 * sigma) / picture.pixel).astype(int) + 1
        pixels = [scipy.fft.next_fast_len(n) for n in least_pixels]
        padded_size = picture.pixel * pixels
        counts = np.ceil(padded_size / (_GRID_STEP * self._period)).astype(int)
        self._start = picture.start
        self._step = padded_size / counts
        x = np.arange(0, picture.size[0], self._step[0])[: counts[0]]
        y = np.arange(0, picture.size[1], self._step[1])[: counts[1]]
        self._points = np.stack(np.meshgrid(x, y), axis=-1) + self._start

        def local_amplitude(transform: Vector, k: Floats) -> Complexes:
            """Return A_k on the grid, from the small block of the transform that lies about k."""
            bins = 2 * math.pi / padded_size
            nearest = np.rint(k / bins).astype(int)
            columns = nearest[0] + np.fft.ifftshift(np.arange(counts[0]) - counts[0] // 2)
            rows = nearest[1] + np.fft.ifftshift(np.arange(counts[1]) - counts[1] // 2)
            squares = np.add.outer((rows * bins[1] - k[1]) ** 2, (columns * bins[0] - k[0]) ** 2)
            block = np.ix_(rows % pixels[1], columns % pixels[0])
            blurred = transform[block] * np.exp(-squares * sigma**2 / 2)
            field = scipy.fft.ifft2(blurred)[: len(y), : len(x)] * counts.prod() / np.prod(pixels)
            # The block is centred on the sample nearest to k, and not on k itself.
            carrier = (self._points - self._start) @ (nearest * bins) - self._points @ k
            return field * np.exp(1j * carrier)

        transform = scipy.fft.fft2(Windowed(picture, even=True).data, pixels[::-1])
        known = np.isfinite(picture.values).astype(np.float32)
        self._covered = local_amplitude(scipy.fft.fft2(known, pixels[::-1]), np.zeros(2)).real
        self._fields = np.array([local_amplitude(transform, k) for k in self._k])
        self._inside = self._covered > _COVER_INSIDE * self._covered.max()
        # The median of the three waves is taken, since levelling the rows may have erased one.
        self._strength = np.median(abs(self._fields), axis=0) / np.maximum(self._covered, 0.3)
        self._clearest = float(np.quantile(self._strength[self._inside], 0.9))

    @property
    def share(self) -> float:
        """The share of the picture in which the lattice shows."""
        return float((self._strength[self._inside] > _FADED * self._clearest).mean())

    @property
    def phase(self) -> float:
        """Each wave's phase on an AA site: 0 if bright, π if dark, ±π/2 if AB and BA are opposite.

        The sum of the three phases is the same everywhere, and equals three times this phase.
        """
        total = float(np.angle(self._fields.prod(axis=0).sum()))
        if abs(math.cos(total)) < 0.5:
            return -math.copysign(math.pi / 2, total)
        return 0.0 if math.cos(total) > 0 else math.pi

    def _at(self, field: Vector, points: Floats) -> Vector:
        """Return a field on the grid, interpolated at rows of points in Å."""
        rows_and_columns = ((points - self._start) / self._step).T[::-1]
        return scipy.ndimage.map_coordinates(field, rows_and_columns, order=1, mode="nearest")

    def sites(self) -> Floats:
        """Return the AA sites as rows in Å: on known pixels, and over a period from the border."""
        points, last_steps = self._crests()
        picture = self._picture
        kept = (abs(points - picture.centre) < picture.size / 2 - self._period).all(axis=1)
        kept &= np.hypot(*last_steps.T) < _SETTLED * self._period
        kept &= self._at(self._strength, points) > _FADED * self._clearest
        kept &= self._at(self._covered, points) > _COVER_FOR_SITE * self._covered.max()
        points = points[kept]
        columns, rows = np.rint((points - picture.start) / picture.pixel).astype(int).T
        points = points[np.isfinite(picture.values[rows, columns])]
        # Several climbs end on each site.
        twins = scipy.spatial.KDTree(points).query_pairs(self._period / 8, output_type="ndarray")
        return np.delete(points, twins[:, 1], axis=0)

    def sites_near_border(self) -> Floats:
        """Return rough sites within a period of the border, as rows in Å. Some are repeated."""
        points, last_steps = self._crests()
        picture = self._picture
        depths = (picture.size / 2 - abs(points - picture.centre)).min(axis=1)
        kept = (depths > 0) & (depths <= self._period)
        kept &= np.hypot(*last_steps.T) < _SETTLED * self._period
        return points[kept]

    def _crests(self) -> tuple[Floats, Floats]:
        """Return where ten Newton steps up the three waves' sum end, and the last step of each."""
        fields = self._fields * np.exp(-1j * self.phase)
        phases = np.angle(fields) + np.moveaxis(self._points @ self._k.T, -1, 0)
        near_crest = (abs(fields) * np.cos(phases)).sum(axis=0) > _CREST * abs(fields).sum(axis=0)
        points = self._points[near_crest]
        step = np.zeros_like(points)
        for _ in range(10):
            waves = np.array([self._at(field, points) for field in fields]).T
            waves *= np.exp(1j * points @ self._k.T)
            curvature = (self._k.T * (abs(waves)[:, None] + 1e-30)) @ self._k
            downhill = waves.imag @ self._k
            step = (np.linalg.inv(curvature) @ downhill[..., None])[..., 0]
            points = points - step
        return points, step

    def dislocations(self) -> list[Dislocation]:
        """Return the points where two waves' phases wind opposite ways, unless noise does so."""
        fields = self._fields
        corners = [fields[:, :-1, :-1], fields[:, :-1, 1:], fields[:, 1:, 1:], fields[:, 1:, :-1]]
        winding = sum(np.angle(corners[i] * corners[i - 1].conj()) for i in range(4))
        turns = np.where(self._inside[1:, 1:], np.rint(winding / (2 * math.pi)).astype(int), 0)
        cores, count = scipy.ndimage.label(scipy.ndimage.maximum_filter(turns.any(axis=0), 3))
        square_periods = self._inside.sum() * _GRID_STEP**2
        if count > 2 + square_periods / _AREA_PER_CORE or self.share < _MIN_SHARE_FOR_CORES:
            return []
        dislocations = []
        unpaired = 0
        for label, box in enumerate(scipy.ndimage.find_objects(cores), 1):
            core_turns = np.where(cores[box] == label, turns[:, box[0], box[1]], 0)
            per_wave = core_turns.sum(axis=(1, 2))
            if per_wave.sum() != 0:  # the three wave vectors sum to zero, and so must true turns
                unpaired += 1
            elif per_wave.any():
                place = self._points[box][core_turns.any(axis=0)].mean(axis=0) + self._step / 2
                dislocations.append(Dislocation(place, per_wave[:2]))
        return dislocations if unpaired <= len(dislocations) else []

    def mean_without(self, dislocations: list[Dislocation]) -> Floats:
        """Return g1 and g2 from the phases' mean slopes, once these dislocations are unwound."""
        fields = self._fields * self._inside
        for place, turns in dislocations:
            angle = np.angle(pack(self._points - place))
            winding = np.multiply.outer(lattice.INNER_SHELLS[0] @ turns, angle)
            fields = fields * np.exp(-1j * winding)
        along_x = (fields[:, :, 1:] * fields[:, :, :-1].conj()).sum(axis=(1, 2))
        along_y = (fields[:, 1:] * fields[:, :-1].conj()).sum(axis=(1, 2))
        slopes = np.angle([along_x, along_y]).T / self._step
        return (self._k + slopes - slopes.mean(axis=0))[:2]


def healed(picture: Picture, g: Floats, dislocations: list[Dislocation]) -> Picture:
    """Return the picture without the rows of sites that dislocations insert, and NaN at the cores.

    A dislocation shifts each pixel in proportion to the angle at which it lies. That angle belongs
    to the place that the pixel comes from, which three rounds of iteration find.
    """
    picture = at_scale_of(picture, g)
    target = pack(picture.places() + picture.centre)
    source = target
    in_core = np.zeros(target.shape, bool)
    for _ in range(3):
        moved = target
        for place, turns in dislocations:
            from_core = target - complex(*place) + 1e-9
            # Counting on from the target's angle keeps the branch cut in one place.
            angle = np.angle(from_core) + np.angle((source - complex(*place)) / from_core)
            moved = moved - angle * complex(*np.linalg.solve(g, turns))
            in_core |= abs(from_core) < _CORE_RADIUS * period_of(g)
        source = moved
    rows_and_columns = np.moveaxis((unpack(source) - picture.start) / picture.pixel, -1, 0)[::-1]
    values = scipy.ndimage.map_coordinates(picture.values, rows_and_columns, order=0, cval=np.nan)
    return picture._replace(values=np.where(in_core, np.nan, values))


class LocalLattices(NamedTuple):
    """A lattice at each point of a grid."""

    #: The grid in Å, of shape (rows, columns, 2).
    points: Floats
    #: Rows g1 and g2 at each point, of shape (rows, columns, 2, 2).
    g: Floats
    #: True where the lattice can be relied on.
    valid: Vector


class _AxisBlur:
    """A Gaussian along one axis, from the pixels to the points of a map."""

    def __init__(self, pixels: Floats, size: float, step: float, sigma: float) -> None:
        half_count = int(size / 2 / step)
        self.points = np.arange(-half_count, half_count + 1) * step
        self._pixels = pixels
        self._sigma = sigma
        self._apart = np.subtract.outer(self.points, pixels) / sigma
        gaussian = np.where(abs(self._apart) < 6, np.exp(-(self._apart**2) / 2), 0)
        self.weights = gaussian.astype(np.float32)

    def kernels(self, wave_number: float) -> Vector:
        """Return the Gaussian and its slope, each times exp(-ikx), as [2, point, pixel]."""
        both = np.array([self.weights, -self.weights * self._apart / self._sigma])
        return (both * np.exp(-1j * wave_number * self._pixels)).astype(np.complex64)


def local_lattices(picture: Picture, g: Floats, sigma: float) -> LocalLattices:
    """Return the lattice from place to place, under a Gaussian with this σ in Å."""
    picture = at_scale_of(picture, g)
    data = Windowed(picture, even=True).data
    x, y = picture.axes()
    step = np.maximum(period_of(g) / 6, picture.size / _MAX_MAP_SIDE)
    across = _AxisBlur(x, picture.size[0], step[0], sigma)
    up = _AxisBlur(y, picture.size[1], step[1], sigma)

    def along_rows(kernel: Vector) -> Vector:
        # Seen as pairs of reals, the complex kernel needs no complex copy of the data.
        return (data @ np.ascontiguousarray(kernel.T).view(np.float32)).view(np.complex64)

    waves = lattice.INNER_SHELLS[0] @ g
    amplitude_list = []
    gradients = []
    for kx, ky in waves:
        blurred_x, slope_x = map(along_rows, across.kernels(kx))
        blur_y, slope_y = up.kernels(ky)
        amplitude_list.append(blur_y @ blurred_x)
        gradients.append(np.stack([blur_y @ slope_x, slope_y @ blurred_x], axis=-1))
    amplitudes = np.array(amplitude_list)
    amplitudes[amplitudes == 0] = 1e-30
    local_k = waves[:, None, None] + (np.array(gradients) / amplitudes[..., None]).imag

    points = np.stack(np.meshgrid(across.points, up.points), axis=-1)
    known = np.isfinite(picture.values).astype(np.float32)
    covered = (
        up.weights @ known @ across.weights.T * picture.pixel.prod() / (2 * math.pi * sigma**2)
    )
    valid = (abs(points) <= picture.size / 2 - 2 * sigma).all(axis=-1) & (covered > _COVER_FOR_MAP)
    if valid.any():
        typical = np.median(abs(amplitudes[:, valid]), axis=1)
        # The three wave vectors must sum to zero. The weak waves take most of the correction, so
        # one wave may be missing.
        gap = local_k.sum(axis=0)
        shares = (typical.min() / typical) ** 2
        local_k -= (shares / shares.sum())[:, None, None, None] * gap
        present = typical > _WEAK * np.median(typical)
        valid &= (abs(amplitudes) > _WEAK * typical[:, None, None])[present].all(axis=0)
        if present.all():
            valid &= np.linalg.norm(gap, axis=-1) < _MAX_GAP * np.hypot(*g.T).mean()
    return LocalLattices(points + picture.centre, np.moveaxis(local_k[:2], 0, -2), valid)
