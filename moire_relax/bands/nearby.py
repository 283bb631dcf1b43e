"""The levels near one k, from a small matrix. They guide a search, and are never reported."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..geometry.zone import Progress
from ..numerics.arrays import Floats
from .couplings import Couplings

_PATCHES = 3  # along a side of the zone


class Nearby:
    """H to second order in the step, on the ``kept`` states at k that are nearest neutrality.

    The other states enter at second order too, as in Löwdin's partitioning.
    """

    def __init__(self, couplings: Couplings, k: Floats, count: int, kept: int) -> None:
        valley, self._k, self._count = couplings.valley, k, count
        self._rules, self._reciprocal, waves = valley.rules, valley.reciprocal, valley.waves(k)
        matrix = couplings.matrix(k, waves, turned=True)
        energies, states = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
        inner = valley.rules.nearest(len(matrix), kept + 2 * count)
        own, far = states[:, inner], np.delete(np.arange(len(matrix)), inner)
        length = 1e-4  # 1/Å
        slopes = [couplings.matrix(k, waves, True, axis) for axis in (0, 1)]
        curvatures = []
        for way in ((1, 0), (1, 1), (0, 1)):
            step = length * np.array(way) @ np.linalg.inv(valley.reciprocal)
            rest = couplings.matrix(k + step, waves, turned=True) - matrix
            rest -= length * (way[0] * slopes[0] + way[1] * slopes[1])
            curvatures.append(own.conj().T @ (rest @ own) / length**2)
        xx, both, yy = curvatures
        x, y = (states.conj().T @ (slope @ own) for slope in slopes)
        weights = 1 / (valley.rules.among(energies, count).mean() - energies[far, None])
        xx_, xy_, yy_ = (a[far].conj().T @ (weights * b[far]) for a, b in ((x, x), (x, y), (y, y)))
        second = xx + xx_, both - xx - yy + xy_ + xy_.conj().T, yy + yy_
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
        level = Nearby(couplings, points.mean(axis=(0, 1)), count, 100)
        levels[np.ix_(rows, columns)] = np.apply_along_axis(level, -1, points)
    return levels
