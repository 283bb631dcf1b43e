"""Give each site of a distorted, incomplete lattice its two whole numbers.

Each side of Delaunay's triangles is a whole step of the lattice as it lies there. Summed along the
surest sides, the steps give the indices. Summed round a triangle they give zero, except at a
dislocation.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
from scipy.sparse import csgraph

from ..errors import InputError
from ..numerics.arrays import Floats, Integers, Vector, pack
from .reading import TRIANGLE, refuse_right_angle

#: Makes the lattice's triangle equilateral, with sides of 1. The lengths below are in that measure.
_EQUILATERAL = np.array([[1, 0], [0.5, math.sqrt(0.75)]])
_SURE, _STRAY, _LONGEST = 0.4, 0.2, 2.7
_NO_LATTICE = "no triangular lattice. Give the AA sites alone, of a region with one orientation."


class Indexed(NamedTuple):
    """The sites that belong to one lattice, in a basis of two sides 60° apart."""

    #: Their rows among the given sites, and their indices. Those jump along a cut from each
    #: dislocation.
    rows: Integers
    indices: Integers
    #: The sides that are sure, as two positions in ``rows``, and the step that each makes.
    pairs: Integers
    steps: Integers
    #: The triangles of nearest neighbours, in the same way, and the number of the others.
    triangles: Integers
    others: int
    #: The places of the dislocations.
    dislocations: Floats


class _Mesh:
    """Delaunay's triangles of some sites, and the step along each side."""

    def __init__(self, sites: Floats) -> None:
        self.sites = sites
        self.triangles = scipy.spatial.Delaunay(sites - sites.mean(axis=0)).simplices.astype(int)
        ends = np.stack([self.triangles, np.roll(self.triangles, -1, axis=1)], axis=-1)
        keys, sides = np.unique(np.sort(ends) @ [len(sites), 1], return_inverse=True)
        #: Each triangle's three sides, and whether it runs along them or against them.
        self.sides, self.signs = sides.reshape(-1, 3), np.sign(ends[..., 1] - ends[..., 0])
        self.pairs = np.column_stack(np.divmod(keys, len(sites)))
        self.edges = sites[self.pairs[:, 1]] - sites[self.pairs[:, 0]]
        rows = np.repeat(np.arange(len(keys)), 2)
        self._ends: Any = scipy.sparse.csr_array((np.ones(len(rows)), (rows, self.pairs.ravel())))

    def label(self, rough: Floats) -> None:
        """Round each side to a step, and let the lattice follow the sides from place to place."""
        inverse = np.linalg.inv(rough)
        self._round(fractions := self.edges @ inverse)
        for _ in range(4):
            weights = (self.misses < _SURE) * (self.lengths < _LONGEST) / self.lengths.clip(1) ** 4
            sums = (weights[:, None] * self.steps)[:, :, None] * np.hstack([self.steps, fractions])[
                :, None
            ]
            sums = sums.reshape(-1, 8)
            for _ in range(2):  # over the sides two rings about
                sums = self._ends @ (self._ends.T @ sums) / 12
            sums = sums.reshape(-1, 2, 4) + 0.01 * np.tile(np.eye(2), 2)
            local = np.linalg.solve(sums[..., 2:], sums[..., :2])  # the inverse of the lattice
            before = self.steps
            self._round((fractions[:, None] @ local)[:, 0])
            if np.array_equal(before, self.steps):
                break

    def _round(self, fractions: Floats) -> None:
        corners = np.floor(fractions)[:, None] + [(0, 0), (1, 0), (0, 1), (1, 1)]
        misses = np.linalg.norm((fractions[:, None] - corners) @ _EQUILATERAL, axis=-1)
        self.steps = corners[np.arange(len(corners)), misses.argmin(axis=1)].astype(np.int64)
        self.misses = misses.min(axis=1)
        self.lengths = np.linalg.norm(self.steps @ _EQUILATERAL, axis=1)

    def strays(self) -> Vector:
        """Sites that most of their sides miss, and the worse of two that share a lattice point."""
        near = self.lengths < _LONGEST
        ends, misses = self.pairs[near].ravel(), np.repeat(self.misses[near], 2)
        counts = np.bincount(ends, minlength=len(self.sites))
        middles = np.cumsum(counts) - counts + (counts - 1) // 2
        scores = np.where(counts, misses[np.lexsort((misses, ends))][middles.clip(0)], 1)
        if (usual := np.median(scores)) > _STRAY:
            raise InputError(f"The sites make {_NO_LATTICE}")
        strays = scores > max(_STRAY, 4 * usual)
        twins = self.pairs[self.lengths == 0]
        strays[twins[np.arange(len(twins)), scores[twins].argmax(axis=1)]] = True
        return strays

    def graph(self, chosen: Vector, weights: Vector) -> Any:
        """Return the chosen sides as a sparse graph of the sites, with these weights."""
        # The graph routines of scipy 1.13 take 32-bit indices alone.
        ends = tuple(self.pairs[chosen].T.astype(np.int32))
        return scipy.sparse.csr_array((weights[chosen], ends), shape=(len(self.sites),) * 2)

    def dislocations(self, open_: Vector, gaps: Integers) -> Floats:
        """The middles of the groups of open triangles whose gaps do not cancel."""
        corners, gaps = self.triangles[open_], gaps[open_]
        if not len(corners):
            return np.empty((0, 2))
        centres = self.sites[corners].mean(axis=1)
        reach = 2 * np.median(np.linalg.norm(self.edges, axis=1))
        tree = scipy.spatial.KDTree(centres)
        near: Any = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
        count, group = csgraph.connected_components(near, directed=False)
        members = [group == number for number in range(count)]
        cores = [centres[x].mean(axis=0) for x in members if gaps[x].sum(axis=0).any()]
        return np.reshape(cores, (-1, 2))


def indexed(sites: Floats) -> Indexed:
    """Missing sites need nothing. False ones, and any that no side reaches, are left out."""
    mesh, rows = _Mesh(sites), np.arange(len(sites))
    mesh.label(rough := _rough_lattice(mesh))
    if (strays := mesh.strays()).any():
        rows = rows[~strays]
        if len(rows) < max(3, len(sites) / 2):
            raise InputError(f"The sites make {_NO_LATTICE}")
        mesh = _Mesh(sites[rows])
        mesh.label(rough)
    near = (mesh.lengths > 0) & (mesh.lengths < _LONGEST)
    gaps = (mesh.signs[..., None] * mesh.steps[mesh.sides]).sum(axis=1)
    closed, sure = ~gaps.any(axis=1), near & (mesh.misses < _SURE)
    tree = csgraph.minimum_spanning_tree(mesh.graph(sure, mesh.misses + 0.1 * mesh.lengths))
    _, patch = csgraph.connected_components(tree, directed=False)
    reached = patch == np.bincount(patch).argmax()
    sure &= reached[mesh.pairs[:, 0]] & reached[mesh.pairs[:, 1]]
    whole = closed & (sure & np.isclose(mesh.lengths, 1))[mesh.sides].all(axis=1)
    if not whole.any() or reached.sum() < len(sites) / 2:
        raise InputError(f"The sites make {_NO_LATTICE}")
    indices = _summed(mesh, tree, int(reached.argmax()))
    jumps = np.diff(indices[mesh.pairs], axis=1)[:, 0] - mesh.steps
    is_cut = (jumps[sure & np.isclose(mesh.lengths, 1)] != 0).any(axis=1).sum() > 1
    cores = mesh.dislocations(~closed & near[mesh.sides].all(axis=1) & is_cut, gaps)
    if is_cut and not len(cores):  # it lies in a hole: name the end of its cut that is further in
        seam = mesh.sites[mesh.pairs[sure & jumps.any(axis=1)]].mean(axis=1)
        cores = seam[[np.linalg.norm(seam - mesh.sites.mean(axis=0), axis=1).argmin()]]
    place = np.cumsum(reached) - 1
    triangles, others = place[mesh.triangles[whole]], int((~whole).sum())
    pairs, steps = place[mesh.pairs[sure]], mesh.steps[sure]
    return Indexed(rows[reached], indices[reached], pairs, steps, triangles, others, cores)


def _summed(mesh: _Mesh, tree: Any, root: int) -> Integers:
    """The steps from the root, along the tree. Each pass doubles how far back a site looks."""
    parents = csgraph.breadth_first_order(tree, root, directed=False)[1]
    parents = np.where(parents < 0, np.arange(len(parents)), parents)
    indices = np.zeros((len(parents), 2), np.int64)
    for end, sign in ((1, 1), (0, -1)):
        used = parents[mesh.pairs[:, end]] == mesh.pairs[:, 1 - end]
        indices[mesh.pairs[used, end]] = sign * mesh.steps[used]
    while (parents != parents[parents]).any():
        indices, parents = indices + indices[parents], parents[parents]
    return indices


def _rough_lattice(mesh: _Mesh) -> Floats:
    """L1 and L2, from the triangles that are neither slivers nor span a missing site."""
    corners = mesh.sites[mesh.triangles]
    perimeters = np.linalg.norm(mesh.edges, axis=1)[mesh.sides].sum(axis=1)
    areas, centres = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), corners.mean(axis=1)
    sound = np.flatnonzero(areas > 0.5 * np.quantile(areas, 0.6))
    some = sound[:: len(sound) // 20_000 + 1]
    ranks: Any = list(range(1, min(len(sound), 25) + 1))
    near = sound[scipy.spatial.KDTree(centres[sound]).query(centres[some], ranks)[1]]
    usual = abs(perimeters[some] / np.quantile(perimeters[near], 0.3, axis=1, method="lower") - 1)
    edges = mesh.edges[np.unique(mesh.sides[some[usual < 0.1]])]
    if not len(edges):
        raise InputError(f"The sites make {_NO_LATTICE}")
    # Once the edges are stretched to be alike, they lie 60° apart.
    stretch = np.linalg.cholesky(2 * edges.T @ edges / len(edges))
    order = np.exp(6j * np.angle(pack(edges @ np.linalg.inv(stretch).T))).mean()
    if abs(order) < 0.5:
        square = abs(np.exp(8j * np.angle(pack(edges))).mean()) > 0.5
        raise InputError(f"The sites make {'a square lattice, and ' * bool(square)}{_NO_LATTICE}")
    angles = np.angle(order) / 6 + np.array([0, math.pi / 3])
    rough = np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch.T
    steps = np.concatenate([TRIANGLE, -TRIANGLE])
    kinds = steps[np.linalg.norm(edges[:, None] - steps @ rough, axis=-1).argmin(axis=1)]
    refuse_right_angle(rough, "The sites make")
    return np.linalg.lstsq(kinds, edges)[0]
