"""The ``moire-relax`` command, and how it reports errors and warnings."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import click

from ..errors import AccuracyWarning, InputError, MoireError, UnsupportedProblemError
from ..version import __version__
from .atoms import atoms
from .bands import bands
from .compare import compare
from .fit import fit
from .measure import measure
from .models import models
from .phonons import phonons
from .printing import echo
from .solve import solve
from .spelling import spell_on
from .stack import stack
from .sweep import sweep

_REFUSALS = (InputError, UnsupportedProblemError, ImportError)
_OUT_OF_MEMORY = (
    "The machine ran out of memory. Ask for less (a larger twist or --tolerance, or fewer points, "
    "atoms or jobs), or use a larger machine."
)


class _Reporting(click.Group):
    """Prints errors and warnings as plain messages. ``ctx.obj`` lists the warnings."""

    def invoke(self, ctx: click.Context) -> Any:
        ctx.obj = []

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in ctx.obj:
                ctx.obj.append(str(message))
                echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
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

    def main(self, *args: Any, **kwargs: Any) -> Any:
        spell_on(sys.stdout)
        spell_on(sys.stderr)
        return super().main(*args, **kwargs)


@click.group(
    cls=_Reporting,
    commands=[measure, solve, stack, compare, sweep, phonons, bands, atoms, fit, models],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="moire-relax")
def main() -> None:
    """Lattice relaxation of twisted, heterostrained bilayers.

    Units are eV and Å, and angles are in degrees. Try: moire-relax solve --twist 1.05
    """
