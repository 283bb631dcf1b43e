"""The levels near one k, from a small matrix. They guide a search, and are never reported."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .couplings import Couplings, powers

_PATCHES = 3  # along a side of the zone


def nearby(
    couplings: Couplings, k: Floats, count: int, rough: bool = False
) -> Callable[[Floats], Floats]:
    """Return the ``count`` levels near k, as a function of the wave vector that is exact at k.

    With ``rough`` the function is exact nowhere, but is valid further from k.
    """
    return couplings.near(count, k) or _Expansion(couplings, k, count, rough)


class _Expansion:
    """H to second order in the step δ, on the states at k that are nearest neutrality.

    The other states f enter as in Löwdin's partitioning, with E the mean of the wanted levels:

        H_eff = H + δ_a H_a + δ_a δ_b (H_ab + Σ_f H_a |f⟩⟨f| H_b / (E - E_f)).
    """

    def __init__(self, couplings: Couplings, k: Floats, count: int, rough: bool) -> None:
        valley = couplings.valley
        self._k = k
        self._count = count
        self._rules = valley.rules
        self._reciprocal = valley.reciprocal
        waves = valley.waves(k)
        if rough:
            matrix = couplings.unsymmetrised(k, waves, turned=True, single=True)
            spare = 100
        else:
            matrix = couplings.matrix(k, waves, turned=True)
            spare = 30
        energies, states = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
        near = valley.rules.slice_near_neutrality(len(matrix), spare + 2 * count)
        far = np.delete(np.arange(len(matrix)), near)
        products = couplings.times(k, waves, powers(2)[1:], states[:, near])
        adjoint = states.conj().T.astype(products.dtype)
        hx, hy = adjoint @ products[:2]
        weights = 1 / (
            valley.rules.nearest_neutrality(energies, count).mean() - energies[far, None]
        )
        xx = hx[far].conj().T @ (weights * hx[far])
        xy = hx[far].conj().T @ (weights * hy[far])
        yy = hy[far].conj().T @ (weights * hy[far])
        second_order = adjoint[near] @ products[2:] + [xx, xy + xy.conj().T, yy]
        self._terms = np.array([np.diag(energies[near]), hx[near], hy[near], *second_order])

    def __call__(self, k: Floats) -> Floats:
        """Return the levels at a wave vector, in eV."""
        x, y = (k - self._k) @ self._reciprocal
        matrix = np.tensordot([1, x, y, x * x, x * y, y * y], self._terms, 1)
        return self._rules.nearest_neutrality(np.linalg.eigvalsh(matrix), self._count)


def sketched(couplings: Couplings, mesh: Floats, count: int, progress: ProgressCallback) -> Floats:
    """Return the levels on a ``zone.mesh``, to some hundredths of a meV, from nine expansions."""
    levels = np.empty((*mesh.shape[:2], count))
    parts = np.array_split(range(len(mesh)), _PATCHES)
    for done, (rows, columns) in enumerate(itertools.product(parts, parts)):
        progress(done, _PATCHES**2)
        points = mesh[np.ix_(rows, columns)]
        expansion = nearby(couplings, points.mean(axis=(0, 1)), count, rough=True)
        levels[np.ix_(rows, columns)] = np.apply_along_axis(expansion, -1, points)
    return levels
