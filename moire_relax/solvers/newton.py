"""Descent to a minimum of the functional on one grid."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..checks import Complexes
from ..functional.energy import Functional, State, norm
from ..functional.krylov import ConjugateGradients

_ROUND_OFF = 1e-15  # of the gradient, relative to y
_MAX_STEPS = 1000
_MAX_PRODUCTS = 1000  # in one step


def descend(
    functional: Functional, y: Complexes, target: float, count: Callable[[int], None]
) -> State:
    """Newton's method in a trust region, until |gradient| ≤ target × |y| or round-off.

    The trust region makes every step go downhill, also where the Hessian is indefinite. ``count``
    is told of the evaluations. The caller judges whether the state it gets is good enough.
    """
    energy_scale = functional.strength * functional.potential.scale
    radius = 0.5 * math.sqrt(energy_scale)
    state = functional.at(y)
    count(1)
    stalls = 0
    for _ in range(_MAX_STEPS):
        slope, size = norm(state.gradient), norm(state.y)
        goal = max(target, _ROUND_OFF) * size
        if slope <= goal or stalls == 3:
            break
        # Solve each Newton equation only as well as the quadratic model deserves.
        forcing = min(0.1, math.sqrt(slope / max(size, slope)))
        solve = ConjugateGradients(state.hessian(), -state.gradient, radius)
        products = 0
        for residual in solve:
            products += 1
            if residual <= max(forcing * slope, 0.5 * goal) or products == _MAX_PRODUCTS:
                break
        trial = functional.at(state.y + solve.x)
        count(products + solve.at_radius + 1)
        if solve.decrease < 1e-14 * energy_scale:  # too small a change for the energy to judge
            agreement = 1.0
            stalls += slope < 100 * _ROUND_OFF * size and norm(trial.gradient) > 0.5 * slope
        else:
            agreement = (state.energy - trial.energy) / solve.decrease
        if agreement < 0.25:
            radius = 0.4 * norm(solve.x)
        elif agreement > 0.75 and solve.at_radius:
            radius *= 2
        if agreement > 0:
            state = trial
    return state
