"""The dynamical matrix D(q), by its products with FFTs.

    ρ_l ω² u_l = M_l(q + g) u_l + H_(l-1) w_(l-1) - H_l w_l,    w_i = u_(i+1) - u_i,  H_i = ∇∇V_i.

Layer l has the mass ρ_l per area, the displacement u_l, and the elastic matrix
M_l(k) = G k² + K k kᵀ. Interface i has the adhesion V_i, whose curvature H_i varies over the cell.

In z_l = √ρ_l u_l this is Hermitian, with w_i = Σ_l c_il z_l. For two equal layers w has an equation
of its own, which is that of one body with half of each modulus and half the mass.

A body is thus a layer that is not rigid, or that relative motion. K and G are the bulk and shear
moduli, q is the Bloch wave vector, and g is a reciprocal vector of the cell.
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
from .waves import RelaxedBasis

_SINGLE = np.float32  # enough for a preconditioner
_GAMMA = np.zeros((1, 2))
#: An eigenvalue counts as zero below this fraction of the adhesion's curvature.
NEARLY_ZERO = 1e-6
#: An eigenvalue is found to this fraction of ``negligible``, which is enough to tell its sign.
SIGN_ACCURACY = 0.3
# The preconditioner is shifted by this fraction of the first shell's elastic stiffness, which keeps
# free sound near q = 0 from dividing by zero. It changes the speed of a solve, and not its result.
_SOUND_SHIFT = 0.05
# A floor under k², so that the direction of k is zero at k = 0, and not NaN.
_TINY_K_SQUARED = 1e-30


class Bodies(NamedTuple):
    """The elastic sheets that move.

    Attributes:
        bulk: K/ρ of each body.
        shear: G/ρ of each body.
        moves: The matrix [layer, body] that gives the displacements u from z.
    """

    bulk: Floats
    shear: Floats
    moves: Floats

    @staticmethod
    def relative(bilayer: Bilayer, reduced_mass: float = 1.0) -> Bodies:
        """Return the one body of a bilayer's w. With a mass of 1, eigenvalues are stiffnesses."""
        moduli = np.array([[bilayer.bulk_modulus], [bilayer.shear_modulus]]) / (2 * reduced_mass)
        return Bodies(moduli[0], moduli[1], np.array([[-0.5], [0.5]]) * reduced_mass**-0.5)

    @staticmethod
    def layers(layout: Layout, masses: Sequence[float]) -> Bodies:
        """Return a body for each layer that is not rigid, from all the masses, bottom first."""
        free = np.logical_not(layout.rigid)
        moduli = np.array([[layer.bulk_modulus, layer.shear_modulus] for layer in layout.layers])
        bulk, shear = moduli.T / masses
        moves = np.diag(np.power(masses, -0.5))
        return Bodies(bulk[free], shear[free], moves[:, free])

    @property
    def coupling(self) -> Floats:
        """The matrix c, as [interface, body], that gives the relative displacements w from z."""
        return np.diff(self.moves, axis=0)

    def springs(self, constants: Floats) -> Floats:
        """Return the matrix over the bodies of a spring with these constants at each interface."""
        return self.coupling.T @ (constants[:, None] * self.coupling)

    def taken(self, u: Vector) -> Vector:
        """Return the bodies' amplitudes z that belong to the layers' amplitudes u."""
        # The columns of ``moves`` are orthogonal, so this is its pseudo-inverse.
        inverse = (self.moves / (self.moves**2).sum(axis=0)).T
        return _mixed(inverse, u)


def _mixed(matrix: Floats, z: Vector) -> Vector:
    """Apply a matrix to the axis of the bodies, in z of shape [..., body, component, N1, N2]."""
    if matrix.size == 1:
        return z if matrix.item() == 1 else matrix.item() * z
    return (matrix @ z.reshape(*z.shape[:-3], -1)).reshape(*z.shape[:-4], -1, *z.shape[-3:])


def negligible(waves: RelaxedBasis, bodies: Bodies) -> float:
    """Return the size under which an eigenvalue of D counts as zero."""
    elastic = bodies.shear.min() * waves.resolution.cell.lengths.min() ** 2
    adhesive = (waves.curvatures[:, None] * bodies.coupling**2).max()
    return NEARLY_ZERO * float(adhesive or elastic)


class _NormalModes(NamedTuple):
    """The solution of k² × moduli + springs over the bodies, which serves every k.

    The inverse of that matrix is patterns × diag(1 / (k² + levels)) × patternsᵀ.
    """

    levels: Vector
    patterns: Vector


class Dynamics:
    """The dynamical matrix D, in the float type ``real``.

    Its vectors are [q, row, body, component, wave], with the last three axes flattened. Its
    preconditioner is the inverse of D with uniform springs in place of the adhesion, plus a term
    for gliding walls.
    """

    def __init__(self, waves: RelaxedBasis, bodies: Bodies, real: type = float) -> None:
        self._waves = waves
        self._real = np.dtype(real)
        self._coupling: Vector = bodies.coupling.astype(real)
        self._shape = (len(bodies.shear), 2, *waves.shape)
        self._bulk = bodies.bulk[:, None, None, None]
        self._shear = bodies.shear[:, None, None, None]
        self._adhesion = waves.multiplier(waves.hessian, real)
        self._kept = waves.kept.astype(_SINGLE)

        # Only a part of a moiré sits in the minimum of V, so its uniform spring is half as stiff.
        layout = waves.layout
        is_moire = layout.counts.any(axis=(1, 2))
        springs = bodies.springs(waves.curvatures * np.where(is_moire, 0.5, 1))
        shortest_g = float(waves.resolution.cell.lengths.min())
        floor = _SOUND_SHIFT * shortest_g**2 * bodies.shear.mean()
        self._transverse = _normal_modes(bodies.shear, springs, floor)
        self._longitudinal = _normal_modes(bodies.shear + bodies.bulk, springs, floor)

        can_slide = waves.curvatures[layout.reference] and len(waves.slides) == 2
        walls_glide = can_slide and waves.resolution.walls.max() >= GLIDE_FROM / 2
        self._glide = _Glide(waves, bodies) if walls_glide else None

    def at(self, q: Floats) -> Callable[[Vector | slice], Hessian]:
        """Prepare D for a batch of Cartesian q.

        Return a function that takes some rows of the batch, and gives D and its preconditioner
        at those.
        """
        k: Vector = self._wave_vectors(q).astype(self._real)
        kx = k[:, :, :, :1]
        ky = k[:, :, :, 1:]
        k_squared = kx * kx + ky * ky
        bulk, shear = np.array([self._bulk, self._shear], self._real)
        diagonal = shear * k_squared + bulk * k * k
        off_diagonal = bulk * kx * ky

        k_squared = k_squared.astype(_SINGLE)
        transverse = self._kept / (k_squared + self._transverse.levels)
        longitudinal = self._kept / (k_squared + self._longitudinal.levels)
        direction = k.astype(_SINGLE) / np.sqrt(np.maximum(k_squared, _TINY_K_SQUARED))
        kernel = self._glide.kernel(q) if self._glide else None

        def hessian_at(rows: Vector | slice) -> Hessian:
            product = partial(self._product, diagonal[rows], off_diagonal[rows])
            glide = None if kernel is None else kernel[rows]
            factors = (transverse[rows], longitudinal[rows], direction[rows], glide)
            return Hessian(product, partial(self._precondition, *factors))

        return hessian_at

    def _wave_vectors(self, q: Floats) -> Floats:
        """Return k = q + g, as [q, 1, 1, component, N1, N2]."""
        return (self._waves.g + q[:, :, None, None])[:, None, None]

    def _product(self, diagonal: Vector, off_diagonal: Vector, block: Vector) -> Vector:
        """Return D times a block of vectors, given the entries of the elastic matrix M(k) / ρ."""
        z = block.reshape(*block.shape[:2], *self._shape)
        force = self._adhesion(_mixed(self._coupling, z))
        force *= self._kept
        result = diagonal * z
        result += off_diagonal * z[..., ::-1, :, :]
        result += _mixed(self._coupling.T, force)
        return result.reshape(-1, *block.shape[1:])

    def _precondition(
        self,
        transverse: Vector,
        longitudinal: Vector,
        direction: Vector,
        kernel: Vector | None,
        block: Vector,
    ) -> Vector:
        """Apply an approximate D⁻¹ to a block of vectors, given the factors from ``at``."""
        force = block.reshape(*block.shape[:2], *self._shape)
        force = force.astype(np.complex64 if np.iscomplexobj(force) else _SINGLE, copy=False)
        along_k = (
            direction[:, :, :, :1] * force[:, :, :, :1]
            + direction[:, :, :, 1:] * force[:, :, :, 1:]
        )
        # Treat the whole force as transverse, and then correct its part along k.
        result = _response(self._transverse.patterns, transverse, force)
        result += direction * (
            _response(self._longitudinal.patterns, longitudinal, along_k)
            - _response(self._transverse.patterns, transverse, along_k)
        )
        if self._glide and kernel is not None:
            result += self._glide(kernel, force)
        return result.reshape(block.shape).astype(block.dtype, copy=False)

    def derivative(self, block: Vector, axis: int) -> Vector:
        """Return ∂D/∂q at q = 0, along x (axis 0) or y (axis 1), times a block of vectors."""
        z = block.reshape(*block.shape[:2], *self._shape)
        k = self._wave_vectors(_GAMMA)
        result = 2 * self._shear * k[:, :, :, axis, None] * z
        result += self._bulk * k * z[:, :, :, axis, None]
        result[:, :, :, axis] += self._bulk[:, 0] * (k * z).sum(axis=3)
        return result.reshape(block.shape)


class _Glide:
    """The preconditioner's term for gliding walls, which ``functional/glide.py`` explains.

    The walls' motion is smooth, so a coarse basis of few waves is enough for it.
    """

    def __init__(self, waves: RelaxedBasis, bodies: Bodies) -> None:
        layout = waves.layout
        self._cell = waves.resolution.cell
        coarse_shape = glide_shape(waves.resolution.walls, waves.shape)
        self._coarse = PlaneWaves(self._cell, coarse_shape, waves.is_real)
        self._fine_shape = waves.shape
        self._fine_slots, self._coarse_slots = waves.shared(self._coarse)

        slopes = self._coarse.to_points(self._restricted(bodies.taken(waves.slides))).real
        largest = np.sqrt((_mixed(bodies.coupling, slopes) ** 2).sum(axis=(0, 2)).max())
        # As [body, x or y, direction], scaled so that the largest ∇U⁻ is about 1.
        slope = np.moveaxis(slopes, 0, 2) / largest
        moire_count = layout.counts.any(axis=(1, 2)).sum()
        self._displacement_of_glide = self._coarse.multiplier(slope, _SINGLE)
        self._force_on_walls = self._coarse.multiplier(slope.swapaxes(1, 2) / moire_count, _SINGLE)
        self._mass = 0.75 * float(waves.curvatures[layout.reference])
        self._shear_modulus = layout.bilayers[layout.reference].shear_modulus

    def kernel(self, q: Floats) -> Vector:
        """Return the walls' response to a force, on each coarse wave, for a batch of q."""
        k_squared = ((self._coarse.g + q[:, :, None, None]) ** 2).sum(axis=1)[:, None, None, None]
        kernel = glide_kernel(k_squared, self._cell, self._mass, self._shear_modulus)
        return (kernel * self._coarse.kept).astype(_SINGLE)

    def __call__(self, kernel: Vector, force: Vector) -> Vector:
        """Return the displacement that a force causes by making the walls glide."""
        glide = kernel * self._force_on_walls(self._restricted(force)).sum(axis=2, keepdims=True)
        displacement = self._displacement_of_glide(glide)
        return copied(displacement, self._coarse_slots, self._fine_slots, self._fine_shape)

    def _restricted(self, amplitudes: Vector) -> Vector:
        """Return amplitudes of the full basis on the coarse one."""
        return copied(amplitudes, self._fine_slots, self._coarse_slots, self._coarse.shape)


def _normal_modes(moduli: Floats, springs: Floats, floor: float) -> _NormalModes:
    """Diagonalise k² × moduli + springs over the bodies, and raise each level by ``floor``."""
    roots = moduli**-0.5
    levels, patterns = np.linalg.eigh(roots[:, None] * springs * roots)
    levels = np.maximum(levels, 0)[:, None, None, None] + floor / moduli.mean()
    return _NormalModes(levels.astype(_SINGLE), (patterns * roots[:, None]).astype(_SINGLE))


def _response(patterns: Vector, factors: Vector, force: Vector) -> Vector:
    """Return patterns × diag(factors) × patternsᵀ times a force, on the axis of the bodies."""
    if patterns.size == 1:
        return (patterns.item() ** 2 * factors) * force
    return _mixed(patterns, factors * _mixed(patterns.T, force))


def zero_modes(waves: RelaxedBasis, bodies: Bodies) -> Vector:
    """Return the slides and translations, which cost no energy, as orthonormal rows."""
    body_count = len(bodies.shear)
    no_rows = waves.slides[:0, :body_count]
    rows = bodies.taken(waves.slides) if len(waves.slides) else no_rows
    every_layer_moves = body_count == len(bodies.moves)
    if every_layer_moves:
        translations = np.zeros((2, *waves.slides.shape[1:]))
        translations[..., 0, 0] = np.eye(2)[:, None]
        rows = np.concatenate([rows, bodies.taken(translations)])
    columns = rows.reshape(len(rows), 2 * body_count * waves.kept.size).T
    orthonormal, _ = np.linalg.qr(columns)
    return orthonormal.T


def soft_modes(waves: RelaxedBasis, bodies: Bodies) -> Eigenpairs:
    """Return the modes at q = 0 that are about zero or negative, apart from ``zero_modes``.

    A nearly free offset between two layers is one.
    """
    zeros = zero_modes(waves, bodies)
    margin = negligible(waves, bodies)
    hessian = _projected_off(zeros, Dynamics(waves, bodies).at(_GAMMA)(slice(None)))
    precondition = hessian.preconditioner
    assert precondition is not None

    def lifted_product(block: Vector) -> Vector:
        # The zero modes are lifted to the adhesion's curvature, or round-off would bring them back.
        return hessian.product(block) + 1e6 * margin * (block - _without(zeros, block))

    lifted = Hessian(lifted_product, precondition)
    count = 1
    while True:  # ask for more modes until one of them is not soft
        start = precondition(noise_rows(waves, count + 2, zeros.shape[1]))
        lowest = lowest_eigenpairs(lifted, start, count, SIGN_ACCURACY * margin)
        values = lowest.values[0, :count]
        vectors = lowest.vectors[0, :count]
        if values[-1] > margin:
            is_soft = values <= margin
            return Eigenpairs(values[is_soft], vectors[is_soft])
        count = 2 * count + 1


def _without(rows: Vector, block: Vector) -> Vector:
    """Return a block of vectors minus their parts along these orthonormal rows."""
    return block - (block @ rows.conj().T) @ rows


def _projected_off(rows: Vector, hessian: Hessian) -> Hessian:
    """Return the Hessian for vectors that have no part along these orthonormal rows."""
    product, precondition, _ = hessian
    assert precondition is not None
    return Hessian(lambda v: _without(rows, product(v)), lambda v: _without(rows, precondition(v)))


def noise_rows(waves: RelaxedBasis, rows: int, size: int) -> Vector:
    """Return a block of random vectors for one q, which is the same on every run."""
    return np.random.default_rng(0).standard_normal((1, rows, size)).astype(waves.dtype)


def sound_tensor(waves: RelaxedBasis, bodies: Bodies, accuracy: float = 1e-14) -> Vector:
    """Return T[a, b], whose sum Σ n_a n_b T[a, b] has the squared speeds along n as eigenvalues.

    With Z the zero modes, it is Z† ½ ∂²D Z - (∂D Z)† D⁺ (∂D Z), where D⁺ is the inverse off Z.
    ``accuracy`` is the relative error of the second term.
    """
    zeros = zero_modes(waves, bodies)
    dynamics = Dynamics(waves, bodies)
    if len(waves.curvatures) > 1 or waves.layout.is_supercell:
        zeros = np.concatenate([zeros, soft_modes(waves, bodies).vectors])
    count = len(zeros)
    if not count:
        return np.zeros((2, 2, 0, 0))

    # The second term: solve D x = f for the forces f = ∂D Z.
    hessian = dynamics.at(_GAMMA)(slice(None))
    forces = np.concatenate([dynamics.derivative(zeros[None], axis) for axis in (0, 1)], axis=1)
    forces = _without(zeros, forces)
    solve = ConjugateGradients(_projected_off(zeros, hessian), forces)
    largest_residual = accuracy**0.5 * norm(forces)
    for products, residual in enumerate(solve):
        if residual <= largest_residual or products == MAX_ITERATIONS:
            break
    # This form of f·D⁺f has an error of second order in that of x.
    x = solve.x[0]
    crossed = forces[0].conj() @ x.T
    relaxed = crossed + crossed.conj().T - x.conj() @ hessian.product(x[None])[0].T

    # The first term: only the elastic matrix depends on q.
    z = zeros.reshape(count, len(bodies.shear), 2, -1)
    overlaps = np.einsum("ilaw,jlbw->labij", z.conj(), z)
    rigid = np.tensordot(bodies.bulk, overlaps, 1)
    rigid += np.eye(2)[..., None, None] * np.einsum("l,laaij->ij", bodies.shear, overlaps)
    return rigid - relaxed.reshape(2, count, 2, count).swapaxes(1, 2)


def squared_speeds(tensor: Vector, direction_deg: Floats) -> Floats:
    """Return the squared speeds of sound in these directions, ascending on a last axis."""
    n = np.stack([np.cos(np.radians(direction_deg)), np.sin(np.radians(direction_deg))], axis=-1)
    return np.linalg.eigvalsh(np.einsum("...a,...b,abij->...ij", n, n, tensor))
