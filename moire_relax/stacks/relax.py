"""Relax a stack to a stated tolerance, on its own cell or on the lowest of its supercells."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..minimise.limits import MAX_GRID_POINTS, Limits
from ..minimise.watch import Progress, Watch
from ..models.bending import Bending
from ..numerics.threads import using_threads
from ..solvers.base import Solver
from ..solvers.iterative import IterativeFourier
from ..vibrations.stability import stability, stiffnesses
from .bent_search import least_support
from .problem import Solution, StackProblem
from .result import StackResult
from .stack import Stack, restored
from .supercell import Trial, supercells, valid_max_cells

#: The tolerance to which the cells of a search are solved before they are compared. The energy
#: errs by its square, so a cell that is lower by more than the threshold for a tie is truly lower.
_ROUGH_TOLERANCE = 1e-4
_TIE = 1e-6
#: The tolerance of the level minimum from which the weakest support is found.
_SUPPORT_TOLERANCE = 1e-6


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
        threads: The number of threads that share the work on large grids.
        max_seconds: The time limit of the whole search, or None.

    Returns:
        A stable minimum with the period of its cell.

    Raises:
        UnsupportedProblemError: The stack is past the size limit.
        ConvergenceError: The tolerance was not met, or the time ran out.
    """
    checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
    limits = Limits(tolerance, max_grid_points, threads, max_seconds)
    watch = Watch(progress, limits.max_seconds)
    max_cells = valid_max_cells(max_cells, "max_cells")
    with using_threads(limits.threads):
        problem = StackProblem.of(stack, limits, watch)
        if max_cells == 1:
            return problem.solved(limits.tolerance).result
        return _lowest_of_supercells(problem, max_cells)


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
    problem = StackProblem.of(free, Limits(_SUPPORT_TOLERANCE), Watch(None, None), stays_level=True)
    solution = problem.solved(_SUPPORT_TOLERANCE)
    return least_support(solution.minimum) if problem.has_walls else 0.0


def settings_of(solver: Solver) -> dict[str, Any]:
    """Return a solver's settings, as ``relax_stack`` takes them, or raise InputError."""
    if not isinstance(solver, IterativeFourier):
        raise InputError(
            "Stacks and supercells need the iterative solver; leave out the solver (--solver)."
        )
    return attrs.asdict(solver, recurse=False)


def _lowest_of_supercells(problem: StackProblem, max_cells: int) -> StackResult:
    """Solve each promising supercell loosely, and return the lowest at the full tolerance."""
    tolerance = min(problem.limits.tolerance, _ROUGH_TOLERANCE)
    best = problem.solved(tolerance)
    results = [best.result]
    for larger in _promising_supercells(best, max_cells):
        rough = larger.solved(_ROUGH_TOLERANCE, larger.minimum_from_smaller_cells(results))
        results.append(rough.result)
        if rough.result.energy < best.result.energy - _TIE * abs(best.result.energy):
            best = rough
        del rough  # A loser's grid is freed before the next one is built.
    if best.result.error_estimate > tolerance:
        best = best.problem.solved(tolerance, best.minimum)

    # The winner comes last, so that its refined energy replaces its approximate energy.
    energies = {result.layout.supercell: result.energy for result in (*results, best.result)}
    tried = tuple(Trial(cell, energy) for cell, energy in energies.items())

    # A cell that is too large for the check of stability is still the answer.
    verdict = None
    with best.testing_stability() as progress, suppress(UnsupportedProblemError):
        verdict = stability(best.result, progress=progress)
    return attrs.evolve(best.result, tried=tried, verdict=verdict)


def _promising_supercells(solution: Solution, max_cells: int) -> list[StackProblem]:
    """Return the supercells of up to so many cells that hold an unstable wave vector.

    Bent layers have no test of longer periods, so for them every supercell is returned.
    """
    problem = solution.problem
    waves_of_cell = supercells(max_cells)
    waves = sorted(set().union(*waves_of_cell.values()))
    unstable = set(waves)
    if problem.stack.bending is None:
        with solution.testing_stability() as progress:
            lowest = stiffnesses(solution.result, np.array(waves, float), progress)
        unstable = {wave for wave, stiffness in zip(waves, lowest, strict=True) if stiffness < 0}
    cells = [matrix for matrix, held in waves_of_cell.items() if held & unstable]
    try:
        return [problem.on_supercell(matrix) for matrix in cells]
    except UnsupportedProblemError as error:
        raise UnsupportedProblemError(f"{error} Or lower max_cells (--max-cells).") from None
