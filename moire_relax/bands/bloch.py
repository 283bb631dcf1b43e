"""The Bloch states in one fixed gauge: one set for each k, whichever call asks for them.

A group of bands is a ``range`` of indices, where 0 is the first band above neutrality and -1 the
first below. ``checked_bands`` and ``numbers_of`` translate from and to the users' band numbers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .patch import Solution
from .patches import Folded, Patches, folded
from .valley import MAX_SIZE, Rules, Valley, Waves

#: In eV. Bands that come closer count as touching, since a cutoff's error is about this large.
LEAST_GAP = 1e-5
#: In eV. Levels this close are one degenerate set, within which the eigensolver's choice is chance.
_DEGENERATE = 1e-9
#: The fewest levels that are solved for: the six that calls give by default, and two for gaps.
_USUAL_COUNT = 8
#: The columns are the turned basis of couplings.py, on the sublattices A and B.
TURNED = np.array([[1, -1j], [1, 1j]]) / np.sqrt(2)
_CACHE_BYTES = 2e8  # beyond which the oldest states are dropped, and solved again if needed


class TouchingError(UnsupportedProblemError):
    """The refusal of bands that touch a neighbour, which lies ``above`` them or below."""

    above = False


def checked_bands(bands: Any, rules: Rules, name: str = "bands") -> range:
    """Return the indices of one band, or of several in a row, or raise InputError."""
    given = list(bands) if isinstance(bands, list | tuple | range) or np.ndim(bands) else [bands]
    numbers = [checks.whole(band, name, -MAX_SIZE, MAX_SIZE) for band in given]
    indices = [band - 1 if band > 0 else band for band in numbers]
    if rules.valence_only and max(numbers, default=-1) >= 0:
        raise InputError(f"{name} = {bands!r} has no valence band; the highest is -1, then -2.")
    if 0 in numbers:
        raise InputError(f"{name} has a 0; the first band above neutrality is 1, and below it -1.")
    if not indices or indices != list(range(indices[0], indices[0] + len(indices))):
        example = "(-2, -1)" if rules.valence_only else "(-1, 1) or (1, 2, 3)"
        raise InputError(f"{name} = {bands!r} is no group; list each band, ascending: {example}.")
    return range(indices[0], indices[-1] + 1)


def numbers_of(indices: range) -> list[int]:
    """Return the users' numbers of the bands with these indices. The numbers skip 0."""
    return [index + 1 if index >= 0 else index for index in indices]


def band_words(indices: range) -> str:
    """Return a group's name in a message, such as "band 1" or "bands -1 to 2"."""
    first, *rest = numbers_of(indices)
    return f"bands {first} to {rest[-1]}" if rest else f"band {first}"


def touching(indices: range, above: bool, k: Floats, problem: str) -> TouchingError:
    """Return the error for a group that is not isolated at k from the band above, or below."""
    if above:
        boundary = indices.stop
        larger = range(indices.start, indices.stop + 1)
    else:
        boundary = indices.start
        larger = range(indices.start - 1, indices.stop)
    lower, upper = numbers_of(range(boundary - 1, boundary + 1))
    error = TouchingError(
        f"At k = ({k[0]:z.5f}, {k[1]:z.5f}), "
        f"bands {lower} and {upper} {problem}, so {band_words(indices)} cannot be taken alone. "
        f"Take the group {tuple(numbers_of(larger))}, or open the gap with a potential or a mass."
    )
    error.above = above
    return error


def check_gaps(indices: range, gaps: Floats, k: Floats) -> None:
    """Raise TouchingError if one of a group's two gaps at k, below or above, is closed."""
    if gaps.min() < LEAST_GAP:
        problem = f"are under {1e3 * LEAST_GAP:g} meV apart"
        raise touching(indices, bool(gaps.argmin()), k, problem)


def gaps_around(energies: Floats, first: int, stop: int) -> Floats:
    """Return the direct gaps below and above ``energies[first:stop]``, infinite at an end."""
    steps = np.diff(energies, prepend=-np.inf, append=np.inf)
    return steps[[first, stop]]


class Bloch(NamedTuple):
    """A group of bands at one k of the valley +1, with the direct gaps below and above it."""

    waves: Waves
    energies: Floats
    vectors: Vector
    gaps: Floats

    def on_grid(self, valley: Valley, shape: tuple[int, ...]) -> Complexes:
        """Return Σ c exp(i n·g·y) on a grid of the cell, as [band, layer, orbital, N1, N2]."""
        layers, orbitals, n = valley.labels(self.waves)
        sizes = len(self.energies), len(self.waves), valley.rules.orbitals
        harmonics = np.zeros((*sizes, *shape), complex)
        first, second = (n % shape).T
        harmonics[:, layers, orbitals, first, second] = self.vectors.T
        return np.fft.ifft2(harmonics, norm="forward")

    def keys(self, valley: Valley) -> Integers:
        """Return one integer for each row's layer, orbital and n, by which bases are matched."""
        layers, orbitals, n = valley.labels(self.waves)
        keys: Integers = (2 * layers + orbitals) * 2**40 + n[:, 0] * 2**20 + n[:, 1]
        return keys


class _Known(NamedTuple):
    """The states at one k in [0, 1)², on the sublattices and in their gauge."""

    #: How many levels nearest neutrality were asked for. The rest only complete a degenerate set.
    asked: int
    states: Bloch


class Eigenstates:
    """A model's states at any k, periodic in k and the same in every call.

    They are solved for k in [0, 1)², and relabelled for every other k.
    """

    def __init__(self, patches: Patches) -> None:
        self.patches = patches
        self.valley = patches.valley
        self._known: dict[Folded, _Known] = {}
        self._bytes = 0

    def at(self, k: Floats, indices: range) -> Bloch:
        """Return the states at k of the bands with these indices."""
        rules = self.valley.rules
        image = folded(k)
        # One more band on each side gives the gaps.
        count = rules.count_for(range(indices.start - 1, indices.stop + 1))
        known = self._known.get(image)
        if known is None or known.asked < count:
            known = self._solve(image, max(count, _USUAL_COUNT))
        states = known.states
        lowest = rules.band_indices(len(states.energies)).start
        start = indices.start - lowest
        stop = indices.stop - lowest
        steps = np.rint(k - image).astype(np.int64) @ self.valley.inverse_basis
        return Bloch(
            {layer: n - steps for layer, n in states.waves.items()},
            states.energies[start:stop].copy(),
            states.vectors[:, start:stop].copy(),
            gaps_around(states.energies, start, stop),
        )

    def slopes(self, k: Floats, indices: range) -> Floats:
        """Return dE/dk of the states that ``at`` gives, in eV Å, as (bands, x or y)."""
        group = self.at(k, indices)
        return self.patches.slopes_of(k, self._turned(group))

    def derivatives(self, k: Floats, group: Bloch) -> Complexes:
        """Return the part of ∂|n⟩/∂k outside an isolated group at k, in Å, as [axis, row, band]."""
        turned = self.patches.derivatives(k, Solution(group.energies, self._turned(group)))
        return np.array([self._mixed(TURNED, group.waves, along_axis) for along_axis in turned])

    def _turned(self, group: Bloch) -> Complexes:
        """Return a group's vectors in the turned basis of couplings.py."""
        return self._mixed(TURNED.conj().T, group.waves, group.vectors)

    def _mixed(self, matrix: Complexes, waves: Waves, vectors: Vector) -> Complexes:
        """Return the vectors with a 2×2 matrix applied to each wave's orbitals, if it has two."""
        if self.valley.rules.orbitals == 1:
            return vectors.astype(complex)
        ends = np.cumsum([2 * len(n) for n in waves.values()])
        layers = np.split(vectors, ends[:-1])
        mixed = [(matrix @ layer.reshape(2, -1)).reshape(layer.shape) for layer in layers]
        return np.concatenate(mixed)

    def _solve(self, image: Folded, count: int) -> _Known:
        """Solve for so many levels nearest neutrality, and cache their states."""
        k = np.array(image)
        waves = self.valley.waves(k)
        energies, turned = self.patches.states(k, count)
        vectors = _gauge_fixed(energies, self._mixed(TURNED, waves, turned))
        if image in self._known:
            self._bytes -= self._known.pop(image).states.vectors.nbytes
        while self._bytes > _CACHE_BYTES:
            oldest = next(iter(self._known))
            self._bytes -= self._known.pop(oldest).states.vectors.nbytes
        self._known[image] = _Known(count, Bloch(waves, energies, vectors, np.empty(0)))
        self._bytes += vectors.nbytes
        return self._known[image]


def _gauge_fixed(energies: Floats, vectors: Vector) -> Vector:
    """Return the eigenvectors in a gauge that does not depend on the eigensolver.

    A fixed vector that has no symmetry decides: each degenerate set diagonalises its real part,
    and each state's product with it is made real and positive.
    """
    generic = np.exp(1j * np.arange(len(vectors)) ** 2)
    set_starts = np.flatnonzero(np.diff(energies) > _DEGENERATE) + 1
    for columns in np.split(np.arange(len(energies)), set_starts):
        if len(columns) > 1:
            degenerate = vectors[:, columns]
            _, rotation = np.linalg.eigh(degenerate.conj().T * generic.real @ degenerate)
            vectors[:, columns] = degenerate @ rotation
    return vectors * np.exp(-1j * np.angle(generic @ vectors))
