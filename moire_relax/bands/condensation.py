"""The levels of a large, dense H over a small zone, from one factorisation at Γ.

H(δ) - σ is quadratic in the step δ from Γ, on waves that hold every k's own. P has its eigenvectors
at Γ that are nearest the shift σ, and R is its inverse on all the others. These follow each column
of P, to second order in δ:

    Z = P - δ_a R H_a P - δ_a δ_b R (H_ab P - H_a R H_b P).

Z† H Z is then the Schur complement on P. So it has no spurious level, and with the inertia of the
factorisation it tells exactly which band is which. Two corrections of second order remain: -r† R r
for the residual r, and x_D† (R_DD)⁻¹ x_D for the waves D that lie beyond the cutoff at that k.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg

from ..numerics.arrays import Floats, Vector
from ..numerics.indefinite import Factors
from .couplings import Couplings, monomials, powers
from .valley import Valley, mean_g

_KEPT = (100, 180, 320, 640)  # columns of P, to try in turn
_FEWEST_BELOW = 0.007  # ḡ in 1/Å, above which the first would be tried in vain
_RESIDUAL = 3e-5  # eV, of |r|² over the gap to the other states. The correction leaves under 5 %.
_BESIDE = 4  # levels on each side, which may be degenerate with those that are asked for
_ORDERS, _PRODUCTS = powers(2), powers(6)
_GAMMA = np.zeros(2)


class Centre:
    """H at Γ on the ``wide`` basis. Its waves beyond the ``inner`` radius make the rim."""

    def __init__(self, couplings: Couplings, wide: Valley, inner: float) -> None:
        self._couplings, self._waves = couplings, wide.waves(_GAMMA)
        layers, _, n = wide.labels(self._waves)
        self.momenta = wide.centre - wide.cones[layers] + n @ wide.g
        self.rim = np.flatnonzero(np.hypot(*self.momenta.T) > inner)
        outer = {
            i: n[np.hypot(*(wide.offset(_GAMMA, i) + n @ wide.g).T) > inner]
            for i, n in self._waves.items()
        }
        #: ∂H/∂k along x and y, within the rim.
        self.slopes = np.array(
            [couplings.unsymmetrised(_GAMMA, outer, True, axis, single=True) for axis in (0, 1)]
        )
        sizes = _KEPT[bool(mean_g(wide.layout) > _FEWEST_BELOW) :]
        self.sizes = [kept for kept in sizes if 6 * kept <= len(n)]
        self._models: dict[int, Condensation] = {}

    def times(self, orders: Vector, columns: Vector) -> Vector:
        """These orders of H(δ), times the columns."""
        return self._couplings.times(_GAMMA, self._waves, orders, columns)

    def model(self, kept: int) -> Condensation:
        """That on so many states, which is one of ``sizes``."""
        if kept not in self._models:
            shift, factors, nearest = self._factored
            energies, states = (
                nearest if kept == self.sizes[0] else factors.nearest_zero(kept, 1e-3)
            )
            self._models[kept] = Condensation(self, shift, factors, energies, states)
        return self._models[kept]

    @cached_property
    def _factored(self) -> tuple[float, Factors, tuple[Floats, Vector]]:
        """With σ near neutrality. The first guess is just off the cones, where levels gather."""
        couplings, size = self._couplings, len(self.momenta)
        origin = np.zeros((1, 2), np.int64)
        cones = [couplings.midway((i, i), origin).trace().real / 2 for i in self._waves]
        shift = float(np.mean(cones)) + 3.7e-4
        for _ in range(6):
            factors, (energies, states) = self._shifted(shift)
            found, ordered = (shift, factors, (energies, states)), np.sort(energies)
            place = np.searchsorted(ordered, 0) + size // 2 - factors.negatives
            within = int(np.clip(place, 1, len(ordered) - 1))
            step = ordered[within - 1 : within + 1].mean()
            step += (place - within) * np.diff(ordered).mean()
            if abs(step) < abs(energies).max() / 5:
                break
            shift += step
        return found

    def _shifted(self, shift: float) -> tuple[Factors, tuple[Floats, Vector]]:
        matrix = self._couplings.unsymmetrised(_GAMMA, self._waves, True, single=True)
        matrix.flat[:: len(matrix) + 1] -= shift
        factors = Factors(np.conjugate(matrix, out=matrix).T)  # itself, in Fortran's order
        return factors, factors.nearest_zero(self.sizes[0], 1e-3)


class Condensation:
    """Z's six terms, and each of H's six times them. The least products are left out."""

    def __init__(
        self, centre: Centre, shift: float, factors: Factors, energies: Floats, states: Vector
    ) -> None:
        self._shift, self._factors, self._states = shift, factors, states
        self._slopes = centre.slopes
        self._rim, (size, kept) = centre.rim, states.shape
        self._momenta, self._gap = centre.momenta[centre.rim], float(abs(energies).max())
        #: How many of Z's levels lie below neutrality.
        self._below = int((energies < 0).sum()) + size // 2 - factors.negatives

        def followers(forces: list[Vector]) -> Vector:
            return -self._off(factors.solve(self._off(np.hstack(forces))))

        slopes = centre.times(_ORDERS[1:3], states)
        self._velocity = 1.1 * float(np.linalg.norm(slopes, axis=1).max())
        low = np.hstack([states, followers(list(slopes))])
        images = centre.times(_ORDERS, low)
        (_, (_, xx, xy), (_, yx, yy), *seconds) = (np.hsplit(each, 3) for each in images)
        high = followers([a + b[0] for a, b in zip((xx, xy + yx, yy), seconds, strict=True)])
        self._terms = np.hstack([low, high])
        self._images = images, centre.times(_ORDERS[:3], high)
        self._images[0][0] -= shift * low
        self._images[1][0] -= shift * high
        self._pencil = self._multiplied_out(kept)
        units = np.zeros((size, len(self._rim)), states.dtype)
        units[self._rim, np.arange(len(self._rim))] = 1
        forth, scaled = factors.halves(self._off(units))
        self._to_rim = forth.conj().T
        self._compliance = self._to_rim @ scaled

    def _multiplied_out(self, kept: int) -> Vector:
        """Z† (H - σ) Z and Z† Z, as [monomial of δ, which of the two, row, column]."""
        dual, low, high = self._terms.conj().T, slice(3 * kept), slice(3 * kept, None)
        blocks = np.zeros((7, 6 * kept, 6 * kept), dual.dtype)
        blocks[:6, :, low], blocks[:3, :, high] = (dual @ images for images in self._images)
        blocks[3:6, low, high] = blocks[3:6, high, low].conj().mT
        blocks[6] = dual @ self._terms
        parts = blocks.reshape(7, 6, kept, 6, kept)
        pencil = np.zeros((len(_PRODUCTS), 2, kept, kept), np.result_type(dual, float))
        for term, left, right in np.ndindex(7, 6, 6):
            exponents = _ORDERS[[term % 6, left, right]].sum(axis=0)
            pencil[(exponents == _PRODUCTS).all(axis=1), term // 6] += parts[term, left, :, right]
        return pencil

    def _off(self, columns: Vector) -> Vector:
        """Without their parts in P."""
        return columns - self._states @ (self._states.conj().T @ columns)

    def ritz(self, count: int, step: Floats) -> tuple[Floats, Vector]:
        """The levels of Z† H Z nearest neutrality, and their mixtures of Z's columns."""
        matrix, metric = np.tensordot(monomials(step[None], _PRODUCTS)[0], self._pencil, 1)
        first = int(np.clip(self._below - count // 2, 0, len(matrix) - count))
        values, mixing = scipy.linalg.eigh(
            (matrix + matrix.conj().T) / 2, metric, subset_by_index=(first, first + count - 1)
        )
        return values + self._shift, mixing

    def levels(self, count: int, step: Floats, cutoff: float) -> tuple[Floats, float] | None:
        """Corrected, and their largest weight beyond the cutoff. None if the states are too few."""
        wide, real = count + 2 * _BESIDE, self._states.real.dtype
        if not wide // 2 <= self._below <= self._states.shape[1] - wide // 2:
            return None
        values, mixing = self.ritz(wide, step)
        values, weights = values - self._shift, monomials(step[None], _ORDERS)[0].astype(real)
        parts = np.kron(weights[:, None], mixing.astype(self._states.dtype))
        vectors = self._terms @ parts
        residuals = -vectors * values.astype(real)
        for images, part in zip(self._images, np.split(parts, 2), strict=True):
            residuals += np.tensordot(weights[: len(images)], images @ part, 1)
        asked = slice(_BESIDE, -_BESIDE)
        reach = abs(values[asked]).max()
        # While the step moves no level across the gap, the other states keep their inertia.
        if self._gap - reach < self._velocity * np.hypot(*step):
            return None
        if (abs(residuals[:, asked]) ** 2).sum(axis=0).max() > _RESIDUAL * (self._gap - reach):
            return None
        beyond = np.flatnonzero(np.hypot(*(self._momenta + step).T) > cutoff * (1 + 1e-9))
        forth, scaled = self._factors.halves(self._off(residuals))
        held = (vectors[self._rim] - self._to_rim @ scaled)[beyond]
        forces = scipy.linalg.solve(self._compliance[beyond][:, beyond], held, assume_a="gen")
        # Levels of both signs nearly cancel in this term, so R must follow the step and the energy.
        spread = np.zeros((len(self._rim), wide), held.dtype)
        spread[beyond] = held
        forces += np.tensordot(step, self._slopes @ spread, 1)[beyond] - held * values
        matrix = np.diag(values) + held.conj().T @ forces - forth.conj().T @ scaled
        weight = float((abs(held[:, asked]) ** 2).sum(axis=0).max())
        return np.linalg.eigvalsh(matrix)[asked] + self._shift, weight
