"""The moiré Brillouin zone: images of a wave vector, paths through it, and sums over it.

Wave vectors are fractions of the reciprocal vectors (g1, g2), which are the rows of ``reciprocal``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..numerics.arrays import Floats
from . import lattice

#: A callback that is told how many steps are done, and their total.
ProgressCallback = Callable[[int, int], object]
#: Limits on a path's points and on a mesh's side. Each point costs a solve for eigenvalues.
MAX_POINTS = 100_000
MAX_MESH = 300
#: The origin and its six neighbours, in a reduced basis. One of them is the nearest to any point
#: of the cell about the origin.
_NEIGHBOURS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])
#: Lengths or energies that differ by less than this fraction count as equal, to allow for rounding.
_TIE = 1e-9


class Path(NamedTuple):
    """Bands along straight lines between named points of the zone.

    Attributes:
        fractions: The wave vectors as fractions of (g1, g2), of shape (points, 2).
        distances: The distance along the path to each point in 1/Å, of shape (points,).
        energies: The bands in eV, of shape (points, bands).
        labels: The names of the corners.
        corners: The row of each corner in the arrays.
    """

    fractions: Floats
    distances: Floats
    energies: Floats
    labels: tuple[str, ...]
    corners: tuple[int, ...]


class DensityOfStates(NamedTuple):
    """A density of states, averaged over bins of energy.

    Attributes:
        energies: The middle of each bin in eV, of shape (bins,).
        density: The states per eV and moiré cell, of shape (bins,).
    """

    energies: Floats
    density: Floats


def wave_vectors(values: ArrayLike, name: str) -> Floats:
    """Return a user's fractions of (g1, g2) as an array of shape (..., 2), or raise InputError."""
    return checks.pairs(values, name, "fractions of g1 and g2 on the last axis, such as (0.5, 0)")


def wave_vector(value: ArrayLike, name: str) -> Floats:
    """Return a user's single wave vector as two fractions of (g1, g2), or raise InputError."""
    point = wave_vectors(value, name)
    if point.ndim != 1:
        raise InputError(f"{name} has shape {point.shape}; give one wave vector, like (0.5, 0).")
    return point


def shortest_image(fractions: Floats, reciprocal: Floats) -> Floats:
    """Return the equivalent wave vectors in the first zone, as fractions of shape (..., 2).

    The image of -q is the negative of that of q, even on the zone's edge.
    """
    basis = lattice.reduced_basis(reciprocal)
    reduced = fractions @ lattice.unimodular_inverse(basis)
    central = reduced - np.rint(reduced)
    images = (central[..., None, :] + _NEIGHBOURS) @ basis
    handicap = np.where(_NEIGHBOURS.any(axis=1), 1 + _TIE, 1.0)  # the central image wins ties
    lengths = np.linalg.norm(images @ reciprocal, axis=-1) * handicap
    shortest = lengths.argmin(axis=-1)
    return np.take_along_axis(images, shortest[..., None, None], axis=-2)[..., 0, :]


def shortest_vector(fractions: Floats, reciprocal: Floats) -> Floats:
    """Return the equivalent wave vectors in the first zone, along x and y in 1/Å."""
    return shortest_image(fractions, reciprocal) @ reciprocal


def route(corners: ArrayLike, reciprocal: Floats, points: Any) -> tuple[Floats, Floats, list[int]]:
    """Spread ``points`` wave vectors evenly along straight lines from corner to corner.

    Returns:
        The wave vectors as fractions, their distances along the path in 1/Å, and the row of each
        corner among them.
    """
    ends = np.asarray(corners, float)
    points = checks.whole(points, "points", len(ends), MAX_POINTS)
    leg_lengths = np.linalg.norm(np.diff(ends @ reciprocal, axis=0), axis=1)
    corner_distances = np.append(0, leg_lengths.cumsum())
    # Each corner has a row of its own, and the legs share the other rows by their lengths.
    spare_rows = points - len(ends)
    spare_before = np.rint(corner_distances / corner_distances[-1] * spare_rows).astype(int)
    corner_rows = spare_before + np.arange(len(ends))
    rows = np.arange(points)
    fractions = np.column_stack([np.interp(rows, corner_rows, column) for column in ends.T])
    distances = np.interp(rows, corner_rows, corner_distances)
    return fractions, distances, corner_rows.tolist()


def tour(reciprocal: Floats) -> tuple[Sequence[str], Floats]:
    """Return the names and fractions of Γ M K Γ or, in an irregular zone, of each M and K."""
    basis = lattice.reduced_basis(reciprocal)
    neighbours = np.array([basis[0], basis[0] + basis[1], basis[1]], float)
    squared_lengths = ((neighbours @ reciprocal) ** 2).sum(axis=1)
    gram = reciprocal @ reciprocal.T
    # A corner K lies on the bisectors of two successive neighbours g, where K·g = g·g / 2.
    k1 = np.linalg.solve(neighbours[:2] @ gram, squared_lengths[:2] / 2)
    k2 = np.linalg.solve(neighbours[1:] @ gram, squared_lengths[1:] / 2)
    m1, m2, m3 = neighbours / 2
    centre = np.zeros(2)
    is_regular = np.ptp(squared_lengths) < _TIE * squared_lengths[0]
    if is_regular:
        return ("Γ", "M", "K", "Γ"), np.array([centre, m1, k1, centre])
    names = ("Γ", "M1", "K1", "Γ", "M2", "K2", "M3", "Γ")
    return names, np.array([centre, m1, k1, centre, m2, k2, m3, centre])


def mesh(reciprocal: Floats, side: int) -> Floats:
    """Return fractions of shape (side, side, 2), at steps of the shortest basis over ``side``."""
    steps = np.moveaxis(np.indices((side, side)), 0, -1)
    return steps / side @ lattice.reduced_basis(reciprocal)


def sorted_corners(energies: Floats) -> Floats:
    """Return the rows e1 < e2 < e3 of triangles whose corners have these energies, (T, 3)."""
    corners = np.sort(energies, axis=1).T.copy()
    widening = _TIE * float(abs(energies).max())  # avoids 0 / 0 where a band is constant
    corners[0] -= widening
    corners[2] += widening
    return corners


def share_below(corners: Floats, energy: Floats | float) -> Floats:
    """Return the share of each triangle that lies below an energy, from its ``sorted_corners``.

    A band is linear in the triangle. With corner energies e1 < e2 < e3, the share below E is

        (E - e1)² / ((e2 - e1) (e3 - e1))       for E < e2,
        1 - (e3 - E)² / ((e3 - e2) (e3 - e1))   otherwise.
    """
    low, middle, high = corners
    level = np.clip(energy, low, high)
    rising = (level - low) ** 2 / ((middle - low) * (high - low))
    falling = 1 - (high - level) ** 2 / ((high - middle) * (high - low))
    return np.where(level < middle, rising, falling)


def states_below(bands: Floats) -> Callable[[float], float]:
    """Return a function that counts the states a cell below an energy, for bands on a ``mesh``."""
    across = np.roll(bands, (-1, -1), (0, 1))
    triangles = [np.stack([bands, np.roll(bands, -1, axis), across]) for axis in (0, 1)]
    corners = sorted_corners(np.concatenate(triangles, axis=1).reshape(3, -1).T)
    triangles_per_band = 2 * bands[..., 0].size

    def below(energy: float) -> float:
        return float(share_below(corners, energy).sum() / triangles_per_band)

    return below


def density_of_states(bands: Floats, edges: Floats) -> DensityOfStates:
    """Return the density of states of bands on a ``mesh``, averaged in bins with these edges."""
    count_below = states_below(bands)
    states = [count_below(edge) for edge in edges]
    middles = (edges[1:] + edges[:-1]) / 2
    return DensityOfStates(middles, np.diff(states) / np.diff(edges))
