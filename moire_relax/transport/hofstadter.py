"""Hofstadter's spectrum at one flux, and the gaps that all spins and valleys share.

The valley -1 in the field B is the time reverse of the valley +1 in -B. Zeeman's energy moves
graphene's two spins by ±g μ_B B/2, and a valence band, whose spin goes with its valley, by
valley × g μ_B B/2. A gap that is common to all of these flavours lies at the filling

    ν = s + t φ,

where φ is the flux through a cell in units of h/e, and s and t are the sums of the flavours' own.

The work is divided as follows:

- landau_size.py checks the flux, and the size of its basis.
- landau.py writes the model's tables on Landau levels, with the elements of landau_waves.py.
- subbands.py gives the levels at any k from one diagonalisation.
- subband_edges.py finds their extremes, and labels.py the t of each gap.
- landau_spectrum.py takes one valley through those steps.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import constants

from .. import checks
from ..bands.continuum import model_couplings
from ..bands.levels import Levels, in_ev
from ..bands.search import part_of
from ..bands.valley import MAX_SIZE, mean_g
from ..errors import InputError, warn_accuracy
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Integers
from .landau_size import check_landau, checked_flux, field_of, largest_cutoff
from .landau_spectrum import Spectrum, valley_spectrum

#: μ_B in eV/T.
_BOHR_MAGNETON = constants.value("Bohr magneton in eV/T")
#: In eV. A larger error gets a warning, since it shows beside gaps of half a meV.
_WORST_ERROR = 1e-4
#: In eV. A larger min_gap is more likely to be in meV.
MAX_MIN_GAP = 0.09
#: The most steps along a side of the mesh, whose states are all held in memory.
_MAX_MESH = 24
#: A gap is in doubt up to so many times the edges' error, since both of its edges may be off.
_ERRORS_IN_A_GAP = 2
#: A cutoff is advised only if it is larger by this factor, since less adds hardly any levels.
_LEAST_RAISE = 1.02


class _Fields(NamedTuple):
    """The fields of ``Hofstadter`` into which it unpacks."""

    flux: Fraction
    field: float
    error_estimate: float
    edges: Floats
    gaps: Floats
    fillings: Floats
    s: Integers
    t: Integers


class Hofstadter(_Fields):
    """The magnetic subbands at one flux, and the gaps that all spins and valleys share.

    Args:
        flux: The signed fraction p/q of h/e through the result's cell.
        field: The field along +z, in T.
        error_estimate: How far in eV the subbands move at k = 0 if the cutoff falls by half a moiré
            wave vector, or twice their difference between opposite sides of the zone if that is
            more. It usually exceeds the error that the cutoff leaves.
        edges: The subbands in eV without Zeeman's energy, as [valley +1 or -1, subband, bottom or
            top]. Each subband holds 1/q states a cell.
        gaps: The bottom and the top of each gap in eV, ascending, of shape (gaps, 2).
        fillings: The electrons in the result's cell at each gap, which are s + t × flux.
        s: Each gap's filling at zero field, as its line in a Landau fan extrapolates.
        t: Each gap's Hall conductance, in e²/h.
    """

    #: The most in eV that the search of the zone, and its small basis, may have left in an edge. It
    #: is NaN in a record that no band model made.
    mesh_error: float = math.nan
    #: The bottom and the top in eV of each gap that ``gaps`` leaves out, with a warning, because it
    #: lies within the errors or its t is not resolved.
    doubtful_gaps: Floats = np.empty((0, 2))


class _Flavour(NamedTuple):
    """One spin in one valley, with its Zeeman energy in eV."""

    spectrum: Spectrum
    zeeman: float


class _Gap(NamedTuple):
    """A gap of all flavours, with its edges in eV. Its t is None if it is not resolved."""

    bottom: float
    top: float
    filling: Fraction
    t: Fraction | None


def hofstadter(
    model: Levels,
    flux: Fraction | float,
    count: int,
    mesh: int,
    g_factor: float,
    min_gap: float,
    progress: ProgressCallback | None,
) -> Hofstadter:
    """Return a model's subbands and labelled gaps, as its method of this name describes."""
    flux = checked_flux(flux)
    count = checks.whole(count, "count", 1, MAX_SIZE)
    mesh = checked_steps(mesh)
    g_factor = checks.number(g_factor, "g_factor")
    min_gap = in_ev(checks.positive(min_gap, "min_gap"), "min_gap", MAX_MIN_GAP)
    check_landau(type(model), model.result.layout, model.cutoff, [flux])

    valleys = _both_valleys(model, flux, count, mesh, min_gap, progress)
    field = field_of(flux, model.layout.area)
    flavours = _flavours(valleys, g_factor * _BOHR_MAGNETON * field / 2, model.RULES.valence_only)
    cutoff_error = max(valley.cutoff_error for valley in valleys)
    mesh_error = max(valley.mesh_error for valley in valleys)
    doubt = _ERRORS_IN_A_GAP * (cutoff_error + mesh_error)
    gaps = _common_gaps(flavours, flux, min_gap, model.RULES.valence_only)
    narrow = [gap for gap in gaps if gap.top - gap.bottom <= doubt]
    unresolved = [gap for gap in gaps if gap.t is None and gap not in narrow]
    certain = [gap for gap in gaps if gap not in narrow + unresolved]

    _warn_of_cutoff(model, flux, cutoff_error)
    _warn_of_mesh(flux, mesh, mesh_error)
    _warn_of_narrow_gaps(flux, narrow, doubt)
    _warn_of_unresolved_gaps(flux, unresolved, mesh)
    t = [gap.t for gap in certain if gap.t is not None]
    s = [gap.filling - hall * flux for gap, hall in zip(certain, t, strict=True)]
    spectrum = Hofstadter(
        flux=flux,
        field=field,
        error_estimate=cutoff_error,
        edges=np.array([valley.edges for valley in valleys]),
        gaps=_edges_of(certain),
        fillings=np.array([gap.filling for gap in certain], float),
        s=np.array([int(each) for each in s], np.int64),
        t=np.array([int(each) for each in t], np.int64),
    )
    spectrum.mesh_error = mesh_error
    spectrum.doubtful_gaps = _edges_of([gap for gap in gaps if gap not in certain])
    return spectrum


def checked_steps(mesh: Any, name: str = "mesh") -> int:
    """Return the number of steps along a side of the zone, or raise InputError."""
    steps = checks.whole(mesh, name, 2, _MAX_MESH)
    if steps % 2:
        raise InputError(
            f"{name} = {steps} is odd, and would miss the centre of the zone; give {steps + 1}."
        )
    return steps


def _both_valleys(
    model: Levels,
    flux: Fraction,
    count: int,
    mesh: int,
    min_gap: float,
    progress: ProgressCallback | None,
) -> tuple[Spectrum, Spectrum]:
    """Return the spectra of the valleys +1 and -1."""
    if progress:
        progress(0, 100)
    couplings = model_couplings(model)
    # Real tables have the twofold axis, which turns one valley into the other in the same field.
    solves = 1 if couplings.is_real else 2
    first = valley_spectrum(couplings, flux, count, mesh, min_gap, part_of(progress, 0, solves))
    second = first
    if not couplings.is_real:
        reverse = valley_spectrum(couplings, -flux, count, mesh, min_gap, part_of(progress, 1, 2))
        second = reverse._replace(hall={gap: -t for gap, t in reverse.hall.items()})
    if progress:
        progress(100, 100)
    return first, second


def _flavours(
    valleys: tuple[Spectrum, Spectrum], zeeman: float, is_valence: bool
) -> list[_Flavour]:
    """Return every spin and valley, where ``zeeman`` is g μ_B B/2 in eV."""
    if is_valence:
        return [_Flavour(valleys[0], zeeman), _Flavour(valleys[1], -zeeman)]
    return [_Flavour(valley, spin * zeeman) for valley in valleys for spin in (1, -1)]


def _common_gaps(
    flavours: list[_Flavour], flux: Fraction, min_gap: float, is_valence: bool
) -> list[_Gap]:
    """Return the ascending gaps of at least ``min_gap`` eV that no flavour's subbands enter."""
    edges = np.array([flavour.spectrum.edges + flavour.zeeman for flavour in flavours])
    bottoms = edges[..., 0]
    tops = edges[..., 1]
    gaps = []
    for gap_top in np.unique(bottoms):
        is_below = bottoms < gap_top
        counts = is_below.sum(axis=1).tolist()
        # Past a flavour's first or last subband lie others, unless that is a valence band's top.
        if min(counts) == 0 or (max(counts) == edges.shape[1] and not is_valence):
            continue
        gap_bottom = tops[is_below].max()
        if gap_top - gap_bottom < min_gap:
            continue
        pairs = [(each.spectrum, count) for each, count in zip(flavours, counts, strict=True)]
        levels = sum((spectrum.first_level + count for spectrum, count in pairs), Fraction(0))
        halls = [spectrum.hall[count] for spectrum, count in pairs if count in spectrum.hall]
        t = sum(halls, Fraction(0)) if len(halls) == len(flavours) else None
        gaps.append(_Gap(gap_bottom, gap_top, levels / flux.denominator, t))
    return gaps


def _edges_of(gaps: list[_Gap]) -> Floats:
    """Return the bottom and the top of each gap in eV, of shape (gaps, 2)."""
    return np.array([(gap.bottom, gap.top) for gap in gaps]).reshape(-1, 2)


def _warn_of_cutoff(model: Levels, flux: Fraction, error: float) -> None:
    """Warn if the cutoff leaves a large error, in eV."""
    if error <= _WORST_ERROR:
        return
    layout = model.result.layout
    advised = largest_cutoff(model.RULES, layout, model.cutoff + mean_g(layout), flux)
    remedy = "It is at its limit for this flux."
    if advised and advised > _LEAST_RAISE * model.cutoff:
        remedy = f"Raise it, as to cutoff={advised} (--cutoff {advised})."
    warn_accuracy(
        f"The cutoff of {model.cutoff:.3g}/Å may leave errors of {1e3 * error:.2g} meV in the "
        f"subbands at the flux {flux}. {remedy}"
    )


def _finer_mesh(mesh: int) -> str:
    """Return the advice to raise the mesh, or the words that it cannot be raised."""
    if mesh == _MAX_MESH:
        return "The mesh is at its limit."
    advised = min(2 * mesh, _MAX_MESH)
    return f"Raise the mesh, as to mesh={advised} (--mesh {advised})."


def _warn_of_mesh(flux: Fraction, mesh: int, error: float) -> None:
    """Warn if the search of the zone leaves a large error, in eV."""
    if error > _WORST_ERROR:
        warn_accuracy(
            f"The search of the zone may leave an error of {1e3 * error:.2g} meV in the subbands' "
            f"edges at the flux {flux}. {_finer_mesh(mesh)}"
        )


def _fillings_in_words(gaps: list[_Gap]) -> str:
    """Return the subject of a sentence about these gaps."""
    fillings = ", ".join(f"{float(gap.filling):.4g}" for gap in gaps)
    if len(gaps) == 1:
        return f"the gap at the filling {fillings} is"
    return f"the gaps at the fillings {fillings} are"


def _warn_of_narrow_gaps(flux: Fraction, gaps: list[_Gap], doubt: float) -> None:
    """Warn of gaps that the errors could close, which is by up to ``doubt`` in eV."""
    if gaps:
        advised = 1.1 * doubt  # Rounding then keeps it above the doubt.
        warn_accuracy(
            f"At the flux {flux}, {_fillings_in_words(gaps)} left out, since the errors could "
            f"close a gap of {1e3 * doubt:.2g} meV. Raise the cutoff, or pass over such gaps "
            f"with min_gap={advised:.2g} (--min-gap {1e3 * advised:.2g})."
        )


def _warn_of_unresolved_gaps(flux: Fraction, gaps: list[_Gap], mesh: int) -> None:
    """Warn of gaps whose t the Berry fluxes do not give."""
    if gaps:
        warn_accuracy(
            f"At the flux {flux}, {_fillings_in_words(gaps)} left out, since the mesh does not "
            f"resolve the Hall conductance there. {_finer_mesh(mesh)}"
        )
