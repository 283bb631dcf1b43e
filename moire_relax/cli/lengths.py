"""The flags that choose among the twists and strains that fit one measured moiré triangle."""

from __future__ import annotations

import attrs
import click

from .flags import Command


@attrs.frozen(kw_only=True)
class ReadingFlags:
    """How a moiré triangle is read. None leaves a choice to the library."""

    #: Whether the strain is negative.
    compressed: bool | None
    #: Whether the strain outweighs the twist, so that det A < 0.
    strain_dominated: bool | None


def choice_options(command: Command) -> Command:
    """Add the flags of ``ReadingFlags`` to a command."""
    sign = click.option(
        "--compressed/--stretched",
        default=None,
        help="Read the moiré triangle with a negative strain, or with a positive one.",
    )
    dominance = click.option(
        "--strain-dominated/--twist-dominated",
        default=None,
        help="Read the moiré triangle with a strain that outweighs the twist (det A < 0), or with "
        "a twist that outweighs the strain (det A > 0).",
    )
    return sign(dominance(command))
