"""Newton's method in a trust region.

Each step s minimises the quadratic model of the energy within a radius,

    E(y + s) ≈ E(y) + gradient·s + ½ s·H s,        |s| ≤ radius.

Here y holds the unknowns, and H is the Hessian. The agreement is the actual decrease of the energy
divided by the predicted one. Poor agreement shrinks the radius, and good agreement lets it grow. A
step is taken only if the energy falls, so every descent goes downhill, also where the Hessian is
indefinite.
"""

from __future__ import annotations

import math

from .arrays import Vector, norm
from .krylov import ConjugateGradients
from .objective import Count, Hessian, Objective, Point, PointType

#: The round-off of the gradient, relative to |y|, and of the energy, relative to its scale.
_GRADIENT_ROUND_OFF = 1e-15
_ENERGY_ROUND_OFF = 1e-14
#: A descent ends after so many steps that round-off has kept from halving the gradient.
_MAX_STALLS = 3
#: These only bound a descent that has gone wrong. The caller then finds its error too large.
_MAX_STEPS = 1000
_MAX_PRODUCTS_IN_A_STEP = 1000
#: The usual bounds of a trust region: below the first it shrinks, and above the second it grows.
_POOR_AGREEMENT = 0.25
_GOOD_AGREEMENT = 0.75
#: After so many poor steps, the walls are taken to be gliding far.
_FAILURES_OF_A_FAR_GLIDE = 5
#: A step is along a soft mode if its decrease over its squared length is below this. For a stiff
#: mode that ratio is about 1/2.
_SOFT_STEP = 0.05
#: The second side of a saddle must be lower by this fraction of the energy, which a descent
#: resolves.
_SIDES_TIE = 1e-6
#: The first step off a saddle, relative to |y|.
_KICK = 0.05


def descend(objective: Objective[PointType], y: Vector, target: float, count: Count) -> PointType:
    """Go down from ``y``, until |gradient| ≤ target × |y| or until round-off stops it.

    ``count`` is told of the evaluations. The caller judges whether the point is good enough.
    """
    point, _ = _descend(objective, y, target, count, trusts_last_step=False)
    return point


def polish(objective: Objective[Point], y: Vector, target: float, count: Count) -> Vector:
    """Return the y of ``descend``, without evaluating a last step predicted to meet the target."""
    _, y = _descend(objective, y, target, count, trusts_last_step=True)
    return y


def _descend(
    objective: Objective[PointType], y: Vector, target: float, count: Count, trusts_last_step: bool
) -> tuple[PointType, Vector]:
    """Return the last point that was evaluated and accepted, and the y at which it all ended."""
    radius = 0.5 * math.sqrt(objective.energy_scale)
    point = objective.at(y)
    count(1)
    stalls = 0
    failures = 0
    for _ in range(_MAX_STEPS):
        slope = norm(point.gradient)
        size = norm(point.y)
        goal = max(target, _GRADIENT_ROUND_OFF) * size
        if slope <= goal or stalls == _MAX_STALLS:
            break

        allowed = _allowed_residual(slope, size, goal)
        solve, residual = _newton_step(
            point.hessian(), point, radius, allowed, _MAX_PRODUCTS_IN_A_STEP, count
        )
        step = solve.x
        length = norm(step)
        # After a short step, the gradient is the residual and a term of second order in the step.
        if trusts_last_step and length < 1e-4 * size and residual + 3 * length**2 / size <= goal:
            return point, point.y + step

        trial = objective.at(point.y + step)
        count(1)
        if solve.decrease < _ENERGY_ROUND_OFF * objective.energy_scale:
            # The energy cannot judge so small a step. It is taken, and the gradient is watched.
            agreement = 1.0
            is_near_round_off = slope < 100 * _GRADIENT_ROUND_OFF * size
            if is_near_round_off and norm(trial.gradient) > 0.5 * slope:
                stalls += 1
        else:
            if solve.decrease < _SOFT_STEP * length**2:
                good_energy = point.energy - _GOOD_AGREEMENT * solve.decrease
                trial = _back_to_the_valley_floor(
                    objective, trial, good_energy, 0.5 * length, count
                )
            agreement = (point.energy - trial.energy) / solve.decrease

        # Along a far glide the best radius hardly changes, and doubling it would fail each time.
        is_gliding_far = failures >= _FAILURES_OF_A_FAR_GLIDE
        if agreement < _POOR_AGREEMENT:
            radius = (0.6 if is_gliding_far else 0.4) * length
            failures += 1
        elif agreement > _GOOD_AGREEMENT and solve.at_radius:
            radius *= 1.15 if is_gliding_far else 2
        if agreement > 0:
            point = trial
    return point, point.y


def _allowed_residual(slope: float, size: float, goal: float) -> float:
    """Return the residual to which Newton's equation is solved, at this |gradient| and this |y|.

    Far from the minimum the quadratic model deserves only an approximate solution. Close to it, one
    step can go all the way to the goal, except that single precision limits one step to a gain of
    five digits.
    """
    if slope < 1e-6 * size:
        allowed = 0.5 * goal
    else:
        forcing = min(0.1, math.sqrt(slope / max(size, slope)))
        allowed = max(forcing * slope, 0.5 * goal)
    return max(allowed, 1e-5 * slope)


def _newton_step(
    hessian: Hessian,
    point: Point,
    radius: float,
    allowed_residual: float,
    max_products: int,
    count: Count,
) -> tuple[ConjugateGradients, float]:
    """Solve H s = -gradient within the radius. Return the solve and its residual's norm.

    The residual is infinite if the radius cut the step short.
    """
    solve = ConjugateGradients(hessian, -point.gradient, radius)
    residual = math.inf
    for products, residual in enumerate(solve, start=1):
        count(1)
        if residual <= allowed_residual or products == max_products:
            break
    if solve.at_radius:
        count(1)  # The product that met the radius has yielded nothing.
        return solve, math.inf
    return solve, residual


def _back_to_the_valley_floor(
    objective: Objective[PointType],
    point: PointType,
    good_energy: float,
    radius: float,
    count: Count,
) -> PointType:
    """Lower a point towards ``good_energy`` by steps in the stiff directions only.

    A straight step along a curved valley climbs its side. Without this correction the trust region
    would shrink to the scale of the valley's curve.
    """
    while point.energy > good_energy:
        excess = point.energy - good_energy
        # Five products without the preconditioner reach the stiff modes, and not the soft ones.
        stiff = point.hessian()._replace(preconditioner=None)
        solve, _ = _newton_step(stiff, point, radius, 0.15 * norm(point.gradient), 5, count)
        # It is given up as soon as a step promises, or gains, only about half of the excess.
        if solve.decrease < 0.6 * excess:
            break
        lower = objective.at(point.y + solve.x)
        count(1)
        if lower.energy - good_energy > excess / 2:
            return min(lower, point, key=lambda candidate: candidate.energy)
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
    """Descend on both sides of a saddle, and return the lower point. The first wins a tie.

    If the problem is ``symmetric``, so that one side maps to the other, one descent is enough. The
    first step is in proportion to |y|, or to ``least`` if that is more.
    """
    kick = direction * (_KICK * max(norm(y), least) / norm(direction))
    first = descend(objective, y + kick, target, count)
    if symmetric:
        return first
    second = descend(objective, y - kick, target, count)
    if second.energy < first.energy - _SIDES_TIE * abs(first.energy):
        return second
    return first
