"""What a search for a minimum must give, and the stages that every search shares.

At weak adhesion the energy is convex, and has one minimum. A search follows that minimum as the
adhesion is raised to its full strength, and then checks its stability on the survey grid, which is
the coarsest one on which walls glide freely.
"""

from __future__ import annotations

import math
from typing import Protocol

from ..functional.grid import Shape, fast_shape
from . import stages
from .iterate import Energy, Iterate, Start
from .stages import Run

#: Above this assured stiffness the energy is convex with room to spare, and has no saddle to find.
CONVEX = 0.02
#: The targets of the descents on the way. Under a pure twist, symmetry keeps the walls from moving,
#: so a looser target suffices. Otherwise walls must glide, and that shows in small gradients.
_STEP_TARGET = 1e-4
_PURE_TWIST_STEP_TARGET = 2e-2
_PURE_TWIST_APPROACH_TARGET = 2e-3
#: The target on the survey grid, and on the final grid. A check of stability can tell the sign of
#: an eigenvalue only down to twice its target.
SURVEY_TARGET = 1e-6
DECIDING_TARGET = 1e-9
#: The points of a survey grid from which a descent on a coarser grid first saves time.
_ROUGH_FROM = 3000


class Search(Protocol[Energy]):
    """The part of a minimisation that differs between bilayers, stacks and bent layers."""

    def first_minimum(self, run: Run) -> Start[Energy]:
        """Return a field in the basin of the lowest minimum that the search can find.

        It has its ``stiffness`` if the survey grid was fine enough to tell.
        """

    def decided(self, run: Run, start: Start[Energy], shape: Shape) -> Iterate[Energy]:
        """Return a stable minimum with its ``stiffness``, on the final grid of this shape.

        The driver asks for this where the survey grid left the stability open.
        """


def followed_from_weak_adhesion(run: Run, start: Start[Energy]) -> Start[Energy]:
    """Raise the adhesion in steps, up to the last one before its full strength.

    Wide walls reach their positions on small grids. A coarse grid may pin them a little, and so
    create a spurious saddle or minimum. If a saddle appears on a coarse grid, the escape from it is
    therefore made on a survey grid.
    """
    resolution = run.resolution
    is_pure_twist = resolution.cell.is_pure_twist
    target = _PURE_TWIST_STEP_TARGET if is_pure_twist else _STEP_TARGET
    for strength in resolution.strengths():
        rough_shape = fast_shape(resolution.survey(strength, rough=True))
        start = stages.moved(run, start, rough_shape, strength)
        state = stages.state_after_descent(run, start, target).rounded()
        start = Iterate.of(state)

        # A short step lies between two powers of four, and the check at the next power of four
        # covers it.
        is_short_step = math.log2(strength) % 2 != 0
        if is_pure_twist or is_short_step or resolution.assured_stiffness(strength) > CONVEX:
            continue
        floor = -stages.eigenvalue_margin(state, target)
        probes = stages.probed(run, state, floor, stages.ROUGH_RISK)
        if any(probe.direction is not None for probe in probes):
            start = stages.moved(run, start, fast_shape(resolution.survey(strength)), strength)
            start = stages.past_saddles(run, start, target)
    return start


def approached(run: Run, start: Start[Energy]) -> Start[Energy]:
    """Take most of the last step, to the full adhesion, on a coarse grid, if that saves time."""
    resolution = run.resolution
    if math.prod(fast_shape(resolution.survey())) <= _ROUGH_FROM:
        return start
    target = _PURE_TWIST_APPROACH_TARGET if resolution.cell.is_pure_twist else _STEP_TARGET
    rough_shape = fast_shape(resolution.survey(rough=True))
    return stages.descended(run, stages.moved(run, start, rough_shape), target)


def on_survey_grid(run: Run, start: Start[Energy]) -> Iterate[Energy]:
    """Return the stable minimum near ``start`` on the survey grid, at the full adhesion."""
    shape = fast_shape(run.resolution.survey())
    return stages.surveyed(run, stages.moved(run, start, shape), SURVEY_TARGET)


def on_final_grid(run: Run, start: Start[Energy], shape: Shape) -> Iterate[Energy]:
    """Return the stable minimum near ``start`` on a grid of this shape, with its stiffness."""
    return stages.decided(run, stages.moved(run, start, shape, precise=True), DECIDING_TARGET)
