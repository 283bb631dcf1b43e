"""The one loop over random starts, for problems that can have several minima."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics import newton
from ..numerics.arrays import Vector
from ..numerics.objective import Count
from .iterate import Energy, Iterate
from .stages import Run

#: A loop that may end early does so once this many starts have reached the first minimum's energy,
#: to within this fraction of it.
_AGREEING_STARTS = 3
_AGREEMENT = 1e-5


def seeded_generator() -> np.random.Generator:
    """Return the same random numbers on every run, so that a solve can be repeated."""
    return np.random.default_rng(0)


def lowest_of(
    run: Run,
    minimum: Iterate[Energy],
    next_start: Callable[[Count], Vector],
    starts: int,
    *,
    target: float,
    tie: Callable[[float], float],
    noun: str = "start",
    until_they_agree: bool = False,
) -> Iterate[Energy]:
    """Descend from several starts on the grid of a known minimum, and return the lowest field.

    Args:
        run: The solve.
        minimum: The minimum to beat. The very same object is returned if no start beats it.
        next_start: Returns the unknowns of one more start. It is given the stage's counter, for
            any evaluations of its own.
        starts: The number of starts.
        target: The target of each descent.
        tie: Takes the lowest energy so far, and returns by how much another must lie below it.
            The earlier field wins a tie, so that round-off never chooses among equal minima.
        noun: What the reports of progress call a start.
        until_they_agree: Whether to stop early if the first starts all reach the same energy.
    """
    energy = minimum.energy
    lowest = minimum
    lowest_energy = energy.at(minimum.y).energy
    energies = [lowest_energy]
    for number in range(1, starts + 1):
        may_stop = until_they_agree and number > _AGREEING_STARTS
        if may_stop and np.ptp(energies) < _AGREEMENT * abs(lowest_energy):
            break
        count = run.counter(f"trying {noun} {number} of {starts}", lowest)
        state = newton.descend(energy, next_start(count), target, count)
        energies.append(state.energy)
        if state.energy < lowest_energy - tie(lowest_energy):
            lowest = Iterate(energy, state.y)
            lowest_energy = state.energy
    return lowest
