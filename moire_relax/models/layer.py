"""The material of one layer, and the equal layers that two unequal ones act like.

Unequal layers relax like two equal ones with

    G = H(G_top, G_bottom)  and  K + G = H(K_top + G_top, K_bottom + G_bottom),

where K and G are the bulk and shear moduli, and H is the harmonic mean. G resists transverse waves
and K + G longitudinal ones. Each layer carries a fraction of a wave that is inversely proportional
to its own modulus for that wave.
"""

from __future__ import annotations

import math
from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..geometry import lattice
from ..pickling import with_later_fields
from .basis import Basis, valid_basis

LAYERS = ("top", "bottom")
#: The fields of a Layer that are left out where they are not known.
OPTIONAL = ("atoms", "bending_stiffness")


@with_later_fields
@attrs.frozen(repr=False)
class Layer:
    """The material of one layer.

    Args:
        bulk_modulus: K in eV/Å².
        shear_modulus: G in eV/Å².
        lattice_constant: a in Å.
        name: The material's name.
        atoms: A row of (symbol, site, height in Å) for each atom of the unit cell. The sites are
            "A" at -(a1 + a2)/3, "B" at (a1 + a2)/3 and "H" at 0, as they lie in the bilayer's AA
            stacking, which is the one of highest energy.
        bending_stiffness: The bending stiffness in eV, if it is known.

    Raises:
        InputError: A number is not positive, or the atoms are not valid.
    """

    bulk_modulus: float = attrs.field(**checked(checks.positive))
    shear_modulus: float = attrs.field(**checked(checks.positive))
    lattice_constant: float = attrs.field(
        default=lattice.GRAPHENE_LATTICE_CONSTANT, **checked(checks.positive)
    )
    name: str = attrs.field(default="", **checked(checks.text))
    atoms: Basis = attrs.field(default=(), **checked(valid_basis))
    bending_stiffness: float | None = attrs.field(
        default=None, **checked(checks.optional_positive), kw_only=True
    )

    def __repr__(self) -> str:
        values = attrs.asdict(self, recurse=False)
        values["atoms"] = tuple(tuple(atom) for atom in self.atoms)
        shown = [
            f"{key}={value!r}" for key, value in values.items() if value or key not in OPTIONAL
        ]
        return f"Layer({', '.join(shown)})"


@attrs.frozen(repr=False)
class BareLayer(Layer):
    """A layer that is known only from its atoms. Its moduli are NaN."""

    bulk_modulus: float = attrs.field(default=math.nan, init=False, eq=False)
    shear_modulus: float = attrs.field(default=math.nan, init=False, eq=False)
    lattice_constant: float = attrs.field(kw_only=True, **checked(checks.positive))


def valid_layer(value: Any, name: str) -> Layer:
    """Return the value if it is a Layer, and otherwise raise InputError."""
    example = "Layer(bulk_modulus, shear_modulus, lattice_constant)"
    return checks.instance(value, name, Layer, example)


def _harmonic_mean(first: float, second: float) -> float:
    """Return the harmonic mean, which for equal numbers is that number to the last bit."""
    return first if first == second else 2 * first * second / (first + second)


def equivalent_numbers(top: Layer, bottom: Layer) -> dict[str, Any]:
    """Return the members of a model that follow from its two layers, by their names.

    The bending stiffness is None unless the layers have the same.
    """
    shear_modulus = _harmonic_mean(top.shear_modulus, bottom.shear_modulus)
    top_moduli = (top.bulk_modulus, top.shear_modulus)
    bottom_moduli = (bottom.bulk_modulus, bottom.shear_modulus)
    if top_moduli == bottom_moduli:
        bulk_modulus = top.bulk_modulus
    else:
        bulk_modulus = _harmonic_mean(sum(top_moduli), sum(bottom_moduli)) - shear_modulus
    lattice_constant = (top.lattice_constant + bottom.lattice_constant) / 2
    bend_alike = top.bending_stiffness == bottom.bending_stiffness
    return {
        "bulk_modulus": bulk_modulus,
        "shear_modulus": shear_modulus,
        "lattice_constant": lattice_constant,
        "mismatch": (top.lattice_constant - bottom.lattice_constant) / lattice_constant,
        "bending_stiffness": top.bending_stiffness if bend_alike else None,
    }
