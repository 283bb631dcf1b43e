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

_MAX_HALF_SIDE = 128  # of the grid on which a few-mode field is judged
_MAX_QUADRATURE_POINTS = 2**22


class Correction(NamedTuple):
    """The Newton step from a field to the minimiser, and its relative RMS size."""

    step: Complexes
    error: float


def state_on(bilayer: Bilayer, grid: Grid, spectrum: Spectrum) -> State:
    """The functional and its derivatives at a spectrum, on a grid that holds it."""
    functional = Functional(bilayer, grid, parities_of(bilayer, spectrum))
    return functional.at(functional.unknowns(spectrum))


def judging_shape(resolution: Resolution, spectrum: Spectrum) -> Shape:
    """A grid that holds the field, and the walls that it should have."""
    walls = np.minimum(resolution.survey(), _MAX_HALF_SIDE)
    return resolution.padded(np.maximum(resolution.cell.extent(spectrum.indices), walls))


def newton_correction(state: GridState[Any], stiffness: Probe, count: Count = ignore) -> Correction:
    """Solve the full equation, linearised about the field, for what the field lacks.

    ``stiffness`` has at most the Hessian's lowest eigenvalue. With it the residual bounds what the
    iteration has yet to find, so that an error in a soft mode cannot hide.
    """
    functional = state.functional
    solve = ConjugateGradients(hessian := state.hessian(), -state.gradient)
    relative = max(stiffness.lowest, stiffness.preconditioned * bool(hessian.preconditioner))
    unseen = 1 / math.sqrt(stiffness.lowest * relative * functional.softest)
    found = math.inf
    for products, _ in enumerate(solve, start=1):
        count(1)
        if products & (products - 1) == 0:  # it settles early: measure at 1, 2, 4, 8, ...
            found = norm(functional.amplitudes(solve.x))
        if solve.weighted_residual * unseen < 0.5 * found or products == MAX_ITERATIONS:
            break
    step = solve.x
    distance = norm(functional.amplitudes(step))
    error = distance / norm(functional.amplitudes(state.y + step)) if distance else 0.0
    if solve.negative_direction is not None:
        error = max(error, 1.0)  # the field is not even in the basin of a minimum
    return Correction(step, error)


def probe_sectors(
    state: GridState[Any], floor: float, risk: float, count: Count = ignore
) -> list[Probe]:
    """Look for an eigenvalue of the Hessian below the floor, in each of the state's sectors."""
    hessians = [state.hessian(sector) for sector in state.sectors()]
    noise = state.functional.noise()
    return each(lambda hessian: probe_curvature(hessian, noise, floor, risk, count), hessians)


def error_estimate(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """The relative RMS distance of a field from the minimiser; 1 or more far from any minimum."""
    state = state_on(bilayer, Grid(resolution.cell, judging_shape(resolution, spectrum)), spectrum)
    assured = resolution.assured_stiffness()
    guess = 0.01 / max(float(resolution.walls.max()), 1.0) ** 2
    error = newton_correction(state, Probe(max(assured, guess))).error
    # A saddle has no residual, and a symmetric residual never shows a symmetry-breaking mode.
    if assured <= 0 and error < 0.01:
        probes = probe_sectors(state, -max(error, 1e-8), 1e-2)
        if any(probe.direction is not None for probe in probes):
            return 1.0
    return error


def adhesion_energy(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """⟨V⟩ in eV/Å², on finer and finer grids until it stands still."""
    shape = resolution.padded(resolution.cell.extent(spectrum.indices) + 4)
    limit = max(_MAX_QUADRATURE_POINTS, 2 * math.prod(shape))
    previous = math.inf
    while True:
        state = state_on(bilayer, Grid(resolution.cell, shape), spectrum)
        change = abs(state.adhesion - previous)
        round_off = 1e-15 * state.functional.potential.scale * min(1e6 * state.size, 1.0)
        if change <= 1e-11 * abs(state.adhesion) + round_off:
            return state.adhesion
        shape, previous = fast_shape(0.7 * np.array(shape)), state.adhesion
        if math.prod(shape) > limit and math.isfinite(change):
            warn_accuracy(
                f"This field (RMS {state.size:.3g} Å) is too wild to integrate: its adhesion "
                f"energy is uncertain by {change:.1g} eV/Å². Use IterativeFourier."
            )
            return state.adhesion


def lowest_eigenvalue(bilayer: Bilayer, resolution: Resolution, spectrum: Spectrum) -> float:
    """The least δ²E / ⟨|u|²⟩ over periodic, zero-mean perturbations u, in eV/Å⁴."""
    state = state_on(bilayer, Grid(resolution.cell, judging_shape(resolution, spectrum)), spectrum)
    return min(_lowest_in_sector(state, sector) for sector in state.sectors())


def _lowest_in_sector(state: State, sector: Parities) -> float:
    """Of the plain Hessian, which is P^½ H P^½ for the Hessian H in y."""
    functional, (product, preconditioner, _) = state.functional, state.hessian(sector)
    root, noise = functional.root(functional.grid), functional.noise()

    def on_rows(outer: Operator, inner: Operator) -> Operator:
        def image(row: Floats) -> Floats:
            values = outer(inner(outer(row.view(complex).reshape(noise.shape))))
            return np.ascontiguousarray(values).view(float).ravel()

        return lambda block: np.array([image(row) for row in np.ascontiguousarray(block)])

    inverse = on_rows(functional.amplitudes, preconditioner or np.asarray)
    start = inverse(noise.view(float).reshape(1, -1))
    hessian = Hessian(on_rows(root.__call__, product), inverse)
    return float(lowest_eigenpairs(hessian, start, 1, 1e-11 * functional.softest).values[0])
