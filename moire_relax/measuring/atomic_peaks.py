"""Find a scanner's distortion from the Bragg peaks of the atoms in a picture.

Let the three rows of K be the measured peaks of one layer, one of each opposite pair, and let
G = 4π / (√3 a) be their true length. Undistorted, Kᵀ K is 1.5 G² times the identity, however the
layer is turned. So the distortion that ``calibration`` defines is

    D = sqrt(Kᵀ K / (1.5 G²)).

Where the peaks of both layers are resolved, D is the mean of the two layers'. A bin is the wave
number of one period across the picture.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from .calibration import USUAL_DISTORTION, Calibration, symmetric_root
from .peak_fit import CLEAR_OVER_NOISE
from .picture import MIN_SIDE, Picture
from .windowed import Power, Windowed

#: Peaks are looked for within this factor of G. The second shell, at √3, must stay outside, and so
#: must a √3 × √3 pattern.
_MAX_SCALE = 1.4
#: With fewer rows of atoms across a picture, its peaks are too wide to be told from that ring.
_MIN_ROWS = 4
#: The most peaks that are tried, since the work grows with their cube.
_MAX_PEAKS = 24
#: A peak below this fraction of the spectrum's highest may be round-off.
_FAINTEST = 1e-8
#: Three peaks close a triangle if their sum is within this many bins of zero.
_CLOSING_BINS = 0.75
#: A peak with this fraction of a layer's power is of its rank. The other layer's peaks are, and
#: the weaker satellites that the moiré gives each Bragg peak are not.
_SAME_RANK = 0.25
#: Satellites lie within this fraction of G from their Bragg peak. Beyond it, more peaks of its
#: rank than two further layers have are the harmonics of a sharp moiré, and no atoms.
_SATELLITE_REACH = 0.25
_MAX_STRAYS = 6
#: Two layers' distortions differ by at most their mismatch and this much heterostrain. Three
#: satellites can close a triangle too, but a larger or a smaller one.
_MAX_HETEROSTRAIN = 0.007


class Atoms(NamedTuple):
    """The atomic lattice of a picture."""

    #: The Bragg peaks in 1/Å, of shape (layers, 3, 2). Each layer's three sum to about zero.
    peaks: Floats
    calibration: Calibration


def atomic_calibration(picture: Picture, model: RelaxationModel, name: str) -> Calibration:
    """Return the distortion that the atoms of a named picture show, or raise InputError."""
    atoms = find_atoms(picture, model, name)
    if atoms is None:
        raise InputError(_why_none(picture, model, name))
    principal_values = np.linalg.eigvalsh(atoms.calibration.matrix)
    farthest = abs(1 / principal_values - 1).max()
    if farthest > USUAL_DISTORTION:
        warn_accuracy(
            f"The atoms of {name} are up to {farthest:.0%} off their spacing, which is more than "
            "most scanners are. Check that scan's scale, and that it shows the model's material."
        )
    return atoms.calibration


def find_atoms(picture: Picture, model: RelaxationModel, name: str) -> Atoms | None:
    """Return the model's atomic lattice in a named picture, or None if that does not show."""
    length = _peak_length(model.lattice_constant)
    if not _resolves(picture, length) or picture.size.min() * length < 2 * math.pi * _MIN_ROWS:
        return None
    windowed = Windowed(picture)
    power = windowed.power(windowed.data)
    k, heights = _peaks_on_ring(power, length)
    layers = _layers(k, heights, power.bin, length, abs(model.mismatch))
    if not layers:
        return None
    # A probe that sees only one layer sees the top one.
    constant = model.lattice_constant
    if len(layers) == 1:
        constant *= 1 + model.mismatch / 2
    length = _peak_length(constant)

    peaks, variances = _climbed(windowed, np.array(layers), power)
    matrix = _distortion(peaks, variances, length)
    errors = _noise_errors(peaks, variances, windowed.scatter(), length)
    errors.append(_half_the_spread(picture, peaks, variances, length))
    whose = "the atoms" if len(layers) == 1 else "both layers' atoms"
    source = f"{whose} of {name}, with a = {constant:.5g} Å"
    return Atoms(peaks, Calibration(matrix, np.array(errors), source))


def _peak_length(lattice_constant: float) -> float:
    """Return the length G of the first Bragg peaks, in 1/Å."""
    return 4 * math.pi / (lattice.SQRT3 * lattice_constant)


def _resolves(picture: Picture, length: float) -> bool:
    """Return whether a picture has two pixels for each wavelength of peaks of this length."""
    return bool(picture.pixel.max() < math.pi / length)


def _why_none(picture: Picture, model: RelaxationModel, name: str) -> str:
    """Return the message that says why a picture gives no calibration."""
    constant = model.lattice_constant
    length = _peak_length(constant)
    if not _resolves(picture, length):
        return (
            f"{name} has pixels of {picture.pixel.max():.3g} Å, and atoms show only below "
            f"{math.pi / length:.3g} Å. Check its scale, or calibrate with a finer scan "
            "(--calibration FILE)."
        )
    width, height = picture.size / 10
    return (
        f"{name} shows no atomic lattice of about {constant:g} Å within its {width:.3g} × "
        f"{height:.3g} nm. Check its scale and the model, or calibrate with a scan that shows "
        "atoms in three directions (--calibration FILE)."
    )


def _peaks_on_ring(power: Power, length: float) -> tuple[Floats, Floats]:
    """Return the clear peaks of about this length, one of each pair ±k, and their falling power."""
    values = power.values
    rows, columns = np.nonzero(values == scipy.ndimage.maximum_filter(values, 3, mode="wrap"))
    sizes = np.array(values.shape[::-1])
    k = ((np.column_stack([columns, rows]) + sizes // 2) % sizes - sizes // 2) * power.step
    heights = values[rows, columns].astype(float)
    radii = np.hypot(*k.T) / length
    in_upper_half = k @ [1e-3, 1] > 0  # the tilt keeps one of each pair on the x axis
    is_on_ring = (radii > 1 / _MAX_SCALE) & (radii < _MAX_SCALE)
    kept = np.flatnonzero(in_upper_half & is_on_ring & (heights > _FAINTEST * values.max()))
    # Offsets of the rows can fill the list with maxima on the slow axis, so more are looked at.
    highest = kept[np.argsort(-heights[kept])][: 4 * _MAX_PEAKS]
    clear = [i for i in highest if heights[i] > CLEAR_OVER_NOISE * power.noise(k[i], robust=True)]
    clear = clear[:_MAX_PEAKS]
    return np.reshape([power.vertex(k[i]) for i in clear], (-1, 2)), heights[clear]


def _layers(
    k: Floats, heights: Floats, bin_size: Floats, length: float, mismatch: float
) -> list[Floats]:
    """Return the three peaks of each layer that shows among these: of none, one or two."""
    triples = []
    for rows in map(list, itertools.combinations(range(len(k)), 3)):
        for signs in ((1, 1, -1), (1, -1, 1), (-1, 1, 1), (1, 1, 1)):
            peaks = k[rows] * np.array(signs)[:, None]
            if np.hypot(*(peaks.sum(axis=0) / bin_size)) > _CLOSING_BINS:
                continue
            large, small = np.linalg.eigvalsh(_of_layer(peaks, length))[::-1]
            if large < _MAX_SCALE * small:  # which a square lattice, with √3, is not
                triples.append((float(heights[rows].prod() ** (1 / 3)), rows, peaks))
    if not triples:
        return []
    triples.sort(key=lambda triple: -triple[0])
    height, first_rows, first = triples[0]
    gaps = np.linalg.norm(k[:, None] - np.concatenate([first, -first]), axis=-1).min(axis=1)
    is_stray = (gaps > _SATELLITE_REACH * length) & (heights > _SAME_RANK * height)
    if is_stray.sum() > _MAX_STRAYS:
        return []
    for other_height, rows, peaks in triples[1:]:
        difference = np.linalg.norm(_of_layer(peaks, length) - _of_layer(first, length), 2)
        is_alike = difference < mismatch + _MAX_HETEROSTRAIN
        if is_alike and other_height > _SAME_RANK * height and set(rows).isdisjoint(first_rows):
            return [first, peaks]
    return [first]


def _of_layer(peaks: Floats, length: float) -> Floats:
    """Return D for one layer's three peaks, whose true length is given."""
    return symmetric_root(peaks.T @ peaks / (1.5 * length**2))


def _tops(windowed: Windowed, peaks: Floats) -> tuple[Floats, Floats]:
    """Return the maxima nearest to peaks of shape (layers, 3, 2), and their amplitudes' moduli."""
    k = peaks.reshape(-1, 2).copy()
    amplitudes = np.zeros(len(k), complex)
    rest = windowed.data
    for _ in range(2):  # the second sweep climbs each peak with the others subtracted
        for row in range(len(k)):
            k[row], amplitudes[row] = windowed.climb(rest, k[row], amplitudes[row])
        rest = windowed.without(k, amplitudes)
    return k.reshape(-1, 3, 2), abs(amplitudes).astype(float).reshape(-1, 3)


def _climbed(windowed: Windowed, guesses: Floats, power: Power) -> tuple[Floats, Floats]:
    """Return the refined peaks, and the variance of each in units of ``windowed.scatter()``."""
    peaks, moduli = _tops(windowed, guesses)
    noise = np.reshape([power.noise(k, robust=True) for k in peaks.reshape(-1, 2)], (-1, 3))
    return peaks, noise / (2 * moduli**2) + 1e-100


def _distortion(peaks: Floats, variances: Floats, length: float) -> Floats:
    """Return the layers' mean D, after the least certain peaks have moved to close the triangle."""
    shares = variances / variances.sum(axis=1, keepdims=True)
    closed = peaks - shares[..., None] * peaks.sum(axis=1, keepdims=True)
    return np.array([_of_layer(layer, length) for layer in closed]).mean(axis=0)


def _noise_errors(peaks: Floats, variances: Floats, scatter: Floats, length: float) -> list[Floats]:
    """Return the change of D for one standard error of each peak, along each of two directions."""
    # Where a triangle fails to close by more than its noise, the errors grow by the reduced χ².
    gaps = peaks.sum(axis=1)
    chi_squared = ((gaps @ np.linalg.inv(scatter)) * gaps).sum(axis=1) / variances.sum(axis=1)
    deviations = np.sqrt(variances * max(chi_squared.mean() / 2, 1))
    matrix = _distortion(peaks, variances, length)
    errors = []
    for index in np.ndindex(variances.shape):
        for direction in symmetric_root(scatter):
            moved = peaks.copy()
            moved[index] += deviations[index] * direction
            errors.append(_distortion(moved, variances, length) - matrix)
    return errors


def _half_the_spread(picture: Picture, peaks: Floats, variances: Floats, length: float) -> Floats:
    """Return half the largest difference of D between opposite halves, as uneven drift makes it."""
    differences = [np.zeros((2, 2))]
    for axis in (0, 1):
        halves = [half.trimmed() for half in picture.halves(axis)]
        if all(min(half.values.shape) >= MIN_SIDE / 2 for half in halves):
            tops = [_tops(Windowed(half), peaks)[0] for half in halves]
            first, second = (_distortion(top, variances, length) for top in tops)
            differences.append(first - second)
    return max(differences, key=lambda difference: float(np.linalg.norm(difference))) / 2
