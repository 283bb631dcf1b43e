"""Random starts, for the bilayers whose lowest branch changes as the adhesion grows."""

from __future__ import annotations

import math

import numpy as np

from ..functional.energy import Functional
from ..functional.grid import fast_shape
from ..minimise.driver import Minimisation
from ..numerics.arrays import Vector, norm
from ..numerics.newton import descend
from ..numerics.probe import Probe

_STARTS, _MOST_POINTS = 12, 100**2


def random_field(functional: Functional, rng: np.random.Generator) -> Vector:
    """The unknowns of a smooth one, of about 1 Å."""
    grid = functional.grid
    damping = (1 + abs(grid.wave_vectors() / grid.cell.lengths.min()) ** 2) ** -1.5
    sine, cosine = rng.standard_normal((2, *damping.shape, 2)).view(complex)[..., 0] * damping
    start = functional.unknowns(grid.gather(sine, cosine))
    return start * (rng.uniform(0.2, 1.2) / norm(functional.amplitudes(start)))


class WithRivals(Minimisation):
    """Where strain outweighs twist and AB differs from BA, two networks of walls can compete.

    The one that is lower at weak adhesion stays a minimum, so following it would never tell.
    """

    def _follow_the_minimum(self) -> Probe | None:
        stiffness, shape = super()._follow_the_minimum(), fast_shape(self._resolution.survey())
        assert self.latest is not None
        (functional, y), rng = self.latest, np.random.default_rng(0)
        if math.prod(shape) > _MOST_POINTS or len(self._resolution.strengths()) < 2:
            return stiffness
        assert isinstance(functional, Functional)
        own = lowest = functional.at(y).energy
        for number in range(1, _STARTS + 1):
            count = self._watch.counter(f"trying start {number} of {_STARTS}", shape)
            state = descend(functional, random_field(functional, rng), 1e-3, count)
            if state.energy < lowest - 1e-5 * abs(lowest):
                lowest, self.latest = state.energy, (functional, state.y)
        return self._settle(shape, 1.0, 1e-6) if lowest < own else stiffness
