"""Newton's method in a trust region."""

from __future__ import annotations

import math
from collections.abc import Callable

from .arrays import Vector, norm
from .krylov import ConjugateGradients
from .objective import Objective, PointType

_ROUND_OFF = 1e-15  # of the gradient, relative to y
_MAX_STEPS = 1000
_MAX_PRODUCTS = 1000  # in one step


def descend(
    objective: Objective[PointType], y: Vector, target: float, count: Callable[[int], None]
) -> PointType:
    """Go down from y, until |gradient| ≤ target × |y| or round-off.

    The trust region makes every step go downhill, also where the Hessian is indefinite. ``count``
    is told of the evaluations. The caller judges whether the point it gets is good enough.
    """
    radius = 0.5 * math.sqrt(objective.energy_scale)
    point = objective.at(y)
    count(1)
    stalls = 0
    for _ in range(_MAX_STEPS):
        slope, size = norm(point.gradient), norm(point.y)
        goal = max(target, _ROUND_OFF) * size
        if slope <= goal or stalls == 3:
            break
        # Solve each Newton equation only as well as the quadratic model deserves.
        forcing = min(0.1, math.sqrt(slope / max(size, slope)))
        solve = ConjugateGradients(point.hessian(), -point.gradient, radius)
        products = 0
        for residual in solve:
            products += 1
            if residual <= max(forcing * slope, 0.5 * goal) or products == _MAX_PRODUCTS:
                break
        trial = objective.at(point.y + solve.x)
        count(products + solve.at_radius + 1)
        if solve.decrease < 1e-14 * objective.energy_scale:  # too little for the energy to judge
            agreement = 1.0
            stalls += slope < 100 * _ROUND_OFF * size and norm(trial.gradient) > 0.5 * slope
        else:
            agreement = (point.energy - trial.energy) / solve.decrease
        if agreement < 0.25:
            radius = 0.4 * norm(solve.x)
        elif agreement > 0.75 and solve.at_radius:
            radius *= 2
        if agreement > 0:
            point = trial
    return point


def leave_saddle(
    objective: Objective[PointType],
    y: Vector,
    direction: Vector,
    target: float,
    count: Callable[[int], None],
) -> PointType:
    """Descend on both sides of a saddle and keep the lower. The first wins a tie."""
    kick = direction * (0.05 * norm(y) / norm(direction))
    first, second = (descend(objective, y + side * kick, target, count) for side in (1, -1))
    return second if second.energy < first.energy - 1e-6 * abs(first.energy) else first
