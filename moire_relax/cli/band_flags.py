"""The flags that choose a band model, in ``bands`` and ``sweep``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import click

from . import options
from .flags import Command, group
from .mean_strain import mean_strain_option
from .polar_flags import PolarFlags, polar_options
from .rules import typed
from .values import Keywords, Numbers

if TYPE_CHECKING:
    from ..bands.choice import Choice

#: The unit and the help of each flag that takes one number.
_NUMBERS = {
    "potential_drop": (
        "meV",
        "An electron's energy in the top layer minus that in the bottom one, in meV. [default: 0]",
    ),
    "cutoff": (
        "1/Å",
        "The cutoff of the plane waves in 1/Å. [default: 2ḡ + 0.11, or 2.5ḡ + 0.2 in the parabolic "
        "model, where ḡ is the RMS length of the moiré's reciprocal vectors]",
    ),
    "spacing": ("Å", "Make the projected model's layers flat, and this far apart in Å."),
    "sublattice_shift": (
        "κ",
        "The strength, from 0 to 1, of the shift between graphene's sublattices under shear. "
        "[default: 0]",
    ),
    "w_hbn": ("eV", "The tunnelling to a stack's outer hBN, in eV. [default: 0.152]"),
    "e_boron": ("eV", "The energy of boron in a stack's outer hBN, in eV. [default: 3.34]"),
    "e_nitrogen": ("eV", "The energy of nitrogen in a stack's outer hBN, in eV. [default: -1.4]"),
    "hbar_v": ("eV·Å", "The Dirac model's velocity times ħ, in eV·Å. [default: 5.253]"),
    "w_aa": ("eV", "The Dirac model's AA tunnelling before relaxation, in eV. [default: 0.0797]"),
    "w_ab": ("eV", "The Dirac model's AB tunnelling before relaxation, in eV. [default: 0.0975]"),
    "beta": (None, "The Dirac model's Grüneisen parameter. [default: 3.14]"),
    "gamma1": ("eV", "The Dirac model's hopping γ1 in aligned layers, in eV. [default: 0.4]"),
    "gamma2": ("eV", "The Dirac model's hopping γ2 in aligned layers, in eV. [default: -0.02]"),
    "gamma3": ("eV", "The Dirac model's hopping γ3 in aligned layers, in eV. [default: 0.32]"),
    "gamma4": ("eV", "The Dirac model's hopping γ4 in aligned layers, in eV. [default: 0.044]"),
    "gamma5": ("eV", "The Dirac model's hopping γ5 in aligned layers, in eV. [default: 0.04]"),
    "dimer": (
        "eV",
        "The Dirac model's energy of a dimer site in aligned layers, in eV. [default: 0.05]",
    ),
}


@attrs.frozen(kw_only=True)
class BandModelFlags:
    """A band model and its settings, in the units of the flags, which ``Choice`` takes.

    Every field but ``hamiltonian`` and ``polar`` reaches ``Choice`` as the setting of its name.
    None leaves a setting at the model's default.
    """

    #: The model's name. It is used only if given on the command line, since the default depends on
    #: the material.
    hamiltonian: str
    #: Whether relaxation and corrugation are left out.
    rigid: bool
    #: Whether the strain that all layers share is kept.
    mean_strain: bool
    #: The Dirac mass in meV from aligned hBN below the layers, or below and above them.
    mass: tuple[float, ...] | None
    #: The parabolic model's parameters: the name of a set, or numbers by name.
    parameters: str | dict[str, float] | None
    #: An electron's energy in the top layer minus the bottom one, in meV.
    potential_drop: float | None
    #: The longest wave vector of the plane waves, in 1/Å.
    cutoff: float | None
    #: The distance between flat layers, in Å.
    spacing: float | None
    #: The shift κ between the sublattices under shear, from 0 to 1.
    sublattice_shift: float | None
    #: The tunnelling to outer hBN, and the energies of its two orbitals, in eV.
    w_hbn: float | None
    e_boron: float | None
    e_nitrogen: float | None
    #: The Dirac model's ħv, in eV·Å.
    hbar_v: float | None
    #: The Dirac model's tunnelling before relaxation, in eV.
    w_aa: float | None
    w_ab: float | None
    #: The Dirac model's Grüneisen parameter.
    beta: float | None
    #: The Dirac model's hoppings between aligned layers, in eV.
    gamma1: float | None
    gamma2: float | None
    gamma3: float | None
    gamma4: float | None
    gamma5: float | None
    #: The energy of a dimer site in aligned layers, in eV.
    dimer: float | None
    polar: PolarFlags = attrs.field(metadata=group(PolarFlags))

    def choice(self) -> Choice | None:
        """Return the chosen band model, or None if none of these flags was given."""
        settings = options.without_none(attrs.asdict(self, recurse=False))
        del settings["hamiltonian"], settings["polar"]
        # A switch that is off was not given, and a model that lacks it must not refuse it.
        settings = {name: value for name, value in settings.items() if value is not False}
        constants = self.polar.keywords()
        if constants:
            settings["constants"] = constants
        name = self.hamiltonian if typed("hamiltonian") else None
        if name is None and not settings:
            return None
        from ..bands.choice import Choice

        return Choice(name, settings)


def band_options(command: Command) -> Command:
    """Add the flags of ``BandModelFlags`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--hamiltonian",
            default="projected",
            metavar="projected|dirac|parabolic",
            help="The band model. [default: projected, or parabolic for a dichalcogenide]",
        ),
        click.option(
            "--rigid",
            "--unrelaxed",
            is_flag=True,
            help="Give the bands without relaxation or corrugation.",
        ),
        mean_strain_option,
        click.option(
            "--mass",
            type=Numbers(),
            metavar="meV",
            help="The Dirac mass in meV from aligned hBN below the layers, or BOTTOM,TOP for hBN "
            "on both sides. [default: 0]",
        ),
        click.option(
            "--parameters",
            type=Keywords(names=True),
            metavar="SET",
            help="The parabolic model's parameters: the name of a set, or numbers such as "
            "mass=0.6,w=0.01,v=0.01,psi_deg=-90, with energies in eV.",
        ),
        polar_options,
        *(
            click.option(f"--{key.replace('_', '-')}", type=float, metavar=unit, help=words)
            for key, (unit, words) in _NUMBERS.items()
        ),
    )
