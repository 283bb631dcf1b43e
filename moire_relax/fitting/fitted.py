"""A model that remembers the fit it came from."""

from __future__ import annotations

from typing import Any

import attrs

from ..models.bilayer import Bilayer
from ..models.records import Record, bilayer_record, plain
from ..numerics.arrays import Floats
from ..pickling import with_later_fields


@with_later_fields
@attrs.frozen(eq=False)
class ScanFit:
    """The report of how well a model fits its scan.

    Attributes:
        coefficients: The shells' coefficients in eV/Å², by name: "c1", "c2", ..., "s1", ...
        uncertainties: Their standard errors in eV/Å², by the same names. They are NaN where the
            scan has no point to spare.
        residual: The RMS of data minus fit, in eV/Å².
        spare_points: The number of different stackings minus that of the unknowns. At 0 the
            residual cannot show a wrong form of the stacking energy V.
        warnings: The reasons why the fit is poor. A good fit has none.
        columns: Which of a table's columns was taken for what, in words. It is empty for arrays,
            and for frames it says what they were.
        shifts: The fitted points, as Cartesian shifts from AA in Å, of shape (points, 2).
        energies: Their energies minus the fit's constant, in eV/Å², of shape (points,).
        errors: The energies' standard errors in eV/Å², of shape (points,), or None.
        stackings: What was taken for "AA", "AB" and "BA". Each has its "shift" in the scan's own
            coordinates, with lengths in Å; its "atoms", top over bottom, such as "C/B"; and its
            fitted "energy" in eV/Å². The shift is None for frames, and off a scan's line. The
            atoms are None if they are unknown or of one element. A fit from release 0.3.0 or
            before has None for the whole.
        direction: Which layer the shifts were taken to move, and how to reverse that, in words.
    """

    coefficients: dict[str, float]
    uncertainties: dict[str, float]
    residual: float
    spare_points: int
    warnings: tuple[str, ...]
    columns: str
    shifts: Floats = attrs.field(repr=False)
    energies: Floats = attrs.field(repr=False)
    errors: Floats | None = attrs.field(repr=False)
    stackings: dict[str, dict[str, Any]] | None = None
    direction: str = ""


@with_later_fields
@attrs.frozen(repr=False)
class FittedModel(Bilayer):
    """A ``Bilayer`` whose adhesion was fitted to a scan, as ``fit_model`` returns it.

    Attributes:
        fit: The report of how well it fits.
    """

    fit: ScanFit = attrs.field(kw_only=True, eq=False, repr=False)

    def record(self) -> Record:
        """Return the model and its fit, without the points, as ``fit --json`` has them."""
        report = attrs.asdict(self.fit, filter=lambda field, _: bool(field.repr))
        return dict(plain(bilayer_record(self) | {"fit": report}))
