"""The ``moire-relax`` command, and how it reports errors and warnings."""

from __future__ import annotations

import pkgutil
import sys
import warnings
from collections import UserDict
from typing import Any

import click

from ..errors import AccuracyWarning, InputError, MoireError, UnsupportedProblemError
from ..io.inputs_kept import keeping_inputs
from ..version import __version__
from .spelling import echo, spell_on

#: Each command's line in --help. A command is the function of its name in the module of its name.
_COMMANDS = {
    "measure": "Find twist and strain in an image, a map or a structure.",
    "sample": "Relax the very region that was imaged, or a finite flake.",
    "solve": "Relax one bilayer, and print a summary.",
    "stack": "Relax a stack of layers, and print its energies.",
    "compare": "Run every solver on one problem: ζ, energy, true error and time.",
    "sweep": "Solve a grid of twists and strains.",
    "stability": "Test whether a longer period would lower the energy.",
    "phonons": "Give the phonons and phasons of relaxed layers.",
    "bands": "Give the electronic bands of relaxed layers.",
    "transport": "Give Fermi contours, resistivities and Landau fans.",
    "atoms": "Write a periodic cell of relaxed atoms.",
    "fit": "Fit a model's adhesion to a scan of energy against shift.",
    "models": "List the built-in models and the presets.",
}
#: The errors that refuse a request. They exit with status 2, and a failure exits with 1.
_REFUSALS = (InputError, UnsupportedProblemError, ImportError)
_OUT_OF_MEMORY = (
    "The machine ran out of memory. Ask for less (a larger twist or --tolerance, or fewer points, "
    "atoms or jobs), or use a larger machine."
)


class _LazyCommands(UserDict[str, Any]):
    """The commands, each of which is imported when it is asked for."""

    def __getitem__(self, name: str) -> Any:
        super().__getitem__(name)
        return pkgutil.resolve_name(f"{__package__}.{name}:{name}")


class _ReportingGroup(click.Group):
    """A group of commands that prints errors and warnings as plain messages.

    ``ctx.obj`` lists the warnings so far, for the JSON record.
    """

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command, showing each warning once, and turning an error into an exit status."""
        ctx.obj = []

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in ctx.obj:
                ctx.obj.append(str(message))
                echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings(), keeping_inputs():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except MoireError as error:
                echo(f"Error: {error}", err=True)
                ctx.exit(2 if isinstance(error, _REFUSALS) else 1)
            except MemoryError as error:
                echo(f"Error: {_OUT_OF_MEMORY} {error}".rstrip(), err=True)
                ctx.exit(1)
            except KeyboardInterrupt:
                echo("Interrupted.", err=True)
                ctx.exit(130)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands in --help, without importing any of them."""
        with formatter.section("Commands"):
            formatter.write_dl(_COMMANDS.items())

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Run the command line, with streams that spell out the letters that they lack."""
        spell_on(sys.stdout)
        spell_on(sys.stderr)
        return super().main(*args, **kwargs)


@click.group(
    cls=_ReportingGroup,
    commands=_LazyCommands(_COMMANDS),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="moire-relax")
def main() -> None:
    """Lattice relaxation of twisted, heterostrained bilayers.

    Units are eV and Å, and angles are in degrees. Try: moire-relax solve --twist 1.05
    """
