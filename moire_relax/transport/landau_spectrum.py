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
from .subbands import Subbands

#: The bands on each side of the subbands with which the small basis starts.
_MARGIN = 1
#: The stages of the progress: the matrix, its eigenstates, the mesh, the edges and the labels.
_STAGES = 5


class Spectrum(NamedTuple):
    """The subbands of one spin and one valley. Energies are in eV."""

    #: The subbands' energies, as [subband, bottom or top].
    edges: Floats
    #: The number of levels from neutrality up to the bottom of the first subband.
    first_level: Fraction
    #: Each gap's t, by the number of subbands below it. A gap that is not resolved is missing.
    hall: dict[int, Fraction]
    #: How far the subbands move at k = 0 if the cutoff is lowered.
    cutoff_error: float
    #: The most that the search and the small basis may have left in an edge.
    mesh_error: float


def subband_indices(rules: Rules, size: int, wanted: int) -> range:
    """Return the indices of the ``wanted`` levels nearest neutrality, and one more to centre them."""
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
    matrix = basis.matrix()
    part_of(progress, 0, _STAGES)(1, 1)
    coarse = scipy.linalg.eigvalsh(
        matrix.constant[np.ix_(fewer_rows, fewer_rows)].T, overwrite_a=True
    )
    subbands = Subbands(matrix, kept, _MARGIN * q)
    samples = solve_mesh(subbands, mesh, part_of(progress, 2, _STAGES))
    changes = samples[mesh // 2, mesh // 2].energies - rules.nearest_neutrality(coarse, len(kept))
    edges = refined_edges(subbands, list(samples.values()), mesh, part_of(progress, 3, _STAGES))

    first_level = kept.start - Fraction(rules.filled) * basis.size
    half = Fraction(0 if rules.valence_only else valley.layers.count, 2)
    handedness = np.sign(np.linalg.det(valley.g))
    fluxes = GapFluxes(subbands, samples, mesh)
    hall = {len(kept): Fraction(0)} if rules.valence_only else {}
    for gap in range(1, len(kept)):
        is_wide = edges.energies[gap, 0] - edges.energies[gap - 1, 1] >= min_gap
        turns = fluxes.turns_below(gap) if is_wide else None
        if turns is not None:
            t = nearest_allowed(handedness * q * turns, flux, first_level + gap, half)
            if t is not None:
                hall[gap] = t
        part_of(progress, 4, _STAGES)(gap, len(kept))
    return Spectrum(
        edges.energies, first_level, hall, float(abs(changes).max()), float(edges.errors.max())
    )
