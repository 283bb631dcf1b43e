"""Relaxed layers on a basis of plane waves: the curvature of each V, and the ways to slide."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..functional.grid import Shape, Spectrum
from ..minimise.resolution import Resolution
from ..models.bilayer import potential
from ..models.layout import Layout
from ..numerics import fft
from ..numerics.arrays import Floats, Vector, unpack
from .plane_waves import PlaneWaves

# A slide is free if the square of what it moves the rigid layers by is this small, relative to A²,
# which is round-off.
_ROUND_OFF = 1e-14


class RelaxedBasis(PlaneWaves):
    """A relaxed state on a basis of plane waves, with all that D(q) needs to know of it.

    ``fields`` are the layers' displacements, all on the same modes, and ``offsets`` are the
    interfaces' mean offsets. Amplitudes are real where the fields are odd and every V is even.
    """

    def __init__(
        self,
        layout: Layout,
        fields: Sequence[Spectrum],
        offsets: Floats,
        resolution: Resolution,
        shape: Shape,
    ) -> None:
        self.layout = layout
        self.resolution = resolution
        cell = resolution.cell
        adhesions = [potential(bilayer) for bilayer in layout.bilayers]
        is_odd = not (offsets.any() or any(field.cosine.any() for field in fields))
        super().__init__(cell, shape, is_odd and all(adhesion.is_even for adhesion in adhesions))
        #: Each interface's κ, half the trace of V's Hessian at its minimum, in eV/Å⁴.
        self.curvatures = np.array([adhesion.curvatures[2] for adhesion in adhesions])

        # The complex amplitudes of the relaxed layers, as [layer, x or y, mode].
        modes = fields[0].indices @ cell.inverse
        u = np.array([(unpack(field.cosine) - 1j * unpack(field.sine)).T for field in fields])
        within = self.holds(modes)
        slides = self._slides(modes[within], u[..., within])
        #: What moving the pattern by 1 Å adds to each layer, as [direction, layer, x or y, wave].
        self.slides = slides.real.copy() if self.is_real else slides

        # The grid's points in fractions of the cell. Real amplitudes need only half of them.
        stored = slice(shape[1] // 2 + 1 if self.is_real else None)
        fractions = np.moveaxis(np.indices(shape), 0, -1)[:, stored] / shape @ cell.inverse.T
        forces = []
        hessians = []
        for index, adhesion in enumerate(adhesions):
            relative = self._folded(modes, u[index + 1] - u[index])
            shift = 2 * fft.ifft2(relative, norm="forward").real
            # The local stacking, as two phases: that of the rigid layers, and then the relaxation.
            phases = 2 * math.pi * (fractions @ layout.counts[index].T + offsets[index])
            phases += np.moveaxis(shift[..., stored], 0, -1) @ adhesion.reciprocal_vectors.T
            _, slope, mean, shear = adhesion.derivatives(np.moveaxis(phases, -1, 0))
            forces.append(0 if self.is_real else slope.mean())
            hessians.append([[mean + shear.real, shear.imag], [shear.imag, mean - shear.real]])
        #: Each interface's mean force ⟨∇V⟩, packed as x + iy.
        self.forces = np.array(forces)
        #: ∇∇V at the points, as [interface, row, column, N1, N2].
        self.hessian = np.array(hessians)

    def _slides(self, modes: Vector, u: Vector) -> Vector:
        """Return what moving the whole pattern adds to each layer, for each free direction.

        Moving by w adds A w to each stacking, and (w·∇) u to each layer. Rigid layers stay, so two
        that are twisted on one another leave no such direction.
        """
        layout = self.layout
        # Each layer's uniform shift per w, about the rigid layers or else about a weighted mean.
        uniform = np.cumsum([np.zeros((2, 2)), *layout.matrices], axis=0)
        rigid = np.flatnonzero(layout.rigid)
        weights = layout.rigid if len(rigid) else [layer.shear_modulus for layer in layout.layers]
        uniform -= np.average(uniform, axis=0, weights=weights)

        rigid_motion, axes = np.linalg.eigh((uniform[rigid].mT @ uniform[rigid]).sum(axis=0))
        directions = axes.T[rigid_motion <= _ROUND_OFF * (layout.matrix**2).sum()]

        g = modes @ self.resolution.cell.vectors
        gradients = 1j * (directions @ g.T)[:, None, None] * u
        slides = np.zeros((*gradients.shape[:-1], *self.shape), complex)
        slides[(..., *modes.T)] = gradients
        slides[(..., *-modes.T)] = gradients.conj()
        slides[..., 0, 0] = np.einsum("lab,db->dla", uniform, directions)
        return slides

    def _folded(self, modes: Vector, values: Vector) -> Vector:
        """Return each row's amplitudes on the grid. Modes that agree there share a slot."""
        n1, n2 = self.shape
        slots = modes[:, 0] % n1 * n2 + modes[:, 1] % n2
        # np.bincount sums only real weights.
        parts = np.concatenate([values.real, values.imag])
        sums = np.array([np.bincount(slots, part, n1 * n2) for part in parts])
        real, imaginary = np.split(sums, 2)
        return (real + 1j * imaginary).reshape(-1, n1, n2)


#: The name by which the pickles of earlier releases know ``RelaxedBasis``.
Waves = RelaxedBasis
