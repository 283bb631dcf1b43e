"""The elements of a plane wave between Landau levels.

With the lowering operator â, the wave is exp(z â† - z* â). For x = |z|² and d ≥ 0, its elements are

    F_(m+d, m) = (z/|z|)^d f_m^d(x),        F_(m, m+d) = (-z*/|z|)^d f_m^d(x),
    f_m^d = √(m!/(m+d)!) x^(d/2) exp(-x/2) L_m^d(x).

No f exceeds 1, but each of its factors leaves the range of a float within a few hundred levels. So
f itself is carried along each diagonal d by Laguerre's recurrence,

    √((m+1)(m+1+d)) f_(m+1) = (2m + 1 + d - x) f_m - √(m(m+d)) f_(m-1),

which is stable, since f first grows and then oscillates. Even f_0 may underflow, so a common scale
is kept apart, as its logarithm.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.special import gammaln, xlogy

from ..numerics.arrays import Complexes

#: The steps between two rescalings. Each multiplies f by up to x, so x may reach 1e18.
_STEPS_AT_ONE_SCALE = 16


def summed_waves(weights: scipy.sparse.csr_array, z: Complexes, levels: int) -> Complexes:
    """Return several sums Σ weight × F(z) over the same waves, as [sum, m', m].

    Args:
        weights: The weights, with a row for each sum and a column for each wave.
        z: Each wave's z.
        levels: The number of Landau levels.
    """
    sums = np.empty((weights.shape[0], levels, levels), complex)
    signs = (-1.0) ** np.arange(levels)
    conjugate_weights = weights.conj()
    for m, column in enumerate(_columns(z, levels)):
        sums[:, m:, m] = weights @ column
        sums[:, m, m:] = (conjugate_weights @ column).conj() * signs[: levels - m]
    return sums


def _columns(z: Complexes, levels: int) -> Iterator[Complexes]:
    """Yield each column m of F from its diagonal downwards, as [wave, d]."""
    x = abs(z[:, None]) ** 2
    diagonals = np.arange(levels)
    phases = np.exp(1j * np.angle(z)[:, None] * diagonals)
    log_scales = (xlogy(diagonals, x) - x - gammaln(diagonals + 1)) / 2
    previous = np.zeros(log_scales.shape)
    current = np.ones(log_scales.shape)
    for m in range(levels):
        d = diagonals[: levels - m]
        previous = previous[:, : len(d)]
        current = current[:, : len(d)]
        if m % _STEPS_AT_ONE_SCALE == 0:
            sizes = np.hypot(previous, current)
            previous = previous / sizes
            current = current / sizes
            log_scales = log_scales[:, : len(d)] + np.log(sizes)
            factors = np.exp(log_scales) * phases[:, : len(d)]
        yield current * factors[:, : len(d)]
        following = (2 * m + 1 + d - x) * current - np.sqrt(m * (m + d)) * previous
        previous = current
        current = following / np.sqrt((m + 1) * (m + 1 + d))
