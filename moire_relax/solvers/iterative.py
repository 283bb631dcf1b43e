"""The full minimisation, to a stated tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..errors import ConvergenceError, InputError, UnsupportedProblemError
from ..functional.grid import fast_shape
from ..functional.resolution import Resolution
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..result.field import PeriodicField
from ..result.result import RelaxationResult
from .base import Solver, a_solver
from .minimisation import AIM, Minimisation, Progress, StoppedShort

_BYTES_PER_POINT = 400  # peak memory for an odd field; one with cosine modes needs up to twice that


def _tolerance(value: Any, name: str) -> float:
    tolerance = checks.positive(value, name)
    if tolerance >= 1:
        raise InputError(
            f"{name} = {tolerance:g} is a relative error; give one below 1, like 1e-8."
        )
    return tolerance


@attrs.frozen
class IterativeFourier(Solver):
    """Minimises the full energy by FFT, on grids of its own choosing. It treats every problem.

    The result is a stable minimum whose relative RMS error in δU, truncation included, was
    measured to be under ``tolerance``; otherwise ConvergenceError is raised. A problem that needs
    more than ``max_grid_points`` is refused before it starts. ``progress``, if given, is called
    now and then with a record of ``stage``, ``grid`` and ``evaluations``.
    """

    tolerance: float = attrs.field(default=1e-8, **checked(_tolerance))
    max_grid_points: int = attrs.field(
        default=4_000_000,
        **checked(lambda value, name: checks.whole(value, name, 1)),
        kw_only=True,
    )
    progress: Callable[[Progress], object] | None = attrs.field(
        default=None, kw_only=True, eq=False, repr=False
    )

    def __attrs_post_init__(self) -> None:
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress = {self.progress!r} is not callable; give a function.")

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse a problem that is past the size limit."""
        self._resolution(bilayer_on(model, geometry), geometry)

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Relax the bilayer to the tolerance."""
        bilayer = bilayer_on(model, geometry)
        resolution = self._resolution(bilayer, geometry)
        run = Minimisation(bilayer, resolution, self.tolerance, self.max_grid_points, self.progress)
        # The result must stay picklable, and a callback seldom is.
        solver = self if self.progress is None else attrs.evolve(self, progress=None)

        def result(adhesion: float | None, error: float | None) -> RelaxationResult:
            field = PeriodicField(geometry, run.spectrum)
            return RelaxationResult(model, geometry, solver, bilayer, field, 0.0, adhesion, error)

        try:
            return result(*run.run())
        except StoppedShort as reason:
            raise ConvergenceError(
                f"IterativeFourier did not meet tolerance = {self.tolerance:g}: {reason}",
                result(None, None),
            ) from None

    def _resolution(self, bilayer: Bilayer, geometry: MoireGeometry) -> Resolution:
        resolution = Resolution(bilayer, geometry)
        half_sides = resolution.for_error(AIM * self.tolerance)
        n1, n2 = fast_shape(half_sides) if half_sides.max() < 1e9 else 2 * half_sides.round()
        if n1 * n2 > self.max_grid_points:
            length = 2 * math.pi / float(resolution.cell.lengths.min()) / 10
            raise UnsupportedProblemError(
                f"This moiré, with a period of {length:.4g} nm, needs a grid of {n1:.0f} × {n2:.0f}"
                f" = {n1 * n2:.0f} points and about {n1 * n2 * _BYTES_PER_POINT / 1e9:.2g} GB, "
                f"more than max_grid_points = {self.max_grid_points}. Raise the limit with "
                "IterativeFourier(max_grid_points=...) or --max-grid-points, or ask for a larger "
                "tolerance."
            )
        return resolution


def relax(
    model: RelaxationModel, geometry: MoireGeometry, solver: Solver | None = None
) -> RelaxationResult:
    """Relax a bilayer, with IterativeFourier() unless another solver is given."""
    chosen = IterativeFourier() if solver is None else a_solver(solver, "solver")
    return chosen.solve(model, geometry)
