"""The field at which electrons tunnel between the orbits of two bands, which Chambers leaves out.

Where two orbits would cross at right angles but for a gap κ in k, an electron jumps across with
the probability

    P = exp(-B₀/B),        B₀ = (π/4) (ħ/e) κ².

Other angles change B₀ by a factor of order one. Bands that cross have κ = 0, and then the orbits
of the sorted bands are wrong at any field. Tunnelling within one band, which is confined to the
fillings beside a van Hove point, is not looked for.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.spatial
from numpy.typing import NDArray
from scipy.constants import angstrom, e, hbar

from ..bands.valley import Valley
from ..errors import warn_accuracy
from ..geometry import zone
from ..numerics.arrays import Floats
from .orbits import Orbit

#: B₀/κ² in T Å².
_FIELD_PER_AREA = math.pi / 4 * hbar / e / angstrom**2
#: B₀/B at which P is 5 %, from where there is a warning.
_RARE = 3
#: A gap in k is a junction if it is under this share of the smaller orbit's radius. Pockets that
#: lie further apart reach their last Landau level before electrons tunnel between them.
_NARROW = 0.5
#: The mesh rounds a crossing off, and leaves a gap of up to so many times the orbits' errors.
_ROUNDING = 2
#: The most fillings that a warning lists.
_MOST_LISTED = 8
_IMAGES = np.array(list(itertools.product((-1, 0, 1), repeat=2)))


def breakdown_field(orbits: Sequence[Orbit], valley: Valley) -> float:
    """Return the lowest B₀ in T between these orbits: 0 at a crossing, and inf with no junction."""
    gaps = [
        _junction(first, second, valley)
        for first, second in itertools.combinations(orbits, 2)
        if abs(first.band_index - second.band_index) == 1
    ]
    return _FIELD_PER_AREA * min(gaps, default=math.inf) ** 2


def break_down(breakdown_fields: Floats, strongest: float) -> NDArray[np.bool_]:
    """Return whether electrons tunnel at each filling, in fields up to ``strongest``, in T."""
    return (breakdown_fields == 0) | (breakdown_fields < _RARE * strongest)


def warn_of_breakdown(fillings: Floats, breakdown_fields: Floats, strongest: float) -> None:
    """Warn once of all fillings whose orbits break down at fields up to ``strongest``, in T."""
    are_crossing = breakdown_fields == 0
    are_narrow = ~are_crossing & break_down(breakdown_fields, strongest)
    sentences = []
    if are_crossing.any():
        sentences.append(
            f"At {in_words(fillings[are_crossing])}, the Fermi contours of two bands cross, or "
            "come closer than the mesh resolves. They are joined as if the bands had a gap there, "
            "so only the conductivity and the resistivity at zero field hold."
        )
    if are_narrow.any():
        safe = 0.9 * breakdown_fields[are_narrow].min() / _RARE  # so that rounding keeps it safe
        sentences.append(
            f"At {in_words(fillings[are_narrow])}, the Fermi contours of two bands come so close "
            "that electrons tunnel between them. Each holds up to a third of its breakdown field, "
            f"which the results list, and all of them hold under {safe:.2g} T."
        )
    if sentences:
        warn_accuracy(f"Magnetic breakdown is left out. {' '.join(sentences)}")


def in_words(fillings: Floats) -> str:
    """Return the words that name some fillings, or the range of very many."""
    if len(fillings) == 1:
        return f"the filling {fillings[0]:zg}"
    if len(fillings) > _MOST_LISTED:
        return f"{len(fillings)} fillings from {fillings.min():zg} to {fillings.max():zg}"
    return f"the fillings {', '.join(f'{filling:zg}' for filling in fillings)}"


def _junction(first: Orbit, second: Orbit, valley: Valley) -> float:
    """Return the gap κ in 1/Å between two orbits, less its error, or inf if they are far apart."""
    reciprocal = valley.cell.reciprocal_vectors
    to_fractions = np.linalg.inv(reciprocal)
    ours = zone.shortest_vector(first.k @ to_fractions, reciprocal)
    theirs = zone.shortest_vector(second.k @ to_fractions, reciprocal)
    images = theirs + (_IMAGES @ valley.basis @ reciprocal)[:, None]
    distances, rows = scipy.spatial.KDTree(images.reshape(-1, 2)).query(ours)
    errors = _misplacements(first) + _misplacements(second)[rows % len(theirs)]
    gap = max(float((distances - _ROUNDING * errors).min()), 0)
    radius = min(first.length, second.length) / (2 * math.pi)
    is_narrow = np.min(distances) < _NARROW * radius
    # A pocket that is smaller than its error has no shape, and gets the mesh's warning instead.
    return gap if is_narrow and radius > _ROUNDING * errors.min() else math.inf


def _misplacements(orbit: Orbit) -> Floats:
    """Return how far in 1/Å each point of an orbit may lie from the true one, at its mean speed."""
    return orbit.errors * (orbit.period / orbit.length)
