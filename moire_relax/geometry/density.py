"""Carrier densities, and the twist that a measured density of full filling implies.

A cell of area Ω with ν electrons has the density n = ν/Ω. The moiré's cell is a layer's own,
(√3/2) a², divided by |det A|. With the principal strains ε1 and ε2 and the mismatch δ, that gives

    θ² = ±(√3/2) a² |n/ν| - (ε1 + δ)(ε2 + δ).

The upper sign belongs to a moiré that the twist dominates.
"""

from __future__ import annotations

from ..numerics.arrays import Floats

#: The square ångströms in a square centimetre.
SQUARE_CM = 1e16


def carrier_density(fillings: Floats, area: float) -> Floats:
    """Return the densities in cm⁻² of so many electrons in a cell of this area in Å²."""
    return fillings * (SQUARE_CM / area)
