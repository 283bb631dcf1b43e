"""``moire-relax measure``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from ..errors import InputError
from ..io import units
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from ..solvers.iterative import IterativeFourier
from . import lengths, options, printing
from .options import FILE
from .values import Lengths, PoissonRatio, Value

if TYPE_CHECKING:
    from ..measuring.image_file import Image
    from ..measuring.measurement import Measurement

_IMAGES = {
    *(".txt", ".csv", ".tsv", ".dat", ".asc", ".npy"),
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".sxm", ".gwy"),
}
_SCALE = ("width", "height", "pixel_size")
_READING = ("poisson", *lengths.CHOICES)
#: The flags that each kind of input takes.
_FLAGS = {
    "an image": (*_SCALE, *_READING, "period", "channel", "window"),
    "a structure": ("format_name", "save"),
    "--sites": (*_READING, "unit"),
    "a displacement map": (
        *(*_SCALE, *_READING, "unit", "lattice_constant", "folded"),
        *("zigzag", "y_down", "zero", "angle", "blur"),
    ),
}


@click.command()
@click.argument("files", metavar="FILE [UY]", nargs=-1, required=True, type=FILE)
@options.model_option
@click.option("--width", type=Lengths(1), help="Of the image or map, as 100nm.")
@click.option("--height", type=Lengths(1), help="Of it; otherwise its pixels are square.")
@click.option("--pixel-size", type=Lengths(1, 2), help="As 5A, or width and height, as 5A,4A.")
@click.option("--period", type=Lengths(1), help="An image's rough distance between AA sites.")
@click.option("--channel", metavar="NAME", help="Which of a file's images (Z, or the first).")
@click.option("--window", type=float, metavar="PERIODS", help="Of an image's local maps (0.7).")
@click.option("--sites", is_flag=True, help="FILE has a row of x and y for each AA site.")
@click.option("--unit", metavar="nm|angstrom|a", help="Of the sites, or of a map's values.")
@click.option("--lattice-constant", type=Lengths(1), help="The a of a map, if not the model's.")
@click.option("--folded", is_flag=True, help="The map holds ±U within one unit cell.")
@click.option("--zigzag", default="x", metavar="x|y", help="The map's component along zigzag (x).")
@click.option("--y-down", is_flag=True, help="The map's y falls from row to row.")
@click.option("--zero", default="AA", metavar="AA|AB|BA|SP|unknown", help="Where U = 0 (AA).")
@click.option("--angle", type=Value("angle"), help="From the map's x to the crystal's, if known.")
@click.option("--blur", type=Lengths(1, zero=True), help="The map's; gives the adhesion's scale.")
@click.option(
    "--poisson", type=PoissonRatio(), help="Of the uniaxial strain: 0.16, or the model's."
)
@click.option(
    "--format", "format_name", metavar="NAME", help="ASE's name for a structure's format."
)
@click.option("--save", type=FILE, help="Write a structure's field as .npz, as 'solve' does.")
@lengths.choice_options
@click.option("--plot", type=FILE, help="Draw the lattice found and its maps, or a structure's.")
@click.option("--maps", type=FILE, help="Write the local twist and strain, or a structure's maps.")
@options.json_option
def measure(
    files: tuple[str, ...],
    model: RelaxationModel,
    sites: bool,
    plot: str | None,
    maps: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Find a sample's twist and strain.

    FILE is an image: a text matrix, .npy, PNG, TIFF, Nanonis .sxm or Gwyddion .gwy. With --sites it
    lists AA positions. Two files are the x and y components of a displacement map. Any other file
    holds a periodic bilayer's atoms, in a format that ASE reads. Lengths carry their unit: nm, A,
    pm or um.
    """
    from ..measuring.measurement import write_local_maps
    from ..plots.measurement import plot_measurement
    from .measure_report import report

    if len(files) > 2 - sites:
        raise InputError("Give one file, or the two components of a displacement map.")
    kind = "--sites" if sites else "an image" if len(files) == 1 else "a displacement map"
    if kind == "an image" and _is_structure(files[0], flags):
        kind = "a structure"
    if strange := lengths.typed(*(name for name in flags if name not in _FLAGS[kind])):
        raise InputError(f"{strange[0]} does not go with {kind}; leave it out.")
    for file in files:
        options.check_outputs(maps, flags["save"], plot=plot, source=file)
    if kind == "a structure":
        from .structure_report import measure_structure

        measure_structure(files[0], flags["format_name"], model, flags["save"], plot, maps, as_json)
        return
    reading = {name: flags[name] for name in lengths.CHOICES}
    ratio = options.poisson_ratio(model, None, flags["poisson"])
    reading |= {"model": model, "poisson_ratio": ratio}
    options.note_default_poisson(model, flags["angle"] is None, None, flags["poisson"])
    measured = {"--sites": _sites, "an image": _image}.get(kind, _displacement)
    found = measured(files, flags, reading)
    window = [] if flags["window"] is None else [flags["window"]]
    local = found.local_maps(*window)
    if maps is not None:
        write_local_maps(local, maps)
    if plot is not None:
        with printing.showing_progress(IterativeFourier(1e-4)) as solver:
            result = solver.solve(model, found.geometry)
        save_figure(plot_measurement(found, file_figure(), result=result, maps=local), plot)
    report(found, local, ratio, flags, as_json)


def _is_structure(file: str, flags: dict[str, Any]) -> bool:
    """Any file that has neither an image's ending nor a scale."""
    is_image = Path(file).suffix.lower() in _IMAGES or any(flags[name] for name in _SCALE)
    return bool(flags["format_name"]) or not is_image


def _pixel(image: Image, flags: dict[str, Any]) -> Floats | None:
    """The pixels' size as the flags give it."""
    width, height, size = (flags[name] for name in _SCALE)
    if size is not None and (width or height):
        raise InputError("--pixel-size and --width or --height both set the scale; give one.")
    return image.pixel_for(width, height) if size is None else np.full(2, size)


def _image(files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]) -> Measurement:
    from ..measuring.image import measured_image
    from ..measuring.image_file import read_image
    from ..measuring.reading import Reading

    image = read_image(files[0], flags["channel"])
    return measured_image(image, _pixel(image, flags), Reading(**reading), flags["period"])


def _sites(files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]) -> Measurement:
    from ..measuring.sites import measure_sites, read_sites

    return measure_sites(read_sites(files[0], flags["unit"]), **reading)


def _displacement(
    files: tuple[str, ...], flags: dict[str, Any], reading: dict[str, Any]
) -> Measurement:
    from ..measuring.displacement import measure_displacement
    from ..measuring.image import scale_of
    from ..measuring.image_file import read_image

    unit, constant = flags["unit"], flags["lattice_constant"]
    if unit is None:
        raise InputError("A map's unit is never guessed; give --unit angstrom, nm, or a.")
    if unit == "a" and constant is not None:
        raise InputError("A map in units of a needs no --lattice-constant; leave that out.")
    constant = constant or reading["model"].lattice_constant
    own = 1.0 if unit == "a" else constant / units.length(unit, "--unit")
    first, second = map(read_image, files)
    found = measure_displacement(
        first.values,
        second.values,
        scale_of(first, _pixel(first, flags)),
        **{name: flags[name] for name in ("folded", "zigzag", "y_down")},
        lattice_constant=own,
        zero=None if flags["zero"].casefold() == "unknown" else flags["zero"],
        angle_deg=flags["angle"],
        **reading,
    )
    return attrs.evolve(found, notes=(*dict.fromkeys(first.notes + second.notes), *found.notes))
