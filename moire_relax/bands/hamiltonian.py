"""What every band model offers: its matrix, its states, and their geometry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import zone
from ..geometry.zone import Progress
from ..io.writing import FilePath
from ..models.records import Record, plain
from ..numerics.arrays import Complexes, Floats, Integers
from . import export, overlaps
from .bloch import Bloch, Eigenstates, checked_bands
from .chern import Fluxes
from .couplings import Couplings
from .levels import (
    MESH,
    Levels,
    checked_broadening,
    checked_count,
    checked_valley,
    in_ev,
    need_states,
)
from .search import DiracPoints
from .valley import Waves

#: One band, or several in a row.
Bands = int | Sequence[int]


class Basis(NamedTuple):
    """The labels of H's rows: layer by layer, A and then B, each with its plane waves.

    A state is Σ exp(i q·y) |site⟩ / √N over one sublattice of a layer, with y a site's rigid place.
    """

    #: A bilayer has +1 for its top layer, which is first, and then -1. A stack counts from 0.
    layer: Integers
    #: 0 for A, at -(a1 + a2)/3, and 1 for B, at (a1 + a2)/3. Valence bands have only 0.
    sublattice: Integers
    #: (n1, n2), of shape (size, 2).
    indices: Integers
    #: q = valley × Γ + (k + n)·(g1, g2), in 1/Å, of shape (size, 2).
    q: Floats


class States(NamedTuple):
    """Levels in eV, ascending, with their orthonormal vectors as columns in the ``basis``."""

    energies: Floats
    vectors: Complexes
    basis: Basis


class Tunnelling(NamedTuple):
    """|H| between the layers in eV, halfway between the cones, at each of the three corners."""

    w_aa: Floats
    w_ab: Floats


@attrs.frozen(eq=False, slots=False)
class Hamiltonian(Levels):
    """One valley and one spin of relaxed layers, on the plane waves within Λ of each layer's K.

    k and q are in fractions of the cell's reciprocal vectors, and k counts from the valley's own
    Γ. Energies are in eV. Band 1 is the first above neutrality and -1 the first below, and
    ``bands`` is one band or a group in a row, such as (-1, 1). Layers count from the bottom.
    """

    def states(self, k: ArrayLike, count: int = 6, valley: int = 1) -> States:
        """The ``count`` levels at one k, with their vectors. These are the same in every call."""
        point, sign = checked_valley(valley) * zone.wave_vector(k, "k"), int(valley)
        need_states(self)
        self._trusted(count := checked_count(count, self.RULES))
        found = self._states.at(point, self.RULES.places(count))
        vectors = found.vectors if sign == 1 else found.vectors.conj()
        return States(found.energies, vectors, self._basis(point, found.waves, sign))

    def matrix(self, k: ArrayLike, valley: int = 1) -> Complexes:
        """H at one k, in eV, on ``basis(k, valley)``. That of the valley -1 is H(-k) conjugated."""
        point, couplings = checked_valley(valley) * zone.wave_vector(k, "k"), self._trusted(2)
        matrix = couplings.matrix(point, couplings.valley.waves(point))
        return matrix if valley == 1 else matrix.conj()

    def basis(self, k: ArrayLike, valley: int = 1) -> Basis:
        """The labels of H's rows at one k. They move with k, and so does their number."""
        point = checked_valley(valley) * zone.wave_vector(k, "k")
        return self._basis(point, self._waves.waves(point), int(valley))

    def berry_curvature(
        self, k: ArrayLike, bands: Bands, valley: int = 1, *, progress: Progress | None = None
    ) -> Floats:
        """Ω in Å², of shape (...), summed over the bands. It is refused where others touch them."""
        return -2 * self._tensor(k, bands, valley, progress)[..., 0, 1].imag

    def quantum_metric(
        self, k: ArrayLike, bands: Bands, valley: int = 1, *, progress: Progress | None = None
    ) -> Floats:
        """g in Å² along x and y, of shape (..., 2, 2), traced over the bands."""
        return self._tensor(k, bands, valley, progress).real

    def chern_number(
        self, bands: Bands, valley: int = 1, *, progress: Progress | None = None
    ) -> int:
        """∫ Ω d²k / 2π. It is refused if another band comes within 0.01 meV, at any one k."""
        fluxes = Fluxes(self._states, places := self._places(bands), checked_valley(valley))
        number, other = fluxes.chern_number(progress), self._truncation.other
        error = self._truncation.error(self.RULES.count_for(places) + 2)
        fluxes.confirm(error, lambda: Eigenstates(Couplings(other, self._tables(other))))
        return number

    def form_factors(self, k: ArrayLike, q: ArrayLike, bands: Bands, valley: int = 1) -> Complexes:
        """⟨μ, k| exp(-i q·r) |ν, k + q⟩ for one k and any q (..., 2), of shape (..., μ, ν)."""
        sign, places = checked_valley(valley), self._places(bands)
        point, transfers = sign * zone.wave_vector(k, "k"), sign * zone.wave_vectors(q, "q")
        grid = overlaps.FormFactors(self._waves, self._moved, flat := transfers.reshape(-1, 2))
        first = grid.sampled(self._states.at(point, places))
        factors = np.empty((len(flat), len(places), len(places)), complex)
        for row, step in enumerate(flat):
            second = grid.sampled(self._states.at(point + step, places))
            factors[row] = grid.between(first, second, grid.phases(step, np.zeros((1, 2))))[0]
        factors = factors.reshape(*transfers.shape[:-1], *factors.shape[1:])
        return factors if sign == 1 else factors.conj()

    def weights(
        self, k: ArrayLike, bands: Bands, valley: int = 1, *, progress: Progress | None = None
    ) -> Floats:
        """Each state's share in each sublattice, of shape (..., band, layer, sublattice)."""
        points, places = checked_valley(valley) * zone.wave_vectors(k, "k"), self._places(bands)
        shape = len(places), len(self.result.layout.sheets), self.RULES.orbitals
        weights = np.zeros((points.size // 2, *shape))
        for own, point in zip(weights, _counted(points, progress), strict=True):
            found = self._states.at(point, places)
            slots = self._waves.labels(found.waves)[:2]
            np.add.at(np.moveaxis(own, 0, -1), slots, abs(found.vectors) ** 2)
        return weights.reshape(*points.shape[:-1], *shape)

    def local_density(
        self,
        points: ArrayLike,
        energies: ArrayLike,
        broadening: float = 0.002,
        mesh: int = MESH,
        *,
        progress: Progress | None = None,
    ) -> Floats:
        """States per eV and Å² of one valley and spin, as (..., energy, layer, sublattice).

        Points are Cartesian, in Å. Each level of mesh × mesh wave vectors is spread into a
        Gaussian with the standard deviation ``broadening``. An STM sees the last layer.
        """
        places, chosen = checks.vectors(points, "points"), checks.real_array(energies, "energies")
        if not (flat := chosen.reshape(-1)).size or chosen.ndim > 1:
            raise InputError(f"energies has shape {chosen.shape}; give one, or a list, in eV.")
        in_ev(flat[abs(flat).argmax()], "energies", 2)
        width = checked_broadening(broadening, "broadening")
        k = zone.mesh(self._waves.reciprocal, checks.whole(mesh, "mesh", 1, zone.MAX_MESH))
        reach = overlaps.TAIL * width
        states = self._spanning(_counted(k, progress), flat.min() - reach, flat.max() + reach)
        rigid = self._rigid_places(places.reshape(-1, 2))
        density = overlaps.local_density(self._waves, states, rigid, flat, width)
        return density.reshape(*places.shape[:-1], *density.shape[1:])

    def export(
        self,
        path: FilePath,
        bands: Bands,
        mesh: int = export.MESH,
        q_max: float | None = None,
        *,
        progress: Progress | None = None,
    ) -> None:
        """Write an .npz file for a many-body code: both valleys' levels and form factors.

        They are on mesh × mesh wave vectors, for every transfer up to ``q_max`` in 1/Å, which is
        3ḡ by default. The file also holds its conventions, in words.
        """
        places = checked_bands(bands, self.RULES)
        transfers = export.transfers(self.result.layout, len(places), mesh, q_max)
        self._places(bands)
        export.write(path, self._states, self._moved, places, transfers, self.record(), progress)

    @property
    def tunnelling(self) -> Tunnelling:
        """Of graphene: the lowest moiré's effective w_AA and w_AB."""
        raise UnsupportedProblemError("Only graphene has w_AA and w_AB; take matrix(k) instead.")

    def dirac_points(self, mesh: int = MESH, *, progress: Progress | None = None) -> DiracPoints:
        """Of graphene: where the bands -1 and 1 touch or come closest."""
        raise UnsupportedProblemError("Only graphene has Dirac points; take flat_bands() instead.")

    def record(self) -> Record:
        """The problem and this model's settings, as plain data."""
        settings = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "result")
        described = {key: _described(value) for key, value in settings.items()}
        name = {"hamiltonian": type(self).__name__}
        error = {"error_estimate": self.error_estimate}
        return plain(self.result.problem_record() | name | described | error)

    @cached_property
    def _moved(self) -> Floats:
        """w, as ``overlaps`` takes it. A continuum model has none."""
        return np.zeros((1, 1, 2, *self._waves.shape))

    def _rigid_places(self, points: Floats) -> Floats:
        """Each layer's y at these points."""
        return np.array([points] * len(self.result.layout.sheets))

    @cached_property
    def _states(self) -> Eigenstates:
        need_states(self)
        return Eigenstates(self._couplings)

    def _places(self, bands: Bands) -> range:
        need_states(self)
        self._trusted(self.RULES.count_for(places := checked_bands(bands, self.RULES)))
        return places

    def _basis(self, k: Floats, waves: Waves, sign: int) -> Basis:
        own = self._waves
        layers, sublattices, n = own.labels(waves)
        q = own.centre + (k + n @ own.basis) @ own.reciprocal
        layers = 2 * layers - 1 if own.layout.names else layers
        return Basis(layers, sublattices, sign * n @ own.basis, sign * q)

    def _tensor(
        self, k: ArrayLike, bands: Bands, valley: int, progress: Progress | None
    ) -> Complexes:
        sign, points = checked_valley(valley), zone.wave_vectors(k, "k")
        places = self._places(bands)
        tensors = [
            overlaps.geometric_tensor(self._couplings, self._moved, point, places, sign)
            for point in _counted(points, progress)
        ]
        return np.array(tensors, complex).reshape(*points.shape[:-1], 2, 2)

    def _spanning(self, points: Iterator[Floats], low: float, high: float) -> Iterator[Bloch]:
        """At each k, states that include all those between two energies."""
        need_states(self)
        count, most = 4, self._truncation.count
        for k in points:
            while True:
                self._trusted(count)
                found = self._states.at(k, self.RULES.places(count))
                below, above = found.energies[[0, -1]] + found.gaps * (-1, 1)
                if below < low and high < above:
                    break
                if count == most:
                    raise InputError(
                        f"The energies, with their broadening, reach from {1e3 * low:.4g} to "
                        f"{1e3 * high:.4g} meV, which is beyond the levels that a cutoff of "
                        f"{self.cutoff:.3g}/Å gives. Raise the cutoff, or stay nearer neutrality."
                    )
                count = min(count + 2 + 2 * (count // 8), most)
            yield found


def _counted(points: Floats, progress: Progress | None) -> Iterator[Floats]:
    flat, progress = points.reshape(-1, 2), progress or (lambda done, total: None)
    for done, point in enumerate(flat):
        progress(done, len(flat))
        yield point
    progress(len(flat), len(flat))


def _described(value: Any) -> object:
    if hasattr(value, "__attrs_attrs__"):
        return attrs.asdict(value, recurse=False, filter=lambda field, _: field.name != "result")
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
