"""How fine a grid a problem needs, foreseen from the width of its domain walls."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..functional.grid import Cell, Shape, fast_shape
from ..geometry import MoireGeometry, lattice
from ..models.bilayer import Bilayer, potential
from ..models.layout import Layout
from ..numerics.arrays import Floats

#: The condition number of A from which a moiré is more like stripes than like a network.
NEARLY_SINGULAR = 30
_MANY = 10  # walls' widths across the cell


class Resolution:
    """Half the sides of the grids for one problem.

    The constants are fitted to converged spectra of graphene. They only set where a solve starts
    and what it costs: its error is measured afterwards.
    """

    def __init__(self, bilayer: Bilayer, geometry: MoireGeometry) -> None:
        self.cell = Cell(geometry)
        adhesion = potential(bilayer)
        lowest, largest, domain = adhesion.curvatures
        #: The inverse width of a wall, in steps of each reciprocal basis vector.
        self.walls: Floats = math.sqrt(2 * largest / bilayer.shear_modulus) / self.cell.lengths
        self._first_shell = self.cell.extent(lattice.INNER_SHELLS[0])
        self._harmonics = self.cell.extent(adhesion.indices)
        elastic = bilayer.shear_modulus / 2 * float(self.cell.lengths.min()) ** 2
        #: Below 1 the energy is strictly convex, so that it has one minimum and no saddle.
        self.concavity = -lowest / elastic
        self._mass_ratio = domain / elastic

    def assured_stiffness(self, strength: float = 1.0) -> float:
        """A lower bound, at every field, on the eigenvalues of the Hessian in y, where positive."""
        return (1 - strength * self.concavity) / (1 + strength * self._mass_ratio)

    @property
    def is_crowded(self) -> bool:
        """Whether the moiré's own period is only a few walls' widths, however large the cell."""
        return bool(4 * self._first_shell.max() > self.walls.max())

    @cached_property
    def _has_stripes(self) -> bool:
        is_large = self.is_crowded and self.walls.max() > _MANY
        return bool(is_large and np.linalg.cond(self.cell.matrix) > NEARLY_SINGULAR)

    def strengths(self) -> list[float]:
        """The shares of the adhesion to pass on the way up, from where it is all but convex.

        A factor of 4 halves the walls' width. Under a pure twist they stay in their places, and
        every other step will do. Near a singular A they lock into stripes at the end, and a long
        step there makes pairs of nodes that have far to glide, or stay and cost energy.
        """
        powers = np.arange(max(math.ceil(math.log(max(self.concavity, 1) / 2, 4)), 0), 0.0, -1)
        if self.cell.is_pure_twist:
            powers = powers[powers % 2 == 1]
        elif len(powers) > 1 and np.linalg.cond(self.cell.matrix) > NEARLY_SINGULAR:
            powers = np.append(powers[:-1], np.arange(1.75, 0, -0.25))
        return [4.0**-power for power in powers.tolist()]

    def survey(self, strength: float = 1.0, rough: bool = False) -> Floats:
        """Fine enough that walls glide: a coarser grid pins them, and fakes saddles and minima.

        A ``rough`` one has about a third of the points, and is for a field that is only a start.
        """
        walls = math.sqrt(strength) * self.walls
        # The softest modes soften as 1/walls², so the pinning has to fall faster than that.
        per_wall = 2.2 + 0.48 * math.log(max(float(walls.max()), 1.0))
        if rough and self._has_stripes:  # they lie so close that their walls stay wide
            return self._harmonics + (per_wall - 2.4) * walls
        return self._harmonics + self._first_shell + (per_wall - 1.5 * rough) * walls

    def sketch(self) -> Floats:
        """Rougher still where the walls are wide, since V's outer harmonics are then weak."""
        rough = self.survey(rough=True)
        return np.maximum(
            rough - self._harmonics + 0.45 * self._first_shell, self._harmonics + self._first_shell
        )

    def for_error(self, error: float) -> Floats:
        """Fine enough for about this relative RMS error."""
        digits = min(-math.log10(error), 15.0)
        return np.maximum(digits * (0.45 * self._first_shell + 0.92 * self.walls), self.survey())

    def padded(self, half_sides: Floats) -> Shape:
        """A grid with room for the modes that a field of this extent excites but lacks."""
        return fast_shape(half_sides + np.maximum(self._harmonics, 0.12 * half_sides))


class StackResolution(Resolution):
    """As fine as any of the moirés would need alone.

    Moirés also mix their harmonics, which the verification finds where it matters.
    """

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
