"""The density of states and the Fermi level, from bands that are linear in triangles.

The error of an energy is the mean error of the triangles' states at that energy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from ..geometry import zone
from ..numerics.arrays import Floats, Integers
from .mesh import LinearBand
from .search import Estimate

#: In eV. Pockets of electrons and holes balance only as closely as the level is located.
_ROUND_OFF = 1e-16
#: The most pairs of a triangle and a bin that are counted at once, which takes about 100 MB.
_MAX_PAIRS = 1_000_000


class BandDensity(zone.DensityOfStates):
    """A density of states of bands, which unpacks as ``energies, density``."""

    #: How far in eV the mesh may have misplaced the states of a bin, in the worst bin. It is NaN
    #: in a record that no band model made.
    mesh_error: float = math.nan


def states_in_bins(band: LinearBand, edges: Floats) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Pair each triangle with every bin that it reaches, for bins with these edges in eV.

    Yields:
        For one batch of pairs after another, the triangles, the bins, and the states a cell.
    """
    corners = zone.sorted_corners(band.energies[band.triangles])
    first_bins = (np.searchsorted(edges, corners[0], "right") - 1).clip(0)
    bin_counts = np.searchsorted(edges, corners[2]).clip(max=len(edges) - 1) - first_bins
    batches = 1 + int(bin_counts.sum()) // _MAX_PAIRS
    for batch in np.array_split(np.arange(len(bin_counts)), batches):
        counts = bin_counts[batch]
        rows = np.repeat(batch, counts)
        bins = first_bins[rows] + np.arange(len(rows))
        bins -= np.repeat(counts.cumsum() - counts, counts)
        below_start, below_end = zone.share_below(
            corners[:, rows], edges[np.stack([bins, bins + 1])]
        )
        yield rows, bins, (below_end - below_start) * band.shares[rows]


def density_of_states(bands: Sequence[LinearBand], edges: Floats) -> BandDensity:
    """Return the density of states of these bands, averaged in bins with these edges in eV."""
    states = np.zeros(len(edges) - 1)
    summed_errors = np.zeros(len(edges) - 1)
    for band in bands:
        for rows, bins, within in states_in_bins(band, edges):
            states += np.bincount(bins, within, len(states))
            summed_errors += np.bincount(bins, within * band.errors[rows], len(states))
    density = BandDensity((edges[1:] + edges[:-1]) / 2, states / np.diff(edges))
    occupied = states > 0
    density.mesh_error = float((summed_errors[occupied] / states[occupied]).max(initial=0))
    return density


class StateCount:
    """The states of some bands in the order of their energies, for finding many levels quickly.

    Args:
        bands: The bands, each of which holds one state a cell.
    """

    def __init__(self, bands: Sequence[LinearBand]) -> None:
        energies = np.concatenate([band.energies[band.triangles] for band in bands])
        self._corners = zone.sorted_corners(energies)
        self._shares = np.concatenate([band.shares for band in bands])
        self._errors = np.concatenate([band.errors for band in bands])
        #: For the triangles' lowest corners and then their highest, the ascending energies and the
        #: states of all triangles up to each.
        self._ladders = []
        for ends in self._corners[::2]:
            order = ends.argsort()
            self._ladders.append((ends[order], self._shares[order].cumsum()))

    def below(self, energy: float) -> float:
        """Return the states a cell below an energy in eV."""
        return float(zone.share_below(self._corners, energy) @ self._shares)

    def level_with(self, states: float) -> Estimate:
        """Return the energy below which there are so many states a cell, to round-off."""
        # The level is bracketed by putting each triangle's states at its bottom, or at its top.
        lowest, highest = (
            float(ends[np.searchsorted(totals[:-1], states)]) for ends, totals in self._ladders
        )
        low, _, high = self._corners
        near = np.flatnonzero((low <= highest) & (high >= lowest))
        corners = self._corners[:, near]
        shares = self._shares[near]
        missing = states - self._shares[high < lowest].sum()

        def excess(energy: float) -> float:
            return float(zone.share_below(corners, energy) @ shares - missing)

        if excess(lowest) >= 0:
            level = lowest
        elif excess(highest) <= 0:
            level = highest
        else:
            level = scipy.optimize.brentq(excess, lowest, highest, xtol=_ROUND_OFF, maxiter=500)
        distances = np.maximum(corners[0] - level, level - corners[2]).clip(0)
        nearest = distances == distances.min()
        densities = shares[nearest] / (corners[2] - corners[0])[nearest]
        error = np.average(self._errors[near[nearest]], weights=densities)
        return Estimate(level, float(distances.min() + error))
