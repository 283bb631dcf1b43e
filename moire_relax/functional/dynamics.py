"""The dynamical matrix D(q), by its products with FFTs.

    ρ_l ω² u_l = M_l(q + g) u_l + H_(l-1) w_(l-1) - H_l w_l,    w_i = u_(i+1) - u_i,  H_i = ∇∇V_i.

In z_l = √ρ_l u_l this is Hermitian, with w_i = Σ_l c_il z_l. For two equal layers w has an equation
of its own, which is that of one body with half of each modulus and half the mass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..models.bilayer import Bilayer
from ..models.layout import Layout
from ..numerics.arrays import Floats, Vector, norm
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs
from ..numerics.krylov import MAX_ITERATIONS, ConjugateGradients
from ..numerics.objective import Hessian
from .glide import GLIDE_FROM, glide_kernel
from .waves import Waves

_SINGLE = np.float32  # enough for a preconditioner
NEARLY_ZERO = 1e-6  # of the adhesion's curvature


class Bodies(NamedTuple):
    """The elastic sheets that move: K/ρ and G/ρ of each, and the matrix that gives u from z."""

    bulk: Floats
    shear: Floats
    moves: Floats

    @staticmethod
    def relative(bilayer: Bilayer, reduced_mass: float = 1.0) -> Bodies:
        """w alone. With a mass of 1, the eigenvalues are stiffnesses."""
        moduli = np.array([[bilayer.bulk_modulus], [bilayer.shear_modulus]]) / (2 * reduced_mass)
        return Bodies(moduli[0], moduli[1], np.array([[-0.5], [0.5]]) * reduced_mass**-0.5)

    @staticmethod
    def layers(layout: Layout, masses: Sequence[float]) -> Bodies:
        """Every layer that is not rigid. The masses are those of all, from the bottom up."""
        free = np.logical_not(layout.rigid)
        moduli = np.array([[x.bulk_modulus, x.shear_modulus] for x in layout.layers]).T / masses
        return Bodies(moduli[0, free], moduli[1, free], np.diag(np.power(masses, -0.5))[:, free])

    @property
    def coupling(self) -> Floats:
        """c, as [interface, body]."""
        return np.diff(self.moves, axis=0)

    def springs(self, constants: Floats) -> Floats:
        """The matrix over the bodies of one spring at each interface."""
        return self.coupling.T @ (constants[:, None] * self.coupling)

    def taken(self, u: Vector) -> Vector:
        """z of the layers' amplitudes."""
        return _mixed(np.linalg.pinv(self.moves).astype(float), u)


def _mixed(matrix: Floats, z: Vector) -> Vector:
    """A matrix on the axis of the bodies, in [..., body, component, N1, N2]."""
    if matrix.size == 1:
        return z if matrix.item() == 1 else matrix.item() * z
    return (matrix @ z.reshape(*z.shape[:-3], -1)).reshape(*z.shape[:-4], -1, *z.shape[-3:])


def _along(k: Floats, z: Vector) -> Vector:
    return k[..., :1, :, :] * z[..., :1, :, :] + k[..., 1:, :, :] * z[..., 1:, :, :]


def negligible(waves: Waves, bodies: Bodies) -> float:
    """The size under which an eigenvalue counts as zero."""
    elastic = bodies.shear.min() * waves.resolution.cell.lengths.min() ** 2
    adhesive = (waves.curvatures[:, None] * bodies.coupling**2).max()
    return NEARLY_ZERO * float(adhesive or elastic)


class Dynamics:
    """D at a batch of Cartesian q. Its vectors are [q, row, body, component, wave], flattened."""

    def __init__(self, waves: Waves, bodies: Bodies, q: Floats) -> None:
        self._waves, self._c = waves, bodies.coupling
        self._shape = (len(bodies.shear), 2, *waves.shape)
        self._k = (waves.g + q[:, :, None, None])[:, None, None]
        self._squared = (self._k**2).sum(axis=3, keepdims=True)
        self._bulk, self._shear = (values[:, None, None, None] for values in bodies[:2])
        layout, cell = waves.layout, waves.resolution.cell
        moire = layout.counts.any(axis=(1, 2))
        springs = bodies.springs(waves.curvatures * np.where(moire, 0.5, 1))
        # The shift keeps free sound near q = 0 from dividing by zero.
        floor = 0.05 * float(cell.lengths.min()) ** 2 * bodies.shear.mean()
        self._springs = [
            _compliance(moduli, springs, self._squared + floor / moduli.mean(), waves.kept)
            for moduli in (bodies.shear, bodies.shear + bodies.bulk)
        ]
        self._unit = (self._k / np.sqrt(np.maximum(self._squared, 1e-200))).astype(_SINGLE)
        self._kernel = None
        curvature = float(waves.curvatures[layout.reference])
        if curvature and len(waves.slides) == 2 and waves.resolution.walls.max() >= GLIDE_FROM / 2:
            shear = layout.bilayers[layout.reference].shear_modulus
            kernel = glide_kernel(self._squared, cell, 0.75 * curvature, shear)
            self._kernel = (kernel * waves.kept / moire.sum()).astype(_SINGLE)
            slopes = waves.to_points(bodies.taken(waves.slides)).real
            # As [body, x or y, direction], scaled so that the largest ∇U⁻ is about 1.
            largest = np.sqrt((_mixed(self._c, slopes) ** 2).sum(axis=(0, 2)).max())
            self._slope = (np.moveaxis(slopes, 0, 2) / largest).astype(_SINGLE)

    @property
    def hessian(self) -> Hessian:
        """D, and about its inverse."""
        return Hessian(self._product, self._precondition)

    def _product(self, block: Vector) -> Vector:
        z, waves = block.reshape(*block.shape[:2], *self._shape), self._waves
        result = self._shear * self._squared * z
        result += self._k * (self._bulk * _along(self._k, z))
        force = waves.times(waves.hessian, _mixed(self._c, z))
        force *= waves.kept
        result += _mixed(self._c.T, force)
        return result.reshape(-1, *block.shape[1:])

    def _precondition(self, block: Vector) -> Vector:
        r, (across, along) = block.reshape(*block.shape[:2], *self._shape), self._springs
        r = r.astype(np.complex64 if np.iscomplexobj(r) else _SINGLE)
        part, result = _along(self._unit, r), across(r)
        result += self._unit * (along(part) - across(part))
        if self._kernel is not None:
            waves, back = self._waves, self._slope.swapaxes(1, 2)
            moves = self._kernel * waves.times(back, r).sum(axis=2, keepdims=True)
            result += waves.times(self._slope, moves) * waves.kept
        return result.reshape(block.shape).astype(block.dtype)

    def derivative(self, block: Vector, axis: int) -> Vector:
        """∂D/∂q along x or y, times vectors."""
        z, k = block.reshape(*block.shape[:2], *self._shape), self._k
        result = 2 * self._shear * k[:, :, :, axis, None] * z
        result += self._bulk * k * z[:, :, :, axis, None]
        result[:, :, :, axis] += self._bulk[:, 0] * (k * z).sum(axis=3)
        return result.reshape(block.shape)


def _compliance(
    moduli: Floats, springs: Floats, squared: Floats, kept: Vector
) -> Callable[[Vector], Vector]:
    """The inverse of k² × moduli + springs over the bodies, whose normal modes serve every k."""
    roots = moduli**-0.5
    levels, patterns = np.linalg.eigh(roots[:, None] * springs * roots)
    patterns *= roots[:, None]
    factors = kept / (squared + np.maximum(levels, 0)[:, None, None, None])
    if len(moduli) == 1:
        return (factors / moduli).astype(_SINGLE).__mul__
    patterns, factors = patterns.astype(_SINGLE), factors.astype(_SINGLE)
    return lambda force: _mixed(patterns, factors * _mixed(patterns.T, force))


def zero_modes(waves: Waves, bodies: Bodies) -> Vector:
    """Orthonormal rows, of what symmetry makes free: the pattern's slides, and the translations."""
    rows = bodies.taken(waves.slides) if len(waves.slides) else waves.slides[:, : len(bodies.shear)]
    if len(bodies.shear) == len(bodies.moves):
        translations = np.zeros((2, *waves.slides.shape[1:]))
        translations[..., 0, 0] = np.eye(2)[:, None]
        rows = np.concatenate([rows, bodies.taken(translations)])
    return np.linalg.qr(rows.reshape(len(rows), 2 * len(bodies.shear) * waves.kept.size).T)[0].T


def soft_modes(waves: Waves, bodies: Bodies) -> Eigenpairs:
    """The other modes at q = 0 that are about zero or negative, such as nearly free offsets."""
    zeros, small = zero_modes(waves, bodies), negligible(waves, bodies)
    product, precondition, _ = _off(zeros, Dynamics(waves, bodies, np.zeros((1, 2))).hessian)
    assert precondition is not None
    # The known zero modes are lifted, or round-off would bring them back.
    lifted = Hessian(lambda v: product(v) + 1e6 * small * (v - _without(zeros, v)), precondition)
    count = 1
    while True:
        start = precondition(noise_rows(waves, count + 2, zeros.shape[1]))
        found = lowest_eigenpairs(lifted, start, count, 0.3 * small)
        values, vectors = found.values[0, :count], found.vectors[0, :count]
        if values[-1] > small:
            return Eigenpairs(values[values <= small], vectors[values <= small])
        count = 2 * count + 1


def _without(rows: Vector, block: Vector) -> Vector:
    return block - (block @ rows.conj().T) @ rows


def _off(rows: Vector, hessian: Hessian) -> Hessian:
    """For vectors that have no part in these orthonormal rows."""
    product, precondition, _ = hessian
    assert precondition is not None
    return Hessian(lambda v: _without(rows, product(v)), lambda v: _without(rows, precondition(v)))


def noise_rows(waves: Waves, rows: int, size: int) -> Vector:
    """A block of one q, which is the same on every run."""
    return np.random.default_rng(0).standard_normal((1, rows, size)).astype(waves.dtype)


def sound_tensor(waves: Waves, bodies: Bodies, accuracy: float = 1e-14) -> Vector:
    """T[a, b], such that the squared speeds along n are the eigenvalues of Σ n_a n_b T[a, b].

    With Z the zero modes, it is Z† ½ ∂²D Z - (∂D Z)† D⁺ (∂D Z), where D⁺ is the inverse off Z.
    """
    zeros, dynamics = zero_modes(waves, bodies), Dynamics(waves, bodies, np.zeros((1, 2)))
    if len(waves.curvatures) > 1 or waves.layout.is_supercell:
        zeros = np.concatenate([zeros, soft_modes(waves, bodies).vectors])
    if not len(zeros):
        return np.zeros((2, 2, 0, 0))
    product, hessian = dynamics.hessian.product, _off(zeros, dynamics.hessian)
    forces = np.concatenate([dynamics.derivative(zeros[None], a) for a in (0, 1)], axis=1)
    forces = _without(zeros, forces)
    solve, enough = ConjugateGradients(hessian, forces), accuracy**0.5 * norm(forces)
    for products, residual in enumerate(solve):
        if residual <= enough or products == MAX_ITERATIONS:
            break
    # This form of f·D⁺f has an error of second order in that of x.
    x, count = solve.x[0], len(zeros)
    crossed = forces[0].conj() @ x.T
    relaxed = crossed + crossed.conj().T - x.conj() @ product(x[None])[0].T
    z = zeros.reshape(count, len(bodies.shear), 2, -1)
    overlaps = np.einsum("ilaw,jlbw->labij", z.conj(), z)
    rigid = np.tensordot(bodies.bulk, overlaps, 1)
    rigid += np.eye(2)[..., None, None] * np.einsum("l,laaij->ij", bodies.shear, overlaps)
    return rigid - relaxed.reshape(2, count, 2, count).swapaxes(1, 2)


def squared_speeds(tensor: Vector, direction_deg: Floats) -> Floats:
    """Ascending, on a last axis."""
    n = np.stack([np.cos(np.radians(direction_deg)), np.sin(np.radians(direction_deg))], axis=-1)
    return np.linalg.eigvalsh(np.einsum("...a,...b,abij->...ij", n, n, tensor))
