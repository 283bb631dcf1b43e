"""For ``measure`` and ``sample``: from one input and the flags, to its measurement."""

from __future__ import annotations

import shlex
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from ..errors import InputError, warn_accuracy
from ..io import units
from ..io.titles import is_unusable, parse_title
from ..io.writing import as_path, is_stream, unfinished_name
from ..plots.canvas import file_figure, save_figure
from ..solvers.iterative import IterativeFourier
from . import lengths, options, printing
from .options import FILE, Command
from .values import Box, Lengths, PoissonRatio, Value

if TYPE_CHECKING:
    from ..measuring.image_file import Image
    from ..measuring.measurement import LocalMaps, Measurement

SCALE = ("width", "height", "pixel_size")
_READING = ("poisson", *lengths.CHOICES)
#: The endings of common structure files whose format is not told by their content.
_STRUCTURE_ENDINGS = (".cif", ".pdb", ".traj", ".xsf", ".gen", ".cfg", ".pwi", ".pwo")
#: The flags that read each kind of input.
FLAGS = {
    "an image": (*SCALE, *_READING, "period", "channel", "crop", "mask"),
    "--sites": (*_READING, "unit"),
    "a displacement map": (
        *(*SCALE, *_READING, "unit", "lattice_constant", "folded"),
        *("zigzag", "y_down", "zero", "angle"),
    ),
}


def input_options(command: Command) -> Command:
    """Those flags, and --sites."""
    return options.stacked(
        command,
        click.option(
            "--width", type=Lengths(1), help="Of the data, less crop and margins, as 100nm."
        ),
        click.option("--height", type=Lengths(1), help="Of it; otherwise its pixels are square."),
        click.option(
            "--pixel-size", type=Lengths(1, 2), help="As 5A, or width and height, as 5A,4A."
        ),
        click.option(
            "--crop", type=Box(), metavar="LEFT,TOP,RIGHT,BOTTOM", help="The pixels to keep."
        ),
        click.option(
            "--mask", type=FILE, help="An image as large, bright where pixels are left out."
        ),
        click.option(
            "--period", type=Lengths(1), help="An image's rough distance between AA sites."
        ),
        click.option(
            "--channel", metavar="NAME", help="Which of a file's images (Z, or the first)."
        ),
        click.option("--sites", is_flag=True, help="FILE has a row of x and y for each AA site."),
        click.option("--unit", metavar="nm|angstrom|a", help="Of the sites, or of a map's values."),
        click.option(
            "--lattice-constant", type=Lengths(1), help="The a of a map, if not the model's."
        ),
        click.option("--folded", is_flag=True, help="The map holds ±U within one unit cell."),
        click.option(
            "--zigzag", default="x", metavar="x|y", help="The map's component along zigzag (x)."
        ),
        click.option("--y-down", is_flag=True, help="The map's y falls from row to row."),
        click.option(
            "--zero", default="AA", metavar="AA|AB|BA|SP|unknown", help="Where U = 0 (AA)."
        ),
        click.option(
            "--angle", type=Value("angle"), help="From the map's x to the crystal's, if known."
        ),
        click.option(
            "--poisson", type=PoissonRatio(), help="Of the uniaxial strain: 0.16, or the model's."
        ),
        lengths.choice_options,
    )


def reading_in(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments that turn a lattice into a twist and a strain."""
    from ..measuring.picture import measurable_length

    if flags["pixel_size"] is not None and (flags["width"] or flags["height"]):
        raise InputError("--pixel-size and --width or --height both set the scale; give one.")
    for name in ("width", "height", "period"):
        if flags[name] is not None:
            measurable_length(flags[name], f"--{name}")
    model, poisson = flags["model"], flags["poisson"]
    ratio = options.poisson_ratio(model, None, poisson)
    options.note_default_poisson(model, flags["angle"] is None, None, poisson)
    return {name: flags[name] for name in ("model", *lengths.CHOICES)} | {"poisson_ratio": ratio}


def read(
    kind: str, files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]
) -> Measurement:
    """Return one measurement. Files of another kind than was asked for are refused as such."""
    reader = {"--sites": _sites, "an image": _image}.get(kind, _displacement)
    try:
        return reader(files, flags, reading)
    except InputError as error:
        for file in files:
            if mistake := _mistaken_kind(file, kind):
                raise InputError(mistake) from error
        raise


def _mistaken_kind(file: str, kind: str) -> str | None:
    """Return what to do with a file that holds a structure or sites, unless that is its kind."""
    from ..atoms.content import format_of
    from ..measuring.image_file import is_image
    from ..measuring.point_file import looks_like_sites

    with suppress(InputError):
        if format_of(file) or as_path(file).suffix.casefold() in _STRUCTURE_ENDINGS:
            if is_image(file):
                return None
            return (
                f"{file} holds a structure's atoms. A structure is measured by itself, and not "
                f"with --each, --sites or another file: moire-relax measure {shlex.quote(file)}"
            )
        if kind == "an image" and not is_image(file) and looks_like_sites(file):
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


def measured(
    kind: str, files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]
) -> tuple[Measurement, LocalMaps]:
    """One measurement, with the files that were asked of it written."""
    from ..measuring.measurement import write_local_maps
    from ..measuring.tables import write_sites
    from ..plots.measurement import plot_measurement

    found: Any = read(kind, files, flags, reading)
    local = found.local_maps(*([] if flags["window"] is None else [flags["window"]]))
    if flags["maps"] is not None:
        write_local_maps(local, flags["maps"])
    if flags["save_sites"] is not None:
        write_sites(sites := found.sites, flags["save_sites"])
        if len(sites) < 3:
            warn_accuracy(
                f"{flags['save_sites']} has only {len(sites)} AA site(s), as none is taken near "
                "the border. Add the others by hand."
            )
    if flags["plot"] is not None:
        with printing.showing_progress(IterativeFourier(1e-4)) as solver:
            result = solver.solve(found.model, found.geometry)
        figure = plot_measurement(found, file_figure(), result=result, maps=local)
        save_figure(figure, flags["plot"])
    return found, local


def _image(files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]) -> Measurement:
    from ..measuring.image import measured_image
    from ..measuring.image_file import read_image
    from ..measuring.reading import Reading
    from ..measuring.spectrum import ImageRefused
    from ..plots.image_panels import plot_refusal

    image, size = read_image(files[0], flags["channel"]), flags["pixel_size"]
    pixel = None if size is None else np.full(2, size)
    part = {name: flags[name] for name in ("crop", "mask", "width", "height")}
    try:
        return measured_image(image, pixel, Reading(**reading), flags["period"], **part)
    except ImageRefused as refusal:
        where = "Add --plot FILE.png to see the image and its Fourier transform."
        if flags["plot"] is not None:
            plot = beside_any_old(flags["plot"])
            save_figure(plot_refusal(refusal, file_figure()), plot)
            where = f"The image and its Fourier transform are drawn in {plot}."
        raise InputError(f"{refusal}\n{where}") from refusal


def _sites(files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]) -> Measurement:
    from ..measuring.sites import measure_sites, read_sites

    return measure_sites(read_sites(files[0], flags["unit"]), **reading)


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


def _displacement(
    files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]
) -> Measurement:
    from ..measuring.displacement import measure_displacement
    from ..measuring.image import scale_of
    from ..measuring.image_file import read_image

    unit, constant = flags["unit"], flags["lattice_constant"]
    if unit is None:
        raise InputError(
            "A map's unit is never guessed; give --unit angstrom, nm, or a. To measure two "
            "images, add --each."
        )
    if unit == "a" and constant is not None:
        raise InputError("A map in units of a needs no --lattice-constant; leave that out.")
    constant = constant or reading["model"].lattice_constant
    own = 1.0 if unit == "a" else constant / units.length(unit, "--unit")
    first, second = map(read_image, files)
    for component in (first, second):
        _check_map_unit(component, unit)
    if flags.get("walls") and any(first.first_pixel):
        warn_accuracy(
            f"The x and y of {first.name} do not start at zero, and places in a displacement map "
            "are counted from its first pixel. Give the --walls as counted from there."
        )
    size = flags["pixel_size"]
    pixel = first.pixel_for(flags["width"], flags["height"]) if size is None else np.full(2, size)
    found = measure_displacement(
        first.values,
        second.values,
        scale_of(first, pixel),
        **{name: flags[name] for name in ("folded", "zigzag", "y_down")},
        lattice_constant=own,
        zero=None if flags["zero"].casefold() == "unknown" else flags["zero"],
        angle_deg=flags["angle"],
        **reading,
    )
    return attrs.evolve(found, notes=(*dict.fromkeys(first.notes + second.notes), *found.notes))
