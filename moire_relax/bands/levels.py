"""A band model's levels, and what follows from them without the states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice, zone
from ..geometry.zone import ProgressCallback
from ..models.layout import Layout, need_flat
from ..models.shared_strain import shared_strain, stretch_of, stretched, warn_if_left_out
from ..numerics.arrays import Floats
from ..result.layered import LayeredResult, a_result
from . import search
from .condensation import couplings_of
from .couplings import Couplings, Tables
from .nearby import sketched
from .patches import Patches
from .search import MAXIMUM, MINIMUM, Edge, FlatBands, Survey, part_of
from .truncation import Truncation
from .valley import MAX_SIZE, POINTS, Rules, Valley, centred_frames, checked_cutoff, exact_frames

#: The default number of wave vectors along a side of the zone. It puts Γ, M and K on the mesh.
MESH = 18
#: From so many states, a search starts from nine local expansions and not from exact levels.
_SKETCHED_FROM = 300
#: A mesh with fewer points along a side is too small for those expansions to pay.
_MIN_SKETCHED_MESH = 12
#: Beyond so many states, a search of the zone is likely to take more than ten seconds.
_SLOW_FROM = 450
NO_HEIGHTS = "the band models lack the terms of their slopes (graphene's atoms can be read back)"
#: The most levels of one call. A density of states takes about 200 bytes for each, or 4 GB.
_MAX_LEVELS = 20_000_000
#: In eV. The levels' own round-off is about this large.
_MIN_BROADENING = 1e-15


def checked_count(count: Any, rules: Rules, name: str = "count") -> int:
    """Return a number of levels, or raise InputError if the model cannot centre so many."""
    whole = checks.whole(count, name, round(1 / rules.filled), MAX_SIZE)
    if whole * rules.filled % 1:
        raise InputError(f"{name} = {whole} is odd; half lie on each side, so give an even number.")
    return whole


def check_level_count(points: int, count: int) -> None:
    """Refuse ``count`` levels at each of so many wave vectors, if they would fill the memory."""
    if points * count > _MAX_LEVELS:
        raise InputError(
            f"{count:,} bands at {points:,} wave vectors are {points * count:,} levels, past the "
            f"limit of {_MAX_LEVELS:,}. Take fewer bands (--count), a coarser mesh (--mesh) or a "
            "shorter path (--points)."
        )


def checked_filling(filling: Any, rules: Rules, name: str = "filling") -> float:
    """Return a number of electrons in the cell, counted from neutrality, or raise InputError."""
    electrons = checks.number(filling, name)
    if electrons > 0 and rules.valence_only:
        raise InputError(
            f"{name} = {electrons:g} needs conduction bands, which this model lacks. For holes, "
            f"give {-electrons:g}."
        )
    limit = rules.flavours * MAX_SIZE / 4
    if abs(electrons) > limit:
        raise InputError(
            f"{name} = {electrons:g} is no number of electrons a cell; give under {limit:g}."
        )
    return electrons


def checked_valley(valley: Any) -> int:
    """Return the valley as 1 or -1, or raise InputError."""
    if checks.number(valley, "valley") not in (1, -1):
        raise InputError(f"valley = {valley!r} is unknown; give 1 for K, or -1 for -K.")
    return int(valley)


def in_ev(value: Any, name: str, limit: float) -> float:
    """Return an energy in eV, or raise InputError if it is so large that it must be in meV."""
    energy = checks.number(value, name)
    if abs(energy) > limit:
        raise InputError(
            f"{name} = {energy:g} is in eV, and past the limit of {limit:g}. For meV, give "
            f"{energy / 1e3:g}."
        )
    return energy


def checked_broadening(value: Any, name: str) -> float:
    """Return the width of each level in a local density, in eV."""
    width = in_ev(checks.positive(value, name), name, 0.2)
    if width < _MIN_BROADENING:
        raise InputError(
            f"{name} of {width:g} eV is too narrow for any mesh; give about 0.002 eV (2 meV)."
        )
    return width


def layer_energies(values: Any, name: str, layout: Layout) -> tuple[float, ...] | None:
    """Return one energy in eV for each layer, or None if ``values`` is None."""
    if values is None:
        return None
    numbers = checks.number_tuple(values, name)
    if len(numbers) != len(layout.sheets):
        raise InputError(
            f"{name} has {len(numbers)} value(s); give one for each of the {len(layout.sheets)} "
            "layers, in eV, from the bottom up."
        )
    return tuple(in_ev(x, f"{name}[{i}]", 1) for i, x in enumerate(numbers))


@attrs.frozen(eq=False, slots=False)
class Levels(ABC):
    """The levels of one valley and one spin, on the plane waves within Λ of each layer's K.

    This class gives all that needs energies alone: paths, the density of states, the Fermi level
    and the bands' edges. A model must supply ``RULES``, ``check`` and ``_tables``, and may replace
    ``is_relaxed`` and ``_frames``. The valley, the couplings and all levels are built when they are
    first needed, and cached. A model's pickle holds its fields, and none of these caches.
    """

    result: LayeredResult = attrs.field(**checked(a_result))
    #: Λ in 1/Å.
    cutoff: float = attrs.field(default=None, kw_only=True)
    #: Whether to leave out the relaxation.
    rigid: bool = attrs.field(default=False, kw_only=True, **checked(checks.boolean))
    #: An electron's potential energy in each layer, in eV, from the bottom up.
    potentials: tuple[float, ...] | None = attrs.field(default=None, kw_only=True)
    #: Whether to keep the strain that all layers share.
    mean_strain: bool = attrs.field(default=False, kw_only=True, **checked(checks.boolean))

    #: How the model counts its states. Every model sets it.
    RULES: ClassVar[Rules]
    #: The largest Λ in 1/Å for which the model holds.
    MAX_CUTOFF: ClassVar[float] = math.inf

    def __attrs_post_init__(self) -> None:
        layout = self.result.layout
        need_flat(layout, NO_HEIGHTS)
        self.check(layout)
        # The class is frozen, so the checked values are written past its guard.
        vars(self).update(
            cutoff=checked_cutoff(layout, self.cutoff, self.RULES),
            potentials=layer_energies(self.potentials, "potentials", layout),
        )
        if self.mean_strain and self.result.from_atoms:
            raise InputError(
                "This result is of a structure, whose cell has a stretch of its own, which "
                "ProjectedHamiltonian always uses. Leave out mean_strain (--mean-strain)."
            )
        if not self.mean_strain:
            warn_if_left_out(self._shared_strain, "bands")

    @staticmethod
    @abstractmethod
    def check(layout: Layout) -> None:
        """Refuse the layers that this model does not describe, before they are relaxed.

        Args:
            layout: The layers and their cell.

        Raises:
            UnsupportedProblemError: If the model is not for these layers.
        """

    @abstractmethod
    def _tables(self, valley: Valley) -> Tables:
        """Return the model's Hamiltonian on this valley, in the form that couplings.py defines."""

    def levels(
        self,
        k: ArrayLike,
        count: int = 6,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> Floats:
        """Return the levels nearest neutrality at each wave vector.

        In graphene half lie on each side. A valence model gives its highest levels.

        Args:
            k: Wave vectors in fractions of (g1, g2), of shape (..., 2).
            count: The number of levels, which is even for graphene.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            The levels in eV, ascending, of shape (..., count).
        """
        fractions = checked_valley(valley) * zone.wave_vectors(k, "k")
        flat = fractions.reshape(-1, 2)
        progress = progress or search.no_progress
        count = checked_count(count, self.RULES)
        check_level_count(len(flat), count)
        progress(0, len(flat))
        couplings = self._checked_couplings(count)
        levels = np.empty((len(flat), count))
        for row, point in enumerate(flat):
            levels[row] = couplings.levels(count, point)
            progress(row + 1, len(flat))
        return levels.reshape(*fractions.shape[:-1], count)

    @property
    def error_estimate(self) -> float:
        """How far in eV the six levels nearest neutrality move, at three k, if Λ grows by ḡ."""
        return self._truncation.error(6)

    @property
    def forecast(self) -> str:
        """A sentence that warns if a search of the zone may take over ten seconds, or no text."""
        if self._size <= _SLOW_FROM:
            return ""
        return f"These bands will take long: H has about {self._size:,.0f} states."

    def path(
        self,
        points: int = 120,
        count: int = 6,
        valley: int = 1,
        *,
        progress: ProgressCallback | None = None,
    ) -> zone.Path:
        """Return the bands along K_top, Γ, M and K_bottom of the lowest moiré.

        Args:
            points: The number of wave vectors along the path.
            count: The number of bands nearest neutrality.
            valley: 1 for K, or -1 for -K.
            progress: A function that is called with the work done and the total.

        Returns:
            The path, with its distances in 1/Å and its energies in eV, of shape (points, count).
        """
        layout = self.layout
        corners = list(POINTS.values()) @ layout.counts[layout.reference]
        fractions, distances, rows = zone.route(corners, layout.reciprocal_vectors, points)
        energies = self.levels(fractions, count, valley, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(POINTS), tuple(rows))

    def density_of_states(
        self,
        mesh: int = MESH,
        count: int = 6,
        bins: int = 400,
        *,
        progress: ProgressCallback | None = None,
    ) -> zone.DensityOfStates:
        """Return the density of states of one valley and one spin.

        Args:
            mesh: The number of wave vectors along each side of the zone.
            count: The number of bands nearest neutrality.
            bins: The number of bins in energy.
            progress: A function that is called with the work done and the total.

        Returns:
            The density over the energies, in eV, at which no other band contributes.

        Raises:
            InputError: If other bands overlap these at every energy.
        """
        bins = checks.whole(bins, "bins", 1, 100_000)
        # One more band on each open side shows where the others begin.
        padded_count = checked_count(count, self.RULES) + round(1 / self.RULES.filled)
        bands = self._on_mesh(mesh, padded_count, progress)[1]
        low = bands[..., 0].max()
        high = bands[..., -1].min()
        if self.RULES.valence_only:
            high = bands.max() + 0.02 * (bands.max() - low)
        if low >= high:
            raise InputError(f"Other bands overlap these {count} at every energy; raise count.")
        return zone.density_of_states(bands, np.linspace(low, high, bins + 1))

    def fermi_level(
        self, filling: float, mesh: int = MESH, *, progress: ProgressCallback | None = None
    ) -> float:
        """Return the Fermi level at a filling.

        The bands are linear between the points of the mesh. In a gap, the level is its middle.

        Args:
            filling: The electrons in the result's cell, counted from neutrality. Every spin and
                valley counts, so a band of graphene holds 4, and a valence band 2.
            mesh: The number of wave vectors along each side of the zone.
            progress: A function that is called with the work done and the total.

        Returns:
            The Fermi level in eV.
        """
        rules = self.RULES
        filled_bands = checked_filling(filling, rules) / rules.flavours
        count = rules.count_for(range(-int(abs(filled_bands)) - 3, 0))
        # Take more bands until none of those that are left out can reach the level.
        while True:
            _, bands = self._on_mesh(mesh, count, progress)
            level = _level_with(bands, filled_bands + rules.filled * count)
            clear_below = bands[..., 0].max() < level
            clear_above = rules.valence_only or level < bands[..., -1].min()
            if clear_below and clear_above:
                return level
            count += 2 + 2 * (count // 4)

    def flat_bands(
        self, mesh: int = MESH, *, progress: ProgressCallback | None = None
    ) -> FlatBands:
        """Return the width and the gaps of the bands beside neutrality, over the whole zone.

        These are graphene's two middle bands, or the top valence band, whose ``gap_above`` is NaN.
        A supercell of N cells has N times as many.

        Args:
            mesh: The number of wave vectors along each side, from which the extrema are refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The width, the gaps and the edges, in eV.
        """
        indices = self.RULES.first_bands(lattice.cell_count(self.result.layout.supercell))
        return self._extents([indices], mesh, progress)[0]

    def _extents(
        self, groups: Sequence[range], mesh: int, progress: ProgressCallback | None = None
    ) -> list[FlatBands]:
        """Return the width and the gaps of each group of bands, which is given by its indices."""
        wanted = []
        for group in groups:
            for edge in _edges_of(group):
                exists = edge.band < 0 or not self.RULES.valence_only
                if exists and edge not in wanted:
                    wanted.append(edge)
        energies = dict(zip(wanted, self._edges(wanted, mesh, progress), strict=True))
        extents = []
        for group in groups:
            below, bottom, top, above = (energies.get(edge, math.nan) for edge in _edges_of(group))
            extents.append(FlatBands(top - bottom, bottom - below, above - top, bottom, top))
        return extents

    def _edges(
        self, wanted: Sequence[Edge], mesh: int, progress: ProgressCallback | None
    ) -> list[float]:
        """Return the energy of each band edge, whose band is given by its index."""
        indices = [edge.band for edge in wanted]
        count = self.RULES.count_for(range(min(indices), max(indices) + 1))
        lowest = self.RULES.band_indices(count).start
        columns = [Edge(edge.band - lowest, edge.sign) for edge in wanted]
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        if side < _MIN_SKETCHED_MESH or side in self._levels_by_mesh or self._size < _SKETCHED_FROM:
            survey = self._survey(mesh, count, progress)
        else:
            couplings = self._checked_couplings(count)
            points = zone.mesh(self._valley.reciprocal, side)
            levels = sketched(couplings, points, count, part_of(progress, 0, 2))
            survey = Survey(couplings, points, levels, part_of(progress, 1, 2))
        return search.extremes(survey, columns)

    @property
    def _size(self) -> float:
        """The number of states within the cutoff, averaged over k."""
        return self.RULES.size(self.result.layout, self.cutoff)

    @property
    def is_relaxed(self) -> bool:
        """Whether the bands use the result's displacements."""
        return not self.rigid

    @property
    def _offsets_of_interfaces(self) -> Floats:
        """Each interface's uniform shift, in fractions of a1 and a2."""
        return self.result.offsets if self.is_relaxed else self.result.layout.offsets

    @property
    def layout(self) -> Layout:
        """The layers on the cell of these bands, which is the result's but for a kept mean strain.

        It has the rows ``lattice_vectors`` in Å and ``reciprocal_vectors`` in 1/Å, and the ``area``
        in Å².
        """
        return stretched(self.result.layout, self._stretch)

    @property
    def _shared_strain(self) -> Floats:
        """The layers' mean strain ε̄. A structure has none apart from its own stretch."""
        return np.zeros((2, 2)) if self.result.from_atoms else shared_strain(self.result.layout)

    @property
    def _kept_strain(self) -> Floats:
        """The strain that every layer has beyond its difference from the mean: ε̄, or zero."""
        return self._shared_strain if self.mean_strain else np.zeros((2, 2))

    @property
    def _stretch(self) -> Floats:
        """The matrix M that stretches the result's cell into that of these bands."""
        return stretch_of(self.result.layout) if self.mean_strain else np.eye(2)

    def _frames(self) -> Floats:
        """Return each layer's frame B, of shape (layers, 2, 2), which places its cone at BᵀK."""
        if self.mean_strain and self.result.layout.order == "exact":
            return exact_frames(self.result.layout)
        return centred_frames(self.result.layout)[1]

    @cached_property
    def _valley(self) -> Valley:
        """The plane-wave basis at this model's cutoff."""
        return Valley(self.result.layout, self.RULES, self._frames(), self.cutoff, self._stretch)

    @cached_property
    def _couplings(self) -> Couplings:
        """The model's tables on its valley, ready to give H at any k."""
        return couplings_of(self._valley, self._tables(self._valley))

    @cached_property
    def _patches(self) -> Patches:
        """The source of this model's levels and states, with those that it has found."""
        return Patches(self._couplings)

    @cached_property
    def _truncation(self) -> Truncation:
        """The measure of the error that the cutoff leaves."""
        return Truncation(self._couplings)

    def _checked_couplings(self, count: int) -> Couplings:
        """Return the couplings, after checking that the cutoff suffices for ``count`` levels."""
        self._truncation.check(count)
        return self._couplings

    @cached_property
    def _levels_by_mesh(self) -> dict[int, Floats]:
        """The levels that are known on meshes, by the number of points along a side."""
        return {}

    def _on_mesh(
        self, mesh: int, count: int, progress: ProgressCallback | None
    ) -> tuple[Floats, Floats]:
        """Return a mesh's wave vectors, (mesh, mesh, 2), and their levels, (mesh, mesh, count)."""
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        points = zone.mesh(self._valley.reciprocal, side)
        known = self._levels_by_mesh
        if side not in known or known[side].shape[-1] < count:
            known[side] = self.levels(points, count, progress=progress)
        return points, self.RULES.nearest_neutrality(known[side], count)

    def _survey(self, mesh: int, count: int, progress: ProgressCallback | None) -> Survey:
        """Return what a search starts from. Solving the mesh is the first half of the progress."""
        points, levels = self._on_mesh(mesh, count, part_of(progress, 0, 2))
        return Survey(self._couplings, points, levels, part_of(progress, 1, 2))


def has_states(model: Levels) -> bool:
    """Return whether a model's matrix can be diagonalised whole, as its states require."""
    return model.RULES.is_whole(model.result.layout, model.cutoff)


def need_states(model: Levels, what: str = "States, and all that follows from them,") -> None:
    """Raise UnsupportedProblemError if a model's matrix is too large to diagonalise whole."""
    model.RULES.check_whole(model.result.layout, model.cutoff, what)


def _edges_of(group: range) -> list[Edge]:
    """Return the top of the band below a group, its bottom, its top, and the next one's bottom."""
    return [
        Edge(group.start - 1, MAXIMUM),
        Edge(group.start, MINIMUM),
        Edge(group.stop - 1, MAXIMUM),
        Edge(group.stop, MINIMUM),
    ]


def _level_with(bands: Floats, states: float) -> float:
    """Return the energy below which lie ``states`` states per cell, for bands on a mesh.

    Slightly fewer and slightly more states reach the two edges of a gap, and so locate its middle.
    """
    states_below = zone.states_below(bands)
    count = bands.shape[-1]
    if states == count:
        return float(bands.max())
    bracket = bands.min() - 1e-6, bands.max() + 1e-6

    def energy(number: float) -> float:
        return float(
            scipy.optimize.bisect(lambda x: states_below(x) - number, *bracket, xtol=1e-10)
        )

    return (energy(states - 1e-11) + energy(min(states + 1e-11, count))) / 2
