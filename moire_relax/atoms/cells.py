"""The commensurate cell nearest to a bilayer or to a stack, and the problem on that cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import Heterostrain, MoireGeometry, lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.sheet import valid_offset
from ..numerics.arrays import Floats, Integers
from ..result import stackings
from ..result.layered import LayeredResult
from ..solvers.base import Solver
from ..solvers.iterative import relax
from ..stacks.misfit import FAR
from ..stacks.relax import relax_stack
from ..stacks.stack import Stack, on_cell
from ..stacks.supercell import supercell_text
from . import commensurate
from .assembly import one_line
from .commensurate import CommensurateCell

#: Refuses too many atoms, from each layer's spanning rows and words on what would be smaller.
SizeCheck = Callable[[Integers, str], None]


#: Sides agree to this fraction if only round-off parts them, which a geometry raises to 1e-13.
_SAME_SIDES = 1e-10
#: In Å. A longer cell is refused at once, before whole numbers are sought for it.
_LONGEST_SIDE = 1e7
#: A turn or a shear of a stack's cell makes strain, and so counts for more than a dilation.
_STRAIN_WEIGHT = 5


class Fitted(NamedTuple):
    """A periodic cell that all the layers fit, and the means to relax them on it."""

    #: Each layer's rows of lattice vectors, and the sides in Å that they all span.
    spannings: Integers
    vectors: Floats
    info: dict[str, Any]
    #: Relaxes the layers on this cell. It is None for a cell without a moiré.
    solve: Callable[[], LayeredResult] | None
    #: The sides in Å of the cell that ``solve`` returns.
    sides: Floats
    #: Whether these are the sides of the known result, so that its field can be kept.
    keeps: bool = False
    #: Each interface's given offset, and whether each layer is rigid.
    offsets: Floats = np.zeros((1, 2))
    rigid: tuple[bool, ...] = (False, False)
    #: The start of a warning, which ends with whether the cell was relaxed.
    doubt: str = ""
    #: The matrix M that stretches the atoms once they are placed, if a mean strain needs one.
    stretch: Floats | None = None


def _has_sides(known: LayeredResult | None, sides: Floats) -> bool:
    """Return whether there is a known result, and its cell has these sides to round-off."""
    if known is None:
        return False
    return bool(abs(known.lattice_vectors - sides).max() < _SAME_SIDES * abs(sides).max())


def bilayer_cell(
    model: RelaxationModel,
    geometry: MoireGeometry | None,
    solver: Solver | None,
    indices: Any,
    shift: Any,
    check: SizeCheck,
    known: LayeredResult | None = None,
) -> Fitted:
    """Return the cell of a bilayer, from the arguments of ``relaxed_atoms``."""
    bilayer = Bilayer.from_model(model)
    cell = _chosen_cell(bilayer, geometry, indices, shift)
    spannings = np.array([cell.bottom, cell.top])
    check(spannings, _smaller_cell_advice(geometry, indices))
    sides = cell.vectors if shift is not None else cell.geometry.lattice_vectors
    keeps = _has_sides(known, sides)
    if not keeps and geometry is not None:
        _warn_if_far(cell, geometry, indexed=indices is not None)
    twist_deg, strain = cell.twist_and_strain()
    info: dict[str, Any] = {"twist_deg": twist_deg, **attrs.asdict(strain)}
    if cell.indices:
        info["indices"] = cell.indices
    info["model"] = one_line(repr(model))
    if shift is not None:
        info["shift"] = _offset(bilayer, shift)
        return Fitted(spannings, cell.vectors, info, None, sides, offsets=info["shift"][None])
    info["moire_vectors"] = sides
    solve = partial(relax, model, cell.geometry, solver)
    return Fitted(spannings, cell.vectors, info, solve, sides, keeps)


def _offset(bilayer: Bilayer, shift: Any) -> Floats:
    """Return a shift in fractions of a1 and a2, from two numbers or a stacking's name."""
    if isinstance(shift, str):
        name = checks.choice(shift, "shift", lattice.STACKINGS)
        return stackings.named_shifts(bilayer, (name,))[0]
    return np.array(valid_offset(shift, "shift"))


def _chosen_cell(
    bilayer: Bilayer, geometry: MoireGeometry | None, indices: Any, shift: Any
) -> CommensurateCell:
    """Return the cell that a shift, indices or a geometry ask for, in its compact basis."""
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


def _smaller_cell_advice(geometry: MoireGeometry | None, indices: Any) -> str:
    """Return the words that tell a user how to get a cell with fewer atoms."""
    if indices is not None or geometry is None:
        return "smaller indices"
    first = geometry.strain.eps1 + geometry.mismatch
    second = geometry.strain.eps2 + geometry.mismatch
    if first * second < 0:
        return (
            f"a twist well above {np.degrees(np.sqrt(-first * second)):.4g}°, where A is singular"
        )
    return "a larger twist"


def _warn_if_far(cell: CommensurateCell, geometry: MoireGeometry, indexed: bool) -> None:
    """Warn if a cell's twist or strain is far from that of the geometry."""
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
        f"{_twist_and_strain_text(twist_deg, strain)}, in place of "
        f"{_twist_and_strain_text(geometry.twist_deg, geometry.strain)}. "
        f"{remedy}"
    )


def _twist_and_strain_text(twist_deg: float, strain: Heterostrain) -> str:
    """Return a twist and a strain in words, for a message."""
    strains = f"strains of {100 * strain.eps1:.3g}% and {100 * strain.eps2:.3g}%"
    if strain.eps1 != strain.eps2:
        strains += f" at φ = {strain.phi_deg:.4g}°"
    return (
        f"a twist of {twist_deg:.4g}° and {strains if strain.eps1 or strain.eps2 else 'no strain'}"
    )


def stack_cell(
    stack: Stack,
    settings: dict[str, Any],
    check: SizeCheck,
    known: LayeredResult | None = None,
    kept_strain: Floats | None = None,
) -> Fitted:
    """Return the cell nearest to a stack's. The ``settings`` are those of ``relax_stack``.

    The layers' mean strain is ``kept_strain``, of shape (2, 2), or zero if that is None.
    """
    layout = stack.layout
    stretch = None if kept_strain is None else np.eye(2) + kept_strain
    is_structure = known is not None and known.from_atoms
    is_in_cell = stretch is not None and layout.order == "exact" and not is_structure
    spannings, vectors = checked_nearest(stack, check, is_in_cell)
    if stretch is not None and is_in_cell:
        # At exact order the layers are relaxed on the strained cell itself.
        vectors = vectors @ stretch.T
        stretch = None
    if known is not None and is_structure:
        # A structure fits its own cell, whatever its mean strain.
        vectors = known.lattice_vectors
    matrices = layout.matrices @ np.linalg.solve(vectors, layout.lattice_vectors).T
    changes, sizes = np.linalg.norm([matrices - layout.matrices, layout.matrices], 2, axis=(2, 3))
    change = float((changes / np.maximum(sizes, 1e-300)).max())  # An aligned interface has size 0.
    if change > FAR:
        warn_accuracy(
            f"The commensurate cell changes the twists and strains by {change:.0%} of their size; "
            "info has the layers' own. Smaller twists or a supercell leave finer steps."
        )
    solve = partial(relax_stack, on_cell(stack, vectors), **settings)
    basis = commensurate.compact_basis(vectors)
    info = _stack_info(stack, spannings, vectors if stretch is None else vectors @ stretch.T)
    if layout.is_supercell:
        info["supercell"] = supercell_text(layout.supercell)
    return Fitted(
        spannings=basis @ spannings,
        vectors=basis @ vectors,
        info=info,
        solve=solve,
        sides=vectors,
        keeps=_has_sides(known, vectors),
        offsets=layout.offsets,
        rigid=layout.rigid,
        stretch=stretch,
    )


def checked_nearest(
    stack: Stack, check: SizeCheck, is_strained: bool = False
) -> tuple[Integers, Floats]:
    """Return each layer's rows of lattice vectors, and the sides that leave no mean strain.

    The function ``check`` may refuse the cell's size. With ``is_strained``, the stack's own sides
    hold its sheets' strains, as they do at exact order.
    """
    layout = stack.layout
    # Each layer's rows differ from those of the layer below by their interface's count of moirés.
    steps = -np.cumsum([np.zeros((2, 2), np.int64), *layout.counts.mT], axis=0)
    constants = np.array([layer.lattice_constant for layer in layout.layers])
    atomic = lattice.lattice_vectors(1.0)
    sides = layout.lattice_vectors
    if abs(sides).max() > _LONGEST_SIDE:
        raise InputError("This stack's cell is too long to build; give a larger twist.")
    # The reference's two layers lie half its count to either side of the cell.
    constant = layout.bilayers[layout.reference].lattice_constant
    pair = slice(layout.reference, layout.reference + 2)
    if is_strained:
        strain = np.mean([sheet.strain.matrix for sheet in layout.sheets[pair]], axis=0)
        sides = sides @ np.linalg.inv(np.eye(2) + strain)
    ideal = sides @ np.linalg.inv(constant * atomic) - steps[pair].mean(axis=0)
    # The bottom layer's rows are tried among the integer matrices near the ideal ones.
    basis = lattice.reduced_basis(sides)
    trials = lattice.unimodular_inverse(basis) @ commensurate.around(basis @ ideal)
    changes = np.linalg.solve(sides, (trials - ideal) @ atomic * constant)
    # A dilation of the cell changes each twist, while a turn or a shear makes strain of it.
    dilations = np.trace(changes, axis1=1, axis2=2)[:, None, None] / 2 * np.eye(2)
    weighted = [dilations, _STRAIN_WEIGHT * (changes - dilations)]
    costs = np.linalg.norm(weighted, axis=(2, 3)).sum(axis=0)
    spannings = trials[costs.argmin()] + steps
    check(spannings, "a larger twist or fewer layers")
    unstrained_sides = spannings @ atomic * constants[:, None, None]
    vectors = unstrained_sides[pair].mean(axis=0)
    # Turned back onto their mean, the layers' own cells give the sides without strain.
    turned_back = []
    for layer_sides in unstrained_sides:
        turn = lattice.turn_of(np.linalg.solve(layer_sides, vectors).T)
        turned_back.append(layer_sides @ lattice.rotation(turn).T)
    return spannings, np.mean(turned_back, axis=0)


def _stack_info(stack: Stack, spannings: Integers, vectors: Floats) -> dict[str, Any]:
    """Return each layer's true twist and strain, as entries of the atoms' ``info``."""
    layout = stack.layout
    rows = []
    for layer, spanning in zip(layout.layers, spannings, strict=True):
        unstrained_sides = spanning @ lattice.lattice_vectors(layer.lattice_constant)
        deformation = np.linalg.solve(unstrained_sides, vectors).T
        turn = lattice.turn_of(deformation)
        stretch = deformation @ lattice.rotation(-turn)
        strain = Heterostrain.from_matrix(((stretch + stretch.T) / 2 - np.eye(2)).round(13))
        rows.append([math.degrees(turn), *attrs.astuple(strain)])
    twists, eps1, eps2, phi_deg = np.transpose(rows) + 0.0  # Adding 0 turns -0 into 0.
    pair = slice(layout.reference, layout.reference + 2)
    asked = np.mean([sheet.twist_deg for sheet in stack.sheets[pair]])
    twist_deg = twists - twists[pair].mean() + asked
    return {"twist_deg": twist_deg, "eps1": eps1, "eps2": eps2, "phi_deg": phi_deg}
