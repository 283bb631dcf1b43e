"""A band model's levels, and what follows from them without the states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice, zone
from ..geometry.zone import Progress
from ..models.layout import Layout, need_flat
from ..numerics.arrays import Floats
from ..result.layered import LayeredResult, a_result
from . import search
from .condensed import couplings_of
from .couplings import Couplings, Tables
from .nearby import sketched
from .search import FlatBands, part_of
from .truncation import Truncation
from .valley import MAX_SIZE, POINTS, Rules, Valley, centred_frames, checked_cutoff

MESH = 18
_SKETCHED_FROM = 300  # states
NO_HEIGHTS = "the band models lack the terms of their slopes (graphene's atoms can be read back)"
#: The most levels of one call. A density of states takes about 200 bytes for each, or 4 GB.
_MAX_LEVELS = 20_000_000
#: In eV. The levels' own round-off is about this large.
_MIN_BROADENING = 1e-15


def checked_count(count: Any, rules: Rules, name: str = "count") -> int:
    """A number of levels."""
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
    """Electrons in the cell, from neutrality."""
    if (electrons := checks.number(filling, name)) > 0 and rules.filled == 1:
        raise InputError(
            f"{name} = {electrons:g} needs conduction bands, which this model lacks. For holes, "
            f"give {-electrons:g}."
        )
    if abs(electrons) > (most := rules.flavours * MAX_SIZE / 4):
        raise InputError(
            f"{name} = {electrons:g} is no number of electrons a cell; give under {most:g}."
        )
    return electrons


def checked_valley(valley: Any) -> int:
    """1 or -1."""
    if checks.number(valley, "valley") not in (1, -1):
        raise InputError(f"valley = {valley!r} is unknown; give 1 for K, or -1 for -K.")
    return int(valley)


def in_ev(value: Any, name: str, limit: float) -> float:
    """An energy, unless it is so large that it must be in meV."""
    if abs(energy := checks.number(value, name)) > limit:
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
    """None, or an energy for each layer."""
    if values is None:
        return None
    if len(numbers := checks.number_tuple(values, name)) != len(layout.sheets):
        raise InputError(
            f"{name} has {len(numbers)} value(s); give one for each of the {len(layout.sheets)} "
            "layers, in eV, from the bottom up."
        )
    return tuple(in_ev(x, f"{name}[{i}]", 1) for i, x in enumerate(numbers))


@attrs.frozen(eq=False, slots=False)
class Levels(ABC):
    """The levels of one valley and one spin, on the plane waves within Λ of each layer's K."""

    result: LayeredResult = attrs.field(**checked(a_result))
    #: Λ in 1/Å.
    cutoff: float = attrs.field(default=None, kw_only=True)
    rigid: bool = attrs.field(default=False, kw_only=True, **checked(checks.boolean))
    #: An electron's potential energy in each layer, in eV, from the bottom up.
    potentials: tuple[float, ...] | None = attrs.field(default=None, kw_only=True)

    RULES: ClassVar[Rules]
    MAX_CUTOFF: ClassVar[float] = math.inf

    def __attrs_post_init__(self) -> None:
        need_flat(layout := self.result.layout, NO_HEIGHTS)
        self.check(layout)
        vars(self).update(
            cutoff=checked_cutoff(layout, self.cutoff, self.RULES),
            potentials=layer_energies(self.potentials, "potentials", layout),
        )

    @staticmethod
    @abstractmethod
    def check(layout: Layout) -> None:
        """Refuse the layers that this model does not describe, before they are relaxed."""

    @abstractmethod
    def _tables(self, valley: Valley) -> Tables:
        """The model itself, as ``Couplings`` takes it."""

    def levels(
        self, k: ArrayLike, count: int = 6, valley: int = 1, *, progress: Progress | None = None
    ) -> Floats:
        """The ``count`` levels nearest neutrality, ascending, of shape (..., count).

        In graphene half lie on each side. Of valence bands they are the highest.
        """
        fractions = checked_valley(valley) * zone.wave_vectors(k, "k")
        flat, progress = fractions.reshape(-1, 2), progress or (lambda done, total: None)
        count = checked_count(count, self.RULES)
        check_level_count(len(flat), count)
        progress(0, len(flat))
        couplings, levels = self._trusted(count), np.empty((len(flat), count))
        for row, point in enumerate(flat):
            levels[row] = couplings.levels(count, point)
            progress(row + 1, len(flat))
        return levels.reshape(*fractions.shape[:-1], count)

    @property
    def error_estimate(self) -> float:
        """In eV: how far the six levels nearest neutrality move, at three k, if Λ grows by ḡ."""
        return self._truncation.error(6)

    @property
    def forecast(self) -> str:
        """Why a search of the zone is likely to take more than ten seconds, or nothing."""
        size = self._size
        return f"These bands will take long: H has about {size:,.0f} states." * (size > 450)

    def path(
        self,
        points: int = 120,
        count: int = 6,
        valley: int = 1,
        *,
        progress: Progress | None = None,
    ) -> zone.Path:
        """The bands along K_top, Γ, M and K_bottom of the lowest moiré, in either valley."""
        layout = self.result.layout
        corners = list(POINTS.values()) @ layout.counts[layout.reference]
        fractions, distances, rows = zone.route(corners, layout.reciprocal_vectors, points)
        energies = self.levels(fractions, count, valley, progress=progress)
        return zone.Path(fractions, distances, energies, tuple(POINTS), tuple(rows))

    def density_of_states(
        self, mesh: int = MESH, count: int = 6, bins: int = 400, *, progress: Progress | None = None
    ) -> zone.DensityOfStates:
        """Of one valley and spin, over the energies at which ``count`` bands are all there are."""
        bins = checks.whole(bins, "bins", 1, 100_000)
        more = checked_count(count, self.RULES) + round(1 / self.RULES.filled)
        bands = self._on_mesh(mesh, more, progress)[1]
        low, high = bands[..., 0].max(), bands[..., -1].min()
        if self.RULES.filled == 1:
            high = bands.max() + 0.02 * (bands.max() - low)
        if low >= high:
            raise InputError(f"Other bands overlap these {count} at every energy; raise count.")
        return zone.density_of_states(bands, np.linspace(low, high, bins + 1))

    def fermi_level(
        self, filling: float, mesh: int = MESH, *, progress: Progress | None = None
    ) -> float:
        """In eV, with so many electrons in the result's cell, counted from neutrality.

        Every spin and valley counts, so a band of graphene holds 4, and a valence band 2. The
        bands are linear between mesh × mesh points. In a gap, the level is its middle.
        """
        rules = self.RULES
        states = checked_filling(filling, rules) / rules.flavours
        count = rules.count_for(range(-int(abs(states)) - 3, 0))
        while True:
            bands = self._on_mesh(mesh, count, progress)[1]
            level = _level_with(bands, states + rules.filled * count)
            if bands[..., 0].max() < level and (level < bands[..., -1].min() or rules.filled == 1):
                return level
            count += 2 + 2 * (count // 4)

    def flat_bands(self, mesh: int = MESH, *, progress: Progress | None = None) -> FlatBands:
        """The width and the gaps: extrema over the whole zone, refined from mesh × mesh points.

        They are those of graphene's two bands beside neutrality, or of the top valence band, whose
        ``gap_above`` is NaN. A supercell of N cells has N times as many.
        """
        places = self.RULES.first_bands(lattice.cell_count(self.result.layout.supercell))
        return self._extents([places], mesh, progress)[0]

    def _extents(
        self, groups: Sequence[range], mesh: int, progress: Progress | None = None
    ) -> list[FlatBands]:
        """The same of any groups of bands, by their places."""
        wanted = [[(x.start - 1, -1), (x.start, 1), (x.stop - 1, -1), (x.stop, 1)] for x in groups]
        known = [e for e in dict.fromkeys(chain(*wanted)) if e[0] < 0 or self.RULES.filled < 1]
        edges = dict(zip(known, self._edges(known, mesh, progress), strict=True))
        rows = ([edges.get(edge, math.nan) for edge in four] for four in wanted)
        return [FlatBands(b - a, a - below, above - b, a, b) for below, a, b, above in rows]

    def _edges(
        self, wanted: Sequence[tuple[int, int]], mesh: int, progress: Progress | None
    ) -> list[float]:
        """The minimum (1) or the maximum (-1) over the zone of the band at each place."""
        places = [place for place, _ in wanted]
        count = self.RULES.count_for(range(min(places), max(places) + 1))
        columns = [(place - self.RULES.places(count).start, sign) for place, sign in wanted]
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        if side < 12 or side in self._meshes or self._size < _SKETCHED_FROM:
            return search.extremes(*self._survey(mesh, count, progress), columns)
        couplings, points = self._trusted(count), zone.mesh(self._waves.reciprocal, side)
        levels = sketched(couplings, points, count, part_of(progress, 0, 2))
        return search.extremes(couplings, points, levels, part_of(progress, 1, 2), columns)

    @property
    def _size(self) -> float:
        return self.RULES.size(self.result.layout, self.cutoff)

    @property
    def is_relaxed(self) -> bool:
        """Whether the bands use the result's displacements."""
        return not self.rigid

    @property
    def _offsets_of_interfaces(self) -> Floats:
        return self.result.offsets if self.is_relaxed else self.result.layout.offsets

    def _frames(self) -> Floats:
        return centred_frames(self.result.layout)[1]

    @cached_property
    def _waves(self) -> Valley:
        return Valley(self.result.layout, self.RULES, self._frames(), self.cutoff)

    @cached_property
    def _couplings(self) -> Couplings:
        return couplings_of(self._waves, self._tables(self._waves))

    @cached_property
    def _truncation(self) -> Truncation:
        return Truncation(self._couplings, self._tables)

    def _trusted(self, count: int) -> Couplings:
        self._truncation.check(count)
        return self._couplings

    @cached_property
    def _meshes(self) -> dict[int, Floats]:
        return {}

    def _on_mesh(self, mesh: int, count: int, progress: Progress | None) -> tuple[Floats, Floats]:
        side = checks.whole(mesh, "mesh", 3, zone.MAX_MESH)
        points, kept = zone.mesh(self._waves.reciprocal, side), self._meshes
        if side not in kept or kept[side].shape[-1] < count:
            kept[side] = self.levels(points, count, progress=progress)
        return points, self.RULES.among(kept[side], count)

    def _survey(
        self, mesh: int, count: int, progress: Progress | None
    ) -> tuple[Couplings, Floats, Floats, Progress]:
        """What a search starts from. The mesh is the first half of its progress."""
        points, levels = self._on_mesh(mesh, count, part_of(progress, 0, 2))
        return self._couplings, points, levels, part_of(progress, 1, 2)


def has_states(model: Levels) -> bool:
    """Whether its whole matrix can be diagonalised."""
    return model.RULES.is_whole(model.result.layout, model.cutoff)


def need_states(model: Levels, what: str = "States, and all that follows from them,") -> None:
    """Refuse a model whose matrix cannot."""
    model.RULES.check_whole(model.result.layout, model.cutoff, what)


def _level_with(bands: Floats, states: float) -> float:
    """The middle of the energies below which lie so many states."""
    below, count = zone.states_below(bands), bands.shape[-1]
    if states == count:
        return float(bands.max())
    ends = bands.min() - 1e-6, bands.max() + 1e-6

    def energy(number: float) -> float:
        return float(scipy.optimize.bisect(lambda x: below(x) - number, *ends, xtol=1e-10))

    return (energy(states - 1e-11) + energy(min(states + 1e-11, count))) / 2
