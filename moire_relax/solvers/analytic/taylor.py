"""The root of the first-shell equation ζ1 = λ φ(ζ1), as a power series: ζ1 = λ - αλ² + ..."""

from functools import lru_cache

import attrs
import numpy as np

from ... import checks
from ...checks import checked
from .branch_point import limiting_coupling
from .elementwise import Objection, Real, horner, object_if
from .first_shell import Ratios, drive
from .twist_only import TwistOnlyFormula

#: The highest order is limited since the coefficients' cost grows with its square.
MAX_ORDER = 10_000


@attrs.frozen
class TaylorSeries(TwistOnlyFormula):
    """The series ζ1 = λ - αλ² + ... on the first shell only, for a twist alone.

    It converges to ``BesselFirstShell(shells=1)`` inside ``branch_point(model).radius``.

    Args:
        order: The highest power of λ, from 1 to 10,000.
    """

    order: int = attrs.field(
        default=2, **checked(lambda value, name: checks.whole(value, name, 1, MAX_ORDER))
    )

    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        """Return the partial sum for ζ1, as the only shell."""
        x = coupling / abs(limiting_coupling(ratios))
        return (horner(_scaled_coefficients(ratios, self.order), x),)

    def _objection(self, coupling: Real, ratios: Ratios) -> Objection:
        """Object where λ is beyond the radius of convergence."""
        radius = abs(limiting_coupling(ratios))
        return object_if(
            coupling > radius,
            lambda: f"λ = {coupling:.4g} is beyond the series' radius of convergence, {radius:.4g}",
        )


@lru_cache(maxsize=64)
def _scaled_coefficients(ratios: Ratios, order: int) -> list[float]:
    """Return the series' coefficients in x = λ / radius, by falling power.

    In x they neither overflow nor underflow. The equation ζ = λ φ(ζ) gives each coefficient from
    the earlier ones of the powers of ζ.
    """
    phi = abs(limiting_coupling(ratios)) * drive(ratios).coef[: order + 1].astype(float)
    powers = np.zeros((len(phi), order + 1))  # [k, n]: the coefficient of xⁿ in ζᵏ
    powers[0, 0] = 1
    series = np.zeros(order + 1)
    for n in range(1, order + 1):
        series[n] = phi @ powers[:, n - 1]
        powers[1:, n] = powers[:-1, :n] @ series[n:0:-1].copy()
    return [float(value) for value in series[::-1]]
