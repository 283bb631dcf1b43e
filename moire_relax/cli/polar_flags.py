"""The flags of the electrostatics, in ``solve``, ``stack``, ``bands`` and ``sweep``."""

from __future__ import annotations

from typing import Any

import attrs
import click

from .. import checks
from . import options
from .flags import Command, parse
from .values import Keywords


@attrs.frozen(kw_only=True)
class PolarFlags:
    """The constants of the electrostatics of polar layers."""

    #: The relative permittivity around the layers.
    surroundings: float | None
    #: The material's constants by name, where they differ from the built-in ones.
    constants: dict[str, float] | None

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of ``Electrostatics`` that were given."""
        keywords = dict(self.constants or {})
        if self.surroundings is not None:
            keywords["surroundings"] = checks.positive(self.surroundings, "--surroundings")
        return keywords


def polar_options(command: Command) -> Command:
    """Add the flags of ``PolarFlags`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--surroundings",
            type=float,
            metavar="ε",
            help="The relative permittivity around polar layers, such as 5 for hBN. [default: 1]",
        ),
        click.option(
            "--constants",
            type=Keywords(),
            help="Change constants of polar layers, as KEY=VALUE with commas between: piezo in "
            "C/m, drop in V, the permittivities eps_in and eps_out, and thickness in Å.",
        ),
    )


def constants_in(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take the flags of ``PolarFlags`` out of click's arguments, and return their keywords."""
    flags = parse(PolarFlags, arguments)
    del arguments["constants"], arguments["surroundings"]
    return flags.keywords()
