"""The flags that describe a stack, in every command that takes one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Any

import attrs
import click

from .. import checks
from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.model_file import load_model
from ..models.sheet import Sheet, lettered_offsets
from ..numerics.arrays import Floats
from ..stacks.kinds import KINDS, Recipe
from ..stacks.neighbours import in_turn
from ..stacks.settings import MAX_SHEETS, Settings, valid_misfit, valid_order
from ..stacks.stack import Stack
from ..stacks.stack_file import Description, read_stack
from ..stacks.supercell import valid_supercell
from . import options
from .bending_flags import BendingFlags
from .flags import Command, group, names_of
from .options import GeometryFlags
from .rules import refuse, refuse_with
from .values import Pair, Value, Values

#: The advice on how to describe a stack, for a refusal.
HOW = "give --twists 0,1.5,0, or a kind and its twist, as helical --twist 1.8, or a TOML file"

STRAINED_NEEDS_STRAIN = "--strained chooses the layers for --strain; give that too."

#: The flags for what a stack file states itself.
_SET_BY_A_FILE = ("model", "twist", "lengths", "full_density", "layers", "stacking", "hbn")

#: An argument that does what --stack does. Put it above ``source_options``.
named_stack = click.argument("source", metavar="[KIND|FILE]", required=False, type=options.FILE)


def kind_options(command: Command, short: bool = False) -> Command:
    """Add the flags of ``KindFlags``. With ``short``, --rigid and --order are aliases."""
    rigid_aliases = ["--rigid"] if short else []
    order_aliases = ["--order"] if short else []
    repeated: dict[str, Any] = {"multiple": True, "metavar": "INDICES"}
    return options.stacked(
        command,
        click.option(
            "--layers",
            type=int,
            help="The number of layers in a kind of stack. [default: 3 for alternating and "
            "helical, 21 for on-bulk, and 5 of graphene for on-hbn]",
        ),
        click.option(
            "--stacking",
            metavar="LETTERS",
            help="The stacking of aligned layers, such as AB-BA for double-bilayer, or one of A, B "
            "and C for each of --twists. [default: AB-AB for double-bilayer, ABA for on-bulk, and "
            "ABC for on-hbn]",
        ),
        click.option(
            "--hbn",
            metavar="NAME|FILE",
            help="The model of graphene on hBN in the stack on-hbn, such as graphene-hbn-60. "
            "[default: graphene-hbn]",
        ),
        click.option(
            "--strained",
            metavar="INDICES",
            help="The layers that get --strain, from 0 at the bottom, such as 2,3.",
        ),
        click.option(
            "--offset",
            "offsets",
            multiple=True,
            metavar="LAYER:F1,F2",
            help="A layer's offset in fractions of a1 and a2, such as 2:1/3,1/3. Can be repeated.",
        ),
        click.option(
            "--rigid-layers",
            *rigid_aliases,
            **repeated,
            help="The layers that do not deform, from 0 at the bottom.",
        ),
        click.option(
            "--held", **repeated, help="The interfaces that do not slide, from 0 at the bottom."
        ),
        click.option(
            "--twist-order",
            *order_aliases,
            metavar="first|exact",
            help="Whether a stack's twists and strains are taken to first order, or exactly. "
            "[default: first]",
        ),
        click.option(
            "--max-misfit",
            type=Value("strain"),
            help="How far a stack's twists and strains may change to fit a common cell, such as "
            "1e-4. [default: 0]",
        ),
    )


def stack_options(command: Command, short: bool = False) -> Command:
    """Add the options of ``StackFlags``. With ``short``, --rigid and --order are aliases."""
    return options.stacked(
        kind_options(command, short),
        click.option(
            "--stack",
            metavar="KIND|FILE",
            help=f"A stack in place of a bilayer: a TOML file, or one of {', '.join(KINDS)}.",
        ),
        click.option(
            "--twists",
            type=Values("twist"),
            help="Each layer's twist in degrees, from the bottom up, such as 0,1.5,0.",
        ),
    )


def asks_for_search(supercell: str | None) -> bool:
    """Return whether the text of --supercell asks for the cell of lowest energy."""
    return (supercell or "").strip().casefold() == "auto"


def settings_of(
    supercell: str | None, twist_order: str | None = None, max_misfit: float | None = None
) -> Settings:
    """Return the keywords of ``Stack`` that were given, after checking each."""
    settings = Settings()
    if twist_order is not None:
        settings["order"] = valid_order(twist_order, "--twist-order")
    if max_misfit is not None:
        settings["max_misfit"] = valid_misfit(max_misfit, "--max-misfit")
    if supercell is not None:
        settings["supercell"] = valid_supercell(supercell, "--supercell")
    return settings


@attrs.frozen(kw_only=True)
class KindFlags:
    """The changes to a kind of stack. Layers and interfaces count from 0 at the bottom."""

    #: The number of layers.
    layers: int | None = None
    #: The letters of the stacking, as "AB-BA".
    stacking: str | None = None
    #: The name or the file of the model of graphene on hBN.
    hbn: str | None = None
    #: The layers that carry the strain, as "2,3".
    strained: str | None = None
    #: The offsets of single layers, each as "2:1/3,1/3".
    offsets: tuple[str, ...] = ()
    #: The layers that do not deform, and the interfaces that do not slide, each as "0,1".
    rigid_layers: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    #: The order in twist and strain: "first" or "exact".
    twist_order: str | None = None
    #: How far twists and strains may change to fit a cell.
    max_misfit: float | None = None

    def recipe(self, kind: str, supercell: str | None) -> Recipe:
        """Return the recipe for a stack of this kind, with these changes."""
        strained = [self.strained] if self.strained else []
        return Recipe(
            kind,
            self.layers,
            self.stacking,
            _indices(strained, "--strained"),
            _indices(self.rigid_layers, "--rigid-layers"),
            tuple(map(_offset, self.offsets)),
            _indices(self.held, "--held"),
            settings_of(supercell, self.twist_order, self.max_misfit),
            None if self.hbn is None else load_model(self.hbn),
        )


@attrs.frozen(kw_only=True)
class StackFlags:
    """A stack, described by a kind, a file or each layer's twist, and the changes to it."""

    #: A kind or a stack file, given as the command's argument.
    source: str | None = None
    #: A kind or a stack file, given as --stack.
    stack: str | None = None
    #: Each layer's twist in degrees, from the bottom up.
    twists: Floats | None = None
    changes: KindFlags = attrs.field(metadata=group(KindFlags))

    def describes_stack(self) -> bool:
        """Return whether a stack is described, and refuse changes to a stack if there is none."""
        if self._description_count():
            return True
        refuse(names_of(KindFlags), "{flag} is for a stack. Describe one with --stack or --twists.")
        return False

    def _description_count(self) -> int:
        """Return in how many ways the stack is described."""
        return len([way for way in (self.source, self.stack, self.twists) if way is not None])

    def build(
        self,
        model: RelaxationModel,
        geometry: GeometryFlags,
        supercell: str | None,
        bending_flags: BendingFlags,
    ) -> Stack:
        """Return the stack that the flags describe. With a stack file, they add to it."""
        if self._description_count() > 1:
            raise InputError(f"The stack is described twice; {HOW}.")
        name = self.source or self.stack or ""
        recipe = self.changes.recipe(name.casefold().replace("_", "-"), supercell)
        bending_of_file = None
        if self.twists is not None:
            refuse_with("--twists", ("twist", "layers", "hbn"))
            description = _by_twists(model, self.twists, self.changes.stacking)
        elif recipe.kind not in KINDS:
            file = _stack_file(name)
            refuse_with("a stack file", _SET_BY_A_FILE)
            description = read_stack(file)
            model = description.interfaces[0]
            bending_of_file = description.settings.get("bending")
        elif not geometry.has_twist:
            raise InputError(f"{recipe.kind} needs its twist; give one such as --twist 1.5.")

        bending = bending_flags.build(bending_of_file)
        if bending:
            recipe.settings["bending"] = bending
        strain = geometry.heterostrain(model)
        if recipe.strained and not strain.matrix.any():
            raise InputError(STRAINED_NEEDS_STRAIN)
        if recipe.kind in KINDS:
            return recipe(model, geometry.twist_deg(model, strain, recipe), strain)
        return recipe.changed(description, strain)


def _stack_file(source: str) -> str:
    """Return the path, or raise InputError if it is a mistyped kind or a saved result."""
    if not os.path.splitext(source)[1] and not os.path.exists(source):
        raise InputError(
            f"{source!r} is neither a kind of stack nor a file. "
            f"{checks.suggestion(source, KINDS)} Or give the path of a TOML file."
        )
    if source.casefold().endswith(".npz"):
        raise InputError(f"{source} is a saved result; give it as --result {source}.")
    return source


def _by_twists(model: RelaxationModel, twists: Floats, stacking: str | None) -> Description:
    """Return layers with these twists, each at the offset of its letter in ``stacking``."""
    count = len(twists)
    if not 2 <= count <= MAX_SHEETS:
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
    """Return all the integers in texts such as "2,3"."""
    words = [word.strip() for text in texts for word in text.split(",")]
    for word in words:
        if not re.fullmatch("[0-9]{1,9}", word):
            raise InputError(
                f"{flag} {word!r} is not in this stack; give whole numbers from 0, at the bottom, "
                "with commas between."
            )
    return tuple(map(int, words))


def _offset(text: str) -> tuple[int, tuple[float, float]]:
    """Return the layer and its offset along a1 and a2, from a text such as "2:1/3,1/3"."""
    layer, _, rest = text.partition(":")
    try:
        (index,) = _indices([layer], "--offset")
        offset = Pair().parse(rest, "--offset")
    except ValueError:
        raise InputError(
            f"--offset {text!r} is not a layer and two fractions; write it like 2:1/3,1/3."
        ) from None
    return index, offset
