"""Newton's method in a trust region."""

from __future__ import annotations

import math

from .arrays import Vector, norm
from .krylov import ConjugateGradients
from .objective import Count, Hessian, Objective, Point, PointType

_ROUND_OFF = 1e-15  # of the gradient, relative to y
_MAX_STEPS = 1000
_MAX_PRODUCTS = 1000  # in one step
_FAR = 5  # failed steps
_SOFT = 0.05  # a step's decrease over its squared length, which is about 1/2 for a stiff one


def descend(objective: Objective[PointType], y: Vector, target: float, count: Count) -> PointType:
    """Go down from y, until |gradient| ≤ target × |y| or round-off.

    The trust region makes every step go downhill, also where the Hessian is indefinite. ``count``
    is told of the evaluations. The caller judges whether the point it gets is good enough.
    """
    return _descend(objective, y, target, count, False)[0]


def polish(objective: Objective[Point], y: Vector, target: float, count: Count) -> Vector:
    """The y that ``descend`` would reach, without evaluating a last step that is sure to do."""
    return _descend(objective, y, target, count, True)[1]


def _descend(
    objective: Objective[PointType], y: Vector, target: float, count: Count, trusting: bool
) -> tuple[PointType, Vector]:
    radius = 0.5 * math.sqrt(objective.energy_scale)
    point = objective.at(y)
    count(1)
    stalls = failures = 0
    for _ in range(_MAX_STEPS):
        slope, size = norm(point.gradient), norm(point.y)
        goal = max(target, _ROUND_OFF) * size
        if slope <= goal or stalls == 3:
            break
        # Solve each Newton equation only as well as the quadratic model deserves.
        forcing = min(0.1, math.sqrt(slope / max(size, slope)))
        enough = 0.5 * goal if slope < 1e-6 * size else max(forcing * slope, 0.5 * goal)
        enough = max(enough, 1e-5 * slope)
        solve, residual = _solve(point.hessian(), point, radius, enough, _MAX_PRODUCTS, count)
        step = solve.x
        length = norm(step)
        if trusting and length < 1e-4 * size and residual + 3 * length**2 / size <= goal:
            return point, point.y + step
        trial = objective.at(point.y + step)
        count(1)
        if solve.decrease < 1e-14 * objective.energy_scale:  # too little for the energy to judge
            agreement = 1.0
            stalls += slope < 100 * _ROUND_OFF * size and norm(trial.gradient) > 0.5 * slope
        else:
            if solve.decrease < _SOFT * length**2:
                enough = point.energy - 0.75 * solve.decrease
                trial = _back_to_the_floor(objective, trial, enough, 0.5 * length, count)
            agreement = (point.energy - trial.energy) / solve.decrease
        # Along a far glide the best radius hardly changes, and doubling it would fail each time.
        shrinking, growing = (0.4, 2) if failures < _FAR else (0.6, 1.15)
        if agreement < 0.25:
            radius, failures = shrinking * length, failures + 1
        elif agreement > 0.75 and solve.at_radius:
            radius *= growing
        if agreement > 0:
            point = trial
    return point, point.y


def _solve(
    hessian: Hessian, point: Point, radius: float, enough: float, most: int, count: Count
) -> tuple[ConjugateGradients, float]:
    """The Newton equation, solved until its residual is small ``enough``; and that residual."""
    solve, residual = ConjugateGradients(hessian, -point.gradient, radius), math.inf
    for products, residual in enumerate(solve, start=1):
        count(1)
        if residual <= enough or products == most:
            break
    if solve.at_radius:
        count(1)
    return solve, math.inf if solve.at_radius else residual


def _back_to_the_floor(
    objective: Objective[PointType], point: PointType, enough: float, radius: float, count: Count
) -> PointType:
    """A straight step along a curved valley climbs its side. Undo that, in stiff directions only.

    Without this the trust region would shrink to the scale of the valley's curve.
    """
    while point.energy > enough:
        stiff = point.hessian()._replace(preconditioner=None)
        solve, _ = _solve(stiff, point, radius, 0.15 * norm(point.gradient), 5, count)
        if solve.decrease < 0.6 * (point.energy - enough):
            break
        lower = objective.at(point.y + solve.x)
        count(1)
        if lower.energy - enough > (point.energy - enough) / 2:
            return min(lower, point, key=lambda each: each.energy)
        point = lower
    return point


def leave_saddle(
    objective: Objective[PointType],
    y: Vector,
    direction: Vector,
    target: float,
    count: Count,
    symmetric: bool = False,
    least: float = 0.0,
) -> PointType:
    """Descend on both sides of a saddle and keep the lower. The first wins a tie.

    If a symmetry maps one side to the other, one is enough. The first step is in proportion to
    |y|, or to ``least`` if that is more.
    """
    kick = direction * (0.05 * max(norm(y), least) / norm(direction))
    first = descend(objective, y + kick, target, count)
    second = first if symmetric else descend(objective, y - kick, target, count)
    return second if second.energy < first.energy - 1e-6 * abs(first.energy) else first
