"""Read the input of ``measure`` or ``sample`` into a measurement."""

from __future__ import annotations

import math
import re
import shlex
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..io import units
from ..io.titles import is_unusable, parse_title
from ..io.writing import as_path, is_stream, unfinished_name
from ..models.base import RelaxationModel
from ..models.records import model_name
from ..plots.canvas import file_figure, save_figure
from . import lengths, options
from .flags import Command, group, names_of
from .lengths import ReadingFlags
from .model_flags import model_words, with_change
from .options import FILE
from .values import Box, Lengths, Numbers, PoissonRatio, Value

if TYPE_CHECKING:
    from ..measuring.image import Scanner
    from ..measuring.image_file import Image
    from ..measuring.measurement import Measurement

#: The kinds of input, in the words by which a refusal names them.
IMAGE = "an image"
SITES = "--sites"
DISPLACEMENT_MAP = "a displacement map"

_SOLVE = "moire-relax solve"
_SCALE = ("width", "height", "pixel_size")
_READING = ("poisson", *names_of(ReadingFlags))
_SCANNER = ("calibration", "calibration_width")
_MAP_CONVENTIONS = ("unit", "lattice_constant", "folded", "zigzag", "y_down", "zero", "angle")
#: The endings of common structure files whose format is not told by their content.
_STRUCTURE_ENDINGS = (".cif", ".pdb", ".traj", ".xsf", ".gen", ".cfg", ".pwi", ".pwo")
#: Text of these letters alone, with a comma, is meant as a scanner's factors and not as a file.
_FACTORS = re.compile(r"[-+−\d.eE/%°\s]*(,[-+−\d.eE/%°\s]*)+")
#: The flags that read each kind of input.
FLAGS = {
    IMAGE: (*_SCALE, *_READING, *_SCANNER, "lattice_constant", "period", "channel", "crop", "mask"),
    SITES: (*_READING, *_SCANNER, "lattice_constant", "unit"),
    DISPLACEMENT_MAP: (*_SCALE, *_READING, *_MAP_CONVENTIONS),
}


@attrs.frozen(kw_only=True)
class InputFlags:
    """How an image, a list of sites or a displacement map is read. Lengths are in Å."""

    #: The size of the data, minus any crop and margins.
    width: float | None
    height: float | None
    #: The side of a square pixel, or a pixel's width and height.
    pixel_size: float | tuple[float, float] | None
    #: The pixels to keep, as left, top, right and bottom.
    crop: tuple[int, ...] | None
    #: The file of an image that is bright where pixels are left out.
    mask: str | None
    #: The approximate distance between an image's AA sites.
    period: float | None
    #: The name of one of a file's images.
    channel: str | None
    #: An atomic scan's file, "self", or the scanner's factors as text; and that scan's width.
    calibration: str | None
    calibration_width: float | None
    #: Whether the file lists AA sites.
    sites: bool
    #: The unit of the sites, or of a map's values.
    unit: str | None
    #: The sample's lattice constant, if it is not the model's.
    lattice_constant: float | None
    #: Whether a map holds ±U within one unit cell.
    folded: bool
    #: The map's component along zigzag: "x" or "y".
    zigzag: str
    #: Whether a map's y falls from row to row.
    y_down: bool
    #: The stacking at which a map has U = 0, or "unknown".
    zero: str
    #: The angle in degrees from a map's x to the crystal's, if it is known.
    angle: float | None
    #: The Poisson ratio of the uniaxial strain, or "model" for the model's own.
    poisson: float | str | None
    reading: ReadingFlags = attrs.field(metadata=group(ReadingFlags))

    @property
    def has_scale(self) -> bool:
        """Whether a flag gives the size of the data or of its pixels."""
        return bool(self.width or self.height or self.pixel_size)


def input_options(command: Command) -> Command:
    """Add the flags of ``InputFlags`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--width",
            type=Lengths(1),
            help="The width of the data after any crop, and without margins, such as 100nm.",
        ),
        click.option(
            "--height",
            type=Lengths(1),
            help="The height of the data after any crop, and without margins, such as 80nm. "
            "[default: that of square pixels]",
        ),
        click.option(
            "--pixel-size",
            type=Lengths(1, 2),
            help="The side of a pixel, such as 5A, or its width and height, such as 5A,4A.",
        ),
        click.option(
            "--crop",
            type=Box(),
            metavar="LEFT,TOP,RIGHT,BOTTOM",
            help="Keep only this rectangle of pixels, counted from 0 at the top left.",
        ),
        click.option(
            "--mask",
            type=FILE,
            help="An image of the same size, which is bright where pixels are to be left out.",
        ),
        click.option(
            "--period",
            type=Lengths(1),
            help="The rough distance between an image's AA sites, such as 13nm.",
        ),
        click.option(
            "--channel",
            metavar="NAME",
            help="Which of a file's images to read. [default: the height, or else the first]",
        ),
        click.option(
            "--calibration",
            metavar="FILE|self|X,Y,SKEW",
            help="Undo the scanner's distortion. Give an atomic scan, or self for the image's own "
            "atoms, or three numbers: the measured over the true length along x and along y, and "
            "the skew in degrees.",
        ),
        click.option(
            "--calibration-width",
            type=Lengths(1),
            help="The width of the atomic scan of --calibration, such as 5nm, if its file has no "
            "scale.",
        ),
        click.option(
            "--sites",
            is_flag=True,
            help="Read FILE as a list of AA sites, with a row of x and y for each.",
        ),
        click.option(
            "--unit",
            metavar="nm|angstrom|a",
            help="The unit of listed positions, or of a displacement map's values.",
        ),
        click.option(
            "--lattice-constant",
            type=Lengths(1),
            help="The sample's lattice constant, such as 2.46A. [default: the model's]",
        ),
        click.option(
            "--folded",
            is_flag=True,
            help="The displacement map is folded: it holds ±U within one unit cell.",
        ),
        click.option(
            "--zigzag",
            default="x",
            metavar="x|y",
            help="The displacement map's component that lies along zigzag. [default: x]",
        ),
        click.option(
            "--y-down", is_flag=True, help="The displacement map's y falls from row to row."
        ),
        click.option(
            "--zero",
            default="AA",
            metavar="AA|AB|BA|SP|unknown",
            help="The stacking at which the displacement map has U = 0. [default: AA]",
        ),
        click.option(
            "--angle",
            type=Value("angle"),
            help="The angle in degrees from the displacement map's x axis to the crystal's, if it "
            "is known.",
        ),
        click.option(
            "--poisson",
            type=PoissonRatio(),
            help="The Poisson ratio of the uniaxial strain: a number, or model for the model's "
            "own. [default: 0.16]",
        ),
        lengths.choice_options,
    )


@attrs.frozen
class Reader:
    """Reads inputs of one kind into measurements. ``Reader.checked`` makes one."""

    #: IMAGE, SITES or DISPLACEMENT_MAP.
    kind: str
    flags: InputFlags
    model: RelaxationModel
    #: The Poisson ratio with which a lattice is turned into a twist and a strain.
    poisson_ratio: float
    #: What --calibration says of the scanner, which is found once for all files.
    scanner: Scanner | None = None
    #: What each measurement notes about the flags.
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(cls, kind: str, flags: InputFlags, model: RelaxationModel) -> Reader:
        """Return a reader, after checking the scale and the Poisson ratio, and calibrating."""
        from ..measuring.image import scanner_of
        from ..measuring.picture import measurable_length

        if flags.pixel_size is not None and (flags.width or flags.height):
            raise InputError("--pixel-size and --width or --height both set the scale; give one.")
        given = {"--width": flags.width, "--height": flags.height, "--period": flags.period}
        for flag, length in options.without_none(given).items():
            measurable_length(length, flag)
        ratio = options.poisson_ratio(model, None, flags.poisson)
        options.note_default_poisson(model, flags.angle is None, None, flags.poisson)
        notes = []
        constant = flags.lattice_constant
        # Beside a map, the lattice constant is only the unit of the map's values.
        is_of_model = kind != DISPLACEMENT_MAP
        if is_of_model and constant and not math.isclose(constant, model.lattice_constant):
            name = model_name(model)
            notes.append(f"a is {constant:g} Å, with the moduli and the adhesion of {name}")
            model = with_change(model, "lattice_constant", constant, "--lattice-constant")
        calibration = _calibration_argument(flags.calibration)
        scanner = scanner_of(calibration, flags.calibration_width, model, flags.channel)
        return cls(kind, flags, model, ratio, scanner, tuple(notes))

    def keywords(self) -> dict[str, Any]:
        """Return the library's arguments that turn a lattice into a twist and a strain."""
        choices = attrs.asdict(self.flags.reading)
        return {"model": self.model, **choices, "poisson_ratio": self.poisson_ratio}


def _calibration_argument(text: str | None) -> str | tuple[float, ...] | None:
    """Return the text of --calibration as the library takes it, with any factors as numbers."""
    if text is None or not _FACTORS.fullmatch(text):
        return text
    return tuple(Numbers().parse(text.rstrip("° "), "--calibration"))


def _reading_words(ratio: float) -> list[str]:
    """Return the words that give this model and Poisson ratio to an advised ``solve``."""
    words = model_words()
    if words or ratio != GRAPHENE_POISSON_RATIO:
        words += ["--poisson", f"{ratio:.4g}"]
    return words


def read(
    reader: Reader, files: tuple[str, ...], plot: str | None, has_walls: bool = False
) -> Measurement:
    """Return one measurement. Files of another kind than was asked for are refused as such.

    A refused image is drawn to ``plot``. ``has_walls`` says that traced walls go with the files.
    """
    try:
        if reader.kind == SITES:
            measurement = _sites(reader, files[0])
        elif reader.kind == IMAGE:
            measurement = _image(reader, files[0], plot)
        else:
            measurement = _displacement(reader, files, has_walls)
    except InputError as error:
        for file in files:
            mistake = _mistaken_kind(file, reader.kind)
            if mistake:
                raise InputError(mistake) from error
        if _SOLVE in str(error):  # the library's advice does not know the flags that were typed
            command = shlex.join([*_SOLVE.split(), *_reading_words(reader.poisson_ratio)])
            raise InputError(str(error).replace(_SOLVE, command)) from error
        raise
    return attrs.evolve(measurement, notes=(*measurement.notes, *reader.notes))


def _mistaken_kind(file: str, kind: str) -> str | None:
    """Return what to do with a file that holds a structure or sites, unless that is its kind."""
    from ..atoms.content import format_of
    from ..atoms.reading import is_read_by_ase
    from ..measuring.image_file import is_image
    from ..measuring.point_file import looks_like_sites

    with suppress(InputError):
        is_named = format_of(file) or as_path(file).suffix.casefold() in _STRUCTURE_ENDINGS
        if is_read_by_ase(file) or (is_named and not is_image(file)):
            return (
                f"{file} holds a structure's atoms. A structure is measured by itself, and not "
                f"with --each, --sites or another file: moire-relax measure {shlex.quote(file)}"
            )
        if kind == IMAGE and not is_image(file) and looks_like_sites(file):
            return advice_on_sites(file)
    return None


def advice_on_sites(file: str) -> str:
    """Return the refusal of a list of points that was given without --sites."""
    return (
        f"{file} is a list of points, and neither an image nor a structure. If they are AA sites, "
        "say so (--sites), and give no scale."
    )


def beside_any_old(path: str) -> str:
    """Return where a failed run writes: at the path if it is free, and else at a name beside it."""
    if is_stream(path) or not as_path(path).exists():
        return path
    return str(unfinished_name(path))


def _image(reader: Reader, file: str, plot: str | None) -> Measurement:
    """Return the measurement of an image. If it is refused, draw why to any ``plot``."""
    from ..measuring.image import measured_image
    from ..measuring.image_file import read_image
    from ..measuring.reading import Reading
    from ..measuring.spectrum import ImageRefused
    from ..plots.image_panels import plot_refusal

    flags = reader.flags
    image = read_image(file, flags.channel)
    pixel = None if flags.pixel_size is None else np.full(2, flags.pixel_size)
    try:
        return measured_image(
            image,
            pixel,
            Reading(**reader.keywords()),
            flags.period,
            crop=flags.crop,
            mask=flags.mask,
            width=flags.width,
            height=flags.height,
            scanner=reader.scanner,
        )
    except ImageRefused as refusal:
        where = "Add --plot FILE.png to see the image and its Fourier transform."
        if plot is not None:
            plot = beside_any_old(plot)
            save_figure(plot_refusal(refusal, file_figure()), plot)
            where = f"The image and its Fourier transform are drawn in {plot}."
        raise InputError(f"{refusal}\n{where}") from refusal


def _sites(reader: Reader, file: str) -> Measurement:
    """Return the measurement of a list of AA sites."""
    from ..measuring.image import SELF
    from ..measuring.point_file import is_calibrated
    from ..measuring.sites import measure_sites, read_sites

    calibration = None
    if reader.scanner is not None:
        calibration = reader.scanner.calibration or SELF
    sites = read_sites(file, reader.flags.unit)
    if reader.flags.calibration is not None and is_calibrated(file):
        warn_accuracy(
            f"The titles of {file} say that its sites are calibrated already, so they are now "
            "corrected twice. Leave out --calibration."
        )
    return measure_sites(sites, calibration=calibration, **reader.keywords())


def _check_map_unit(component: Image, unit: str) -> None:
    """Refuse a map's column whose title states another unit than --unit."""
    title = parse_title(component.title)
    given = None if unit == "a" else units.length(unit, "--unit")
    if not title.unit or title.unit == unit or (given is not None and title.length == given):
        return
    stated = f"{component.name} has the title {title.text!r}, and --unit is {unit}."
    if title.unit == "a" or title.length in units.LENGTHS.values():
        raise InputError(f"{stated} Give --unit {title.unit}, or mend the title.")
    if title.length is not None or is_unusable(title.unit):
        raise InputError(
            f"{stated} Convert the values to that unit, unless they are in it, and put it in the "
            "title."
        )
    warn_accuracy(f"{stated} That is used, since {title.unit!r} is no known unit.")


def _displacement(reader: Reader, files: tuple[str, ...], has_walls: bool) -> Measurement:
    """Return the measurement of a displacement map, from the files of its two components."""
    from ..measuring.displacement import measure_displacement
    from ..measuring.formats.base import ROW_ORDER
    from ..measuring.image import scale_of
    from ..measuring.image_file import read_image

    flags = reader.flags
    unit = flags.unit
    if unit is None:
        raise InputError(
            "A map's unit is never guessed; give --unit angstrom, nm, or a. To measure two "
            "images, add --each."
        )
    if unit == "a" and flags.lattice_constant is not None:
        raise InputError("A map in units of a needs no --lattice-constant; leave that out.")
    constant = flags.lattice_constant or reader.model.lattice_constant
    constant_in_map_unit = 1.0 if unit == "a" else constant / units.length(unit, "--unit")
    first, second = map(read_image, files)
    for component in (first, second):
        _check_map_unit(component, unit)
    if has_walls and any(first.first_pixel):
        warn_accuracy(
            f"The x and y of {first.name} do not start at zero, and places in a displacement map "
            "are counted from its first pixel. Give the --walls as counted from there."
        )
    if flags.pixel_size is None:
        pixel = first.pixel_for(flags.width, flags.height)
    else:
        pixel = np.full(2, flags.pixel_size)
    measurement = measure_displacement(
        first.values,
        second.values,
        scale_of(first, pixel),
        folded=flags.folded,
        zigzag=flags.zigzag,
        y_down=flags.y_down,
        lattice_constant=constant_in_map_unit,
        zero=None if flags.zero.casefold() == "unknown" else flags.zero,
        angle_deg=flags.angle,
        **reader.keywords(),
    )
    notes_of_files = dict.fromkeys(first.notes + second.notes)
    if flags.y_down:  # which states the order of the rows
        notes_of_files.pop(ROW_ORDER, None)
    return attrs.evolve(measurement, notes=(*notes_of_files, *measurement.notes))
