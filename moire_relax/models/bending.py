"""What lets layers leave their plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice
from .bilayer import Bilayer, potential
from .plausibility import BENDING_STIFFNESS, SPACING_STIFFNESS, SUBSTRATE
from .potential import Potential, potential_of
from .registry import described, usual_spacing

GPA = 1 / 160.2176634  # eV/Å³
#: In Å: how far a pressure may close a spacing, and from where that is less sure.
MOST_SQUEEZE, SURE_SQUEEZE = 0.4, 0.12


def _stiffness(value: Any, name: str) -> float | tuple[float, ...] | None:
    if isinstance(value, list | tuple) or getattr(value, "ndim", None):
        return tuple(checks.positive(x, f"{name}[{i}]") for i, x in enumerate(value))
    return checks.optional_positive(value, name)


def not_negative(value: Any, name: str) -> float:
    """A spring or a pressure."""
    if (number := checks.number(value, name)) < 0:
        raise InputError(f"{name} = {number:g} is negative; give a positive value, or 0 for none.")
    return number


def _cell(value: Any, name: str) -> str:
    return checks.choice(value, name, ("free", "fixed"))


@attrs.frozen
class Bending:
    """Give it to a Stack, and each layer that is not rigid gains a height.

    ``stiffness`` is the bending stiffness in eV, and ``spacing_stiffness`` holds neighbours apart,
    in eV/Å⁴. Each is one number, or one for each layer or interface, or None for the models' own.
    ``substrate`` is a spring under the bottom layer in eV/Å⁴; contact with a crystal is about the
    spacing stiffness. A "free" ``cell`` shrinks until it has no mean stress, and a "fixed" one
    does not. ``pressure_gpa`` presses on the faces, and not on the edges.
    """

    stiffness: Any = attrs.field(default=None, **checked(_stiffness))
    spacing_stiffness: Any = attrs.field(default=None, **checked(_stiffness))
    substrate: float = attrs.field(default=0.0, **checked(not_negative))
    cell: str = attrs.field(default="free", **checked(_cell))
    pressure_gpa: float = attrs.field(default=0.0, **checked(not_negative))


def resolved(bending: Bending, bilayers: Sequence[Bilayer], has_rigid: bool) -> Bending:
    """With a stiffness for each layer and each interface, unless these layers cannot take it."""
    own = [bilayers[0].bottom.bending_stiffness, *(x.top.bending_stiffness for x in bilayers)]
    springs: list[Any] = [bilayer.spacing_stiffness for bilayer in bilayers]
    own = _each(bending.stiffness, own, "stiffness", "layer", "bending_stiffness")
    springs = _each(
        bending.spacing_stiffness, springs, "spacing_stiffness", "interface", "spacing_stiffness"
    )
    _check_units(bending)
    for bilayer in bilayers:
        if bilayer.height_aa is None and (bending.pressure_gpa or not middle_spacing(bilayer)):
            raise InputError(
                f"{'A pressure' if middle_spacing(bilayer) else 'Bending'} needs the spacings of "
                f"{bilayer.name or 'this model'}. Give it height_aa and height_ab, in Å."
            )
    if bending.pressure_gpa > (most := MOST_SQUEEZE * min(springs) / GPA):
        raise InputError(
            f"A pressure of {bending.pressure_gpa:g} GPa closes a spacing by more than "
            f"{MOST_SQUEEZE} Å, where a spring no longer describes it. Give at most "
            f"{0.995 * most:.3g} GPa (--pressure)."
        )
    cell = "fixed" if has_rigid else bending.cell
    return attrs.evolve(bending, stiffness=own, spacing_stiffness=springs, cell=cell)


def _check_units(bending: Bending) -> None:
    """Warn of unusual stiffnesses among those given. A model's own had their warning with it."""
    for name, given, usual in (
        ("stiffness", bending.stiffness, BENDING_STIFFNESS),
        ("spacing_stiffness", bending.spacing_stiffness, SPACING_STIFFNESS),
        ("substrate (--substrate)", bending.substrate, SUBSTRATE),
    ):
        if given is not None:
            for value in np.unique(given):
                usual.number(value, name)


def _each(given: Any, own: list[Any], name: str, part: str, key: str) -> list[Any]:
    if given is None and None in own:
        raise InputError(
            f"The model has no {key} for {part} {own.index(None)}. Give it one, in its file or its "
            f"class, or give Bending({name}=...)."
        )
    if isinstance(given, tuple) and len(given) != len(own):
        raise InputError(
            f"{name} has {len(given)} value(s); give one number, or one for each of the "
            f"{len(own)} {part}s."
        )
    return own if given is None else np.broadcast_to(given, len(own)).tolist()


def middle_spacing(bilayer: Bilayer) -> float:
    """D̄, the mean of the three spacings, or else what is usual for such layers, or else 0."""
    heights = bilayer.height_aa, bilayer.height_ab, bilayer.height_ba
    usual = usual_spacing(described(bilayer, "top"), described(bilayer, "bottom"))
    return sum(filter(None, heights)) / 3 or usual or 0.0


def spacing_waves(bilayer: Bilayer) -> Potential:
    """D(U) - D̄, which has the form of an adhesion with one shell."""
    heights = [x or 0.0 for x in (bilayer.height_aa, bilayer.height_ab, bilayer.height_ba)]
    places = [lattice.STACKINGS[name] for name in ("AA", "AB", "BA")]
    phases = 2 * np.pi * (potential(bilayer).highest_stacking + places)[:, 0]
    cosine, sine = 2 / 9 * np.array([np.cos(phases), np.sin(phases)]) @ heights
    return potential_of((float(cosine),), (float(sine),), bilayer.lattice_constant)
