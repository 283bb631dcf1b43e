"""The van Hove points, which are the saddles of a band.

Within each triangle of the fine band, the slope is interpolated linearly. Where it passes through
zero and turns the way that it does round a saddle, Newton's method takes over on the exact slopes:

    δk = -H⁻¹ ∇E,        with det H < 0.

A kink where two bands cross has no zero slope, and is no van Hove point. Positions are in the units
of bands/mesh.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bands.bloch import checked_bands, numbers_of
from ..bands.levels import Levels
from ..bands.mesh import STEP, LinearBand, ZoneMesh
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Integers
from .sea import FermiSea, checked_mesh

#: A zero of the slope may lie outside its triangle by this share, so that none is lost on a side.
_OVERLAP = 1e-6
#: The step of the differences that give H. A shorter one would show the slopes' noise.
_DIFFERENCE = STEP / 200
#: Newton's method ends with a step shorter than this, which is 1e-5 of the default mesh's zone.
_SETTLED = STEP / 4000
#: A start lies within a small part of a step of its saddle, and needs two or three steps.
_MAX_STEPS = 12
#: Two saddles that are closer than this are the same.
_SAME_POINT = STEP / 50
#: The share of the remaining progress that one band's search takes.
_SEARCH_SHARE = 0.2


class VanHovePoints(NamedTuple):
    """The saddle points of some bands in the valley +1, by band and then by energy.

    Attributes:
        bands: Each point's band, of shape (points,).
        k: The wave vectors in fractions of (g1, g2), from 0 to 1, of shape (points, 2).
        energies: The energies in eV, of shape (points,).
        fillings: The fillings at which the Fermi level passes the points, of shape (points,).
    """

    bands: Integers
    k: Floats
    energies: Floats
    fillings: Floats


class _Saddle(NamedTuple):
    """A saddle's energy in eV, and its position."""

    energy: float
    position: Floats


def van_hove_points(
    model: Levels, bands: int | Sequence[int], mesh: int, progress: ProgressCallback | None
) -> VanHovePoints:
    """Return the saddle points of one band or of a group, in the valley +1."""
    indices = checked_bands(bands, model.RULES)
    sea = FermiSea(model, checked_mesh(mesh), indices, progress)
    numbers = []
    positions = []
    energies = []
    fillings = []
    for index, number in zip(indices, numbers_of(indices), strict=True):
        band = sea.band(index).fine
        for saddle in _saddles(sea.mesh, band, index, sea.stage(_SEARCH_SHARE)):
            numbers.append(number)
            positions.append(saddle.position)
            energies.append(saddle.energy)
            fillings.append(sea.filling_at(saddle.energy, index))
    sea.stage()(1, 1)
    # Rounding keeps a point that symmetry puts at 0 from appearing at 1.
    k = sea.mesh.fractions(np.reshape(positions, (-1, 2))).round(6) % 1
    return VanHovePoints(np.array(numbers, np.int64), k, np.array(energies), np.array(fillings))


def _saddles(
    mesh: ZoneMesh, band: LinearBand, index: int, progress: ProgressCallback
) -> list[_Saddle]:
    """Return the distinct saddles of the band with this index, by rising energy."""

    def is_among(position: Floats, others: list[Floats]) -> bool:
        separations = (np.reshape(others, (-1, 2)) - position) / mesh.period
        distances = mesh.period * np.hypot(*(separations - np.rint(separations)).T)
        return bool((distances < _SAME_POINT).any())

    tried: list[Floats] = []
    saddles: list[_Saddle] = []
    starts = _starts(mesh, band)
    for done, start in enumerate(starts):
        progress(done, len(starts))
        if is_among(start, tried):
            continue
        tried.append(start)
        saddle = _newton(mesh, index, start)
        if saddle and not is_among(saddle.position, [each.position for each in saddles]):
            saddles.append(saddle)
    return sorted(saddles, key=lambda saddle: saddle.energy)


def _starts(mesh: ZoneMesh, band: LinearBand) -> Floats:
    """Return the positions at which the interpolated slope has a saddle's zero, as (points, 2)."""
    valley = mesh.couplings.valley
    slopes = (band.slopes @ valley.g.T)[band.triangles]
    following = np.roll(slopes, -1, axis=1)
    opposite = np.roll(slopes, -2, axis=1)
    # Each corner's weight at the zero is the cross product of the other two slopes. Their sum has
    # the sign of det H.
    weights = following[..., 0] * opposite[..., 1] - following[..., 1] * opposite[..., 0]
    sums = weights.sum(axis=1, keepdims=True)
    has_saddle = ((sums < 0) & (weights <= -_OVERLAP * sums)).all(axis=1)
    corners = band.k[band.triangles[has_saddle]] @ valley.inverse_basis
    corners -= np.rint(corners - corners[:, :1])
    zeros = np.einsum("tc,tca->ta", weights[has_saddle] / sums[has_saddle], corners)
    starts: Floats = mesh.period * zeros
    return starts


def _newton(mesh: ZoneMesh, index: int, position: Floats) -> _Saddle | None:
    """Return the saddle to which Newton's method leads from a position, if there is one."""

    def probe(point: Floats) -> tuple[float, Floats]:
        energies, slopes = mesh.exact_probe(point, range(index, index + 1))
        return float(energies[0]), slopes[0]

    for _ in range(_MAX_STEPS):
        energy, slope = probe(position)
        ahead = np.array([probe(position + step)[1] for step in _DIFFERENCE * np.eye(2)])
        behind = np.array([probe(position - step)[1] for step in _DIFFERENCE * np.eye(2)])
        derivatives = (ahead - behind) / (2 * _DIFFERENCE)
        hessian = (derivatives + derivatives.T) / 2
        step = -np.linalg.lstsq(hessian, slope)[0]
        length = np.hypot(*step)
        if length < _SETTLED:
            return _Saddle(energy, position + step) if np.linalg.det(hessian) < 0 else None
        position = position + step * min(1, STEP / 2 / length)
    return None
