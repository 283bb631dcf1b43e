"""The search for the minimum of layers that bend.

A twisted bilayer that is flat is almost stationary, so one descent from there would stay flat. The
search therefore frees the heights in three steps. It relaxes the stack as if it were flat, then
lets the spacings vary about a level mean surface, and then frees that surface and tries ripples.

The survey grid is the coarse grid on which minima are sought and compared.
"""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from ..functional.grid import Shape, fast_shape
from ..minimise import search, stages
from ..minimise.iterate import Iterate, Start
from ..minimise.resolution import StackResolution
from ..minimise.stages import Run
from ..minimise.starts import lowest_of, seeded_generator
from ..numerics.arrays import Floats, Vector, dot
from ..numerics.eigen import lowest_eigenpairs
from ..numerics.objective import Hessian
from .bent_energy import BentFunctional
from .energy import StackFunctional
from .search import StackSearch, with_phasons_held

#: The number of random ripples, each of which is tried upwards and downwards, and their RMS slope.
#: That slope is steep enough to leave the flat state, and well within the theory's small slopes.
_RIPPLES = 4
_RIPPLE_SLOPE = 0.05
#: The target of each ripple's descent. The energy errs by its square, which is well below the tie,
#: as a fraction of the energy's scale.
_RIPPLE_TARGET = 1e-4
_TIE = 1e-6
#: The flat minimum is only a start for the heights, so a loose target will do.
_FLAT_TARGET = 1e-3
#: The fewest points along a moiré's side, since ripples sharpen into ridges.
_LEAST_POINTS = 24
#: The eigensolver's number of vectors and its tolerance, in the search for the weakest support.
_SUPPORT_VECTORS = 6
_SUPPORT_MODE_TOLERANCE = 1e-9
#: That search ends when a step changes the support by less than this fraction.
_SUPPORT_TOLERANCE = 1e-5


class BentResolution(StackResolution):
    """The grids of layers that bend. The verification finds how fine their ridges need them."""

    def survey(self, strength: float = 1.0, rough: bool = False) -> Floats:
        """Return half the sides of a flat stack's survey grid, with a lower limit on its size."""
        least = 0 if rough else _LEAST_POINTS / 2 * self._first_shell
        return np.maximum(super().survey(strength, rough), least)


@attrs.frozen(eq=False)
class BentSearch:
    """Finds the lowest bent minimum, starting from the flat one.

    Attributes:
        flat: The search of the same stack, held flat.
        stays_level: Whether the mean surface is kept flat to the end.
    """

    flat: StackSearch
    stays_level: bool = False

    def first_minimum(self, run: Run) -> Iterate[BentFunctional]:
        """Return the lowest minimum that was found, on the survey grid."""
        shape = fast_shape(run.resolution.survey())
        start = stages.moved(run, self.flat.best_start(run), shape)
        flat = stages.descended(run, start, _FLAT_TARGET)
        if any(self.flat.layout.rigid):
            # A rigid layer holds the others down, so there is no mean surface to keep level.
            free = with_heights(flat)
        else:
            level = with_heights(flat, is_level=True)
            if self.stays_level:
                return stages.surveyed(run, level, search.SURVEY_TARGET)
            level = stages.past_saddles(run, level, search.SURVEY_TARGET)
            free = level.into(BentFunctional(level.energy.flat, False))
        return search.on_survey_grid(run, _lowest_of_ripples(run, free))

    def decided(
        self, run: Run, start: Start[BentFunctional], shape: Shape
    ) -> Iterate[BentFunctional]:
        """Return a stable minimum with its stiffness, and hold any offset that is nearly free."""
        minimum = search.on_final_grid(run, start, shape)
        flat = in_plane(minimum)
        held = with_phasons_held(run, flat.energy, flat.y, minimum.stiffness)
        if held is None:
            return minimum
        start = minimum.into(BentFunctional(held, self.stays_level))
        return stages.decided(run, start, search.DECIDING_TARGET)


def with_heights(flat: Iterate[StackFunctional], is_level: bool = False) -> Iterate[BentFunctional]:
    """Return a flat stack's field as one of layers that bend, with heights that are still zero."""
    precise = flat.energy.on(flat.energy.grid, 1.0, True)
    return flat.into(BentFunctional(precise, is_level))


def in_plane(bent: Iterate[BentFunctional]) -> Iterate[StackFunctional]:
    """Return the part of a bent field that lies in the plane."""
    return Iterate(bent.energy.flat, bent.energy.planar(bent.y))


def _lowest_of_ripples(run: Run, unrippled: Iterate[BentFunctional]) -> Iterate[BentFunctional]:
    """Descend from a field as it is, and with each random ripple added. Return the lowest."""
    energy = unrippled.energy

    def rippled_fields() -> Iterator[Vector]:
        rng = seeded_generator()
        while True:
            ripple = energy.random_heights(rng, _RIPPLE_SLOPE)
            yield unrippled.y + ripple
            yield unrippled.y - ripple

    fields = rippled_fields()
    return lowest_of(
        run,
        stages.past_saddles(run, unrippled, _RIPPLE_TARGET),
        lambda count: next(fields),
        2 * _RIPPLES,
        target=_RIPPLE_TARGET,
        tie=lambda lowest: _TIE * energy.energy_scale,
        noun="ripple",
    )


def least_support(level: Iterate[BentFunctional]) -> float:
    """Return the weakest spring on the mean surface that makes a level minimum stable, in eV/Å⁴.

    With H the Hessian of the free layers and S that of a unit spring, this is the k at which the
    lowest eigenvalue λ of H + k S is zero. Each step adds -λ / (v·S v) to k, where v is that
    mode. This is Newton's method, and converges quadratically from below.
    """
    free = level.into(BentFunctional(level.energy.flat, False))
    energy = free.energy
    hessian_product = energy.at(free.y).hessian().product
    no_planar_force = energy.flat.zeros()
    support = 0.0

    def unit_spring(vector: Vector) -> Vector:
        heights = energy.heights(vector)
        layers = heights.shape[1]
        mean_surface = np.broadcast_to(heights.mean(axis=1, keepdims=True), heights.shape)
        return np.concatenate([no_planar_force, energy.height_forces(mean_surface / layers)])

    def supported_products(rows: Vector) -> Vector:
        return np.array([hessian_product(row) + support * unit_spring(row) for row in rows])

    rng = seeded_generator()
    guesses = np.array([energy.random_heights(rng, _RIPPLE_SLOPE) for _ in range(_SUPPORT_VECTORS)])
    while True:
        values, modes = lowest_eigenpairs(
            Hessian(supported_products), guesses, 1, _SUPPORT_MODE_TOLERANCE
        )
        softest_mode = modes[0]
        step = -float(values[0]) / dot(softest_mode, unit_spring(softest_mode))
        if step <= _SUPPORT_TOLERANCE * support:
            return support + max(step, 0)
        support += step
        guesses[0] = softest_mode
