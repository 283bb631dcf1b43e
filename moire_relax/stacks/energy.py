"""The energy per area of a flat stack on a grid, with its gradient and its Hessian.

    E = Σ_l ½ v_l·M_l v_l + Σ_i ⟨V_i(U_i)⟩        U_i = rigid shift + s_i
    s_i = d_i + u_(i+1) - u_i

Layer l has the displacement u_l, whose amplitudes on the orthonormal waves √2 sin and √2 cos are
v_l, and the elastic matrix M_l. Interface i joins layers i and i + 1. It has the adhesion V_i and
the uniform slide d_i. ⟨ ⟩ is the mean over the cell, and vectors are packed as x + iy. U_i is the
local stacking, and K and G are a layer's bulk and shear moduli.

As for a bilayer, the unknowns are y = P^½ (v, d), where P is the Hessian with a spring κ_i in the
place of each V_i. With S the linear map from y to the shifts s, that gives

    E = ½ y·y + Σ_i ⟨V_i - ½ κ_i |s_i|²⟩
    gradient = y + Sᵀ (∇V - κ s)                  Hessian = 1 + Sᵀ (∇∇V - κ) S

Along a wave vector g and across it, P is the matrix |g|² m + C over the layers. The diagonal m
holds their moduli (K + G along g, and G across it), and C holds the springs. One generalised
eigenproblem, C z = λ m z, thus serves every g: its normal mode z has the stiffness |g|² + λ.

y is a real 1D array: [along or across, normal mode, parity, the grid's modes], and then the free d.
A grid holds half of the cell, so a field has two values at each point: at x and at -x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..functional.energy import SINGLE_FROM
from ..functional.grid import Grid, Spectrum, Subgrid
from ..functional.packing import BOTH, Linear, Parities, to_modes, to_points
from ..models.bilayer import potential
from ..models.layout import Layout
from ..numerics.arrays import Floats, Vector, dot
from ..numerics.objective import Hessian
from ..numerics.threads import by_rows
from .soft_modes import SoftModes

#: A moiré's spring κ, as a fraction of the curvature in its well. Walls and nodes curve less than
#: the well does. The fraction changes how fast a solve converges, and never its minimum.
_MOIRE_SPRING_SHARE = 0.75


class StackState:
    """A flat stack's energy, gradient and Hessian at one vector of unknowns y."""

    def __init__(self, functional: StackFunctional, y: Vector) -> None:
        self.functional = functional
        self.y = y
        field = functional.exact.to_points(y)
        self._curvature = Linear(*np.empty((2, *field.shape), functional.dtype))
        parts = by_rows(
            lambda rows: self._evaluate_adhesion(field, rows), field.shape[2], field.size
        )
        adhesions, mean_squares = np.sum(parts, axis=0)
        #: ⟨V_i⟩ of each interface.
        self.adhesions: Floats = adhesions
        # y·y holds the springs as well as the elastic energy, so they are taken out again.
        elastic_energy = 0.5 * (dot(y, y) - float(functional.springs @ mean_squares))
        self.energy = elastic_energy + float(adhesions.sum())
        # By this point the field holds the weighted forces ∇V - κ s, in place of the shifts.
        self.gradient = y + functional.exact.to_unknowns(field)

    def _evaluate_adhesion(self, field: Vector, rows: slice) -> Floats:
        """Return what some rows of the grid add to ⟨V_i⟩ and to ⟨|s_i|²⟩, as [2, interface].

        On those rows, the shifts in ``field`` are overwritten by the forces ∇V - κ s, and the
        curvature ∇∇V - κ is stored. Both include the weights of the points.
        """
        functional = self.functional
        weights = functional.grid.weights[rows] / 2  # x and -x share each weight
        sums = np.empty((2, field.shape[1]))
        for group, adhesion, strength in functional.groups:
            shift = field[:, group, rows]
            spring = functional.springs[group[0]]

            # V depends on U only through the phases G_1·U and G_2·U.
            phases = functional.rigid_phases(group, rows)
            for phase, (gx, gy) in zip(phases, adhesion.reciprocal_vectors.tolist(), strict=True):
                phase += gx * shift.real + gy * shift.imag
            # The Hessian of V takes a packed vector z to mean z + shear z̄.
            value, force, mean, shear = adhesion.derivatives(phases)

            sums[0, group] = strength * (value * weights).sum(axis=(0, 2, 3))
            sums[1, group] = ((shift.real**2 + shift.imag**2) * weights).sum(axis=(0, 2, 3))
            self._curvature.mean[:, group, rows] = (strength * mean - spring) * weights
            self._curvature.shear[:, group, rows] = shear * (strength * weights)
            field[:, group, rows] = (strength * force - spring * shift) * weights
        return sums

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """Return the Hessian in y, which is 1 + Sᵀ (∇∇V - κ) S."""
        scaling = self.functional.quick

        def product(vector: Vector) -> Vector:
            return vector + scaling.to_unknowns(self._curvature(scaling.to_points(vector)))

        return Hessian(product, self.functional.preconditioner, scaling.real)

    def sectors(self) -> list[Parities]:
        """Return the single symmetry sector, since offsets break inversion."""
        return [BOTH]

    def rounded(self) -> StackState:
        """Return this state, whose Hessian already has the precision of the checks."""
        return self


class StackFunctional:
    """The energy E(y) of a flat stack on one grid.

    Args:
        layout: The layers, the interfaces and their common cell.
        sliding: The interfaces whose slide d is an unknown.
        shifts: Every interface's d in Å, packed as x + iy. Those that do not slide keep it.
        grid: The grid on the common cell.
        strength: The factor on the adhesion of the interfaces that have a moiré.
        precise: Whether the Hessian must have double precision on a large grid too.
        soft: The soft modes that precondition the Hessian, or None.
    """

    def __init__(
        self,
        layout: Layout,
        sliding: Sequence[int],
        shifts: Vector,
        grid: Grid,
        strength: float,
        precise: bool,
        soft: SoftModes | None = None,
    ) -> None:
        self.layout = layout
        self.sliding = list(sliding)
        self.grid = grid
        self.strength = strength
        self._shifts = shifts
        self._soft_modes = soft
        self.preconditioner = soft.preconditioner(grid) if soft else None

        self.potentials = [potential(bilayer) for bilayer in layout.bilayers]
        has_moire = [bool(counts.any()) for counts in layout.counts]
        kinds = list(zip(self.potentials, has_moire, strict=True))
        #: Interfaces that one call can evaluate, with their potential and its strength.
        self.groups = []
        for adhesion, is_moire in dict.fromkeys(kinds):
            members = np.flatnonzero([kind == (adhesion, is_moire) for kind in kinds])
            self.groups.append((members, adhesion, strength if is_moire else 1.0))

        springs = []
        for adhesion, is_moire in kinds:
            share = _MOIRE_SPRING_SHARE * strength if is_moire else 1.0
            springs.append(adhesion.curvatures[2] * share)
        #: κ_i of each interface, in eV/Å⁴.
        self.springs: Floats = np.array(springs)
        #: The size of the energy that relaxation can gain, in eV/Å².
        self.energy_scale = strength * sum(each.scale for each, is_moire in kinds if is_moire)
        least_shear = min(layer.shear_modulus for layer in layout.layers)
        #: The stiffness G |g|² of the longest shear wave in the softest layer.
        self.softest = least_shear * float(grid.cell.lengths.min()) ** 2

        is_single = not precise and math.prod(grid.shape) * len(kinds) >= SINGLE_FROM
        self.dtype: type = np.complex64 if is_single else complex
        #: The map S for energies and gradients, and the one for products with the Hessian.
        self.exact = _UnknownsMap(self, np.float64)
        self.quick = _UnknownsMap(self, np.float32) if is_single else self.exact

        # A rigid phase is the sum of a part for its column, one for its row, and a constant.
        along, across = grid.rigid_phases(layout.counts)
        self._along = np.moveaxis(along, 1, 0)
        self._across = np.moveaxis(across, 1, 0)
        # With G packed as x - iy, the real part of G d is the scalar product.
        reciprocal = np.array([each.reciprocal_vectors @ [1, -1j] for each in self.potentials])
        is_sliding = np.isin(np.arange(len(kinds)), self.sliding)
        held_shifts = np.where(is_sliding, 0, shifts)
        self._origins = (2 * math.pi * layout.offsets + (reciprocal * held_shifts[:, None]).real).T

    def at(self, y: Vector) -> StackState:
        """Return the energy and its derivatives at y."""
        return StackState(self, y)

    def rigid_phases(self, group: Vector, rows: slice) -> Floats:
        """Return G_j·U_i at y = 0, as [j, at x or at -x, interface, row, column]."""
        waves = self._along[:, group, None] + self._across[:, group, rows, None]
        return np.stack([waves, -waves], axis=1) + self._origins[:, None, group, None, None]

    def amplitudes(self, y: Vector) -> Vector:
        """Return the amplitudes v, as [parity, layer, the grid's modes]."""
        return self.exact.modes(y, self.exact.layers)

    def shifts(self, y: Vector) -> Vector:
        """Return the slide d of every interface, held or free, packed as x + iy."""
        shifts = self._shifts.copy()
        shifts[self.sliding] = self.exact.slides(y)
        return shifts

    def spectrum(self, y: Vector) -> Spectrum:
        """Return the Fourier series at y, with a row of amplitudes for each layer."""
        sine, cosine = self.amplitudes(y) * math.sqrt(0.5)
        return self.grid.gather(sine, cosine)

    def unknowns(self, amplitudes: Vector, shifts: Vector) -> Vector:
        """Return the y that has these amplitudes v and these slides d."""
        return self.exact.inverse(amplitudes, shifts[self.sliding])

    def zeros(self) -> Vector:
        """Return the y of the rigid stack."""
        return np.zeros(self.exact.size + 2 * len(self.sliding))

    def noise(self) -> Vector:
        """Return a y of unit normal entries, with zeros for the modes that are not kept."""
        noise = np.random.default_rng(0).standard_normal(self.zeros().shape)
        noise[: self.exact.size] *= self.exact.factors.ravel() > 0
        return noise

    def on(
        self, grid: Grid, strength: float, precise: bool, soft: SoftModes | None = None
    ) -> StackFunctional:
        """Return the same problem on another grid, with other soft modes if given."""
        return StackFunctional(
            self.layout,
            self.sliding,
            self._shifts,
            grid,
            strength,
            precise,
            soft or self._soft_modes,
        )

    def carried(self, other: StackFunctional, y: Vector) -> Vector:
        """Return this grid's y for a field of ``other``, on a grid that is no finer."""
        amplitudes = np.zeros((2, len(self.layout.layers), *self.grid.kept.shape), complex)
        Subgrid(self.grid, other.grid).add(amplitudes, other.amplitudes(y), BOTH)
        return self.unknowns(amplitudes, other.shifts(y))

    def freed(self, sector: Parities, direction: Vector) -> tuple[StackFunctional, Vector]:
        """Return this functional and the direction, since no symmetry is imposed."""
        return self, direction


class _UnknownsMap:
    """The map S from y to the shifts across the interfaces, and its transpose, in one precision."""

    def __init__(self, functional: StackFunctional, real: type) -> None:
        layout = functional.layout
        grid = functional.grid
        springs = functional.springs
        free = np.flatnonzero(np.logical_not(layout.rigid))

        # With D the difference of neighbouring layers, C = Dᵀ κ D. The normal modes of C and m
        # follow from the symmetric matrix m^-½ C m^-½, once along g and once across it.
        difference = np.diff(np.eye(len(layout.layers)), axis=0)
        moduli = np.array(
            [[each.bulk_modulus + each.shear_modulus, each.shear_modulus] for each in layout.layers]
        )
        roots = np.sqrt(moduli.T[:, free])
        stretch = difference[:, free] / roots[:, None]
        eigenvalues, patterns = np.linalg.eigh(stretch.mT @ (springs[:, None] * stretch))
        #: The normal modes z, as [along or across, layer, normal mode]. Rigid layers have zeros.
        self.layers = np.zeros((2, len(layout.layers), len(free)))
        self.layers[:, free] = patterns / roots[..., None]
        self._interfaces: Vector = (difference @ self.layers).astype(real)
        self._from_layers = self.layers.mT * moduli.T[:, None]  # the inverse, since zᵀ m z = 1

        g = grid.wave_vectors()
        g[0, 0] = 1  # never kept; this spares a division by zero
        stiffnesses = abs(g) ** 2 + np.maximum(eigenvalues, 0)[..., None, None, None]
        factors = grid.kept / np.sqrt(stiffnesses)
        #: (|g|² + λ)^-½, as [along or across, normal mode, parity and the grid's modes].
        self.factors = np.repeat(factors.astype(real), 2, axis=2).reshape(2, len(free), -1)
        self._directions = (g / abs(g)).astype(np.result_type(real, np.complex64))
        self._sliding = functional.sliding
        self._slide_scales = springs[functional.sliding] ** -0.5
        self.real = real
        #: How many entries of y are waves. The free slides follow them.
        self.size = self.factors.size

    def modes(self, y: Vector, mixing: Vector) -> Vector:
        """Return the packed amplitudes at y, as [parity, row of ``mixing``, modes].

        ``mixing`` takes the normal modes either to the layers or to the interfaces.
        """
        parts = mixing @ (y[: self.size].reshape(self.factors.shape) * self.factors)
        packed = np.empty((len(parts[0]), 2, *self._directions.shape), self._directions.dtype)
        packed.real, packed.imag = parts.reshape(2, *packed.shape)
        packed *= self._directions  # from along and across g to x and y
        return packed.swapaxes(0, 1)

    def slides(self, y: Vector) -> Vector:
        """Return the free slides d at y, packed as x + iy."""
        return (y[self.size :: 2] + 1j * y[self.size + 1 :: 2]) * self._slide_scales

    def to_points(self, y: Vector) -> Vector:
        """Return the shifts S y, as [at x or at -x, interface, row, column]."""
        field = to_points(self.modes(y, self._interfaces), BOTH)
        field[:, self._sliding] += self.slides(y).astype(field.dtype)[:, None, None]
        return field

    def to_unknowns(self, field: Vector) -> Vector:
        """Return Sᵀ times a field of forces, which is the transpose of ``to_points``."""
        totals = field.sum(axis=(0, 2, 3))
        return self.transposed(to_modes(field, BOTH), self._interfaces, totals)

    def transposed(self, packed: Vector, mixing: Vector, totals: Vector) -> Vector:
        """Apply the transposes of ``modes`` and ``slides``.

        ``packed`` holds the forces on the amplitudes, and ``totals`` the force on every slide.
        """
        modes = mixing.mT @ self._along_and_across(packed)
        modes *= self.factors
        slides = totals[self._sliding] * self._slide_scales
        return np.concatenate([modes.ravel(), slides.view(float)], dtype=self.real)

    def inverse(self, amplitudes: Vector, slides: Vector) -> Vector:
        """Return the y that has these amplitudes of the layers and these free slides."""
        modes = self._from_layers @ self._along_and_across(amplitudes)
        modes = np.divide(modes, self.factors, out=np.zeros_like(modes), where=self.factors > 0)
        return np.concatenate([modes.ravel(), (slides / self._slide_scales).view(float)])

    def _along_and_across(self, packed: Vector) -> Vector:
        """Return packed amplitudes as [along or across g, row, parity and modes]."""
        turned = packed.swapaxes(0, 1) * self._directions.conj()
        return np.stack([turned.real, turned.imag]).reshape(2, len(turned), -1)
