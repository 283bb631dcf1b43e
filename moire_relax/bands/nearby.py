"""The levels near one k, from a small matrix. They guide a search, and are never reported."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..geometry.zone import Progress
from ..numerics.arrays import Floats
from .couplings import Couplings, powers

_PATCHES = 3  # along a side of the zone


def nearby(
    couplings: Couplings, k: Floats, count: int, rough: bool = False
) -> Callable[[Floats], Floats]:
    """The ``count`` levels as a function of the wave vector. They are exact at k.

    ``rough`` ones are not, but they reach further.
    """
    return couplings.near(count, k) or _Expansion(couplings, k, count, rough)


class _Expansion:
    """H to second order in the step, on the states at k that are nearest neutrality.

    The other states enter at second order too, as in Löwdin's partitioning.
    """

    def __init__(self, couplings: Couplings, k: Floats, count: int, rough: bool) -> None:
        valley, self._k, self._count = couplings.valley, k, count
        self._rules, self._reciprocal, waves = valley.rules, valley.reciprocal, valley.waves(k)
        matrix = (
            couplings.unsymmetrised(k, waves, True, single=True)
            if rough
            else couplings.matrix(k, waves, True)
        )
        energies, states = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
        inner = valley.rules.nearest(len(matrix), (100 if rough else 30) + 2 * count)
        far = np.delete(np.arange(len(matrix)), inner)
        images = couplings.times(k, waves, powers(2)[1:], states[:, inner])
        dual = states.conj().T.astype(images.dtype)
        x, y = dual @ images[:2]
        weights = 1 / (valley.rules.among(energies, count).mean() - energies[far, None])
        xx, xy, yy = (a[far].conj().T @ (weights * b[far]) for a, b in ((x, x), (x, y), (y, y)))
        second = dual[inner] @ images[2:] + [xx, xy + xy.conj().T, yy]
        self._terms = np.array([np.diag(energies[inner]), x[inner], y[inner], *second])

    def __call__(self, k: Floats) -> Floats:
        """The ``count`` levels."""
        x, y = (k - self._k) @ self._reciprocal
        matrix = np.tensordot([1, x, y, x * x, x * y, y * y], self._terms, 1)
        return self._rules.among(np.linalg.eigvalsh(matrix), self._count)


def sketched(couplings: Couplings, mesh: Floats, count: int, progress: Progress) -> Floats:
    """The levels on a ``zone.mesh``, to some hundredths of a meV, from nine points."""
    levels, parts = np.empty((*mesh.shape[:2], count)), np.array_split(range(len(mesh)), _PATCHES)
    for done, (rows, columns) in enumerate((a, b) for a in parts for b in parts):
        progress(done, _PATCHES**2)
        points = mesh[np.ix_(rows, columns)]
        level = nearby(couplings, points.mean(axis=(0, 1)), count, rough=True)
        levels[np.ix_(rows, columns)] = np.apply_along_axis(level, -1, points)
    return levels
