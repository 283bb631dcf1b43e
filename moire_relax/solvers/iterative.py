"""The solver that minimises the full energy to a stated tolerance, and the function ``relax``.

This file sets a solve up, refuses one that is too large, and wraps its result. The minimisation
itself is in the folder ``minimise``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from .. import checks
from ..checks import checked
from ..errors import ConvergenceError, UnsupportedProblemError
from ..functional.energy import Functional, State
from ..functional.grid import Spectrum, fast_shape
from ..geometry import MoireGeometry
from ..minimise.bilayer import BilayerSearch
from ..minimise.driver import AIM, minimise
from ..minimise.iterate import Iterate
from ..minimise.limits import (
    MAX_GRID_POINTS,
    Limits,
    valid_grid_points,
    valid_threads,
    valid_tolerance,
)
from ..minimise.resolution import NEARLY_SINGULAR, Resolution
from ..minimise.stages import Run
from ..minimise.watch import Progress, StoppedShort, Watch, check_progress
from ..models.base import RelaxationModel
from ..models.bilayer import bilayer_on, potential
from ..numerics.threads import using_threads
from ..pickling import with_later_fields
from ..result.field import PeriodicField
from ..result.result import RelaxationResult
from .base import Solver, a_solver

#: The peak memory per grid point, for an odd field. A field with cosine modes needs up to twice as
#: much.
_BYTES_PER_POINT = 400
#: The points of an unstrained solve that takes about ten seconds.
_LONG_SOLVE_POINTS = 3e6
#: How many times as long a solve takes under strain, where walls have to glide to their positions,
#: and near a singular A, where they glide far.
_STRAINED_SLOWDOWN = 4
_NEARLY_SINGULAR_SLOWDOWN = 15
#: A refusal does not advise a size limit that would need more bytes than this.
_LARGE_MACHINE_BYTES = 1e12
#: The tolerances that a refusal may advise, the strictest first.
_LOOSER_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3)
#: A half side that no machine can hold. Beyond it, no time is spent on finding a fast length.
_IMPOSSIBLE_HALF_SIDE = 1e9


@with_later_fields
@attrs.frozen(repr=False)
class IterativeFourier(Solver):
    """The solver that minimises the full energy by FFT, on grids of its own choosing.

    It treats every problem. The result is a stable minimum whose error was measured to be within
    the tolerance, and otherwise ConvergenceError is raised.

    Args:
        tolerance: The relative RMS error in δU that is allowed, truncation included.
        max_grid_points: The size limit. A problem that needs more is refused before it starts.
        progress: Is called now and then with a record of the ``stage``, the ``grid``, the
            ``evaluations`` and a ``note``.
        threads: The number of threads that share the work on large grids.
        max_seconds: The time after which ConvergenceError is raised, or None for no limit.
    """

    tolerance: float = attrs.field(default=1e-8, **checked(valid_tolerance))
    max_grid_points: int = attrs.field(
        default=MAX_GRID_POINTS, kw_only=True, **checked(valid_grid_points)
    )
    # These three do not change the result. So they are not compared, and no file records them.
    progress: Callable[[Progress], object] | None = attrs.field(
        default=None, kw_only=True, eq=False
    )
    threads: int = attrs.field(default=1, kw_only=True, eq=False, **checked(valid_threads))
    max_seconds: float | None = attrs.field(
        default=None, kw_only=True, eq=False, **checked(checks.optional_positive)
    )

    def __attrs_post_init__(self) -> None:
        check_progress(self.progress)

    def __repr__(self) -> str:
        names = ["tolerance", "max_grid_points"]
        if self.threads > 1:
            names.append("threads")
        if self.max_seconds:
            names.append("max_seconds")
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({settings})"

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse a problem that is past the size limit.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Raises:
            UnsupportedProblemError: The problem needs more than ``max_grid_points``.
        """
        self._check_size(Resolution(bilayer_on(model, geometry), geometry), geometry)

    def forecast(self, model: RelaxationModel, geometry: MoireGeometry) -> str:
        """Say why a solve is likely to take more than about ten seconds.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            One or two sentences, or an empty string if the solve will be quick.
        """
        bilayer = bilayer_on(model, geometry)
        n1, n2 = _foreseen_grid(Resolution(bilayer, geometry), self.tolerance)
        work = n1 * n2
        if not potential(bilayer).is_even:
            work *= 2  # The field has cosine modes as well as sine modes.
        cause = near_singularity(geometry)
        if cause:
            work *= _NEARLY_SINGULAR_SLOWDOWN
        elif geometry.strain.matrix.any() or geometry.mismatch:
            work *= _STRAINED_SLOWDOWN
        if work < _LONG_SOLVE_POINTS:
            return ""
        size = f"This solve will be long: it needs a grid of {n1:.0f} × {n2:.0f} points."
        return f"{size} {cause}".rstrip()

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Relax a bilayer to the tolerance.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            A stable minimum, with its measured error.

        Raises:
            UnsupportedProblemError: The problem needs more than ``max_grid_points``.
            ConvergenceError: The tolerance was not met, or the time ran out.
        """
        bilayer = bilayer_on(model, geometry)
        resolution = Resolution(bilayer, geometry)
        self._check_size(resolution, geometry)
        watch = Watch(self.progress, self.max_seconds)
        if self.progress is not None:
            n1, n2 = _foreseen_grid(resolution, self.tolerance)
            watch.announce(self.forecast(model, geometry), (int(n1), int(n2)))

        # The result must stay picklable, and a callback seldom is.
        solver = self if self.progress is None else attrs.evolve(self, progress=None)

        def result_at(
            iterate: Iterate[Functional] | None, adhesion: float | None, error: float | None
        ) -> RelaxationResult:
            field = PeriodicField(geometry, _spectrum_of(iterate))
            return RelaxationResult(model, geometry, solver, bilayer, field, 0.0, adhesion, error)

        if potential(bilayer).scale == 0:
            return result_at(None, adhesion=0.0, error=0.0)
        limits = Limits(self.tolerance, self.max_grid_points, self.threads, self.max_seconds)
        try:
            with using_threads(limits.threads):
                minimum = minimise(Run(resolution, limits, watch), BilayerSearch(bilayer, geometry))
        except StoppedShort as stopped:
            raise ConvergenceError(
                f"IterativeFourier did not meet tolerance = {self.tolerance:g}: {stopped}",
                result_at(stopped.reached, adhesion=None, error=None),
            ) from None
        return result_at(minimum.iterate, cast(State, minimum.state).adhesion, minimum.error)

    def _check_size(self, resolution: Resolution, geometry: MoireGeometry) -> None:
        """Raise UnsupportedProblemError if the predicted grid is past the size limit."""
        n1, n2 = _foreseen_grid(resolution, self.tolerance)
        points = n1 * n2
        if points <= self.max_grid_points:
            return
        period_nm = 2 * math.pi / float(resolution.cell.lengths.min()) / 10
        gigabytes = points * _BYTES_PER_POINT / 1e9
        decimals = 1 if gigabytes < 10 else 0
        raise UnsupportedProblemError(
            f"This moiré, with a period of {period_nm:.4g} nm, needs a grid of {n1:.0f} × {n2:.0f}"
            f" = {points:.0f} points and about {gigabytes:,.{decimals}f} GB, "
            f"more than max_grid_points = {self.max_grid_points}. "
            + self._remedy(resolution, geometry, points)
        )

    def _remedy(self, resolution: Resolution, geometry: MoireGeometry, points: float) -> str:
        """Return advice on a problem that needs too many ``points``, with only what would work."""
        cause = near_singularity(geometry)
        if cause:
            remedies = ["move the twist or the strain away from there"]
        else:
            remedies = ["take a larger twist"]
        for tolerance in _LOOSER_TOLERANCES:
            if math.prod(_foreseen_grid(resolution, tolerance)) <= self.max_grid_points:
                remedies.append(f"ask for tolerance={tolerance:g} (--tolerance)")
                break
        if points * _BYTES_PER_POINT < _LARGE_MACHINE_BYTES:
            remedies.append(f"give max_grid_points={2 * points:.0f} (--max-grid-points)")
        return f"{cause} To solve it, {', or '.join(remedies)}.".lstrip()


def _foreseen_grid(resolution: Resolution, tolerance: float) -> tuple[float, float]:
    """Return the number of points along each side of the grid that this tolerance should need."""
    half_sides = resolution.for_error(AIM * tolerance)
    if half_sides.max() < _IMPOSSIBLE_HALF_SIDE:
        return fast_shape(half_sides)
    n1, n2 = 2 * half_sides.round()
    return n1, n2


def _spectrum_of(iterate: Iterate[Functional] | None) -> Spectrum:
    """Return a field's Fourier amplitudes. Without a field, there are no modes."""
    if iterate is None:
        return Spectrum(np.zeros((0, 2), np.int64), np.zeros(0, complex), np.zeros(0, complex))
    return iterate.energy.spectrum(iterate.y)


def near_singularity(geometry: MoireGeometry) -> str:
    """Return a sentence on a nearly singular A, or an empty string for any other."""
    aspect_ratio = float(np.linalg.cond(geometry.matrix))
    if aspect_ratio < NEARLY_SINGULAR:
        return ""
    # det A = θ² + (ε1 + δ)(ε2 + δ), where δ is the mismatch.
    first_stretch = geometry.strain.eps1 + geometry.mismatch
    second_stretch = geometry.strain.eps2 + geometry.mismatch
    singular_deg = math.degrees(math.sqrt(max(-first_stretch * second_stretch, 0)))
    singular_deg = math.copysign(singular_deg, geometry.twist_deg)
    return (
        f"A is nearly singular: the moiré is {aspect_ratio:,.0f} times as long as it is wide, and "
        f"under this strain it is longest at a twist of {singular_deg:z.4g}°."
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
