"""A stack's minimisation, with what bending adds: a start held flat, and random ripples."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..functional.grid import Grid, Shape, fast_shape
from ..minimise.resolution import StackResolution
from ..models.bending import spacing_waves
from ..models.bilayer import potential
from ..numerics.arrays import Floats, Vector, dot
from ..numerics.eigen import lowest_eigenpairs
from ..numerics.newton import descend
from ..numerics.objective import Hessian
from ..numerics.probe import Probe
from ..result.heights import Heights
from .bent_energy import BentFunctional, BentState
from .energy import StackFunctional
from .minimisation import StackMinimisation

_RIPPLES, _SLOPE = 4, 0.05
_LEAST_POINTS = 24  # along a moiré's side, since ripples sharpen into ridges


class BentResolution(StackResolution):
    """The verification finds how much finer than the walls the ridges are."""

    def survey(self, strength: float = 1.0, rough: bool = False) -> Floats:
        """As for flat layers, but never coarse."""
        least = 0 if rough else _LEAST_POINTS / 2 * self._first_shell
        return np.maximum(super().survey(strength, rough), least)


class BentMinimisation(StackMinimisation):
    """One solve of a stack that bends. ``stays_level`` keeps its mean surface flat to the end."""

    stays_level = False

    @property
    def bent(self) -> tuple[BentFunctional, Vector]:
        """The latest field, with no heights if it has not come that far."""
        if self.latest is not None and isinstance(self.latest[0], BentFunctional):
            return self.latest[0], self.latest[1]
        flat, y = super().reached
        functional = BentFunctional(flat.on(flat.grid, 1.0, True), False)
        return functional, functional.carried(flat, y)

    @property
    def reached(self) -> tuple[StackFunctional, Vector]:
        """Its part in the plane."""
        if self.latest is not None and isinstance(self.latest[0], BentFunctional):
            return self.latest[0].flat, self.latest[0].planar(self.latest[1])
        return super().reached

    def _follow_the_minimum(self) -> Probe | None:
        """A twisted bilayer that is flat is almost stationary, so one descent would stay there."""
        if self.latest is not None:
            return self._surveyed
        self._follow_to_a_start()
        shape = fast_shape(self._resolution.survey())
        flat = self._descend(shape, 1.0, 1e-3).functional
        assert isinstance(flat, StackFunctional)
        if not any(self._layout.rigid):
            self._make = partial(_bent, flat, True)
            self._surveyed = self._settle(shape, 1.0, 1e-6, rough=not self.stays_level)
        if not self.stays_level:
            self._make = partial(_bent, flat, False)
            self._try_ripples(shape)
            self._surveyed = self._settle(shape, 1.0, 1e-6)
        return self._surveyed

    def _try_ripples(self, shape: Shape) -> None:
        start = self._move_to(shape, 1.0, True)[1]
        self._settle(shape, 1.0, 1e-4, rough=True)
        (functional, y), rng = self.bent, np.random.default_rng(0)
        lowest = functional.at(y).energy
        ripples = [functional.random_heights(rng, _SLOPE) for _ in range(_RIPPLES)]
        for number, ripple in enumerate((sign * x for x in ripples for sign in (1, -1)), 1):
            count = self._watch.counter(f"trying ripple {number} of {2 * _RIPPLES}", shape)
            state = descend(functional, start + ripple, 1e-4, count)
            if state.energy < lowest - 1e-6 * functional.energy_scale:
                lowest, self.latest = state.energy, (functional, state.y)

    def _hold(self, flat: StackFunctional) -> None:
        self._make = partial(_bent, flat, self.stays_level)


def _bent(
    flat: StackFunctional, level: bool, grid: Grid, strength: float, precise: bool
) -> BentFunctional:
    return BentFunctional(flat.on(grid, 1.0, True), level)


def heights_of(functional: BentFunctional, y: Vector, state: BentState) -> Heights:
    """For a result. The state is that of the same field, perhaps on a larger grid."""
    layout, parts = functional.flat.layout, dict(state.parts)
    indices, sine, cosine = functional.grid.gather(*functional.heights(y) * 0.5**0.5)
    trace, deviator = state.cell_strain
    strain = np.array(
        [[trace + deviator.real, deviator.imag], [deviator.imag, trace - deviator.real]]
    )
    patterns = zip(layout.bilayers, layout.offsets, layout.counts, strict=True)
    rigid = [
        potential(x).mean(f, n) + functional.pressure * spacing_waves(x).mean(f, n)
        for x, f, n in patterns
    ]
    parts["adhesion"] = parts["adhesion"] - rigid
    spacings = state.spacings - functional.pressure / functional.springs.ravel()
    lengths = spacings, functional.spacings.ravel()
    amplitudes = cosine - 1j * sine
    return Heights(indices, layout.reciprocal_vectors, amplitudes, *lengths, strain / 2 + 0, parts)


def least_support(held: BentFunctional, y: Vector) -> float:
    """The weakest spring on the mean surface that leaves a level minimum without a negative mode.

    Each step adds what makes the lowest mode neutral, which converges quadratically from below.
    """
    functional = BentFunctional(held.flat, False)
    product = functional.at(functional.carried(held, y)).hessian().product
    none, support = functional.flat.zeros(), 0.0

    def spring(vector: Vector) -> Vector:
        heights = functional.heights(vector)
        forces = np.broadcast_to(heights.mean(axis=1, keepdims=True), heights.shape)
        return np.concatenate([none, functional.height_forces(forces / heights.shape[1])])

    def rows(block: Vector) -> Vector:
        return np.array([product(row) + support * spring(row) for row in block])

    rng = np.random.default_rng(0)
    block = np.array([functional.random_heights(rng, _SLOPE) for _ in range(6)])
    while True:
        (value, *_), (mode, *_) = lowest_eigenpairs(Hessian(rows), block, 1, 1e-9)
        step = -float(value) / dot(mode, spring(mode))
        if step <= 1e-5 * support:
            return support + max(step, 0)
        support, block[0] = support + step, mode
