"""The bilayer's minimisation, with what a stack adds: several starts, and nearly free offsets."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..functional.grid import Grid, Shape, Spectrum, fast_shape
from ..functional.protocols import GridState
from ..geometry import lattice
from ..minimise.driver import LARGE, Minimisation
from ..minimise.resolution import StackResolution
from ..minimise.watch import Watch
from ..models.layout import Layout
from ..numerics.arrays import Vector, norm
from ..numerics.newton import descend
from ..numerics.probe import Probe
from .energy import StackFunctional
from .soft_modes import SoftModes

_STARTS, _AGREEING = 8, 3
_ROUND_OFF = 1e-14  # of a gradient, with a margin


class StackMinimisation(Minimisation):
    """One solve of a stack."""

    def __init__(
        self,
        layout: Layout,
        resolution: StackResolution,
        tolerance: float,
        max_grid_points: int,
        watch: Watch,
    ) -> None:
        self._layout, self._brief = layout, False
        self._sliding = [
            index
            for index, bilayer in enumerate(layout.bilayers)
            if index != layout.reference
            and not layout.held[index]
            and any(bilayer.shells + bilayer.sine_shells)
        ]
        #: The free offsets between moirés, as against those of aligned layers.
        self._phasons = [index for index in self._sliding if layout.counts[index].any()]
        make = partial(StackFunctional, layout, self._sliding, np.zeros(len(layout.held), complex))
        super().__init__(make, resolution, tolerance, max_grid_points, watch)

    @property
    def reached(self) -> tuple[StackFunctional, Vector]:
        """The latest field."""
        functional, y = self.latest or self._move_to(
            fast_shape(self._resolution.survey()), 1.0, True
        )
        assert isinstance(functional, StackFunctional)
        return functional, y

    def to(self, tolerance: float) -> tuple[GridState, float]:
        """``run`` to this tolerance. A second call goes on from the first one's minimum."""
        self._tolerance = tolerance
        return self.run()

    def start_from(self, spectrum: Spectrum, shifts: Vector) -> None:
        """Begin at a smaller cell's minimum, on a rough grid, and end the starts if they agree."""
        functional, _ = self._move_to(fast_shape(self._resolution.survey(rough=True)), 1.0, False)
        assert isinstance(functional, StackFunctional)
        grid = functional.grid
        modes = spectrum.indices @ grid.cell.inverse
        small = np.flatnonzero((2 * abs(modes) < grid.shape).all(axis=1))
        slots, signs = grid.slots(*modes[small].astype(np.int64).T)
        there = np.column_stack([grid.m1.take(slots), grid.m2.take(slots)]) * signs[:, None]
        fits = grid.kept.take(slots) & (there == modes[small]).all(axis=1)
        parts = np.zeros((2, len(spectrum.sine), grid.kept.size), complex)
        parts[0][:, slots[fits]] = spectrum.sine[:, small[fits]] * signs[fits]
        parts[1][:, slots[fits]] = spectrum.cosine[:, small[fits]]
        amplitudes = math.sqrt(2) * parts.reshape(2, -1, *grid.kept.shape)
        self.latest, self._brief = (functional, functional.unknowns(amplitudes, shifts)), True
        self._approach()
        self._surveyed = self._settle(fast_shape(self._resolution.survey()), 1.0, 1e-6)

    def _follow_the_minimum(self) -> Probe | None:
        if self.latest is None:
            self._surveyed = super()._follow_the_minimum()
        return self._surveyed

    def _approach(self) -> None:
        """Where there can be several minima, also start from random fields, and keep the lowest."""
        if not (self._phasons or self._layout.is_supercell):
            return super()._approach()
        resolution, target = self._resolution, 1e-5
        shape = fast_shape(resolution.survey(rough=self._brief))
        if is_large := math.prod(fast_shape(resolution.survey())) > LARGE:
            shape, target = fast_shape(resolution.sketch()), 1e-4
        self._settle(shape, 1.0, target, rough=True)
        functional, y = self.reached
        lowest, rng = functional.at(y).energy, np.random.default_rng(0)
        energies, first = [lowest], functional
        if is_large:  # most of the way from a random field can be gone on half the points
            first = functional.on(
                Grid(resolution.cell, fast_shape(np.array(shape) / 3)), 1.0, False
            )
        for number in range(1, _STARTS + 1):
            if self._brief and number > _AGREEING and np.ptp(energies) < 1e-5 * abs(lowest):
                break
            count = self._watch.counter(f"trying start {number} of {_STARTS}", shape)
            y = self._random_start(first, rng)
            if is_large:
                y = functional.carried(first, descend(first, y, 1e-3, count).y)
            state = descend(functional, y, target, count)
            energies.append(state.energy)
            if state.energy < lowest - 1e-7 * functional.energy_scale:
                lowest, self.latest = state.energy, (functional, state.y)
        if is_large and not self._layout.bending:
            hessian = self._descend(shape, 1.0, 3e-6).hessian()
            count = self._watch.counter("finding the softest modes", shape)
            self._make = partial(
                functional.on, soft=SoftModes(hessian, functional.noise(), functional.grid, count)
            )

    def _random_start(self, functional: StackFunctional, rng: np.random.Generator) -> Vector:
        """Long waves that move aligned layers together, and any offsets between the moirés."""
        layout, grid = self._layout, functional.grid
        constant = layout.bilayers[layout.reference].lattice_constant
        own = lattice.reciprocal_vectors(constant) @ layout.matrix
        damping = grid.kept / (1 + (abs(grid.wave_vectors()) / np.hypot(*own.T).min()) ** 2) ** 2
        blocks = np.append(0, np.cumsum(layout.counts.any(axis=(1, 2))))
        noise = rng.standard_normal((2, blocks[-1] + 1, *damping.shape, 2)).view(complex)[..., 0]
        noise[:, blocks[np.array(layout.rigid)]] = 0
        amplitudes = (noise * damping)[:, blocks]
        amplitudes *= rng.uniform(0.02, 0.15) * constant * math.sqrt(len(blocks))
        amplitudes /= norm((noise * damping)[:, blocks]) or 1.0
        shifts = np.zeros(len(layout.held), complex)
        for index in self._phasons:
            atomic = lattice.lattice_vectors(layout.bilayers[index].lattice_constant) @ [1, 1j]
            shifts[index] = rng.uniform(-0.5, 0.5, 2) @ atomic
        return functional.unknowns(amplitudes, shifts)

    def _decide(self, shape: Shape) -> Probe:
        """Hold the moirés' offsets where they are, if round-off hides what would move them."""
        stiffness = super()._decide(shape)
        if not self._phasons or stiffness.lowest > _ROUND_OFF / self._tolerance:
            return stiffness
        functional, y = self.reached
        self._sliding = [index for index in self._sliding if index not in self._phasons]
        shifts, self._phasons = functional.shifts(y), []
        self._hold(StackFunctional(self._layout, self._sliding, shifts, functional.grid, 1, True))
        return super()._decide(shape)

    def _hold(self, flat: StackFunctional) -> None:
        self._make = flat.on
