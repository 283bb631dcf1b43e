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

#: A builder gives the stack of a model at one twist, in degrees, and one strain.
Builder = Callable[[RelaxationModel, float, Heterostrain], Stack]


def kind_named(text: str, name: str) -> str:
    """Return the one of KINDS that a text names. It may be spelled as Stack's method is."""
    return checks.choice(text.casefold().replace("_", "-"), name, KINDS)


def as_builder(stack: Any) -> Builder:
    """Return the builder for a kind's name or a function, and refuse anything else."""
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
    """Return a builder as plain data: a kind's settings, or a digest of a function's code."""
    return attrs.asdict(build) if isinstance(build, Recipe) else {"function": fingerprint(build)}


def stack_words(record: Record) -> str:
    """Return a stack's record in short, as in "4 layers, double-bilayer, supercell 2x1"."""
    settings = record.get("settings", {})
    words = [f"{record['layers']} layers"]
    if record["layers"] > 2 and record.get("kind"):
        words.append(record["kind"])
    if record.get("stacking"):
        words.append(record["stacking"])
    if settings.get("supercell"):
        words.append(f"supercell {supercell_text(settings['supercell'])}")
    if "bending" in settings:
        words.append("bent")
    return ", ".join(words)


def stack_at(build: Builder, model: RelaxationModel, twist_deg: float, *strain: float) -> Stack:
    """Return the stack at one point, whose ``strain`` is ε1, ε2 and φ."""
    stack = build(model, twist_deg, Heterostrain(*strain))
    example = "a function that returns one, such as Stack.alternating(model, twist_deg)"
    return checks.instance(stack, "stack(model, twist_deg, strain)", Stack, example)


def first_stack(build: Builder, model: RelaxationModel, points: Floats) -> Stack:
    """Return the stack of the first of these points that has one, or raise the last error."""
    errors = []
    for point in points.tolist():
        try:
            with collecting_warnings():  # each point reports its own warnings later
                return stack_at(build, model, *point)
        except Exception as error:
            errors.append(error)
    last = errors[-1]
    if not isinstance(last, MoireError):
        raise last
    raise InputError(
        f"No point of the {len(points)} tried gives a stack. At a twist of {point[0]:g}° and a "
        f"strain of {100 * point[1]:g}%: {last}"
    )
