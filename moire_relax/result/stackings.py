"""Where the named stackings are, and how much of the cell they cover.

AA is the threefold-symmetric stacking of highest energy, wherever the model puts its zero shift.
AB, BA and SP are that shift plus (a1 + a2)/3, minus it, and plus a1/2.
"""

from __future__ import annotations

import numpy as np

from ..geometry import lattice
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats
from . import observables
from .field import PeriodicField

#: In lattice constants. Kazmierczak et al. count a shift within 0.71 Å of AA as AA, in graphene.
_AA_RADIUS = 0.71 / lattice.GRAPHENE_LATTICE_CONSTANT
#: Kazmierczak et al. classify the other shifts by direction, on a score from 0 towards AB or BA to
#: 1 towards SP.
_DOMAIN_SCORE = 0.25
_WALL_SCORE = 0.75
#: In Å. A point whose stacking deviates from the wanted one by less than this has been found.
_FOUND = 1e-7


def stacking_at(field: PeriodicField, points: Floats) -> Floats:
    """Return the stacking U⁻ = A x + δU in Å, at points of shape (..., 2)."""
    return field.rigid(points) + field.evaluate(points, observables.displacement)


def named_shifts(bilayer: Bilayer, names: tuple[str, ...]) -> Floats:
    """Return the shifts of the named stackings, as rows in the basis (a1, a2)."""
    return potential(bilayer).highest_stacking + np.array([lattice.STACKINGS[n] for n in names])


def locate(bilayer: Bilayer, field: PeriodicField, names: tuple[str, ...]) -> Floats:
    """Return a point with each named stacking in a bilayer's cell, as rows in Å."""
    adhesion = potential(bilayer)
    shifts = named_shifts(bilayer, names)
    points = shifts @ field.geometry.lattice_vectors
    # For graphene, the points of the rigid pattern are kept, as in Kang and Vafek, unless the
    # stacking at one of them deviates by more than half the distance from AB to SP.
    like_graphene = adhesion.is_even and not adhesion.highest_stacking.any()
    allowed = bilayer.lattice_constant / (4 * lattice.SQRT3) if like_graphene else _FOUND
    misses = np.hypot(*field.evaluate(points, observables.displacement).T)
    for row in np.flatnonzero(misses > allowed):
        points[row] = _search(bilayer, field, shifts[row], points[row], one_cell=True)
    return points


def locate_among_cells(bilayer: Bilayer, field: PeriodicField, name: str) -> Floats:
    """Return one point with this stacking, where the period can hold several moiré cells."""
    shift = named_shifts(bilayer, (name,))[0]
    atomic = lattice.lattice_vectors(bilayer.lattice_constant)
    shift = shift + np.rint(field.shift @ np.linalg.inv(atomic))
    start = np.linalg.solve(field.geometry.matrix, shift @ atomic - field.shift)
    return _search(bilayer, field, shift, start, one_cell=False)


def _search(
    bilayer: Bilayer, field: PeriodicField, shift: Floats, start: Floats, one_cell: bool
) -> Floats:
    """Return a point where U⁻ is this shift. One exists, since U⁻ winds once around the cell.

    The search begins at ``start``. If it stalls, it begins again at the best of many samples.
    """
    from scipy.optimize import least_squares

    geometry = field.geometry
    atomic = lattice.lattice_vectors(bilayer.lattice_constant)
    target = shift @ atomic

    def residual(point: Floats) -> Floats:
        return stacking_at(field, point) - target

    def jacobian(point: Floats) -> Floats:
        return geometry.matrix + field.evaluate(point, observables.gradient).reshape(2, 2).T

    def polish(point: Floats) -> tuple[Floats, float]:
        fit = least_squares(residual, point, jacobian, method="lm", xtol=1e-12)
        return fit.x, float(np.hypot(*fit.fun))

    point, miss = polish(start)
    if miss > _FOUND:
        samples = field.samples()
        shifts = stacking_at(field.rough(), samples)
        offsets = (shifts - target) @ potential(bilayer).reciprocal_vectors.T
        cells = np.rint(offsets / (2 * np.pi))
        best = np.argmin(abs(offsets - 2 * np.pi * cells).sum(axis=1))
        if one_cell:
            return polish(samples[best] - cells[best] @ geometry.lattice_vectors)[0]
        target += cells[best] @ atomic
        point, _ = polish(samples[best])
    return point


def even_fractions() -> Floats:
    """Return a Fibonacci lattice in the unit square. A square grid would line up with walls."""
    count = 317_811
    step = 196_418  # the Fibonacci number before the count
    return np.column_stack([np.arange(count), np.arange(count) * step % count]) / count


def areas(bilayer: Bilayer, field: PeriodicField) -> dict[str, float]:
    """Return the fraction of one cell's area that each named stacking covers."""
    basis = lattice.unimodular_inverse(lattice.reduced_basis(field.geometry.reciprocal_vectors)).T
    points = even_fractions() @ (basis @ field.geometry.lattice_vectors)
    return shares(bilayer, stacking_at(field.rough(), points))


def shares(bilayer: Bilayer, shifts: Floats) -> dict[str, float]:
    """Return the fraction of these shifts, of shape (n, 2) in Å, that each named stacking has.

    The classes are those of Kazmierczak et al., Nat. Mater. 20, 956 (2021).
    """
    adhesion = potential(bilayer)
    reduced = (shifts @ adhesion.reciprocal_vectors.T / (2 * np.pi) - adhesion.highest_stacking) % 1
    # Vectors in the plane are complex numbers here. Each shift is taken from its nearest AA.
    a1, a2 = lattice.lattice_vectors(1.0) @ [1, 1j]
    candidates = (reduced @ [a1, a2])[:, None] - np.array([0, a1, a2, a1 + a2])
    nearest = candidates[np.arange(len(shifts)), abs(candidates).argmin(axis=1)]
    node = abs(nearest) <= _AA_RADIUS
    angle = np.angle(nearest, deg=True)
    score = abs(angle % 60 - 30) / 30
    domain = ~node & (score <= _DOMAIN_SCORE)
    towards_ab = angle % 120 < 60  # a1 + a2 points along 150°
    return {
        "AA": float(node.mean()),
        "AB": float((domain & towards_ab).mean()),
        "BA": float((domain & ~towards_ab).mean()),
        "SP": float((~node & (score > _WALL_SCORE)).mean()),
    }


def with_ba_in_ab(apart: dict[str, float]) -> dict[str, float]:
    """Return the areas with BA counted as AB, as for a measurement that cannot tell them apart."""
    return {"AA": apart["AA"], "AB": apart["AB"] + apart["BA"], "SP": apart["SP"]}
