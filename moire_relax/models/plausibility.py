"""Notice a model whose numbers no two-dimensional crystal has, as after a slip of units."""

import attrs

from .bilayer import Bilayer

# Each range holds the known materials with room to spare, and none of them times or over 1000.
_MODULI = (0.2, 60.0)
_ADHESION = (2e-5, 5e-2)
_LENGTHS = (1.5, 15.0)


def implausibility(bilayer: Bilayer) -> str:
    """Words on each value that is out of range, or nothing."""
    values = {"the largest adhesion coefficient": (_largest(bilayer), "eV/Å²", _ADHESION)}
    for side, layer in (("top", bilayer.top), ("bottom", bilayer.bottom)):
        owner = (
            ""
            if attrs.evolve(bilayer.top, atoms=bilayer.bottom.atoms) == bilayer.bottom
            else f"{side} "
        )
        values[f"{owner}bulk_modulus"] = (layer.bulk_modulus, "eV/Å²", _MODULI)
        values[f"{owner}shear_modulus"] = (layer.shear_modulus, "eV/Å²", _MODULI)
        values[f"{owner}lattice_constant"] = (layer.lattice_constant, "Å", _LENGTHS)
    values["height_aa"] = (bilayer.height_aa or 0.0, "Å", _LENGTHS)
    values["height_ab"] = (bilayer.height_ab or 0.0, "Å", _LENGTHS)
    if bilayer.height_ba != bilayer.height_ab:
        values["height_ba"] = (bilayer.height_ba or 0.0, "Å", _LENGTHS)
    strange = [
        f"{name} is {value:.4g} {unit}, where {low:g} to {high:g} is usual"
        for name, (value, unit, (low, high)) in values.items()
        if value and not low <= value <= high
    ]
    remedy = "Check the units: eV for meV is a factor of 1000."
    return f"{'; '.join(strange)}. {remedy}" if strange else ""


def is_plausible_spacing(spacing: float) -> bool:
    """Whether two layers can be this many Å apart."""
    return _LENGTHS[0] <= spacing <= _LENGTHS[1]


def _largest(bilayer: Bilayer) -> float:
    return max(map(abs, bilayer.shells + bilayer.sine_shells), default=0.0)
