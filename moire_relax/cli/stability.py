"""``moire-relax stability``."""

from __future__ import annotations

import click

from ..plots.canvas import file_figure, save_figure
from ..plots.stability import plot_stability
from ..vibrations.stability import Stability
from . import options, printing
from .source import Source, source_options
from .stack_flags import named_stack
from .verdict import checked_stability


@click.command()
@named_stack
@source_options(options.iterative_options)
@click.option("--plot", type=options.FILE, help="Draw the lowest stiffness over the zone.")
@options.json_option
def stability(source: Source, plot: str | None, as_json: bool) -> None:
    """Test whether a longer period would lower the energy of relaxed layers.

    Describe a bilayer as for solve, or a stack as for stack, or give --result.
    """
    options.check_outputs(plot=plot, source=source.path)
    result = source.result()
    found, verdict = checked_stability(result, True)
    if plot is not None:
        with printing.counting("wave vectors") as progress:
            figure = plot_stability(result, Stability(**found), file_figure(), progress=progress)
        save_figure(figure, plot)
    if as_json:
        printing.print_json(source.record(result) | {"energy": result.energy} | found)
        return
    rows = printing.problem_rows(result.layout, source.stack)
    printing.print_table([*rows, printing.energy_row(result.energy), *verdict])
