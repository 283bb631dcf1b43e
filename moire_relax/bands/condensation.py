"""The levels of a large, dense H over a small zone, from one factorisation at Γ.

H(δ) - σ is quadratic in the step δ from Γ, on a basis that contains the plane waves of every k. H_a
and H_ab are its coefficients of δ_a and δ_a δ_b. The columns of P are its eigenvectors at Γ that
are nearest the shift σ, and R is its inverse on all the other eigenvectors. Those mix into each
column of P, to second order in δ:

    Z = P - δ_a R H_a P - δ_a δ_b R (H_ab P - H_a R H_b P).

Z† H Z is then the Schur complement on P. So it has no spurious level, and with the inertia of the
factorisation (the number of levels below σ) it tells exactly which band is which. Two corrections
of second order remain: -r† R r for the residual r of a level's approximate eigenvector x, and
x_D† (R_DD)⁻¹ x_D for the waves D that lie beyond the cutoff at that k.

Read from the bottom: ``couplings_of`` chooses ``Condensed`` couplings, which ask their
``ZoneCentre`` for ever larger ``Condensation`` models until one meets the tolerance.
"""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..geometry import lattice, zone
from ..numerics.arrays import Floats, Vector
from ..numerics.indefinite import Factors
from .couplings import Couplings, Sketch, Tables, monomial_slopes, monomials, powers
from .valley import Valley, mean_g

_SUBSPACE_SIZES = (100, 180, 320, 640)  # columns of P, to try in turn
_FEWEST_BELOW = 0.007  # ḡ in 1/Å, above which the smallest subspace does not suffice
_RESIDUAL = 3e-5  # eV, of |r|² over the gap to the other states. The correction leaves under 5 %.
_BESIDE = 4  # levels on each side, which may be degenerate with those that are asked for
#: The number of states from which condensing is faster than diagonalising at each k.
_CONDENSED_FROM = 1200
#: The largest weight of a state beyond the cutoff. The correction leaves about 0.01 eV × that.
_MAX_WEIGHT_BEYOND = 2e-4
#: In eV: how far the first shift lies from the cones, where levels gather and H - σ is singular.
_OFF_THE_CONES = 3.7e-4
#: In eV: the largest error of a sketch. It is half of the most that a mesh tolerates at an edge.
_ROUGHEST_SKETCH = 5e-5
#: The six monomials of δ in H and in Z: 1, x, y, x², xy and y².
_ORDERS = powers(2)
#: The monomials of δ in Z† H Z.
_PRODUCTS = powers(6)
_GAMMA = np.zeros(2)


class _Factorisation(NamedTuple):
    """H - σ at Γ, factorised, with its eigenpairs nearest zero."""

    shift: float
    factors: Factors
    energies: Floats
    states: Vector


class ZoneCentre:
    """H at Γ on the ``wide`` basis, whose waves beyond the ``inner`` radius make the rim.

    Only the waves of the rim can lie beyond the cutoff at some k of the zone.
    """

    def __init__(self, couplings: Couplings, wide: Valley, inner: float) -> None:
        self._couplings = couplings
        self._waves = wide.waves(_GAMMA)
        layers, _, n = wide.labels(self._waves)
        #: The momentum of each row, from its layer's cone.
        self.momenta = wide.centre - wide.cones[layers] + n @ wide.g
        #: The rows that belong to the rim.
        self.rim = np.flatnonzero(np.hypot(*self.momenta.T) > inner)
        rim_waves = {}
        for layer, waves in self._waves.items():
            distances = np.hypot(*(wide.offset(_GAMMA, layer) + waves @ wide.g).T)
            rim_waves[layer] = waves[distances > inner]
        #: ∂H/∂k along x and y, within the rim.
        self.slopes = np.array(
            [couplings.unsymmetrised(_GAMMA, rim_waves, True, axis, single=True) for axis in (0, 1)]
        )
        sizes = _SUBSPACE_SIZES[1:] if mean_g(wide.layout) > _FEWEST_BELOW else _SUBSPACE_SIZES
        #: The numbers of columns of P to try. Z's six terms must fit into the basis.
        self.sizes = [kept for kept in sizes if 6 * kept <= len(n)]
        self._models: dict[int, Condensation] = {}

    def times(self, orders: Vector, columns: Vector) -> Vector:
        """Return these orders of H(δ) times the columns, as [order, row, column]."""
        return self._couplings.times(_GAMMA, self._waves, orders, columns)

    def model(self, kept: int) -> Condensation:
        """Return the condensation on ``kept`` states, which is one of ``sizes``."""
        if kept not in self._models:
            shift, factors, energies, states = self._near_neutrality
            if kept != self.sizes[0]:
                energies, states = factors.nearest_zero(kept, 1e-3)
            self._models[kept] = Condensation(self, shift, factors, energies, states)
        return self._models[kept]

    @cached_property
    def _near_neutrality(self) -> _Factorisation:
        """The factorisation whose shift σ has been moved near neutrality."""
        size = len(self.momenta)
        origin = np.zeros((1, 2), np.int64)
        cones = [self._couplings.midway((i, i), origin).trace().real / 2 for i in self._waves]
        shift = float(np.mean(cones)) + _OFF_THE_CONES
        for _ in range(6):
            trial = self._factorise(shift)
            ordered = np.sort(trial.energies)
            # The inertia tells where neutrality lies among the known levels, or how far beyond.
            neutral = np.searchsorted(ordered, 0) + size // 2 - trial.factors.negatives
            nearest_known = int(np.clip(neutral, 1, len(ordered) - 1))
            step = ordered[nearest_known - 1 : nearest_known + 1].mean()
            step += (neutral - nearest_known) * np.diff(ordered).mean()
            if abs(step) < abs(trial.energies).max() / 5:
                break
            shift += step
        return trial

    def _factorise(self, shift: float) -> _Factorisation:
        """Factorise H - σ at Γ, and find its eigenpairs for the smallest P."""
        matrix = self._couplings.unsymmetrised(_GAMMA, self._waves, True, single=True)
        matrix.flat[:: len(matrix) + 1] -= shift
        factors = Factors(np.conjugate(matrix, out=matrix).T)  # itself, in Fortran's order
        energies, states = factors.nearest_zero(self.sizes[0], 1e-3)
        return _Factorisation(shift, factors, energies, states)


class Condensation:
    """H(δ) condensed on the columns of Z, for one choice of P.

    It keeps Z's six terms, and H's six terms times them. The products of the second order of H
    with the second order of Z are left out.
    """

    def __init__(
        self, centre: ZoneCentre, shift: float, factors: Factors, energies: Floats, states: Vector
    ) -> None:
        size, kept = states.shape
        self._shift = shift
        self._factors = factors
        #: P, the eigenvectors at Γ that are nearest the shift.
        self._states = states
        self._rim = centre.rim
        self._rim_slopes = centre.slopes
        self._rim_momenta = centre.momenta[centre.rim]
        #: Every state outside P lies at least this far from the shift.
        self._gap = float(abs(energies).max())
        #: How many of Z's levels lie below neutrality.
        self._below = int((energies < 0).sum()) + size // 2 - factors.negatives

        # Z to first order is P, Z_x and Z_y, where Z_a = -R H_a P.
        slopes = centre.times(_ORDERS[1:3], states)
        #: A generous bound on how fast a level moves with δ, in eV Å.
        self._velocity = 1.1 * float(np.linalg.norm(slopes, axis=1).max())
        low_terms = np.hstack([states, self._response(list(slopes))])
        low_products = centre.times(_ORDERS, low_terms)

        # The second order is Z_ab = -R (H_a Z_b + H_ab P).
        _, hx_zx, hx_zy = np.hsplit(low_products[1], 3)
        _, hy_zx, hy_zy = np.hsplit(low_products[2], 3)
        hxx_p, hxy_p, hyy_p = low_products[3:, :, :kept]
        high_terms = self._response([hx_zx + hxx_p, hx_zy + hy_zx + hxy_p, hy_zy + hyy_p])
        high_products = centre.times(_ORDERS[:3], high_terms)

        low_products[0] -= shift * low_terms
        high_products[0] -= shift * high_terms
        #: Z's six terms, side by side.
        self._terms = np.hstack([low_terms, high_terms])
        #: The orders of H - σ times Z's first three terms, and times its last three.
        self._products = low_products, high_products
        self._pencil = self._multiplied_out(kept)

        # R within the rim, for the correction of the waves beyond the cutoff.
        rim_units = np.zeros((size, len(self._rim)), states.dtype)
        rim_units[self._rim, np.arange(len(self._rim))] = 1
        left_half, right_half = factors.halves(self._outside_p(rim_units))
        self._to_rim = left_half.conj().T
        self._rim_resolvent = self._to_rim @ right_half

    def _response(self, sources: list[Vector]) -> Vector:
        """Return -R times these blocks of columns, side by side."""
        return -self._outside_p(self._factors.solve(self._outside_p(np.hstack(sources))))

    def _multiplied_out(self, kept: int) -> Vector:
        """Return Z† (H - σ) Z and Z† Z, as [monomial of δ, which of the two, row, column]."""
        adjoint = self._terms.conj().T
        low = slice(3 * kept)
        high = slice(3 * kept, None)
        low_products, high_products = self._products
        # The first six blocks hold the orders of H - σ, and the seventh holds the identity.
        blocks = np.zeros((7, 6 * kept, 6 * kept), adjoint.dtype)
        blocks[:6, :, low] = adjoint @ low_products
        blocks[:3, :, high] = adjoint @ high_products
        blocks[3:6, low, high] = blocks[3:6, high, low].conj().mT
        blocks[6] = adjoint @ self._terms
        parts = blocks.reshape(7, 6, kept, 6, kept)
        pencil = np.zeros((len(_PRODUCTS), 2, kept, kept), np.result_type(adjoint, float))
        for block, left, right in np.ndindex(7, 6, 6):
            which, order = divmod(block, 6)
            exponents = _ORDERS[[order, left, right]].sum(axis=0)
            monomial = (exponents == _PRODUCTS).all(axis=1)
            pencil[monomial, which] += parts[block, left, :, right]
        return pencil

    def _outside_p(self, columns: Vector) -> Vector:
        """Return the columns without their parts in P."""
        return columns - self._states @ (self._states.conj().T @ columns)

    def ritz(self, count: int, step: Floats) -> tuple[Floats, Vector]:
        """Return the levels of Z† H Z nearest neutrality, and their mixtures of Z's columns."""
        pencil = np.tensordot(monomials(step[None], _PRODUCTS)[0], self._pencil, 1)
        return self._ritz_of(count, pencil)

    def ritz_with_slopes(self, count: int, step: Floats) -> tuple[Floats, Floats]:
        """Return the levels of Z† H Z nearest neutrality, and dE/dδ in eV Å as (count, x or y)."""
        weights = np.vstack([monomials(step[None], _PRODUCTS), monomial_slopes(step, _PRODUCTS)])
        sums = np.tensordot(weights, self._pencil, 1)
        levels, mixing = self._ritz_of(count, sums[0])
        means = (mixing.conj() * (sums[1:] @ mixing)).real.sum(axis=2)
        slopes = (means[:, 0] - (levels - self._shift) * means[:, 1]).T
        return levels, slopes

    def _ritz_of(self, count: int, pencil: Vector) -> tuple[Floats, Vector]:
        """Return the levels nearest neutrality and their mixtures, from the pencil at one step."""
        matrix, metric = pencil
        first = int(np.clip(self._below - count // 2, 0, len(matrix) - count))
        values, mixing = scipy.linalg.eigh(
            (matrix + matrix.conj().T) / 2, metric, subset_by_index=(first, first + count - 1)
        )
        return values + self._shift, mixing

    def levels(self, count: int, step: Floats, cutoff: float) -> tuple[Floats, float] | None:
        """Return the corrected levels at Γ + step, and their largest weight beyond the cutoff.

        Return None if P has too few states to give them within the tolerance.
        """
        padded = count + 2 * _BESIDE
        if not padded // 2 <= self._below <= self._states.shape[1] - padded // 2:
            return None
        values, mixing = self.ritz(padded, step)
        values = values - self._shift
        vectors, residuals = self._vectors_and_residuals(step, values, mixing)
        asked = slice(_BESIDE, -_BESIDE)
        clearance = self._gap - abs(values[asked]).max()
        # While the step moves no level across the gap, the other states keep their inertia.
        if clearance < self._velocity * np.hypot(*step):
            return None
        if (abs(residuals[:, asked]) ** 2).sum(axis=0).max() > _RESIDUAL * clearance:
            return None

        # These are the module's D, x_D and (R_DD)⁻¹ x_D.
        beyond = np.flatnonzero(np.hypot(*(self._rim_momenta + step).T) > cutoff * (1 + 1e-9))
        left_half, right_half = self._factors.halves(self._outside_p(residuals))
        excess = (vectors[self._rim] - self._to_rim @ right_half)[beyond]
        forces = scipy.linalg.solve(self._rim_resolvent[beyond][:, beyond], excess, assume_a="gen")
        # Levels of both signs nearly cancel in this term, so R must follow the step and the energy.
        on_rim = np.zeros((len(self._rim), padded), excess.dtype)
        on_rim[beyond] = excess
        forces += np.tensordot(step, self._rim_slopes @ on_rim, 1)[beyond] - excess * values

        matrix = np.diag(values) + excess.conj().T @ forces - left_half.conj().T @ right_half
        weight = float((abs(excess[:, asked]) ** 2).sum(axis=0).max())
        return np.linalg.eigvalsh(matrix)[asked] + self._shift, weight

    def ritz_error(self, count: int, step: Floats, cutoff: float) -> float:
        """Return how far in eV the corrections move a level, or infinity if P is too small."""
        corrected = self.levels(count, step, cutoff)
        if corrected is None:
            return np.inf
        return float(abs(corrected[0] - self.ritz(count, step)[0]).max())

    def _vectors_and_residuals(
        self, step: Floats, values: Floats, mixing: Vector
    ) -> tuple[Vector, Vector]:
        """Return the Ritz vectors x on the plane waves, and r = (H - σ - value) x, as columns."""
        real = self._states.real.dtype
        weights = monomials(step[None], _ORDERS)[0].astype(real)
        coefficients = np.kron(weights[:, None], mixing.astype(self._states.dtype))
        vectors = self._terms @ coefficients
        residuals = -vectors * values.astype(real)
        for products, part in zip(self._products, np.split(coefficients, 2), strict=True):
            residuals += np.tensordot(weights[: len(products)], products @ part, 1)
        return vectors, residuals


def _zone_corners(g: Floats) -> Floats:
    """Return the zone's six corners in turn in 1/Å, from the shortest, obtuse basis."""
    g1, g2 = g
    neighbours = np.array([g1, g1 + g2, g2, -g1, -g1 - g2, -g2])
    pairs = np.stack([neighbours, np.roll(neighbours, -1, axis=0)], axis=1)
    # A corner is as far from Γ as from each of two neighbours.
    corners: Floats = np.linalg.solve(pairs, (pairs**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    return corners


def couplings_of(valley: Valley, tables: Tables) -> Couplings:
    """Return the couplings of these tables, condensed where that is valid and faster."""
    rules = valley.rules
    is_large = rules.size(valley.layout, valley.cutoff) >= _CONDENSED_FROM
    if is_large and rules.condenses(valley.layout, valley.cutoff):
        return Condensed(valley, tables)
    return Couplings(valley, tables)


class Condensed(Couplings):
    """Couplings whose levels come from the smallest condensation that meets the tolerance."""

    ERROR = 2e-6

    def __init__(self, valley: Valley, tables: Tables) -> None:
        sides = lattice.nearest_distances(valley.reciprocal)
        radius = np.prod(sides) / (2 * abs(np.linalg.det(valley.reciprocal)))  # of the zone
        wide = valley.with_cutoff(valley.cutoff + mean_g(valley.layout) + 1.001 * radius)
        # The wide basis asks for more harmonics than the tables have, and those are zero.
        more_1, more_2 = wide.max_n - valley.max_n
        margins = [(0, 0), (0, 0), (more_1, more_1), (more_2, more_2)]
        super().__init__(valley, {block: np.pad(x, margins) for block, x in tables.items()})
        self._whole_matrix_fits = valley.rules.is_whole(valley.layout, valley.cutoff)
        self._check_whole = partial(valley.rules.check_whole, valley.layout, valley.cutoff)
        self._centre = ZoneCentre(copy.copy(self), wide, valley.cutoff - 1.001 * radius)

    def on(self, valley: Valley) -> Couplings:
        """Return couplings for a cutoff up to ḡ larger, which share this factorisation."""
        other = copy.copy(self)
        other.valley = valley
        return other

    def levels(self, count: int, k: Floats) -> Floats:
        """Return the ``count`` levels nearest neutrality at k, ascending, in eV."""
        found = self._solved(count, k)
        return super().levels(count, k) if found is None else found[1]

    def spectrum(self, count: int, k: Floats) -> Floats:
        """Return ``count`` levels at k, or all if it takes the whole matrix to find them."""
        found = self._solved(count, k)
        return super().spectrum(count, k) if found is None else found[1]

    def levels_and_slopes(self, count: int, k: Floats) -> tuple[Floats, Floats] | None:
        """Return the levels in eV and dE/dk in eV Å, or None if they need the whole matrix."""
        solved = self._solved(count, k)
        if solved is None:
            return None
        model, levels = solved
        step = zone.shortest_vector(k, self.valley.reciprocal)
        return levels, model.ritz_with_slopes(count, step)[1]

    def sketch(self, count: int) -> Sketch | None:
        """Return the uncorrected levels of a model that holds all around the zone, if one does."""
        steps = _zone_corners(self.valley.g)
        steps = np.vstack([steps, (steps + np.roll(steps, 1, axis=0)) / 2, _GAMMA])
        for kept in self._centre.sizes:
            if kept < 6 * count:
                continue
            model = self._centre.model(kept)
            error = max(model.ritz_error(count, step, self.valley.cutoff) for step in steps)
            if error < _ROUGHEST_SKETCH:
                return Sketch(partial(self._sketched, model, count), error + self.ERROR)
        return None

    def _sketched(self, model: Condensation, count: int, k: Floats) -> tuple[Floats, Floats]:
        """Return one model's uncorrected levels and their slopes at k."""
        return model.ritz_with_slopes(count, zone.shortest_vector(k, self.valley.reciprocal))

    def _solved(self, count: int, k: Floats) -> tuple[Condensation, Floats] | None:
        """Return the first model that is good enough and its levels, or None for the whole matrix.

        Raises:
            UnsupportedProblemError: If no model is accurate enough, and the whole matrix is too
                large.
        """
        step = zone.shortest_vector(k, self.valley.reciprocal)
        for kept in self._centre.sizes:
            if kept < 6 * count:
                continue
            model = self._centre.model(kept)
            corrected = model.levels(count, step, self.valley.cutoff)
            if corrected is None:
                continue
            levels, weight_beyond = corrected
            if weight_beyond > _MAX_WEIGHT_BEYOND and self._whole_matrix_fits:
                return None
            return model, levels
        remedy = "Ask for fewer levels, or give" if count > 6 else "Give"  # six are always checked
        self._check_whole(f"These {count} levels", remedy)
        return None
