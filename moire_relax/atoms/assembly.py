"""From each layer's positions in the plane to an ``ase.Atoms``, for bilayers and stacks alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..extras import require
from ..geometry import lattice
from ..models.basis import SITES, Basis
from ..models.bilayer import Bilayer, flat_spacing
from ..models.registry import doubt_of_registry, usual_spacing
from ..numerics.arrays import Floats, Integers
from ..result.eulerian import relaxed_positions
from ..result.field import PeriodicField
from ..result.observables import displacement
from ..result.sublattice_shift import shift_at
from ..result.sublattices import b_site
from ..version import __version__
from .as_read import ReadLayer
from .commensurate import determinant, tilt

if TYPE_CHECKING:
    from ase import Atoms

#: The default limit on a cell's size. A million atoms take about 0.2 GB.
MAX_ATOMS = 5_000_000
_MAX_TILT = 0.5 - 4e-15  # LAMMPS before 2023 refuses more than 1/2, even by round-off
#: In Å. No calculation has a spacing or a vacuum outside these, in any likely slip of units but m.
_SHORTEST = 0.01
_LONGEST = 1e5
#: No array is longer, so ``sys.maxsize`` still stands for no limit.
_LARGEST_LIMIT = 2**63


#: In Å. No layers lie closer than this, so a shorter length may be in nm.
_LIKELY_NM = 2.5
#: In Å. This is the same distance in pm, so a longer spacing may be in that unit.
_LIKELY_PM = 250
#: In Å, between the facing atoms of thick layers: a usual gap, and the least that is accepted.
_USUAL_GAP = 3.3
_LEAST_GAP = 2
#: In Å. A message suggests this spacing for layers that are one atom thick.
_THIN_SPACING = 3.4


class Plane(NamedTuple):
    """One layer: its atoms, the rows of its lattice vectors that span the cell, and its fields."""

    basis: Basis
    spanning: Integers
    lattice_constant: float
    #: The shift of all its atoms, in fractions of a1 and a2.
    offset: Floats = np.zeros(2)
    #: Gives its u, unless it is rigid. Only one layer's tables are held at a time.
    field: Callable[[], PeriodicField] | None = None
    #: The height of its plane in Å, as a function of points or as a constant.
    height: Callable[[Floats], Floats] | float = 0.0
    #: κ, for a honeycomb.
    sublattice_shift: float = 0.0
    #: The unit normal of a bent plane, as a function of points.
    normal: Callable[[Floats], Floats] | None = None
    #: The layer of a structure that was read, which then replaces the field and the height.
    read: ReadLayer | None = None
    #: The matrix M that is yet to stretch the layer. Its shear adds to the sublattices' shift.
    stretch: Floats | None = None


def check_count(bases: Sequence[Basis], max_atoms: Any, spannings: Integers, smaller: str) -> None:
    """Refuse a cell past the limit. ``smaller`` says what to take instead."""
    count = sum(
        len(basis) * abs(determinant(rows)) for basis, rows in zip(bases, spannings, strict=True)
    )
    limit = checks.whole(max_atoms, "max_atoms", 1)
    if limit > _LARGEST_LIMIT:
        raise InputError(
            f"max_atoms = {max_atoms:g} is more than any machine can hold. Give a limit such as "
            "2e7 (--max-atoms), at about 0.2 GB for each million."
        )
    if count > limit:
        raise UnsupportedProblemError(
            f"This cell has {count:,} atoms, more than max_atoms = {limit:,}. Raise that limit "
            f"(--max-atoms), at about 0.2 GB for each million, or take {smaller}."
        )


def checked_lengths(spacing: Any, vacuum: Any) -> tuple[float | None, float]:
    """Return the spacing and the vacuum in Å, and warn where they look like another unit."""
    spacing = checks.optional_positive(spacing, "spacing")
    vacuum = checks.positive(vacuum, "vacuum")
    for name, length in (("spacing", spacing), ("vacuum", vacuum)):
        if length is not None and not _SHORTEST <= length <= _LONGEST:
            raise InputError(
                f"{name} = {length:g} is outside {_SHORTEST:g} to {_LONGEST:,.0f} Å. Give it in Å "
                f"(--{name}); graphite's layers are 3.35 Å apart, and 20 Å is a usual vacuum."
            )
        if length is not None and length < _LIKELY_NM:
            doubt = f"{name} = {length:g} Å is far less than the 3.35 Å between graphite's layers."
            if 10 * length >= _LIKELY_NM:
                doubt += f" If it is in nm, give {10 * length:g}."
            warn_accuracy(doubt)
    if spacing is not None and spacing > _LIKELY_PM:
        warn_accuracy(
            f"spacing = {spacing:g} Å parts the layers. If it is in pm, give {spacing / 100:g}."
        )
    return spacing, vacuum


class Gap(NamedTuple):
    """The spacing of a flat moiré, the largest one, and whether it follows the stacking."""

    flat: float
    widest: float
    varies: bool


def gap_of(bilayer: Bilayer, top: Basis, bottom: Basis, spacing: float | None) -> Gap:
    """Return an interface's gap: the user's, or else the model's, or else the usual one."""
    if doubt := doubt_of_registry(bilayer):
        warn_accuracy(doubt)
    if (
        spacing is None
        and bilayer.height_aa is None
        and (bilayer.top.atoms or bilayer.bottom.atoms)
    ):
        spacing = usual_spacing(top, bottom)
    heights = (bilayer.height_aa or 0, bilayer.height_ab or 0, bilayer.height_ba or 0)
    # This part of the spacing between the middle planes lies inside the two layers.
    inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)
    flat = flat_spacing(bilayer, spacing, inside + _USUAL_GAP if inside else _THIN_SPACING)
    least = spacing or min(heights)
    if inside and least < inside + _LEAST_GAP:
        raise InputError(
            f"A spacing of {least:g} Å leaves {least - inside:.3g} Å between the layers' atoms. It "
            f"is measured between their middle planes; give about {inside + _USUAL_GAP:.1f}."
        )
    return Gap(flat, spacing or max(heights), spacing is None)


def _lattice_points(spanning: Integers) -> Integers:
    """Return each lattice point of the cell once, as (n1, n2).

    By the Hermite normal form, a rectangular block holds one image of each.
    """
    first = math.gcd(*spanning[:, 0].tolist())
    return np.mgrid[:first, : abs(determinant(spanning)) // first].reshape(2, -1).T


def _rigid_sites(plane: Plane, sites: list[str], vectors: Floats) -> Floats:
    """Return the unrelaxed positions in Å of a layer's sites, as [cell, site, xy].

    They are wrapped in integers, so that a site on the boundary is neither doubled nor lost.
    """
    (a, b), (c, d) = plane.spanning.tolist()
    adjugate = np.array([[d, -b], [-c, a]])
    denominator = 3 * determinant(plane.spanning)
    site_thirds = np.array([[SITES[site], SITES[site]] for site in sites])
    thirds = 3 * _lattice_points(plane.spanning)[:, None] + site_thirds
    fractions = (thirds @ adjugate) % denominator / denominator
    return (fractions + plane.offset @ np.linalg.inv(plane.spanning)) @ vectors


def _placed(plane: Plane, vectors: Floats) -> Floats:
    """Return the positions in Å of one layer's atoms, as [cell, atom, xyz]."""
    sites = list(dict.fromkeys(atom.site for atom in plane.basis))
    places = _rigid_sites(plane, sites, vectors)
    unstrained_sides = plane.spanning @ lattice.lattice_vectors(plane.lattice_constant)
    deformation = np.linalg.solve(unstrained_sides, vectors).astype(float)
    field = plane.field() if plane.field else None
    site_of_atom = [sites.index(atom.site) for atom in plane.basis]
    lifts = np.array([atom.z for atom in plane.basis], dtype=float)
    upward = np.array([0.0, 0.0, 1.0])
    if plane.read is not None:
        upward = plane.read.normal(places)[:, site_of_atom]
        moved = _read_sites(plane.read, sites, places)
        places = moved[..., :2]
        heights = moved[..., 2]
        # A site of a structure is the mean of its atoms.
        lifts -= (np.bincount(site_of_atom, lifts) / np.bincount(site_of_atom))[site_of_atom]
    else:
        if field:
            moves = partial(field.evaluate, multiplier=displacement)
            places = relaxed_positions(moves, places, deformation)
        if callable(plane.height):
            heights = plane.height(places)
        else:
            heights = np.full(places.shape[:2], plane.height)
    if plane.sublattice_shift:
        # Whichever two sites a stack has moved them to, B lies 2/3 of a1 + a2 from A.
        # The bracket is ±1/2, so the two sites move apart by κ times the shift.
        half = plane.sublattice_shift * ((SITES[sites[0]] - SITES[sites[1]]) % 3 - 1.5)
        frame = np.linalg.inv(deformation).T.astype(float)
        shift = shift_at(places, frame, field, plane.lattice_constant, plane.stretch)
        places += np.array([[half], [-half]]) * shift
    if plane.normal:
        upward = plane.normal(places)[:, site_of_atom]
    site_positions = np.dstack([places, heights])
    return site_positions[:, site_of_atom] + upward * lifts[:, None]


def _read_sites(layer: ReadLayer, sites: list[str], rigid: Floats) -> Floats:
    """Return [cell, site, xyz] for the two sites of a structure's layer, from [cell, site, xy]."""
    moved = [
        layer.moved(int(site == b_site(sites)), rigid[:, column])
        for column, site in enumerate(sites)
    ]
    return np.stack(moved, axis=1)


def assembled(
    planes: Sequence[Plane],
    vectors: Floats,
    span: tuple[float, float],
    vacuum: float,
    info: Any,
    strain: Floats | None = None,
) -> Atoms:
    """Return the atoms of all layers, from the bottom up, in a cell with these two sides in Å.

    ``span`` has the lowest and the highest point of the layers' planes. ``strain`` acts on the
    atoms and on the cell alike.
    """
    require("atoms")
    from ase import Atoms
    from ase.data import atomic_numbers

    symbols = {atom.symbol for plane in planes for atom in plane.basis}
    if unknown := symbols - atomic_numbers.keys():
        raise InputError(f"{min(unknown)} is no element; mend the layer's atoms.")
    low = span[0] + min(atom.z for atom in planes[0].basis)
    high = span[1] + max(atom.z for atom in planes[-1].basis)
    positions = np.concatenate([_placed(plane, vectors).reshape(-1, 3) for plane in planes])
    if strain is not None:
        positions[:, :2] += positions[:, :2] @ strain
        vectors = vectors + vectors @ strain
        # The strain may tilt the cell past 1/2, but a tilt of just 1/2 is to stay as it is.
        vectors[1] -= round(tilt(vectors) * (1 - 1e-12)) * vectors[0]
    lean = tilt(vectors)
    box = np.diag([0, 0, high - low + vacuum])
    box[0, :2] = vectors[0]
    box[1, :2] = vectors[1] + (np.clip(lean, -_MAX_TILT, _MAX_TILT) - lean) * vectors[0]
    positions[:, 2] += vacuum / 2 - low

    def per_atom(values: Sequence[Sequence[int]]) -> Integers:
        """Repeat each layer's values, one for each atom of its basis, over its unit cells."""
        cells = (abs(determinant(plane.spanning)) for plane in planes)
        return np.concatenate(
            [np.tile(row, count) for row, count in zip(values, cells, strict=True)]
        )

    numbers = per_atom([[atomic_numbers[atom.symbol] for atom in plane.basis] for plane in planes])
    info = info | {"version": f"moire_relax {__version__}"}
    atoms = Atoms(
        numbers=numbers, positions=positions, cell=box, pbc=(True, True, False), info=info
    )
    atoms.new_array("layer", per_atom([[i] * len(plane.basis) for i, plane in enumerate(planes)]))
    atoms.new_array("mol-id", atoms.arrays["layer"] + 1)  # what ASE writes as LAMMPS's molecule
    if any(atom.z for plane in planes for atom in plane.basis):
        ends = np.cumsum([1, *(len(plane.basis) for plane in planes)])
        atoms.new_array("type", per_atom([range(a, b) for a, b in itertools.pairwise(ends)]))
    return atoms


def lammps_types(atoms: Atoms) -> list[str]:
    """Return the element of each type in a LAMMPS data file, from type 1."""
    if "type" not in atoms.arrays:
        return sorted(atoms.symbols.species())
    return list(atoms.symbols[np.unique(atoms.arrays["type"], return_index=True)[1]])


def one_line(text: str) -> str:
    """Return text without the line breaks, quotes and escapes that end a value in extended XYZ."""
    return " ".join(text.translate(str.maketrans('"\\', "'/")).split())
