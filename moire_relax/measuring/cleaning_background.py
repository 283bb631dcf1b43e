"""Take the offsets of a picture's rows, and its slow background, out from under the lattice.

A row's offset is its mean. The slow background is the best quadratic, plus the rest under the
low-pass filter exp(-(k / cut)⁸), where the cut is a fraction of the lattice's wave number.

Either may be the pattern itself: stripes along the rows, or a moiré of too few periods, whose
harmonics would be left to pass for the lattice. So a picture is changed only if they are strong, if
a lattice shows without them, and if they do not repeat with a multiple of that lattice's period.

The thresholds are empirical. Each trades a lattice that stays hidden against a sound picture that
is changed. A bin is the wave number of one period across the picture.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.fft
import scipy.ndimage

from ..errors import InputError, collecting_warnings
from ..numerics.arrays import Floats, Vector
from .mean_lattice import longer_by_match
from .peak_fit import (
    CLEAR_OVER_NOISE,
    PEAKS,
    at_scale_of,
    count_directions,
    fit_peaks,
    period_of,
    periods_across,
)
from .peaks import MIN_PERIODS, Peaks, is_near
from .picture import MIN_SIDE, Picture
from .verdict import tested_lattice
from .waves import LocalWaves
from .windowed import Windowed

#: Whether there is a background is decided on about this many pixels a side, which is quick.
_GLANCE = 64
#: The lattice beneath a background is looked for on at most this many pixels a side.
_SEARCH = 512
#: Offsets matter if their variance is this fraction of that within the rows. One of a lattice's
#: three waves, running along the slow axis, gives a half.
_STRONG_OFFSETS = 0.7
#: A peak within this many bins of k = 0 is too slow for a lattice. It matters if it has the
#: following fraction of the highest peak's power.
_SLOW_BINS = 2.6
_STRONG_BACKGROUND = 0.3
#: A clear peak beyond this many bins, or ten periods, is too far from a background to be hidden.
_FAR_BINS = 12
#: The cuts in bins under which a lattice is looked for. The gentler one comes first.
_TRIAL_BINS = (3.0, 4.5)
#: The final cuts over the lattice's shortest wave number. The first takes 0.005 % of that wave.
_CUTS = (0.75, 0.6, 0.85)
#: With fewer periods than this, a lattice cannot be told from the harmonics of a slower one.
_MIN_PERIODS_UNDER_BACKGROUND = 3.5
#: The slow part is a longer lattice if the picture matches itself this well after its steps.
_REPEATS = 0.6
#: So many guesses at the lattice are tried, since each costs a map of the phases.
_GUESSES = 3
#: A lattice shows if it fills this fraction of the picture, and explains this fraction of the
#: contrast at its scale.
_MIN_AREA = 0.7
_MIN_CONTRAST = 0.6
#: Levelling takes a part of each wave within this many bins of the slow axis.
_AXIS_BINS = 2.5
#: The halves of a peak that levelling has split lie within this many bins of that axis.
_SPLIT_BINS = 1.25
#: A guess that rests on such a half misses the other peaks by up to this many bins.
_GUESS_BINS = 1.5
#: The weaker of a lattice's two other waves has at least this fraction of the stronger's amplitude.
_ALIKE = 0.25
#: The offsets' own power at a wave number is their median within this many bins of it.
_OFFSET_REACH = 5
#: What is left is round-off if it is below this fraction of the values' size.
_ROUND_OFF = 1e-5


def flattened(picture: Picture) -> tuple[Vector, list[str]]:
    """Return a picture's values without the background that hides its lattice, and notes on that.

    A picture without such a background keeps its values, and has no notes.
    """
    if min(picture.values.shape) < MIN_SIDE:
        return picture.values, []
    has_offsets = _has_offsets(picture)
    level = _less_offsets(picture) if has_offsets else picture
    notes = []
    g = None
    if _has_slow_background(level):
        g = _lattice_under_background(level)
    is_uneven = g is not None
    if has_offsets and g is None:
        g = _lattice_that_shows(_binned_to(level, _SEARCH), MIN_PERIODS)
    if has_offsets and g is not None:
        g = _from_waves_off_axis(level, g)
    if g is None:
        return picture.values, []
    if has_offsets:
        level = _with_waves_along_slow_axis(level, picture, g)
        notes.append("the rows differ in height, and were levelled")
    cut = _safe_cut(level, g) if is_uneven else None
    if cut is not None:
        level = _less_slow_part(level, cut)
        notes.append("an uneven background, slower than the lattice, was subtracted")
    return level.values, notes


def _binned_to(picture: Picture, side: int) -> Picture:
    """Return the picture in blocks, of which its shorter side has at least this many."""
    return picture.binned(picture.size.min() / side)


def _row_means(values: Vector, known: Vector) -> Vector:
    """Return the mean of each row's known pixels, or 0 for an empty row, of shape (rows, 1)."""
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    return (np.where(known, values, 0).sum(axis=1, keepdims=True) / counts).astype(np.float32)


def _has_offsets(picture: Picture) -> bool:
    """Return whether the rows differ by more than a lattice and a bow can explain."""
    # Whole rows are sampled, since the means of blocks would hide offsets that change quickly.
    stride = max(len(picture.values) // (2 * _GLANCE), 1)
    some = Picture(picture.values[::stride], picture.pixel * (1, stride))
    known = np.isfinite(some.values)
    if not known.any():
        return False
    relief = Windowed(some, even=True).data
    offsets = _row_means(relief, known) * known
    return bool((offsets**2).sum() > _STRONG_OFFSETS * ((relief - offsets) ** 2).sum())


def _less_offsets(picture: Picture) -> Picture:
    """Return the picture minus its best quadratic, with a mean of zero in every row."""
    known = np.isfinite(picture.values)
    relief = Windowed(picture, even=True).data
    return picture._replace(values=np.where(known, relief - _row_means(relief, known), np.nan))


def _has_slow_background(picture: Picture) -> bool:
    """Return whether a high peak is too slow for a lattice, and near enough to hide one."""
    windowed = Windowed(_binned_to(picture, _GLANCE))
    shape = 2 * np.array(windowed.data.shape)
    power = abs(scipy.fft.rfft2(windowed.data, shape)) ** 2
    bins_y = scipy.fft.fftfreq(shape[0]) * shape[0] / 2
    bins_x = np.arange(power.shape[1]) / 2
    bins = np.hypot(bins_y[:, None], bins_x)
    far_peak = power[bins > _FAR_BINS].max(initial=0)
    nearer_peak = power[(bins > _FAR_BINS / 2) & (bins <= _FAR_BINS)].max(initial=0)
    if far_peak > max(nearer_peak, CLEAR_OVER_NOISE * np.median(power) / math.log(2)):
        return False
    # The flank of a peak just beyond the slow ones is no background.
    high = (bins < _SLOW_BINS) & (power > _STRONG_BACKGROUND * power.max())
    return bool(high.any() and (high & _is_summit(power)).any())


def _is_summit(power: Vector) -> Vector:
    """Return where a spectrum is at least as high as its eight neighbours."""
    return power == scipy.ndimage.maximum_filter(power, 3, mode=("wrap", "nearest"))


def _less_slow_part(picture: Picture, cut: float) -> Picture:
    """Return the picture minus its best quadratic, and minus its waves below ``cut`` in 1/Å."""
    known = np.isfinite(picture.values)
    relief = Windowed(picture, even=True).data
    rows, columns = known.shape
    # A cosine transform mirrors the picture at its edges, and so makes no step there.
    ky = math.pi * np.arange(rows) / picture.size[1]
    kx = math.pi * np.arange(columns) / picture.size[0]
    passed = np.exp(-((np.add.outer(ky**2, kx**2) / cut**2) ** 4)).astype(np.float32)
    slow = scipy.fft.idctn(scipy.fft.dctn(relief) * passed)
    if not known.all():  # a hole takes the height of the background around it
        for _ in range(3):
            slow = scipy.fft.idctn(scipy.fft.dctn(np.where(known, relief, slow)) * passed)
    return picture._replace(values=np.where(known, relief - slow, np.nan))


def _lattice_under_background(picture: Picture) -> Floats | None:
    """Return g1 and g2 of a lattice that shows once the slow waves are gone, or None."""
    picture = _binned_to(picture, _SEARCH)
    for bins in _TRIAL_BINS:
        trial = _less_slow_part(picture, bins * 2 * math.pi / picture.size.min())
        g = _lattice_that_shows(trial, _MIN_PERIODS_UNDER_BACKGROUND)
        if g is not None:
            return g if longer_by_match(picture, g, _REPEATS) is None else None
    return None


def _safe_cut(picture: Picture, g: Floats) -> float | None:
    """Return a cut in 1/Å after which the picture passes the tests for this lattice, or None.

    What a cut leaves of the background can pass for the peaks of a longer lattice.
    """
    picture = at_scale_of(picture, g)
    shortest_wave = float(np.hypot(*(PEAKS[:3] @ g).T).min())
    for share in _CUTS:
        cut = share * shortest_wave
        try:
            with collecting_warnings():
                verdict = tested_lattice(_less_slow_part(picture, cut), period_of(g) / 4, None)
        except InputError:
            continue
        if is_near(period_of(verdict.fit.g), period_of(g)):
            return cut
    return None


def _lattice_that_shows(picture: Picture, min_periods: float) -> Floats | None:
    """Return g1 and g2 of a lattice that fills a picture and explains its contrast, or None.

    The lattice is only a guess, whose peaks a dislocation may have split.
    """
    windowed = Windowed(picture)
    if abs(windowed.data).max() < _ROUND_OFF:
        return None
    peaks = Peaks(windowed.power(windowed.data), shortest=2 * picture.pixel.max())
    for g in itertools.islice(peaks.lattices(None), _GUESSES):
        if periods_across(picture, g) < min_periods or peaks.explained(PEAKS @ g) < _MIN_CONTRAST:
            continue
        waves = LocalWaves(picture, g)
        if waves.share > _MIN_AREA and (waves.dislocations() or fit_peaks(picture, g).stands_out):
            return g
    return None


def _with_waves_along_slow_axis(level: Picture, picture: Picture, g: Floats) -> Picture:
    """Return a levelled picture, with what levelling took of the lattice's own waves put back.

    A wave a exp(i k·x) has the fraction c = mean exp(i kx x) in the rows' means. So the offsets
    show a c, and the levelled rows show a (1 - c²). Each is weighed by its own noise to give a.
    """
    known = np.isfinite(picture.values)
    windowed = Windowed(at_scale_of(level, g))
    power = windowed.power(windowed.data)
    typical = np.median(abs(windowed.amplitudes(PEAKS[:3] @ g))) ** 2
    to_variance = windowed.squared[0, 0] / windowed.weight[0, 0] ** 2

    x, y = picture.axes()
    bin_x, bin_y = 2 * math.pi / picture.size
    window = np.cos(bin_y * y / 2) ** 2 * known.any(axis=1)
    window /= window.sum()
    offsets = _row_means(Windowed(picture, even=True).data, known)[:, 0]
    rows = np.where(known, level.values, 0)
    nearby = bin_y * np.arange(-_OFFSET_REACH, _OFFSET_REACH + 1)

    values = level.values
    for k in PEAKS @ g:
        if abs(k[0]) > _AXIS_BINS * bin_x or abs(k[1]) > math.pi / picture.pixel[1]:
            continue
        along_x = np.exp(1j * k[0] * x)
        along_y = np.exp(1j * k[1] * y)
        share = along_x.real.mean()
        in_rows = (window * along_y.conj()) @ (rows @ along_x.conj()) / len(x)
        in_offsets = np.exp(-1j * np.outer(k[1] + nearby, y)) @ (window * offsets)
        floor = _ROUND_OFF * typical
        row_noise = power.background(k) * to_variance + floor
        offset_noise = np.median(abs(in_offsets) ** 2) / math.log(2) + floor
        evidence = in_rows / row_noise + share * in_offsets[_OFFSET_REACH] / offset_noise
        # The last term leaves a wave out if the noise of both is far above the other waves.
        weight = (1 - share**2) / row_noise + share**2 / offset_noise + 1 / typical
        wave = 2 * (evidence / weight * np.outer(along_y, along_x)).real
        values = values + _row_means(wave, known)
    return level._replace(values=values)


def _from_waves_off_axis(level: Picture, guess: Floats) -> Floats | None:
    """Return g1 and g2 from the two waves that levelling spares, or None if there are no two.

    Levelling splits a peak near the slow axis in two. That misleads a guess, and makes stripes
    look like a lattice.
    """
    windowed = Windowed(at_scale_of(level, guess))
    power = windowed.power(windowed.data)
    first_shell = PEAKS[:3]
    spared = first_shell[np.argsort(abs(first_shell @ guess[:, 0]))[1:]]
    starts = [power.summit(k, _GUESS_BINS) for k in spared @ guess]
    tops = np.array([windowed.climb(windowed.data, k, 0)[0] for k in starts])
    sizes = abs(windowed.amplitudes(tops))
    is_off_axis = (abs(tops[:, 0]) > _SPLIT_BINS * power.bin[0]).all()
    if not is_off_axis or count_directions(tops) < 2 or sizes.min() < _ALIKE * sizes.max():
        return None
    return np.linalg.solve(spared, tops)
