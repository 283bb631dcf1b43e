"""One set of states for each k, whichever call asks for them.

Bands have places here: 0 is the first above neutrality, and -1 the first below.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .couplings import Couplings
from .valley import MAX_SIZE, Rules, Valley, Waves

LEAST_GAP = 1e-5  # eV
_DEGENERATE = 1e-9  # eV
_MARGIN = 3  # levels beyond those asked for, which hold the rest of a degenerate set
_MEMORY = 2e8  # bytes


class TouchingError(UnsupportedProblemError):
    """Bands that cannot be told from a neighbour. ``above`` says on which side it lies."""

    above = False


def checked_bands(bands: Any, rules: Rules, name: str = "bands") -> range:
    """The places of one band, or of several in a row."""
    given = list(bands) if isinstance(bands, list | tuple | range) or np.ndim(bands) else [bands]
    numbers = [checks.whole(band, name, -MAX_SIZE, MAX_SIZE) for band in given]
    places = [band - (band > 0) for band in numbers]
    if rules.filled == 1 and max(numbers, default=-1) >= 0:
        raise InputError(f"{name} = {bands!r} has no valence band; the highest is -1, then -2.")
    if 0 in numbers:
        raise InputError(f"{name} has a 0; the first band above neutrality is 1, and below it -1.")
    if not places or places != list(range(places[0], places[0] + len(places))):
        example = "(-2, -1)" if rules.filled == 1 else "(-1, 1) or (1, 2, 3)"
        raise InputError(f"{name} = {bands!r} is no group; list each band, ascending: {example}.")
    return range(places[0], places[-1] + 1)


def numbers_of(places: range) -> list[int]:
    """The bands at these places."""
    return [place + (place >= 0) for place in places]


def band_words(places: range) -> str:
    """Such as "band 1" or "bands -1 to 2"."""
    first, *rest = numbers_of(places)
    return f"bands {first} to {rest[-1]}" if rest else f"band {first}"


def touching(places: range, above: bool, k: Floats, problem: str) -> TouchingError:
    """The refusal of a group that is not isolated at k."""
    edge = places.stop if above else places.start
    lower, upper = numbers_of(range(edge - 1, edge + 1))
    larger = tuple(numbers_of(range(places.start - (not above), places.stop + above)))
    error = TouchingError(
        "At k = ({:z.5f}, {:z.5f}), ".format(*k)
        + f"bands {lower} and {upper} {problem}, so {band_words(places)} cannot be taken alone. "
        f"Take the group {larger}, or open the gap with a potential or a mass."
    )
    error.above = above
    return error


def check_gaps(places: range, gaps: Floats, k: Floats) -> None:
    """Refuse a group that another band touches."""
    if gaps.min() < LEAST_GAP:
        problem = f"are under {1e3 * LEAST_GAP:g} meV apart"
        raise touching(places, bool(gaps.argmin()), k, problem)


def gaps_around(energies: Floats, first: int, stop: int) -> Floats:
    """The direct gaps below and above some levels. They are infinite at the spectrum's ends."""
    steps = np.diff(energies, prepend=-np.inf, append=np.inf)
    return steps[[first, stop]]


class Bloch(NamedTuple):
    """A group of bands at one k of the valley +1, with the direct gaps below and above it."""

    waves: Waves
    energies: Floats
    vectors: Vector
    gaps: Floats

    def on_grid(self, valley: Valley, shape: tuple[int, ...]) -> Complexes:
        """Σ c exp(i n·g·y), as [band, layer, orbital, N1, N2]."""
        layers, orbitals, n = valley.labels(self.waves)
        sizes = len(self.energies), len(self.waves), valley.rules.orbitals
        harmonics = np.zeros((*sizes, *shape), complex)
        first, second = (n % shape).T
        harmonics[:, layers, orbitals, first, second] = self.vectors.T
        return np.fft.ifft2(harmonics, norm="forward")

    def keys(self, valley: Valley) -> Integers:
        """One number for each row's layer, orbital and n."""
        layers, orbitals, n = valley.labels(self.waves)
        keys: Integers = (2 * layers + orbitals) * 2**40 + n[:, 0] * 2**20 + n[:, 1]
        return keys


class Eigenstates:
    """Solves in [0, 1)², and relabels. Phases and degenerate sets are fixed by a generic rule."""

    def __init__(self, couplings: Couplings) -> None:
        self.couplings, self.valley = couplings, couplings.valley
        self._kept: dict[tuple[float, ...], tuple[range, int, Bloch]] = {}

    def at(self, k: Floats, places: range) -> Bloch:
        """The states of these places."""
        whole = np.floor(k.round(12))
        home = tuple((k.round(12) - whole).round(12).tolist())
        known, first, solved = self._kept.get(home) or self._solve(home, places)
        if places.start < known.start or places.stop > known.stop:
            known, first, solved = self._solve(home, places)
        start, stop = places.start - first, places.stop - first
        steps = whole.astype(np.int64) @ self.valley.inverse
        return Bloch(
            {layer: n - steps for layer, n in solved.waves.items()},
            solved.energies[start:stop].copy(),
            solved.vectors[:, start:stop].copy(),
            gaps_around(solved.energies, start, stop),
        )

    def _solve(self, home: tuple[float, ...], places: range) -> tuple[range, int, Bloch]:
        k, usual = np.array(home), self.valley.rules.places(6)
        matrix = self.couplings.matrix(k, waves := self.valley.waves(k))
        neutral = int(self.valley.rules.filled * len(matrix))
        known = range(min(places.start, usual.start), max(places.stop, usual.stop))
        low = max(neutral + known.start - _MARGIN, 0)
        high = min(neutral + known.stop + _MARGIN, len(matrix))
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(low, high - 1))
        solved = Bloch(waves, energies, _fixed(energies, vectors), np.empty(0))
        if len(self._kept) * vectors.nbytes > _MEMORY:
            del self._kept[next(iter(self._kept))]
        self._kept[home] = known, low - neutral, solved
        return self._kept[home]


def _fixed(energies: Floats, vectors: Vector) -> Vector:
    generic = np.exp(1j * np.arange(len(vectors)) ** 2)
    sets = np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > _DEGENERATE) + 1)
    for columns in (each for each in sets if len(each) > 1):
        part = vectors[:, columns]
        vectors[:, columns] = part @ np.linalg.eigh(part.conj().T * generic.real @ part)[1]
    return vectors * np.exp(-1j * np.angle(generic @ vectors))
