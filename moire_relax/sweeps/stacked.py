"""A sweep's ``stack``: a kind, or a user's function, that gives the stack at each point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from .. import checks
from ..errors import InputError, MoireError, collecting_warnings
from ..geometry import Heterostrain
from ..models.base import RelaxationModel
from ..models.records import Record
from ..numerics.arrays import Floats
from ..stacks.kinds import KINDS, Recipe
from ..stacks.stack import Stack
from ..stacks.supercell import supercell_text
from .fingerprint import fingerprint

Builder = Callable[[RelaxationModel, float, Heterostrain], Stack]


def kind_named(text: str, name: str) -> str:
    """One of KINDS, which may be spelled as the method of Stack is."""
    return checks.choice(text.casefold().replace("_", "-"), name, KINDS)


def as_builder(stack: Any) -> Builder:
    """From a kind's name, or a function."""
    if isinstance(stack, str):
        return Recipe(kind_named(stack, "stack"))
    if not callable(stack):
        raise InputError(
            f"stack is a {type(stack).__name__}, which cannot follow the sweep's twist and strain. "
            f"Give one of {', '.join(KINDS)}, or a function of (model, twist_deg, strain) that "
            "gives a Stack."
        )
    return stack


def builder_record(build: Builder) -> Record:
    """A kind by all its settings, and a function by a digest of its code."""
    return attrs.asdict(build) if isinstance(build, Recipe) else {"function": fingerprint(build)}


def stack_words(record: Record) -> str:
    """A sweep's stack in short: "4 layers, double-bilayer, AB-BA, supercell 2x1"."""
    cell = record.get("settings", {}).get("supercell")
    kind = record.get("kind") if record["layers"] > 2 else None
    words = [kind, record.get("stacking"), cell and f"supercell {supercell_text(cell)}"]
    words.append("bending" in record.get("settings", {}) and "bent")
    return ", ".join([f"{record['layers']} layers", *filter(None, words)])


def stack_at(build: Builder, model: RelaxationModel, twist_deg: float, *strain: float) -> Stack:
    """The stack at a point: its twist, ε1, ε2 and φ."""
    stack = build(model, twist_deg, Heterostrain(*strain))
    example = "a function that returns one, such as Stack.alternating(model, twist_deg)"
    return checks.instance(stack, "stack(model, twist_deg, strain)", Stack, example)


def first_stack(build: Builder, model: RelaxationModel, points: Floats) -> Stack:
    """That of the first of these points that has one. Its layers shape the dataset."""
    errors = []
    for point in points.tolist():
        try:
            with collecting_warnings():  # each point reports its own
                return stack_at(build, model, *point)
        except Exception as error:
            errors.append(error)
    if not isinstance(last := errors[-1], MoireError):
        raise last
    raise InputError(
        f"No point of the {len(points)} tried gives a stack. At a twist of {point[0]:g}° and a "
        f"strain of {100 * point[1]:g}%: {last}"
    )
