"""``--lengths``: a measured triangle in the place of a twist and a strain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel

CHOICES = ("compressed", "strain_dominated")


def choice_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flags that choose among a triangle's readings."""
    sides = "Read the triangle with det A < 0, or with det A > 0."
    command = click.option("--strain-dominated/--twist-dominated", default=None, help=sides)(
        command
    )
    signs = "Read the triangle with a negative strain, or with a positive one."
    return click.option("--compressed/--stretched", default=None, help=signs)(command)


def typed(*names: str) -> list[str]:
    """Those of these parameters that are on the command line, as flags."""
    context = click.get_current_context()
    flags = {param.name: param.opts[0] for param in context.command.params}
    source = context.get_parameter_source
    return [flags[name] for name in names if source(name) is ParameterSource.COMMANDLINE]


def geometry_of(
    lengths: tuple[float, float, float], model: RelaxationModel, ratio: float, choices: Any
) -> MoireGeometry:
    """The geometry, unless other flags claim to set it."""
    if others := typed("twist", "strain", "strain2", "phi", "twists"):
        raise InputError(f"--lengths gives the twist and the strain; leave out it or {others[0]}.")
    constant, mismatch = model.lattice_constant, model.mismatch
    return MoireGeometry.from_moire_lengths(*lengths, ratio, constant, mismatch, **choices)
