"""The energy per area on a grid, with its gradient and Hessian.

With v the amplitudes of δU on the orthonormal waves √2 sin and √2 cos,

    E = ½ v·(M/2) v + ⟨V(A x + δU)⟩      ∂E/∂v = (M/2) v + ∇V      ∂²E/∂v² = M/2 + ∇∇V.

The unknowns are y = P^½ v, where P = M/2 + mass is the Hessian inside a domain of the best
stacking. The "mass" is a constant shift of this preconditioner, close to V's curvature in such a
domain. The other symbols are defined in this folder's ``__init__.py``. The Hessian in y is then the
identity except at walls and nodes, at every twist.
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

#: On fewer points than this, halving the precision saves less than it costs.
SINGLE_FROM = 1500
#: The mass in P, as a fraction of V's curvature in a domain. The walls are softer than the domains,
#: so a fraction a little below 1 suits the whole cell better. It only sets the speed.
_MASS_SHARE = 0.75
#: Below this RMS of δU, in lattice constants, V itself would cancel to few digits in the mean.
_FAINT_FIELD = 1e-6


class State:
    """The energy, its gradient and its Hessian at one value of the unknowns y.

    Attributes:
        size: The RMS of δU, in Å.
        adhesion: The mean of V, in eV/Å².
        energy: The whole energy per area, in eV/Å².
        gradient: The derivative of the energy with respect to y.
    """

    def __init__(self, functional: Functional, y: Vector) -> None:
        self.functional = functional
        self.y = y
        amplitudes = functional.amplitudes(y)
        mean_square = dot(amplitudes, amplitudes)
        self.size = math.sqrt(mean_square)

        # This array holds δU at the points, and after the next two lines the weighted force.
        field = to_points(amplitudes, functional.parities)
        self._curvature = Linear(*np.empty((2, *field.shape), functional.dtype))
        parts = by_rows(lambda rows: self._adhere(field, rows), field.shape[1], 4 * field.size)
        self.adhesion = sum(parts)

        # y·y holds the mass as well as the elastic energy, so each derivative takes it out again.
        self.energy = 0.5 * (dot(y, y) - functional.mass * mean_square) + self.adhesion
        self.gradient = functional.amplitudes(to_modes(field, functional.parities))
        self.gradient += y

    def _adhere(self, field: Complexes, rows: slice) -> float:
        """Evaluate V on some rows of points, and return their part of its mean.

        On those rows it stores ∇∇V - mass as the curvature, and overwrites δU in ``field`` with
        ∇V - mass δU. Both carry the quadrature's weights.
        """
        functional = self.functional
        shift = field[:, rows]
        value, force, mean, shear = functional.potential.derivatives(functional.phases(shift, rows))
        weights = functional.strength / len(functional.parities) * functional.grid.weights[rows]
        if self.size < _FAINT_FIELD * functional.bilayer.lattice_constant:
            # Expand V back to the rigid shift, where its mean is zero: δU·∇V - ½ δU·∇∇V δU.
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
        """Return the Hessian in y, which is 1 + P^-½ (∇∇V - mass) P^-½.

        ``parities`` selects one of the ``sectors``. Without it, the Hessian acts on fields of the
        functional's own parities, as in a descent.
        """
        functional = self.functional
        inverse_root = functional.rounded_amplitudes
        sector = parities or functional.parities

        def product(vector: Vector) -> Vector:
            forces = self._curvature(to_points(inverse_root(vector), sector))
            image = inverse_root(to_modes(forces, sector))
            image += vector
            return image

        # Under a pure twist, symmetry keeps a descent from moving the walls.
        walls_stay = parities is None and functional.grid.cell.is_pure_twist
        if walls_stay or functional.glide is None:
            return Hessian(product, None, functional.dtype)
        preconditioner = functional.glide.preconditioner(self._slope, sector)
        return Hessian(product, preconditioner, functional.dtype)

    @cached_property
    def _slope(self) -> Linear:
        """The field's ∇U⁻, as the preconditioner for gliding walls needs it."""
        functional = self.functional
        assert functional.glide is not None
        amplitudes = functional.amplitudes(self.y)
        return functional.glide.slope(amplitudes, functional.parities, functional.grid.cell.matrix)

    def rounded(self) -> State:
        """Return the same state, with a Hessian of single precision where that saves time."""
        state = copy.copy(self)
        state.functional = self.functional.rounded()
        state._curvature = self._curvature.astype(state.functional.dtype)
        vars(state).pop("_slope", None)
        return state

    def sectors(self) -> list[Parities]:
        """Return the blocks of the Hessian that together hold every periodic perturbation.

        At an odd field of an even potential, the second block holds the perturbations that break
        the symmetry.
        """
        if self.functional.parities == (ODD,):
            return [(ODD,), (EVEN,)]
        return [BOTH]


class Functional:
    """The energy E(y) of a bilayer's fields on one grid.

    Args:
        bilayer: The material.
        grid: The modes and the points.
        parities: ``(ODD,)`` for odd fields alone, or ``BOTH`` for all fields.
        strength: The factor on the adhesion.
        precise: If False, the Hessian of a large grid has single precision, which shifts its
            eigenvalues by about 1e-7. Energies and gradients always have double precision.
    """

    def __init__(
        self,
        bilayer: Bilayer,
        grid: Grid,
        parities: Parities,
        strength: float = 1.0,
        precise: bool = True,
    ) -> None:
        self.bilayer = bilayer
        self.grid = grid
        self.parities = parities
        self.strength = strength
        self.potential = potential(bilayer)
        self.energy_scale = strength * self.potential.scale
        _, _, domain_curvature = self.potential.curvatures
        self.mass = _MASS_SHARE * strength * domain_curvature
        is_double = precise or math.prod(grid.shape) < SINGLE_FROM
        self.dtype: type = complex if is_double else np.complex64
        self._inverse_root = self.root(grid, inverse=True)
        #: P^-½ in the Hessian's precision.
        self.rounded_amplitudes = self._inverse_root.astype(self.dtype)
        #: The smallest eigenvalue of P.
        self.softest = bilayer.shear_modulus / 2 * float(grid.cell.lengths.min()) ** 2 + self.mass
        self._rigid_phases = grid.rigid_phases(np.eye(2, dtype=np.int64))

    def at(self, y: Vector) -> State:
        """Return the energy and its derivatives at the unknowns ``y``."""
        return State(self, y)

    def amplitudes(self, y: Vector) -> Vector:
        """Return the amplitudes v = P^-½ y, whose norm is the RMS of δU in Å."""
        return self._inverse_root(y)

    def on(self, grid: Grid, strength: float, precise: bool) -> Functional:
        """Return the same problem on another grid, at this fraction of the adhesion."""
        return Functional(self.bilayer, grid, self.parities, strength, precise)

    def freed(self, sector: Parities, direction: Vector) -> tuple[Functional, Vector]:
        """Return a functional whose fields can move along a direction of this sector.

        The direction is returned with it, in that functional's unknowns.
        """
        if sector == self.parities:
            return self, direction
        precise = self.dtype is complex
        general = Functional(self.bilayer, self.grid, BOTH, self.strength, precise)
        no_odd_part = 0 * direction
        return general, np.concatenate([no_odd_part, direction])

    def noise(self) -> Vector:
        """Return independent normal amplitudes on every kept mode, the same ones on every run."""
        shape = (len(self.parities), *self.grid.kept.shape, 2)
        packed = np.random.default_rng(0).standard_normal(shape).view(complex)[..., 0]
        return packed * self.grid.kept

    def rounded(self) -> Functional:
        """Return the same functional, with a Hessian of single precision where that saves time."""
        if self.dtype is not complex or math.prod(self.grid.shape) < SINGLE_FROM:
            return self
        other = copy.copy(self)
        other.dtype = np.complex64
        other.rounded_amplitudes = self._inverse_root.astype(np.complex64)
        vars(other).pop("glide", None)
        return other

    def phases(self, shift: Complexes, rows: slice) -> Floats:
        """Return the phases G1·U⁻ and G2·U⁻ on a leading axis, from δU on some rows of points."""
        (g1_x, g1_y), (g2_x, g2_y) = self.potential.reciprocal_vectors.tolist()
        assert g1_x == 0, "the hexagonal lattice has G1 along y, which spares a product below"
        by_column, by_row = self._rigid_phases
        phases = np.empty((2, *shift.shape))
        np.add(by_column[:, None], by_row[:, rows, None], out=phases[:, 0])
        if len(shift) == 2:  # With both parities, the second half has the points -x.
            np.negative(phases[:, 0], out=phases[:, 1])
        phases[0] += g1_y * shift.imag
        phases[1] += g2_x * shift.real + g2_y * shift.imag
        return phases

    def root(self, grid: Grid, inverse: bool = False) -> Linear:
        """Return P^½ on a grid's kept modes, or P^-½ if ``inverse``.

        The eigenvalue of P is (K + G) g²/2 + mass along g, and G g²/2 + mass across it.
        """
        matrices = Linear(*np.empty((2, *grid.kept.shape), complex))

        def fill(rows: slice) -> None:
            g = grid.wave_vectors(rows)
            squared = np.maximum(g.real**2 + g.imag**2, 1e-200)  # g = 0 is never kept.
            across = self.bilayer.shear_modulus / 2 * squared + self.mass
            root_along = np.sqrt(across + self.bilayer.bulk_modulus / 2 * squared)
            root_across = np.sqrt(across)
            half = 0.5 * grid.kept[rows]
            half_along = half / root_along if inverse else half * root_along
            half_across = half / root_across if inverse else half * root_across
            # The mean part is the mean of the two, and the shear part is half their difference
            # times g² / |g|², which mirrors a vector about g.
            np.add(half_along, half_across, out=matrices.mean[rows])
            g *= g
            np.multiply(g, (half_along - half_across) / squared, out=matrices.shear[rows])

        by_rows(fill, len(grid.kept), 2 * grid.kept.size)
        return matrices

    @cached_property
    def glide(self) -> Glide | None:
        """The preconditioner for gliding walls, or None where they are too wide to need one."""
        shear = self.bilayer.shear_modulus
        cell = self.grid.cell
        _, largest_curvature, _ = self.potential.curvatures
        walls = math.sqrt(2 * self.strength * largest_curvature / shear) / cell.lengths
        if walls.max() < GLIDE_FROM or not self.mass:
            return None
        coarse = Grid(cell, glide_shape(walls, self.grid.shape))
        return Glide(self.grid, coarse, self.root(coarse).astype(self.dtype), self.mass, shear)

    def unknowns(self, spectrum: Spectrum) -> Vector:
        """Return the unknowns y of a spectrum that the grid holds."""
        amplitudes = math.sqrt(2) * self.grid.scatter(spectrum, self.parities)
        return self.root(self.grid)(amplitudes)

    def carried(self, other: Functional, y: Vector) -> Vector:
        """Return this functional's unknowns for the field that has the unknowns ``y`` in ``other``.

        The other functional is that of the same bilayer, on a grid that is no finer.
        """
        if other.strength != self.strength:  # The mass in P differs.
            y = self.root(other.grid)(other.amplitudes(y))
        carried = self.zeros()
        Subgrid(self.grid, other.grid).add(carried[: len(y)], y, other.parities)
        return carried

    def spectrum(self, y: Vector) -> Spectrum:
        """Return the spectrum of the field that has the unknowns ``y``."""
        parts = self.amplitudes(y) * math.sqrt(0.5)
        cosine = parts[1] if len(parts) == 2 else None
        return self.grid.gather(parts[0], cosine)

    def zeros(self) -> Vector:
        """Return the unknowns of the rigid bilayer."""
        return np.zeros((len(self.parities), *self.grid.kept.shape), complex)


def parities_of(bilayer: Bilayer, spectrum: Spectrum) -> Parities:
    """Return the odd parity alone if the model and the field allow it, and otherwise both."""
    if potential(bilayer).is_even and not spectrum.cosine.any():
        return (ODD,)
    return BOTH
