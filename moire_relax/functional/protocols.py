"""What a bilayer's energy and a stack's have in common, so that one minimisation serves both."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from ..numerics.arrays import Vector
from ..numerics.objective import Hessian
from .grid import Grid
from .packing import Parities


class GridState(Protocol):
    """The energy and its derivatives at the unknowns ``y``."""

    y: Vector
    energy: float
    gradient: Vector

    @property
    def functional(self) -> GridEnergy:
        """What this is a state of."""

    def sectors(self) -> list[Parities]:
        """The blocks of the Hessian that together hold every perturbation."""

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """Of one sector, or else as a descent needs it."""

    def rounded(self) -> GridState:
        """The same, with a Hessian that need not be precise."""


class GridEnergy(Protocol):
    """An energy of the fields that a grid holds, with the adhesion scaled by ``strength``."""

    grid: Grid
    strength: float
    energy_scale: float
    #: A lower bound on |y|² over the mean square displacement.
    softest: float
    #: Of the Hessian's products.
    dtype: type

    def at(self, y: Vector) -> GridState:
        """Evaluate it."""

    def amplitudes(self, y: Vector) -> Vector:
        """The displacements on orthonormal waves, with the grid's modes on the last two axes."""

    def zeros(self) -> Vector:
        """y without relaxation."""

    def noise(self) -> Vector:
        """Independent unit normal entries for one sector: the same ones on every run."""

    def on(self, grid: Grid, strength: float, precise: bool) -> GridEnergy:
        """The same problem, on another grid."""

    def carried(self, other: Any, y: Vector) -> Vector:
        """y of the field that has the unknowns y in the same problem on a grid that is no finer."""

    def freed(self, sector: Parities, direction: Vector) -> tuple[GridEnergy, Vector]:
        """An energy whose fields can move in a direction of that sector, and that direction."""


#: Takes the arguments of ``GridEnergy.on``.
Maker = Callable[[Grid, float, bool], GridEnergy]
