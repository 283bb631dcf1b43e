"""The rules between flags: one needs another, or does not go with another.

A rule names flags as click names their parameters, as ``by_layer`` for --by-layer. It counts a
flag as given only if it stands on the command line, so a default never breaks a rule.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

import attrs
import click
from click.core import ParameterSource

from ..errors import InputError

#: The parameter of --set, which is part of the model and so counts wherever "model" is named.
CHANGES = "changes"


def typed(*names: str) -> list[str]:
    """Return the flags, such as "--by-layer", of those parameters that are on the command line."""
    context = click.get_current_context()
    flags = {param.name: param.opts[0] for param in context.command.params}
    source_of = context.get_parameter_source
    if "model" in names:
        names = (*names, CHANGES)
    return [flags[name] for name in names if source_of(name) is ParameterSource.COMMANDLINE]


def refuse(names: Iterable[str], message: str) -> None:
    """Raise InputError if any of these flags is given. The first one replaces ``{flag}``."""
    given = typed(*names)
    if given:
        raise InputError(message.replace("{flag}", given[0]))


def refuse_with(other: str, names: Iterable[str], advice: str = "") -> None:
    """Raise InputError if any of these flags is given, since it does not go with ``other``."""
    refuse(names, f"{{flag}} does not go with {other}; leave it out.{advice}")


def allow_with(other: str, allowed: Collection[str], advice: str = "") -> None:
    """Raise InputError for any flag but the allowed ones, since it does not go with ``other``."""
    names = [name for name in click.get_current_context().params if name not in allowed]
    refuse_with(other, names, advice)


@attrs.frozen
class Needs:
    """The rule that some flags have no effect without another."""

    #: The parameters that the rule is about.
    names: tuple[str, ...]
    #: The parameters of which at least one must be given with them.
    any_of: tuple[str, ...]
    #: The refusal, in which ``{flag}`` is what was given and ``{needed}`` is what it needs.
    message: str = "{flag} is for {needed}; give that too."

    def check(self) -> None:
        """Raise InputError if the command line breaks the rule."""
        if not typed(*self.any_of):
            needed = " or ".join(f"--{name.replace('_', '-')}" for name in self.any_of)
            refuse(self.names, self.message.replace("{needed}", needed))
