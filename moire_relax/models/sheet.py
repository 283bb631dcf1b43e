"""One layer in its place in a stack."""

from __future__ import annotations

import re
from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import NO_STRAIN, Heterostrain, small_twist
from ..geometry.strain import a_strain
from .bilayer import Layer

_MAX_OFFSET = 1e6  # beyond which a float no longer tells the stacking


def valid_offset(value: Any, name: str) -> tuple[float, float]:
    """Return an offset as two fractions, of a1 and of a2, or raise InputError."""
    ordered = isinstance(value, tuple | list) or getattr(value, "ndim", None) == 1
    fractions = checks.number_tuple(value, name) if ordered else ()
    if len(fractions) != 2 or max(map(abs, fractions)) > _MAX_OFFSET:
        raise InputError(
            f"{name} = {value!r} is no offset; give two fractions, of a1 and of a2. AB stacking "
            "has a third of each."
        )
    return fractions[0], fractions[1]


def lettered_offsets(value: Any, name: str) -> list[tuple[float, float]]:
    """Return the offset of each letter of a text: A is zero, B is (1/3, 1/3), and C twice that."""
    letters = re.sub(r"[\s,-]", "", checks.text(value, name)).upper()
    if not re.fullmatch("[ABC]+", letters):
        raise InputError(
            f"{name} = {value!r} is unknown; give the letters A, B and C, such as ABA."
        )
    fractions = ["ABC".index(letter) / 3 for letter in letters]
    return [(fraction, fraction) for fraction in fractions]


def _layer(value: Any, name: str) -> Layer | None:
    """Return the value if it is a Layer or None, and otherwise raise InputError."""
    example = "Layer(bulk_modulus, shear_modulus, lattice_constant), or a Bilayer's top or bottom"
    return None if value is None else checks.instance(value, name, Layer, example)


@attrs.frozen
class Sheet:
    """One layer of a stack, with its own twist, strain and offset.

    Args:
        twist_deg: The layer's anticlockwise rotation in degrees, within ±30.
        strain: The layer's uniform strain.
        offset: The layer's shift, in fractions of a1 and a2.
        rigid: Whether the layer keeps its shape. It still slides unless the offsets of its
            interfaces are held fixed.
        layer: The material. Without it, the sheet has the moduli and the lattice constant that its
            interfaces agree on.

    Raises:
        InputError: An argument is not valid.
    """

    twist_deg: float = attrs.field(default=0.0, **checked(small_twist))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(a_strain))
    offset: tuple[float, float] = attrs.field(default=(0.0, 0.0), **checked(valid_offset))
    rigid: bool = attrs.field(default=False, **checked(checks.boolean))
    layer: Layer | None = attrs.field(default=None, **checked(_layer))
