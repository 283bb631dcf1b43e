"""The in-plane phonons and phasons of relaxed layers."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..functional.grid import fast_shape
from ..geometry import zone
from ..geometry.zone import Progress
from ..minimise.resolution import StackResolution
from ..models.bilayer import potential
from ..models.records import Record, plain
from ..numerics.arrays import Floats, Vector
from ..result.layered import LayeredResult
from ..vibrations.dynamics import Bodies, sound_tensor, squared_speeds, zero_modes
from ..vibrations.spectra import Modes
from ..vibrations.stability import a_minimum, check_held, waves_of
from ..vibrations.waves import Waves
from .masses import mass_densities_of
from .modes import PhononModes

#: ħω in eV, and a speed in m/s, where ω² is in eV/(amu Å²).
_ENERGY = 64.654151e-3
_SPEED = 9822.6947
MAX_COUNT = 200
DIRECTIONS_DEG = (0, 30, 60, 90, 120, 150)
_TOLERANCE = 3e-8  # of ω², relative to the highest that is asked for or the shear mode's
_TRIALS = np.array([[0.0, 0.0], [0.31, 0.13]])


def _signed_root(squares: Floats) -> Floats:
    return np.sign(squares) * np.sqrt(abs(squares))


@attrs.frozen(eq=False, slots=False)
class Phonons:
    """Harmonic, undamped motion in the plane, about a minimum from ``relax`` or ``relax_stack``.

    ``mass_densities`` in amu/Å² is (top, bottom) for a bilayer, and lists a stack's layers from the
    bottom up. It follows from the layers' atoms or names, where they have them. A bilayer of equal
    layers has the bands of their relative motion. Anything else has all its bands, sound too.
    Wave vectors are fractions of the cell's reciprocal vectors. A negative energy or speed stands
    for an imaginary one.
    """

    result: LayeredResult = attrs.field(converter=a_minimum)
    mass_densities: tuple[float, ...] = attrs.field(default=None)
    #: The basis that was found good for each count, the error that it leaves in ħω, and its modes.
    _bases: dict[int, tuple[Waves, float, Vector]] = attrs.field(
        factory=dict, init=False, repr=False
    )

    def __attrs_post_init__(self) -> None:
        masses = mass_densities_of(self.result.layout, self.mass_densities)
        object.__setattr__(self, "mass_densities", masses)
        if any(self.result.layout.held):
            check_held(self._waves(self._resolution.survey(), 3), self._bodies)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: the constructor's arguments, and none of the caches."""
        return {"result": self.result, "mass_densities": self.mass_densities}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the constructor's arguments, and drop the caches in a release's pickle."""
        self.__dict__.update(
            result=state["result"], mass_densities=state["mass_densities"], _bases={}
        )

    def energies(self, q: ArrayLike, count: int = 8, *, progress: Progress | None = None) -> Floats:
        """The lowest ħω in eV, ascending, in shape (..., count). ``progress`` gets two counts."""
        fractions = zone.wave_vectors(q, "q")
        flat = fractions.reshape(-1, 2)
        if progress is not None:
            progress(0, len(flat))
        waves, _, known = self._basis(count)
        squares = self._lowest(waves, int(count)).values(self._q(flat), progress, known)
        if progress is not None:
            progress(len(flat), len(flat))
        return _ENERGY * _signed_root(squares).reshape(*fractions.shape[:-1], int(count))

    def modes(self, q: ArrayLike, count: int = 8) -> PhononModes:
        """The patterns of the lowest modes at one wave vector."""
        fractions = zone.wave_vector(q, "q")
        waves = self._basis(count)[0]
        found = self._lowest(waves, int(count)).at(self._q(fractions[None]))
        squares, z = (part[0, : int(count)] for part in found)
        layout = self.result.layout
        moves = self._bodies.moves
        slots = tuple(waves.order.T)
        z = z.reshape(len(z), moves.shape[1], 2, *waves.shape)[(..., *slots)]
        u = np.einsum("lb,mbxw->mlwx", moves[layout.listed], z + 0j) * math.sqrt(self._reduced_mass)
        # A mode's phase is free. This one makes its largest amplitude real and positive.
        flat = u.reshape(len(u), -1)
        largest = flat[np.arange(len(u)), abs(flat).argmax(axis=1)]
        u *= (abs(largest) / largest)[:, None, None, None]
        return PhononModes(
            self.result.interface(layout.reference).geometry,
            zone.shortest_image(fractions, layout.reciprocal_vectors),
            _ENERGY * _signed_root(squares),
            waves.indices[slots],
            u,
            masses=() if layout.names else self.mass_densities,
        )

    def speeds(self, direction_deg: ArrayLike = 0.0) -> Floats:
        """Of long waves at this angle from x, in m/s, ascending on a last axis.

        There is one for each uniform motion that costs nothing. Equal layers have two phasons;
        others have four waves that mix phasons and sound, two on a rigid layer, and two more for
        each offset that is free.
        """
        angles = checks.real_array(direction_deg, "direction_deg")
        return _SPEED * _signed_root(squared_speeds(self._sound, angles))

    @property
    def shear_mode(self) -> float:
        """ħω in eV of the aligned layers' highest shear mode, which dominates at small twist."""
        curvatures = [potential(x).curvature_at_minimum for x in self.result.layout.bilayers]
        return _ENERGY * math.sqrt(np.linalg.norm(self._bodies.springs(np.array(curvatures)), 2))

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
        long = n1 * n2 * len(self._bodies.shear) > 10_000
        return f"These phonons will take long: they need {n1} × {n2} plane waves." * long

    def path(
        self, points: int = 60, count: int = 8, *, progress: Progress | None = None
    ) -> zone.Path:
        """The bands along Γ M K Γ or, if the zone is not regular, past each different M and K."""
        reciprocal = self.result.layout.reciprocal_vectors
        labels, corners = zone.tour(reciprocal)
        fractions, distances, rows = zone.route(corners, reciprocal, points)
        energies = self.energies(fractions, count, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(labels), tuple(rows))

    def density_of_states(
        self, mesh: int = 12, count: int = 8, bins: int = 200, *, progress: Progress | None = None
    ) -> zone.DensityOfStates:
        """From mesh × mesh wave vectors, up to where the lowest ``count`` bands are all."""
        side = checks.whole(mesh, "mesh", 2, zone.MAX_MESH)
        bins = checks.whole(bins, "bins", 1, 100_000)
        count = checks.whole(count, "count", 1, MAX_COUNT - 1)
        points = zone.mesh(self.result.layout.reciprocal_vectors, side).reshape(-1, 2)
        rows, columns = np.divmod(np.arange(side * side), side)
        twins = np.minimum(rows * side + columns, -rows % side * side + -columns % side)
        needed, where = np.unique(twins, return_inverse=True)  # ω(-q) = ω(q)
        bands = self.energies(points[needed], count + 1, progress=progress)[where]
        edges = np.linspace(min(bands.min(), 0), bands[:, -1].min(), bins + 1)
        if edges[-1] <= self._basis(count + 1)[1]:
            raise InputError(f"count = {count} holds only waves that start at 0; give 4 or more.")
        return zone.density_of_states(bands.reshape(side, side, -1), edges)

    def record(self, count: int = 8, *, progress: Progress | None = None) -> Record:
        """The main numbers as plain data, as ``phonons --json`` has them: ``count`` energies at
        each named point of the zone, and the speeds in six directions."""
        named = dict(zip(*zone.tour(self.result.layout.reciprocal_vectors), strict=True))
        energies = self.energies(list(named.values()), count, progress=progress)
        record = {x: getattr(self, x) for x in ("mass_densities", "shear_mode", "error_estimate")}
        record |= {"q": named, "energies": dict(zip(named, energies, strict=True))}
        record |= {"directions_deg": DIRECTIONS_DEG, "speeds": self.speeds(DIRECTIONS_DEG)}
        return plain(self.result.problem_record() | record)

    @property
    def _reduced_mass(self) -> float:
        return 1 / sum(1 / density for density in self.mass_densities)

    @cached_property
    def _bodies(self) -> Bodies:
        layout = self.result.layout
        masses = [self.mass_densities[index] for index in layout.listed]  # its own inverse
        bodies = Bodies.layers(layout, masses)
        if not layout.names or np.ptp(np.array([bodies.bulk, bodies.shear, masses]), 1).any():
            return bodies
        return Bodies.relative(layout.bilayers[0], self._reduced_mass)

    @cached_property
    def _sound(self) -> Floats:
        return sound_tensor(self._basis(8)[0], self._bodies)

    @cached_property
    def _resolution(self) -> StackResolution:
        return StackResolution(self.result.layout)

    def _scale(self, count: int) -> float:
        """About the larger of the shear mode's ω² and the highest of so many bands'."""
        free = float(self._bodies.shear.max() * self._resolution.cell.lengths.prod()) * count / 6
        return free + (self.shear_mode / _ENERGY) ** 2

    def _q(self, fractions: Floats) -> Floats:
        return zone.shortest_vector(fractions, self.result.layout.reciprocal_vectors)

    def _lowest(self, waves: Waves, count: int) -> Modes:
        return Modes(waves, self._bodies, count, 0.01 * _TOLERANCE * self._scale(count))

    def _basis(self, count: int) -> tuple[Waves, float, Vector]:
        """Grow the basis until a larger one changes nothing, and the phasons start from 0."""
        count = max(checks.whole(count, "count", 1, MAX_COUNT), 8)
        if count not in self._bases:
            lengths = self._resolution.cell.lengths
            reach = math.sqrt(count * lengths.prod()) / lengths
            waves = self._waves(np.maximum(self._resolution.for_error(1e-5), reach + 2), count)
            found = self._lowest(waves, count).at(trials := self._q(_TRIALS))
            for _ in range(5):
                larger = self._waves(1.2 * np.array(waves.shape) / 2 + 1, count)
                known = found.vectors
                squares = found.values[:, :count]
                start = larger.embedded(waves, known)
                found = self._lowest(larger, count).at(trials, start)
                better = found.values[:, :count]
                converged = abs(better - squares).max() <= _TOLERANCE * self._scale(count)
                exact = better.copy()
                exact[0, np.argsort(abs(better[0]))[: len(zero_modes(waves, self._bodies))]] = 0
                error = _ENERGY * float(abs(_signed_root(exact) - _signed_root(squares)).max())
                if converged:
                    break
                waves = larger
                known = found.vectors
            else:
                warn_accuracy(
                    f"The phonons' basis did not converge: expect errors of {error:.1g} eV."
                )
            self._bases[count] = waves, error, known
        return self._bases[count]

    def _waves(self, half_sides: Floats, count: int) -> Waves:
        return waves_of(self.result, fast_shape(half_sides), self._bodies, count)
