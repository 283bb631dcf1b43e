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

KINDS = ("alternating", "helical", "double-bilayer", "mono-bilayer", "on-bulk")


@attrs.frozen
class Recipe:
    """One of KINDS as a function of (model, twist_deg, strain), or only changes to a description.

    Without ``strained``, the strain goes to a kind's twisted part, or to the top of two layers.
    """

    kind: str = ""
    layers: int | None = None
    stacking: str | None = None
    strained: tuple[int, ...] = ()
    rigid: tuple[int, ...] = ()
    offsets: tuple[tuple[int, tuple[float, float]], ...] = ()
    held: tuple[int, ...] = ()
    settings: Settings = attrs.field(factory=Settings)

    def __call__(self, model: RelaxationModel, twist_deg: float, strain: Heterostrain) -> Stack:
        """The stack of this kind."""
        build = getattr(Stack, self.kind.replace("-", "_"))
        takes = inspect.signature(build).parameters
        given: dict[str, Any] = {"layers": self.layers, "stacking": self.stacking}
        given = {key: value for key, value in given.items() if value is not None}
        if strange := sorted(given.keys() - takes.keys()):
            raise InputError(f"--{strange[0]} does not go with {self.kind}; leave it out.")
        if "strain" in takes and not self.strained:
            given["strain"], strain = strain, NO_STRAIN
        with collecting_warnings():  # the stack is made again once the changes are in
            usual = build(model, twist_deg, **given, **self.settings)
        return self.changed(Description(list(usual.sheets), list(usual.interfaces), {}), strain)

    def changed(self, description: Description, strain: Heterostrain) -> Stack:
        """The described stack, with this strain and with the changes."""
        sheets, count = list(description.sheets), len(description.sheets)
        strained = (self.strained or (1,)) if strain.matrix.any() else ()
        if strained and not self.strained and count > 2:
            raise InputError(
                "--strain needs the layers that have it, counted from 0 at the bottom; add "
                f"--strained {count - 1} for the top one, or a list such as --strained 0,2."
            )
        changes: list[tuple[str, int, dict[str, Any]]] = [
            *(("--strained", index, {"strain": strain}) for index in strained),
            *(("--rigid-layers", index, {"rigid": True}) for index in self.rigid),
            *(("--offset", index, {"offset": offset}) for index, offset in self.offsets),
        ]
        for flag, index, change in changes:
            sheets[index] = attrs.evolve(sheets[_within(index, flag, count)], **change)
        settings = description.settings | self.settings
        held = (_within(index, "--held", count - 1) for index in self.held)
        settings["held"] = [*settings.get("held", ()), *held]
        return Stack(sheets, description.interfaces, **settings)


def _within(index: int, flag: str, count: int) -> int:
    if index >= count:
        raise InputError(
            f"{flag} {index} is not in this stack; count from 0, at the bottom, to {count - 1}."
        )
    return index
