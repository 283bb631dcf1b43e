"""At small twist: when the levels come from a condensation, and when from the whole matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from ..geometry import lattice, zone
from ..numerics.arrays import Floats
from .condensation import Centre, Condensation
from .couplings import Couplings, Tables
from .valley import Valley, mean_g

_FROM = 1200  # states
_BEYOND = 2e-4  # of a state's weight beyond the cutoff. The correction leaves about 0.01 eV × that.


def couplings_of(valley: Valley, tables: Tables) -> Couplings:
    """Of the kind that is faster."""
    rules, basis = valley.rules, (valley.layout, valley.cutoff)
    large = rules.condenses(*basis) and rules.size(*basis) >= _FROM
    return (Condensed if large else Couplings)(valley, tables)


class Condensed(Couplings):
    """The same matrices. Their levels come from the fewest states that meet the tolerance."""

    ERROR = 2e-6

    def __init__(self, valley: Valley, tables: Tables) -> None:
        sides = lattice.nearest_distances(valley.reciprocal)
        radius = np.prod(sides) / (2 * abs(np.linalg.det(valley.reciprocal)))  # of the zone
        wide = valley.with_cutoff(valley.cutoff + mean_g(valley.layout) + 1.001 * radius)
        margins = [(0, 0), (0, 0), *((more, more) for more in wide.half - valley.half)]
        super().__init__(valley, {block: np.pad(x, margins) for block, x in tables.items()})
        self._fits = valley.rules.is_whole(valley.layout, valley.cutoff)
        self._check_whole = partial(valley.rules.check_whole, valley.layout, valley.cutoff)
        self._centre = Centre(copy.copy(self), wide, valley.cutoff - 1.001 * radius)

    def on(self, valley: Valley, tables: Callable[[Valley], Tables]) -> Couplings:
        """The factorisation already holds a cutoff that is larger by ḡ."""
        other = copy.copy(self)
        other.valley = valley
        return other

    def levels(self, count: int, k: Floats) -> Floats:
        """So many, nearest neutrality."""
        found = self._solved(count, k)
        return super().levels(count, k) if found is None else found[1]

    def spectrum(self, count: int, k: Floats) -> Floats:
        """No more than are asked for, unless it takes the whole matrix to find them."""
        found = self._solved(count, k)
        return super().spectrum(count, k) if found is None else found[1]

    def near(self, count: int, k: Floats) -> Callable[[Floats], Floats] | None:
        """Without the corrections, but for their values at k."""
        if (found := self._solved(count, k)) is None:
            return None
        (model, levels), reciprocal = found, self.valley.reciprocal

        def rough(point: Floats) -> Floats:
            return model.ritz(count, zone.shortest_vector(point, reciprocal))[0]

        offsets = levels - rough(k)
        return lambda point: rough(point) + offsets

    def _solved(self, count: int, k: Floats) -> tuple[Condensation, Floats] | None:
        """The first model that is good enough, and its levels. None leaves the whole matrix."""
        step, centre = zone.shortest_vector(k, self.valley.reciprocal), self._centre
        for model in (centre.model(x) for x in centre.sizes if 6 * count <= x):
            if (found := model.levels(count, step, self.valley.cutoff)) is not None:
                levels, weight = found
                return None if weight > _BEYOND and self._fits else (model, levels)
        remedy = "Ask for fewer levels, or give" if count > 6 else "Give"  # six are always checked
        self._check_whole(f"These {count} levels", remedy)
        return None
