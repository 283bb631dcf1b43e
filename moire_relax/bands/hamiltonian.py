"""What every band model offers: its matrix, its states, and their geometry."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import lattice, zone
from ..geometry.zone import ProgressCallback
from ..io.writing import FilePath
from ..models.records import Record, plain
from ..models.shared_strain import components
from ..numerics.arrays import Complexes, Floats, Integers
from . import export, hartree, overlaps, spectra
from .bloch import LEAST_GAP, Bloch, Eigenstates, checked_bands, numbers_of
from .chern import Fluxes
from .conduction import Conduction
from .hartree import HartreeSolution
from .levels import (
    MESH,
    checked_broadening,
    checked_count,
    checked_valley,
    in_ev,
    need_states,
)
from .search import DiracPoints, no_progress, part_of
from .spectra import LocalSpectra
from .terms import term_record
from .valley import Waves

#: One band, or several in a row.
Bands = int | Sequence[int]


class Basis(NamedTuple):
    """The labels of H's rows: layer by layer, A and then B, each with its plane waves.

    A state is Σ exp(i q·y) |site⟩ / √N over one sublattice of a layer, with y a site's unrelaxed
    position.

    Attributes:
        layer: Each row's layer, of shape (size,). A bilayer has +1 for its top layer, which is
            first, and then -1. A stack counts from 0 and leaves out hBN, as does one layer on hBN.
        sublattice: 0 for A, at -(a1 + a2)/3, and 1 for B, at (a1 + a2)/3, of shape (size,).
            Valence bands have only 0.
        indices: Each row's (n1, n2), of shape (size, 2).
        q: The wave vectors valley × Γ + (k + n)·(g1, g2) in 1/Å, of shape (size, 2).
    """

    layer: Integers
    sublattice: Integers
    indices: Integers
    q: Floats


class States(NamedTuple):
    """The levels at one k, with their eigenvectors.

    Attributes:
        energies: The levels in eV, ascending, of shape (count,).
        vectors: The orthonormal eigenvectors as columns, of shape (size, count).
        basis: The labels of the vectors' rows.
    """

    energies: Floats
    vectors: Complexes
    basis: Basis


class Tunnelling(NamedTuple):
    """The size of H between the layers, halfway between the cones, at each of the three corners.

    Attributes:
        w_aa: The tunnelling between like sublattices in eV, of shape (3,).
        w_ab: The tunnelling between unlike sublattices in eV, of shape (3,).
    """

    w_aa: Floats
    w_ab: Floats


@attrs.frozen(eq=False, slots=False)
class Hamiltonian(Conduction):
    """One valley and one spin of relaxed layers, on the plane waves within Λ of each layer's K.

    k and q are in fractions of the cell's reciprocal vectors, and k counts from the valley's own
    Γ. Energies are in eV. Band 1 is the first above neutrality and -1 the first below, and
    ``bands`` is one band or a group in a row, such as (-1, 1). Layers count from the bottom.

    This base class adds the matrix, the states and their geometry to the levels. A model whose
    orbitals sit off their unrelaxed positions also replaces ``_orbital_offsets`` and
    ``_rigid_places``.

    Args:
        result: The relaxed layers.
        cutoff: Λ in 1/Å. Each model has its own default.
        rigid: Whether to leave out the relaxation.
        potentials: An electron's potential energy in each layer in eV, from the bottom up.
        mean_strain: Whether to keep the strain that all layers of a stack share.
        terms: One periodic term of your own in eV, or a list. Each is a function of points (P, 2)
            in Å, or a dictionary of Fourier amplitudes by (n1, n2). A value is a number, or has the
            shape (L,), (L, S) or (L, S, L, S), for L layers from the bottom with S orbitals each.
    """

    def states(self, k: ArrayLike, count: int = 6, valley: int = 1) -> States:
        """Return the levels at one k with their vectors, which are the same in every call.

        Args:
            k: One wave vector, in fractions of (g1, g2).
            count: The number of levels nearest neutrality.
            valley: 1 for K, or -1 for -K.

        Returns:
            The levels in eV, their vectors, and the labels of the vectors' rows.
        """
        sign = checked_valley(valley)
        point = sign * zone.wave_vector(k, "k")
        need_states(self)
        count = checked_count(count, self.RULES)
        self._checked_couplings(count)
        group = self._eigenstates.at(point, self.RULES.band_indices(count))
        vectors = group.vectors if sign == 1 else group.vectors.conj()
        return States(group.energies, vectors, self._basis(point, group.waves, sign))

    def matrix(self, k: ArrayLike, valley: int = 1) -> Complexes:
        """Return H at one k. In the valley -1 it is the conjugate of H(-k) in the valley +1.

        Args:
            k: One wave vector, in fractions of (g1, g2).
            valley: 1 for K, or -1 for -K.

        Returns:
            The matrix in eV, of shape (size, size), on ``basis(k, valley)``.
        """
        point = checked_valley(valley) * zone.wave_vector(k, "k")
        couplings = self._checked_couplings(2)
        matrix = couplings.matrix(point, couplings.valley.waves(point))
        return matrix if valley == 1 else matrix.conj()

    def basis(self, k: ArrayLike, valley: int = 1) -> Basis:
        """Return the labels of H's rows at one k. They move with k, and so does their number.

        Args:
            k: One wave vector, in fractions of (g1, g2).
            valley: 1 for K, or -1 for -K.

        Returns:
            The layer, the sublattice and the plane wave of each row.
        """
        point = checked_valley(valley) * zone.wave_vector(k, "k")
        return self._basis(point, self._valley.waves(point), int(valley))

    def velocities(
        self,
        k: ArrayLike,
        bands: Bands,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return each band's dE/dk, which is ħ times its group velocity.

        One eV Å is a velocity of 1.519e5 m/s.

        Args:
            k: Wave vectors in fractions of (g1, g2), of shape (..., 2).
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            dE/dk in eV Å along x and y, of shape (..., band, 2).

        Raises:
            UnsupportedProblemError: If one of these bands is within 0.01 meV of any other band at
                one of the k, as at a Dirac point, where the slope depends on the direction.
        """
        sign = checked_valley(valley)
        points = zone.wave_vectors(k, "k")
        indices = self._checked_indices(bands)
        slopes = np.empty((points.size // 2, len(indices), 2))
        for row, point in enumerate(_counted(points, progress)):
            _check_distinct(self._eigenstates.at(sign * point, indices), indices, point)
            slopes[row] = sign * self._eigenstates.slopes(sign * point, indices)
        velocities: Floats = slopes @ self._valley.stretch.T
        return velocities.reshape(*points.shape[:-1], len(indices), 2)

    def berry_curvature(
        self,
        k: ArrayLike,
        bands: Bands,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return the Berry curvature Ω, summed over the bands.

        Args:
            k: Wave vectors in fractions of (g1, g2), of shape (..., 2).
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            Ω in Å², of shape (...).

        Raises:
            UnsupportedProblemError: If another band touches these at one of the k.
        """
        return -2 * self._tensor(k, bands, valley, progress)[..., 0, 1].imag

    def quantum_metric(
        self,
        k: ArrayLike,
        bands: Bands,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return the quantum metric g, traced over the bands.

        Args:
            k: Wave vectors in fractions of (g1, g2), of shape (..., 2).
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            g in Å² along x and y, of shape (..., 2, 2).

        Raises:
            UnsupportedProblemError: If another band touches these at one of the k.
        """
        return self._tensor(k, bands, valley, progress).real

    def chern_number(
        self, bands: Bands, valley: int = 1, *, progress: ProgressCallback | None = None
    ) -> int:
        """Return the Chern number of a band or a group of bands.

        It comes with an AccuracyWarning if a direct gap to another band is within twice the error
        that the cutoff leaves in the levels, which is at least ``error_estimate``.

        Args:
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            The integer ∫ Ω d²k / 2π.

        Raises:
            UnsupportedProblemError: If another band comes within 0.01 meV at any one k, or if the
                mesh or the cutoff cannot resolve the number.
        """
        states = self._eigenstates
        indices = self._checked_indices(bands)
        fluxes = Fluxes(states, indices, checked_valley(valley))
        number = fluxes.chern_number(progress)
        error = self._truncation.error(self.RULES.count_for(indices) + 2)
        fluxes.confirm(max(error, self.error_estimate), self._truncation.other_states)
        return number

    def form_factors(self, k: ArrayLike, q: ArrayLike, bands: Bands, valley: int = 1) -> Complexes:
        """Return the form factors ⟨μ, k| exp(-i q·r) |ν, k + q⟩.

        Args:
            k: One wave vector, in fractions of (g1, g2).
            q: The transfers, in fractions of (g1, g2), of shape (..., 2).
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.

        Returns:
            The form factors, of shape (..., μ, ν).
        """
        sign = checked_valley(valley)
        indices = self._checked_indices(bands)
        point = sign * zone.wave_vector(k, "k")
        transfers = sign * zone.wave_vectors(q, "q")
        flat = transfers.reshape(-1, 2)
        grid = overlaps.FormFactors(self._valley, self._orbital_offsets, flat)
        first = grid.sampled(self._eigenstates.at(point, indices))
        factors = np.empty((len(flat), len(indices), len(indices)), complex)
        for row, step in enumerate(flat):
            second = grid.sampled(self._eigenstates.at(point + step, indices))
            factors[row] = grid.between(first, second, grid.phases(step, np.zeros((1, 2))))[0]
        factors = factors.reshape(*transfers.shape[:-1], *factors.shape[1:])
        return factors if sign == 1 else factors.conj()

    def weights(
        self,
        k: ArrayLike,
        bands: Bands,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return each state's weight in each layer and sublattice.

        Args:
            k: Wave vectors in fractions of (g1, g2), of shape (..., 2).
            bands: One band, or a group in a row.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            The weights, of shape (..., band, layer, sublattice). They sum to 1 for each state.
        """
        points = checked_valley(valley) * zone.wave_vectors(k, "k")
        indices = self._checked_indices(bands)
        shape = len(indices), self._layers.count, self.RULES.orbitals
        weights = np.zeros((points.size // 2, *shape))
        for at_point, point in zip(weights, _counted(points, progress), strict=True):
            group = self._eigenstates.at(point, indices)
            layers_and_orbitals = self._valley.labels(group.waves)[:2]
            np.add.at(np.moveaxis(at_point, 0, -1), layers_and_orbitals, abs(group.vectors) ** 2)
        return weights.reshape(*points.shape[:-1], *shape)

    def local_density(
        self,
        points: ArrayLike,
        energies: ArrayLike,
        broadening: float = 0.002,
        mesh: int = MESH,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return the local density of states of one valley and spin. An STM sees the last layer.

        Args:
            points: Cartesian points in Å, of shape (..., 2).
            energies: One energy or a list, in eV.
            broadening: The standard deviation in eV of the Gaussian that each level becomes.
            mesh: The number of wave vectors along each side of the zone.
            progress: A function that is called with the work done and the total.

        Returns:
            States per eV and Å², of shape (..., energy, layer, sublattice).

        Raises:
            InputError: If the energies reach beyond the levels that the cutoff gives.
        """
        positions = checks.vectors(points, "points")
        chosen = checks.real_array(energies, "energies")
        flat = chosen.reshape(-1)
        if not flat.size or chosen.ndim > 1:
            raise InputError(f"energies has shape {chosen.shape}; give one, or a list, in eV.")
        in_ev(flat[abs(flat).argmax()], "energies", 2)
        width = checked_broadening(broadening, "broadening")
        k = zone.mesh(self._valley.reciprocal, checks.whole(mesh, "mesh", 1, zone.MAX_MESH))
        reach = overlaps.TAIL * width
        states = self._spanning(_counted(k, progress), flat.min() - reach, flat.max() + reach)
        rigid = self._rigid_places(positions.reshape(-1, 2) @ self._valley.inverse_stretch.T)
        density = overlaps.local_density(self._valley, states, rigid, flat, width)
        return density.reshape(*positions.shape[:-1], *density.shape[1:])

    def local_spectra(
        self,
        points: Mapping[str, ArrayLike] | None = None,
        broadening: float = 0.002,
        mesh: int = MESH,
        count: int = 6,
        layer: int = -1,
        *,
        progress: ProgressCallback | None = None,
    ) -> LocalSpectra:
        """Return a layer's local density of states against energy, to compare with dI/dV.

        It is integrated between the points of the mesh, as the density of states is.

        Args:
            points: Cartesian points in Å, each of shape (2,), by their names. The default is AA,
                AB, BA and SP of the moiré that lies nearest the layer.
            broadening: The standard deviation in eV of the Gaussian that each level becomes.
            mesh: The number of wave vectors along each side of the zone.
            count: The number of bands nearest neutrality.
            layer: The layer that the tip sees, from 0 at the bottom. The top one is also -1.
            progress: A function that is called with the work done and the total.

        Returns:
            The states of one valley and spin per eV and Å², with the errors that the mesh leaves.
            They cover the energies that no other band reaches, even with its broadening.

        Raises:
            InputError: If there is no such energy, or no such layer.
        """
        layer = checks.position(layer, "layer", self._layers.count)
        width = checked_broadening(broadening, "broadening")
        named = self._stackings_near(layer) if points is None else _checked_points(points)
        count = checked_count(count, self.RULES)
        need_states(self)
        total = self.density_of_states(mesh, count, progress=part_of(progress, 0, 3))
        low, high = total.energies[[0, -1]]
        edges = spectra.bin_edges(low, high, width, self.RULES.valence_only)

        valley = self._valley
        zone_mesh = self._meshes[mesh]
        positions = np.array(list(named.values()))
        places = self._rigid_places(positions @ valley.inverse_stretch.T)[layer]
        fine, coarse = (
            spectra.weights_on_mesh(
                self._patches, side, count, layer, places, part_of(progress, stage, 3)
            )
            for stage, side in enumerate((zone_mesh.side, zone_mesh.side // 2), 1)
        )
        bands = [zone_mesh.linear_band(index) for index in self.RULES.band_indices(count)]
        to_mesh = valley.inverse_basis.astype(float)
        curves, height_error = spectra.curves(bands, fine, coarse, to_mesh, edges)
        found = LocalSpectra(
            energies=spectra.inner_energies(edges),
            density=dict(zip(named, curves / valley.cell.area, strict=True)),
            points=named,
            layer=layer,
            broadening=width,
            mesh_error=total.mesh_error,
            height_error=height_error,
        )
        spectra.warn_of_errors(found, zone_mesh.side)
        return found

    def hartree(
        self,
        filling: float,
        permittivity: float,
        *,
        gate_distance: float = hartree.GATE_DISTANCE,
        temperature: float = hartree.TEMPERATURE,
        mesh: int = hartree.MESH,
        tolerance: float = 1e-6,
        max_iterations: int = 100,
        progress: ProgressCallback | None = None,
    ) -> HartreeSolution:
        """Return the self-consistent Hartree potential of the electrons added to neutral layers.

        Every level of the basis takes part. All layers share the potential, and it has no mean, so
        nothing screens ``potentials``. There is no exchange, and no spin or valley is polarised.

        Args:
            filling: The electrons in the result's cell, counted from neutrality, as in
                ``fermi_level``.
            permittivity: The relative permittivity around the layers, without their own screening.
            gate_distance: The distance in Å to each of two gates, above and below.
            temperature: The temperature of the occupations, in K.
            mesh: The number of wave vectors along each side of the zone.
            tolerance: The largest residual in eV, summed over the potential's harmonics.
            max_iterations: The most passes over the mesh.
            progress: A function that is called with the work done and the total.

        Returns:
            The potential and the density, with a copy of this Hamiltonian that holds the potential.

        Raises:
            InputError: If the permittivity is under 1, a gate nearer than 1 Å, or the temperature
                outside 0.1 to 10,000 K; if the model lacks the bands for this filling; or if it
                already holds a Hartree potential.
            UnsupportedProblemError: If the matrix is too large to be diagonalised whole.
            ConvergenceError: If the residual is above the tolerance after ``max_iterations``.
        """
        settings = hartree.Settings(
            permittivity=permittivity,
            gate_distance=gate_distance,
            temperature=temperature,
            mesh=mesh,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        return hartree.solve(self, filling, settings, progress)

    def export(
        self,
        path: FilePath,
        bands: Bands,
        mesh: int = export.MESH,
        q_max: float | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> None:
        """Write an .npz file for a many-body code, with both valleys' levels and form factors.

        The file also holds the layer and sublattice operators, and its conventions in words.

        Args:
            path: The file to write.
            bands: One band, or a group in a row.
            mesh: The number of wave vectors along each side of the zone.
            q_max: The longest transfer in 1/Å, by default 3ḡ.
            progress: A function that is called with the work done and the total.

        Raises:
            InputError: If the form factors, or the states behind them, would fill the memory.
        """
        indices = checked_bands(bands, self.RULES)
        transfers = export.transfers(self.layout, len(indices), mesh, q_max)
        self._checked_indices(bands)
        export.write(
            path,
            self._eigenstates,
            self._orbital_offsets,
            indices,
            transfers,
            self.record(),
            progress,
        )

    @property
    def tunnelling(self) -> Tunnelling:
        """The lowest moiré's effective w_AA and w_AB in eV, which only graphene's models have."""
        raise UnsupportedProblemError("Only graphene has w_AA and w_AB; take matrix(k) instead.")

    def dirac_points(
        self, mesh: int = MESH, *, progress: ProgressCallback | None = None
    ) -> DiracPoints:
        """Return where the bands -1 and 1 touch or come closest, in a model of graphene.

        Args:
            mesh: The number of wave vectors along each side, from which the points are refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The points in fractions of (g1, g2), with their energies and gaps in eV.

        Raises:
            UnsupportedProblemError: In every other model.
        """
        raise UnsupportedProblemError("Only graphene has Dirac points; take flat_bands() instead.")

    def record(self) -> Record:
        """Return the problem, this model's settings and its error estimate in eV, as plain data."""
        settings = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "result")
        described = {key: _described(value) for key, value in settings.items()}
        del described["terms"]
        if self.terms:
            described["terms"] = [term_record(term) for term in self.terms]
        described["shared_strain"] = components(self._shared_strain)
        described["offsets"] = self._offsets_of_interfaces
        name = {"hamiltonian": type(self).__name__}
        error = {"error_estimate": self.error_estimate}
        return plain(self.result.problem_record() | name | described | error)

    @property
    def _screening_beyond_cutoff(self) -> float:
        """The response of the levels beyond the cutoff over g² in 1/eV, which is zero here."""
        return 0.0

    def _rigid_places(self, points: Floats) -> Floats:
        """Return each layer's unrelaxed position y for these points, as (layers, points, 2)."""
        return np.array([points] * self._layers.count)

    @cached_property
    def _eigenstates(self) -> Eigenstates:
        """The solver of this model's states, with those that it has found."""
        need_states(self)
        return Eigenstates(self._patches)

    def _stackings_near(self, layer: int) -> dict[str, Floats]:
        """Return where the moiré nearest a layer has each named stacking, in Å on the true cell."""
        layout = self.result.layout
        interface = spectra.nearest_moire(layout, layer)
        if self.is_relaxed:
            moire = self.result.interface(interface)
            points = {name: moire.point(name) for name in lattice.STACKINGS}
        else:
            points = spectra.rigid_stackings(layout, interface)
        return {name: self._stretch @ point for name, point in points.items()}

    def _checked_indices(self, bands: Bands) -> range:
        """Return the indices of a user's bands, after checking that their states can be found."""
        need_states(self)
        indices = checked_bands(bands, self.RULES)
        self._checked_couplings(self.RULES.count_for(indices))
        return indices

    def _basis(self, k: Floats, waves: Waves, sign: int) -> Basis:
        """Return the users' labels in the valley ``sign``, for waves at k of the valley +1."""
        valley = self._valley
        layers, sublattices, n = valley.labels(waves)
        q = valley.centre + (k + n @ valley.basis) @ valley.reciprocal
        q = q @ valley.inverse_stretch
        layers = 2 * layers - 1 if valley.layers.names else layers
        return Basis(layers, sublattices, sign * n @ valley.basis, sign * q)

    def _tensor(
        self, k: ArrayLike, bands: Bands, valley: int, progress: ProgressCallback | None
    ) -> Complexes:
        """Return the quantum geometric tensor g - iΩ/2 in Å², of shape (..., 2, 2)."""
        sign = checked_valley(valley)
        points = zone.wave_vectors(k, "k")
        indices = self._checked_indices(bands)
        tensors = [
            overlaps.geometric_tensor(
                self._eigenstates, self._orbital_offsets, point, indices, sign
            )
            for point in _counted(points, progress)
        ]
        unstretched = np.array(tensors, complex).reshape(*points.shape[:-1], 2, 2)
        return self._stretch @ unstretched @ self._stretch.T

    def _spanning(self, points: Iterator[Floats], low: float, high: float) -> Iterator[Bloch]:
        """Yield at each k a group of states that includes all those between two energies."""
        need_states(self)
        count = 4
        max_count = self._truncation.count
        for k in points:
            while True:
                self._checked_couplings(count)
                group = self._eigenstates.at(k, self.RULES.band_indices(count))
                below, above = group.energies[[0, -1]] + group.gaps * (-1, 1)
                if below < low and high < above:
                    break
                if count == max_count:
                    raise InputError(
                        f"The energies, with their broadening, reach from {1e3 * low:.4g} to "
                        f"{1e3 * high:.4g} meV, which is beyond the levels that a cutoff of "
                        f"{self.cutoff:.3g}/Å gives. Raise the cutoff, or stay nearer neutrality."
                    )
                count = min(count + 2 + 2 * (count // 8), max_count)
            yield group


def _checked_points(points: Any) -> dict[str, Floats]:
    """Return a user's points in Å by their names, or raise InputError."""
    if not isinstance(points, Mapping) or not points:
        raise InputError('points has no named point; give them in Å, as {"wall": (20, 0)}.')
    named = {name: checks.vectors(point, f"points[{name!r}]") for name, point in points.items()}
    for name, point in named.items():
        if point.ndim != 1:
            raise InputError(f"points[{name!r}] has shape {point.shape}; give one (x, y) in Å.")
    return named


def _counted(points: Floats, progress: ProgressCallback | None) -> Iterator[Floats]:
    """Yield the wave vectors one by one, and report the progress."""
    flat = points.reshape(-1, 2)
    progress = progress or no_progress
    for done, point in enumerate(flat):
        progress(done, len(flat))
        yield point
    progress(len(flat), len(flat))


def _check_distinct(group: Bloch, indices: range, k: Floats) -> None:
    """Raise UnsupportedProblemError if a band of the group touches any other band at k."""
    below, above = group.gaps
    gaps = np.array([below, *np.diff(group.energies), above])
    if gaps.min() >= LEAST_GAP:
        return
    upper_index = indices.start + int(gaps.argmin())
    lower, upper = numbers_of(range(upper_index - 1, upper_index + 1))
    raise UnsupportedProblemError(
        f"At k = ({k[0]:z.5f}, {k[1]:z.5f}), bands {lower} and {upper} are under "
        f"{1e3 * LEAST_GAP:g} meV apart, so neither has a velocity of its own. Take a k beside "
        "this one, or open the gap with a potential or a mass."
    )


def _described(value: Any) -> object:
    """Return a setting for a record: a value by its fields, and a function by its name."""
    if hasattr(value, "__attrs_attrs__"):
        return attrs.asdict(value, recurse=False, filter=lambda field, _: field.name != "result")
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
