"""A model that remembers the fit it came from."""

from __future__ import annotations

import attrs

from ..models.bilayer import Bilayer
from ..models.records import Record, bilayer_record, plain
from ..numerics.arrays import Floats
from ..pickling import with_later_fields


@attrs.frozen(eq=False)
class ScanFit:
    """How well a model fits its scan. Energies are in eV/Å², and lengths in Å."""

    #: By name: "c1", "c2", ..., "s1", ...
    coefficients: dict[str, float]
    #: Standard errors, by the same names. They are NaN where the scan has no point to spare.
    uncertainties: dict[str, float]
    #: The RMS of data minus fit.
    residual: float
    #: Different stackings minus unknowns. At 0 the residual cannot show a wrong form of V.
    spare_points: int
    #: Why the fit is poor; empty for a good one.
    warnings: tuple[str, ...]
    #: Which of a table's columns was taken for what; empty for arrays.
    columns: str
    #: The points that were fitted: Cartesian shifts from AA, and energies less the constant.
    shifts: Floats = attrs.field(repr=False)
    energies: Floats = attrs.field(repr=False)
    errors: Floats | None = attrs.field(repr=False)


@with_later_fields
@attrs.frozen(repr=False)
class FittedModel(Bilayer):
    """A Bilayer with a ``fit``."""

    fit: ScanFit = attrs.field(kw_only=True, eq=False, repr=False)

    def record(self) -> Record:
        """The model and its fit as plain data, without the points, as ``fit --json`` has them."""
        report = attrs.asdict(self.fit, filter=lambda field, _: bool(field.repr))
        return dict(plain(bilayer_record(self) | {"fit": report}))
