"""The in-plane phonons and phasons of a relaxed bilayer."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..functional.grid import fast_shape
from ..functional.resolution import Resolution
from ..geometry import zone
from ..geometry.zone import Progress
from ..models.bilayer import potential
from ..numerics.arrays import Floats
from ..result.result import RelaxationResult
from .dynamics import Bodies, lowest_modes, sound_tensor, squared_speeds
from .masses import mass_densities_of
from .modes import PhononModes
from .waves import Waves, a_minimum

#: ħω in eV, and a speed in m/s, where ω² is in eV/(amu Å²).
_ENERGY, _SPEED = 64.654151e-3, 9822.6947
MAX_COUNT = 200
_MAX_NUMBERS = 20_000_000  # in a block of vectors; the eigensolver holds about twenty blocks
_TOLERANCE = 3e-8  # of ω², relative to the highest that is asked for or the shear mode's
_TRIALS = np.array([[0.0, 0.0], [0.31, 0.13]])


def _signed_root(squares: Floats) -> Floats:
    return np.sign(squares) * np.sqrt(abs(squares))


@attrs.frozen(eq=False, slots=False)
class Phonons:
    """Harmonic, undamped motion in the plane, about a minimum from ``relax``.

    ``mass_densities`` is (top, bottom) in amu/Å², and is known for the shipped materials. Equal
    layers have the bands of their relative motion, and unequal ones those of both layers.
    Wave vectors are fractions of (g1, g2). A negative energy or speed stands for an imaginary one.
    """

    result: RelaxationResult = attrs.field(converter=a_minimum)
    mass_densities: tuple[float, float] = attrs.field(default=None)
    #: The basis that was found good for each count, and the error that it leaves in ħω.
    _bases: dict[int, tuple[Waves, float]] = attrs.field(factory=dict, init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        masses = mass_densities_of(self.result.bilayer, self.mass_densities)
        object.__setattr__(self, "mass_densities", masses)

    def energies(self, q: ArrayLike, count: int = 8, *, progress: Progress | None = None) -> Floats:
        """The lowest ħω in eV, ascending, in shape (..., count). ``progress`` gets two counts."""
        fractions = zone.wave_vectors(q, "q")
        flat = fractions.reshape(-1, 2)
        if progress is not None:
            progress(0, len(flat))
        waves = self._basis(count)[0]
        squares, step = np.empty((len(flat), int(count))), max(4000 // waves.kept.size, 1)
        for start in range(0, len(flat), step):
            part = slice(start, start + step)
            squares[part] = self._solve(waves, flat[part], int(count))[0]
            if progress is not None:
                progress(min(start + step, len(flat)), len(flat))
        return _ENERGY * _signed_root(squares).reshape(*fractions.shape[:-1], int(count))

    def modes(self, q: ArrayLike, count: int = 8) -> PhononModes:
        """The patterns of the lowest modes at one wave vector."""
        fractions, waves = zone.wave_vector(q, "q"), self._basis(count)[0]
        (squares,), (z,) = self._solve(waves, fractions[None], int(count))
        c, slots = self._bodies.coupling, tuple(waves.order.T)
        z = np.moveaxis(z.reshape(len(z), len(c), 2, *waves.shape)[(..., *slots)], 2, 3)
        u = z * (abs(c) * math.sqrt(self._reduced_mass))[:, None, None] + 0j
        # A mode's phase is free. This one makes its largest amplitude real and positive.
        flat = u.reshape(len(u), -1)
        largest = flat[np.arange(len(u)), abs(flat).argmax(axis=1)]
        u *= (abs(largest) / largest)[:, None, None, None]
        return PhononModes(
            self.result.geometry,
            zone.shortest_image(fractions, self.result.geometry.reciprocal_vectors),
            _ENERGY * _signed_root(squares),
            waves.indices[slots],
            u if len(c) == 2 else np.concatenate([u, -u], axis=1) / 2,
        )

    def speeds(self, direction_deg: ArrayLike = 0.0) -> Floats:
        """Of long waves at this angle from x, in m/s, ascending on a last axis.

        Equal layers have two phasons. Unequal ones have four waves that mix phasons and sound.
        """
        angles = checks.real_array(direction_deg, "direction_deg")
        return _SPEED * _signed_root(squared_speeds(self._sound, angles))

    @property
    def shear_mode(self) -> float:
        """ħω in eV of the aligned bilayer's shear mode: where the weight gathers at small twist."""
        curvature = potential(self.result.bilayer).curvature_at_minimum
        return _ENERGY * math.sqrt(curvature / self._reduced_mass)

    @property
    def error_estimate(self) -> float:
        """In eV: how far the lowest eight energies move on a larger basis, or lie from 0 at q = 0.

        It is largest for the phasons at q = 0, where an error in ω² shows as its square root.
        """
        return self._basis(8)[1]

    @property
    def forecast(self) -> str:
        """Why each wave vector is likely to take a second or more, or nothing."""
        n1, n2 = fast_shape(self._resolution.for_error(1e-5))
        long = n1 * n2 * len(self._bodies.coupling) > 10_000
        return f"These phonons will take long: they need {n1} × {n2} plane waves." * long

    def path(
        self, points: int = 60, count: int = 8, *, progress: Progress | None = None
    ) -> zone.Path:
        """The bands along Γ M K Γ or, if the zone is not regular, past each different M and K."""
        reciprocal = self.result.geometry.reciprocal_vectors
        labels, corners = zone.tour(reciprocal)
        fractions, distances, rows = zone.route(corners, reciprocal, points)
        energies = self.energies(fractions, count, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(labels), tuple(rows))

    def density_of_states(
        self, mesh: int = 12, count: int = 8, bins: int = 200, *, progress: Progress | None = None
    ) -> zone.DensityOfStates:
        """From mesh × mesh wave vectors, up to where the lowest ``count`` bands are all."""
        side, bins = (
            checks.whole(mesh, "mesh", 2, zone.MAX_MESH),
            checks.whole(bins, "bins", 1, 100_000),
        )
        count = checks.whole(count, "count", 1, MAX_COUNT - 1)
        points = zone.mesh(self.result.geometry.reciprocal_vectors, side).reshape(-1, 2)
        rows, columns = np.divmod(np.arange(side * side), side)
        twins = np.minimum(rows * side + columns, -rows % side * side + -columns % side)
        needed, where = np.unique(twins, return_inverse=True)  # ω(-q) = ω(q)
        bands = self.energies(points[needed], count + 1, progress=progress)[where]
        edges = np.linspace(min(bands.min(), 0), bands[:, -1].min(), bins + 1)
        if edges[-1] <= self._basis(count + 1)[1]:
            raise InputError(f"count = {count} holds only waves that start at 0; give 4 or more.")
        return zone.density_of_states(bands.reshape(side, side, -1), edges)

    @property
    def _reduced_mass(self) -> float:
        return 1 / sum(1 / density for density in self.mass_densities)

    @cached_property
    def _bodies(self) -> Bodies:
        both = Bodies.both(self.result.bilayer, self.mass_densities)
        if np.ptp([both.bulk, both.shear, abs(both.coupling)], axis=1).any():
            return both
        return Bodies.relative(self.result.bilayer, self._reduced_mass)

    @cached_property
    def _sound(self) -> Floats:
        return sound_tensor(self._basis(8)[0], self._bodies)

    @cached_property
    def _resolution(self) -> Resolution:
        return Resolution(self.result.bilayer, self.result.geometry)

    def _scale(self, count: int) -> float:
        """About the larger of the shear mode's ω² and the highest of so many bands'."""
        free = float(self._bodies.shear.max() * self._resolution.cell.lengths.prod()) * count / 6
        return free + (self.shear_mode / _ENERGY) ** 2

    def _solve(self, waves: Waves, fractions: Floats, count: int) -> tuple[Floats, Floats]:
        reciprocal = self.result.geometry.reciprocal_vectors
        q = zone.shortest_image(fractions, reciprocal) @ reciprocal
        return lowest_modes(waves, self._bodies, q, count, 0.01 * _TOLERANCE * self._scale(count))

    def _basis(self, count: int) -> tuple[Waves, float]:
        """Grow the basis until a larger one changes nothing, and the phasons start from 0."""
        count = max(checks.whole(count, "count", 1, MAX_COUNT), 8)
        if count not in self._bases:
            lengths = self._resolution.cell.lengths
            reach = math.sqrt(count * lengths.prod()) / lengths
            waves = self._waves(np.maximum(self._resolution.for_error(1e-5), reach + 2), count)
            squares = self._solve(waves, _TRIALS, count)[0]
            for _ in range(5):
                larger = self._waves(1.2 * np.array(waves.shape) / 2 + 1, count)
                better = self._solve(larger, _TRIALS, count)[0]
                converged = abs(better - squares).max() <= _TOLERANCE * self._scale(count)
                exact = better.copy()
                exact[0, np.argsort(abs(better[0]))[: 2 * len(self._bodies.coupling)]] = 0
                error = _ENERGY * float(abs(_signed_root(exact) - _signed_root(squares)).max())
                if converged:
                    break
                waves, squares = larger, better
            else:
                warn_accuracy(
                    f"The phonons' basis did not converge: expect errors of {error:.1g} eV."
                )
            self._bases[count] = waves, error
        return self._bases[count]

    def _waves(self, half_sides: Floats, count: int) -> Waves:
        shape = fast_shape(half_sides)
        numbers = math.prod(shape) * 2.5 * len(self._bodies.coupling) * count
        if numbers > _MAX_NUMBERS:
            raise UnsupportedProblemError(
                f"{count} phonon bands of this moiré need {shape[0]} × {shape[1]} plane waves, and "
                f"about {numbers * 200 / 1e9:.0f} GB, more than the limit of 4. Take a larger "
                f"twist{', or fewer bands' * (count > 8)}."
            )
        return Waves(self.result, self._resolution, shape)
