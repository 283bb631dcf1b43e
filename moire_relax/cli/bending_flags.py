"""The flags that let layers bend, in ``solve``, ``stack``, ``atoms`` and ``sweep``."""

from __future__ import annotations

from typing import Any

import attrs
import click

from ..errors import InputError
from ..models.bending import Bending, not_negative
from ..result.layered import LayeredResult
from ..stacks.result import StackResult
from . import options
from .flags import Command
from .printing import Rows

#: The RMS ripple in Å above which free layers count as buckled, and a larger cell is suggested.
_BUCKLED_RIPPLE = 0.1
#: The most spacings that a summary lists, so that a thick stack's row fits on a line.
_MAX_LISTED_SPACINGS = 6


@attrs.frozen(kw_only=True)
class BendingFlags:
    """Whether the layers may leave their plane, and what acts on them if they do."""

    bending: bool = False
    #: The stiffness of a spring below the layers, in eV/Å⁴.
    substrate: float | None = None
    #: Whether the cell is kept from shrinking.
    fixed_cell: bool = False
    #: The pressure on the layers' faces, in GPa.
    pressure: float | None = None

    def build(self, from_file: Bending | None = None) -> Bending | None:
        """Return the bending, or None for flat layers. The flags change what a stack file says."""
        changes: dict[str, Any] = {}
        if self.fixed_cell:
            changes["cell"] = "fixed"
        if self.substrate is not None:
            changes["substrate"] = not_negative(self.substrate, "--substrate")
        if self.pressure is not None:
            changes["pressure_gpa"] = not_negative(self.pressure, "--pressure")
        if self.bending or from_file:
            return attrs.evolve(from_file or Bending(), **changes)
        if changes:
            raise InputError(
                "--substrate, --fixed-cell and --pressure need --bending; give that too."
            )
        return None


def bending_options(command: Command) -> Command:
    """Add the flags of ``BendingFlags`` to a command."""
    return options.stacked(
        command,
        click.option("--bending", is_flag=True, help="Let the layers leave their plane."),
        click.option(
            "--substrate",
            type=float,
            metavar="eV/Å⁴",
            help="With --bending, the stiffness of a spring below the layers, in eV/Å⁴. "
            "[default: 0]",
        ),
        click.option(
            "--fixed-cell", is_flag=True, help="With --bending, keep the cell from shrinking."
        ),
        click.option(
            "--pressure",
            type=float,
            metavar="GPa",
            help="With --bending, the pressure on the layers' faces, in GPa. [default: 0]",
        ),
    )


def bending_rows(result: LayeredResult | None) -> Rows:
    """Return a summary's rows on bending, or no rows if the layers were held in their plane."""
    if not isinstance(result, StackResult):
        return []
    bending = result.layout.bending
    if bending is None:
        return []
    words = [f"a {bending.cell} cell"]
    if bending.substrate:
        words.append(f"on a substrate of {bending.substrate:g} eV/Å⁴")
    if bending.pressure_gpa:
        words.append(f"under {bending.pressure_gpa:g} GPa")
    spacings = [f"{spacing:.3f}" for spacing in result.mean_spacings[:_MAX_LISTED_SPACINGS]]
    if len(result.mean_spacings) > _MAX_LISTED_SPACINGS:
        spacings.append("…")
    rows = [
        ("bending", ", ".join(words)),
        ("ripple", f"{result.ripple:.3f} Å RMS, of the mean surface"),
        ("mean spacing", f"{', '.join(spacings)} Å"),
    ]
    if bending.cell == "free":
        percent = 100 * result.cell_strain
        xx, xy = percent[0]
        yy = percent[1, 1]
        rows.append(("cell strain", f"xx {xx:z.4f}%, yy {yy:z.4f}%, xy {xy:z.4f}%"))
    if result.ripple > _BUCKLED_RIPPLE and not bending.substrate and not result.tried:
        larger = "a larger --supercell" if result.layout.is_supercell else "--supercell 2x1"
        rows.append(("longer periods", f"not tried; free layers are often lower on {larger}"))
    return rows
