"""Relax a stack, to a stated tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from .. import checks
from ..errors import ConvergenceError, UnsupportedProblemError
from ..functional.grid import fast_shape
from ..functional.protocols import GridState
from ..functional.resolution import StackResolution
from ..numerics.arrays import unpack
from ..numerics.threads import using_threads
from ..solvers.iterative import MAX_GRID_POINTS, IterativeFourier
from ..solvers.minimisation import AIM
from ..solvers.watch import Progress, StoppedShort, Watch
from .energy import StackState
from .layout import nearer_cells
from .minimisation import StackMinimisation
from .result import StackResult
from .stack import Stack

_BYTES_PER_POINT = 800  # for each interface
_LONG = 150_000  # points times interfaces, of a solve with several starts


def relax_stack(
    stack: Stack,
    tolerance: float = 1e-8,
    *,
    max_grid_points: int = MAX_GRID_POINTS,
    progress: Callable[[Progress], object] | None = None,
    threads: int = 1,
    max_seconds: float | None = None,
) -> StackResult:
    """Minimise a stack's energy over every layer's displacement and every free offset.

    The result is a stable minimum with the period of the stack's cell. Its relative RMS error, over
    all layers together, was measured to be under ``tolerance``; otherwise ConvergenceError is
    raised. The settings are those of IterativeFourier, but ``max_grid_points`` counts each point
    once for each interface.
    """
    checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
    settings = IterativeFourier(
        tolerance,
        max_grid_points=max_grid_points,
        progress=progress,
        threads=threads,
        max_seconds=max_seconds,
    )
    layout, watch = stack.layout, Watch(progress, settings.max_seconds)
    resolution = StackResolution(layout)
    _check_size(stack, resolution, settings, watch)
    limit = settings.max_grid_points // len(layout.bilayers)
    run = StackMinimisation(layout, resolution, settings.tolerance, limit, watch)

    def result(state: GridState | None, error: float) -> StackResult:
        functional, y = run.reached
        adhesions = cast(StackState, state or functional.at(y)).adhesions
        shifts = unpack(functional.shifts(y))
        return StackResult(stack, functional.spectrum(y), shifts, adhesions, error)

    try:
        with using_threads(settings.threads):
            return result(*run.run()) if resolution.walls.any() else result(None, 0.0)
    except StoppedShort as reason:
        message = f"relax_stack did not meet tolerance = {settings.tolerance:g}: {reason}"
        raise ConvergenceError(message, result(None, math.nan)) from None


def _check_size(
    stack: Stack, resolution: StackResolution, settings: IterativeFourier, watch: Watch
) -> None:
    """Refuse a stack that is past the limit, and announce one that will take long."""
    layout, half_sides = stack.layout, resolution.for_error(AIM * settings.tolerance)
    n1, n2 = fast_shape(np.minimum(half_sides, 1e9))
    points = n1 * n2 * len(layout.bilayers)
    cells = round(max(abs(np.linalg.det(layout.counts))))
    size = (
        f"a cell of {cells:,} moiré cell(s) needs a grid of {n1} × {n2} points for each of "
        f"{len(layout.bilayers)} interface(s)"
    )
    if points > settings.max_grid_points:
        raise UnsupportedProblemError(
            f"This stack is too large: {size}, and about {points * _BYTES_PER_POINT / 1e9:,.1f} "
            f"GB. That is more than max_grid_points = {settings.max_grid_points}. Take a larger "
            f"twist or fewer layers, or give max_grid_points={2 * points} (--max-grid-points). "
            f"{nearer_cells(stack, layout)}".rstrip()
        )
    several = layout.is_supercell or layout.counts.any(axis=(1, 2)).sum() > 1
    if points > _LONG * (1 if several else 4):
        watch.announce(f"This solve will be long: {size}.", (n1, n2))
