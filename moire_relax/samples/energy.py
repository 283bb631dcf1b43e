"""A sample's energy on one grid, in eV, as the minimiser takes it.

The unknowns are the amplitudes of δU or, over an elastic substrate, those of the flake and then
of the substrate. Each is scaled by the root of its stiffness.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Operator, dot, norm
from ..numerics.krylov import ConjugateGradients
from ..numerics.objective import Count, Hessian
from .quadrature import Patch, Quadrature
from .sample import Sample, rigid_stacking, shear_modulus
from .splines import SplineField, SplineGrid
from .springs import Springs
from .stiffness import Stiffness
from .substrate import Substrate


class SampleEnergy:
    """``strength`` multiplies the adhesion, and may be changed."""

    def __init__(self, sample: Sample, step: float) -> None:
        self.sample, self.strength = sample, 1.0
        bilayer, outline, shear = (
            Bilayer.from_model(sample.model),
            sample.outline,
            shear_modulus(sample),
        )
        self.grid = SplineGrid.round(outline, step)
        self.quadrature, self.potential = Quadrature(self.grid, outline), potential(bilayer)
        self._moduli = bilayer.top.bulk_modulus, bilayer.top.shear_modulus
        self._spring, self.springs = shear * (2 * math.pi / outline.width) ** 2, None
        if pins := sample.pins:
            self._moduli = bilayer.bulk_modulus / 2, bilayer.shear_modulus / 2
            self._spring = shear * min(pins.stiffness, 40) * len(pins.points) / outline.area
            self.springs = Springs(sample, self.quadrature)
        #: About the least eigenvalue that a smooth field has.
        self.softness = min(self._spring * step**2 / shear, 1.0)
        self.energy_scale = (self.potential.scale or 1e-3) * outline.area
        self.sheet = Stiffness(self.quadrature, *self._moduli, self._spring)
        is_elastic = sample.substrate == "elastic"
        self.substrate = Substrate(self.grid, bilayer.bottom) if is_elastic else None
        self._parts: list[Any] = [self.sheet, *filter(None, [self.substrate])]
        self._roots = np.sqrt(np.concatenate([part.diagonal.ravel() for part in self._parts]))
        self._scales = np.divide(1, self._roots, np.zeros_like(self._roots), where=self._roots > 0)
        self._held = self._eased = np.empty((0, len(self._roots)))
        if sample.substrate:
            self._hold()

    def _hold(self) -> None:
        """A flake keeps its mean offset and twist: ∫ δU = 0 and ∫ x × δU = 0."""
        zeros = np.zeros(self.sheet.diagonal.shape)

        def motion(row: Floats, patch: Patch, _: Floats) -> Floats:
            x, y = np.broadcast_arrays(patch.x, patch.y)
            return patch.weights * np.array([row[0] - row[2] * y, row[1] + row[2] * x])

        sums = [self.quadrature.integrated(partial(motion, row), zeros) for row in np.eye(3)]
        self._held = np.linalg.qr(np.array([self.gradient(each) for each in sums]).T)[0].T.copy()
        eased = np.array([self._solved(row) for row in self._held])
        factor = np.linalg.cholesky(eased @ self._held.T)
        self._eased = np.linalg.solve(factor, eased)

    def amplitudes(self, y: Floats) -> list[Floats]:
        """Those of each part."""
        return self._split(y * self._scales)

    def _split(self, values: Floats) -> list[Floats]:
        pieces = np.split(values, [self.sheet.diagonal.size])
        return [x.reshape(p.diagonal.shape) for x, p in zip(pieces, self._parts, strict=False)]

    def relative(self, amplitudes: list[Floats]) -> Floats:
        """Those of δU."""
        own = amplitudes[0]
        return own - amplitudes[1][self.substrate.under] if self.substrate else own

    def elastic_forces(self, amplitudes: list[Floats]) -> list[Floats]:
        """The elastic energy's gradient, in each part."""
        return [part.product(x) for part, x in zip(self._parts, amplitudes, strict=True)]

    def gradient(self, relative: Floats, elastic: list[Floats] | None = None) -> Floats:
        """In the unknowns and within what is held, from that in δU and from each part's own."""
        forces = elastic or [np.zeros(part.diagonal.shape) for part in self._parts]
        forces[0] += relative
        if self.substrate:
            forces[1][self.substrate.under] -= relative
        return self.allowed(np.concatenate([x.ravel() for x in forces]) * self._scales)

    def allowed(self, y: Floats) -> Floats:
        """Without the motions that are held."""
        return y - (self._held @ y) @ self._held if len(self._held) else y

    def noise(self, rng: np.random.Generator) -> Floats:
        """In every direction that the field can take."""
        return self.allowed(rng.standard_normal(len(self._roots)) * (self._roots > 0))

    def _solved(self, gradient: Floats) -> Floats:
        forces = zip(self._parts, self._split(gradient * self._roots), strict=True)
        return np.concatenate([part.solved(x).ravel() for part, x in forces]) * self._roots

    def preconditioned(self, gradient: Floats) -> Floats:
        """About the inverse of the Hessian, within what is held."""
        moves = self._solved(gradient)
        return moves - (self._eased @ gradient) @ self._eased if len(self._eased) else moves

    def fields(self, y: Floats) -> list[SplineField]:
        """δU, and then any substrate's displacement under the flake."""
        amplitudes = self.amplitudes(y)
        below = [amplitudes[1][self.substrate.under].copy()] if self.substrate else []
        own = (self.relative(amplitudes), *below)
        return [SplineField(self.grid, each, self.sample.outline) for each in own]

    def carried(self, field: SplineField | None, count: Count) -> Floats:
        """The unknowns that are nearest to a δU of any grid, in its strain and its values.

        Its amplitudes cannot be resampled, since they mean nothing beyond the outline.
        """
        if field is None:
            return np.zeros(len(self._roots))
        (bulk, shear), zeros = self._moduli, np.zeros(self.sheet.diagonal.shape)

        def stress(axis: int, patch: Patch, _: Floats) -> Floats:
            (xx, xy), (yx, yy) = (field.at(patch.x, patch.y, order) for order in ((1, 0), (0, 1)))
            pressure, normal, sheared = bulk * (xx + yy), shear * (xx - yy), shear * (xy + yx)
            row = (sheared, pressure - normal) if axis else (pressure + normal, sheared)
            return patch.weights * np.array(row)

        def values(patch: Patch, _: Floats) -> Floats:
            return self._spring * patch.weights * field.at(patch.x, patch.y)

        forces = self.quadrature.integrated(values, zeros)
        for axis, order in enumerate(((1, 0), (0, 1))):
            forces += self.quadrature.integrated(partial(stress, axis), zeros, order)
        parts = [_solution(partial(self.sheet.product, shifted=True), self.sheet, forces, count)]
        if substrate := self.substrate:

            def both(below: Floats) -> Floats:
                forces = substrate.product(below)
                forces[substrate.under] += self.sheet.product(below[substrate.under])
                return forces

            forces = np.zeros(substrate.diagonal.shape)
            forces[substrate.under] = -self.sheet.product(parts[0])
            below = _solution(both, substrate, forces, count)
            parts = [parts[0] + below[substrate.under], below]
        return self.allowed(np.concatenate([x.ravel() for x in parts]) * self._roots)

    def phases(self, patch: Patch, values: Floats) -> Floats:
        """G1·U and G2·U, where δU has these values."""
        vectors = self.potential.reciprocal_vectors
        g, start = vectors @ self.sample.matrix, vectors @ rigid_stacking(self.sample, np.zeros(2))
        phases = np.tensordot(vectors, values, 1)
        for row, (gx, gy), constant in zip(phases, g, start, strict=True):
            row += gx * patch.x + constant
            row += gy * patch.y
        return phases

    def at(self, y: Floats) -> SampleState:
        """Evaluate it."""
        return SampleState(self, y)


def _solution(product: Operator, part: Any, forces: Floats, count: Count) -> Floats:
    solve = ConjugateGradients(Hessian(product, part.solved), forces)
    size = math.sqrt(max(dot(forces, part.solved(forces)), 0))
    for steps, _ in enumerate(solve):
        count(1)
        if solve.weighted_residual < 1e-4 * size or steps == 100:
            break
    return solve.x


class SampleState:
    """The energy and its derivatives at one field."""

    def __init__(self, problem: SampleEnergy, y: Floats) -> None:
        self.problem, self.y = problem, y
        amplitudes, quadrature = problem.amplitudes(y), problem.quadrature
        relative, elastic = problem.relative(amplitudes), problem.elastic_forces(amplitudes)
        self._curvatures: list[Any] = [None] * len(quadrature.patches)
        sums = np.zeros((len(quadrature.patches), 4))

        def adhesion(patch: Patch, values: Floats) -> Floats:
            value, slope, mean, shear = problem.potential.derivatives(problem.phases(patch, values))
            weights = problem.strength * patch.weights
            curvatures = np.array([mean + shear.real, shear.imag, mean - shear.real]) * weights
            self._curvatures[patch.number] = curvatures.astype(np.float32)
            x, y = slopes = np.array([slope.real, slope.imag]) * weights
            turning = (patch.x * y - patch.y * x).sum()
            sums[patch.number] = dot(value, weights), x.sum(), y.sum(), turning
            return slopes

        forces = quadrature.integrated(adhesion, relative)
        total = sums.sum(axis=0)
        self.force, self.torque = -total[1:3], -float(total[3])
        self.energy = float(total[0]) + sum(map(dot, amplitudes, elastic)) / 2
        self.misses = np.empty((0, 2))
        if springs := problem.springs:
            self.misses = springs.misses(relative)
            self.energy += springs.stiffness * dot(self.misses, self.misses) / 2
            forces += springs.forces(self.misses).reshape(forces.shape)
        self.gradient = problem.gradient(forces, elastic)
        if norm(self.gradient) < 1e-13 * math.sqrt(problem.energy_scale):
            self.gradient[:] = 0  # an aligned flake is stationary at 0, where no error is relative

    def hessian(self) -> Hessian:
        """The second derivative."""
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
                forces += springs.forces(springs.misses(relative, False)).reshape(forces.shape)
            return problem.gradient(forces, problem.elastic_forces(amplitudes))

        return Hessian(product, problem.preconditioned)
