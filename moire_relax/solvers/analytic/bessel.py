"""The first-shell equation, with its Bessel sums in full.

    ζ1 = λ φ(ζ1),    φ = -F1',

where ζ1 is the first shell's amplitude, λ is the coupling, and F1 is the adhesion energy of
``first_shell.py``. The physical root is the one that is continuous from λ = 0. Along it λ = ζ1 /
φ(ζ1) rises with ζ1, so a table of that curve gives a start for Newton's method.
"""

from functools import lru_cache
from typing import NamedTuple

import attrs
import numpy as np

from ...numerics.arrays import Floats
from .elementwise import Real, clip, everywhere, horner, plain, refuse_unless
from .first_shell import ZETA_RANGE, Ratios, drive, no_physical_root
from .twist_only import FirstShellRoot

# From the table Newton's method takes two steps, and a few more where the branch ends.
_TABLE_SIZE = 4001
_MAX_NEWTON_STEPS = 50
# Newton's method doubles the digits, so a relative step this small leaves only round-off.
_LAST_STEP = 1e-10


@attrs.frozen
class BesselFirstShell(FirstShellRoot):
    """The exact minimum over ζ1 of a first-shell field, for a twist alone.

    Args:
        shells: The number of shells, from 1 to 3. Beyond 1, the explicit ζ2 and ζ3 are added.
    """

    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        """Return the physical root of ζ1 = λ φ(ζ1)."""
        branch = _rising_branch(ratios)
        bounded_coupling = coupling / (1 + coupling)
        coupling = refuse_unless(
            bounded_coupling < branch.bounded_couplings[-1],
            coupling,
            lambda: no_physical_root("BesselFirstShell", coupling),
        )
        largest_zeta = float(branch.zetas[-1])
        zeta = plain(np.interp(bounded_coupling, branch.bounded_couplings, branch.zetas))
        for _ in range(_MAX_NEWTON_STEPS):
            residual = zeta - coupling * horner(branch.phi, zeta)
            step = residual / (1 - coupling * horner(branch.phi_slope, zeta))
            zeta = clip(zeta - step, 0.0, largest_zeta)
            is_refused = step != step  # a refused point is NaN
            if everywhere((abs(step) <= _LAST_STEP * zeta) | is_refused):
                break
        return zeta


class _Branch(NamedTuple):
    """A table of the physical root, and the polynomials that refine it."""

    zetas: Floats
    #: λ / (1 + λ) at each ζ1, which stays finite where λ does not.
    bounded_couplings: Floats
    #: The coefficients of φ and of φ', by falling power.
    phi: list[float]
    phi_slope: list[float]


@lru_cache(maxsize=64)
def _rising_branch(ratios: Ratios) -> _Branch:
    """Tabulate λ = ζ / φ(ζ) from ζ = 0, for as long as it rises."""
    phi = drive(ratios)
    zetas = np.linspace(0, ZETA_RANGE, _TABLE_SIZE)
    drives = phi(zetas)
    past_end = drives - zetas * phi.deriv()(zetas) <= 0  # dλ/dζ has this sign
    past_end[1:] |= drives[:-1] <= 0  # λ has passed infinity
    end = past_end.argmax() if past_end.any() else None
    return _Branch(
        zetas=zetas[:end],
        bounded_couplings=zetas[:end] / (zetas + drives)[:end],
        phi=phi.coef[::-1].tolist(),
        phi_slope=phi.deriv().coef[::-1].tolist(),
    )
