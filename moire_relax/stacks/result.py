"""What ``relax_stack`` returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks, lattice
from ..functional.elasticity import elastic_energy
from ..functional.grid import Spectrum
from ..io.writing import FilePath
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats
from ..result import observables
from ..result.field import PeriodicField
from .interface import Interface, InterfaceGeometry
from .result_file import Contents, read_stack_result, write_stack_result
from .stack import Sheet, Stack


@attrs.frozen(eq=False, repr=False, slots=False, getstate_setstate=True)  # see RelaxationResult
class StackResult:
    """A relaxed stack: every layer's displacement, and all that follows from them.

    Layers and interfaces count from 0 at the bottom, and interface i joins layers i and i + 1.
    Points are Cartesian arrays of shape (..., 2) in Å, and results keep the leading shape.
    """

    stack: Stack
    #: With a row of amplitudes for each layer.
    _spectrum: Spectrum
    #: d_i in Å, and ⟨V_i⟩ in eV/Å².
    _shifts: Floats
    _mean_adhesions: Floats
    #: The relative RMS distance from the exact minimiser, over all layers together.
    error_estimate: float

    def __repr__(self) -> str:
        twists = ", ".join(f"{sheet.twist_deg:zg}" for sheet in self.stack.layout.sheets[:6])
        layers = len(self.stack.sheets)
        cells = max(self.stack.layout.moire_cells)
        return (
            f"StackResult(energy={self.energy:.8e}, layers={layers}, "
            f"twists_deg=({twists}{', ...' * (layers > 6)}), moire_cells={cells}, "
            f"misfit={self.misfit:.2g}, error_estimate={self.error_estimate:.1g})"
        )

    @property
    def energy(self) -> float:
        """Relaxed minus rigid energy of the whole stack, in eV/Å²."""
        return float(self.elastic_energies.sum() + self.adhesion_energies.sum())

    @property
    def rigid_energy(self) -> float:
        """The rigid stack's energy in eV/Å²: V of the aligned layers at their given offsets."""
        return float(self._rigid_adhesions.sum())

    @property
    def elastic_energies(self) -> Floats:
        """Each layer's elastic energy in eV/Å², without that of its uniform strain."""
        return np.array(self._elastic_energies)

    @property
    def adhesion_energies(self) -> Floats:
        """Each interface's mean of V, relaxed minus rigid, in eV/Å²."""
        return self._mean_adhesions - self._rigid_adhesions

    @property
    def rms_displacements(self) -> Floats:
        """Each layer's root mean square displacement, in Å."""
        _, sine, cosine = self._spectrum
        squares = [np.vdot(s, s) + np.vdot(c, c) for s, c in zip(sine, cosine, strict=True)]
        return np.sqrt(2 * np.real(squares))

    @property
    def lattice_vectors(self) -> Floats:
        """The sides of the cell that all layers share, as rows, in Å."""
        return self.stack.layout.lattice_vectors.copy()

    @property
    def misfit(self) -> float:
        """The largest change of an interface's A, as a strain, that gave a common cell."""
        return self.stack.layout.misfit

    @property
    def sheets(self) -> tuple[Sheet, ...]:
        """The layers as they were solved: the stack's own, but for what ``misfit`` has changed."""
        return self.stack.layout.sheets

    @property
    def offsets(self) -> Floats:
        """Each interface's mean offset, top minus bottom, in fractions of a1 and a2; not folded."""
        layout = self.stack.layout
        duals = np.array([potential(bilayer).reciprocal_vectors for bilayer in layout.bilayers])
        offsets: Floats = layout.offsets + (duals @ self._shifts[..., None])[..., 0] / (2 * np.pi)
        return offsets

    def layer_displacement(self, points: ArrayLike, index: int) -> Floats:
        """How far relaxation moves one layer, in Å, of shape (..., 2). Its mean is zero."""
        index = _position(index, len(self.stack.sheets))
        kept = self._latest.get(index)
        if kept is None:
            self._latest.clear()
            geometry = self._geometry(self.stack.layout.reference)
            kept = self._latest[index] = PeriodicField(geometry, self._layer(index))
        return kept.evaluate(points, observables.displacement)

    def interface(self, index: int) -> Interface:
        """Layers ``index`` and ``index + 1``, with the local observables of a RelaxationResult."""
        layout = self.stack.layout
        index = _position(index, len(layout.bilayers))
        bilayer, geometry = layout.bilayers[index], self._geometry(index)
        bottom, top = self._layer(index), self._layer(index + 1)
        relative = Spectrum(top.indices, top.sine - bottom.sine, top.cosine - bottom.cosine)
        given = layout.offsets[index] @ lattice.lattice_vectors(bilayer.lattice_constant)
        field = PeriodicField(geometry, relative, given + self._shifts[index])
        return Interface(index, bilayer, geometry, field, {"bottom": bottom, "top": top})

    def save(self, path: FilePath) -> None:
        """Write an .npz file to exactly this path. A failure leaves any old file whole."""
        write_stack_result(Contents(*attrs.astuple(self, recurse=False)), path)

    @staticmethod
    def load(path: FilePath) -> StackResult:
        """Read a saved result. A model of the user's own class comes back as a Bilayer."""
        return StackResult(*read_stack_result(path))

    def _layer(self, index: int) -> Spectrum:
        indices, sine, cosine = self._spectrum
        return Spectrum(indices, sine[index], cosine[index])

    def _geometry(self, index: int) -> InterfaceGeometry:
        layout = self.stack.layout
        cell = (layout.lattice_vectors, layout.reciprocal_vectors)
        return InterfaceGeometry(*cell, layout.matrices[index], layout.counts[index])

    @cached_property
    def _latest(self) -> dict[int, PeriodicField]:
        """The layer that was last asked for, with its tables."""
        return {}

    @cached_property
    def _elastic_energies(self) -> tuple[float, ...]:
        layout = self.stack.layout
        # Two such layers that share this field as their δU have half the energy.
        return tuple(
            2 * elastic_energy(Bilayer(x, x, ()), layout.reciprocal_vectors, self._layer(index))
            for index, x in enumerate(layout.layers)
        )

    @cached_property
    def _rigid_adhesions(self) -> Floats:
        """The harmonics of V that the rigid pattern leaves uniform."""
        layout = self.stack.layout
        means = np.zeros(len(layout.bilayers))
        for index, adhesion in enumerate(map(potential, layout.bilayers)):
            uniform = ~(adhesion.indices @ layout.counts[index]).any(axis=1)
            waves = np.exp(2j * np.pi * (adhesion.indices @ layout.offsets[index]))
            means[index] = (adhesion.coefficients * waves).real[uniform].sum()
        return means


def _position(index: Any, count: int) -> int:
    """An index from the bottom. A negative one counts from the top, as in a list."""
    return checks.whole(index, "index", -count, count - 1) % count
