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
from .options import Command
from .printing import Rows

NAMES = ("bending", "substrate", "fixed_cell", "pressure")
_BUCKLED = 0.1  # Å


def bending_options(command: Command) -> Command:
    """--bending, and what changes it."""
    return options.stacked(
        command,
        click.option("--bending", is_flag=True, help="Let the layers leave their plane."),
        click.option("--substrate", type=float, metavar="eV/Å⁴", help="A spring below them (0)."),
        click.option("--fixed-cell", is_flag=True, help="Keep their cell from shrinking."),
        click.option("--pressure", type=float, metavar="GPa", help="On their faces (0)."),
    )


def bending_in(flags: dict[str, Any], known: Bending | None = None) -> Bending | None:
    """Takes those flags out. They change what a stack file has made ``known``."""
    wanted, substrate, fixed, pressure = (flags.pop(name, None) for name in NAMES)
    changes: dict[str, Any] = {"cell": "fixed"} if fixed else {}
    if substrate is not None:
        changes["substrate"] = not_negative(substrate, "--substrate")
    if pressure is not None:
        changes["pressure_gpa"] = not_negative(pressure, "--pressure")
    if wanted or known:
        return attrs.evolve(known or Bending(), **changes)
    if changes:
        raise InputError("--substrate, --fixed-cell and --pressure need --bending; give that too.")
    return None


def bending_rows(result: LayeredResult | None) -> Rows:
    """For a summary, if the layers were free to bend."""
    if not isinstance(result, StackResult) or (bending := result.layout.bending) is None:
        return []
    words = [f"a {bending.cell} cell"]
    words += [f"on a substrate of {bending.substrate:g} eV/Å⁴"] * bool(bending.substrate)
    words += [f"under {bending.pressure_gpa:g} GPa"] * bool(bending.pressure_gpa)
    (xx, xy), (_, yy) = 100 * result.cell_strain
    spacings = ", ".join(f"{spacing:.3f}" for spacing in result.mean_spacings[:6])
    rows = [
        ("bending", ", ".join(words)),
        ("ripple", f"{result.ripple:.3f} Å RMS, of the mean surface"),
        ("mean spacing", f"{spacings}{', …' * (len(result.mean_spacings) > 6)} Å"),
    ]
    if bending.cell == "free":
        rows.append(("cell strain", f"xx {xx:z.4f}%, yy {yy:z.4f}%, xy {xy:z.4f}%"))
    if result.ripple > _BUCKLED and not bending.substrate and not result.tried:
        larger = "a larger --supercell" if result.layout.is_supercell else "--supercell 2x1"
        rows.append(("longer periods", f"not tried; free layers are often lower on {larger}"))
    return rows
