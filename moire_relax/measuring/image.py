"""Twist and strain from an image of the moiré."""

from __future__ import annotations

import math
import os
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from .image_file import Image, read_image
from .mean_lattice import mean_lattice
from .measurement import GRAPHENE, LocalMaps, Measurement, covariance_of_sides
from .peak_fit import PeakFit, at_scale_of, fit_peaks, period_of
from .phase import local_lattices
from .picture import MIN_SIDE, Picture, check_shape, pixel_array, pixel_sizes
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


def measure_image(
    image: Any,
    pixel_size: Any = None,
    *,
    model: RelaxationModel = GRAPHENE,
    period: float | None = None,
    channel: str | int | None = None,
    poisson_ratio: float = GRAPHENE_POISSON_RATIO,
    strain_dominated: bool | None = None,
    compressed: bool | None = None,
) -> ImageMeasurement:
    """The mean lattice of an image, read as a twist ≥ 0 and a uniaxial strain.

    ``image`` is a file, or an array with x along its columns, y along its rows, and NaN for what is
    missing. ``pixel_size`` is in Å, one number or (width, height); a file's own scale needs none.
    ``period`` is the rough distance between AA sites in Å, right to 30 %, and settles which peaks
    are harmonics. ``channel`` picks one of a file's images. The last three are those of
    ``MoireGeometry.from_moire_lengths``.
    """
    reading = Reading(model, poisson_ratio, strain_dominated, compressed)
    is_file = isinstance(image, str | os.PathLike)
    if channel is not None and not is_file:
        raise InputError("channel picks an image of a file; with an array, leave it out.")
    given = None if pixel_size is None else pixel_sizes(pixel_size)
    found = read_image(image, channel) if is_file else Image(pixel_array(image, "image"), "image")
    return measured_image(found, given, reading, checks.optional_positive(period, "period"))


def scale_of(image: Image, given: Floats | None) -> Floats:
    """The pixels' size: the user's, with a warning if the file has another, or else the file's."""
    if given is None and image.pixel is None:
        raise InputError(
            f"{image.name} has no scale, and a scale is never guessed. Give pixel_size in Å "
            "(--pixel-size 0.4nm, or --width 100nm)."
        )
    if given is not None and image.pixel is not None and not np.allclose(given, image.pixel, 1e-3):
        warn_accuracy(
            "{} has pixels of {:.5g} × {:.5g} Å, and {:.5g} × {:.5g} Å were given, which are used. "
            "Leave out the scale to take the file's.".format(image.name, *image.pixel, *given)
        )
    return np.array(image.pixel if given is None else given)


def measured_image(
    image: Image, pixel: Floats | None, reading: Reading, period: float | None
) -> ImageMeasurement:
    """``measure_image``, once the input has been read."""
    values, notes = image.values, list(image.notes)
    if missing := int(np.isnan(values).sum()):
        notes.append(f"{missing:,} of {values.size:,} pixels are missing")
    low, high = np.nanmin(values), np.nanmax(values)
    if low == high:
        raise InputError(f"Every pixel of {image.name} is {low:g}; check the file, or its channel.")
    scaled = ((values - np.nanmean(values)) / (high - low)).astype(np.float32)
    picture = Picture(scaled, scale_of(image, pixel)).trimmed()
    check_shape(picture.values.shape, f"The filled part of {image.name}")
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
