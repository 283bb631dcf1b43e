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

#: Is told how many steps are done, and their total.
Progress = Callable[[int, int], object]
MAX_POINTS, MAX_MESH = 100_000, 300
_NEAR = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])


class Path(NamedTuple):
    """Bands along straight lines between named points."""

    #: The wave vectors, of shape (points, 2), as fractions of (g1, g2).
    fractions: Floats
    #: The way travelled to each, in 1/Å.
    distances: Floats
    #: In eV, of shape (points, bands).
    energies: Floats
    #: The corners' names, and their rows in the arrays.
    labels: tuple[str, ...]
    corners: tuple[int, ...]


class DensityOfStates(NamedTuple):
    """``density`` is in states per eV and moiré cell, at ``energies`` in eV."""

    energies: Floats
    density: Floats


def wave_vectors(values: ArrayLike, name: str) -> Floats:
    """A user's fractions of (g1, g2), of shape (..., 2)."""
    return checks.pairs(values, name, "fractions of g1 and g2 on the last axis, such as (0.5, 0)")


def wave_vector(value: ArrayLike, name: str) -> Floats:
    """Just one of them."""
    point = wave_vectors(value, name)
    if point.ndim != 1:
        raise InputError(f"{name} has shape {point.shape}; give one wave vector, like (0.5, 0).")
    return point


def shortest_image(fractions: Floats, reciprocal: Floats) -> Floats:
    """The equivalent wave vectors in the first zone. Those of -q are the negatives."""
    basis = lattice.reduced_basis(reciprocal)
    reduced = fractions @ lattice.unimodular_inverse(basis)
    images = ((reduced - np.rint(reduced))[..., None, :] + _NEAR) @ basis
    lengths = np.linalg.norm(images @ reciprocal, axis=-1) * (1 + 1e-9 * _NEAR.any(axis=1))
    return np.take_along_axis(images, lengths.argmin(axis=-1)[..., None, None], -2)[..., 0, :]


def shortest_vector(fractions: Floats, reciprocal: Floats) -> Floats:
    """The same in 1/Å, along x and y."""
    return shortest_image(fractions, reciprocal) @ reciprocal


def route(corners: ArrayLike, reciprocal: Floats, points: Any) -> tuple[Floats, Floats, list[int]]:
    """So many evenly spread fractions from corner to corner; their distances; the corners' rows."""
    ends = np.asarray(corners, float)
    points = checks.whole(points, "points", len(ends), MAX_POINTS)
    reached = np.append(0, np.linalg.norm(np.diff(ends @ reciprocal, axis=0), axis=1).cumsum())
    rows = np.rint(reached / reached[-1] * (points - len(ends))).astype(int) + np.arange(len(ends))
    x, y, distances = (np.interp(np.arange(points), rows, v) for v in (*ends.T, reached))
    return np.column_stack([x, y]), distances, rows.tolist()


def tour(reciprocal: Floats) -> tuple[Sequence[str], Floats]:
    """The names and places of Γ M K Γ or, in an irregular zone, of each different M and K."""
    basis = lattice.reduced_basis(reciprocal)
    edges = np.array([basis[0], basis[0] + basis[1], basis[1]], float)
    squares = ((edges @ reciprocal) ** 2).sum(axis=1)
    gram = reciprocal @ reciprocal.T
    first, second = (
        np.linalg.solve(edges[i : i + 2] @ gram, squares[i : i + 2] / 2) for i in (0, 1)
    )
    centre, (m1, m2, m3) = np.zeros(2), edges / 2
    if np.ptp(squares) < 1e-9 * squares[0]:
        return ("Γ", "M", "K", "Γ"), np.array([centre, m1, first, centre])
    names = ("Γ", "M1", "K1", "Γ", "M2", "K2", "M3", "Γ")
    return names, np.array([centre, m1, first, centre, m2, second, m3, centre])


def mesh(reciprocal: Floats, side: int) -> Floats:
    """Fractions of shape (side, side, 2), at steps of the shortest basis over ``side``."""
    return np.moveaxis(np.indices((side, side)), 0, -1) / side @ lattice.reduced_basis(reciprocal)


def states_below(bands: Floats) -> Callable[[float], float]:
    """The states a cell below an energy, for bands on a ``mesh``, linear in each triangle."""
    here, across = bands, np.roll(bands, (-1, -1), (0, 1))
    triangles = [np.stack([here, np.roll(bands, -1, axis), across]) for axis in (0, 1)]
    low, middle, high = np.sort(np.concatenate(triangles, axis=1).reshape(3, -1), axis=0)
    tiny = 1e-9 * float(abs(bands).max())
    low, high = low - tiny, high + tiny  # so that a flat triangle divides by no zero

    def below(energy: float) -> float:
        at = np.clip(energy, low, high)
        rising = (at - low) ** 2 / ((middle - low) * (high - low))
        falling = 1 - (high - at) ** 2 / ((high - middle) * (high - low))
        return float(np.where(at < middle, rising, falling).sum() / (2 * bands[..., 0].size))

    return below


def density_of_states(bands: Floats, edges: Floats) -> DensityOfStates:
    """Of such bands, averaged between the edges."""
    states = list(map(states_below(bands), edges))
    return DensityOfStates((edges[1:] + edges[:-1]) / 2, np.diff(states) / np.diff(edges))
