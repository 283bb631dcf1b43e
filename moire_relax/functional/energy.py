"""The energy per area on a grid, with its gradient and Hessian.

With v the amplitudes of δU on the orthonormal waves √2 sin and √2 cos,

    E = ½ v·(M/2) v + ⟨V(A x + δU)⟩      ∂E/∂v = (M/2) v + ∇V      ∂²E/∂v² = M/2 + ∇∇V.

The unknowns are y = P^½ v, where P = M/2 + mass is the Hessian inside a domain of the best
stacking. The Hessian in y is then the identity except at walls and nodes, at every twist.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np

from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Complexes, Floats, Vector, dot
from ..numerics.objective import Hessian
from ..numerics.threads import by_rows
from ..numerics.transform import EVEN, ODD
from .glide import GLIDE_FROM, Glide, glide_shape
from .grid import Grid, Spectrum, Subgrid
from .packing import BOTH, Linear, Parities, to_modes, to_points

SINGLE_FROM = 1500  # points: on fewer, halving the precision saves less than it costs


class State:
    """E, its gradient and its Hessian at one y."""

    def __init__(self, functional: Functional, y: Vector) -> None:
        self.functional, self.y = functional, y
        amplitudes = functional.amplitudes(y)
        mean_square = dot(amplitudes, amplitudes)
        #: The RMS of δU, in Å.
        self.size = math.sqrt(mean_square)
        field = to_points(amplitudes, functional.parities)
        self._curvature = Linear(*np.empty((2, *field.shape), functional.dtype))
        parts = by_rows(lambda rows: self._adhere(field, rows), field.shape[1], 4 * field.size)
        self.adhesion = sum(parts)
        # y·y holds the mass as well as the elastic energy, so each derivative takes it out again.
        self.energy = 0.5 * (dot(y, y) - functional.mass * mean_square) + self.adhesion
        self.gradient = functional.amplitudes(to_modes(field, functional.parities))
        self.gradient += y

    def _adhere(self, field: Complexes, rows: slice) -> float:
        """On some rows: their part of ⟨V⟩. It keeps ∇∇V, and puts the force in the place of δU."""
        functional, shift = self.functional, field[:, rows]
        value, force, mean, shear = functional.potential.derivatives(functional.phases(shift, rows))
        weights = functional.strength / len(functional.parities) * functional.grid.weights[rows]
        if self.size < 1e-6 * functional.bilayer.lattice_constant:
            # V would cancel to few digits. Expand back to the rigid shift, where ⟨V⟩ = 0.
            value = (shift.conj() * (force - 0.5 * Linear(mean, shear)(shift))).real
        mass = functional.mass / functional.strength
        mean -= mass
        np.multiply(mean, weights, out=self._curvature.mean[:, rows])
        np.multiply(shear, weights, out=self._curvature.shear[:, rows])
        shift *= -mass
        shift += force
        shift *= weights
        return float((value * weights).sum())

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """The Hessian in y: of one of the ``sectors``, or else as a descent from here needs it."""
        functional = self.functional
        scale, sector = functional.rounded_amplitudes, parities or functional.parities

        def product(vector: Vector) -> Vector:
            result = scale(to_modes(self._curvature(to_points(scale(vector), sector)), sector))
            result += vector
            return result

        if (parities is None and functional.grid.cell.is_pure_twist) or functional.glide is None:
            return Hessian(product, None, functional.dtype)
        preconditioner = functional.glide.preconditioner(self._slope, sector)
        return Hessian(product, preconditioner, functional.dtype)

    @cached_property
    def _slope(self) -> Linear:
        functional = self.functional
        assert functional.glide is not None
        amplitudes, matrix = functional.amplitudes(self.y), functional.grid.cell.matrix
        return functional.glide.slope(amplitudes, functional.parities, matrix)

    def rounded(self) -> State:
        """The same, with a Hessian that need not be precise."""
        state, functional = copy.copy(self), self.functional.rounded()
        state.functional, state._curvature = functional, self._curvature.astype(functional.dtype)
        vars(state).pop("_slope", None)
        return state

    def sectors(self) -> list[Parities]:
        """The blocks of the Hessian that together hold every periodic perturbation.

        At an odd field of an even potential, the second has those that break the symmetry.
        """
        return [(ODD,), (EVEN,)] if self.functional.parities == (ODD,) else [BOTH]


class Functional:
    """E(y) for odd fields, or for all fields, with the adhesion scaled by ``strength``.

    Energies and gradients always have double precision. Unless ``precise``, the Hessian of a large
    grid has single precision, which shifts its eigenvalues by about 1e-7.
    """

    def __init__(
        self,
        bilayer: Bilayer,
        grid: Grid,
        parities: Parities,
        strength: float = 1.0,
        precise: bool = True,
    ) -> None:
        self.bilayer, self.grid, self.parities, self.strength = bilayer, grid, parities, strength
        self.potential = potential(bilayer)
        self.energy_scale = strength * self.potential.scale
        self.mass = 0.75 * strength * self.potential.curvatures[2]
        self.dtype: type = (
            complex if precise or math.prod(grid.shape) < SINGLE_FROM else np.complex64
        )
        self._scale = self.root(grid, inverse=True)
        self.rounded_amplitudes = self._scale.astype(self.dtype)
        #: The smallest eigenvalue of P.
        self.softest = bilayer.shear_modulus / 2 * float(grid.cell.lengths.min()) ** 2 + self.mass
        self._rigid = grid.rigid_phases(np.eye(2, dtype=np.int64))

    def amplitudes(self, y: Vector) -> Vector:
        """v = P^-½ y. Its norm is the RMS of δU, in Å."""
        return self._scale(y)

    def on(self, grid: Grid, strength: float, precise: bool) -> Functional:
        """The same problem, on another grid."""
        return Functional(self.bilayer, grid, self.parities, strength, precise)

    def freed(self, sector: Parities, direction: Vector) -> tuple[Functional, Vector]:
        """A functional whose fields can move in a direction of that sector, and that direction."""
        if sector == self.parities:
            return self, direction
        both = Functional(self.bilayer, self.grid, BOTH, self.strength, self.dtype is complex)
        return both, np.concatenate([0 * direction, direction])

    def noise(self) -> Vector:
        """Independent normal amplitudes on every kept mode: the same ones on every run."""
        shape = (len(self.parities), *self.grid.kept.shape, 2)
        return (
            np.random.default_rng(0).standard_normal(shape).view(complex)[..., 0] * self.grid.kept
        )

    def rounded(self) -> Functional:
        """The same, with a Hessian that need not be precise."""
        if self.dtype is not complex or math.prod(self.grid.shape) < SINGLE_FROM:
            return self
        other = copy.copy(self)
        other.dtype, other.rounded_amplitudes = np.complex64, self._scale.astype(np.complex64)
        vars(other).pop("glide", None)
        return other

    def at(self, y: Vector) -> State:
        """The energy and its derivatives at y."""
        return State(self, y)

    def phases(self, shift: Complexes, rows: slice) -> Floats:
        """G1·U⁻ and G2·U⁻, from δU on some rows of points."""
        (_, g1y), (g2x, g2y) = self.potential.reciprocal_vectors.tolist()
        along, across = self._rigid
        phases = np.empty((2, *shift.shape))
        np.add(along[:, None], across[:, rows, None], out=phases[:, 0])
        if len(shift) == 2:
            np.negative(phases[:, 0], out=phases[:, 1])
        phases[0] += g1y * shift.imag
        phases[1] += g2x * shift.real + g2y * shift.imag
        return phases

    def root(self, grid: Grid, inverse: bool = False) -> Linear:
        """P^½ or P^-½, on a grid's kept modes."""
        result = Linear(*np.empty((2, *grid.kept.shape), complex))

        def fill(rows: slice) -> None:
            g = grid.wave_vectors(rows)
            squared = np.maximum(g.real**2 + g.imag**2, 1e-200)  # g = 0 is never kept
            across = self.bilayer.shear_modulus / 2 * squared + self.mass
            roots = np.sqrt(across + self.bilayer.bulk_modulus / 2 * squared), np.sqrt(across)
            half = 0.5 * grid.kept[rows]
            along, across = (half / root if inverse else half * root for root in roots)
            np.add(along, across, out=result.mean[rows])
            g *= g
            np.multiply(g, (along - across) / squared, out=result.shear[rows])

        by_rows(fill, len(grid.kept), 2 * grid.kept.size)
        return result

    @cached_property
    def glide(self) -> Glide | None:
        """The preconditioner for gliding walls, where they are narrow enough to need one."""
        shear, cell = self.bilayer.shear_modulus, self.grid.cell
        walls = math.sqrt(2 * self.strength * self.potential.curvatures[1] / shear) / cell.lengths
        if walls.max() < GLIDE_FROM or not self.mass:
            return None
        coarse = Grid(cell, glide_shape(walls, self.grid.shape))
        return Glide(self.grid, coarse, self.root(coarse).astype(self.dtype), self.mass, shear)

    def unknowns(self, spectrum: Spectrum) -> Vector:
        """y of a spectrum."""
        return self.root(self.grid)(math.sqrt(2) * self.grid.scatter(spectrum, self.parities))

    def carried(self, other: Functional, y: Vector) -> Vector:
        """y of the field that has the unknowns y in a functional on a grid that is no finer."""
        if other.strength != self.strength:
            y = self.root(other.grid)(other.amplitudes(y))
        ours = self.zeros()
        Subgrid(self.grid, other.grid).add(ours[: len(y)], y, other.parities)
        return ours

    def spectrum(self, y: Vector) -> Spectrum:
        """The spectrum of y."""
        parts = self.amplitudes(y) * math.sqrt(0.5)
        return self.grid.gather(parts[0], parts[1] if len(parts) == 2 else None)

    def zeros(self) -> Vector:
        """y of the rigid bilayer."""
        return np.zeros((len(self.parities), *self.grid.kept.shape), complex)


def parities_of(bilayer: Bilayer, spectrum: Spectrum) -> Parities:
    """Odd alone where the model and the field allow it; otherwise both parities."""
    return (ODD,) if potential(bilayer).is_even and not spectrum.cosine.any() else BOTH
