"""Relax a finite sample on finer and finer grids, until two of them agree.

A solve is a chain of stages, each of which takes a field and returns another.

1. ``_first_minimum`` raises the adhesion step by step on the coarsest grid. In a pinned sample,
   the wide walls of weak adhesion are found on a grid that is coarser still.
2. ``_made_stable`` probes the Hessian, and leaves any saddle.
3. ``_next_grid`` carries the field to a finer grid, and measures its error there:

       error = RMS(δU - δU of the coarser grid) / RMS(δU)

``_results`` repeats the third stage until the error is within the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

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
from ..numerics.probe import probe_curvature
from ..numerics.threads import using_threads
from .doubts import warn_of_sample, warn_of_torque
from .energy import SampleEnergy, SampleState
from .outline import has_notch
from .pins import projectors
from .quadrature import Quadrature
from .result import SampleResult
from .sample import Sample, atomic_wave_number, pin_radius, rigid_stacking, wall_length
from .splines import SplineField, SplineGrid
from .springs import window

#: Each grid's step is smaller than the last by this factor, which about doubles the points.
_FINER = 1.4
#: The step of a grid between the last two, as a multiple of the finer one's.
_BETWEEN = 1.25
#: The last factor on the adhesion before the full one. Its walls are twice as wide.
_LAST_WEAK_STRENGTH = 0.25
#: The minima of weak adhesion only lead to the next, so this relative gradient will do, as a
#: multiple of the softness.
_WEAK_TARGET = 1e-3
#: A looser tolerance does not loosen Newton's target further, since a wall that stopped gliding
#: too soon would look alike on two grids, and hide its error.
_LOOSEST_DESCENT = 1e-2
#: The memory that a solve takes for each spline, as the refusal of a large sample quotes it.
_BYTES_PER_POINT = 1200
#: From so many splines on, the user is told beforehand that the solve will be long.
_LONG_SOLVE_POINTS = 50_000
#: So many cells under the pins' Gaussians count as one spline towards the size limit.
_PIN_CELLS_PER_POINT = 30
#: Rounding alone makes two grids differ by more than this, so no solve could end.
_LEAST_TOLERANCE = 1e-13
#: An error this small that still exceeds the tolerance is not pursued on a finer grid.
_ERROR_FLOOR = 1e-9
#: The chance of missing an unstable mode. The first check may be quick, since another follows.
_FIRST_RISK = 0.1
_FINAL_RISK = 1e-3
#: An escape that gains less than this fraction of the energy's scale has found only rounding.
_LEAST_GAIN = 1e-12
#: At a notch the error falls so slowly that two grids differ by only a part of it.
_NOTCH_FACTOR = 3


class _Solve(NamedTuple):
    """What every stage of one solve reads: the sample, the limits, and the clock and count."""

    sample: Sample
    limits: Limits
    watch: Watch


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
        threads: The number of threads that share the work on large grids.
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
    step = _first_step(sample)
    _check_size(solve, step / _FINER)  # the error needs at least a second grid
    warn_of_sample(sample)

    result = None
    with using_threads(limits.threads):
        try:
            for latest in _results(solve, step, start.field if start else None):
                result = latest
        except StoppedShort as reason:
            message = f"relax_sample did not meet tolerance = {limits.tolerance:g}: {reason}"
            raise ConvergenceError(message, result) from None
    assert result is not None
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


def _grid_size(sample: Sample, step: float) -> int:
    """Return the size of a grid in splines, with an allowance for a substrate or wide pins."""
    grid = SplineGrid.round(sample.outline, step)
    splines = math.prod(grid.splines)
    if sample.pins is None:
        return splines if sample.substrate == "rigid" else 2 * splines
    cells_under_pins = len(sample.pins.points) * math.prod(window(grid, pin_radius(sample)))
    return max(splines, cells_under_pins // _PIN_CELLS_PER_POINT)


def _first_step(sample: Sample) -> float:
    """Return the coarsest grid's step in Å.

    The grid after it resolves the moiré and its walls, the pins, and the outline.
    """
    return _FINER * min(_finest_feature(sample, 1.0), 2 * pin_radius(sample))


def _finest_feature(sample: Sample, strength: float) -> float:
    """Return the length in Å that resolves the moiré, the outline, and walls of this adhesion."""
    moire_wave_number = 6 * float(np.linalg.norm(sample.matrix, 2)) / sample.model.lattice_constant
    wave_number = math.hypot(moire_wave_number, math.sqrt(strength) / wall_length(sample))
    of_pattern = 1 / wave_number if wave_number else math.inf
    return min(of_pattern, sample.outline.width / 8)


def _check_size(solve: _Solve, step: float) -> None:
    """Refuse a sample whose grid of this step is past the limit, and announce a long solve."""
    shape = SplineGrid.round(solve.sample.outline, step).shape
    need = f"it needs a grid of at least {shape[0]} × {shape[1]} cells"
    points = _grid_size(solve.sample, step)
    if points > solve.limits.max_grid_points:
        remedy = (
            "Take a smaller region (--crop, for an image), or give "
            f"max_grid_points={4 * points} (--max-grid-points)."
        )
        raise solve.limits.too_large("sample", need, points * _BYTES_PER_POINT, remedy)
    if points > _LONG_SOLVE_POINTS:
        solve.watch.announce(f"This solve will be long: {need}.", shape)


def _results(solve: _Solve, step: float, start: SplineField | None) -> Iterator[SampleResult]:
    """Yield ever better results, of which the last is within the tolerance.

    If the solve stops short, the one that was yielded last goes with the ConvergenceError.
    """
    result = _result(_made_stable(solve, _first_minimum(solve, step, start), _FIRST_RISK))
    yield result
    errors: list[float] = []
    while True:
        step = step / _FINER
        last_error = errors[-1] if errors else 0.0
        result = yield from _next_grid(solve, result.field, step, last_error)
        yield result
        if result.error_estimate <= solve.limits.tolerance:
            return
        errors.append(result.error_estimate)
        _check_next_grid(solve, step, errors)


def _first_minimum(solve: _Solve, step: float, start: SplineField | None) -> SampleState:
    """Return a stationary field on the coarsest grid, from ``start`` or from weak adhesion."""
    problem = SampleEnergy(solve.sample, step)
    count = solve.watch.counter("relaxing", problem.grid.shape)
    # Pins keep their radius in weak adhesion, and a still coarser grid's points could miss one.
    weak_step = min(_FINER * _finest_feature(solve.sample, _LAST_WEAK_STRENGTH), 2 * step)
    if start is not None:
        y = problem.carried(start, count)
    elif solve.sample.pins and weak_step > _FINER * step:
        weak = SampleEnergy(solve.sample, weak_step, _LAST_WEAK_STRENGTH)
        (field,) = weak.fields(_weak_minimum(solve, weak))
        y = problem.carried(field, count)
    else:
        y = _weak_minimum(solve, problem)
    return descend(problem, y, _gradient_target(solve, problem), count)


def _weak_minimum(solve: _Solve, problem: SampleEnergy) -> Floats:
    """Return the y that the rigid sample descends to, as its adhesion rises short of the full."""
    count = solve.watch.counter("relaxing", problem.grid.shape)
    y = problem.carried(None, count)
    for strength in _weaker_strengths(solve.sample):
        y = descend(problem.with_strength(strength), y, _WEAK_TARGET * problem.softness, count).y
    return y


def _weaker_strengths(sample: Sample) -> list[float]:
    """Return factors on the adhesion that rise by fours, from where the minimum is all but unique.

    That is where a wall, which widens as 1/√strength, is about as wide as a period or the sample.
    """
    constant = sample.model.lattice_constant
    inverse_period = math.sqrt(abs(np.linalg.det(sample.matrix))) / constant
    inverse_length = max(inverse_period, 1 / sample.outline.width)
    wall_phase = atomic_wave_number(sample) * wall_length(sample)
    weakest = (inverse_length * constant) ** 2 * wall_phase**2
    steps = math.ceil(-math.log(min(weakest, 1), 4))
    strengths = [4.0**-power for power in range(steps, 0, -1)]
    if sample.pins:
        return [0.0, *strengths]  # the pins alone shape the field first
    return strengths


def _next_grid(
    solve: _Solve, coarser: SplineField, step: float, last_error: float
) -> Generator[SampleResult, None, SampleResult]:
    """Return the result on a grid of this step, with its error and, if that is small, stable.

    The result is first yielded without its error, in case the time runs out during the checks.
    """
    tolerance = solve.limits.tolerance
    state = _refined(solve, coarser, step)
    result = _result(state)
    yield result
    error = _relative_difference(result, coarser)
    is_nearly_met = error <= 2 * tolerance and 4 * error < last_error
    if error <= tolerance or is_nearly_met:
        stable = _made_stable(solve, state, _FINAL_RISK)
        if stable is not state:
            result = _result(stable)
            error = _relative_difference(result, coarser)
            is_nearly_met = False
        del stable
    del state  # frees its memory before another grid is built
    if is_nearly_met and error > tolerance:
        # The error falls so fast that a grid in between may suffice, for a third of the work.
        between = _refined(solve, result.field, step * _BETWEEN)
        error = _relative_difference(result, between.problem.fields(between.y)[0])
    return attrs.evolve(result, error_estimate=error)


def _refined(solve: _Solve, field: SplineField, step: float) -> SampleState:
    """Return the stationary state that a field descends to on a grid of this step."""
    problem = SampleEnergy(solve.sample, step)
    count = solve.watch.counter("refining", problem.grid.shape)
    y = problem.carried(field, count)
    return descend(problem, y, _gradient_target(solve, problem), count)


def _gradient_target(solve: _Solve, problem: SampleEnergy) -> float:
    """Return the relative gradient at which even a soft mode is well within the tolerance."""
    return 0.01 * min(solve.limits.tolerance, _LOOSEST_DESCENT) * problem.softness


def _made_stable(solve: _Solve, state: SampleState, risk: float) -> SampleState:
    """Return the very same state if it is stable, and otherwise a lower one that is."""
    problem = state.problem
    rng = np.random.default_rng(0)
    target = _gradient_target(solve, problem)
    least_step = 0.1 * math.sqrt(problem.energy_scale)
    for _ in range(MAX_ESCAPES):
        count = solve.watch.counter("checking stability", problem.grid.shape)
        probe = probe_curvature(state.hessian(), problem.noise(rng), 0, risk, count)
        if probe.direction is None:
            return state
        count = solve.watch.counter("leaving a saddle", problem.grid.shape)
        downhill = problem.allowed(probe.direction)
        lower = leave_saddle(problem, state.y, downhill, target, count, least=least_step)
        if lower.energy > state.energy - _LEAST_GAIN * problem.energy_scale:
            return state
        state = lower
    raise StoppedShort(
        f"it met {MAX_ESCAPES} saddles in a row. Change the twist or the offset a little."
    )


def _check_next_grid(solve: _Solve, step: float, errors: list[float]) -> None:
    """Raise StoppedShort if the next grid is past the limit, or a notch needs one that is."""
    sample = solve.sample
    error = errors[-1]
    is_slow = has_notch(sample.outline) and len(errors) > 2 and _FINER**2 * error > errors[-2]
    refinement = _FINER
    if is_slow:  # the error then falls only about as the step does
        refinement = max(_FINER, error / solve.limits.tolerance)
    needed_step = step / refinement
    points = _grid_size(sample, needed_step)
    is_too_large = points > solve.limits.max_grid_points
    is_subatomic = is_slow and needed_step < sample.model.lattice_constant / 4
    if not is_too_large and not is_subatomic and error > _ERROR_FLOOR:
        return

    # The advice is the least error with a margin, rounded up to one digit.
    least_error = min(errors)
    decade = 10.0 ** math.floor(math.log10(least_error))
    reachable = decade * math.ceil(1.05 * least_error / decade)
    remedy = f"Ask for tolerance={reachable:g} (--tolerance)"
    if is_too_large and not is_subatomic:
        remedy += f", or give max_grid_points={2 * points} (--max-grid-points)"
    cause = ""
    if is_slow:
        cause = "The strain is singular at the outline's notch, so the error falls slowly. "
    raise StoppedShort(f"it reached an error of {least_error:.2g}. {cause}{remedy}.")


def _relative_difference(result: SampleResult, other: SplineField) -> float:
    """Return the relative RMS difference of two fields δU, enlarged if the outline has a notch."""
    field = result.field
    outline = result.sample.outline
    integral = 0.0
    for patch in Quadrature(field.grid, outline).patches:
        change = field.at(patch.x, patch.y) - other.at(patch.x, patch.y)
        integral += dot(patch.weights * change, change)
    # A field that all but vanishes is measured against a thousandth of a lattice constant.
    size = max(result.rms_displacement, result.bilayer.lattice_constant / 1000)
    difference = math.sqrt(integral / outline.area) / size
    return difference * _NOTCH_FACTOR if has_notch(outline) else difference


def _result(state: SampleState) -> SampleResult:
    """Return a state as a result, whose ``error_estimate`` is still NaN."""
    problem = state.problem
    sample = state.problem.sample
    field, *below = problem.fields(state.y)
    integrals = np.zeros(2)
    for patch in problem.quadrature.patches:
        values = field.at(patch.x, patch.y)
        weights = patch.weights
        unrelaxed = problem.potential.derivatives(problem.phases(patch, 0 * values))[0]
        integrals += dot(weights, unrelaxed), dot(weights * values, values)
    rigid, mean_square = (integrals / sample.outline.area).tolist()
    nan_if_pinned = 1.0 if sample.substrate else math.nan
    return SampleResult(
        sample,
        energy=state.energy / sample.outline.area - rigid,
        rigid_energy=rigid,
        error_estimate=math.nan,
        rms_displacement=math.sqrt(mean_square),
        force=nan_if_pinned * state.force,
        torque=nan_if_pinned * state.torque,
        pin_misses=state.misses,
        field=field,
        below=below[0] if below else None,
    )
