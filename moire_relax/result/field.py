"""The periodic displacement δU as a Fourier series, and the linear fields made from it.

    δU(x) = 2 Σ [W sin(g·x) + C cos(g·x)] = 2 Re Σ (C - i W) exp(i g·x)

δU is the top layer's displacement minus the bottom layer's, and W and C are its sine and cosine
amplitudes. The sum takes one mode of each pair ±g. A ``Spectrum`` packs each vector W or C as the
complex number x + i y.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..functional.grid import Periodic, Spectrum
from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers, norm, pack, unpack
from ..numerics.interpolation import FINE, ROUGH, FourierSeries, on_grid

#: Maps g, shape (modes, 2), and δU's complex amplitudes, (modes, 2), to (modes, components).
Multiplier = Callable[[Floats, Complexes], Complexes]
#: The rows of G and -G may differ by this share of the largest amplitude, which is round-off.
_ROUND_OFF = 1e-12


class Frame(Periodic, Protocol):
    """A rigid pattern on a periodic cell: a bilayer's geometry, or that of a stack's interface."""

    @property
    def lattice_vectors(self) -> Floats:
        """The cell's sides, as rows."""

    @property
    def twist_deg(self) -> float:
        """The twist between the two layers."""


def complex_amplitudes(spectrum: Spectrum) -> Complexes:
    """Return the amplitudes C - i W of exp(i g·x), of shape (modes, 2)."""
    return unpack(spectrum.cosine) - 1j * unpack(spectrum.sine)


def _keys(indices: Integers) -> Integers:
    """Return one integer for each (n1, n2), which changes its sign under G → -G."""
    return indices[..., 0] * 2**32 + indices[..., 1]


def spectrum_of(indices: ArrayLike, sine: ArrayLike, cosine: ArrayLike | None) -> Spectrum:
    """Return the spectrum of a user's arrays, which may list G, -G or both."""
    pairs = checks.vectors(indices, "indices")
    odd = checks.vectors(sine, "sine")
    even = np.zeros_like(odd) if cosine is None else checks.vectors(cosine, "cosine")
    if pairs.ndim != 2 or not pairs.shape == odd.shape == even.shape:
        raise InputError(
            f"indices, sine and cosine have shapes {pairs.shape}, {odd.shape} and {even.shape}; "
            "give each the shape (modes, 2)."
        )
    modes = checks.integer_pairs(*pairs.T)
    keys = _keys(modes)
    if not keys.all():
        raise InputError("indices holds (0, 0), but δU has zero mean; leave that mode out.")
    _, first, pair = np.unique(abs(keys), return_index=True, return_inverse=True)
    values = np.hstack([np.sign(keys)[:, None] * odd, even])
    if abs(values - values[first][pair]).max(initial=0) > _ROUND_OFF * abs(values).max(initial=0):
        raise InputError(
            "Two rows of the same ±G disagree: sine must be odd in G and cosine even. "
            "Give one row for each pair."
        )
    first.sort()
    return Spectrum(modes[first], pack(odd[first]), pack(even[first]))


class PeriodicField:
    """The displacement δU on a moiré lattice. The stacking is A x + ``shift`` + δU."""

    #: The error that the non-uniform FFT may add, relative to the amplitudes' summed size.
    _error = FINE

    def __init__(self, geometry: Frame, spectrum: Spectrum, shift: Floats | None = None) -> None:
        self.geometry = geometry
        self.spectrum = spectrum
        self.shift = np.zeros(2) if shift is None else shift
        self._latest: tuple[object, FourierSeries] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.geometry, self.spectrum, self.shift)  # without the cached values

    @cached_property
    def _reciprocal(self) -> Floats:
        """The cell's reciprocal vectors, as rows in 1/Å."""
        return self.geometry.reciprocal_vectors

    @cached_property
    def g(self) -> Floats:
        """The wave vectors, of shape (modes, 2)."""
        return self.spectrum.indices @ self._reciprocal

    @cached_property
    def _reduced(self) -> tuple[Integers, Floats]:
        """The indices in the shortest basis, and the matrix that makes points fractional in it."""
        basis = lattice.reduced_basis(self._reciprocal)
        indices = self.spectrum.indices @ lattice.unimodular_inverse(basis)
        return indices, (basis @ self._reciprocal).T / (2 * np.pi)

    @cached_property
    def _complex_amplitudes(self) -> Complexes:
        """The amplitudes of exp(i g·x) in Å, of shape (modes, 2)."""
        return complex_amplitudes(self.spectrum)

    @cached_property
    def _sorted(self) -> tuple[Integers, Integers]:
        """The modes' keys by rising size, and the row of the spectrum that each belongs to."""
        keys = _keys(self.spectrum.indices)
        order = np.argsort(abs(keys))
        return keys[order], order

    def amplitudes(self, indices: Integers) -> tuple[Floats, Floats]:
        """Return W and C in Å at indices of shape (..., 2), with zero outside the kept modes."""
        keys, order = self._sorted
        if not len(keys):
            return np.zeros(indices.shape), np.zeros(indices.shape)
        wanted = _keys(indices)
        slots = np.minimum(np.searchsorted(abs(keys), abs(wanted)), len(keys) - 1)
        # The sign is 1 for a kept G, -1 for the opposite of one, and 0 for a mode that is not kept.
        signs = np.where(keys[slots] == wanted, 1.0, 0.0) - np.where(keys[slots] == -wanted, 1, 0)
        sine = self.spectrum.sine[order[slots]]
        cosine = self.spectrum.cosine[order[slots]]
        return unpack(signs * sine) + 0.0, unpack(abs(signs) * cosine) + 0.0  # without any -0.0

    def evaluate(self, points: ArrayLike, multiplier: Multiplier, key: object = None) -> Floats:
        """Return a linear field at points (..., 2), with its components on a last axis.

        The latest field's tables are kept for the next call. ``key`` names the field, where the
        multiplier is a new object each time.
        """
        array = checks.vectors(points, "points")
        _, to_fractions = self._reduced
        series = self._series(multiplier, key or multiplier)
        values = series(array.reshape(-1, 2) @ to_fractions)
        return values.reshape(*array.shape[:-1], values.shape[-1])

    def _series(self, multiplier: Multiplier, key: object) -> FourierSeries:
        """Return the series of a linear field, which is built anew unless it is the latest."""
        latest = self._latest  # It is read once, since another thread may replace it.
        if latest is not None and latest[0] == key:
            return latest[1]
        # The old tables go first, so that those of two fields are never held at once.
        del latest
        self._latest = None
        indices, _ = self._reduced
        series = FourierSeries(indices, multiplier(self.g, self._complex_amplitudes), self._error)
        self._latest = (key, series)
        return series

    @property
    def rms(self) -> float:
        """The root mean square, in Å."""
        return math.sqrt(2) * math.hypot(*map(norm, self.spectrum[1:]))

    def rigid(self, points: Floats) -> Floats:
        """Return the stacking without δU in Å, at points of shape (..., 2)."""
        return points @ self.geometry.matrix.T + self.shift

    def on_grid(self, side: int, multiplier: Multiplier) -> Floats:
        """Return a linear field exactly, with a row for each point (i L1 + j L2) / side."""
        return on_grid(self.spectrum.indices, multiplier(self.g, self._complex_amplitudes), side)

    def rough(self) -> PeriodicField:
        """Return a copy that evaluates faster and to about four digits, for pictures and areas."""
        _ = self.g, self._reduced, self._complex_amplitudes  # shared with every copy
        field = PeriodicField(self.geometry, self.spectrum)
        vars(field).update(vars(self), _error=ROUGH, _latest=None)
        return field

    def samples(self) -> Floats:
        """Return points over one cell, dense enough to land on every wall and node."""
        indices, to_fractions = self._reduced
        sides = (np.arange(n) / n for n in abs(indices).max(axis=0, initial=32))
        fractions = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        points: Floats = fractions @ np.linalg.inv(to_fractions)
        return points

    def smoothed(self, sigma: float) -> PeriodicField:
        """Return the convolution with a Gaussian of standard deviation sigma in Å."""
        return PeriodicField(self.geometry, self.damped(self.spectrum, sigma), self.shift)

    def damped(self, spectrum: Spectrum, sigma: float) -> Spectrum:
        """Return any spectrum on this field's modes, blurred by a Gaussian of width sigma in Å."""
        indices, sine, cosine = spectrum
        damping = np.exp(-0.5 * (sigma * np.hypot(*self.g.T)) ** 2)
        return Spectrum(indices, damping * sine, damping * cosine)
