"""Lay a periodic structure flat, and find its bonds from its own distances."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats, Integers, Vector

#: In Å. Layers that touch are 2.5 to 4 Å apart, from atom to atom.
LEAST_VACUUM = 5.0
#: In Å. Every bond lies between these two lengths, and closer atoms overlap.
_SHORTEST = 0.6
_LONGEST = 4.0
#: A bond is at most this much longer than is usual for its elements, which leaves room for heat.
_STRETCH = 1.2
#: A second element is bonded within this factor of the nearest one, and of the covalent radii.
_NEAR = 1.15
#: The usual bonds come from a sample of so many atoms, which keeps large structures quick.
_SAMPLE = 2000
#: So many neighbours of each sampled atom cover the six bonds of a dichalcogenide's metal.
_NEIGHBOURS = 8
#: Two elements that are close at a smaller share of the atoms are so by accident.
_LEAST_BONDED_SHARE = 0.02
#: The chalcogens and halogens, which face each other across the gap between compound layers.
_ANIONS = (8, 16, 34, 52, 9, 17, 35, 53)


class Slab(NamedTuple):
    """Atoms in the plane z = 0 or near it, wrapped into the cell with these two sides."""

    numbers: Integers
    positions: Floats
    vectors: Floats
    #: In Å, from the highest atom to the next image of the lowest.
    vacuum: float = math.inf

    @property
    def symbols(self) -> Vector:
        """Each atom's element."""
        from ase.data import chemical_symbols

        return np.array(chemical_symbols)[self.numbers]


class Bonds(NamedTuple):
    """Each bond once: the rows of its two atoms, and the vector from the first to the second."""

    pairs: Integers
    vectors: Floats


def slab_of(atoms: Any) -> Slab:
    """Return a structure turned so that its layers lie flat, and wrapped into its cell."""
    cell = np.array(atoms.cell)
    positions = np.array(atoms.positions)
    given_axes = np.flatnonzero(cell.any(axis=1))
    if (
        len(atoms) < 4
        or np.linalg.matrix_rank(cell) < max(len(given_axes), 2)
        or not np.isfinite(positions).all()
    ):
        raise InputError(
            "The structure is no periodic bilayer: it needs atoms, and a cell with two sides in "
            "the plane. Give a format that keeps the cell, such as extended XYZ."
        )
    if len(given_axes) == 3:
        axis, vacuum = _gather_across_vacuum(positions, cell, atoms.pbc)
    else:
        axis = 3 - int(given_axes.sum())  # The indices of the three axes add up to 3.
        vacuum = math.inf
    sides = np.delete(cell, axis, axis=0)
    frame = _flat_frame(sides, cell[axis])
    positions = positions @ frame.T
    vectors = (sides @ frame.T)[:, :2]
    vectors = lattice.reduced_basis(vectors) @ vectors
    positions[:, :2] = positions[:, :2] @ np.linalg.inv(vectors) % 1 @ vectors
    return Slab(np.array(atoms.numbers), positions, vectors, vacuum)


def _gather_across_vacuum(positions: Floats, cell: Floats, periodic: Any) -> tuple[int, float]:
    """Move the atoms, in place, to one side of the widest gap along any of the three axes.

    Return that axis and the gap in Å. A narrow gap along an axis that is not periodic is no
    vacuum: the atoms then stay, and the vacuum is infinite.
    """
    duals = np.linalg.inv(cell)
    widths = []
    middles = []
    for dual in duals.T:
        levels = np.sort(positions @ dual % 1)
        gaps = np.diff(levels, append=levels[0] + 1)
        widths.append(gaps.max() / np.linalg.norm(dual))
        middles.append(levels[gaps.argmax()] + gaps.max() / 2)
    axis = int(np.argmax(widths))
    if widths[axis] > LEAST_VACUUM or periodic[axis]:
        positions -= np.floor(positions @ duals[:, axis] - middles[axis])[:, None] * cell[axis]
        return axis, float(widths[axis])
    return axis, math.inf


def _flat_frame(sides: Floats, third_side: Floats) -> Floats:
    """Return the rows x, y and z of axes in which the two sides lie flat, and the third rises."""
    normal = np.cross(*sides)
    upward = third_side if third_side.any() else np.array([0, 0, 1])
    sign = -1 if normal @ upward < 0 else 1
    normal *= sign / np.linalg.norm(normal)
    # The new x follows the old one, unless that is nearly the normal.
    across = np.eye(3)[1 if abs(normal[0]) > 0.9 else 0]
    across = across - (across @ normal) * normal
    length = np.linalg.norm(across)
    return np.array([across, np.cross(normal, across), normal * length]) / length


def bonds_of(slab: Slab) -> Bonds:
    """Return all the bonds of a slab, with those across the cell's boundary."""
    to_cell = np.linalg.inv(slab.vectors)
    count = len(slab.numbers)
    fractions = slab.positions[:, :2] @ to_cell
    margin = _LONGEST * np.linalg.norm(to_cell, axis=0)
    edge = np.flatnonzero((abs(fractions - 0.5) > 0.5 - margin).any(axis=1))
    # The atoms near an edge get images beyond the opposite one. ``owners`` has each one's atom.
    rows = [np.arange(count)]
    places = [slab.positions]
    images = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
    for image in (*images, *-images):
        near = edge[(abs(fractions[edge] + image - 0.5) < 0.5 + margin).all(axis=1)]
        rows.append(near)
        places.append(slab.positions[near] + np.append(image @ slab.vectors, 0))
    owners = np.concatenate(rows)
    points = np.concatenate(places)
    tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    elements, element_rows = np.unique(slab.numbers, return_inverse=True)
    longest = _STRETCH * _usual_bonds(tree, elements, element_rows[owners], count)
    pairs = tree.query_pairs(max(longest.max(), _SHORTEST), output_type="ndarray")
    # A bond across the boundary is there twice, so the opposite images are left out.
    opposite_start = sum(map(len, rows[: 1 + len(images)]))
    pairs = pairs[(pairs[:, 0] < count) & (pairs[:, 1] < opposite_start)]
    vectors = points.take(pairs[:, 1], axis=0) - points.take(pairs[:, 0], axis=0)
    pairs = owners[pairs]
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    _check_apart(lengths)
    kept = lengths < longest[element_rows[pairs[:, 0]], element_rows[pairs[:, 1]]]
    bonds = Bonds(pairs, vectors) if kept.all() else Bonds(pairs[kept], vectors[kept])
    return _with_lone_atoms(bonds, tree, owners, slab.numbers)


def _with_lone_atoms(bonds: Bonds, tree: Any, owners: Integers, numbers: Integers) -> Bonds:
    """Return the bonds, with those of atoms such as dopants, which are too rare for usual ones.

    An atom without a bond gets one to each nearest neighbour in reach of their covalent radii.
    """
    from ase.data import covalent_radii

    is_lone = np.ones(len(numbers), bool)
    is_lone[bonds.pairs] = False
    lone = np.flatnonzero(is_lone)
    if not len(lone):
        return bonds
    distances, points = tree.query(tree.data[lone], range(2, _NEIGHBOURS + 2))
    rows, columns = np.nonzero(distances < _STRETCH * distances[:, :1])
    starts = lone[rows]
    points = points[rows, columns]
    ends = owners[points]
    reach = _NEAR * (covalent_radii[numbers[starts]] + covalent_radii[numbers[ends]])
    is_repeated = is_lone[ends] & (ends < starts)
    kept = (distances[rows, columns] < reach) & ~is_repeated
    pairs = np.column_stack([starts, ends])[kept]
    vectors = (tree.data[points] - tree.data[starts])[kept]
    return Bonds(np.concatenate([bonds.pairs, pairs]), np.concatenate([bonds.vectors, vectors]))


def _check_apart(distances: Floats) -> None:
    """Raise InputError if any of these distances in Å is too short for a bond."""
    least = distances.min(initial=math.inf)
    if least < _SHORTEST:
        raise InputError(
            f"The structure's atoms overlap: some are {least:.2g} Å apart. Give positions in Å, "
            "not in nm or as fractions of the cell, and list an atom on the boundary only once."
        )


def _usual_bonds(tree: Any, elements: Integers, element_rows: Integers, count: int) -> Floats:
    """Return the usual bond length between each two elements, or 0 where they make no bond.

    An element is bonded to the one that is usually nearest to it, and to any other that is nearly
    as close and within reach of their covalent radii. The anions of compounds are not bonded
    to each other, however narrow the gap between them is.
    """
    from ase.data import covalent_radii

    sample = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    distances, neighbours = tree.query(tree.data[sample], _NEIGHBOURS + 1)
    distances = distances[:, 1:]  # Each atom is its own nearest neighbour.
    neighbours = neighbours[:, 1:]
    _check_apart(distances)
    neighbours = element_rows[np.minimum(neighbours, len(element_rows) - 1)]
    usual = np.zeros((len(elements), len(elements)))
    for first, second in np.ndindex(usual.shape):
        is_first = element_rows[sample] == first
        nearest = np.where(neighbours[is_first] == second, distances[is_first], np.inf).min(axis=1)
        ratios = nearest / distances[is_first, 0]
        close = (ratios < _STRETCH) & (nearest < _LONGEST / _STRETCH)
        if not close.any():
            continue
        length = np.median(nearest[close])
        ratio = np.median(ratios[close])
        reach = _NEAR * covalent_radii[elements[[first, second]]].sum()
        is_bond = ratio == 1 or (ratio < _NEAR and length < reach)
        if close.mean() > _LEAST_BONDED_SHARE and is_bond:
            usual[first, second] = length
    usual = np.maximum(usual, usual.T)
    is_anion = np.isin(elements, _ANIONS)
    in_compound = is_anion & usual[:, ~is_anion].any(axis=1)
    usual[np.ix_(in_compound, in_compound)] = 0
    return usual


def graph_of(pairs: Integers, count: int) -> Any:
    """Return a sparse matrix over the atoms, with an entry for each bond."""
    return scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
