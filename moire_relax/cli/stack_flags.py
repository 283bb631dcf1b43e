"""The flags that describe a stack, in every command that takes one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Any

import click

from .. import checks
from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.sheet import Sheet, lettered_offsets
from ..numerics.arrays import Floats
from ..stacks.kinds import KINDS, Recipe
from ..stacks.neighbours import in_turn
from ..stacks.settings import MAX_SHEETS, Settings, valid_misfit, valid_order
from ..stacks.stack import Stack
from ..stacks.stack_file import Description, read_stack
from ..stacks.supercell import valid_supercell
from . import options
from .bending_flags import bending_in
from .lengths import typed
from .options import Command
from .values import Pair, Value, Values

_WAYS = ("source", "stack", "twists")
_CHANGES = ("layers", "stacking", "strained", "offsets", "rigid_layers", "held")
NAMES = (*_WAYS, *_CHANGES, "twist_order", "max_misfit")
HOW = "give --twists 0,1.5,0, or a kind and its twist, as helical --twist 1.8, or a TOML file"

#: As --stack, for a command that has no other argument. Put it above ``source_options``.
named_stack = click.argument("source", metavar="[KIND|FILE]", required=False, type=options.FILE)


def kind_options(command: Command, short: bool = False) -> Command:
    """What changes a kind of stack. ``short`` adds --rigid and --order, where those are free."""
    repeated: dict[str, Any] = {"multiple": True, "metavar": "INDICES"}
    return options.stacked(
        command,
        click.option("--layers", type=int, help="Of alternating, helical (3) or on-bulk (21)."),
        click.option(
            "--stacking",
            metavar="LETTERS",
            help="AB-BA for double-bilayer, ABC for on-bulk, or A, B or C for each of --twists.",
        ),
        click.option("--strained", metavar="INDICES", help="The layers with --strain, as 2,3."),
        click.option(
            "--offset",
            "offsets",
            multiple=True,
            metavar="LAYER:F1,F2",
            help="A layer's offset along a1 and a2, as 2:1/3,1/3. Can be repeated.",
        ),
        click.option(
            "--rigid-layers", *["--rigid"] * short, **repeated, help="Those that do not deform."
        ),
        click.option("--held", **repeated, help="The interfaces that do not slide."),
        click.option(
            "--twist-order",
            *["--order"] * short,
            metavar="first|exact",
            help="A stack's order in twist and strain (first).",
        ),
        click.option(
            "--max-misfit",
            type=Value("strain"),
            help="How far twists and strains may change to fit a cell, as 1e-4 (0).",
        ),
    )


def stack_options(command: Command, short: bool = False) -> Command:
    """--stack or --twists, and the changes."""
    return options.stacked(
        kind_options(command, short),
        click.option("--stack", metavar="KIND|FILE", help=f"{', '.join(KINDS)}, or a TOML file."),
        click.option("--twists", type=Values("twist"), help="Each layer's θ, as 0,1.5,0."),
    )


def is_stack(flags: dict[str, Any]) -> bool:
    """Whether the flags describe a stack. Changes to none are refused."""
    if any(flags.get(way) is not None for way in _WAYS):
        return True
    if others := typed(*flags):
        raise InputError(f"{others[0]} is for a stack. Describe one with --stack or --twists.")
    return False


def settings_of(
    supercell: str | None, twist_order: str | None = None, max_misfit: float | None = None
) -> Settings:
    """The keywords of Stack that were given."""
    settings = Settings()
    if twist_order is not None:
        settings["order"] = valid_order(twist_order, "--twist-order")
    if max_misfit is not None:
        settings["max_misfit"] = valid_misfit(max_misfit, "--max-misfit")
    if supercell is not None:
        settings["supercell"] = valid_supercell(supercell, "--supercell")
    return settings


def recipe_of(kind: str, supercell: str | None, flags: dict[str, Any]) -> Recipe:
    """From the flags of ``kind_options``."""
    return Recipe(
        kind,
        flags["layers"],
        flags["stacking"],
        _indices(filter(None, [flags["strained"]]), "--strained"),
        _indices(flags["rigid_layers"], "--rigid-layers"),
        tuple(map(_offset, flags["offsets"])),
        _indices(flags["held"], "--held"),
        settings_of(supercell, flags["twist_order"], flags["max_misfit"]),
    )


def stack_of(
    model: RelaxationModel,
    shape: dict[str, Any],
    supercell: str | None,
    bent: dict[str, Any],
    **flags: Any,
) -> tuple[Stack, str | None]:
    """The stack, and the file that it came from, if any. Flags add to what a file says."""
    if sum(flags.get(way) is not None for way in _WAYS) > 1:
        raise InputError(f"The stack is described twice; {HOW}.")
    name, twist, file = flags.get("source") or flags["stack"] or "", shape.pop("twist"), None
    recipe = recipe_of(name.casefold().replace("_", "-"), supercell, flags)
    if flags["twists"] is not None:
        _refuse_flags("--twists", "twist", "layers")
        description = _by_twists(model, flags["twists"], flags["stacking"])
    elif recipe.kind not in KINDS:
        file = _stack_file(name)
        _refuse_flags("a stack file", "model", "twist", "lengths", "layers", "stacking")
        description = read_stack(file)
        model = description.interfaces[0]
    elif twist is None:
        raise InputError(f"{recipe.kind} needs its twist; give one such as --twist 1.5.")
    if bending := bending_in(bent, description.settings.get("bending") if file else None):
        recipe.settings["bending"] = bending
    strain = options.heterostrain(model, **shape)
    if recipe.strained and not strain.matrix.any():
        raise InputError("--strained chooses the layers for --strain; give that too.")
    if recipe.kind in KINDS:
        return recipe(model, twist, strain), None
    return recipe.changed(description, strain), file


def _refuse_flags(way: str, *names: str) -> None:
    if others := typed(*names):
        raise InputError(f"{others[0]} does not go with {way}; leave it out.")


def _stack_file(source: str) -> str:
    if not os.path.splitext(source)[1] and not os.path.exists(source):
        raise InputError(
            f"{source!r} is neither a kind of stack nor a file. "
            f"{checks.suggestion(source, KINDS)} Or give the path of a TOML file."
        )
    if source.casefold().endswith(".npz"):
        raise InputError(f"{source} is a saved result; give it as --result {source}.")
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


def _indices(texts: Iterable[str], flag: str) -> tuple[int, ...]:
    words = [word.strip() for text in texts for word in text.split(",")]
    for word in words:
        if not re.fullmatch("[0-9]{1,9}", word):
            raise InputError(
                f"{flag} {word!r} is not in this stack; give whole numbers from 0, at the bottom, "
                "with commas between."
            )
    return tuple(map(int, words))


def _offset(text: str) -> tuple[int, tuple[float, float]]:
    layer, _, rest = text.partition(":")
    try:
        (index,), offset = _indices([layer], "--offset"), Pair().parse(rest, "--offset")
    except ValueError:
        raise InputError(
            f"--offset {text!r} is not a layer and two fractions; write it like 2:1/3,1/3."
        ) from None
    return index, offset
