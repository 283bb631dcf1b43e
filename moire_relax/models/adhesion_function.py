"""The shells of an adhesion that is given as a function V(U).

V is sampled at U = (m1 a1 + m2 a2) / N, and its Fourier transform gives, for each G,

    C_G = 2 mean(V exp(-i G·U)),   so that   V = mean(V) + Re Σ C_G exp(i G·U)

over one G of each pair ±G. On the vectors that enter a shell's sines with a plus sign, C_G is
c_j - i s_j. Each shell takes the mean over its vectors, which changes nothing if V has the
honeycomb's symmetry. The series is then compared with the function at other points, and that
comparison alone decides whether the function is accepted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Integers
from .potential import MAX_SHELLS, potential_of

#: The samples along each side of the cell. The first count resolves all of MAX_SHELLS shells, and
#: a function that has not settled at the last has far more waves than those.
_SAMPLE_COUNTS = (48, 96, 192)
#: The coefficients have settled once a doubling moves none by this share of V's range. Smaller
#: ones are left out, which is well below the solvers' default tolerance of 1e-8.
_SETTLED = 1e-10
#: The series may miss the function by this share of V's range.
_MAX_MISS = 1e-6
#: The rounding of V, as a share of its largest size. It matters where the mean dwarfs the range.
_ROUNDING = 16 * float(np.finfo(float).eps)
#: The coefficients keep this many digits of V's range. The rest differ between processors, and
#: would make a sweep's store take the same function for another.
_DIGITS = 12
#: The series is checked at this many points in the sampled cell, and as many in other cells.
_CHECKED_POINTS = 200
#: The values at this many points tell one function from another. A change that the shells can
#: hold is too wide to hide between them.
_PROBED_POINTS = 16
#: Multiples of these irrational steps cover the cell evenly, and never fall on a sample.
_STEPS = (math.sqrt(2) - 1, math.sqrt(3) - 1)


class Series(NamedTuple):
    """The cosine and the sine coefficients of an adhesion, in eV/Å²."""

    shells: tuple[float, ...]
    sine_shells: tuple[float, ...]


@attrs.frozen
class _Function:
    """A user's V(U). Two are equal if they are of one class, and agree at the probed points."""

    call: Callable[[Floats], Any] = attrs.field(eq=False)
    owner: type
    lattice_constant: float
    probed_values: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        """The name by which messages call the function."""
        return f"{self.owner.__name__}.adhesion"

    def shifts(self, fractions: Floats) -> Floats:
        """Return the Cartesian shifts in Å at fractions of a1 and a2."""
        return fractions @ lattice.lattice_vectors(self.lattice_constant)

    def values(self, shifts: Floats) -> Floats:
        """Return V at shifts of shape (points, 2). Raise InputError unless finite and real."""
        with np.errstate(all="ignore"):
            values = self._all_at_once(shifts)
            if values is None:
                values = np.array([self._at_one(shift) for shift in shifts])
        if values.dtype.kind == "c":
            raise InputError(f"{self.name} returns complex numbers. Return their real part.")
        is_finite = np.isfinite(values)
        if not is_finite.all():
            first = is_finite.argmin()
            raise InputError(
                f"{self.name} is {values[first]} at the shift {_point_text(shifts[first])}. "
                "It must be finite at every shift."
            )
        return values.astype(float)

    def _all_at_once(self, shifts: Floats) -> Floats | None:
        """Return V from one call, or None if the function cannot take many shifts."""
        try:
            values = np.asarray(self.call(shifts.copy()))
        except Exception:  # A real fault is raised again, and reported, for a single shift.
            return None
        if values.dtype.kind not in "iufc" or values.size != len(shifts):
            return None
        return values.ravel()

    def _at_one(self, shift: Floats) -> Any:
        """Return V at one shift, or raise InputError if the function gives no single number."""
        contract = "It must take shifts of shape (..., 2) in Å, and return V of shape (...)."
        try:
            returned = self.call(shift.copy())
            value = np.asarray(returned)
        except Exception as error:
            raise InputError(
                f"{self.name} fails at the shift {_point_text(shift)} with "
                f"{type(error).__name__}: {str(error).rstrip('.')}. {contract}"
            ) from error
        if value.dtype.kind not in "iufc":
            raise InputError(f"{self.name} returns {returned!r}, which is no number. {contract}")
        if value.size != 1:
            raise InputError(
                f"{self.name} returns the shape {value.shape} for one shift. {contract}"
            )
        return value.item()


def series_of(call: Callable[[Floats], Any], owner: type, lattice_constant: float) -> Series:
    """Return the shells of the adhesion function of a model of the class ``owner``.

    The cell is sampled once. Later calls evaluate the function at a few points only, to notice a
    parameter that has changed since. Raise InputError if no shells can hold the function.
    """
    function = _Function(call, owner, lattice_constant)
    probed = function.values(function.shifts(_spread_fractions(_PROBED_POINTS)))
    return _sampled_series(attrs.evolve(function, probed_values=tuple(probed.tolist())))


@lru_cache(maxsize=256)
def _sampled_series(function: _Function) -> Series:
    """Sample a function until its coefficients settle, and return its checked series."""
    for count in _SAMPLE_COUNTS:
        fractions = np.mgrid[:count, :count].reshape(2, -1).T / count
        samples = function.values(function.shifts(fractions)).reshape(count, count)
        spread = float(np.ptp(samples))
        rounding = _ROUNDING * float(abs(samples).max())
        negligible = _SETTLED * spread + rounding
        coefficients = _transform(samples)
        change = float(abs(coefficients - _transform(samples[::2, ::2])).max())
        if change <= negligible:
            break
    # What has not settled is noise, as from single precision, and must not pass for sine terms.
    negligible = max(negligible, change)
    by_shell = _shell_means(coefficients)
    decimals = _DIGITS - math.floor(math.log10(spread)) if spread else 0
    series = Series(
        _significant(by_shell.real, negligible, decimals),
        _significant(-by_shell.imag, negligible, decimals),
    )
    allowed = _MAX_MISS * spread + rounding
    miss = _largest_miss(function, series, float(samples.mean()))
    if miss > allowed:
        raise InputError(
            f"{function.name} differs from its Fourier series by {miss / max(spread, miss):.1e} of "
            f"its range, where {_MAX_MISS:g} is allowed. {_likely_cause(function, allowed)}"
        )
    return series


@cache
def _plus_vectors() -> Integers:
    """Return (n1, n2) of each vector that enters with a plus sign, shell after shell."""
    indices = np.concatenate(lattice.shell_indices(MAX_SHELLS))
    return indices * lattice.sine_signs(indices)[:, None]


def _transform(samples: Floats) -> Complexes:
    """Return C_G for each of the ``_plus_vectors``, or 0 where the samples are too few for it."""
    count = len(samples)
    spectrum = 2 * np.fft.fft2(samples - samples.mean(), norm="forward")
    indices = _plus_vectors()
    is_resolved = 2 * abs(indices).max(axis=1) < count
    n1, n2 = (indices % count).T
    return np.where(is_resolved, spectrum[n1, n2], 0)


def _shell_means(coefficients: Complexes) -> Complexes:
    """Return c_j - i s_j for each shell, as the mean of C_G over its vectors."""
    sizes = np.array([len(shell) for shell in lattice.shell_indices(MAX_SHELLS)])
    starts = np.cumsum(sizes) - sizes
    means: Complexes = np.add.reduceat(coefficients, starts) / sizes
    return means


def _significant(values: Floats, negligible: float, decimals: int) -> tuple[float, ...]:
    """Return rounded coefficients up to the last that counts, with 0 for negligible ones."""
    kept = [round(value, decimals) if abs(value) > negligible else 0.0 for value in values.tolist()]
    while kept and not kept[-1]:
        kept.pop()
    return tuple(kept)


def _spread_fractions(count: int) -> Floats:
    """Return points that cover the cell evenly, in fractions of a1 and a2."""
    return np.outer(np.arange(1, count + 1), _STEPS) % 1


def _checked_shifts(function: _Function) -> tuple[Floats, Floats]:
    """Return the checked shifts in the sampled cell, and their copies in the cells round it."""
    fractions = _spread_fractions(_CHECKED_POINTS)
    cells = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    other_cells = np.resize(cells[cells.any(axis=1)], fractions.shape)
    return function.shifts(fractions), function.shifts(fractions + other_cells)


def _largest_miss(function: _Function, series: Series, mean: float) -> float:
    """Return the most by which a series and V's mean miss the function, in eV/Å²."""
    shifts = np.concatenate(_checked_shifts(function))
    potential = potential_of(series.shells, series.sine_shells, function.lattice_constant)
    return float(abs(mean + potential.value(shifts) - function.values(shifts)).max())


def _likely_cause(function: _Function, allowed: float) -> str:
    """Return the first requirement that a function breaks by over ``allowed``, and the remedy."""
    shifts, in_other_cells = _checked_shifts(function)
    values = function.values(shifts)

    def differs_at(others: Floats) -> bool:
        return bool(abs(function.values(others) - values[: len(others)]).max() > allowed)

    if differs_at(shifts[:3]):
        return (
            "Its value at one shift depends on the other shifts of the call, or on chance. Sum "
            "over the last axis only, and do not subtract a mean or a minimum."
        )
    if differs_at(in_other_cells):
        return (
            "Its period is not the lattice's, which has a1 = a (-1/2, √3/2) and a2 = a (-1, 0) "
            f"with a = {function.lattice_constant:.10g} Å. Build it from G1 = 4π/(√3 a) (0, 1) "
            "and its turns by 120°, or give the lattice_constant that it has."
        )
    if differs_at(shifts @ lattice.rotation(2 * math.pi / 3)):
        return (
            "It lacks the honeycomb's symmetry: a turn by 120° about zero shift changes it. Put "
            "zero shift at AA, and treat the three directions alike."
        )
    if differs_at(shifts * [-1, 1]):
        return (
            "It lacks the honeycomb's symmetry: the mirror through AA and AB, which takes x to -x, "
            "changes it. Make it even in x."
        )
    return (
        "It has a kink or a step, or is too sharp for shells, which give all waves of one length "
        f"one coefficient and end after {MAX_SHELLS} lengths. Make it smoother, or fit shells to "
        "its values with fit_model."
    )


def _point_text(shift: Floats) -> str:
    """Return a shift for a message."""
    x, y = shift.tolist()
    return f"({x:z.4g}, {y:z.4g}) Å"
