"""The first-shell equation with its Bessel sums in full."""

from functools import lru_cache

import attrs
import numpy as np

from ...numerics.arrays import Floats
from .first_shell import ZETA_RANGE, Ratios, drive, no_physical_root
from .twist_only import FirstShellRoot


@attrs.frozen
class BesselFirstShell(FirstShellRoot):
    """The exact minimum over ζ1 of a first-shell field, for a twist alone."""

    def _zeta1(self, coupling: float, ratios: Ratios) -> float:
        from scipy.optimize import brentq

        zetas, drives = _rising_branch(ratios)
        past = np.flatnonzero(zetas > coupling * drives)
        if not past.size:
            raise no_physical_root("BesselFirstShell", coupling)
        coefficients = drive(ratios).coef.astype(float)
        powers = np.arange(len(coefficients))

        def mismatch(zeta: float) -> float:
            return float(zeta - coupling * (coefficients @ zeta**powers))

        return brentq(mismatch, zetas[max(past[0] - 2, 0)], zetas[past[0]], xtol=1e-300, rtol=1e-15)


@lru_cache(maxsize=64)
def _rising_branch(ratios: Ratios) -> tuple[Floats, Floats]:
    """Samples of ζ and φ(ζ) from zero, for as long as λ = ζ/φ rises."""
    zetas = np.linspace(0, ZETA_RANGE, 4001)
    drives = drive(ratios)(zetas)
    turns = np.flatnonzero(drives - zetas * drive(ratios).deriv()(zetas) <= 0)
    end = turns[0] if turns.size else None
    return zetas[:end], drives[:end]
