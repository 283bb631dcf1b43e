"""The energy per area on a grid, with its gradient and Hessian.

With v the amplitudes of δU on the orthonormal waves √2 sin and √2 cos,

    E = ½ v·(M/2) v + ⟨V(A x + δU)⟩      ∂E/∂v = (M/2) v + ∇V      ∂²E/∂v² = M/2 + ∇∇V.

The unknowns are y = P^½ v, where P = M/2 + mass is the Hessian inside a domain of the best
stacking. The Hessian in y is then the identity except at walls and nodes, at every twist.
"""

from __future__ import annotations

import math

import numpy as np

from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Complexes, Vector, dot
from ..numerics.objective import Hessian
from ..numerics.transform import EVEN, ODD
from .grid import Grid, Spectrum
from .packing import BOTH, Parities, Symmetric, to_modes, to_points


class State:
    """E, its gradient and its Hessian at one y."""

    def __init__(self, functional: Functional, y: Vector) -> None:
        self.functional, self.y = functional, y
        shift = to_points(functional.amplitudes(y), functional.parities)
        value, force, mean, shear = functional.potential.derivatives(functional.phases(shift))
        weights = functional.grid.weights / len(functional.parities)
        strong_weights, mass_weights = functional.strength * weights, functional.mass * weights
        force *= strong_weights
        mean *= strong_weights
        shear *= strong_weights
        weighted_shift = weights * shift
        mean_square = dot(shift, weighted_shift)
        #: The RMS of δU, in Å.
        self.size = math.sqrt(mean_square)
        if self.size < 1e-6 * functional.bilayer.lattice_constant:
            # V would cancel to few digits. Expand back to the rigid shift, where ⟨V⟩ = 0.
            self.adhesion = dot(shift, force - 0.5 * Symmetric(mean, shear)(shift))
        else:
            self.adhesion = float((value * strong_weights).sum())
        # y·y holds the mass as well as the elastic energy, so each derivative takes it out again.
        self.energy = 0.5 * (dot(y, y) - functional.mass * mean_square) + self.adhesion
        force -= functional.mass * weighted_shift
        self.gradient = y + functional.amplitudes(to_modes(force, functional.parities))
        self._curvature = Symmetric((mean - mass_weights).astype(complex), shear)

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """The Hessian in y.

        At an odd field of an even potential, ``parities=(EVEN,)`` gives the block of the
        perturbations that break the symmetry.
        """
        scale, sector = self.functional.amplitudes, parities or self.functional.parities

        def product(vector: Vector) -> Vector:
            result = scale(to_modes(self._curvature(to_points(scale(vector), sector)), sector))
            result += vector
            return result

        return Hessian(product)

    def sectors(self) -> list[Parities]:
        """The blocks of the Hessian that together hold every periodic perturbation."""
        return [(ODD,), (EVEN,)] if self.functional.parities == (ODD,) else [BOTH]


class Functional:
    """E(y) for odd fields, or for all fields, with the adhesion scaled by ``strength``."""

    def __init__(
        self, bilayer: Bilayer, grid: Grid, parities: Parities, strength: float = 1.0
    ) -> None:
        self.bilayer, self.grid, self.parities, self.strength = bilayer, grid, parities, strength
        self.potential = potential(bilayer)
        self.energy_scale = strength * self.potential.scale
        self.mass = 0.75 * strength * self.potential.curvatures[2]
        g = grid.wave_vectors()
        g[0, 0] = 1  # never kept; this spares a division by zero
        squared = g.real**2 + g.imag**2
        transverse = bilayer.shear_modulus / 2 * squared + self.mass
        longitudinal = transverse + bilayer.bulk_modulus / 2 * squared
        self._stiffness = (np.sqrt(longitudinal), np.sqrt(transverse))
        self._axis = g * g / squared
        #: v = P^-½ y, as a function of y. The norm of v is the RMS of δU, in Å.
        self.amplitudes = Symmetric.along(self._axis, *(grid.kept / x for x in self._stiffness))
        #: The smallest eigenvalue of P.
        self.softest = bilayer.shear_modulus / 2 * float(grid.cell.lengths.min()) ** 2 + self.mass
        rigid = grid.rigid_phases()[:, None]
        self._rigid = rigid if parities == (ODD,) else np.concatenate([rigid, -rigid], axis=1)

    def at(self, y: Vector) -> State:
        """The energy and its derivatives at y."""
        return State(self, y)

    def phases(self, shift: Complexes) -> Vector:
        """G1·U⁻ and G2·U⁻, from δU at the points."""
        (_, g1y), (g2x, g2y) = self.potential.reciprocal_vectors
        phases = self._rigid.copy()
        phases[0] += g1y * shift.imag
        phases[1] += g2x * shift.real + g2y * shift.imag
        return phases

    def unknowns(self, spectrum: Spectrum) -> Complexes:
        """y of a spectrum."""
        amplitudes = math.sqrt(2) * self.grid.scatter(spectrum, self.parities)
        return Symmetric.along(self._axis, *self._stiffness)(amplitudes)

    def spectrum(self, y: Vector) -> Spectrum:
        """The spectrum of y."""
        parts = self.amplitudes(y) * math.sqrt(0.5)
        return self.grid.gather(parts[0], parts[1] if len(parts) == 2 else None)

    def zeros(self) -> Complexes:
        """y of the rigid bilayer."""
        return np.zeros((len(self.parities), *self.grid.kept.shape), complex)


def parities_of(bilayer: Bilayer, spectrum: Spectrum) -> Parities:
    """Odd alone where the model and the field allow it; otherwise both parities."""
    return (ODD,) if potential(bilayer).is_even and not spectrum.cosine.any() else BOTH
