"""The class Stack, which describes layers and their interfaces, and the usual kinds of stack."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..geometry import NO_STRAIN, Heterostrain, MoireGeometry, lattice, small_twist
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.bending import Bending
from ..models.bilayer import Bilayer, Layer, bilayer_on, is_graphene, is_hbn, potential
from ..models.layout import Layout, Supercell
from ..models.model_file import load_model
from ..models.sheet import Sheet as Sheet
from ..numerics.arrays import Floats
from .layout import GivenCell, cell_of_0_2, given_cell, layout_of, warn_of_approximations
from .neighbours import in_turn, lowest_stackings, same_numbers
from .settings import MAX_SHEETS, Settings, listed, valid_held, valid_misfit, valid_order
from .stack_file import read_stack
from .supercell import valid_supercell

_MODEL = "one such as CarrKaxiras(), with its brackets, or load_model(name)"


def _sheets(value: Any, name: str) -> tuple[Sheet, ...]:
    """Return the sheets of a stack as a tuple, or raise InputError."""
    sheets = listed(value, name, "one from the bottom up, such as [Sheet(0), Sheet(1.5), Sheet(0)]")
    if not 2 <= len(sheets) <= MAX_SHEETS:
        raise InputError(f"The stack has {len(sheets)} layer(s); give from 2 to {MAX_SHEETS}.")
    example = "Sheet(twist_deg)"
    return tuple(checks.instance(x, f"{name}[{i}]", Sheet, example) for i, x in enumerate(sheets))


def _interfaces(value: Any, count: int) -> tuple[RelaxationModel, ...]:
    """Return a model for each of ``count`` interfaces, from one model or from a list."""
    if not isinstance(value, tuple | list):
        return (checks.instance(value, "interfaces", RelaxationModel, _MODEL),) * count
    if len(value) != count:
        raise InputError(
            f"{count + 1} layers have {count} interface(s), but interfaces lists {len(value)}. "
            "Give one model for each pair of neighbours, or a single one, outside a list, for all."
        )
    return tuple(
        checks.instance(model, f"interfaces[{index}]", RelaxationModel, _MODEL)
        for index, model in enumerate(value)
    )


def _as_data(models: Sequence[RelaxationModel]) -> tuple[Bilayer, ...]:
    """Return models as Bilayers, which compare by their numbers."""
    return tuple(map(Bilayer.from_model, models))


@attrs.frozen(init=False, slots=False)
class Stack:
    """Any number of layers, with the models of the interfaces between them.

    Args:
        sheets: The layers from the bottom up, each with its own twist, strain and offset.
        interfaces: One model for all the interfaces, or a list with one for each.
        held: The interfaces, by index from 0, whose mean offset may not slide.
        order: "first" or "exact", for the order of the rigid shifts in the twists and strains.
        max_misfit: How far a twist in radians or a strain may be changed, to give the moirés a
            common cell.
        supercell: A 2×2 matrix of integers, whose columns are the sides of a larger cell in
            units of the common cell's, or None.
        bending: The constants with which the layers may leave their plane, or None.

    Raises:
        InputError: An argument is invalid, the moirés have no common cell, nothing can relax, or
            two aligned layers lie where they could slide either way.
    """

    sheets: tuple[Sheet, ...]
    interfaces: tuple[RelaxationModel, ...] = attrs.field(eq=_as_data)
    held: tuple[int, ...]
    order: str
    max_misfit: float
    supercell: Supercell | None
    bending: Bending | None
    #: The common cell, where that is given and not searched for. A changed copy searches again.
    _cell: GivenCell | None = attrs.field(default=None, init=False, repr=False)

    def __init__(
        self,
        sheets: Sequence[Sheet],
        interfaces: RelaxationModel | Sequence[RelaxationModel],
        *,
        held: Sequence[int] = (),
        order: str = "first",
        max_misfit: float = 0.0,
        supercell: ArrayLike | None = None,
        bending: Bending | None = None,
    ) -> None:
        self._describe(sheets, interfaces, held, order, max_misfit, supercell, bending)
        warn_of_approximations(self, self.layout)

    def _describe(
        self,
        sheets: Any,
        interfaces: Any,
        held: Any,
        order: Any,
        max_misfit: Any,
        supercell: Any,
        bending: Any = None,
    ) -> None:
        """Check and set the fields, without looking for the cell or warning of it."""
        sheets = _sheets(sheets, "sheets")
        self.__attrs_init__(
            sheets,
            _interfaces(interfaces, len(sheets) - 1),
            valid_held(held, "held", len(sheets) - 1),
            valid_order(order, "order"),
            valid_misfit(max_misfit, "max_misfit"),
            None if supercell is None else valid_supercell(supercell, "supercell"),
            None if bending is None else checks.instance(bending, "bending", Bending, "Bending()"),
        )

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)  # without the layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._describe(**{key: value for key, value in state.items() if key != "_cell"})
        # Only the state that 0.2.0 saved has no such key.
        cell = state["_cell"] if "_cell" in state else cell_of_0_2(self)
        object.__setattr__(self, "_cell", cell)

    @cached_property
    def layout(self) -> Layout:
        """The layout holds the layers, the interfaces and their cell, for the solver."""
        return layout_of(self, self._cell)

    @classmethod
    def load(cls, path: FilePath, **settings: Unpack[Settings]) -> Stack:
        """Read a stack from a TOML file.

        Args:
            path: The file. The model files that it names are looked for beside it.
            **settings: Keywords of Stack, each of which replaces the file's setting of that name.

        Returns:
            The stack.

        Raises:
            InputError: The file cannot be read, or does not describe a valid stack.
        """
        sheets, interfaces, in_file = read_stack(path)
        try:
            return cls(sheets, interfaces, **in_file | settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_bilayer(
        cls,
        model: RelaxationModel,
        geometry: MoireGeometry,
        supercell: ArrayLike | None = None,
        *,
        bending: Bending | None = None,
    ) -> Stack:
        """Return the bilayer that ``relax`` solves, to relax it on a larger cell or bent.

        Args:
            model: The two layers and their adhesion.
            geometry: The twist and the strain between them.
            supercell: A 2×2 matrix of integers, whose columns are the sides of a larger cell in
                units of L1 and L2, or None.
            bending: The constants with which the layers may leave their plane, or None.

        Returns:
            A stack of two layers.
        """
        sheets = Layout.of_bilayer(bilayer_on(model, geometry), geometry).sheets
        return cls(sheets, model, supercell=supercell, bending=bending)

    @classmethod
    def alternating(
        cls,
        model: RelaxationModel,
        twist_deg: float,
        layers: int = 3,
        *,
        strain: Heterostrain = NO_STRAIN,
        **settings: Unpack[Settings],
    ) -> Stack:
        """Return a stack in which every second layer has the twist and the strain.

        Args:
            model: The model of the interfaces. Every second one is turned over.
            twist_deg: The twist between neighbouring layers, in degrees.
            layers: The number of layers.
            strain: The strain of layers 1, 3 and so on.
            **settings: Keywords of Stack.

        Returns:
            A stack whose moirés lie on one another.
        """
        pair = _twisted_pair(twist_deg, strain)
        count = checks.whole(layers, "layers", 2, MAX_SHEETS)
        return cls([pair[index % 2] for index in range(count)], in_turn(model, count), **settings)

    @classmethod
    def helical(
        cls, model: RelaxationModel, twist_deg: float, layers: int = 3, **settings: Unpack[Settings]
    ) -> Stack:
        """Return a stack in which each layer is twisted further than the one below it.

        Args:
            model: The model of the interfaces. Every second one is turned over.
            twist_deg: The twist between neighbouring layers, in degrees.
            layers: The number of layers.
            **settings: Keywords of Stack.

        Returns:
            A stack in which each moiré has its AA points over the AB or BA points of the last.
        """
        twist = small_twist(twist_deg, "twist_deg")
        count = checks.whole(layers, "layers", 2, MAX_SHEETS)
        models = in_turn(model, count)
        nodes = np.array([potential(x).highest_stacking for x in _as_data(models)])
        steps = nodes - nodes[0] + np.outer(np.arange(count - 1), lattice.STACKINGS["AB"])
        sheets = [Sheet((index - (count - 1) / 2) * twist + 0.0) for index in range(count)]
        folded_steps = (steps + 0.5) % 1 - 0.5
        return cls(_shifted(sheets, folded_steps), models, **settings)

    @classmethod
    def double_bilayer(
        cls,
        model: RelaxationModel,
        twist_deg: float,
        stacking: str = "AB-AB",
        *,
        strain: Heterostrain = NO_STRAIN,
        **settings: Unpack[Settings],
    ) -> Stack:
        """Return an aligned pair of layers that is twisted and strained on another.

        Args:
            model: The model of the interfaces, which must join two layers of one material.
            twist_deg: The twist between the two pairs, in degrees.
            stacking: "AB-AB" or "AB-BA", for the lower pair and the upper one.
            strain: The strain of the upper pair.
            **settings: Keywords of Stack.

        Returns:
            A stack of four layers.
        """
        lower, upper = _twisted_pair(twist_deg, strain)
        wells = _wells(model)
        opposite = checks.choice(stacking, "stacking", ("AB-AB", "AB-BA")) == "AB-BA"
        _check_polytype(opposite, wells, stacking)
        upper_well = wells[1] if opposite else wells[0]
        steps = [wells[0], (0, 0), upper_well]
        return cls(_shifted([lower, lower, upper, upper], steps), in_turn(model, 4), **settings)

    @classmethod
    def mono_bilayer(
        cls,
        model: RelaxationModel,
        twist_deg: float,
        *,
        strain: Heterostrain = NO_STRAIN,
        **settings: Unpack[Settings],
    ) -> Stack:
        """Return one layer that is twisted and strained on an aligned pair.

        Args:
            model: The model of the interfaces, which must join two layers of one material.
            twist_deg: The twist of the top layer against the pair, in degrees.
            strain: The strain of the top layer.
            **settings: Keywords of Stack.

        Returns:
            A stack of three layers.
        """
        lower, upper = _twisted_pair(twist_deg, strain)
        sheets = _shifted([lower, lower, upper], [_wells(model)[0], (0, 0)])
        return cls(sheets, in_turn(model, 3), **settings)

    @classmethod
    def on_bulk(
        cls,
        model: RelaxationModel,
        twist_deg: float,
        layers: int = 21,
        stacking: str = "ABA",
        *,
        strain: Heterostrain = NO_STRAIN,
        **settings: Unpack[Settings],
    ) -> Stack:
        """Return one layer that is twisted and strained on a crystal.

        Args:
            model: The model of the interfaces, which must join two layers of one material.
            twist_deg: The twist of the top layer against the crystal, in degrees.
            layers: The number of layers, with the top one.
            stacking: "ABA" or "ABC", for the crystal.
            strain: The strain of the top layer.
            **settings: Keywords of Stack.

        Returns:
            A stack whose lowest layer is rigid, and stands for the rest of the crystal.
        """
        lower, upper = _twisted_pair(twist_deg, strain)
        count = checks.whole(layers, "layers", 2, MAX_SHEETS)
        wells = _wells(model)
        is_rhombohedral = checks.choice(stacking, "stacking", ("ABA", "ABC")) == "ABC"
        _check_polytype(is_rhombohedral, wells, stacking)
        steps = [wells[0] if is_rhombohedral or i % 2 == 0 else -wells[0] for i in range(count - 2)]
        sheets = [attrs.evolve(lower, rigid=True), *[lower] * (count - 2), upper]
        return cls(_shifted(sheets, [*steps, (0, 0)]), in_turn(model, count), **settings)

    @classmethod
    def on_hbn(
        cls,
        model: RelaxationModel,
        twist_deg: float,
        layers: int = 5,
        stacking: str = "ABC",
        *,
        hbn: str | RelaxationModel = "graphene-hbn",
        strain: Heterostrain = NO_STRAIN,
        **settings: Unpack[Settings],
    ) -> Stack:
        """Return aligned layers of graphene that are twisted and strained on a sheet of hBN.

        Args:
            model: The model of graphene on graphene, which also gives the layers their moduli.
            twist_deg: The twist of the graphene against the hBN, in degrees.
            layers: The number of graphene layers, which may be 1.
            stacking: "ABC" for rhombohedral layers, or "ABA" for Bernal ones.
            hbn: The model of graphene on hBN, or a preset's name. "graphene-hbn-60" has the hBN
                turned by 60°.
            strain: The strain of every graphene layer.
            **settings: Keywords of Stack.

        Returns:
            A stack whose lowest sheet is the hBN, which is rigid and untwisted.

        Raises:
            InputError: ``model`` is not graphene on graphene, or ``hbn`` has no hBN at the bottom.
        """
        twist = small_twist(twist_deg, "twist_deg")
        count = checks.whole(layers, "layers", 1, MAX_SHEETS - 1)
        is_rhombohedral = checks.choice(stacking, "stacking", ("ABC", "ABA")) == "ABC"
        graphene = _graphene_of(model)
        sheets = [Sheet(rigid=True)]
        for index in range(count):
            thirds = index if is_rhombohedral else index % 2
            sheets.append(Sheet(twist, strain, (thirds / 3, thirds / 3), layer=graphene))
        return cls(sheets, [_on_hbn_model(hbn), *in_turn(model, count)], **settings)


def restored(state: dict[str, Any]) -> Stack:
    """Return a stack from its fields, without the warnings that it had when it was made."""
    stack = Stack.__new__(Stack)
    stack.__setstate__(state)
    return stack


def on_cell(stack: Stack, sides: Floats) -> Stack:
    """Return the stack on other sides, as rows in Å, and so with other twists and strains."""
    inverse_supercell = np.linalg.inv(stack.layout.supercell)
    counts = np.rint(stack.layout.counts @ inverse_supercell).astype(np.int64)
    return restored(
        stack.__getstate__() | {"_cell": given_cell(inverse_supercell.T @ sides, counts)}
    )


def _twisted_pair(twist_deg: float, strain: Heterostrain) -> tuple[Sheet, Sheet]:
    """Return a lower and an upper sheet that share a twist. The upper has the strain."""
    half = small_twist(twist_deg, "twist_deg") / 2
    return Sheet(0.0 - half), Sheet(half, strain)


def _shifted(sheets: list[Sheet], steps: Any) -> list[Sheet]:
    """Return the sheets, each offset from the one below by its step in (a1, a2)."""
    offsets = np.cumsum([(0, 0), *steps], axis=0)
    return [attrs.evolve(x, offset=f) for x, f in zip(sheets, offsets, strict=True)]


def _graphene_of(model: RelaxationModel) -> Layer:
    """Return the layer of a model of graphene on graphene, or raise InputError for any other."""
    bilayer = Bilayer.from_model(model)
    if not (is_graphene(bilayer, "top") and is_graphene(bilayer, "bottom")):
        raise InputError(
            f"This kind of stack has layers of graphene, but {bilayer.name or 'the model'} is not "
            "graphene on graphene. Give one that is (--model carr-kaxiras). The interface with the "
            "hBN has its own model, hbn."
        )
    # Beside another material, only its name shows that a layer is graphene.
    return attrs.evolve(bilayer.top, name=bilayer.top.name or "graphene")


def _on_hbn_model(hbn: str | RelaxationModel) -> RelaxationModel:
    """Return the model of graphene on hBN that a name or a model gives, or raise InputError."""
    model = load_model(hbn) if isinstance(hbn, str) else hbn
    bilayer = Bilayer.from_model(checks.instance(model, "hbn", RelaxationModel, _MODEL))
    if not is_hbn(bilayer.bottom) or not is_graphene(bilayer, "top"):
        raise InputError(
            f"hbn = {bilayer.name or 'this model'} is not graphene on hBN. Give a model whose top "
            "is named graphene and whose bottom is named hBN (--hbn graphene-hbn)."
        )
    return model


def _wells(model: RelaxationModel) -> Floats:
    """Return the lowest stackings of a model, or raise InputError if it joins two materials."""
    bilayer = Bilayer.from_model(model)
    if not same_numbers(bilayer.top, bilayer.bottom):
        raise InputError(
            f"This kind of stack has aligned layers of one material, but the model {bilayer.name} "
            "joins two. Give each interface its own model, in Stack(sheets, interfaces) or in a "
            "stack file."
        )
    return lowest_stackings(model)


def _check_polytype(needs_both: bool, wells: Floats, stacking: str) -> None:
    """Raise InputError if a polytype needs both AB and BA, and the model has one well."""
    if needs_both and len(wells) < 2:
        raise InputError(
            f"stacking = {stacking!r} needs AB and BA of equal energy, but this model has one "
            "lowest stacking. Leave out stacking to have that one."
        )
