"""A band model's levels, and what follows from them without the states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice, zone
from ..geometry.zone import ProgressCallback
from ..models.layout import Layout, need_flat, twist_words
from ..models.shared_strain import stretched, warn_if_left_out
from ..numerics.arrays import Floats, Vector
from ..result.layered import LayeredResult, a_result
from . import counting, search
from .condensation import couplings_of
from .counting import BandDensity
from .couplings import Couplings, Tables
from .mesh import MESH as MESH, LinearBand, ZoneMesh
from .orbital_layers import OrbitalLayers, orbital_layers
from .patches import Patches
from .search import MAXIMUM, MINIMUM, Edge, Estimate, FlatBands, Survey, part_of
from .terms import (
    Term,
    add_terms,
    check_dictionaries,
    check_unchanged,
    checked_terms,
    first_values,
    may_couple_layers,
    terms_in_words,
)
from .truncation import Truncation
from .valley import (
    MAX_SIZE,
    POINTS,
    Rules,
    Valley,
    centred_frames,
    checked_cutoff,
    exact_frames,
    mean_g,
)

#: In eV. A mesh's error beyond this gets a warning, since it shows beside bands a few meV wide.
_WORST_MESH_ERROR = 3e-4
#: Among wide bands, the error must also exceed this share of the energies in question. It is one
#: bin of a default density of states.
_WORST_MESH_SHARE = 2.5e-3
#: Beyond so many states, a search of the zone is likely to take more than ten seconds.
_SLOW_FROM = 450
NO_HEIGHTS = "the band models lack the terms of their slopes (graphene's atoms can be read back)"
#: The most levels of one call. A mesh takes about 200 bytes for each, or 4 GB.
MAX_LEVELS = 20_000_000
#: In eV. The levels' own round-off is about this large.
_MIN_BROADENING = 1e-15
#: A function of some bands' indices and of the states a cell that they hold, which gives the level.
LevelFinder = Callable[[range, float], Estimate]


def checked_count(count: Any, rules: Rules, name: str = "count") -> int:
    """Return a number of levels, or raise InputError if the model cannot centre so many."""
    whole = checks.whole(count, name, round(1 / rules.filled), MAX_SIZE)
    if whole * rules.filled % 1:
        raise InputError(f"{name} = {whole} is odd; half lie on each side, so give an even number.")
    return whole


def check_level_count(points: int, count: int) -> None:
    """Refuse ``count`` levels at each of so many wave vectors, if they would fill the memory."""
    if points * count > MAX_LEVELS:
        raise InputError(
            f"{count:,} bands at {points:,} wave vectors are {points * count:,} levels, past the "
            f"limit of {MAX_LEVELS:,}. Take fewer bands (--count), a coarser mesh (--mesh) or a "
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
    layers = orbital_layers(layout)
    if len(numbers) != layers.count:
        without = " The hBN takes none." if layers.contacts else ""
        raise InputError(
            f"{name} has {len(numbers)} value(s); give one for each of the {layers.count} "
            f"layers, in eV, from the bottom up.{without}"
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
    #: The user's own periodic terms in eV, which terms.py defines.
    terms: tuple[Term, ...] = attrs.field(default=(), kw_only=True, **checked(checked_terms))

    #: How the model counts its states. Every model sets it.
    RULES: ClassVar[Rules]
    #: The largest Λ in 1/Å for which the model holds.
    MAX_CUTOFF: ClassVar[float] = math.inf

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # attrs writes a long repr of its own into every class that has none.
        type.__setattr__(cls, "__repr__", cls.__repr__)

    def __repr__(self) -> str:
        layout = self.result.layout
        models = dict.fromkeys(bilayer.name or "a model" for bilayer in layout.bilayers)
        problem = f"{', '.join(models)} at twists of {twist_words(layout)}"
        for layer, sheet in enumerate(layout.sheets):
            strain = sheet.strain
            if strain.matrix.any():
                values = f"{100 * strain.eps1:z.4g}%, {100 * strain.eps2:z.4g}%"
                problem += f"; layer {layer} strained by {values} at {strain.phi_deg:z.4g}°"
        cells = lattice.cell_count(layout.supercell)
        if cells > 1:
            problem += f"; {cells} cells"
        settings = [f"{name}={words}" for name, words in self._changed_settings().items()]
        return f"{type(self).__name__}({', '.join([f'<{problem}>', *settings])})"

    def _changed_settings(self) -> dict[str, str]:
        """Return the settings that differ from their defaults, each written as in a call."""
        defaults = {field.name: field.default for field in attrs.fields(type(self))}
        del defaults["result"]
        del defaults["terms"]
        factor, margin = self.RULES.cutoff
        defaults["cutoff"] = factor * mean_g(self.result.layout) + margin
        changed = {}
        for name, default in defaults.items():
            value = getattr(self, name)
            if not np.array_equal(value, default):
                changed[name] = getattr(value, "__name__", None) or repr(value)
        if self.terms:
            changed["terms"] = terms_in_words(self.terms)
        return changed

    def _refuse_own_matrix(self) -> None:
        """Raise UnsupportedProblemError if a subclass replaces ``matrix``, which no level uses."""
        owners = [kind for kind in type(self).__mro__ if "matrix" in kind.__dict__]
        if len(owners) > 1:
            raise UnsupportedProblemError(
                f"{owners[0].__name__} has its own matrix(), which the levels and states would "
                "ignore, since they are not computed from it. Give what it adds as terms=, "
                "or give the method another name and diagonalise its result yourself."
            )

    def __attrs_post_init__(self) -> None:
        self._refuse_own_matrix()
        layout = self.result.layout
        need_flat(layout, NO_HEIGHTS)
        self.check(layout)
        # The class is frozen, so the checked values are written past its guard.
        vars(self).update(
            cutoff=checked_cutoff(layout, self.cutoff, self.RULES),
            potentials=layer_energies(self.potentials, "potentials", layout),
        )
        if self.terms:
            check_dictionaries(self.terms, len(self._frames()), self.RULES.orbitals)
            vars(self).update(_first_term_values=first_values(self.terms))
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
        self._checked_couplings(count)
        levels = self._patches.levels(flat, count, progress)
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

        The labels name the layer whose cone lies at each end, by its index in a stack, or as
        hBN. The valley -1 has the same wave vectors, at which the two cones have changed places.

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
        first, last = self._layers.cone_names
        if valley == -1:
            first, last = last, first
        labels = (f"K_{first}", "Γ", "M", f"K_{last}")
        return zone.Path(fractions, distances, energies, labels, tuple(rows))

    def density_of_states(
        self,
        mesh: int = MESH,
        count: int = 6,
        bins: int = 400,
        *,
        progress: ProgressCallback | None = None,
    ) -> BandDensity:
        """Return the density of states of one valley and one spin.

        Args:
            mesh: The number of wave vectors along each side of the zone.
            count: The number of bands nearest neutrality.
            bins: The number of bins in energy.
            progress: A function that is called with the work done and the total.

        Returns:
            The density over the energies, in eV, at which no other band contributes. Its
            ``mesh_error`` is how far in eV the states of a bin may be misplaced.

        Raises:
            InputError: If other bands overlap these at every energy.
        """
        bins = checks.whole(bins, "bins", 1, 100_000)
        count = checked_count(count, self.RULES)
        indices = self.RULES.band_indices(count)
        # One more band on each open side shows where the others begin.
        padded_count = count + round(1 / self.RULES.filled)
        zone_mesh = self._on_mesh(mesh, padded_count, part_of(progress, 0, 2))
        low = self._edge(zone_mesh, Edge(indices.start - 1, MAXIMUM)).energy
        if self.RULES.valence_only:
            top = self._edge(zone_mesh, Edge(-1, MAXIMUM)).energy
            high = top + 0.02 * (top - low)
        else:
            high = self._edge(zone_mesh, Edge(indices.stop, MINIMUM)).energy
        if low >= high:
            raise InputError(f"Other bands overlap these {count} at every energy; raise count.")
        refining = part_of(progress, 1, 2)
        bands = []
        for index in indices:
            bands.append(zone_mesh.linear_band(index))
            refining(len(bands), count)
        density = counting.density_of_states(bands, np.linspace(low, high, bins + 1))
        _check_mesh_error(zone_mesh, "the density of states", density.mesh_error, high - low)
        return density

    def fermi_level(
        self, filling: float, mesh: int = MESH, *, progress: ProgressCallback | None = None
    ) -> float:
        """Return the Fermi level at a filling. In a gap, the level is its middle.

        Args:
            filling: The electrons in the result's cell, counted from neutrality. Every spin and
                valley counts, so a band of graphene holds 4, and a valence band 2.
            mesh: The number of wave vectors along each side of the zone, before it is refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The Fermi level in eV.

        Raises:
            InputError: If the model, at its cutoff, lacks the bands for this filling.
        """
        level, depth = self._fermi_level(filling, mesh, progress)
        _check_mesh_error(self._meshes[mesh], "the Fermi level", level.error, 2 * depth)
        return level.energy

    def fermi_level_error(self, filling: float, mesh: int = MESH) -> float:
        """Return the error that the mesh may have left in ``fermi_level``.

        After that call, this one solves nothing.

        Args:
            filling: The electrons in the result's cell, counted from neutrality.
            mesh: The number of wave vectors along each side of the zone, before it is refined.

        Returns:
            The error in eV.

        Raises:
            InputError: If the model, at its cutoff, lacks the bands for this filling.
        """
        return self._fermi_level(filling, mesh, None)[0].error

    def _fermi_level(
        self, filling: float, mesh: int, progress: ProgressCallback | None
    ) -> tuple[Estimate, float]:
        """Return the Fermi level, and how far in eV it lies within the bands that cross it."""

        def linear_bands(indices: range) -> list[LinearBand]:
            return [self._meshes[mesh].linear_band(index) for index in indices]

        def level_in(indices: range, states: float) -> Estimate:
            return counting.StateCount(linear_bands(indices)).level_with(states)

        level, indices = self._level_and_bands(filling, mesh, level_in, progress)
        depths = [band.depth_of(level.energy) for band in linear_bands(indices)]
        return level, max(depths, default=0.0)

    def _level_and_bands(
        self, filling: float, mesh: int, level_in: LevelFinder, progress: ProgressCallback | None
    ) -> tuple[Estimate, range]:
        """Return the Fermi level, and the indices of the bands that may be partly filled."""
        rules = self.RULES
        filled = checked_filling(filling, rules) / rules.flavours
        # These bands are partly filled. At a whole number of bands, there is none to begin with.
        first = math.floor(filled)
        stop = math.ceil(filled)
        count = rules.count_for(range(first - 1, stop + 1))
        zone_mesh = self._on_mesh(mesh, count, progress)
        if first == 0 and rules.valence_only:
            return self._edge(zone_mesh, Edge(-1, MAXIMUM)), range(0)
        # Take more bands until none of those that are left out reaches the level.
        while True:
            below = Edge(first - 1, MAXIMUM)
            above = Edge(stop, MINIMUM)
            if first < stop:
                level = level_in(range(first, stop), filled - first)
            else:
                lower = self._edge(zone_mesh, below)
                upper = self._edge(zone_mesh, above)
                level = Estimate((lower.energy + upper.energy) / 2, (lower.error + upper.error) / 2)
            reached_from_below = self._passes(zone_mesh, below, level.energy)
            reached_from_above = self._passes(zone_mesh, above, level.energy)
            if not (reached_from_below or reached_from_above):
                return level, range(first, stop)
            if reached_from_below:
                first -= 1
            if reached_from_above:
                stop += 1
            self._on_mesh(mesh, rules.count_for(range(first - 1, stop + 1)), None)

    def _passes(self, mesh: ZoneMesh, edge: Edge, energy: float) -> bool:
        """Return whether a band's maximum lies above an energy in eV, or its minimum below."""
        if edge.band >= 0 and self.RULES.valence_only:
            return False
        if (mesh.side, edge) not in self._known_reaches:
            self._known_reaches[mesh.side, edge] = search.reach(mesh, edge)
        if edge.sign * (energy - self._known_reaches[mesh.side, edge]) < 0:
            return False
        return edge.sign * (energy - self._edge(mesh, edge).energy) > search.SAME_LEVEL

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
            The width, the gaps and the edges in eV, with their ``mesh_error``.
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
        indices = [edge.band for edge in wanted]
        count = self.RULES.count_for(range(min(indices), max(indices) + 1))
        survey = self._survey(mesh, count, progress)
        edges = {}
        for edge in wanted:
            edges[edge] = self._edge(survey.mesh, edge)
            survey.progress(len(edges), len(wanted))
        absent = Estimate(math.nan, 0.0)
        extents = [_extent(*(edges.get(edge, absent) for edge in _edges_of(g))) for g in groups]
        worst = max(extent.mesh_error for extent in extents)
        _check_mesh_error(survey.mesh, "the widths and gaps", worst)
        return extents

    def _edge(self, mesh: ZoneMesh, edge: Edge) -> Estimate:
        """Return the energy of a band's edge, which is searched for once on each mesh."""
        if (mesh.side, edge) not in self._known_edges:
            self._known_edges[mesh.side, edge] = search.extreme(mesh, edge)
        return self._known_edges[mesh.side, edge]

    @property
    def _size(self) -> float:
        """The number of states within the cutoff, averaged over k."""
        return self.RULES.size(self.result.layout, self.cutoff)

    @property
    def is_relaxed(self) -> bool:
        """Whether the bands use the result's displacements."""
        return not self.rigid

    @cached_property
    def _layers(self) -> OrbitalLayers:
        """The layers that have orbitals, which every list and axis over layers counts."""
        return orbital_layers(self.result.layout)

    @property
    def _offsets_of_interfaces(self) -> Floats:
        """The uniform shift at each interface of the whole stack, in fractions of a1 and a2."""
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
        return np.zeros((2, 2)) if self.result.from_atoms else self._layers.shared_strain

    @property
    def _deformations(self) -> Floats:
        """Each layer's uniform deformation, (layers, 2, 2), whose symmetric part is its strain."""
        layout = self.result.layout
        if self.mean_strain and layout.order == "exact":
            return np.array([sheet.strain.matrix for sheet in self._layers.sheets])
        from_mean = centred_frames(layout)[0]
        return from_mean + self._shared_strain if self.mean_strain else from_mean

    @property
    def _stretch(self) -> Floats:
        """The matrix M that stretches the result's cell into that of these bands."""
        return self._layers.stretch if self.mean_strain else np.eye(2)

    def _frames(self) -> Floats:
        """Return each layer's frame B, of shape (layers, 2, 2), which places its cone at BᵀK."""
        if self.mean_strain and self.result.layout.order == "exact":
            return exact_frames(self.result.layout)
        return centred_frames(self.result.layout)[1]

    @cached_property
    def _valley(self) -> Valley:
        """The plane-wave basis at this model's cutoff."""
        return Valley(
            self.result.layout,
            self.RULES,
            self._frames(),
            self.cutoff,
            self._stretch,
            any_pair=may_couple_layers(self.terms),
        )

    @cached_property
    def _orbital_offsets(self) -> Floats:
        """The offsets w of the orbitals, as overlaps.py defines them. A continuum has none."""
        return np.zeros((1, 1, 2, *self._valley.shape))

    @cached_property
    def _first_term_values(self) -> dict[int, Vector]:
        """The values of the user's functions when this model was made, or else when unpickled."""
        return first_values(self.terms)

    @cached_property
    def _couplings(self) -> Couplings:
        """The model's tables with the user's terms, ready to give H at any k."""
        tables = self._tables(self._valley)
        if self.terms:
            check_unchanged(self.terms, self._first_term_values)
            add_terms(tables, self._valley, self.terms, self._orbital_offsets)
        return couplings_of(self._valley, tables)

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
    def _meshes(self) -> dict[int, ZoneMesh]:
        """The meshes that have been used, by the number of points along a side."""
        return {}

    @cached_property
    def _known_edges(self) -> dict[tuple[int, Edge], Estimate]:
        """The band edges that have been found, by the mesh's side and the edge."""
        return {}

    @cached_property
    def _known_reaches(self) -> dict[tuple[int, Edge], float]:
        """The energies in eV that edges are unlikely to pass, by the mesh's side and the edge."""
        return {}

    def _on_mesh(self, mesh: int, count: int, progress: ProgressCallback | None) -> ZoneMesh:
        """Return the mesh with so many points along a side, solved for ``count`` levels."""
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        check_level_count(side**2, count)
        if progress:
            progress(0, side**2)
        self._checked_couplings(count)
        if side not in self._meshes:
            self._meshes[side] = ZoneMesh(self._patches, self._truncation, side)
        self._meshes[side].solve(count, progress)
        return self._meshes[side]

    def _survey(self, mesh: int, count: int, progress: ProgressCallback | None) -> Survey:
        """Return what a search starts from. Solving the mesh is the first half of the progress."""
        return Survey(self._on_mesh(mesh, count, part_of(progress, 0, 2)), part_of(progress, 1, 2))


def has_states(model: Levels) -> bool:
    """Return whether a model's matrix can be diagonalised whole, as its states require."""
    return model.RULES.is_whole(model.result.layout, model.cutoff)


def need_states(model: Levels, what: str = "States, and all that follows from them,") -> None:
    """Raise UnsupportedProblemError if a model's matrix is too large to diagonalise whole."""
    model.RULES.check_whole(model.result.layout, model.cutoff, what)


def solved_mesh(
    model: Levels, mesh: int, indices: range, progress: ProgressCallback | None = None
) -> ZoneMesh:
    """Return a model's mesh, solved for the bands with these indices and for those beside them."""
    count = model.RULES.count_for(range(indices.start - 1, indices.stop + 1))
    return model._on_mesh(mesh, count, progress)


def level_and_bands(
    model: Levels, filling: float, mesh: int, level_in: LevelFinder
) -> tuple[Estimate, range]:
    """Return the Fermi level and the indices of the partly filled bands, of which a gap has none.

    The states of such bands are counted by ``level_in``.
    """
    return model._level_and_bands(filling, mesh, level_in, None)


def bands_reaching(model: Levels, energy: float, index: int, mesh: int) -> range:
    """Return the indices of all bands that reach an energy in eV, given one band that does."""
    first = index
    stop = index + 1
    while True:
        zone_mesh = solved_mesh(model, mesh, range(first, stop))
        if model._passes(zone_mesh, Edge(first - 1, MAXIMUM), energy):
            first -= 1
        elif model._passes(zone_mesh, Edge(stop, MINIMUM), energy):
            stop += 1
        else:
            return range(first, stop)


def _edges_of(group: range) -> list[Edge]:
    """Return the top of the band below a group, its bottom, its top, and the next one's bottom."""
    return [
        Edge(group.start - 1, MAXIMUM),
        Edge(group.start, MINIMUM),
        Edge(group.stop - 1, MAXIMUM),
        Edge(group.stop, MINIMUM),
    ]


def _extent(below: Estimate, bottom: Estimate, top: Estimate, above: Estimate) -> FlatBands:
    """Return the width and the gaps of a group of bands, from the four edges of ``_edges_of``."""
    extent = FlatBands(
        width=top.energy - bottom.energy,
        gap_below=_gap(below, bottom),
        gap_above=_gap(top, above),
        bottom=bottom.energy,
        top=top.energy,
    )
    extent.mesh_error = max(
        below.error + bottom.error, bottom.error + top.error, top.error + above.error
    )
    return extent


def _gap(lower: Estimate, upper: Estimate) -> float:
    """Return the gap between two edges in eV, which is 0 if no search can tell them apart."""
    gap = upper.energy - lower.energy
    return 0.0 if abs(gap) < search.SAME_LEVEL else gap


def mesh_remedy(side: int, default_side: int) -> str:
    """Return the advice to double a mesh, or to take the default if that is finer still."""
    advised = min(max(2 * side, default_side), zone.MAX_MESH)
    if advised == side:
        return "It is at its limit."
    return f"Raise it, as to mesh={advised} (--mesh {advised})."


def _check_mesh_error(mesh: ZoneMesh, what: str, error: float, span: float = 0) -> None:
    """Warn if a mesh leaves a large error in ``what``, among energies that span so many eV."""
    # What the cutoff's jumps leave is no fault of the mesh, and has its own warning.
    if error <= max(_WORST_MESH_ERROR, _WORST_MESH_SHARE * span, 2 * mesh.noise(-1)):
        return
    remedy = mesh_remedy(mesh.side, MESH)
    warn_accuracy(
        f"The mesh of {mesh.side} points a side may leave an error of {1e3 * error:.2g} meV in "
        f"{what}. {remedy}"
    )
