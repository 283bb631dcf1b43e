"""A sample's energy on one grid, in eV, as the minimiser takes it.

    E = ½ Σ_parts c·K c + ∫ V(A x + offset + δU) d²x + ½ k Σ_pins |miss|²

A part is an elastic body, with the spline amplitudes c and the elastic matrix K. Usually there is
one, whose field is δU itself. Over an elastic substrate there are two, the flake and then the
substrate, and δU is their difference. The integral runs over the outline, and the pins' springs k
are in ``springs``. V is the adhesion, A x + offset is the rigid stacking, δU is the relative
displacement of the layers, and "miss" is a pin's deviation from its target stacking.

The unknowns are y = √diag(H) c, where H is K with a weak uniform spring added (see ``stiffness``).
A flake keeps its mean offset and twist, so those three motions are projected out of y.
"""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import Any

import numpy as np

from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Operator, dot, norm
from ..numerics.krylov import ConjugateGradients
from ..numerics.objective import Count, Hessian
from .quadrature import Patch, Quadrature
from .sample import Sample, mean_period, rigid_stacking, shear_modulus, wall_length
from .splines import SplineField, SplineGrid
from .springs import Springs
from .stiffness import Stiffness
from .substrate import Substrate

#: In shear moduli. A stiffer pin holds a smooth field no better, since the layer round it yields.
_MAX_FELT_STIFFNESS = 40
#: The preconditioner takes this share of the adhesion's curvature in a domain. Shares from 0.4 to 1
#: need equally few iterations, since more of it suits the domains and less suits the walls.
_DOMAIN_SHARE = 0.5
#: In wall lengths. A moiré of a shorter period is all walls, and has no domains to speak of.
_LEAST_DOMAIN_PERIOD = 8
#: In eV/Å², the scale that stands in for the adhesion's where a model has none.
_FALLBACK_ADHESION = 1e-3
#: A field from another grid is only a start, so its fit ends at this relative residual or after
#: these steps.
_FIT_RESIDUAL = 1e-4
_MAX_FIT_STEPS = 100
#: A gradient below this fraction of its natural scale is rounding.
_GRADIENT_ROUNDING = 1e-13
#: The orders of the derivatives by x and by y.
_GRADIENT_ORDERS = ((1, 0), (0, 1))


class SampleEnergy:
    """The energy E(y) of a sample, on the grid of splines with this step in Å.

    ``strength`` is a factor on the adhesion.
    """

    def __init__(self, sample: Sample, step: float, strength: float = 1.0) -> None:
        bilayer = Bilayer.from_model(sample.model)
        outline = sample.outline
        shear = shear_modulus(sample)
        self.sample = sample
        #: The factor on the adhesion.
        self.strength = strength
        self.grid = SplineGrid.round(outline, step)
        self.quadrature = Quadrature(self.grid, outline)
        self.potential = potential(bilayer)

        # The uniform spring of H stands for what holds the longest waves: the pins, spread over
        # the area, or else the flake's own stiffness at a wavelength of its width.
        self.springs: Springs | None = None
        if sample.pins:
            self.springs = Springs(sample, self.quadrature)
            self._moduli = (bilayer.bulk_modulus / 2, bilayer.shear_modulus / 2)
            felt_stiffness = min(sample.pins.stiffness, _MAX_FELT_STIFFNESS)
            self._spring = shear * felt_stiffness * len(sample.pins.points) / outline.area
        else:
            self._moduli = (bilayer.top.bulk_modulus, bilayer.top.shear_modulus)
            self._spring = shear * (2 * math.pi / outline.width) ** 2
        #: About the least eigenvalue of the Hessian in y that a smooth field has.
        self.softness = min(self._spring * step**2 / shear, 1.0)
        self.energy_scale = (self.potential.scale or _FALLBACK_ADHESION) * outline.area
        if sample.pins:
            # At a small twist, the adhesion holds the domains far more firmly than the pins do.
            self._spring = max(self._spring, self._spring_of_domains())

        self.sheet = Stiffness(self.quadrature, *self._moduli, self._spring)
        self.substrate: Substrate | None = None
        self._parts: list[Stiffness | Substrate] = [self.sheet]
        if sample.substrate == "elastic":
            self.substrate = Substrate(self.grid, bilayer.bottom)
            self._parts.append(self.substrate)
        # A spline that lies wholly outside has the root 0, and its amplitude stays 0.
        self._roots = np.sqrt(np.concatenate([part.diagonal.ravel() for part in self._parts]))
        self._scales = np.divide(1, self._roots, np.zeros_like(self._roots), where=self._roots > 0)

        #: Orthonormal rows C, for which C y = 0 must hold.
        self._constraints = np.empty((0, len(self._roots)))
        #: Rows W, for which the preconditioner M⁻¹ - Wᵀ W keeps C y = 0.
        self._corrections = np.empty((0, len(self._roots)))
        if sample.substrate:
            self._hold_offset_and_twist()

    def _spring_of_domains(self) -> float:
        """Return the uniform spring in eV/Å⁴ that stands for the adhesion in the domains."""
        wall_share = _LEAST_DOMAIN_PERIOD * wall_length(self.sample) / mean_period(self.sample)
        curvature = self.strength * self.potential.curvature_at_minimum
        return _DOMAIN_SHARE * curvature * max(1 - wall_share, 0)

    def with_strength(self, strength: float) -> SampleEnergy:
        """Return the problem with this factor on its adhesion. The copy shares all matrices."""
        changed = copy.copy(self)
        changed.strength = strength
        return changed

    def _hold_offset_and_twist(self) -> None:
        """Set up the constraints of a flake, which are ∫ δU = 0 and ∫ x × δU = 0."""
        zeros = np.zeros(self.sheet.diagonal.shape)

        def rigid_motion(motion: Floats, patch: Patch, _: Floats) -> Floats:
            slide_x, slide_y, turn = motion
            x, y = np.broadcast_arrays(patch.x, patch.y)
            return patch.weights * np.array([slide_x - turn * y, slide_y + turn * x])

        rows = []
        for motion in np.eye(3):
            overlaps = self.quadrature.integrated(partial(rigid_motion, motion), zeros)
            rows.append(self.gradient(overlaps))
        self._constraints = np.linalg.qr(np.array(rows).T)[0].T.copy()
        # W = L⁻¹ C M⁻¹, where L Lᵀ = C M⁻¹ Cᵀ.
        responses = np.array([self._solved(row) for row in self._constraints])
        factor = np.linalg.cholesky(responses @ self._constraints.T)
        self._corrections = np.linalg.solve(factor, responses)

    def amplitudes(self, y: Floats) -> list[Floats]:
        """Return the spline amplitudes of each part at y, in Å."""
        return self._split(y * self._scales)

    def _split(self, values: Floats) -> list[Floats]:
        """Return a flat vector as one array for each part, shaped like its amplitudes."""
        pieces = np.split(values, [self.sheet.diagonal.size])
        return [x.reshape(p.diagonal.shape) for x, p in zip(pieces, self._parts, strict=False)]

    def relative(self, amplitudes: list[Floats]) -> Floats:
        """Return the amplitudes of δU, from those of the parts."""
        if self.substrate:
            return amplitudes[0] - amplitudes[1][self.substrate.under]
        return amplitudes[0]

    def elastic_forces(self, amplitudes: list[Floats]) -> list[Floats]:
        """Return the elastic energy's gradient K c, for each part."""
        return [part.product(x) for part, x in zip(self._parts, amplitudes, strict=True)]

    def gradient(self, relative: Floats, elastic: list[Floats] | None = None) -> Floats:
        """Return the gradient in y, within the constraints.

        ``relative`` is a gradient in the amplitudes of δU. ``elastic`` has one in each part's own
        amplitudes, and is overwritten.
        """
        forces = elastic or [np.zeros(part.diagonal.shape) for part in self._parts]
        forces[0] += relative
        if self.substrate:
            forces[1][self.substrate.under] -= relative
        return self.allowed(np.concatenate([x.ravel() for x in forces]) * self._scales)

    def allowed(self, y: Floats) -> Floats:
        """Return y without the motions that the constraints forbid."""
        return y - (self._constraints @ y) @ self._constraints if len(self._constraints) else y

    def noise(self, rng: np.random.Generator) -> Floats:
        """Return a random y, with a part in every direction that the field can take."""
        return self.allowed(rng.standard_normal(len(self._roots)) * (self._roots > 0))

    def _solved(self, gradient: Floats) -> Floats:
        """Return M⁻¹ times a gradient, where M approximates the elastic Hessian in y."""
        forces = zip(self._parts, self._split(gradient * self._roots), strict=True)
        return np.concatenate([part.solved(x).ravel() for part, x in forces]) * self._roots

    def preconditioned(self, gradient: Floats) -> Floats:
        """Return the approximate inverse Hessian times a gradient, within the constraints."""
        moves = self._solved(gradient)
        if not len(self._corrections):
            return moves
        return moves - (self._corrections @ gradient) @ self._corrections

    def fields(self, y: Floats) -> list[SplineField]:
        """Return δU at y, followed by an elastic substrate's displacement under the flake."""
        amplitudes = self.amplitudes(y)
        of_fields = [self.relative(amplitudes)]
        if self.substrate:
            of_fields.append(amplitudes[1][self.substrate.under].copy())
        return [SplineField(self.grid, each, self.sample.outline) for each in of_fields]

    def carried(self, field: SplineField | None, count: Count) -> Floats:
        """Return the y that is nearest to a δU of any grid, or the rigid sample's for None.

        The field's amplitudes cannot be resampled, since they mean nothing beyond the outline.
        """
        if field is None:
            return np.zeros(len(self._roots))
        relative = self._fitted(field, count)
        parts = [relative]
        if self.substrate:
            below = self._substrate_response(self.substrate, relative, count)
            parts = [relative + below[self.substrate.under], below]
        return self.allowed(np.concatenate([part.ravel() for part in parts]) * self._roots)

    def _fitted(self, field: SplineField, count: Count) -> Floats:
        """Return the amplitudes that fit a field best in the norm of H: in strain and in value."""
        bulk, shear = self._moduli
        zeros = np.zeros(self.sheet.diagonal.shape)

        def stress_row(axis: int, patch: Patch, _: Floats) -> Floats:
            xx, xy = field.at(patch.x, patch.y, _GRADIENT_ORDERS[0])
            yx, yy = field.at(patch.x, patch.y, _GRADIENT_ORDERS[1])
            tension = bulk * (xx + yy)
            normal = shear * (xx - yy)
            sheared = shear * (xy + yx)
            row = (sheared, tension - normal) if axis else (tension + normal, sheared)
            return patch.weights * np.array(row)

        def spring_force(patch: Patch, _: Floats) -> Floats:
            return self._spring * patch.weights * field.at(patch.x, patch.y)

        forces = self.quadrature.integrated(spring_force, zeros)
        for axis, order in enumerate(_GRADIENT_ORDERS):
            forces += self.quadrature.integrated(partial(stress_row, axis), zeros, order)
        return _rough_solution(partial(self.sheet.product, shifted=True), self.sheet, forces, count)

    def _substrate_response(self, substrate: Substrate, relative: Floats, count: Count) -> Floats:
        """Return the substrate's amplitudes that give the least elastic energy at a fixed δU."""

        def joint_product(below: Floats) -> Floats:
            forces = substrate.product(below)
            forces[substrate.under] += self.sheet.product(below[substrate.under])
            return forces

        forces = np.zeros(substrate.diagonal.shape)
        forces[substrate.under] = -self.sheet.product(relative)
        return _rough_solution(joint_product, substrate, forces, count)

    def phases(self, patch: Patch, values: Floats) -> Floats:
        """Return G1·U and G2·U on a patch, where δU has these values."""
        vectors = self.potential.reciprocal_vectors
        g = vectors @ self.sample.matrix
        start = vectors @ rigid_stacking(self.sample, np.zeros(2))
        phases = np.tensordot(vectors, values, 1)
        for row, (gx, gy), constant in zip(phases, g, start, strict=True):
            row += gx * patch.x + constant
            row += gy * patch.y
        return phases

    def at(self, y: Floats) -> SampleState:
        """Return the energy and its derivatives at y."""
        return SampleState(self, y)


def _rough_solution(product: Operator, part: Any, forces: Floats, count: Count) -> Floats:
    """Solve product(x) = forces approximately, with the preconditioner of one part."""
    solve = ConjugateGradients(Hessian(product, part.solved), forces)
    size = math.sqrt(max(dot(forces, part.solved(forces)), 0))
    for steps, _ in enumerate(solve):
        count(1)
        if solve.weighted_residual < _FIT_RESIDUAL * size or steps == _MAX_FIT_STEPS:
            break
    return solve.x


class SampleState:
    """A sample's energy, gradient and Hessian at one y, with its force and torque."""

    def __init__(self, problem: SampleEnergy, y: Floats) -> None:
        self.problem = problem
        self.y = y
        amplitudes = problem.amplitudes(y)
        quadrature = problem.quadrature
        relative = problem.relative(amplitudes)
        elastic = problem.elastic_forces(amplitudes)
        self._curvatures: list[Any] = [None] * len(quadrature.patches)
        sums = np.zeros((len(quadrature.patches), 4))

        def adhesion(patch: Patch, values: Floats) -> Floats:
            """Return ∇V on a patch, and store its ∇∇V and its integrals of V, ∇V and x × ∇V."""
            value, slope, mean, shear = problem.potential.derivatives(problem.phases(patch, values))
            weights = problem.strength * patch.weights
            # These are the entries xx, xy and yy of ∇∇V.
            curvatures = np.array([mean + shear.real, shear.imag, mean - shear.real]) * weights
            self._curvatures[patch.number] = curvatures.astype(np.float32)
            slopes = np.array([slope.real, slope.imag]) * weights
            slope_x, slope_y = slopes
            moment = (patch.x * slope_y - patch.y * slope_x).sum()
            sums[patch.number] = (dot(value, weights), slope_x.sum(), slope_y.sum(), moment)
            return slopes

        forces = quadrature.integrated(adhesion, relative)
        adhesion_energy, total_x, total_y, total_moment = sums.sum(axis=0)
        #: What the adhesion exerts on the top layer, in eV/Å and in eV per radian.
        self.force = -np.array([total_x, total_y])
        self.torque = -float(total_moment)
        self.energy = float(adhesion_energy) + sum(map(dot, amplitudes, elastic)) / 2
        #: Each pin's deviation from its target stacking, as rows in Å.
        self.misses = np.empty((0, 2))
        if springs := problem.springs:
            self.misses = springs.misses(relative)
            self.energy += springs.stiffness * dot(self.misses, self.misses) / 2
            forces += springs.forces(self.misses).reshape(forces.shape)
        self.gradient = problem.gradient(forces, elastic)
        if norm(self.gradient) < _GRADIENT_ROUNDING * math.sqrt(problem.energy_scale):
            self.gradient[:] = 0  # an aligned flake is stationary at 0, where no error is relative

    def hessian(self) -> Hessian:
        """Return the Hessian in y, with its preconditioner."""
        problem = self.problem

        def adhesion(patch: Patch, values: Floats) -> Floats:
            curvatures = self._curvatures[patch.number]
            forces = curvatures[:2] * values[0]
            forces += curvatures[1:] * values[1]
            return forces

        def product(y: Floats) -> Floats:
            amplitudes = problem.amplitudes(y)
            relative = problem.relative(amplitudes)
            forces = problem.quadrature.integrated(adhesion, relative)
            if springs := problem.springs:
                forces += springs.forces(springs.mean_shifts(relative)).reshape(forces.shape)
            return problem.gradient(forces, problem.elastic_forces(amplitudes))

        return Hessian(product, problem.preconditioned)
