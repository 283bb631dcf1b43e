"""The bands' edges and closest approaches, anywhere in the zone, refined from a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Vector
from .couplings import Couplings
from .nearby import nearby

#: The steps to the six neighbours of a point of the triangular mesh.
_NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
#: In eV. A descent ends when its energies agree to this, far within the cutoff's error.
_SETTLED = 1e-7
#: In eV. A smaller gap is reported as zero.
_TOUCHING = 1e-9
#: In eV. A gap within this of the second narrowest is reported too, since it may be its equal.
_AS_CLOSE = 1e-4
#: In units of the mean g. Two searches that end closer than this have found the same point.
_SAME_POINT = 2e-3
#: The step in k, in fractions of (g1, g2), of the differences that give a cone's slopes.
_DIFFERENCE_STEP = 1e-5
#: The factors that make a band's minimum, or its maximum, the lowest value.
MINIMUM = 1
MAXIMUM = -1


class Edge(NamedTuple):
    """The ``MINIMUM`` or the ``MAXIMUM`` of one band over the zone."""

    band: int
    sign: int


class Survey(NamedTuple):
    """The levels on a ``zone.mesh``, from which a search starts, and the search's callback."""

    couplings: Couplings
    #: The wave vectors, of shape (N, N, 2).
    mesh: Floats
    #: The levels in eV, of shape (N, N, count).
    levels: Floats
    progress: ProgressCallback


class _Approach(NamedTuple):
    """A point where the two middle bands come closest, with their mean energy and gap in eV."""

    k: Floats
    energy: float
    gap: float


class FlatBands(NamedTuple):
    """The extent of the bands beside neutrality over the whole zone, in eV.

    Attributes:
        width: The distance from the bottom of the lowest band to the top of the highest.
        gap_below: The indirect gap to the band below. A negative one is an overlap.
        gap_above: The indirect gap to the band above, or NaN if the model has none.
        bottom: The lowest energy of the bands.
        top: The highest energy of the bands.
    """

    width: float
    gap_below: float
    gap_above: float
    bottom: float
    top: float


class _Places(NamedTuple):
    """The two fields of ``DiracPoints`` into which it unpacks."""

    k: Floats
    energies: Floats


class DiracPoints(_Places):
    """The points where the two flat bands of the valley +1 touch or come closest.

    They are sorted by rising energy, and the record unpacks as ``k, energies``.

    Args:
        k: The points in the first zone, as fractions of (g1, g2), of shape (points, 2).
        energies: The energies in eV, halfway between the two bands, of shape (points,).
        gaps: The direct gaps in eV, of shape (points,). By default the bands touch.
    """

    #: The direct gap at each point in eV. It is 0 where the bands touch, to within 1e-9 eV.
    gaps: Floats

    def __new__(cls, k: Floats, energies: Floats, gaps: Floats | None = None) -> DiracPoints:
        """Make the record, with ``gaps`` as an attribute beside the tuple's two fields."""
        points = super().__new__(cls, k, energies)
        points.gaps = np.zeros(len(energies)) if gaps is None else gaps
        return points

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gaps={self.gaps!r})"

    @classmethod
    def _make(cls, iterable: Any) -> DiracPoints:  # type: ignore[override]
        """Make the record from its fields, through ``__new__`` so that it has gaps."""
        return cls(*iterable)

    def _replace(self, **changes: Any) -> DiracPoints:
        """Return a changed copy that keeps the gaps."""
        return DiracPoints(**self._asdict() | {"gaps": self.gaps} | changes)


def no_progress(done: int, total: int) -> None:
    """Ignore a report of progress, for a caller who gave no callback."""


def part_of(progress: ProgressCallback | None, index: int, parts: int) -> ProgressCallback:
    """Return the callback of the stage ``index`` among equal ``parts`` that count to 100."""

    def report(done: int, total: int) -> None:
        if progress:
            progress(100 * (index * total + done) // (parts * total), 100)

    return report


def _around(values: Floats) -> Floats:
    """Return the values at the six neighbours of each point of a mesh, of shape (6, N, N)."""
    return np.array([np.roll(values, step, (0, 1)) for step in _NEIGHBOURS])


def _mesh_steps(mesh: Floats) -> Floats:
    """Return the two steps between neighbouring points of a mesh, as rows."""
    return np.array([mesh[1, 0], mesh[0, 1]])


def extremes(survey: Survey, wanted: Sequence[Edge]) -> list[float]:
    """Return the energy of each edge in eV. Its band is a column of the survey's levels."""
    lowest = dict.fromkeys(wanted, np.inf)
    starts = []
    for edge in lowest:
        heights = edge.sign * survey.levels[..., edge.band]
        for k in survey.mesh[_promising_minima(heights)]:
            starts.append((edge, k))
    for done, (edge, k) in enumerate(starts):
        survey.progress(done, len(starts))
        lowest[edge] = min(lowest[edge], _refined_height(survey, edge, k))
    return [float(edge.sign * lowest[edge]) for edge in wanted]


def _refined_height(survey: Survey, edge: Edge, k: Floats) -> float:
    """Follow an edge downhill from k, and return the lowest exact value of sign × energy.

    Each descent runs on a local expansion, which is renewed if it leads a mesh step away.
    """
    count = survey.levels.shape[-1]
    steps = _mesh_steps(survey.mesh)

    def height(levels_at: Callable[[Floats], Floats], point: Floats) -> float:
        return float(edge.sign * levels_at(point)[edge.band])

    lowest = np.inf
    for _renewal in range(len(survey.mesh)):
        start = k
        expansion = nearby(survey.couplings, start, count)
        lowest = min(lowest, height(expansion, start))  # which is exact at its own centre
        k, _ = _descend(partial(height, expansion), start, steps, tolerance=1e-3, reach=1.5)
        if abs((k - start) @ np.linalg.inv(steps)).max() < 1:
            break
    return min(lowest, height(partial(survey.couplings.levels, count), k))


def _descend(
    height: Callable[[Floats], float],
    k: Floats,
    steps: Floats,
    tolerance: float,
    reach: float = np.inf,
) -> tuple[Floats, float]:
    """Return the position and the value of a local minimum within ``reach`` mesh steps of k.

    The minimum may be a cusp, so no derivative is used.
    """
    inverse = np.linalg.inv(steps)

    def bounded(point: Floats) -> float:
        return height(point) if abs((point - k) @ inverse).max() <= reach else np.inf

    simplex = k + np.array([[0, 0], [0.4, 0.1], [0.1, 0.4]]) @ steps
    options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": _SETTLED, "maxfev": 300}
    minimize: Any = scipy.optimize.minimize
    solution = minimize(bounded, np.array(k, float), method="Nelder-Mead", options=options)
    return solution.x, solution.fun


def _promising_minima(values: Floats) -> tuple[Vector, ...]:
    """Return the indices of the mesh's local minima that might hide the lowest value.

    Of minima that are equal, as symmetry makes them, only one is returned.
    """
    neighbours = _around(values)
    # Between the points, a minimum is taken to fall no further than it rises to a neighbour.
    possible_drop = neighbours.max(axis=0) - values
    is_minimum = values <= neighbours.min(axis=0)
    slots = np.flatnonzero(is_minimum & (values - possible_drop <= values.min()))
    _, distinct = np.unique((values.flat[slots] / _SETTLED).round(), return_index=True)
    return np.unravel_index(slots[distinct], values.shape)


def dirac_points(survey: Survey) -> DiracPoints:
    """Return where the two middle bands touch or come closest, from a survey of four levels."""
    couplings, mesh, levels, progress = survey
    reciprocal = couplings.valley.reciprocal
    gaps = levels[..., 2] - levels[..., 1]
    minima = gaps <= _around(gaps).min(axis=0)
    # Two cones can share a mesh cell, so a minimum's neighbours start a search too.
    chosen = minima | _around(minima * 1.0).any(axis=0) | (gaps <= np.quantile(gaps, 0.1))
    starts = mesh[chosen][gaps[chosen].argsort()]
    g_length = float(np.hypot(*couplings.valley.g.T).mean())
    max_step = 2 * g_length / len(mesh)
    approaches: list[_Approach] = []

    def is_known(k: Floats) -> bool:
        separations = (zone.shortest_vector(k - known.k, reciprocal) for known in approaches)
        return any(np.hypot(*vector) < _SAME_POINT * g_length for vector in separations)

    for done, start in enumerate(starts):
        progress(done, len(starts))
        for k, apex in _newton_steps(couplings, start, max_step):
            if is_known(k):
                break
            if apex is not None:
                approaches.append(apex)

    open_cones = [point.k for point in approaches if point.gap]
    approaches = [point for point in approaches if not point.gap]
    if open_cones or len(approaches) < 2:
        # Newton's steps miss a wide gap, and may rest on a saddle.
        for places, scale in ((open_cones, 0.01), (mesh[minima], 1)):
            for k in places:
                if is_known(k):
                    continue
                point = _closest_approach(couplings, k, scale * _mesh_steps(mesh), max_step)
                if not is_known(point.k):
                    approaches.append(point)
    return _narrowest(approaches, reciprocal)


def _narrowest(approaches: list[_Approach], reciprocal: Floats) -> DiracPoints:
    """Return the two approaches with the narrowest gaps and any that tie, by rising energy."""
    two_narrowest = sorted(point.gap for point in approaches)[:2]
    widest = two_narrowest[-1] + _AS_CLOSE
    kept = [
        point._replace(k=zone.shortest_image(point.k, reciprocal))
        for point in approaches
        if point.gap <= widest
    ]
    kept.sort(key=lambda point: (round(point.energy, 8), -point.k[0]))
    return DiracPoints(
        np.array([point.k for point in kept]),
        np.array([point.energy for point in kept]),
        np.array([point.gap for point in kept]),
    )


def _closest_approach(couplings: Couplings, k: Floats, steps: Floats, max_step: float) -> _Approach:
    """Return a local minimum of the gap near k. Only Newton's steps can close a gap fully."""
    pair_at = partial(couplings.levels, 2)
    k, gap = _descend(lambda point: float(np.ptp(pair_at(point))), k, steps, tolerance=1e-4)
    for _, apex in _newton_steps(couplings, k, max_step):
        if apex is not None and apex.gap < gap:
            return apex
    return _Approach(k, float(pair_at(k).mean()), gap)


def _newton_steps(
    couplings: Couplings, k: Floats, max_step: float
) -> Iterator[tuple[Floats, _Approach | None]]:
    """Yield each k on the way to the apex of the two bands' cone, with the apex once it is reached.

    On the two states at k, H is a constant plus d·σ, and the gap is 2|d|. Each step solves the
    linearised d = 0 by least squares. The steps end without an apex if it seems far away.
    """
    valley = couplings.valley
    length = np.inf
    for _ in range(12):
        if length > max_step / 20:  # near the end, a change of basis would make the steps cycle
            waves = valley.waves(k)
        matrix = couplings.matrix(k, waves, turned=True)
        middle = len(matrix) // 2
        energies, pair = scipy.linalg.eigh(matrix, subset_by_index=(middle - 1, middle))
        low, high = energies
        if high - low < _TOUCHING:
            yield k, _Approach(k, float(low + high) / 2, 0.0)
            return
        slopes = []  # of 2d, along each axis
        for axis in np.eye(2):
            stepped = couplings.matrix(k + _DIFFERENCE_STEP * axis, waves, turned=True)
            derivative = pair.conj().T @ ((stepped - matrix) / _DIFFERENCE_STEP) @ pair
            splitting = derivative[1, 1] - derivative[0, 0]
            mixing = derivative[0, 1]
            slopes.append([splitting.real, 2 * mixing.real, 2 * mixing.imag])
        step = np.linalg.lstsq(np.transpose(slopes), [low - high, 0, 0])[0]
        length = float(np.hypot(*step @ valley.reciprocal))
        if length > 2 * max_step:
            return
        if np.linalg.norm(step @ slopes) < 1e-3 * (high - low):  # no step closes this gap
            yield k, _Approach(k, float(low + high) / 2, float(high - low))
            return
        k = k + step * min(1, max_step / max(length, 1e-300))
        yield k, None
