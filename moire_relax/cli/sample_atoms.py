"""The flags of ``sample --atoms``, and the file that it writes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import click

from ..atoms.assembly import MAX_ATOMS
from ..errors import UnsupportedProblemError
from .flags import Command
from .options import FILE
from .printing import Rows
from .rules import Needs
from .values import Lengths

if TYPE_CHECKING:
    from ..samples.flake import FlakeCell
    from ..samples.result import SampleResult
    from ..samples.sample import Sample

_NEED_ATOMS = Needs(("format_name", "margin", "spacing", "max_atoms"), ("atoms",))


class AtomsFile(NamedTuple):
    """A file of a flake's atoms that has passed every check, and waits for the result."""

    path: str
    format_name: str
    cell: FlakeCell

    def write(self, result: SampleResult) -> tuple[dict[str, Any], Rows]:
        """Write the file, and return its record for JSON and its summary."""
        from ..samples.flake import placed_atoms
        from .atoms_report import Built, written

        atoms = placed_atoms(self.cell, result)
        record, rows = written(Built(atoms, None, None), self.path, self.format_name, None)
        formula = atoms.symbols[atoms.arrays["layer"] == 1].get_chemical_formula()
        flake = f"{formula}, with at least {self.cell.margin:g} Å of substrate round it"
        return record, [("flake", flake), *rows]


@attrs.frozen(kw_only=True)
class FlakeAtomsFlags:
    """Where and how a flake's atoms are written."""

    #: The file for the atoms, and ASE's name for its format.
    atoms: str | None
    format_name: str | None
    #: The least width of bare substrate on each side, in Å.
    margin: float
    #: The distance between flat layers, in Å.
    spacing: float | None
    #: The most atoms that the file may have.
    max_atoms: float

    def check(self, is_region: bool) -> None:
        """Refuse flags that lack --atoms, and --atoms for a region that is yet to be measured."""
        _NEED_ATOMS.check()
        if self.atoms is not None and is_region:
            from ..samples.flake import PINNED_HAS_NO_ATOMS

            raise UnsupportedProblemError(PINNED_HAS_NO_ATOMS)

    def planned(self, sample: Sample) -> AtomsFile | None:
        """Return the file that is asked for, if any. Every refusal comes here, before a solve."""
        if self.atoms is None:
            return None
        from ..atoms.formats import atoms_format
        from ..samples.flake import flake_cell

        format_name = atoms_format(self.atoms, self.format_name)
        cell = flake_cell(sample, self.margin, self.spacing, max_atoms=self.max_atoms)
        return AtomsFile(self.atoms, format_name, cell)


def atoms_options(command: Command) -> Command:
    """Add the flags of FlakeAtomsFlags to a command."""
    flags = (
        click.option("--atoms", type=FILE, help="Write a flake's atoms, on their substrate."),
        click.option(
            "--format",
            "format_name",
            metavar="NAME",
            help="ASE's name for the format of --atoms. [default: from the file's name]",
        ),
        click.option(
            "--margin",
            type=Lengths(1),
            default="15A",
            help="The width of bare substrate around the flake in --atoms. [default: 15A]",
        ),
        click.option(
            "--spacing",
            type=float,
            metavar="Å",
            help="Make the layers of --atoms flat, and this far apart in Å.",
        ),
        click.option(
            "--max-atoms",
            default=float(MAX_ATOMS),
            metavar="N",
            help="The most atoms that --atoms may write. [default: 5e6]",
        ),
    )
    for flag in reversed(flags):
        command = flag(command)
    return command
