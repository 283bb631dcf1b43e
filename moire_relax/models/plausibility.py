"""Notice numbers that no two-dimensional crystal has, as when a unit is wrong."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from .. import checks
from ..errors import InputError, warn_accuracy

if TYPE_CHECKING:
    from .base import Members
    from .bilayer import Bilayer, Layer


class Usual(NamedTuple):
    """The range of a constant's size that holds the known materials with room to spare."""

    low: float
    high: float
    unit: str
    #: A sentence that names the likely mistake.
    advice: str = "Check the units: eV for meV is a factor of 1000."
    #: A value this many times beyond the range is refused. A test of a limit, such as a very stiff
    #: layer, stays within the default, and products of such values are far from overflowing.
    margin: float = 1e9

    def doubt(self, value: float | None, name: str) -> str:
        """Return a warning's text if the value is out of range, or "". None and 0 are in range."""
        if not value or self.low <= abs(value) <= self.high:
            return ""
        amount = f"{value:.4g} {self.unit}".rstrip()
        return f"{name} is {amount}, where {self.low:g} to {self.high:g} is usual"

    def number(self, value: Any, name: str) -> float:
        """Return the value as a float. Warn if it is out of range, and refuse it if far out."""
        number = checks.number(value, name)
        doubt = self.doubt(number, name)
        if not doubt:
            return number
        if not self.low / self.margin <= abs(number) <= self.high * self.margin:
            raise InputError(f"{doubt}. {self.advice}")
        warn_accuracy(f"{doubt}. {self.advice}")
        return number

    def positive(self, value: Any, name: str) -> float:
        """Return a value above zero as a float, with the warning and the refusal of ``number``."""
        return self.number(checks.positive(value, name), name)

    def optional_positive(self, value: Any, name: str) -> float | None:
        """Return None for None, and otherwise what ``positive`` returns."""
        return None if value is None else self.positive(value, name)


# A known material's value, multiplied or divided by 1000, lies outside each of these ranges.
_MODULUS = Usual(0.2, 60.0, "eV/Å²")
_ADHESION = Usual(2e-5, 5e-2, "eV/Å²")
LENGTH = Usual(1.5, 15.0, "Å", "Check the units: 1 Å is 0.1 nm, or 100 pm.")
BENDING_STIFFNESS = Usual(0.05, 200.0, "eV")
SPACING_STIFFNESS = Usual(0.002, 2.0, "eV/Å⁴")
#: A support may be as soft as one likes, and is seldom much stiffer than contact with a crystal.
SUBSTRATE = SPACING_STIFFNESS._replace(low=0.0)


def implausibility(model: Bilayer | Members) -> str:
    """Return a warning that lists each of a model's numbers that is out of range, or ""."""
    largest = max(map(abs, model.shells + model.sine_shells), default=0.0)
    adhesion_doubt = _ADHESION.doubt(largest, "the largest adhesion coefficient")
    modulus_doubts = []
    other_doubts = []
    for owner, layer in _distinct_layers(model).items():
        modulus_doubts.append(_MODULUS.doubt(layer.bulk_modulus, f"{owner}bulk_modulus"))
        modulus_doubts.append(_MODULUS.doubt(layer.shear_modulus, f"{owner}shear_modulus"))
        other_doubts.append(LENGTH.doubt(layer.lattice_constant, f"{owner}lattice_constant"))
        stiffness = layer.bending_stiffness
        other_doubts.append(BENDING_STIFFNESS.doubt(stiffness, f"{owner}bending_stiffness"))
    other_doubts.append(LENGTH.doubt(model.height_aa, "height_aa"))
    other_doubts.append(LENGTH.doubt(model.height_ab, "height_ab"))
    if model.height_ba != model.height_ab:
        other_doubts.append(LENGTH.doubt(model.height_ba, "height_ba"))
    other_doubts.append(SPACING_STIFFNESS.doubt(model.spacing_stiffness, "spacing_stiffness"))
    doubts = "; ".join(filter(None, [adhesion_doubt, *modulus_doubts, *other_doubts]))
    if not doubts:
        return ""
    si_hint = " 1 eV/Å² is 16.02 N/m." if any(modulus_doubts) else ""
    return f"{doubts}. {_MODULUS.advice}{si_hint}"


def is_plausible_spacing(spacing: float) -> bool:
    """Return whether two layers can be this many Å apart."""
    return LENGTH.low <= spacing <= LENGTH.high


def _distinct_layers(model: Bilayer | Members) -> dict[str, Layer | Members]:
    """Return the layers that differ in their numbers, by the word that goes before their names."""
    if model.top is None or model.bottom is None:
        return {"": model}
    if attrs.evolve(model.top, atoms=model.bottom.atoms) == model.bottom:
        return {"": model.top}
    return {"top ": model.top, "bottom ": model.bottom}
