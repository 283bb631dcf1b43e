"""The atoms of a flake, on a periodic patch of its substrate.

A layer has an atom wherever its crystal coordinate

    r(x) = B (x - c) + r(c) - u(x)

is a site of the model's mean lattice. Here c is the outline's centre, and u is the layer's own
displacement. The stacking is the substrate's r minus the flake's, so it is the result's if

    B_substrate = B_flake + A,        r_substrate(c) = r_flake(c) + A c + offset.

A free edge holds no uniform strain. So the flake keeps its own lattice constant and is only turned,
B_flake = (a / a_flake) R(-α), and the substrate takes any strain. With sin α = θ/2, the substrate
is otherwise unstrained too, and is turned by -α. The middle of a ring of the flake lies at c.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..atoms import assembly
from ..atoms.assembly import MAX_ATOMS, Gap, Plane
from ..atoms.commensurate import tilt
from ..errors import InputError, UnsupportedProblemError
from ..extras import require
from ..geometry import lattice
from ..models.basis import SITES, Basis
from ..models.bilayer import Bilayer
from ..models.registry import at_zero_shift
from ..numerics.arrays import Floats, Integers
from ..result.eulerian import relaxed_positions
from ..result.observables import corrugation
from .outline import box_corners, nearest_within, positive_length
from .relax import relax_sample
from .result import SampleResult
from .rings import ring_sites
from .sample import Sample, rigid_stacking
from .splines import SplineField

if TYPE_CHECKING:
    from ase import Atoms

#: In Å. A flake is twice this from its images, well past the 16 Å that interlayer potentials reach.
MARGIN = 15.0
#: In Å. With less, a flake all but touches its images, and the length is likely to be in nm.
_LEAST_MARGIN = 5.0
#: In Å. A difference over this step gives a slope, since it is far less than any wall's width.
_SLOPE_STEP = 0.01
PINNED_HAS_NO_ATOMS = (
    "A pinned region has no atoms to write: it is cut from layers that go on, and without its "
    "pins it would not keep its stacking. Only a flake, on a rigid or an elastic layer, has atoms."
)


class _Layer(NamedTuple):
    """One layer before it relaxes."""

    basis: Basis
    #: For each site's name, the positions in Å of all such sites, as rows in the result's axes.
    sites: dict[str, Floats]
    #: The matrix B, from positions to crystal coordinates.
    frame: Floats


class FlakeCell(NamedTuple):
    """All that is known of a flake's atoms before it is relaxed."""

    sample: Sample
    substrate: _Layer
    flake: _Layer
    #: The cell's corner in the result's axes, and its two sides as rows, in Å.
    corner: Floats
    vectors: Floats
    #: The lower left and upper right corners in Å of a box round the flake and its outline.
    bounds: Floats
    gap: Gap
    #: The least width of bare substrate round that box, and the empty height, in Å.
    margin: float
    vacuum: float


def flake_atoms(
    flake: Sample | SampleResult,
    *,
    rigid: bool = False,
    margin: float = MARGIN,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
) -> Atoms:
    """Build the atoms of a relaxed, corrugated flake, on a flat and periodic patch of substrate.

    The flake has the whole rings of atoms that its outline holds, so no atom dangles. The outline
    is laid on the flake's own lattice, whose zigzag runs along x, and turns with it. The substrate
    takes any strain.

    Args:
        flake: The result of ``relax_sample``, or a sample, which is then relaxed with the defaults.
        rigid: Gives the flat, unrelaxed flake, with the same order of atoms.
        margin: The least width of bare substrate on each side, in Å, from 5. The displacement of
            an elastic substrate fades to zero across it.
        spacing: The distance in Å between the layers, which are then flat.
        vacuum: The empty height, in Å, from 0.01 to 100,000.
        max_atoms: The size limit.

    Returns:
        Atoms whose ``arrays["layer"]`` is 0 in the substrate and 1 in the flake. They have the
        result's axes, with its origin at ``info["origin"]``, of shape (2,) and in Å. ``info`` also
        has the true ``twist_deg``, the strain's ``eps1``, ``eps2`` and ``phi_deg``, the ``offset``,
        the ``substrate``, the ``margin`` and the number of ``flake_atoms``.

    Raises:
        InputError: A length is out of its range, or the outline holds no whole ring.
        UnsupportedProblemError: The sample is a pinned region, the model lacks its atoms or
            spacings, the flake is no honeycomb, or the atoms are past the limit.
    """
    rigid = checks.boolean(rigid, "rigid")
    if isinstance(flake, SampleResult):
        cell = flake_cell(flake.sample, margin, spacing, vacuum, max_atoms)
        return placed_atoms(cell, None if rigid else flake)
    checks.instance(flake, "flake", Sample, "a Sample with a substrate, or relax_sample's result")
    cell = flake_cell(flake, margin, spacing, vacuum, max_atoms)
    return placed_atoms(cell, None if rigid else relax_sample(flake))


def flake_cell(
    sample: Sample,
    margin: float = MARGIN,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: float = MAX_ATOMS,
) -> FlakeCell:
    """Return a flake's rigid layers in their cell, or refuse it. Nothing is solved.

    The other arguments are those of ``flake_atoms``.
    """
    if sample.pins is not None:
        raise UnsupportedProblemError(PINNED_HAS_NO_ATOMS)
    require("atoms")
    margin = _checked_margin(margin)
    spacing, vacuum = assembly.checked_lengths(spacing, vacuum)
    limit = checks.whole(max_atoms, "max_atoms", 1)
    bilayer = Bilayer.from_model(sample.model)
    top, bottom = at_zero_shift(bilayer)
    hollow = _hollow(top)
    gap = assembly.gap_of(bilayer, top, bottom, spacing)

    constant = bilayer.lattice_constant
    flake_constant = bilayer.top.lattice_constant
    centre = sample.outline.centre
    turn = lattice.rotation(math.asin(math.radians(sample.twist_deg) / 2))
    flake_frame = constant / flake_constant * turn.T
    frame = flake_frame + sample.matrix
    bounds = _bounds(sample, turn)

    # The patch is a block of rectangles, each of two unit cells, in the substrate's crystal axes.
    rectangle = constant * np.array([1, lattice.SQRT3])
    ring_middle = hollow / 3 * lattice.lattice_vectors(constant).sum(axis=0)
    at_centre = ring_middle + rigid_stacking(sample, centre)
    covered = box_corners(bounds + np.array([[-margin], [margin]]))
    in_rectangles = ((covered - centre) @ frame.T + at_centre) / rectangle
    first = np.floor(in_rectangles.min(axis=0))
    counts = (np.ceil(in_rectangles.max(axis=0)) - first).astype(np.int64)

    substrate_count = 2 * len(bottom) * math.prod(counts.tolist())
    if substrate_count > limit:  # Even to cut such a flake could fill the memory.
        flake_cells = round(sample.outline.area / lattice.cell_area(flake_constant))
        raise _too_many(substrate_count + len(top) * flake_cells, limit)
    flake = _Layer(top, _flake_sites(sample, top, flake_constant, turn), flake_frame)
    count = substrate_count + sum(len(flake.sites[atom.site]) for atom in top)
    if count > limit:
        raise _too_many(count, limit)

    carry = np.linalg.inv(frame).T
    corner = centre + (first * rectangle - at_centre) @ carry
    sides = np.diag(rectangle) @ carry
    sites = {atom.site: corner + _block(atom.site, counts) @ sides for atom in bottom}
    vectors = counts[:, None] * sides
    vectors[1] -= round(tilt(vectors)) * vectors[0]  # A shear can tilt a long, thin cell past 1/2.
    substrate = _Layer(bottom, sites, frame)
    return FlakeCell(sample, substrate, flake, corner, vectors, bounds, gap, margin, vacuum)


def _checked_margin(value: Any) -> float:
    """Return the margin in Å, or raise InputError."""
    margin = positive_length(value, "margin")
    if margin < _LEAST_MARGIN:
        raise InputError(
            f"margin = {margin:g} Å leaves the flake too near its periodic images. Give "
            f"{_LEAST_MARGIN:g} Å or more (--margin {_LEAST_MARGIN:g}A)."
        )
    return margin


def _too_many(count: int, limit: int) -> UnsupportedProblemError:
    """Return the error for atoms past the limit."""
    return UnsupportedProblemError(
        f"The flake and its substrate have about {count:,} atoms, more than max_atoms = {limit:,}. "
        "Raise that limit (--max-atoms), at about 0.2 GB for each million, or take a smaller flake "
        "or margin."
    )


def _hollow(basis: Basis) -> int:
    """Return the empty site of a honeycomb, in thirds of a1 + a2, or refuse any other layer."""
    empty = SITES.keys() - {atom.site for atom in basis}
    if not empty:
        raise UnsupportedProblemError(
            "The top layer has atoms on all of A, B and H, so it is no honeycomb, and its edges "
            "are not known. Only a flake with atoms on two of these sites can be built."
        )
    return SITES[empty.pop()]


def _bounds(sample: Sample, turn: Floats) -> Floats:
    """Return the box in Å round the outline, both as it is and as it turns with the flake."""
    outline = sample.outline
    turned = outline.centre + (outline.vertices - outline.centre) @ turn.T
    points = np.concatenate([outline.bounds, turned])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _flake_sites(sample: Sample, basis: Basis, constant: float, turn: Floats) -> dict[str, Floats]:
    """Return the rigid flake's sites in Å by their names, for its own lattice constant."""
    by_sign = ring_sites(sample.outline, constant)
    hollow = _hollow(basis)
    sites = {}
    for atom in basis:
        sign = 1 if (SITES[atom.site] - hollow) % 3 == 1 else -1
        sites[atom.site] = sample.outline.centre + by_sign[sign] @ turn.T
    return sites


def _block(site: str, counts: Integers) -> Floats:
    """Return all sites of one name in a block of a × √3 a rectangles, in units of their sides."""
    # In these units, (a1 + a2)/3 is (-1/2, 1/6), and the second unit cell lies at (1/2, 1/2).
    within = (SITES[site] * np.array([-1 / 2, 1 / 6]) + [[0, 0], [1 / 2, 1 / 2]]) % 1
    rectangles = np.mgrid[: counts[0], : counts[1]].reshape(2, -1).T
    sites: Floats = (rectangles[:, None] + within).reshape(-1, 2)
    return sites


def placed_atoms(cell: FlakeCell, result: SampleResult | None) -> Atoms:
    """Return the atoms of a cell as a result places them, or else as they are before relaxation."""
    below = cell.substrate.sites
    above = cell.flake.sites
    info = _info(cell)
    if result is not None:
        info["error_estimate"] = result.error_estimate
        above = {site: _relaxed_flake(cell, result, rows) for site, rows in above.items()}
        if cell.sample.substrate == "elastic":
            below = {site: _relaxed_substrate(cell, result, rows) for site, rows in below.items()}

    groups = [_at_height(below[atom.site], atom.z) for atom in cell.substrate.basis]
    if result is not None and cell.gap.varies:
        groups += [_corrugated(result, above[atom.site], atom.z) for atom in cell.flake.basis]
    else:
        spacing = _flat_spacing(cell)
        info["spacing"] = spacing
        groups += [_at_height(above[atom.site], spacing + atom.z) for atom in cell.flake.basis]

    # One unit cell of each layer has an atom for each group, with its labels and in the right box.
    one_cell = np.eye(2, dtype=np.int64)
    constant = cell.sample.model.lattice_constant
    planes = [Plane(layer.basis, one_cell, constant) for layer in (cell.substrate, cell.flake)]
    kinds = assembly.assembled(planes, cell.vectors, (0.0, cell.gap.widest), cell.vacuum, info)
    substrate_height = kinds.positions[0, 2] - cell.substrate.basis[0].z
    atoms: Atoms = kinds[np.repeat(np.arange(len(kinds)), [len(group) for group in groups])]
    atoms.positions = np.concatenate(groups) + np.append(-cell.corner, substrate_height)
    return atoms


def _info(cell: FlakeCell) -> dict[str, Any]:
    """Return the entries of the atoms' ``info`` that need no result."""
    sample = cell.sample
    twist = lattice.turn_of(cell.substrate.frame) - lattice.turn_of(cell.flake.frame)
    return {
        "twist_deg": math.degrees(twist),
        **attrs.asdict(sample.strain),
        "offset": np.array(sample.offset, float),
        "substrate": sample.substrate,
        "margin": cell.margin,
        "origin": -cell.corner,
        "flake_atoms": sum(len(cell.flake.sites[atom.site]) for atom in cell.flake.basis),
    }


def _flat_spacing(cell: FlakeCell) -> float:
    """Return the spacing in Å of flat layers: the given one, or the rigid flake's own mean."""
    if not cell.gap.varies:
        return cell.gap.flat
    sites = np.concatenate(list(cell.flake.sites.values()))
    bilayer = Bilayer.from_model(cell.sample.model)
    return float(corrugation(bilayer, rigid_stacking(cell.sample, sites)).mean())


def _at_height(points: Floats, height: Floats | float) -> Floats:
    """Return rows of x, y and z in Å, from rows of x and y."""
    return np.column_stack([points, np.broadcast_to(height, len(points))])


def _corrugated(result: SampleResult, points: Floats, lift: float) -> Floats:
    """Return the flake's atoms that lie ``lift`` Å along the normal from these relaxed sites.

    Upright pairs of chalcogens would shear a sloping layer, at a cost above the gain of relaxing.
    """
    within = nearest_within(result.sample.outline, points)

    def height(step: Floats) -> Floats:
        rigid = rigid_stacking(result.sample, points + step)
        return corrugation(result.bilayer, rigid + _values(result.field, within + step))

    middle = _at_height(points, height(np.zeros(2)))
    if not lift:
        return middle
    rises = np.column_stack([height(step) - height(-step) for step in _SLOPE_STEP * np.eye(2)])
    normals = _at_height(-rises, 2 * _SLOPE_STEP)
    lifted: Floats = middle + lift * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return lifted


def _values(field: SplineField, points: Floats) -> Floats:
    """Return a displacement at rows of points, in Å. It is constant beyond the field's grid."""
    return field.at(points[:, 0], points[:, 1]).T


def _moved(layer: _Layer, rigid: Floats, displacement: Callable[[Floats], Floats]) -> Floats:
    """Return where a displacement takes some of a layer's rigid sites, in Å."""
    return relaxed_positions(displacement, rigid, np.linalg.inv(layer.frame).T.astype(float))


def _relaxed_flake(cell: FlakeCell, result: SampleResult, rigid: Floats) -> Floats:
    """Return the relaxed positions in Å of some of the flake's sites.

    The flake's turn and its relaxation carry a few sites past the outline, where the field is not
    determined. Such a site takes the displacement of the nearest point of the edge.
    """
    outline = cell.sample.outline
    field = result._layer("top")
    estimate = rigid + _values(field, nearest_within(outline, rigid))
    # This step stays fixed, since at a notch the nearest point could jump at every iteration.
    inwards = nearest_within(outline, estimate) - estimate
    return _moved(cell.flake, rigid, lambda points: _values(field, points + inwards))


def _relaxed_substrate(cell: FlakeCell, result: SampleResult, rigid: Floats) -> Floats:
    """Return the relaxed positions in Å of some of an elastic substrate's sites."""
    return _moved(cell.substrate, rigid, partial(_faded, cell, result._layer("bottom")))


def _faded(cell: FlakeCell, field: SplineField, points: Floats) -> Floats:
    """Return the substrate's displacement, which fades across the margin so that it is periodic."""
    beyond = abs(points - points.clip(*cell.bounds))
    weights = (1 - beyond / cell.margin).clip(min=0).prod(axis=1)
    faded: Floats = weights[:, None] * _values(field, points)
    return faded
