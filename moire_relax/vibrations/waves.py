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


class Waves(PlaneWaves):
    """Amplitudes are real where the fields are odd and every V is even.

    ``fields`` are the layers' displacements, all on the same modes, and ``offsets`` are the
    interfaces' mean ones.
    """

    def __init__(
        self,
        layout: Layout,
        fields: Sequence[Spectrum],
        offsets: Floats,
        resolution: Resolution,
        shape: Shape,
    ) -> None:
        self.layout, self.resolution, cell = layout, resolution, resolution.cell
        adhesions = [potential(bilayer) for bilayer in layout.bilayers]
        odd = not (offsets.any() or any(field.cosine.any() for field in fields))
        super().__init__(cell, shape, odd and all(adhesion.is_even for adhesion in adhesions))
        #: Each interface's κ, half the trace of V's Hessian at its minimum, in eV/Å⁴.
        self.curvatures = np.array([adhesion.curvatures[2] for adhesion in adhesions])
        modes = fields[0].indices @ cell.inverse
        u = np.array([(unpack(x.cosine) - 1j * unpack(x.sine)).T for x in fields])
        within = self.holds(modes)
        slides = self._slides(modes[within], u[..., within])
        #: What moving the pattern by 1 Å adds to each layer, as [direction, layer, x or y, wave].
        self.slides = slides.real.copy() if self.is_real else slides
        stored = slice(shape[1] // 2 + 1 if self.is_real else None)
        steps = np.moveaxis(np.indices(shape), 0, -1)[:, stored] / shape @ cell.inverse.T
        forces, hessians = [], []
        for index, adhesion in enumerate(adhesions):
            shift = 2 * fft.ifft2(self._folded(modes, u[index + 1] - u[index]), norm="forward").real
            phases = 2 * math.pi * (steps @ layout.counts[index].T + offsets[index])
            phases += np.moveaxis(shift[..., stored], 0, -1) @ adhesion.reciprocal_vectors.T
            _, slope, mean, shear = adhesion.derivatives(np.moveaxis(phases, -1, 0))
            forces.append(0 if self.is_real else slope.mean())
            hessians.append([[mean + shear.real, shear.imag], [shear.imag, mean - shear.real]])
        #: Each interface's ⟨∇V⟩, packed as x + iy, and its ∇∇V at the points.
        self.forces, self.hessian = np.array(forces), np.array(hessians)

    def _slides(self, modes: Vector, u: Vector) -> Vector:
        """Moving by w adds A w to each stacking, and (w·∇) u to each layer.

        Rigid layers stay, so two that are twisted on one another leave no such direction.
        """
        layout, vectors = self.layout, self.resolution.cell.vectors
        uniform = np.cumsum([np.zeros((2, 2)), *layout.matrices], axis=0)
        rigid = np.flatnonzero(layout.rigid)
        weights = layout.rigid if len(rigid) else [x.shear_modulus for x in layout.layers]
        uniform -= np.average(uniform, axis=0, weights=weights)
        sizes, axes = np.linalg.eigh((uniform[rigid].mT @ uniform[rigid]).sum(axis=0))
        directions = axes.T[sizes <= 1e-14 * (layout.matrix**2).sum()]
        values = 1j * (directions @ (modes @ vectors).T)[:, None, None] * u
        slides = np.zeros((*values.shape[:-1], *self.shape), complex)
        slides[(..., *modes.T)], slides[(..., *-modes.T)] = values, values.conj()
        slides[..., 0, 0] = np.einsum("lab,db->dla", uniform, directions)
        return slides

    def _folded(self, modes: Vector, values: Vector) -> Vector:
        """Each row's amplitudes on the grid. Modes that agree on the points share a slot."""
        first, second = self.shape
        slots = modes[:, 0] % first * second + modes[:, 1] % second
        parts = np.concatenate([values.real, values.imag])
        real, imaginary = np.split(
            np.array([np.bincount(slots, x, first * second) for x in parts]), 2
        )
        return (real + 1j * imaginary).reshape(-1, first, second)
