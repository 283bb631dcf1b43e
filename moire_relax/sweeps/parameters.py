"""The names that ``over`` can have in one sweep, and the refusal of any other."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from .. import checks
from ..errors import InputError
from ..models import replacing
from ..models.bending import Bending
from ..numerics.arrays import Floats
from .axes import AXES, BANDS, BENDING, MODEL, STACK, Axis, Over, Parameter

_OF_BENDING = (
    Parameter("pressure_gpa", BENDING, "GPa", "Pressure"),
    Parameter("substrate", BENDING, "eV/angstrom^4", "Stiffness of the substrate"),
)
#: The model's numbers that only bending reads, each with the field of Bending that overrules it.
_STIFFNESSES = {
    "bending_stiffness": "stiffness",
    "top_bending_stiffness": "stiffness",
    "bottom_bending_stiffness": "stiffness",
    "spacing_stiffness": "spacing_stiffness",
}
_TAKERS_IN_WORDS = {
    MODEL: "the model",
    STACK: "your stack function",
    BENDING: "bending",
    BANDS: "the band model",
}
_FILE_SPELLING = str.maketrans({"Å": "angstrom", "²": "^2", "³": "^3", "⁴": "^4"})


def model_parameters() -> list[Parameter]:
    """Return the numbers that ``replace`` takes."""
    return [
        Parameter(name, MODEL, unit.translate(_FILE_SPELLING) or "1")
        for name, unit in replacing.NUMBERS.items()
    ]


def with_bending(parameters: list[Parameter], bending: Bending | None) -> list[Parameter]:
    """Return the parameters with those of bending, and without a stiffness that nothing reads."""
    unread = {
        (name, MODEL)
        for name, field in _STIFFNESSES.items()
        if bending is None or getattr(bending, field) is not None
    }
    read = [item for item in parameters if (item.name, item.taker) not in unread]
    return read if bending is None else [*read, *_OF_BENDING]


def keyword_parameters(
    function: Callable[..., Any], taker: str, given_by_position: int, names: Mapping[str, Any]
) -> list[Parameter]:
    """Return the keywords of a user's function, which follow the arguments given by position.

    ``**keywords`` counts as none, since it would let a misspelt name pass. Raise InputError if the
    ``names`` of the axes lack a keyword that has no default, or have one that is already set.
    """
    try:
        signature = inspect.signature(function)
        by_position = signature.bind_partial(*[None] * given_by_position).arguments
    except (TypeError, ValueError):  # calling it will give the better error
        return []
    parameters = []
    for name, argument in signature.parameters.items():
        is_keyword = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if name in by_position or not is_keyword:
            continue
        if name not in names and argument.default is argument.empty:
            raise InputError(
                f"Your {taker} function needs {name}, and over has only {', '.join(names)}. "
                f"Add {name!r} to over, or give it a default."
            )
        if name in names and isinstance(function, partial) and name in function.keywords:
            raise InputError(
                f"{name} is both an axis and a fixed keyword of your {taker} function; "
                "give one of them."
            )
        parameters.append(Parameter(name, taker))
    return parameters


def axes_of(values: Mapping[str, Floats], parameters: list[Parameter]) -> Over:
    """Return an axis for each name, or raise InputError unless exactly one parameter has it."""
    axes = []
    for name, axis_values in values.items():
        matches = [item for item in parameters if item.name == name]
        if len(matches) != 1:
            raise _refusal(name, matches, parameters)
        axes.append(Axis(matches[0], axis_values))
    return tuple(axes)


def _refusal(name: str, matches: list[Parameter], parameters: list[Parameter]) -> InputError:
    """Return the error for a name that nothing takes or that several take, with usable names."""
    names = [item.name for item in parameters]
    usable = [each for each in names if names.count(each) == 1]
    if matches:
        takers = " and ".join(_TAKERS_IN_WORDS[item.taker] for item in matches)
        return InputError(
            f"over has {name!r}, which both {takers} take. Rename your function's keyword, or "
            f"choose from: {', '.join(usable)}."
        )
    problem = f"over (--over) has {name!r}, which nothing in this sweep takes."
    words = [problem, _what_it_needs(name, parameters), checks.suggestion(name, usable)]
    return InputError(" ".join(filter(None, words)))


def _what_it_needs(name: str, parameters: list[Parameter]) -> str:
    """Return a sentence on a name that another sweep would take, or "" for an unknown one."""
    from ..bands.choice import NUMBERS

    takers = {item.taker for item in parameters}
    if name in (*AXES, "twist", "phi"):
        return "That axis has an argument and a flag of its own."
    if name in _STIFFNESSES and BENDING in takers:
        return f"The stack's Bending({_STIFFNESSES[name]}=...) overrules it; leave that out."
    if name in _STIFFNESSES or name in (item.name for item in _OF_BENDING):
        return (
            "It is for layers that bend: give --bending, or in Python a stack function whose "
            "Stack has bending=Bending()."
        )
    if name in NUMBERS:
        return (
            "It needs the observable flat-bands or chern (--also), with a band model that has "
            "this number (--hamiltonian). A function of your own must have it as a keyword."
        )
    return ""
