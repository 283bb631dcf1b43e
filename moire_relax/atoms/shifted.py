"""The lattice, the layers and the shift of one untwisted bilayer, from its atoms alone.

Places in the plane are fractions of two primitive vectors at 60°, so that a layer's three sites
lie at its origin plus -1, 0 and 1 thirds of (1, 1). The shift is the top layer's origin minus the
bottom one's, once both layers have their atoms on the sites by which a model describes them. It
therefore depends neither on the cell, nor on which layer was slid.
"""

from __future__ import annotations

import itertools
import math
import statistics
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import lattice
from ..models.basis import SITES, Atom, Basis, moved
from ..numerics.arrays import Floats
from .bonds import LEAST_VACUUM, Slab, slab_of

if TYPE_CHECKING:
    from ase import Atoms

#: In Å, how far an atom may lie from its site. Relaxing a shifted bilayer moves atoms by a few
#: hundredths, and the next site is over 1 Å away.
_ON_SITE = 0.15
#: In Å. An atom that is nearer to its layer's middle than this lies in the middle plane.
_IN_PLANE = 0.3
#: In Å. Two layers are farther apart than this, even at the close end of a scan of the spacing.
_LEAST_GAP = 2.0
#: In Å. The planes of one layer are closer than this, so a wider step means a third layer.
_THICKEST_STEP = 2.6
#: The sides of a hexagonal cell agree to this fraction, which allows for three decimals.
_HEXAGONAL = 2e-3
#: A layer's shortest translation is sought among so many of an atom's nearest neighbours of its
#: own kind. In graphene, it is the fourth.
_NEIGHBOURS = 12
#: Testing a translation compares all pairs of atoms. A scan needs far fewer atoms than this.
_MAX_ATOMS = 2000
#: Axes are chosen nearest to this angle in radians. It is no multiple of 30°, so that the usual
#: settings of a cell give no tie.
_PREFERRED_ANGLE = math.radians(110)
_SITE_AT = {thirds % 3: site for site, thirds in SITES.items()}


class PlacedLayer(NamedTuple):
    """A layer's unit cell, and where it lies."""

    basis: Basis
    #: The place of its site H, in fractions of the primitive vectors, of shape (2,).
    origin: Floats
    #: The mean height of its atoms, in Å.
    height: float

    def turned_over(self) -> PlacedLayer:
        """Return the layer's mirror image in the plane z = 0."""
        return PlacedLayer(upside_down(self.basis), self.origin, -self.height)


class ShiftedBilayer(NamedTuple):
    """Two layers on one hexagonal lattice, and the number of unit cells that were computed."""

    top: PlacedLayer
    bottom: PlacedLayer
    lattice_constant: float
    cells: int

    def stacking(self, top: Basis, bottom: Basis) -> tuple[Floats, float] | None:
        """Return the fractional shift from these layers as described, and the spacing in Å.

        A bilayer that has them upside down is turned over. One of other layers gives None.
        """
        ways_up = [(self.top, self.bottom), (self.bottom.turned_over(), self.top.turned_over())]
        for (upper, lower), sign in itertools.product(ways_up, (1, -1)):
            upper_origin = _origin_as(upper, top, sign)
            lower_origin = _origin_as(lower, bottom, sign)
            if upper_origin is not None and lower_origin is not None:
                upper_plane = upper.height - statistics.fmean(atom.z for atom in top)
                lower_plane = lower.height - statistics.fmean(atom.z for atom in bottom)
                return upper_origin - lower_origin, upper_plane - lower_plane
        return None


def upside_down(basis: Basis) -> Basis:
    """Return a layer's atoms mirrored in its own plane."""
    return tuple(atom._replace(z=0.0 - atom.z) for atom in basis)


def pattern(basis: Basis) -> list[tuple[int, str, str]]:
    """Return each atom's side of the middle plane (-1, 0 or 1), element and site, sorted."""
    heights = np.array([atom.z for atom in basis])
    heights = heights - (heights.max() + heights.min()) / 2
    sides = np.where(abs(heights) < _IN_PLANE, 0, np.sign(heights))
    return sorted(
        (int(side), atom.symbol, atom.site) for side, atom in zip(sides, basis, strict=True)
    )


def _origin_as(layer: PlacedLayer, wanted: Basis, sign: int) -> Floats | None:
    """Return the origin from which a layer has the wanted sites, in axes times ``sign``."""
    for thirds in (0, 1, -1):
        if pattern(moved(layer.basis, thirds, sign)) == pattern(wanted):
            return sign * layer.origin - thirds / 3
    return None


def shifted_bilayer(atoms: Atoms) -> ShiftedBilayer:
    """Return the layers of a structure, or raise InputError unless it is an untwisted bilayer."""
    if len(atoms) > _MAX_ATOMS:
        raise InputError(f"It has {len(atoms)} atoms, and the limit is {_MAX_ATOMS}.")
    # A slab's top is where its cell's third side points. Here it is where z points.
    upright = atoms.copy()
    upright.set_cell([-side if side[2] < 0 else side for side in atoms.cell[:]])
    slab = slab_of(upright)
    if slab.vacuum < LEAST_VACUUM:
        raise InputError(
            f"It has only {slab.vacuum:.2f} Å of vacuum, so it is a bulk crystal, with two "
            "interfaces in each cell."
        )
    levels = np.sort(slab.positions[:, 2])
    gaps = np.diff(levels)
    if gaps.max() < _LEAST_GAP:
        raise InputError(f"It has only one layer, with no gap of {_LEAST_GAP} Å or more.")
    middle = levels[gaps.argmax()] + gaps.max() / 2
    is_above = slab.positions[:, 2] > middle
    upper, lower = (
        Slab(slab.numbers[rows], slab.positions[rows], slab.vectors)
        for rows in (is_above, ~is_above)
    )
    axes = _primitive_vectors(lower)
    cells = round(abs(np.linalg.det(slab.vectors) / np.linalg.det(axes)))
    constant = math.sqrt(abs(np.linalg.det(axes)) / lattice.cell_area(1))
    top = _placed(upper, axes, cells, "top")
    bottom = _placed(lower, axes, cells, "bottom")
    return ShiftedBilayer(top, bottom, constant, cells)


def _primitive_vectors(layer: Slab) -> Floats:
    """Return a layer's two shortest translations at 60°, as rows in Å."""
    first = _shortest_translation(layer)
    sixths = round((_PREFERRED_ANGLE - math.atan2(first[1], first[0])) / (math.pi / 3))
    rough = np.array([lattice.rotation(k * math.pi / 3) @ first for k in (sixths, sixths + 1)])
    # The cell is known better than the atoms' places, and holds a whole number of each vector.
    multiples = np.rint(layer.vectors @ np.linalg.inv(rough))
    if lattice.cell_count(multiples):
        axes: Floats = np.linalg.solve(multiples, layer.vectors).astype(float)
        sides = lattice.triangle(axes)
        if np.ptp(sides) < _HEXAGONAL * sides[0] and abs(axes - rough).max() < _ON_SITE:
            return axes
    raise InputError("Its bottom layer is no hexagonal crystal: it is strained, or has a defect.")


def _shortest_translation(layer: Slab) -> Floats:
    """Return the shortest vector in the plane that carries a layer into itself, in Å."""
    places = layer.positions[:, :2]
    heights = layer.positions[:, 2]
    is_alike = layer.numbers[:, None] == layer.numbers
    is_alike &= abs(heights[:, None] - heights) < _ON_SITE
    images = np.array(list(itertools.product((-1, 0, 1), repeat=2))) @ layer.vectors
    steps = (places[is_alike[0], None] + images - places[0]).reshape(-1, 2)
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1))]
    to_cell = np.linalg.inv(layer.vectors)
    for step in steps[1 : _NEIGHBOURS + 1]:
        misses = (places[:, None] + step - places) @ to_cell
        distances = np.linalg.norm((misses - np.rint(misses)) @ layer.vectors, axis=-1)
        if (is_alike & (distances < _ON_SITE)).any(axis=1).all():
            translation: Floats = step
            return translation
    raise InputError("Its bottom layer is no perfect crystal.")


def _placed(layer: Slab, axes: Floats, cells: int, name: str) -> PlacedLayer:
    """Return a layer's unit cell and origin, or raise InputError unless it has these axes."""
    fractions = layer.positions[:, :2] @ np.linalg.inv(axes)
    thirds = np.rint(3 * (fractions - fractions[0])).astype(int)
    origins = fractions - thirds / 3
    origin = origins.mean(axis=0)
    is_on_sites = np.linalg.norm((origins - origin) @ axes, axis=1).max() < _ON_SITE
    is_on_sites &= not ((thirds[:, 0] - thirds[:, 1]) % 3).any()
    problem = InputError(
        f"Its {name} layer is not one whole layer with its atoms on the sites of threefold "
        "symmetry. Look for a twist, a defect, or other than two layers."
    )
    if not is_on_sites:
        raise problem
    heights = layer.positions[:, 2]
    middle = (heights.max() + heights.min()) / 2
    heights_by_kind: dict[tuple[str, str], list[float]] = {}
    for symbol, step, height in zip(layer.symbols, thirds[:, 0] % 3, heights, strict=True):
        heights_by_kind.setdefault((str(symbol), _SITE_AT[step]), []).append(height - middle)
    basis = []
    for (symbol, site), found in heights_by_kind.items():
        if len(found) % cells:
            raise problem
        for plane in np.sort(found).reshape(-1, cells):
            if np.ptp(plane) > _IN_PLANE:
                raise problem
            basis.append(Atom(symbol, site, round(float(plane.mean()), 4) + 0.0))
    planes = np.sort([atom.z for atom in basis])
    if len({atom.site for atom in basis}) < 2 or np.diff(planes).max() > _THICKEST_STEP:
        raise problem
    return PlacedLayer(tuple(basis), origin, float(heights.mean()))
