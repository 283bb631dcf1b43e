"""A field on a grid, which is the whole state of a minimisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import attrs

from ..functional.grid import Grid, Shape
from ..functional.protocols import GridEnergy, GridState
from ..numerics.arrays import Vector
from ..numerics.probe import Probe

Energy = TypeVar("Energy", bound=GridEnergy)
_OtherEnergy = TypeVar("_OtherEnergy", bound=GridEnergy)


@attrs.frozen(eq=False)
class Iterate(Generic[Energy]):
    """A displacement field, given as the unknowns of an energy on a grid.

    Attributes:
        energy: The problem on one grid. It also holds whatever the solve has decided so far, such
            as a symmetry that was given up or an interface's offset that is held fixed.
        y: The unknowns of that energy. They are never changed in place.
        stiffness: The lowest eigenvalue of the Hessian, once a check has shown that the field is a
            stable minimum. Until then it is None.
    """

    energy: Energy
    y: Vector
    stiffness: Probe | None = None

    @classmethod
    def of(cls, state: GridState[Energy], stiffness: Probe | None = None) -> Iterate[Energy]:
        """Return the field at which an energy was evaluated, without its derivatives."""
        return cls(state.functional, state.y, stiffness)

    @property
    def shape(self) -> Shape:
        """The number of points along each side of the field's grid."""
        return self.energy.grid.shape

    def on(self, grid: Grid, strength: float, precise: bool) -> Iterate[Energy]:
        """Return the same field on a grid that is no coarser, at this fraction of the adhesion."""
        return self.into(self.energy.on(grid, strength, precise))

    def into(self, energy: _OtherEnergy) -> Iterate[_OtherEnergy]:
        """Return the same field as the unknowns of another energy of the same layers."""
        return Iterate(energy, energy.carried(self.energy, self.y))


@attrs.frozen(eq=False)
class RigidLayers(Generic[Energy]):
    """The field δU = 0, from which a solve starts. Any grid holds it, so it has none yet.

    Attributes:
        energy_on: Builds the problem's energy. It takes the arguments of ``Iterate.on``.
        stiffness: A lower bound on the Hessian's eigenvalues at every field, if the energy is
            known to be convex.
    """

    energy_on: Callable[[Grid, float, bool], Energy]
    stiffness: Probe | None = None

    @property
    def shape(self) -> Shape:
        """The smallest grid that holds the field, which has no points."""
        return 0, 0

    def on(self, grid: Grid, strength: float, precise: bool) -> Iterate[Energy]:
        """Return the rigid layers on a grid, at this fraction of the adhesion."""
        energy = self.energy_on(grid, strength, precise)
        return Iterate(energy, energy.zeros())


#: Whatever a stage can start from.
Start = Iterate[Energy] | RigidLayers[Energy]
