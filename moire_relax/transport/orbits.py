"""The orbits of electrons in a field, which are the lines of one energy in a band.

A band is linear in each triangle, so a line crosses a triangle straight from one side to another.
It is followed with the lower energies on its left, as an electron moves when B is along +z. With

    ds = |dk| / |∇E|,        D = ∮ ds,

the electron takes the time ħ² ds / eB for a step, and D is the area that the line sweeps for each
eV. Wave vectors and slopes here are along the true x and y, which include a kept mean strain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..bands.mesh import LinearBand
from ..bands.valley import Valley
from ..numerics.arrays import Floats, Integers
from .sea import FermiSea, Filled


class Orbit(NamedTuple):
    """One line of constant energy, as a polygon whose last point is an image of its first."""

    #: The band's index.
    band_index: int
    #: The unwrapped wave vectors in 1/Å, of shape (P, 2).
    k: Floats
    #: The step from the first point to the last, in whole (g1, g2).
    winding: Integers
    #: ∇E in eV Å, of shape (P, 2).
    slopes: Floats
    #: The s of each point in 1/(eV Å²), which rises from 0 to D, of shape (P,).
    times: Floats
    #: How far in eV the band may be misplaced at each point, of shape (P,).
    errors: Floats

    @property
    def is_open(self) -> bool:
        """Whether the orbit runs on from one zone to the next."""
        return bool(self.winding.any())

    @property
    def period(self) -> float:
        """D in 1/(eV Å²)."""
        return float(self.times[-1])

    @property
    def length(self) -> float:
        """The length of one period in 1/Å."""
        return float(np.hypot(*np.diff(self.k, axis=0).T).sum())

    @property
    def area(self) -> float:
        """The enclosed area in 1/Å², which is negative for holes and NaN for an open orbit."""
        if self.is_open:
            return np.nan
        x, y = (self.k - self.k[0]).T
        return float(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2


def fermi_orbits(sea: FermiSea, filled: Filled) -> list[list[Orbit]]:
    """Return all orbits at the Fermi level for each grade of the bands, with the fine one first."""
    valley = sea.mesh.couplings.valley
    by_grade = []
    for grade, level in enumerate(filled.graded_levels):
        orbits = []
        for index in filled.indices:
            orbits += orbits_at(sea.band(index)[grade], index, level, valley)
        by_grade.append(orbits)
    return by_grade


def orbits_at(band: LinearBand, index: int, energy: float, valley: Valley) -> list[Orbit]:
    """Return the orbits at an energy in eV of one band, which has this index."""
    is_below = band.energies < energy
    first, second, third = is_below[band.triangles.T]
    crossed = np.flatnonzero((first != second) | (second != third))
    starts = band.triangles[crossed]
    if np.linalg.det(valley.g) < 0:
        starts = starts[:, ::-1]  # Now all triangles turn anticlockwise along x and y.
    ends = np.roll(starts, -1, axis=1)
    # A line enters a triangle by the side that rises through it, and leaves by the one that falls.
    rises = is_below[starts] & ~is_below[ends]
    falls = ~is_below[starts] & is_below[ends]
    lower = starts[rises]
    upper = ends[rises]
    entrances = lower * len(is_below) + upper
    exits = ends[falls] * len(is_below) + starts[falls]
    order = entrances.argsort()
    successors = order[np.searchsorted(entrances, exits, sorter=order)]

    shares = (energy - band.energies[lower]) / (band.energies[upper] - band.energies[lower])
    points = band.k[lower] + shares[:, None] * _short(band.k[upper] - band.k[lower], valley)
    slopes = band.slopes[lower] + shares[:, None] * (band.slopes[upper] - band.slopes[lower])
    slopes = slopes @ valley.stretch.T
    errors = band.errors[crossed]
    orbits = [
        _orbit(index, points[rows], slopes[rows], errors[rows], valley)
        for rows in _cycles(successors)
    ]
    # A line round a band's very edge may have shrunk to a point.
    return [orbit for orbit in orbits if orbit.period > 0]


def _short(steps: Floats, valley: Valley) -> Floats:
    """Return steps between neighbours in fractions of (g1, g2), without jumps across the zone."""
    short: Floats = steps - np.rint(steps @ valley.inverse_basis) @ valley.basis
    return short


def _cycles(successors: Integers) -> list[Integers]:
    """Return the cycles of a permutation, each of which ends with its first member again."""
    unvisited = dict(enumerate(successors.tolist()))
    cycles = []
    while unvisited:
        cycle = [next(iter(unvisited))]
        while cycle[-1] in unvisited:
            cycle.append(unvisited.pop(cycle[-1]))
        cycles.append(np.array(cycle))
    return cycles


def _orbit(index: int, points: Floats, slopes: Floats, errors: Floats, valley: Valley) -> Orbit:
    """Return the orbit through points in fractions of (g1, g2), which may lie in any zone."""
    steps = np.diff(points, axis=0)
    jumps = np.rint(_short(steps, valley) - steps).astype(np.int64)
    zones = np.vstack([(0, 0), jumps.cumsum(axis=0)])
    k = (points + zones) @ valley.cell.reciprocal_vectors
    lengths = np.hypot(*np.diff(k, axis=0).T)
    speeds = np.hypot(*slopes.T)
    mean_speeds = (speeds[:-1] + speeds[1:]) / 2
    durations = np.divide(lengths, mean_speeds, np.zeros(len(lengths)), where=mean_speeds > 0)
    return Orbit(index, k, zones[-1], slopes, np.append(0, durations.cumsum()), errors)
