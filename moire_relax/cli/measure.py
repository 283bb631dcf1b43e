"""``moire-relax measure``."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import click

from ..errors import InputError
from ..io.writing import as_path
from ..models.base import RelaxationModel
from ..plots.canvas import picture_format
from . import lengths, measure_input, options
from .measure_input import measured
from .options import FILE
from .values import Lengths

_OUTPUTS = ("plot", "maps", "save_sites")
_LATTICE = ("save_sites", "each", "output")
#: The flags that each kind of input takes, beyond those that read it.
_FLAGS = {
    "an image": (*_LATTICE, "window"),
    "a structure": ("format_name", "types", "save"),
    "--sites": _LATTICE,
    "a displacement map": ("blur",),
}


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
@options.model_option
@measure_input.input_options
@click.option("--window", type=float, metavar="PERIODS", help="Of an image's local maps (0.7).")
@click.option("--blur", type=Lengths(1, zero=True), help="The map's; gives the adhesion's scale.")
@click.option(
    "--format", "format_name", metavar="NAME", help="ASE's name for a structure's format."
)
@click.option("--types", metavar="Mo,S,S", help="The element of each numbered type, from 1.")
@click.option("--save", type=FILE, help="Write a structure's field as .npz, as 'solve' does.")
@click.option("--plot", type=FILE, help="Draw what was found, or why an image was refused.")
@click.option("--maps", type=FILE, help="Write the local twist and strain, or a structure's maps.")
@click.option("--save-sites", type=FILE, help="Write the AA sites found, as CSV for --sites.")
@click.option("--each", is_flag=True, help="Measure each FILE by itself, into one table.")
@click.option("--output", type=FILE, help="Write the table of --each as CSV.")
@options.json_option
def measure(
    files: tuple[str, ...], model: RelaxationModel, sites: bool, as_json: bool, **flags: Any
) -> None:
    """Find a sample's twist and strain.

    FILE is an image, known by its content: PNG, JPEG, BMP, TIFF, .npy, a text matrix, x, y, z
    columns, Nanonis .sxm, Gwyddion .gwy or .gsf, Igor .ibw, Bruker .spm, WSxM, Createc .dat or
    Gatan .dm3. With --sites it lists AA positions. Two files are the x and y components of a
    displacement map. Lengths carry their unit: nm, A, pm or um.

    Any other file holds the atoms of periodic layers: LAMMPS data or a dump, POSCAR, extended XYZ
    or FHI-aims, known by its content, or another format that ASE reads. It may be compressed, and
    needs no --model.

    With --each, any number of images or lists of sites give one table, and {name} in --plot, --maps
    and --save-sites stands for each file's name. Structures are measured one at a time.
    """
    from .measure_each import outputs_of, report_each
    from .measure_report import record_of, report

    kind, outputs = _kind(files, sites, flags), {name: flags[name] for name in _OUTPUTS}
    own = outputs_of(files, outputs) if flags["each"] else [outputs]
    _check_outputs(own, [flags["save"], flags["output"]], [*files, flags["mask"]])
    if kind == "a structure":
        from .structure_report import measure_structure

        save, plot, maps = flags["save"], flags["plot"], flags["maps"]
        given = model if lengths.typed("model") else None
        types = None if flags["types"] is None else flags["types"].replace(",", " ").split()
        name = flags["format_name"]
        measure_structure(files[0], name, given, save, plot, maps, as_json, types)
        return
    reading = measure_input.reading_in(flags | {"model": model})
    ratio = reading["poisson_ratio"]
    if not flags["each"]:
        report(*measured(kind, files, flags, reading), ratio, flags, as_json)
        return
    in_turn = iter(own)

    def row(file: str) -> dict[str, Any]:
        found = measured(kind, (file,), {**flags, **next(in_turn)}, reading)
        return record_of(*found, ratio, flags)

    report_each(files, row, flags["output"], as_json)


def _kind(files: tuple[str, ...], sites: bool, flags: dict[str, Any]) -> str:
    """What the files are, once the flags fit that."""
    from ..atoms.content import format_of
    from ..measuring.image_file import is_image
    from ..measuring.point_file import looks_like_sites

    each, has_scale = flags["each"], any(flags[name] for name in measure_input.SCALE)
    if not each and len(files) > 2 - sites:
        raise InputError(
            "Give one file, or the two components of a displacement map. For a table of many "
            "files, add --each."
        )
    if not each and flags["output"] is not None:
        raise InputError("--output writes the table of --each; add that, or leave it out.")
    if sites or each:
        kind = "--sites" if sites else "an image"
    elif len(files) == 2:
        kind = "a displacement map"
    else:
        listed = flags["format_name"] or format_of(files[0])
        pictured = not listed and (has_scale or is_image(files[0]))
        if not (listed or pictured) and looks_like_sites(files[0]):
            raise InputError(measure_input.advice_on_sites(files[0]))
        kind = "an image" if pictured else "a structure"
    allowed = (*_FLAGS[kind], *measure_input.FLAGS.get(kind, ()), "plot", "maps")
    if strange := lengths.typed(*(name for name in flags if name not in allowed)):
        apart = " To measure two images, add --each." * (len(files) == 2 and not sites and not each)
        raise InputError(f"{strange[0]} does not go with {kind}; leave it out.{apart}")
    return kind


def _check_outputs(
    own: Sequence[Mapping[str, str | None]], shared: list[str | None], inputs: list[str | None]
) -> None:
    """Before any work: each can be written, and none would replace another or an input."""
    paths = [path for outputs in own for path in outputs.values()] + shared
    read = {os.path.realpath(as_path(path)) for path in inputs if path}
    for path in paths:
        if path and os.path.realpath(as_path(path)) in read:
            raise InputError(f"{path} is named twice; give each output a file of its own.")
    if own[0]["plot"] is not None:
        picture_format(own[0]["plot"])
    options.check_outputs(*paths)
