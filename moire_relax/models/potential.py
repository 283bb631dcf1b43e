"""The adhesion energy V as a function of the shift U between the layers.

    V(U) = Re Σ_h C_h exp(i G_h·U),

over one reciprocal vector G of each pair ±G. On shell j, C_h = c_j - i s_j, where c_j and s_j are
the model's cosine and sine coefficients. Each derivative multiplies a term by i G_h. With vectors
written as complex numbers x + iy, the Hessian maps u to a u + b ū, where

    a = (V_xx + V_yy) / 2  and  b = (V_xx - V_yy) / 2 + i V_xy.

The code calls a, the Hessian's isotropic part, the mean, and b, its traceless part, the shear. The
Hessian's eigenvalues are a ± abs(b).

Where it is -G that enters a shell's sines, by ``lattice.sine_signs``, C_h is the conjugate.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers
from ..numerics.phasors import unit_phasors
from ..numerics.threads import block_factor

#: Each shell adds to the cost of every evaluation of V, and real models have only a few.
MAX_SHELLS = 100
_CHUNK = 2048  # points whose table of harmonics stays in the processor's cache
#: Samples along each axis, per period of the shortest wave. They leave a margin below 1 % in
#: ``curvatures``.
_SAMPLES_PER_WAVE = 48
#: Newton's method doubles its digits at each step, so these suffice from the nearest sample.
_NEWTON_STEPS = 6
#: Newton's step divides by a² - abs(b)², so it is taken only where a / abs(b) is above this.
_DEFINITE_RATIO = 1.001
#: Stackings whose energies differ by less than this fraction of V's scale differ only by rounding.
_TIE = 1e-12


class Potential:
    """The adhesion V(U) = Re Σ_h coefficients[h] exp(i G_h·U), over one G of each pair ±G.

    A shift is given by its phases (G1·U, G2·U). Vectors are packed as complex numbers x + iy.

    Attributes:
        indices: (n1, n2) of each G_h = n1 G1 + n2 G2, of shape (harmonics, 2).
        coefficients: The complex coefficient of each harmonic, in eV/Å².
        is_even: Whether V(-U) = V(U).
        scale: The sum of the coefficients' sizes in eV/Å², which bounds V.
        reciprocal_vectors: The rows G1 and G2, in 1/Å.
    """

    def __init__(
        self, shells: tuple[float, ...], sine_shells: tuple[float, ...], lattice_constant: float
    ) -> None:
        shell_values = np.zeros(max(len(shells), len(sine_shells), 1), complex)
        shell_values.real[: len(shells)] = shells
        shell_values.imag[: len(sine_shells)] = np.negative(sine_shells)
        shell_vectors = lattice.shell_indices(len(shell_values))
        coefficients = np.repeat(shell_values, [len(shell) for shell in shell_vectors])
        indices = np.concatenate(shell_vectors)
        coefficients.imag *= lattice.sine_signs(indices)
        kept = coefficients != 0
        kept[:3] = True  # the first shell stays even if it is zero, so that no table is empty
        self.indices = indices[kept]
        self.coefficients: Complexes = coefficients[kept]
        self.is_even = not any(sine_shells)
        self.scale = float(abs(self.coefficients).sum())
        self.reciprocal_vectors = lattice.reciprocal_vectors(lattice_constant)
        gx, gy = (self.indices @ self.reciprocal_vectors).T
        factors = [
            1 + 0 * gx,  # V
            1j * gx,  # ∂V/∂x
            1j * gy,  # ∂V/∂y
            -(gx * gx + gy * gy) / 2,  # a
            (gy * gy - gx * gx) / 2,  # Re b
            -gx * gy,  # Im b
        ]
        self._weights = np.array(factors) * self.coefficients
        #: The highest power of exp(i G1·U) or exp(i G2·U) that any harmonic needs.
        self._reach = int(abs(self.indices).max())

    def derivatives(self, phases: Floats) -> tuple[Floats, Complexes, Floats, Complexes]:
        """Return V, ∇V, a and b at phases of shape (2, ...). V's Hessian maps u to a u + b ū."""
        shape = phases.shape[1:]
        flat = phases.reshape(2, -1)
        rows = np.empty((6, flat.shape[1]))
        slope, shear = np.empty((2, flat.shape[1]), complex)
        step = _CHUNK * block_factor()
        for start in range(0, flat.shape[1], step):
            part = slice(start, start + step)
            rows[:, part] = (self._weights @ self._harmonics(flat[:, part])).real
        value, slope.real, slope.imag, mean, shear.real, shear.imag = rows
        return value.reshape(shape), slope.reshape(shape), mean.reshape(shape), shear.reshape(shape)

    def _harmonics(self, phases: Floats) -> Complexes:
        """Return exp(i G_h·U) for every h. Two exponentials give all others by multiplication."""
        reach = self._reach
        powers = np.empty((2 * reach + 1, *phases.shape), complex)
        powers[0] = 1
        powers[1] = unit_phasors(phases)
        for n in range(2, reach + 1):
            np.multiply(powers[n - 1], powers[1], out=powers[n])
        # The negative powers go at the end, where a negative index finds them.
        np.conjugate(powers[reach:0:-1], out=powers[reach + 1 :])
        table = np.empty((len(self.indices), phases.shape[1]), complex)
        for row, (n1, n2) in zip(table, self.indices.tolist(), strict=True):
            np.multiply(powers[n1, 0], powers[n2, 1], out=row)
        return table

    def value(self, shifts: Floats) -> Floats:
        """Return V in eV/Å² at Cartesian shifts in Å, of shape (..., 2)."""
        phases = np.moveaxis(shifts @ self.reciprocal_vectors.T, -1, 0)
        return self.derivatives(phases)[0]

    def mean(self, offset: Floats, counts: Integers) -> float:
        """Return the mean of V in eV/Å² over a rigid pattern with phases 2π (offset + counts @ s).

        Only the harmonics that are uniform in the cell's coordinates s contribute.
        """
        uniform = ~(self.indices @ counts).any(axis=1)
        waves = np.exp(2j * np.pi * (self.indices @ offset))
        return float((self.coefficients * waves).real[uniform].sum())

    @cached_property
    def curvatures(self) -> tuple[float, float, float]:
        """The Hessian of V, in eV/Å⁴: a lower bound, its largest size, and its mean at min V."""
        samples = _SAMPLES_PER_WAVE * self._reach
        phases = np.mgrid[:samples, :samples] * (2 * math.pi / samples)
        value, _, mean, shear = self.derivatives(phases)
        largest = float((abs(mean) + abs(shear)).max())
        # Bernstein's inequality bounds what a trigonometric polynomial hides between samples.
        margin = largest * (2 * math.pi * self._reach / samples) ** 2 / 2
        lowest = float((mean - abs(shear)).min()) - margin
        at_minimum = max(float(mean.flat[value.argmin()]), 0.0)
        return lowest, largest, at_minimum

    @cached_property
    def curvature_at_minimum(self) -> float:
        """The curvature κ in eV/Å⁴: half the trace of V's Hessian at its exact minimum."""
        samples = _SAMPLES_PER_WAVE * self._reach
        mesh = np.mgrid[:samples, :samples].reshape(2, -1) * (2 * math.pi / samples)
        lowest_sample = self.derivatives(mesh)[0].argmin()
        phases = mesh[:, [lowest_sample]]
        for _ in range(_NEWTON_STEPS):
            _, slopes, means, shears = self.derivatives(phases)
            slope = slopes[0]
            mean = means[0]
            shear = shears[0]
            if mean <= _DEFINITE_RATIO * abs(shear):
                break
            step = (shear * slope.conjugate() - mean * slope) / (mean**2 - abs(shear) ** 2)
            phases = phases + self.reciprocal_vectors @ [[step.real], [step.imag]]
        return max(float(mean), 0.0)

    @cached_property
    def highest_stacking(self) -> Floats:
        """The threefold-symmetric shift of highest energy, in the basis (a1, a2). 0 wins ties."""
        shifts = np.array([lattice.STACKINGS[name] for name in ("AA", "AB", "BA")])
        energies = self.derivatives(2 * math.pi * shifts.T)[0]
        is_highest = energies >= energies.max() - _TIE * self.scale
        highest: Floats = shifts[np.argmax(is_highest)]
        return highest


@lru_cache(maxsize=64)
def potential_of(
    shells: tuple[float, ...], sine_shells: tuple[float, ...], lattice_constant: float
) -> Potential:
    """Return the potential with these coefficients. Equal ones share their precomputed tables."""
    return Potential(shells, sine_shells, lattice_constant)
