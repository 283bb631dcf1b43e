"""From a stack's description to its layout, with the refusals and warnings on the way.

An interface has the rigid shift A x. Its counts N are the integer matrix of ``common_cell``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry.lattice import cell_count
from ..models.base import RelaxationModel
from ..models.bending import GPA, SURE_SQUEEZE, Bending, resolved
from ..models.layout import ONE_CELL, Layout, Supercell
from ..models.sheet import Sheet
from ..numerics.arrays import Floats, Integers
from .common_cell import REACH, CellSearch, CommonCell, is_flat, is_invertible
from .misfit import Asked
from .neighbours import is_in_a_well, joined, lowest_stackings, offset_text, shift_matrix

#: A common cell that is given, and not searched for: its sides as rows, and each interface's N.
GivenCell = tuple[tuple[tuple[float, ...], ...], tuple[tuple[tuple[int, ...], ...], ...]]


#: In degrees. Two moirés that are turned by less than this against each other differ by rounding.
_LEAST_TURN_DEG = 1e-9
#: In eV/Å². A smaller compression is rounding.
_LEAST_STRESS = 1e-12


class Described(Protocol):
    """The fields of a Stack, which this module reads without importing that class."""

    @property
    def sheets(self) -> Sequence[Sheet]:
        """The layers are listed from the bottom up."""

    @property
    def interfaces(self) -> Sequence[RelaxationModel]:
        """Each pair of neighbouring layers has a model."""

    @property
    def held(self) -> Sequence[int]:
        """The interfaces with these indices may not slide."""

    @property
    def order(self) -> str:
        """The rigid shifts are of "first" order in the twists and strains, or "exact"."""

    @property
    def max_misfit(self) -> float:
        """A common cell may change an interface's A by this much."""

    @property
    def supercell(self) -> Supercell | None:
        """A larger cell has these columns as its sides, in units of the common cell's sides."""

    @property
    def bending(self) -> Bending | None:
        """The layers leave their plane with these constants, or stay flat for None."""


class _Moires(NamedTuple):
    """A stack's moirés as they were given, before they are fitted to a cell."""

    asked: Asked
    #: The index of the lowest interface whose moiré has a unit cell.
    reference: int
    search: CellSearch


def _moires(stack: Described) -> _Moires:
    """Return a stack's moirés, or raise InputError if none of them has a unit cell."""
    sheets = stack.sheets
    bilayers = joined(stack.sheets, stack.interfaces)
    given = np.array(
        [shift_matrix(sheets[i], sheets[i + 1], x, stack.order, i) for i, x in enumerate(bilayers)]
    )
    reference = next((i for i, matrix in enumerate(given) if is_invertible(matrix)), None)
    if is_flat(given):
        raise InputError(
            "This stack has no moiré: all its layers have the same twist, strain and lattice "
            "constant. Give one of them another twist, such as 1.05, or a strain."
        )
    if reference is None:
        raise InputError(
            "This stack has no moiré with a unit cell: its twists and strains make every moiré "
            "one-dimensional (θ² = -ε1 ε2). Change a twist or a strain a little."
        )
    constants = [bilayer.lattice_constant for bilayer in bilayers]
    return _Moires(
        Asked(sheets, bilayers, given), reference, CellSearch(given, constants, reference)
    )


def given_cell(sides: Floats, counts: Integers) -> GivenCell:
    """Return a cell's sides, as rows, and its counts as tuples that can be hashed."""
    rows = tuple(map(tuple, sides.tolist()))
    return rows, tuple(tuple(map(tuple, each)) for each in counts.tolist())


def cell_of_0_2(stack: Described) -> GivenCell | None:
    """Return the cell that 0.2.0 took for a stack, if that broke ``max_misfit``, or None.

    The results that 0.2.0 saved keep that cell, with a warning.
    """
    if not stack.max_misfit:
        return None
    cell = _moires(stack).search.cell(stack.max_misfit, by_sides=True)
    if cell is None or cell.misfit <= stack.max_misfit:
        return None
    warn_accuracy(
        f"This stack was saved by moire_relax 0.2.0 with a misfit of {cell.misfit:.2g}, beyond its "
        f"max_misfit = {stack.max_misfit:g}. It keeps that cell; describe and solve it again for "
        "one within the limit."
    )
    return given_cell(cell.sides.T, cell.counts)


def layout_of(stack: Described, on: GivenCell | None = None) -> Layout:
    """Return a stack's layout, on the given cell or on its own, or raise InputError."""
    moires = _moires(stack)
    bilayers = tuple(moires.asked.bilayers)
    given = moires.asked.matrices
    if on is None:
        cell = _common_cell(moires, stack.max_misfit)
    else:
        given_sides, given_counts = on
        cell = CommonCell(np.array(given_sides).T, np.array(given_counts), 0)

    matrices = cell.matrices(bilayers)
    misfit = cell.misfit
    if on is None:  # the reference fits by construction, so it is spared the rounding
        matrices[moires.reference] = given[moires.reference]
    elif not is_flat(matrices - given):
        misfit = float(np.linalg.norm(matrices - given, 2, axis=(1, 2)).max())

    supercell = stack.supercell or ONE_CELL
    sides = cell.sides @ supercell
    sheets = moires.asked.solved_sheets(matrices, moires.reference, stack.order)
    bending = None
    if stack.bending is not None:
        bending = resolved(stack.bending, bilayers, any(sheet.rigid for sheet in stack.sheets))
    layout = Layout(
        sheets=sheets,
        bilayers=bilayers,
        lattice_vectors=sides.T,
        reciprocal_vectors=2 * math.pi * np.linalg.inv(sides),
        counts=cell.counts @ supercell,
        matrices=matrices,
        held=tuple(index in stack.held for index in range(len(bilayers))),
        reference=moires.reference,
        misfit=misfit,
        supercell=supercell,
        order=stack.order,
        bending=bending,
    )
    _check_interfaces(stack, layout, given)
    return layout


def _common_cell(moires: _Moires, max_misfit: float) -> CommonCell:
    """Return the moirés' common cell, or raise InputError with the misfits that would give one."""
    cell = moires.search.cell(max_misfit)
    if cell is not None:
        return cell
    offers = moires.search.offers(max_misfit)
    if offers:
        remedy = (
            "A misfit (--max-misfit) changes twists (in radians) and strains to fit one of "
            f"these:{moires.asked.table(offers)}"
        )
    else:
        remedy = "Bring their periods closer together, or relax them as separate stacks."
    raise InputError(
        f"The moirés of this stack are incommensurate: within max_misfit = {max_misfit:g}, they "
        f"share no cell of up to {REACH} periods of interface {moires.reference}. {remedy}"
    )


def _check_interfaces(stack: Described, layout: Layout, given: Floats) -> None:
    """Raise InputError if nothing can relax, or if aligned layers could slide either way."""
    moires = [bool(counts.any()) for counts in layout.counts]
    if all(all(layout.rigid[index : index + 2]) for index in np.flatnonzero(moires)):
        raise InputError(
            "Nothing in this stack can relax: every moiré lies between two rigid layers. Let "
            f"layer {layout.reference} or {layout.reference + 1} deform, by leaving out its rigid."
        )
    for index, bilayer in enumerate(layout.bilayers):
        if moires[index] or layout.held[index] or is_in_a_well(bilayer, layout.offsets[index]):
            continue
        cause = "" if is_flat(given[index]) else f" once max_misfit = {stack.max_misfit:g} is used"
        lowest = lowest_stackings(bilayer)[0]
        better = offset_text(stack.sheets[index].offset + lowest)
        if is_in_a_well(bilayer, lowest):
            move = (
                f"For the lowest stacking, give layer {index + 1} the offset [{better}] (--offset "
                f"{index + 1}:{better.replace(' ', '')}), and move the layers above with it. "
                "Or hold"
            )
        else:
            move = "Its model has no well to settle in, so hold"
        raise InputError(
            f"Layers {index} and {index + 1} are aligned{cause}, and their relative offset "
            f"[{offset_text(layout.offsets[index])}] is at or near a maximum or a saddle of their "
            f"adhesion, from which they could slide either way. {move} the interface where it "
            f"is, with held = {sorted([*stack.held, index])} (--held {index})."
        )


def warn_of_approximations(stack: Described, layout: Layout) -> None:
    """Warn wherever the cell is further from the stack than its description suggests."""
    if layout.bending is not None:
        _warn_of_bending(layout, layout.bending)
    twists = np.array([sheet.twist_deg for sheet in stack.sheets])
    means = (twists[1:] + twists[:-1]) / 2
    turns = abs(means - means[layout.reference]) * layout.counts.any(axis=(1, 2))
    if stack.order == "first" and turns.max() > _LEAST_TURN_DEG:
        warn_accuracy(
            f"The moirés of interfaces {layout.reference} and {turns.argmax()} are turned by "
            f"{turns.max():.3g}° against each other, which first order leaves out: this cell is "
            "the inside of one domain of a longer supermoiré. For the whole of it, give "
            'order = "exact" (--twist-order exact), with twists about the middle of the stack.'
        )
    if not layout.misfit:
        return
    for loss in _moires(stack).asked.losses(layout.matrices):
        warn_accuracy(
            f"To fit a common cell, a misfit of {layout.misfit:.2g} {loss.sentence}. A smaller "
            "max_misfit (--max-misfit) keeps more, and 0 gives the exact cell or lists near ones."
        )


def nearer_cells(stack: Described, layout: Layout) -> str:
    """Return a sentence with a table of the shorter cells, or "" if there are none."""
    moires = _moires(stack)
    offers = moires.search.offers(stack.max_misfit, layout.area / cell_count(layout.supercell))
    if not offers:
        return ""
    return f"A larger misfit (--max-misfit) admits a shorter cell:{moires.asked.table(offers)}"


def _warn_of_bending(layout: Layout, bending: Bending) -> None:
    """Warn of a pressure past the linear range, and of a fixed cell that may buckle."""
    squeeze = bending.pressure_gpa * GPA / min(bending.spacing_stiffness)
    if squeeze > SURE_SQUEEZE:
        warn_accuracy(
            f"{bending.pressure_gpa:g} GPa closes a spacing by {squeeze:.2f} Å, where real layers "
            "stiffen. At 3 GPa, graphene's ζ1 comes out 11% too high, and its spacing 0.11 Å short."
        )
    stress = np.zeros((2, 2))  # σ = (K - G) tr(ε) + 2 G ε, summed over the layers
    for layer, sheet in zip(layout.layers, layout.sheets, strict=True):
        strain = sheet.strain.matrix
        tension = (layer.bulk_modulus - layer.shear_modulus) * np.trace(strain)
        stress += tension * np.eye(2) + 2 * layer.shear_modulus * strain
    is_loose = bending.cell == "fixed" and not any(layout.rigid)
    if is_loose and np.linalg.eigvalsh(stress)[0] < -_LEAST_STRESS:
        warn_accuracy(
            "This fixed cell is under compression, which can buckle it as a whole, so the ripple "
            "may depend on the cell's size. Compare a supercell, or let the cell be free."
        )
