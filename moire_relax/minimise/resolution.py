"""How fine a grid a problem needs, predicted from the width of its domain walls."""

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
#: The number of walls' widths across the cell from which such stripes are many.
_MANY_STRIPES = 10


class Resolution:
    """Predicts half the sides of the grids for one bilayer.

    The numbers in the methods are fitted to converged spectra of graphene. They only set where a
    solve starts and what it costs, since its error is measured afterwards.

    Attributes:
        cell: The moiré lattice in its shortest basis.
        walls: The inverse width of a wall, √(2 V″ / G), in steps of each reciprocal basis vector.
        concavity: V's most negative curvature over the softest elastic mode's stiffness. Below 1
            the energy is strictly convex, so that it has one minimum and no saddle.
    """

    cell: Cell
    walls: Floats
    concavity: float
    #: Half the sides of the grids that hold the first shell, and all of V's harmonics.
    _first_shell: Floats
    _harmonics: Floats

    def __init__(self, bilayer: Bilayer, geometry: MoireGeometry) -> None:
        self.cell = Cell(geometry)
        adhesion = potential(bilayer)
        lowest_curvature, largest_curvature, domain_curvature = adhesion.curvatures
        self.walls = math.sqrt(2 * largest_curvature / bilayer.shear_modulus) / self.cell.lengths
        self._first_shell = self.cell.extent(lattice.INNER_SHELLS[0])
        self._harmonics = self.cell.extent(adhesion.indices)
        softest_elastic = bilayer.shear_modulus / 2 * float(self.cell.lengths.min()) ** 2
        self.concavity = -lowest_curvature / softest_elastic
        self._mass_ratio = domain_curvature / softest_elastic

    def assured_stiffness(self, strength: float = 1.0) -> float:
        """Return a lower bound on the eigenvalues of the Hessian in y, at every field.

        It is a bound only where it is positive.
        """
        return (1 - strength * self.concavity) / (1 + strength * self._mass_ratio)

    @property
    def is_crowded(self) -> bool:
        """Whether the moiré's own period is only a few walls' widths, however large the cell."""
        return bool(4 * self._first_shell.max() > self.walls.max())

    @property
    def _is_nearly_singular(self) -> bool:
        """Whether the moiré is far longer than it is wide."""
        return bool(np.linalg.cond(self.cell.matrix) > NEARLY_SINGULAR)

    @cached_property
    def _has_stripes(self) -> bool:
        """Whether the cell holds many parallel walls, close together."""
        has_many_walls = self.is_crowded and self.walls.max() > _MANY_STRIPES
        return bool(has_many_walls and self._is_nearly_singular)

    def strengths(self) -> list[float]:
        """Return rising fractions of the adhesion, starting where the energy is nearly convex.

        A factor of 4 halves the walls' width. Under a pure twist the walls do not move, and every
        second step can be skipped. Near a singular A they lock into stripes at the end, and a long
        step there makes pairs of nodes that have far to glide, or stay and cost energy.
        """
        # The first strength brings the concavity down to 2 or less.
        steps = max(math.ceil(math.log(max(self.concavity, 1) / 2, 4)), 0)
        powers = np.arange(steps, 0.0, -1)
        if self.cell.is_pure_twist:
            powers = powers[powers % 2 == 1]
        elif len(powers) > 1 and self._is_nearly_singular:
            powers = np.append(powers[:-1], np.arange(1.75, 0, -0.25))
        return [4.0**-power for power in powers.tolist()]

    def survey(self, strength: float = 1.0, rough: bool = False) -> Floats:
        """Return half the sides of a grid that is just fine enough for the walls to glide.

        This is the survey grid. A coarser grid pins the walls to its points, which creates spurious
        saddles and minima. A ``rough`` grid has about a third of the points, and is for a field
        that is only a start.
        """
        walls = math.sqrt(strength) * self.walls
        # The softest modes soften as 1/walls², so the pinning has to fall faster than that.
        modes_per_wall = 2.2 + 0.48 * math.log(max(float(walls.max()), 1.0))
        if rough and self._has_stripes:
            # Stripes lie so close together that their walls stay wide.
            return self._harmonics + (modes_per_wall - 2.4) * walls
        if rough:
            modes_per_wall -= 1.5
        return self._harmonics + self._first_shell + modes_per_wall * walls

    def sketch(self) -> Floats:
        """Return half the sides of a grid that is coarser still, for the starts on a large cell.

        It saves points where the walls are wide, since V's outer harmonics are then weak.
        """
        without_harmonics = self.survey(rough=True) - self._harmonics + 0.45 * self._first_shell
        return np.maximum(without_harmonics, self._harmonics + self._first_shell)

    def for_error(self, error: float) -> Floats:
        """Return half the sides of a grid that leaves about this relative RMS error."""
        digits = min(-math.log10(error), 15.0)
        modes_per_digit = 0.45 * self._first_shell + 0.92 * self.walls
        return np.maximum(digits * modes_per_digit, self.survey())

    def padded(self, half_sides: Floats) -> Shape:
        """Return a grid with room for the modes that a field of this extent excites but lacks."""
        return fast_shape(half_sides + np.maximum(self._harmonics, 0.12 * half_sides))


class StackResolution(Resolution):
    """Predicts a stack's grids, as the finest that any of its moirés would need alone.

    Moirés also mix their harmonics, which the verification finds where it matters. A stack has no
    one bilayer, so this class finds all of its parent's attributes in its own way.
    """

    def __init__(self, layout: Layout) -> None:
        cell = Cell(layout)
        cell.is_pure_twist = False  # A stack's offsets can slide, so no symmetry holds its walls.
        moires = np.flatnonzero(layout.counts.any(axis=(1, 2))).tolist()
        inverse_widths = []
        concavities = []
        first_shells = []
        harmonics = []
        for index in moires:
            bilayer = layout.bilayers[index]
            adhesion = potential(bilayer)
            lowest_curvature, largest_curvature, _ = adhesion.curvatures
            # A layer between two moirés is pulled by both, as if it were softer.
            neighbouring_moires = len({index - 1, index + 1} & set(moires))
            shear = bilayer.shear_modulus / (1 + neighbouring_moires / 2)
            moire_vectors = adhesion.reciprocal_vectors @ layout.matrices[index]
            shortest = max(lattice.nearest_distances(moire_vectors)[0], float(cell.lengths.min()))
            inverse_widths.append(math.sqrt(2 * largest_curvature / shear))
            concavities.append(-lowest_curvature / (shear / 2 * shortest**2))
            first_shells.append(cell.extent(lattice.INNER_SHELLS[0] @ layout.counts[index]))
            harmonics.append(cell.extent(adhesion.indices @ layout.counts[index]))
        self.cell = cell
        self.walls = max(inverse_widths) / cell.lengths
        self.concavity = max(concavities)
        self._first_shell = np.max(first_shells, axis=0)
        self._harmonics = np.max(harmonics, axis=0)

    def assured_stiffness(self, strength: float = 1.0) -> float:
        """Return 0, since a free offset or a longer period can be unstable at any strength."""
        return 0.0
