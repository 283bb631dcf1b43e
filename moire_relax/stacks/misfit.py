"""What a common cell changes of the twists and strains that were asked for, put into words.

The cell changes an interface's A by δA. To first order, the antisymmetric part of δA is a change of
the twist between the two layers, and the symmetric part is a change of the strain between them.
"""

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

#: A relative change of a twist, a strain or a period that is larger than this gets a warning.
FAR = 0.05
#: A beat whose wave number falls below this fraction of its requested value has been lost.
_LOST_BEAT = 1e-6


class Loss(NamedTuple):
    """One thing that a cell changes much: in a few words for a table, and in a sentence."""

    note: str
    sentence: str


class _Change(NamedTuple):
    """What a cell does to the interface over one layer."""

    layer: int
    lower: Sheet
    upper: Sheet
    #: The fitted A minus the given one, and the spectral norm of the given one.
    matrix: Floats
    given_norm: float


class Asked(NamedTuple):
    """A stack's sheets and interfaces, with each A as it was given."""

    sheets: Sequence[Sheet]
    bilayers: Sequence[Bilayer]
    matrices: Floats

    def losses(self, fitted: Floats) -> list[Loss]:
        """Return the worst change of a twist, of a strain and of a supermoiré, if it is large."""
        losses = []
        for changes in (self._twists(fitted), self._strains(fitted)):
            share, loss = max(changes, default=(0.0, None))
            if loss is not None and share > FAR:
                losses.append(loss)
        # A changed twist or strain implies a changed period, which is not reported. Then only a
        # supermoiré that is lost altogether is reported.
        least_share = 1 / _LOST_BEAT if losses else FAR
        share, loss = max(self._supermoires(fitted), default=(0.0, None))
        if loss is not None and share > least_share:
            losses.append(loss)
        return losses

    def _changes(self, fitted: Floats) -> Iterator[_Change]:
        """Yield the change of each interface whose fitted A is not the given one."""
        for index, (given, matrix) in enumerate(zip(self.matrices, fitted, strict=True)):
            change = matrix - given
            if not is_flat(change):
                norm = float(np.linalg.norm(given, 2))
                yield _Change(index, self.sheets[index], self.sheets[index + 1], change, norm)

    def _twists(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        """Yield the relative change of each twist, with its description."""
        for change in self._changes(fitted):
            asked = change.upper.twist_deg - change.lower.twist_deg
            turn = math.degrees(change.matrix[1, 0] - change.matrix[0, 1]) / 2
            share = abs(turn) / (abs(asked) or math.degrees(change.given_norm))
            sentence = (
                f"changes the twist between layers {change.layer} and {change.layer + 1} from "
                f"{asked:z.4g}° to {asked + turn:z.4g}°"
            )
            yield share, Loss(f"changes a twist by {share:.0%}", sentence)

    def _strains(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        """Yield the relative change of each strain, with its description."""
        for change in self._changes(fitted):
            asked = change.upper.strain.matrix - change.lower.strain.matrix
            added = (change.matrix + change.matrix.T) / 2
            share = float(
                np.linalg.norm(added, 2) / (np.linalg.norm(asked, 2) or change.given_norm)
            )
            sentence = (
                f"changes the strain between layers {change.layer} and {change.layer + 1} by "
                f"{share:.0%}: its principal values are {_principal_text(asked + added)}, in place "
                f"of {_principal_text(asked)}"
            )
            yield share, Loss(f"changes a strain by {share:.0%}", sentence)

    def _supermoires(self, fitted: Floats) -> Iterator[tuple[float, Loss]]:
        """Yield the relative change of each supermoiré's period, with its description."""
        given = moire_waves(self.bilayers, self.matrices)
        solved = moire_waves(self.bilayers, fitted)
        for beat in beats(given):
            asked = wave_numbers(beat.waves(given)).max()
            kept = wave_numbers(beat.waves(solved)).max()
            pair = f"interfaces {beat.lower} and {beat.upper}"
            period = 0.4 * math.pi / lattice.SQRT3 / asked  # in nm
            if kept < _LOST_BEAT * asked:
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
        """Return a table of cells and the ``max_misfit`` of each. A newline opens each row."""
        moires = [not is_flat(matrix) for matrix in self.matrices]
        rows = [("max_misfit", "moiré cells", "width", "")]
        for misfit, cell in offers:
            counts = np.compress(moires, cell.cells).tolist()
            shown = counts if len(counts) <= 4 else dict.fromkeys(counts)
            width = math.sqrt(abs(np.linalg.det(cell.sides)) / lattice.cell_area(1.0)) / 10
            notes = "; ".join(loss.note for loss in self.losses(cell.matrices(self.bilayers)))
            rows.append((misfit, " : ".join(map(str, shown)), f"{width:,.0f} nm", notes))
        widths = [max(len(row[column]) for row in rows) for column in range(3)]
        text = ""
        for *numbers, remark in rows:
            aligned = [each.rjust(size) for each, size in zip(numbers, widths, strict=True)]
            text += ("\n  " + "  ".join([*aligned, remark])).rstrip()
        return text

    def solved_sheets(self, fitted: Floats, reference: int, order: str) -> tuple[Sheet, ...]:
        """Return sheets that have the fitted A exactly.

        The reference's lower sheet stays as it is. Each other one follows from its neighbour,
        first upwards from there and then downwards.
        """
        sheets = list(self.sheets)
        upwards = [(known, known + 1) for known in range(reference, len(self.bilayers))]
        downwards = [(known, known - 1) for known in range(reference, 0, -1)]
        for known, other in upwards + downwards:
            interface = min(known, other)
            sign = other - known
            change = fitted[interface] - self.matrices[interface]
            if is_flat(change) and sheets[known] == self.sheets[known]:
                continue
            if order == "first":
                # A is the upper sheet's displacement gradient minus the lower one's.
                moved = _displacement_gradient(sheets[known])
                moved -= _displacement_gradient(self.sheets[known])
                strain = _displacement_gradient(sheets[other]) + moved + sign * change
                turn = (strain[1, 0] - strain[0, 1]) / 2
            else:
                bilayer = self.bilayers[interface]
                turn, strain = _exact_neighbour(sheets[known], bilayer, fitted[interface], sign)
            # Rounding keeps the last bits out of reports, and adding 0.0 turns -0.0 into 0.0.
            sheets[other] = attrs.evolve(
                sheets[other],
                twist_deg=round(math.degrees(turn), 12) + 0.0,
                strain=Heterostrain.from_matrix(((strain + strain.T) / 2).round(14) + 0.0),
            )
        return tuple(sheets)


def _exact_neighbour(
    known: Sheet, bilayer: Bilayer, matrix: Floats, sign: int
) -> tuple[float, Floats]:
    """Return the twist in radians and the strain of the sheet above (+1) or below (-1) another.

    They follow from A = F_lower⁻¹ - F_upper⁻¹, and from F = scale × rotation × (1 + strain).
    """
    known_layer = bilayer.bottom if sign > 0 else bilayer.top
    other_layer = bilayer.top if sign > 0 else bilayer.bottom
    inverse = carried_back(known, known_layer, bilayer) - sign * matrix
    scale = bilayer.lattice_constant / other_layer.lattice_constant
    deformation = scale * np.linalg.inv(inverse)
    turn = lattice.turn_of(deformation)
    return turn, lattice.rotation(-turn) @ deformation - np.eye(2)


def _displacement_gradient(sheet: Sheet) -> Floats:
    """Return a sheet's strain plus its rotation, to first order in the twist."""
    turn = math.radians(sheet.twist_deg)
    return sheet.strain.matrix + np.array([[0, -turn], [turn, 0]])


def _principal_text(strain: Floats) -> str:
    """Return a strain's principal values as percentages, the larger one first."""
    smaller, larger = 100 * np.linalg.eigvalsh(strain)
    return f"{larger:z.3f}% and {smaller:z.3f}%"
