"""The strain correction with (M + T)⁻¹ expanded in T."""

from __future__ import annotations

import attrs
import numpy as np

from ... import checks
from ...checks import checked
from ...errors import UnsupportedProblemError
from ...numerics.arrays import Floats
from ..base import Solver, a_solver
from .elementwise import Objection, Real, object_if, refuse_unless
from .quadratic import QuadraticClosedForm
from .strain_linearized import StrainCorrection


@attrs.frozen
class NeumannSeries(StrainCorrection):
    """δW = -Σ_k (-M⁻¹T)ᵏ M⁻¹ u, for k up to ``order``. Order 0 is the paper's explicit formula."""

    order: int = attrs.field(default=2, **checked(lambda value, name: checks.whole(value, name, 0)))
    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))

    def _approximate(
        self, m: Floats, t: Floats, u: Floats, exact: Floats
    ) -> tuple[Floats, Objection]:
        step = (_negative_inverse(m) @ t.reshape(*m.shape[:-1], 6)).reshape(t.shape)
        step[~u.any(axis=-1)] = 0  # without strain every term is zero, and nothing diverges
        ratio = _spectral_radius(step)

        def words() -> str:
            return f"the series diverges, each term being {ratio:.3g} times the last"

        allowed = refuse_unless(
            ratio <= 10 ** (100 / max(self.order, 1 / 3)),
            1.0,
            lambda: UnsupportedProblemError(
                f"{self!r} overflows: {words()}. Use StrainLinearized or IterativeFourier."
            ),
        )
        # The partial sum of a geometric series, so that a high order costs nothing.
        rest = (np.linalg.matrix_power(step, self.order + 1) @ exact[..., None])[..., 0]
        return (exact - rest) * np.asarray(allowed)[..., None], object_if(ratio >= 1, words)


def _negative_inverse(m: Floats) -> Floats:
    """-m⁻¹, for symmetric 2×2 matrices."""
    determinant = m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] ** 2
    return m[..., ::-1, ::-1] * [[-1.0, 1.0], [1.0, -1.0]] / determinant[..., None, None]


def _spectral_radius(step: Floats) -> Real:
    """The largest |eigenvalue|. For many matrices, an upper bound that is on the same side of 1."""
    if step.ndim == 2:
        return float(abs(np.linalg.eigvals(step)).max())
    # The six eigenvalues are real, so the sum of their 32nd powers is 1 to 6 times the largest one.
    power = np.linalg.matrix_power(step, 16)
    total = abs(np.einsum("nij,nji->n", power, power))
    bound = total ** (1 / 32)
    close = (total > 0.99) & (total < 6.06)
    bound[close] = abs(np.linalg.eigvals(step[close])).max(axis=-1)
    return bound
