"""The dynamical matrix D(q), by its products with FFTs.

    ρ_l ω² u_l(G) = M_l(q + g) u_l(G) ± Σ_G' H_(G-G') w(G'),    w = u_top - u_bottom,  H = ∇∇V.

In z_l = √ρ_l u_l this is Hermitian, with w = Σ_l c_l z_l. For equal layers w has an equation of its
own, which is that of one body with half of each modulus and half the mass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..functional.glide import GLIDE_FROM, glide_kernel
from ..geometry.zone import Progress
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats, Vector, norm
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs
from ..numerics.krylov import MAX_ITERATIONS, ConjugateGradients
from ..numerics.objective import Hessian
from .waves import Waves

_BATCH = 2**16  # numbers in a block of vectors, for as many wave vectors as fit


class Bodies(NamedTuple):
    """One or two elastic sheets: K/ρ, G/ρ and c of each."""

    bulk: Floats
    shear: Floats
    coupling: Floats

    @staticmethod
    def relative(bilayer: Bilayer, reduced_mass: float = 1.0) -> Bodies:
        """w alone. With a mass of 1, the eigenvalues are stiffnesses."""
        moduli = np.array([[bilayer.bulk_modulus], [bilayer.shear_modulus]]) / (2 * reduced_mass)
        return Bodies(moduli[0], moduli[1], np.array([reduced_mass**-0.5]))

    @staticmethod
    def both(bilayer: Bilayer, masses: tuple[float, float]) -> Bodies:
        """The top layer and the bottom one."""
        layers = (bilayer.top, bilayer.bottom)
        bulk, shear = np.array([[x.bulk_modulus, x.shear_modulus] for x in layers]).T / masses
        return Bodies(bulk, shear, np.array([1, -1]) / np.sqrt(masses))

    @property
    def shares(self) -> Floats:
        """z of a static w = 1, which the bodies share by their compliances."""
        compliances = self.coupling / self.shear
        return compliances / (compliances @ self.coupling)


class Dynamics:
    """D at a batch of Cartesian q. Its vectors are [q, row, body, component, wave], flattened."""

    def __init__(self, waves: Waves, bodies: Bodies, q: Floats) -> None:
        self._waves, self._bodies = waves, bodies
        self._shape = (len(bodies.coupling), 2, *waves.shape)
        self._k = (waves.g + q[:, :, None, None])[:, None, None]
        self._squared = (self._k**2).sum(axis=3, keepdims=True)
        self._bulk, self._shear, self._c = (values[:, None, None, None] for values in bodies)
        mass = 0.5 * waves.curvature
        # The shift keeps free sound near q = 0 from dividing by zero.
        floor = 0.05 * float(waves.resolution.cell.lengths.min()) ** 2 * self._shear
        self._springs = [
            _Springs(waves.kept / (modulus * self._squared + floor), self._c, mass)
            for modulus in (self._shear, self._shear + self._bulk)
        ]
        self._unit = self._k / np.sqrt(np.maximum(self._squared, 1e-200))
        self._kernel = None
        if mass and waves.resolution.walls.max() >= GLIDE_FROM / 2:
            cell, shear = waves.resolution.cell, waves.bilayer.shear_modulus
            self._kernel = (
                glide_kernel(self._squared[:, :, 0], cell, 1.5 * mass, shear) * waves.kept
            )

    @property
    def hessian(self) -> Hessian:
        """D, and about its inverse."""
        return Hessian(self._product, self._precondition)

    def _product(self, block: Vector) -> Vector:
        z, waves = block.reshape(*block.shape[:2], *self._shape), self._waves
        force = waves.times(waves.hessian, (self._c * z).sum(axis=2)) * waves.kept
        result = self._shear * self._squared * z
        result += self._k * (self._bulk * (self._k * z).sum(axis=3, keepdims=True))
        result += self._c * force[:, :, None]
        return result.reshape(block.shape)

    def _precondition(self, block: Vector) -> Vector:
        r, (across, along) = block.reshape(*block.shape[:2], *self._shape), self._springs
        part = (self._unit * r).sum(axis=3, keepdims=True)
        result = across(r) + self._unit * (along(part) - across(part))
        if self._kernel is not None:
            waves, shares = self._waves, self._bodies.shares[:, None, None, None]
            moves = self._kernel * waves.times(waves.slope.swapaxes(0, 1), (shares * r).sum(axis=2))
            result += shares * (waves.times(waves.slope, moves) * waves.kept)[:, :, None]
        return result.reshape(block.shape)

    def derivative(self, block: Vector, axis: int) -> Vector:
        """∂D/∂q along x or y, times vectors."""
        z, k = block.reshape(*block.shape[:2], *self._shape), self._k
        result = 2 * self._shear * k[:, :, :, axis, None] * z
        result += self._bulk * k * z[:, :, :, axis, None]
        result[:, :, :, axis] += self._bulk[:, 0] * (k * z).sum(axis=3)
        return result.reshape(block.shape)


class _Springs(NamedTuple):
    """The inverse of 1/compliance + mass × c cᵀ over the bodies, by Sherman and Morrison."""

    compliance: Floats
    c: Floats
    mass: float

    def __call__(self, force: Vector) -> Vector:
        pulled = self.compliance * self.c
        relief = self.mass / (1 + self.mass * (pulled * self.c).sum(axis=2, keepdims=True))
        if len(self.c) == 1:
            return (self.compliance - relief * pulled**2) * force
        return self.compliance * force - relief * pulled * (pulled * force).sum(2, keepdims=True)


def zero_modes(waves: Waves, bodies: Bodies) -> Vector:
    """Orthonormal rows: the two slides and, for two bodies, the two translations."""
    rows = bodies.shares[:, None, None, None] * waves.slides[:, None]
    if len(bodies.coupling) == 2:
        # Along g the layers share a slide by 1/(K + G), and not by 1/G.
        unit = waves.g / np.sqrt(np.maximum((waves.g**2).sum(axis=0), 1e-200))
        along = unit * (unit * waves.slides).sum(axis=1, keepdims=True)
        change = bodies._replace(shear=bodies.shear + bodies.bulk).shares - bodies.shares
        translations = np.zeros_like(rows)
        translations[..., 0, 0] = np.eye(2)[:, None] / abs(bodies.coupling)[:, None]
        rows = np.concatenate([rows + change[:, None, None, None] * along[:, None], translations])
    return np.linalg.qr(rows.reshape(len(rows), -1).T)[0].T


def lowest_modes(
    waves: Waves,
    bodies: Bodies,
    q: Floats,
    count: int,
    error: float,
    progress: Progress | None = None,
) -> Eigenpairs:
    """ω² and z at Cartesian q of shape (points, 2), with each ω² to about this absolute error."""
    sliding = zero_modes(waves, bodies)
    rows = max(count + 1 + count // 4, len(sliding) + 1)
    noise = np.random.default_rng(0).standard_normal((1, rows, sliding.shape[1]))
    noise = noise.astype(waves.dtype)
    step, parts = max(_BATCH // noise.size, 1), []
    for first in range(0, len(q), step):
        if progress is not None and len(q) > 1:
            progress(first, len(q))
        hessian = Dynamics(waves, bodies, batch := q[first : first + step]).hessian
        assert hessian.preconditioner is not None
        start = hessian.preconditioner(np.repeat(noise, len(batch), axis=0))
        start[:, : len(sliding)] = sliding
        parts.append(lowest_eigenpairs(hessian, start, count, error))
    values, vectors = zip(*parts, strict=True)
    return Eigenpairs(np.concatenate(values), np.concatenate(vectors))


def sound_tensor(waves: Waves, bodies: Bodies) -> Vector:
    """T[a, b], such that the squared speeds along n are the eigenvalues of Σ n_a n_b T[a, b].

    With Z the zero modes, it is Z† ½ ∂²D Z - (∂D Z)† D⁺ (∂D Z), where D⁺ is the inverse off Z.
    """
    zeros, dynamics = zero_modes(waves, bodies), Dynamics(waves, bodies, np.zeros((1, 2)))

    def off(block: Vector) -> Vector:
        return block - (block @ zeros.conj().T) @ zeros

    product, precondition, _ = dynamics.hessian
    assert precondition is not None
    forces = off(np.concatenate([dynamics.derivative(zeros[None], a) for a in (0, 1)], axis=1))
    hessian = Hessian(lambda v: off(product(v)), lambda v: off(precondition(v)))
    solve, enough = ConjugateGradients(hessian, forces), 1e-7 * norm(forces)
    for products, residual in enumerate(solve):
        if residual <= enough or products == MAX_ITERATIONS:
            break
    # This form of f·D⁺f has an error of second order in that of x.
    x, count = solve.x[0], len(zeros)
    crossed = forces[0].conj() @ x.T
    relaxed = crossed + crossed.conj().T - x.conj() @ product(x[None])[0].T
    z = zeros.reshape(count, len(bodies.coupling), 2, -1)
    overlaps = np.einsum("ilaw,jlbw->labij", z.conj(), z)
    rigid = np.tensordot(bodies.bulk, overlaps, 1)
    rigid += np.eye(2)[..., None, None] * np.einsum("l,laaij->ij", bodies.shear, overlaps)
    return rigid - relaxed.reshape(2, count, 2, count).swapaxes(1, 2)


def squared_speeds(tensor: Vector, direction_deg: Floats) -> Floats:
    """Ascending, on a last axis."""
    n = np.stack([np.cos(np.radians(direction_deg)), np.sin(np.radians(direction_deg))], axis=-1)
    return np.linalg.eigvalsh(np.einsum("...a,...b,abij->...ij", n, n, tensor))
