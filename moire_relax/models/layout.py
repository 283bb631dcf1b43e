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
#: A title or a message lists no more runs of twists than this, so that it stays on one line.
_MAX_LISTED_TWISTS = 6


@attrs.frozen(eq=False)
class Layout:
    """N layers from the bottom up, and the N - 1 interfaces between them, on one periodic cell.

    At x = s @ lattice_vectors, the rigid phases (G1·U, G2·U) of interface i are
    2π (counts[i] @ s + offsets[i]),

    where s holds fractional coordinates, U is the shift between the two layers, and G1 and G2 are
    a layer's reciprocal vectors.

    Attributes:
        sheets: The layers, with the twists and strains that go with ``matrices``.
        bilayers: The model of each interface.
        lattice_vectors: The sides of the cell as rows, in Å.
        reciprocal_vectors: The cell's reciprocal vectors as rows, in 1/Å.
        counts: Each interface's g1 and g2 in the cell's reciprocal basis, of shape (N - 1, 2, 2).
        matrices: Each interface's stacking gradient A that fits the cell, of shape (N - 1, 2, 2).
        held: Whether each interface is kept from sliding.
        reference: The index of the lowest interface with a moiré cell.
        misfit: The largest change that was made to one of ``matrices`` to fit the cell.
        supercell: The cell's sides, as integer combinations of the sides of the smallest cell that
            the moirés need.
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
    #: The layers by name, in the order in which a bilayer lists them. A stack's layers have only
    #: indices.
    names: dict[str, int] = attrs.field(factory=dict)
    #: The order of the geometry in the twists and strains: "first" or "exact".
    order: str = "first"
    #: The bending settings, with a stiffness for each layer and interface, or None for flat layers.
    bending: Bending | None = None

    def __attrs_post_init__(self) -> None:
        for value in attrs.astuple(self, recurse=False):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @staticmethod
    def of_bilayer(bilayer: Bilayer, geometry: MoireGeometry) -> Layout:
        """Return the layout of two layers on their moiré's own cell."""
        half = geometry.twist_deg / 2
        sheets = Sheet(0.0 - half), Sheet(half, geometry.strain)
        return Layout(
            sheets=sheets,
            bilayers=(bilayer,),
            lattice_vectors=geometry.lattice_vectors,
            reciprocal_vectors=geometry.reciprocal_vectors,
            counts=np.eye(2, dtype=np.int64)[None],
            matrices=geometry.matrix[None],
            names={"top": 1, "bottom": 0},
        )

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
        """The given offset of each interface in fractions of a1 and a2, of shape (N - 1, 2)."""
        return np.diff([sheet.offset for sheet in self.sheets], axis=0)

    @property
    def matrix(self) -> Floats:
        """The stacking gradient A of the reference interface, of shape (2, 2)."""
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
        """The vectors g1 and g2 of each interface in 1/Å, as rows, of shape (N - 1, 2, 2)."""
        return self.counts @ self.reciprocal_vectors


def need_flat(layout: Layout, what: str) -> None:
    """Raise UnsupportedProblemError if the layers were free to bend. ``what`` gives the reason."""
    if layout.bending is not None:
        raise UnsupportedProblemError(
            f"These layers were free to bend, and {what}. Relax them without bending (--bending), "
            "which suits a supported homobilayer."
        )


def height_levers(rigid: Sequence[bool]) -> Floats:
    """Return the matrix of shape (N, N - 1) that turns spacings into the layers' heights.

    The mean height of the rigid layers stays flat or, if none is rigid, that of all layers.
    """
    weights = np.array(rigid, float) if any(rigid) else np.ones(len(rigid))
    levers = np.tril(np.ones((len(rigid), len(rigid) - 1)), -1)
    return levers - weights @ levers / weights.sum()


def twist_words(layout: Layout) -> str:
    """Return the layers' twists in short, such as "20 × -0.5°, 0.5°"."""
    runs = []
    for twist, equal_twists in groupby(sheet.twist_deg for sheet in layout.sheets):
        count = len(list(equal_twists))
        angle = f"{twist:z.4g}°"
        if count > 2:
            runs.append(f"{count} × {angle}")
        else:
            runs.append(", ".join([angle] * count))
    if len(runs) > _MAX_LISTED_TWISTS:
        runs = [*runs[:_MAX_LISTED_TWISTS], "…"]
    return ", ".join(runs)
