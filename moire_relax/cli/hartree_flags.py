"""The flags of the Hartree potential."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import click

from . import options, printing
from .flags import Command

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian
    from ..bands.hartree import HartreeSolution

#: The flags that only say how the potential is found.
HARTREE_SETTINGS = ("gate_distance", "temperature", "hartree_mesh")


@attrs.frozen(kw_only=True)
class HartreeFlags:
    """The permittivity that asks for the Hartree potential, and that potential's settings."""

    #: The relative permittivity around the layers, or None for no Hartree potential.
    hartree: float | None
    #: The distance to each of two gates, in Å.
    gate_distance: float
    #: The temperature of the occupations, in K.
    temperature: float
    #: The points per side of the mesh on which the density is summed.
    hartree_mesh: int

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of ``Hamiltonian.hartree``, or raise InputError naming a flag."""
        from ..bands.hartree import checked_gate_distance, checked_mesh, checked_temperature

        return {
            "gate_distance": checked_gate_distance(self.gate_distance, "--gate-distance"),
            "temperature": checked_temperature(self.temperature, "--temperature"),
            "mesh": checked_mesh(self.hartree_mesh, "--hartree-mesh"),
        }

    def check(self, states: float) -> None:
        """Raise InputError if these flags do not suit a matrix of so many states."""
        from ..bands.hartree import check_size, checked_permittivity

        checked_permittivity(self.hartree, "--hartree")
        check_size(self.keywords()["mesh"], states)

    def solved(self, hamiltonian: Hamiltonian, filling: float | None) -> HartreeSolution | None:
        """Return the Hartree potential at a filling, or None if it was not asked for."""
        if self.hartree is None or filling is None:
            return None
        keywords = self.keywords()
        with printing.counting("steps to the Hartree potential", hamiltonian.forecast) as progress:
            return hamiltonian.hartree(filling, self.hartree, **keywords, progress=progress)


def hartree_setting_options(command: Command) -> Command:
    """Add the flags of ``HARTREE_SETTINGS`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--gate-distance",
            default=250.0,
            metavar="Å",
            help="With --hartree, the distance to each of the two gates, in Å. [default: 250]",
        ),
        click.option(
            "--temperature",
            default=10.0,
            metavar="K",
            help="With --hartree, the temperature of the electrons, in K. [default: 10]",
        ),
        click.option(
            "--hartree-mesh",
            default=12,
            help="With --hartree, the points along each side of the mesh on which the density is "
            "summed. [default: 12]",
        ),
    )


def hartree_options(command: Command) -> Command:
    """Add the flags of ``HartreeFlags`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--hartree",
            type=float,
            metavar="ε",
            help="Add the Hartree potential at --filling, screened by this relative permittivity.",
        ),
        hartree_setting_options,
    )
