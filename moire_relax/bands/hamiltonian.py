"""What the two band models share: the basis, the levels, and what is found over the zone."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice, zone
from ..geometry.zone import Progress
from ..models.bilayer import LAYERS, Bilayer, Layer, is_graphene, potential
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from ..result.result import RelaxationResult
from ..result.sublattice_shift import checked_shift
from . import search
from .couplings import Couplings, Tables
from .search import DiracPoints, FlatBands, part_of
from .truncation import Truncation, central
from .valley import CORNERS, MAX_SIZE, POINTS, SIDES, Valley, checked_cutoff, matrix_size

MESH = 18
#: The description of the solver in the result of a structure that was read.
_READ = "a structure's atoms"


class Basis(NamedTuple):
    """The labels of H's rows: top A, top B, bottom A and bottom B, each with its plane waves.

    A state is Σ exp(i q·y) |site⟩ / √N over one sublattice of a layer, with y a site's rigid place.
    """

    #: +1 for the top layer, and -1 for the bottom one.
    layer: Integers
    #: 0 for A, at -(a1 + a2)/3, and 1 for B, at (a1 + a2)/3.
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


def _may_be_graphene(layer: Layer) -> bool:
    """Whether nothing but its name speaks against it. Every functional is within 2 %."""
    near = abs(layer.lattice_constant / lattice.GRAPHENE_LATTICE_CONSTANT - 1) <= 0.02
    return near and all(atom.symbol == "C" for atom in layer.atoms)


def check_graphene(bilayer: Bilayer) -> None:
    """Refuse what the band models do not describe."""
    others = [getattr(bilayer, layer) for layer in LAYERS if not is_graphene(bilayer, layer)]
    if foreign := [layer for layer in others if not _may_be_graphene(layer)]:
        problem = f"has a layer of {foreign[0].name or 'another material'}"
    elif bilayer.mismatch or potential(bilayer).highest_stacking.any():
        problem = "has a mismatch, or its AA stacking away from zero shift"
    elif others:
        problem = "is not known to be that (name each Layer 'graphene' if it is)"
    else:
        return
    raise UnsupportedProblemError(
        f"Bands are known for graphene on graphene alone, and {bilayer.name or 'this model'} "
        f"{problem}. For a band model of your own, take result.modes (solve --amplitudes)."
    )


def _result(value: Any, name: str) -> RelaxationResult:
    result = checks.instance(value, name, RelaxationResult, "what relax or a solver returns")
    check_graphene(result.bilayer)
    return result


def checked_count(count: Any, name: str = "count") -> int:
    """A number of levels."""
    whole = checks.whole(count, name, 2, MAX_SIZE)
    if whole % 2:
        raise InputError(f"{name} = {whole} is odd; half lie on each side, so give an even number.")
    return whole


def _valley(valley: Any) -> int:
    if checks.number(valley, "valley") not in (1, -1):
        raise InputError(f"valley = {valley!r} is unknown; give 1 for K, or -1 for -K.")
    return int(valley)


@attrs.frozen(eq=False, slots=False)
class Hamiltonian(ABC):
    """One valley and one spin of bilayer graphene, on the plane waves within Λ of each cone.

    k is in fractions of (g1, g2), measured from the valley's own Γ. Energies are in eV. Neutrality
    is the middle of the spectrum, and the two levels beside it are the flat bands.
    """

    result: RelaxationResult = attrs.field(**checked(_result))
    #: Λ in 1/Å. The default is 2ḡ + 0.11, with ḡ the RMS length of g1, g2 and g3.
    cutoff: float = attrs.field(default=None, kw_only=True)
    rigid: bool = attrs.field(default=False, kw_only=True, **checked(checks.boolean))
    #: κ, from 0 to 1: how much of a bond's stretch under shear the two sublattices take back.
    sublattice_shift: float = attrs.field(default=0.0, kw_only=True, **checked(checked_shift))

    MAX_CUTOFF: ClassVar[float] = math.inf

    def __attrs_post_init__(self) -> None:
        cutoff = checked_cutoff(self.result.geometry, self.cutoff, self.MAX_CUTOFF)
        vars(self).update(cutoff=cutoff)
        is_read = getattr(self.result.solver, "description", None) == _READ
        if is_read and not (self.result.sublattices or self.rigid):
            warn_accuracy(
                "This result of a structure lacks the fields of its sublattices, as those saved by "
                "0.2.0 do, so its bands can be 10 meV from its atoms'. Read the structure again, "
                "with result_from_atoms or measure --save."
            )

    @abstractmethod
    def _tables(self, valley: Valley) -> Tables:
        """The model itself, as ``Couplings`` takes it."""

    def levels(
        self, k: ArrayLike, count: int = 6, valley: int = 1, *, progress: Progress | None = None
    ) -> Floats:
        """The ``count`` levels nearest neutrality, half on each side, ascending: (..., count)."""
        fractions, count = _valley(valley) * zone.wave_vectors(k, "k"), checked_count(count)
        flat, progress = fractions.reshape(-1, 2), progress or (lambda done, total: None)
        progress(0, len(flat))
        couplings, levels = self._trusted(count), np.empty((len(flat), count))
        for row, point in enumerate(flat):
            levels[row] = search.central_levels(couplings, count, point)
            progress(row + 1, len(flat))
        return levels.reshape(*fractions.shape[:-1], count)

    def states(self, k: ArrayLike, count: int = 6, valley: int = 1) -> States:
        """Those levels at one k, with their vectors. Each vector's phase is arbitrary."""
        self._trusted(count := checked_count(count))
        matrix = self.matrix(k, valley)
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=search.middle(matrix, count))
        return States(energies.astype(float), vectors.astype(complex), self.basis(k, valley))

    def matrix(self, k: ArrayLike, valley: int = 1) -> Complexes:
        """H at one k, in eV, on ``basis(k, valley)``. That of the valley -1 is H(-k) conjugated."""
        point, couplings = _valley(valley) * zone.wave_vector(k, "k"), self._trusted(2)
        matrix = couplings.matrix(point, couplings.valley.waves(point))
        return matrix if valley == 1 else matrix.conj()

    def basis(self, k: ArrayLike, valley: int = 1) -> Basis:
        """The labels of H's rows at one k. They move with k, and so does their number."""
        sign, own = _valley(valley), self._waves
        point = sign * zone.wave_vector(k, "k")
        parts = [(SIDES[layer], s, n) for layer, n in own.waves(point).items() for s in (0, 1)]
        layers, sublattices, waves = zip(*parts, strict=True)
        sizes, indices = [len(n) for n in waves], np.concatenate(waves) @ own.basis
        q = own.centre + (point + indices) @ self.result.geometry.reciprocal_vectors
        return Basis(
            np.repeat(layers, sizes), np.repeat(sublattices, sizes), sign * indices, sign * q
        )

    @property
    def tunnelling(self) -> Tunnelling:
        """The effective w_AA and w_AB. Their three values agree only without strain."""
        return Tunnelling(*abs(self._couplings.midway((1, 0), CORNERS)[0]))

    @property
    def harmonics(self) -> dict[str, Vector]:
        """The tunnelling and the gauge field in eV, halfway between the cones, for each n' - n."""
        return self._couplings.harmonics()

    @property
    def error_estimate(self) -> float:
        """In eV: how far the six central levels move, at three k, when the cutoff grows by ḡ."""
        return self._truncation.error(6)

    @property
    def forecast(self) -> str:
        """Why a search of the zone is likely to take more than ten seconds, or nothing."""
        size = matrix_size(self.result.geometry, self.cutoff)
        return f"These bands will take long: H has about {size:,.0f} states." * (size > 450)

    def flat_bands(self, mesh: int = MESH, *, progress: Progress | None = None) -> FlatBands:
        """The width and the gaps: extrema over the whole zone, refined from mesh × mesh points."""
        return search.flat_bands(*self._survey(mesh, progress))

    def dirac_points(self, mesh: int = MESH, *, progress: Progress | None = None) -> DiracPoints:
        """Where the flat bands touch or come closest, with the ``gaps`` that are left there.

        A field without its twofold axis opens the cones. The points are then the two lowest local
        minima of the direct gap, and any other within 0.1 meV of the second.
        """
        survey = self._survey(mesh, progress)
        if mesh not in self._approaches:
            self._approaches[mesh] = search.dirac_points(*survey)
        return copy.deepcopy(self._approaches[mesh])

    def path(
        self,
        points: int = 120,
        count: int = 6,
        valley: int = 1,
        *,
        progress: Progress | None = None,
    ) -> zone.Path:
        """The bands along K_top, Γ, M and K_bottom. The valley -1 takes the same fractions."""
        corners, reciprocal = list(POINTS.values()), self.result.geometry.reciprocal_vectors
        fractions, distances, rows = zone.route(corners, reciprocal, points)
        energies = self.levels(fractions, count, valley, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(POINTS), tuple(rows))

    def density_of_states(
        self, mesh: int = MESH, count: int = 6, bins: int = 400, *, progress: Progress | None = None
    ) -> zone.DensityOfStates:
        """Of one valley and spin, over the energies at which ``count`` bands are all there are."""
        bins = checks.whole(bins, "bins", 1, 100_000)
        bands = self._on_mesh(mesh, checked_count(count) + 2, progress)[1]
        low, high = bands[..., 0].max(), bands[..., -1].min()
        if low >= high:
            raise InputError(f"Other bands overlap these {count} at every energy; raise count.")
        return zone.density_of_states(bands, np.linspace(low, high, bins + 1))

    @cached_property
    def _waves(self) -> Valley:
        return Valley(self.result.geometry, self.cutoff)

    @cached_property
    def _couplings(self) -> Couplings:
        return Couplings(self._waves, self._tables(self._waves))

    @cached_property
    def _truncation(self) -> Truncation:
        return Truncation(self._couplings, self._tables, self.MAX_CUTOFF)

    def _trusted(self, count: int) -> Couplings:
        self._truncation.check(count)
        return self._couplings

    @cached_property
    def _meshes(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def _approaches(self) -> dict[int, DiracPoints]:
        return {}

    def _on_mesh(self, mesh: int, count: int, progress: Progress | None) -> tuple[Floats, Floats]:
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        points, kept = zone.mesh(self.result.geometry.reciprocal_vectors, side), self._meshes
        if side not in kept or kept[side].shape[-1] < count:
            kept[side] = self.levels(points, count, progress=progress)
        return points, central(kept[side], count)

    def _survey(
        self, mesh: int, progress: Progress | None
    ) -> tuple[Couplings, Floats, Floats, Progress]:
        """What a search starts from. The mesh is the first half of its progress."""
        points, levels = self._on_mesh(mesh, 4, part_of(progress, 0, 2))
        return self._couplings, points, levels, part_of(progress, 1, 2)
