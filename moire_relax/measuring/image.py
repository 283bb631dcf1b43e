"""Twist and strain from an image of the moiré."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from .cleaning import cleaned
from .formats.base import NO_LENGTH
from .image_file import Image, read_image
from .image_lattice import ImageMeasurement as ImageMeasurement, lattice_of
from .measurement import GRAPHENE
from .picture import LeftOut, Picture, check_shape, measurable_length, pixel_array, pixel_sizes
from .reading import Reading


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

    Returns:
        The geometry with its uncertainty, the local maps and the AA sites.

    Raises:
        InputError: The file cannot be read, has no scale, or shows no triangular lattice.
        UnsupportedProblemError: The image is past the size limit.
    """
    reading = Reading(model, poisson_ratio, strain_dominated, compressed)
    is_file = isinstance(image, str | os.PathLike)
    if channel is not None and not is_file:
        raise InputError("channel picks an image of a file; with an array, leave it out.")
    given = None if pixel_size is None else pixel_sizes(pixel_size)
    pixels = read_image(image, channel) if is_file else Image(pixel_array(image, "image"), "image")
    period = None if period is None else measurable_length(period, "period")
    return measured_image(pixels, given, reading, period, crop=crop, mask=mask)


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
) -> ImageMeasurement:
    """Return what ``measure_image`` does, for an image that has been read.

    ``width`` and ``height`` in Å stand in for ``pixel``. They are those of the data: what is left
    after the crop, and without a figure's margins, axes and colour bar.
    """
    picture, notes = cleaned_picture(image, pixel, crop=crop, mask=mask, width=width, height=height)
    return lattice_of(picture, reading, period, notes)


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
    data = cleaned(image, crop, mask)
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
