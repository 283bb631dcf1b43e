"""The Fourier series of a structure's layers and of their sublattices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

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


class Series(NamedTuple):
    """One layer. At the cell's fractions f, its lattice coordinates are f N - u - ``offset``."""

    #: Of u in fractions of a1 and a2, and of the height in Å, as [mode, 3].
    amplitudes: Complexes
    offset: Floats
    #: The RMS of what they leave of u, in fractions.
    miss: float


def modes(reciprocal: Floats, moires: Integers, crystals: Sequence[Crystal]) -> Integers:
    """G = 0, one of each pair ±G, and their negatives: each moiré's three shells, and more."""
    # One sublattice cannot tell a wave beyond half its own G from a longer one.
    zone = min(0.99 * 2 * math.pi / lattice.SQRT3 / x.lattice_constant for x in crystals)
    basis = lattice.reduced_basis(reciprocal)
    lengths = np.hypot(*(basis @ reciprocal).T)
    first, second = (1.2 * _FINEST / lengths + 1).astype(int)
    half = np.mgrid[: first + 1, -second : second + 1].reshape(2, -1).T[second + 1 :] @ basis
    half = half[np.hypot(*(half @ reciprocal).T) < min(_FINEST, zone)]
    inner = (lattice.INNER_SHELLS.reshape(-1, 2) @ moires).reshape(-1, 2)
    inner = inner[inner.any(axis=1) & (np.hypot(*(inner @ reciprocal).T) < min(2 * _FINEST, zone))]
    both = np.concatenate([half, inner])
    keys = both @ [2**20, 1]
    half = (both * np.sign(keys)[:, None])[np.unique(abs(keys), return_index=True)[1]]
    return np.concatenate([[(0, 0)], half, -half])


def one_of_each(indices: Integers) -> slice:
    """The rows of ``modes`` that hold one of each pair ±G."""
    return slice(1, len(indices) // 2 + 1)


def _parted(packed: Complexes) -> Complexes:
    """The amplitudes of two real fields on ``modes``, from those of x + iy."""
    half = len(packed) // 2
    mirrored = np.concatenate([packed[:1], packed[half + 1 :], packed[1 : half + 1]]).conj()
    return np.column_stack([(packed + mirrored) / 2, (packed - mirrored) / 2j])


def series_of(crystal: Crystal, counts: Integers, indices: Integers) -> Series:
    """Of the atoms in the layer's own plane, on waves of the fractions f @ counts."""
    to_lattice = np.linalg.inv(crystal.lattice_vectors)
    to_cell = to_lattice @ np.linalg.inv(crystal.spanning)
    rows = np.flatnonzero(np.isin(crystal.kinds, core_of(crystal.basis)))
    places, own = crystal.positions[rows], np.array([x.z for x in crystal.basis])
    heights = places[:, 2] - own[crystal.kinds[rows]]
    values = np.column_stack([pack(crystal.displacements[rows] @ to_lattice), heights])
    values -= (means := values.mean(axis=0))
    found, misses = fitted_series(places[:, :2] @ (to_cell @ counts), values, indices)
    found[0] += means
    amplitudes = np.column_stack([_parted(found[:, 0]), found[:, 1]])
    site = SITES[crystal.basis[crystal.kinds[0]].site] / 3
    offset = amplitudes[0, :2].real + crystal.positions[0, :2] @ to_lattice - site
    return Series(amplitudes, offset, float(misses[0]))


def sublattices_of(
    crystals: Sequence[Crystal],
    series: Sequence[Series],
    periods: tuple[Integers, Floats, Floats],
    indices: Integers,
) -> SublatticeFields | None:
    """The fields of the sites A and B, where every layer has its atoms on two sites.

    ``periods`` are the counts and the origin that make the structure's fractions the result's, and
    the sides of the result's cell. Rigid sites are a lattice, so the harmonics are plain sums.
    """
    if any(len({atom.site for atom in x.basis}) != 2 for x in crystals):
        return None
    counts, origin, sides = periods
    actual = np.linalg.solve(counts, crystals[0].spanning @ crystals[0].lattice_vectors)
    to_fractions, to_result = np.linalg.inv(actual), np.linalg.solve(actual, sides)
    amplitudes = np.empty((len(crystals), 2, len(indices), 3), complex)
    for layer, (crystal, own) in enumerate(zip(crystals, series, strict=True)):
        moves = crystal.displacements - own.amplitudes[0, :2].real @ crystal.lattice_vectors
        site_of_b = b_site({atom.site for atom in crystal.basis})
        on_b = np.array([atom.site == site_of_b for atom in crystal.basis])[crystal.kinds]
        for site, rows in enumerate(map(np.flatnonzero, (~on_b, on_b))):
            places, moved = crystal.positions[rows], moves[rows]
            rigid = (places[:, :2] - moved) @ to_fractions + origin
            height = places[:, 2].mean()
            values = np.column_stack([pack(moved @ to_result), places[:, 2] - height])
            planar, upright = plain_sums(rigid, values, indices).T
            amplitudes[layer, site] = np.column_stack([_parted(planar), upright])
            amplitudes[layer, site, 0, 2] += height
    kept = one_of_each(indices).stop
    amplitudes[:, :, 1:] *= 2
    stretch = scipy.linalg.polar(np.linalg.inv(to_result).T)[1]
    return SublatticeFields(indices[:kept], amplitudes[:, :, :kept].copy(), stretch)
