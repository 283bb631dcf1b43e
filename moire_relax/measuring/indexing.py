"""Give each site of a distorted, incomplete lattice its two integer indices.

Each side of Delaunay's triangles is an integer step of the local lattice. Summed along the
most reliable sides, the steps give the indices. Summed round a triangle they give zero, except at a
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
#: A side is reliable ("sure") if it deviates from an integer step by less than this. At 0.5 it
#: could be either of two steps.
_SURE_MISS = 0.4
#: A site is false if most of its sides deviate from their steps by more than the first number, and
#: by the second number times the usual deviation.
_STRAY_MISS = 0.2
_STRAY_OVER_USUAL = 4
#: Sides up to the fourth neighbour, at √7, bridge missing sites. Longer ones are not relied on.
_LONGEST_STEP = 2.7
#: A triangle is usual if its perimeter is within this fraction of that of its smaller neighbours.
_USUAL_PERIMETER = 0.1
#: So many triangles are enough for an approximate lattice, and each is compared with so many
#: neighbours.
_ROUGH_TRIANGLES = 20_000
_ROUGH_NEIGHBOURS = 25
#: The mean of exp(6iφ) over the sides' angles is 1 for a perfect lattice, and 0 for random sites.
_MIN_ORDER = 0.5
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
    #: The triangles of nearest neighbours, as three positions in ``rows``, and the number of other
    #: triangles.
    triangles: Integers
    others: int
    #: The positions of the dislocations.
    dislocations: Floats


class _Mesh:
    """Delaunay's triangles of some sites, and the step of the lattice along each side.

    Attributes:
        triangles: The three sites of each triangle.
        sides: The three sides of each triangle.
        signs: 1 where a triangle runs along its side, and -1 where it runs against it.
        pairs: The two sites of each side, with the lower row first.
        edges: The vector along each side, in Å.
        steps: The integer step that each side makes. ``label`` sets ``steps``, ``misses`` and
            ``lengths``.
        misses: How far each side is from its step, in periods.
        lengths: The length of each step, in periods.
    """

    def __init__(self, sites: Floats) -> None:
        self.sites = sites
        self.triangles = scipy.spatial.Delaunay(sites - sites.mean(axis=0)).simplices.astype(int)
        ends = np.stack([self.triangles, np.roll(self.triangles, -1, axis=1)], axis=-1)
        keys, sides = np.unique(np.sort(ends) @ [len(sites), 1], return_inverse=True)
        self.sides = sides.reshape(-1, 3)
        self.signs = np.sign(ends[..., 1] - ends[..., 0])
        self.pairs = np.column_stack(np.divmod(keys, len(sites)))
        self.edges = sites[self.pairs[:, 1]] - sites[self.pairs[:, 0]]
        rows = np.repeat(np.arange(len(keys)), 2)
        #: 1 at [side, site] where the side ends on the site.
        self._ends: Any = scipy.sparse.csr_array((np.ones(len(rows)), (rows, self.pairs.ravel())))

    def label(self, rough: Floats) -> None:
        """Round each side to a step, and let the lattice follow the sides from place to place."""
        fractions = self.edges @ np.linalg.inv(rough)
        self._round(fractions)
        for _ in range(4):
            previous_steps = self.steps
            corrected = fractions[:, None] @ self._local_corrections(fractions)
            self._round(corrected[:, 0])
            if np.array_equal(previous_steps, self.steps):
                break

    def _local_corrections(self, fractions: Floats) -> Floats:
        """Return each side's best matrix from nearby fractional coordinates to their steps."""
        reliable = (self.misses < _SURE_MISS) & (self.lengths < _LONGEST_STEP)
        weights = np.where(reliable, 1 / self.lengths.clip(1) ** 4, 0.0)
        weighted_steps = weights[:, None] * self.steps
        products = weighted_steps[:, :, None] * np.hstack([self.steps, fractions])[:, None]
        sums = products.reshape(-1, 8)
        for _ in range(2):  # a mean over two rings, where each of a side's ends has six sides
            sums = self._ends @ (self._ends.T @ sums) / 12
        # The small identity keeps the approximate lattice where no neighbour is reliable.
        sums = sums.reshape(-1, 2, 4) + 0.01 * np.tile(np.eye(2), 2)
        with_steps = sums[..., :2]
        with_fractions = sums[..., 2:]
        return np.linalg.solve(with_fractions, with_steps)

    def _round(self, fractions: Floats) -> None:
        """Set each side's step to the lattice point nearest to its fractional coordinates."""
        corners = np.floor(fractions)[:, None] + [(0, 0), (1, 0), (0, 1), (1, 1)]
        misses = np.linalg.norm((fractions[:, None] - corners) @ _EQUILATERAL, axis=-1)
        self.steps = corners[np.arange(len(corners)), misses.argmin(axis=1)].astype(np.int64)
        self.misses = misses.min(axis=1)
        self.lengths = np.linalg.norm(self.steps @ _EQUILATERAL, axis=1)

    def strays(self) -> Vector:
        """Return a mask of the false sites, or raise InputError if most sites are false.

        A site is false if most of its sides deviate from lattice steps, or if it is the worse of
        two sites at one lattice point.
        """
        near = self.lengths < _LONGEST_STEP
        ends = self.pairs[near].ravel()
        misses = np.repeat(self.misses[near], 2)
        # Sorted by site and then by deviation, each site's median lies in the middle of its run.
        counts = np.bincount(ends, minlength=len(self.sites))
        middles = np.cumsum(counts) - counts + (counts - 1) // 2
        sorted_misses = misses[np.lexsort((misses, ends))]
        median_misses = np.where(counts, sorted_misses[middles.clip(0)], 1)
        usual = np.median(median_misses)
        if usual > _STRAY_MISS:
            raise InputError(f"The sites make {_NO_LATTICE}")
        strays = median_misses > max(_STRAY_MISS, _STRAY_OVER_USUAL * usual)
        twins = self.pairs[self.lengths == 0]
        worse_twins = twins[np.arange(len(twins)), median_misses[twins].argmax(axis=1)]
        strays[worse_twins] = True
        return strays

    def graph(self, chosen: Vector, weights: Vector) -> Any:
        """Return the chosen sides as a sparse graph of the sites, with these weights."""
        # The graph routines of scipy 1.13 take 32-bit indices alone.
        ends = tuple(self.pairs[chosen].T.astype(np.int32))
        return scipy.sparse.csr_array((weights[chosen], ends), shape=(len(self.sites),) * 2)

    def dislocations(self, is_open: Vector, gaps: Integers) -> Floats:
        """Return the middles of the groups of open triangles whose gaps do not cancel."""
        corners = self.triangles[is_open]
        gaps = gaps[is_open]
        if not len(corners):
            return np.empty((0, 2))
        centres = self.sites[corners].mean(axis=1)
        reach = 2 * np.median(np.linalg.norm(self.edges, axis=1))
        tree = scipy.spatial.KDTree(centres)
        near: Any = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
        count, group_of = csgraph.connected_components(near, directed=False)
        cores = []
        for group in range(count):
            members = group_of == group
            if gaps[members].sum(axis=0).any():
                cores.append(centres[members].mean(axis=0))
        return np.reshape(cores, (-1, 2))


def indexed(sites: Floats) -> Indexed:
    """Return the lattice indices of sites in Å, or raise InputError if they make no lattice.

    Missing sites need no special treatment. False sites, and any that no side reaches, are left
    out.
    """
    mesh, rows = _mesh_of_true_sites(sites)
    near = (mesh.lengths > 0) & (mesh.lengths < _LONGEST_STEP)
    sure = near & (mesh.misses < _SURE_MISS)

    # The tree prefers sides that deviate little, then short ones. Its largest patch is kept.
    tree = csgraph.minimum_spanning_tree(mesh.graph(sure, mesh.misses + 0.1 * mesh.lengths))
    _, patch = csgraph.connected_components(tree, directed=False)
    reached = patch == np.bincount(patch).argmax()
    sure &= reached[mesh.pairs[:, 0]] & reached[mesh.pairs[:, 1]]

    gaps = (mesh.signs[..., None] * mesh.steps[mesh.sides]).sum(axis=1)
    closed = ~gaps.any(axis=1)
    sure_neighbours = sure & np.isclose(mesh.lengths, 1)
    regular = closed & sure_neighbours[mesh.sides].all(axis=1)
    if not regular.any() or reached.sum() < len(sites) / 2:
        raise InputError(f"The sites make {_NO_LATTICE}")
    indices = _summed(mesh, tree, root=int(reached.argmax()))

    # From a dislocation runs a cut, across which the indices disagree with the steps.
    jumps = (np.diff(indices[mesh.pairs], axis=1)[:, 0] != mesh.steps).any(axis=1)
    cores = np.empty((0, 2))
    if jumps[sure_neighbours].sum() > 1:
        cores = mesh.dislocations(~closed & near[mesh.sides].all(axis=1), gaps)
        if not len(cores):  # it lies in a hole, so the end of its cut that is further in is named
            cut = mesh.sites[mesh.pairs[sure & jumps]].mean(axis=1)
            cores = cut[[np.linalg.norm(cut - mesh.sites.mean(axis=0), axis=1).argmin()]]

    position = np.cumsum(reached) - 1
    return Indexed(
        rows=rows[reached],
        indices=indices[reached],
        pairs=position[mesh.pairs[sure]],
        steps=mesh.steps[sure],
        triangles=position[mesh.triangles[regular]],
        others=int((~regular).sum()),
        dislocations=cores,
    )


def _mesh_of_true_sites(sites: Floats) -> tuple[_Mesh, Integers]:
    """Return the labelled mesh of the sites that are not false, and their rows."""
    mesh = _Mesh(sites)
    rough = _rough_lattice(mesh)
    mesh.label(rough)
    strays = mesh.strays()
    rows = np.arange(len(sites))[~strays]
    if strays.any():
        if len(rows) < max(3, len(sites) / 2):
            raise InputError(f"The sites make {_NO_LATTICE}")
        mesh = _Mesh(sites[rows])
        mesh.label(rough)
    return mesh, rows


def _summed(mesh: _Mesh, tree: Any, root: int) -> Integers:
    """Return the sum of the steps from the root to each site, along the tree."""
    _, parents = csgraph.breadth_first_order(tree, root, directed=False)
    parents = np.where(parents < 0, np.arange(len(parents)), parents)
    indices = np.zeros((len(parents), 2), np.int64)
    for end, sign in ((1, 1), (0, -1)):
        from_parent = parents[mesh.pairs[:, end]] == mesh.pairs[:, 1 - end]
        indices[mesh.pairs[from_parent, end]] = sign * mesh.steps[from_parent]
    # Each pass doubles how far back a site looks.
    while (parents != parents[parents]).any():
        indices = indices + indices[parents]
        parents = parents[parents]
    return indices


def _usual_edges(mesh: _Mesh) -> Floats:
    """Return the sides, in Å, of triangles that are neither slivers nor span a missing site."""
    corners = mesh.sites[mesh.triangles]
    centres = corners.mean(axis=1)
    perimeters = np.linalg.norm(mesh.edges, axis=1)[mesh.sides].sum(axis=1)
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    no_slivers = np.flatnonzero(areas > 0.5 * np.quantile(areas, 0.6))
    sample = no_slivers[:: len(no_slivers) // _ROUGH_TRIANGLES + 1]
    ranks: Any = list(range(1, min(len(no_slivers), _ROUGH_NEIGHBOURS) + 1))
    _, nearest = scipy.spatial.KDTree(centres[no_slivers]).query(centres[sample], ranks)
    # A missing site only lengthens perimeters, so a low quantile is the lattice's own.
    local_perimeters = np.quantile(perimeters[no_slivers[nearest]], 0.3, axis=1, method="lower")
    is_usual = abs(perimeters[sample] / local_perimeters - 1) < _USUAL_PERIMETER
    return mesh.edges[np.unique(mesh.sides[sample[is_usual]])]


def _rough_lattice(mesh: _Mesh) -> Floats:
    """Return a first guess at L1 and L2, or raise InputError if the sides have no sixfold order."""
    edges = _usual_edges(mesh)
    if not len(edges):
        raise InputError(f"The sites make {_NO_LATTICE}")
    # Once the edges are stretched to be alike, they lie 60° apart.
    stretch = np.linalg.cholesky(2 * edges.T @ edges / len(edges))
    order = np.exp(6j * np.angle(pack(edges @ np.linalg.inv(stretch).T))).mean()
    if abs(order) < _MIN_ORDER:
        # A square lattice's sides and diagonals lie 45° apart.
        if abs(np.exp(8j * np.angle(pack(edges))).mean()) > _MIN_ORDER:
            raise InputError(f"The sites make a square lattice, and {_NO_LATTICE}")
        raise InputError(f"The sites make {_NO_LATTICE}")
    angles = np.angle(order) / 6 + np.array([0, math.pi / 3])
    rough = np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch.T
    six_steps = np.concatenate([TRIANGLE, -TRIANGLE])
    steps = six_steps[np.linalg.norm(edges[:, None] - six_steps @ rough, axis=-1).argmin(axis=1)]
    refuse_right_angle(rough, "The sites make")
    return np.linalg.lstsq(steps, edges)[0]
