"""Two neighbouring layers of a relaxed stack, seen as a bilayer."""

from __future__ import annotations

import math

import attrs
import numpy as np

from ..errors import UnsupportedProblemError
from ..functional.grid import Spectrum
from ..geometry import lattice
from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, Integers
from . import stackings
from .field import PeriodicField, complex_amplitudes
from .local import LayerPair, checked_sigma


@attrs.frozen(eq=False)
class InterfaceGeometry:
    """An interface's rigid pattern on the stack's cell, with any misfit taken up."""

    #: The rows of the stack's cell, in Å, and of its reciprocal.
    lattice_vectors: Floats
    reciprocal_vectors: Floats
    #: A, and the integers N that it makes of the cell's sides.
    matrix: Floats
    counts: Integers

    @property
    def twist_deg(self) -> float:
        """The antisymmetric part of A."""
        return math.degrees(self.matrix[1, 0] - self.matrix[0, 1]) / 2

    @property
    def moire_cells(self) -> int:
        """How many moiré cells the stack's cell holds: none, between aligned layers."""
        return lattice.cell_count(self.counts)


@attrs.frozen(eq=False, repr=False, slots=False)
class Interface(LayerPair):
    """Layers ``index`` ("bottom") and ``index + 1`` ("top"), with a bilayer's local observables.

    δU is top minus bottom, and has zero mean; ``stacking`` also holds the mean offset. Points are
    Cartesian arrays of shape (..., 2) in Å.
    """

    index: int
    bilayer: Bilayer
    #: With the ``matrix`` A that fits the cell, its ``twist_deg``, and its ``moire_cells``.
    geometry: InterfaceGeometry
    field: PeriodicField
    #: Each layer's own displacement, which its other neighbour also shapes.
    _layers: dict[str, Spectrum]
    #: The width in Å of the Gaussian that ``smoothed`` has applied.
    smoothing: float = 0.0

    def __repr__(self) -> str:
        return (
            f"Interface(index={self.index}, model={self.bilayer.name!r}, "
            f"twist_deg={self.geometry.twist_deg:z.6g}, moire_cells={self.geometry.moire_cells}, "
            f"smoothing={self.smoothing!r})"
        )

    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        return complex_amplitudes(self._layers[layer])

    @property
    def _counts(self) -> Integers:
        return self.geometry.counts

    def _points(self, names: tuple[str, ...]) -> Floats:
        if not self.moire_cells:
            raise UnsupportedProblemError(
                f"Interface {self.index} has no moiré cell, so it has no {names[0]} point. Take "
                "the point from a twisted interface, and give it to this one's stacking(points)."
            )
        return np.array([stackings.locate_among_cells(self.bilayer, self.field, x) for x in names])

    def smoothed(self, sigma: float) -> Interface:
        """Both layers' displacements blurred by a Gaussian of standard deviation sigma in Å."""
        sigma, field = checked_sigma(sigma), self.field
        layers = {name: field.damped(spectrum, sigma) for name, spectrum in self._layers.items()}
        width = float(np.hypot(self.smoothing, sigma))
        return attrs.evolve(self, field=field.smoothed(sigma), layers=layers, smoothing=width)
