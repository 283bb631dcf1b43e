"""Kang and Vafek's main closed form: the first-shell equation to second order in ζ1.

    3λ ζ1² + (1 + αλ) ζ1 - λ = 0,    so    ζ1 = (√((1 + αλ)² + 12λ²) - (1 + αλ)) / 6λ.

Here ζ1 is the first shell's amplitude, λ is the coupling, and α is ``Ratios.alpha``. This class
gives only ζ1. Its ancestors do the rest: ``FirstShellRoot`` adds ζ2 and ζ3, ``TwistOnlyFormula``
checks the problem and builds the result, ``Formula`` serves arrays of points, and ``Solver`` is the
interface. The docstring of this folder draws the whole family.
"""

import attrs

from .elementwise import Real
from .first_shell import Ratios, quadratic_root
from .twist_only import FirstShellRoot


@attrs.frozen
class QuadraticClosedForm(FirstShellRoot):
    """The closed form ζ1 = (√((1 + αλ)² + 12λ²) - (1 + αλ)) / 6λ, for a twist alone.

    Args:
        shells: The number of shells, from 1 to 3. Beyond 1, the explicit ζ2 and ζ3 are added.
    """

    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        """Return the quadratic's positive root."""
        return quadratic_root(coupling, ratios)
