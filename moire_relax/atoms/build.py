"""A periodic cell of relaxed bilayer graphene."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..extras import require
from ..geometry import MoireGeometry
from ..heterostrain import Heterostrain
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, bilayer_on, flat_spacing, is_graphene, potential
from ..numerics.arrays import Floats
from ..solvers.base import Solver
from ..solvers.iterative import relax
from ..version import __version__
from . import commensurate
from .commensurate import CommensurateCell
from .positions import relaxed_positions, rigid_fractions

if TYPE_CHECKING:
    from ase import Atoms

MAX_ATOMS = 5_000_000
_FAR = 0.05  # relative change of the twist, or of the strain
_MAX_TILT = 0.5 - 4e-15  # LAMMPS before 2023 refuses more than 1/2, even by round-off


def relaxed_atoms(
    model: RelaxationModel,
    geometry: MoireGeometry | None = None,
    solver: Solver | None = None,
    *,
    indices: tuple[int, int] | None = None,
    rigid: bool = False,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
) -> Atoms:
    """The commensurate cell of bilayer graphene nearest to the geometry, relaxed and corrugated.

    ``indices`` = (m, n) picks an unstrained cell instead; a geometry then gives only the twist's
    sign. ``rigid`` gives the flat, unrelaxed cell, with the same atom order. ``spacing`` makes the
    layers flat and that many Å apart, and ``vacuum`` is the empty height in Å.

    ``info`` holds the cell's true ``twist_deg``, ``eps1``, ``eps2`` and ``phi_deg``.
    ``arrays["layer"]`` is 0 below and 1 above. Positions are not wrapped into the cell.
    """
    bilayer = Bilayer.from_model(model) if geometry is None else bilayer_on(model, geometry)
    _refuse_unknown_atoms(bilayer)
    spacing = checks.optional_positive(spacing, "spacing")
    flat = flat_spacing(bilayer, spacing)
    thickest = spacing or max(
        h or 0 for h in (bilayer.height_aa, bilayer.height_ab, bilayer.height_ba)
    )
    vacuum = checks.positive(vacuum, "vacuum")
    _warn_of_units(spacing, vacuum)
    height = thickest + vacuum
    cell = _cell(bilayer, geometry, indices, checks.whole(max_atoms, "max_atoms", 1))
    require("atoms")
    from ase import Atoms

    result = None if rigid else relax(model, cell.geometry, solver)
    parts = []
    for layer, side in (("bottom", -0.5), ("top", 0.5)):
        plane = rigid_fractions(getattr(cell, layer)) @ cell.vectors
        gap = np.full(len(plane), flat)
        if result is not None:
            plane = relaxed_positions(result, cell, layer, plane)
            gap = result.corrugation(plane) if spacing is None else gap
        parts.append(np.column_stack([plane, height / 2 + side * gap]))
    info = _info(model, cell)
    if result is not None:
        info |= {"solver": _one_line(result.solver), "error_estimate": result.error_estimate}
    atoms = Atoms(
        numbers=np.full(cell.atom_count, 6),
        positions=np.concatenate(parts),
        cell=_box(cell, height),
        pbc=(True, True, False),
        info=info,
    )
    atoms.new_array("layer", np.repeat([0, 1], [len(part) for part in parts]))
    atoms.new_array("mol-id", atoms.arrays["layer"] + 1)  # what ASE writes as LAMMPS's molecule
    return atoms


def _box(cell: CommensurateCell, height: float) -> Floats:
    """The cell's three rows, with a tilt of 1/2 rounded inwards."""
    first, second = cell.vectors
    tilt = commensurate.tilt(cell.vectors)
    box = np.diag([0, 0, height])
    box[:2, :2] = first, second + (np.clip(tilt, -_MAX_TILT, _MAX_TILT) - tilt) * first
    return box


def _warn_of_units(spacing: float | None, vacuum: float) -> None:
    for name, length in (("spacing", spacing), ("vacuum", vacuum)):
        if length is not None and length < 2.5:
            warn_accuracy(
                f"{name} = {length:g} Å is far less than the 3.35 Å between graphite's layers."
                + (f" If it is in nm, give {10 * length:g}." if 10 * length >= 2.5 else "")
            )
    if spacing is not None and spacing > 250:
        warn_accuracy(
            f"spacing = {spacing:g} Å parts the layers. If it is in pm, give {spacing / 100:g}."
        )


def _refuse_unknown_atoms(bilayer: Bilayer) -> None:
    adhesion = potential(bilayer)
    if not all(is_graphene(bilayer, layer) for layer in LAYERS):
        problem = "is not known to be graphene on graphene (name each Layer 'graphene' if it is)"
    elif bilayer.mismatch or not adhesion.is_even or adhesion.highest_stacking.any():
        problem = "has a mismatch, sine terms or its highest energy away from zero shift"
    else:
        return
    raise UnsupportedProblemError(
        f"Atoms are known for bilayer graphene alone, and {bilayer.name or 'this model'} "
        f"{problem}. Displace your own atoms with result.layer_displacement."
    )


def _cell(
    bilayer: Bilayer, geometry: MoireGeometry | None, indices: Any, max_atoms: int
) -> CommensurateCell:
    if indices is not None:
        if geometry is not None and (geometry.strain.eps1 or geometry.strain.eps2):
            raise InputError("indices make a cell without strain; leave out them or the strain.")
        sign = -1 if geometry is not None and geometry.twist_deg < 0 else 1
        cell = commensurate.indexed_cell(indices, sign, bilayer.lattice_constant)
    elif geometry is None:
        raise InputError("There is no cell to build; give a geometry, or indices=(m, n).")
    else:
        cell = commensurate.nearest_cell(geometry)
    if cell.atom_count > max_atoms:
        if indices is not None:
            smaller = "smaller indices"
        elif geometry is not None and (product := geometry.strain.eps1 * geometry.strain.eps2) < 0:
            smaller = (
                f"a twist well above {np.degrees(np.sqrt(-product)):.4g}°, where A is singular"
            )
        else:
            smaller = "a larger twist"
        raise UnsupportedProblemError(
            f"This cell has {cell.atom_count:,} atoms, more than max_atoms = {max_atoms:,}. Raise "
            f"that limit (--max-atoms), at about 0.2 GB for each million, or take {smaller}."
        )
    if geometry is not None:
        _warn_if_far(cell, geometry, indexed=indices is not None)
    return cell.compact()


def _warn_if_far(cell: CommensurateCell, geometry: MoireGeometry, indexed: bool) -> None:
    misses = zip(("twist", "strain"), commensurate.misses(cell, geometry), strict=True)
    far = " and ".join(name for name, miss in misses if miss > _FAR)
    if not far:
        return
    twist_deg, strain = cell.twist_and_strain()
    if indexed:
        remedy = (
            "Beside indices, a twist gives only the sign. Leave out the indices to get the twist, "
            f"or give a twist of {twist_deg:.4g} to keep this cell."
        )
    elif cell.indices is not None:
        m, n = commensurate.indices_near(geometry.twist_deg, 0.01)
        remedy = f"For a larger cell within 1%, add indices=({m}, {n}) (--indices {m} {n})."
    else:
        remedy = "No cell of one moiré period is nearer in both; longer periods leave finer steps."
    warn_accuracy(
        f"The commensurate cell is far from the {far} asked for: it has "
        f"{_words(twist_deg, strain)}, in place of {_words(geometry.twist_deg, geometry.strain)}. "
        f"{remedy}"
    )


def _words(twist_deg: float, strain: Heterostrain) -> str:
    strains = f"strains of {100 * strain.eps1:.3g}% and {100 * strain.eps2:.3g}%"
    if strain.eps1 != strain.eps2:
        strains += f" at φ = {strain.phi_deg:.4g}°"
    return (
        f"a twist of {twist_deg:.4g}° and {strains if strain.eps1 or strain.eps2 else 'no strain'}"
    )


def _info(model: RelaxationModel, cell: CommensurateCell) -> dict[str, Any]:
    twist_deg, strain = cell.twist_and_strain()
    info: dict[str, Any] = {"twist_deg": twist_deg}
    info |= {"eps1": strain.eps1, "eps2": strain.eps2, "phi_deg": strain.phi_deg}
    if cell.indices is not None:
        info["indices"] = cell.indices
    info["moire_vectors"] = cell.geometry.lattice_vectors
    return info | {"model": _one_line(model), "version": f"moire_relax {__version__}"}


def _one_line(value: object) -> str:
    """A repr without the line breaks, quotes and escapes that end a value in extended XYZ."""
    return " ".join(repr(value).translate(str.maketrans('"\\', "'/")).split())
