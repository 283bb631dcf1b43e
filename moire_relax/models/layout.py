"""Layers on a periodic cell, resolved into the numbers of their energy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import attrs
import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry, lattice
from ..numerics.arrays import Floats, Integers
from .bending import Bending
from .bilayer import Bilayer, Layer
from .sheet import Sheet

Supercell = tuple[tuple[int, int], tuple[int, int]]
ONE_CELL: Supercell = ((1, 0), (0, 1))


@attrs.frozen(eq=False)
class Layout:
    """N layers from the bottom up, and the N - 1 interfaces between them.

    At x = s @ lattice_vectors, the rigid phases (G1·U, G2·U) of interface i are
    2π (counts[i] @ s + offsets[i]). ``matrices`` are the A that fit the cell, and ``misfit`` is the
    most that one of them was changed; ``sheets`` have the twists and strains that go with them.
    The ``reference`` is the lowest interface with a moiré cell.
    """

    sheets: tuple[Sheet, ...]
    bilayers: tuple[Bilayer, ...]
    lattice_vectors: Floats
    reciprocal_vectors: Floats
    counts: Integers
    matrices: Floats
    held: tuple[bool, ...] = (False,)
    reference: int = 0
    misfit: float = 0.0
    supercell: Supercell = ONE_CELL
    #: The layers by name, in the order in which a bilayer lists them. A stack's have only numbers.
    names: dict[str, int] = attrs.field(factory=dict)
    #: In the twists and strains: "first" or "exact".
    order: str = "first"
    #: With a stiffness for each layer and interface, if the layers bend.
    bending: Bending | None = None

    def __attrs_post_init__(self) -> None:
        for value in attrs.astuple(self, recurse=False):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @staticmethod
    def of_bilayer(bilayer: Bilayer, geometry: MoireGeometry) -> Layout:
        """Two layers on their moiré's own cell."""
        half = geometry.twist_deg / 2
        sheets = Sheet(0.0 - half), Sheet(half, geometry.strain)
        cell = geometry.lattice_vectors, geometry.reciprocal_vectors
        moire = np.eye(2, dtype=np.int64)[None], geometry.matrix[None]
        return Layout(sheets, (bilayer,), *cell, *moire, names={"top": 1, "bottom": 0})

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Each layer's material."""
        return (self.bilayers[0].bottom, *(bilayer.top for bilayer in self.bilayers))

    @property
    def listed(self) -> list[int]:
        """The layers in the order in which users give and get one value for each."""
        return list(self.names.values() or range(len(self.sheets)))

    @property
    def rigid(self) -> tuple[bool, ...]:
        """Whether each layer keeps its shape."""
        return tuple(sheet.rigid for sheet in self.sheets)

    @property
    def offsets(self) -> Floats:
        """Each interface's given offset."""
        return np.diff([sheet.offset for sheet in self.sheets], axis=0)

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
    def is_supercell(self) -> bool:
        """Whether the cell is larger than the moirés need."""
        return lattice.cell_count(self.supercell) > 1

    @property
    def moire_cells(self) -> list[int]:
        """How many cells of its own moiré each interface has in the cell."""
        return list(map(lattice.cell_count, self.counts))

    @property
    def moire_waves(self) -> Floats:
        """Each interface's g1 and g2, as rows."""
        return self.counts @ self.reciprocal_vectors


def need_flat(layout: Layout, what: str) -> None:
    """Refuse layers that were free to bend."""
    if layout.bending is not None:
        raise UnsupportedProblemError(
            f"These layers were free to bend, and {what}. Relax them without bending (--bending), "
            "which suits a supported homobilayer."
        )


def height_levers(rigid: Sequence[bool]) -> Floats:
    """From the interfaces' spacings to the layers' heights.

    The mean of the rigid layers stays flat, or else that of all.
    """
    weights = np.array(rigid, float) if any(rigid) else np.ones(len(rigid))
    levers = np.tril(np.ones((len(rigid), len(rigid) - 1)), -1)
    return levers - weights @ levers / weights.sum()


def twist_words(layout: Layout) -> str:
    """The layers' twists, in short: "20 × -0.5°, 0.5°"."""
    runs = [(twist, len([*run])) for twist, run in groupby(x.twist_deg for x in layout.sheets)]
    twists = [
        f"{count} × {twist:z.4g}°" if count > 2 else ", ".join([f"{twist:z.4g}°"] * count)
        for twist, count in runs
    ]
    return ", ".join(twists[:6]) + ", …" * (len(twists) > 6)
