"""The Hall conductance t of one spin and valley, in a gap between two magnetic subbands.

Each level holds 1/q states a cell. With r levels between neutrality and the gap, the filling r/q
is s + t p/q, so that

    r = s q + t p.

This fixes t up to a multiple of q. The Berry flux Φ of all states below the gap, through the zone
of k, decides among those: t = sign(det b) q Φ/2π. The flux of all states together is zero, so Φ is
taken from those above, which in a valence band are few. bands/chern.py defines links and fluxes.

Each layer of graphene has a zeroth Landau level that is half full at neutrality, and so adds a
half to t.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial

import numpy as np

from ..bands.chern import Cell, Point, berry_flux
from .subbands import Sample, Subbands

#: How often a cell may be quartered. This resolves a gap of a hundredth of its subbands' widths.
_QUARTERINGS = 8
_FINEST = 2**_QUARTERINGS  # steps along a side of the first cells
#: A cell is quartered if the direct gap varies by a larger factor around it, since the flux of a
#: near touching could hide in it.
_STEEP = 2
#: In turns of 2π. The allowed t are one turn apart, and a flux must be this near to one of them.
_MAX_MISS = 0.25


def nearest_allowed(
    estimate: float, flux: Fraction, levels: Fraction, offset: Fraction
) -> Fraction | None:
    """Return the t nearest to an estimate for which s is whole, or None if none is near.

    Args:
        estimate: The t that the Berry flux gives.
        flux: The signed flux p/q.
        levels: r, the number of levels from neutrality up to the gap.
        offset: The number by which t differs from an integer.
    """
    p = flux.numerator
    q = flux.denominator
    allowed = offset + int(levels - offset * p) * pow(p, -1, q)
    turns = (estimate - allowed) / q
    if abs(turns - round(turns)) > _MAX_MISS:
        return None
    return allowed + q * round(turns)


class GapFluxes:
    """The Berry flux below each gap between subbands, on a mesh that is refined for that gap.

    Args:
        subbands: The source of the states.
        samples: The states on the mesh, by their (i, j).
        mesh: The number of steps along each side of the zone.
    """

    def __init__(self, subbands: Subbands, samples: dict[Point, Sample], mesh: int) -> None:
        self._subbands = subbands
        self._mesh = mesh
        self._samples = {(i * _FINEST, j * _FINEST): each for (i, j), each in samples.items()}
        self._links: dict[tuple[Point, Point], complex] = {}

    def turns_below(self, gap: int) -> float | None:
        """Return Φ/2π for the gap above so many subbands, or None if it cannot be resolved."""
        self._links = {}
        shape = self._mesh, self._mesh
        cells = {Cell(i * _FINEST, j * _FINEST, _FINEST) for i, j in np.ndindex(shape)}
        while True:
            corners = {corner for cell in cells for corner in cell.corners()}
            fluxes = {cell: self._flux(gap, cell.boundary(corners.__contains__)) for cell in cells}
            doubtful = {cell for cell, flux in fluxes.items() if flux is None}
            if not doubtful:
                return -math.fsum(filter(None, fluxes.values())) / (2 * math.pi)
            if min(cell.side for cell in doubtful) == 1:
                return None
            cells -= doubtful
            cells |= {quarter for cell in doubtful for quarter in cell.quarters()}

    def _flux(self, gap: int, boundary: list[Point]) -> float | None:
        """Return the flux in radians of the states above a gap, or None if it is unreliable."""
        if gap < self._subbands.count:
            energies = np.array([self._sample(point).energies for point in boundary])
            widths = energies[:, gap] - energies[:, gap - 1]
            if widths.max() > _STEEP * widths.min():
                return None
        return berry_flux(boundary, partial(self._link, gap))

    def _link(self, gap: int, start: Point, end: Point) -> complex:
        """Return the link of the states above a gap, from one point to another."""
        if (start, end) not in self._links:
            first, second = (self._sample(point).states[:, gap:] for point in (start, end))
            link = complex(np.linalg.det(first.conj().T @ second))
            self._links |= {(start, end): link, (end, start): link.conjugate()}
        return self._links[start, end]

    def _sample(self, point: Point) -> Sample:
        """Return the states at a point, which is solved if it is new."""
        if point not in self._samples:
            k = np.divide(point, self._mesh * _FINEST) - 0.5
            self._samples[point] = self._subbands.at(k)
        return self._samples[point]
