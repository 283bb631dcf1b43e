"""What ``bands`` prints."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import printing
from .printing import Rows
from .source import Source

_MEV = 1e3


def print_summary(source: Source, chosen: Any, record: dict[str, Any], verdict: Rows) -> None:
    """The record, in words and in meV."""
    result = chosen.result
    rows = printing.problem_rows(result.layout, source.stack)
    solver = type(getattr(result, "solver", source.solver)).__name__
    field = f"{solver}, with an error of {result.error_estimate:.1g} in δU"
    unused = "none: rigid, flat layers" if chosen.rigid else "not used by the plain continuum model"
    rows.append(("relaxation", field if chosen.is_relaxed else unused))
    rows.append(("hamiltonian", f"{record['hamiltonian']}, cutoff {chosen.cutoff:.3f}/Å"))
    for key in ("potentials", "masses"):
        if record.get(key):
            values = ", ".join(f"{_MEV * value:z.4g}" for value in record[key])
            rows.append((key, f"{values} meV, from the bottom up"))
    rows += _graphene_rows(chosen, record) if "tunnelling" in record else _valence_rows(chosen)
    if "filling" in record:
        level = f"{_MEV * record['fermi_level']:z.2f} meV"
        rows.append(("Fermi level", f"{level}, with {record['filling']:g} electrons a cell"))
    error = printing.error_words(_MEV * chosen.error_estimate, "meV")
    printing.print_table([*rows, ("error estimate", f"{error}, from the cutoff"), *verdict])
    if "groups" in record:
        printing.echo()
        _print_groups(record["groups"][::-1])


def _valence_rows(chosen: Any) -> Rows:
    from ..bands.valence import name_of

    rows = [("parameters", name_of(chosen.parameters) or "your own")]
    if chosen.parameters.relaxed:
        rows.append(
            ("electrostatics", f"in a permittivity of {chosen.electrostatics.surroundings:g}")
        )
    return rows


def _graphene_rows(chosen: Any, record: dict[str, Any]) -> Rows:
    rows, flat = [], {key: _MEV * x for key, x in record["flat_bands"].items()}
    if chosen.sublattice_shift:
        rows.append(("sublattices", f"shifted, with κ = {chosen.sublattice_shift:.4g}"))
    elif chosen.result.sublattices and not chosen.rigid and hasattr(chosen, "hopping"):
        rows.append(("sublattices", "as in the structure"))
    rows.append(
        ("flat bands", "{width:.2f} meV wide, from {bottom:z.2f} to {top:z.2f}".format(**flat))
    )
    for side in ("below", "above"):
        gap = round(flat[f"gap_{side}"], 2)
        note = ": the bands overlap" if gap < 0 else ""
        rows.append((f"gap {side}", f"{gap:z.2f} meV{note}"))
    if record["dirac_points"] is None:
        rows.append(("Dirac points", "not searched for: the matrix is too large"))
    for k, energy, gap in zip(*(record["dirac_points"] or {}).values(), strict=True):
        place = "{:z.2f} meV, at k = ({:z.3f}, {:z.3f})".format(_MEV * energy, *k)
        opened = ("closest approach", f"{place}, with a gap of {_MEV * gap:.3g} meV")
        rows.append(opened if gap else ("Dirac point", place))
    for name, values in record["tunnelling"].items():
        shown = values[:1] if np.ptp(values) < 1e-6 else values
        rows.append((f"w_{name[2:].upper()}", ", ".join(f"{_MEV * w:.2f}" for w in shown) + " meV"))
    return rows


def _print_groups(groups: list[dict[str, Any]]) -> None:
    table = [["bands", "bottom", "top", "width", "gap below (meV)", "Chern number in K"]]
    for group in groups:
        energies = (f"{_MEV * group[key]:z.2f}" for key in ("bottom", "top", "width", "gap_below"))
        (first, *rest), number = group["bands"], group["chern_number"]
        chern = "none" if number is None else f"{number:+d}" if number else "0"
        table.append([f"{first} to {rest[-1]}" if rest else str(first), *energies, chern])
    printing.print_table(table, numeric=True)
    for reason in filter(None, (group["reason"] for group in groups)):
        printing.echo(reason)
