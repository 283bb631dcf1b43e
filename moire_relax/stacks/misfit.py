"""What a common cell takes away from the twists and strains that were asked for, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..geometry import Heterostrain, lattice
from ..models.bilayer import Bilayer
from ..models.sheet import Sheet
from ..numerics.arrays import Floats
from .beats import beats, moire_waves, wave_numbers
from .common_cell import CommonCell, is_flat
from .neighbours import carried_back

FAR = 0.05  # a relative change of a twist, a strain or a period that gets a warning


class Loss(NamedTuple):
    """One thing that a cell changes much: in a few words for a table, and in a sentence."""

    note: str
    sentence: str


class Asked(NamedTuple):
    """A stack's sheets and interfaces, with each A as it was given."""

    sheets: Sequence[Sheet]
    bilayers: Sequence[Bilayer]
    matrices: Floats

    def losses(self, fitted: Floats) -> list[Loss]:
        """The worst change of a twist, of a strain and of a supermoiré, where each is large."""
        kinds = (self._twists(fitted), self._strains(fitted), self._supermoires(fitted))
        worst = (max(kind, default=(0.0, None)) for kind in kinds)
        twist, strain, (share, beat) = worst
        found = [loss for share, loss in (twist, strain) if loss is not None and share > FAR]
        # Another period goes without saying where a twist or a strain is another.
        return [*found, beat] if beat and share > (1e6 if found else FAR) else found

    def _changes(self, fitted: Floats) -> Iterator[tuple[int, Sheet, Sheet, Floats, float]]:
        for index, (given, matrix) in enumerate(zip(self.matrices, fitted, strict=True)):
            if not is_flat(change := matrix - given):
                size = float(np.linalg.norm(given, 2))
                yield index, self.sheets[index], self.sheets[index + 1], change, size

    def _twists(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        for index, lower, upper, change, size in self._changes(fitted):
            asked = upper.twist_deg - lower.twist_deg
            turn = math.degrees(change[1, 0] - change[0, 1]) / 2
            share = abs(turn) / (abs(asked) or math.degrees(size))
            sentence = (
                f"changes the twist between layers {index} and {index + 1} from {asked:z.4g}° to "
                f"{asked + turn:z.4g}°"
            )
            yield share, Loss(f"changes a twist by {share:.0%}", sentence)

    def _strains(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        for index, lower, upper, change, size in self._changes(fitted):
            asked, added = upper.strain.matrix - lower.strain.matrix, (change + change.T) / 2
            share = float(np.linalg.norm(added, 2) / (np.linalg.norm(asked, 2) or size))
            before, after = (
                "{1:z.3f}% and {0:z.3f}%".format(*100 * np.linalg.eigvalsh(strain))
                for strain in (asked, asked + added)
            )
            sentence = (
                f"changes the strain between layers {index} and {index + 1} by {share:.0%}: its "
                f"principal values are {after}, in place of {before}"
            )
            yield share, Loss(f"changes a strain by {share:.0%}", sentence)

    def _supermoires(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        given, solved = (moire_waves(self.bilayers, each) for each in (self.matrices, fitted))
        for beat in beats(given):
            asked, kept = (wave_numbers(beat.waves(each)).max() for each in (given, solved))
            pair = f"interfaces {beat.lower} and {beat.upper}"
            period = 0.4 * math.pi / lattice.SQRT3 / asked  # in nm
            if kept < 1e-6 * asked:
                sentence = (
                    f"makes the moirés of {pair} fit exactly, so this cell is the inside of one "
                    f"domain of their supermoiré, whose period is {period:,.0f} nm"
                )
                yield math.inf, Loss("only one domain of the supermoiré", sentence)
            else:
                share = abs(asked / kept - 1)
                sentence = (
                    f"gives the supermoiré of {pair} a period of {period * asked / kept:,.0f} nm, "
                    f"in place of {period:,.0f} nm"
                )
                yield share, Loss(f"changes the supermoiré's period by {share:.0%}", sentence)

    def table(self, offers: Sequence[tuple[str, CommonCell]]) -> str:
        """Cells with the ``max_misfit`` that gives each, on lines of their own."""
        moires = [not is_flat(matrix) for matrix in self.matrices]
        rows = [("max_misfit", "moiré cells", "width", "")]
        for misfit, cell in offers:
            counts = np.compress(moires, cell.cells).tolist()
            shown = counts if len(counts) <= 4 else dict.fromkeys(counts)
            width = math.sqrt(abs(np.linalg.det(cell.sides)) / lattice.cell_area(1.0)) / 10
            notes = "; ".join(loss.note for loss in self.losses(cell.matrices(self.bilayers)))
            rows.append((misfit, " : ".join(map(str, shown)), f"{width:,.0f} nm", notes))
        first, second, third = (max(len(row[i]) for row in rows) for i in range(3))
        lines = (f"  {a:>{first}}  {b:>{second}}  {c:>{third}}  {d}" for a, b, c, d in rows)
        return "".join(f"\n{line.rstrip()}" for line in lines)

    def solved_sheets(self, fitted: Floats, reference: int, order: str) -> tuple[Sheet, ...]:
        """Sheets that have the fitted A exactly. The reference's lower one stays as it is."""
        sheets, count = list(self.sheets), len(self.bilayers)
        upwards = [(index, index, index + 1) for index in range(reference, count)]
        downwards = [(index, index + 1, index) for index in reversed(range(reference))]
        for index, known, other in upwards + downwards:
            change = fitted[index] - self.matrices[index]
            if is_flat(change) and sheets[known] == self.sheets[known]:
                continue
            bilayer, sign = self.bilayers[index], other - known
            layers = (bilayer.bottom, bilayer.top)[::sign]
            if order == "first":
                moved = _first_order(sheets[known]) - _first_order(self.sheets[known])
                matrix = _first_order(sheets[other]) + moved + sign * change
                turn, strain = (matrix[1, 0] - matrix[0, 1]) / 2, matrix
            else:
                inverse = carried_back(sheets[known], layers[0], bilayer) - sign * fitted[index]
                scale = bilayer.lattice_constant / layers[1].lattice_constant
                turn = lattice.turn_of(carry := scale * np.linalg.inv(inverse))
                strain = lattice.rotation(-turn) @ carry - np.eye(2)
            sheets[other] = attrs.evolve(
                sheets[other],
                twist_deg=round(math.degrees(turn), 12) + 0.0,
                strain=Heterostrain.from_matrix(((strain + strain.T) / 2).round(14) + 0.0),
            )
        return tuple(sheets)


def _first_order(sheet: Sheet) -> Floats:
    turn = math.radians(sheet.twist_deg)
    return sheet.strain.matrix + np.array([[0, -turn], [turn, 0]])
