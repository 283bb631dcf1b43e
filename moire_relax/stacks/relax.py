"""Relax a stack, to a stated tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import attrs
import numpy as np

from .. import checks
from ..errors import ConvergenceError, InputError, UnsupportedProblemError
from ..functional.grid import fast_shape
from ..functional.protocols import GridState
from ..minimise.driver import AIM
from ..minimise.resolution import StackResolution
from ..minimise.watch import Progress, StoppedShort, Watch
from ..models.bending import Bending
from ..models.layout import Supercell
from ..numerics.arrays import pack, unpack
from ..numerics.threads import using_threads
from ..result.doubts import warn_if_steep
from ..solvers.base import Solver
from ..solvers.iterative import MAX_GRID_POINTS, IterativeFourier
from ..vibrations.stability import stability, stiffnesses
from .bent_energy import BentState
from .bent_minimisation import BentMinimisation, BentResolution, heights_of, least_support
from .energy import StackState
from .layout import nearer_cells
from .minimisation import StackMinimisation
from .result import StackResult
from .stack import Stack, restored
from .supercell import Trial, supercells, valid_max_cells

_BYTES_PER_POINT = 800  # for each interface
_LONG = 150_000  # points times interfaces, of a solve with several starts
_ROUGH, _TIE = 1e-4, 1e-6  # relative, in the field and in the energy, which errs by its square


def relax_stack(
    stack: Stack,
    tolerance: float = 1e-8,
    *,
    max_cells: int = 1,
    max_grid_points: int = MAX_GRID_POINTS,
    progress: Callable[[Progress], object] | None = None,
    threads: int = 1,
    max_seconds: float | None = None,
) -> StackResult:
    """Minimise a stack's energy over every layer's displacement and every free offset.

    Args:
        stack: The layers, and the models between them.
        tolerance: The relative RMS error that is allowed, over all layers together. It is measured.
        max_cells: From 2 to 24, it also relaxes each supercell of up to so many of the stack's
            cells that holds an unstable wave vector, and returns the lowest, or the smaller on a
            tie. That result has ``tried``, ``gain`` and its own ``verdict``.
        max_grid_points: The size limit. Each point counts once for each interface.
        progress: Is called now and then with the ``stage``, the ``grid`` and the ``evaluations``.
        threads: So many share the work on large grids.
        max_seconds: The time limit of the whole search, or None.

    Returns:
        A stable minimum with the period of its cell.

    Raises:
        UnsupportedProblemError: The stack is past the size limit.
        ConvergenceError: The tolerance was not met, or the time ran out.
    """
    checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
    settings = IterativeFourier(
        tolerance,
        max_grid_points=max_grid_points,
        progress=progress,
        threads=threads,
        max_seconds=max_seconds,
    )
    max_cells, watch = (
        valid_max_cells(max_cells, "max_cells"),
        Watch(progress, settings.max_seconds),
    )
    with using_threads(settings.threads):
        first = _Solve(stack, settings, watch)
        return first.to(settings.tolerance) if max_cells == 1 else _lowest(first, max_cells)


def flattening_support(stack: Stack) -> float:
    """Find the weakest spring on the mean surface that keeps a stack from buckling.

    Args:
        stack: Its own ``substrate`` is left out, and one without a ``bending`` takes ``Bending()``.

    Returns:
        The spring in eV/Å⁴, or 0 if the flat stack is stable on its cell. Layers with a mismatch
        ripple on any support.

    Raises:
        InputError: A layer is rigid, or a stiffness is not known.
    """
    checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.05, 2)")
    if any(stack.layout.rigid):
        raise InputError("A rigid layer is a support already; give a stack without one.")
    bending = attrs.evolve(stack.bending or Bending(), substrate=0.0)
    free = restored(stack.__getstate__() | {"bending": bending})
    solve = _Solve(free, IterativeFourier(1e-6), Watch(None, None), level=True)
    solve.to(1e-6)
    return solve.support()


def settings_of(solver: Solver) -> dict[str, Any]:
    """A solver's settings, as ``relax_stack`` takes them."""
    if not isinstance(solver, IterativeFourier):
        raise InputError(
            "Stacks and supercells need the iterative solver; leave out the solver (--solver)."
        )
    return attrs.asdict(solver, recurse=False)


class _Solve:
    """One stack on its way to a minimum, which can be refined later."""

    def __init__(
        self, stack: Stack, settings: IterativeFourier, watch: Watch, level: bool = False
    ) -> None:
        self.stack, self.settings, self.watch = stack, settings, watch
        layout = stack.layout
        resolution = (BentResolution if layout.bending else StackResolution)(layout)
        _check_size(stack, resolution, settings, watch)
        limit = settings.max_grid_points // len(layout.bilayers)
        kind = BentMinimisation if layout.bending else StackMinimisation
        self._run: StackMinimisation = kind(layout, resolution, settings.tolerance, limit, watch)
        if isinstance(self._run, BentMinimisation):
            self._run.stays_level = level
        self._has_walls = resolution.walls.any()

    def to(self, tolerance: float) -> StackResult:
        with self._stopping():
            state, error = self._run.to(tolerance) if self._has_walls else (None, 0.0)
        result = self._result(state, error)
        if result.heights is not None:
            warn_if_steep(result.heights)
        return result

    def support(self) -> float:
        assert isinstance(self._run, BentMinimisation)
        return least_support(*self._run.bent) if self._has_walls else 0.0

    def start_from(self, results: list[StackResult]) -> None:
        """Begin at the lowest of these that has this cell's period, so as to end no higher."""
        if self.stack.bending:
            return
        for result in sorted(results, key=lambda result: result.energy):
            matrix = np.linalg.solve(result.layout.supercell, self.stack.layout.supercell)
            if np.allclose(matrix, whole := np.rint(matrix).astype(np.int64)):
                spectrum = result._spectrum._replace(indices=result._spectrum.indices @ whole)
                with self._stopping():
                    return self._run.start_from(spectrum, pack(result._shifts))

    def on(self, matrix: Supercell) -> _Solve:
        """The same on a supercell of this cell."""
        whole = np.array(self.stack.layout.supercell) @ matrix
        larger = restored(self.stack.__getstate__() | {"supercell": whole})
        return _Solve(larger, self.settings, self.watch)

    @contextmanager
    def testing(self) -> Iterator[Callable[[int, int], None]]:
        """A ``progress`` for the check of stability, under the same clock."""
        count = self.watch.counter("testing longer periods", self._run.reached[0].grid.shape)
        with self._stopping():
            yield lambda done, total: count(1)

    @contextmanager
    def _stopping(self) -> Iterator[None]:
        try:
            yield
        except StoppedShort as reason:
            message = f"relax_stack did not meet tolerance = {self.settings.tolerance:g}: {reason}"
            raise ConvergenceError(message, self._result(None, math.nan)) from None

    def _result(self, state: GridState | None, error: float) -> StackResult:
        functional, y = self._run.reached
        spectrum, shifts, heights = functional.spectrum(y), unpack(functional.shifts(y)), None
        if isinstance(self._run, BentMinimisation):
            bent, whole = self._run.bent
            heights = heights_of(bent, whole, cast(BentState, state or bent.at(whole)))
            adhesions = np.zeros(len(shifts))  # the heights have all the energies
        else:
            adhesions = cast(StackState, state or functional.at(y)).adhesions
        return StackResult(self.stack, spectrum, shifts, adhesions, error, heights=heights)


def _lowest(best: _Solve, max_cells: int) -> StackResult:
    """Solve the supercells that hold an unstable q roughly, and finish the lowest."""
    tolerance, cells = min(best.settings.tolerance, _ROUGH), supercells(max_cells)
    result, waves = best.to(tolerance), sorted(set().union(*cells.values()))
    values = np.full(len(waves), -1.0)  # bent layers have no such test, so every cell is tried
    if best.stack.bending is None:
        with best.testing() as progress:
            values = stiffnesses(result, np.array(waves, float), progress)
    unstable = {q for q, value in zip(waves, values, strict=True) if value < 0}
    try:
        waiting = [best.on(matrix) for matrix, held in cells.items() if held & unstable]
    except UnsupportedProblemError as error:
        raise UnsupportedProblemError(f"{error} Or lower max_cells (--max-cells).") from None
    solved = [result]
    while waiting:
        solve = waiting.pop(0)  # so that the losers' grids are freed
        solve.start_from(solved)
        solved.append(rough := solve.to(_ROUGH))
        if rough.energy < result.energy - _TIE * abs(result.energy):
            best, result = solve, rough
    if result.error_estimate > tolerance:
        result = best.to(tolerance)
    tried = {each.layout.supercell: each.energy for each in (*solved, result)}
    verdict = None  # a cell that is too large for the check is still the answer
    with best.testing() as progress, suppress(UnsupportedProblemError):
        verdict = stability(result, progress=progress)
    return attrs.evolve(result, tried=tuple(map(Trial._make, tried.items())), verdict=verdict)


def _check_size(
    stack: Stack, resolution: StackResolution, settings: IterativeFourier, watch: Watch
) -> None:
    """Refuse a stack that is past the limit, and announce one that will take long."""
    layout, half_sides = stack.layout, resolution.for_error(AIM * settings.tolerance)
    n1, n2 = fast_shape(np.minimum(half_sides, 1e9))
    points = n1 * n2 * len(layout.bilayers)
    if layout.bending:  # each mode has a matrix over the layers
        points *= 1 + len(layout.sheets) // 20
    cells = round(max(abs(np.linalg.det(layout.counts))))
    size = (
        f"a cell of {cells:,} moiré cell(s) needs a grid of {n1} × {n2} points for each of "
        f"{len(layout.bilayers)} interface(s)"
    )
    if points > settings.max_grid_points:
        raise UnsupportedProblemError(
            f"This stack is too large: {size}, and about {points * _BYTES_PER_POINT / 1e9:,.1f} "
            f"GB. That is more than max_grid_points = {settings.max_grid_points}. Take a larger "
            f"twist or fewer layers, or give max_grid_points={2 * points} (--max-grid-points). "
            f"{nearer_cells(stack, layout)}".rstrip()
        )
    several = layout.is_supercell or layout.counts.any(axis=(1, 2)).sum() > 1
    if points > _LONG * (1 if several else 4):
        watch.announce(f"This solve will be long: {size}.", (n1, n2))
