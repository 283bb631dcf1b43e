"""Find a periodic structure's layers by their bonds, and each layer's lattice and displacement.

Around a periodic cell the displacements cancel, so the mean of the bonds along one direction is
the rigid layer's bond. What each bond has beyond that is a step in u, and a tree sums the steps.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
from scipy.sparse import csgraph

from ..errors import InputError
from ..geometry import lattice
from ..models.basis import SITES, Atom, Basis
from ..numerics.arrays import Floats, Integers, Vector, pack

#: The direction of (a1 + a2)/3.
_TAU = 5 * math.pi / 6


class Slab(NamedTuple):
    """Atoms in the plane z = 0 or near it, wrapped into the cell with these two sides."""

    symbols: Vector
    positions: Floats
    vectors: Floats


class Bonds(NamedTuple):
    """Each bond once: the rows of its two atoms, and the vector from the first to the second."""

    pairs: Integers
    vectors: Floats


class BondedLayer(NamedTuple):
    """One layer's atoms, their displacements up to a constant, and the rigid lattice's rows."""

    rows: Integers
    displacements: Floats
    lattice_vectors: Floats
    #: One atom whose displacement is 0, by its row and as it is described.
    anchor: int
    atom: Atom


def slab_of(atoms: Any) -> Slab:
    """Turned so that the layers lie flat. The vacuum is the widest gap along any axis."""
    cell, positions = np.array(atoms.cell), np.array(atoms.positions)
    given = np.flatnonzero(cell.any(axis=1))
    if (
        len(atoms) < 4
        or np.linalg.matrix_rank(cell) < max(len(given), 2)
        or not np.isfinite(positions).all()
    ):
        raise InputError(
            "The structure is no periodic bilayer: it needs atoms, and a cell with two sides in "
            "the plane. Give a format that keeps the cell, such as extended XYZ."
        )
    axis = 3 - int(given.sum())
    if len(given) == 3:
        duals, widest = np.linalg.inv(cell), []
        for column in duals.T:
            levels = np.sort(positions @ column % 1)
            gaps = np.diff(levels, append=levels[0] + 1)
            widest.append(
                (gaps.max() / np.linalg.norm(column), levels[gaps.argmax()] + gaps.max() / 2)
            )
        axis = int(np.argmax([gap for gap, _ in widest]))
        positions -= np.floor(positions @ duals[:, axis] - widest[axis][1])[:, None] * cell[axis]
    sides = np.delete(cell, axis, axis=0)
    normal = np.cross(*sides)
    normal *= (
        -1 if normal @ (cell[axis] if cell[axis].any() else [0, 0, 1]) < 0 else 1
    ) / np.linalg.norm(normal)
    across = np.eye(3)[int(abs(normal[0]) > 0.9)]
    across = across - (across @ normal) * normal
    frame = np.array(
        [across, np.cross(normal, across), normal * np.linalg.norm(across)]
    ) / np.linalg.norm(across)
    positions, vectors = positions @ frame.T, (sides @ frame.T)[:, :2]
    vectors = lattice.reduced_basis(vectors) @ vectors
    positions[:, :2] = positions[:, :2] @ np.linalg.inv(vectors) % 1 @ vectors
    return Slab(np.array(atoms.get_chemical_symbols()), positions, vectors)


def bond_of(basis: Basis, lattice_constant: float) -> tuple[Atom, Atom, float]:
    """Two atoms on different sites that are nearest to one another, and their distance."""
    pairs = [(x, y) for x, y in itertools.combinations(basis, 2) if x.site != y.site]
    first, second = min(pairs, key=lambda pair: abs(pair[0].z - pair[1].z))
    return first, second, math.hypot(lattice_constant / lattice.SQRT3, first.z - second.z)


def bonds_of(slab: Slab, longest: float) -> Bonds:
    """Across the cell's boundary too."""
    fractions = slab.positions[:, :2] @ np.linalg.inv(slab.vectors)
    margin = longest * np.linalg.norm(np.linalg.inv(slab.vectors), axis=0)
    rows, places = [np.arange(len(fractions))], [slab.positions]
    for image in np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
        near = np.flatnonzero((abs(fractions + image - 0.5) < 0.5 + margin).all(axis=1))
        rows.append(near)
        places.append(slab.positions[near] + np.append(image @ slab.vectors, 0))
    owners, points = np.concatenate(rows), np.concatenate(places)
    pairs = scipy.spatial.KDTree(points).query_pairs(longest, output_type="ndarray")
    pairs = pairs[pairs[:, 0] < len(fractions)]
    return Bonds(owners[pairs], points[pairs[:, 1]] - points[pairs[:, 0]])


def graph_of(pairs: Integers, count: int) -> Any:
    """Its entries are the bonds' rows, from 1."""
    return scipy.sparse.csr_array((np.arange(1, len(pairs) + 1), tuple(pairs.T)), (count, count))


def sheet_of(
    slab: Slab, bonds: Bonds, rows: Integers, basis: Basis, constant: float
) -> BondedLayer:
    """The layer that these atoms make, or an InputError if it is not the described crystal."""
    number = np.full(len(slab.symbols), -1)
    number[rows] = np.arange(len(rows))
    own = number[bonds.pairs[:, 0]] >= 0
    pairs, vectors, symbols = number[bonds.pairs[own]], bonds.vectors[own], slab.symbols[rows]
    first, second, _ = bond_of(basis, constant)
    # The bonds from the first atom to the second are ±(a1 + a2)/3, and its turns by 120°.
    backward = symbols[pairs[:, 0]] != first.symbol
    pairs[backward], vectors[backward] = pairs[backward, ::-1], -vectors[backward]
    planar, alike = pack(vectors[:, :2]), first.symbol == second.symbol
    chosen = (symbols[pairs] == [first.symbol, second.symbol]).all(axis=1) & (
        abs(planar) > constant / 4
    )
    if not alike:
        chosen &= abs(vectors[:, 2] - (second.z - first.z)) < 1 + abs(second.z - first.z) / 4
    sign = 1 if (SITES[second.site] - SITES[first.site]) % 3 == 1 else -1
    folds = 6 if alike else 3
    order = np.exp(1j * folds * (np.angle(sign * planar[chosen]) - _TAU)).sum() / max(
        chosen.sum(), 1
    )
    if abs(order) < 0.7:
        raise InputError("its bonds do not lie in three directions")
    turns = (
        np.rint((np.angle(planar) - _TAU - np.angle(order) / folds) / (math.pi / 3)).astype(int) % 6
    )
    signs = np.where(abs(planar) > constant / 4, 1 - 2 * (turns % 2), 0)  # 0 for an upright bond
    classes = (turns + 3 * (turns % 2)) // 2 % 3
    counts = np.bincount(classes, abs(signs), 3)
    if np.ptp(counts):
        raise InputError("some bonds are missing, as at a vacancy or an edge")
    means = np.array([np.bincount(classes, signs * x) for x in vectors.T[:2]]).T / counts[0]
    steps = vectors[:, :2] - signs[:, None] * means[classes]
    start = int(pairs[np.flatnonzero(chosen & (signs == sign))[0], 0])
    displacements = _summed(pairs, steps, start, len(rows))
    if abs(displacements[pairs[:, 1]] - displacements[pairs[:, 0]] - steps).max() > 1e-3:
        raise InputError("its bonds do not close, as at a dislocation")
    # τ, and its turns by 120° and 240°, differ by a1 and by a2.
    sides = np.array([means[0] - means[1], means[0] - means[2]])
    return BondedLayer(rows, displacements, sides, int(rows[start]), first)


def _summed(pairs: Integers, steps: Floats, start: int, count: int) -> Floats:
    """Along a spanning tree from one atom, by doubling the reach of each atom's parent."""
    graph = graph_of(pairs, count)
    parents = csgraph.breadth_first_order(graph, start, directed=False)[1]
    parents[start] = start
    sums = np.zeros((count, 2))
    for end, sign in ((1, 1), (0, -1)):
        used = (parents[pairs[:, end]] == pairs[:, 1 - end]) & (pairs[:, end] != start)
        sums[pairs[used, end]] = sign * steps[used]
    while (parents != start).any():
        sums, parents = sums + sums[parents], parents[parents]
    return sums
