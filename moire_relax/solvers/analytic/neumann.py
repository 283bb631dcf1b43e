"""The strain correction with (M + T)⁻¹ expanded in T."""

from __future__ import annotations

import attrs
import numpy as np

from ... import checks
from ...checks import checked
from ...errors import UnsupportedProblemError
from ...numerics.arrays import Floats
from ..base import Solver, a_solver
from .quadratic import QuadraticClosedForm
from .strain_linearized import StrainCorrection


@attrs.frozen
class NeumannSeries(StrainCorrection):
    """δW = -Σ_k (-M⁻¹T)ᵏ M⁻¹ u, for k up to ``order``. Order 0 is the paper's explicit formula."""

    order: int = attrs.field(default=2, **checked(lambda value, name: checks.whole(value, name, 0)))
    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))

    def _approximate(self, m: Floats, t: Floats, u: Floats, exact: Floats) -> tuple[Floats, str]:
        if not u.any():
            return exact, ""
        step = -np.linalg.solve(m, t)
        ratio = float(abs(np.linalg.eigvals(step)).max())
        objection = f"the series diverges, each term being {ratio:.3g} times the last"
        if ratio > 1 and self.order * np.log10(ratio) > 100:
            raise UnsupportedProblemError(
                f"{self!r} overflows: {objection}. Use StrainLinearized or IterativeFourier."
            )
        # The partial sum of a geometric series, so that a high order costs nothing.
        change = exact - np.linalg.matrix_power(step, self.order + 1) @ exact
        return change, objection if ratio >= 1 else ""
