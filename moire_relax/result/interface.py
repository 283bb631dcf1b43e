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
    #: The matrix A of the rigid stacking A x, and the integer coordinates N of the lattice vectors
    #: to which A maps the cell's sides.
    matrix: Floats
    counts: Integers

    @property
    def twist_deg(self) -> float:
        """The twist in degrees, which is the antisymmetric part of A."""
        return math.degrees(self.matrix[1, 0] - self.matrix[0, 1]) / 2

    @property
    def moire_cells(self) -> int:
        """How many moiré cells the stack's cell holds: none, between aligned layers."""
        return lattice.cell_count(self.counts)


class Bends(NamedTuple):
    """The heights and the stretches of an interface's "bottom" and "top", and its mean spacing."""

    heights: dict[str, Spectrum]
    stretches: dict[str, Spectrum]
    spacing: float

    @staticmethod
    def of(heights: Heights, index: int) -> Bends:
        """Return one interface's part of a stack's heights."""
        layers = {"bottom": index, "top": index + 1}
        weights = np.eye(len(heights.amplitudes))
        return Bends(
            {name: heights.surface(weights[layer]) for name, layer in layers.items()},
            {name: heights.stretch(layer) for name, layer in layers.items()},
            float(heights.spacings[index]),
        )


@attrs.frozen(eq=False, repr=False, slots=False)
class Interface(LayerPair):
    """Layers ``index`` ("bottom") and ``index + 1`` ("top"), with a bilayer's local observables.

    δU is top minus bottom, and has zero mean; ``stacking`` also holds the mean offset. Between
    bent layers, both are read along the normal, so that the gradients of δU hold the curvature too.
    Points are Cartesian arrays of shape (..., 2) in Å. ``StackResult.interface`` makes one.

    Args:
        index: The number of the interface, from 0 at the bottom.
        bilayer: The two layers and their adhesion.
        geometry: The rigid pattern on the stack's cell.
        field: δU as a Fourier series.
        layers: The spectra of the "bottom" and the "top" layer's own displacements.
        smoothing: The width in Å of the blur that the fields have had.
        bends: The layers' heights, or None if they are flat.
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
        vars(self).update({"_bends": None} | state)  # pickles of 0.2.0 lack this

    def __repr__(self) -> str:
        return (
            f"Interface(index={self.index}, model={self.bilayer.name!r}, "
            f"twist_deg={self.geometry.twist_deg:z.6g}, moire_cells={self.geometry.moire_cells}, "
            f"smoothing={self.smoothing!r})"
        )

    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return one layer's own complex amplitudes, which do not follow from those of δU."""
        return complex_amplitudes(self._layers[layer])

    def _deviator(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return the amplitudes of a layer's ε_xx - ε_yy and 2 ε_xy, with those of its bending."""
        in_plane = super()._deviator(layer, g, u)
        if self._bends is None:
            return in_plane
        return in_plane + complex_amplitudes(self._bends.stretches[layer])

    @cached_property
    def _heights(self) -> dict[str, PeriodicField]:
        """The heights of the "bottom" and "top" layers, each as a field's x; empty if flat."""
        heights = self._bends.heights if self._bends else {}
        return {layer: PeriodicField(self.geometry, each) for layer, each in heights.items()}

    def corrugation(self, points: ArrayLike) -> Floats:
        """Return the interlayer distance h. Between bent layers it follows from their heights.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The distances in Å, of shape (...).

        Raises:
            UnsupportedProblemError: The layers are flat, and the model has no spacings.
        """
        if self._bends is None:
            return super().corrugation(points)
        lower = self._heights["bottom"].evaluate(points, along_x)[..., 0]
        upper = self._heights["top"].evaluate(points, along_x)[..., 0]
        return (self._bends.spacing + upper - lower)[()]

    @property
    def _counts(self) -> Integers:
        """The integer coordinates N of the lattice vectors to which A maps the cell's sides."""
        return self.geometry.counts

    def _points(self, names: tuple[str, ...]) -> Floats:
        """Return a point with each of the named stackings, as rows in Å."""
        if not self.moire_cells:
            raise UnsupportedProblemError(
                f"Interface {self.index} has no moiré cell, so it has no {names[0]} point. Take "
                "the point from a twisted interface, and give it to this one's stacking(points)."
            )
        return np.array([stackings.locate_among_cells(self.bilayer, self.field, x) for x in names])

    def smoothed(self, sigma: float) -> Interface:
        """Return a copy with both layers' displacements blurred by a Gaussian.

        Args:
            sigma: The Gaussian's standard deviation in Å.

        Returns:
            The blurred copy.

        Raises:
            InputError: The width is negative, or wider than any sample.
        """
        sigma = checked_sigma(sigma)
        field = self.field

        def damped(spectra: dict[str, Spectrum]) -> dict[str, Spectrum]:
            return {name: field.damped(spectrum, sigma) for name, spectrum in spectra.items()}

        bends = self._bends
        if bends is not None:
            bends = Bends(damped(bends.heights), damped(bends.stretches), bends.spacing)
        width = float(np.hypot(self.smoothing, sigma))
        layers = damped(self._layers)
        return Interface(
            self.index, self.bilayer, self.geometry, field.smoothed(sigma), layers, width, bends
        )
