"""A relaxed bilayer on a basis of plane waves: the curvature of V, and the ways it can slide."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import checks
from ..errors import UnsupportedProblemError
from ..functional.grid import Grid, Shape
from ..functional.resolution import Resolution
from ..models.bilayer import potential
from ..numerics import fft
from ..numerics.arrays import Floats, Vector, unpack
from ..result.result import RelaxationResult
from ..result.solver_names import is_formula

_MAX_ERROR = 1e-4


def a_minimum(result: RelaxationResult) -> RelaxationResult:
    """The result, unless its field feels a force, about which nothing can oscillate."""
    checks.instance(result, "result", RelaxationResult, "what relax returns")
    if result.smoothing:
        problem = "was smoothed"
    elif is_formula(result.solver):
        problem = f"comes from the formula {type(result.solver).__name__}"
    elif not result.error_estimate <= _MAX_ERROR:
        problem = f"is off by {result.error_estimate:.1g}, more than {_MAX_ERROR:g}"
    else:
        return result
    raise UnsupportedProblemError(
        f"This field {problem}, so it is no minimum, and has neither phonons nor a stability. "
        "Use relax(result.model, result.geometry), or the default --solver and --tolerance."
    )


class Waves:
    """The waves G of a grid, with G = 0, in the order of an FFT. Those outside its ellipse are 0.

    Amplitudes have shape (..., 2, N1, N2), for x and y. They are real where the field is odd and V
    is even, and then only half the points are needed.
    """

    def __init__(self, result: RelaxationResult, resolution: Resolution, shape: Shape) -> None:
        self.bilayer, self.resolution, self.shape = result.bilayer, resolution, shape
        cell, grid, spectrum = resolution.cell, Grid(resolution.cell, shape), result.field.spectrum
        adhesion = potential(self.bilayer)
        self.is_real = adhesion.is_even and not spectrum.cosine.any()
        self.dtype = float if self.is_real else complex
        #: κ, half the trace of V's Hessian at its minimum, in eV/Å⁴.
        self.curvature = adhesion.curvatures[2]
        half = np.column_stack([grid.m1[grid.kept], grid.m2[grid.kept]]).astype(np.int64)
        reduced = np.concatenate([[(0, 0)], half, -half])
        #: The slots of G = 0, of one of each pair ±G, and of their negatives.
        self.order = reduced
        self.kept, whole = np.zeros(shape, bool), np.zeros((*shape, 2), np.int64)
        self.kept[tuple(reduced.T)], whole[tuple(reduced.T)] = True, reduced
        #: (n1, n2) of each wave, of shape (N1, N2, 2), and g, of shape (2, N1, N2).
        self.indices, self.g = whole @ cell.basis, np.moveaxis(whole @ cell.vectors, -1, 0)
        modes = spectrum.indices @ cell.inverse
        u = (unpack(spectrum.cosine) - 1j * unpack(spectrum.sine)).T
        atomic = adhesion.reciprocal_vectors
        # Sliding by e changes the stacking by e + Σ i (G·e) u_G exp(i g·x).
        slides = 1j * (spectrum.indices @ atomic).T[:, None] * u
        within = (whole[tuple((modes % shape).T)] == modes).all(axis=1)
        exact = self._folded(modes[within], slides[..., within])
        exact[..., 0, 0] = np.eye(2)
        #: The amplitudes of those two zero modes, as [e, component, wave].
        self.slides = exact.real.copy() if self.is_real else exact
        shift = fft.ifft2(self._folded(modes, u), norm="forward").real
        steps = np.moveaxis(np.indices(shape), 0, -1) / shape
        phases = 2 * math.pi * steps @ cell.inverse.T + np.moveaxis(shift, 0, -1) @ atomic.T
        stored = slice(shape[1] // 2 + 1 if self.is_real else None)
        _, _, mean, shear = adhesion.derivatives(np.moveaxis(phases[:, stored], -1, 0))
        #: ∇∇V at the points.
        self.hessian = np.array([[mean + shear.real, shear.imag], [shear.imag, mean - shear.real]])
        # The slide by A w is the translation by w.
        slope = self.to_points(np.tensordot(cell.matrix.T, self.slides, 1)).real.swapaxes(0, 1)
        #: ∇U⁻ at the points, scaled to a largest size of about 1.
        self.slope = slope / np.sqrt((slope**2).sum(axis=(0, 1))).max()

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
        values = matrix[:, 0] * values[..., :1, :, :] + matrix[:, 1] * values[..., 1:, :, :]
        if self.is_real:
            return fft.irfft2(values, self.shape, overwrite_x=True)
        return fft.fft2(values, norm="forward", overwrite_x=True)
