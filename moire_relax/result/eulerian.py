"""The map from where an atom would sit in the rigid pattern to where it does sit."""

from __future__ import annotations

from collections.abc import Callable

from ..errors import UnsupportedProblemError
from ..numerics.arrays import Floats

#: In Å. An iteration that moves no atom by more than this has converged.
_SETTLED = 1e-9
#: Each iteration shrinks the error by the strain, so only a strain near 100% needs more.
_MAX_ITERATIONS = 60


def relaxed_positions(
    displacement: Callable[[Floats], Floats], rigid: Floats, carry: Floats
) -> Floats:
    """Solve X = r + U(X) by iteration, for one layer's displacement u.

    With F the layer's rigid rotation and stretch, that is X = X_rigid + F u(X). ``carry`` is Fᵀ.
    """
    positions = rigid
    for _ in range(_MAX_ITERATIONS):
        previous = positions
        positions = rigid + displacement(previous) @ carry
        if abs(positions - previous).max() < _SETTLED:
            return positions
    raise UnsupportedProblemError(
        "This solver's field strains a layer by about 100%, so it places no atoms. "
        "Use IterativeFourier (--solver iterative)."
    )
