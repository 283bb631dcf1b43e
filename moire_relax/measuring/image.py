"""Twist and strain from an image of the moiré."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..models.base import RelaxationModel
from ..models.records import Record, plain
from ..numerics.arrays import Floats
from .atomic_peaks import atomic_calibration, find_atoms
from .calibration import (
    Calibration,
    distortion_words,
    from_factors,
    straightened,
    warn_if_scanner_may_explain,
)
from .cleaning import cleaned
from .formats.base import NO_LENGTH, ScanSettings
from .image_file import Image, read_image
from .image_lattice import ImageMeasurement as ImageMeasurement, lattice_of
from .measurement import GRAPHENE, with_scanner
from .picture import LeftOut, Picture, check_shape, measurable_length, pixel_array, pixel_sizes
from .reading import Reading
from .spectrum import ImageRefused

#: The calibration that takes the atoms in the moiré's own image.
SELF = "self"
#: Scan angles within this many degrees are one angle, as a header rounds it.
_SAME_ANGLE_DEG = 0.5


class Scanner(NamedTuple):
    """What a user's ``calibration`` says of the scanner."""

    #: The distortion, or None if each image's own atoms give it.
    calibration: Calibration | None
    #: The angle and the direction of the atomic scan, if its file states them.
    scan: ScanSettings | None = None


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
    crop: Any = None,
    mask: Any = None,
    calibration: Any = None,
    calibration_width: float | None = None,
) -> ImageMeasurement:
    """Find the mean lattice of an image, and read it as a twist ≥ 0 and a uniaxial strain.

    Margins, lettering, bubbles and spikes are left out, and terraces are levelled; the result's
    ``notes`` say so.

    Args:
        image: A file, or an array of shape (rows, columns), with x along its columns, y along its
            rows, and NaN for what is missing.
        pixel_size: In Å, as one number or (width, height). A file with its own scale needs none.
        model: Gives the lattice constant and the mismatch.
        period: The approximate distance between AA sites in Å, to within 30 %. It settles which
            peaks are harmonics.
        channel: The name or the number of one of a file's images.
        poisson_ratio: The Poisson ratio of the uniaxial strain.
        strain_dominated: True if the strain outweighs the twist. It chooses between the readings of
            a very thin triangle.
        compressed: True reads the strain as negative, and False as positive.
        crop: (left, top, right, bottom) in pixels, of which right and bottom are not kept. They
            count from 0 at the top left of a picture or scan as its viewer shows it. For an array,
            a .npy file or a bare text matrix, they keep ``image[top:bottom, left:right]``.
        mask: An array or an image file as large as the whole image, with its rows counted in the
            same way. It is true or bright where pixels are to be left out.
        calibration: Undoes the scanner's distortion, in every length of the result. It is the file
            of an atomic scan from the same scanner; "self" for atoms in this image; the measured
            over the true length along x and y and the skew in degrees, as (1.03, 0.98, 2); or
            another measurement's ``calibration``.
        calibration_width: The width in Å of that atomic scan, if its file has no scale.

    Returns:
        The geometry with its uncertainty, the local maps and the AA sites.

    Raises:
        InputError: The file cannot be read, has no scale, or shows no triangular lattice; or the
            calibration shows no atoms.
        UnsupportedProblemError: The image is past the size limit.
    """
    reading = Reading(model, poisson_ratio, strain_dominated, compressed)
    is_file = isinstance(image, str | os.PathLike)
    if channel is not None and not is_file:
        raise InputError("channel picks an image of a file; with an array, leave it out.")
    given = None if pixel_size is None else pixel_sizes(pixel_size)
    pixels = read_image(image, channel) if is_file else Image(pixel_array(image, "image"), "image")
    period = None if period is None else measurable_length(period, "period")
    scanner = scanner_of(calibration, calibration_width, model, channel)
    return measured_image(pixels, given, reading, period, crop=crop, mask=mask, scanner=scanner)


def scanner_of(
    calibration: Any, width: float | None, model: RelaxationModel, channel: str | int | None = None
) -> Scanner | None:
    """Return what the arguments ``calibration`` and ``calibration_width`` say, or None.

    An atomic scan is read in the moiré's ``channel`` if it has that, and else in its default one.
    """
    is_self = isinstance(calibration, str) and calibration == SELF
    if isinstance(calibration, str | os.PathLike) and not is_self:
        return _from_atomic_scan(calibration, width, model, channel)
    if width is not None:
        raise InputError(
            "calibration_width (--calibration-width) is the width of an atomic scan's file. Give "
            "that file as calibration (--calibration), or leave out the width."
        )
    if calibration is None:
        return None
    if is_self:
        return Scanner(None)
    return Scanner(
        calibration if isinstance(calibration, Calibration) else from_factors(calibration)
    )


def _from_atomic_scan(
    path: Any, width: float | None, model: RelaxationModel, channel: str | int | None
) -> Scanner:
    """Return the scanner that made the atomic scan in a file, which may be ``width`` Å wide."""
    image = read_image(path)
    if channel is not None:
        with suppress(InputError):
            image = read_image(path, channel)
    if width is not None:
        width = measurable_length(width, "calibration_width")
    elif image.pixel is None:
        raise InputError(
            f"The atomic scan {image.name} has no scale, and a scale is never guessed. Give the "
            "width that the instrument states, as calibration_width in Å (--calibration-width 4nm)."
        )
    picture, _ = cleaned_picture(image, None, width=width)
    return Scanner(atomic_calibration(picture, model, image.name), image.scan)


def scale_of(image: Image, given: Floats | None) -> Floats:
    """Return the user's pixel size in Å, or else the file's. Warn if the two sizes differ."""
    if given is None and image.pixel is None:
        why = "".join(f" ({note})" for note in image.notes if note.endswith(NO_LENGTH))
        raise InputError(
            f"{image.name} has no scale{why}, and a scale is never guessed. Give pixel_size in Å "
            "(--pixel-size 0.4nm, or --width 100nm)."
        )
    if given is not None and image.pixel is not None and not np.allclose(given, image.pixel, 1e-3):
        warn_accuracy(
            "{} has pixels of {:.5g} × {:.5g} Å, and {:.5g} × {:.5g} Å were given, which are used. "
            "Leave out the scale to take the file's.".format(image.name, *image.pixel, *given)
        )
    return pixel_sizes(image.pixel if given is None else given)


def measured_image(
    image: Image,
    pixel: Floats | None,
    reading: Reading,
    period: float | None,
    *,
    crop: Any = None,
    mask: Any = None,
    width: float | None = None,
    height: float | None = None,
    scanner: Scanner | None = None,
) -> ImageMeasurement:
    """Return what ``measure_image`` does, for an image that has been read.

    ``width`` and ``height`` in Å stand in for ``pixel``. They are those of the data: what is left
    after the crop, and without a figure's margins, axes and colour bar.
    """
    picture, notes = cleaned_picture(image, pixel, crop=crop, mask=mask, width=width, height=height)
    calibration = _calibration_of(image, picture, scanner, reading.model)
    corrected = picture if calibration is None else straightened(picture, calibration.matrix)
    try:
        measurement = lattice_of(corrected, reading, period, notes)
    except ImageRefused as refusal:
        _refuse_atomic_scan(image.name, picture, reading.model, str(refusal))
        raise
    if calibration is not None:
        pixels = pixel_record(picture)
        true_steps = np.linalg.norm(calibration.matrix, axis=1)
        pixels["size"] = (picture.pixel * true_steps).tolist()
        measurement = attrs.evolve(measurement, scanned_pixels=pixels)
    elif image.is_scanning_probe:
        explaining = measurement.explaining_distortion
        warn_if_scanner_may_explain(image.name, measurement.strain, explaining)
    return with_scanner(measurement, calibration)


def pixel_record(picture: Picture) -> Record:
    """Return the data's box as ``crop`` counts it, the columns and rows, and a pixel's size."""
    cut = picture.left_out
    whole = (cut.whole if cut else picture).values.shape[::-1]
    box = cut.box if cut else (0, 0, *whole)
    return dict(plain({"box": box, "of": whole, "size": picture.pixel}))


def _calibration_of(
    image: Image, picture: Picture, scanner: Scanner | None, model: RelaxationModel
) -> Calibration | None:
    """Return the calibration for an image, and warn if its atomic scan was taken in another way."""
    if scanner is None:
        return None
    if scanner.calibration is None:
        return atomic_calibration(picture, model, image.name)
    if image.scan is not None and scanner.scan is not None:
        differences = _scan_differences(image.scan, scanner.scan)
        if differences:
            warn_accuracy(
                f"{image.name} and its atomic scan differ in {' and in '.join(differences)}. A "
                "scanner's errors and its drift depend on that, so the calibration may not hold. "
                "Take both scans in the same way."
            )
    return scanner.calibration


def _scan_differences(first: ScanSettings, second: ScanSettings) -> list[str]:
    """Return in words each setting that two scans both state, and in which they differ."""
    differences = []
    if first.angle_deg is not None and second.angle_deg is not None:
        apart = (first.angle_deg - second.angle_deg + 180) % 360 - 180
        if abs(apart) > _SAME_ANGLE_DEG:
            differences.append(f"the scan's angle ({first.angle_deg:g}° and {second.angle_deg:g}°)")
    if first.direction and second.direction and first.direction != second.direction:
        differences.append(f"the scan's direction ({first.direction} and {second.direction})")
    return differences


def _refuse_atomic_scan(name: str, picture: Picture, model: RelaxationModel, why: str) -> None:
    """Raise ImageRefused if a picture shows atoms. ``why`` says why it gave no moiré."""
    atoms = find_atoms(picture, model, name)
    if atoms is None:
        return
    factors = "{:.4f},{:.4f},{:z.2f}".format(*atoms.calibration.factors)
    message = (
        f"{name} shows the atomic lattice, and no moiré that can be measured. By "
        f"{atoms.calibration.source}, {distortion_words(atoms.calibration)}. To correct a moiré "
        f"from the same scanner, give this scan as its calibration (--calibration FILE, or "
        f"--calibration {factors})."
    )
    if "noise" not in why:  # any other reason may be about a moiré that the picture has too
        message += f"\nAs for a moiré: {why}"
    raise ImageRefused(message, picture, atoms.peaks.reshape(-1, 2)) from None


def cleaned_picture(
    image: Image,
    pixel: Floats | None,
    *,
    crop: Any = None,
    mask: Any = None,
    width: float | None = None,
    height: float | None = None,
) -> tuple[Picture, list[str]]:
    """Return the pixels that ``measured_image`` looks for a lattice in, and the notes so far."""
    scaled = image if pixel is None else image._replace(pixel=(pixel[0], pixel[1]))
    data = cleaned(scaled, crop, mask)
    notes = list(image.notes)
    boxed = image._replace(values=image.values[data.box])
    missing = int(np.isnan(boxed.values).sum())
    if missing:
        notes.append(f"{missing:,} of {boxed.values.size:,} pixels are missing")
    by_sides = pixel is None and bool(width or height)
    pixel = scale_of(image, boxed.pixel_for(width, height) if by_sides else pixel)
    if by_sides and "margins" in data.parts:
        warn_accuracy(
            f"{image.name} has margins, which are left out. The size that was given is taken for "
            f"that of {data.words}. Each pixel more, as under a frame, would raise the twist by "
            f"{100 / boxed.values.shape[1 if width else 0]:.2g} %. If those are not the data, give "
            "the size of a pixel."
        )
    first = np.array([data.box[1].start, data.box[0].start]) + image.first_pixel
    picture = Picture(data.values, pixel, first * pixel).trimmed()
    check_shape(picture.values.shape, f"The filled part of {image.name}")
    if by_sides and missing and _has_empty_border(boxed.values):
        warn_accuracy(
            f"{image.name} is empty or transparent all round, and the size that was given counts "
            "that border in. If it is a margin, crop it off."
        )
    if data.parts or picture.values.shape != data.values.shape:
        left_out = LeftOut(
            Picture(data.whole, pixel, image.first_pixel * pixel), data.parts, data.corners
        )
        picture = picture._replace(left_out=left_out)
    return picture, notes + data.notes


def _has_empty_border(values: Floats) -> bool:
    """Return whether the outermost rows and columns are all missing."""
    return bool(np.isnan(values[[0, -1]]).all() and np.isnan(values[:, [0, -1]]).all())
