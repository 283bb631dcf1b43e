"""The Fermi sea at any filling, on bands of three grades whose differences give its errors.

An orbit needs a band's slope to a small share of that slope itself, even round a cone or a band's
edge, where a density of states needs little. So the triangles of bands/mesh.py are refined here
until the band's miss is small beside its rise across each triangle. There are two errors: that of
the cubics between solved points, and that of the linear pieces into which the cubics are cut.

    grade     solved points                                       linear pieces
    fine      the rough triangles, each quartered                 small
    middle    the same                                            twice as long
    rough     every other point of the mesh, and refinements      twice as long

Answers come from the fine band. An answer's error is its change from fine to middle plus that from
middle to rough, so that the two errors cannot hide each other. The grades depend on the band and
the mesh alone, and so no answer depends on what else is asked.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..bands.counting import StateCount
from ..bands.levels import Levels, bands_reaching, level_and_bands, mesh_remedy, solved_mesh
from ..bands.mesh import Cover, LinearBand, Surface, ZoneMesh, no_progress
from ..bands.search import SAME_LEVEL, Estimate, part_of
from ..errors import InputError
from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats

#: A larger relative error gets a warning. The estimate is about four times the true error.
WORST_ERROR = 0.05
#: With fewer points along a side, a rough triangle would reach halfway across the zone.
_MIN_MESH = 6
#: The mesh for which the tolerances below are given. They shrink and grow with its step.
_USUAL_MESH = 24
#: The miss of the rough band's cubics that is tolerated, as a share of the rise across a triangle.
_MISS = 0.005
#: The most times that a rough triangle is quartered at solved points, which only cones and
#: crossings need. It resolves a cone's pocket down to a filling of about 1e-4.
_HALVINGS = 7
#: The share of a jump at the cutoff that shows as a miss. Refining would not remove it.
_JUMP_SHARE = 0.1
#: The bulge that a fine triangle may keep, as a share of the rise across it. The slope then changes
#: by about 5 % along a side.
_BULGE = 0.006
#: A bulge below this share of the band's width is left, which ends the refining at a band's edge.
_LEAST_BULGE = 3e-6
#: The share of the remaining progress that the regular mesh takes, and then each band's refining.
_STAGE_SHARE = 0.35


class Grades(NamedTuple):
    """One band on its three sets of triangles."""

    fine: LinearBand
    middle: LinearBand
    rough: LinearBand


class Filled(NamedTuple):
    """The Fermi level at one filling, with the bands that it may cross."""

    #: The level on the fine bands, with its error, in eV.
    level: Estimate
    #: The level in eV on the bands of each grade.
    graded_levels: list[float]
    #: The indices of the bands. There are none in a gap, or where two bands only touch.
    indices: range


#: The bands that have been refined, by their mesh and their index. They go when their model does.
_REFINED: WeakKeyDictionary[ZoneMesh, dict[int, Grades]] = WeakKeyDictionary()


def checked_mesh(mesh: Any, name: str = "mesh") -> int:
    """Return the even number of points along a side of the zone, or raise InputError."""
    side = checks.whole(mesh, name, _MIN_MESH, zone.MAX_MESH)
    if side % 2:
        raise InputError(
            f"{name} = {side} is odd, and the error is measured on every other point. Give an even "
            f"number, such as {side + 1}."
        )
    return side


def finer_mesh_advice(side: int) -> str:
    """Return the sentence that advises a finer mesh, if there is one."""
    remedy = mesh_remedy(side, _USUAL_MESH)
    return f"{remedy} No mesh resolves a filling right at a van Hove point or at a band's edge."


def summed_changes(by_grade: ArrayLike) -> Floats:
    """Return an answer's error, from its values for each grade along the first axis."""
    changes: Floats = abs(np.diff(by_grade, axis=0)).sum(axis=0)
    return changes


def bands_at(model: Levels, fillings: Sequence[float]) -> range:
    """Return the indices of the bands that these fillings reach, if no bands overlap."""
    flavours = model.RULES.flavours
    return range(math.floor(min(fillings) / flavours), math.ceil(max(fillings) / flavours))


class FermiSea:
    """A model's bands as one call needs them, refined when they are first asked for.

    Args:
        model: The band model.
        side: The even number of points along a side of the regular mesh.
        indices: The bands for which the regular mesh is solved at once.
        progress: A function that is called with the work done, out of 100.
    """

    def __init__(
        self, model: Levels, side: int, indices: range, progress: ProgressCallback | None
    ) -> None:
        self._model = model
        self._progress = progress or no_progress
        self._share_done = 0.0
        self._counts: dict[range, list[StateCount]] = {}
        #: The mesh, on the exact levels, since a sketch's slopes have no measured error.
        self.mesh = solved_mesh(model, side, indices, self.stage(_STAGE_SHARE)).without_sketch()
        if self.mesh is not solved_mesh(model, side, indices):
            self.mesh.solve(model.RULES.count_for(indices), self.stage(_STAGE_SHARE))

    def stage(self, share: float = 1) -> ProgressCallback:
        """Return the callback of the next stage, which takes this share of the remaining work."""
        start = self._share_done
        length = share * (1 - start)
        self._share_done += length
        return lambda done, total: self._progress(round(100 * (start + length * done / total)), 100)

    def band(self, index: int) -> Grades:
        """Return the band with this index."""
        known = _REFINED.setdefault(self.mesh, {})
        if index not in known:
            known[index] = _refined(self.mesh, index, self.stage(_STAGE_SHARE))
        return known[index]

    def filled_to(self, filling: float) -> Filled:
        """Return the Fermi level at a filling, with the bands that it may cross."""

        def level_in(indices: range, states: float) -> Estimate:
            return self._counts_of(indices)[0].level_with(states)

        level, indices = level_and_bands(self._model, filling, self.mesh.side, level_in)
        if not indices:
            return Filled(level, [level.energy] * len(Grades._fields), indices)
        states = filling / self._model.RULES.flavours - indices.start
        coarser = [count.level_with(states).energy for count in self._counts_of(indices)[1:]]
        return Filled(level, [level.energy, *coarser], indices)

    def filling_at(self, energy: float, index: int) -> float:
        """Return the filling at an energy in eV, which lies in the band with this index."""
        indices = bands_reaching(self._model, energy, index, self.mesh.side)
        states = indices.start + self._counts_of(indices)[0].below(energy)
        return self._model.RULES.flavours * states

    def _counts_of(self, indices: range) -> list[StateCount]:
        """Return the states of these bands, for each grade."""
        if indices not in self._counts:
            by_grade = zip(*map(self.band, indices), strict=True)
            self._counts[indices] = [StateCount(bands) for bands in by_grade]
        return self._counts[indices]


def _refined(mesh: ZoneMesh, index: int, progress: ProgressCallback) -> Grades:
    """Refine one band until its slopes are known, and return it in every grade."""
    mesh.expect_thousands()
    rough = mesh.every_other(range(index, index + 1))
    width = float(np.ptp(rough.band(index).energies))
    step_ratio = _USUAL_MESH / mesh.side
    noise = max(_JUMP_SHARE * mesh.noise(index), SAME_LEVEL)

    def urgency(cover: Cover) -> Floats:
        rises = np.ptp(cover.band(index).energies, axis=1)
        return cover.misses(index) / (step_ratio**2 * _MISS * rises + noise)

    def linear(cover: Cover, coarseness: float) -> LinearBand:
        # The number of pieces grows only as the mesh's side does, so that they fit in memory.
        length = coarseness * math.sqrt(step_ratio)

        def tolerated(surface: Surface) -> Floats:
            rises: Floats = np.ptp(surface.energies, axis=1)
            return length * _BULGE * rises + length**2 * _LEAST_BULGE * width

        return mesh.linear_on(cover, index, tolerated, for_slopes=True)

    rough = mesh.refined(rough, urgency, _HALVINGS, part_of(progress, 0, 2))
    fine = mesh.quartered(rough, part_of(progress, 1, 2))
    return Grades(linear(fine, 1), linear(fine, 2), linear(rough, 2))
