"""A Landau fan: its fluxes, the work at each, and the lines that its gaps lie on.

A gap at the flux φ has the filling s + tφ. Since φ = B Ω e/h in a cell of area Ω, the gaps that
share (s, t) lie on one straight line in density and field,

    n = s/Ω + t B e/h.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from scipy import constants

from .. import checks
from ..bands.choice import from_mev
from ..bands.valley import MAX_SIZE
from ..errors import collecting_warnings, warn_accuracy
from ..models.layout import Layout
from .hofstadter import MAX_MIN_GAP, Hofstadter, checked_steps
from .landau_size import check_landau

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian

#: The density e/h of one Landau level in one tesla, in cm⁻².
_LEVEL_DENSITY = 1e-4 * constants.e / constants.h
#: A flux takes about the first of these times q × bands^1.5 to search the zone, and the second
#: times the cube of its states to diagonalise. Both are fitted to graphene on one core. Valleys
#: that differ take two or three times as long.
_SEARCH_SECONDS = 0.27
_SECONDS_PER_CUBED_SIZE = 1e-9
#: What differs between warnings of one kind: numbers, commas, spaces, and the forms of the plural.
_PARTICULARS = re.compile(r"[-+]?\d[\d./]*(?:e[-+]?\d+)?|[, ]|\b(?:is|are)\b|s\b")


class FanSettings(NamedTuple):
    """The arguments of ``hofstadter`` that all fluxes of a fan share, with ``min_gap`` in eV."""

    bands: int
    mesh: int
    g_factor: float
    min_gap: float


class SolvedFlux(NamedTuple):
    """The spectrum at one flux, with the warnings that came with it."""

    spectrum: Hofstadter
    warnings: list[str]


class FanLine(NamedTuple):
    """The gaps of a fan that share their two integers."""

    s: int
    t: int
    #: The fluxes at which the gap is open, ascending, and its width in eV at each.
    fluxes: list[Fraction]
    widths: list[float]


def checked_settings(count: int, mesh: int, g_factor: float, min_gap_mev: float) -> FanSettings:
    """Return a fan's settings from the values of its flags, or raise InputError naming a flag."""
    min_gap = from_mev(checks.positive(min_gap_mev, "--min-gap"), "--min-gap", MAX_MIN_GAP)
    return FanSettings(
        bands=checks.whole(count, "--count", 1, MAX_SIZE),
        mesh=checked_steps(mesh, "--mesh"),
        g_factor=checks.number(g_factor, "--g-factor"),
        min_gap=min_gap,
    )


def fan_fluxes(largest_q: int) -> list[Fraction]:
    """Return every flux p/q in (0, 1] with q up to a limit, by q and then by p.

    The work grows with q. So the cheapest come first, and a fan that is stopped early is the whole
    fan of a smaller limit, and a little more.
    """
    return [
        Fraction(p, q)
        for q in range(1, largest_q + 1)
        for p in range(1, q + 1)
        if math.gcd(p, q) == 1
    ]


def checked_fluxes(
    kind: type[Hamiltonian], layout: Layout, cutoff: float, largest_q: int
) -> list[Fraction]:
    """Return the fluxes of ``fan_fluxes``, or refuse a fan that this band model cannot give."""
    # The limit is doubled step by step, since an absurd one has too many fluxes even to list.
    limit = 1
    while limit < largest_q:
        check_landau(kind, layout, cutoff, fan_fluxes(limit))
        limit *= 2
    fluxes = fan_fluxes(largest_q)
    check_landau(kind, layout, cutoff, fluxes)
    return fluxes


def forecast_seconds(sizes: Mapping[Fraction, int], bands: int, jobs: int) -> float:
    """Return a rough time for a fan, from the number of states at each of its fluxes."""
    seconds = [
        _SEARCH_SECONDS * flux.denominator * bands**1.5 + _SECONDS_PER_CUBED_SIZE * size**3
        for flux, size in sizes.items()
    ]
    return float(max(sum(seconds) / jobs, *seconds))


def solve_flux(hamiltonian: Hamiltonian, flux: Fraction, settings: FanSettings) -> SolvedFlux:
    """Return the spectrum at one flux. Its warnings are returned, since a worker shows none."""
    with collecting_warnings() as messages:
        spectrum = hamiltonian.hofstadter(
            flux, settings.bands, settings.mesh, settings.g_factor, settings.min_gap
        )
    return SolvedFlux(spectrum, messages)


def warn_once(solved: Sequence[SolvedFlux]) -> None:
    """Issue one warning for all those that differ only in their numbers, and name their fluxes.

    Its words are those of the flux with the largest error.
    """
    kinds: dict[str, dict[Fraction, str]] = {}
    for spectrum, messages in sorted(solved, key=lambda each: -each.spectrum.error_estimate):
        for message in messages:
            kinds.setdefault(_PARTICULARS.sub("", message), {}).setdefault(spectrum.flux, message)
    for by_flux in kinds.values():
        message, *other_messages = by_flux.values()
        other_fluxes = list(by_flux)[1:]
        if set(other_messages) - {message}:
            noun = "fluxes" if len(other_fluxes) > 1 else "flux"
            message += f" The like holds at the {noun} {flux_words(other_fluxes)}."
        warn_accuracy(message)


def flux_words(fluxes: Sequence[Fraction]) -> str:
    """Return some fluxes in ascending order, as "1/3, 1/2, 1"."""
    return ", ".join(map(str, sorted(fluxes)))


def density_of_one_electron(spectrum: Hofstadter) -> float:
    """Return the density in cm⁻² of one electron in the cell of a spectrum."""
    return float(_LEVEL_DENSITY * spectrum.field / spectrum.flux)


def fan_lines(spectra: Sequence[Hofstadter]) -> list[FanLine]:
    """Return the lines that the gaps lie on, with the most prominent first.

    A line is prominent if its gaps are wide and many. One that is seen at a single flux comes
    after all others, since a lone gap shows no line in a measured fan.
    """
    lines: dict[tuple[int, int], FanLine] = {}
    for spectrum in sorted(spectra, key=lambda each: each.flux):
        labels = zip(spectrum.s.tolist(), spectrum.t.tolist(), strict=True)
        for (s, t), (bottom, top) in zip(labels, spectrum.gaps.tolist(), strict=True):
            line = lines.setdefault((s, t), FanLine(s, t, [], []))
            line.fluxes.append(spectrum.flux)
            line.widths.append(top - bottom)
    return sorted(lines.values(), key=lambda line: (len(line.fluxes) == 1, -sum(line.widths)))
