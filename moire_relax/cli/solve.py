"""``moire-relax solve``."""

from __future__ import annotations

from typing import Any

import click

from .report import relax_and_report, report_options
from .source import Source, no_options, source_options


@click.command()
@source_options(stacks=no_options, bends=True)
@report_options
def solve(source: Source, **outputs: Any) -> None:
    """Relax one bilayer, and print a summary. With --result, print and draw any saved result."""
    relax_and_report(source, **outputs)
