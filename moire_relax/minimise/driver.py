"""One run of the full minimisation: from weak adhesion on a coarse grid to a verified answer."""

from __future__ import annotations

import math

import numpy as np

from ..functional.grid import Grid, Shape, fast_shape
from ..functional.packing import Parities
from ..functional.protocols import GridEnergy, GridState, Maker
from ..numerics.arrays import Floats, Vector, norm
from ..numerics.newton import descend, leave_saddle, polish
from ..numerics.probe import Probe
from .diagnostics import newton_correction, probe_sectors
from .resolution import Resolution
from .watch import StoppedShort, Watch

#: The share of the tolerance that the grid is sized for, and the share that must be verified.
AIM, ACCEPT = 0.3, 0.6
#: Points of a survey grid, from which a solve takes seconds.
LARGE = 50_000
_RIM = 0.8
_MAX_ESCAPES = 20
_MAX_REFINEMENTS = 8
_CONVEX = 0.02  # an assured stiffness that makes a search for saddles needless
_TOO_SOFT = 3e-7  # for a Hessian of single precision
_ROUGH_FROM = 3000  # points of the survey grid, from which a rougher one saves time


class Minimisation:
    """The state of one solve, so that the solver itself can stay a frozen value."""

    def __init__(
        self,
        make: Maker,
        resolution: Resolution,
        tolerance: float,
        max_grid_points: int,
        watch: Watch,
    ) -> None:
        self._make, self._resolution, self._tolerance = make, resolution, tolerance
        self._max_grid_points, self._watch = max_grid_points, watch
        #: The field that the latest finished stage reached.
        self.latest: tuple[GridEnergy, Vector] | None = None

    def run(self) -> tuple[GridState, float]:
        """Minimise into ``latest``. Returns that field's state on a larger grid, and its error."""
        resolution = self._resolution
        assured = resolution.assured_stiffness()
        stiffness = Probe(assured) if assured > _CONVEX else self._follow_the_minimum()
        shape = fast_shape(self._foreseen(AIM * self._tolerance))
        for attempt in range(_MAX_REFINEMENTS):
            stiffness = stiffness or self._decide(shape)
            precise = stiffness.lowest < _TOO_SOFT
            functional, y = self._move_to(shape, 1.0, precise)
            # |error| ≤ |gradient| / stiffness, in units where |y| is a few times |δU|. But so
            # little of the gradient is usually left in soft modes that the first try asks less.
            target = 0.05 * self._tolerance * stiffness.lowest ** (1 if attempt else 0.5)
            y = polish(functional, y, target, self._watch.counter("refining", shape))
            self.latest = functional, y
            grid = Grid(resolution.cell, resolution.padded(np.array(functional.grid.shape) / 2))
            padded = functional.on(grid, 1.0, precise)
            check = padded.at(padded.carried(functional, y))
            count = self._watch.counter("verifying", grid.shape)
            count(1)
            step, error = newton_correction(check, stiffness, count)
            if error <= ACCEPT * self._tolerance:
                return check, error
            if error < 1e-14:
                break
            if error > 1e-3:  # the stability check saw another field than this
                stiffness = None
            power = (abs(padded.amplitudes(step)) ** 2).reshape(-1, *grid.kept.shape).sum(axis=0)
            if attempt or power[grid.radius2 > 0.5].sum() > 0.1 * power.sum():
                shape = fast_shape(self._grown(functional.grid.shape, grid, power, error))
        raise StoppedShort(
            f"it reached an error of {error:.2g}, where round-off or a nearly free mode stops it. "
            "Ask for a larger tolerance."
        )

    def _foreseen(self, error: float) -> Floats:
        """Half the sides of a grid that leaves about this error.

        Where wide walls crowd a large cell, the formula asks too much, as the survey shows.
        """
        half_sides = self._resolution.for_error(error)
        if self.latest is None or not self._resolution.is_crowded:
            return half_sides
        shape = self.latest[0].grid.shape
        if math.prod(shape) <= LARGE:
            return half_sides
        inner, outer = (_share_beyond(radius, *self.latest) for radius in (0.5, _RIM))
        if not 0 < 10 * outer < inner:
            return half_sides
        further = (_RIM - 0.5) * math.log(outer / max(error, 1e-15)) / math.log(inner / outer)
        return np.minimum(half_sides, (_RIM + max(further, 0)) * np.array(shape) / 2)

    def _follow_the_minimum(self) -> Probe | None:
        self._follow_to_a_start()
        return self._settle(fast_shape(self._resolution.survey()), 1.0, 1e-6)

    def _follow_to_a_start(self) -> None:
        """Raise the adhesion in steps, from where the minimum is all but unique.

        Wide walls find their places on small grids. A rough grid may pin them a little, and so
        fake a saddle or a minimum: only a survey grid is believed.
        """
        resolution, pure = self._resolution, self._resolution.cell.is_pure_twist
        target = 2e-2 if pure else 1e-4
        for strength in resolution.strengths():
            state = self._descend(fast_shape(resolution.survey(strength, True)), strength, target)
            between = math.log2(strength) % 2 != 0  # a short step, which the next check covers
            if pure or between or resolution.assured_stiffness(strength) > _CONVEX:
                continue
            probes = self._probe(state, -_margin(state, target), 0.3)
            if any(probe.direction is not None for probe in probes):
                self._settle(fast_shape(resolution.survey(strength)), strength, target, rough=True)
        self._approach()

    def _approach(self) -> None:
        """Take most of the last step, to the full adhesion, on a rough grid."""
        resolution = self._resolution
        if math.prod(fast_shape(resolution.survey())) > _ROUGH_FROM:
            target = 2e-3 if resolution.cell.is_pure_twist else 1e-4
            self._descend(fast_shape(resolution.survey(rough=True)), 1.0, target)

    def _decide(self, shape: Shape) -> Probe:
        """The stiffness on the final grid, where the survey grid left its sign open."""
        stiffness = self._settle(shape, 1.0, 1e-9, decide=True)
        assert stiffness is not None
        return stiffness

    def _settle(
        self,
        shape: Shape,
        strength: float,
        target: float,
        decide: bool = False,
        rough: bool = False,
    ) -> Probe | None:
        """Descend, and leave every saddle. Returns the stiffness where the field can move.

        It returns None where this grid is too coarse to tell the lowest eigenvalue's sign, unless
        it has to ``decide``. A ``rough`` search is only a step on the way, and proves nothing.
        """
        state = self._descend(shape, strength, target, precise=decide)
        for _ in range(_MAX_ESCAPES):
            margin = _margin(state, target)
            if not (rough or decide):
                probes = self._probe(state, margin, 1e-3)
                if all(probe.lowest > margin for probe in probes):
                    return probes[0]
            probes = self._probe(state, -margin, 0.3 if rough else 1e-3)
            for sector, probe in zip(state.sectors(), probes, strict=True):
                if probe.direction is not None:
                    state = self._escape(state, sector, probe.direction, target)
                    break
            else:
                return probes[0]._replace(lowest=max(probes[0].lowest, margin)) if decide else None
        raise StoppedShort(
            f"it met {_MAX_ESCAPES} saddles in a row. Change the twist or the strain a little."
        )

    def _probe(self, state: GridState, floor: float, risk: float) -> list[Probe]:
        count = self._watch.counter("checking stability", state.functional.grid.shape)
        return probe_sectors(state, floor, risk, count)

    def _escape(
        self, saddle: GridState, sector: Parities, direction: Vector, target: float
    ) -> GridState:
        """Leave a saddle, giving up the field's symmetry if the way down breaks it."""
        functional, direction = saddle.functional.freed(sector, direction)
        y, breaks = saddle.y, functional is not saddle.functional
        if breaks:
            self._make, y = functional.on, functional.carried(saddle.functional, y)
        count = self._watch.counter("leaving a saddle", functional.grid.shape)
        lower = leave_saddle(functional, y, direction, target, count, symmetric=breaks)
        self.latest = functional, lower.y
        return lower

    def _descend(
        self, shape: Shape, strength: float, target: float, precise: bool = False
    ) -> GridState:
        # The noise of single precision would stir up the soft modes that symmetry leaves alone.
        pure = self._resolution.cell.is_pure_twist
        functional, y = self._move_to(shape, strength, precise or pure)
        state = descend(functional, y, target, self._watch.counter("relaxing", shape))
        self.latest = functional, state.y
        return state if precise else state.rounded()

    def _move_to(self, shape: Shape, strength: float, precise: bool) -> tuple[GridEnergy, Vector]:
        """The functional on a grid that holds the latest field, and that field's unknowns."""
        if self.latest is not None:
            n1, n2 = self.latest[0].grid.shape
            shape = max(shape[0], n1), max(shape[1], n2)
        if math.prod(shape) > self._max_grid_points:
            raise StoppedShort(
                f"it needs a grid of {shape[0]} × {shape[1]} points, more than max_grid_points = "
                f"{self._max_grid_points}. Raise that limit, or ask for a larger tolerance."
            )
        grid = Grid(self._resolution.cell, shape)
        functional = self._make(grid, strength, precise)
        y = functional.zeros() if self.latest is None else functional.carried(*self.latest)
        return functional, y

    def _grown(self, shape: Shape, padded: Grid, power: Floats, error: float) -> Floats:
        """Half the sides of the next grid: larger in the directions where the error lies."""
        x, y = abs(padded.m1) / shape[0], abs(padded.m2) / shape[1]
        shares = np.array([power[x > 0.5 * y].sum(), power[y > 0.5 * x].sum()]) / power.sum()
        if shares.min() > 0.1:
            shares[:] = 1  # keeps a hexagonal grid hexagonal
        errors = np.clip(error * np.sqrt(shares), 1e-300, 1e-2)
        # The error falls about exponentially with the side.
        factors = math.log(max(AIM * self._tolerance, 1e-15)) / np.log(errors)
        half_sides: Floats = np.array(shape) / 2 * np.clip(1.08 * factors, 1.0, 2.0)
        return half_sides


def _share_beyond(radius: float, functional: GridEnergy, y: Vector) -> float:
    """The field's part in the outer modes: about its error on a grid that is so much smaller."""
    amplitudes = functional.amplitudes(y)
    return norm(amplitudes * (functional.grid.radius2 > radius**2)) / norm(amplitudes)


def _margin(state: GridState, target: float) -> float:
    """How wrong an eigenvalue may be, from the field's outer modes and its error."""
    return 2 * max(_share_beyond(_RIM, state.functional, state.y), target)
