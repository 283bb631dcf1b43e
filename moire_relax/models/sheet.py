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
    """Two fractions, of a1 and of a2."""
    ordered = isinstance(value, tuple | list) or getattr(value, "ndim", None) == 1
    fractions = checks.number_tuple(value, name) if ordered else ()
    if len(fractions) != 2 or max(map(abs, fractions)) > _MAX_OFFSET:
        raise InputError(
            f"{name} = {value!r} is no offset; give two fractions, of a1 and of a2. AB stacking "
            "has a third of each."
        )
    return fractions[0], fractions[1]


def lettered_offsets(value: Any, name: str) -> list[tuple[float, float]]:
    """The offset of each letter: A is zero, B is (1/3, 1/3), and C is twice that."""
    letters = re.sub(r"[\s,-]", "", checks.text(value, name)).upper()
    if not re.fullmatch("[ABC]+", letters):
        raise InputError(
            f"{name} = {value!r} is unknown; give the letters A, B and C, such as ABA."
        )
    return [("ABC".index(letter) / 3,) * 2 for letter in letters]


def _layer(value: Any, name: str) -> Layer | None:
    example = "Layer(bulk_modulus, shear_modulus, lattice_constant), or a Bilayer's top or bottom"
    return None if value is None else checks.instance(value, name, Layer, example)


@attrs.frozen
class Sheet:
    """A layer with its own twist and strain, shifted by ``offset``, in fractions of a1 and a2.

    A ``rigid`` sheet does not deform, but still slides unless its interfaces are held. Without
    ``layer``, it has the moduli and the lattice constant that its interfaces agree on.
    """

    twist_deg: float = attrs.field(default=0.0, **checked(small_twist))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(a_strain))
    offset: tuple[float, float] = attrs.field(default=(0.0, 0.0), **checked(valid_offset))
    rigid: bool = attrs.field(default=False, **checked(checks.boolean))
    layer: Layer | None = attrs.field(default=None, **checked(_layer))
