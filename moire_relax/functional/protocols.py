"""What the energies of a bilayer, a stack and bent layers offer, so that one minimiser serves all.

These add a grid to ``numerics.objective``, which is all that Newton's method itself needs.
"""

from __future__ import annotations

from typing import Any, Protocol, Self, TypeVar

from ..numerics.arrays import Vector
from ..numerics.objective import Hessian
from .grid import Grid
from .packing import Parities

_Energy = TypeVar("_Energy", bound="GridEnergy", covariant=True)


class GridState(Protocol[_Energy]):
    """An energy's value and derivatives at the unknowns ``y``."""

    y: Vector
    #: The energy per area, in eV/Å².
    energy: float
    #: The derivative of the energy with respect to ``y``.
    gradient: Vector

    @property
    def functional(self) -> _Energy:
        """The energy functional that was evaluated."""

    def sectors(self) -> list[Parities]:
        """Return the blocks of the Hessian that together hold every periodic perturbation."""

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """Return the Hessian of one sector or, without ``parities``, the one for a descent."""

    def rounded(self) -> Self:
        """Return the same state, with a Hessian of single precision where that saves time."""


class GridEnergy(Protocol):
    """An energy of the fields that a grid holds, with the adhesion scaled by ``strength``."""

    grid: Grid
    strength: float
    #: The size of the energy's variations, in eV/Å².
    energy_scale: float
    #: A lower bound on |y|² over the mean square displacement.
    softest: float
    #: The type of the numbers in the Hessian's products.
    dtype: type

    def at(self, y: Vector) -> GridState[Self]:
        """Return the energy and its derivatives at the unknowns ``y``."""

    def amplitudes(self, y: Vector) -> Vector:
        """Return the displacements on orthonormal waves, with the modes on the last two axes."""

    def zeros(self) -> Vector:
        """Return the unknowns of rigid layers."""

    def noise(self) -> Vector:
        """Return independent unit normal entries for one sector, the same ones on every run."""

    def on(self, grid: Grid, strength: float, precise: bool) -> Self:
        """Return the same problem on another grid, at this fraction of the adhesion.

        Unless ``precise``, the Hessian of a large grid has single precision.
        """

    def carried(self, other: Any, y: Vector) -> Vector:
        """Return this energy's unknowns for the field that has the unknowns ``y`` in ``other``.

        The other energy is that of the same layers, on a grid that is no finer.
        """

    def freed(self, sector: Parities, direction: Vector) -> tuple[Self, Vector]:
        """Return an energy whose fields can move along a direction of this sector.

        The direction is returned with it, in that energy's unknowns. The energy is this very one
        unless a symmetry has to be given up.
        """
