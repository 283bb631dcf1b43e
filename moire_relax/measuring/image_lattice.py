"""The lattice of a picture that has been cleaned, read as a twist and a strain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats
from .measurement import LocalMaps, Measurement, covariance_of_sides
from .own_triangle import own_triangle
from .peak_fit import PeakFit, at_scale_of, fit_peaks, period_of
from .phase import local_lattices
from .picture import MIN_SIDE, Picture
from .reading import Reading
from .rivals import without
from .spectrum import ImageRefused, Spectrum, spectrum_of
from .verdict import Verdict, tested_lattice
from .waves import Waves
from .windowed import Windowed

WINDOW = 0.7  # periods
_SHORTEST = 4  # lattice constants: below that lie the atoms' own peaks
_FIRST, _NO_PEAKS = lattice.INNER_SHELLS[0], np.zeros((0, 2))


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ImageMeasurement(Measurement):
    """What ``measure_image`` returns."""

    #: The pixels that were used, for the package's own plots.
    picture: Picture
    #: The peaks of other readings, and g1 and g2 of a second lattice.
    _rivals: Floats = _NO_PEAKS
    _second: Floats | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_rivals": _NO_PEAKS, "_second": None} | state)

    @property
    def sites(self) -> Floats:
        """The AA sites that the image shows, as (n, 2) in Å and in the picture's axes.

        None lies within a period of the border, in a part left out, or where the lattice fades.
        """
        g, picture = lattice.dual(self.lattice_vectors), self.picture
        return Waves(
            picture if self._second is None else without(picture, self._second, g), g
        ).sites()

    @property
    def spectrum(self) -> Spectrum:
        """The picture's Fourier transform, with the peaks that were weighed."""
        return spectrum_of(self.picture, _FIRST @ lattice.dual(self.lattice_vectors), self._rivals)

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
    chosen = _NO_PEAKS
    try:
        verdict = tested_lattice(picture, _SHORTEST * reading.model.lattice_constant, period)
        chosen = _FIRST @ verdict.fit.g
        return _read(picture, verdict, reading, list(notes))
    except InputError as error:
        raise ImageRefused(str(error), picture, chosen) from None


def _read(
    picture: Picture, verdict: Verdict, reading: Reading, notes: list[str]
) -> ImageMeasurement:
    fit, rivals = verdict.fit, [_NO_PEAKS]
    change, other = own_triangle(verdict.fitted, fit)
    with collecting_warnings() as doubts:
        vectors, geometry = reading.labelled(lattice.dual(change @ fit.g))
    # Twists of up to 10° are common in images, and no sign of a slip of the unit.
    usual = geometry.twist_deg < 10 and abs(geometry.strain.eps1) < 0.02
    for doubt in doubts:
        if not (usual and "If they are in nm" in doubt):
            warn_accuracy(doubt)
    if other is not None:
        rivals.append(_FIRST @ other @ fit.g)
        heavy = "The image's three strong peaks are not its shortest, as under a heavy strain, and "
        heavy += "they are taken for the moiré's own. The lengths are then not those between the "
        heavy += "nearest sites, which would give"
        close = "The image has two readings that are about as good. You get that of the nearest "
        close += "sites; other peaks are as strong, as under a heavy strain, and would give"
        words = close if (change == np.eye(2)).all() else heavy
        warn_accuracy(f"{words} {_meaning(reading, other @ fit.g)}.")
    if (second := verdict.second) is not None:
        rivals.append(_FIRST @ second)
        warn_accuracy(
            f"The image has a second lattice, of {period_of(second) / 10:.3g} nm, which would give "
            f"{_meaning(reading, second)}. You get the one of {period_of(fit.g) / 10:.3g} nm. "
            f"For the other, give its period (--period {period_of(second) / 10:.3g}nm)."
        )
    change = np.rint(lattice.dual(vectors) @ np.linalg.inv(fit.g))
    g, spread = change @ fit.g, np.kron(change, np.eye(2))
    waves = Waves(picture if verdict.dislocations else verdict.fitted, g)
    origin = _site(at_scale_of(verdict.fitted, g), g, waves.phase)
    if verdict.dislocations:
        origin = min(waves.sites(), key=lambda x: math.dist(x, picture.centre), default=origin)
        places = ", ".join("({:.3g}, {:.3g})".format(*d.place / 10) for d in verdict.dislocations)
        notes.append(f"a dislocation lies at {places} nm")
    look = {0: "bright", math.pi: "dark"}.get(waves.phase, "where six domains meet")
    notes.append(f"AA is taken to be {look}, for the picture alone")
    return ImageMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=origin,
        notes=tuple(notes),
        reading=reading,
        covariance=covariance_of_sides(g, spread @ fit.covariance @ spread.T),
        halves=_halves(verdict.fitted, fit, change),
        picture=picture,
        rivals=np.concatenate(rivals),
        second=second,
    )


def _meaning(reading: Reading, g: Floats) -> str:
    """What a rival would give."""
    try:
        with collecting_warnings():
            geometry = reading.geometry(lattice.dual(g))
    except InputError:
        return "no twist of this model"
    return f"a twist of {geometry.twist_deg:.3g}° with a strain of {geometry.strain.eps1:.2%}"


def _site(picture: Picture, g: Floats, phase: float) -> Floats:
    """The place nearest the centre at which each of the three waves has this phase."""
    amplitudes = Windowed(picture).amplitudes(_FIRST @ g)
    phases = np.angle(amplitudes * np.exp(-1j * phase))
    shares = 1 / (abs(amplitudes) ** 2 + 1e-30)
    phases -= np.angle(np.exp(1j * phases.sum())) * shares / shares.sum()
    return picture.centre - np.linalg.solve(g, phases[:2])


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
