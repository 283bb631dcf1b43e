"""``moire-relax fit``."""

from __future__ import annotations

import math
import os
import shlex
from pathlib import Path
from typing import Any

import attrs
import click
from click.core import ParameterSource

from ..errors import InputError
from ..fitting.coordinates import KINDS, Coordinates
from ..fitting.fit import fit_model
from ..fitting.fitted import FittedModel
from ..fitting.scan_file import Column
from ..geometry import lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Layer
from ..models.model_file import save_model
from ..models.records import model_name
from ..models.replacing import OF_LAYERS, name_with
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from ..plots.fit import plot_fit
from . import options, printing
from .flags import group, parsed_into
from .model_flags import model_options, typed_changes
from .values import Values

#: The settings of a scan that hold for frames too. The others say how to read a table.
_FOR_FRAMES = ("shells", "sine_shells")


def _shells(ctx: click.Context, param: click.Parameter, text: str) -> int | list[int]:
    """Return a count of shells, or a list of shells if the text has a comma."""
    try:
        if "," in text:
            return [int(part) for part in text.split(",") if part]
        return int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r}: give a count like 3, or a list like 1,3.") from None


def _where(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[Column, str]:
    """Return the value that --where asks of each column."""
    where: dict[Column, str] = {}
    for text in texts:
        title, equals, value = text.partition("=")
        if not (equals and title.strip()):
            raise click.BadParameter(f"{text!r}: give COLUMN=VALUE, like method=PBE.")
        if where.setdefault(_column(title), value) != value:
            raise click.BadParameter(f"{title} is given two values; fit one scan at a time.")
    return where


def _shifts(ctx: click.Context, param: click.Parameter, axes: tuple[Any, ...]) -> Any:
    """Return the shifts of --shifts: None, one array, or the two axes of a grid."""
    if len(axes) > 2:
        raise click.BadParameter("give it once, or twice for a grid's two axes.")
    if not axes:
        return None
    return axes[0] if len(axes) == 1 else axes


def _column(text: str) -> Column:
    """Return a column's number if the text is one, and otherwise its title."""
    return int(text) if text.strip().isdecimal() else text.strip()


def _columns(text: str) -> list[Column] | None:
    """Return the columns in a list with commas, or None for the word "none"."""
    if text.casefold() == "none":
        return None
    return [_column(part) for part in text.split(",")]


@attrs.frozen(kw_only=True)
class ScanFlags:
    """How a scan of energy against shift is read and fitted, as keywords of ``fit_model``."""

    #: The scan's own lattice constant, in Å.
    lattice_constant: float | None
    #: The unit of the energies, and the atoms in both layers' cell if it is a unit per atom.
    energy_unit: str | None
    atoms_per_cell: int | None
    #: The unit of the shifts and the spacings.
    length_unit: str | None
    #: The kind of coordinates that the shifts are in.
    coordinates: str
    #: The stacking at zero shift.
    origin: str
    #: The angle of the scan's x axis in degrees, which is 30 if it is armchair.
    axis_deg: float
    #: Whether each shift is taken the other way, as when the bottom layer was slid.
    reverse: bool
    #: The cosine and the sine shells, each as a count or as a list of shells.
    shells: int | list[int]
    sine_shells: int | list[int]
    #: The value that each of these columns must have in a row that is fitted.
    where: dict[Column, str]
    #: The shifts of a file of energies alone: one array, or one for each axis of a matrix.
    shifts: Floats | tuple[Floats, ...] | None


@attrs.frozen(kw_only=True)
class ColumnFlags:
    """The columns that have each role, as titles or numbers with commas between, or "none"."""

    shift_columns: str | None
    ignore_columns: str | None
    energy_column: str | None
    spacing_column: str | None
    error_column: str | None

    def by_role(self) -> dict[str, list[Column] | None]:
        """Return the columns of each role that was given, as ``fit_model`` takes them."""
        texts = {
            "shift": self.shift_columns,
            "ignore": self.ignore_columns,
            "energy": self.energy_column,
            "spacing": self.spacing_column,
            "error": self.error_column,
        }
        return {role: _columns(text) for role, text in texts.items() if text is not None}


@attrs.frozen(kw_only=True)
class FitFlags:
    """The flags of ``fit``."""

    #: The table of energy against shift, or the files or the folder of frames.
    scan: tuple[str, ...]
    #: The model that gives the moduli and the lattice.
    model: RelaxationModel | None
    #: The moduli of one layer in eV/Å², instead of a model.
    bulk_modulus: float | None
    shear_modulus: float | None
    reading: ScanFlags = attrs.field(metadata=group(ScanFlags))
    columns: ColumnFlags = attrs.field(metadata=group(ColumnFlags))
    #: The fitted model's name.
    name: str | None
    #: The files for the model and for the picture.
    save: str | None
    plot: str | None
    as_json: bool


@click.command()
@click.argument("scan", type=options.FILE, nargs=-1, required=True)
@model_options(None, "The model from which the moduli and the lattice are taken.")
@click.option(
    "--bulk-modulus",
    type=float,
    help="The bulk modulus K of one layer in eV/Å², in place of --model.",
)
@click.option(
    "--shear-modulus",
    type=float,
    help="The shear modulus G of one layer in eV/Å², in place of --model.",
)
@click.option(
    "--lattice-constant",
    type=float,
    metavar="Å",
    help="The lattice constant at which the scan was made, in Å. [default: that of --model]",
)
@click.option(
    "--energy-unit",
    metavar="UNIT",
    help="The unit of the table's energies, such as eV/cell, meV/atom, eV/A^2 or mJ/m^2.",
)
@click.option(
    "--atoms-per-cell",
    type=int,
    help="The number of atoms in a unit cell of both layers together, for an energy per atom.",
)
@click.option(
    "--length-unit",
    metavar="UNIT",
    help="The unit of the table's shifts and spacings: angstrom, nm, pm or bohr.",
)
@click.option(
    "--coordinates",
    default="cartesian",
    metavar="KIND",
    help=f"How the table gives its shifts: {', '.join(KINDS)}. [default: cartesian]",
)
@click.option(
    "--origin", default="AA", metavar="AA|AB|BA", help="The stacking at zero shift. [default: AA]"
)
@click.option(
    "--axis",
    "axis_deg",
    default=0.0,
    metavar="DEGREES",
    help="The angle in degrees from the zigzag direction to the scan's x axis, which is 30 if that "
    "is armchair. [default: 0]",
)
@click.option(
    "--reverse",
    is_flag=True,
    help="Take each shift the other way, as when the bottom layer was slid.",
)
@click.option(
    "--shells",
    default="3",
    callback=_shells,
    metavar="N|LIST",
    help="The cosine shells to fit: their number, or a list such as 1,3. [default: 3]",
)
@click.option(
    "--sine-shells",
    default="0",
    callback=_shells,
    metavar="N|LIST",
    help="The sine shells to fit: their number, or a list such as 1,3. [default: none for a table, "
    "and as needed for frames]",
)
@click.option(
    "--shift-columns",
    metavar="A[,B]",
    help="The one or two columns of the shifts, by title or by number from 1.",
)
@click.option(
    "--energy-column",
    metavar="COLUMN",
    help="The column of the energies, by title or by number from 1.",
)
@click.option(
    "--spacing-column",
    metavar="COLUMN",
    help="The column of the spacings, by title or by number from 1, or none.",
)
@click.option(
    "--error-column",
    metavar="COLUMN",
    help="The column of the energies' errors, by title or by number from 1, or none.",
)
@click.option(
    "--ignore-columns",
    metavar="A[,B]",
    help="Columns that only tell repeats of one scan apart, such as a run's number.",
)
@click.option(
    "--where",
    multiple=True,
    callback=_where,
    metavar="COLUMN=VALUE",
    help="Fit only the rows that have this value in this column. Can be repeated.",
)
@click.option(
    "--shifts",
    type=Values("number"),
    multiple=True,
    callback=_shifts,
    metavar="START:STOP:COUNT",
    help="The shifts of a table that holds only energies, as a range or a list. For a matrix, give "
    "it twice: first down the rows, then across.",
)
@click.option("--name", help="The name of the fitted model. [default: the scan's name]")
@click.option("--save", type=options.FILE, help="Write the model as TOML, for --model.")
@click.option("--plot", type=options.FILE, help="Draw the fit against the data.")
@options.json_option
@parsed_into(FitFlags)
def fit(flags: FitFlags) -> None:
    """Fit adhesion shells to SCAN: frames of shifted bilayers, or a table of energy against shift.

    Frames are a trajectory, a folder or several files that ASE reads, with their energies. Their
    atoms give each shift and spacing, and show which stacking is which.

    A table, as text or .npy, needs its units, which are never guessed. Its shifts are taken as the
    top layer's, and --reverse turns them round.

    A scan holds no elastic moduli: take them from --model, or give them.
    """
    from ..atoms.frame_files import holds_frames

    options.check_outputs(flags.save, plot=flags.plot, read_later=flags.scan)
    changes = typed_changes()
    _refuse_lost_changes(changes, flags)
    name = flags.name
    if name is None:
        stem = Path(os.path.commonpath([os.path.abspath(path) for path in flags.scan])).stem
        name = name_with(" ".join([stem, *flags.reading.where.values()]), changes)
    # A table needs the unit of its energies, and frames take none.
    has_no_unit = flags.reading.energy_unit is None
    are_frames = len(flags.scan) > 1 or holds_frames(flags.scan[0], by_name=has_no_unit)
    if are_frames:
        fitted = _fit_frames(flags, name)
    else:
        fitted = fit_model(
            flags.scan[0],
            layers=_layers(flags, flags.reading.lattice_constant),
            columns=flags.columns.by_role(),
            name=name,
            **attrs.asdict(flags.reading, recurse=False),
        )
    if flags.save is not None:
        save_model(fitted, flags.save)
    if flags.plot is not None:
        figure = file_figure()
        plot_fit(fitted, figure.subplots())
        save_figure(figure, flags.plot)
    if flags.as_json:
        printing.print_json(fitted.record())
    else:
        _print_coefficients(fitted)
        printing.echo()
        _print_facts(fitted, flags, are_frames, flags.model if changes else None)


def _fit_frames(flags: FitFlags, name: str) -> FittedModel:
    """Return the model of the frames, or raise InputError for a flag that only a table takes."""
    from ..atoms.frame_files import read_frames
    from ..atoms.frames import fit_frames

    scan = read_frames(flags.scan)
    context = click.get_current_context()
    settings = [*attrs.fields_dict(ScanFlags), *attrs.fields_dict(ColumnFlags)]
    typed = [
        key for key in settings if context.get_parameter_source(key) != ParameterSource.DEFAULT
    ]
    for_tables = [
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name in typed and parameter.name not in _FOR_FRAMES
    ]
    if for_tables:
        raise InputError(
            "Frames are in eV and Å, and their atoms give the lattice and the shifts; leave out "
            f"{' and '.join(for_tables)}."
        )
    if any(key.endswith("lattice_constant") for key in typed_changes()):
        raise InputError("The frames give the lattice constant; leave it out of --set.")
    layers = _layers(flags, scan.frames[0].bilayer.lattice_constant)
    sine_shells = flags.reading.sine_shells if "sine_shells" in typed else None
    return fit_frames(scan, layers, flags.reading.shells, sine_shells, name)


def _refuse_lost_changes(changes: dict[str, Any], flags: FitFlags) -> None:
    """Raise InputError for a change of --set that the fitted model would not keep."""
    for name in changes:
        if name not in OF_LAYERS:
            raise InputError(
                f"--set {name} does not go with fit, which takes only the layers from --model. "
                "Leave it out here, and give it to the command that uses the fitted model."
            )
        if name.endswith("lattice_constant") and flags.reading.lattice_constant is not None:
            raise InputError(
                f"--set {name} and --lattice-constant both set the lattice; give one of them."
            )


def _layers(flags: FitFlags, constant: float | None) -> RelaxationModel | Layer:
    """Return what gives the elastic moduli: the model that is named, or else the given moduli."""
    bulk = flags.bulk_modulus
    shear = flags.shear_modulus
    if flags.model is not None and bulk is None and shear is None:
        return flags.model
    if flags.model is None and bulk is not None and shear is not None and constant is not None:
        return Layer(bulk, shear, constant)
    raise InputError(
        "A scan holds no elastic moduli. Give either --model (carr-kaxiras for graphene), or all "
        "of --bulk-modulus, --shear-modulus and, for a table, --lattice-constant."
    )


def _print_coefficients(model: FittedModel) -> None:
    """Print each coefficient with its uncertainty, and the residual, in two units."""
    report = model.fit
    to_mev_per_cell = 1e3 * lattice.cell_area(model.lattice_constant)
    rows = [["", "eV/Å²", "±", "meV per cell", "±"]]
    for name, value in report.coefficients.items():
        error = report.uncertainties[name]
        is_known = math.isfinite(error)
        error_per_area = f"{error:.1e}" if is_known else "?"
        error_per_cell = f"{to_mev_per_cell * error:.4f}" if is_known else "?"
        value_per_cell = f"{to_mev_per_cell * value:.4f}"
        rows.append([name, f"{value:.5e}", error_per_area, value_per_cell, error_per_cell])
    residual_per_cell = f"{to_mev_per_cell * report.residual:.4f}"
    rows.append(["RMS residual", f"{report.residual:.1e}", "", residual_per_cell, ""])
    printing.print_table(rows, numeric=True)


def _stacking_facts(model: FittedModel, reading: ScanFlags) -> list[tuple[str, str]]:
    """Return a row for each stacking, with its atoms, its energy and its place in the scan."""
    to_mev_per_cell = 1e3 * lattice.cell_area(model.lattice_constant)
    are_lengths = Coordinates(reading.coordinates, reading.origin, reading.axis_deg).are_lengths
    unit = " Å" if are_lengths else ""
    facts = []
    for name, stacking in (model.fit.stackings or {}).items():
        words = [stacking["atoms"]] if stacking["atoms"] else []
        words.append(f"{to_mev_per_cell * stacking['energy']:.4f} meV per cell")
        if stacking["shift"] is not None:
            shift = ", ".join(f"{value:.4g}" for value in stacking["shift"])
            words.append(f"at the shift {shift}{unit}")
        facts.append((name, ", ".join(words)))
    return facts


def _print_facts(
    model: FittedModel, flags: FitFlags, are_frames: bool, changed: RelaxationModel | None
) -> None:
    """Print what was fitted and what to do next.

    Args:
        model: The fitted model.
        flags: The command's flags.
        are_frames: Whether the scan was frames, and not a table.
        changed: The model that gave the layers, if --set has changed it.
    """
    report = model.fit
    points = str(len(report.shifts))
    if not report.spare_points:
        points += "; with as many unknowns as stackings, the residual tests nothing"
    facts = [("frames" if are_frames else "columns", report.columns), ("points", points)]
    if changed is not None:
        facts.append(("layers", f"of {model_name(changed)}"))
    facts.append(("lattice constant", f"{model.lattice_constant:g} Å"))
    if model.height_aa is not None:
        heights = f"AA {model.height_aa:.3f} Å, AB {model.height_ab:.3f} Å"
        if model.height_ba != model.height_ab:
            heights += f", BA {model.height_ba:.3f} Å"
        facts.append(("heights", heights))
    facts += _stacking_facts(model, flags.reading)
    first, *others = report.direction.replace(". ", ".\n").replace(": ", ":\n").splitlines()
    facts.append(("direction", first))
    facts += [("", line) for line in others]
    if report.warnings:
        facts.append(("verdict", "POOR: see the warning"))
    if flags.save is None:
        facts.append(("next", "add --save MODEL.toml to keep the model"))
    else:
        facts.append(("next", f"moire-relax solve --model {shlex.quote(flags.save)} --twist 1"))
    printing.print_table(facts)
