"""One run of the full minimisation: from weak adhesion on a coarse grid to a verified answer."""

from __future__ import annotations

import math

import numpy as np

from ..functional import diagnostics
from ..functional.energy import Functional, State
from ..functional.grid import Grid, Shape, Spectrum, fast_shape
from ..functional.packing import BOTH
from ..functional.resolution import Resolution
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Complexes, Floats, norm
from ..numerics.newton import descend, leave_saddle
from ..numerics.transform import EVEN, ODD
from .watch import OUT_OF_TIME as OUT_OF_TIME, Progress as Progress, StoppedShort, Watch

#: The share of the tolerance that the grid is sized for, and the share that must be verified.
AIM, ACCEPT = 0.3, 0.6
_STRENGTH_STEP = 4.0  # halves the walls' width
_MAX_ESCAPES = 20
_MAX_REFINEMENTS = 8


class Minimisation:
    """The state of one solve, so that the solver itself can stay a frozen value."""

    def __init__(
        self,
        bilayer: Bilayer,
        resolution: Resolution,
        tolerance: float,
        max_grid_points: int,
        watch: Watch,
    ) -> None:
        self._bilayer, self._resolution, self._tolerance = bilayer, resolution, tolerance
        self._max_grid_points, self._watch = max_grid_points, watch
        self._parities: tuple[int, ...] = (ODD,) if potential(bilayer).is_even else BOTH
        #: The latest iterate.
        self.spectrum = Spectrum(np.zeros((0, 2), np.int64), *np.zeros((2, 0), complex))

    def run(self) -> tuple[float, float]:
        """Minimise into ``spectrum``. Returns its adhesion energy and its error."""
        resolution = self._resolution
        if potential(self._bilayer).scale == 0:
            return 0.0, 0.0
        stiffness: float | None = resolution.assured_stiffness()
        if resolution.assured_stiffness() < 0.02:
            stiffness = self._follow_the_minimum()
        shape = fast_shape(resolution.for_error(AIM * self._tolerance))
        for _ in range(_MAX_REFINEMENTS):
            if stiffness is None:
                stiffness = self._settle(shape, 1.0, 1e-9, decide=True)
            assert stiffness is not None
            # |error| ≤ |gradient| / stiffness, in units where |y| is a few times |δU|.
            state = self._descend("refining", shape, 1.0, 0.05 * self._tolerance * stiffness)
            padded = Grid(resolution.cell, resolution.padded(np.array(shape) / 2))
            check = diagnostics.state_on(self._bilayer, padded, self.spectrum)
            step, error, products = diagnostics.newton_correction(check, stiffness)
            self._watch.counter("verifying", padded.shape)(1 + products)
            if error <= ACCEPT * self._tolerance:
                return check.adhesion, error
            if error < 1e-14:
                break
            if error > 1e-3:  # the stability check saw another field than this
                stiffness = None
            shape = fast_shape(self._grown(state.functional.grid, check.functional, step, error))
        raise StoppedShort(
            f"it reached an error of {error:.2g}, where round-off or a nearly free mode stops it. "
            "Ask for a larger tolerance."
        )

    def _follow_the_minimum(self) -> float | None:
        """Raise the adhesion in steps, from where the minimum is all but unique.

        Wide walls find their places on small grids, and no grid is coarse enough to pin them.
        """
        resolution = self._resolution
        steps = max(math.ceil(math.log(resolution.concavity / 2, _STRENGTH_STEP)), 0)
        for step in range(steps, 0, -1):
            strength = _STRENGTH_STEP**-step
            self._settle(fast_shape(resolution.survey(strength)), strength, 1e-4)
        return self._settle(fast_shape(resolution.survey()), 1.0, 1e-6)

    def _settle(
        self, shape: Shape, strength: float, target: float, decide: bool = False
    ) -> float | None:
        """Descend, and leave every saddle. Returns the lowest eigenvalue where the field moves.

        It returns None where this grid is too coarse to tell that eigenvalue's sign, unless it has
        to ``decide``.
        """
        state = self._descend("relaxing", shape, strength, target)
        assured = self._resolution.assured_stiffness(strength)
        if assured > 0.02:
            return assured
        count = self._watch.counter("checking stability", shape)
        for _ in range(_MAX_ESCAPES):
            margin = 2 * max(_rim_share(state), target)
            lowest = []
            for sector in state.sectors():
                value, direction, products = diagnostics.probe(
                    state, sector, margin, risk=1e-3 if strength == 1 else 0.3
                )
                count(products)
                if direction is not None:
                    state = self._escape(state, sector, direction, target)
                    break
                lowest.append(value)
            else:
                return max(lowest[0], margin) if decide or min(lowest) > margin else None
        raise StoppedShort(
            f"it met {_MAX_ESCAPES} saddles in a row. Change the twist or the strain a little."
        )

    def _escape(
        self, saddle: State, sector: tuple[int, ...], direction: Complexes, target: float
    ) -> State:
        """Leave a saddle, giving up the field's symmetry if the way down breaks it."""
        functional, y = saddle.functional, saddle.y
        if sector == (EVEN,):
            self._parities = BOTH
            functional = Functional(self._bilayer, functional.grid, BOTH, functional.strength)
            y, direction = np.concatenate([y, 0 * y]), np.concatenate([0 * y, direction])
        count = self._watch.counter("leaving a saddle", functional.grid.shape)
        lower = leave_saddle(functional, y, direction, target, count)
        self.spectrum = functional.spectrum(lower.y)
        return lower

    def _descend(self, stage: str, shape: Shape, strength: float, target: float) -> State:
        if math.prod(shape) > self._max_grid_points:
            raise StoppedShort(
                f"it needs a grid of {shape[0]} × {shape[1]} points, more than max_grid_points = "
                f"{self._max_grid_points}. Raise that limit, or ask for a larger tolerance."
            )
        grid = Grid(self._resolution.cell, shape)
        functional = Functional(self._bilayer, grid, self._parities, strength)
        start = (
            functional.unknowns(self.spectrum) if len(self.spectrum.sine) else functional.zeros()
        )
        state = descend(functional, start, target, self._watch.counter(stage, shape))
        self.spectrum = functional.spectrum(state.y)
        return state

    def _grown(self, grid: Grid, padded: Functional, step: Complexes, error: float) -> Floats:
        """Half the sides of the next grid: larger in the directions where the error lies."""
        power = (abs(padded.amplitudes(step)) ** 2).sum(axis=0)
        x, y = abs(padded.grid.m1) / grid.shape[0], abs(padded.grid.m2) / grid.shape[1]
        shares = np.array([power[x > 0.5 * y].sum(), power[y > 0.5 * x].sum()]) / power.sum()
        if shares.min() > 0.1:
            shares[:] = 1  # keeps a hexagonal grid hexagonal
        errors = np.clip(error * np.sqrt(shares), 1e-300, 1e-2)
        # The error falls about exponentially with the side.
        factors = math.log(max(AIM * self._tolerance, 1e-15)) / np.log(errors)
        half_sides: Floats = np.array(grid.shape) / 2 * np.clip(1.08 * factors, 1.0, 2.0)
        return half_sides


def _rim_share(state: State) -> float:
    """The field's part in the grid's outer modes, which bounds an eigenvalue's grid error."""
    functional = state.functional
    return norm(functional.amplitudes(state.y) * (functional.grid.radius2 > 0.64)) / state.size
