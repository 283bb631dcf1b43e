"""A sweep's ``stack``: a kind, or a user's function, that gives the stack at each point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from .. import checks
from ..errors import InputError, MoireError, collecting_warnings, warn_accuracy
from ..geometry import Heterostrain
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.records import Record, bilayer_record
from ..numerics.arrays import Floats
from ..stacks.kinds import KINDS, Recipe
from ..stacks.stack import Stack
from ..stacks.supercell import supercell_text
from .axes import (
    BENDING,
    GEOMETRY_COLUMNS,
    MODEL,
    STACK,
    Over,
    Point,
    model_at,
    numbers_at,
    trial_numbers,
)
from .fingerprint import fingerprint

#: A builder gives the stack of a model at one twist, in degrees, and one Heterostrain. The numbers
#: of its own axes follow as keywords.
Builder = Callable[..., Stack]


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
    if not isinstance(build, Recipe):
        return {"function": fingerprint(build)}
    # The key "hbn" is there only where it was given, so that other stores can still be resumed.
    record = attrs.asdict(build, filter=lambda field, _: field.name != "hbn")
    if build.hbn is not None:
        record["hbn"] = bilayer_record(Bilayer.from_model(build.hbn))
    return record


def stack_words(record: Record) -> str:
    """Return a stack's record in short, as in "4 layers, double-bilayer, supercell 2x1"."""
    settings = record.get("settings", {})
    words = [f"{record['layers']} layers"]
    kind = record.get("kind")
    if kind == "on-hbn" or (kind and record["layers"] > 2):
        words.append(kind)
    if record.get("hbn"):
        words.append(record["hbn"]["name"] or "hBN of your own")
    if record.get("stacking"):
        words.append(record["stacking"])
    if settings.get("supercell"):
        words.append(f"supercell {supercell_text(settings['supercell'])}")
    if "bending" in settings:
        words.append("bent")
    return ", ".join(words)


def stack_at(point: Point, over: Over, build: Builder, model: RelaxationModel) -> Stack:
    """Return the stack at one point, with that point's model, keywords and bending."""
    twist_deg, *strain = point[:GEOMETRY_COLUMNS]
    keywords = numbers_at(point, over, STACK)
    with collecting_warnings() as messages:
        stack = build(model_at(point, over, model), twist_deg, Heterostrain(*strain), **keywords)
    example = "a function that returns one, such as Stack.alternating(model, twist_deg)"
    checks.instance(stack, "stack(model, twist_deg, strain)", Stack, example)
    with collecting_warnings() as of_the_copy:
        stack = _with_bending(stack, numbers_at(point, over, BENDING))
    # A copy repeats the warnings of its original.
    messages += [message for message in of_the_copy if message not in messages]
    for message in messages:
        warn_accuracy(message)
    return stack


def _with_bending(stack: Stack, changes: dict[str, Any]) -> Stack:
    """Return the stack with these numbers of its bending, which it must have left at 0."""
    if not changes:
        return stack
    if stack.bending is None:
        raise InputError(f"This stack has no bending, and so no {', '.join(changes)}.")
    for name in changes:
        if getattr(stack.bending, name):
            raise InputError(
                f"{name} is an axis (--over), and the stack's bending fixes it too; "
                "give one of them."
            )
    return attrs.evolve(stack, bending=attrs.evolve(stack.bending, **changes))


def check_bending_axes(stack: Stack, over: Over) -> None:
    """Raise InputError if an axis of bending has a value that this stack refuses."""
    with collecting_warnings():  # each point reports its own warnings later
        for changes in trial_numbers(over, BENDING):
            _with_bending(stack, changes)


def _check_model_is_used(point: Point, over: Over, build: Builder, model: RelaxationModel) -> None:
    """Raise InputError if the stack stays the same along an axis of the model."""
    for column, axis in enumerate(over, start=GEOMETRY_COLUMNS):
        if axis.parameter.taker != MODEL or len(axis.values) == 1:
            continue
        materials = []
        for value in axis.values[:2].tolist():
            moved = [*point[:column], value, *point[column + 1 :]]
            try:
                with collecting_warnings():
                    stack = stack_at(moved, over, build, model)
            except Exception:  # that point will fail, with its reason
                continue
            materials.append([Bilayer.from_model(each) for each in stack.interfaces])
        if len(materials) == 2 and materials[0] == materials[1]:
            raise InputError(
                f"{axis.parameter.name} changes the model, and your stack function does not use "
                "the model that it is given. Build the stack from its first argument."
            )


def first_stack(points: Floats, over: Over, build: Builder, model: RelaxationModel) -> Stack:
    """Return the stack of the first of these points that has one, or raise the last error."""
    errors = []
    for point in points.tolist():
        try:
            with collecting_warnings():  # each point reports its own warnings later
                stack = stack_at(point, over, build, model)
        except Exception as error:
            errors.append(error)
            continue
        _check_model_is_used(point, over, build, model)
        return stack
    last = errors[-1]
    if not isinstance(last, MoireError):
        raise last
    raise InputError(
        f"No point of the {len(points)} tried gives a stack. At a twist of {point[0]:g}° and a "
        f"strain of {100 * point[1]:g}%: {last}"
    )
