"""The magnetic subbands of one spin in one valley, with the Hall conductance in each gap."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..bands.couplings import Couplings
from ..bands.search import part_of
from ..bands.valley import Rules, mean_g
from ..errors import InputError
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .labels import GapFluxes, nearest_allowed
from .landau import LandauBasis
from .subband_edges import refined_edges, solve_mesh
from .subbands import Sample, Subbands

#: The stages of the progress: the matrix, its small basis, the mesh, the edges and the labels.
_STAGES = 5
#: The cutoff's error at the zone's rim over its difference between two sides, which share a part.
_RIM_FACTOR = 2


class Spectrum(NamedTuple):
    """The subbands of one spin and one valley. Energies are in eV."""

    #: The subbands' energies, as [subband, bottom or top].
    edges: Floats
    #: The number of levels from neutrality up to the bottom of the first subband.
    first_level: Fraction
    #: Each gap's t, by the number of subbands below it. A gap that is not resolved is missing.
    hall: dict[int, Fraction]
    #: How far the subbands move at k = 0 if the cutoff is lowered, or else differ across the zone.
    cutoff_error: float
    #: The most that the search and the small basis may have left in an edge.
    mesh_error: float


def subband_indices(rules: Rules, size: int, wanted: int) -> range:
    """Return the indices of so many levels nearest neutrality, or of one more to centre them."""
    if not rules.valence_only:
        wanted += (size - wanted) % 2
    kept = rules.slice_near_neutrality(size, wanted)
    return range(kept.start, kept.stop)


def valley_spectrum(
    couplings: Couplings,
    flux: Fraction,
    count: int,
    mesh: int,
    min_gap: float,
    progress: ProgressCallback,
) -> Spectrum:
    """Return the subbands of ``count`` bands in the valley +1, with t in gaps of ``min_gap`` eV.

    Raises:
        InputError: If the basis has too few levels.
    """
    valley = couplings.valley
    rules = valley.rules
    q = flux.denominator
    basis = LandauBasis(couplings, flux)
    fewer_rows = basis.rows_within(valley.cutoff - mean_g(valley.layout) / 2)
    if count * q > len(fewer_rows):
        raise InputError(
            f"count = {count} is too many bands for a cutoff of {valley.cutoff:.3g}/Å. Give at "
            f"most {len(fewer_rows) // q}, or raise the cutoff."
        )
    kept = subband_indices(rules, basis.size, count * q)
    building, solving, meshing, refining, labelling = (
        part_of(progress, stage, _STAGES) for stage in range(_STAGES)
    )

    matrix = basis.matrix()
    building(1, 1)
    fewer = np.ix_(fewer_rows, fewer_rows)
    rough_levels = scipy.linalg.eigvalsh(matrix.constant[fewer].T, overwrite_a=True)
    solving(1, 3)
    subbands = Subbands(matrix, kept)
    solving(3, 3)
    samples = solve_mesh(subbands, mesh, meshing)
    centre = samples[mesh // 2, mesh // 2]
    changes = centre.energies - rules.nearest_neutrality(rough_levels, len(kept))
    edges = refined_edges(subbands, list(samples.values()), mesh, refining)

    mesh_error = float(edges.errors.max())
    # Two levels that are compared may each be off by the small basis's error.
    aperiodicity = _aperiodicity(samples, mesh) - 2 * mesh_error
    cutoff_error = max(float(abs(changes).max()), _RIM_FACTOR * aperiodicity)

    first_level = kept.start - Fraction(rules.filled) * basis.size
    offset = Fraction(0 if rules.valence_only else valley.layers.count, 2)
    handedness = np.sign(np.linalg.det(valley.g))
    fluxes = GapFluxes(subbands, samples, mesh)
    # A valence band that is full conducts nothing.
    hall = {len(kept): Fraction(0)} if rules.valence_only else {}
    for gap in range(1, len(kept)):
        labelling(gap, len(kept))
        if edges.energies[gap, 0] - edges.energies[gap - 1, 1] < min_gap:
            continue
        turns = fluxes.turns_below(gap)
        if turns is None:
            continue
        t = nearest_allowed(handedness * q * turns, flux, first_level + gap, offset)
        if t is not None:
            hall[gap] = t
    return Spectrum(
        edges=edges.energies,
        first_level=first_level,
        hall=hall,
        cutoff_error=cutoff_error,
        mesh_error=mesh_error,
    )


def _aperiodicity(samples: dict[tuple[int, int], Sample], mesh: int) -> float:
    """Return the most in eV by which a subband differs between opposite sides of the zone.

    Only the cutoff makes it differ. For a small q the zone is wide, and this error at its rim may
    exceed the one at its centre.
    """
    differences = []
    for i in range(mesh + 1):
        differences.append(samples[i, 0].energies - samples[i, mesh].energies)
        differences.append(samples[0, i].energies - samples[mesh, i].energies)
    return float(np.abs(differences).max())
