"""The lattice of a picture that has been cleaned, read as a twist and a strain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats
from .mean_lattice import mean_lattice
from .measurement import LocalMaps, Measurement, covariance_of_sides
from .peak_fit import PeakFit, at_scale_of, fit_peaks, period_of
from .phase import local_lattices
from .picture import MIN_SIDE, Picture
from .reading import Reading, refuse_right_angle
from .windowed import Windowed

WINDOW = 0.7  # periods
_SHORTEST = 4  # lattice constants: below that lie the atoms' own peaks


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ImageMeasurement(Measurement):
    """What ``measure_image`` returns."""

    #: The pixels that were used, for the package's own plots.
    picture: Picture

    def local_maps(self, window: float = WINDOW) -> LocalMaps:
        """By geometric phase analysis, under a Gaussian with a σ of so many periods.

        A border of two windows is lost, and so are places where a peak fades or the three disagree.
        """
        g = lattice.dual(self.lattice_vectors)
        if not 0.3 <= checks.number(window, "window") <= 100:
            raise InputError(f"window = {window:g} is out of range; give 0.3 to 100 periods.")
        points, local, valid = local_lattices(self.picture, g, window * period_of(g))
        local[~valid] = g
        words = f"phase analysis over {window:g} periods, or {window * period_of(g) / 10:.3g} nm"
        return self._local(points, lattice.dual(local), valid, words)


def lattice_of(
    picture: Picture, reading: Reading, period: float | None, notes: Sequence[str]
) -> ImageMeasurement:
    """The measurement of a picture, whose notes begin with these."""
    notes = list(notes)
    fit = mean_lattice(picture, _SHORTEST * reading.model.lattice_constant, period)
    change = _own_triangle(picture, fit)
    refuse_right_angle(lattice.dual(fit.g), "The image shows")
    vectors, geometry = reading.labelled(lattice.dual(change @ fit.g))
    change = np.rint(lattice.dual(vectors) @ np.linalg.inv(fit.g))
    g, spread = change @ fit.g, np.kron(change, np.eye(2))
    origin, bright = _site(at_scale_of(picture, g), g)
    notes.append(f"AA is taken to be {'bright' if bright else 'dark'}, for the picture alone")
    return ImageMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=origin,
        notes=tuple(notes),
        reading=reading,
        covariance=covariance_of_sides(g, spread @ fit.covariance @ spread.T),
        halves=_halves(picture, fit, change),
        picture=picture,
    )


def _amplitudes(picture: Picture, k: Floats) -> Any:
    """At these wave vectors, with phases that count from the picture's centre."""
    windowed = Windowed(picture)
    return np.array([windowed.moments(windowed.data, x)[0, 0] for x in k])


def _own_triangle(picture: Picture, fit: PeakFit) -> Floats:
    """The change from the shortest basis to g1 and g2, which a heavy strain makes another one.

    The moiré's own three peaks are about equally strong, whichever their lengths.
    """
    changes = np.array([np.eye(2), [[1, 0], [0, -1]], [[1, 0], [1, 1]], [[0, 1], [1, 1]]])
    triples = lattice.INNER_SHELLS[0] @ changes @ fit.g
    sizes = abs(_amplitudes(at_scale_of(picture, fit.g), triples.reshape(-1, 2))).reshape(4, 3)
    best = int(sizes.min(axis=1).argmax())
    is_clear = all(np.isclose(abs(fit.clear), abs(k)).all(axis=1).any() for k in triples[best])
    # Levelling the rows erases a peak on the slow axis.
    erased = (abs(triples[0, sizes[0].argmin()]) * picture.size < 4 * math.pi).any()
    if erased or not is_clear or sizes[best].min() < max(3 * sizes[0].min(), sizes[best].max() / 2):
        return np.eye(2)
    warn_accuracy(
        "The image's three strong peaks are not its shortest, as under a heavy strain, and they "
        "are taken for the moiré's own. The lengths are then not those between the nearest sites."
    )
    return changes[best]


def _site(picture: Picture, g: Floats) -> tuple[Floats, bool]:
    """The spot nearest the centre, and whether it is bright: the three phases' sum tells."""
    amplitudes = _amplitudes(picture, lattice.INNER_SHELLS[0] @ g)
    bright = bool(amplitudes.prod().real > 0)
    phases = np.angle(amplitudes if bright else -amplitudes)
    shares = 1 / (abs(amplitudes) ** 2 + 1e-30)
    phases -= np.angle(np.exp(1j * phases.sum())) * shares / shares.sum()
    return picture.centre - np.linalg.solve(g, phases[:2]), bright


def _halves(picture: Picture, fit: PeakFit, change: Floats) -> list[tuple[Floats, Floats]]:
    """L1 and L2 of the left and the right half, and of the lower and the upper."""
    pairs, picture = [], at_scale_of(picture, fit.g)
    for axis in (0, 1):
        halves = [half.trimmed() for half in picture.halves(axis)]
        if all(
            h.size.min() >= 2 * period_of(fit.g) and min(h.values.shape) >= MIN_SIDE / 2
            for h in halves
        ):
            first, second = (
                lattice.dual(change @ fit_peaks(half, fit.g, fit.seen).g) for half in halves
            )
            pairs.append((first, second))
    return pairs
