"""The energy per area on a grid, with its gradient and Hessian.

    E = ¼ Σ_G u_G† M(g) u_G + ⟨V(A x + δU)⟩,    M(g) = G |g|² + K g gᵀ.

The unknowns are y = P^½ v. Here v are the amplitudes of δU on the orthonormal waves √2 sin and
√2 cos, and P = M/2 + mass is the Hessian inside a domain of the best stacking. The Hessian in y is
then the identity except at walls and nodes, at every twist, and Krylov methods need no more help.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..checks import Complexes, Floats
from ..models.bilayer import Bilayer, potential
from .grid import EVEN, ODD, Grid, Spectrum
from .transform import half_transform

Operator = Callable[[Complexes], Complexes]
BOTH = (ODD, EVEN)


def dot(first: Complexes, second: Complexes) -> float:
    """The real inner product of two arrays of packed vectors."""
    return float(np.vdot(first, second).real)


def norm(values: Complexes) -> float:
    """The Euclidean norm of an array of packed vectors."""
    return math.sqrt(dot(values, values))


def elastic_matrix(bilayer: Bilayer, g: Floats) -> Floats:
    """M(g), of shape (..., 2, 2), for wave vectors of shape (..., 2)."""
    outer = g[..., :, None] * g[..., None, :]
    squared = (g * g).sum(axis=-1)[..., None, None]
    matrix: Floats = bilayer.shear_modulus * squared * np.eye(2) + bilayer.bulk_modulus * outer
    return matrix


def elastic_energy(bilayer: Bilayer, reciprocal_vectors: Floats, spectrum: Spectrum) -> float:
    """The elastic energy of δU per area, in eV/Å²."""
    g = spectrum.indices @ (reciprocal_vectors[:, 0] - 1j * reciprocal_vectors[:, 1])
    energy = 0.0
    for amplitudes in (spectrum.sine, spectrum.cosine):
        product = g * amplitudes  # g·W + i g×W
        energy += bilayer.shear_modulus * dot(product, product)
        energy += bilayer.bulk_modulus * float(product.real @ product.real)
    return energy / 2


def parities_of(bilayer: Bilayer, spectrum: Spectrum) -> tuple[int, ...]:
    """Odd alone where the model and the field allow it; otherwise both parities."""
    return (ODD,) if potential(bilayer).is_even and not spectrum.cosine.any() else BOTH


class Functional:
    """E(y) for odd fields, or for all fields, with the adhesion scaled by ``strength``.

    Arrays of unknowns have one leading entry for each of ``parities``.
    """

    def __init__(
        self, bilayer: Bilayer, grid: Grid, parities: tuple[int, ...], strength: float = 1.0
    ) -> None:
        self.bilayer, self.grid, self.parities, self.strength = bilayer, grid, parities, strength
        self.potential = potential(bilayer)
        self.mass = 0.75 * strength * self.potential.curvatures[2]
        g = grid.wave_vectors()
        g[0, 0] = 1  # never kept; this spares a division by zero
        squared = g.real**2 + g.imag**2
        transverse = bilayer.shear_modulus / 2 * squared + self.mass
        longitudinal = transverse + bilayer.bulk_modulus / 2 * squared
        self._stiffness = (np.sqrt(longitudinal), np.sqrt(transverse))
        self._axis = g * g / squared
        self._scale = self._modewise(*(grid.kept / root for root in self._stiffness))
        #: The smallest eigenvalue of P.
        self.softest = bilayer.shear_modulus / 2 * float(grid.cell.lengths.min()) ** 2 + self.mass
        rigid = grid.rigid_phases()[:, None]
        self._rigid = rigid if parities == (ODD,) else np.concatenate([rigid, -rigid], axis=1)

    def _modewise(self, longitudinal: Floats, transverse: Floats) -> Operator:
        """The map that scales each mode's parts along and across g."""
        mean = (0.5 * (longitudinal + transverse)).astype(complex)
        shear = 0.5 * (longitudinal - transverse) * self._axis
        return lambda values: _linear_map(mean, shear, values)

    def amplitudes(self, y: Complexes) -> Complexes:
        """v = P^-½ y. Its norm is the RMS of δU, in Å."""
        return self._scale(y)

    def unknowns(self, spectrum: Spectrum) -> Complexes:
        """y of a spectrum."""
        amplitudes = math.sqrt(2) * self.grid.scatter(spectrum, self.parities)
        return self._modewise(*self._stiffness)(amplitudes)

    def spectrum(self, y: Complexes) -> Spectrum:
        """The spectrum of y."""
        parts = self.amplitudes(y) * math.sqrt(0.5)
        return self.grid.gather(parts[0], parts[1] if len(parts) == 2 else None)

    def zeros(self) -> Complexes:
        """y of the rigid bilayer."""
        return np.zeros((len(self.parities), *self.grid.kept.shape), complex)

    def to_points(self, y: Complexes, parities: tuple[int, ...]) -> Complexes:
        """δU at the stored points x and, with both parities, at -x too."""
        amplitudes = self._scale(y)
        if len(parities) == 1:
            return half_transform(amplitudes[0], parities[0])[None]
        odd, even = half_transform(amplitudes[0], ODD), half_transform(amplitudes[1], EVEN)
        return np.stack([even + odd, even - odd])

    def from_points(self, values: Complexes, parities: tuple[int, ...]) -> Complexes:
        """The transpose of ``to_points``. It overwrites ``values``."""
        if len(parities) == 1:
            return self._scale(half_transform(values[0], parities[0])[None])
        odd = half_transform(values[0] - values[1], ODD)
        return self._scale(np.stack([odd, half_transform(values[0] + values[1], EVEN)]))

    def at(self, y: Complexes) -> State:
        """The energy and its derivatives at y."""
        shift = self.to_points(y, self.parities)
        (_, g1y), (g2x, g2y) = self.potential.reciprocal_vectors
        phases = self._rigid.copy()
        phases[0] += g1y * shift.imag
        phases[1] += g2x * shift.real + g2y * shift.imag
        return State(self, y, shift, phases)


class State:
    """E, its gradient and its Hessian at one y."""

    def __init__(self, functional: Functional, y: Complexes, shift: Complexes, phases: Floats):
        self.functional, self.y = functional, y
        weights = functional.grid.weights / len(functional.parities)
        strong_weights, mass_weights = functional.strength * weights, functional.mass * weights
        value, force, mean, shear = functional.potential.derivatives(phases)
        force *= strong_weights
        mean *= strong_weights
        shear *= strong_weights
        weighted_shift = weights * shift
        mean_square = dot(shift, weighted_shift)
        #: The RMS of δU, in Å.
        self.size = math.sqrt(mean_square)
        if self.size < 1e-6 * functional.bilayer.lattice_constant:
            # V would cancel to few digits. Expand back to the rigid shift, where ⟨V⟩ = 0.
            self.adhesion = dot(shift, force - 0.5 * _linear_map(mean, shear, shift))
        else:
            self.adhesion = float((value * strong_weights).sum())
        self.energy = 0.5 * (dot(y, y) - functional.mass * mean_square) + self.adhesion
        force -= functional.mass * weighted_shift
        self.gradient = y + functional.from_points(force, functional.parities)
        self._mean, self._shear = (mean - mass_weights).astype(complex), shear

    def hessian(self, parities: tuple[int, ...] | None = None) -> Operator:
        """The Hessian's product with a vector.

        At an odd field of an even potential, ``parities=(EVEN,)`` gives the block of the
        perturbations that break the symmetry.
        """
        functional = self.functional
        sector = parities or functional.parities

        def product(vector: Complexes) -> Complexes:
            force = _linear_map(self._mean, self._shear, functional.to_points(vector, sector))
            result = functional.from_points(force, sector)
            result += vector
            return result

        return product

    def sectors(self) -> list[tuple[int, ...]]:
        """The blocks of the Hessian that together hold every periodic perturbation."""
        return [(ODD,), (EVEN,)] if self.functional.parities == (ODD,) else [BOTH]


def _linear_map(mean: Floats | Complexes, shear: Complexes, values: Complexes) -> Complexes:
    """A symmetric 2×2 matrix on packed vectors: mean × u + shear × ū."""
    result = values.conj()
    result *= shear
    result += mean * values
    return result
