"""A flux, its field, and the size of its Landau basis, which are all known before any work is done.

A flux φ = p/q of h/e through a cell of area Ω has the field B = φ h/(eΩ), and the magnetic length
ℓ² = Ω/(2π|φ|). The cutoff Λ keeps the Landau levels up to

    N = ⌈Λ²ℓ²/2⌉ + 4,

each with |p| guiding centres. So the basis has about q times as many states as the plane waves
have, and the further levels add to that in proportion to |p|.
"""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from scipy import constants

from .. import checks
from ..bands.dirac import DiracHamiltonian
from ..bands.levels import Levels
from ..bands.orbital_layers import orbital_layers
from ..bands.parabolic import ParabolicHamiltonian
from ..bands.valley import MAX_SIZE, Rules, checked_cutoff, mean_g
from ..errors import InputError, UnsupportedProblemError
from ..models.layout import Layout

#: h/e in T Å².
_FLUX_QUANTUM = constants.h / constants.e / constants.angstrom**2
#: The largest q that is read from a float. Hardly any basis with a larger one fits.
_MAX_FLOAT_DENOMINATOR = 100
#: A float is a fraction if it differs from it by less than this share, which is for rounding.
_ROUNDING = 1e-9
#: The levels that are kept beyond the cutoff, since a strong field leaves few within it.
_FURTHER_LEVELS = 4
#: The factor between the cutoffs that are tried for advice.
_CUTOFF_STEP = 0.98


def checked_flux(flux: Any, name: str = "flux") -> Fraction:
    """Return a flux in units of h/e as a fraction, or raise InputError."""
    if isinstance(flux, numbers.Rational) and not isinstance(flux, bool):
        fraction = Fraction(int(flux.numerator), int(flux.denominator))
    else:
        value = checks.number(flux, name)
        fraction = Fraction(value).limit_denominator(_MAX_FLOAT_DENOMINATOR)
        if abs(fraction - value) > _ROUNDING * abs(value):
            example = fraction or Fraction(1, 6)
            raise InputError(
                f"{name} = {value!r} is no fraction p/q with q up to {_MAX_FLOAT_DENOMINATOR}. "
                f"Give the flux through a cell in units of h/e, as {example!r}."
            )
    if fraction == 0:
        raise InputError(
            f"{name} = 0 has no Landau levels. Give a fraction of h/e, as Fraction(1, 6), or take "
            "the model's levels without a field."
        )
    return fraction


def field_of(flux: Fraction | float, area: float) -> float:
    """Return the field in T that puts a flux, in units of h/e, through an area in Å²."""
    return float(flux) * _FLUX_QUANTUM / area


def highest_level(layout: Layout, cutoff: float, flux: Fraction) -> int:
    """Return N, the highest Landau level that a cutoff in 1/Å keeps."""
    at_unit_flux = cutoff**2 * layout.area / (4 * math.pi)
    # Fractions do not overflow, however large q is.
    return math.ceil(Fraction(at_unit_flux) / abs(flux)) + _FURTHER_LEVELS


def landau_size(rules: Rules, layout: Layout, cutoff: float, flux: Fraction) -> int:
    """Return the number of states in one valley's Landau basis, for a cutoff in 1/Å."""
    # The second sublattice of graphene lacks the highest level.
    levels = rules.orbitals * highest_level(layout, cutoff, flux) + 1
    return orbital_layers(layout).count * abs(flux.numerator) * levels


def check_landau(
    kind: type[Levels], layout: Layout, cutoff: float | None, fluxes: Iterable[Fraction]
) -> None:
    """Refuse a band model that has no Landau levels, or fluxes whose basis is too large.

    Args:
        kind: The class of the band model.
        layout: The layers and their cell, which need not be relaxed yet.
        cutoff: Λ in 1/Å, or None for the model's default.
        fluxes: One flux in units of h/e, or all those of a fan.

    Raises:
        UnsupportedProblemError: For the projected model, or if a basis is past the limit.
    """
    if not issubclass(kind, DiracHamiltonian | ParabolicHamiltonian):
        raise UnsupportedProblemError(
            f"Landau levels need a continuum model, which {kind.__name__} is not. Use "
            "DiracHamiltonian (--hamiltonian dirac)."
        )
    rules = kind.RULES
    cutoff = checked_cutoff(layout, cutoff, rules)
    fluxes = list(fluxes)
    too_large = [flux for flux in fluxes if not _fits(rules, layout, cutoff, flux)]
    if not too_large:
        return
    first = min(too_large, key=lambda flux: flux.denominator)
    if len(fluxes) > 1 and first.denominator > 1:
        largest = first.denominator - 1
        remedy = f"The largest q at which all of these fluxes fit is {largest} (--fan {largest})."
    else:
        remedy = _remedy_for_one_flux(rules, layout, cutoff, first)
    raise UnsupportedProblemError(
        f"The flux {first} needs a Landau basis of {landau_size(rules, layout, cutoff, first):,} "
        f"states, past the limit of {MAX_SIZE:,}. {remedy}"
    )


def largest_cutoff(rules: Rules, layout: Layout, cutoff: float, flux: Fraction) -> float | None:
    """Return a Λ of three digits, up to about ``cutoff``, at which a flux fits, or else None."""
    while (rounded := float(f"{cutoff:.3g}")) >= mean_g(layout):
        if _fits(rules, layout, rounded, flux) and rounded <= rules.largest_cutoff(layout):
            return rounded
        cutoff *= _CUTOFF_STEP
    return None


def _fits(rules: Rules, layout: Layout, cutoff: float, flux: Fraction) -> bool:
    """Return whether a flux's Landau basis is within the limit."""
    return landau_size(rules, layout, cutoff, flux) <= MAX_SIZE


def _largest_denominator(rules: Rules, layout: Layout, cutoff: float, numerator: int) -> int:
    """Return the largest q at which a flux with this p, in lowest terms, fits, or else 0."""
    denominators = [q for q in range(1, MAX_SIZE) if math.gcd(numerator, q) == 1]
    fitting = bisect.bisect_left(
        denominators, True, key=lambda q: not _fits(rules, layout, cutoff, Fraction(numerator, q))
    )
    return denominators[fitting - 1] if fitting else 0


def _remedy_for_one_flux(rules: Rules, layout: Layout, cutoff: float, flux: Fraction) -> str:
    """Return the advice for a flux that does not fit: a smaller q, or p, or a lower cutoff."""
    for numerator in (flux.numerator, 1 if flux > 0 else -1):
        if largest := _largest_denominator(rules, layout, cutoff, numerator):
            return (
                f"The basis grows with both p and q of a flux p/q. With p = {numerator}, the "
                f"largest q that fits is {largest}."
            )
    if lower := largest_cutoff(rules, layout, cutoff, Fraction(1)):
        return (
            f"No flux fits at this cutoff. The flux 1 does at cutoff={lower} (--cutoff {lower}), "
            "but heed its error."
        )
    return "No flux fits at any cutoff. Take a smaller cell, or fewer layers."
