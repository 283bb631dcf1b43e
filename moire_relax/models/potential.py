"""The adhesion energy V as a function of the shift between the layers."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers
from ..numerics.phasors import unit_phasors
from ..numerics.threads import block_factor

_CHUNK = 2048  # points whose table of harmonics stays in the processor's cache


class Potential:
    """V(U) = Re Σ_h coefficients[h] exp(i G_h·U), over one G of each pair ±G.

    A shift is given by its phases (G1·U, G2·U). Vectors are packed as complex numbers x + iy.
    """

    def __init__(
        self, shells: tuple[float, ...], sine_shells: tuple[float, ...], lattice_constant: float
    ) -> None:
        values = np.zeros(max(len(shells), len(sine_shells), 1), complex)
        values.real[: len(shells)] = shells
        values.imag[: len(sine_shells)] = np.negative(sine_shells)
        members = lattice.shell_indices(len(values))
        coefficients = np.repeat(values, [len(shell) for shell in members])
        kept = coefficients != 0
        kept[:3] = True
        self.indices = np.concatenate(members)[kept]
        self.coefficients: Complexes = coefficients[kept]
        self.is_even = not any(sine_shells)
        self.scale = float(abs(self.coefficients).sum())
        self.reciprocal_vectors = lattice.reciprocal_vectors(lattice_constant)
        x, y = (self.indices @ self.reciprocal_vectors).T
        rows = [1 + 0 * x, 1j * x, 1j * y, -(x * x + y * y) / 2, (y * y - x * x) / 2, -x * y]
        self._weights = np.array(rows) * self.coefficients
        self._reach = int(abs(self.indices).max())

    def derivatives(self, phases: Floats) -> tuple[Floats, Complexes, Floats, Complexes]:
        """V, ∇V, a and b at phases of shape (2, ...). The Hessian of V maps u to a u + b ū."""
        shape, flat = phases.shape[1:], phases.reshape(2, -1)
        rows = np.empty((6, flat.shape[1]))
        slope, shear = np.empty((2, flat.shape[1]), complex)
        step = _CHUNK * block_factor()
        for start in range(0, flat.shape[1], step):
            part = slice(start, start + step)
            rows[:, part] = (self._weights @ self._harmonics(flat[:, part])).real
        value, slope.real, slope.imag, mean, shear.real, shear.imag = rows
        return value.reshape(shape), slope.reshape(shape), mean.reshape(shape), shear.reshape(shape)

    def _harmonics(self, phases: Floats) -> Complexes:
        """exp(i G_h·U) for every h: two exponentials give all the others by multiplication."""
        reach = self._reach
        powers = np.empty((2 * reach + 1, *phases.shape), complex)
        powers[0], powers[1] = 1, unit_phasors(phases)
        for n in range(2, reach + 1):
            np.multiply(powers[n - 1], powers[1], out=powers[n])
        np.conjugate(powers[reach:0:-1], out=powers[reach + 1 :])
        table = np.empty((len(self.indices), phases.shape[1]), complex)
        for row, (n1, n2) in zip(table, self.indices.tolist(), strict=True):
            np.multiply(powers[n1, 0], powers[n2, 1], out=row)
        return table

    def value(self, shifts: Floats) -> Floats:
        """V in eV/Å² at Cartesian shifts of shape (..., 2)."""
        return self.derivatives(np.moveaxis(shifts @ self.reciprocal_vectors.T, -1, 0))[0]

    def mean(self, offset: Floats, counts: Integers) -> float:
        """Over a rigid pattern, ``offset + counts @ s``: the harmonics that it leaves uniform."""
        uniform = ~(self.indices @ counts).any(axis=1)
        waves = np.exp(2j * np.pi * (self.indices @ offset))
        return float((self.coefficients * waves).real[uniform].sum())

    @cached_property
    def curvatures(self) -> tuple[float, float, float]:
        """The Hessian of V, in eV/Å⁴: a lower bound, its largest size, and its mean at min V."""
        samples = 48 * self._reach
        value, _, mean, shear = self.derivatives(
            np.mgrid[:samples, :samples] * (2 * math.pi / samples)
        )
        largest = float((abs(mean) + abs(shear)).max())
        # Bernstein's inequality bounds what a trigonometric polynomial hides between samples.
        margin = largest * (2 * math.pi * self._reach / samples) ** 2 / 2
        lowest = float((mean - abs(shear)).min()) - margin
        return lowest, largest, max(float(mean.flat[value.argmin()]), 0.0)

    @cached_property
    def curvature_at_minimum(self) -> float:
        """κ, half the trace of V's Hessian at its minimum, to all digits wherever that lies."""
        samples = 48 * self._reach
        mesh = np.mgrid[:samples, :samples].reshape(2, -1) * (2 * math.pi / samples)
        phases = mesh[:, [self.derivatives(mesh)[0].argmin()]]
        for _ in range(6):  # Newton's steps
            _, (slope,), (mean,), (shear,) = self.derivatives(phases)
            if mean <= 1.001 * abs(shear):
                break
            step = (shear * slope.conjugate() - mean * slope) / (mean**2 - abs(shear) ** 2)
            phases = phases + self.reciprocal_vectors @ [[step.real], [step.imag]]
        return max(float(mean), 0.0)

    @cached_property
    def highest_stacking(self) -> Floats:
        """The threefold-symmetric shift of highest energy, in the basis (a1, a2). 0 wins ties."""
        shifts = np.array([lattice.STACKINGS[name] for name in ("AA", "AB", "BA")])
        values = self.derivatives(2 * math.pi * shifts.T)[0]
        highest: Floats = shifts[np.argmax(values >= values.max() - 1e-12 * self.scale)]
        return highest


@lru_cache(maxsize=64)
def potential_of(
    shells: tuple[float, ...], sine_shells: tuple[float, ...], lattice_constant: float
) -> Potential:
    """The potential with these coefficients; equal ones share their precomputed tables."""
    return Potential(shells, sine_shells, lattice_constant)
