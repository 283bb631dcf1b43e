"""Relaxed layers on a basis of plane waves: the curvature of each V, and the ways to slide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..models.bilayer import potential
from ..models.layout import Layout
from ..numerics import fft
from ..numerics.arrays import Floats, Vector, unpack
from .grid import Grid, Shape, Spectrum
from .resolution import Resolution


class Waves:
    """The waves G of a grid, with G = 0, in the order of an FFT. Those outside its ellipse are 0.

    Amplitudes have shape (..., 2, N1, N2), for x and y. They are real where the fields are odd and
    every V is even, and then only half the points are needed. ``fields`` are the layers'
    displacements, all on the same modes, and ``offsets`` are the interfaces' mean ones.
    """

    def __init__(
        self,
        layout: Layout,
        fields: Sequence[Spectrum],
        offsets: Floats,
        resolution: Resolution,
        shape: Shape,
    ) -> None:
        self.layout, self.resolution, self.shape = layout, resolution, shape
        cell, grid = resolution.cell, Grid(resolution.cell, shape)
        adhesions = [potential(bilayer) for bilayer in layout.bilayers]
        odd = not (offsets.any() or any(field.cosine.any() for field in fields))
        self.is_real = odd and all(adhesion.is_even for adhesion in adhesions)
        self.dtype = float if self.is_real else complex
        #: Each interface's κ, half the trace of V's Hessian at its minimum, in eV/Å⁴.
        self.curvatures = np.array([adhesion.curvatures[2] for adhesion in adhesions])
        half = np.column_stack([grid.m1[grid.kept], grid.m2[grid.kept]]).astype(np.int64)
        reduced = np.concatenate([[(0, 0)], half, -half])
        #: The slots of G = 0, of one of each pair ±G, and of their negatives.
        self.order = reduced
        self.kept, whole = np.zeros(shape, bool), np.zeros((*shape, 2), np.int64)
        self.kept[tuple(reduced.T)], whole[tuple(reduced.T)] = True, reduced
        #: (n1, n2) of each wave, of shape (N1, N2, 2), and g, of shape (2, N1, N2).
        self.indices, self.g = whole @ cell.basis, np.moveaxis(whole @ cell.vectors, -1, 0)
        modes = fields[0].indices @ cell.inverse
        u = np.array([(unpack(x.cosine) - 1j * unpack(x.sine)).T for x in fields])
        within = (whole[tuple((modes % shape).T)] == modes).all(axis=1)
        slides = self._slides(modes[within], u[..., within])
        #: What moving the pattern by 1 Å adds to each layer, as [direction, layer, x or y, wave].
        self.slides = slides.real.copy() if self.is_real else slides
        stored = slice(shape[1] // 2 + 1 if self.is_real else None)
        steps = np.moveaxis(np.indices(shape), 0, -1)[:, stored] / shape @ cell.inverse.T
        forces, hessians = [], []
        for index, adhesion in enumerate(adhesions):
            shift = fft.ifft2(self._folded(modes, u[index + 1] - u[index]), norm="forward").real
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
        slides = self._folded(modes, 1j * (directions @ (modes @ vectors).T)[:, None, None] * u)
        slides[..., 0, 0] = np.einsum("lab,db->dla", uniform, directions)
        return slides

    def _folded(self, modes: Vector, values: Vector) -> Vector:
        """A real field's amplitudes at ±modes. Modes that agree on the points share a slot."""
        total = np.zeros((*values.shape[:-1], *self.shape), complex)
        for sign, part in ((1, values), (-1, values.conj())):
            slots: Any = (..., *(sign * modes % self.shape).T)
            np.add.at(total, slots, part)
        return total

    def to_points(self, amplitudes: Vector) -> Vector:
        """The periodic part of a wave at the points; for real amplitudes, its conjugate on half."""
        if self.is_real:
            return fft.rfft2(amplitudes)
        return fft.ifft2(amplitudes, norm="forward")

    def times(self, matrix: Floats, amplitudes: Vector) -> Vector:
        """The amplitudes of a wave times a 2×2 matrix at each point, also outside the ellipse."""
        values = self.to_points(amplitudes)
        first, second = np.moveaxis(matrix, -3, 0)
        values, other = first * values[..., :1, :, :], values[..., 1:, :, :]
        values += second * other
        if self.is_real:
            return fft.irfft2(values, self.shape, overwrite_x=True)
        return fft.fft2(values, norm="forward", overwrite_x=True)

    def embedded(self, smaller: Waves, block: Vector) -> Vector:
        """Flat vectors of a smaller basis, on this one."""
        own = block.reshape(*block.shape[:-1], -1, *smaller.shape)
        values, slots = np.zeros((*own.shape[:-2], *self.shape), own.dtype), tuple(smaller.order.T)
        values[(..., *slots)] = own[(..., *slots)]
        return (values * self.kept).reshape(*block.shape[:-1], -1)
