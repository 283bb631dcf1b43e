"""The steps that a minimisation is made of. Each takes one ``Iterate`` and returns the next.

A descent's ``target`` bounds the gradient relative to the unknowns: it ends at
|gradient| ≤ target × |y|. The unknowns are scaled so that the Hessian is about 1 in stiff
directions, and so the target is approximately the field's relative error. A field's "stiffness" is
the lowest eigenvalue of that Hessian. The survey grid is the coarsest grid on which walls glide
freely.
"""

from __future__ import annotations

import math
from typing import Any, cast

import attrs

from ..functional.grid import Grid, Shape
from ..functional.packing import Parities
from ..functional.protocols import GridState
from ..numerics import newton
from ..numerics.arrays import Vector, norm
from ..numerics.objective import Count
from ..numerics.probe import Probe
from .diagnostics import probe_sectors
from .iterate import Energy, Iterate, Start
from .limits import Limits
from .resolution import Resolution
from .watch import StoppedShort, Watch

#: Modes beyond this fraction of a grid's radius count as its rim. Their part of the field tells
#: how much the grid has cut off.
RIM = 0.8
#: Each escape lowers the energy, so a solve that meets more saddles than this in a row is stuck.
MAX_ESCAPES = 20
#: The chance of missing an unstable mode: in a final check, and in an intermediate one.
PROOF_RISK = 1e-3
ROUGH_RISK = 0.3
#: The points of a survey grid from which a solve takes seconds.
LARGE = 50_000


@attrs.frozen(eq=False)
class Run:
    """What every stage of one solve shares. Only the watch changes, as it counts the work."""

    resolution: Resolution
    limits: Limits
    watch: Watch

    def counter(self, stage: str, iterate: Iterate[Any]) -> Count:
        """Return a function that counts the evaluations of a stage that starts from ``iterate``."""
        return self.watch.counter(stage, iterate.shape, iterate)

    def grid(self, shape: Shape, start: Start[Any]) -> Grid:
        """Return the smallest grid of at least this shape that holds the field ``start``.

        Raises:
            StoppedShort: The grid is past the size limit.
        """
        n1 = max(shape[0], start.shape[0])
        n2 = max(shape[1], start.shape[1])
        if n1 * n2 > self.limits.max_grid_points:
            raise StoppedShort(
                f"it needs a grid of {n1} × {n2} points, more than max_grid_points = "
                f"{self.limits.max_grid_points}. Raise that limit, or ask for a larger tolerance.",
                start if isinstance(start, Iterate) else None,
            )
        return Grid(self.resolution.cell, (n1, n2))


def moved(
    run: Run, start: Start[Energy], shape: Shape, strength: float = 1.0, precise: bool = False
) -> Iterate[Energy]:
    """Return the field on a grid of at least this shape, ready for a descent.

    The adhesion is scaled by ``strength``. Unless ``precise``, the Hessian of a large grid has
    single precision.
    """
    # The noise of single precision would stir up the soft modes that symmetry leaves alone.
    precise = precise or run.resolution.cell.is_pure_twist
    return start.on(run.grid(shape, start), strength, precise)


def state_after_descent(run: Run, iterate: Iterate[Energy], target: float) -> GridState[Energy]:
    """Go downhill on the field's own grid, and return the energy's derivatives at the end."""
    state = newton.descend(iterate.energy, iterate.y, target, run.counter("relaxing", iterate))
    return cast("GridState[Energy]", state)


def descended(run: Run, iterate: Iterate[Energy], target: float) -> Iterate[Energy]:
    """Return the field after a descent on its own grid. It may have ended at a saddle."""
    return Iterate.of(state_after_descent(run, iterate, target))


def past_saddles(run: Run, iterate: Iterate[Energy], target: float) -> Iterate[Energy]:
    """Descend, and leave each saddle that a quick look finds.

    This is a step on the way, and proves nothing: the field that it returns has no stiffness.
    """
    state = state_after_descent(run, iterate, target).rounded()
    for _ in range(MAX_ESCAPES):
        probes = probed(run, state, -eigenvalue_margin(state, target), ROUGH_RISK)
        lower = _below_the_saddle(run, state, probes, target)
        if lower is None:
            return Iterate.of(state)
        state = lower
    raise _too_many_saddles(state)


def surveyed(run: Run, iterate: Iterate[Energy], target: float) -> Iterate[Energy]:
    """Descend, leave every saddle, and measure the stiffness if this grid can tell its sign.

    The stiffness stays None if the lowest eigenvalue is within this grid's error of zero.
    """
    state = state_after_descent(run, iterate, target).rounded()
    for _ in range(MAX_ESCAPES):
        margin = eigenvalue_margin(state, target)
        probes = probed(run, state, margin, PROOF_RISK)
        if all(probe.lowest > margin for probe in probes):
            return Iterate.of(state, stiffness=probes[0])
        lower = _below_the_saddle(run, state, probed(run, state, -margin, PROOF_RISK), target)
        if lower is None:
            return Iterate.of(state)
        state = lower
    raise _too_many_saddles(state)


def decided(run: Run, iterate: Iterate[Energy], target: float) -> Iterate[Energy]:
    """Descend, leave every saddle, and measure the stiffness, on the final grid.

    An eigenvalue within the grid's error of zero counts as stable, with that error for its size.
    The field's energy should have a Hessian of double precision.
    """
    state = state_after_descent(run, iterate, target)
    for _ in range(MAX_ESCAPES):
        margin = eigenvalue_margin(state, target)
        probes = probed(run, state, -margin, PROOF_RISK)
        lower = _below_the_saddle(run, state, probes, target)
        if lower is None:
            stiffness = probes[0]._replace(lowest=max(probes[0].lowest, margin))
            return Iterate.of(state, stiffness)
        state = lower
    raise _too_many_saddles(state)


def probed(run: Run, state: GridState[Any], floor: float, risk: float) -> list[Probe]:
    """Look for an eigenvalue of the Hessian below ``floor``, in each of the state's sectors.

    The first sector is the one in which the field itself can move.
    """
    count = run.counter("checking stability", Iterate.of(state))
    return probe_sectors(state, floor, risk, count)


def eigenvalue_margin(state: GridState[Any], target: float) -> float:
    """Return how wrong an eigenvalue may be, from the field's outer modes and from its error."""
    return 2 * max(share_beyond(RIM, Iterate.of(state)), target)


def share_beyond(radius: float, iterate: Iterate[Any]) -> float:
    """Return the fraction of the field's norm beyond ``radius``, where the grid's edge is at 1.

    That is about the field's error on a grid that is so much smaller.
    """
    amplitudes = iterate.energy.amplitudes(iterate.y)
    is_outer = iterate.energy.grid.radius2 > radius**2
    return norm(amplitudes * is_outer) / norm(amplitudes)


def is_large(shape: Shape) -> bool:
    """Return whether a solve on a survey grid of this shape takes seconds, and so needs thrift."""
    return math.prod(shape) > LARGE


def _below_the_saddle(
    run: Run, state: GridState[Energy], probes: list[Probe], target: float
) -> GridState[Energy] | None:
    """Go down along the first unstable direction that the probes found, or return None."""
    for sector, probe in zip(state.sectors(), probes, strict=True):
        if probe.direction is not None:
            return _escaped(run, state, sector, probe.direction, target)
    return None


def _escaped(
    run: Run, saddle: GridState[Energy], sector: Parities, direction: Vector, target: float
) -> GridState[Energy]:
    """Leave a saddle, and give up the field's symmetry if the way down breaks it."""
    iterate = Iterate.of(saddle)
    energy, direction = iterate.energy.freed(sector, direction)
    breaks_symmetry = energy is not iterate.energy
    if breaks_symmetry:
        iterate = iterate.into(energy)
    count = run.counter("leaving a saddle", iterate)
    lower = newton.leave_saddle(
        energy, iterate.y, direction, target, count, symmetric=breaks_symmetry
    )
    return cast("GridState[Energy]", lower)


def _too_many_saddles(state: GridState[Any]) -> StoppedShort:
    """Return the error of a solve that never gets past its saddles."""
    return StoppedShort(
        f"it met {MAX_ESCAPES} saddles in a row. Change the twist or the strain a little.",
        Iterate.of(state),
    )
