"""A user's own term: a local matrix V(x) that has the period of the cell.

    H(ℓ's'n', ℓsn) += V_(ℓ's', ℓs)(M (y + (w_ℓ's'(y) + w_ℓs(y))/2))[n' - n]

A prime marks the row, ℓ is a layer and s an orbital in it, and [n] takes a harmonic in y. An
orbital whose unrelaxed position is y is offset from it by w, and M is the cell's stretch. So V is
taken at an orbital's true place, or midway between two. A continuum model has w = 0.

A term is a dictionary of amplitudes, V(x) = Σ V_n exp(i (n·g)·x), or a function, which is first
sampled into such amplitudes. ``add_terms`` then writes them into the tables of couplings.py, after
which nothing tells a term from the rest of H. The ``offsets`` w are as overlaps.py has them.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..models.records import Record
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from ..numerics.interpolation import FourierSeries
from .couplings import Tables, add_periodic
from .valley import Valley, mean_g

#: A term in eV, as a function of Cartesian points (P, 2) in Å.
TermFunction = Callable[[Floats], ArrayLike]
#: A term in eV: such a function, or the amplitudes by their (n1, n2).
Term = TermFunction | Mapping[tuple[int, int], Any]

#: In eV. A larger value is more likely to be in meV, and is beyond the models of one valley.
_MAX_VALUE = 1.0
#: In eV. A part that is not Hermitian is taken for round-off up to this size.
_MAX_NOT_HERMITIAN = 1e-9
#: In eV, a hundredth of a cutoff's usual error. A function must repeat itself within this, and its
#: grid is refined until the amplitudes change by less.
_SETTLED = 1e-7
#: In eV. An error of the amplitudes beyond this gets a warning, since it rivals the cutoff's own.
_WORST_ERROR = 1e-5
#: In eV. A smaller amplitude is the round-off of a transform.
_ROUND_OFF = 1e-16
#: In eV. A weaker wave that the cutoff misses moves levels by under 0.01 meV, at second order.
_WEAK_WAVE = 1e-3
#: The fewest and the most points along a side of a function's grid. The most take about a second.
_FEWEST_POINTS = 48
_MOST_POINTS = 1000
#: About how much finer each grid is than the last. Doubled grids would share their aliases.
_REFINEMENT = 1.6
#: About how many points a function gets in one call, which bounds the memory of its values.
_POINTS_PER_CALL = 2**15
#: The largest index of an amplitude. Such a wave is far shorter than an atom in any cell.
_MAX_INDEX = 10**6
#: A step off a grid's points, in its spacings. A function's edges are unlikely to lie just there.
_OFF_THE_GRID = np.array([0.3183, 0.4142])
#: Points in Å along a line of no symmetry, at which a function is tried before it is sampled.
_TRIAL_POINTS = np.arange(1.0, _FEWEST_POINTS)[:, None] * _OFF_THE_GRID
#: The most points along a side of the grid that is searched for waves beyond the tables' reach.
_MOST_SEARCHED_POINTS = 200
#: A whole matrix has the axes (L, S, L, S).
_MATRIX_AXES = 4


class _Amplitudes(NamedTuple):
    """A term as a Fourier series in the true position."""

    #: Each wave's n in the valley's shortest basis, of shape (waves, 2).
    n: Integers
    #: The amplitudes in eV, as [wave, row's layer, row's orbital, column's layer, its orbital].
    matrices: Complexes


class LabelledTerm(dict[tuple[int, int], complex]):
    """Amplitudes in eV that the package has made, with a ``label`` that says so in records."""

    label: Record


def checked_terms(given: Any, name: str) -> tuple[Term, ...]:
    """Return one term or a list of them as a tuple, with its own copy of each dictionary."""
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple) else [given]
    terms: list[Term] = []
    for index, term in enumerate(listed):
        if isinstance(term, Mapping):
            terms.append(_copied(term, f"{name}[{index}]"))
        elif callable(term):
            terms.append(term)
        else:
            raise InputError(
                f"{name}[{index}] is of the type {type(term).__name__}, which is no term. Give a "
                "function of points, or a dictionary such as {(1, 0): 0.01, (-1, 0): 0.01}, in eV."
            )
    return tuple(terms)


def check_dictionaries(terms: Sequence[Term], layers: int, orbitals: int) -> None:
    """Raise InputError if a dictionary of amplitudes is no Hermitian term of these orbitals."""
    for index, term in enumerate(terms):
        if isinstance(term, Mapping):
            _matrices_of(term, f"terms[{index}]", layers, orbitals)


def first_values(terms: Sequence[Term]) -> dict[int, Vector]:
    """Return each function's values at a few points, by its index among the terms."""
    values = {}
    for index, term in enumerate(terms):
        if not isinstance(term, Mapping):
            # A function that fails here fails again at its first use, which reports it.
            with suppress(Exception):
                values[index] = np.array(term(_TRIAL_POINTS.copy()), complex)
    return values


def check_unchanged(terms: Sequence[Term], earlier: Mapping[int, Vector]) -> None:
    """Raise InputError if a function no longer has the ``first_values`` that it had earlier."""
    for index, now in first_values(terms).items():
        then = earlier.get(index, now)
        if then.shape != now.shape or not np.allclose(then, now, 0, _SETTLED, equal_nan=True):
            raise InputError(
                f"terms[{index}] gives other values than when its Hamiltonian was made, as a "
                "lambda in a loop does once the loop has gone on. Bind the loop's variable, as in "
                "lambda points, depth=depth: ..."
            )


def may_couple_layers(terms: Sequence[Term]) -> bool:
    """Return whether any term is given as a whole matrix, which may join any two layers."""
    for index, term in enumerate(terms):
        if isinstance(term, Mapping):
            values = list(term.values())
        else:
            values = [_called(term, f"terms[{index}]", _TRIAL_POINTS.copy())[0]]
        if any(np.ndim(value) == _MATRIX_AXES for value in values):
            return True
    return False


def add_terms(tables: Tables, valley: Valley, terms: Sequence[Term], offsets: Floats) -> None:
    """Add these terms to the tables in place, for orbitals with these offsets w.

    Raises:
        InputError: If a term has a wrong shape, is too large, or is not Hermitian or not periodic.
    """
    layers = len(valley.frames)
    orbitals = valley.rules.orbitals
    for index, term in enumerate(terms):
        name = f"terms[{index}]"
        if isinstance(term, Mapping):
            n = np.array(list(term), np.int64).reshape(-1, 2) @ valley.inverse_basis
            amplitudes = _Amplitudes(n, _matrices_of(term, name, layers, orbitals))
        else:
            amplitudes = _sampled(term, name, valley)
        _warn_of_short_waves(amplitudes, name, valley)
        _add_amplitudes(tables, valley, amplitudes, offsets)


def term_record(term: Term) -> Record:
    """Return a term for a record: a function by its name, or the amplitudes in eV by their n."""
    if not isinstance(term, Mapping):
        return {"function": _function_name(term)}
    label = term.label if isinstance(term, LabelledTerm) else {}
    return label | {
        "n": list(term),
        "real": [np.real(value) for value in term.values()],
        "imag": [np.imag(value) for value in term.values()],
    }


def terms_in_words(terms: Sequence[Term]) -> str:
    """Return a short list of terms for a repr or a title, such as "[gate, <6 amplitudes>]"."""
    words = [
        f"<{len(term)} amplitudes>" if isinstance(term, Mapping) else _function_name(term)
        for term in terms
    ]
    return f"[{', '.join(words)}]"


def _function_name(function: Any) -> str:
    """Return the name of a function, of the one within a partial, or of a callable's class."""
    if isinstance(function, partial):
        return _function_name(function.func)
    return str(getattr(function, "__name__", type(function).__name__))


def _copied(term: Mapping[Any, Any], name: str) -> dict[tuple[int, int], Any]:
    """Return a checked copy of a dictionary of amplitudes. A subclass of dict keeps its class."""
    amplitudes = {}
    for key, value in term.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"{name} has the key {key!r}; give two whole numbers, as (1, 0).")
        n1, n2 = (checks.whole(n, f"an index of {name}", -_MAX_INDEX, _MAX_INDEX) for n in key)
        array = _energies(value, f"{name}[{n1}, {n2}]")
        amplitudes[n1, n2] = array.copy() if array.ndim else array.item()
    copied = copy.copy(term) if isinstance(term, dict) else {}
    copied.clear()
    for key, value in amplitudes.items():
        copied[key] = value
    return copied


def _energies(values: Any, name: str) -> Vector:
    """Return a term's values as a real or complex array in eV, or raise InputError."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; give a regular array.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} holds {array.dtype.name} values; give numbers, in eV.")
    if not np.isfinite(array).all() or np.ma.is_masked(values):
        raise InputError(f"{name} holds NaN, infinite or masked values; give finite ones, in eV.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    largest = abs(array).max(initial=0)
    if largest > _MAX_VALUE * (1 + 1e-12):  # The slack is for round-off in a value at the limit.
        raise InputError(
            f"{name} reaches {largest:g} eV, past the limit of {_MAX_VALUE:g}. If it is in meV, "
            "divide it by 1000."
        )
    return array


def _check_shape(shape: tuple[int, ...], name: str, layers: int, orbitals: int) -> None:
    """Raise InputError unless one value of a term has one of the four shapes."""
    allowed = [(), (layers,), (layers, orbitals), (layers, orbitals, layers, orbitals)]
    if shape not in allowed:
        raise InputError(
            f"{name} has the shape {shape}. Give a number, or the shape {allowed[1]} by layer, "
            f"{allowed[2]} by layer and sublattice, or {allowed[3]} for the whole matrix."
        )


def _as_matrices(values: Vector, layers: int, orbitals: int) -> Complexes:
    """Return a list of values, all of one of the four shapes, as matrices (list, L, S, L, S)."""
    if values.ndim - 1 == _MATRIX_AXES:
        return values.astype(complex)
    by_orbital = values.reshape(values.shape + (1,) * (3 - values.ndim))
    identity = np.eye(layers * orbitals, dtype=complex).reshape(layers, orbitals, layers, orbitals)
    matrices: Complexes = by_orbital[..., None, None] * identity
    return matrices


def _adjoints(values: Vector) -> Vector:
    """Return the adjoint of each of a list of values, which have one of the four shapes."""
    if values.ndim - 1 == _MATRIX_AXES:
        return values.conj().transpose(0, 3, 4, 1, 2)
    return values.conj()


def _matrices_of(
    term: Mapping[tuple[int, int], Any], name: str, layers: int, orbitals: int
) -> Complexes:
    """Return a dictionary's amplitudes as (waves, L, S, L, S), or raise InputError."""
    # One more row of zeros stands for every -n that is not listed.
    matrices = np.zeros((len(term) + 1, layers, orbitals, layers, orbitals), complex)
    for row, ((n1, n2), value) in enumerate(term.items()):
        _check_shape(np.shape(value), f"{name}[{n1}, {n2}]", layers, orbitals)
        matrices[row] = _as_matrices(np.asarray(value)[None], layers, orbitals)[0]
    rows = {n: row for row, n in enumerate(term)}
    opposites = _adjoints(matrices[[rows.get((-n1, -n2), -1) for n1, n2 in term]])
    misses = abs(matrices[:-1] - opposites).max(axis=(1, 2, 3, 4))
    if misses.max(initial=0) > _MAX_NOT_HERMITIAN:
        n1, n2 = list(term)[misses.argmax()]
        raise InputError(
            f"{name} is not Hermitian, by {misses.max():.2g} eV. Its value at {(-n1, -n2)} must be "
            f"the conjugate of that at {(n1, n2)}, and a whole matrix must be transposed too."
        )
    return matrices[:-1]


def _called(function: TermFunction, name: str, points: Floats) -> Vector:
    """Return a function's values in eV, one for each of the points (P, 2), or raise InputError."""
    values = _energies(function(points), name)
    if values.shape[:1] != (len(points),):
        raise InputError(
            f"{name} gave the shape {values.shape} for points of the shape {points.shape}. Return "
            "one value for each point, with the points along the first axis."
        )
    return values


def _values_at(function: TermFunction, name: str, valley: Valley, fractions: Floats) -> Vector:
    """Return a function's checked values at fractions (P, 2) of the true cell's shortest sides."""
    values = _called(function, name, fractions @ lattice.dual(valley.g) @ valley.stretch.T)
    layers = len(valley.frames)
    _check_shape(values.shape[1:], f"Each value of {name}", layers, valley.rules.orbitals)
    miss = abs(values - _adjoints(values)).max()
    if miss > _MAX_NOT_HERMITIAN:
        raise InputError(
            f"{name} is not Hermitian, by {miss:.2g} eV. Return real values, or at each point a "
            "whole matrix that equals its conjugate transpose."
        )
    return values


def _strips(shape: Integers, shift: Floats | float = 0) -> list[Floats]:
    """Return a grid's points in fractions of the cell, as a few whole rows (P, 2) at a time."""
    fractions = (np.moveaxis(np.indices(tuple(shape)), 0, -1) + shift) / shape
    count = min(math.ceil(shape.prod() / _POINTS_PER_CALL), shape[0])
    return [rows.reshape(-1, 2) for rows in np.array_split(fractions, count)]


def _check_periodic(function: TermFunction, name: str, valley: Valley, shape: Integers) -> None:
    """Raise InputError unless a function is the same in the four cells around the origin."""
    for fractions in _strips(shape, _OFF_THE_GRID):
        values = _values_at(function, name, valley, fractions)
        for step in ((1, 0), (0, 1), (1, 1)):
            change = abs(_values_at(function, name, valley, fractions - step) - values).max()
            if change > _SETTLED:
                x, y = step @ lattice.dual(valley.g) @ valley.stretch.T
                raise InputError(
                    f"{name} changes by {change:.2g} eV under the lattice vector ({x:z.6g}, "
                    f"{y:z.6g}) Å, and a term must have the cell's period. Build it on the "
                    "reciprocal_vectors of the Hamiltonian's layout, or sum it over that lattice."
                )


def _reach(valley: Valley) -> Integers:
    """Return the largest n of a term's waves that matters, along each axis.

    The offsets w have harmonics as far as the tables do, and mix a wave with others that far away.
    """
    return 2 * valley.max_n


def _sampled(function: TermFunction, name: str, valley: Valley) -> _Amplitudes:
    """Return a function's amplitudes, from ever finer grids until they settle."""
    reach = _reach(valley)
    coarsest = np.maximum(2 * reach + 1, _FEWEST_POINTS)
    finest = np.maximum(_REFINEMENT * coarsest, _MOST_POINTS)
    refinements = math.ceil(math.log((finest / coarsest).max(), _REFINEMENT))
    shapes = np.geomspace(coarsest, finest, refinements + 1).round().astype(np.int64)
    _check_periodic(function, name, valley, coarsest)
    values = _transformed(function, name, valley, coarsest)
    for shape in shapes[1:]:
        previous = values
        values = _transformed(function, name, valley, shape)
        change = abs(values - previous).max()
        if change < _SETTLED:
            break
    if change > _WORST_ERROR:
        warn_accuracy(
            f"The harmonics of {name} still change by {1e3 * change:.2g} meV on a grid of "
            f"{shape.max():,} points a side. Smooth its edges, or give its Fourier amplitudes."
        )
    _warn_of_waves_out_of_reach(function, name, valley, np.minimum(shape, _MOST_SEARCHED_POINTS))
    n = np.moveaxis(np.indices(tuple(2 * reach + 1)), 0, -1).reshape(-1, 2) - reach
    return _Amplitudes(n, _as_matrices(values, len(valley.frames), valley.rules.orbitals))


def _transformed(function: TermFunction, name: str, valley: Valley, shape: Integers) -> Complexes:
    """Return a function's amplitudes within the reach from one grid, as (waves, a value's shape).

    Each strip of rows is transformed and cut to the reach at once, so the grid is never held whole.
    """
    n1, n2 = (np.arange(-reach, reach + 1) for reach in _reach(valley))
    strips = []
    for fractions in _strips(shape):
        values = _values_at(function, name, valley, fractions)
        rows = values.reshape(-1, shape[1], *values.shape[1:])
        strips.append(np.fft.fft(rows, axis=1, norm="forward")[:, n2])
    amplitudes = np.fft.fft(np.concatenate(strips), axis=0, norm="forward")[n1]
    return amplitudes.reshape(-1, *amplitudes.shape[2:])


def _warn_of_waves_out_of_reach(
    function: TermFunction, name: str, valley: Valley, shape: Integers
) -> None:
    """Warn of a function's strong wave that is so short that its amplitudes leave it out.

    The fading tail of a narrow feature gets no warning, since it is weaker than the outer half of
    the waves that are kept.
    """
    values = np.concatenate([_values_at(function, name, valley, strip) for strip in _strips(shape)])
    amplitudes = np.fft.fft2(values.reshape(*shape, -1), axes=(0, 1), norm="forward")
    sizes = abs(amplitudes).max(axis=-1)
    n1, n2 = (abs(np.fft.fftfreq(side, 1 / side)) for side in shape)
    reach = _reach(valley)
    in_reaches = np.maximum(n1[:, None] / reach[0], n2 / reach[1])
    strongest = sizes[in_reaches > 1].max(initial=0)
    strongest_kept = sizes[(in_reaches > 0.5) & (in_reaches <= 1)].max(initial=0)
    if strongest > max(_WEAK_WAVE, 2 * strongest_kept):
        warn_accuracy(
            f"{name} has a wave of {1e3 * strongest:.3g} meV far beyond the cutoff of "
            f"{valley.cutoff:.3g}/Å, so the levels and their error_estimate miss its effect. "
            "Raise the cutoff past that wave."
        )


def _warn_of_short_waves(amplitudes: _Amplitudes, name: str, valley: Valley) -> None:
    """Warn of a strong wave that is too short for the cutoff, and for its error estimate too.

    The estimate raises Λ by ḡ. It speaks for a term whose waves fade beyond Λ, but not for one
    whose waves further out are over twice as strong as those that it sees.
    """
    sizes = abs(amplitudes.matrices).max(axis=(2, 4))
    # A wave between two layers is measured from the step between their cones.
    cone_steps = valley.cones[:, None] - valley.cones
    lengths = np.linalg.norm((amplitudes.n @ valley.g)[:, None, None] - cone_steps, axis=-1)
    is_unseen = lengths > valley.cutoff + mean_g(valley.layout)
    is_seen = (lengths > valley.cutoff) & ~is_unseen
    strongest = sizes[is_unseen].max(initial=0)
    if strongest > max(_WEAK_WAVE, 2 * sizes[is_seen].max(initial=0)):
        length = lengths[is_unseen][sizes[is_unseen].argmax()]
        warn_accuracy(
            f"{name} has a wave of {1e3 * strongest:.3g} meV at {length:.3g}/Å, beyond the cutoff "
            f"of {valley.cutoff:.3g}/Å, so the levels and their error_estimate miss its effect. "
            "Raise the cutoff past that wave."
        )


def _add_amplitudes(
    tables: Tables, valley: Valley, amplitudes: _Amplitudes, offsets: Floats
) -> None:
    """Add one term to the tables, by the module's formula."""
    layers = len(valley.frames)
    orbitals = valley.rules.orbitals
    within = (abs(amplitudes.n) <= _reach(valley)).all(axis=1)
    n = amplitudes.n[within]
    matrices = amplitudes.matrices[within]
    places = _orbital_places(valley, offsets)
    is_in_table = (abs(n) <= valley.max_n).all(axis=1)
    # The offsets leave the mean as it is, and a model without them leaves every wave so.
    is_unmoved = ~n.any(axis=1) if offsets.any() else np.ones(len(n), bool)
    for lower, upper in itertools.combinations_with_replacement(range(layers), 2):
        harmonics = np.zeros((orbitals, orbitals, *valley.shape), complex)
        for row, column in np.ndindex(orbitals, orbitals):
            values = matrices[:, upper, row, lower, column]
            is_there = abs(values) > _ROUND_OFF
            is_direct = is_there & is_unmoved & is_in_table
            harmonics[row, column, *(n[is_direct] + valley.max_n).T] = values[is_direct]
            moved = np.flatnonzero(is_there & ~is_unmoved)
            if moved.size:
                midpoints = (places[upper, row] + places[lower, column]) / 2
                harmonics[row, column] += _taken_at(midpoints, n[moved], values[moved], valley)
        if harmonics.any():
            add_periodic(tables, (upper, lower), harmonics)


def _orbital_places(valley: Valley, offsets: Floats) -> Floats:
    """Return y + w(y) in fractions of the cell, as [layer, orbital, 2 N1, 2 N2, axis].

    The grid is twice as fine as the valley's, so that no wave within the reach is aliased.
    """
    shape = 2 * np.array(valley.shape)
    harmonics = np.zeros((*offsets.shape[:3], *shape), complex)
    harmonics[..., *np.moveaxis(valley.harmonics, -1, 0)] = valley.harmonics_of(offsets)
    fine_offsets = np.moveaxis(np.fft.ifft2(harmonics, norm="forward").real, 2, -1)
    grid = np.moveaxis(np.indices(tuple(shape)), 0, -1) / shape
    places = grid + fine_offsets @ valley.g.T / (2 * math.pi)
    return np.broadcast_to(places, (len(valley.frames), valley.rules.orbitals, *grid.shape))


def _taken_at(places: Floats, n: Integers, values: Complexes, valley: Valley) -> Complexes:
    """Return the harmonics in y of Σ values exp(2πi n·places(y)), as a table has them.

    No n may be 0.
    """
    # A FourierSeries gives twice a real part, and takes only one of each pair ±n.
    is_flipped = (n[:, 0] < 0) | ((n[:, 0] == 0) & (n[:, 1] < 0))
    half, slots = np.unique(np.where(is_flipped[:, None], -n, n), axis=0, return_inverse=True)
    parts = np.column_stack([values, -1j * values]) / 2
    coefficients = np.zeros((len(half), 2), complex)
    np.add.at(coefficients, slots.ravel(), np.where(is_flipped[:, None], parts.conj(), parts))
    real, imaginary = FourierSeries(half, coefficients)(places.reshape(-1, 2)).T
    spectrum = np.fft.fft2((real + 1j * imaginary).reshape(places.shape[:2]), norm="forward")
    harmonics: Complexes = spectrum[*np.moveaxis(valley.harmonics, -1, 0)]
    return harmonics
