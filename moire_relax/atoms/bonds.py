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
_SHORTEST, _LONGEST = 0.6, 4.0  # Å, of any bond
_STRETCH = 1.2  # the longest bond, over the usual one of its elements
_NEAR = 1.15
_SAMPLE, _NEIGHBOURS = 2000, 8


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
    axis, vacuum = 3 - int(given.sum()), math.inf
    if len(given) == 3:
        duals, widest = np.linalg.inv(cell), []
        for column in duals.T:
            levels = np.sort(positions @ column % 1)
            gaps = np.diff(levels, append=levels[0] + 1)
            widest.append(
                (gaps.max() / np.linalg.norm(column), levels[gaps.argmax()] + gaps.max() / 2)
            )
        axis = int(np.argmax([gap for gap, _ in widest]))
        gap, middle = widest[axis]
        if gap > LEAST_VACUUM or atoms.pbc[axis]:
            positions -= np.floor(positions @ duals[:, axis] - middle)[:, None] * cell[axis]
            vacuum = float(gap)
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
    return Slab(np.array(atoms.numbers), positions, vectors, vacuum)


def bonds_of(slab: Slab) -> Bonds:
    """Across the cell's boundary too."""
    to_cell, count = np.linalg.inv(slab.vectors), len(slab.numbers)
    fractions = slab.positions[:, :2] @ to_cell
    margin = _LONGEST * np.linalg.norm(to_cell, axis=0)
    edge = np.flatnonzero((abs(fractions - 0.5) > 0.5 - margin).any(axis=1))
    rows, places = [np.arange(count)], [slab.positions]
    images = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
    for image in (*images, *-images):
        near = edge[(abs(fractions[edge] + image - 0.5) < 0.5 + margin).all(axis=1)]
        rows.append(near)
        places.append(slab.positions[near] + np.append(image @ slab.vectors, 0))
    owners, points = np.concatenate(rows), np.concatenate(places)
    tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    kinds, codes = np.unique(slab.numbers, return_inverse=True)
    longest = _STRETCH * _usual_bonds(tree, kinds, codes[owners], count)
    pairs = tree.query_pairs(max(longest.max(), _SHORTEST), output_type="ndarray")
    # A bond across the boundary is there twice, so the opposite images are left out.
    pairs = pairs[(pairs[:, 0] < count) & (pairs[:, 1] < sum(map(len, rows[:5])))]
    vectors = points.take(pairs[:, 1], axis=0) - points.take(pairs[:, 0], axis=0)
    pairs, lengths = owners[pairs], np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    _check_apart(lengths)
    kept = lengths < longest[codes[pairs[:, 0]], codes[pairs[:, 1]]]
    return Bonds(pairs, vectors) if kept.all() else Bonds(pairs[kept], vectors[kept])


def _check_apart(distances: Floats) -> None:
    if (least := distances.min(initial=math.inf)) < _SHORTEST:
        raise InputError(
            f"The structure's atoms overlap: some are {least:.2g} Å apart. Give positions in Å, "
            "not in nm or as fractions of the cell, and list an atom on the boundary only once."
        )


def _usual_bonds(tree: Any, kinds: Integers, codes: Integers, count: int) -> Floats:
    """The length of a bond between each two elements, from a sample; 0 where they make none.

    An element is bonded to the one that is usually nearest to it, and to any other that is nearly
    as close and within reach of their covalent radii. Chalcogens across a gap are neither.
    """
    from ase.data import covalent_radii

    sample = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    distances, others = (x[:, 1:] for x in tree.query(tree.data[sample], _NEIGHBOURS + 1))
    _check_apart(distances)
    others = codes[np.minimum(others, len(codes) - 1)]
    usual = np.zeros((len(kinds), len(kinds)))
    for first, second in np.ndindex(usual.shape):
        own = codes[sample] == first
        nearest = np.where(others[own] == second, distances[own], np.inf).min(axis=1)
        ratios = nearest / distances[own, 0]
        if not (close := (ratios < _STRETCH) & (nearest < _LONGEST / _STRETCH)).any():
            continue
        length, ratio = np.median(nearest[close]), np.median(ratios[close])
        reach = _NEAR * covalent_radii[kinds[[first, second]]].sum()
        if close.mean() > 0.02 and (ratio == 1 or (ratio < _NEAR and length < reach)):
            usual[first, second] = length
    return np.maximum(usual, usual.T)


def graph_of(pairs: Integers, count: int) -> Any:
    """A sparse matrix with an entry for each bond."""
    return scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
