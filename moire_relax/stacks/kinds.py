"""A stack from a few words: its kind, and what is changed in some of its layers."""

from __future__ import annotations

import inspect
from typing import Any

import attrs

from ..errors import InputError, collecting_warnings
from ..geometry import NO_STRAIN, Heterostrain
from ..models.base import RelaxationModel
from .settings import Settings
from .stack import Stack
from .stack_file import Description

KINDS = ("alternating", "helical", "double-bilayer", "mono-bilayer", "on-bulk", "on-hbn")


@attrs.frozen
class Recipe:
    """A function of (model, twist_deg, strain) that makes a stack, or changes to a described one.

    Attributes:
        kind: One of KINDS, or "" if the recipe only changes a description.
        layers: The number of layers, or None for the kind's default.
        stacking: The polytype, such as "AB-BA", or None for the kind's default.
        strained: The layers that get the strain. If there are none, it goes to a kind's twisted
            part, or to the top of two layers.
        rigid: The layers that are made rigid.
        offsets: Pairs of a layer and its offset, in fractions of a1 and a2.
        held: The interfaces that may not slide.
        settings: The keywords of Stack.
        hbn: The model of graphene on hBN, or None for the kind's default.
    """

    kind: str = ""
    layers: int | None = None
    stacking: str | None = None
    strained: tuple[int, ...] = ()
    rigid: tuple[int, ...] = ()
    offsets: tuple[tuple[int, tuple[float, float]], ...] = ()
    held: tuple[int, ...] = ()
    settings: Settings = attrs.field(factory=Settings)
    hbn: RelaxationModel | None = None

    def __call__(self, model: RelaxationModel, twist_deg: float, strain: Heterostrain) -> Stack:
        """Return the stack of this kind, with the recipe's changes."""
        build = getattr(Stack, self.kind.replace("-", "_"))
        parameters = inspect.signature(build).parameters
        given: dict[str, Any] = {"layers": self.layers, "stacking": self.stacking, "hbn": self.hbn}
        given = {key: value for key, value in given.items() if value is not None}
        unknown = sorted(given.keys() - parameters.keys())
        if unknown:
            raise InputError(f"--{unknown[0]} does not go with {self.kind}; leave it out.")
        if "strain" in parameters and not self.strained:
            given["strain"] = strain
            strain = NO_STRAIN
        with collecting_warnings():  # the stack is made again once the changes are in
            usual = build(model, twist_deg, **given, **self.settings)
        return self.changed(Description(list(usual.sheets), list(usual.interfaces), {}), strain)

    def changed(self, description: Description, strain: Heterostrain) -> Stack:
        """Return the described stack, with this strain and with the recipe's changes."""
        sheets = list(description.sheets)
        count = len(sheets)
        strained: tuple[int, ...] = ()
        if strain.matrix.any():
            strained = self.strained or (1,)
        if strained and not self.strained and count > 2:
            raise InputError(
                "--strain needs the layers that have it, counted from 0 at the bottom; add "
                f"--strained {count - 1} for the top one, or a list such as --strained 0,2."
            )

        def change(flag: str, index: int, **fields: Any) -> None:
            sheets[index] = attrs.evolve(sheets[_checked_index(index, flag, count)], **fields)

        for index in strained:
            change("--strained", index, strain=strain)
        for index in self.rigid:
            change("--rigid-layers", index, rigid=True)
        for index, offset in self.offsets:
            change("--offset", index, offset=offset)
        settings = description.settings | self.settings
        held = (_checked_index(index, "--held", count - 1) for index in self.held)
        settings["held"] = [*settings.get("held", ()), *held]
        return Stack(sheets, description.interfaces, **settings)


def _checked_index(index: int, flag: str, count: int) -> int:
    """Return a flag's index, or raise InputError if it is not below ``count``."""
    if index >= count:
        raise InputError(
            f"{flag} {index} is not in this stack; count from 0, at the bottom, to {count - 1}."
        )
    return index
