"""A second lattice in one picture: strong peaks that sum to zero, and that the first lacks."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .harmonics import longer_lattices, reduced
from .peak_fit import period_of, periods_across
from .peaks import MIN_PERIODS, Peaks
from .picture import Picture
from .windowed import Windowed

_FIRST = lattice.INNER_SHELLS[0]
_SHELLS = np.concatenate(lattice.shell_indices(7))
_FAINTEST = 0.02  # of the highest peak's power


def lies_on(k: Floats, g: Floats, picture: Picture) -> Vector:
    """Which peaks are this lattice's, as far as the picture's size and an uneven twist tell."""
    bins, found = 2 * math.pi / picture.size, np.zeros(len(k), bool)
    for fold in itertools.product((0, 1, -1), repeat=2):  # coarse pixels fold the harmonics back
        own = k + 2 * math.pi * np.array(fold) / picture.pixel
        indices = np.rint(own @ np.linalg.inv(g))
        slack = 0.3 + (0 if any(fold) else 0.02 * np.hypot(*(k / bins).T))
        near = np.hypot(*((own - indices @ g) / bins).T) < slack
        found |= near & ((abs(indices).max(axis=1) <= 8) | (not any(fold)))
    return found


def rival_lattices(peaks: Peaks, picture: Picture, found: Floats | None) -> list[Floats]:
    """g1 and g2 of what explains the peaks better than ``found``: two lattices, one, or none.

    No one lattice holds both of two. The first is the stronger, or of two alike the longer.
    """
    k, heights = peaks.strong(_FAINTEST)
    if found is not None and lies_on(k, found, picture).all():
        return []
    triples = _triples(k, heights, picture)
    if not triples:
        return []

    def holds(g: Floats, other: Floats) -> bool:
        return bool(lies_on(_FIRST @ other, g, picture).all())

    def longest(pair: tuple[float, Floats]) -> tuple[float, Floats]:
        return max((x for x in triples if holds(x[1], pair[1])), key=lambda x: period_of(x[1]))

    first = longest(triples[0])
    for second in map(longest, triples[1:]):
        pair = (first[1], second[1])
        if min(_apart(*pair, picture), _apart(*pair[::-1], picture)) < 2:
            continue
        parents = [g for _, g in triples] + longer_lattices(pair[0]) + longer_lattices(pair[1])
        if any(all(holds(g, x) for x in pair) for g in [*parents, found] if g is not None):
            continue
        both = sorted((first, second), key=lambda x: -period_of(x[1]))
        return [g for _, g in (both if 2 * both[0][0] > both[1][0] else both[::-1])]
    # Strong stripes can pass for one of a lattice's three waves.
    if found is not None and not any(holds(found, g) for _, g in triples):
        return [first[1]] * bool(_apart(found, first[1], picture))
    return []


def _apart(g: Floats, other: Floats, picture: Picture) -> int:
    """How many of the other's peaks are more than shoulders of this lattice's first."""
    gaps = (_FIRST @ other)[:, None] - np.concatenate([_FIRST, -_FIRST]) @ g
    bins = np.linalg.norm(gaps * picture.size / (2 * math.pi), axis=-1).min(axis=1)
    wide = np.linalg.norm(gaps, axis=-1).min(axis=1) > 0.1 * np.hypot(*g.T).mean()
    return int(((bins > 1.5) & wide).sum())


def _triples(k: Floats, heights: Floats, picture: Picture) -> list[tuple[float, Floats]]:
    """The height and the basis of each three peaks that close a triangle, the likeliest first."""
    signed, found = np.concatenate([k, -k]), []
    for (i, j), sign in itertools.product(itertools.combinations(range(len(k)), 2), (1, -1)):
        g = np.array([k[i], sign * k[j]])
        gaps = signed + g.sum(axis=0)
        misses = np.hypot(*(gaps * picture.size / (2 * math.pi)).T)
        third = int(misses.argmin())
        if misses[third] > 0.35 or third % len(k) <= j:
            continue
        g, own = g - gaps[third] / 3, heights[[i, j, third % len(k)]]
        lengths = np.hypot(*(_FIRST @ g).T)
        compact = lengths.max() < min(1.8 * lengths.min(), 0.85 * (lengths.sum() - lengths.max()))
        if compact and own.min() > own.max() / 10 and periods_across(picture, g) > MIN_PERIODS:
            found.append((float(own.prod() ** (1 / 3)), reduced(g)))
    return sorted(found, key=lambda pair: -pair[0] * period_of(pair[1]))


def without(picture: Picture, other: Floats, g: Floats) -> Picture:
    """Less the other lattice's waves, but for those that fall on the first peaks of g."""
    windowed, k = Windowed(picture), _SHELLS @ other
    gaps = (k[:, None] - np.concatenate([_FIRST, -_FIRST]) @ g) / windowed.bin
    resolved = (abs(k) < math.pi / picture.pixel).all(axis=1)
    k = k[resolved & (np.linalg.norm(gaps, axis=-1).min(axis=1) > 1.5)]
    return picture._replace(values=picture.values - windowed.waves(k, windowed.amplitudes(k)))
