"""Relax a finite sample, on finer and finer grids, until two agree."""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from .. import checks
from ..errors import ConvergenceError, InputError
from ..geometry import lattice
from ..minimise.limits import MAX_GRID_POINTS, Limits
from ..minimise.stages import MAX_ESCAPES
from ..minimise.watch import Progress, StoppedShort, Watch
from ..numerics.arrays import Floats, dot
from ..numerics.newton import descend, leave_saddle
from ..numerics.objective import Count
from ..numerics.probe import probe_curvature
from ..numerics.threads import using_threads
from .doubts import warn_of_sample, warn_of_torque
from .energy import SampleEnergy, SampleState
from .outline import has_notch
from .pins import projectors
from .quadrature import Quadrature
from .result import SampleResult
from .sample import Sample, pin_radius, rigid_stacking, wall_length
from .splines import SplineField, SplineGrid
from .springs import window

_FINER, _BETWEEN = 1.4, 1.25
_BYTES_PER_POINT = 1200
_LONG = 50_000  # points
#: Rounding alone makes two grids differ by more than this, so no solve could end.
_LEAST_TOLERANCE = 1e-13


def relax_sample(
    sample: Sample,
    tolerance: float = 1e-3,
    *,
    start: SampleResult | None = None,
    max_grid_points: int = MAX_GRID_POINTS,
    progress: Callable[[Progress], object] | None = None,
    threads: int = 1,
    max_seconds: float | None = None,
) -> SampleResult:
    """Minimise the energy of a pinned region or a flake.

    Args:
        sample: The region, and what holds it.
        tolerance: The relative RMS error of δU that is allowed. It is measured against a coarser
            grid.
        start: A result with the same outline, whose branch is followed.
        max_grid_points: The size limit, in splines of about 1.2 kB each.
        progress: Is called now and then with the ``stage``, the ``grid`` and the ``evaluations``.
        threads: So many share the work on large grids.
        max_seconds: The time limit, or None.

    Returns:
        A stable minimum, which need not be the lowest.

    Raises:
        InputError: ``start`` has another outline, ``tolerance`` is below rounding, or the pins
            would tear the layers.
        UnsupportedProblemError: The sample is past the size limit.
        ConvergenceError: The tolerance was not met, or the time ran out.
    """
    checks.instance(sample, "sample", Sample, "Sample(model, outline, twist_deg, substrate=...)")
    limits = Limits(tolerance, max_grid_points, threads, max_seconds)
    if limits.tolerance < _LEAST_TOLERANCE:
        raise InputError(
            f"tolerance = {limits.tolerance:g} is below the rounding of a sample's field; give "
            "a larger one, such as 1e-3 (--tolerance)."
        )
    if start is not None:
        checks.instance(start, "start", SampleResult, "what relax_sample returns, or None")
        if start.sample.outline != sample.outline:
            raise InputError("start has another outline than the sample; leave it out.")
    _check_pull_of_pins(sample)
    solve = _Solve(sample, limits, Watch(progress, limits.max_seconds))
    warn_of_sample(sample)
    with using_threads(limits.threads):
        try:
            result = solve.run(start.field if start else None)
        except StoppedShort as reason:
            message = f"relax_sample did not meet tolerance = {limits.tolerance:g}: {reason}"
            raise ConvergenceError(message, solve.latest) from None
    warn_of_torque(result)
    return result


def _check_pull_of_pins(sample: Sample) -> None:
    """Refuse pins that would move the layers against each other by more than the sample's width."""
    pins = sample.pins
    if pins is None:
        return
    wanted = pins.stackings @ lattice.lattice_vectors(sample.model.lattice_constant)
    pulls = (wanted - rigid_stacking(sample, pins.points))[..., None]
    # A shift of the whole sample strains nothing, so the one that fits best is taken out.
    held = projectors(pins)
    shift = np.linalg.solve(held.sum(axis=0), (held @ pulls).sum(axis=0))
    largest = np.linalg.norm(held @ (pulls - shift), axis=1).max()
    if largest > sample.outline.width:
        raise InputError(
            f"The pins' stackings need a displacement of {largest:.3g} Å, which is more than the "
            "sample's width. Give them in fractions of a1 and a2, so that neighbouring AA sites "
            "differ by one step."
        )


def _points(sample: Sample, step: float) -> int:
    """The size of a grid, in splines, with the share of a substrate or of wide pins."""
    grid = SplineGrid.round(sample.outline, step)
    if sample.pins is None:
        return math.prod(grid.splines) * (1 if sample.substrate == "rigid" else 2)
    reach = len(sample.pins.points) * math.prod(window(grid, pin_radius(sample)))
    return max(math.prod(grid.splines), reach // 30)


class _Solve:
    def __init__(self, sample: Sample, limits: Limits, watch: Watch) -> None:
        self._sample, self._limits, self._watch = sample, limits, watch
        self.latest: SampleResult | None = None
        waves = 6 * float(np.linalg.norm(sample.matrix, 2)) / sample.model.lattice_constant
        finest = 1 / (math.hypot(waves, 1 / wall_length(sample)) or 1e-300)
        self._first = _FINER * min(finest, 2 * pin_radius(sample), sample.outline.width / 8)
        shape = SplineGrid.round(sample.outline, self._first / _FINER).shape
        size = "it needs a grid of at least {} × {} cells".format(*shape)
        if (points := _points(sample, self._first / _FINER)) > limits.max_grid_points:
            remedy = (
                "Take a smaller region (--crop, for an image), or give "
                f"max_grid_points={4 * points} (--max-grid-points)."
            )
            raise limits.too_large("sample", size, points * _BYTES_PER_POINT, remedy)
        if points > _LONG:
            watch.announce(f"This solve will be long: {size}.", shape)

    def run(self, start: SplineField | None) -> SampleResult:
        step, tolerance = self._first, self._limits.tolerance
        self.latest = latest = _result(self._settled(self._begun(start), 0.1))
        errors = [0.0]
        while True:
            coarser, step = latest.field, step / _FINER
            state = self._refined(coarser, step)
            self.latest = latest = _result(state)
            error = _apart(latest, coarser)
            is_near = error <= 2 * tolerance and 4 * error < errors[-1]
            if error <= tolerance or is_near:
                if (lower := self._settled(state, 1e-3)) is not state:
                    latest = _result(lower)
                    error, is_near = _apart(latest, coarser), False
                del lower
            del state  # before the next grid is built
            if is_near and error > tolerance:
                # The error falls so fast that a grid in between may do, for a third of the work.
                between = self._refined(latest.field, step * _BETWEEN)
                error = _apart(latest, between.problem.fields(between.y)[0])
                del between
            self.latest = latest = attrs.evolve(latest, error_estimate=error)
            if error <= tolerance:
                return latest
            errors.append(error)
            self._check_next(step, errors[1:])

    def _refined(self, field: SplineField, step: float) -> SampleState:
        problem = SampleEnergy(self._sample, step)
        count = self._watch.counter("refining", problem.grid.shape)
        return self._descended(problem, problem.carried(field, count), count)

    def _begun(self, start: SplineField | None) -> SampleState:
        """Raise the adhesion by fours, from where the minimum is all but unique."""
        sample, problem = self._sample, SampleEnergy(self._sample, self._first)
        count = self._watch.counter("relaxing", problem.grid.shape)
        y = problem.carried(start, count)
        if start is None:
            turn = math.sqrt(abs(np.linalg.det(sample.matrix))) / sample.model.lattice_constant
            number = float(problem.potential.reciprocal_vectors[0, 1]) * wall_length(sample)
            weakest = (max(turn, 1 / sample.outline.width) * sample.model.lattice_constant) ** 2
            steps = math.ceil(-math.log(min(weakest * number**2, 1), 4))
            for strength in [0.0] * bool(sample.pins) + [4.0**-n for n in range(steps, 0, -1)]:
                problem.strength = strength
                y = descend(problem, y, 1e-3 * problem.softness, count).y
        problem.strength = 1.0
        return self._descended(problem, y, count)

    def _target(self, problem: SampleEnergy) -> float:
        return 0.01 * min(self._limits.tolerance, 1e-3) * problem.softness

    def _descended(self, problem: SampleEnergy, y: Floats, count: Count) -> SampleState:
        return descend(problem, y, self._target(problem), count)

    def _settled(self, state: SampleState, risk: float) -> SampleState:
        """The same state if it is stable, and otherwise a lower one that is."""
        problem, rng = state.problem, np.random.default_rng(0)
        for _ in range(MAX_ESCAPES):
            count = self._watch.counter("checking stability", problem.grid.shape)
            down = probe_curvature(state.hessian(), problem.noise(rng), 0, risk, count).direction
            if down is None:
                return state
            count = self._watch.counter("leaving a saddle", problem.grid.shape)
            way, least = problem.allowed(down), 0.1 * math.sqrt(problem.energy_scale)
            lower = leave_saddle(problem, state.y, way, self._target(problem), count, least=least)
            if lower.energy > state.energy - 1e-12 * problem.energy_scale:
                return state
            state = lower
        raise StoppedShort(
            f"it met {MAX_ESCAPES} saddles in a row. Change the twist or the offset a little."
        )

    def _check_next(self, step: float, errors: list[float]) -> None:
        """Stop if the next grid is past the limit, or if a notch would need one that is."""
        sample, limits, error = self._sample, self._limits, errors[-1]
        slow = has_notch(sample.outline) and len(errors) > 2 and _FINER**2 * error > errors[-2]
        needed = step / max(_FINER, slow * error / limits.tolerance)
        points, limit = _points(sample, needed), limits.max_grid_points
        is_subatomic = slow and needed < sample.model.lattice_constant / 4
        if points <= limit and not is_subatomic and error > 1e-9:
            return
        enough = 10.0 ** math.floor(math.log10(least := min(errors)))
        remedy = f"Ask for tolerance={enough * math.ceil(1.05 * least / enough):g} (--tolerance)"
        if points > limit and not is_subatomic:
            remedy += f", or give max_grid_points={2 * points} (--max-grid-points)"
        why = "The strain is singular at the outline's notch, so the error falls slowly. " * slow
        raise StoppedShort(f"it reached an error of {least:.2g}. {why}{remedy}.")


def _apart(result: SampleResult, other: SplineField) -> float:
    """The relative RMS difference, or three times that where a notch makes it fall slowly."""
    field, outline, total = result.field, result.sample.outline, 0.0
    for patch in Quadrature(field.grid, outline).patches:
        change = field.at(patch.x, patch.y) - other.at(patch.x, patch.y)
        total += dot(patch.weights * change, change)
    size = max(result.rms_displacement, result.bilayer.lattice_constant / 1000)
    return math.sqrt(total / outline.area) / size * (3 if has_notch(outline) else 1)


def _result(state: SampleState) -> SampleResult:
    """Without its error."""
    problem, sample = state.problem, state.problem.sample
    (field, *below), sums = problem.fields(state.y), np.zeros(2)
    for patch in problem.quadrature.patches:
        values, weights = field.at(patch.x, patch.y), patch.weights
        unrelaxed = problem.potential.derivatives(problem.phases(patch, 0 * values))[0]
        sums += dot(weights, unrelaxed), dot(weights * values, values)
    rigid, square = (sums / sample.outline.area).tolist()
    is_flake = 1.0 if sample.substrate else math.nan
    return SampleResult(
        sample,
        energy=state.energy / sample.outline.area - rigid,
        rigid_energy=rigid,
        error_estimate=math.nan,
        rms_displacement=math.sqrt(square),
        force=is_flake * state.force,
        torque=is_flake * state.torque,
        pin_misses=state.misses,
        field=field,
        below=below[0] if below else None,
    )
