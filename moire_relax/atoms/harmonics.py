"""The Fourier series of a structure's layers and of their sublattices.

A field is Σ_G a(G) exp(2πi G·f), where f is a point's fractions of the cell. It is real, so
a(-G) is the conjugate of a(G), and two fields are fitted at once as x + iy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..geometry import lattice
from ..models.basis import SITES
from ..numerics.arrays import Complexes, Floats, Integers, pack
from ..numerics.scattered import fitted_series, plain_sums
from ..result.sublattices import SublatticeFields, b_site
from .crystals import Crystal, core_of

#: In 1/Å. Walls have nothing finer, and a honeycomb's atoms sample up to about twice this.
_FINEST = 0.7
#: Rounding to more decimals than this hides no κ, and is not looked for.
_MOST_DECIMALS = 6
#: So many atoms are enough to show a file's decimals.
_DECIMALS_SAMPLE = 200
#: A rounded number is within this share of a step from the step's multiples, despite round-off.
_ON_STEP = 1e-3


class Series(NamedTuple):
    """One layer. At the cell's fractions f, its lattice coordinates are f N - u - ``offset``."""

    #: The amplitudes of u in fractions of a1 and a2, and of the height in Å, as [mode, 3].
    amplitudes: Complexes
    offset: Floats
    #: The RMS of what they leave of u, in fractions.
    miss: float


def modes(reciprocal: Floats, moires: Integers, crystals: Sequence[Crystal]) -> Integers:
    """Return the waves to fit: G = 0, one of each pair ±G, and then their negatives.

    They are all those below ``_FINEST``, and the first three shells of each moiré.
    """
    # One sublattice cannot tell a wave beyond half its own G from a longer one.
    zone = min(
        0.99 * 2 * math.pi / lattice.SQRT3 / crystal.lattice_constant for crystal in crystals
    )
    basis = lattice.reduced_basis(reciprocal)
    lengths = np.hypot(*(basis @ reciprocal).T)
    first, second = (1.2 * _FINEST / lengths + 1).astype(int)
    # The box holds half the plane of waves. Its first rows, up to G = 0, are left out.
    half = np.mgrid[: first + 1, -second : second + 1].reshape(2, -1).T[second + 1 :] @ basis
    half = half[np.hypot(*(half @ reciprocal).T) < min(_FINEST, zone)]
    inner = (lattice.INNER_SHELLS.reshape(-1, 2) @ moires).reshape(-1, 2)
    inner = inner[inner.any(axis=1) & (np.hypot(*(inner @ reciprocal).T) < min(2 * _FINEST, zone))]
    both = np.concatenate([half, inner])
    # A key's sign says which of ±G a wave is, and its modulus names the pair.
    keys = both @ [2**20, 1]
    distinct = np.unique(abs(keys), return_index=True)[1]
    half = (both * np.sign(keys)[:, None])[distinct]
    return np.concatenate([[(0, 0)], half, -half])


def one_of_each(indices: Integers) -> slice:
    """Return the rows of ``modes`` that hold one of each pair ±G."""
    return slice(1, len(indices) // 2 + 1)


def _two_real_fields(packed: Complexes) -> Complexes:
    """Return the amplitudes of two real fields on ``modes``, from those of x + iy."""
    half = len(packed) // 2
    mirrored = np.concatenate([packed[:1], packed[half + 1 :], packed[1 : half + 1]]).conj()
    return np.column_stack([(packed + mirrored) / 2, (packed - mirrored) / 2j])


def series_of(crystal: Crystal, counts: Integers, indices: Integers) -> Series:
    """Return the series of a layer's innermost atoms, on waves of the fractions f @ counts."""
    to_lattice = np.linalg.inv(crystal.lattice_vectors)
    to_cell = to_lattice @ np.linalg.inv(crystal.spanning)
    rows = np.flatnonzero(np.isin(crystal.kinds, core_of(crystal.basis)))
    places = crystal.positions[rows]
    basis_heights = np.array([atom.z for atom in crystal.basis])
    heights = places[:, 2] - basis_heights[crystal.kinds[rows]]
    values = np.column_stack([pack(crystal.displacements[rows] @ to_lattice), heights])
    means = values.mean(axis=0)
    values -= means
    fitted, misses = fitted_series(places[:, :2] @ (to_cell @ counts), values, indices)
    fitted[0] += means
    amplitudes = np.column_stack([_two_real_fields(fitted[:, 0]), fitted[:, 1]])
    # The first atom has u = 0 before the mean is taken out, and so fixes the lattice's offset.
    site = SITES[crystal.basis[crystal.kinds[0]].site] / 3
    offset = amplitudes[0, :2].real + crystal.positions[0, :2] @ to_lattice - site
    return Series(amplitudes, offset, float(misses[0]))


def rounding_of(atoms: Any) -> float:
    """Return the RMS error in Å, within the plane, of positions that were rounded to few decimals.

    The decimals may be those of Å, of bohr or of fractions of the cell. Any other rounding gives 0.
    """
    from ase.units import Bohr

    positions = atoms.positions[:: len(atoms) // _DECIMALS_SAMPLE + 1]
    fractions = atoms.cell.scaled_positions(positions)
    step = max(
        _last_decimal(positions),
        _last_decimal(positions / Bohr) * Bohr,
        _last_decimal(fractions) * atoms.cell.lengths().max(),
    )
    # Each of two components has an even error over one step, whose variance is step² / 12.
    return float(step) / math.sqrt(6)


def _last_decimal(numbers: Floats) -> float:
    """Return the largest of 0.1, 0.01, ... that all the numbers are multiples of, or else 0."""
    for decimals in range(1, _MOST_DECIMALS + 1):
        steps = numbers * 10**decimals
        if abs(steps - np.rint(steps)).max() < _ON_STEP:
            return 10.0**-decimals
    return 0.0


def _scatter(values: Complexes, coefficients: Complexes) -> float:
    """Return the RMS noise of values on a lattice, from what their series leaves (Parseval)."""
    free = len(values) - len(coefficients)
    if free <= 0:
        return 0.0
    left = np.vdot(values, values).real - len(values) * np.vdot(coefficients, coefficients).real
    return math.sqrt(max(left, 0.0) / free)


def sublattices_of(
    crystals: Sequence[Crystal],
    series: Sequence[Series],
    indices: Integers,
    counts: Integers,
    origin: Floats,
    sides: Floats,
    rounding: float,
) -> SublatticeFields | None:
    """Return the fields of the sites A and B, or None unless each layer has just two sites.

    The structure's fractions f are f @ counts + origin in the result's cell, which has these
    ``sides``. Rigid sites are a lattice, so the harmonics are plain sums. Each atom's noise is the
    ``rounding`` in Å, or its scatter about the fields if that is larger.
    """
    for crystal in crystals:
        if len({atom.site for atom in crystal.basis}) != 2:
            return None
    structure_sides = np.linalg.solve(counts, crystals[0].spanning @ crystals[0].lattice_vectors)
    to_fractions = np.linalg.inv(structure_sides)
    to_result = np.linalg.solve(structure_sides, sides)
    amplitudes = np.empty((len(crystals), 2, len(indices), 3), complex)
    noise = 0.0
    for layer, (crystal, layer_series) in enumerate(zip(crystals, series, strict=True)):
        mean_displacement = layer_series.amplitudes[0, :2].real @ crystal.lattice_vectors
        moves = crystal.displacements - mean_displacement
        site_of_b = b_site({atom.site for atom in crystal.basis})
        on_b = np.array([atom.site == site_of_b for atom in crystal.basis])[crystal.kinds]
        for site, rows in enumerate(map(np.flatnonzero, (~on_b, on_b))):
            places = crystal.positions[rows]
            moved = moves[rows]
            rigid = (places[:, :2] - moved) @ to_fractions + origin
            height = places[:, 2].mean()
            values = np.column_stack([pack(moved @ to_result), places[:, 2] - height])
            planar, upright = plain_sums(rigid, values, indices).T
            amplitudes[layer, site] = np.column_stack([_two_real_fields(planar), upright])
            amplitudes[layer, site, 0, 2] += height
            of_one_atom = max(rounding, _scatter(values[:, 0], planar))
            noise = max(noise, of_one_atom / math.sqrt(len(rows)))
    # Of each pair ±G one is kept, with twice its amplitude.
    kept = one_of_each(indices).stop
    amplitudes[:, :, 1:] *= 2
    stretch = scipy.linalg.polar(np.linalg.inv(to_result).T)[1]
    return SublatticeFields(indices[:kept], amplitudes[:, :, :kept].copy(), stretch, noise=noise)
