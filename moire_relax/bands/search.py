"""The flat bands' edges and touchings, wherever in the zone they lie, refined from a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .. import zone
from ..numerics.arrays import Floats, Vector
from ..zone import Progress
from .couplings import Couplings

_NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
_SETTLED = 1e-7  # eV
_SAME_POINT = 2e-3  # of the mean g


class FlatBands(NamedTuple):
    """The two bands beside neutrality, over the whole zone, in eV."""

    #: From the bottom of the lower one to the top of the upper one.
    width: float
    #: The indirect gaps to the next bands. A negative one is an overlap.
    gap_below: float
    gap_above: float
    #: Their lowest and highest energy.
    bottom: float
    top: float


class DiracPoints(NamedTuple):
    """Where the two flat bands of the valley +1 touch, by rising energy."""

    #: In the first zone, as fractions of (g1, g2), of shape (points, 2).
    k: Floats
    #: In eV.
    energies: Floats


def part_of(progress: Progress | None, index: int, parts: int) -> Progress:
    """The callback of one stage among several. The whole counts to 100."""
    return lambda done, total: (
        progress and progress(100 * (index * total + done) // (parts * total), 100)
    )


def middle(matrix: Vector, count: int) -> tuple[int, int]:
    """The first and the last of the ``count`` levels beside neutrality."""
    return (len(matrix) - count) // 2, (len(matrix) + count) // 2 - 1


def central_levels(couplings: Couplings, count: int, k: Floats) -> Floats:
    """Those levels at one k."""
    matrix = couplings.matrix(k, couplings.valley.waves(k), turned=True)
    return scipy.linalg.eigh(
        matrix.T, eigvals_only=True, subset_by_index=middle(matrix, count), overwrite_a=True
    )


def _around(values: Floats) -> Floats:
    return np.array([np.roll(values, step, (0, 1)) for step in _NEIGHBOURS])


def flat_bands(couplings: Couplings, mesh: Floats, levels: Floats, progress: Progress) -> FlatBands:
    """From the four central levels on a ``zone.mesh``."""
    level, signs, steps = (
        partial(central_levels, couplings, 4),
        (-1, 1, -1, 1),
        mesh[[1, 0], [0, 1]],
    )
    starts = [
        (band, k) for band in range(4) for k in mesh[_valleys(signs[band] * levels[..., band])]
    ]

    def height(k: Any, band: Any, /, *_: Any, **__: Any) -> float:
        return float(signs[band] * level(k)[band])

    least = (levels * signs).min(axis=(0, 1))
    for done, (band, k) in enumerate(starts):
        progress(done, len(starts))
        # An edge may be a cusp, and the basis changes by steps, so no derivative is used.
        simplex = k + np.array([[0, 0], [0.4, 0.1], [0.1, 0.4]]) @ steps
        options: Any = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": _SETTLED, "maxfev": 300}
        found = scipy.optimize.minimize(
            height,
            np.array(k, float),
            args=(band,),
            method="Nelder-Mead",
            options=options,
        )
        least[band] = min(least[band], found.fun)
    below, bottom, top, above = (least * signs).tolist()
    return FlatBands(top - bottom, bottom - below, above - top, bottom, top)


def _valleys(values: Floats) -> tuple[Vector, ...]:
    """The mesh's local minima that might hide the lowest, and one of each set of equal ones."""
    around = _around(values)
    hidden = around.max(axis=0) - values
    slots = np.flatnonzero((values <= around.min(axis=0)) & (values - hidden <= values.min()))
    first = np.unique((values.flat[slots] / _SETTLED).round(), return_index=True)[1]
    return np.unravel_index(slots[first], values.shape)


def dirac_points(
    couplings: Couplings, mesh: Floats, levels: Floats, progress: Progress
) -> DiracPoints:
    """From the same. Two cones can share a mesh cell, so a minimum's neighbours are starts too."""
    reciprocal = couplings.valley.geometry.reciprocal_vectors
    gaps = levels[..., 2] - levels[..., 1]
    minima = gaps <= _around(gaps).min(axis=0)
    chosen = minima | _around(minima * 1.0).any(axis=0) | (gaps <= np.quantile(gaps, 0.1))
    starts, size = (
        mesh[chosen][gaps[chosen].argsort()],
        float(np.hypot(*couplings.valley.g.T).mean()),
    )
    found: list[tuple[float, Floats]] = []

    def is_known(k: Floats, radius: float) -> bool:
        apart = (zone.shortest_image(k - other, reciprocal) @ reciprocal for _, other in found)
        return any(np.hypot(*vector) < radius * size for vector in apart)

    for done, k in enumerate(starts):
        progress(done, len(starts))
        for energy, place in _newton(couplings, k, 2 * size / len(mesh)):
            if is_known(place, _SAME_POINT):
                break
            if energy is not None:
                found.append((energy, zone.shortest_image(place, reciprocal)))
    found.sort(key=lambda pair: (round(pair[0], 8), -pair[1][0]))
    return DiracPoints(np.reshape([k for _, k in found], (-1, 2)), np.array([e for e, _ in found]))


def _newton(
    couplings: Couplings, k: Floats, longest: float
) -> Iterator[tuple[float | None, Floats]]:
    """Steps to the apex of the two bands' local cone. An energy comes only where they touch."""
    valley, length, small = couplings.valley, np.inf, 1e-5
    for _ in range(12):
        if length > longest / 20:  # near the end, a change of basis would make the steps cycle
            waves = valley.waves(k)
        matrix = couplings.matrix(k, waves, turned=True)
        (low, high), pair = scipy.linalg.eigh(matrix, subset_by_index=middle(matrix, 2))
        if high - low < 0.01 * _SETTLED:
            yield float(low + high) / 2, k
            return
        rows = []
        for axis in np.eye(2):
            change = (couplings.matrix(k + small * axis, waves, turned=True) - matrix) / small
            (first, mixed), (_, second) = pair.conj().T @ change @ pair
            rows.append([(second - first).real, 2 * mixed.real, 2 * mixed.imag])
        step = np.linalg.lstsq(np.transpose(rows), [low - high, 0, 0])[0]
        length = float(np.hypot(*step @ valley.geometry.reciprocal_vectors))
        if length > 2 * longest:
            return
        k = k + step * min(1, longest / max(length, 1e-300))
        yield None, k
