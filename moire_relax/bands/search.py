"""The bands' edges and closest approaches, anywhere in the zone, refined from a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..geometry import zone
from ..geometry.zone import Progress
from ..numerics.arrays import Floats, Vector
from .couplings import Couplings
from .nearby import nearby

_NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
_SETTLED = 1e-7  # eV
_TOUCHING = 1e-9  # eV
_AS_CLOSE = 1e-4  # eV
_SAME_POINT = 2e-3  # of the mean g


class FlatBands(NamedTuple):
    """The two bands beside neutrality over the whole zone, in eV. A supercell folds them."""

    #: From the bottom of the lower one to the top of the upper one.
    width: float
    #: The indirect gaps to the next bands. A negative one is an overlap.
    gap_below: float
    gap_above: float
    #: Their lowest and highest energy.
    bottom: float
    top: float


class _Places(NamedTuple):
    k: Floats
    energies: Floats


class DiracPoints(_Places):
    """Where the two flat bands of the valley +1 touch or come closest, by rising energy.

    It unpacks as ``k, energies``. ``k`` is in the first zone, as fractions of (g1, g2), of shape
    (points, 2). ``energies`` are in eV, halfway between the two bands.
    """

    #: The direct gap at each point in eV. It is 0 where the bands touch, to within 1e-9 eV.
    gaps: Floats

    def __new__(cls, k: Floats, energies: Floats, gaps: Floats | None = None) -> DiracPoints:
        """Without ``gaps``, the bands touch."""
        points = super().__new__(cls, k, energies)
        points.gaps = np.zeros(len(energies)) if gaps is None else gaps
        return points

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gaps={self.gaps!r})"

    @classmethod
    def _make(cls, iterable: Any) -> DiracPoints:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: Any) -> DiracPoints:
        return DiracPoints(**self._asdict() | {"gaps": self.gaps} | changes)


def part_of(progress: Progress | None, index: int, parts: int) -> Progress:
    """The callback of one stage among several. The whole counts to 100."""
    return lambda done, total: (
        progress and progress(100 * (index * total + done) // (parts * total), 100)
    )


def _around(values: Floats) -> Floats:
    return np.array([np.roll(values, step, (0, 1)) for step in _NEIGHBOURS])


def extremes(
    couplings: Couplings,
    mesh: Floats,
    levels: Floats,
    progress: Progress,
    wanted: Sequence[tuple[int, int]],
) -> list[float]:
    """From levels on a ``zone.mesh``: each wanted column's minimum (1) or maximum (-1)."""
    count, steps, least = levels.shape[-1], mesh[[1, 0], [0, 1]], dict.fromkeys(wanted, np.inf)
    starts = [(edge, k) for edge in least for k in mesh[_valleys(edge[1] * levels[..., edge[0]])]]

    def height(level: Callable[[Floats], Floats], band: int, sign: int, k: Floats) -> float:
        return float(sign * level(k)[band])

    for done, (edge, k) in enumerate(starts):
        progress(done, len(starts))
        for _ in range(len(mesh)):
            start, level = k, nearby(couplings, k, count)
            exact = height(level, *edge, k)
            k = _descend(partial(height, level, *edge), k, steps, 1e-3, 1.5)[0]
            least[edge] = min(least[edge], exact)
            if abs((k - start) @ np.linalg.inv(steps)).max() < 1:
                break
        least[edge] = min(least[edge], height(partial(couplings.levels, count), *edge, k))
    return [float(sign * least[band, sign]) for band, sign in wanted]


def _descend(
    height: Callable[[Floats], float],
    k: Floats,
    steps: Floats,
    tolerance: float,
    reach: float = np.inf,
) -> tuple[Floats, float]:
    """A local minimum, within so many steps. It may be a cusp, so no derivative is used."""
    inverse = np.linalg.inv(steps)

    def bounded(point: Floats) -> float:
        return height(point) if abs((point - k) @ inverse).max() <= reach else np.inf

    simplex = k + np.array([[0, 0], [0.4, 0.1], [0.1, 0.4]]) @ steps
    options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": _SETTLED, "maxfev": 300}
    minimize: Any = scipy.optimize.minimize
    found = minimize(bounded, np.array(k, float), method="Nelder-Mead", options=options)
    return found.x, found.fun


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
    """From four levels. Two cones can share a mesh cell, so a minimum's neighbours start too."""
    reciprocal = couplings.valley.reciprocal
    gaps = levels[..., 2] - levels[..., 1]
    minima = gaps <= _around(gaps).min(axis=0)
    chosen = minima | _around(minima * 1.0).any(axis=0) | (gaps <= np.quantile(gaps, 0.1))
    starts, size = (
        mesh[chosen][gaps[chosen].argsort()],
        float(np.hypot(*couplings.valley.g.T).mean()),
    )
    longest = 2 * size / len(mesh)
    found: list[tuple[Floats, float, float]] = []

    def is_known(k: Floats) -> bool:
        apart = (zone.shortest_vector(k - other, reciprocal) for other, *_ in found)
        return any(np.hypot(*vector) < _SAME_POINT * size for vector in apart)

    for done, k in enumerate(starts):
        progress(done, len(starts))
        for place, apex in _newton(couplings, k, longest):
            if is_known(place):
                break
            if apex is not None:
                found.append((place, *apex))
    open_cones = [place for place, _, gap in found if gap]
    found = [point for point in found if not point[2]]
    if open_cones or len(found) < 2:
        # Newton's steps miss a wide gap, and may rest on a saddle.
        for places, reach in ((open_cones, 0.01), (mesh[minima], 1)):
            for k in places:
                if not is_known(k):
                    point = _closest(couplings, k, reach * mesh[[1, 0], [0, 1]], longest)
                    found += [] if is_known(point[0]) else [point]
    widest = sorted(gap for *_, gap in found)[:2][-1] + _AS_CLOSE
    kept = [(zone.shortest_image(k, reciprocal), e, gap) for k, e, gap in found if gap <= widest]
    kept.sort(key=lambda point: (round(point[1], 8), -point[0][0]))
    return DiracPoints(*map(np.array, zip(*kept, strict=True)))


def _closest(
    couplings: Couplings, k: Floats, steps: Floats, longest: float
) -> tuple[Floats, float, float]:
    """The place, energy and gap of a local minimum. Only Newton's steps can close a gap fully."""
    pair = partial(couplings.levels, 2)
    k, gap = _descend(lambda k: float(np.ptp(pair(k))), k, steps, 1e-4)
    for place, apex in _newton(couplings, k, longest):
        if apex is not None and apex[1] < gap:
            return place, *apex
    return k, float(pair(k).mean()), gap


def _newton(
    couplings: Couplings, k: Floats, longest: float
) -> Iterator[tuple[Floats, tuple[float, float] | None]]:
    """Steps to the apex of the two bands' local cone. Only there come its energy and gap."""
    valley, length, small = couplings.valley, np.inf, 1e-5
    for _ in range(12):
        if length > longest / 20:  # near the end, a change of basis would make the steps cycle
            waves = valley.waves(k)
        matrix = couplings.matrix(k, waves, turned=True)
        middle = len(matrix) // 2
        (low, high), pair = scipy.linalg.eigh(matrix, subset_by_index=(middle - 1, middle))
        if high - low < _TOUCHING:
            yield k, (float(low + high) / 2, 0.0)
            return
        rows = []
        for axis in np.eye(2):
            change = (couplings.matrix(k + small * axis, waves, turned=True) - matrix) / small
            (first, mixed), (_, second) = pair.conj().T @ change @ pair
            rows.append([(second - first).real, 2 * mixed.real, 2 * mixed.imag])
        step = np.linalg.lstsq(np.transpose(rows), [low - high, 0, 0])[0]
        length = float(np.hypot(*step @ valley.reciprocal))
        if length > 2 * longest:
            return
        if np.linalg.norm(step @ rows) < 1e-3 * (high - low):  # no step closes this gap
            yield k, (float(low + high) / 2, float(high - low))
            return
        k = k + step * min(1, longest / max(length, 1e-300))
        yield k, None
