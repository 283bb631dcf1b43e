"""A stack resolved into the numbers of its energy: layers, interfaces and their common cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np

from .. import lattice
from ..errors import InputError, warn_accuracy
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, Layer
from ..numerics.arrays import Floats, Integers
from .common_cell import REACH, CellSearch, is_flat, is_invertible, moire_cells
from .neighbours import is_in_a_well, joined, lowest_stackings, offset_text, shift_matrix
from .sheet import Sheet


@attrs.frozen(eq=False)
class Layout:
    """N layers from the bottom up, and the N - 1 interfaces between them.

    At x = s @ lattice_vectors, the rigid phases (G1·U, G2·U) of interface i are
    2π (counts[i] @ s + offsets[i]). ``matrices`` are the A that fit the cell, and ``misfit`` is the
    most that one of them was changed. The ``reference`` is the lowest interface with a moiré cell.
    """

    layers: tuple[Layer, ...]
    rigid: tuple[bool, ...]
    bilayers: tuple[Bilayer, ...]
    held: tuple[bool, ...]
    reference: int
    lattice_vectors: Floats
    reciprocal_vectors: Floats
    counts: Integers
    offsets: Floats
    matrices: Floats
    misfit: float
    is_supercell: bool

    def __attrs_post_init__(self) -> None:
        for value in attrs.astuple(self, recurse=False):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def matrix(self) -> Floats:
        """The reference's A."""
        matrix: Floats = self.matrices[self.reference]
        return matrix

    @property
    def area(self) -> float:
        """Area of the cell, in Å²."""
        return abs(float(np.linalg.det(self.lattice_vectors)))

    @property
    def moire_cells(self) -> list[int]:
        """How many cells of its own moiré each interface has in the cell."""
        return moire_cells(self.counts)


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
    def supercell(self) -> Sequence[Sequence[int]] | None: ...


def _moires(stack: Described) -> tuple[tuple[Bilayer, ...], Floats, int, CellSearch]:
    """The interfaces, their A as given, the reference, and the search for their cell."""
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
    return bilayers, given, reference, CellSearch(given, constants, reference)


def layout_of(stack: Described) -> Layout:
    """Resolve a stack, or say why it cannot be relaxed."""
    bilayers, given, reference, search = _moires(stack)
    if (cell := search.cell(stack.max_misfit)) is None:
        near = search.listing(stack.max_misfit)
        raise InputError(
            f"The moirés of this stack are incommensurate: within max_misfit = "
            f"{stack.max_misfit:g}, they share no cell of up to {REACH} periods of interface "
            f"{reference}. "
            + (
                f"A misfit (--max-misfit) changes twists (in radians) and strains to fit: {near}."
                if near
                else "Bring their periods closer together, or relax them as separate stacks."
            )
        )
    bases = np.array([lattice.lattice_vectors(x.lattice_constant).T for x in bilayers])
    matrices = bases @ cell.counts @ np.linalg.inv(cell.sides)
    matrices[reference] = given[reference]
    misfit = float(np.linalg.norm(matrices - given, 2, axis=(1, 2)).max())
    multiples = np.array(stack.supercell or ((1, 0), (0, 1)))
    sides = cell.sides @ multiples
    layout = Layout(
        layers=(bilayers[0].bottom, *(bilayer.top for bilayer in bilayers)),
        rigid=tuple(sheet.rigid for sheet in stack.sheets),
        bilayers=bilayers,
        held=tuple(index in stack.held for index in range(len(bilayers))),
        reference=reference,
        lattice_vectors=sides.T,
        reciprocal_vectors=2 * math.pi * np.linalg.inv(sides),
        counts=cell.counts @ multiples,
        offsets=np.diff([sheet.offset for sheet in stack.sheets], axis=0),
        matrices=matrices,
        misfit=misfit if misfit > 1e-14 else 0.0,
        is_supercell=moire_cells(multiples[None]) != [1],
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
    twists = np.array([sheet.twist_deg for sheet in stack.sheets])
    means = (twists[1:] + twists[:-1]) / 2
    turns = abs(means - means[layout.reference]) * layout.counts.any(axis=(1, 2))
    if stack.order == "first" and turns.max() > 1e-9:
        warn_accuracy(
            f"The moirés of interfaces {layout.reference} and {turns.argmax()} are turned by "
            f"{turns.max():.3g}° against each other, which first order leaves out: this cell is "
            "the inside of one domain of a longer supermoiré. For the whole of it, give "
            'order = "exact" (--order exact), with twists about the middle of the stack.'
        )
    if layout.misfit > 2 * stack.max_misfit + 1e-10:
        warn_accuracy(
            f"The sides of the cell miss by at most max_misfit = {stack.max_misfit:g}, but the "
            f"cell is so thin that the misfit across it is {layout.misfit:.2g}. A smaller "
            "max_misfit gives a closer cell."
        )


def nearer_cells(stack: Described) -> str:
    """A sentence that lists the shorter cells, and the ``max_misfit`` of each. Empty if none."""
    search = _moires(stack)[3]
    cell = search.cell(stack.max_misfit)
    near = search.listing(stack.max_misfit, abs(np.linalg.det(cell.sides)) if cell else math.inf)
    return near and f"A larger misfit (--max-misfit) admits a shorter cell: {near}."
