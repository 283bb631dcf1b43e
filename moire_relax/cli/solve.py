"""``moire-relax solve``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from .. import lattice
from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.registry import stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result import stackings, summary
from ..result.result import RelaxationResult
from ..result.tables import write_amplitudes, write_maps
from ..solvers.base import Solver
from . import options, printing
from .options import FILE
from .verdict import checked_stability

_NO_SHEAR = 1e-7  # below this, the principal axes are the solver's noise


@click.command()
@options.model_option
@options.geometry_options()
@options.solver_options
@options.supercell_option
@click.option("--save", type=FILE, help="Write the result as .npz, for RelaxationResult.load.")
@click.option("--amplitudes", type=FILE, help="Write the Fourier amplitudes as CSV.")
@options.map_options
@options.stability_option
@options.json_option
def solve(
    model: RelaxationModel,
    solver: Solver,
    supercell: str | None,
    save: str | None,
    plot: str | None,
    amplitudes: str | None,
    maps: str | None,
    map_points: int,
    smooth: float,
    stability: bool | None,
    as_json: bool,
    **shape: Any,
) -> None:
    """Relax one bilayer, and print a summary."""
    geometry = options.geometry(model, **shape)
    options.check_outputs(save, plot, amplitudes, maps)
    options.check_map_options(plot, maps, map_points, smooth)
    if supercell is not None:
        from ..stacks.stack import Stack
        from ..stacks.supercell import valid_supercell
        from .stack_report import relax_and_report

        limits = _supercell_limits(solver, amplitudes, stability)
        stack = Stack.from_bilayer(model, geometry, valid_supercell(supercell, "--supercell"))
        problem = printing.problem_record(model, geometry)
        relax_and_report(stack, limits, save, plot, maps, map_points, smooth, as_json, problem)
        return
    with printing.showing_progress(solver) as reporting:
        result = reporting.solve(model, geometry)
    record = _record(result)
    if save is not None:
        result.save(save)
    if amplitudes is not None:
        write_amplitudes(result, amplitudes)
    if maps is not None:
        write_maps(result, maps, map_points, smooth=smooth)
    if plot is not None:
        save_figure(plot_result(result, file_figure(), smooth=smooth), plot)
    record["stability"], verdict = checked_stability(result, stability)
    if as_json:
        printing.print_json(record)
    else:
        _print_summary(result, record, verdict)


def _supercell_limits(
    solver: Solver, amplitudes: str | None, stability: bool | None
) -> dict[str, Any]:
    limits = options.supercell_limits(solver)
    if amplitudes is not None:
        raise InputError("--amplitudes lists the modes of one cell; with --supercell, use --maps.")
    if stability:
        raise InputError("--stability tests one cell against larger ones; leave out --supercell.")
    return limits


def _record(result: RelaxationResult) -> dict[str, Any]:
    bilayer, points = result.bilayer, summary.named_points(result)
    local = {"point": points} | summary.observables_at(result, points)
    local["adhesion"] = bilayer.adhesion(local["stacking"])
    local["principal_angle_deg"][local["max_shear"] < _NO_SHEAR] = np.nan
    shears = [local.pop(f"simple_shear_{axes}") for axes in ("xy", "yx")]
    local["simple_shears"] = np.column_stack(shears)
    names = summary.point_names(bilayer)
    totals = ("zeta", "energy", "elastic_energy", "adhesion_energy", "error_estimate")
    areas, vectors = result.stacking_areas(apart=True), result.geometry.lattice_vectors
    return {
        **printing.problem_record(result.model, result.geometry),
        "solver": repr(result.solver),
        **{key: getattr(result, key) for key in totals},
        "moire_lengths": lattice.triangle(vectors),
        "nearest_lengths": lattice.nearest_distances(vectors),
        "stacking_areas": stackings.with_ba_in_ab(areas),
        "stacking_areas_apart": areas,
        "stacking_names": stacking_names(bilayer),
        **{key: dict(zip(names, values, strict=True)) for key, values in local.items()},
    }


def _print_summary(result: RelaxationResult, record: dict[str, Any], verdict: list[Any]) -> None:
    coupling, areas = record["coupling"], record["stacking_areas_apart"]
    printing.print_table(
        [
            *printing.problem_rows(result.model, result.geometry),
            ("solver", record["solver"]),
            *_length_rows(record["moire_lengths"], record["nearest_lengths"]),
            ("λ", f"{coupling:.5g}" if math.isfinite(coupling) else "infinite, at zero twist"),
            ("ζ1, ζ2, ζ3", ", ".join(f"{zeta:.7f}" for zeta in result.zeta)),
            ("energy", f"{result.energy:.8e} eV/Å², relaxed minus rigid"),
            *printing.stacking_rows(result.model),
            ("stacking areas", printing.area_words(areas)),
            ("error estimate", f"{result.error_estimate:.1e}, relative RMS in δU"),
            *verdict,
        ]
    )
    rows = [["", *record["point"]]]
    for key, title, scale, digits in (
        ("local_twist_deg", "local twist (°)", 1, 4),
        ("max_shear", "maximum shear (%)", 100, 4),
        ("adhesion", "stacking energy (meV/Å²)", 1e3, 4),
        ("corrugation", "spacing (Å)", 1, 3),
        ("pseudomagnetic_field", "pseudomagnetic field (T)", 1, 2),
    ):
        if key in record:
            rows.append([title, *(f"{scale * x:z.{digits}f}" for x in record[key].values())])
    printing.echo()
    printing.print_table(rows, numeric=True)
    if result.geometry.strain.matrix.any():
        printing.echo("\nThe shear is the relaxation's alone: it leaves out the applied strain.")


def _length_rows(given: Sequence[float], nearest: Sequence[float]) -> list[tuple[str, str]]:
    """L1, L2 and L1 - L2 of a thin cell are not the distances that a microscope shows."""
    first, second = (", ".join(f"{x:.2f}" for x in sides) + " Å" for sides in (given, nearest))
    if np.allclose(sorted(given), nearest):
        return [("moiré lengths", first)]
    return [
        ("moiré lengths", f"{first}, of L1, L2 and L1 - L2"),
        ("nearest AA sites", f"{second}, as in a microscope"),
    ]
