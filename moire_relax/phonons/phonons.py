"""The in-plane phonons and phasons of relaxed layers.

A small motion u of wave vector q obeys H(q) u = ω² ρ u, where H is the Hessian of the energy per
area and ρ holds the layers' masses per area. It is solved on plane waves q + g, whose number grows
until the lowest ω² stop changing. A body is a layer that is not rigid, or the relative motion of
two equal layers.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..functional.grid import fast_shape
from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..minimise.resolution import StackResolution
from ..models.bilayer import potential
from ..models.records import Record, plain
from ..numerics.arrays import Floats, Vector
from ..result.layered import LayeredResult
from ..vibrations.dynamics import Bodies, sound_tensor, squared_speeds, zero_modes
from ..vibrations.spectra import LowestModeSolver
from ..vibrations.stability import a_minimum, check_held, waves_of
from ..vibrations.waves import RelaxedBasis
from .masses import mass_densities_of
from .modes import PhononModes

#: ħω in eV, where ω² is 1 eV/(amu Å²).
_TO_EV = 64.654151e-3
#: A speed in m/s, where its square is 1 eV/amu.
_TO_METRES_PER_SECOND = 9822.6947
#: The most bands that may be asked for, which bounds the time and the memory.
MAX_COUNT = 200
#: The directions from x in which a record lists the speeds.
DIRECTIONS_DEG = (0, 30, 60, 90, 120, 150)
#: The error allowed in ω², relative to the highest that is asked for or the shear mode's.
_TOLERANCE = 3e-8
#: A basis is compared with a larger one at Γ and at a point without symmetry.
_TRIALS = np.array([[0.0, 0.0], [0.31, 0.13]])
#: A request for fewer bands uses the basis for this many, which is the default count.
_LEAST_COUNT = 8
#: The first basis resolves the relaxed field to this relative error.
_FIELD_ERROR = 1e-5
#: Each trial widens the basis by this factor: enough to show an error, at a modest cost.
_GROWTH = 1.2
#: After so many trials, a warning gives the error that is left.
_MAX_GROWTHS = 5
#: With more plane waves than this, over all bodies, a wave vector takes about a second or more.
_SLOW_WAVES = 10_000


class _ConvergedBasis(NamedTuple):
    """Plane waves that suffice for some number of bands."""

    waves: RelaxedBasis
    #: The error that they leave in ħω, in eV.
    error: float
    #: The modes at the trial wave vectors, from which later solves start.
    trial_modes: Vector


def _signed_root(squares: Floats) -> Floats:
    """Return square roots, with a negative one standing for an imaginary one."""
    return np.sign(squares) * np.sqrt(abs(squares))


@attrs.frozen(eq=False, slots=False)
class Phonons:
    """Harmonic, undamped motion in the plane, about a minimum from ``relax`` or ``relax_stack``.

    A bilayer of equal layers has the bands of their relative motion. Anything else has all its
    bands, sound too. Wave vectors are fractions of the cell's reciprocal vectors. A negative energy
    or speed stands for an imaginary one.

    Args:
        result: The relaxed layers.
        mass_densities: In amu/Å²: (top, bottom) for a bilayer, and a stack's layers from the bottom
            up. None takes them from the layers' atoms or names.

    Raises:
        InputError: The masses do not fit the layers.
        UnsupportedProblemError: No masses are given, and those of the materials are not known.
    """

    result: LayeredResult = attrs.field(converter=a_minimum)
    mass_densities: tuple[float, ...] = attrs.field(default=None)
    #: The basis that was found good for each count of bands.
    _bases: dict[int, _ConvergedBasis] = attrs.field(factory=dict, init=False, repr=False)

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

    def energies(
        self, q: ArrayLike, count: int = 8, *, progress: ProgressCallback | None = None
    ) -> Floats:
        """Return the lowest phonon energies at any wave vectors.

        Args:
            q: Fractions of the reciprocal vectors, with shape (..., 2).
            count: The number of bands, from 1 to 200.
            progress: Is called with the number of wave vectors that are done, and their total.

        Returns:
            ħω in eV, ascending, with shape (..., count).

        Raises:
            InputError: The wave vectors or the count are not valid.
        """
        fractions = zone.wave_vectors(q, "q")
        flat = fractions.reshape(-1, 2)
        if progress is not None:
            progress(0, len(flat))
        basis = self._basis(count)
        eigensolver = self._eigensolver(basis.waves, int(count))
        squares = eigensolver.values(self._cartesian(flat), progress, basis.trial_modes)
        if progress is not None:
            progress(len(flat), len(flat))
        return _TO_EV * _signed_root(squares).reshape(*fractions.shape[:-1], int(count))

    def modes(self, q: ArrayLike, count: int = 8) -> PhononModes:
        """Return the patterns of the lowest modes at one wave vector.

        Args:
            q: Two fractions of the reciprocal vectors.
            count: The number of modes, from 1 to 200.

        Returns:
            The modes, with their energies in eV.

        Raises:
            InputError: The wave vector or the count is not valid.
        """
        fractions = zone.wave_vector(q, "q")
        waves = self._basis(count).waves
        eigenpairs = self._eigensolver(waves, int(count)).at(self._cartesian(fractions[None]))
        squares = eigenpairs.values[0, : int(count)]
        vectors = eigenpairs.vectors[0, : int(count)]
        layout = self.result.layout
        moves = self._bodies.moves
        slots = tuple(waves.order.T)
        on_grid = vectors.reshape(len(vectors), moves.shape[1], 2, *waves.shape)
        of_bodies = on_grid[(..., *slots)] + 0j
        # The indices are layer, body, mode, x or y, and wave.
        u = np.einsum("lb,mbxw->mlwx", moves[layout.listed], of_bodies)
        u = u * math.sqrt(self._reduced_mass)
        # A mode's phase is free. This one makes its largest amplitude real and positive.
        flat = u.reshape(len(u), -1)
        largest = flat[np.arange(len(u)), abs(flat).argmax(axis=1)]
        u *= (abs(largest) / largest)[:, None, None, None]
        return PhononModes(
            self.result.interface(layout.reference).geometry,
            zone.shortest_image(fractions, layout.reciprocal_vectors),
            _TO_EV * _signed_root(squares),
            waves.indices[slots],
            u,
            # Only a bilayer has ``layout.names``, and its modes need no masses.
            masses=() if layout.names else self.mass_densities,
        )

    def speeds(self, direction_deg: ArrayLike = 0.0) -> Floats:
        """Return the speeds of long waves.

        There is one for each uniform motion that costs nothing. Equal layers have two phasons;
        others have four waves that mix phasons and sound, two on a rigid layer, and two more for
        each offset that is free.

        Args:
            direction_deg: The waves' angle from x in degrees, or an array of angles.

        Returns:
            The speeds in m/s, ascending on an added last axis.
        """
        angles = checks.real_array(direction_deg, "direction_deg")
        return _TO_METRES_PER_SECOND * _signed_root(squared_speeds(self._sound, angles))

    @property
    def shear_mode(self) -> float:
        """ħω in eV of the aligned layers' highest shear mode, which dominates at small twist."""
        curvatures = [potential(x).curvature_at_minimum for x in self.result.layout.bilayers]
        return _TO_EV * math.sqrt(np.linalg.norm(self._bodies.springs(np.array(curvatures)), 2))

    @property
    def error_estimate(self) -> float:
        """The error of the lowest eight energies, in eV.

        It is how far they move on a larger basis, or lie from 0 at q = 0. It is largest for the
        phasons at q = 0, where an error in ω² shows as its square root.
        """
        return self._basis(_LEAST_COUNT).error

    @property
    def forecast(self) -> str:
        """A sentence that warns if each wave vector may take a second or more, or else ""."""
        n1, n2 = fast_shape(self._resolution.for_error(_FIELD_ERROR))
        if n1 * n2 * len(self._bodies.shear) > _SLOW_WAVES:
            return f"These phonons will take long: they need {n1} × {n2} plane waves."
        return ""

    def path(
        self, points: int = 60, count: int = 8, *, progress: ProgressCallback | None = None
    ) -> zone.Path:
        """Return the bands along Γ M K Γ or, in an irregular zone, past each different M and K.

        Args:
            points: The number of wave vectors along the path.
            count: The number of bands, from 1 to 200.
            progress: Is called with the number of wave vectors that are done, and their total.

        Returns:
            The path, with ħω in eV at each of its points.
        """
        reciprocal = self.result.layout.reciprocal_vectors
        labels, corners = zone.tour(reciprocal)
        fractions, distances, rows = zone.route(corners, reciprocal, points)
        energies = self.energies(fractions, count, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(labels), tuple(rows))

    def density_of_states(
        self,
        mesh: int = 12,
        count: int = 8,
        bins: int = 200,
        *,
        progress: ProgressCallback | None = None,
    ) -> zone.DensityOfStates:
        """Return the density of states, up to the energy at which a further band begins.

        Args:
            mesh: The zone is sampled at mesh × mesh wave vectors.
            count: The number of bands that are counted, from 1 to 199.
            bins: The number of intervals of energy.
            progress: Is called with the number of wave vectors that are done, and their total.

        Returns:
            The density of states, against ħω in eV.

        Raises:
            InputError: An argument is out of range, or the next band too starts at 0.
        """
        side = checks.whole(mesh, "mesh", 2, zone.MAX_MESH)
        bins = checks.whole(bins, "bins", 1, 100_000)
        count = checks.whole(count, "count", 1, MAX_COUNT - 1)
        points = zone.mesh(self.result.layout.reciprocal_vectors, side).reshape(-1, 2)
        rows, columns = np.divmod(np.arange(side * side), side)
        # As ω(-q) = ω(q), only the first of each such pair of points is solved.
        opposites = (-rows % side) * side + (-columns % side)
        first_of_pair = np.minimum(rows * side + columns, opposites)
        needed, where = np.unique(first_of_pair, return_inverse=True)
        bands = self.energies(points[needed], count + 1, progress=progress)[where]
        edges = np.linspace(min(bands.min(), 0), bands[:, -1].min(), bins + 1)
        if edges[-1] <= self._basis(count + 1).error:
            raise InputError(f"count = {count} holds only waves that start at 0; give 4 or more.")
        return zone.density_of_states(bands.reshape(side, side, -1), edges)

    def record(self, count: int = 8, *, progress: ProgressCallback | None = None) -> Record:
        """Return the main numbers as plain data, as ``phonons --json`` has them.

        Args:
            count: The number of energies at each named point of the zone.
            progress: Is called with the number of wave vectors that are done, and their total.

        Returns:
            A dictionary with the problem, the energies in eV, and the speeds in m/s in six
            directions.
        """
        labels, corners = zone.tour(self.result.layout.reciprocal_vectors)
        named_points = dict(zip(labels, corners, strict=True))
        energies = self.energies(list(named_points.values()), count, progress=progress)
        record: Record = {
            "mass_densities": self.mass_densities,
            "shear_mode": self.shear_mode,
            "error_estimate": self.error_estimate,
            "q": named_points,
            "energies": dict(zip(named_points, energies, strict=True)),
            "directions_deg": DIRECTIONS_DEG,
            "speeds": self.speeds(DIRECTIONS_DEG),
        }
        return plain(self.result.problem_record() | record)

    @property
    def _reduced_mass(self) -> float:
        """The layers' reduced mass 1 / Σ (1/ρ), in amu/Å²."""
        return 1 / sum(1 / density for density in self.mass_densities)

    @cached_property
    def _bodies(self) -> Bodies:
        """The bodies that move: each layer, or the relative motion of two equal layers."""
        layout = self.result.layout
        masses = [self.mass_densities[index] for index in layout.listed]  # from the bottom up
        bodies = Bodies.layers(layout, masses)
        if not layout.names:  # Only a bilayer has names. A stack keeps all its bands.
            return bodies
        layers_differ = np.ptp(np.array([bodies.bulk, bodies.shear, masses]), axis=1).any()
        if layers_differ:
            return bodies
        return Bodies.relative(layout.bilayers[0], self._reduced_mass)

    @cached_property
    def _sound(self) -> Floats:
        """The tensor that gives the squared speeds of long waves in any direction."""
        return sound_tensor(self._basis(_LEAST_COUNT).waves, self._bodies)

    @cached_property
    def _resolution(self) -> StackResolution:
        """The estimate of how many plane waves resolve the relaxed field."""
        return StackResolution(self.result.layout)

    def _squared_frequency_scale(self, count: int) -> float:
        """Return a scale of ω²: the shear mode's, plus an estimate for band number ``count``."""
        free = float(self._bodies.shear.max() * self._resolution.cell.lengths.prod()) * count / 6
        return free + (self.shear_mode / _TO_EV) ** 2

    def _cartesian(self, fractions: Floats) -> Floats:
        """Return the shortest images of fractional wave vectors, in 1/Å."""
        return zone.shortest_vector(fractions, self.result.layout.reciprocal_vectors)

    def _eigensolver(self, waves: RelaxedBasis, count: int) -> LowestModeSolver:
        """Return the eigensolver for the lowest modes, a hundred times finer than the basis."""
        return LowestModeSolver(
            waves, self._bodies, count, 0.01 * _TOLERANCE * self._squared_frequency_scale(count)
        )

    def _basis(self, count: int) -> _ConvergedBasis:
        """Return the basis for so many bands, which is found once for each count."""
        count = max(checks.whole(count, "count", 1, MAX_COUNT), _LEAST_COUNT)
        if count not in self._bases:
            self._bases[count] = self._grow_basis(count)
        return self._bases[count]

    def _grow_basis(self, count: int) -> _ConvergedBasis:
        """Grow a basis until a larger one changes ω² by no more than the tolerance.

        The phasons' deviation from 0 at Γ enters the reported error, but not this test.
        """
        lengths = self._resolution.cell.lengths
        reach = math.sqrt(count * lengths.prod()) / lengths
        half_sides = np.maximum(self._resolution.for_error(_FIELD_ERROR), reach + 2)
        waves = self._waves(half_sides, count)
        trials = self._cartesian(_TRIALS)
        eigenpairs = self._eigensolver(waves, count).at(trials)
        for _ in range(_MAX_GROWTHS):
            larger = self._waves(_GROWTH * np.array(waves.shape) / 2 + 1, count)
            trial_modes = eigenpairs.vectors
            squares = eigenpairs.values[:, :count]
            start = larger.embedded(waves, trial_modes)
            eigenpairs = self._eigensolver(larger, count).at(trials, start)
            better = eigenpairs.values[:, :count]
            converged = abs(better - squares).max() <= _TOLERANCE * self._squared_frequency_scale(
                count
            )
            # At Γ, each motion that costs nothing has ω = 0 exactly.
            free_motions = len(zero_modes(waves, self._bodies))
            exact = better.copy()
            exact[0, np.argsort(abs(better[0]))[:free_motions]] = 0
            error = _TO_EV * float(abs(_signed_root(exact) - _signed_root(squares)).max())
            if converged:
                return _ConvergedBasis(waves, error, trial_modes)
            waves = larger
        warn_accuracy(f"The phonons' basis did not converge: expect errors of {error:.1g} eV.")
        return _ConvergedBasis(waves, error, eigenpairs.vectors)

    def _waves(self, half_sides: Floats, count: int) -> RelaxedBasis:
        """Return the plane waves on a grid with at least these half sides."""
        return waves_of(self.result, fast_shape(half_sides), self._bodies, count)
