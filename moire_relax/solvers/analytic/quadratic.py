"""The paper's main closed form."""

import attrs

from .elementwise import Real
from .first_shell import Ratios, quadratic_root
from .twist_only import FirstShellRoot


@attrs.frozen
class QuadraticClosedForm(FirstShellRoot):
    """ζ1 = (√((1 + αλ)² + 12λ²) - (1 + αλ)) / 6λ, for a twist alone.

    ``shells`` (1 to 3) says whether the explicit ζ2 and ζ3 are added.
    """

    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        return quadratic_root(coupling, ratios)
