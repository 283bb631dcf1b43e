"""The heights of bent layers, and what they add to each shift and each strain.

A layer of height h has the added strain ½ ∇h ∇hᵀ. An interface's stacking is read along the normal,
which adds (D̄ + h_upper - h_lower) ∇(h_lower + h_upper) / 2 to its shift, with a constant D̄. That
distance is the lever arm of the slope, and is stored as ``levers``.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import attrs
import numpy as np

from ..functional.grid import Spectrum
from ..geometry import lattice
from ..io.archives import Arrays, shaped_array
from ..numerics import fft
from ..numerics.arrays import Complexes, Floats, Integers, Vector, pack

#: The parts of the energy that each layer has, and those that each interface has.
_LAYER_PARTS = ("stretching", "bending", "substrate")
_INTERFACE_PARTS = ("adhesion", "spacing")
PARTS = _LAYER_PARTS + _INTERFACE_PARTS


@attrs.frozen(eq=False, repr=False, slots=False)
class Heights:
    """Each layer's height h_l = 2 Re Σ amplitudes[l] exp(i g·x), on the modes of a result."""

    #: The modes, of shape (modes, 2), and the reciprocal vectors that their indices multiply.
    indices: Integers
    reciprocal: Floats
    #: The complex amplitudes in Å, of shape (layers, modes).
    amplitudes: Complexes
    #: Each interface's mean spacing, and the lever arm D̄ in its slope term, both in Å.
    spacings: Floats
    levers: Floats
    #: The uniform strain of the cell, and the energies of PARTS in eV/Å². An imported structure has
    #: no such energies.
    cell_strain: Floats = attrs.field(factory=lambda: np.zeros((2, 2)))
    parts: dict[str, Floats] | None = None

    def surface(self, weights: Floats) -> Spectrum:
        """Return a weighted sum of the layers' heights, as the x of a vector field."""
        values: Vector = weights @ self.amplitudes
        return Spectrum(self.indices, -values.imag + 0j, values.real + 0j)

    def slip(self, index: int) -> tuple[Spectrum, Floats]:
        """Return what reading a stacking along the normal adds to δU, and to its mean."""
        lower, upper = self.amplitudes[index : index + 2]
        gap = self.levers[index] + self._sampled(upper - lower)
        return self._harmonics(gap * self._slope((lower + upper) / 2))

    def stretch(self, layer: int) -> Spectrum:
        """Return what ½ ∇h ∇hᵀ adds to a layer's ε_xx - ε_yy and 2 ε_xy, as a field's x and y."""
        x, y = self._slope(self.amplitudes[layer])
        return self._harmonics(np.array([(x * x - y * y) / 2, x * y]))[0]

    def ripple(self) -> float:
        """Return the RMS in Å of the mean surface, which is the mean of the layers' heights."""
        return math.sqrt(2) * float(np.linalg.norm(self.amplitudes.mean(axis=0)))

    def steepest(self) -> float:
        """Return the largest slope of any layer."""
        return max(float(np.hypot(*self._slope(layer)).max()) for layer in self.amplitudes)

    def arrays(self) -> Arrays:
        """Return the arrays that a result's file holds of the heights."""
        arrays = {"heights": self.amplitudes, "mean_spacings": self.spacings, "levers": self.levers}
        parts = {f"energy_{name}": values for name, values in (self.parts or {}).items()}
        return arrays | {"cell_strain": self.cell_strain} | parts

    @cached_property
    def _grid(self) -> tuple[Integers, tuple[int, int]]:
        """The modes in the shortest basis, and a grid on which products do not alias them."""
        n = self.indices @ lattice.unimodular_inverse(lattice.reduced_basis(self.reciprocal))
        first, second = (fft.next_fast_len(3 * int(x) + 1) for x in abs(n).max(axis=0))
        return n, (first, second)

    def _sampled(self, amplitudes: Complexes) -> Floats:
        """Return the values on the grid of the fields with these amplitudes (..., modes)."""
        n, shape = self._grid
        box = np.zeros((*amplitudes.shape[:-1], *shape), complex)
        box[..., n[:, 0], n[:, 1]] = amplitudes
        return 2 * np.fft.ifft2(box, norm="forward").real

    def _slope(self, amplitudes: Complexes) -> Floats:
        """Return the x and the y slope of one height, on the grid."""
        return self._sampled(1j * (self.indices @ self.reciprocal).T * amplitudes)

    def _harmonics(self, vectors: Floats) -> tuple[Spectrum, Floats]:
        """Return the spectrum and the mean of a vector field that is given on the grid."""
        n, _ = self._grid
        box = np.fft.fft2(vectors, norm="forward")
        values = box[:, n[:, 0], n[:, 1]].T
        return Spectrum(self.indices, pack(-values.imag), pack(values.real)), box[:, 0, 0].real


def saved_heights(
    arrays: Arrays, indices: Integers, reciprocal: Floats, layers: int, solved: bool
) -> Heights | None:
    """Return the heights in a result's file, or None. Raise ValueError if they do not fit it."""
    if not solved and "heights" not in arrays:
        return None
    shaped = partial(shaped_array, arrays)
    amplitudes = arrays["heights"].astype(complex)
    if amplitudes.shape != (layers, len(indices)) or not np.isfinite(amplitudes).all():
        raise ValueError("its heights are not those of its layers and modes")
    spacings = shaped("mean_spacings", layers - 1)
    levers = shaped("levers", layers - 1)
    parts = None
    if solved:
        parts = {name: shaped(f"energy_{name}", layers) for name in _LAYER_PARTS}
        parts |= {name: shaped(f"energy_{name}", layers - 1) for name in _INTERFACE_PARTS}
    strain = shaped("cell_strain", 2, 2)
    return Heights(indices, reciprocal, amplitudes, spacings, levers, strain, parts)
