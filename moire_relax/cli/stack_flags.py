"""The stack that the flags of ``moire-relax stack`` describe."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import attrs

from .. import checks
from ..errors import InputError, collecting_warnings
from ..geometry import NO_STRAIN
from ..heterostrain import Heterostrain
from ..io.text import plain_numbers
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from ..stacks.neighbours import in_turn
from ..stacks.settings import MAX_SHEETS, Settings, valid_misfit, valid_order
from ..stacks.sheet import Sheet, lettered_offsets
from ..stacks.stack import Stack
from ..stacks.stack_file import Description, read_stack
from ..stacks.supercell import valid_supercell
from . import options
from .lengths import typed

KINDS = ("alternating", "helical", "double-bilayer", "mono-bilayer", "on-bulk")
_WAYS = "give --twists 0,1.5,0, or a kind and its twist, as helical --twist 1.8, or a TOML file"


def stack_of(
    source: str | None,
    model: RelaxationModel,
    twists: Floats | None,
    twist: float | None,
    strained: str | None,
    layers: int | None,
    stacking: str | None,
    offsets: tuple[str, ...],
    rigid: tuple[str, ...],
    held: tuple[str, ...],
    order: str | None,
    max_misfit: float | None,
    supercell: str | None,
    **strain_flags: Any,
) -> tuple[Stack, str | None]:
    """The stack, and the file that it came from, if any. Flags add to what a file says."""
    if (source is None) == (twists is None):
        raise InputError(f"The stack is described {'twice' if source else 'nowhere'}; {_WAYS}.")
    settings = Settings()
    if order is not None:
        settings["order"] = valid_order(order, "--order")
    if max_misfit is not None:
        settings["max_misfit"] = valid_misfit(max_misfit, "--max-misfit")
    if supercell is not None:
        settings["supercell"] = valid_supercell(supercell, "--supercell")
    file, kind = None, (source or "").casefold().replace("_", "-")
    if twists is not None:
        _refuse_flags("--twists", "twist", "layers")
        sheets, interfaces, _ = _by_twists(model, twists, stacking)
    elif kind not in KINDS:
        file = _stack_file(str(source))
        _refuse_flags("a stack file", "model", "twist", "lengths", "layers", "stacking")
        sheets, interfaces, in_file = read_stack(file)
        model, settings = interfaces[0], in_file | settings
    strain = options.heterostrain(model, **strain_flags)
    if kind in KINDS:
        own = not strained and kind != "helical"
        given = {"layers": layers, "stacking": stacking, "strain": strain if own else None}
        sheets, interfaces, _ = _by_kind(kind, model, twist, given, settings)
        strain = NO_STRAIN if own else strain
    _strain(sheets, strain, strained)
    for index in _indices(rigid, "--rigid", len(sheets)):
        sheets[index] = attrs.evolve(sheets[index], rigid=True)
    for index, offset in (_offset(text, len(sheets)) for text in offsets):
        sheets[index] = attrs.evolve(sheets[index], offset=offset)
    settings["held"] = [*settings.get("held", ()), *_indices(held, "--held", len(interfaces))]
    return Stack(sheets, interfaces, **settings), file


def _refuse_flags(way: str, *names: str) -> None:
    if others := typed(*names):
        raise InputError(f"{others[0]} does not go with {way}; leave it out.")


def _stack_file(source: str) -> str:
    if not os.path.splitext(source)[1] and not os.path.exists(source):
        raise InputError(
            f"{source!r} is neither a kind of stack nor a file. "
            f"{checks.suggestion(source, KINDS)} Or give the path of a TOML file."
        )
    return source


def _by_twists(model: RelaxationModel, twists: Floats, stacking: str | None) -> Description:
    if not 2 <= (count := len(twists)) <= MAX_SHEETS:
        raise InputError(
            f"--twists has {count} value(s); give one for each of 2 to {MAX_SHEETS} layers, as "
            "0,1.5,0."
        )
    places = lettered_offsets("A" * count if stacking is None else stacking, "--stacking")
    if len(places) != count:
        raise InputError(
            f"--stacking {stacking} has {len(places)} letter(s), but --twists has {count} layers; "
            "give a letter for each."
        )
    sheets = [Sheet(twist, offset=place) for twist, place in zip(twists, places, strict=True)]
    return Description(sheets, in_turn(model, count), {})


def _by_kind(
    kind: str, model: RelaxationModel, twist: float | None, given: Any, settings: Settings
) -> Description:
    if twist is None:
        raise InputError(f"{kind} needs its twist; give one such as --twist 1.5.")
    build = getattr(Stack, kind.replace("-", "_"))
    takes = inspect.signature(build).parameters
    _refuse_flags(kind, *(name for name in ("layers", "stacking") if name not in takes))
    with collecting_warnings():  # the stack is made again once the other flags are in
        usual = build(model, twist, **{k: v for k, v in given.items() if v is not None}, **settings)
    return Description(list(usual.sheets), list(usual.interfaces), {})


def _strain(sheets: list[Sheet], strain: Heterostrain, strained: str | None) -> None:
    if not strain.matrix.any():
        if strained is not None:
            raise InputError("--strained chooses the layers for --strain; give that too.")
        return
    if strained is None and len(sheets) > 2:
        raise InputError(
            f"--strain needs the layers that have it, counted from 0 at the bottom; add --strained "
            f"{len(sheets) - 1} for the top one, or a list such as --strained 0,2."
        )
    for index in _indices([strained or "1"], "--strained", len(sheets)):
        sheets[index] = attrs.evolve(sheets[index], strain=strain)


def _indices(texts: Iterable[str], flag: str, count: int) -> list[int]:
    words = [word.strip() for text in texts for word in text.split(",")]
    for word in words:
        if not re.fullmatch("[0-9]{1,9}", word) or int(word) >= count:
            raise InputError(
                f"{flag} {word!r} is not in this stack; give whole numbers from 0, at the bottom, "
                f"to {count - 1}, with commas between."
            )
    return [int(word) for word in words]


def _offset(text: str, count: int) -> tuple[int, tuple[float, float]]:
    layer, _, rest = plain_numbers(text).partition(":")
    try:
        first, second = (float(Fraction(x) if "/" in x else x) for x in rest.split(","))
        (index,) = _indices([layer], "--offset", count)
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        raise InputError(
            f"--offset {text!r} is not a layer and two fractions; write it like 2:1/3,1/3."
        ) from None
    return index, (first, second)
