"""The summary that ``moire-relax bands`` prints."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import printing
from .mean_strain import mean_strain_rows
from .printing import Rows
from .source import Source

MEV_PER_EV = 1e3
#: Tunnellings that agree to this many eV at every interface are printed once.
_SAME_TUNNELLING = 1e-6


def print_summary(source: Source, hamiltonian: Any, record: dict[str, Any], verdict: Rows) -> None:
    """Print the record of a band model in words, with energies in meV."""
    result = hamiltonian.result
    rows = printing.problem_rows(hamiltonian.layout, source.stack)
    rows += mean_strain_rows(record)
    solver = type(result.solver or source.solver).__name__
    field = f"{solver}, with an error of {result.error_estimate:.1g} in δU"
    unused = (
        "none: rigid, flat layers" if hamiltonian.rigid else "not used by the plain continuum model"
    )
    rows.append(("relaxation", field if hamiltonian.is_relaxed else unused))
    rows.append(("hamiltonian", f"{record['hamiltonian']}, cutoff {hamiltonian.cutoff:.3f}/Å"))
    for key in ("potentials", "masses"):
        if record.get(key):
            values = ", ".join(f"{MEV_PER_EV * value:z.4g}" for value in record[key])
            rows.append((key, f"{values} meV, from the bottom up"))
    if "tunnelling" in record:
        rows += _graphene_rows(hamiltonian, record)
    else:
        rows += _valence_rows(hamiltonian)
    if "filling" in record:
        level = f"{MEV_PER_EV * record['fermi_level']:z.2f} meV"
        rows.append(("Fermi level", f"{level}, with {record['filling']:g} electrons a cell"))
    error = printing.error_words(MEV_PER_EV * hamiltonian.error_estimate, "meV")
    printing.print_table([*rows, ("error estimate", f"{error}, from the cutoff"), *verdict])
    if "groups" in record:
        printing.echo()
        _print_groups(record["groups"][::-1])


def _valence_rows(hamiltonian: Any) -> Rows:
    """Return the rows of a dichalcogenide's parameters."""
    from ..bands.valence import name_of

    rows = [("parameters", name_of(hamiltonian.parameters) or "your own")]
    if hamiltonian.parameters.relaxed:
        rows.append(
            ("electrostatics", f"in a permittivity of {hamiltonian.electrostatics.surroundings:g}")
        )
    return rows


def _graphene_rows(hamiltonian: Any, record: dict[str, Any]) -> Rows:
    """Return the rows of graphene's flat bands, gaps, Dirac points and tunnelling."""
    rows = []
    flat = {key: MEV_PER_EV * energy for key, energy in record["flat_bands"].items()}
    if hamiltonian.sublattice_shift:
        rows.append(("sublattices", f"shifted, with κ = {hamiltonian.sublattice_shift:.4g}"))
    elif (
        hamiltonian.result.sublattices and not hamiltonian.rigid and hasattr(hamiltonian, "hopping")
    ):
        rows.append(("sublattices", "as in the structure"))
    rows.append(
        ("flat bands", "{width:.2f} meV wide, from {bottom:z.2f} to {top:z.2f}".format(**flat))
    )
    for side in ("below", "above"):
        gap = round(flat[f"gap_{side}"], 2)
        note = ": the bands overlap" if gap < 0 else ""
        rows.append((f"gap {side}", f"{gap:z.2f} meV{note}"))
    rows += _dirac_rows(record["dirac_points"])
    for name, values in record["tunnelling"].items():
        shown = values[:1] if np.ptp(values) < _SAME_TUNNELLING else values
        numbers = ", ".join(f"{MEV_PER_EV * value:.2f}" for value in shown)
        rows.append((f"w_{name.removeprefix('w_').upper()}", f"{numbers} meV"))
    return rows


def _dirac_rows(points: dict[str, Any] | None) -> Rows:
    """Return a row for each point at which the two flat bands touch, or come closest."""
    if points is None:
        return [("Dirac points", "not searched for: the matrix is too large")]
    rows = []
    for k, energy, gap in zip(*points.values(), strict=True):
        place = "{:z.2f} meV, at k = ({:z.3f}, {:z.3f})".format(MEV_PER_EV * energy, *k)
        if gap:
            rows.append(("closest approach", f"{place}, with a gap of {MEV_PER_EV * gap:.3g} meV"))
        else:
            rows.append(("Dirac point", place))
    return rows


def _chern_words(number: int | None) -> str:
    """Return a Chern number with its sign, or "none" for bands that have none."""
    if number is None:
        return "none"
    return f"{number:+d}" if number else "0"


def _print_groups(groups: list[dict[str, Any]]) -> None:
    """Print a line for each isolated group of bands, and why any has no Chern number."""
    table = [["bands", "bottom", "top", "width", "gap below (meV)", "Chern number in K"]]
    for group in groups:
        keys = ("bottom", "top", "width", "gap_below")
        energies = [f"{MEV_PER_EV * group[key]:z.2f}" for key in keys]
        first, *rest = group["bands"]
        bands = f"{first} to {rest[-1]}" if rest else str(first)
        table.append([bands, *energies, _chern_words(group["chern_number"])])
    printing.print_table(table, numeric=True)
    for group in groups:
        if group["reason"]:
            printing.echo(group["reason"])
