"""A structure's layers, each with its lattice, its unit cell and its displacement.

Around a periodic cell the displacements cancel, so the mean of the bonds along one direction is
the rigid layer's bond. Each bond's deviation from that mean is a step in the displacement u, and
the steps are summed along a spanning tree.

A dopant counts as the element whose site it takes. A layer with atoms off the threefold sites, such
as CrI3, is known by its honeycomb of metal atoms.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ..errors import InputError
from ..geometry import lattice
from ..models.basis import SITES, Atom, Basis, moved
from ..numerics.arrays import Complexes, Floats, Integers, Vector, pack, unpack
from ..stacks.settings import MAX_SHEETS
from .bonds import Slab, bonds_of, graph_of

#: The direction of (a1 + a2)/3.
_TAU = 5 * math.pi / 6
#: The lattice's turn by 60°, on the rows a1 and a2.
_SIXTH = np.array([[0, 1], [-1, 1]])
#: In Å. Atoms whose heights are closer than this lie in one plane.
FLAT = 0.15
_UPRIGHT = 0.7  # Å, the most that a bond between atoms on one site leans
_NAMES = {value % 3: site for site, value in SITES.items()}
#: A piece with fewer than one in so many of the largest layer's atoms is an adsorbate.
_ADSORBATE_RATIO = 10
#: About so many bonds give the lattice's direction, which keeps large structures quick.
_BOND_SAMPLE = 20_000
#: The least modulus of the bonds' mean exp(6iφ). It is 1 for a crystal, and 0 for a liquid.
_LEAST_ORDER = 0.7
#: In Å. Around any loop the steps cancel to round-off, unless it encloses a defect.
_CLOSURE = 1e-3
#: With dopants on more of its sites, a sublattice is an alloy, which no one element can name.
_MAX_DOPED_SHARE = 0.25
#: In Å². A honeycomb is scaled to graphene's area per atom, at which ``bonds_of`` finds its bonds.
_AREA_PER_CARBON = 2.62


class Dopants(NamedTuple):
    """So many atoms of one element, on the sites of another."""

    atom_count: int
    symbol: str
    host: str


class Crystal(NamedTuple):
    """One layer of a structure."""

    positions: Floats
    #: Each atom's displacement in the plane in Å, which is 0 for the first atom.
    displacements: Floats
    #: Each atom's row of ``basis``.
    kinds: Integers
    #: The atoms of the unit cell, with heights from the layer's own plane.
    basis: Basis
    #: The rigid lattice's a1 and a2, and the cell's sides in that basis, as rows.
    lattice_vectors: Floats
    spanning: Integers
    dopants: tuple[Dopants, ...] = ()
    #: The elements of a unit cell's atoms off the sites, which the other members leave out.
    ligands: tuple[str, ...] = ()

    @property
    def lattice_constant(self) -> float:
        """The lattice constant in Å of a hexagonal lattice with the same area."""
        return math.sqrt(abs(np.linalg.det(self.lattice_vectors)) / lattice.cell_area(1))

    def placed(self, sixths: int, thirds: int) -> Crystal:
        """Return these atoms with the axes turned by sixths and the sites moved by thirds."""
        turn = np.linalg.matrix_power(_SIXTH, sixths)
        return self._replace(
            basis=moved(self.basis, thirds, (-1) ** sixths),
            lattice_vectors=turn @ self.lattice_vectors,
            spanning=self.spanning @ lattice.unimodular_inverse(turn),
        )

    def turned_over(self) -> Crystal:
        """Return the layer turned over about x.

        Exchanging a1 and a2 keeps them right-handed, and keeps every site.
        """
        return self._replace(
            positions=self.positions * [1, -1, -1],
            displacements=self.displacements * [1, -1],
            basis=tuple(atom._replace(z=0.0 - atom.z) for atom in self.basis),
            lattice_vectors=self.lattice_vectors[::-1] * [1, -1],
            spanning=self.spanning[:, ::-1],
        )


def core_of(basis: Basis) -> list[int]:
    """Return the rows of the innermost atoms, such as a metal, which mark a layer's plane."""
    heights = np.array([atom.z for atom in basis])
    depths = abs(heights - (heights.max() + heights.min()) / 2)
    return [int(row) for row in np.flatnonzero(depths < depths.min() + FLAT)]


def crystals_of(slab: Slab) -> list[Crystal]:
    """Return the layers from the bottom up, or raise InputError unless all are hexagonal."""
    pairs, vectors = bonds_of(slab)
    count, labels = csgraph.connected_components(graph_of(pairs, len(slab.numbers)), False)
    sizes = np.bincount(labels)
    if not 2 <= count <= MAX_SHEETS:
        raise InputError(
            f"The structure is no bilayer or stack: its bonds make {count:,} piece(s). Give two or "
            "more whole layers in a periodic cell, in Å."
        )
    if sizes.min() < sizes.max() / _ADSORBATE_RATIO:
        raise InputError(
            f"The structure has a piece of {sizes.min():,} atom(s) that is bonded to no layer. "
            "Give whole layers without adsorbates."
        )
    row_in_layer: Any = np.empty(len(labels), np.int32)
    bond_labels = labels[pairs[:, 0]]
    mean_heights = np.bincount(labels, slab.positions[:, 2]) / sizes
    crystals = []
    for index, label in enumerate(np.argsort(mean_heights)):
        rows = np.flatnonzero(labels == label)
        bonds = np.flatnonzero(bond_labels == label)
        row_in_layer[rows] = np.arange(len(rows))
        layer = Slab(slab.numbers[rows], slab.positions.take(rows, axis=0), slab.vectors)
        try:
            crystals.append(
                _any_crystal(layer, row_in_layer[pairs.take(bonds, 0)], vectors.take(bonds, 0))
            )
        except InputError as error:
            raise InputError(
                f"Layer {index}, from 0 at the bottom, is no hexagonal crystal: {error}. Give "
                "periodic layers without defects."
            ) from None
    return crystals


def _any_crystal(layer: Slab, pairs: Integers, vectors: Floats) -> Crystal:
    """Return the crystal of all a layer's atoms, or else of its honeycomb, or raise InputError."""
    try:
        return _crystal(layer, pairs, vectors)
    except InputError:
        honeycomb = _honeycomb(layer, pairs)
        if honeycomb is None:
            raise
        return honeycomb


def _honeycomb(layer: Slab, pairs: Integers) -> Crystal | None:
    """Return the crystal of the atoms with the most bonds, or None unless they are a honeycomb.

    The other atoms are its ligands, of which each unit cell must have the same number.
    """
    bond_counts = np.bincount(pairs.ravel(), minlength=len(layer.numbers))
    is_node = bond_counts == bond_counts.max()
    nodes = Slab(layer.numbers[is_node], layer.positions[is_node], layer.vectors)
    count = len(nodes.numbers)
    if is_node.all() or 2 * len(layer.numbers) % count:
        return None
    scale = math.sqrt(_AREA_PER_CARBON * count / abs(np.linalg.det(layer.vectors)))
    try:
        sides = bonds_of(Slab(np.full(count, 6), scale * nodes.positions, scale * nodes.vectors))
        if (np.bincount(sides.pairs.ravel(), minlength=count) != 3).any():
            return None
        crystal = _crystal(nodes, sides.pairs, sides.vectors / scale)
    except InputError:
        return None
    return _with_ligands(crystal, Counter(layer.symbols[~is_node].tolist()))


def _with_ligands(crystal: Crystal, found: Counter[str]) -> Crystal | None:
    """Return a honeycomb with these counts of other atoms, or None unless they fill its cells."""
    cells = lattice.cell_count(crystal.spanning)
    per_cell = Counter({symbol: round(count / cells) for symbol, count in found.items()})
    expected = Counter({symbol: count * cells for symbol, count in per_cell.items()})
    extra = found - expected
    if found.total() != expected.total() or extra.total() > _MAX_DOPED_SHARE * cells:
        return None
    hosts = " or ".join(sorted(expected - found))
    dopants = tuple(Dopants(count, symbol, hosts) for symbol, count in sorted(extra.items()))
    ligands = tuple(sorted(per_cell.elements()))
    return crystal._replace(dopants=crystal.dopants + dopants, ligands=ligands)


def _crystal(layer: Slab, pairs: Integers, vectors: Floats) -> Crystal:
    """Return the crystal of one layer's atoms and bonds, or raise InputError with its fault."""
    planar = pack(vectors[:, :2])
    slanted = abs(planar) > _UPRIGHT
    signs, classes = _bond_directions(planar, slanted)
    counts = np.bincount(classes, slanted, 3)
    if np.ptp(counts):
        raise InputError("some bonds are missing, as at a vacancy or an edge")
    sums = [np.bincount(classes, signs * component) for component in vectors.T[:2]]
    means = np.array(sums).T / counts[0]
    # What the three have in common is a shift between the sublattices, and no part of the lattice.
    steps = planar - signs * pack(means - means.mean(axis=0))[classes]
    displacements, sites = _summed_along_tree(pairs, steps, signs, len(layer.numbers))
    if abs(displacements[pairs[:, 1]] - displacements[pairs[:, 0]] - steps).max() > _CLOSURE:
        raise InputError("its bonds do not close, as at a vacancy, a dislocation or an edge")
    # τ, and its turns by 120° and 240°, differ by a1 and by a2.
    sides = np.array([means[0] - means[1], means[0] - means[2]])
    spanning = np.rint(layer.vectors @ np.linalg.inv(sides)).astype(np.int64)
    rises = slanted * vectors[:, 2]
    starts, ends = (np.bincount(each, rises, len(sites)).astype(float) for each in pairs.T)
    cells = lattice.cell_count(spanning)
    sites %= 3
    above = ends - starts
    hosts, dopants = _without_dopants(layer.numbers, sites, above, cells)
    kinds, basis = _unit_cell(layer._replace(numbers=hosts), sites, above, cells)
    return Crystal(layer.positions, unpack(displacements), kinds, basis, sides, spanning, dopants)


def _without_dopants(
    numbers: Integers, sites: Integers, above: Floats, cells: int
) -> tuple[Integers, tuple[Dopants, ...]]:
    """Return the atomic numbers with each sublattice's commonest throughout, and the dopants.

    The sublattices on one site differ in how far their atoms are ``above`` their bonds. Sites that
    do not fill the cells are left as they are. InputError is raised for an alloy.
    """
    from ase.data import chemical_symbols

    if not cells or (np.bincount(sites) % cells).any():
        return numbers, ()
    if not (np.bincount(3 * numbers + sites) % cells).any():
        return numbers, ()
    hosts = numbers.copy()
    for sublattice in np.lexsort((above, sites)).reshape(-1, cells):
        counts = np.bincount(numbers[sublattice])
        if cells - counts.max() > _MAX_DOPED_SHARE * cells:
            mixed = " and ".join(chemical_symbols[number] for number in np.flatnonzero(counts))
            raise InputError(
                f"it is an alloy of {mixed}, with dopants on over {_MAX_DOPED_SHARE:.0%} of a "
                "sublattice. To measure it, give those atoms one element"
            )
        hosts[sublattice] = counts.argmax()
    is_dopant = hosts != numbers
    swaps = Counter(zip(numbers[is_dopant].tolist(), hosts[is_dopant].tolist(), strict=True))
    dopants = []
    for (number, host), count in sorted(swaps.items()):
        dopants.append(Dopants(count, chemical_symbols[number], chemical_symbols[host]))
    return hosts, tuple(dopants)


def _bond_directions(planar: Complexes, slanted: Vector) -> tuple[Integers, Integers]:
    """Return each bond's sign, and which of the three directions it lies along.

    Bonds between two sites are ±τ = ±(a1 + a2)/3, and its turns by 120°. ``planar`` has each as
    x + iy. An upright bond, which is not ``slanted``, gets the sign 0.
    """
    angles = np.angle(planar) - _TAU
    sample = angles[slanted][:: len(angles) // _BOND_SAMPLE + 1]
    order = np.exp(6j * sample).sum()
    if abs(order) <= _LEAST_ORDER * len(sample):
        raise InputError("its bonds do not lie in three directions")
    sixths = np.rint((angles - np.angle(order) / 6) / (math.pi / 3)).astype(np.int64) % 6
    signs = slanted * np.array([1, -1, 1, -1, 1, -1])[sixths]
    classes = np.array([0, 2, 1, 0, 2, 1])[sixths]
    return signs, classes


def _unit_cell(layer: Slab, sites: Integers, above: Floats, cells: int) -> tuple[Integers, Basis]:
    """Return each atom's row of the basis, and that basis.

    Two atoms of one element on one site differ in how far they are ``above`` their bonds.
    """
    from ase.data import chemical_symbols

    # One key holds an atom's element and its site.
    keys = 3 * layer.numbers + sites
    kinds = np.empty(len(sites), np.int64)
    atoms: list[Atom] = []
    for key in np.flatnonzero(np.bincount(keys)).tolist():
        rows = np.flatnonzero(keys == key)
        parts = [rows]
        if len(rows) == 2 * cells:
            upper = above[rows] > above[rows].mean()
            parts = [rows[~upper], rows[upper]]
        for part in parts:
            if len(part) != cells:
                raise InputError(f"its atoms do not fill {cells:,} equal unit cells")
            kinds[part] = len(atoms)
            height = layer.positions[part, 2].mean()
            atoms.append(Atom(chemical_symbols[key // 3], _NAMES[key % 3], float(height)))
    plane = float(np.mean([atoms[row].z for row in core_of(tuple(atoms))]))
    heights = (round(atom.z - plane, 4) if abs(atom.z - plane) > FLAT else 0.0 for atom in atoms)
    return kinds, tuple(atom._replace(z=z) for atom, z in zip(atoms, heights, strict=True))


def _summed_along_tree(
    pairs: Integers, steps: Complexes, signs: Integers, count: int
) -> tuple[Vector, Vector]:
    """Return each atom's sums of the steps and of the signs, along a tree from the first atom.

    Each round of the last loop doubles the length of the path that an atom has summed.
    """
    parents = csgraph.breadth_first_order(graph_of(pairs, count), 0, directed=False)[1]
    parents[0] = 0
    sums = np.zeros(count, complex)
    sites = np.zeros(count, np.int32)
    for end, sign in ((1, 1), (0, -1)):
        # These bonds lead from an atom at this end to its parent at the other.
        children = pairs[:, end]
        used = np.flatnonzero((parents[children] == pairs[:, 1 - end]) & (children != 0))
        sums[pairs[used, end]] = sign * steps[used]
        sites[pairs[used, end]] = sign * signs[used]
    while parents.any():
        sums += sums.take(parents)
        sites += sites.take(parents)
        parents = parents.take(parents)
    return sums, sites
