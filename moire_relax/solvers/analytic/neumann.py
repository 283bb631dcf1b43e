"""The strain correction of ``strain_linearized.py``, with (M + T)⁻¹ expanded in T.

    δW = -Σ_k (-M⁻¹T)ᵏ M⁻¹ u,    for k = 0, ..., order.

The series is geometric, so this partial sum is (1 - (-M⁻¹T)^(order + 1)) times the exact δW, and a
high order costs nothing. It converges if every eigenvalue of M⁻¹T is smaller than 1 in size.
"""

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

# A term may grow by this many powers of ten, so that its square still fits into a float.
_MAX_DECADES = 100


@attrs.frozen
class NeumannSeries(StrainCorrection):
    """The strain correction as a series: δW = -Σ_k (-M⁻¹T)ᵏ M⁻¹ u, for k up to ``order``.

    Args:
        order: The highest power of T. Order 0 is Kang and Vafek's explicit formula.
        base: The solver of the problem without strain.
    """

    order: int = attrs.field(default=2, **checked(lambda value, name: checks.whole(value, name, 0)))
    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))

    def _approximate(
        self, m: Floats, t: Floats, u: Floats, exact: Floats
    ) -> tuple[Floats, Objection]:
        """Return the partial sum of the series, and an objection where the series diverges."""
        step = (_negative_inverse(m) @ t.reshape(*m.shape[:-1], 6)).reshape(t.shape)
        step[~u.any(axis=-1)] = 0  # without strain every term is zero, and nothing diverges
        ratio = _spectral_radius(step)

        def words() -> str:
            return f"the series diverges, each term being {ratio:.3g} times the last"

        # At order 0 the floor of 1/3 keeps this limit finite.
        largest_ratio = 10 ** (_MAX_DECADES / max(self.order, 1 / 3))
        one_or_nan = refuse_unless(
            ratio <= largest_ratio,
            1.0,
            lambda: UnsupportedProblemError(
                f"{self!r} overflows: {words()}. Use StrainLinearized or IterativeFourier."
            ),
        )
        remainder = (np.linalg.matrix_power(step, self.order + 1) @ exact[..., None])[..., 0]
        partial_sum = (exact - remainder) * np.asarray(one_or_nan)[..., None]
        return partial_sum, object_if(ratio >= 1, words)


def _negative_inverse(m: Floats) -> Floats:
    """Return -m⁻¹, for symmetric 2×2 matrices on the last two axes."""
    determinant = m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] ** 2
    return m[..., ::-1, ::-1] * [[-1.0, 1.0], [1.0, -1.0]] / determinant[..., None, None]


def _spectral_radius(step: Floats) -> Real:
    """Return the largest absolute eigenvalue of a 6×6 matrix.

    For many matrices it returns an upper bound, which is quicker, and is on the same side of 1.
    """
    if step.ndim == 2:
        return float(abs(np.linalg.eigvals(step)).max())
    # The six eigenvalues are real, so the sum of their 32nd powers is 1 to 6 times the largest one.
    power = np.linalg.matrix_power(step, 16)
    total = abs(np.einsum("nij,nji->n", power, power))
    bound = total ** (1 / 32)
    # Only between 1 and 6, with a margin of 1 %, does the sum fail to tell whether the spectral
    # radius exceeds 1.
    undecided = (total > 0.99) & (total < 6.06)
    bound[undecided] = abs(np.linalg.eigvals(step[undecided])).max(axis=-1)
    return bound
