"""How fine a grid a stack needs: as fine as any of its moirés would need alone."""

from __future__ import annotations

import math

import numpy as np

from .. import lattice
from ..functional.grid import Cell
from ..functional.resolution import Resolution
from ..models.bilayer import potential
from .layout import Layout


class StackResolution(Resolution):
    """Moirés also mix their harmonics, which the verification finds where it matters."""

    def __init__(self, layout: Layout) -> None:
        self.cell = cell = Cell(layout)
        cell.is_pure_twist = False  # a stack's offsets can slide, so no symmetry holds its walls
        moires = np.flatnonzero(layout.counts.any(axis=(1, 2))).tolist()
        widths, concavities, first_shells, harmonics = [], [], [], []
        for index in moires:
            bilayer, counts = layout.bilayers[index], layout.counts[index]
            adhesion = potential(bilayer)
            lowest, largest, _ = adhesion.curvatures
            # A layer between two moirés is pulled by both, as if it were softer.
            shear = bilayer.shear_modulus / (1 + len({index - 1, index + 1} & {*moires}) / 2)
            own = adhesion.reciprocal_vectors @ layout.matrices[index]
            shortest = max(lattice.nearest_distances(own)[0], float(cell.lengths.min()))
            widths.append(math.sqrt(2 * largest / shear))
            concavities.append(-lowest / (shear / 2 * shortest**2))
            first_shells.append(cell.extent(lattice.INNER_SHELLS[0] @ counts))
            harmonics.append(cell.extent(adhesion.indices @ counts))
        self.walls = max(widths) / cell.lengths
        self.concavity = max(concavities)
        self._first_shell, self._harmonics = np.max(first_shells, axis=0), np.max(harmonics, axis=0)

    def assured_stiffness(self, strength: float = 1.0) -> float:
        """None: a free offset or a longer period can be unstable at any strength."""
        return 0.0
