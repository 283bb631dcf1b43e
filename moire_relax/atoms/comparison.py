"""The minimum of a model that is like a structure, and so can be compared with it.

A ripple changes ζ, and so does a layer that cannot move. A rippled structure is therefore compared
with layers that may bend, a flat one with layers that may not, and a frozen layer is held rigid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs

from ..errors import ConvergenceError, InputError, UnsupportedProblemError
from ..minimise.watch import Progress
from ..models.base import RelaxationModel
from ..models.bending import Bending, middle_spacing
from ..models.bilayer import Bilayer
from ..result.doubts import BENT_RIPPLE, known_ripple
from ..result.layered import LayeredResult
from ..result.result import RelaxationResult
from ..solvers.iterative import IterativeFourier
from ..stacks.relax import relax_stack
from ..stacks.result import StackResult
from ..stacks.stack import Stack, restored

#: The relative error of the minimum, which is below the five decimals that ζ is printed with.
_TOLERANCE = 1e-5
#: A layer is frozen if it moves by less than this share of the other's RMS displacement. Rounding
#: to three decimals moves a frozen layer by 1 % of what graphene relaxes at 4°.
_FROZEN_SHARE = 0.02
#: In Å. Where neither layer moves by this RMS, both are rigid, and neither is singled out.
_LEAST_MOTION = 1e-3


class Comparison(NamedTuple):
    """A model's minimum on a structure's cell, and which minimum that is."""

    #: The minimum, or None if the solver could not find it.
    minimum: LayeredResult | None
    #: "flat" or "bent", or None without a minimum.
    kind: str | None
    #: "bottom" or "top" if that layer of a bilayer is frozen, and was held rigid.
    frozen_layer: str | None
    #: What was compared and why, for the user.
    words: str


def like_for_like(
    structure: RelaxationResult | StackResult,
    models: Sequence[RelaxationModel],
    progress: Callable[[Progress], object] | None = None,
) -> Comparison:
    """Return the minimum that is most like a structure, given a model for each interface."""
    is_rippled = (known_ripple(structure) or 0.0) > BENT_RIPPLE
    lacking = _lacking_for_bending(models)
    frozen_layer = _frozen_layer(structure)
    bending = None
    if not is_rippled:
        words = "the model's flat minimum, since the structure is flat"
    elif lacking:
        words = f"the model's flat minimum, though the structure is rippled: it has no {lacking}"
    else:
        bending = Bending()
        words = "the model's bent minimum, since the structure is rippled"
    if frozen_layer:
        words += f"; the {frozen_layer} layer is frozen in both"
    try:
        minimum = _minimum(structure, models, bending, frozen_layer, progress)
    except (ConvergenceError, InputError, UnsupportedProblemError) as error:
        # What was measured is worth reporting without a comparison.
        return Comparison(
            None, None, frozen_layer, f"nothing, as the model's solve failed: {error}"
        )
    if bending is None:
        return Comparison(minimum, "flat", frozen_layer, words)
    cell = "fixed" if frozen_layer else "free"
    words += f"; in a {cell} cell, the model ripples by {known_ripple(minimum):.3f} Å"
    return Comparison(minimum, "bent", frozen_layer, words)


def _lacking_for_bending(models: Sequence[RelaxationModel]) -> str:
    """Return the names of the numbers that the models lack for bending, or "" if they have all."""
    bilayers = [Bilayer.from_model(model) for model in models]
    layers = [layer for bilayer in bilayers for layer in (bilayer.bottom, bilayer.top)]
    names = []
    if any(layer.bending_stiffness is None for layer in layers):
        names.append("bending_stiffness")
    if any(bilayer.spacing_stiffness is None for bilayer in bilayers):
        names.append("spacing_stiffness")
    if not all(map(middle_spacing, bilayers)):
        names.append("height_aa")
    return " or ".join(names)


def _frozen_layer(structure: LayeredResult) -> str | None:
    """Return "bottom" or "top" if only the other layer of a bilayer has moved.

    A stack has None, since its layers far from a moiré barely move even if they are free.
    """
    if len(structure.layout.sheets) > 2:
        return None
    bottom = structure.layer_field(0).rms
    top = structure.layer_field(1).rms
    most = max(bottom, top)
    if most < _LEAST_MOTION or min(bottom, top) > _FROZEN_SHARE * most:
        return None
    return "bottom" if bottom < top else "top"


def _minimum(
    structure: RelaxationResult | StackResult,
    models: Sequence[RelaxationModel],
    bending: Bending | None,
    frozen_layer: str | None,
    progress: Callable[[Progress], object] | None,
) -> LayeredResult:
    """Relax the models on the structure's cell."""
    if isinstance(structure, StackResult):
        stack = structure.stack
    elif bending is None and frozen_layer is None:
        return IterativeFourier(_TOLERANCE, progress=progress).solve(models[0], structure.geometry)
    else:
        stack = Stack.from_bilayer(models[0], structure.geometry)
    sheets = list(stack.sheets)
    if frozen_layer:
        index = structure.layout.names[frozen_layer]
        sheets[index] = attrs.evolve(sheets[index], rigid=True)
    # The structure's own stack has the atoms' spacings in the place of the models'.
    changes = {"sheets": sheets, "interfaces": list(models), "bending": bending}
    return relax_stack(restored(stack.__getstate__() | changes), _TOLERANCE, progress=progress)
