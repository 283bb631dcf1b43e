"""The flags that choose a band model, in ``bands`` and ``sweep``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from . import options
from .lengths import typed
from .options import Command
from .polar_flags import constants_in, polar_options
from .values import Keywords, Numbers

if TYPE_CHECKING:
    from ..bands.choice import Choice

_OTHERS = ("rigid", "mass", "parameters")
_ALIGNED = {"gamma1": 0.4, "gamma2": -0.02, "gamma3": 0.32, "gamma4": 0.044, "gamma5": 0.04}
#: The unit and the help of each flag that takes one number.
_NUMBERS = {
    "potential_drop": ("meV", "An electron's energy in the top layer minus the bottom one."),
    "cutoff": ("1/Å", "Of the plane waves (2ḡ + 0.11, or 2.5ḡ + 0.2)."),
    "spacing": ("Å", "Flat layers this far apart; projected."),
    "sublattice_shift": ("κ", "Under shear, from 0 to 1 (0)."),
    "hbar_v": ("eV·Å", "Of dirac (5.253)."),
    "w_aa": ("eV", "Of dirac, before relaxation (0.0797)."),
    "w_ab": ("eV", "Of dirac, before relaxation (0.0975)."),
    "beta": (None, "Of dirac: the Grüneisen parameter (3.14)."),
    **{key: ("eV", f"Of dirac, in aligned layers ({x}).") for key, x in _ALIGNED.items()},
    "dimer": ("eV", "Of dirac, in aligned layers: a dimer site's energy (0.05)."),
}


def choice_of(flags: dict[str, Any]) -> Choice | None:
    """Takes the flags of ``band_options`` out. It is None if none of them was given."""
    name, values = flags.pop("hamiltonian"), {x: flags.pop(x) for x in _OTHERS + tuple(_NUMBERS)}
    given = {key: x for key, x in values.items() if x is not None and x is not False}
    given |= {"constants": constants} if (constants := constants_in(flags)) else {}
    name = name if typed("hamiltonian") else None
    if name is None and not given:
        return None
    from ..bands.choice import Choice

    return Choice(name, given)


def band_options(command: Command) -> Command:
    """The model and its settings."""
    return options.stacked(
        command,
        click.option(
            "--hamiltonian",
            default="projected",
            metavar="projected|dirac|parabolic",
            help="The band model (projected, or parabolic for a dichalcogenide).",
        ),
        click.option(
            "--rigid", "--unrelaxed", is_flag=True, help="Bands without relaxation or corrugation."
        ),
        click.option(
            "--mass", type=Numbers(), metavar="meV", help="From aligned hBN below, or BOTTOM,TOP."
        ),
        click.option(
            "--parameters",
            type=Keywords(names=True),
            metavar="SET",
            help="Of parabolic: a name, or numbers as mass=0.6,w=0.01,v=0.01,psi_deg=-90.",
        ),
        polar_options,
        *(
            click.option(f"--{key.replace('_', '-')}", type=float, metavar=unit, help=words)
            for key, (unit, words) in _NUMBERS.items()
        ),
    )
