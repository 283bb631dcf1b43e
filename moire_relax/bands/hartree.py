"""The self-consistent Hartree potential of the electrons that a gate adds.

With ρ_g the harmonics of the density of all occupied levels, and for each 0 < |g| ≤ Λ,

    V_g = v_g (ρ_g[H + V, filling] - ρ_g[H, 0]),        V(x) = Σ_g V_g exp(i g·x),
    1/v_g = ε g/(2π e² tanh(g d)) + L g²/(4π ħv Λ).

ε is the permittivity and d the distance to each of two gates. The last part of 1/v is the screening
by the Dirac sea of L graphene layers beyond the cutoff Λ, and valence bands have none.

In the amplitudes a_j and the moments n_j of filled.py, this reads a_j = 2 v_j (n_j - n_j⁰). It is
the condition for the maximum of the concave function

    Φ(a) = free energy - Σ_j a_j n_j⁰ - Σ_j a_j²/(4 v_j),

so the solution is unique. Newton's method finds it, and shortens any step that would lower Φ.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import ConvergenceError, InputError
from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..models.records import Record, plain
from ..numerics.arrays import Complexes, Floats, Integers
from ..numerics.interpolation import FourierSeries
from .filled import Electrons, FilledMesh
from .levels import MAX_LEVELS, checked_filling, need_states
from .search import no_progress, part_of
from .terms import LabelledTerm
from .valley import Valley

if TYPE_CHECKING:
    from .hamiltonian import Hamiltonian

#: The defaults of the distance to each gate in Å, the temperature in K, and the mesh's side.
GATE_DISTANCE = 250.0
TEMPERATURE = 10.0
MESH = 12
#: e²/(4π ε0) in eV Å, and Boltzmann's constant in eV/K.
_COULOMB = 14.399645
_BOLTZMANN = 8.617333262e-5
#: In K. Below this, single points of the mesh decide the density.
_MIN_TEMPERATURE = 0.1
#: In K. Here kT is about the energy at which a basis ends.
_MAX_TEMPERATURE = 10_000
#: In Å. A nearer gate would lie within the layers.
_MIN_GATE_DISTANCE = 1
#: A step that went too far is cut to between these shares of itself, so that it neither stalls nor
#: is tried again almost unchanged.
_SHORTENING = (0.1, 0.7)
#: About how many passes a solve takes, by which the progress within one is scaled.
_USUAL_PASSES = 6
#: The points along each side of the cell on which V's range is taken. They include AA, AB and SP.
_RANGE_POINTS = 96


def checked_permittivity(value: Any, name: str) -> float:
    """Return a relative permittivity, or raise InputError if it is under the vacuum's."""
    permittivity = checks.number(value, name)
    if permittivity < 1:
        raise InputError(
            f"{name} = {permittivity:g} is under the vacuum's permittivity of 1. Give the relative "
            "permittivity around the layers, as 5 for hBN."
        )
    return permittivity


def checked_gate_distance(value: Any, name: str) -> float:
    """Return the distance to each gate in Å, or raise InputError."""
    distance = checks.number(value, name)
    if distance < _MIN_GATE_DISTANCE:
        raise InputError(
            f"{name} = {distance:g} is under the limit of {_MIN_GATE_DISTANCE} Å. Give it in Å, as "
            "250 for 25 nm."
        )
    return distance


def checked_temperature(value: Any, name: str) -> float:
    """Return a temperature in K, or raise InputError."""
    temperature = checks.number(value, name)
    if not _MIN_TEMPERATURE <= temperature <= _MAX_TEMPERATURE:
        raise InputError(
            f"{name} = {temperature:g} is outside the range of {_MIN_TEMPERATURE} to "
            f"{_MAX_TEMPERATURE:,} K. Give it in K, as 10."
        )
    return temperature


def checked_mesh(value: Any, name: str) -> int:
    """Return the number of wave vectors along each side of the zone, or raise InputError."""
    # A mesh of one point has only Γ, whose density even gives the potential the wrong sign.
    return checks.whole(value, name, 2, zone.MAX_MESH)


def _checked_iterations(value: Any, name: str) -> int:
    """Return the most passes over the mesh, or raise InputError."""
    return checks.whole(value, name, 1)


@attrs.frozen(kw_only=True)
class Settings:
    """The checked settings of ``Hamiltonian.hartree``, which describes them."""

    permittivity: float = attrs.field(**checked(checked_permittivity))
    gate_distance: float = attrs.field(**checked(checked_gate_distance))
    temperature: float = attrs.field(**checked(checked_temperature))
    mesh: int = attrs.field(**checked(checked_mesh))
    tolerance: float = attrs.field(**checked(checks.positive))
    max_iterations: int = attrs.field(**checked(_checked_iterations))


class HartreeTerm(LabelledTerm):
    """The amplitudes V_g in eV as a term, whose class keeps it from being added a second time."""


def holds_hartree_term(model: Hamiltonian) -> bool:
    """Return whether one of a model's terms is a Hartree potential."""
    return any(isinstance(term, HartreeTerm) for term in model.terms)


@attrs.frozen(eq=False, kw_only=True)
class HartreeSolution:
    """The self-consistent Hartree potential at one filling, as ``Hamiltonian.hartree`` returns it.

    Attributes:
        hamiltonian: A copy of the model, with the potential as one more term.
        filling: The electrons in the cell, counted from neutrality.
        fermi_level: The chemical potential μ in eV, on this solve's mesh and at its temperature.
            Where valence bands are all full, it is their top.
        iterations: The number of passes over the mesh.
        residual: The sum of the changes that one more pass would make to the V_g, in eV.
    """

    hamiltonian: Hamiltonian
    filling: float
    fermi_level: float
    iterations: int
    residual: float
    _settings: Settings = attrs.field(repr=False)
    #: The series of V in eV and of the added density in 1/Å², both without a mean.
    _potential: FourierSeries = attrs.field(repr=False)
    _density: FourierSeries = attrs.field(repr=False)

    def potential(self, points: ArrayLike) -> Floats:
        """Return an electron's Hartree energy, which all layers share and whose mean is zero.

        Args:
            points: Cartesian points in Å, of shape (..., 2).

        Returns:
            The energy in eV, of shape (...).

        Raises:
            InputError: If the points are not finite pairs.
        """
        return self._evaluated(self._potential, points)

    def density(self, points: ArrayLike) -> Floats:
        """Return the electrons that were added to neutral layers, summed over the layers.

        Args:
            points: Cartesian points in Å, of shape (..., 2).

        Returns:
            The electrons per Å², of shape (...). Their mean is the filling over the cell's area.

        Raises:
            InputError: If the points are not finite pairs.
        """
        return self.filling / self.hamiltonian.layout.area + self._evaluated(self._density, points)

    def record(self) -> Record:
        """Return the settings, μ, and the potential's lowest and highest values, as plain data."""
        fractions = np.indices((_RANGE_POINTS, _RANGE_POINTS)).reshape(2, -1).T / _RANGE_POINTS
        values = self._potential(fractions)
        found = {
            "fermi_level": self.fermi_level,
            "lowest": values.min(),
            "highest": values.max(),
            "iterations": self.iterations,
            "residual": self.residual,
        }
        return plain({"filling": self.filling} | attrs.asdict(self._settings) | found)

    def _evaluated(self, series: FourierSeries, points: ArrayLike) -> Floats:
        """Return a series at a user's Cartesian points."""
        positions = checks.vectors(points, "points")
        fractions = positions @ np.linalg.inv(self.hamiltonian.layout.lattice_vectors)
        return series(fractions.reshape(-1, 2)).reshape(positions.shape[:-1])


def solve(
    model: Hamiltonian, filling: float, settings: Settings, progress: ProgressCallback | None
) -> HartreeSolution:
    """Return a model's self-consistent potential, as ``Hamiltonian.hartree`` describes it."""
    rules = model.RULES
    filling = checked_filling(filling, rules)
    if holds_hartree_term(model):
        raise InputError(
            "This Hamiltonian already holds a Hartree potential, which would count twice. Call "
            "hartree on the Hamiltonian that it came from."
        )
    need_states(model, "The Hartree potential's states")
    check_size(settings.mesh, model._size)
    filled_bands = filling / rules.flavours
    partly_filled = range(math.floor(filled_bands) - 1, math.ceil(filled_bands) + 1)
    couplings = model._checked_couplings(rules.count_for(partly_filled))

    valley = couplings.valley
    indices = _half_of_harmonics(valley)
    thermal_energy = _BOLTZMANN * settings.temperature
    mesh = FilledMesh(couplings, model._orbital_offsets, indices, settings.mesh, thermal_energy)
    lengths = np.hypot(*(indices @ valley.cell.reciprocal_vectors).T)
    interaction = _interaction(lengths, settings, model._screening_beyond_cutoff)
    ascent = _Ascent(mesh, interaction, filling, settings, progress or no_progress)
    solution = ascent.run()

    potential = _harmonics(solution.amplitudes, mesh) / 2
    density = _harmonics(solution.added_moments, mesh)
    term = HartreeTerm()
    term.label = {"hartree": {"filling": filling} | attrs.asdict(settings)}
    for (n1, n2), amplitude in zip(indices.tolist(), potential.tolist(), strict=True):
        term[n1, n2] = amplitude
        term[-n1, -n2] = amplitude.conjugate()
    all_full = rules.valence_only and filling == 0
    return HartreeSolution(
        hamiltonian=attrs.evolve(model, terms=(*model.terms, term)),
        filling=filling,
        fermi_level=model.fermi_level(0) if all_full else solution.electrons.fermi_level,
        iterations=ascent.passes,
        residual=solution.residual,
        settings=settings,
        potential=FourierSeries(indices, potential[:, None]),
        density=FourierSeries(indices, density[:, None]),
    )


def check_size(side: int, states: float) -> None:
    """Refuse a mesh on which so many levels at each k would fill the memory."""
    if side**2 * states > MAX_LEVELS:
        raise InputError(
            f"The Hartree potential needs all {states:,.0f} levels at each of {side**2:,} wave "
            f"vectors, which is past the limit of {MAX_LEVELS:,} levels. Take a coarser mesh, as "
            f"mesh={MESH} (--hartree-mesh {MESH})."
        )


def _half_of_harmonics(valley: Valley) -> Integers:
    """Return one of each pair ±g within the cutoff, in the basis (g1, g2)."""
    n = valley.harmonics.reshape(-1, 2)
    after_the_mean = n[len(n) // 2 + 1 :]
    lengths = np.hypot(*(after_the_mean @ valley.g).T)
    # The slack keeps round-off from splitting a set of symmetric waves on the rim.
    within: Integers = after_the_mean[lengths <= valley.cutoff * (1 + 1e-9)] @ valley.basis
    return within


def _interaction(lengths: Floats, settings: Settings, sea_screening: float) -> Floats:
    """Return v_g in eV Å² at these lengths of g, where ``sea_screening`` is L/(4π ħv Λ)."""
    in_vacuum = 2 * math.pi * _COULOMB * np.tanh(lengths * settings.gate_distance) / lengths
    return 1 / (settings.permittivity / in_vacuum + sea_screening * lengths**2)


def _harmonics(values: Floats, mesh: FilledMesh) -> Complexes:
    """Return c - i s for each g, from the values c of the mesh's cosines and s of its sines."""
    if mesh.is_real:
        return values.astype(complex)
    cosines, sines = np.split(values, 2)
    return cosines - 1j * sines


class _Iterate(NamedTuple):
    """A potential, with what one pass over the mesh found for it."""

    #: The a_j in eV.
    amplitudes: Floats
    electrons: Electrons
    #: n_j - n_j⁰ in 1/Å².
    added_moments: Floats
    #: Φ in eV/Å², and ∂Φ/∂a_j in 1/Å².
    value: float
    gradient: Floats
    #: Σ_g |V_g out - V_g in| in eV.
    residual: float


class _Ascent:
    """One climb to the maximum of Φ, which counts its passes and reports its progress."""

    def __init__(
        self,
        mesh: FilledMesh,
        interaction: Floats,
        filling: float,
        settings: Settings,
        progress: ProgressCallback,
    ) -> None:
        self._mesh = mesh
        #: 2 v_j for each shape, in eV Å².
        self._strengths = 2 * np.resize(interaction, mesh.shape_count)
        self._filling = filling
        self._settings = settings
        self._progress = progress
        self._neutral_moments = np.zeros(mesh.shape_count)
        self._residuals: list[float] = []
        #: The share of the work that has been reported as done.
        self._done = 0.0

    @property
    def passes(self) -> int:
        """The number of passes over the mesh so far."""
        return len(self._residuals)

    def run(self) -> _Iterate:
        """Return the first iterate within the tolerance, or raise ConvergenceError."""
        self._progress(0, 100)
        iterate = self._pass(np.zeros(self._mesh.shape_count))
        while iterate.residual > self._settings.tolerance:
            iterate = self._stepped(iterate)
        self._progress(100, 100)
        return iterate

    def _stepped(self, start: _Iterate) -> _Iterate:
        """Return the iterate after Newton's step, which is shortened until it is a gain."""
        strengths = self._strengths
        dielectric_matrix = np.eye(len(strengths)) + strengths[:, None] * start.electrons.response
        step = np.linalg.solve(dielectric_matrix, strengths * start.gradient)
        while True:
            # Near the maximum, round-off hides the rise of Φ, and only the residual shows a gain.
            wanted_residual = max(min(self._residuals) / 2, self._settings.tolerance)
            trial = self._pass(start.amplitudes + step)
            first_slope = start.gradient @ step
            last_slope = trial.gradient @ step
            rose = trial.value > start.value or last_slope >= 0
            if rose or trial.residual <= wanted_residual:
                return trial
            # If Φ were a parabola along the step, its maximum would lie at this share.
            share = abs(first_slope) / (abs(first_slope) - last_slope)
            step = np.clip(share, *_SHORTENING) * step

    def _pass(self, amplitudes: Floats) -> _Iterate:
        """Return what the mesh gives under this potential, unless the passes are used up."""
        if self.passes == self._settings.max_iterations:
            raise self._failure()
        progress = self._progress_of_pass()
        spectrum = self._mesh.diagonalised(amplitudes, part_of(progress, 0, 2))
        if not self.passes:  # The first pass has no potential, so its levels are those of H.
            self._neutral_moments = self._mesh.neutral_moments(spectrum)
        electrons = self._mesh.filled(spectrum, self._filling, part_of(progress, 1, 2))
        added_moments = electrons.moments - self._neutral_moments
        own_moments = amplitudes / self._strengths
        gradient = added_moments - own_moments
        value = electrons.free_energy - amplitudes @ (self._neutral_moments + own_moments / 2)
        residual = float(abs(_harmonics(self._strengths * gradient, self._mesh)).sum())
        self._residuals.append(residual)
        return _Iterate(amplitudes, electrons, added_moments, float(value), gradient, residual)

    def _progress_of_pass(self) -> ProgressCallback:
        """Return the next pass's callback. The work done is the residual's fall, in logarithms."""
        start = self._done
        if self._residuals:
            first = math.log(self._residuals[0])
            fallen = first - math.log(min(self._residuals))
            start = max(start, fallen / (first - math.log(self._settings.tolerance)))
        span = (1 - start) / _USUAL_PASSES
        self._done = start + span

        def report(done: int, total: int) -> None:
            self._progress(min(int(100 * (start + span * done / total)), 99), 100)

        return report

    def _failure(self) -> ConvergenceError:
        """Return the error for a climb that has used up its passes."""
        return ConvergenceError(
            f"The Hartree potential still has a residual of {min(self._residuals):.2g} eV after "
            f"{self.passes} pass(es) over the mesh, and the tolerance is "
            f"{self._settings.tolerance:g} eV. Raise the temperature (--temperature), or in Python "
            "max_iterations or the tolerance."
        )
