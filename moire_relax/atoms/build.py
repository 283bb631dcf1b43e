"""A periodic cell of a relaxed bilayer's atoms."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..extras import require
from ..geometry import Heterostrain, MoireGeometry, lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..models.registry import at_zero_shift
from ..models.sheet import valid_offset
from ..numerics.arrays import Floats
from ..result import stackings
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from ..solvers.iterative import relax
from ..stacks.misfit import FAR
from . import assembly, commensurate
from .assembly import MAX_ATOMS, Plane
from .commensurate import CommensurateCell

if TYPE_CHECKING:
    from ase import Atoms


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
    shift: tuple[float, float] | str | None = None,
) -> Atoms:
    """The commensurate cell of a bilayer nearest to the geometry, relaxed and corrugated.

    ``indices`` = (m, n) picks the cell of two equal lattices instead; a geometry then gives only
    the twist's sign. ``shift`` picks one untwisted unit cell, as for a scan: U⁻ in fractions of a1
    and a2, or a stacking's name. ``rigid`` gives the flat, unrelaxed cell, with the same atom
    order. ``spacing`` makes the layers flat and that many Å apart, and ``vacuum`` is the empty
    height in Å.

    ``info`` holds the cell's true ``twist_deg``, ``eps1``, ``eps2`` and ``phi_deg``.
    ``arrays["layer"]`` is 0 below and 1 above. Positions are not wrapped into the cell.
    """
    return built(model, geometry, solver, indices, rigid, spacing, vacuum, max_atoms, shift)[0]


def built(
    model: RelaxationModel,
    geometry: MoireGeometry | None,
    solver: Solver | None,
    indices: tuple[int, int] | None,
    rigid: bool,
    spacing: float | None,
    vacuum: float,
    max_atoms: int,
    shift: tuple[float, float] | str | None,
) -> tuple[Atoms, RelaxationResult | None]:
    """``relaxed_atoms``, and the result that placed them, if any."""
    bilayer = Bilayer.from_model(model) if geometry is None else bilayer_on(model, geometry)
    top, bottom = at_zero_shift(bilayer)
    spacing, vacuum = assembly.checked_lengths(spacing, vacuum)
    gap = assembly.gap_of(bilayer, top, bottom, spacing)
    cell, height = _cell(bilayer, geometry, indices, shift), gap.flat
    planes = [
        Plane(*pair, cell.lattice_constant) for pair in ((bottom, cell.bottom), (top, cell.top))
    ]
    assembly.check_count(planes, max_atoms, _smaller(geometry, indices))
    if geometry is not None:
        _warn_if_far(cell, geometry, indexed=indices is not None)
    require("atoms")
    info, result = _info(model, cell), None
    if shift is not None:
        info["shift"] = offset = _offset(bilayer, shift)
        planes[1] = planes[1]._replace(offset=offset)
        height = assembly.rigid_spacing(gap, bilayer, offset, cell.bottom - cell.top)
    else:
        info["moire_vectors"] = cell.geometry.lattice_vectors
        result = None if rigid else relax(model, cell.geometry, solver)
    if result is None or not gap.varies:
        info["spacing"] = height
    for index, (layer, side) in enumerate((("bottom", -0.5), ("top", 0.5))):
        planes[index] = planes[index]._replace(height=side * height)
        if result is not None:
            moves = partial(result.layer_displacement, layer=layer)
            follows = partial(_height, result, side) if gap.varies else side * height
            planes[index] = planes[index]._replace(displacement=moves, height=follows)
    if result is not None:
        info |= {
            "solver": assembly.one_line(result.solver),
            "error_estimate": result.error_estimate,
        }
    span = (-gap.widest / 2, gap.widest / 2)
    return assembly.assembled(planes, cell.vectors, span, vacuum, info), result


def _height(result: RelaxationResult, side: float, points: Floats) -> Floats:
    return side * result.corrugation(points)


def _offset(bilayer: Bilayer, shift: Any) -> Floats:
    if isinstance(shift, str):
        name = checks.choice(shift, "shift", lattice.STACKINGS)
        return stackings.named_shifts(bilayer, (name,))[0]
    return np.array(valid_offset(shift, "shift"))


def _cell(
    bilayer: Bilayer, geometry: MoireGeometry | None, indices: Any, shift: Any
) -> CommensurateCell:
    if shift is not None:
        if geometry is not None or indices is not None:
            raise InputError("shift makes a cell without twist; leave out it or the twist.")
        one = np.eye(2, dtype=np.int64)
        cell = CommensurateCell(one, one, bilayer.lattice_constant)
    elif indices is not None:
        if geometry is not None and (geometry.strain.eps1 or geometry.strain.eps2):
            raise InputError("indices make a cell without strain; leave out them or the strain.")
        sign = -1 if geometry is not None and geometry.twist_deg < 0 else 1
        cell = commensurate.indexed_cell(indices, sign, bilayer.lattice_constant)
        if bilayer.mismatch:
            warn_accuracy(
                f"indices strain the two lattices to one size, by {abs(bilayer.mismatch):.2%} in "
                "all. To keep their mismatch, give a twist in their place."
            )
    elif geometry is None:
        raise InputError("There is no cell to build; give a geometry, indices=(m, n) or a shift.")
    else:
        cell = commensurate.nearest_cell(geometry)
    return cell._replace(mismatch=bilayer.mismatch).compact()


def _smaller(geometry: MoireGeometry | None, indices: Any) -> str:
    if indices is not None or geometry is None:
        return "smaller indices"
    first, second = (eps + geometry.mismatch for eps in attrs.astuple(geometry.strain)[:2])
    if first * second < 0:
        return (
            f"a twist well above {np.degrees(np.sqrt(-first * second)):.4g}°, where A is singular"
        )
    return "a larger twist"


def _warn_if_far(cell: CommensurateCell, geometry: MoireGeometry, indexed: bool) -> None:
    misses = zip(("twist", "strain"), commensurate.misses(cell, geometry), strict=True)
    far = " and ".join(name for name, miss in misses if miss > FAR)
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
    info: dict[str, Any] = {"twist_deg": twist_deg, **attrs.asdict(strain)}
    if cell.indices is not None:
        info["indices"] = cell.indices
    return info | {"model": assembly.one_line(model)}
