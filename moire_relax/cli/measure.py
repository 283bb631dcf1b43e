"""``moire-relax measure``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import click

from ..errors import InputError, collecting_warnings, warn_accuracy
from ..models.base import RelaxationModel
from ..models.records import Record
from ..plots.canvas import file_figure, save_figure
from ..solvers.iterative import IterativeFourier
from . import measure_input, options, printing
from .flags import converted_by, group, parsed_into
from .measure_input import DISPLACEMENT_MAP, IMAGE, SITES, InputFlags, Reader
from .options import FILE
from .rules import Needs, allow_with, typed
from .values import Lengths

if TYPE_CHECKING:
    from ..measuring.measurement import LocalMaps, Measurement
    from ..result.result import RelaxationResult

_STRUCTURE = "a structure"
#: The flags that go with every kind of input.
_COMMON_FLAGS = ("files", "model", "sites", "plot", "maps", "save", "as_json")
#: The flags that each kind of input also takes, beyond those that read it.
_FLAGS_OF_KIND = {
    IMAGE: ("save_sites", "each", "output", "window"),
    SITES: ("save_sites", "each", "output"),
    DISPLACEMENT_MAP: ("blur",),
    _STRUCTURE: ("format_name", "types"),
}
_OUTPUT_NEEDS_EACH = Needs(
    ("output",), ("each",), "{flag} writes the table of {needed}; add that, or leave it out."
)
#: The fewest sites that span a lattice, and so can be measured again with --sites.
_MIN_SITES = 3
#: The tolerance of the solve that is only drawn, which is far finer than a picture shows.
_PLOT_TOLERANCE = 1e-4


def _elements(text: str | None) -> list[str] | None:
    """Return the elements that --types lists, with commas or spaces between."""
    return None if text is None else text.replace(",", " ").split()


@attrs.frozen(kw_only=True)
class FileOutputs:
    """The files that are written for one input. With --each, their names hold ``{name}``."""

    #: The picture of what was found.
    plot: str | None
    #: The table of the local twist and strain, or of a structure's fields.
    maps: str | None
    #: The table of the AA sites.
    save_sites: str | None
    #: The relaxed result at the measured twist and strain, or a structure's field.
    save: str | None


@attrs.frozen(kw_only=True)
class MeasureFlags:
    """The flags of ``measure``."""

    files: tuple[str, ...]
    model: RelaxationModel
    input: InputFlags = attrs.field(metadata=group(InputFlags))
    #: The window of an image's local maps, in moiré periods.
    window: float | None
    #: The blur of a displacement map, in Å.
    blur: float | None
    #: ASE's name for a structure's format.
    format_name: str | None
    #: The element of each of a structure's numbered types, from 1.
    types: list[str] | None = attrs.field(metadata=converted_by(_elements))
    outputs: FileOutputs = attrs.field(metadata=group(FileOutputs))
    #: Whether each file is measured by itself, and the file for the table of them all.
    each: bool
    output: str | None
    as_json: bool


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
@options.model_option
@measure_input.input_options
@click.option(
    "--window",
    type=float,
    metavar="PERIODS",
    help="The width of the Gaussian window for an image's local maps, in moiré periods. "
    "[default: 0.7]",
)
@click.option(
    "--blur",
    type=Lengths(1, zero=True),
    help="The Gaussian blur of a displacement map, such as 5A. With it, the scale of the adhesion "
    "is found too.",
)
@click.option(
    "--format",
    "format_name",
    metavar="NAME",
    help="ASE's name for the format of a structure. [default: from the file's content or name]",
)
@click.option(
    "--types",
    metavar="Mo,S,S",
    help="The element of each numbered type in a structure, from type 1.",
)
@click.option("--save", type=FILE, help="Write the relaxed layers as .npz, for --result.")
@click.option("--plot", type=FILE, help="Draw what was found, or why an image was refused.")
@click.option(
    "--maps", type=FILE, help="Write the local twist and strain, or a structure's maps, as CSV."
)
@click.option(
    "--save-sites", type=FILE, help="Write the AA sites that were found as CSV, for --sites."
)
@click.option("--each", is_flag=True, help="Measure each FILE by itself, into one table.")
@click.option("--output", type=FILE, help="Write the table of --each as CSV.")
@options.json_option
@parsed_into(MeasureFlags)
def measure(flags: MeasureFlags) -> None:
    """Find a sample's twist and strain.

    FILE is an image, known by its content: PNG, JPEG, BMP, TIFF, .npy, a text matrix, x, y, z
    columns, Nanonis .sxm, Gwyddion .gwy or .gsf, Igor .ibw, Bruker .spm, WSxM, Createc .dat or
    Gatan .dm3. With --sites it lists AA positions. Two files are the x and y components of a
    displacement map. Lengths carry their unit: nm, A, pm or um.

    Any other file holds the atoms of periodic layers: LAMMPS data or a dump, POSCAR, extended XYZ
    or FHI-aims, known by its content, or another format that ASE reads. It may be compressed, and
    needs no --model.

    With --each, any number of images or lists of sites give one table, and {name} in --plot,
    --maps, --save and --save-sites stands for each file's name. Structures are measured one at a
    time.
    """
    kind = _checked_kind(flags)
    outputs = _outputs_of_files(flags) if flags.each else [flags.outputs]
    first, *others = outputs
    options.check_outputs(
        first.maps,
        first.save_sites,
        *(path for other in others for path in attrs.astuple(other)),
        first.save,
        flags.output,
        plot=first.plot,
        read_later=(*flags.files, flags.input.mask, flags.input.calibration),
    )
    if kind == _STRUCTURE:
        _measure_structure(flags)
    elif flags.each:
        _measure_each(Reader.checked(kind, flags.input, flags.model), outputs, flags)
    else:
        _measure_one(Reader.checked(kind, flags.input, flags.model), flags)


def _checked_kind(flags: MeasureFlags) -> str:
    """Return the kind of the input, or raise InputError for a flag that does not go with it."""
    max_files = 1 if flags.input.sites else 2
    if not flags.each and len(flags.files) > max_files:
        raise InputError(
            "Give one file, or the two components of a displacement map. For a table of many "
            "files, add --each."
        )
    _OUTPUT_NEEDS_EACH.check()
    kind = _kind(flags)
    allowed = (*_COMMON_FLAGS, *_FLAGS_OF_KIND[kind], *measure_input.FLAGS.get(kind, ()))
    advice = " To measure two images, add --each." if kind == DISPLACEMENT_MAP else ""
    allow_with(kind, allowed, advice)
    return kind


def _kind(flags: MeasureFlags) -> str:
    """Return the kind of the input, from the flags, the number of files or the file's content."""
    from ..atoms.content import format_of
    from ..atoms.reading import is_read_by_ase
    from ..measuring.image_file import is_image
    from ..measuring.point_file import looks_like_sites

    if flags.input.sites:
        return SITES
    if flags.each:
        return IMAGE
    if len(flags.files) == 2:
        return DISPLACEMENT_MAP
    file = flags.files[0]
    if flags.format_name or format_of(file):
        return _STRUCTURE
    if flags.input.has_scale or is_image(file):
        return _STRUCTURE if _holds_atoms(file) else IMAGE
    if looks_like_sites(file) and not is_read_by_ase(file):
        raise InputError(measure_input.advice_on_sites(file))
    return _STRUCTURE


def _holds_atoms(file: str) -> bool:
    """Return whether a file that could be an image is a structure instead.

    It is if ASE reads it. So is one with a simulation program's marks that cannot be read as an
    image either, so that its refusal names the format.
    """
    from ..atoms.content import ase_format, unread_dialect
    from ..atoms.reading import is_read_by_ase
    from ..measuring.image_file import read_image

    if is_read_by_ase(file) or unread_dialect(file):
        return True
    if ase_format(file, by_ending=False) is None:
        return False
    try:
        with collecting_warnings():
            read_image(file)
    except InputError:
        return True
    return False


def _outputs_of_files(flags: MeasureFlags) -> list[FileOutputs]:
    """Return each file's own outputs under --each."""
    from .measure_each import outputs_of

    patterns = attrs.asdict(flags.outputs)
    return [FileOutputs(**paths) for paths in outputs_of(flags.files, patterns)]


def _measure_structure(flags: MeasureFlags) -> None:
    """Measure a structure's atoms, with a model only if one was given on the command line."""
    from .structure_report import measure_structure

    measure_structure(
        flags.files[0],
        format_name=flags.format_name,
        model=flags.model if typed("model") else None,
        save=flags.outputs.save,
        plot=flags.outputs.plot,
        maps=flags.outputs.maps,
        as_json=flags.as_json,
        types=flags.types,
    )


def _measure_one(reader: Reader, flags: MeasureFlags) -> None:
    """Measure one image, list of sites or displacement map, and print the findings."""
    from .measure_report import print_summary, record_of

    measurement, local_maps = _measured(reader, flags.files, flags.outputs, flags.window)
    ratio = _assumed_ratio(reader)
    record = record_of(measurement, local_maps, ratio, flags.blur)
    if flags.as_json:
        printing.print_json(record)
    else:
        print_summary(measurement, record, ratio)


def _measure_each(reader: Reader, outputs: list[FileOutputs], flags: MeasureFlags) -> None:
    """Measure each file by itself, and print one table."""
    from .measure_each import report_each
    from .measure_report import record_of

    outputs_in_turn = iter(outputs)

    def row_of(file: str) -> Record:
        measurement, local_maps = _measured(reader, (file,), next(outputs_in_turn), flags.window)
        return record_of(measurement, local_maps, _assumed_ratio(reader), flags.blur)

    report_each(flags.files, row_of, flags.output, flags.as_json)


def _assumed_ratio(reader: Reader) -> float | None:
    """Return the Poisson ratio that was assumed, or None if --angle lets ε2 be measured."""
    return reader.poisson_ratio if reader.flags.angle is None else None


def _measured(
    reader: Reader, files: tuple[str, ...], outputs: FileOutputs, window: float | None
) -> tuple[Measurement, LocalMaps]:
    """Return one measurement and its local maps, after writing the files that were asked for."""
    from ..measuring.measurement import write_local_maps
    from ..plots.measurement import plot_measurement

    # Only some kinds of measurement take a window or have sites, as ``_FLAGS_OF_KIND`` ensures.
    measurement: Any
    measurement, doubts = _read_with_warnings(reader, files, outputs.plot)
    local_maps = measurement.local_maps() if window is None else measurement.local_maps(window)
    if outputs.maps is not None:
        write_local_maps(local_maps, outputs.maps)
    if outputs.save_sites is not None:
        _save_sites(measurement, outputs.save_sites)
    result = None
    if outputs.save is not None:
        result = _relaxed(measurement, IterativeFourier())
        kept = tuple(f"The measurement behind this result: {doubt}" for doubt in doubts)
        attrs.evolve(result, structure_warnings=kept).save(outputs.save)
    if outputs.plot is not None:
        if result is None:
            result = _relaxed(measurement, IterativeFourier(_PLOT_TOLERANCE))
        figure = plot_measurement(measurement, file_figure(), result=result, maps=local_maps)
        save_figure(figure, outputs.plot)
    if outputs.plot is not None or outputs.save_sites is not None:
        measurement = _with_sites_named(measurement)
    return measurement, local_maps


def _with_sites_named(measurement: Measurement) -> Measurement:
    """Return a measurement whose notes say what an image's sites are drawn and saved as."""
    from ..measuring.image import ImageMeasurement
    from ..measuring.mean_cell import MeanCell, notes_on_sites
    from ..models.bilayer import Bilayer
    from ..samples.measured import domain_at_sites

    if not isinstance(measurement, ImageMeasurement):
        return measurement
    domain = domain_at_sites(MeanCell(measurement), Bilayer.from_model(measurement.model))
    return attrs.evolve(measurement, notes=notes_on_sites(measurement, domain or "AA"))


def _read_with_warnings(
    reader: Reader, files: tuple[str, ...], plot: str | None
) -> tuple[Measurement, list[str]]:
    """Return one measurement, and the warnings that were given of it or of the command's flags."""
    of_flags = list(click.get_current_context().obj)
    try:
        with collecting_warnings() as of_data:
            measurement = measure_input.read(reader, files, plot)
    finally:  # A warning may explain a refusal.
        for message in of_data:
            warn_accuracy(message)
    return measurement, list(dict.fromkeys(of_flags + of_data))


def _relaxed(measurement: Measurement, solver: IterativeFourier) -> RelaxationResult:
    """Relax the measured twist and strain, with the progress shown."""
    with printing.showing_progress(solver) as reporting:
        return reporting.solve(measurement.model, measurement.geometry)


def _save_sites(measurement: Any, path: str) -> None:
    """Write the AA sites of an image or a list, and warn if they are too few to measure."""
    from ..measuring.image import ImageMeasurement
    from ..measuring.mean_cell import MeanCell
    from ..measuring.tables import write_sites

    is_image = isinstance(measurement, ImageMeasurement)
    sites = MeanCell(measurement).nodes() if is_image else measurement.sites
    write_sites(sites, path, calibrated=measurement.calibration is not None)
    if len(sites) < _MIN_SITES:
        warn_accuracy(
            f"{path} has only {len(sites)} AA site(s), as none is taken near the border. Add the "
            "others by hand."
        )
