"""The search for the minimum of a flat bilayer."""

from __future__ import annotations

import math

import attrs
import numpy as np

from ..functional.energy import Functional
from ..functional.grid import Grid, Shape, fast_shape
from ..functional.packing import BOTH
from ..geometry import MoireGeometry
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Vector, norm
from ..numerics.probe import Probe
from ..numerics.transform import ODD
from . import search
from .iterate import Iterate, RigidLayers, Start
from .stages import Run
from .starts import lowest_of, seeded_generator

#: The number of random starts where two networks of walls can compete, and the largest survey grid
#: (see ``search.py``) on which they are tried. They take several times as long as the rest of the
#: solve.
_RIVAL_STARTS = 12
_MAX_RIVAL_POINTS = 100**2
#: A start only has to show its basin. An error of 1e-3 in the field is 1e-6 in the energy, so a
#: rival that is lower by 1e-5 of the energy is truly another minimum.
_RIVAL_TARGET = 1e-3
_RIVAL_TIE = 1e-5


@attrs.frozen
class BilayerSearch:
    """Follows a bilayer's minimum from weak adhesion, and tries others where they can be lower."""

    bilayer: Bilayer
    geometry: MoireGeometry

    def first_minimum(self, run: Run) -> Start[Functional]:
        """Return a field in the basin of the minimum. For a convex energy, any field will do."""
        assured = run.resolution.assured_stiffness()
        if assured > search.CONVEX:
            return RigidLayers(self._energy_on, stiffness=Probe(assured))
        start = search.followed_from_weak_adhesion(run, RigidLayers(self._energy_on))
        start = search.approached(run, start)
        minimum = search.on_survey_grid(run, start)
        if self._can_have_rivals(run):
            return _lowest_of_rivals(run, minimum)
        return minimum

    def decided(self, run: Run, start: Start[Functional], shape: Shape) -> Iterate[Functional]:
        """Return a stable minimum with its stiffness, on the final grid of this shape."""
        return search.on_final_grid(run, start, shape)

    def _energy_on(self, grid: Grid, strength: float, precise: bool) -> Functional:
        """Return the energy on a grid. If AB and BA are alike, the field starts as an odd one."""
        parities = (ODD,) if potential(self.bilayer).is_even else BOTH
        return Functional(self.bilayer, grid, parities, strength, precise)

    def _can_have_rivals(self, run: Run) -> bool:
        """Return whether two networks of walls can compete, and trying for both is affordable.

        They can compete where strain outweighs twist and AB differs from BA. The network that is
        lower at weak adhesion stays a local minimum, so following it would never reveal the other.
        """
        if potential(self.bilayer).is_even:
            return False
        strain_outweighs_twist = bool(np.linalg.det(self.geometry.matrix) < 0)
        has_narrow_walls = len(run.resolution.strengths()) >= 2
        points = math.prod(fast_shape(run.resolution.survey()))
        return strain_outweighs_twist and has_narrow_walls and points <= _MAX_RIVAL_POINTS


def _lowest_of_rivals(run: Run, minimum: Iterate[Functional]) -> Iterate[Functional]:
    """Return the followed minimum, or a lower one that a random start leads to."""
    rng = seeded_generator()
    lowest = lowest_of(
        run,
        minimum,
        lambda count: random_field(minimum.energy, rng),
        _RIVAL_STARTS,
        target=_RIVAL_TARGET,
        tie=lambda energy: _RIVAL_TIE * abs(energy),
    )
    if lowest is minimum:
        return minimum
    return search.on_survey_grid(run, lowest)


def random_field(functional: Functional, rng: np.random.Generator) -> Vector:
    """Return the unknowns of a smooth random field, whose RMS is from 0.2 to 1.2 Å."""
    grid = functional.grid
    relative_wave_number = abs(grid.wave_vectors() / grid.cell.lengths.min())
    damping = (1 + relative_wave_number**2) ** -1.5
    noise = rng.standard_normal((2, *damping.shape, 2)).view(complex)[..., 0]
    sine, cosine = noise * damping
    y = functional.unknowns(grid.gather(sine, cosine))
    return y * (rng.uniform(0.2, 1.2) / norm(functional.amplitudes(y)))
