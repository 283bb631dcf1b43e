"""The search for the minimum of a flat stack.

It follows the minimum from weak adhesion, as a bilayer's does. But a stack can have many minima:
its moirés can slide against one another, and a supercell's walls can move. So it also tries random
starts. And the offset between two moirés can be so nearly free that it has to be held.

A held offset is fixed during the solve. The survey grid is the coarse grid on which minima are
sought and compared.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from ..functional.grid import Grid, Shape, Spectrum, fast_shape
from ..geometry import lattice
from ..minimise import search, stages
from ..minimise.iterate import Iterate, RigidLayers, Start
from ..minimise.stages import Run
from ..minimise.starts import lowest_of, seeded_generator
from ..models.layout import Layout
from ..numerics import newton
from ..numerics.arrays import Vector, norm
from ..numerics.objective import Count
from ..numerics.probe import Probe
from .energy import StackFunctional
from .soft_modes import SoftModes

#: The number of random starts. More would find few further minima, and each costs a descent.
_STARTS = 8
#: The target of each start's descent, on an ordinary cell and on a large one. The energy errs by
#: its square, which is well below the tie, as a fraction of the energy's scale.
_START_TARGET = 1e-5
_LARGE_START_TARGET = 1e-4
_TIE = 1e-7
#: On a large cell, a start first descends to this target on a still coarser grid.
_COARSE_TARGET = 1e-3
#: The target of the field whose softest modes become a large cell's preconditioner.
_SOFT_MODES_TARGET = 3e-6
#: The round-off of a gradient, with a margin.
_GRADIENT_ROUND_OFF = 1e-14


@attrs.frozen(eq=False)
class StackSearch:
    """Follows a flat stack's minimum from weak adhesion, and keeps the lowest of several starts."""

    layout: Layout

    def rigid_layers(self) -> RigidLayers[StackFunctional]:
        """Return the unrelaxed stack, with every offset free that can change the energy."""
        layout = self.layout
        sliding = _sliding_interfaces(layout)
        shifts = np.zeros(len(layout.held), complex)

        def energy_on(grid: Grid, strength: float, precise: bool) -> StackFunctional:
            return StackFunctional(layout, sliding, shifts, grid, strength, precise)

        return RigidLayers(energy_on)

    def first_minimum(self, run: Run) -> Iterate[StackFunctional]:
        """Return the lowest minimum that was found, on the survey grid."""
        return search.on_survey_grid(run, self.best_start(run))

    def best_start(self, run: Run) -> Start[StackFunctional]:
        """Return a field in the lowest basin that was found, before any check of its stability."""
        start = search.followed_from_weak_adhesion(run, self.rigid_layers())
        return self._approached(run, start, is_brief=False)

    def first_minimum_from(
        self, run: Run, spectrum: Spectrum, shifts: Vector
    ) -> Iterate[StackFunctional]:
        """Return a supercell's lowest minimum, starting from the minimum of a smaller cell.

        The ``spectrum`` counts its modes in this cell's reciprocal vectors. That start is a good
        one already, so the random starts are tried on a coarse grid, and end early if they agree.
        """
        rough_shape = fast_shape(run.resolution.survey(rough=True))
        energy = stages.moved(run, self.rigid_layers(), rough_shape).energy
        y = energy.unknowns(_amplitudes_on(energy.grid, spectrum), shifts)
        start = self._approached(run, Iterate(energy, y), is_brief=True)
        return search.on_survey_grid(run, start)

    def decided(
        self, run: Run, start: Start[StackFunctional], shape: Shape
    ) -> Iterate[StackFunctional]:
        """Return a stable minimum with its stiffness, and hold any offset that is nearly free."""
        minimum = search.on_final_grid(run, start, shape)
        held = with_phasons_held(run, minimum.energy, minimum.y, minimum.stiffness)
        if held is None:
            return minimum
        return stages.decided(run, minimum.into(held), search.DECIDING_TARGET)

    def _approached(
        self, run: Run, start: Start[StackFunctional], is_brief: bool
    ) -> Start[StackFunctional]:
        """Go on to the full adhesion. Where there can be several minima, keep the lowest."""
        if not self._can_have_several_minima():
            return search.approached(run, start)
        resolution = run.resolution
        if stages.is_large(fast_shape(resolution.survey())):
            return self._lowest_on_large_cell(run, start, is_brief)
        shape = fast_shape(resolution.survey(rough=is_brief))
        minimum = stages.past_saddles(run, stages.moved(run, start, shape), _START_TARGET)
        return _lowest_of_random_starts(run, minimum, _START_TARGET, is_brief)

    def _can_have_several_minima(self) -> bool:
        """Return whether the cell is a supercell, or has a moiré that slides against another."""
        layout = self.layout
        return layout.is_supercell or bool(_phasons(layout, _sliding_interfaces(layout)))

    def _lowest_on_large_cell(
        self, run: Run, start: Start[StackFunctional], is_brief: bool
    ) -> Iterate[StackFunctional]:
        """Try the starts on the coarsest grids, and prepare a preconditioner for the fine ones."""
        shape = fast_shape(run.resolution.sketch())
        minimum = stages.past_saddles(run, stages.moved(run, start, shape), _LARGE_START_TARGET)
        # Most of the descent from a random field needs only half the points.
        coarse_grid = Grid(run.resolution.cell, fast_shape(np.array(shape) / 3))
        coarse = minimum.energy.on(coarse_grid, 1.0, False)
        lowest = _lowest_of_random_starts(run, minimum, _LARGE_START_TARGET, is_brief, coarse)
        if self.layout.bending:
            return lowest
        return _with_soft_modes(run, stages.moved(run, lowest, shape))


def with_phasons_held(
    run: Run, energy: StackFunctional, y: Vector, stiffness: Probe | None
) -> StackFunctional | None:
    """Return the energy with the offsets between moirés held where they are, if they must be.

    They must be held if the Hessian is so soft that round-off would move them by more than
    the tolerance. Otherwise this returns None.
    """
    assert stiffness is not None
    phasons = _phasons(energy.layout, energy.sliding)
    if not phasons or stiffness.lowest > _GRADIENT_ROUND_OFF / run.limits.tolerance:
        return None
    still_sliding = [index for index in energy.sliding if index not in phasons]
    return StackFunctional(energy.layout, still_sliding, energy.shifts(y), energy.grid, 1.0, True)


def _sliding_interfaces(layout: Layout) -> list[int]:
    """Return the interfaces whose offset is free, and can change the energy."""
    sliding = []
    for index, bilayer in enumerate(layout.bilayers):
        has_adhesion = any(bilayer.shells + bilayer.sine_shells)
        if has_adhesion and index != layout.reference and not layout.held[index]:
            sliding.append(index)
    return sliding


def _phasons(layout: Layout, sliding: list[int]) -> list[int]:
    """Return those of the sliding interfaces that have a moiré, as against aligned layers."""
    return [index for index in sliding if layout.counts[index].any()]


def _lowest_of_random_starts(
    run: Run,
    minimum: Iterate[StackFunctional],
    target: float,
    is_brief: bool,
    coarse: StackFunctional | None = None,
) -> Iterate[StackFunctional]:
    """Return the lowest of a minimum and of the random starts, which may begin on ``coarse``."""
    energy = minimum.energy
    rng = seeded_generator()

    def next_start(count: Count) -> Vector:
        if coarse is None:
            return _random_field(energy, rng)
        state = newton.descend(coarse, _random_field(coarse, rng), _COARSE_TARGET, count)
        return energy.carried(coarse, state.y)

    return lowest_of(
        run,
        minimum,
        next_start,
        _STARTS,
        target=target,
        tie=lambda lowest: _TIE * energy.energy_scale,
        until_they_agree=is_brief,
    )


def _random_field(energy: StackFunctional, rng: np.random.Generator) -> Vector:
    """Return the unknowns of random long waves, with random offsets between the moirés.

    Aligned layers form a block that moves as one, since shearing them apart would cost much.
    """
    layout = energy.layout
    grid = energy.grid
    lattice_constant = layout.bilayers[layout.reference].lattice_constant
    moire_vectors = lattice.reciprocal_vectors(lattice_constant) @ layout.matrix
    moire_wave_number = np.hypot(*moire_vectors.T).min()
    damping = grid.kept / (1 + (abs(grid.wave_vectors()) / moire_wave_number) ** 2) ** 2

    has_moire = layout.counts.any(axis=(1, 2))
    block_of_layer = np.append(0, np.cumsum(has_moire))
    blocks = block_of_layer[-1] + 1
    noise = rng.standard_normal((2, blocks, *damping.shape, 2)).view(complex)[..., 0]
    noise[:, block_of_layer[np.array(layout.rigid)]] = 0

    # Each layer moves by 2 to 15 % of a lattice constant, RMS.
    amplitudes = (noise * damping)[:, block_of_layer]
    unscaled_size = norm(amplitudes)
    amplitudes *= rng.uniform(0.02, 0.15) * lattice_constant * math.sqrt(len(block_of_layer))
    if unscaled_size:
        amplitudes /= unscaled_size

    shifts = np.zeros(len(layout.held), complex)
    for index in _phasons(layout, energy.sliding):
        atomic_vectors = lattice.lattice_vectors(layout.bilayers[index].lattice_constant) @ [1, 1j]
        shifts[index] = rng.uniform(-0.5, 0.5, 2) @ atomic_vectors
    return energy.unknowns(amplitudes, shifts)


def _with_soft_modes(run: Run, iterate: Iterate[StackFunctional]) -> Iterate[StackFunctional]:
    """Descend, and give the energy its softest modes there as a preconditioner for finer grids."""
    state = stages.state_after_descent(run, iterate, _SOFT_MODES_TARGET)
    energy = state.functional
    count = run.counter("finding the softest modes", Iterate.of(state))
    soft_modes = SoftModes(state.hessian(), energy.noise(), energy.grid, count)
    return Iterate(energy.on(energy.grid, 1.0, False, soft_modes), state.y)


def _amplitudes_on(grid: Grid, spectrum: Spectrum) -> Vector:
    """Return each layer's amplitudes in a grid's layout, without the modes that do not fit."""
    modes = spectrum.indices @ grid.cell.inverse
    within_sides = np.flatnonzero((2 * abs(modes) < grid.shape).all(axis=1))
    slots, signs = grid.slots(*modes[within_sides].astype(np.int64).T)

    # A mode outside the grid's ellipse lands in a slot that stands for another mode, or for none.
    stored_modes = np.column_stack([grid.m1.take(slots), grid.m2.take(slots)]) * signs[:, None]
    fits = grid.kept.take(slots) & (stored_modes == modes[within_sides]).all(axis=1)

    parts = np.zeros((2, len(spectrum.sine), grid.kept.size), complex)
    sine, cosine = parts
    sine[:, slots[fits]] = spectrum.sine[:, within_sides[fits]] * signs[fits]
    cosine[:, slots[fits]] = spectrum.cosine[:, within_sides[fits]]
    return math.sqrt(2) * parts.reshape(2, -1, *grid.kept.shape)
