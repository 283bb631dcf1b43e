"""From a stack's description to its layout, with the refusals and warnings on the way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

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


class Described(Protocol):
    """The fields of a Stack."""

    @property
    def sheets(self) -> Sequence[Sheet]: ...
    @property
    def interfaces(self) -> Sequence[RelaxationModel]: ...
    @property
    def held(self) -> Sequence[int]: ...
    @property
    def order(self) -> str: ...
    @property
    def max_misfit(self) -> float: ...
    @property
    def supercell(self) -> Supercell | None: ...
    @property
    def bending(self) -> Bending | None: ...


def _moires(stack: Described) -> tuple[Asked, int, CellSearch]:
    """The interfaces with their A as given, the reference, and the search for their cell."""
    sheets, bilayers = stack.sheets, joined(stack.sheets, stack.interfaces)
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
    return Asked(sheets, bilayers, given), reference, CellSearch(given, constants, reference)


def given_cell(sides: Floats, counts: Integers) -> GivenCell:
    """Sides as rows, and counts, in a form that can be compared and hashed."""
    rows = tuple(map(tuple, sides.tolist()))
    return rows, tuple(tuple(map(tuple, each)) for each in counts.tolist())


def cell_of_0_2(stack: Described) -> GivenCell | None:
    """The cell that 0.2.0 took for a stack, if that broke ``max_misfit``. Its results keep it."""
    cell = _moires(stack)[2].cell(stack.max_misfit, by_sides=True) if stack.max_misfit else None
    if cell is None or cell.misfit <= stack.max_misfit:
        return None
    warn_accuracy(
        f"This stack was saved by moire_relax 0.2.0 with a misfit of {cell.misfit:.2g}, beyond its "
        f"max_misfit = {stack.max_misfit:g}. It keeps that cell; describe and solve it again for "
        "one within the limit."
    )
    return given_cell(cell.sides.T, cell.counts)


def layout_of(stack: Described, on: GivenCell | None = None) -> Layout:
    """Resolve a stack, on a given cell or on its own, or say why it cannot be relaxed."""
    asked, reference, search = _moires(stack)
    bilayers, given = tuple(asked.bilayers), asked.matrices
    cell = (
        CommonCell(np.array(on[0]).T, np.array(on[1]), 0) if on else search.cell(stack.max_misfit)
    )
    if cell is None:
        offers = search.offers(stack.max_misfit)
        raise InputError(
            f"The moirés of this stack are incommensurate: within max_misfit = "
            f"{stack.max_misfit:g}, they share no cell of up to {REACH} periods of interface "
            f"{reference}. "
            + (
                "A misfit (--max-misfit) changes twists (in radians) and strains to fit one of "
                f"these:{asked.table(offers)}"
                if offers
                else "Bring their periods closer together, or relax them as separate stacks."
            )
        )
    matrices, misfit = cell.matrices(bilayers), cell.misfit
    if on is None:
        matrices[reference] = given[reference]
    elif not is_flat(matrices - given):
        misfit = float(np.linalg.norm(matrices - given, 2, axis=(1, 2)).max())
    sides = cell.sides @ (supercell := stack.supercell or ONE_CELL)
    layout = Layout(
        sheets=asked.solved_sheets(matrices, reference, stack.order),
        bilayers=bilayers,
        lattice_vectors=sides.T,
        reciprocal_vectors=2 * math.pi * np.linalg.inv(sides),
        counts=cell.counts @ supercell,
        matrices=matrices,
        held=tuple(index in stack.held for index in range(len(bilayers))),
        reference=reference,
        misfit=misfit,
        supercell=supercell,
        order=stack.order,
        bending=stack.bending
        and resolved(stack.bending, bilayers, any(x.rigid for x in stack.sheets)),
    )
    _check_interfaces(stack, layout, given)
    return layout


def _check_interfaces(stack: Described, layout: Layout, given: Floats) -> None:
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
        move = (
            f"For the lowest stacking, give layer {index + 1} the offset [{better}] (--offset "
            f"{index + 1}:{better.replace(' ', '')}), and move the layers above with it. Or hold"
            if is_in_a_well(bilayer, lowest)
            else "Its model has no well to settle in, so hold"
        )
        raise InputError(
            f"Layers {index} and {index + 1} are aligned{cause}, and their relative offset "
            f"[{offset_text(layout.offsets[index])}] is at or near a maximum or a saddle of their "
            f"adhesion, from which they could slide either way. {move} the interface where it "
            f"is, with held = {sorted([*stack.held, index])} (--held {index})."
        )


def warn_of_approximations(stack: Described, layout: Layout) -> None:
    """Say where the cell is further from the stack than its description suggests."""
    if layout.bending is not None:
        _warn_of_bending(layout, layout.bending)
    twists = np.array([sheet.twist_deg for sheet in stack.sheets])
    means = (twists[1:] + twists[:-1]) / 2
    turns = abs(means - means[layout.reference]) * layout.counts.any(axis=(1, 2))
    if stack.order == "first" and turns.max() > 1e-9:
        warn_accuracy(
            f"The moirés of interfaces {layout.reference} and {turns.argmax()} are turned by "
            f"{turns.max():.3g}° against each other, which first order leaves out: this cell is "
            "the inside of one domain of a longer supermoiré. For the whole of it, give "
            'order = "exact" (--twist-order exact), with twists about the middle of the stack.'
        )
    for loss in _moires(stack)[0].losses(layout.matrices) if layout.misfit else ():
        warn_accuracy(
            f"To fit a common cell, a misfit of {layout.misfit:.2g} {loss.sentence}. A smaller "
            "max_misfit (--max-misfit) keeps more, and 0 gives the exact cell or lists near ones."
        )


def nearer_cells(stack: Described, layout: Layout) -> str:
    """A sentence with a table of the shorter cells. It is empty if there are none."""
    asked, _, search = _moires(stack)
    if offers := search.offers(stack.max_misfit, layout.area / cell_count(layout.supercell)):
        return f"A larger misfit (--max-misfit) admits a shorter cell:{asked.table(offers)}"
    return ""


def _warn_of_bending(layout: Layout, bending: Bending) -> None:
    if (squeeze := bending.pressure_gpa * GPA / min(bending.spacing_stiffness)) > SURE_SQUEEZE:
        warn_accuracy(
            f"{bending.pressure_gpa:g} GPa closes a spacing by {squeeze:.2f} Å, where real layers "
            "stiffen. At 3 GPa, graphene's ζ1 comes out 11% too high, and its spacing 0.11 Å short."
        )
    stress = sum(
        (x.bulk_modulus - x.shear_modulus) * np.trace(sheet.strain.matrix) * np.eye(2)
        + 2 * x.shear_modulus * sheet.strain.matrix
        for x, sheet in zip(layout.layers, layout.sheets, strict=True)
    )
    is_loose = bending.cell == "fixed" and not any(layout.rigid)
    if is_loose and np.linalg.eigvalsh(stress)[0] < -1e-12:
        warn_accuracy(
            "This fixed cell is under compression, which can buckle it as a whole, so the ripple "
            "may depend on the cell's size. Compare a supercell, or let the cell be free."
        )
