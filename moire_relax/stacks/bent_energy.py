"""The energy of a stack whose layers have heights, with its gradient and Hessian.

    U_i = (the flat stack's) + (D̄_i + Δ_i) m_i,   Δ_i = h_(i+1) - h_i,   m_i = ∇(h_i + h_(i+1))/2
    ε_l = sym ∇u_l + ½ ∇h_l ∇h_lᵀ + e,            r_i = Δ_i - D_i(U_i) + ⟨D_i⟩
    E = Σ_l ⟨σ_l(ε_l/2 + S_l) : ε_l + ½ B_l (∇²h_l)²⟩ + ½ s ⟨h_0²⟩ + Σ_i ⟨V_i + P D_i + ½ k_i r_i²⟩

Vectors are packed as x + iy. A strain is its trace and its deviator ε_xx - ε_yy + 2i ε_xy, so with
p = ∇h, the heights add |p|²/2 to the one and p²/2 to the other. y is the flat stack's, and then the
heights' amplitudes, scaled at each mode by the root of a tridiagonal estimate of their Hessian.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..functional.grid import Grid, Subgrid
from ..functional.packing import BOTH, Linear, Parities, to_modes, to_points
from ..models.bending import GPA, middle_spacing, spacing_waves
from ..numerics.arrays import Floats, Vector
from ..numerics.objective import Hessian
from .energy import StackFunctional


class Fields(NamedTuple):
    """All that is linear in y, or its forces: [x or -x, layer or interface, row, column]."""

    #: u_(i+1) - u_i with the free d_i, and Δ_i.
    shift: Vector
    gap: Vector
    #: Of sym ∇u_l, and ∇h_l.
    trace: Vector
    deviator: Vector
    slope: Vector


def _column(values: Any) -> Vector:
    return np.array(values)[:, None, None]


def _between(values: Vector) -> Vector:
    return (values[:, 1:] + values[:, :-1]) / 2


def _inner(first: Vector, second: Vector) -> Vector:
    return first.real * second.real + first.imag * second.imag


def _derived(amplitudes: Vector) -> Vector:
    """What a derivative does to the sine and the cosine, but for the factor g."""
    return np.stack([-amplitudes[1], amplitudes[0]])


class BentState:
    """E, its gradient and its Hessian at one y."""

    def __init__(self, functional: BentFunctional, y: Vector) -> None:
        self.functional, self.y = own, _ = functional, y
        heights, mean = own.heights(y), own.mean
        self._fields = fields = own.to_fields(y, heights)
        slope, self._lever = fields.slope, own.spacings + fields.gap
        self._tilt = _between(slope)
        trace, deviator = fields.trace + abs(slope) ** 2 / 2, fields.deviator + slope**2 / 2
        #: The trace and the deviator of e.
        self.cell_strain = own.cell_strain(trace, deviator)
        trace, deviator = trace + self.cell_strain[0], deviator + self.cell_strain[1]
        self._tension = own.bulk * (trace + own.traces)
        self._shear = own.shear * (deviator + own.deviators)
        stretching = own.bulk * trace * (trace / 2 + own.traces)
        stretching += own.shear * _inner(deviator, deviator / 2 + own.deviators)
        adhesion, spacing = own.stacking_terms(fields.shift + self._lever * self._tilt)
        #: ⟨D_i⟩
        self.spacings: Floats = (own.spacings + mean(spacing[0])).ravel()
        squeeze = own.springs * (fields.gap - spacing[0] + mean(spacing[0]))
        self._rise, load = spacing[1], own.pressure - squeeze
        self._pull = adhesion[1] + load * self._rise
        self._curvature = Linear(adhesion[2] + load * spacing[2], adhesion[3] + load * spacing[3])
        squares = (heights**2).sum(axis=0)
        #: For each layer or interface. The adhesion has P D, less its mean over all stackings.
        self.parts: dict[str, Floats] = {
            "stretching": mean(stretching).ravel(),
            "bending": (own.curving * squares).sum(axis=(1, 2)) / 2,
            "substrate": (own.support * squares).sum(axis=(1, 2)) / 2,
            "adhesion": mean(adhesion[0] + own.pressure * spacing[0]).ravel(),
            "spacing": mean(squeeze**2 / (2 * own.springs)).ravel(),
        }
        self.energy = float(sum(part.sum() for part in self.parts.values()))
        upright = self._tension * slope + self._shear * slope.conj()
        gap = squeeze + _inner(self._pull, self._tilt)
        forces = Fields(self._pull, gap, self._tension, self._shear, upright)
        self.gradient = own.to_unknowns(forces, self._lever * self._pull, heights)

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """The Hessian in y."""
        return Hessian(self._product, None, np.float64)

    def _product(self, vector: Vector) -> Vector:
        own, slope = self.functional, self._fields.slope
        change = own.to_fields(vector, heights := own.heights(vector))
        trace = change.trace + _inner(slope, change.slope)
        deviator = change.deviator + slope * change.slope
        uniform = own.cell_strain(trace, deviator)
        tension, shear = own.bulk * (trace + uniform[0]), own.shear * (deviator + uniform[1])
        tilt = _between(change.slope)
        shift = change.shift + self._lever * tilt + change.gap * self._tilt
        rise = _inner(self._rise, shift)
        squeeze = own.springs * (change.gap - rise + own.mean(rise))
        pull = self._curvature(shift) - squeeze * self._rise
        upright = tension * slope + shear * slope.conj()
        upright += self._tension * change.slope + self._shear * change.slope.conj()
        gap = squeeze + _inner(pull, self._tilt) + _inner(self._pull, tilt)
        torque = self._lever * pull + change.gap * self._pull
        return own.to_unknowns(Fields(pull, gap, tension, shear, upright), torque, heights)

    def sectors(self) -> list[Parities]:
        """No symmetry is assumed."""
        return [BOTH]

    def rounded(self) -> BentState:
        """It has one precision."""
        return self


class BentFunctional:
    """E(y) of the problem that ``flat`` has. ``level`` holds the mean of the heights flat."""

    strength = 1.0
    dtype: type = complex

    def __init__(self, flat: StackFunctional, level: bool) -> None:
        self.flat, self.level, self.grid, layout = flat, level, flat.grid, flat.layout
        bending = layout.bending
        assert bending is not None
        self.bulk = _column([layer.bulk_modulus for layer in layout.layers])
        self.shear = _column([layer.shear_modulus for layer in layout.layers])
        (xx, xy), (_, yy) = np.dstack([sheet.strain.matrix for sheet in layout.sheets])
        self._is_free, self._weights = bending.cell == "free", self.grid.weights / 2
        self.traces, self.deviators = _column(xx + yy), _column(xx - yy + 2j * xy)
        if self._is_free:
            self.traces -= np.average(self.traces, weights=self.bulk)
            self.deviators -= np.average(self.deviators, weights=self.shear)
        self.spacings = _column(list(map(middle_spacing, layout.bilayers)))
        self.springs, self.pressure = _column(bending.spacing_stiffness), bending.pressure_gpa * GPA
        self._g = self.grid.wave_vectors() * self.grid.kept
        self.curving = _column(bending.stiffness) * abs(self._g) ** 4
        self.support = _column(np.eye(len(layout.layers))[0] * bending.substrate)
        self._size, self.energy_scale = len(flat.zeros()), flat.energy_scale
        self._scale(np.flatnonzero(np.logical_not(layout.rigid)))

    def _scale(self, free: Vector) -> None:
        import scipy.linalg

        each = np.eye(len(self.bulk))
        basis = scipy.linalg.null_space(np.ones((1, len(each)))) if self.level else each[:, free]
        steps, middles = np.diff(each, axis=0), _between(each).T * self.spacings[:, 0]
        levers = middles.T * self.flat.springs @ middles
        matrix = (
            steps.T * self.springs.ravel() @ steps + abs(self._g)[..., None, None] ** 2 * levers
        )
        matrix += np.moveaxis(self.curving + self.support, 0, -1)[..., None] * each
        matrix[~self.grid.kept] = each
        values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        self.softest = min(self.flat.softest, float(values.min()))
        patterns = np.moveaxis(basis @ vectors, (2, 3), (0, 1)) * self.grid.kept
        #: [layer, normal mode, the grid's modes], and each normal mode's stiffness.
        self._levels = np.moveaxis(values, -1, 0)
        self._patterns = np.ascontiguousarray(patterns / np.sqrt(self._levels))

    def at(self, y: Vector) -> BentState:
        """The energy and its derivatives at y."""
        return BentState(self, y)

    def mean(self, values: Vector) -> Vector:
        """Over the cell, as a column."""
        return (values * self._weights).sum(axis=(0, 2, 3))[:, None, None]

    def cell_strain(self, trace: Vector, deviator: Vector) -> tuple[float, complex]:
        """The e that takes the mean stress out of these strains, if the cell is free."""
        if not self._is_free:
            return 0.0, 0j
        pairs = (trace, self.bulk), (deviator, self.shear)
        first, second = (-np.average(self.mean(x), weights=moduli) for x, moduli in pairs)
        return float(first), complex(second)

    def stacking_terms(self, shifts: Vector) -> tuple[list[Vector], list[Vector]]:
        """``Potential.derivatives`` of V and of D - D̄, where U_i has these parts beyond A x."""
        rows: list[Any] = []
        for index, bilayer in enumerate(self.flat.layout.bilayers):
            waves, shift = spacing_waves(bilayer), shifts[:, index]
            phases = self.flat.rigid_phases(np.array([index]), slice(None))[:, :, 0]
            phases += np.tensordot(waves.reciprocal_vectors, [shift.real, shift.imag], 1)
            rows.append(self.flat.potentials[index].derivatives(phases) + waves.derivatives(phases))
        terms = [np.stack(term, axis=1) for term in zip(*rows, strict=True)]
        return terms[:4], terms[4:]

    def heights(self, y: Vector) -> Vector:
        """Their amplitudes, as [parity, layer, the grid's modes]."""
        own = y[self._size :].reshape(2, *self._levels.shape)
        return np.einsum("lnij,pnij->plij", self._patterns, own)

    def to_fields(self, y: Vector, heights: Vector) -> Fields:
        """Real fields share a transform: Δ_i is in the place of the trace's curl."""
        u, g = self.flat.amplitudes(y[: self._size]), self._g
        turned = _derived(u)
        both = _inner(turned, g) + 1j * heights
        shift, both, deviator, slope = (
            to_points(x, BOTH)
            for x in (np.diff(u, axis=1), both, turned * g, _derived(heights) * g)
        )
        shift[:, self.flat.sliding] += self.flat.exact.slides(y[: self._size])[:, None, None]
        return Fields(shift, np.diff(both.imag, axis=1), both.real, deviator, slope)

    def to_unknowns(self, forces: Fields, torque: Vector, heights: Vector) -> Vector:
        """The transpose of ``to_fields``, with the force on each m_i and the heights' own terms."""
        both, slope, g = forces.trace.astype(complex), forces.slope, self._g
        both.imag[:, 1:] += forces.gap
        both.imag[:, :-1] -= forces.gap
        slope[:, 1:] += torque / 2
        slope[:, :-1] += torque / 2
        shift, both, deviator, slope = (
            to_modes(x * self._weights, BOTH) for x in (forces.shift, both, forces.deviator, slope)
        )
        u = -_derived(both.real * g + deviator * g.conj())
        u[:, 1:] += shift
        u[:, :-1] -= shift
        upright = both.imag - _derived(_inner(slope, g)) + (self.curving + self.support) * heights
        scaling = self.flat.exact
        planar = scaling.transposed(u, scaling.layers, self.mean(forces.shift).ravel())
        return np.concatenate([planar, self.height_forces(upright)])

    def height_forces(self, amplitudes: Vector) -> Vector:
        """The transpose of ``heights``, without the flat stack's part of y."""
        return np.einsum("lnij,plij->pnij", self._patterns, amplitudes).ravel()

    def amplitudes(self, y: Vector) -> Vector:
        """Those of each layer's u, and then of each one's h."""
        return np.concatenate([self.flat.amplitudes(y[: self._size]), self.heights(y)], axis=1)

    def planar(self, y: Vector) -> Vector:
        """The flat stack's part of y."""
        return y[: self._size]

    def unknowns(self, planar: Vector, heights: Vector) -> Vector:
        """y, from that part and the heights' amplitudes."""
        own = self.height_forces(heights).reshape(2, *self._levels.shape) * self._levels
        return np.concatenate([planar, own.ravel()])

    def zeros(self) -> Vector:
        """y of the rigid, flat stack."""
        return np.zeros(self._size + 2 * self._levels.size)

    def noise(self) -> Vector:
        """Independent unit normal entries, but for the modes that the grid does not keep."""
        own = np.random.default_rng(1).standard_normal((2, *self._levels.shape)) * self.grid.kept
        return np.concatenate([self.flat.noise(), own.ravel()])

    def on(self, grid: Grid, strength: float = 1.0, precise: bool = True) -> BentFunctional:
        """The same problem, on another grid."""
        return BentFunctional(self.flat.on(grid, 1.0, True), self.level)

    def carried(self, other: BentFunctional | StackFunctional, y: Vector) -> Vector:
        """y of a field on a grid that is no finer, which may be a flat one."""
        heights = np.zeros((2, len(self.bulk), *self.grid.kept.shape))
        if isinstance(other, BentFunctional):
            Subgrid(self.grid, other.grid).add(heights, other.heights(y), BOTH)
            y, other = other.planar(y), other.flat
        return self.unknowns(self.flat.carried(other, y), heights)

    def freed(self, sector: Parities, direction: Vector) -> tuple[BentFunctional, Vector]:
        """It has no symmetry to give up."""
        return self, direction

    def random_heights(self, rng: np.random.Generator, slope: float) -> Vector:
        """y of one long-waved ripple of this RMS slope, which all moving layers share."""
        lengths = abs(self._g)
        damping = self.grid.kept * np.exp(-((lengths / self.grid.cell.lengths.min()) ** 2) / 4)
        ripple = rng.standard_normal((2, 1, *lengths.shape)) * damping
        ripple *= slope / math.sqrt(((ripple * lengths) ** 2).sum())
        return self.unknowns(self.flat.zeros(), np.repeat(ripple, len(self.bulk), axis=1))
