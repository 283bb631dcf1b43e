"""A stack's energy per area on a grid, with its gradient and Hessian.

    E = Σ_l ½ v_l·M_l v_l + Σ_i ⟨V_i(U_i)⟩        U_i = rigid shift + d_i + u_(i+1) - u_i

v_l are the amplitudes of u_l on the orthonormal waves √2 sin and √2 cos. As for a bilayer, the
unknowns are y = P^½ (v, d), where P is the Hessian with a spring κ_i in the place of each V_i.
Along g and across it, P is the matrix |g|² m + C over the layers, with their moduli m on a
diagonal and the springs in C. The normal modes of C and m serve every g.

y is real and flat: [along or across, normal mode, parity, the grid's modes], and then the free d.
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


class StackState:
    """E, its gradient and its Hessian at one y."""

    def __init__(self, functional: StackFunctional, y: Vector) -> None:
        self.functional, self.y = functional, y
        field = functional.exact.to_points(y)
        self._curvature = Linear(*np.empty((2, *field.shape), functional.dtype))
        parts = by_rows(lambda rows: self._adhere(field, rows), field.shape[2], field.size)
        values, squares = np.sum(parts, axis=0)
        #: ⟨V_i⟩ of each interface.
        self.adhesions: Floats = values
        # y·y holds the springs as well as the elastic energy, so they are taken out again.
        self.energy = 0.5 * (dot(y, y) - float(functional.springs @ squares)) + float(values.sum())
        self.gradient = y + functional.exact.to_unknowns(field)

    def _adhere(self, field: Vector, rows: slice) -> Floats:
        """On some rows: their parts of ⟨V_i⟩ and of ⟨|shift|²⟩, as ``functional.energy.State``."""
        functional = self.functional
        weights, sums = functional.grid.weights[rows] / 2, np.empty((2, field.shape[1]))
        for group, adhesion, strength in functional.groups:
            shift, spring = field[:, group, rows], functional.springs[group[0]]
            phases = functional.rigid_phases(group, rows)
            for phase, (x, y) in zip(phases, adhesion.reciprocal_vectors.tolist(), strict=True):
                phase += x * shift.real + y * shift.imag
            value, force, mean, shear = adhesion.derivatives(phases)
            sums[0, group] = strength * (value * weights).sum(axis=(0, 2, 3))
            sums[1, group] = ((shift.real**2 + shift.imag**2) * weights).sum(axis=(0, 2, 3))
            self._curvature.mean[:, group, rows] = (strength * mean - spring) * weights
            self._curvature.shear[:, group, rows] = shear * (strength * weights)
            field[:, group, rows] = (strength * force - spring * shift) * weights
        return sums

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """The Hessian in y."""
        scaling = self.functional.quick

        def product(vector: Vector) -> Vector:
            return vector + scaling.to_unknowns(self._curvature(scaling.to_points(vector)))

        return Hessian(product, self.functional.preconditioner, scaling.real)

    def sectors(self) -> list[Parities]:
        """Offsets break inversion, so there is one."""
        return [BOTH]

    def rounded(self) -> StackState:
        """A stack's descents already have the precision of its checks."""
        return self


class StackFunctional:
    """E(y), with the adhesion of the moiré interfaces scaled by ``strength``.

    ``sliding`` lists the interfaces whose d is an unknown. The others keep theirs from ``shifts``,
    packed as x + iy.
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
        self._soft, self.preconditioner = soft, soft.preconditioner(grid) if soft else None
        self.layout, self.sliding, self._shifts = layout, list(sliding), shifts
        self.grid, self.strength = grid, strength
        self.potentials = potentials = [potential(bilayer) for bilayer in layout.bilayers]
        moire = [bool(counts.any()) for counts in layout.counts]
        kinds = list(zip(potentials, moire, strict=True))
        #: Interfaces that one call can evaluate, with their potential and its strength.
        self.groups = [
            (np.flatnonzero([k == kind for k in kinds]), kind[0], strength if kind[1] else 1.0)
            for kind in dict.fromkeys(kinds)
        ]
        self.springs: Floats = np.array(
            [v.curvatures[2] * (0.75 * strength if m else 1.0) for v, m in kinds]
        )
        self.energy_scale = strength * sum(v.scale for v, m in kinds if m)
        shear = min(layer.shear_modulus for layer in layout.layers)
        self.softest = shear * float(grid.cell.lengths.min()) ** 2
        single = not precise and math.prod(grid.shape) * len(kinds) >= SINGLE_FROM
        self.dtype: type = np.complex64 if single else complex
        self.exact = _Scaling(self, np.float64)
        self.quick = _Scaling(self, np.float32) if single else self.exact
        along, across = grid.rigid_phases(layout.counts)
        reciprocal = np.array([v.reciprocal_vectors @ [1, -1j] for v in potentials])
        fixed = np.where(np.isin(np.arange(len(kinds)), self.sliding), 0, shifts)
        self._along, self._across = np.moveaxis(along, 1, 0), np.moveaxis(across, 1, 0)
        self._origins = (2 * math.pi * layout.offsets + (reciprocal * fixed[:, None]).real).T

    def at(self, y: Vector) -> StackState:
        """The energy and its derivatives at y."""
        return StackState(self, y)

    def rigid_phases(self, group: Vector, rows: slice) -> Floats:
        """G_j·U_i without the unknowns, as [j, at x or at -x, interface, row, column]."""
        waves = self._along[:, group, None] + self._across[:, group, rows, None]
        return np.stack([waves, -waves], axis=1) + self._origins[:, None, group, None, None]

    def amplitudes(self, y: Vector) -> Vector:
        """v, as [parity, layer, the grid's modes]."""
        return self.exact.modes(y, self.exact.layers)

    def shifts(self, y: Vector) -> Vector:
        """Every d_i, packed."""
        shifts = self._shifts.copy()
        shifts[self.sliding] = self.exact.slides(y)
        return shifts

    def spectrum(self, y: Vector) -> Spectrum:
        """With a row of amplitudes for each layer."""
        sine, cosine = self.amplitudes(y) * math.sqrt(0.5)
        return self.grid.gather(sine, cosine)

    def unknowns(self, amplitudes: Vector, shifts: Vector) -> Vector:
        """The inverse of ``amplitudes`` and ``shifts``."""
        return self.exact.inverse(amplitudes, shifts[self.sliding])

    def zeros(self) -> Vector:
        """y of the rigid stack."""
        return np.zeros(self.exact.size + 2 * len(self.sliding))

    def noise(self) -> Vector:
        """Independent unit normal entries, but for the modes that the grid does not keep."""
        noise = np.random.default_rng(0).standard_normal(self.zeros().shape)
        noise[: self.exact.size] *= self.exact.factors.ravel() > 0
        return noise

    def on(
        self, grid: Grid, strength: float, precise: bool, soft: SoftModes | None = None
    ) -> StackFunctional:
        """The same problem, on another grid, and perhaps with other soft modes."""
        return StackFunctional(
            self.layout, self.sliding, self._shifts, grid, strength, precise, soft or self._soft
        )

    def carried(self, other: StackFunctional, y: Vector) -> Vector:
        """y of the field that has the unknowns y in a functional on a grid that is no finer."""
        ours = np.zeros((2, len(self.layout.layers), *self.grid.kept.shape), complex)
        Subgrid(self.grid, other.grid).add(ours, other.amplitudes(y), BOTH)
        return self.unknowns(ours, other.shifts(y))

    def freed(self, sector: Parities, direction: Vector) -> tuple[StackFunctional, Vector]:
        """A stack has no symmetry to give up."""
        return self, direction


class _Scaling:
    """P^-½ in one precision: from y to the shifts across the interfaces, and its transpose."""

    def __init__(self, functional: StackFunctional, real: type) -> None:
        layout, grid, springs = functional.layout, functional.grid, functional.springs
        free = np.flatnonzero(np.logical_not(layout.rigid))
        difference = np.diff(np.eye(len(layout.layers)), axis=0)
        moduli = np.array(
            [[x.bulk_modulus + x.shear_modulus, x.shear_modulus] for x in layout.layers]
        )
        roots = np.sqrt(moduli.T[:, free])
        stretch = difference[:, free] / roots[:, None]
        levels, patterns = np.linalg.eigh(stretch.mT @ (springs[:, None] * stretch))
        #: [along or across, layer, normal mode]
        self.layers = np.zeros((2, len(layout.layers), len(free)))
        self.layers[:, free] = patterns / roots[..., None]
        self._interfaces: Vector = (difference @ self.layers).astype(real)
        self._from_layers = self.layers.mT * moduli.T[:, None]
        g = grid.wave_vectors()
        g[0, 0] = 1  # never kept; this spares a division by zero
        factors = grid.kept / np.sqrt(abs(g) ** 2 + np.maximum(levels, 0)[..., None, None, None])
        #: [along or across, normal mode, parity and the grid's modes]
        self.factors = np.repeat(factors.astype(real), 2, axis=2).reshape(2, len(free), -1)
        self._unit = (g / abs(g)).astype(np.result_type(real, np.complex64))
        self._sliding, self._slide = functional.sliding, springs[functional.sliding] ** -0.5
        self.real, self.size = real, self.factors.size

    def modes(self, y: Vector, mixing: Vector) -> Vector:
        """Packed amplitudes, with a row for each row of ``mixing``."""
        parts = mixing @ (y[: self.size].reshape(self.factors.shape) * self.factors)
        packed = np.empty((len(parts[0]), 2, *self._unit.shape), self._unit.dtype)
        packed.real, packed.imag = parts.reshape(2, *packed.shape)
        packed *= self._unit
        return packed.swapaxes(0, 1)

    def slides(self, y: Vector) -> Vector:
        """The free d, packed."""
        return (y[self.size :: 2] + 1j * y[self.size + 1 :: 2]) * self._slide

    def to_points(self, y: Vector) -> Vector:
        """u_(i+1) - u_i and the free d_i, as [at x or at -x, interface, row, column]."""
        field = to_points(self.modes(y, self._interfaces), BOTH)
        field[:, self._sliding] += self.slides(y).astype(field.dtype)[:, None, None]
        return field

    def to_unknowns(self, field: Vector) -> Vector:
        """The transpose of ``to_points``."""
        totals = field.sum(axis=(0, 2, 3))
        return self.transposed(to_modes(field, BOTH), self._interfaces, totals)

    def transposed(self, packed: Vector, mixing: Vector, totals: Vector) -> Vector:
        """The transpose of ``modes`` and ``slides``. ``totals`` has the force on every d."""
        modes = mixing.mT @ self._polarised(packed)
        modes *= self.factors
        slides = totals[self._sliding] * self._slide
        return np.concatenate([modes.ravel(), slides.view(float)], dtype=self.real)

    def inverse(self, amplitudes: Vector, slides: Vector) -> Vector:
        """y, from the layers' amplitudes and the free d."""
        modes = self._from_layers @ self._polarised(amplitudes)
        modes = np.divide(modes, self.factors, out=np.zeros_like(modes), where=self.factors > 0)
        return np.concatenate([modes.ravel(), (slides / self._slide).view(float)])

    def _polarised(self, packed: Vector) -> Vector:
        turned = packed.swapaxes(0, 1) * self._unit.conj()
        return np.stack([turned.real, turned.imag]).reshape(2, len(turned), -1)
