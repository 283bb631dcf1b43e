"""Run several solvers on one problem, and measure each against the converged answer."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable

import attrs
import numpy as np

from ..errors import AccuracyWarning, ConvergenceError, InputError, UnsupportedProblemError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.records import Record, plain
from ..result.result import RelaxationResult
from ..result.solver_names import SOLVERS, solver_class
from .base import Solver, a_solver
from .iterative import IterativeFourier
from .nesting import iterative_in

# The reference is three digits finer than the default solve, so that it can show the default
# solve's error.
_REFERENCE_TOLERANCE = 1e-11
# The shortest of a few runs is reported, which excludes the time to fill caches. A slow solver is
# not run again.
_MAX_TIMED_RUNS = 5
_MAX_TIMED_SECONDS = 0.5


@attrs.frozen
class SolverComparison:
    """One solver's row of a comparison. Where the solver does not apply, the numbers are None.

    Attributes:
        solver: The solver.
        zeta: The dimensionless amplitudes (ζ1, ζ2, ζ3) of the first three shells.
        energy: The energy per area, in eV/Å².
        error: The relative RMS distance of δU from the converged solution.
        error_estimate: The result's own estimate of that distance.
        time: The seconds for one solve, as the best of a few.
        warning: The text of any warnings that the solver gave.
        reason: Why the solver does not apply, or None if it does.
        result: The solver's result.
    """

    solver: Solver
    zeta: tuple[float, float, float] | None = None
    energy: float | None = None
    error: float | None = None
    error_estimate: float | None = None
    time: float | None = None
    warning: str | None = None
    reason: str | None = None
    result: RelaxationResult | None = attrs.field(default=None, repr=False, eq=False)

    def record(self) -> Record:
        """Return the row as plain data, without its result, as ``compare --json`` has it."""
        row = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "result")
        return dict(plain(row | {"solver": repr(self.solver)}))


def relative_distance(result: RelaxationResult, reference: RelaxationResult) -> float:
    """Return RMS(δU - δU_reference) / RMS(δU_reference), over the modes of both results."""
    reference_modes = reference.modes
    indices = np.concatenate([result.modes.indices, reference_modes.indices])
    n1, n2 = np.unique(indices, axis=0).T
    distance = math.hypot(
        np.linalg.norm(result.sine_amplitude(n1, n2) - reference.sine_amplitude(n1, n2)),
        np.linalg.norm(result.cosine_amplitude(n1, n2) - reference.cosine_amplitude(n1, n2)),
    )
    size = math.hypot(np.linalg.norm(reference_modes.sine), np.linalg.norm(reference_modes.cosine))
    if size:
        return distance / size
    return math.inf if distance else 0.0


def compare_solvers(
    model: RelaxationModel, geometry: MoireGeometry, solvers: Iterable[Solver] | None = None
) -> list[SolverComparison]:
    """Run several solvers on one problem.

    The true error is measured against IterativeFourier at a tolerance of 1e-11. That solve takes
    the ``progress``, and the most ``threads`` and ``max_seconds``, that any IterativeFourier among
    the solvers or under their ``base`` was given.

    Args:
        model: The material.
        geometry: The twist and the strain.
        solvers: The solvers to run. None means every built-in one.

    Returns:
        A row for each solver, with its ζ, energy, true error and time, or why it does not apply.

    Raises:
        ConvergenceError: The reference solve failed.
    """
    if solvers is None:
        solvers = [solver_class(name)() for name in SOLVERS]
    if not isinstance(solvers, Iterable):
        raise InputError(f"solvers = {solvers!r} is not a list; put it in brackets.")
    chosen = [a_solver(solver, "solvers[...]") for solver in solvers]
    iteratives = [iterative_in(solver) for solver in chosen]
    limits = [iterative for iterative in iteratives if iterative]
    return compare_with(reference_result(model, geometry, limits), chosen)


def compare_with(reference: RelaxationResult, solvers: list[Solver]) -> list[SolverComparison]:
    """Return each solver's row for the problem of a converged result."""
    return [_comparison_row(solver, reference) for solver in solvers]


def reference_result(
    model: RelaxationModel, geometry: MoireGeometry, limits: list[IterativeFourier]
) -> RelaxationResult:
    """Return the converged result, from a solve that takes its settings from ``limits``."""
    limits = [*limits, IterativeFourier()]
    exact = IterativeFourier(
        _REFERENCE_TOLERANCE,
        # Three more digits take about twice the points.
        max_grid_points=2 * max(s.max_grid_points for s in limits),
        progress=next((s.progress for s in limits if s.progress is not None), None),
        threads=max(s.threads for s in limits),
        max_seconds=max((s.max_seconds for s in limits if s.max_seconds), default=None),
    )
    try:
        return exact.solve(model, geometry)
    except ConvergenceError as error:
        message = f"There is no reference to compare with. {error}"
        raise ConvergenceError(message, error.last_iterate) from None


def _comparison_row(solver: Solver, reference: RelaxationResult) -> SolverComparison:
    """Time one solver on the reference's problem, and measure its error."""
    times: list[float] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            solver.check(reference.model, reference.geometry)
            while len(times) < _MAX_TIMED_RUNS and sum(times) < _MAX_TIMED_SECONDS:
                start = time.perf_counter()
                result = solver.solve(reference.model, reference.geometry)
                times.append(time.perf_counter() - start)
        except (UnsupportedProblemError, ConvergenceError) as error:
            return SolverComparison(solver, reason=str(error))
        energy = result.energy
    distinct_warnings = dict.fromkeys(str(item.message) for item in caught)
    return SolverComparison(
        solver,
        result.zeta,
        energy,
        relative_distance(result, reference),
        result.error_estimate,
        min(times),
        warning=" ".join(distinct_warnings) or None,
        result=result,
    )
