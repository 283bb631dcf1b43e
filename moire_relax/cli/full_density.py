"""The flag --full-density, which gives the twist from a measured density of full filling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click
import numpy as np

from ..errors import InputError, collecting_warnings
from ..geometry import MAX_TWIST_DEG, Heterostrain
from ..geometry.density import twist_at_density
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, is_graphene
from ..models.polar import is_dichalcogenide
from .flags import Decorator
from .rules import refuse
from .values import Value

if TYPE_CHECKING:
    from ..stacks.kinds import Recipe

#: The carriers in a full band: graphene has two spins in each valley, and a dichalcogenide one.
_GRAPHENE_FILLING = 4
_DICHALCOGENIDE_FILLING = 2
#: In degrees. A kind of stack has the same layers and strains at every twist, so any will do.
_TRIAL_TWIST = 1.5


def full_density_option(kind: type[Value]) -> Decorator:
    """Return the decorator that adds --full-density. A sweep's kind is ``Values``."""
    return click.option(
        "--full-density",
        type=kind("density"),
        metavar="cm⁻²",
        help="The carrier density in cm⁻² that fills one moiré band, such as 3.37e12, in place of "
        "--twist.",
    )


def refuse_other_twists() -> None:
    """Raise InputError if another flag gives the twist too."""
    refuse(
        ("twist", "lengths", "twists"),
        "--full-density gives the twist; leave out it or {flag}.",
    )


def twist_of(
    density: float, model: RelaxationModel, strain: Heterostrain, recipe: Recipe | None = None
) -> float:
    """Return the twist in degrees at which one band of a moiré is full at this density in cm⁻².

    With a ``recipe``, the moiré is the lowest one of that kind of stack.
    """
    bilayer = Bilayer.from_model(model)
    if recipe is not None:
        bilayer, strain = _lowest_moire(model, strain, recipe)
    return twist_at_density(
        density,
        _full_filling(bilayer),
        strain,
        bilayer.lattice_constant,
        bilayer.mismatch,
        max_twist_deg=MAX_TWIST_DEG,
        name="--full-density",
    )


def _lowest_moire(
    model: RelaxationModel, strain: Heterostrain, recipe: Recipe
) -> tuple[Bilayer, Heterostrain]:
    """Return the model and the heterostrain of the lowest moiré in a kind of stack."""
    if recipe.settings.get("order") == "exact":
        raise InputError(
            "--full-density gives the twist at first order; leave out --twist-order, or give "
            "--twist in place of the density."
        )
    with collecting_warnings():  # The stack is made again at its true twist.
        layout = recipe(model, _TRIAL_TWIST, strain).layout
    bilayer = layout.bilayers[layout.reference]
    lower, upper = layout.sheets[layout.reference : layout.reference + 2]
    difference = np.subtract(upper.strain.matrix, lower.strain.matrix)
    return bilayer, Heterostrain.from_matrix(difference)


def _full_filling(bilayer: Bilayer) -> int:
    """Return the carriers in a cell that fill one band, or raise InputError if that is unknown."""
    if any(is_graphene(bilayer, layer) for layer in LAYERS):
        return _GRAPHENE_FILLING
    if is_dichalcogenide(bilayer.bottom) and is_dichalcogenide(bilayer.top):
        return _DICHALCOGENIDE_FILLING
    raise InputError(
        "--full-density knows how many carriers fill a band of graphene or of a dichalcogenide, "
        "and this model is neither. Give --twist, which MoireGeometry.from_density finds for any "
        "filling."
    )
