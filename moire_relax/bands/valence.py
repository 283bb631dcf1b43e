"""The parameters of a dichalcogenide's valence bands, and the sets that ship."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.layout import Layout
from ..models.plausibility import LENGTH, Usual
from ..models.polar import material_of
from .levels import in_ev
from .valley import mean_g

_ENERGY = checked(partial(in_ev, limit=0.2))
# These two ranges leave a factor of about five around the sets that ship. A far lighter mass
# makes the bands so wide that the searches, whose tolerances are in eV, do not end.
_MASS = Usual(0.05, 5.0, "electron masses", "Give it as 0.6, and not in kg.", margin=200)
_GAUGE = Usual(0.0, 3.0, "per Å", "Check the units: 1/Å is 10/nm.")


@attrs.frozen
class ValenceParameters:
    """The parameters of a dichalcogenide's valence bands, for ``ParabolicHamiltonian``.

    Without ``relaxed``, this is the plain continuum model, which uses neither the relaxation nor
    the electrostatics: numbers that were fitted to relaxed bands hold both already. Numbers from
    shifted bilayers hold the ferroelectric step, so with ``relaxed`` they need ``drop=0``.

    Args:
        mass: The hole's mass, in electron masses.
        w: The tunnelling, in eV.
        v: The amplitude of the moiré potential, in eV.
        psi_deg: The potential's phase in degrees. -90 raises the top layer where its chalcogen
            lies over the lower metal.
        w2: The second harmonic of the tunnelling, in eV.
        v2: The second harmonic of the potential, in eV.
        gauge: The coupling to a layer's shear, in 1/Å.
        deformation: The coupling to a layer's dilation, in eV.
        relaxed: Whether the model uses the relaxation and the electrostatics.
        lattice_constant: The lattice constant in Å that the numbers were given for, if it is not
            the model's.

    Raises:
        InputError: If a number is out of its range.
    """

    mass: float = attrs.field(**checked(_MASS.positive))
    w: float = attrs.field(**_ENERGY)
    v: float = attrs.field(**_ENERGY)
    psi_deg: float = attrs.field(**checked(checks.angle))
    w2: float = attrs.field(default=0.0, kw_only=True, **_ENERGY)
    v2: float = attrs.field(default=0.0, kw_only=True, **_ENERGY)
    gauge: float = attrs.field(default=0.0, kw_only=True, **checked(_GAUGE.number))
    deformation: float = attrs.field(default=0.0, kw_only=True, **checked(partial(in_ev, limit=50)))
    relaxed: bool = attrs.field(default=False, kw_only=True, **checked(checks.boolean))
    lattice_constant: float | None = attrs.field(
        default=None, kw_only=True, **checked(LENGTH.optional_positive)
    )


#: Each name begins with its material. The docs have the sources.
SETS = {
    "mote2": ValenceParameters(
        0.685, -0.0129, 0.0045, 180, w2=0.00445, gauge=-0.59, deformation=-2.2, relaxed=True
    ),
    "wse2": ValenceParameters(
        0.398, -0.011, 0.00855, 70.5, w2=0.00886, gauge=-0.38, deformation=-1.8, relaxed=True
    ),
    "mote2-wu": ValenceParameters(0.62, -0.0085, 0.008, -89.6, lattice_constant=3.472),
    "mote2-wang": ValenceParameters(0.6, -0.0238, 0.0208, 107.7, lattice_constant=3.52),
    "wse2-devakul": ValenceParameters(0.43, 0.018, 0.009, 128, lattice_constant=3.317),
}
#: The twists in degrees between which each relaxed set has been tested.
_TESTED_TWISTS = {"mote2": (2, 5.1), "wse2": (2, 4)}


def parameters_for(layout: Layout, given: Any) -> ValenceParameters:
    """Return the parameters for a value, a set's name, or None for the material's own set."""
    if isinstance(given, ValenceParameters):
        return given
    material = material_of(layout.layers[0])
    layer = layout.layers[0].name or "this material"
    suitable = [name for name in SETS if name.partition("-")[0] == material]
    name = material if given is None else checks.choice(given, "parameters (--parameters)", SETS)
    if name in suitable:
        return SETS[name]
    numbers = "ValenceParameters of your own (--parameters mass=0.6,w=0.01,v=0.01,psi_deg=-90)"
    if given is None:
        raise UnsupportedProblemError(f"No set of valence bands ships for {layer}; give {numbers}.")
    alternatives = ", ".join(suitable) + ", or " if suitable else ""
    raise InputError(f"The set {name!r} is not for {layer}; give {alternatives}{numbers}.")


def name_of(parameters: ValenceParameters) -> str | None:
    """Return the name of the shipped set that equals these parameters, or None."""
    return next((name for name, each in SETS.items() if each == parameters), None)


def warn_of_misuse(layout: Layout, parameters: ValenceParameters, drop: float) -> None:
    """Warn of a twist at which a set was never tested, or of an effect that counts twice."""
    size = 4 * math.pi / (lattice.SQRT3 * layout.bilayers[0].lattice_constant)
    twist = math.degrees(mean_g(layout) / size)
    name = name_of(parameters) or ""
    low, high = _TESTED_TWISTS.get(name, (0, math.inf))
    if not low <= round(twist, 6) <= high:
        warn_accuracy(
            f"The set {name!r} is fitted at 3.89° and tested from {low}° to {high}°. This moiré is "
            f"that of {twist:.3g}°, so its bands and Chern numbers are an extrapolation."
        )
    for name, plain in SETS.items():
        alike = (plain.w, plain.v) == (parameters.w, parameters.v)
        if plain.relaxed or not (alike and parameters.relaxed):
            continue
        if name != "mote2-wu":
            warn_accuracy(
                f"w and v are those of {name!r}, which hold the relaxation already, so it is "
                "counted twice. Give relaxed=False."
            )
        elif drop:
            warn_accuracy(
                f"w and v are those of {name!r}, whose ψ holds the ferroelectric step already, so "
                "it is counted twice. Give electrostatics with drop=0 (--constants drop=0)."
            )
