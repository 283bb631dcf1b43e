"""The first-shell equation with its Bessel sums in full."""

from functools import lru_cache

import attrs
import numpy as np

from ...numerics.arrays import Floats
from .elementwise import Real, clip, everywhere, horner, plain, refuse_unless
from .first_shell import ZETA_RANGE, Ratios, drive, no_physical_root
from .twist_only import FirstShellRoot


@attrs.frozen
class BesselFirstShell(FirstShellRoot):
    """The exact minimum over ζ1 of a first-shell field, for a twist alone."""

    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        zetas, shares, value, slope = _rising_branch(ratios)
        share, end = coupling / (1 + coupling), float(zetas[-1])
        coupling = refuse_unless(
            share < shares[-1], coupling, lambda: no_physical_root("BesselFirstShell", coupling)
        )
        # Newton's method. From the table it takes two steps, and a few more where the branch ends.
        zeta = plain(np.interp(share, shares, zetas))
        for _ in range(50):
            step = (zeta - coupling * horner(value, zeta)) / (1 - coupling * horner(slope, zeta))
            zeta = clip(zeta - step, 0.0, end)
            if everywhere((abs(step) <= 1e-10 * zeta) | (step != step)):
                break
        return zeta


@lru_cache(maxsize=64)
def _rising_branch(ratios: Ratios) -> tuple[Floats, Floats, list[float], list[float]]:
    """Samples of ζ and λ/(1 + λ) for as long as λ = ζ/φ rises; and φ and φ' by falling power."""
    phi, zetas = drive(ratios), np.linspace(0, ZETA_RANGE, 4001)
    drives = phi(zetas)
    over = drives - zetas * phi.deriv()(zetas) <= 0
    over[1:] |= drives[:-1] <= 0  # λ has passed infinity
    end = over.argmax() if over.any() else None
    shares = zetas[:end] / (zetas + drives)[:end]
    return zetas[:end], shares, phi.coef[::-1].tolist(), phi.deriv().coef[::-1].tolist()
