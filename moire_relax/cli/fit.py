"""``moire-relax fit``."""

from __future__ import annotations

import math
import shlex
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..fitting.coordinates import KINDS
from ..fitting.fit import fit_model
from ..fitting.fitted import FittedModel
from ..fitting.scan_file import Column
from ..geometry import lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Layer
from ..models.model_file import load_model, save_model
from ..plots.canvas import file_figure, save_figure
from ..plots.fit import plot_fit
from . import options, printing
from .values import Values


def _shells(ctx: click.Context, param: click.Parameter, text: str) -> int | list[int]:
    try:
        return [int(part) for part in text.split(",") if part] if "," in text else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r}: give a count like 3, or a list like 1,3.") from None


def _where(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[Column, str]:
    where: dict[Column, str] = {}
    for text in texts:
        title, equals, value = text.partition("=")
        if not (equals and title.strip()):
            raise click.BadParameter(f"{text!r}: give COLUMN=VALUE, like method=PBE.")
        if where.setdefault(_column(title), value) != value:
            raise click.BadParameter(f"{title} is given two values; fit one scan at a time.")
    return where


def _shifts(ctx: click.Context, param: click.Parameter, axes: tuple[Any, ...]) -> Any:
    if len(axes) > 2:
        raise click.BadParameter("give it once, or twice for a grid's two axes.")
    return axes[0] if len(axes) == 1 else axes or None


def _column(text: str) -> Column:
    return int(text) if text.strip().isdecimal() else text.strip()


def _columns(text: str) -> list[Column] | None:
    if text.casefold() == "none":
        return None
    return [_column(part) for part in text.split(",")]


@click.command()
@click.argument("scan", type=options.FILE)
@click.option("--model", metavar="NAME|FILE", help="Take the moduli and the lattice from this.")
@click.option("--bulk-modulus", type=float, help="K of one layer in eV/Å², in place of --model.")
@click.option("--shear-modulus", type=float, help="G of one layer in eV/Å², in place of --model.")
@click.option("--lattice-constant", type=float, metavar="Å", help="The scan's own.")
@click.option("--energy-unit", metavar="UNIT", help="Like eV/cell, meV/atom, eV/A^2 or mJ/m^2.")
@click.option("--atoms-per-cell", type=int, help="In both layers, for a unit per atom.")
@click.option("--length-unit", metavar="UNIT", help="angstrom, nm, pm or bohr.")
@click.option("--coordinates", default="cartesian", metavar="KIND", help=f"{', '.join(KINDS)}.")
@click.option("--origin", default="AA", metavar="AA|AB|BA", help="The stacking at zero shift (AA).")
@click.option("--axis", "axis_deg", default=0.0, metavar="DEGREES", help="30 if x is armchair.")
@click.option(
    "--shells", default="3", callback=_shells, metavar="N|LIST", help="Cosine shells (3)."
)
@click.option(
    "--sine-shells", default="0", callback=_shells, metavar="N|LIST", help="Sine ones (0)."
)
@click.option("--shift-columns", metavar="A[,B]", help="By title, or by number from 1.")
@click.option("--energy-column", metavar="COLUMN", help="Likewise.")
@click.option("--spacing-column", metavar="COLUMN", help="Likewise, or none.")
@click.option("--error-column", metavar="COLUMN", help="Likewise, or none.")
@click.option("--ignore-columns", metavar="A[,B]", help="Those in which true repeats differ.")
@click.option(
    "--where",
    multiple=True,
    callback=_where,
    metavar="COLUMN=VALUE",
    help="Fit only these rows; may be repeated.",
)
@click.option(
    "--shifts",
    type=Values("number"),
    multiple=True,
    callback=_shifts,
    metavar="START:STOP:COUNT",
    help="For energies alone; or a list. Twice for a matrix: down, then across.",
)
@click.option("--name", help="The model's name; otherwise the scan's.")
@click.option("--save", type=options.FILE, help="Write the model as TOML, for --model.")
@click.option("--plot", type=options.FILE, help="Draw the fit against the data.")
@options.json_option
def fit(
    scan: str,
    model: str | None,
    bulk_modulus: float | None,
    shear_modulus: float | None,
    name: str | None,
    save: str | None,
    plot: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Fit adhesion shells to SCAN, a table of energy against shift.

    Units are never guessed. A scan holds no elastic moduli: take them from --model, or give them.
    """
    options.check_outputs(save, plot=plot, source=scan)
    roles = {role: flags.pop(f"{role}_columns") for role in ("shift", "ignore")}
    roles |= {role: flags.pop(f"{role}_column") for role in ("energy", "spacing", "error")}
    fitted = fit_model(
        scan,
        layers=_layers(model, bulk_modulus, shear_modulus, flags["lattice_constant"]),
        columns={role: _columns(text) for role, text in roles.items() if text is not None},
        name=" ".join([Path(scan).stem, *flags["where"].values()]) if name is None else name,
        **flags,
    )
    if save is not None:
        save_model(fitted, save)
    if plot is not None:
        figure = file_figure()
        plot_fit(fitted, figure.subplots())
        save_figure(figure, plot)
    if as_json:
        printing.print_json(fitted.record())
    else:
        _print_report(fitted, save)


def _layers(
    model: str | None, bulk: float | None, shear: float | None, constant: float | None
) -> RelaxationModel | Layer:
    if model is not None and bulk is None and shear is None:
        return load_model(model)
    if model is None and bulk is not None and shear is not None and constant is not None:
        return Layer(bulk, shear, constant)
    raise InputError(
        "A scan holds no elastic moduli. Give either --model (carr-kaxiras for graphene), or all "
        "of --bulk-modulus, --shear-modulus and --lattice-constant."
    )


def _print_report(model: FittedModel, path: str | None) -> None:
    report, per_cell = model.fit, 1e3 * lattice.cell_area(model.lattice_constant)
    rows = [["", "eV/Å²", "±", "meV per cell", "±"]]
    for name, value in report.coefficients.items():
        error = report.uncertainties[name]
        errors = [f"{error:.1e}", f"{per_cell * error:.4f}"] if math.isfinite(error) else ["?"] * 2
        rows.append([name, f"{value:.5e}", errors[0], f"{per_cell * value:.4f}", errors[1]])
    rows.append(
        ["RMS residual", f"{report.residual:.1e}", "", f"{per_cell * report.residual:.4f}", ""]
    )
    printing.print_table(rows, numeric=True)
    points = str(len(report.shifts))
    if not report.spare_points:
        points += "; with as many unknowns as stackings, the residual tests nothing"
    facts = [("columns", report.columns), ("points", points)]
    facts.append(("lattice constant", f"{model.lattice_constant:g} Å"))
    if model.height_aa is not None:
        heights = f"AA {model.height_aa:.3f} Å, AB {model.height_ab:.3f} Å"
        if model.height_ba != model.height_ab:
            heights += f", BA {model.height_ba:.3f} Å"
        facts.append(("heights", heights))
    if report.warnings:
        facts.append(("verdict", "POOR: see the warning"))
    if path is None:
        facts.append(("next", "add --save MODEL.toml to keep the model"))
    else:
        facts.append(("next", f"moire-relax solve --model {shlex.quote(path)} --twist 1"))
    printing.echo()
    printing.print_table(facts)
