"""The full minimisation, to a stated tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import attrs
import numpy as np

from .. import checks
from ..checks import checked
from ..errors import ConvergenceError, InputError, UnsupportedProblemError
from ..functional.energy import Functional, State
from ..functional.grid import Grid, Spectrum, fast_shape
from ..functional.packing import BOTH
from ..geometry import MoireGeometry
from ..minimise.driver import AIM, Minimisation
from ..minimise.resolution import NEARLY_SINGULAR, Resolution
from ..minimise.watch import Progress, StoppedShort, Watch
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on, potential
from ..numerics.threads import using_threads
from ..numerics.transform import ODD
from ..pickling import with_later_fields
from ..result.field import PeriodicField
from ..result.result import RelaxationResult
from .base import Solver, a_solver
from .rivals import WithRivals

MAX_GRID_POINTS = 4_000_000
_BYTES_PER_POINT = 400  # peak memory for an odd field; one with cosine modes needs up to twice that
_LONG = 3e6  # points of an unstrained solve
_LARGE_MACHINE = 1e12  # bytes


def _tolerance(value: Any, name: str) -> float:
    tolerance = checks.positive(value, name)
    if tolerance >= 1:
        raise InputError(
            f"{name} = {tolerance:g} is a relative error; give one below 1, like 1e-8."
        )
    return tolerance


@with_later_fields
@attrs.frozen(repr=False)
class IterativeFourier(Solver):
    """Minimises the full energy by FFT, on grids of its own choosing. It treats every problem.

    The result is a stable minimum whose relative RMS error in δU, truncation included, was
    measured to be under ``tolerance``; otherwise ConvergenceError is raised. A problem that needs
    more than ``max_grid_points`` is refused before it starts. ``progress``, if given, is called
    now and then with a record of ``stage``, ``grid``, ``evaluations`` and ``note``.
    ``threads`` share the work on large grids, and after ``max_seconds`` ConvergenceError is raised.
    """

    tolerance: float = attrs.field(default=1e-8, **checked(_tolerance))
    max_grid_points: int = attrs.field(
        default=MAX_GRID_POINTS,
        **checked(lambda value, name: checks.whole(value, name, 1)),
        kw_only=True,
    )
    progress: Callable[[Progress], object] | None = attrs.field(
        default=None, kw_only=True, eq=False
    )
    # Like the progress, these two define no result, and so no file records them.
    threads: int = attrs.field(
        default=1, **checked(lambda v, name: checks.whole(v, name, 1, 1024)), kw_only=True, eq=False
    )
    max_seconds: float | None = attrs.field(
        default=None, **checked(checks.optional_positive), kw_only=True, eq=False
    )

    def __repr__(self) -> str:
        names = ["tolerance", "max_grid_points"]
        names += ["threads"] * (self.threads > 1) + ["max_seconds"] * bool(self.max_seconds)
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)!r}' for k in names)})"

    def __attrs_post_init__(self) -> None:
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress = {self.progress!r} is not callable; give a function.")

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse a problem that is past the size limit."""
        self._resolution(bilayer_on(model, geometry), geometry)

    def forecast(self, model: RelaxationModel, geometry: MoireGeometry) -> str:
        """Why a solve is likely to take more than about ten seconds, or nothing."""
        bilayer = bilayer_on(model, geometry)
        resolution, cause = Resolution(bilayer, geometry), near_singularity(geometry)
        n1, n2 = self._grid(resolution, self.tolerance)
        work = n1 * n2 * (1 if potential(bilayer).is_even else 2)
        # Under strain walls have to glide to their places, and near a singular A they glide far.
        work *= 15 if cause else 4 if geometry.strain.matrix.any() or geometry.mismatch else 1
        if work < _LONG:
            return ""
        size = f"This solve will be long: it needs a grid of {n1:.0f} × {n2:.0f} points."
        return f"{size} {cause}".rstrip()

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Relax the bilayer to the tolerance."""
        bilayer = bilayer_on(model, geometry)
        resolution = self._resolution(bilayer, geometry)
        watch = Watch(self.progress, self.max_seconds)
        if self.progress is not None:
            n1, n2 = self._grid(resolution, self.tolerance)
            watch.announce(self.forecast(model, geometry), (int(n1), int(n2)))
        parities = (ODD,) if potential(bilayer).is_even else BOTH

        def make(grid: Grid, strength: float, precise: bool) -> Functional:
            return Functional(bilayer, grid, parities, strength, precise)

        has_rivals = parities == BOTH and np.linalg.det(geometry.matrix) < 0
        run = (WithRivals if has_rivals else Minimisation)(
            make, resolution, self.tolerance, self.max_grid_points, watch
        )
        # The result must stay picklable, and a callback seldom is.
        solver = self if self.progress is None else attrs.evolve(self, progress=None)

        def result(adhesion: float | None, error: float | None) -> RelaxationResult:
            spectrum = Spectrum(np.zeros((0, 2), np.int64), *np.zeros((2, 0), complex))
            if run.latest is not None:
                spectrum = cast(Functional, run.latest[0]).spectrum(run.latest[1])
            field = PeriodicField(geometry, spectrum)
            return RelaxationResult(model, geometry, solver, bilayer, field, 0.0, adhesion, error)

        if potential(bilayer).scale == 0:
            return result(0.0, 0.0)
        try:
            with using_threads(self.threads):
                state, error = run.run()
            return result(cast(State, state).adhesion, error)
        except StoppedShort as reason:
            raise ConvergenceError(
                f"IterativeFourier did not meet tolerance = {self.tolerance:g}: {reason}",
                result(None, None),
            ) from None

    def _resolution(self, bilayer: Bilayer, geometry: MoireGeometry) -> Resolution:
        resolution = Resolution(bilayer, geometry)
        n1, n2 = self._grid(resolution, self.tolerance)
        if n1 * n2 > self.max_grid_points:
            length = 2 * math.pi / float(resolution.cell.lengths.min()) / 10
            gigabytes = n1 * n2 * _BYTES_PER_POINT / 1e9
            raise UnsupportedProblemError(
                f"This moiré, with a period of {length:.4g} nm, needs a grid of {n1:.0f} × {n2:.0f}"
                f" = {n1 * n2:.0f} points and about {gigabytes:,.{int(gigabytes < 10)}f} GB, "
                f"more than max_grid_points = {self.max_grid_points}. "
                + self._remedy(resolution, geometry, n1 * n2)
            )
        return resolution

    @staticmethod
    def _grid(resolution: Resolution, tolerance: float) -> tuple[float, float]:
        half_sides = resolution.for_error(AIM * tolerance)
        n1, n2 = fast_shape(half_sides) if half_sides.max() < 1e9 else 2 * half_sides.round()
        return n1, n2

    def _remedy(self, resolution: Resolution, geometry: MoireGeometry, points: float) -> str:
        """Only what would work: no memory that nobody has, and no tolerance that is refused too."""
        cause = near_singularity(geometry)
        remedies = [
            "move the twist or the strain away from there" if cause else "take a larger twist"
        ]
        for tolerance in (1e-6, 1e-5, 1e-4, 1e-3):
            if math.prod(self._grid(resolution, tolerance)) <= self.max_grid_points:
                remedies.append(f"ask for tolerance={tolerance:g} (--tolerance)")
                break
        if points * _BYTES_PER_POINT < _LARGE_MACHINE:
            remedies.append(f"give max_grid_points={2 * points:.0f} (--max-grid-points)")
        return f"{cause} To solve it, {', or '.join(remedies)}.".lstrip()


def near_singularity(geometry: MoireGeometry) -> str:
    """A sentence on a nearly singular A, or nothing."""
    first, second = (e + geometry.mismatch for e in (geometry.strain.eps1, geometry.strain.eps2))
    if (ratio := float(np.linalg.cond(geometry.matrix))) < NEARLY_SINGULAR:
        return ""
    twist = math.copysign(math.degrees(math.sqrt(max(-first * second, 0))), geometry.twist_deg)
    return (
        f"A is nearly singular: the moiré is {ratio:,.0f} times as long as it is wide, and under "
        f"this strain it is longest at a twist of {twist:z.4g}°."
    )


def relax(
    model: RelaxationModel, geometry: MoireGeometry, solver: Solver | None = None
) -> RelaxationResult:
    """Relax a bilayer on one cell of its moiré.

    Args:
        model: The material, such as ``CarrKaxiras()`` or ``load_model(name)``.
        geometry: The twist and the strain, as from ``model.geometry(twist_deg, strain)``.
        solver: The method. None is ``IterativeFourier()``, which is exact to 1e-8.

    Returns:
        The displacement field, from which every observable follows.

    Raises:
        InputError: The geometry has another lattice than the model.
        UnsupportedProblemError: The solver does not treat this problem, or it is past the size
            limit.
        ConvergenceError: The solver stopped short of its tolerance.
    """
    chosen = IterativeFourier() if solver is None else a_solver(solver, "solver")
    return chosen.solve(model, geometry)
