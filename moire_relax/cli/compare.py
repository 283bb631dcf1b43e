"""``moire-relax compare``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import click

from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.layout import Layout
from ..models.records import problem_record
from ..result.solver_names import SOLVERS
from ..solvers.base import Solver
from ..solvers.compare import compare_with, reference_result
from ..solvers.iterative import IterativeFourier
from ..solvers.nesting import with_settings
from . import options, printing
from .flags import group, parsed_into
from .options import GeometryFlags, LimitFlags
from .verdict import checked_stability


@attrs.frozen(kw_only=True)
class CompareFlags:
    """The flags of ``compare``."""

    model: RelaxationModel
    geometry: GeometryFlags = attrs.field(metadata=group(GeometryFlags))
    #: The solvers to run. All of them run if none is named.
    names: tuple[str, ...]
    #: The orders at which each series runs. It runs at its default if none is given.
    orders: tuple[int, ...]
    limits: LimitFlags = attrs.field(metadata=group(LimitFlags))
    #: Whether the check of stability is forced or skipped. None leaves it to the problem.
    stability: bool | None
    as_json: bool


@click.command()
@options.model_option
@options.geometry_options()
@click.option(
    "--solver",
    "names",
    multiple=True,
    metavar="NAME",
    help="Run only this solver. Can be repeated. [default: all solvers]",
)
@click.option(
    "--order",
    "--series-order",
    "orders",
    multiple=True,
    type=int,
    help="The order of the series in taylor and neumann. Can be repeated. [default: 2]",
)
@options.limit_options
@options.stability_option
@options.json_option
@parsed_into(CompareFlags)
def compare(flags: CompareFlags) -> None:
    """Run every solver on one problem: ζ, energy, true error and time."""
    model = flags.model
    described = flags.geometry.with_triangle_read(model)
    if not described.has_twist:
        raise InputError(options.NO_TWIST)
    geometry = described.bilayer(model)

    with printing.reporting() as report:
        settings: dict[str, Any] = flags.limits.settings() | {"progress": report}
        labelled: list[tuple[str, Solver]] = []
        for name in flags.names or SOLVERS:
            labelled += _variants(name, flags.orders, settings)
        reference = reference_result(model, geometry, [IterativeFourier(**settings)])
        rows = compare_with(reference, [solver for _, solver in labelled])
    stability, verdict = checked_stability(reference, flags.stability)

    if flags.as_json:
        findings = {"solvers": [row.record() for row in rows], "stability": stability}
        printing.print_json(problem_record(model, geometry) | findings)
        return
    layout = Layout.of_bilayer(Bilayer.from_model(model), geometry)
    printing.print_table([*printing.problem_rows(layout), *verdict])
    printing.echo()
    _print_comparison([label for label, _ in labelled], rows)


def _print_comparison(labels: Sequence[str], rows: Sequence[Any]) -> None:
    """Print a line for each solver, and below them why any was refused or gave a warning."""
    table = [["solver", "ζ1", "ζ2", "ζ3", "energy (eV/Å²)", "error", "estimate", "time (ms)", ""]]
    notes = []
    for label, row in zip(labels, rows, strict=True):
        if row.zeta is None or row.time is None:
            table.append([label, *["-"] * 7, ""])
            notes.append(f"- {row.reason}")
            continue
        numbers = [f"{zeta:z.6f}" for zeta in row.zeta]
        numbers += [f"{row.energy:.6e}", f"{row.error:.1e}", f"{row.error_estimate:.1e}"]
        numbers.append(f"{1e3 * row.time:.3f}")
        table.append([label, *numbers, "!" if row.warning else ""])
        if row.warning:
            notes.append(f"! {row.warning}")
    printing.print_table(table, numeric=True)
    legend = "\nerror: relative RMS distance of δU from the exact minimum"
    printing.echo("\n".join([legend, *dict.fromkeys(notes)]))


def _variants(
    name: str, orders: tuple[int, ...], limits: dict[str, Any]
) -> list[tuple[str, Solver]]:
    """Return a solver with its label, once for each order if it is a series."""
    solver = options.solver_named(name, {})
    if hasattr(solver, "order"):
        return [
            (f"{name}, order {order}", options.solver_named(name, {"order": order}))
            for order in orders or [solver.order]
        ]
    return [(name, with_settings(solver, **limits))]
