"""The flags that choose a band model, in ``bands`` and ``sweep``."""

from __future__ import annotations

import functools
from typing import Any

import click

from . import options
from .options import Command
from .values import Numbers

_ALIGNED = {"gamma1": 0.4, "gamma2": -0.02, "gamma3": 0.32, "gamma4": 0.044, "gamma5": 0.04}
#: The unit and the help of each flag that takes one number.
_NUMBERS = {
    "potential_drop": ("meV", "An electron's energy in the top layer minus the bottom one."),
    "cutoff": ("1/Å", "Of the plane waves (2ḡ + 0.11)."),
    "spacing": ("Å", "Flat layers this far apart; projected."),
    "sublattice_shift": ("κ", "Under shear, from 0 to 1 (0)."),
    "hbar_v": ("eV·Å", "Of dirac (5.253)."),
    "w_aa": ("eV", "Of dirac, before relaxation (0.0797)."),
    "w_ab": ("eV", "Of dirac, before relaxation (0.0975)."),
    "beta": (None, "Of dirac: the Grüneisen parameter (3.14)."),
    **{key: ("eV", f"Of dirac, in aligned layers ({x}).") for key, x in _ALIGNED.items()},
    "dimer": ("eV", "Of dirac, in aligned layers: a dimer site's energy (0.05)."),
}


def band_options(command: Command) -> Command:
    """Gives the command a ``hamiltonian``: a function of the result, or None without such flags."""

    @functools.wraps(command)
    def with_choice(hamiltonian: str | None, **flags: Any) -> Any:
        given = {key: flags.pop(key) for key in ("rigid", "mass", *_NUMBERS)}
        given = {key: x for key, x in given.items() if x is not None and x is not False}
        if hamiltonian is None and not given:
            return command(hamiltonian=None, **flags)
        from ..bands.choice import Choice

        return command(hamiltonian=Choice(hamiltonian, given), **flags)

    return options.stacked(
        with_choice,
        click.option(
            "--hamiltonian", metavar="projected|dirac", help="The band model (projected)."
        ),
        click.option(
            "--rigid", "--unrelaxed", is_flag=True, help="Bands without relaxation or corrugation."
        ),
        click.option(
            "--mass", type=Numbers(), metavar="meV", help="From aligned hBN below, or BOTTOM,TOP."
        ),
        *(
            click.option(f"--{key.replace('_', '-')}", type=float, metavar=unit, help=words)
            for key, (unit, words) in _NUMBERS.items()
        ),
    )
