"""Carrier densities, and the twist that a measured density of full filling implies.

A cell of area Ω with ν electrons has the density n = ν/Ω. The moiré's cell is a layer's own,
(√3/2) a², divided by |det A|. With the principal strains ε1 and ε2 and the mismatch δ, that gives

    θ² = ±(√3/2) a² |n/ν| - (ε1 + δ)(ε2 + δ).

The upper sign belongs to a moiré that the twist dominates. The lower one has an answer only if
the strain is large enough to dominate.
"""

from __future__ import annotations

import math

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats
from .strain import Heterostrain

#: The square ångströms in a square centimetre.
SQUARE_CM = 1e16
#: In cm⁻². Graphene has this density of full filling at 0.0002°, so a lower one is in another unit.
_LEAST_DENSITY = 1e5
#: A squared twist that is negative by less than this share of det A is zero, up to rounding.
_ROUNDING = 1e-9


def carrier_density(fillings: Floats, area: float) -> Floats:
    """Return the densities in cm⁻² of so many electrons in a cell of this area in Å²."""
    return fillings * (SQUARE_CM / area)


def twist_at_density(
    density: float,
    filling: float,
    strain: Heterostrain,
    lattice_constant: float,
    mismatch: float,
    *,
    max_twist_deg: float,
    name: str = "density",
) -> float:
    """Return the twist in degrees at which a moiré cell holds ``filling`` carriers at a density.

    If a second twist does so too, because the strain can dominate, a warning names it.

    Raises:
        InputError: No twist up to ``max_twist_deg`` gives this density, which ``name`` labels.
    """
    given = f"{name} {density:g}" if name.startswith("-") else f"{name} = {density:g}"
    if abs(density) < _LEAST_DENSITY:
        raise InputError(f"{given} is too low for any moiré. Give it in cm⁻², such as 3.37e12.")
    # The density at which the moiré's cell would be as small as a layer's own.
    atomic_density = abs(filling) * SQUARE_CM / (math.sqrt(3) / 2 * lattice_constant**2)
    determinant = abs(density) / atomic_density
    untwisted = (strain.eps1 + mismatch) * (strain.eps2 + mismatch)
    if determinant - untwisted < -_ROUNDING * determinant:
        raise InputError(
            f"{given} is below the {atomic_density * untwisted:.5g} cm⁻² that the mismatch and "
            "the strain give without any twist, and a twist only raises that. For aligned layers, "
            "give a twist of 0."
        )
    twist = math.degrees(math.sqrt(max(determinant - untwisted, 0)))
    if twist > max_twist_deg:
        raise InputError(
            f"{given} needs a twist beyond {max_twist_deg:g}°. Give it in cm⁻², such as 3.37e12; "
            "1 m⁻² is 1e-4 cm⁻²."
        )
    if -determinant - untwisted > 0:
        other = math.degrees(math.sqrt(-determinant - untwisted))
        warn_accuracy(
            f"With this strain, {given} fits a twist of {twist:.5g}°, which is taken, and also "
            f"one of {other:.5g}°, at which the strain dominates. For that, give the twist itself."
        )
    return twist
