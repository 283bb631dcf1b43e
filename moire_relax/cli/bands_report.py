"""The summary that ``moire-relax bands`` prints."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from ..errors import MoireError
from ..models.layout import Layout
from ..models.polar import CONSTANTS, constants_of
from ..result.electrostatics import Electrostatics
from . import printing
from .mean_strain import mean_strain_rows
from .printing import Rows
from .source import Source

MEV_PER_EV = 1e3
#: Tunnellings that agree to this many eV at every interface are printed once.
_SAME_TUNNELLING = 1e-6
#: Closest approaches are equal if their gaps agree to this fraction, and their energies to this
#: many eV. Both are about the last digit that is printed, by which a cutoff can split equal ones.
_SAME_GAP = 5e-3
_SAME_ENERGY = 2e-5
#: The words for each key of a record's ``mesh_errors``.
_MESH_NUMBERS = {
    "edges": "the edges",
    "fermi_level": "the Fermi level",
    "density_of_states": "the density of states",
}


def print_summary(source: Source, hamiltonian: Any, record: dict[str, Any], verdict: Rows) -> None:
    """Print the record of a band model in words, with energies in meV."""
    rows = band_model_rows(source, hamiltonian, record)
    if "tunnelling" in record:
        rows += _graphene_rows(record)
    if "filling" in record:
        level = f"{MEV_PER_EV * record['fermi_level']:z.2f} meV"
        rows.append(("Fermi level", f"{level}, with {record['filling']:g} electrons a cell"))
    if "hartree" in record:
        rows += _hartree_rows(record["hartree"])
    if "local_spectra" in record:
        spectra = _spectra_words(hamiltonian.result.layout, record["local_spectra"])
        rows.append(("local spectra", spectra))
    rows.append(("mesh", _mesh_words(record["mesh"], record["mesh_errors"])))
    error = printing.error_words(MEV_PER_EV * hamiltonian.error_estimate, "meV")
    printing.print_table([*rows, ("error estimate", f"{error}, from the cutoff"), *verdict])
    if "groups" in record:
        printing.echo()
        _print_groups(record["groups"][::-1])


def band_model_rows(source: Source, hamiltonian: Any, record: dict[str, Any]) -> Rows:
    """Return the rows that describe the layers, their relaxation, and the band model's settings."""
    from ..bands.settings import changed_numbers

    result = hamiltonian.result
    rows = printing.problem_rows(hamiltonian.layout, source.stack)
    rows += printing.strain_rows(result.layout)
    rows += mean_strain_rows(record)
    rows += printing.offset_rows(result.layout, np.array(record["offsets"]))
    solver = type(result.solver or source.solver).__name__
    field = f"{solver}, with an error of {result.error_estimate:.1g} in δU"
    unused = (
        "none: rigid, flat layers" if hamiltonian.rigid else "not used by the plain continuum model"
    )
    rows.append(("relaxation", field if hamiltonian.is_relaxed else unused))
    rows.append(("hamiltonian", f"{record['hamiltonian']}, cutoff {hamiltonian.cutoff:.3f}/Å"))
    rows += _hbn_rows(result.layout)
    settings = changed_numbers(hamiltonian)
    if settings:
        rows.append(("settings", ", ".join(settings)))
    for key in ("potentials", "masses"):
        if record.get(key):
            values = ", ".join(f"{MEV_PER_EV * value:z.4g}" for value in record[key])
            rows.append((key, f"{values} meV, from the bottom up"))
    if hamiltonian.RULES.valence_only:
        return rows + _valence_rows(hamiltonian)
    return rows + _sublattice_rows(hamiltonian)


def _sublattice_rows(hamiltonian: Any) -> Rows:
    """Return a row that says how graphene's sublattices are shifted, or none if they are not."""
    if hamiltonian.sublattice_shift:
        return [("sublattices", f"shifted, with κ = {hamiltonian.sublattice_shift:.4g}")]
    if hamiltonian.result.sublattices and not hamiltonian.rigid and hasattr(hamiltonian, "hopping"):
        return [("sublattices", "as in the structure")]
    return []


def _hartree_rows(hartree: dict[str, Any]) -> Rows:
    """Return the rows of the Hartree potential's range, and of the iteration that found it."""
    lowest, highest, level = (
        f"{MEV_PER_EV * hartree[key]:z.2f}" for key in ("lowest", "highest", "fermi_level")
    )
    potential = (
        f"from {lowest} to {highest} meV, in a permittivity of {hartree['permittivity']:g} with "
        f"gates {hartree['gate_distance']:g} Å away"
    )
    iterations = (
        f"{hartree['iterations']} on a mesh of {hartree['mesh']} × {hartree['mesh']}, with "
        f"μ = {level} meV at {hartree['temperature']:g} K"
    )
    return [("Hartree potential", potential), ("Hartree iterations", iterations)]


def _hbn_rows(layout: Layout) -> Rows:
    """Return a row that says where a stack has hBN and how the bands count its layers, or none."""
    from ..bands.orbital_layers import orbital_layers

    sides = ["above" if each.is_on_top else "below" for each in orbital_layers(layout).contacts]
    if not sides:
        return []
    return [("hBN", f"{' and '.join(sides)}; the bands count only the graphene layers, from 0")]


def _spectra_words(layout: Layout, spectra: dict[str, Any]) -> str:
    """Return where the local spectra were taken, with their broadening and their heights' error."""
    from ..bands.orbital_layers import orbital_layers

    names = {index: f"{name} layer" for name, index in orbital_layers(layout).names.items()}
    place = names.get(spectra["layer"])
    if place is None:
        place = f"layer {spectra['layer']}, at the stackings of interface {spectra['interface']}"
    cells = layout.moire_cells[spectra["interface"]]
    if cells > 1:
        place += f" in one of its {cells} moiré cells"
    return (
        f"{place}, broadened by {MEV_PER_EV * spectra['broadening']:g} meV, with an error of "
        f"{100 * spectra['height_error']:.1f} % in the heights"
    )


def _mesh_words(side: int, errors: dict[str, float]) -> str:
    """Return the size of the mesh, and the error that it leaves in each kind of number."""
    parts = [
        f"{printing.error_words(MEV_PER_EV * errors[key], 'meV')} in {name}"
        for key, name in _MESH_NUMBERS.items()
        if key in errors
    ]
    return f"{side} × {side}, with an error of {', '.join(parts)}"


def _valence_rows(hamiltonian: Any) -> Rows:
    """Return the rows of a dichalcogenide's parameters."""
    from ..bands.valence import name_of

    parameters = hamiltonian.parameters
    own_numbers = [
        f"{field.name} = {getattr(parameters, field.name)}"
        for field in attrs.fields(type(parameters))
        if getattr(parameters, field.name) != field.default
    ]
    rows = [("parameters", name_of(parameters) or f"your own: {', '.join(own_numbers)}")]
    if parameters.relaxed:
        rows.append(("electrostatics", _electrostatics_words(hamiltonian.electrostatics)))
    return rows


def _electrostatics_words(electrostatics: Electrostatics) -> str:
    """Return the permittivity around the layers, and each constant that is not the material's."""
    try:
        usual = constants_of(electrostatics.result.layout.layers[0], dict.fromkeys(CONSTANTS))
    except MoireError:  # The material has no constants of its own, so all of them were given.
        usual = {}
    words = [f"in a permittivity of {electrostatics.surroundings:g}"]
    for name in CONSTANTS:
        value = getattr(electrostatics, name)
        if value != usual.get(name):
            words.append(f"{name} = {value:g}")
    return ", ".join(words)


def _graphene_rows(record: dict[str, Any]) -> Rows:
    """Return the rows of graphene's flat bands, gaps, Dirac points and tunnelling."""
    rows = []
    flat = {key: MEV_PER_EV * energy for key, energy in record["flat_bands"].items()}
    rows.append(
        ("flat bands", "{width:.2f} meV wide, from {bottom:z.2f} to {top:z.2f}".format(**flat))
    )
    for side in ("below", "above"):
        gap = round(flat[f"gap_{side}"], 2)
        note = ": the bands overlap" if gap < 0 else ""
        rows.append((f"gap {side}", f"{gap:z.2f} meV{note}"))
    rows += _dirac_rows(record["dirac_points"])
    for name, values in (record["tunnelling"] or {}).items():
        shown = values[:1] if np.ptp(values) < _SAME_TUNNELLING else values
        numbers = ", ".join(f"{MEV_PER_EV * value:.2f}" for value in shown)
        rows.append((f"w_{name.removeprefix('w_').upper()}", f"{numbers} meV"))
    return rows


def _dirac_rows(points: dict[str, Any] | None) -> Rows:
    """Return a row for each Dirac point, and one for each set of equal closest approaches."""
    if points is None:
        return [("Dirac points", "not searched for: the matrix is too large")]
    # Each row tells of the first point of its set.
    sets: list[list[int]] = []
    for index in range(len(points["gaps"])):
        equal_set = next((each for each in sets if _are_equal(points, each[0], index)), None)
        if equal_set is None:
            sets.append([index])
        else:
            equal_set.append(index)
    rows = []
    for first, *others in sets:
        level = f"{MEV_PER_EV * points['energies'][first]:z.2f} meV"
        place = "k = ({:z.3f}, {:z.3f})".format(*points["k"][first])
        if others:
            place = f"{1 + len(others)} points such as {place}"
        gap = MEV_PER_EV * points["gaps"][first]
        if gap:
            rows.append(("closest approach", f"{level}, at {place}, with a gap of {gap:.3g} meV"))
        else:
            rows.append(("Dirac point", f"{level}, at {place}"))
    return rows


def _are_equal(points: dict[str, Any], first: int, second: int) -> bool:
    """Return whether two points are closest approaches of the same energy and the same gap."""
    gaps = points["gaps"][[first, second]]
    energies = points["energies"][[first, second]]
    return bool(np.ptp(gaps) < _SAME_GAP * gaps.min() and np.ptp(energies) < _SAME_ENERGY)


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
