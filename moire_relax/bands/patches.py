"""The one source of levels and states at any k of the valley +1.

The zone is divided among 3 × 3 centres, which include Γ and an unstrained moiré's two cones. Each k
belongs to the nearest. Its states come from that centre's ``Patch`` (patch.py), or from the whole
matrix where that is quicker, or where the patch is in doubt. At small twist, levels come from the
factorisation of condensation.py. All three solve the same matrix, and differ by less than
``Patches.ERROR``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..geometry import lattice, zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Vector
from .condensation import Condensed
from .couplings import Couplings, powers
from .patch import Patch, Solution, series_degree
from .valley import Waves

_SIDE = 3  # centres along a side of the zone
#: With fewer states, a patch is no quicker than the whole matrix.
_FEWEST_STATES = 90
#: Up to so many states, a patch saves so little that only thousands of k repay its set-up.
_FEW_STATES = 140
#: With more states, a single patch could add over half to the memory that a model takes. Only a
#: mesh of the zone saves enough time to be worth that.
_MOST_STATES = 1500
#: A patch costs as much as about so many whole matrices, and is made once so many are asked of it.
_WORTH_A_PATCH = 4
#: The memory for patches. Past it the one that has been idle longest goes, though one always stays.
_PATCH_BYTES = 8e7
#: The memory for the first states that are found, which are usually those of a command's mesh.
_STATE_BYTES = 1e7
#: The most levels that are remembered. Past it, new ones are found each time they are asked for.
_MAX_REMEMBERED = 200_000
#: The levels beyond those asked for that the whole matrix gives. They complete a degenerate set.
_MARGIN = 4
#: In eV: how far a group is lifted clear of its own levels. It is of the size of H itself.
_LIFT = 1.0
#: A wave vector in [0, 1)², rounded so that all its images are equal.
Folded = tuple[float, ...]


class _Place(NamedTuple):
    """Where a wave vector lies among the patches."""

    folded: Folded
    #: The nearest centre in thirds of (g1, g2), folded into the first period.
    centre: tuple[int, ...]
    #: The image of the wave vector that lies beside that centre.
    k: Floats


def folded(k: Floats) -> Folded:
    """Return the image of a wave vector in [0, 1)², by which its solutions are remembered."""
    rounded = k.round(12)
    return tuple((rounded - np.floor(rounded)).round(12).tolist())


class Patches:
    """A model's levels and states at any k, each by the quickest way that is accurate.

    Every k is in fractions of (g1, g2). Vectors are in the turned basis, on ``valley.waves(k)``.
    """

    #: In eV: the most by which a level differs from the whole matrix's, outside the factorisation.
    ERROR = 1e-6

    def __init__(self, couplings: Couplings) -> None:
        self.couplings = couplings
        self.valley = couplings.valley
        self._patches: dict[tuple[int, ...], Patch] = {}
        self._demand: Counter[tuple[int, ...]] = Counter()
        self._levels: dict[Folded, Floats] = {}
        self._slopes: dict[Folded, Floats] = {}
        self._solutions: dict[Folded, Solution] = {}
        self._state_bytes = 0
        self._serves_a_mesh = False
        self._serves_thousands = False

    def levels(
        self, points: Floats, count: int, progress: ProgressCallback | None = None
    ) -> Floats:
        """Return the ``count`` levels nearest neutrality in eV, as (P, count) for points (P, 2)."""
        levels = np.empty((len(points), count))
        for row, place in self._by_patch(points, progress):
            levels[row] = self._levels_at(place, count)
        return levels

    def levels_and_slopes(
        self, points: Floats, count: int, progress: ProgressCallback | None = None
    ) -> tuple[Floats, Floats]:
        """Return the levels in eV, and dE/dk in eV Å along the valley's x and y, as (P, count, 2).

        Where levels are degenerate, their slopes are those of an arbitrary choice of states.
        """
        levels = np.empty((len(points), count))
        slopes = np.empty((len(points), count, 2))
        self._serves_a_mesh = True
        for row, place in self._by_patch(points, progress):
            slopes[row] = self._slopes_at(place, count)
            levels[row] = self._levels_at(place, count)
        return levels, slopes

    def expect(self, points: Floats) -> None:
        """Note that states are about to be asked for at these points, one at a time."""
        self._demand.update(place.centre for place in self._places(points))

    def expect_thousands(self) -> None:
        """Note that thousands of k are about to be solved, which repays even a small patch."""
        self._serves_thousands = True

    def states(self, k: Floats, count: int) -> Solution:
        """Return at least the ``count`` states nearest neutrality, orthonormal to round-off.

        More are returned where that is needed to complete a degenerate set.
        """
        place = self._places(k[None])[0]
        self._demand[place.centre] += 1
        energies, vectors = self._solution_at(place, count)
        if vectors.real.dtype == float:
            return Solution(energies, vectors)
        vectors = vectors.astype(np.result_type(vectors, float))
        # Löwdin's way to make them orthonormal moves each vector least.
        norms, axes = np.linalg.eigh(vectors.conj().T @ vectors)
        return Solution(energies, vectors @ (axes / np.sqrt(norms) @ axes.conj().T))

    def derivatives(self, k: Floats, group: Solution) -> Vector:
        """Return the part of ∂|n⟩/∂k outside an isolated group, in Å, as [x or y, row, band].

        That is Σ_m |m⟩⟨m| ∂H/∂k |n⟩ / (E_n - E_m) over all other bands m, from one linear solve.
        """
        place = self._places(k[None])[0]
        patch = self._patches.get(place.centre)
        if patch is None:
            waves = self.valley.waves(k)
            matrix = self.couplings.matrix(k, waves, turned=True)
            slopes = [self.couplings.matrix(k, waves, True, axis) for axis in (0, 1)]
            sources = np.array(slopes) @ group.vectors
        else:
            matrix = patch.matrix(place.k)
            sources = self._slopes_times(place, group.vectors)
        adjoint = group.vectors.conj().T
        sources = sources - group.vectors @ (adjoint @ sources)
        # Lifting the group by more than its width keeps E - H regular on the group itself.
        lift = _LIFT + np.ptp(group.energies)
        dtype = np.result_type(matrix, np.complex64)
        lifted = (-lift * group.vectors).astype(dtype) @ adjoint.astype(dtype) - matrix
        diagonal = lifted.diagonal().copy()
        for band, energy in enumerate(group.energies):
            np.fill_diagonal(lifted, diagonal + energy)
            factors = scipy.linalg.lu_factor(lifted, check_finite=False)
            columns = sources[:, :, band].T.astype(dtype)
            sources[:, :, band] = scipy.linalg.lu_solve(factors, columns).T
        derivatives: Vector = sources - group.vectors @ (adjoint @ sources)
        return derivatives

    def slopes_of(self, k: Floats, vectors: Vector) -> Floats:
        """Return ⟨n| ∂H/∂k |n⟩ in eV Å for each column of vectors at k, of shape (columns, 2)."""
        return self._mean_slopes(self._places(k[None])[0], vectors)

    def _places(self, points: Floats) -> list[_Place]:
        """Return where each of the points lies."""
        steps = zone.shortest_image(_SIDE * points, self.valley.reciprocal)
        centres = np.rint(_SIDE * points - steps).astype(np.int64) % _SIDE
        images = (centres + steps) / _SIDE
        return [
            _Place(folded(point), tuple(centre.tolist()), image)
            for point, centre, image in zip(points, centres, images, strict=True)
        ]

    def _by_patch(
        self, points: Floats, progress: ProgressCallback | None
    ) -> Iterator[tuple[int, _Place]]:
        """Yield each point's row and place, one patch after another, and report the progress."""
        places = self._places(points)
        self._demand.update(place.centre for place in places if place.folded not in self._levels)
        rows = sorted(range(len(places)), key=lambda row: places[row].centre)
        for done, row in enumerate(rows, 1):
            yield row, places[row]
            if progress is not None:
                progress(done, len(rows))

    def _levels_at(self, place: _Place, count: int) -> Floats:
        """Return the ``count`` levels nearest neutrality at one place."""
        levels = self._levels.get(place.folded, np.empty(0))
        if len(levels) < count:
            is_condensed = isinstance(self.couplings, Condensed)
            solution = None if is_condensed else self._from_patch(place, count)
            if solution is None:
                levels = self.couplings.levels(count, place.k)
            else:
                levels = solution.energies
            self._remember(self._levels, place, levels)
        return self.valley.rules.nearest_neutrality(levels, count)

    def _slopes_at(self, place: _Place, count: int) -> Floats:
        """Return dE/dk of the ``count`` levels nearest neutrality at one place, as (count, 2)."""
        rules = self.valley.rules
        slopes = self._slopes.get(place.folded, np.empty((0, 2)))
        if len(slopes) < count:
            condensed = self.couplings.levels_and_slopes(count, place.k)
            if condensed is None:
                vectors = rules.nearest_neutrality(self._solution_at(place, count).vectors, count)
                slopes = self._mean_slopes(place, vectors)
            else:
                levels, slopes = condensed
                self._remember(self._levels, place, levels)
            self._remember(self._slopes, place, slopes)
        return rules.nearest_neutrality(slopes.T, count).T

    def _mean_slopes(self, place: _Place, vectors: Vector) -> Floats:
        """Return ⟨n| ∂H/∂k |n⟩ for each column of vectors at a place, of shape (columns, 2)."""
        products = vectors.conj() * self._slopes_times(place, vectors)
        slopes: Floats = products.real.sum(axis=1, dtype=float).T
        return slopes

    def _slopes_times(self, place: _Place, vectors: Vector) -> Vector:
        """Return ∂H/∂k times the columns of vectors at a place, as [x or y, row, column]."""
        if self.couplings.is_real and np.iscomplexobj(vectors):
            real_part = self._slopes_times(place, vectors.real)
            return real_part + 1j * self._slopes_times(place, vectors.imag)
        patch = self._patches.get(place.centre)
        if patch is None:
            return self.couplings.times(place.k, self.valley.waves(place.k), powers(1)[1:], vectors)
        return patch.slopes_times(place.k, vectors)

    def _solution_at(self, place: _Place, count: int) -> Solution:
        """Return at least the ``count`` states nearest neutrality at one place."""
        solution = self._solutions.get(place.folded)
        if solution is None or len(solution.energies) < count:
            solution = self._from_patch(place, count) or self._from_whole_matrix(place, count)
            self._remember(self._levels, place, solution.energies)
        return solution

    def _from_whole_matrix(self, place: _Place, count: int) -> Solution:
        """Return the exact states at one place, with a margin beyond the ``count``."""
        matrix = self.couplings.matrix(place.k, self.valley.waves(place.k), turned=True)
        kept = self.valley.rules.slice_near_neutrality(len(matrix), count + _MARGIN)
        ends = kept.start, min(kept.stop, len(matrix)) - 1
        return Solution(*scipy.linalg.eigh(matrix, subset_by_index=ends, overwrite_a=True))

    def _from_patch(self, place: _Place, count: int) -> Solution | None:
        """Return the states from a place's patch, or None if the whole matrix must give them."""
        patch = self._patch(place.centre)
        solution = None if patch is None else patch.solve(place.k, count)
        if solution is not None and self._state_bytes < _STATE_BYTES:
            self._solutions[place.folded] = solution
            self._state_bytes += solution.vectors.nbytes
        return solution

    def _remember(self, known: dict[Folded, Floats], place: _Place, values: Floats) -> None:
        """Keep the levels or the slopes at a place, if there is room and they are more."""
        has_room = len(known) * len(values) < _MAX_REMEMBERED
        if has_room and len(values) > len(known.get(place.folded, ())):
            known[place.folded] = values

    def _patch(self, centre: tuple[int, ...]) -> Patch | None:
        """Return the patch around a centre, or None while the whole matrix is quicker."""
        if centre in self._patches:
            self._patches[centre] = self._patches.pop(centre)  # the last is the one used last
            return self._patches[centre]
        if self._size > _MOST_STATES and not self._serves_a_mesh:
            return None
        if self._size < _FEW_STATES and not self._serves_thousands:
            return None
        if self._demand[centre] < _WORTH_A_PATCH or self._degree is None:
            return None
        k = np.array(centre) / _SIDE
        waves = self._waves_around(k)
        if waves is None:
            return None
        sizes = [patch.size for patch in self._patches.values()]
        if sizes and sum(sizes) + max(sizes) > _PATCH_BYTES:
            idlest = next(iter(self._patches))
            del self._patches[idlest]
            self._demand[idlest] = 0
        self._patches[centre] = Patch(self.couplings, k, waves, self._degree)
        return self._patches[centre]

    def _waves_around(self, k: Floats) -> Waves | None:
        """Return the waves of all points of a patch, or None if the tables do not couple them."""
        waves = self.valley.with_cutoff(self.valley.cutoff + self._radius).waves(k)
        extent = np.ptp(np.concatenate(list(waves.values())), axis=0)
        return waves if (extent <= self.valley.max_n).all() else None

    @cached_property
    def _size(self) -> float:
        """The number of states within the cutoff, averaged over k."""
        return self.valley.rules.size(self.valley.layout, self.valley.cutoff)

    @cached_property
    def _radius(self) -> float:
        """The longest step in 1/Å from a centre to a point of its patch, with some slack."""
        reciprocal = self.valley.reciprocal
        circumradius = np.prod(lattice.nearest_distances(reciprocal)) / (
            2 * abs(np.linalg.det(reciprocal))
        )
        return float(1.001 * circumradius / _SIDE)

    @cached_property
    def _degree(self) -> int | None:
        """The degree of each patch's series, or None if this model gains nothing from patches."""
        if self._size < _FEWEST_STATES:
            return None
        return series_degree(self.couplings, self._radius)
