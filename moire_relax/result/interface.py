"""Two neighbouring layers of a relaxed stack, seen as a bilayer."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..errors import UnsupportedProblemError
from ..functional.grid import Spectrum
from ..geometry import lattice
from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, Integers
from . import stackings
from .field import PeriodicField, complex_amplitudes
from .heights import Heights
from .local import LayerPair, checked_sigma
from .observables import along_x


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


class Bends(NamedTuple):
    """Of an interface's "bottom" and "top": their heights and stretches; and its mean spacing."""

    heights: dict[str, Spectrum]
    stretches: dict[str, Spectrum]
    spacing: float

    @staticmethod
    def of(heights: Heights, index: int) -> Bends:
        """From those of a stack."""
        layers, each = {"bottom": index, "top": index + 1}, np.eye(len(heights.amplitudes))
        return Bends(
            {name: heights.surface(each[layer]) for name, layer in layers.items()},
            {name: heights.stretch(layer) for name, layer in layers.items()},
            float(heights.spacings[index]),
        )


@attrs.frozen(eq=False, repr=False, slots=False)
class Interface(LayerPair):
    """Layers ``index`` ("bottom") and ``index + 1`` ("top"), with a bilayer's local observables.

    δU is top minus bottom, and has zero mean; ``stacking`` also holds the mean offset. Between
    bent layers, both are read along the normal, so that the gradients of δU hold the curvature too.
    Points are Cartesian arrays of shape (..., 2) in Å.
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
    _bends: Bends | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_bends": None} | state)  # which pickles of 0.2.0 lack

    def __repr__(self) -> str:
        return (
            f"Interface(index={self.index}, model={self.bilayer.name!r}, "
            f"twist_deg={self.geometry.twist_deg:z.6g}, moire_cells={self.geometry.moire_cells}, "
            f"smoothing={self.smoothing!r})"
        )

    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        return complex_amplitudes(self._layers[layer])

    def _deviator(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        own = super()._deviator(layer, g, u)
        return own + complex_amplitudes(self._bends.stretches[layer]) if self._bends else own

    @cached_property
    def _heights(self) -> dict[str, PeriodicField]:
        heights = self._bends.heights if self._bends else {}
        return {layer: PeriodicField(self.geometry, each) for layer, each in heights.items()}

    def corrugation(self, points: ArrayLike) -> Floats:
        """The interlayer distance h in Å. Between bent layers it follows from their heights."""
        if self._bends is None:
            return super().corrugation(points)
        lower, upper = (x.evaluate(points, along_x)[..., 0] for x in self._heights.values())
        return (self._bends.spacing + upper - lower)[()]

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

        def damped(spectra: dict[str, Spectrum]) -> dict[str, Spectrum]:
            return {name: field.damped(spectrum, sigma) for name, spectrum in spectra.items()}

        own, width = self._bends, float(np.hypot(self.smoothing, sigma))
        bends = own and Bends(damped(own.heights), damped(own.stretches), own.spacing)
        smoothed = field.smoothed(sigma), damped(self._layers), width, bends
        return Interface(self.index, self.bilayer, self.geometry, *smoothed)
