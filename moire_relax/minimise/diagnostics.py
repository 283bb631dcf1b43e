"""What the functional says of a given field: its energy, its error and its stability."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn_accuracy
from ..functional.energy import Functional, State, parities_of
from ..functional.grid import Grid, Shape, Spectrum, fast_shape
from ..functional.packing import Parities
from ..functional.protocols import GridState
from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, Operator, norm
from ..numerics.eigen import lowest_eigenpairs
from ..numerics.krylov import MAX_ITERATIONS, ConjugateGradients
from ..numerics.objective import Count, Hessian, ignore
from ..numerics.probe import Probe, probe_curvature
from ..numerics.threads import each
from .resolution import Resolution

#: The largest half side that a field is judged on for the sake of its walls. A formula's few modes
#: are far from a minimum with narrower walls than this resolves, so a finer grid tells no more.
_MAX_HALF_SIDE = 128
#: The integral of V ends at this relative change, or else on a grid of so many points.
_QUADRATURE_TOLERANCE = 1e-11
_MAX_QUADRATURE_POINTS = 2**22
#: A field that is this close to stationary is checked for being a saddle, with this probability of
#: overlooking one.
_NEARLY_STATIONARY = 0.01
_SADDLE_RISK = 1e-2


class Correction(NamedTuple):
    """The Newton step from a field to the minimiser, and its relative RMS size."""

    step: Complexes
    error: float


def state_on(bilayer: Bilayer, grid: Grid, spectrum: Spectrum) -> State:
    """Return the energy and its derivatives at a spectrum, on a grid that holds it."""
    functional = Functional(bilayer, grid, parities_of(bilayer, spectrum))
    return functional.at(functional.unknowns(spectrum))


def judging_shape(resolution: Resolution, spectrum: Spectrum) -> Shape:
    """Return a grid that holds the field, and also the walls that it should have."""
    walls = np.minimum(resolution.survey(), _MAX_HALF_SIDE)
    return resolution.padded(np.maximum(resolution.cell.extent(spectrum.indices), walls))


def _judged_state(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> State:
    """Return the energy and its derivatives at a spectrum, on the grid that it is judged on."""
    return state_on(bilayer, Grid(resolution.cell, judging_shape(resolution, spectrum)), spectrum)


def newton_correction(state: GridState[Any], stiffness: Probe, count: Count = ignore) -> Correction:
    """Solve the full equation, linearised about the field, for what the field lacks.

    ``stiffness`` holds a lower bound on the Hessian's eigenvalues. With that bound, the residual
    bounds what the iteration has yet to find, so that an error in a soft mode cannot hide.
    """
    functional = state.functional
    hessian = state.hessian()
    solve = ConjugateGradients(hessian, -state.gradient)

    # The displacement that is still missing is at most this factor times the weighted residual.
    preconditioned_lowest = stiffness.lowest
    if hessian.preconditioner is not None:
        preconditioned_lowest = max(stiffness.lowest, stiffness.preconditioned)
    missing_per_residual = 1 / math.sqrt(
        stiffness.lowest * preconditioned_lowest * functional.softest
    )

    found_so_far = math.inf
    for products, _ in enumerate(solve, start=1):
        count(1)
        if products.bit_count() == 1:  # The step settles early, so it is measured at 1, 2, 4, ...
            found_so_far = norm(functional.amplitudes(solve.x))
        still_missing = solve.weighted_residual * missing_per_residual
        if still_missing < 0.5 * found_so_far or products == MAX_ITERATIONS:
            break
    step = solve.x
    distance = norm(functional.amplitudes(step))
    error = distance / norm(functional.amplitudes(state.y + step)) if distance else 0.0
    if solve.negative_direction is not None:
        error = max(error, 1.0)  # The field is not even in the basin of a minimum.
    return Correction(step, error)


def probe_sectors(
    state: GridState[Any], floor: float, risk: float, count: Count = ignore
) -> list[Probe]:
    """Look for an eigenvalue of the Hessian below the floor, in each of the state's sectors."""
    hessians = [state.hessian(sector) for sector in state.sectors()]
    noise = state.functional.noise()
    return each(lambda hessian: probe_curvature(hessian, noise, floor, risk, count), hessians)


def error_estimate(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """Return a field's relative RMS distance from the minimiser, or 1 or more if it is far off."""
    state = _judged_state(bilayer, resolution, spectrum)
    assured = resolution.assured_stiffness()
    # Where no stiffness is assured, the softest modes are the walls' glides, which go as 1/walls².
    guessed = 0.01 / max(float(resolution.walls.max()), 1.0) ** 2
    error = newton_correction(state, Probe(max(assured, guessed))).error

    # A saddle has no residual, and a symmetric residual never shows a symmetry-breaking mode.
    if assured <= 0 and error < _NEARLY_STATIONARY:
        probes = probe_sectors(state, -max(error, 1e-8), _SADDLE_RISK)
        if any(probe.direction is not None for probe in probes):
            return 1.0
    return error


def adhesion_energy(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """Return the mean of V in eV/Å², integrated on finer and finer grids until it converges."""
    shape = resolution.padded(resolution.cell.extent(spectrum.indices) + 4)
    max_points = max(_MAX_QUADRATURE_POINTS, 2 * math.prod(shape))
    previous = math.inf
    while True:
        state = state_on(bilayer, Grid(resolution.cell, shape), spectrum)
        change = abs(state.adhesion - previous)
        # For a faint field V is expanded, so that its round-off shrinks with the field.
        round_off = 1e-15 * state.functional.potential.scale * min(1e6 * state.size, 1.0)
        if change <= _QUADRATURE_TOLERANCE * abs(state.adhesion) + round_off:
            return state.adhesion
        previous = state.adhesion
        shape = fast_shape(0.7 * np.array(shape))  # Each side grows 1.4-fold, so the points double.
        if math.prod(shape) > max_points and math.isfinite(change):
            warn_accuracy(
                f"This field (RMS {state.size:.3g} Å) is too wild to integrate: its adhesion "
                f"energy is uncertain by {change:.1g} eV/Å². Use IterativeFourier."
            )
            return state.adhesion


def lowest_eigenvalue(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """Return the least δ²E / ⟨|u|²⟩ over periodic perturbations u without a mean, in eV/Å⁴."""
    state = _judged_state(bilayer, resolution, spectrum)
    return min(_lowest_in_sector(state, sector) for sector in state.sectors())


def _lowest_in_sector(state: State, sector: Parities) -> float:
    """Return a sector's lowest eigenvalue of the plain Hessian, P^½ H P^½, where H is that in y."""
    functional = state.functional
    in_y = state.hessian(sector)
    root = functional.root(functional.grid)
    noise = functional.noise()

    def sandwiched(outer: Operator, inner: Operator) -> Operator:
        """Return outer · inner · outer, acting on the real rows that the eigensolver takes."""

        def image(row: Floats) -> Floats:
            packed = row.view(complex).reshape(noise.shape)
            values = outer(inner(outer(packed)))
            return np.ascontiguousarray(values).view(float).ravel()

        return lambda block: np.array([image(row) for row in np.ascontiguousarray(block)])

    preconditioner = sandwiched(functional.amplitudes, in_y.preconditioner or np.asarray)
    plain = Hessian(sandwiched(root.__call__, in_y.product), preconditioner)
    start = preconditioner(noise.view(float).reshape(1, -1))
    return float(lowest_eigenpairs(plain, start, 1, 1e-11 * functional.softest).values[0])
