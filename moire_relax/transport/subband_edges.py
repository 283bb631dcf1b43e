"""The bottom and the top of each magnetic subband, anywhere in the zone.

A subband is first solved on a mesh. Each point's tangent plane tells how far the subband may reach
around that point, and a descent starts from every point that may so pass the best value yet. It
also finds the apex of a cone, at which a gap closes between the mesh's points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..bands.continuum import descend
from ..bands.search import MAXIMUM, MINIMUM
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .subbands import Sample, Subbands

#: In eV, below the usual error of a cutoff. No search is made, or continued, for a smaller gain.
_SETTLED = 1e-6
#: In steps of the mesh: how far each tangent plane is followed along both axes. Half a step would
#: do for a rounded extreme, but a peak may also steepen towards its tip.
_REACH = 0.75
#: Two k that are closer than this differ by round-off.
_SAME_POINT = 1e-12


class Edges(NamedTuple):
    """The subbands' edges, and the errors that the search and the small basis leave in them.

    Both are in eV, as [subband, bottom or top].
    """

    energies: Floats
    errors: Floats


def solve_mesh(
    subbands: Subbands, mesh: int, progress: ProgressCallback
) -> dict[tuple[int, int], Sample]:
    """Return the samples at k = (i, j)/mesh - 1/2 by their (i, j), with all sides of the zone."""
    samples = {}
    for i, j in np.ndindex(mesh + 1, mesh + 1):
        samples[i, j] = subbands.at(np.array([i, j]) / mesh - 0.5)
        progress(len(samples), (mesh + 1) ** 2)
    return samples


def refined_edges(
    subbands: Subbands, samples: list[Sample], mesh: int, progress: ProgressCallback
) -> Edges:
    """Return every subband's extremes, starting from the samples of a mesh with so many steps."""
    edges = Edges(np.empty((subbands.count, 2)), np.empty((subbands.count, 2)))
    for band in range(subbands.count):
        for side, sign in enumerate((MINIMUM, MAXIMUM)):
            best, remainder = _extreme(subbands, samples, mesh, band, sign)
            edges.energies[band, side] = best.energies[band]
            edges.errors[band, side] = remainder + subbands.errors(best)[band]
        progress(band + 1, subbands.count)
    return edges


def _extreme(
    subbands: Subbands, samples: list[Sample], mesh: int, band: int, sign: int
) -> tuple[Sample, float]:
    """Return the sample at which sign × a subband is lowest, and how much lower it may be in eV."""
    best = min(samples, key=lambda sample: sign * sample.energies[band])
    points = np.array([sample.k for sample in samples])

    def height(position: Floats) -> tuple[float, Floats]:
        nonlocal best
        k = position / mesh
        distances = abs(points - k).sum(axis=1)
        is_known = distances.min() < _SAME_POINT
        sample = samples[distances.argmin()] if is_known else subbands.at(k - np.rint(k))
        if sign * sample.energies[band] < sign * best.energies[band]:
            best = sample
        return sign * sample.energies[band], sign * sample.slopes[band] / mesh

    values = np.array([sign * sample.energies[band] for sample in samples])
    slopes = np.array([sample.slopes[band] for sample in samples])
    reaches = values - _REACH * abs(slopes).sum(axis=1) / mesh
    ends: list[Floats] = []
    lowest_possible = np.inf
    for index in values.argsort():
        start = samples[index].k * mesh
        is_promising = reaches[index] < sign * best.energies[band] - _SETTLED
        if is_promising and not any(_are_within_a_step(start, end, mesh) for end in ends):
            end, expected = descend(height, start, _SETTLED)
            ends.append(end)
            lowest_possible = min(lowest_possible, expected)
    return best, max(sign * best.energies[band] - lowest_possible, _SETTLED)


def _are_within_a_step(first: Floats, second: Floats, mesh: int) -> bool:
    """Return whether two positions, in steps of a periodic mesh, share a cell of it."""
    distances = (first - second + mesh / 2) % mesh - mesh / 2
    return bool(abs(distances).max() <= 1)
