"""``moire-relax compare``."""

from __future__ import annotations

from typing import Any

import click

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
from .verdict import checked_stability


@click.command()
@options.model_option
@options.geometry_options()
@click.option("--solver", "names", multiple=True, metavar="NAME", help="Only this one; repeatable.")
@click.option(
    "--order", "--series-order", "orders", multiple=True, type=int, help="Of a series; repeatable."
)
@options.limit_options
@options.stability_option
@options.json_option
def compare(
    model: RelaxationModel,
    twist: float,
    names: tuple[str, ...],
    orders: tuple[int, ...],
    stability: bool | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run every solver on one problem: ζ, energy, true error and time."""
    limits = {key: value for key in options.LIMITS if (value := flags.pop(key)) is not None}
    geometry = model.geometry(twist, options.heterostrain(model, **flags))
    with printing.reporting() as report:
        limits["progress"] = report
        chosen = [x for name in names or SOLVERS for x in _variants(name, orders, limits)]
        solvers = [solver for _, solver in chosen]
        reference = reference_result(model, geometry, [IterativeFourier(**limits)])
        rows = compare_with(reference, solvers)
    checked, verdict = checked_stability(reference, stability)
    if as_json:
        records = [row.record() for row in rows]
        findings = {"solvers": records, "stability": checked}
        printing.print_json(problem_record(model, geometry) | findings)
        return
    table = [["solver", "ζ1", "ζ2", "ζ3", "energy (eV/Å²)", "error", "estimate", "time (ms)", ""]]
    notes = []
    for (label, _), row in zip(chosen, rows, strict=True):
        if row.zeta is None or row.time is None:
            table.append([label, *["-"] * 7, ""])
            notes.append(f"- {row.reason}")
            continue
        numbers = [*(f"{zeta:z.6f}" for zeta in row.zeta), f"{row.energy:.6e}", f"{row.error:.1e}"]
        numbers += [f"{row.error_estimate:.1e}", f"{1e3 * row.time:.3f}"]
        table.append([label, *numbers, "!" if row.warning else ""])
        notes += [f"! {row.warning}"] if row.warning else []
    layout = Layout.of_bilayer(Bilayer.from_model(model), geometry)
    printing.print_table([*printing.problem_rows(layout), *verdict])
    printing.echo()
    printing.print_table(table, numeric=True)
    legend = "\nerror: relative RMS distance of δU from the exact minimum"
    printing.echo("\n".join([legend, *dict.fromkeys(notes)]))


def _variants(
    name: str, orders: tuple[int, ...], limits: dict[str, Any]
) -> list[tuple[str, Solver]]:
    """A solver with its label, once for each order if it is a series."""
    solver = options.solver_named(name, {})
    if hasattr(solver, "order"):
        return [
            (f"{name}, order {order}", options.solver_named(name, {"order": order}))
            for order in orders or [solver.order]
        ]
    return [(name, with_settings(solver, **limits))]
