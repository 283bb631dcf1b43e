"""Read the lattice of a cleaned picture as a twist and a strain, and hold the result.

``verdict`` gives the lattice. Here its three own peaks are chosen, since under a large strain they
are not the shortest. The sites alone cannot identify them. But the moiré's own three peaks are
about equally strong, whichever their lengths, and its domain walls put their harmonics along the
same three directions.
"""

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
from .border_sites import all_sites
from .measurement import LocalMaps, Measurement, covariance_of_sides
from .peak_fit import PeakFit, at_scale_of, fit_peaks, period_of
from .picture import MIN_SIDE, Picture
from .reading import Reading, refuse_right_angle
from .spectrum import ImageRefused, ImageSpectrum, image_spectrum
from .verdict import Verdict, tested_lattice, without_lattice
from .waves import LocalWaves, local_lattices
from .windowed import Windowed

#: The default σ of the local maps in periods, which trades their noise against their resolution.
WINDOW = 0.7
#: Periods of fewer lattice constants than this are the atoms' own.
_SHORTEST = 4
#: Twists and strains below these are common in images, and no sign of a slip of the unit.
_USUAL_TWIST_DEG = 10
_USUAL_STRAIN = 0.02
_FIRST_SHELL = lattice.INNER_SHELLS[0]
_NO_PEAKS = np.zeros((0, 2))

#: The bases that may be the moiré's own, in units of the shortest.
_BASES = np.array(
    [
        [[1, 0], [0, 1]],  # the shortest itself
        [[1, 0], [0, -1]],  # three whose triangles share two sides with that of the shortest
        [[1, 0], [1, 1]],
        [[0, 1], [1, 1]],
        [[1, 0], [1, -1]],  # the next six
        [[0, -1], [1, -1]],
        [[1, 0], [2, 1]],
        [[1, 1], [2, 1]],
        [[0, 1], [1, 2]],
        [[1, 1], [1, 2]],
    ]
)
#: A basis wins if its weakest peak exceeds another's by the first factor, and is named in a warning
#: above the second. Both are empirical, and lean to the shortest basis, which is the usual one.
_STRONGER = 1.4
_AS_STRONG = 1.1
#: Three peaks are about equally strong if their amplitudes lie within this factor.
_EVEN = 2.5
#: A peak on an axis with less than this fraction of a rival's amplitude was erased by levelling.
_ERASED = 0.15


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ImageMeasurement(Measurement):
    """The lattice, twist and strain that ``measure_image`` finds in an image.

    It has all the members of ``Measurement``.

    Attributes:
        picture: The pixels that were used, for the package's own plots.
    """

    picture: Picture
    #: The peaks of other readings, and g1 and g2 of a second lattice.
    _rivals: Floats = _NO_PEAKS
    _second: Floats | None = None
    #: False in the pickles of 0.3.0, which keep the sites that they had.
    _with_border_sites: bool = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        later_fields = {"_rivals": _NO_PEAKS, "_second": None, "_with_border_sites": False}
        vars(self).update(later_fields | state)

    @property
    def sites(self) -> Floats:
        """The AA sites that the image shows, as (n, 2) in Å and in the picture's axes.

        None lies in a part left out, or where the lattice fades. Those within a period of the
        border are given only for an image of under seven periods, without a dislocation.
        """
        g = lattice.dual(self.lattice_vectors)
        picture = self.picture
        if self._second is not None:
            picture = without_lattice(picture, self._second, keep=g)
        if self._with_border_sites:
            return all_sites(picture, g)
        return LocalWaves(picture, g).sites()

    @property
    def spectrum(self) -> ImageSpectrum:
        """The picture's Fourier transform, with the peaks that were weighed."""
        first_shell = _FIRST_SHELL @ lattice.dual(self.lattice_vectors)
        return image_spectrum(self.picture, first_shell, self._rivals)

    def local_maps(self, window: float = WINDOW) -> LocalMaps:
        """Return the twist and the strain from place to place, by geometric phase analysis.

        A border of two windows is lost, and so are regions where a peak fades or the three peaks
        disagree.

        Args:
            window: The standard deviation in periods of the Gaussian that blurs each value.

        Returns:
            The maps on a grid of shape (rows, columns), with NaN for what is lost.

        Raises:
            InputError: The window is outside 0.3 to 100 periods.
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
    """Return a picture's measurement, whose notes begin with these, or raise ImageRefused."""
    chosen = _NO_PEAKS
    try:
        verdict = tested_lattice(picture, _SHORTEST * reading.model.lattice_constant, period)
        chosen = _FIRST_SHELL @ verdict.fit.g
        return _measurement(picture, verdict, reading, list(notes))
    except InputError as error:
        raise ImageRefused(str(error), picture, chosen) from None


def _measurement(
    picture: Picture, verdict: Verdict, reading: Reading, notes: list[str]
) -> ImageMeasurement:
    """Return the measurement that a tested lattice stands for, and warn of its rivals."""
    fit = verdict.fit
    basis, rival_basis = _own_basis(verdict.fitted, fit)
    with collecting_warnings() as doubts:
        vectors, geometry = reading.labelled(lattice.dual(basis @ fit.g))
    usual = geometry.twist_deg < _USUAL_TWIST_DEG and abs(geometry.strain.eps1) < _USUAL_STRAIN
    for doubt in doubts:
        if not (usual and "If they are in nm" in doubt):
            warn_accuracy(doubt)

    rival_peaks = [_NO_PEAKS]
    if rival_basis is not None:
        rival_peaks.append(_FIRST_SHELL @ rival_basis @ fit.g)
        _warn_of_other_basis(basis, _meaning(reading, rival_basis @ fit.g))
    second = verdict.second
    if second is not None:
        rival_peaks.append(_FIRST_SHELL @ second)
        warn_accuracy(
            f"The image has a second lattice, of {period_of(second) / 10:.3g} nm, which would give "
            f"{_meaning(reading, second)}. You get the one of {period_of(fit.g) / 10:.3g} nm. "
            f"For the other, give its period (--period {period_of(second) / 10:.3g}nm)."
        )

    # The reading has named the sides L1 and L2, so the fit is brought to that basis.
    change = np.rint(lattice.dual(vectors) @ np.linalg.inv(fit.g))
    g = change @ fit.g
    flat_change = np.kron(change, np.eye(2))
    waves = LocalWaves(picture if verdict.dislocations else verdict.fitted, g)
    binned = at_scale_of(verdict.fitted, g)
    origin = binned.centre + Windowed(binned).site_from_centre(g, waves.phase)
    if verdict.dislocations:  # healing has moved the pixels, so a site of the real picture is taken
        sites = waves.sites()
        origin = min(sites, key=lambda site: math.dist(site, picture.centre), default=origin)
        places = ["({:.3g}, {:.3g})".format(*core.place / 10) for core in verdict.dislocations]
        notes.append(f"a dislocation lies at {', '.join(places)} nm")
    look = {0: "bright", math.pi: "dark"}.get(waves.phase, "where six domains meet")
    notes.append(f"AA is taken to be {look}, for the picture alone")
    return ImageMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=origin,
        notes=tuple(notes),
        reading=reading,
        covariance=covariance_of_sides(g, flat_change @ fit.covariance @ flat_change.T),
        halves=_halves(verdict.fitted, fit, change),
        picture=picture,
        rivals=np.concatenate(rival_peaks),
        second=second,
    )


def _own_basis(picture: Picture, fit: PeakFit) -> tuple[Floats, Floats | None]:
    """Return the moiré's own basis, and a rival worth naming or None, in units of the shortest.

    A rectangular lattice is refused unless one of its two diagonals is clearly the stronger.
    """
    picture = at_scale_of(picture, fit.g)
    windowed = Windowed(picture)
    # A peak's strength includes its double, where the pixels resolve that: [order, basis, peak].
    shells = _FIRST_SHELL @ _BASES @ fit.g
    with_doubles = np.multiply.outer([1, 2], shells)
    powers = abs(windowed.amplitudes(with_doubles.reshape(-1, 2))).reshape(2, -1, 3) ** 2
    resolved = (abs(with_doubles) < math.pi / picture.pixel).all(axis=-1)
    strengths = np.sqrt(np.where(resolved, powers, 0).sum(axis=0))
    weakest = strengths.min(axis=1)
    rival = 1 + int(weakest[1:].argmax())
    noise = max(fit.rest.background(k) for k in shells[rival]) * windowed.squared[0, 0]
    margin = 2 * math.sqrt(noise) / windowed.weight[0, 0]  # two standard errors of an amplitude

    def is_even(basis: int) -> bool:
        return bool(weakest[basis] > max(strengths[basis].max() / _EVEN, _EVEN * margin))

    # Levelling the rows erases a peak within two bins of an axis, which must not count against it.
    on_axis = (abs(shells[0, strengths[0].argmin()]) * picture.size < 4 * math.pi).any()
    vanishes = math.sqrt(powers[0, 0].min()) < max(_ERASED * weakest[rival], 2 * margin)
    rivalled = is_even(rival) and not (on_axis and vanishes)
    if rivalled and weakest[rival] > _STRONGER * weakest[0] + margin:
        return _BASES[rival], _BASES[0]
    if not (is_even(0) and weakest[0] > _STRONGER * weakest[rival] + margin):
        refuse_right_angle(lattice.dual(fit.g), "The image shows")
    if rivalled and weakest[rival] > _AS_STRONG * weakest[0] + margin / 2:
        return _BASES[0], _BASES[rival]
    return _BASES[0], None


def _warn_of_other_basis(basis: Floats, other_meaning: str) -> None:
    """Warn that three other peaks than those of this basis could be the moiré's own."""
    if (basis == np.eye(2)).all():
        warn_accuracy(
            "The image has two readings that are about as good. You get that of the nearest "
            "sites; other peaks are as strong, as under a heavy strain, and would give "
            f"{other_meaning}."
        )
    else:
        warn_accuracy(
            "The image's three strong peaks are not its shortest, as under a heavy strain, and "
            "they are taken for the moiré's own. The lengths are then not those between the "
            f"nearest sites, which would give {other_meaning}."
        )


def _meaning(reading: Reading, g: Floats) -> str:
    """Return the twist and the strain that a rival lattice would give, in words."""
    try:
        with collecting_warnings():
            geometry = reading.geometry(lattice.dual(g))
    except InputError:
        return "no twist of this model"
    return f"a twist of {geometry.twist_deg:.3g}° with a strain of {geometry.strain.eps1:.2%}"


def _halves(picture: Picture, fit: PeakFit, change: Floats) -> list[tuple[Floats, Floats]]:
    """Return L1 and L2 of the left and the right half, and of the lower and the upper.

    A pair is left out if a half has under two periods, or too few pixels.
    """
    picture = at_scale_of(picture, fit.g)

    def is_large_enough(half: Picture) -> bool:
        return half.size.min() >= 2 * period_of(fit.g) and min(half.values.shape) >= MIN_SIDE / 2

    def sides(half: Picture) -> Floats:
        return lattice.dual(change @ fit_peaks(half, fit.g, fit.seen).g)

    pairs = []
    for axis in (0, 1):
        first, second = (half.trimmed() for half in picture.halves(axis))
        if is_large_enough(first) and is_large_enough(second):
            pairs.append((sides(first), sides(second)))
    return pairs
