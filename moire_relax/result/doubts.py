"""The warnings that belong to a result, and that it repeats when its file is read.

Most follow from the result itself, so the files of every release get them. A warning that only the
atoms of an imported structure or a measurement could reveal is kept as text in
``structure_warnings``.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from ..errors import MoireError, collecting_warnings, warn_accuracy
from ..models.bilayer import potential
from ..models.plausibility import implausibility
from .heights import Heights
from .layered import READ_FROM_ATOMS as READ_FROM_ATOMS, LayeredResult
from .solver_names import is_formula

if TYPE_CHECKING:
    from .result import RelaxationResult

#: In Å. Above this RMS height of the layers' mean surface, the slopes matter to the strains and the
#: energy.
BENT_RIPPLE = 0.04
#: How the warning of a bent structure begins.
BENT_WORDS = "These layers are bent"
#: The bending energy assumes small slopes. This slope is well beyond the slopes at which that
#: energy was checked against atomistic results.
_STEEP = 0.25


def known_ripple(result: LayeredResult) -> float | None:
    """Return the RMS in Å of the layers' mean surface, or None if the result has no heights."""
    if result.heights is not None:
        return result.heights.ripple()
    return None if result.sublattices is None else result.sublattices.ripple()


def bent_warning(ripple: float) -> str:
    """Return the warning for a structure whose ripple, in Å, is above ``BENT_RIPPLE``."""
    return (
        f"{BENT_WORDS}, with a ripple of {ripple:.2g} Å. The stacking and ζ are right, as they "
        "are read along the normal, but the energy is that of flat layers, and the shear of δU "
        "includes their curvature. The model's counterpart is a solve that has --bending."
    )


def warn_if_without_own_layers(result: LayeredResult) -> None:
    """Warn of a structure's bilayer that an earlier release saved without its layers' fields."""
    if result.from_atoms and result.heights is None:
        warn_accuracy(
            "This result of a structure lacks each layer's own displacement and height, as those "
            "saved up to 0.3.0 do. So δU is shared between the layers as a model would share it, "
            "also for the pseudomagnetic field, and the spacing is interpolated between AA, AB and "
            "BA. Nor is κ checked against the file's rounding. Read the structure again, with "
            "result_from_atoms or measure --save."
        )


def warn_of_structure(result: LayeredResult) -> None:
    """Give the warnings of a result that was read from a structure's atoms."""
    ripple = known_ripple(result)
    if ripple is not None and ripple > BENT_RIPPLE:
        warn_accuracy(bent_warning(ripple))
    if potential(result.layout.bilayers[0]).highest_stacking.any():
        warn_accuracy(
            "This model has its zero of shift away from AA, and too many shells to move it, so ζ "
            "is about that zero. For ζ about AA, leave out the model."
        )
    for message in result.structure_warnings:
        warn_accuracy(message)


def warn_if_steep(heights: Heights) -> None:
    """Warn if layers that were solved with bending are too steep for its energy."""
    slope = heights.steepest()
    if slope > _STEEP:
        warn_accuracy(
            f"These layers reach a slope of {slope:.2f}. The energy is for small slopes, and "
            "has been checked against atoms up to 0.2."
        )


def repeat_shared_warnings(result: LayeredResult) -> None:
    """Repeat the warnings of models and structures, which a bilayer and a stack can both have."""
    with_energy = [bilayer for bilayer in result.layout.bilayers if bilayer.has_energy]
    for strange in dict.fromkeys(map(implausibility, with_energy)):
        if strange:
            warn_accuracy(f"The model of this result: {strange}")
    if result.from_atoms:
        warn_of_structure(result)
        warn_if_without_own_layers(result)
    else:
        for message in result.structure_warnings:
            warn_accuracy(message)


def repeat_formula_warnings(result: RelaxationResult) -> None:
    """Repeat the warnings of the formula that gave a result, by evaluating it again."""
    if not is_formula(result.solver):
        return
    # ``from_amplitudes`` lets a result name a formula that would refuse its problem.
    with collecting_warnings() as messages, suppress(MoireError):
        again = result.solver.solve(result.model, result.geometry)
        if messages:
            _ = again.adhesion_energy  # This warns if the field is too irregular to integrate.
    for message in dict.fromkeys(messages):
        warn_accuracy(message)
