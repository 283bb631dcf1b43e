"""Set a stack up for the minimiser, and turn the field that comes back into a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import attrs
import numpy as np

from ..errors import ConvergenceError
from ..functional.grid import fast_shape
from ..functional.protocols import GridState
from ..minimise import driver, stages
from ..minimise.iterate import Iterate
from ..minimise.limits import Limits
from ..minimise.resolution import StackResolution
from ..minimise.search import Search
from ..minimise.stages import Run
from ..minimise.watch import StoppedShort, Watch
from ..models.bending import spacing_waves
from ..models.bilayer import potential
from ..models.layout import Supercell
from ..numerics.arrays import pack, unpack
from ..result.doubts import warn_if_steep
from ..result.heights import Heights
from .bent_energy import BentFunctional, BentState
from .bent_search import BentResolution, BentSearch, in_plane, with_heights
from .energy import StackFunctional, StackState
from .layout import nearer_cells
from .result import StackResult
from .search import StackSearch
from .stack import Stack, restored

#: The peak memory for each point of each interface.
_BYTES_PER_POINT = 800
#: The points, over all interfaces, from which a solve with several starts is announced as long.
#: A solve with a single start is announced at four times as many points.
_LONG_WITH_STARTS = 150_000
_LONG_WITHOUT_STARTS = 4 * _LONG_WITH_STARTS
#: Bending gives each mode a matrix over the layers, which doubles the memory at so many layers.
_LAYERS_THAT_DOUBLE_MEMORY = 20
#: A half side that no machine can hold. A larger half side is reduced to this before it is refused.
_IMPOSSIBLE_HALF_SIDE = 1e9


@attrs.frozen(eq=False)
class StackProblem:
    """A stack that is known to be within the size limit, with the search for its minimum."""

    stack: Stack
    limits: Limits
    watch: Watch
    resolution: StackResolution
    search: Search[Any]

    @classmethod
    def of(
        cls, stack: Stack, limits: Limits, watch: Watch, stays_level: bool = False
    ) -> StackProblem:
        """Return a stack's problem. ``stays_level`` keeps the mean surface of bent layers flat.

        Raises:
            UnsupportedProblemError: The stack is past the size limit.
        """
        layout = stack.layout
        resolution = BentResolution(layout) if layout.bending else StackResolution(layout)
        _check_size(stack, resolution, limits, watch)
        flat = StackSearch(layout)
        search: Search[Any] = BentSearch(flat, stays_level) if layout.bending else flat
        return cls(stack, limits, watch, resolution, search)

    @property
    def has_walls(self) -> bool:
        """Whether any moiré has adhesion. Without it, the rigid layers are the minimum."""
        return bool(self.resolution.walls.any())

    def on_supercell(self, matrix: Supercell) -> StackProblem:
        """Return the same problem on a supercell of this cell, under the same clock."""
        supercell = np.array(self.stack.layout.supercell) @ matrix
        larger = restored(self.stack.__getstate__() | {"supercell": supercell})
        return StackProblem.of(larger, self.limits, self.watch)

    def solved(self, tolerance: float, minimum: Iterate[Any] | None = None) -> Solution:
        """Relax the stack to this tolerance. A ``minimum`` that is known spares the search.

        Raises:
            ConvergenceError: The tolerance was not met, or the time ran out.
        """
        if self.has_walls:
            run = self._run(tolerance)
            with self.stopping_with_an_error():
                start = self.search.first_minimum(run) if minimum is None else minimum
                minimum, state, error = driver.refined(run, self.search, start)
            result = self._result(minimum, state, error)
        else:
            minimum = self._rigid_layers()
            result = self._result(minimum, None, 0.0)
        if result.heights is not None:
            warn_if_steep(result.heights)
        return Solution(self, minimum, result)

    def minimum_from_smaller_cells(
        self, results: list[StackResult]
    ) -> Iterate[StackFunctional] | None:
        """Search from the lowest of these results that has this cell's period.

        The minimum that is found then lies no higher than that result. Bent layers have no such
        start, and get None.
        """
        if self.stack.bending:
            return None
        layout = self.stack.layout
        for result in sorted(results, key=lambda result: result.energy):
            multiple = np.linalg.solve(result.layout.supercell, layout.supercell)
            whole_multiple = np.rint(multiple).astype(np.int64)
            if np.allclose(multiple, whole_multiple):
                indices = result._spectrum.indices @ whole_multiple
                spectrum = result._spectrum._replace(indices=indices)
                run = self._run(self.limits.tolerance)
                with self.stopping_with_an_error():
                    return StackSearch(layout).first_minimum_from(
                        run, spectrum, pack(result._shifts)
                    )
        return None

    @contextmanager
    def stopping_with_an_error(self) -> Iterator[None]:
        """Turn a minimisation that stops short into a ConvergenceError with the field reached."""
        try:
            yield
        except StoppedShort as stopped:
            reached = self._rigid_layers() if stopped.reached is None else stopped.reached
            raise ConvergenceError(
                f"relax_stack did not meet tolerance = {self.limits.tolerance:g}: {stopped}",
                self._result(reached, None, math.nan),
            ) from None

    def _run(self, tolerance: float) -> Run:
        """Return a solve to this tolerance. The size limit is shared among the interfaces."""
        points = self.limits.max_grid_points // len(self.stack.layout.bilayers)
        limits = attrs.evolve(self.limits, tolerance=tolerance, max_grid_points=points)
        return Run(self.resolution, limits, self.watch)

    def _rigid_layers(self) -> Iterate[StackFunctional]:
        """Return the unrelaxed stack on its survey grid."""
        rigid = StackSearch(self.stack.layout).rigid_layers()
        shape = fast_shape(self.resolution.survey())
        return stages.moved(self._run(self.limits.tolerance), rigid, shape, precise=True)

    def _result(
        self, iterate: Iterate[Any], state: GridState[Any] | None, error: float
    ) -> StackResult:
        """Return the result of a field. Any ``state`` is that field on a larger grid."""
        if self.stack.bending is None:
            flat = iterate
            heights = None
            adhesions = cast(StackState, state or flat.energy.at(flat.y)).adhesions
        else:
            # A solve that stopped early, or had nothing to do, has not freed the heights.
            has_heights = isinstance(iterate.energy, BentFunctional)
            bent = iterate if has_heights else with_heights(iterate)
            flat = in_plane(iterate) if has_heights else iterate
            heights = _heights_of(bent, cast(BentState, state or bent.energy.at(bent.y)))
            adhesions = np.zeros(len(self.stack.layout.bilayers))  # The heights hold all energies.
        spectrum = flat.energy.spectrum(flat.y)
        shifts = unpack(flat.energy.shifts(flat.y))
        return StackResult(self.stack, spectrum, shifts, adhesions, error, heights=heights)


@attrs.frozen(eq=False)
class Solution:
    """A stack's result, with the minimum from which it can be refined further."""

    problem: StackProblem
    minimum: Iterate[Any]
    result: StackResult

    @contextmanager
    def testing_stability(self) -> Iterator[Callable[[int, int], None]]:
        """Give a ``progress`` for a check against longer periods, under the solve's own clock."""
        stage = "testing longer periods"
        count = self.problem.watch.counter(stage, self.minimum.shape, self.minimum)
        with self.problem.stopping_with_an_error():
            yield lambda done, total: count(1)


def _heights_of(bent: Iterate[BentFunctional], state: BentState) -> Heights:
    """Return a result's heights. The ``state`` is the same field's, perhaps on a larger grid."""
    functional = bent.energy
    layout = functional.flat.layout
    sine_heights, cosine_heights = functional.heights(bent.y) * 0.5**0.5
    spectrum = functional.grid.gather(sine_heights, cosine_heights)

    # The trace is e_xx + e_yy, and the deviator is e_xx - e_yy + 2i e_xy.
    trace, deviator = state.cell_strain
    twice_strain = np.array(
        [[trace + deviator.real, deviator.imag], [deviator.imag, trace - deviator.real]]
    )
    cell_strain = twice_strain / 2 + 0  # Adding 0 turns any -0.0 into 0.0.

    # Energies are counted from those of the rigid layers, with the pressure's work on the spacing.
    rigid_adhesions = []
    for bilayer, offset, counts in zip(layout.bilayers, layout.offsets, layout.counts, strict=True):
        adhesion = potential(bilayer).mean(offset, counts)
        work = functional.pressure * spacing_waves(bilayer).mean(offset, counts)
        rigid_adhesions.append(adhesion + work)
    parts = dict(state.parts)
    parts["adhesion"] = parts["adhesion"] - rigid_adhesions

    compression = functional.pressure / functional.springs.ravel()
    return Heights(
        indices=spectrum.indices,
        reciprocal=layout.reciprocal_vectors,
        amplitudes=spectrum.cosine - 1j * spectrum.sine,
        spacings=state.spacings - compression,
        levers=functional.spacings.ravel(),
        cell_strain=cell_strain,
        parts=parts,
    )


def _check_size(stack: Stack, resolution: StackResolution, limits: Limits, watch: Watch) -> None:
    """Refuse a stack that is past the size limit, and announce one that will take long."""
    layout = stack.layout
    half_sides = resolution.for_error(driver.AIM * limits.tolerance)
    n1, n2 = fast_shape(np.minimum(half_sides, _IMPOSSIBLE_HALF_SIDE))
    points = n1 * n2 * len(layout.bilayers)
    if layout.bending:
        points *= 1 + len(layout.sheets) // _LAYERS_THAT_DOUBLE_MEMORY
    moire_cells = round(max(abs(np.linalg.det(layout.counts))))
    size = (
        f"a cell of {moire_cells:,} moiré cell(s) needs a grid of {n1} × {n2} points for each of "
        f"{len(layout.bilayers)} interface(s)"
    )
    if points > limits.max_grid_points:
        remedy = (
            f"Take a larger twist or fewer layers, or give max_grid_points={2 * points} "
            f"(--max-grid-points). {nearer_cells(stack, layout)}"
        )
        raise limits.too_large("stack", size, points * _BYTES_PER_POINT, remedy.rstrip())

    moires = layout.counts.any(axis=(1, 2)).sum()
    has_several_starts = layout.is_supercell or moires > 1
    if points > (_LONG_WITH_STARTS if has_several_starts else _LONG_WITHOUT_STARTS):
        watch.announce(f"This solve will be long: {size}.", (n1, n2))
