"""The bottom and the top of each magnetic subband, anywhere in the zone.

A subband is first solved on a mesh. Each point's tangent plane tells how far the subband may reach
around that point, and a descent starts from every point that may so pass the best value yet. It
also finds the apex of a cone, at which a gap closes between the mesh's points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..bands.continuum import descend
from ..bands.search import MAXIMUM, MINIMUM, Estimate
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
            extreme = _extreme(subbands, samples, mesh, band, sign)
            edges.energies[band, side] = extreme.energy
            edges.errors[band, side] = extreme.error
        progress(band + 1, subbands.count)
    return edges


def _extreme(
    subbands: Subbands, samples: list[Sample], mesh: int, band: int, sign: int
) -> Estimate:
    """Return a subband's ``MINIMUM`` or ``MAXIMUM``, as the ``sign`` says."""
    points = np.array([sample.k for sample in samples])
    # With the sign, either extreme is the lowest value. Gradients are per step of the mesh.
    values = sign * np.array([sample.energies[band] for sample in samples])
    gradients = sign * np.array([sample.slopes[band] for sample in samples]) / mesh
    best = values.min()
    best_k = points[values.argmin()]

    def height(position: Floats) -> tuple[float, Floats]:
        nonlocal best, best_k
        k = position / mesh
        distances = abs(points - k).sum(axis=1)
        if distances.min() < _SAME_POINT:
            return values[distances.argmin()], gradients[distances.argmin()]
        k -= np.rint(k)
        energy, slope = subbands.one_at(k, band)
        if sign * energy < best:
            best = sign * energy
            best_k = k
        return sign * energy, sign * slope / mesh

    reaches = values - _REACH * abs(gradients).sum(axis=1)
    ends: list[Floats] = []
    lowest_expected = best
    for index in values.argsort():
        start = points[index] * mesh
        is_promising = reaches[index] < best - _SETTLED
        if is_promising and not any(_are_within_a_step(start, end, mesh) for end in ends):
            end, expected = descend(height, start, _SETTLED)
            ends.append(end)
            lowest_expected = min(lowest_expected, expected)
    remainder = max(best - lowest_expected, _SETTLED)
    return Estimate(sign * best, remainder + subbands.error(best_k, band))


def _are_within_a_step(first: Floats, second: Floats, mesh: int) -> bool:
    """Return whether two positions, in steps of a periodic mesh, share a cell of it."""
    distances = (first - second + mesh / 2) % mesh - mesh / 2
    return bool(abs(distances).max() <= 1)
