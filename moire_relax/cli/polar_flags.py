"""The flags of the electrostatics, in ``solve``, ``stack``, ``bands`` and ``sweep``."""

from __future__ import annotations

from typing import Any

import click

from .. import checks
from . import options
from .options import Command
from .values import Keywords


def polar_options(command: Command) -> Command:
    """The keywords of Electrostatics."""
    return options.stacked(
        command,
        click.option(
            "--surroundings", type=float, metavar="ε", help="Their permittivity, 5 for hBN (1)."
        ),
        click.option(
            "--constants",
            type=Keywords(),
            help="Any of piezo, drop, eps_in, eps_out and thickness.",
        ),
    )


def constants_in(flags: dict[str, Any]) -> dict[str, Any]:
    """Takes those flags out."""
    given, around = flags.pop("constants") or {}, flags.pop("surroundings")
    if around is None:
        return given
    return given | {"surroundings": checks.positive(around, "--surroundings")}
