"""The dynamical matrix D(q), by its products with FFTs.

    ρ_l ω² u_l = M_l(q + g) u_l + H_(l-1) w_(l-1) - H_l w_l,    w_i = u_(i+1) - u_i,  H_i = ∇∇V_i.

In z_l = √ρ_l u_l this is Hermitian, with w_i = Σ_l c_il z_l. For two equal layers w has an equation
of its own, which is that of one body with half of each modulus and half the mass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..functional.glide import GLIDE_FROM, glide_kernel, glide_shape
from ..models.bilayer import Bilayer
from ..models.layout import Layout
from ..numerics.arrays import Floats, Vector, norm
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs
from ..numerics.krylov import MAX_ITERATIONS, ConjugateGradients
from ..numerics.objective import Hessian
from .plane_waves import PlaneWaves, copied
from .waves import Waves

_SINGLE = np.float32  # enough for a preconditioner
_GAMMA = np.zeros((1, 2))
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
        return _mixed((self.moves / (self.moves**2).sum(axis=0)).T, u)  # the columns are orthogonal


def _mixed(matrix: Floats, z: Vector) -> Vector:
    """A matrix on the axis of the bodies, in [..., body, component, N1, N2]."""
    if matrix.size == 1:
        return z if matrix.item() == 1 else matrix.item() * z
    return (matrix @ z.reshape(*z.shape[:-3], -1)).reshape(*z.shape[:-4], -1, *z.shape[-3:])


def negligible(waves: Waves, bodies: Bodies) -> float:
    """The size under which an eigenvalue counts as zero."""
    elastic = bodies.shear.min() * waves.resolution.cell.lengths.min() ** 2
    adhesive = (waves.curvatures[:, None] * bodies.coupling**2).max()
    return NEARLY_ZERO * float(adhesive or elastic)


class Dynamics:
    """D, in one precision. Its vectors are [q, row, body, component, wave], flattened."""

    def __init__(self, waves: Waves, bodies: Bodies, real: type = float) -> None:
        self._waves, self._real = waves, np.dtype(real)
        self._c: Vector = bodies.coupling.astype(real)
        self._shape = (len(bodies.shear), 2, *waves.shape)
        self._bulk, self._shear = (values[:, None, None, None] for values in bodies[:2])
        self._adhesion, self._kept = (
            waves.multiplier(waves.hessian, real),
            waves.kept.astype(_SINGLE),
        )
        layout, cell = waves.layout, waves.resolution.cell
        moire = layout.counts.any(axis=(1, 2))
        springs = bodies.springs(waves.curvatures * np.where(moire, 0.5, 1))
        # The shift keeps free sound near q = 0 from dividing by zero.
        floor = 0.05 * float(cell.lengths.min()) ** 2 * bodies.shear.mean()
        self._normal = [
            _normal_modes(moduli, springs, floor)
            for moduli in (bodies.shear, bodies.shear + bodies.bulk)
        ]
        slides = waves.curvatures[layout.reference] and len(waves.slides) == 2
        glides = slides and waves.resolution.walls.max() >= GLIDE_FROM / 2
        self._glide = _Glide(waves, bodies) if glides else None

    def at(self, q: Floats) -> Callable[[Vector | slice], Hessian]:
        """For a batch of Cartesian q: D and about its inverse, at any of its rows."""
        k: Vector = self._k(q).astype(self._real)
        x, y = k[:, :, :, :1], k[:, :, :, 1:]
        squared, (bulk, shear) = x * x + y * y, np.array([self._bulk, self._shear], self._real)
        elastic = shear * squared + bulk * k * k, bulk * x * y
        squared = squared.astype(_SINGLE)
        soft = [self._kept / (squared + levels) for levels, _ in self._normal]
        soft.append(k.astype(_SINGLE) / np.sqrt(np.maximum(squared, 1e-30)))
        soft += [self._glide.kernel(q)] if self._glide else []
        return lambda rows: Hessian(
            partial(self._product, *(each[rows] for each in elastic)),
            partial(self._precondition, [each[rows] for each in soft]),
        )

    def _k(self, q: Floats) -> Floats:
        return (self._waves.g + q[:, :, None, None])[:, None, None]

    def _product(self, diagonal: Vector, beside: Vector, block: Vector) -> Vector:
        z = block.reshape(*block.shape[:2], *self._shape)
        force = self._adhesion(_mixed(self._c, z))
        force *= self._kept
        result = diagonal * z
        result += beside * z[..., ::-1, :, :]
        result += _mixed(self._c.T, force)
        return result.reshape(-1, *block.shape[1:])

    def _precondition(self, soft: list[Vector], block: Vector) -> Vector:
        (across, along, unit, *kernel), (_, first), (_, second) = soft, *self._normal
        r = block.reshape(*block.shape[:2], *self._shape)
        r = r.astype(np.complex64 if np.iscomplexobj(r) else _SINGLE, copy=False)
        part = unit[:, :, :, :1] * r[:, :, :, :1] + unit[:, :, :, 1:] * r[:, :, :, 1:]
        result = _response(first, across, r)
        result += unit * (_response(second, along, part) - _response(first, across, part))
        if self._glide:
            result += self._glide(kernel[0], r)
        return result.reshape(block.shape).astype(block.dtype, copy=False)

    def derivative(self, block: Vector, axis: int) -> Vector:
        """∂D/∂q at q = 0 along x or y, times vectors."""
        z, k = block.reshape(*block.shape[:2], *self._shape), self._k(_GAMMA)
        result = 2 * self._shear * k[:, :, :, axis, None] * z
        result += self._bulk * k * z[:, :, :, axis, None]
        result[:, :, :, axis] += self._bulk[:, 0] * (k * z).sum(axis=3)
        return result.reshape(block.shape)


class _Glide:
    """The preconditioner's term for gliding walls. Their motion is smooth, so few waves do."""

    def __init__(self, waves: Waves, bodies: Bodies) -> None:
        layout, resolution = waves.layout, waves.resolution
        shape = glide_shape(resolution.walls, waves.shape)
        self._few = few = PlaneWaves(resolution.cell, shape, waves.is_real)
        self._shape, (self._fine, self._coarse) = waves.shape, waves.shared(few)
        slopes = few.to_points(self._restricted(bodies.taken(waves.slides))).real
        # As [body, x or y, direction], scaled so that the largest ∇U⁻ is about 1.
        largest = np.sqrt((_mixed(bodies.coupling, slopes) ** 2).sum(axis=(0, 2)).max())
        slope, moires = np.moveaxis(slopes, 0, 2) / largest, layout.counts.any(axis=(1, 2)).sum()
        self._forth = few.multiplier(slope, _SINGLE)
        self._back = few.multiplier(slope.swapaxes(1, 2) / moires, _SINGLE)
        mass = 0.75 * float(waves.curvatures[layout.reference])
        self._constants = resolution.cell, mass, layout.bilayers[layout.reference].shear_modulus

    def kernel(self, q: Floats) -> Vector:
        """k, for a batch of q."""
        squared = ((self._few.g + q[:, :, None, None]) ** 2).sum(axis=1)[:, None, None, None]
        return (glide_kernel(squared, *self._constants) * self._few.kept).astype(_SINGLE)

    def __call__(self, kernel: Vector, force: Vector) -> Vector:
        moves = kernel * self._back(self._restricted(force)).sum(axis=2, keepdims=True)
        return copied(self._forth(moves), self._coarse, self._fine, self._shape)

    def _restricted(self, amplitudes: Vector) -> Vector:
        return copied(amplitudes, self._fine, self._coarse, self._few.shape)


def _normal_modes(moduli: Floats, springs: Floats, floor: float) -> tuple[Vector, Vector]:
    """Of k² × moduli + springs over the bodies. They serve every k."""
    roots = moduli**-0.5
    levels, patterns = np.linalg.eigh(roots[:, None] * springs * roots)
    levels = np.maximum(levels, 0)[:, None, None, None] + floor / moduli.mean()
    return levels.astype(_SINGLE), (patterns * roots[:, None]).astype(_SINGLE)


def _response(patterns: Vector, factors: Vector, force: Vector) -> Vector:
    if patterns.size == 1:
        return (patterns.item() ** 2 * factors) * force
    return _mixed(patterns, factors * _mixed(patterns.T, force))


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
    product, precondition, _ = _off(zeros, Dynamics(waves, bodies).at(_GAMMA)(slice(None)))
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
    zeros, dynamics = zero_modes(waves, bodies), Dynamics(waves, bodies)
    if len(waves.curvatures) > 1 or waves.layout.is_supercell:
        zeros = np.concatenate([zeros, soft_modes(waves, bodies).vectors])
    if not len(zeros):
        return np.zeros((2, 2, 0, 0))
    whole = dynamics.at(_GAMMA)(slice(None))
    product, hessian = whole.product, _off(zeros, whole)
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
