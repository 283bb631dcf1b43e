"""``moire-relax stability``."""

from __future__ import annotations

import attrs
import click

from ..plots.canvas import file_figure, save_figure
from ..plots.stability import plot_stability
from ..vibrations.stability import Stability
from . import options, printing
from .flags import parsed_into
from .source import Source, source_options
from .stack_flags import named_stack
from .verdict import checked_stability


@attrs.frozen(kw_only=True)
class StabilityFlags:
    """The flags of ``stability``, beyond those that describe the layers."""

    #: The file for the picture of the lowest stiffness.
    plot: str | None
    as_json: bool


@click.command()
@named_stack
@source_options(options.iterative_options)
@click.option("--plot", type=options.FILE, help="Draw the lowest stiffness over the zone.")
@options.json_option
@parsed_into(StabilityFlags)
def stability(source: Source, flags: StabilityFlags) -> None:
    """Test whether a longer period would lower the energy of relaxed layers.

    Describe a bilayer as for solve, or a stack as for stack, or give --result.
    """
    options.check_outputs(plot=flags.plot)
    result = source.result()
    record, verdict = checked_stability(result, True)
    if flags.plot is not None:
        with printing.counting("wave vectors") as progress:
            figure = plot_stability(result, Stability(**record), file_figure(), progress=progress)
        save_figure(figure, flags.plot)
    if flags.as_json:
        printing.print_json(source.record(result) | {"energy": result.energy} | record)
        return
    rows = printing.problem_rows(result.layout, source.stack)
    rows += printing.strain_rows(result.layout)
    rows += printing.offset_rows(result.layout, result.offsets)
    printing.print_table([*rows, printing.energy_row(result.energy), *verdict])
