"""The settings that let layers leave their plane, and the spacing that each stacking prefers.

The preferred spacing at a shift U passes through the model's heights at AA, AB and BA:

    D(U) = D̄ + Σ_a [c cos(G_a·U) + s sin(G_a·U)],

where G_a are the three shortest reciprocal vectors, and D̄ is the mean of the three heights.
"""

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

#: One GPa in eV/Å³.
GPA = 1 / 160.2176634
#: How far a pressure may close a spacing, in Å, before a linear spring fails to describe it.
MOST_SQUEEZE = 0.4
#: The compression of a spacing, in Å, beyond which the linear spring is less reliable.
SURE_SQUEEZE = 0.12
#: The fraction of the highest pressure that a message advises, so that rounding cannot exceed it.
_ADVISED_SHARE = 0.995


def _stiffness(value: Any, name: str) -> float | tuple[float, ...] | None:
    """Return one positive stiffness, a tuple of them, or None."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", None):
        return tuple(checks.positive(x, f"{name}[{i}]") for i, x in enumerate(value))
    return checks.optional_positive(value, name)


def not_negative(value: Any, name: str) -> float:
    """Return a spring constant or a pressure as a float. Raise InputError if it is negative."""
    if (number := checks.number(value, name)) < 0:
        raise InputError(f"{name} = {number:g} is negative; give a positive value, or 0 for none.")
    return number


def _cell(value: Any, name: str) -> str:
    """Return "free" or "fixed", or raise InputError."""
    return checks.choice(value, name, ("free", "fixed"))


@attrs.frozen
class Bending:
    """The settings with which each layer of a ``Stack`` that is not rigid gains a height.

    Args:
        stiffness: The bending stiffness in eV: one number, one for each layer, or None for the
            models' own.
        spacing_stiffness: The spring that holds neighbours apart, in eV/Å⁴: one number, one for
            each interface, or None for the models' own.
        substrate: A spring under the bottom layer, in eV/Å⁴. Contact with a crystal is about the
            spacing stiffness.
        cell: A "free" cell shrinks until it has no mean stress, and a "fixed" one does not.
        pressure_gpa: A pressure in GPa on the faces, and not on the edges.

    Raises:
        InputError: A number is not valid, or ``cell`` is unknown.
    """

    stiffness: Any = attrs.field(default=None, **checked(_stiffness))
    spacing_stiffness: Any = attrs.field(default=None, **checked(_stiffness))
    substrate: float = attrs.field(default=0.0, **checked(not_negative))
    cell: str = attrs.field(default="free", **checked(_cell))
    pressure_gpa: float = attrs.field(default=0.0, **checked(not_negative))


def resolved(bending: Bending, bilayers: Sequence[Bilayer], has_rigid: bool) -> Bending:
    """Return the settings with a stiffness for each layer and each interface.

    Raise InputError if the models lack a number that is needed, or the pressure is too high.
    """
    layers = [bilayers[0].bottom, *(bilayer.top for bilayer in bilayers)]
    model_stiffnesses = [layer.bending_stiffness for layer in layers]
    model_springs = [bilayer.spacing_stiffness for bilayer in bilayers]
    stiffnesses = _one_for_each(
        bending.stiffness, model_stiffnesses, "stiffness", "layer", "bending_stiffness"
    )
    springs = _one_for_each(
        bending.spacing_stiffness,
        model_springs,
        "spacing_stiffness",
        "interface",
        "spacing_stiffness",
    )
    _check_units(bending)
    for bilayer in bilayers:
        if bilayer.height_aa is None and (bending.pressure_gpa or not middle_spacing(bilayer)):
            subject = "A pressure" if middle_spacing(bilayer) else "Bending"
            raise InputError(
                f"{subject} needs the spacings of {bilayer.name or 'this model'}. "
                "Give it height_aa and height_ab, in Å."
            )
    max_pressure = MOST_SQUEEZE * min(springs) / GPA
    if bending.pressure_gpa > max_pressure:
        raise InputError(
            f"A pressure of {bending.pressure_gpa:g} GPa closes a spacing by more than "
            f"{MOST_SQUEEZE} Å, where a spring no longer describes it. Give at most "
            f"{_ADVISED_SHARE * max_pressure:.3g} GPa (--pressure)."
        )
    cell = "fixed" if has_rigid else bending.cell
    return attrs.evolve(bending, stiffness=stiffnesses, spacing_stiffness=springs, cell=cell)


def _check_units(bending: Bending) -> None:
    """Warn of unusual stiffnesses among those given. A model's own are checked when it is made."""
    for name, given, usual in (
        ("stiffness", bending.stiffness, BENDING_STIFFNESS),
        ("spacing_stiffness", bending.spacing_stiffness, SPACING_STIFFNESS),
        ("substrate (--substrate)", bending.substrate, SUBSTRATE),
    ):
        if given is not None:
            for value in np.unique(given):
                usual.number(value, name)


def _one_for_each(given: Any, defaults: list[Any], name: str, part: str, key: str) -> list[Any]:
    """Return a value for each layer or interface: those given, or else the models' ``defaults``.

    In messages, ``name`` is the argument, ``part`` is "layer" or "interface", and ``key`` is the
    model's member.
    """
    if given is None:
        if None in defaults:
            raise InputError(
                f"The model has no {key} for {part} {defaults.index(None)}. Give it one, in its "
                f"file or its class, or give Bending({name}=...)."
            )
        return defaults
    if isinstance(given, tuple) and len(given) != len(defaults):
        raise InputError(
            f"{name} has {len(given)} value(s); give one number, or one for each of the "
            f"{len(defaults)} {part}s."
        )
    values: list[Any] = np.broadcast_to(given, len(defaults)).tolist()
    return values


def middle_spacing(bilayer: Bilayer) -> float:
    """Return D̄ in Å: the mean of the three spacings, or what is usual for such layers, or 0."""
    heights = bilayer.height_aa, bilayer.height_ab, bilayer.height_ba
    usual = usual_spacing(described(bilayer, "top"), described(bilayer, "bottom"))
    return sum(filter(None, heights)) / 3 or usual or 0.0


def spacing_waves(bilayer: Bilayer) -> Potential:
    """Return D(U) - D̄ in Å, which has the form of an adhesion with one shell."""
    heights = [
        height or 0.0 for height in (bilayer.height_aa, bilayer.height_ab, bilayer.height_ba)
    ]
    stackings = [lattice.STACKINGS[name] for name in ("AA", "AB", "BA")]
    phases = 2 * np.pi * (potential(bilayer).highest_stacking + stackings)[:, 0]
    cosine, sine = 2 / 9 * np.array([np.cos(phases), np.sin(phases)]) @ heights
    return potential_of((float(cosine),), (float(sine),), bilayer.lattice_constant)
