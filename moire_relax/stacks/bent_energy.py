"""The energy of a stack whose layers have heights, with its gradient and its Hessian.

    E = Σ_l ⟨σ_l(ε_l/2 + S_l) : ε_l + ½ B_l (∇²h_l)²⟩ + ½ s ⟨h_0²⟩ + Σ_i ⟨V_i + P D_i + ½ k_i r_i²⟩

Layer l has the displacement u_l, the height h_l, the bending stiffness B_l and the uniform strain
S_l that it was given. σ_l( ) is the stress of a strain. A substrate of stiffness s holds layer 0,
and P is the pressure. A free cell takes the uniform strain e that leaves no mean stress:

    ε_l = sym ∇u_l + ½ ∇h_l ∇h_lᵀ + e

Interface i joins layers i and i + 1. Its stacking U_i sets the adhesion V_i and the preferred
spacing D_i, whose mean over all stackings is D̄_i. A spring k_i holds the spacing to D_i. Where
the pair is tilted, its layers slip against each other by their distance times the tilt:

    Δ_i = h_(i+1) - h_i                  the gap
    m_i = ∇(h_i + h_(i+1))/2             the tilt
    U_i = (the flat stack's U_i) + (D̄_i + Δ_i) m_i
    r_i = Δ_i - D_i(U_i) + ⟨D_i⟩         the stretch of the spring

Vectors are packed as x + iy. A strain is its trace and its deviator ε_xx - ε_yy + 2i ε_xy, so with
p = ∇h, the heights add |p|²/2 to the trace and p²/2 to the deviator. ⟨ ⟩ is the cell's mean.

The vector of unknowns y holds the flat stack's unknowns (see ``energy``), followed by the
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
    """The fields that are linear in y, or else the forces on them.

    Each has the axes [at x or at -x, layer or interface, row, column].
    """

    #: u_(i+1) - u_i with the free slide d_i, for each interface.
    shift: Vector
    #: Δ_i, for each interface.
    gap: Vector
    #: The trace and the deviator of sym ∇u_l, for each layer.
    trace: Vector
    deviator: Vector
    #: ∇h_l, for each layer.
    slope: Vector


class StackingTerms(NamedTuple):
    """A function of the stacking and its derivatives by U, at every point of every interface."""

    value: Vector
    slope: Vector
    #: The Hessian takes a packed vector z to mean z + shear z̄.
    mean: Vector
    shear: Vector


def _column(values: Any) -> Vector:
    """Return one value for each layer or interface, shaped to broadcast over the grid."""
    return np.array(values)[:, None, None]


def _neighbour_means(values: Vector) -> Vector:
    """Return the mean of each two neighbouring layers' values."""
    return (values[:, 1:] + values[:, :-1]) / 2


def _inner(first: Vector, second: Vector) -> Vector:
    """Return the scalar product of packed vectors, point by point."""
    return first.real * second.real + first.imag * second.imag


def _differentiated(amplitudes: Vector) -> Vector:
    """Return the sine and cosine amplitudes of a derivative, without its factor g."""
    return np.stack([-amplitudes[1], amplitudes[0]])


class BentState:
    """A bent stack's energy, gradient and Hessian at one vector of unknowns y."""

    def __init__(self, functional: BentFunctional, y: Vector) -> None:
        self.functional = functional
        self.y = y
        mean = functional.mean
        heights = functional.heights(y)
        fields = functional.to_fields(y, heights)
        slope = fields.slope
        self._slope = slope
        self._lever = functional.spacings + fields.gap  # D̄ + Δ
        self._tilt = _neighbour_means(slope)  # m

        # The layers: their strain ε, the stress σ(ε + S), and the density σ(ε/2 + S) : ε.
        trace = fields.trace + abs(slope) ** 2 / 2
        deviator = fields.deviator + slope**2 / 2
        #: The trace and the deviator of e.
        self.cell_strain = functional.cell_strain(trace, deviator)
        trace = trace + self.cell_strain[0]
        deviator = deviator + self.cell_strain[1]
        self._tension = functional.bulk * (trace + functional.traces)
        self._shear = functional.shear * (deviator + functional.deviators)
        stretching = functional.bulk * trace * (trace / 2 + functional.traces)
        stretching += functional.shear * _inner(deviator, deviator / 2 + functional.deviators)

        # The interfaces: V and D - D̄ at the stacking U, and the spring's force k r.
        adhesion, spacing = functional.stacking_terms(fields.shift + self._lever * self._tilt)
        #: ⟨D_i⟩ of each interface, in Å.
        self.spacings: Floats = (functional.spacings + mean(spacing.value)).ravel()
        spring_force = functional.springs * (fields.gap - spacing.value + mean(spacing.value))
        # The energy's derivatives by U are those of V + (P - k r) D, at a fixed load P - k r.
        load = functional.pressure - spring_force
        self._spacing_slope = spacing.slope
        self._stacking_force = adhesion.slope + load * spacing.slope
        self._curvature = Linear(
            adhesion.mean + load * spacing.mean, adhesion.shear + load * spacing.shear
        )

        squares = (heights**2).sum(axis=0)
        #: The energy's terms, for each layer or interface. The adhesion includes P (D - D̄).
        self.parts: dict[str, Floats] = {
            "stretching": mean(stretching).ravel(),
            "bending": (functional.curving * squares).sum(axis=(1, 2)) / 2,
            "substrate": (functional.support * squares).sum(axis=(1, 2)) / 2,
            "adhesion": mean(adhesion.value + functional.pressure * spacing.value).ravel(),
            "spacing": mean(spring_force**2 / (2 * functional.springs)).ravel(),
        }
        self.energy = float(sum(part.sum() for part in self.parts.values()))

        # The chain rule: ∇h feels σ ∇h, and through U the gap and the tilt feel the stacking force.
        forces = Fields(
            shift=self._stacking_force,
            gap=spring_force + _inner(self._stacking_force, self._tilt),
            trace=self._tension,
            deviator=self._shear,
            slope=self._tension * slope + self._shear * slope.conj(),
        )
        torque = self._lever * self._stacking_force
        self.gradient = functional.to_unknowns(forces, torque, heights)

    def hessian(self, parities: Parities | None = None) -> Hessian:
        """Return the Hessian in y."""
        return Hessian(self._product, None, np.float64)

    def _product(self, vector: Vector) -> Vector:
        """Return the Hessian times a vector, which is the gradient's change to first order.

        Each local variable is the change of the like-named quantity in ``__init__``.
        """
        functional = self.functional
        slope = self._slope  # that of this state, and not a change
        heights = functional.heights(vector)
        change = functional.to_fields(vector, heights)

        trace = change.trace + _inner(slope, change.slope)
        deviator = change.deviator + slope * change.slope
        cell_trace, cell_deviator = functional.cell_strain(trace, deviator)
        tension = functional.bulk * (trace + cell_trace)
        shear = functional.shear * (deviator + cell_deviator)

        tilt = _neighbour_means(change.slope)
        stacking = change.shift + self._lever * tilt + change.gap * self._tilt
        spacing = _inner(self._spacing_slope, stacking)
        spring_force = functional.springs * (change.gap - spacing + functional.mean(spacing))
        stacking_force = self._curvature(stacking) - spring_force * self._spacing_slope

        slope_force = tension * slope + shear * slope.conj()
        slope_force += self._tension * change.slope + self._shear * change.slope.conj()
        gap_force = spring_force + _inner(stacking_force, self._tilt)
        gap_force += _inner(self._stacking_force, tilt)
        torque = self._lever * stacking_force + change.gap * self._stacking_force
        forces = Fields(stacking_force, gap_force, tension, shear, slope_force)
        return functional.to_unknowns(forces, torque, heights)

    def sectors(self) -> list[Parities]:
        """Return the single symmetry sector, since no symmetry is assumed."""
        return [BOTH]

    def rounded(self) -> BentState:
        """Return this state, since bent layers are always solved in double precision."""
        return self


class BentFunctional:
    """The energy E(y) of a stack that may bend, on one grid.

    Args:
        flat: The functional of the same stack without heights.
        level: Whether the mean of the layers' heights is held flat.
    """

    strength = 1.0
    dtype: type = complex

    def __init__(self, flat: StackFunctional, level: bool) -> None:
        self.flat = flat
        self.level = level
        self.grid = flat.grid
        self.energy_scale = flat.energy_scale
        self._planar_size = len(flat.zeros())
        self._weights = self.grid.weights / 2  # x and -x share each weight
        layout = flat.layout
        bending = layout.bending
        assert bending is not None

        self.bulk = _column([layer.bulk_modulus for layer in layout.layers])
        self.shear = _column([layer.shear_modulus for layer in layout.layers])
        strains = np.dstack([sheet.strain.matrix for sheet in layout.sheets])
        #: The trace and the deviator of each layer's given strain S.
        self.traces = _column(strains[0, 0] + strains[1, 1])
        self.deviators = _column(strains[0, 0] - strains[1, 1] + 2j * strains[0, 1])
        self._is_free = bending.cell == "free"
        if self._is_free:  # such a cell bears no mean stress
            self.traces -= np.average(self.traces, weights=self.bulk)
            self.deviators -= np.average(self.deviators, weights=self.shear)

        #: D̄ and k of each interface, and P in eV/Å³.
        self.spacings = _column(list(map(middle_spacing, layout.bilayers)))
        self.springs = _column(bending.spacing_stiffness)
        self.pressure = bending.pressure_gpa * GPA
        self._g = self.grid.wave_vectors() * self.grid.kept
        #: B |g|⁴ of each layer and mode, and s for the bottom layer alone.
        self.curving = _column(bending.stiffness) * abs(self._g) ** 4
        self.support = _column(np.eye(len(layout.layers))[0] * bending.substrate)

        stiffnesses, patterns = self._normal_modes()
        self.softest = min(flat.softest, float(stiffnesses.min()))
        #: The stiffness of each normal mode, as [normal mode, the grid's modes].
        self._stiffnesses = stiffnesses
        #: The heights for a unit of y, as [layer, normal mode, the grid's modes].
        self._patterns = np.ascontiguousarray(patterns / np.sqrt(stiffnesses))

    def _normal_modes(self) -> tuple[Floats, Floats]:
        """Return the eigenvalues and eigenvectors of an estimate of the heights' Hessian.

        At each g it is the matrix of Σ_i (k_i Δ_i² + κ_i D̄_i² |m_i|²) + Σ_l B_l |g|⁴ h_l² + s h_0²,
        where κ_i is the flat stack's spring, which replaces V_i.
        """
        import scipy.linalg

        identity = np.eye(len(self.bulk))
        if self.level:
            basis = scipy.linalg.null_space(np.ones((1, len(identity))))
        else:
            basis = identity[:, np.flatnonzero(np.logical_not(self.flat.layout.rigid))]
        differences = np.diff(identity, axis=0)
        gap_term = differences.T * self.springs.ravel() @ differences
        levers = _neighbour_means(identity).T * self.spacings[:, 0]
        tilt_term = levers.T * self.flat.springs @ levers
        matrix = gap_term + abs(self._g)[..., None, None] ** 2 * tilt_term
        matrix += np.moveaxis(self.curving + self.support, 0, -1)[..., None] * identity
        matrix[~self.grid.kept] = identity
        values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        patterns = np.moveaxis(basis @ vectors, (2, 3), (0, 1)) * self.grid.kept
        return np.moveaxis(values, -1, 0), patterns

    def at(self, y: Vector) -> BentState:
        """Return the energy and its derivatives at y."""
        return BentState(self, y)

    def mean(self, values: Vector) -> Vector:
        """Return each layer's or interface's mean over the cell, as a column."""
        return (values * self._weights).sum(axis=(0, 2, 3))[:, None, None]

    def cell_strain(self, trace: Vector, deviator: Vector) -> tuple[float, complex]:
        """Return the trace and deviator of the e that leaves no mean stress.

        A fixed cell has e = 0.
        """
        if not self._is_free:
            return 0.0, 0j
        mean_trace = np.average(self.mean(trace), weights=self.bulk)
        mean_deviator = np.average(self.mean(deviator), weights=self.shear)
        return float(-mean_trace), complex(-mean_deviator)

    def stacking_terms(self, shifts: Vector) -> tuple[StackingTerms, StackingTerms]:
        """Return V and D - D̄ with their derivatives, at these shifts from the rigid U."""
        rows: list[Any] = []
        for index, bilayer in enumerate(self.flat.layout.bilayers):
            waves = spacing_waves(bilayer)
            shift = shifts[:, index]
            phases = self.flat.rigid_phases(np.array([index]), slice(None))[:, :, 0]
            phases += np.tensordot(waves.reciprocal_vectors, [shift.real, shift.imag], 1)
            rows.append(self.flat.potentials[index].derivatives(phases) + waves.derivatives(phases))
        terms = [np.stack(term, axis=1) for term in zip(*rows, strict=True)]
        return StackingTerms(*terms[:4]), StackingTerms(*terms[4:])

    def heights(self, y: Vector) -> Vector:
        """Return the amplitudes of the heights, as [parity, layer, the grid's modes]."""
        height_part = y[self._planar_size :].reshape(2, *self._stiffnesses.shape)
        return np.einsum("lnij,pnij->plij", self._patterns, height_part)

    def to_fields(self, y: Vector, heights: Vector) -> Fields:
        """Return the fields that are linear in y, given the amplitudes of its heights."""
        planar = self.planar(y)
        u = self.flat.amplitudes(planar)
        g = self._g
        derived = _differentiated(u)
        # The trace and the height are both real, so they share a transform as trace + i h.
        trace_and_height = to_points(_inner(derived, g) + 1j * heights, BOTH)
        shift = to_points(np.diff(u, axis=1), BOTH)
        shift[:, self.flat.sliding] += self.flat.exact.slides(planar)[:, None, None]
        return Fields(
            shift=shift,
            gap=np.diff(trace_and_height.imag, axis=1),
            trace=trace_and_height.real,
            deviator=to_points(derived * g, BOTH),
            slope=to_points(_differentiated(heights) * g, BOTH),
        )

    def to_unknowns(self, forces: Fields, torque: Vector, heights: Vector) -> Vector:
        """Return the force on y, by the transpose of ``to_fields``.

        ``torque`` is the force on each tilt m_i, and is added to ``forces.slope`` in place. The
        forces of bending and of the substrate are added from the amplitudes ``heights``.
        """
        g = self._g
        trace_and_height = forces.trace.astype(complex)
        trace_and_height.imag[:, 1:] += forces.gap
        trace_and_height.imag[:, :-1] -= forces.gap
        slope = forces.slope
        slope[:, 1:] += torque / 2
        slope[:, :-1] += torque / 2

        shift = to_modes(forces.shift * self._weights, BOTH)
        trace_and_height = to_modes(trace_and_height * self._weights, BOTH)
        deviator = to_modes(forces.deviator * self._weights, BOTH)
        slope = to_modes(slope * self._weights, BOTH)

        on_u = -_differentiated(trace_and_height.real * g + deviator * g.conj())
        on_u[:, 1:] += shift
        on_u[:, :-1] -= shift
        on_heights = trace_and_height.imag - _differentiated(_inner(slope, g))
        on_heights += (self.curving + self.support) * heights
        flat_map = self.flat.exact
        planar = flat_map.transposed(on_u, flat_map.layers, self.mean(forces.shift).ravel())
        return np.concatenate([planar, self.height_forces(on_heights)])

    def height_forces(self, amplitudes: Vector) -> Vector:
        """Return the force on the heights' part of y, by the transpose of ``heights``."""
        return np.einsum("lnij,plij->pnij", self._patterns, amplitudes).ravel()

    def amplitudes(self, y: Vector) -> Vector:
        """Return the amplitudes of each layer's u, and then those of each layer's h."""
        return np.concatenate(
            [self.flat.amplitudes(y[: self._planar_size]), self.heights(y)], axis=1
        )

    def planar(self, y: Vector) -> Vector:
        """Return the flat stack's part of y."""
        return y[: self._planar_size]

    def unknowns(self, planar: Vector, heights: Vector) -> Vector:
        """Return the y that has this flat part and these amplitudes of the heights."""
        height_part = (
            self.height_forces(heights).reshape(2, *self._stiffnesses.shape) * self._stiffnesses
        )
        return np.concatenate([planar, height_part.ravel()])

    def zeros(self) -> Vector:
        """Return the y of the rigid, flat stack."""
        return np.zeros(self._planar_size + 2 * self._stiffnesses.size)

    def noise(self) -> Vector:
        """Return a y of unit normal entries, with zeros for the modes that are not kept."""
        height_part = (
            np.random.default_rng(1).standard_normal((2, *self._stiffnesses.shape)) * self.grid.kept
        )
        return np.concatenate([self.flat.noise(), height_part.ravel()])

    def on(self, grid: Grid, strength: float = 1.0, precise: bool = True) -> BentFunctional:
        """Return the same problem on another grid, at full strength and precision."""
        return BentFunctional(self.flat.on(grid, 1.0, True), self.level)

    def carried(self, other: BentFunctional | StackFunctional, y: Vector) -> Vector:
        """Return this grid's y for a flat or bent field from a grid that is no finer."""
        heights = np.zeros((2, len(self.bulk), *self.grid.kept.shape))
        if isinstance(other, BentFunctional):
            Subgrid(self.grid, other.grid).add(heights, other.heights(y), BOTH)
            y = other.planar(y)
            other = other.flat
        return self.unknowns(self.flat.carried(other, y), heights)

    def freed(self, sector: Parities, direction: Vector) -> tuple[BentFunctional, Vector]:
        """Return this functional and the direction, since no symmetry is imposed."""
        return self, direction

    def random_heights(self, rng: np.random.Generator, slope: float) -> Vector:
        """Return the y of a long-waved ripple of this RMS slope, shared by free layers."""
        lengths = abs(self._g)
        damping = self.grid.kept * np.exp(-((lengths / self.grid.cell.lengths.min()) ** 2) / 4)
        ripple = rng.standard_normal((2, 1, *lengths.shape)) * damping
        ripple *= slope / math.sqrt(((ripple * lengths) ** 2).sum())
        return self.unknowns(self.flat.zeros(), np.repeat(ripple, len(self.bulk), axis=1))
